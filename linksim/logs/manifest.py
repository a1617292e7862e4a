"""A study's folder: sweep.json or cadence.json, and one log for each point and seed."""

import itertools
import json
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from linksim.errors import LinksimError
from linksim.logs.placing import new_file

FILE_NAME = "sweep.json"
CADENCE_FILE = "cadence.json"
FORMAT_VERSION = 1
_RUN_NAME = re.compile(r"point-(\d+)-seed-(\d+)\.h5")


@dataclass(frozen=True)
class Manifest:
    """`inputs` is a digest of the data files, and `plugins` names a script's own parts."""

    scenario: dict[str, Any]
    vary: dict[str, list[Any]]
    seeds: int
    inputs: str
    plugins: list[str]
    format_version: int = FORMAT_VERSION

    @classmethod
    def read(cls, folder: Path) -> Self:
        path = folder / FILE_NAME
        if not path.is_file():
            raise LinksimError(f"{folder} is not a sweep's folder: it has no {FILE_NAME}.")
        try:
            return cls(**read_json(path))
        except TypeError as error:
            raise LinksimError(f"{path} is damaged: {error}.") from None

    def points(self) -> Iterator[dict[str, Any]]:
        """The varied keys' values, the last key changing fastest."""
        for values in itertools.product(*self.vary.values()):
            yield dict(zip(self.vary, values, strict=True))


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


def runs_in(folder: Path) -> dict[tuple[int, int], Path]:
    """The logs there, by point and seed."""
    matches = ((_RUN_NAME.fullmatch(path.name), path) for path in folder.iterdir())
    return dict(sorted(((int(name[1]), int(name[2])), path) for name, path in matches if name))


def label(value: Any) -> Any:
    """A varied value as a coordinate: lists and tables become their JSON text."""
    return json.dumps(value) if isinstance(value, list | dict) else value
