"""A file's times, written as seconds, Unix time, clock time, dates or the numbers of frames."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from decimal import Decimal, InvalidOperation
from itertools import pairwise

import numpy as np

from linksim.errors import LinksimError, warn
from linksim.readers.columns import FRAME, SECONDS, Role
from linksim.readers.files import FileOptions, TrackOptions
from linksim.readers.table import MISSING, InputTable

Parser = Callable[[str], Decimal]

_NO_TIME = (ValueError, InvalidOperation, OverflowError, re.error)
_DAY_S = 86400
_CLOCK = re.compile(
    r"(?:(?P<date>\S.*?)[ T,]+)?(?:(?:(\d+):)?(\d+):)?(\d\d?):(\d\d(?:[.,]\d+)?) ?([ap]m)?", re.I
)
# Whole numbers of this size are Unix times from 2001 to 2096, in this unit.
_UNIX_UNITS = {"ms": 1e12, "us": 1e15, "ns": 1e18}


@dataclass(frozen=True, eq=False)
class Times:
    """`seconds` count from the earliest of `cells`, which is `zero`. An empty cell gives NaN."""

    cells: Sequence[str]
    seconds: np.ndarray
    zero: str
    parse: Parser

    def window(self, options: TrackOptions) -> tuple[float, float]:
        """The start and end that the keys choose, in seconds from the earliest time."""
        section, window, keys = options.section, [options.start_s, options.end_s or np.inf], []
        for index, end in enumerate(("start", "end")):
            cell = getattr(options, f"{end}_at")
            keys.append(f"{section}.{end}_{'s' if cell is None else 'at'}")
            if cell is None:
                continue
            if getattr(options, f"{end}_s"):
                raise LinksimError(f"Set {section}.{end}_at or {end}_s, but not both.")
            try:
                window[index] = float(self.parse(cell) - self.parse(self.zero))
            except _NO_TIME:
                raise LinksimError(
                    f"{section}.{end}_at: {cell!r} is not a time like those of {options.file}, "
                    f"which begin at {self.zero!r}."
                ) from None
        if not window[1] > window[0]:
            raise LinksimError(f"{keys[1]} must be later than {keys[0]}.")
        return window[0], window[1]


def time_column(table: InputTable) -> int | None:
    """A column of times or, if there is none or a frame rate is given, one that counts frames."""
    frames = FRAME.candidates(table.headings)
    counted = table.options.frame_rate_hz or not table.candidates("time")
    if counted and len(frames) == 1 and "time" not in table.given:
        return frames[0]
    return table.optional("time")


def column_times(table: InputTable, column: int, plain: list[str]) -> Times:
    """The times in a column, whose cells are `plain` once they have a decimal point."""
    options, cells, heading = table.options, table.columns[column], table.headings[column]
    unit = options.time_unit
    if options.time_format is None and not any(":" in cell for cell in cells):
        cells = plain
        if heading.unit not in ("utc", "unix", "epoch", "gps"):
            unit = table.unit(column, SECONDS, "time_unit", unit)
        if FRAME.candidates([heading]) and not (unit or options.frame_rate_hz):
            message = (
                f"{table.path}: {heading.text!r} seems to count frames, not seconds. Set "
                f"{table.section}.frame_rate_hz to the number in a second, or else time_unit."
            )
            if "time" not in table.given:
                raise LinksimError(message)
            warn(message)
    elif dates := Role("date day datum").candidates(table.headings):
        pairs = zip(table.columns[dates[0]], cells, strict=True)
        cells = [f"{date} {cell}" if ":" in cell[:3] else cell for date, cell in pairs]
    return read_times(cells, table.lines, options, unit, wraps=not table.layout.simulated)


def read_times(
    cells: Sequence[str],
    lines: Sequence[int] | np.ndarray,
    options: FileOptions,
    unit: str | None = None,
    wraps: bool = True,
) -> Times:
    """Decimal arithmetic keeps Unix times exact. A clock that `wraps` starts again at midnight."""
    path, form = options.file, options.time_format
    distinct = [cell for cell in dict.fromkeys(cells) if cell.lower() not in MISSING]
    if not distinct:
        raise LinksimError(
            f"{path} has no times, as in a drawn route. Add a time to each point: without one "
            "there is no speed, and so no Doppler."
        )
    parse = _parser(distinct, unit, form, options.frame_rate_hz)
    exact = {}
    for cell in distinct:
        try:
            exact[cell] = parse(cell)
            if not abs(exact[cell]) < 1e20:
                raise ValueError
        except _NO_TIME:
            wanted = f"{form!r}" if form else "seconds, a clock time or an ISO date like the others"
            raise LinksimError(
                f"{path}, line {lines[cells.index(cell)]}: the time {cell[:40]!r} is not {wanted}. "
                f'Mend it, or set {options.section}.time_format, such as "%d/%m/%Y %H:%M:%S".'
            ) from None
    dateless = (match := _CLOCK.fullmatch(distinct[0])) and match["date"] is None
    if wraps and dateless and not form and (noon := _off_hour(sorted(exact.values()))) is not None:
        warn(f"{path}: the clock times are taken to cross midnight. Add dates if they do not.")
        parse = _over_midnight(parse, noon)
        exact = {cell: parse(cell) for cell in distinct}
    zero = min(exact, key=exact.__getitem__)
    since = {cell: float(value - exact[zero]) for cell, value in exact.items()}
    return Times(cells, np.array([since.get(cell, np.nan) for cell in cells]), zero, parse)


def _parser(cells: list[str], unit: str | None, form: str | None, rate_hz: float | None) -> Parser:
    first = cells[0]
    if form is not None:
        return lambda cell: _of_date(datetime.strptime(cell, form))
    if re.fullmatch(r"[-+]?[\d.]+([eE][-+]?\d+)?", first) and first.count(".") < 2:
        if rate_hz:
            return lambda cell: Decimal(cell) / Decimal(repr(rate_hz))
        size = abs(float(first)) if first.strip("+-.") else 0
        unix = (name for name, least in _UNIX_UNITS.items() if least <= size < 4 * least)
        scale = Decimal(repr(SECONDS[unit or next(unix, "s")]))
        return lambda cell: Decimal(cell) * scale
    # A date that every row shares drops out, however it is written.
    clock = _CLOCK.fullmatch(first)
    dates = (match["date"] for match in map(_CLOCK.fullmatch, cells) if match)
    if (
        clock
        and not re.search("[-+]$", clock["date"] or "")
        and all(d == clock["date"] for d in dates)
    ):
        return lambda cell: _clock(cell, clock["date"])
    zoned: set[bool] = set()

    def iso(cell: str) -> Decimal:
        moment = datetime.fromisoformat(
            re.sub(r" ?(UTC|GMT)$", "Z", cell.upper()).replace("/", "-")
        )
        zoned.add(moment.tzinfo is not None)
        if len(zoned) > 1:
            raise ValueError
        return _of_date(moment)

    return iso


def _of_date(moment: datetime) -> Decimal:
    since = moment.replace(tzinfo=moment.tzinfo or UTC) - datetime(1970, 1, 1, tzinfo=UTC)
    return Decimal(since // timedelta(microseconds=1)) / 10**6


def _clock(cell: str, date: str | None) -> Decimal:
    """[days:]hours:minutes:seconds, or minutes:seconds.fraction. 09:10 could be either: refused."""
    match = _CLOCK.fullmatch(cell)
    if not match or match["date"] not in (date, None) or (not match[3] and match[5].isdecimal()):
        raise ValueError
    days, hours, minutes = (int(part or 0) for part in match.group(2, 3, 4))
    if match[6]:
        hours = hours % 12 + 12 * (match[6].lower() == "pm")
    second = Decimal(match[5].replace(",", "."))
    if minutes > 59 or second >= 61:
        raise ValueError
    return days * _DAY_S + hours * 3600 + minutes * 60 + second


def _off_hour(ordered: list[Decimal]) -> Decimal | None:
    """The middle of a pause of over twelve hours, which shows that the times cross midnight."""
    gap, morning = max(((b - a, a) for a, b in pairwise(ordered)), default=(Decimal(0),) * 2)
    return morning + gap / 2 if gap > _DAY_S // 2 and ordered[-1] < _DAY_S else None


def _over_midnight(parse: Parser, noon: Decimal) -> Parser:
    return lambda cell: parse(cell) + (_DAY_S if parse(cell) < noon else 0)
