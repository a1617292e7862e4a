"""Scenarios on disk: presets, TOML files, and the copy that every log keeps."""

import copy
import json
import os
import re
import tomllib
from collections.abc import Iterable
from dataclasses import dataclass, field
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np

from linksim import hdf5
from linksim.errors import LinksimError, suggestion
from linksim.scenario.data_files import FILE_KEYS
from linksim.scenario.dotted import get_key, with_keys
from linksim.text import read_text

_PRESETS = files("linksim.scenario") / "presets"
# Thousands of listed paths take less, so a larger file is no scenario.
_LARGEST_BYTES = 10_000_000
# What is most often wrong with a line, as a pattern and its cure.
_TOML_SLIPS = (
    (r'".*\\', "Write a Windows path with / or in single quotes."),
    ("[“”„‘’]", 'Use straight quotes: "text".'),
    ("[\xa0\u202f]", "It holds a no-break space. Type plain spaces."),
    (r"=\s*(True|False)\b", "Write true and false in lower case."),
    (r"=\s*-?\d+,\d", "Write a decimal point, and a list in [ ]."),
    (
        r'^[^"]*=[^"]*\d\s*(?![eE][-+\d])([^\W\d_]|°)',
        'A number with a unit needs quotes: "28 GHz".',
    ),
    (r"=\s*(?!true|false)[^\W\d]", 'Text needs quotes: "otfs".'),
)


@dataclass(frozen=True)
class Stored:
    data: dict[str, Any]
    folder: Path
    tables: dict[str, np.ndarray] = field(default_factory=dict)


def presets() -> list[str]:
    return sorted(file.name.removesuffix(".toml") for file in _PRESETS.iterdir())


def preset_text(name: str) -> str:
    if name.lower() not in presets():
        raise LinksimError(f"{name} is not a preset. {suggestion(name, presets())}")
    return (_PRESETS / f"{name.lower()}.toml").read_text(encoding="utf-8")


def read(source: str | os.PathLike[str]) -> Stored:
    path = Path(source).expanduser()
    if not path.is_file():
        if str(source).lower() in presets():
            return Stored(tomllib.loads(preset_text(str(source))), Path.cwd())
        hint = suggestion(str(source), presets())
        raise LinksimError(f"{source} is neither a file nor a preset. {hint}")
    if hdf5.is_hdf5(path):
        return _from_log(path)
    text = read_text(path, _LARGEST_BYTES)
    try:
        data = tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise LinksimError(f"{path} is not valid TOML: {error}.{_toml_hint(text, error)}") from None
    if not data:
        raise LinksimError(f"{path} holds no keys. `linksim init highway` writes a start.")
    return Stored(data, path.absolute().parent)


def with_full_paths(data: dict[str, Any], stored: Stored) -> dict[str, Any]:
    """A copy in which data files have absolute paths.

    A file is sought beside the scenario. One that a change names may be in the current folder.
    """
    if stored.tables and all(get_key(data, key) == get_key(stored.data, key) for key in FILE_KEYS):
        return data
    changes = {}
    for key in FILE_KEYS:
        if isinstance(name := get_key(data, key), str):
            path = Path(name.replace("\\", "/")).expanduser()
            here = name != get_key(stored.data, key) and not (stored.folder / path).exists()
            changes[key] = str(path.absolute() if here else stored.folder / path)
    return with_keys(data, changes)


def without_keys(data: dict[str, Any], keys: Iterable[str]) -> dict[str, Any]:
    data = copy.deepcopy(data)
    for key in keys:
        section, _, name = key.rpartition(".")
        del (get_key(data, section) if section else data)[name]
    return data


def write_new(path: Path, text: str) -> None:
    try:
        with path.open("x", encoding="utf-8") as file:
            file.write(text)
    except FileExistsError:
        raise LinksimError(f"{path} exists. Choose another name, or remove it first.") from None


def _toml_hint(text: str, error: Exception) -> str:
    """The line at fault, and what is most often wrong with a line like it."""
    lines, number = text.split("\n"), re.search(r"at line (\d+)", str(error))
    line = lines[int(number[1]) - 1] if number else text.rstrip().rpartition("\n")[2]
    setting = line.partition("#")[0]
    hint = next((hint for pattern, hint in _TOML_SLIPS if re.search(pattern, setting)), "")
    return f"\n    {line.strip()[:100]}\n{hint}".rstrip()


def _from_log(path: Path) -> Stored:
    with hdf5.open_log(path) as log:
        if plugins := json.loads(log.attrs["plugins"]):
            raise LinksimError(
                f"{path} was made by a script with its own {', '.join(plugins)}, which a log "
                "cannot hold. Run that script to repeat it."
            )
        data = without_keys(
            json.loads(log.attrs["scenario"]), json.loads(log.attrs["derived_keys"])
        )
        tables = {name: table[()] for name, table in log.get("inputs", {}).items()}
    return Stored(data, path.absolute().parent, tables)
