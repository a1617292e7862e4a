"""The data files that a scenario names, as plain tables that a log can keep."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from linksim.propagation.sampled import Samples
from linksim.scenario.dotted import get_key
from linksim.scenario.file_keys import SeriesSection, TracksSection
from linksim.scenario.keys import ChannelSection

FILE_KEYS = ("channel.tracks.file", "channel.series.file")


@dataclass
class Inputs:
    """The tables of data files, shared by the scenarios that read them alike. None until read."""

    tables: dict[str, np.ndarray] | None = None

    def __eq__(self, other: object) -> bool:
        """Scenarios are equal by their keys, whether or not their files have been read yet."""
        return isinstance(other, Inputs)


def input_keys(data: dict[str, Any]) -> list[Any]:
    """The keys that decide what the tables hold."""
    keys = ["channel.kind", "channel.tracks", "channel.series", "max_speed_m_s"]
    keys += ["carrier_hz"] if get_key(data, "channel.series") else []
    return [get_key(data, key) for key in keys]


def read_inputs(
    channel: ChannelSection, max_speed_m_s: float, carrier_hz: float
) -> dict[str, np.ndarray]:
    """Read the scenario's data file. The readers are imported here, as few runs need them.

    A table whose name ends in `_notes` is for people to read, and has no effect on a run.
    """
    if channel.kind == "scatterers" and (keys := channel.tracks):
        from linksim.readers.files import TrackOptions
        from linksim.readers.tracks.read import read_tracks

        tracks = read_tracks(TrackOptions(**_options(keys, max_speed_m_s)))
        tables = _tables("tracks", tracks.samples) | {
            "tracks_understood": _pack_text(tracks.understood),
            "tracks_notes": _pack_text(tracks.notes),
            "tracks_clock_notes": _pack_text(tracks.first_times),
        }
        if tracks.riders:
            tables["tracks_rider_notes"] = _pack_text(tracks.riders)
        if keys.start_at is not None or keys.end_at is not None:
            tables["tracks_window_s"] = np.array(tracks.window_s)
        return tables
    if channel.kind == "paths" and channel.series:
        from linksim.readers.files import SeriesOptions
        from linksim.readers.series import read_series

        options = _options(channel.series, max_speed_m_s)
        series, read = read_series(SeriesOptions(**options, carrier_hz=carrier_hz))
        return _tables("series", series) | {"series_notes": _pack_text(read)}
    return {}


def window_s(tables: dict[str, np.ndarray], keys: TracksSection) -> tuple[float, float]:
    """The part of the tracks that is used, in seconds from the file's earliest time."""
    start_s, end_s = tables.get("tracks_window_s", (keys.start_s, keys.end_s or np.inf))
    return float(start_s), float(end_s)


def notes(tables: dict[str, np.ndarray], name: str) -> list[str]:
    """The texts under this name. An older log may have none."""
    return unpack_text(tables[f"{name}_notes"]) if f"{name}_notes" in tables else []


def samples(tables: dict[str, np.ndarray], name: str) -> Samples:
    return Samples(unpack_text(tables[f"{name}_names"]), tables[name])


def unpack_text(table: np.ndarray) -> Any:
    return json.loads(table.tobytes())


def _pack_text(value: str | list[str]) -> np.ndarray:
    """As the bytes of its JSON, since a log holds plain numbers only."""
    return np.frombuffer(json.dumps(value).encode(), np.uint8)


def _tables(name: str, sampled: Samples) -> dict[str, np.ndarray]:
    return {name: sampled.table, f"{name}_names": _pack_text(sampled.names)}


def _options(keys: TracksSection | SeriesSection, max_speed_m_s: float) -> dict[str, Any]:
    return keys.model_dump(exclude={"rcs_m2"}) | {
        "max_speed_m_s": max_speed_m_s,
        "file": Path(keys.file).expanduser(),
        "columns": keys.columns.model_dump(exclude_none=True),
    }
