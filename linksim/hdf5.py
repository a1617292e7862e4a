"""Opening a log for reading, with a plain answer for every file that is not one."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py

from linksim.errors import LinksimError

FORMAT = "linksim log"
FORMAT_VERSION = 1


def is_hdf5(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(8) == b"\x89HDF\r\n\x1a\n"


def is_finished(path: Path) -> bool:
    """Whether a file is a log whose run has ended as planned."""
    try:
        with open_log(path) as log:
            return bool(log.attrs["finished"])
    except LinksimError:
        return False


def is_netcdf_copy(path: Path) -> bool:
    """Whether a file is in one of the netCDF formats, which xarray's `to_netcdf` writes."""
    if not path.is_file():
        return False
    with path.open("rb", buffering=0) as raw:
        if raw.read(4) in (b"CDF\x01", b"CDF\x02"):
            return True
        try:
            with h5py.File(raw, "r") as file:
                return _is_netcdf(file)
        except (OSError, KeyError, RuntimeError):
            return False


@contextmanager
def open_log(path: Path) -> Iterator[h5py.File]:
    """Reads through a Python file, which takes no lock and shares nothing with a writer."""
    if not path.is_file():
        raise LinksimError(f"{path} {'is not a file' if path.exists() else 'does not exist'}.")
    if not is_hdf5(path):
        raise LinksimError(f"{path} is not an HDF5 file, so it is not a linksim log.")
    with path.open("rb", buffering=0) as raw:
        try:
            with h5py.File(raw, "r") as log:
                _check_format(log, path)
                yield log
        except (OSError, KeyError, RuntimeError) as error:
            raise LinksimError(
                f"{path} is truncated or damaged: copy it again from where it was made. ({error})"
            ) from None


def _is_netcdf(file: h5py.File) -> bool:
    return "_NCProperties" in file.attrs and "updates" not in file


def _check_format(log: h5py.File, path: Path) -> None:
    if _is_netcdf(log):
        raise LinksimError(f"{path} is a netCDF file. Name the log that the run itself wrote.")
    if str(log.attrs.get("format")) != FORMAT:
        raise LinksimError(f"{path} is an HDF5 file, but not a linksim log.")
    if (version := int(log.attrs["format_version"])) > FORMAT_VERSION:
        raise LinksimError(
            f"{path} has the newer log format version {version}, and this linksim reads up to "
            f"{FORMAT_VERSION}. Upgrade linksim."
        )
