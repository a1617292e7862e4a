"""The fixes in SUMO's floating-car data and in GPX, read as a stream. Entities are refused."""

import codecs
import math
import re
from array import array
from contextlib import closing
from dataclasses import replace
from typing import Any
from xml.sax import SAXParseException
from xml.sax.handler import ContentHandler

import numpy as np
from defusedxml import DefusedXmlException
from defusedxml.expatreader import create_parser

from linksim.errors import LinksimError
from linksim.readers.columns import METRES_A_SECOND
from linksim.readers.files import (
    TRACKS,
    TrackOptions,
    beginning,
    check_points,
    chunks,
    refuse_known,
    some_names,
)
from linksim.readers.times import Times, read_times
from linksim.readers.tracks.checks import Fixes, Speeds

# A limit like `MOST_POINTS`. It is high because a window thins the stream.
LARGEST_BYTES = 2e9
# Reading goes this far beyond the window, so that its ends are smoothed like any other part.
_MARGIN_S = 60.0


def read_xml(options: TrackOptions) -> Fixes:
    # A DOCTYPE may name a DTD, which the parser never fetches.
    path, parser = options.file, create_parser(forbid_external=False)
    parser.setContentHandler(root := _Root(options, parser))
    # The parser itself knows none of East Asia's encodings.
    declared = re.match(rb"<\?xml[^>]*encoding=.(?!utf)([\w-]+)", beginning(path), re.IGNORECASE)
    try:
        with closing(chunks(path, LARGEST_BYTES)) as stream:
            for chunk in codecs.iterdecode(stream, declared[1].decode()) if declared else stream:
                parser.feed(chunk)
                if root.points and root.points.past_window:
                    break
            else:
                parser.close()
    except SAXParseException as error:
        raise LinksimError(
            f"{path}, line {error.getLineNumber()}, is not valid XML: {error.getMessage()}. "
            "Mend that line, or save the file again if it was cut short."
        ) from None
    except DefusedXmlException:
        raise LinksimError(f"{path} declares XML entities. Remove its DOCTYPE.") from None
    except LinksimError:
        raise
    except (LookupError, ValueError) as error:
        raise LinksimError(f"{path}: {error}. Save it as UTF-8.") from None
    assert root.points is not None
    return root.points.fixes()


def _tag(name: str) -> str:
    return name.rpartition(":")[2].lower()


class _Root(ContentHandler):
    """Reads the outermost element, and hands the rest to the reader of that format."""

    def __init__(self, options: TrackOptions, parser: Any) -> None:
        super().__init__()
        self._options, self._parser = options, parser
        self.points: _Gpx | _Sumo | None = None

    def startElement(self, name: str, attrs: Any) -> None:
        if (tag := _tag(name)) not in ("gpx", "fcd-export", "emission-export"):
            path, kind = self._options.file, f"Its <{name}> is not GPX or SUMO's <fcd-export>."
            refuse_known(path, kind)
            raise LinksimError(f"{path}: {kind}")
        self.points = (_Gpx if tag == "gpx" else _Sumo)(self._options, self._parser)
        self._parser.setContentHandler(self.points)


class _FixReader(ContentHandler):
    """Gathers, for each fix, its time as text and a row of (line, position, speed, a flag)."""

    def __init__(self, options: TrackOptions, parser: Any) -> None:
        super().__init__()
        self.options, self.parser = options, parser
        self.clocks: list[str] = []
        self.values = array("d")
        self.seen: dict[str, Any] = {}
        self.past_window = False

    def add(self, clock: str, flag: bool, **numbers: str | None) -> None:
        cure = f"Choose a part with {TRACKS}.ids, or start_s and end_s."
        check_points(self.options.file, len(self.clocks) + 1, cure)
        self.clocks.append(clock)
        self.values.append(self.parser.getLineNumber())
        self.values.extend(self.number(text, what) for what, text in numbers.items())
        self.values.append(flag)

    def number(self, text: str | None, what: str) -> float:
        fault = "missing. Write the file again with the positions"
        if text is not None:
            try:
                if not abs(value := float(text)) > 1e30:
                    return value
            except ValueError:
                pass
            fault = f"{text[:40]!r}, which is not a finite number"
        line = self.parser.getLineNumber()
        raise LinksimError(f"{self.options.file}, line {line}: {what} is {fault}.")

    def rows(self, chosen: bool = False) -> np.ndarray:
        if not self.clocks:
            keys = f" for {TRACKS}.ids and the window from start_s to end_s" if chosen else ""
            raise LinksimError(f"{self.options.file} holds no track points{keys}.")
        return np.array(self.values).reshape(-1, 6)

    def speeds(self, values: np.ndarray, fixed: bool = False) -> Speeds:
        unit = self.options.speed_unit
        if self.options.columns.get("speed", "").lower() == "none":
            values = np.full(len(values), np.nan)
        return Speeds(values, "'speed'", METRES_A_SECOND[unit or "m/s"], unit is not None, fixed)

    def unused(self, used: str) -> list[str]:
        names = [name for name in self.seen if name not in used.split()]
        return [f"Values left unused: {some_names(names, 100)}."] if names else []


