"""What a column's heading says, and which role in the file that may give the column."""

import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Self

SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60.0, "h": 3600.0, "day": 86400.0}
METRES = {"m": 1.0, "km": 1e3, "cm": 1e-2, "mm": 1e-3, "ft": 0.3048}
DEGREES = {"deg": 1.0, "rad": 57.29577951308232}
METRES_A_SECOND = {"m/s": 1.0, "km/h": 1 / 3.6, "mph": 0.44704, "kn": 1852 / 3600, "ft/s": 0.3048}

# Each unit, and then its other spellings.
_SPELLINGS = """
    s sec secs second seconds, ms msec millis millisecond milliseconds, min minute minutes,
    us μs usec micros microsecond microseconds, ns nsec nanos nanosecond nanoseconds,
    h hr hour hours, day days, m meter meters metre metres, km kilometers kilometres, cm, mm,
    ft foot feet, deg ° degree degrees degs dd, rad radian radians, db dbm dbw, linear lin, hz, khz,
    m/s mps, km/h kmh kph kmph, mph, kn kt kts knot knots, ft/s
"""
_UNITS = {word: words[0] for words in map(str.split, _SPELLINGS.split(",")) for word in words}


@dataclass(frozen=True)
class ColumnHeading:
    """`Time (s)`, `time_s` and `TIME [sec]` all have the words ("time",) and the unit "s"."""

    text: str
    words: tuple[str, ...]
    unit: str | None

    @classmethod
    def of(cls, text: str) -> Self:
        name = unicodedata.normalize("NFKC", text)
        bracket = re.search(r"[(\[{](.*?)[)\]}]", name)
        unit = bracket[1].strip(" -").lower() if bracket else None
        name = re.sub(r"[(\[{].*?[)\]}]", " ", name)
        name = re.sub(r"(?<=[a-z]{2})(?=[A-Z])|(?<=[XYZxyz])(?=[A-Z][a-z])", " ", name).lower()
        words = re.findall(r"[^\W_]+|°", name)
        if len(words) > 2 and "/".join(words[-2:]) in METRES_A_SECOND:
            words[-2:] = ["/".join(words[-2:])]
        if len(words) > 1 and words[-1] in _UNITS:
            unit = unit or words[-1]
            words = words[:-2] if words[-2] == "in" else words[:-1]
        return cls(text.strip(), tuple(words), _UNITS.get(unit or "", unit) or None)

    @property
    def name(self) -> str:
        return "".join(self.words)

    def has(self, pattern: str) -> bool:
        """Whether one of the words matches."""
        return any(re.fullmatch(pattern, word) for word in self.words)


# Words that make a column something other than the position or time that it mentions.
_DERIVED = (
    r"v|a|d|vel.*|acc.*|speed|rate|err|error|std|sigma|var|cov|delta|gyro|mag|rot|orientation|quat"
    r"|size|zone|headway|dop|offset|ref|origin|home"
)
# Words that make a column a summary, or a value of something else.
_OTHER = r"max|min|mean|avg|average|rms|spread|norm.*|home|target|ground|terrain|angle"


@dataclass(frozen=True)
class Role:
    """The headings by which a column is known to hold one thing, from the surest to the loosest.

    `names` are whole names. Failing those, a name may begin or end in one of `words`, and failing
    those too, contain the pattern `stems`. Neither counts in a name with a word that is `unlike`
    the role. A name that contains `hints` is not used, but its likeness is worth a warning.
    """

    names: str
    words: str = ""
    stems: str = ""
    hints: str = ""
    unlike: str = _DERIVED

    @classmethod
    def paired(cls, firsts: str, seconds: str, names: str = "") -> Self:
        """Known by `names`, and by one of `firsts` with one of `seconds`, in either order."""
        pairs = (f"{a}{b} {b}{a}" for a in firsts.split() for b in seconds.split())
        return cls(" ".join([names, *pairs]))

    def candidates(self, headings: list[ColumnHeading]) -> list[int]:
        names, words = self.names.split(), set(self.words.split())
        return [i for i, heading in enumerate(headings) if heading.name in names] or [
            index
            for index, heading in enumerate(headings)
            if {*heading.words[:1], *heading.words[-1:]} & words and not heading.has(self.unlike)
        ]

    def loose(self, headings: list[ColumnHeading]) -> list[int]:
        found = _containing(self.stems, headings)
        return [index for index in found if not headings[index].has(f"{self.unlike}|{_OTHER}")]

    def resembling(self, headings: list[ColumnHeading]) -> list[int]:
        return sorted({*_containing(self.stems, headings), *_containing(self.hints, headings)})


Roles = Mapping[str, Role]

TIME = Role(
    "time t timestamp datetime times simtime timesteptime elapsed elapsedtime seconds utc epoch "
    "unixtime zeit temps",
    "time timestamp",
)
_COUNTED = "frame snapshot step timestep"
FRAME = Role.paired(_COUNTED, "id index idx number num no", _COUNTED)


def named(name: str, headings: list[ColumnHeading]) -> list[int]:
    """The columns that a user's name means: by its text, its words, or its number from 1."""
    for found in (
        [i for i, heading in enumerate(headings) if heading.text == name],
        [i for i, heading in enumerate(headings) if heading.name == ColumnHeading.of(name).name],
        [i for i in range(len(headings)) if str(i + 1) == name],
    ):
        if found and name:
            return found
    return []


def _containing(pattern: str, headings: list[ColumnHeading]) -> list[int]:
    texts = (" ".join(heading.words) for heading in headings)
    return [index for index, text in enumerate(texts) if pattern and re.search(pattern, text)]


@dataclass(frozen=True)
class TableLayout:
    """A table is of this layout if its headings have all the names in `marks`.

    `units` are those of headings that state none. `prefers` settles which of several columns is
    meant. The last `repeats` headings stand for all the further cells of a row, in turn.
    """

    name: str = ""
    marks: str = ""
    units: Mapping[str, str] = field(default_factory=dict)
    prefers: str = ""
    repeats: int = 0
    simulated: bool = False


_SIONNA_ANGLES = "phir thetar phit thetat"
_LAYOUTS = (
    TableLayout(
        "NGSIM",
        "vehicleid frameid localx localy",
        dict.fromkeys(("localx", "localy", "globalx", "globaly"), "ft"),
        prefers="localx localy",
    ),
    TableLayout("pNEUMA", "trackid traveledd avgspeed lat lon", {"speed": "km/h"}, repeats=6),
    TableLayout(
        "Airdata", "time datetime heightabovetakeoff", prefers="time altitudeabovesealevel"
    ),
    TableLayout("PX4", "xyvalid zvalid"),
    TableLayout("DJI", "osdflytime", prefers="osdflytime osdlatitude osdlongitude osdaltitude"),
    TableLayout("GPSLogger", "time lat lon accuracy bearing provider", prefers="time"),
    TableLayout("SUMO", "timesteptime", simulated=True),
    TableLayout("SUMO", "time id x y pos lane", simulated=True),
    TableLayout("Sionna RT", _SIONNA_ANGLES, dict.fromkeys(_SIONNA_ANGLES.split(), "rad")),
)


def layout_of(names: set[str]) -> TableLayout:
    return next((each for each in _LAYOUTS if names >= set(each.marks.split())), TableLayout())
