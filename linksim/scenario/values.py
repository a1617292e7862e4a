"""The kinds of value that scenario keys take, and numbers typed with a unit, such as "28 GHz".

A key's name ends in its unit, so the name alone says which units may be typed for it. The
arithmetic is in decimals, so that "20 ms" is the very number 0.02.

A number is finite and never true or false. It may be text only together with a unit.
"""

import math
import re
from dataclasses import dataclass
from decimal import Decimal
from typing import Annotated, Any, Literal, get_args, get_origin

from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    Field,
    Strict,
    ValidationInfo,
    field_validator,
)

from linksim.errors import LinksimError

# Ten times a satellite's speed, and still slow enough to leave relativity out.
FASTEST_M_S = 1e5
# A longer range of values is more likely a slip than a plan.
MOST_IN_A_RANGE = 10_000
_KM_H = Decimal(1000) / 3600


@dataclass(frozen=True)
class Dimension:
    """A kind of quantity. `sizes` gives each of its units as a multiple of the key's own."""

    name: str
    sizes: dict[str, float | Decimal]

    def size_of(self, unit: str) -> Decimal | None:
        """None for a unit of another kind. Case is ignored, unless it turns milli into mega."""
        if unit in ("mHz", "Mm", "Ms"):
            return None
        sizes = {_folded(name): size for name, size in self.sizes.items()}
        return Decimal(str(sizes[_folded(unit)])) if _folded(unit) in sizes else None


# By the ending of a key's name. An ending stands before any shorter one that it contains.
_DIMENSIONS = {
    "_m_s2": Dimension("an acceleration", {"m/s2": 1, "g": 9.80665}),
    "_m_s": Dimension(
        "a speed",
        {
            "m/s": 1,
            "km/h": _KM_H,
            "kmh": _KM_H,
            "kph": _KM_H,
            "mph": 0.44704,
            "km/s": 1e3,
            "cm/s": 1e-2,
            "mm/s": 1e-3,
        },
    ),
    "_s": Dimension(
        "a time",
        {"s": 1, "sec": 1, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "ps": 1e-12, "min": 60, "h": 3600},
    ),
    "_hz": Dimension("a frequency", {"Hz": 1, "kHz": 1e3, "MHz": 1e6, "GHz": 1e9, "THz": 1e12}),
    "_m2": Dimension("an area", {"m2": 1, "cm2": 1e-4, "dBsm": 1}),
    "_m": Dimension("a length", {"m": 1, "km": 1e3, "cm": 1e-2, "mm": 1e-3, "ft": 0.3048}),
    "_deg": Dimension("an angle", {"deg": 1, "°": 1, "degrees": 1, "rad": 180 / math.pi}),
    "_db": Dimension("a ratio in decibels", {"dB": 1}),
    "_dbm": Dimension("a power in decibels", {"dBm": 1}),
    "_wavelengths": Dimension(
        "a number of wavelengths", {"wavelengths": 1, "wavelength": 1, "lambda": 1, "λ": 1}
    ),
}
_QUANTITY = re.compile(
    r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d{1,3})?)\s*((?:°|[^\W\d_])[\w/^]*)?\s*"
)


def dimension_of(key: str) -> Dimension | None:
    """The kind of quantity that a key holds, if its name ends in a unit."""
    return next((kind for ending, kind in _DIMENSIONS.items() if key.endswith(ending)), None)


def in_own_unit(key: str, text: str) -> float | str:
    """A text such as "28 GHz" as a number in the key's unit. Any other text is returned as it is.

    Raises ValueError for a unit that the key cannot take.
    """
    number, unit = _quantity(text) or (Decimal(0), "")
    if not unit or (dimension := dimension_of(key)) is None:
        return text
    if (size := dimension.size_of(unit)) is None:
        other = _dimension_with(unit)
        found = f"{unit} gives {other.name}" if other else f"{unit} is not a known unit"
        raise ValueError(f"must be {dimension.name}, but {found}. Use {', '.join(dimension.sizes)}")
    if _folded(unit) == "dbsm":
        return 10 ** min(float(number) / 10, 300)
    return float(number * size)


def in_ppm(value: Any) -> float | None:
    """The number of a text such as "0.1 ppm". None for anything else."""
    quantity = _quantity(value) if isinstance(value, str) else None
    return float(quantity[0]) if quantity and _folded(quantity[1]) == "ppm" else None


def parse_range(text: str) -> list[Any] | None:
    """The values of start:step:stop, with stop included. None if the text is no such range.

    With units, as in 5ms:5ms:20ms or 5:5:20 ms, the values are texts in the last unit given.
    """
    texts = text.split(":")
    parts = [part for part in map(_quantity, texts) if part]
    like_a_clock = any(re.match(r"0\d", part) for part in texts[1:])
    if len(texts) != 3 or len(parts) != 3 or like_a_clock:
        return None
    unit = next((unit for _, unit in reversed(parts) if unit), "")
    start, step, stop = (number * _ratio(text, own or unit, unit) for number, own in parts)
    steps = (stop - start) / step if step else Decimal(-1)
    if steps < 1 and start != stop:
        raise LinksimError(
            f"The range {text.strip()} does not lead from {start} to {stop} in steps of {step}. "
            "Write start:step:stop, such as 0:5:20."
        )
    if steps >= MOST_IN_A_RANGE:
        raise LinksimError(f"The range {text.strip()} has more than {MOST_IN_A_RANGE:,} values.")
    values = [start + index * step for index in range(max(int(steps), 0) + 1)]
    if unit:
        return [f"{value.normalize():f} {unit}" for value in values]
    return list(map(float if re.search("[.eE]", text) else int, values))


