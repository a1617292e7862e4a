"""A study's folder: sweep.json or cadence.json, and one log for each point and seed."""

import itertools
import json
import math
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self, TypedDict

from linksim.errors import LinksimError
from linksim.logs.placing import new_file

FILE_NAME = "sweep.json"
CADENCE_FILE = "cadence.json"
FORMAT_VERSION = 1
_RUN_NAME = re.compile(r"point-(\d+)-seed-(\d+)\.h5")


class PartRecord(TypedDict):
    """A user's part: the argument of `Simulation` that takes it, its name and its fingerprint."""

    argument: str
    name: str
    code: str


class Member(TypedDict):
    """One name along an axis of named sets: the scenario keys that it sets, and its parts."""

    keys: dict[str, Any]
    parts: list[PartRecord]


@dataclass(frozen=True)
class Manifest:
    """What a sweep's folder holds, as stored in its sweep.json.

    `inputs` is a digest of the data files, and `source` one of linksim's own code. All runs get the
    `shared_parts`. `sets` has the members of each axis whose values are names. `numbers` gives each
    point's number in the names of its logs, which stays the same when the sweep grows.
    """

    scenario: dict[str, Any]
    vary: dict[str, list[Any]]
    seeds: int
    inputs: str
    shared_parts: list[PartRecord]
    sets: dict[str, dict[str, Member]]
    numbers: list[int] = field(default_factory=list)
    source: str = ""
    format_version: int = FORMAT_VERSION

    @classmethod
    def read(cls, folder: Path) -> Self:
        path = folder / FILE_NAME
        if not path.is_file():
            raise LinksimError(f"{folder} is not a sweep's folder: it has no {FILE_NAME}.")
        try:
            stored = read_json(path)
            manifest = cls(**_upgraded(stored) if "plugins" in stored else stored)
            count = math.prod(map(len, manifest.vary.values()))
            if manifest.numbers and len(set(manifest.numbers)) != count:
                raise TypeError("its numbers do not match the values in vary")
        except (TypeError, AttributeError, KeyError) as error:
            raise LinksimError(f"{path} is damaged: {error}.") from None
        return replace(manifest, numbers=manifest.numbers or list(range(count)))

    def points(self) -> Iterator[dict[str, Any]]:
        """The values on the axes at each point, the last axis changing fastest."""
        for values in itertools.product(*self.vary.values()):
            yield dict(zip(self.vary, values, strict=True))

    def attributes(self) -> dict[str, Any]:
        """The attributes of the loaded sweep. "parts" is as in a log."""
        stored = {
            "scenario": self.scenario,
            "vary": self.vary,
            "part_axes": self.sets,
            "parts": part_names(self.shared_parts),
        }
        return {name: json.dumps(value) for name, value in stored.items()} | {"seeds": self.seeds}


def scenario_keys(attributes: Mapping[str, Any], point: Mapping[str, Any]) -> dict[str, Any]:
    """The scenario keys that a point of a sweep changes, with their values."""
    sets = json.loads(attributes.get("part_axes", "{}"))
    keys: dict[str, Any] = {}
    for axis, value in point.items():
        keys |= sets[axis][value]["keys"] if axis in sets else dict.fromkeys(axis.split(","), value)
    return keys


def parts_at(attributes: Mapping[str, Any], point: Mapping[str, Any]) -> dict[str, str]:
    """The names of a user's parts, by argument: those of all runs, and those that `point` picks."""
    names = json.loads(attributes.get("parts", "{}"))
    for axis, members in json.loads(attributes.get("part_axes", "{}")).items():
        if axis in point:
            names |= part_names(members[point[axis]].get("parts", []))
    return names


def part_names(parts: Iterable[PartRecord]) -> dict[str, str]:
    return {part["argument"]: part["name"] for part in parts}


def part_records(stored: Iterable[PartRecord | str]) -> list[PartRecord]:
    """The records of a study's parts, which linksim 0.1.0 stored as lines of text."""
    return [_from_line(part) if isinstance(part, str) else part for part in stored]


def _from_line(line: str) -> PartRecord:
    """From "detector: mine CODE", or a cadence study's "detector=mine: CODE" and "mine: CODE"."""
    head, _, code = line.rpartition(" ")
    if head.endswith(":"):
        argument, equals, name = head[:-1].partition("=")
        if not equals:
            argument, name = "optimizer", argument
    else:
        argument, _, name = head.partition(": ")
    return PartRecord(argument=argument, name=name, code=code)


def _upgraded(stored: dict[str, Any]) -> dict[str, Any]:
    """The sweep.json of linksim 0.1.0, in today's form."""
    sets: dict[str, dict[str, Member]] = {}
    for axis, members in stored.pop("parts", {}).items():
        for name, member in members.items():
            part = PartRecord(argument=axis, name=name, code=member["code"])
            parts = [part] if member["code"] else []
            sets.setdefault(axis, {})[name] = Member(keys=member["keys"], parts=parts)
    shared_parts = part_records(stored.pop("plugins"))
    return stored | {"shared_parts": shared_parts, "sets": sets}


def read_json(path: Path) -> dict[str, Any]:
    try:
        data = json.loads(path.read_bytes())
        newer = data["format_version"] > FORMAT_VERSION
    except (ValueError, TypeError, KeyError) as error:
        raise LinksimError(f"{path} is damaged: {error}.") from None
    if newer:
        raise LinksimError(f"{path} has a newer format version. Upgrade linksim.")
    return data


def write_json(path: Path, data: dict[str, Any]) -> None:
    with new_file(path, overwrite=True) as scratch:
        text = json.dumps({"format_version": FORMAT_VERSION} | data, indent=1, allow_nan=False)
        scratch.write_text(text, encoding="ascii")


def read_study(folder: Path) -> dict[str, Any] | None:
    """The results of the cadence study in this folder, or None if it holds none."""
    if not (folder / CADENCE_FILE).is_file():
        return None
    study = read_json(folder / CADENCE_FILE)
    if not study.get("finished"):
        raise LinksimError(f"The study in {folder} is incomplete. Start it again to finish it.")
    return study


def run_name(point: int, seed: int) -> str:
    return f"point-{point:04d}-seed-{seed}.h5"


def logs_in(folder: Path) -> dict[tuple[int, int], Path]:
    """A study's logs, by the number and the seed in their names."""
    matches = ((_RUN_NAME.fullmatch(path.name), path) for path in folder.glob("*.h5"))
    return dict(sorted(((int(name[1]), int(name[2])), path) for name, path in matches if name))


def runs_in(folder: Path) -> dict[tuple[int, int], Path]:
    """A sweep's logs, by their point's place in `Manifest.points` and their seed."""
    places = {number: place for place, number in enumerate(Manifest.read(folder).numbers)}
    logs = logs_in(folder).items()
    return dict(sorted(((places[n], seed), path) for (n, seed), path in logs if n in places))


def label(value: Any) -> Any:
    """A varied value as a coordinate: lists and tables become their JSON text."""
    return json.dumps(value) if isinstance(value, list | dict) else value
