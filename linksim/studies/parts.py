"""What a study is given: a user's own parts on their way to the workers, counts and axes."""

import operator
import pickle
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from inspect import signature
from types import ModuleType
from typing import Any, Self

import cloudpickle

from linksim.errors import LinksimError, suggestion
from linksim.logs.manifest import Member, PartRecord
from linksim.parts import name_of
from linksim.scenario.dotted import parse_values
from linksim.scenario.scenario import stored_value
from linksim.studies.fingerprint import fingerprint, first_fingerprint
from linksim.timeline.simulation import Simulation

ARGUMENTS = tuple(signature(Simulation).parameters)[1:]
# The key that chooses among the built-in parts of each kind.
BUILT_IN_KEYS = {
    "optimizer": "control.optimizer",
    "policy": "control.policy",
    "detector": "link.detector",
    "waveform": "waveform.kind",
}
# For these arguments a dictionary is one part, and not a named set of parts.
_TABLES = ("metrics", "trajectories")

# Sums of steps, as np.arange makes them, are right to about this many digits and decimal places.
_DIGITS, _PLACES = 10, 13


@dataclass(frozen=True)
class Packed:
    """One argument of `Simulation`, pickled once, so that every run starts from the same state."""

    argument: str
    name: str = field(compare=False)
    code: str
    first_code: str
    pickled: bytes

    @classmethod
    def of(cls, argument: str, part: Any) -> Self:
        name = ", ".join(map(str, part)) if isinstance(part, Mapping) else name_of(part)
        try:
            code, modules = fingerprint(part)
            try:
                pickled = _pickled(part, modules)
            except (TypeError, pickle.PicklingError):  # The workers can import what cannot travel.
                pickled = _pickled(part, [])
            return cls(argument, name, code, first_fingerprint(part), pickled)
        except (TypeError, ValueError, RuntimeError, pickle.PicklingError) as error:
            raise LinksimError(
                f"The {argument} {name!r} cannot be sent to the workers: {error}. Open files, "
                "locks and queues must be made inside the part, when it is first called."
            ) from None

    @property
    def record(self) -> PartRecord:
        return PartRecord(argument=self.argument, name=self.name, code=self.code)


Parts = Mapping[str, Packed]
"""By the argument of `Simulation` that takes each."""


@dataclass(frozen=True)
class Choice:
    """A member of a named set: a user's part, scenario keys, or neither."""

    keys: dict[str, Any] = field(default_factory=dict)
    parts: Parts = field(default_factory=dict)

    @property
    def record(self) -> Member:
        return Member(keys=self.keys, parts=[part.record for part in self.parts.values()])

    def named(self, name: str) -> Self:
        """With its parts under the name that it has in its set."""
        parts = {argument: replace(part, name=name) for argument, part in self.parts.items()}
        return replace(self, parts=parts)

    def is_recorded(self, member: Member) -> bool:
        same_keys = identity(self.keys) == identity(member["keys"])
        return same_keys and are_recorded(list(self.parts.values()), member["parts"])


def unpacked(parts: Parts) -> dict[str, Any]:
    return {argument: pickle.loads(part.pickled) for argument, part in parts.items()}


def are_recorded(parts: Sequence[Packed], records: Sequence[PartRecord]) -> bool:
    """Whether these are still the parts that a study's folder has records of."""
    return len(parts) == len(records) and all(
        (record["argument"], record["name"]) == (part.argument, part.name)
        and record["code"] in (part.code, part.first_code)
        for part, record in zip(parts, records, strict=True)
    )


def split(
    given: Mapping[str, Any], study: Callable[..., Any]
) -> tuple[dict[str, Packed], dict[str, Any]]:
    """A study's further keywords, as the parts for every run and the named sets of parts."""
    own = [
        name for name, each in signature(study).parameters.items() if each.kind != each.VAR_KEYWORD
    ]
    shared, sets = {}, {}
    for argument, part in given.items():
        if argument not in ARGUMENTS:
            hint = suggestion(argument, [*ARGUMENTS, *own])
            raise LinksimError(f"{study.__name__} takes no {argument}. {hint}")
        if isinstance(part, Mapping) and argument not in _TABLES:
            sets[argument] = part
        elif part is not None:
            shared[argument] = Packed.of(argument, part)
    return dict(sorted(shared.items())), sets


def choices(argument: str, members: Any) -> dict[str, Choice]:
    """A set of parts by name. In a list, each goes by its own name."""
    if isinstance(members, Iterable) and not isinstance(members, Mapping | str):
        listed = list(members)
        members = {_own_name(member): member for member in listed}
        if len(members) < len(listed):
            raise LinksimError(
                f"Two of the parts for {argument} have the same name. Name them in a dictionary, "
                f'as in {{"{argument}": {{"first": ..., "second": ...}}}}.'
            )
    if not (members and isinstance(members, Mapping) and all(isinstance(n, str) for n in members)):
        raise LinksimError(f"{argument} needs a dictionary of one or more parts, by name.")
    return {
        str(name): _choice(argument, member).named(str(name)) for name, member in members.items()
    }


def _own_name(member: Any) -> str:
    return "built-in" if member is None else member if isinstance(member, str) else name_of(member)


def _choice(argument: str, member: Any) -> Choice:
    if member is None:
        return Choice()
    if not isinstance(member, str):
        return Choice(parts={argument: Packed.of(argument, member)})
    if argument not in BUILT_IN_KEYS:
        raise LinksimError(
            f"{member!r} is no {argument}. Give your own, or None for that of the scenario."
        )
    return Choice(keys={BUILT_IN_KEYS[argument]: str(member)})


def _pickled(part: Any, modules: list[ModuleType]) -> bytes:
    """The code in `modules` travels along, as a worker may lack it or hold an older copy."""
    with ExitStack() as stack:
        for module in modules:
            if module.__name__ not in cloudpickle.list_registry_pickle_by_value():
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
        return cloudpickle.dumps(part)


def counted(name: str, value: Any, least: int = 1) -> int:
    """An argument that counts something, as a plain integer."""
    try:
        count = operator.index(value)
    except TypeError:
        raise LinksimError(f"{name} must be a whole number, not {value!r}.") from None
    if count < least:
        raise LinksimError(f"{name} must be at least {least}, not {count}.")
    return count


def axis_values(key: str, values: Any) -> list[Any]:
    """The values of a scenario key along an axis, from a list, an array or a text like "0:5:20"."""
    if isinstance(values, str):
        values = parse_values(values)
    elif hasattr(values, "to_numpy"):
        values = values.to_numpy().tolist()
    if not isinstance(values, Iterable):
        raise LinksimError(f"{key} needs a list of one or more values, not {values!r}.")
    return [stored_value(key, value) for value in values]


def identity(value: Any) -> Hashable:
    """What tells an axis's values apart. That of 0.1 + 0.2 is that of 0.3."""
    if isinstance(value, float) and not value.is_integer():
        return float(f"{round(value, _PLACES):.{_DIGITS}g}")
    if isinstance(value, list):
        return tuple(map(identity, value))
    if isinstance(value, dict):
        return frozenset((key, identity(each)) for key, each in value.items())
    return value
