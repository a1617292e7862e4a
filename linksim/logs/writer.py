"""The crash-safe writer.

The file is built at its full size under another name and then moved into place, so its structure
never changes while it is live. A commit writes rows, flushes, raises the counter and flushes again.
Whenever the process dies, the rows below the counter are whole. SWMR and growing datasets do not
give this: a killed writer leaves a file that a plain open refuses, or that has lost every row.
The file is closed before each move, because Windows neither renames nor removes an open file.
"""

import os
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from types import TracebackType
from typing import Any, Self

import h5py
import numpy as np

from linksim.errors import LinksimError
from linksim.logs import placing
from linksim.logs.schema import UPDATES, Column, Layout

# Rows are saved this often, or when this many bytes wait: what a crash can lose, and the memory.
_COMMIT_EVERY_S = 0.5
_COMMIT_BYTES = 4e6
# An axis's indices are written in pieces of this many, so that memory stays flat.
_SCALE_BLOCK = 100_000
# The endings that promise another format, and the command that makes it from a log.
_NOT_LOGS = {
    **dict.fromkeys((".csv", ".mat"), "export {log} -o {path}"),
    **dict.fromkeys((".tsv", ".txt", ".xlsx", ".parquet"), "export {log} -o {log.stem}.csv"),
    **dict.fromkeys((".html", ".htm"), "report {log} -o {path}"),
    **dict.fromkeys((".png", ".pdf", ".svg"), "plot {log} -o {path}"),
    ".npz": "export {log} -o {log.stem}.mat",
    ".gif": "animate {log} -o {path}",
    ".json": "summary {log} --json",
}

Rows = dict[str, np.ndarray]


def check_log_path(path: Path, overwrite: bool) -> None:
    if advice := _NOT_LOGS.get(path.suffix.lower()):
        log = path.with_suffix(".h5")
        raise LinksimError(
            f"A run writes an HDF5 log, not {path.suffix}. Name it {log}, and then run: "
            f"linksim {advice.format(log=log, path=path)}"
        )
    placing.check_output(path, overwrite)


class LogWriter:
    """A context manager. An old log is replaced only when the new run has finished."""

    def __init__(self, path: Path, layout: Layout, overwrite: bool) -> None:
        check_log_path(path, overwrite)
        self._path, self._layout = path, layout
        self._live_path = placing.partial_path(path) if path.exists() else path
        placing.check_output(self._live_path, overwrite)
        path.parent.mkdir(parents=True, exist_ok=True)
        placing.check_space(path.parent, layout.bytes)
        self.frames_added = 0
        self._waiting: list[Rows] = []
        self._updates: list[dict[str, float]] = []
        self._written = {"frame": 0, "snapshot": 0, "update": 0}
        self._committed_at = time.monotonic()

    def __enter__(self) -> Self:
        scratch = placing.scratch_path(self._path)
        try:
            placing.try_space(scratch, self._layout.bytes)
            with _opened(scratch, "x") as file:
                _build(file, self._layout)
                file.flush()
            if self._live_path != self._path and not placing.is_live(self._live_path):
                placing.remove(self._live_path)
            placing.move_to_new(scratch, self._live_path)
            with ExitStack() as stack:
                self._file = stack.enter_context(_opened(self._live_path, "r+"))
                if self._file.attrs["scenario"] != self._layout.attributes["scenario"]:
                    raise LinksimError(f"{self._live_path} is being written by another run.")
                self._datasets = {
                    name: (self._file[name], column.dims[0])
                    for name, column in _columns(self._layout).items()
                }
                self._closing = stack.pop_all()
        except (OSError, RuntimeError) as error:
            raise self._failure(error, "Nothing was changed.") from None
        finally:
            with suppress(OSError):
                placing.remove(scratch)
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, _: TracebackType | None
    ) -> None:
        try:
            self._commit(finished=kind is None and self.frames_added == self._layout.sizes["frame"])
        finally:
            self._closing.close()
            if error is not None:
                error.add_note(
                    f"{self._live_path} holds the first {self._written['frame']:,} frames."
                )
        if kind is None and self._live_path != self._path:
            self._replace_old_log()

    def add_rows(self, rows: Rows) -> None:
        if rows.keys() != self._layout.columns.keys():
            odd = ", ".join(sorted(rows.keys() ^ self._layout.columns.keys()))
            raise LinksimError(f"The receiver's rows differ from the log's in {odd}: use metrics=.")
        self._waiting.append(rows)
        self.frames_added += len(rows["time_s"])
        waiting = (self.frames_added - self._written["frame"]) / self._layout.sizes["frame"]
        late = time.monotonic() - self._committed_at > _COMMIT_EVERY_S
        if late or waiting * self._layout.bytes > _COMMIT_BYTES:
            self._commit()

    def add_update(self, update: dict[str, float]) -> None:
        self._updates.append(update)

    def _commit(self, finished: bool = False) -> None:
        """If it is interrupted, the next call writes the same rows to the same places."""
        waiting, updates = self._waiting, self._updates
        columns = {
            name: np.concatenate([rows[name] for rows in waiting])
            for name in self._layout.columns
            if waiting
        } | {
            f"updates/{name}": np.array([each[name] for each in updates])
            for name in UPDATES
            if updates
        }
        written = dict(self._written)
        try:
            for name, values in columns.items():
                dataset, dim = self._datasets[name]
                written[dim] = self._written[dim] + len(values)
                if len(values):
                    dataset[self._written[dim] : written[dim]] = values.astype(dataset.dtype)
            self._file.flush()
            self._file["updates/updates_written"][()] = written["update"]
            self._file["frames_written"][()] = written["frame"]
            self._file.flush()
            if finished:
                self._file.attrs.modify("finished", 1)
                self._file.flush()
        except (OSError, RuntimeError) as error:
            raise self._failure(error, "The frames committed so far are safe.") from None
        self._committed_at = time.monotonic()
        self._written, self._waiting, self._updates = written, [], []

    def _replace_old_log(self) -> None:
        comfort = f"The new log is whole, in {self._live_path}."
        try:
            placing.check_output(self._path, overwrite=True)
            placing.replace(self._live_path, self._path)
        except LinksimError as error:
            raise LinksimError(f"{error} {comfort}") from None
        except OSError as error:
            reason = error.strerror or error
            raise LinksimError(f"{self._path} could not be replaced: {reason}. {comfort}") from None

    def _failure(self, error: Exception, comfort: str) -> LinksimError:
        number = getattr(error, "errno", None)
        reason = os.strerror(number) if number else str(error)
        return LinksimError(f"{self._live_path} could not be written: {reason}. {comfort}")


