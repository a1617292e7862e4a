"""Logs and sweeps as lazy xarray datasets."""

import hashlib
import json
import math
import os
import zlib
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pandas as pd
import xarray as xr
from xarray.backends import BackendArray, BackendEntrypoint
from xarray.core import indexing

from linksim import hdf5
from linksim.errors import LinksimError
from linksim.logs.manifest import Manifest, label, runs_in
from linksim.logs.schema import COLUMNS, UPDATES

ORIGIN_PREFIX = "from_sweep_"
# The numbers that are read at once between scattered indices: 8 MB.
_BLOCK_VALUES = 1_000_000
# A finished log's variables of up to this size are read whole, straight from their place in the
# file. Opening it with HDF5 would take longer.
_DIRECT_BYTES = 500_000
# The start of a file, which holds its attributes and so its scenario.
_HEAD_BYTES = 16_384


def load(path: str | os.PathLike[str]) -> xr.Dataset:
    """A log, cut to its committed frames, or a sweep's folder along its varied keys and `seed`.

    Values are read when they are used, and no file is held open. A change to them stays in memory.
    The updates are the variables `update_*`, and `attrs["scenario"]` is JSON. Where a sweep's runs
    differ in size, or one is missing, NaN fills the gap. A copy that `to_netcdf` wrote is read too.
    """
    path = Path(path).expanduser().absolute()
    return _load_copy(path) if hdf5.is_netcdf_copy(path) else xr.open_dataset(path, engine=_Backend)


class _Backend(BackendEntrypoint):
    """Opened through this, a variable is cached and can be changed, as in any file of xarray's."""

    def open_dataset(self, filename_or_obj: Any, *, drop_variables: Any = None) -> xr.Dataset:
        path = Path(filename_or_obj)
        return _load_sweep(path) if path.is_dir() else _load_log(path)


