"""A digest of what a user's part does, which is the same in every process until the part changes.

It covers the part's bytecode and all that the code can reach: defaults, closures, global names,
attributes and classes. The user's own modules are followed, and installed libraries count by name
and version. Comments, line numbers and file names do not count, nor do files that a part reads.

linksim's own classes and functions count by their bare names, and a scenario by the keys that
differ from their defaults. So neither a new layout nor a new key changes a fingerprint. Whether
another linksim gives the same numbers is tried out instead, by `folder.not_reproduced`.
"""

import copyreg
import dis
import hashlib
import importlib
import json
import pickle
import re
import site
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cache, cached_property
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from linksim.phy.paths import Paths
from linksim.scenario.scenario import Scenario
from linksim.scenario.values import Section

_PACKAGE = Path(__file__).resolve().parents[1]
# Python's own bookkeeping in a class, which differs between processes or with the place in a file.
_BOOKKEEPING = frozenset(
    {"__module__", "__doc__", "__dict__", "__weakref__", "__firstlineno__", "__slotnames__"}
    | {"__annotations__", "__dataclass_fields__", "__dataclass_params__", "_abc_impl"}
)
# What linksim 0.1.0 counted too: the module of each public class, and all of a scenario's keys.
_FIRST_VERSION = "0.1.0"
_FIRST_HOMES = {
    "ChannelEstimate": "linksim.modem.estimation",
    "Channel": "linksim.timeline.channel",
    "FIMController": "linksim.timeline.controller",
    "MorphingEnv": "linksim.timeline.environment",
    "Paths": "linksim.phy.paths",
    "Receiver": "linksim.timeline.receiver",
    "Scenario": "linksim.scenario.scenario",
    "Simulation": "linksim.timeline.simulation",
    "Transmitter": "linksim.timeline.transmitter",
    "TransportBlock": "linksim.coding.transport",
}
_LATER_KEYS = frozenset(
    {"snr_reference", "frequency_offset_hz", "timing_offset_s", "phase_noise"}
    | {"position_error_wavelengths", "slide_wavelengths", "min_gap_wavelengths"}
    | {"wavefront", "noise_figure_db", "monostatic"}
)


def fingerprint(part: Any) -> tuple[str, list[ModuleType]]:
    """The part's digest, and the user's own modules in which its code lives."""
    walk = _Walk()
    return walk.digest(part).hex()[:16], list(walk.modules.values())


def first_fingerprint(part: Any) -> str:
    """The digest that linksim 0.1.0 gave the part, which the folders of its studies hold."""
    return _FirstWalk().digest(part).hex()[:16]


@cache
def package_digest() -> str:
    """A digest of linksim's own source, which tells that a study was begun by other code."""
    total = hashlib.sha256()
    for path in sorted(_PACKAGE.rglob("*.py"), key=Path.as_posix):
        total.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return total.hexdigest()[:16]


@cache
def is_installed(file: str) -> bool:
    """Whether a source file belongs to Python, to a library or to linksim, and not to the user."""
    path = Path(file).resolve()
    homes = [str(_PACKAGE), sysconfig.get_paths()["stdlib"], *site.getsitepackages()]
    homes.append(site.getusersitepackages())
    if any(path.is_relative_to(Path(home).resolve()) for home in homes):
        return True
    # A library may lie anywhere, as when a .pth file names its folder. So may the user's code.
    return any(top.name in _installed_in(top.parent) for top in (path, *path.parents))


@cache
def _installed_in(folder: Path) -> set[str]:
    """The packages and modules that an installer put into a folder, by its own records."""
    names = set()
    with suppress(OSError):
        for record in folder.glob("*.dist-info/RECORD"):
            lines = record.read_text(encoding="utf-8", errors="replace").splitlines()
            names |= {re.split("[/,]", line)[0] for line in lines}
    return names - {""}


