"""A data file: the keys that say how to read it, its bytes, and what an unreadable one is."""

import gzip
import re
import zlib
from collections.abc import Generator, Iterable, Mapping
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

from linksim.errors import LinksimError
from linksim.text import marked_encoding

TRACKS, SERIES = "channel.tracks", "channel.series"
# The readers' limits on size are judgements, which refuse a file before it fills a laptop's memory.
MOST_POINTS = 2_000_000
_CHUNK_BYTES = 1 << 16

_READ = (
    "Tracks are read from CSV, Parquet, GPX and SUMO's floating-car data, and series of paths from "
    "CSV and Parquet."
)
_TO_GPX = "Convert it to GPX, for example with GPSBabel."
_TO_TABLE = "Save the table as CSV, with one row for each point or path at each time."
_TO_FCD = "`sumo --fcd-output` writes the positions."
_NUMBERED_TWICE = rb"(?i)\A([^\n]*?(\d[/_ .]*(x|lat|tau)|(?<![a-z])(x|lat|tau|delay)[a-z_ ]*\d)){2}"

# A pattern for the first bytes, what it stands for, and the cure.
_FORMATS = (
    (rb"\APK\x03\x04.*\.npy", "a NumPy archive", _TO_TABLE),
    (rb"\A(PK\x03\x04|\xd0\xcf\x11\xe0|7z\xbc|Rar!)", "a workbook or an archive", _TO_TABLE),
    (rb"\A(BZh\d|\xfd7zXZ|\x28\xb5\x2f\xfd)", "compressed, but not with gzip", "Unpack it."),
    (rb"\AMATLAB \d", "a MATLAB file", _TO_TABLE),
    (rb"\A\x89HDF", "an HDF5 file", _TO_TABLE),
    (rb"\A\x93NUMPY", "a NumPy array", _TO_TABLE),
    (rb"\A\x80[\x02-\x05]", "a Python pickle", _TO_TABLE),
    (rb"\AARROW1", "an Arrow or Feather file", _TO_TABLE),
    (rb"\A(SQLite format|#ROSBAG|\x89MCAP)", "a database or a ROS bag", _TO_TABLE),
    (rb"\A(ULog|\xa3\x95|FMT, ?\d)", "a PX4 or ArduPilot flight log", _TO_TABLE),
    (rb"\A.{8}\.FIT", "a Garmin FIT file", _TO_GPX),
    (rb"<kml\b", "KML", _TO_GPX),
    (rb"<TrainingCenterDatabase\b", "a Garmin TCX file", _TO_GPX),
    (rb"<gpx\b", "GPX, which holds tracks", "Name it in channel.tracks.file."),
    (rb"<fcd-export\b", "SUMO's floating-car data", "Name it in channel.tracks.file."),
    (rb"sumo\.dlr\.de|<(routes|net|netstate|tripinfos)\b", "another of SUMO's files", _TO_FCD),
    (rb"\A\s*<[?!\w]", "XML or HTML", _TO_TABLE),
    (rb"\A\s*(\{\s*\"|\[\s*[\[{\"\d-])", "JSON", _TO_TABLE),
    (rb"^# ?(Raw|Fix),", "a log of Android's GnssLogger", "Keep only its Fix rows and headings."),
    (rb"\$[A-Z]{2}(GGA|RMC|GLL|GS[AV]|VTG),", "an NMEA log", _TO_GPX),
    (rb"\$node_\(\d+\)", "an ns-2 mobility script", _TO_TABLE),
    (rb"^HF\w{3}.*^B\d{13}[NS]", "an IGC flight log", _TO_GPX),
    (rb"^[\d:,]{12} --> ", "a video's subtitles (SRT)", _TO_TABLE),
    (rb"\AGeolife trajectory", "a GeoLife track (PLT)", _TO_TABLE),
    (rb"RINEX VERSION", "RINEX, which holds no positions", "Compute the positions first."),
    (rb"\A# *(Receiver Set|<Transmitter Set)", "a Wireless InSite result (p2m)", _TO_TABLE),
    (_NUMBERED_TWICE, "a table with numbered columns for each track or path", _TO_TABLE),
)


@dataclass(frozen=True)
class FileOptions:
    """The keys of every data file, and `max_speed_m_s`. docs/guides/inputs.md explains each."""

    section: ClassVar[str]

    file: Path
    encoding: str | None
    decimal: str | None
    columns: Mapping[str, str]
    time_unit: str | None
    time_format: str | None
    frame_rate_hz: float | None
    max_speed_m_s: float


@dataclass(frozen=True)
class TrackOptions(FileOptions):
    section = TRACKS

    start_s: float
    end_s: float | None
    start_at: str | None
    end_at: str | None
    ids: tuple[str, ...] | None
    coordinates: str | None
    length_unit: str | None
    speed_unit: str | None
    origin_deg: tuple[float, float] | None
    z_points: str | None
    height_m: float
    noise_m: float | None
    max_gap_s: float | None
    max_jump_m: float
    max_acceleration_m_s2: float
    glitches: str


@dataclass(frozen=True)
class SeriesOptions(FileOptions):
    section = SERIES

    vertical_angle: str
    phase_includes_propagation: bool
    phase_sign: int
    gain_unit: str | None
    angle_unit: str | None
    phase_unit: str | None
    delay_unit: str | None
    carrier_hz: float


def beginning(path: Path) -> bytes:
    """Enough of a file to tell its format. Text that is marked as UTF-16 or -32 becomes UTF-8."""
    with closing(chunks(path, float("inf"))) as stream:
        start = next(stream, b"")
    if encoding := marked_encoding(start):
        start = start.decode(encoding, "ignore").encode()
    if not start.strip():
        raise LinksimError(f"{path} is empty.")
    return start


def chunks(path: Path, largest_bytes: float) -> Generator[bytes, None, None]:
    """The file stays open until the generator ends, so close one that may stop early."""
    if not path.is_file():
        raise LinksimError(f"{path} {'is not a file' if path.exists() else 'does not exist'}.")
    too_large = LinksimError(
        f"{path} holds more than the limit of {largest_bytes / 1e6:g} MB. Cut it to what you need."
    )
    size = path.stat().st_size
    with path.open("rb") as file:
        zipped = file.read(2) == b"\x1f\x8b"
    if size > largest_bytes:
        raise too_large
    try:
        with gzip.open(path) if zipped else path.open("rb") as stream:
            while chunk := stream.read(_CHUNK_BYTES):
                if stream.tell() > largest_bytes:
                    raise too_large
                yield chunk
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise LinksimError(f"{path} is a damaged gzip file: {error}.") from None


def check_points(path: Path, count: int, cure: str) -> None:
    if count > MOST_POINTS:
        raise LinksimError(f"{path} has more than the limit of {MOST_POINTS:,} points. {cure}")


def some_lines(lines: Iterable[int]) -> str:
    numbers = sorted({int(line) for line in lines})
    return f"{'lines' if len(numbers) > 1 else 'line'} {some_names(numbers)}"


def some_names(names: Iterable[str | int], most: int = 3) -> str:
    quoted = [repr(name) for name in names]
    return ", ".join(quoted[:most]) + (", …" if len(quoted) > most else "")


def refuse_known(path: Path, *remarks: str) -> None:
    """Refuse a file that is not read, if its first bytes tell what it is."""
    start = beginning(path)[:8000].removeprefix(b"\xef\xbb\xbf")
    for pattern, what, cure in _FORMATS:
        if re.search(pattern, start, re.DOTALL | re.MULTILINE):
            sentences = f"{path} seems to be {what}.", *remarks, cure, _READ
            raise LinksimError(" ".join(sentences)) from None