@contextmanager
def _opened(path: Path, mode: str) -> Iterator[h5py.File]:
    """HDF5's own lock is left off: it keeps readers out, and on Windows it blocks every read."""
    file = h5py.File(path, mode, locking=False)
    try:
        placing.hold(file)
        yield file
    finally:
        with suppress(OSError, RuntimeError):
            file.close()


def _columns(layout: Layout) -> dict[str, Column]:
    """Every dataset that takes rows, by its name in the file."""
    return layout.columns | {f"updates/{name}": column for name, column in UPDATES.items()}


def _build(file: h5py.File, layout: Layout) -> None:
    file.attrs.update(layout.attributes)
    for name, table in layout.inputs.items():
        file[f"inputs/{name}"] = table
    scales: dict[str, h5py.Dataset] = {}
    for name, column in _columns(layout).items():
        dataset = _allocate(file, name, column, layout.shape(column))
        for axis, dim in enumerate(column.dims):
            if dim not in scales:
                scales[dim] = _scale(file, dim, layout.sizes[dim])
            dataset.dims[axis].attach_scale(scales[dim])
    for name, what in (("frames_written", "frames"), ("updates/updates_written", "updates")):
        _allocate(file, name, Column((), "1", f"{what} committed", "i8"), ())[()] = 0


def _allocate(file: h5py.File, name: str, column: Column, shape: tuple[int, ...]) -> h5py.Dataset:
    properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    properties.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    fill: Any = np.nan if column.dtype == "f8" else -1
    dataset = file.create_dataset(name, shape, column.dtype, fillvalue=fill, dcpl=properties)
    dataset.attrs.update(units=column.units, long_name=column.long_name)
    return dataset


def _scale(file: h5py.File, dim: str, size: int) -> h5py.Dataset:
    name = "updates/update" if dim == "update" else dim
    scale = _allocate(file, name, Column((dim,), "1", f"{dim} index", "i8"), (size,))
    for start in range(0, size, _SCALE_BLOCK):
        scale[start : start + _SCALE_BLOCK] = np.arange(start, min(start + _SCALE_BLOCK, size))
    scale.make_scale(dim)
    return scale