class _Walk:
    """Remembers what it has met, so that shared objects are read once and cycles end."""

    def __init__(self) -> None:
        self.modules: dict[str, ModuleType] = {}
        self._met: dict[int, tuple[Any, bytes]] = {}

    def digest(self, thing: Any) -> bytes:
        if thing is None or type(thing) in (bool, int, float, complex, str):
            return hashlib.sha256(ascii(thing).encode()).digest()
        if type(thing) is bytes:
            return hashlib.sha256(b"bytes" + thing).digest()
        if id(thing) not in self._met:
            self._met[id(thing)] = thing, b"cycle"
            total = hashlib.sha256(type(thing).__name__.encode())
            for piece in self._pieces(thing):
                total.update(self.digest(piece))
            self._met[id(thing)] = thing, total.digest()
        return self._met[id(thing)][1]

    def _pieces(self, thing: Any) -> list[Any]:
        """The things that decide what this one does."""
        if type(thing) in (list, tuple):
            return list(thing)
        if type(thing) is dict:
            return list(thing.items())
        if type(thing) in (set, frozenset):
            return sorted(map(self.digest, thing))
        if type(thing) is np.ndarray and not thing.dtype.hasobject:
            return [str(thing.dtype), thing.shape, thing.tobytes()]
        if isinstance(thing, CodeType):
            counts = thing.co_argcount, thing.co_kwonlyargcount
            names = thing.co_names, thing.co_varnames, thing.co_freevars
            return [thing.co_code, thing.co_exceptiontable, thing.co_consts, names, counts]
        if (pieces := self._of_linksim(thing)) is not None:
            return pieces
        if isinstance(thing, FunctionType):
            return self._function(thing)
        if isinstance(thing, MethodType):
            return [thing.__func__, thing.__self__]
        if isinstance(thing, ModuleType):
            if not self._is_own(thing.__name__):
                return self._library(thing.__name__)
            return [item for item in vars(thing).items() if not item[0].startswith("__")]
        if isinstance(thing, type):
            if not self._is_own(thing.__module__):
                return [thing.__qualname__, *self._library(thing.__module__)]
            members = [item for item in vars(thing).items() if item[0] not in _BOOKKEEPING]
            return [thing.__name__, thing.__bases__, *sorted(members, key=lambda item: item[0])]
        return _state(thing)

    def _of_linksim(self, thing: Any) -> list[Any] | None:
        """The pieces of a scenario, or of linksim's class or function. None for anything else."""
        if isinstance(thing, Section):
            tables = thing._tables() if isinstance(thing, Scenario) else None
            return [json.dumps(_set_keys(thing), sort_keys=True), tables]
        if isinstance(thing, FunctionType) and not thing.__closure__:
            home = thing.__globals__.get("__name__")
        elif isinstance(thing, type):
            home = thing.__module__
        else:
            return None
        return [thing.__qualname__, "linksim"] if _is_linksim(home) else None

    def _library(self, name: str) -> list[Any]:
        if _is_linksim(name):
            return ["linksim"]
        package = sys.modules.get(name.partition(".")[0])
        return [name, str(getattr(package, "__version__", ""))]

    def _function(self, function: FunctionType) -> list[Any]:
        names = list(dict.fromkeys(_names(function.__code__)))
        reached = []
        for cell in function.__closure__ or ():
            with suppress(ValueError):  # The variable has no value yet.
                reached.append(cell.cell_contents)
        home = function.__globals__.get("__name__")
        if self._is_own(home):
            for step in _instructions(function.__code__):
                if step.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
                    reached.append(function.__globals__.get(step.argval))
                elif step.opname == "IMPORT_NAME":
                    reached += _imported(step.argval, function.__globals__.get("__package__"))
        else:
            reached += self._library(str(home))
        settings = function.__defaults__, function.__kwdefaults__, vars(function)
        used = [self._used(each, names, ()) for each in reached]
        return [function.__name__, function.__code__, settings, *used]

    def _used(self, thing: Any, names: list[str], within: tuple[ModuleType, ...]) -> Any:
        """Of the user's own module, only the attributes with these names. Anything else, whole."""
        if not isinstance(thing, ModuleType) or not self._is_own(thing.__name__):
            return thing
        if thing in within:
            return None
        members = [(name, vars(thing)[name]) for name in names if name in vars(thing)]
        if not members or {"getattr", "vars", "__dict__"} & set(names):
            return thing
        return [(name, self._used(value, names, (*within, thing))) for name, value in members]

    def _is_own(self, name: str | None) -> bool:
        module = sys.modules.get(name or "")
        if module is None or name == "__main__":
            return True
        # Some libraries make up modules with a false file, as torch does for torch.ops.
        package = sys.modules.get(module.__name__.partition(".")[0])
        package_file = getattr(package, "__file__", None)
        file = getattr(module, "__file__", None) or next(iter(getattr(module, "__path__", ())), "")
        if not file or is_installed(file) or (package_file and is_installed(package_file)):
            return False
        self.modules[module.__name__] = module
        return True