class _Sumo(_FixReader):
    """The flag marks people and containers. Time zero is the first step that holds anything."""

    def __init__(self, options: TrackOptions, parser: Any) -> None:
        super().__init__(options, parser)
        self._names: list[str] = []
        self._known: dict[str, str] = {}
        self._clock, self._wanted = "", True
        self._first: tuple[Times, int] | None = None

    def startElement(self, name: str, attrs: Any) -> None:
        if (tag := _tag(name)) == "timestep":
            self._clock = attrs.get("time", "")
            self._choose()
        elif tag in ("vehicle", "person", "container"):
            if self._first is None:
                line = self.parser.getLineNumber()
                self._first = read_times([self._clock], [line], self.options), line
                self._choose()
            track = attrs.get("id", "") if tag == "vehicle" else f"{tag} {attrs.get('id', '')}"
            if track not in self._known:
                self._known[track] = track
                self.seen |= dict.fromkeys(attrs.keys())
            if self._wanted and track in (self.options.ids or (track,)):
                self._names.append(self._known[track])
                place = {"x": attrs.get("x"), "y": attrs.get("y"), "z": attrs.get("z", "0")}
                self.add(self._clock, tag != "vehicle", **place, speed=attrs.get("speed", "nan"))

    def fixes(self) -> Fixes:
        rows = self.rows(chosen=bool(self._known))
        lines, geographic = rows[:, 0].astype(int), self.options.coordinates == "geographic"
        times = self._times(self.clocks, [*lines])
        position = rows[:, [2, 1, 3] if geographic else [1, 2, 3]]
        speeds, notes = self.speeds(rows[:, 4], fixed=True), self.unused("id x y z speed")
        kind = "SUMO floating-car data"
        fixes = Fixes(self._names, lines, times, position, geographic, speeds, kind, notes)
        return replace(fixes, simulated=True, on_foot=rows[:, 5])

    def _choose(self) -> None:
        """Decide whether the present step is near enough to the window to be kept."""
        if self._first is None:
            return
        start_s, end_s = self._first[0].window(self.options)
        if start_s or end_s < math.inf:
            now_s = self._times([self._clock], [self.parser.getLineNumber()]).seconds[0]
            self._wanted = start_s - _MARGIN_S <= now_s
            self.past_window = now_s > end_s + _MARGIN_S

    def _times(self, clocks: list[str], lines: list[int]) -> Times:
        """SUMO's clock counts days, so it never starts again at midnight."""
        assert self._first is not None
        first, line = self._first
        times = read_times([first.zero, *clocks], [line, *lines], self.options, wraps=False)
        return Times(clocks, times.seconds[1:], times.zero, times.parse)


class _Gpx(_FixReader):
    """The flag marks the first fix of a segment."""

    def __init__(self, options: TrackOptions, parser: Any) -> None:
        super().__init__(options, parser)
        self._open = ["gpx"]
        self._text: list[str] = []
        self._parts: list[list[Any]] = []  # whether it is a route, its name and its first row
        self._resumes = False

    def startElement(self, name: str, attrs: Any) -> None:
        self._open.append(tag := _tag(name))
        self._text.clear()
        if tag in ("trk", "rte"):
            self._parts.append([tag == "rte", "", len(self.clocks)])
        elif tag == "trkseg":
            self._resumes = True
        elif tag in ("trkpt", "rtept") and self._parts:
            place = {"lat": attrs.get("lat"), "lon": attrs.get("lon"), "ele": "nan"}
            self.add("", self._resumes, **place, speed="nan")
            self._resumes = False

    def characters(self, content: str) -> None:
        if len(self._text) < 1000:
            self._text.append(content)

    def endElement(self, name: str) -> None:
        tag, text = self._open.pop(), "".join(self._text).strip()
        parent = self._open[-1] if self._open else ""
        self._text.clear()
        if parent in ("trk", "rte") and tag == "name":
            self._parts[-1][1] = text
        elif text and self.clocks and {"trkpt", "rtept"} & {*self._open}:
            self.seen[tag] = None
            if tag == "time" and parent in ("trkpt", "rtept"):
                self.clocks[-1] = text
            elif tag == "ele" and parent in ("trkpt", "rtept"):
                self.values[-3] = self.number(text, tag)
            elif tag == "speed" and text.replace(".", "", 1).isdecimal():
                self.values[-2] = self.number(text, tag)

    def fixes(self) -> Fixes:
        rows, notes = self.rows(), self.unused("time ele speed")
        lines = rows[:, 0].astype(int)
        times = read_times(self.clocks, lines, self.options)
        ends = [*(first for *_, first in self._parts[1:]), len(rows)]
        names, taken = [""] * len(rows), set[str]()
        # Tracks choose their names before routes do, and a route without times is only a plan.
        parts = sorted(zip(self._parts, ends, strict=True), key=lambda part: part[0][0])
        for number, ((route, name, first), end) in enumerate(parts, 1):
            if route and not any(self.clocks[first:end]):
                rows[first:end, 1:4] = np.nan
                notes.append(f"The route {name!r} has no times, and is left out.")
                continue
            name = name or ("track" if number == 1 else f"track {number}")
            taken.add(name := f"{name} {number}" if name in taken else name)
            names[first:end] = [name] * (end - first)
        position, speeds, resumes = rows[:, 1:4], self.speeds(rows[:, 4]), rows[:, 5] > 0
        return Fixes(names, lines, times, position, True, speeds, "GPX", notes, resumes=resumes)