def _quantity(text: str) -> tuple[Decimal, str] | None:
    """The number and the unit, which may be empty. None if the text is something else."""
    match = _QUANTITY.fullmatch(text.replace("\N{MINUS SIGN}", "-"))
    return (Decimal(match[1]), match[2] or "") if match else None


def _folded(unit: str) -> str:
    return (
        unit.casefold().replace("\N{GREEK SMALL LETTER MU}", "u").replace("²", "2").replace("^", "")
    )


def _dimension_with(unit: str) -> Dimension | None:
    return next((kind for kind in _DIMENSIONS.values() if kind.size_of(unit)), None)


def _ratio(text: str, unit: str, to: str) -> Decimal:
    """How many of the unit `to` make one `unit`."""
    if _folded(unit) == _folded(to):
        return Decimal(1)
    dimension = _dimension_with(to)
    sizes = [dimension and dimension.size_of(each) for each in (unit, to)]
    if not sizes[0] or not sizes[1] or "dbsm" in (_folded(unit), _folded(to)):
        raise LinksimError(f"The range {text.strip()} mixes {unit} with {to}. Use one unit.")
    return sizes[0] / sizes[1]


class Section(BaseModel):
    """A table of keys. Each takes a unit if its name ends in one, and choices in any case."""

    model_config = ConfigDict(extra="forbid", frozen=True, validate_default=True)

    def __setattr__(self, name: str, value: Any) -> None:
        if not name.startswith("_"):
            raise LinksimError(
                f"A scenario cannot be changed, so {name} cannot be set. Make a changed copy, as "
                'in scenario = scenario.replace({"control.period_s": 0.01}, snr_db=5).'
            )
        super().__setattr__(name, value)

    @field_validator("*", mode="before")
    @classmethod
    def _as_stored(cls, value: Any, info: ValidationInfo) -> Any:
        return cls._stored(str(info.field_name), value) if isinstance(value, str | list) else value

    @classmethod
    def _stored(cls, name: str, value: Any) -> Any:
        """A typed value as this section keeps it: "20 ms" as 0.02, and "OTFS" as "otfs"."""
        if isinstance(value, list):
            return [cls._stored(name, item) for item in value]
        if not isinstance(value, str):
            return value
        spelling = {word.casefold(): word for word in choices(cls.model_fields[name].annotation)}
        return spelling.get(value.casefold()) or in_own_unit(name, value)


def choices(annotation: Any) -> list[str]:
    """The words that a key of this type may be set to."""
    if get_origin(annotation) is Literal:
        return [word for word in get_args(annotation) if isinstance(word, str)]
    return [word for part in get_args(annotation) for word in choices(part)]


def _ordered(pair: tuple[float, float]) -> tuple[float, float]:
    if pair[0] > pair[1]:
        raise ValueError("must be [low, high], the smaller first")
    return pair


def _one_turn(pair: tuple[float, float]) -> tuple[float, float]:
    if pair[1] - pair[0] > 360:
        raise ValueError("must span at most 360°")
    return pair


def _not_zero(vector: tuple[float, float, float]) -> tuple[float, float, float]:
    if max(map(abs, vector)) < 1e-100:
        raise ValueError("must be a direction, such as [0, 1, 0]")
    return vector


def _slower_than_light(velocity: tuple[float, float, float]) -> tuple[float, float, float]:
    if sum(part**2 for part in velocity) > FASTEST_M_S**2:
        raise ValueError(f"must be a speed of at most {FASTEST_M_S:g} m/s")
    return velocity


Flag = Annotated[bool, Strict()]
Whole = Annotated[int, Strict(), Field(ge=0)]
Count = Annotated[int, Strict(), Field(ge=1)]
Real = Annotated[float, Strict(), Field(allow_inf_nan=False), Field(ge=-1e15, le=1e15)]
Positive = Annotated[Real, Field(gt=0)]
NonNegative = Annotated[Real, Field(ge=0)]
Share = Annotated[Real, Field(ge=0, lt=1)]
Speed = Annotated[Real, Field(ge=0, le=FASTEST_M_S)]
Zenith = Annotated[Real, Field(ge=0, le=180)]
Azimuth = Annotated[Real, Field(ge=-360, le=360)]
Coordinate = Annotated[Real, Field(ge=-1e8, le=1e8)]
Vector = tuple[Coordinate, Coordinate, Coordinate]
Direction = Annotated[Vector, AfterValidator(_not_zero)]
Velocity = Annotated[Vector, AfterValidator(_slower_than_light)]
Range = Annotated[tuple[Real, Real], AfterValidator(_ordered)]
AzimuthRange = Annotated[
    tuple[Azimuth, Azimuth], AfterValidator(_ordered), AfterValidator(_one_turn)
]
ZenithRange = Annotated[tuple[Zenith, Zenith], AfterValidator(_ordered)]
# A track's id, or a column's name or number. A file's ids are text even when they look numeric.
Label = Annotated[str, Field(coerce_numbers_to_str=True)]
