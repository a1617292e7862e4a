"""Logs and summaries as CSV and MATLAB files."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.io import savemat

from linksim.errors import LinksimError, warn
from linksim.logs import cadence_tables, tables
from linksim.logs.dataset import load
from linksim.logs.manifest import label
from linksim.logs.metrics import Summary
from linksim.logs.placing import new_file
from linksim.logs.schema import GROUPS
from linksim.logs.selection import column, one_run, parts_of
from linksim.logs.summary import summary

_LEADING = "time_s", "goodput_bps_hz", "rigid_goodput_bps_hz", "block_error", *GROUPS["ldpc"]
# The numbers that are turned into text at once, so that memory stays flat.
_VALUES_AT_ONCE = 200_000
# What one variable of a version 5 MAT-file can hold, less its header.
_LARGEST_MAT_BYTES = 2**31 - 1024


def export(source: Path, path: Path, updates: bool = False, overwrite: bool = False) -> None:
    """A log's frames or updates, or a folder's summary, in the format that the suffix names."""
    as_csv = path.suffix.lower() == ".csv"
    if not as_csv and path.suffix.lower() != ".mat":
        raise LinksimError(f"{path} must end in .csv or .mat.")
    if source.is_dir():
        if not as_csv:
            raise LinksimError(f"{source} is a folder: export it to .csv, or one log to .mat.")
        results = summary(source)
        points = cadence_tables.rows(results) if "conclusion" in results else results["points"]
        write_points(points, path, overwrite)
        return
    log = one_run(load(source))
    if not log.attrs["finished"]:
        warn(tables.status(summary(log)))
    with new_file(path, overwrite) as scratch:
        if as_csv:
            _write_rows(log, "update" if updates else "frame", scratch)
        else:
            _write_mat(log, scratch)


def write_points(points: list[Summary], path: Path, overwrite: bool) -> None:
    rows = [
        {key: label(value) for key, value in point["keys"].items()}
        | {name: value for name, value in point.items() if not isinstance(value, dict | list)}
        for point in points
    ]
    text = pd.DataFrame(rows, dtype=object).map(_inert).to_csv(index=False)
    with new_file(path, overwrite) as scratch:
        # Without the byte-order mark, Excel takes a name such as "é" for Windows-1252.
        scratch.write_text(text, encoding="ascii" if text.isascii() else "utf-8-sig", newline="")


def _inert(value: Any) -> Any:
    """Text that a spreadsheet would take for a formula gets an apostrophe in front."""
    risky = isinstance(value, str) and value.lstrip()[:1] in ("=", "+", "-", "@")
    return f"'{value}" if risky else value


def _names(log: xr.Dataset) -> list[str]:
    """The variables to export, with a coded link's results in front."""
    leading = [name for name in _LEADING if name in log]
    return list(dict.fromkeys([*leading, *map(str, log.data_vars)]))


def _write_rows(log: xr.Dataset, dim: str, path: Path) -> None:
    """One column for each index of the further axes, as in path_delay_s_0."""
    names = [name for name in (dim, *_names(log)) if log[name].dims[:1] == (dim,)]
    headings = [
        ["_".join(map(str, (name, *index))) for index in np.ndindex(log[name].shape[1:])]
        for name in names
    ]
    step = max(1, _VALUES_AT_ONCE // sum(map(len, headings)))
    with path.open("w", encoding="ascii", newline="") as file:
        for start in range(0, max(log.sizes[dim], 1), step):
            part = log.isel({dim: slice(start, start + step)})
            columns = [
                pd.DataFrame(part[name].values.reshape(-1, len(own)), columns=own)
                for name, own in zip(names, headings, strict=True)
            ]
            pd.concat(columns, axis=1).to_csv(file, header=not start, index=False)


def _write_mat(log: xr.Dataset, path: Path) -> None:
    """Counts become doubles, because MATLAB rounds the quotient of two integers."""
    names = _names(log)
    if large := [name for name in names if 8 * log[name].size > _LARGEST_MAT_BYTES]:
        raise LinksimError(f"{large[0]} passes the 2 GB that .mat holds. Read the log with h5read.")
    about = {
        "scenario": log.attrs["scenario"],
        "parts": json.dumps(parts_of(log)),
        "finished": float(log.attrs["finished"]),
        "path_names": np.array(json.loads(log.attrs.get("path_names", "[]")), object),
        "units": {name: log[name].attrs.get("units", "") for name in names},
    }
    if "sounding_share" in log.attrs:
        about["sounding_share"] = log.attrs["sounding_share"]
    with path.open("wb") as file:
        savemat(file, about, long_field_names=True)
        for name in names:
            savemat(file, {name: column(log, name).astype(float)}, oned_as="column")
