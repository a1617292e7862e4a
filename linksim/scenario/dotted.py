"""Dotted keys such as `control.period_s`: reading and setting them, and saying what is wrong."""

import copy
import os
import re
import tomllib
from collections.abc import Iterator, Mapping
from typing import Any, get_args

import numpy as np
from pydantic import BaseModel, ValidationError

from linksim.errors import LinksimError, suggestion
from linksim.scenario.values import Section, choices, dimension_of, parse_range

# Of a message about many keys at fault: what a terminal shows at a glance.
_MOST_LINES = 12


def plain(value: Any) -> Any:
    """A copy in the types that TOML holds, without the keys that are set to None."""
    if hasattr(value, "__array__"):
        value = np.asarray(value).tolist()
    if isinstance(value, BaseModel):
        return plain(value.model_dump(exclude_none=True))
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items() if item is not None}
    if isinstance(value, list | tuple | range):
        return [plain(item) for item in value]
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def parse_value(text: str) -> Any:
    """A value as it is typed on a command line: TOML, but with no need for quotes around text."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        text = text.strip()
    if re.fullmatch(r"[-+]?(\.\d+|\d+\.)([eE][-+]?\d+)?", text):
        return float(text)
    if re.fullmatch(r"\[[^][]+\]", text):
        return [parse_value(item) for item in text[1:-1].split(",")]
    return {"true": True, "false": False}.get(text.lower(), text)


def parse_values(text: str) -> list[Any]:
    """Values and ranges (start:step:stop) with commas between them.

    A comma inside brackets or quotes belongs to its value.
    """
    values, pending = [], ""
    for piece in text.split(",") if text.strip() else []:
        pending += piece
        value = parse_value(pending)
        if value == pending.strip() and value[:1] in ("[", "{", '"', "'"):
            pending += ","
        else:
            values += parse_range(pending) or [value]
            pending = ""
    return [*values, pending[:-1]] if pending else values


def get_key(data: Any, key: str) -> Any:
    for part in key.split("."):
        data = data.get(part) if isinstance(data, dict) else None
    return data


def with_keys(data: dict[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """A copy with dotted keys set. A number picks from a list, as in channel.scatterers.0.name."""
    data = copy.deepcopy(data)
    for key, value in changes.items():
        parts = key.replace("[", ".").replace("]", "").split(".")
        table: Any = data
        for depth, part in enumerate(parts):
            where = ".".join(parts[:depth])
            place: str | int = part
            if isinstance(table, list):
                if not part.isdecimal() or int(part) >= len(table):
                    raise LinksimError(f"{key}: {where} has {len(table)} entries, counted from 0.")
                place = int(part)
            elif not isinstance(table, dict):
                raise LinksimError(f"{key}: {where} is a single value and has no keys.")
            if depth == len(parts) - 1:
                table[place] = plain(value)
            else:
                if isinstance(table, dict) and table.get(place) is None:
                    table[place] = {}
                table = table[place]
    return data


def section_of(section: type[Section], name: str) -> type[Section] | None:
    """The class of the table, or of the list of tables, that a key of `section` holds."""
    field = section.model_fields.get(name)
    return _section_in(field.annotation) if field else None


def all_keys(section: type[Section], prefix: str = "") -> Iterator[str]:
    for name in section.model_fields:
        yield prefix + name
        if inner := section_of(section, name):
            yield from all_keys(inner, f"{prefix}{name}.")


def _section_in(annotation: Any) -> type[Section] | None:
    if isinstance(annotation, type) and issubclass(annotation, Section):
        return annotation
    return next(filter(None, map(_section_in, get_args(annotation))), None)


def explain(error: ValidationError, root: type[Section]) -> str:
    """One line for each key at fault."""
    lines: dict[str, str] = {}
    for problem in error.errors():
        location, kind = problem["loc"], problem["type"]
        key, table = _locate(location, root)
        if kind == "extra_forbidden":
            lines[key] = f"{key} is not a key. {_nearest_key(location, root)}"
        elif kind == "missing" and isinstance(location[-1], int):
            key = key.rpartition("[")[0]
            lines[key] = f"{key} = {_show(problem['input'])}: has too few values."
        elif kind == "missing":
            lines[key] = f"{key} is missing: it has no default."
        elif kind == "model_type" and table:
            lines[key] = _not_a_table(key, problem["input"], table)
        elif key in lines:
            lines[key] = f"{lines[key][:-1]}, or {_complaint(key, problem)}"
        else:
            lines[key] = f"{key} = {_show(problem['input'])}: {_complaint(key, problem)}"
    return "\n".join(list(lines.values())[:_MOST_LINES])


def _complaint(key: str, problem: Any) -> str:
    kind, value = problem["type"], problem["input"]
    text = problem["msg"].removeprefix("Value error, ").replace("Input should", "must")
    text = text.replace("a valid tuple", "a list, in [ ]").replace("Tuple should", "must")
    text = text.replace(" after validation", "").replace("valid boolean", "bare true or false")
    dimension = dimension_of(re.sub(r"(\[\d+\])+$", "", key))
    if kind == "literal_error" and isinstance(value, str):
        hint = suggestion(value, problem["ctx"]["expected"].split("'")[1::2])
        return f"{text}. {hint}" if hint.endswith("?") else f"{text}."
    if kind == "float_type" and dimension:
        return f"must be a bare number, or text with a unit: {', '.join(dimension.sizes)}."
    if kind == "greater_than_equal" and key.endswith("_hz") and value > 0:
        return f'{text}. A bare number is in hertz: give a unit, as in "{value:g} MHz" or GHz.'
    return f"{text}."


def _not_a_table(key: str, value: Any, table: type[Section]) -> str:
    """The message for `waveform = "otfs"`, which names the key of that table that was meant."""
    fault = f"{key} = {_show(value)}: must be a table of keys."
    words = {
        word.casefold(): f'{key}.{name} = "{word}"'
        for name, field in reversed(table.model_fields.items())
        for word in choices(field.annotation)
    }
    if meant := words.get(str(value).casefold()):
        return f"{fault} Did you mean {meant}?"
    return f"{fault} Set one of them, such as {key}.{next(iter(table.model_fields))}."


def _show(value: Any) -> str:
    text = str(value).lower() if isinstance(value, bool) else repr(value)
    return text if len(text) <= 60 else text[:57] + "..."


def _locate(
    location: tuple[int | str, ...], root: type[Section]
) -> tuple[str, type[Section] | None]:
    """The key as a user writes it, and the class of its table if it holds one.

    The names that pydantic gives to a union's members are left out.
    """
    key = ""
    table: type[Section] | None = root
    for part in location:
        if isinstance(part, int):
            key += f"[{part}]"
        elif table is not None:
            key, table = f"{key}.{part}", section_of(table, part)
    return key.removeprefix("."), table


def _nearest_key(location: tuple[int | str, ...], root: type[Section]) -> str:
    *sections, name = (part for part in location if isinstance(part, str))
    prefix = "".join(f"{section}." for section in sections)
    keys = list(all_keys(root))
    if sections and name in keys and not section_of(root, name):
        return (
            f"Did you mean {name}? In a file, move it above the first [table] heading: a key "
            "belongs to the last heading before it."
        )
    if not sections and "." in name:
        return (
            f'In Python, set a dotted key with replace({{"{name}": ...}}); in a file, unquote it.'
        )
    siblings = [key.removeprefix(prefix) for key in keys if key.rpartition(".")[0] == prefix[:-1]]
    if elsewhere := [key for key in keys if key.rpartition(".")[2] == name]:
        return f"Did you mean {' or '.join(elsewhere)}?"
    if longer := [key for key in siblings if key.startswith(f"{name}_")]:
        return f"Did you mean {prefix}{longer[0]}?"
    if longer := [key for key in keys if key.rpartition(".")[2].startswith(f"{name}_")]:
        return f"Did you mean {' or '.join(longer[:3])}?"
    return suggestion(name, siblings).replace("mean ", f"mean {prefix}")
