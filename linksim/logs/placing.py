"""Putting a file in its place without harming what is there."""

import errno
import os
import shutil
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import h5py

from linksim import hdf5
from linksim.errors import LinksimError

if sys.platform != "win32":
    import fcntl

# The waits between tries at a file in use: 1.4 s in all. A judgement.
_PAUSES_S = (0.01, 0.03, 0.1, 0.3, 1.0)


def hold(file: h5py.File) -> None:
    """Mark a log as live with a shared lock, which lets any reader in and keeps writers out.

    Windows needs no mark, as it knows of every open file.
    """
    if sys.platform != "win32":
        with suppress(OSError):
            _patiently(lambda: fcntl.flock(file.id.get_vfd_handle(), fcntl.LOCK_SH | fcntl.LOCK_NB))


def is_live(path: Path) -> bool:
    """Whether a run is writing this file, or another program keeps it from being replaced."""
    if not path.is_file():
        return False
    if sys.platform == "win32":
        try:
            _patiently(lambda: path.rename(path))
        except OSError as error:
            return isinstance(error, PermissionError)
        return False
    with path.open("rb") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            # HDF5's readers take a shared lock too, so a finished log may hold one.
            return isinstance(error, BlockingIOError) and not hdf5.is_finished(path)
    return False


def partial_path(path: Path) -> Path:
    """Where a run that is to replace `path` is written until it finishes."""
    return path.with_name(f"{path.stem}.partial{path.suffix}")


def check_output(path: Path, overwrite: bool) -> None:
    if path.exists() and not path.is_file():
        raise LinksimError(f"{path} is a folder or a device. Name a file.")
    if is_live(path):
        raise LinksimError(
            f"{path} is being written by another run, or is open in another program. "
            "Close it there, or choose another name."
        )
    if path.exists() and not overwrite:
        raise LinksimError(f"{path} exists. Choose another name, or pass overwrite=True.")


def check_space(folder: Path, needed: int) -> None:
    if needed > (free := shutil.disk_usage(folder).free):
        raise LinksimError(
            f"The log needs {needed / 1e9:.3g} GB, and {folder} has {free / 1e9:.3g} GB free. "
            "Lower duration_s, raise frame_period_s or sensing.snapshot_every, or write elsewhere."
        )


def try_space(scratch: Path, needed: int) -> None:
    """Meet a quota or a limit on file size now: HDF5 can crash on one while it builds a file."""
    if hasattr(os, "posix_fallocate"):
        with scratch.open("xb") as file:
            try:
                os.posix_fallocate(file.fileno(), 0, needed)
            except OSError as error:
                if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                    raise
        remove(scratch)


def scratch_path(path: Path) -> Path:
    return path.with_name(f".{path.name}.{os.urandom(4).hex()}.tmp")


def replace(source: Path, path: Path) -> None:
    """Move a closed file over another, and wait a moment if Windows finds either one in use."""
    _patiently(lambda: source.replace(path))


def remove(path: Path) -> None:
    """Remove a closed file if it is there, with the same patience."""
    _patiently(lambda: path.unlink(missing_ok=True))


def _patiently(action: Callable[[], object]) -> None:
    """Readers, virus scanners and indexers hold a file briefly, and Windows then refuses."""
    for pause_s in _PAUSES_S:
        with suppress(PermissionError, BlockingIOError):
            action()
            return
        time.sleep(pause_s)
    action()


def move_to_new(scratch: Path, path: Path) -> None:
    """Give a closed file its name, unless another has taken that name meanwhile."""
    try:
        os.link(scratch, path)
    except OSError:
        check_output(path, overwrite=False)
        _patiently(lambda: scratch.rename(path))  # This file system has no hard links.
    else:
        remove(scratch)


@contextmanager
def new_file(path: Path, overwrite: bool) -> Iterator[Path]:
    """A scratch name for a page, picture or table, which becomes `path` once it is whole."""
    path = path.expanduser()
    if path.is_file() and hdf5.is_hdf5(path):
        raise LinksimError(
            f"{path} is an HDF5 file, which only a run replaces. Choose another name."
        )
    check_output(path, overwrite)
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = scratch_path(path)
    try:
        yield scratch
        replace(scratch, path)
    except OSError as error:
        if error.filename not in (None, str(scratch)):
            raise
        raise LinksimError(f"{path} could not be written: {error.strerror or error}.") from None
    finally:
        remove(scratch)
