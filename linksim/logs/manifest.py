"""A sweep's folder: sweep.json, and one log for each point and seed."""

import itertools
import json
import re
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, Self

from linksim.errors import LinksimError
from linksim.logs.placing import scratch_path

FILE_NAME = "sweep.json"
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
            data = json.loads(path.read_bytes())
            newer = data["format_version"] > FORMAT_VERSION
            manifest = None if newer else cls(**data)
        except (ValueError, TypeError, KeyError) as error:
            raise LinksimError(f"{path} is damaged: {error}.") from None
        if manifest is None:
            raise LinksimError(f"{path} has a newer format version. Upgrade linksim.")
        return manifest

    def write(self, folder: Path) -> None:
        scratch = scratch_path(folder / FILE_NAME)
        scratch.write_text(json.dumps(asdict(self), indent=1), encoding="ascii")
        scratch.replace(folder / FILE_NAME)

    def points(self) -> Iterator[dict[str, Any]]:
        """The varied keys' values, the last key changing fastest."""
        for values in itertools.product(*self.vary.values()):
            yield dict(zip(self.vary, values, strict=True))


def run_name(point: int, seed: int) -> str:
    return f"point-{point:04d}-seed-{seed}.h5"


def runs_in(folder: Path) -> dict[tuple[int, int], Path]:
    """The logs there, by point and seed."""
    matches = ((_RUN_NAME.fullmatch(path.name), path) for path in folder.iterdir())
    return dict(sorted(((int(name[1]), int(name[2])), path) for name, path in matches if name))


def label(value: Any) -> Any:
    """A varied value as a coordinate: lists and tables become their JSON text."""
    return json.dumps(value) if isinstance(value, list | dict) else value