@dataclass(frozen=True)
class _Log:
    """What a log held when it was opened. `variables` has each one's dims, dtype and attributes.

    A finished log has a `stamp`, and `places` holds the offsets and shapes of its small variables.
    """

    path: Path
    identity: tuple[int, str]
    stamp: tuple[int, ...] | None
    places: dict[str, tuple[int, tuple[int, ...]]]
    attributes: dict[str, Any]
    sizes: dict[str, int]
    variables: dict[str, tuple[tuple[str, ...], np.dtype, dict[str, str]]]
    frames_planned: int

    @classmethod
    def inspect(cls, path: Path) -> "_Log":
        with hdf5.open_log(path) as file:
            # The flag is read before the counter, which is final by the time the flag is set.
            attributes = {name: _plain(value) for name, value in file.attrs.items()}
            frames = int(file["frames_written"][()])
            every = json.loads(attributes["scenario"])["sensing"]["snapshot_every"]
            updates = int(file["updates/updates_written"][()])
            sizes = {"frame": frames, "snapshot": -(-frames // every), "update": updates}
            datasets = {}
            for name, dataset in file.items():
                if isinstance(dataset, h5py.Dataset) and dataset.ndim and not dataset.is_scale:
                    dims = COLUMNS[name].dims if name in COLUMNS else ()
                    dims = dims if len(dims) == dataset.ndim else ("frame",)
                    sizes = dict(zip(dims, dataset.shape, strict=True)) | sizes
                    datasets[name] = dims, dataset
            datasets |= {
                f"update_{name}": (("update",), file[f"updates/{name}"]) for name in UPDATES
            }
            stamp, variables, places = _stamp(path) if attributes["finished"] else None, {}, {}
            for name, (dims, dataset) in datasets.items():
                variables[name] = dims, dataset.dtype, _described(dataset)
                small = dataset.dtype.kind in "iuf" and 0 < dataset.nbytes <= _DIRECT_BYTES
                # Another program's copy may be compressed, and then a variable has no one place.
                if stamp and small and (offset := dataset.id.get_offset()):
                    places[name] = offset, dataset.shape
            used = {dim for dims, _, _ in variables.values() for dim in dims}
            sizes = {dim: size for dim, size in sizes.items() if dim in used}
            identity, planned = _identity(path, file), len(file["frame"])
            return cls(path, identity, stamp, places, attributes, sizes, variables, planned)

    def read(self, name: str, key: tuple[slice, ...]) -> np.ndarray:
        dims, dtype, _ = self.variables[name]
        key = tuple(
            slice(*part.indices(self.sizes[dim])) for part, dim in zip(key, dims, strict=True)
        )
        if name in self.places:
            offset, shape = self.places[name]
            with suppress(OSError, ValueError):  # The usual way then names what is wrong.
                values = np.fromfile(self.path, dtype, math.prod(shape), offset=offset)
                if _stamp(self.path) == self.stamp:
                    return values.reshape(shape)[key].copy()
        with hdf5.open_log(self.path) as file:
            changed = self.stamp is not None and self.stamp != _stamp(self.path)
            if changed or _identity(self.path, file) != self.identity:
                raise LinksimError(
                    f"{self.path} was replaced after it was loaded. Load it again. To keep a log "
                    "that will be overwritten, first call .load() on it."
                )
            return file[name.replace("update_", "updates/", dims == ("update",))][key]


class _LazyVariable(BackendArray):
    """One variable of a grid of logs. A single log is a grid without dimensions."""

    def __init__(
        self, logs: np.ndarray, name: str, shape: tuple[int, ...], dtype: np.dtype
    ) -> None:
        self.logs, self.name, self.shape, self.dtype = logs, name, logs.shape + shape, dtype

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        support = indexing.IndexingSupport.OUTER_1VECTOR
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._pick)

    def _pick(self, key: tuple[Any, ...]) -> np.ndarray:
        """One axis may have a sorted array of indices. What lies between them is read in blocks."""
        axis = next((axis for axis, part in enumerate(key) if isinstance(part, np.ndarray)), None)
        if axis is None:
            return self._read(key)
        wanted, place = key[axis], sum(isinstance(part, slice) for part in key[:axis])
        step = max(1, _BLOCK_VALUES * self.shape[axis] // max(math.prod(self.shape), 1))
        blocks = []
        for own in np.split(wanted, np.flatnonzero(np.diff(wanted // step)) + 1):
            span = slice(int(own[0]), int(own[-1]) + 1) if len(own) else slice(0, 0)
            block = self._read((*key[:axis], span, *key[axis + 1 :]))
            blocks.append(block.take(own - span.start, place))
        return np.concatenate(blocks, place)

    def _read(self, key: tuple[int | slice, ...]) -> np.ndarray:
        slices = tuple(part if isinstance(part, slice) else slice(part, part + 1) for part in key)
        dropped = tuple(slice(None) if isinstance(part, slice) else 0 for part in key)
        if not self.logs.ndim:
            return np.asarray(self.logs.item().read(self.name, slices)[dropped])
        shape = [len(range(size)[part]) for size, part in zip(self.shape, slices, strict=True)]
        values = np.full(shape, np.nan)
        for index, log in np.ndenumerate(self.logs[slices[: self.logs.ndim]]):
            if log is not None and self.name in log.variables:
                part = log.read(self.name, slices[self.logs.ndim :])
                values[index + tuple(map(slice, part.shape))] = part
        return np.asarray(values[dropped])


def _combine(logs: np.ndarray, grid: dict[str, np.ndarray]) -> xr.Dataset:
    present = [log for log in logs.flat if log is not None]
    sizes: dict[str, int] = {}
    for log in present:
        sizes |= {dim: max(size, sizes.get(dim, 0)) for dim, size in log.sizes.items()}
    described = {name: about for log in present for name, about in log.variables.items()}
    variables = {}
    for name, (dims, dtype, attributes) in described.items():
        shape = tuple(sizes[dim] for dim in dims)
        lazy = _LazyVariable(logs, name, shape, np.dtype(float) if grid else dtype)
        variables[name] = xr.Variable((*grid, *dims), indexing.LazilyIndexedArray(lazy), attributes)
    coordinates: dict[str, Any] = grid | {dim: pd.RangeIndex(size) for dim, size in sizes.items()}
    if "axis" in sizes:
        coordinates["axis"] = ["x", "y", "z"]
    if "slide_axis" in sizes:
        coordinates["slide_axis"] = ["across", "upward"]
    if len(names := {log.attributes["path_names"] for log in present}) == 1:
        coordinates["path_name"] = "path", json.loads(names.pop())
    return xr.Dataset(variables, coordinates).set_coords("time_s")


def _load_log(path: Path) -> xr.Dataset:
    log = _Log.inspect(path)
    counts = {"frames_written": log.sizes["frame"], "frames_planned": log.frames_planned}
    return _combine(np.array(log, object), {}).assign_attrs(log.attributes | counts)


def _load_sweep(folder: Path) -> xr.Dataset:
    manifest, runs = Manifest.read(folder), runs_in(folder)
    if not runs:
        raise LinksimError(f"{folder} holds no finished run yet.")
    seeds = sorted({seed for _, seed in runs})
    grid = {key: coordinate(values) for key, values in manifest.vary.items()}
    grid["seed"] = np.array(seeds)
    points = list(manifest.points())
    logs = np.full([len(values) for values in grid.values()], None, object)
    frames, soundings = np.zeros(logs.shape, int), np.full(logs.shape, np.nan)
    for (point, seed), path in runs.items():
        place = (
            *(values.index(points[point][key]) for key, values in manifest.vary.items()),
            seeds.index(seed),
        )
        logs[place] = log = _Log.inspect(path)
        frames[place] = log.sizes["frame"]
        soundings[place] = log.attributes.get("sounding_share", np.nan)
    attributes, dims = manifest.attributes(), tuple(grid)
    of_runs: dict[str, Any] = {
        "frames_written": (dims, frames),
        _origin_name(attributes): (dims, np.where(frames > 0, 1.0, np.nan), attributes),
    }
    if np.isfinite(soundings).any():
        of_runs["sounding_share"] = dims, soundings
    return _combine(logs, grid).assign(of_runs).assign_attrs(attributes)


def _origin_name(attributes: dict[str, Any]) -> str:
    """The variable that is 1 at a sweep's runs, and has its attributes.

    `xarray.concat` keeps only the first dataset's attributes, but it keeps every variable. So each
    run of a join still finds its own scenario, by a name that only like sweeps share.
    """
    scenario = json.loads(attributes["scenario"]) | {"seed": None}
    alike = {"scenario": scenario, "vary": list(json.loads(attributes["vary"])), "seeds": None}
    text = json.dumps(attributes | alike, sort_keys=True)
    return ORIGIN_PREFIX + hashlib.sha256(text.encode()).hexdigest()[:8]


def coordinate(values: list[Any]) -> np.ndarray:
    """The labels of a varied key's values. Where some are text, all become text."""
    return np.array([label(value) for value in values])


def _load_copy(path: Path) -> xr.Dataset:
    """A copy is read whole, as xarray would otherwise hold its file open."""
    try:
        copy = xr.load_dataset(path)
    except (OSError, ValueError, TypeError, IndexError) as error:
        raise LinksimError(f"{path} is a netCDF file that cannot be read: {error}") from None
    if "scenario" not in copy.attrs or "time_s" not in copy:
        raise LinksimError(
            f"{path} is a netCDF file, but not a copy of a linksim log: it lacks time_s or the "
            "attribute scenario. Open it with xarray.open_dataset."
        )
    copy.attrs = {name: _plain(value) for name, value in copy.attrs.items()}
    return copy


def _identity(path: Path, file: h5py.File) -> tuple[int, str]:
    """What tells a live log from its successor, which may be given a deleted file's inode."""
    return path.stat().st_ino, file.attrs["scenario"]


def _stamp(path: Path) -> tuple[int, ...]:
    """What changes if a finished log does, even where times are kept in whole seconds."""
    with path.open("rb", buffering=0) as file:
        status = os.fstat(file.fileno())
        return status.st_ino, status.st_mtime_ns, status.st_size, zlib.crc32(file.read(_HEAD_BYTES))


def _described(dataset: h5py.Dataset) -> dict[str, str]:
    return {key: dataset.attrs.get(key, "") for key in ("units", "long_name")}


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else value