class _FirstWalk(_Walk):
    """Sees linksim as version 0.1.0 saw itself."""

    def _of_linksim(self, thing: Any) -> list[Any] | None:
        if isinstance(thing, Scenario):
            return [_first_keys(thing.to_dict(), _set_keys(thing)), thing._tables()]
        if isinstance(thing, type) and _is_linksim(thing.__module__):
            home = _FIRST_HOMES.get(thing.__qualname__, thing.__module__)
            return [thing.__qualname__, home, _FIRST_VERSION]
        return None

    def _library(self, name: str) -> list[Any]:
        return [name, _FIRST_VERSION] if _is_linksim(name) else super()._library(name)


def _is_linksim(module: str | None) -> bool:
    return str(module).partition(".")[0] == "linksim"


def _set_keys(section: Section) -> dict[str, Any]:
    return section.model_dump(mode="json", exclude_defaults=True)


def _first_keys(every: dict[str, Any], changed: dict[str, Any]) -> dict[str, Any]:
    """Every key but the later ones that are at their defaults."""
    return {
        key: _first_keys(value, changed.get(key, {})) if isinstance(value, dict) else value
        for key, value in every.items()
        if key in changed or key not in _LATER_KEYS
    }


def _state(thing: Any) -> list[Any]:
    """An object's class and settings, which are what pickling would keep of it."""
    # A tensor's pickle holds its address, which is new at every load.
    if (torch := sys.modules.get("torch")) and isinstance(thing, torch.Tensor):
        values = thing.detach().cpu().to_dense()
        plain = values.float() if values.dtype == torch.bfloat16 else values
        return [type(thing), str(thing.dtype), plain.numpy(force=True)]
    if isinstance(thing, property):
        return [thing.fget, thing.fset]
    if isinstance(thing, cached_property):
        return [thing.func]
    if isinstance(thing, staticmethod | classmethod):
        return [thing.__func__]
    if isinstance(thing, pickle.PickleBuffer | memoryview):
        return [bytes(thing)]
    attributes = getattr(thing, "__dict__", {})
    if "py_func" in attributes:  # numba's wrapper holds an identifier that is new in each process.
        return [thing.py_func, getattr(thing, "targetoptions", None)]
    try:
        reducer = copyreg.dispatch_table.get(type(thing))
        recipe = reducer(thing) if reducer else thing.__reduce_ex__(4)
    except Exception:  # Files, locks and views cannot be pickled.
        return [type(thing), dict(thing) if isinstance(thing, Mapping) else None]
    if isinstance(recipe, str):
        return [type(thing), recipe, attributes.get("__wrapped__")]
    if isinstance(thing, Paths) and thing.wavefronts is None:  # A field that came later.
        fields = {name: value for name, value in attributes.items() if name != "wavefronts"}
        recipe = *recipe[:2], fields, *recipe[3:]
    return [type(thing), *(list(each) if isinstance(each, Iterator) else each for each in recipe)]


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    """With those of the functions and comprehensions inside it."""
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _instructions(constant)


def _names(code: CodeType) -> Iterator[str]:
    return (step.argval for step in _instructions(code) if step.opcode in dis.hasname)


def _imported(name: str, package: str | None) -> list[ModuleType]:
    """The modules that an import inside a function may mean, absolute or relative."""
    modules = []
    for candidate in (name, f".{name}"):
        with suppress(ImportError, TypeError, ValueError):
            modules.append(importlib.import_module(candidate, package))
    return modules
