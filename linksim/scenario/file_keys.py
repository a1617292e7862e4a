"""The keys that say how to read a user's data file: `channel.tracks` and `channel.series`."""

from datetime import date, time
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from linksim.scenario.values import Azimuth, Flag, Label, NonNegative, Positive, Real, Section


def _as_text(value: Any) -> Any:
    """TOML reads a bare date or clock time as an object."""
    return value.isoformat() if isinstance(value, date | time) else value


def _not_a_flag(value: Any) -> Any:
    """Python takes true for 1."""
    return str(value) if isinstance(value, bool) else value


# A time as a data file writes it.
FileTime = Annotated[Label, BeforeValidator(_as_text)]


class TableFile(Section):
    file: str
    encoding: str | None = None
    decimal: Literal[".", ","] | None = None
    time_unit: Literal["s", "ms", "us", "ns", "min", "h", "day"] | None = None
    time_format: str | None = None
    frame_rate_hz: Positive | None = None


class TrackColumns(Section):
    time: Label | None = None
    id: Label | None = None
    x: Label | None = None
    y: Label | None = None
    z: Label | None = None
    latitude: Label | None = None
    longitude: Label | None = None
    altitude: Label | None = None
    speed: Label | None = None


class TracksSection(TableFile):
    start_s: NonNegative = 0.0
    end_s: Positive | None = None
    start_at: FileTime | None = None
    end_at: FileTime | None = None
    ids: tuple[Label, ...] | None = None
    columns: TrackColumns = TrackColumns()
    coordinates: Literal["xy", "geographic"] | None = None
    length_unit: Literal["m", "km", "cm", "mm", "ft"] | None = None
    speed_unit: Literal["m/s", "km/h", "mph", "kn", "ft/s"] | None = None
    origin_deg: tuple[Annotated[Real, Field(ge=-90, le=90)], Azimuth] | None = None
    z_points: Literal["up", "down"] | None = None
    height_m: Real = 0.0
    noise_m: NonNegative | None = None
    max_gap_s: Positive | None = None
    max_jump_m: NonNegative = 7.0
    max_acceleration_m_s2: Positive = 15.0
    glitches: Literal["drop", "refuse"] = "drop"
    rcs_m2: Positive = 1.0


class SeriesColumns(Section):
    time: Label | None = None
    id: Label | None = None
    gain: Label | None = None
    phase: Label | None = None
    gain_real: Label | None = None
    gain_imaginary: Label | None = None
    delay: Label | None = None
    doppler: Label | None = None
    aoa_azimuth: Label | None = None
    aoa_vertical: Label | None = None
    aod_azimuth: Label | None = None
    aod_vertical: Label | None = None


class SeriesSection(TableFile):
    vertical_angle: Literal["zenith", "elevation"]
    phase_includes_propagation: Flag
    phase_sign: Annotated[Literal[-1, 1], BeforeValidator(_not_a_flag)] = -1
    columns: SeriesColumns = SeriesColumns()
    gain_unit: Literal["linear", "db"] | None = None
    angle_unit: Literal["deg", "rad"] | None = None
    phase_unit: Literal["deg", "rad"] | None = None
    delay_unit: Literal["s", "ms", "us", "ns"] | None = None
