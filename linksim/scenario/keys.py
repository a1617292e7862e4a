"""The sections of a scenario: the radio, its control and the channel.

docs/reference/scenario.md explains each key. A default marked "derived" is a stand-in: `Scenario`
replaces it with one that follows from other keys.
"""

import math
from typing import Annotated, Any, Literal

from pydantic import Field, SerializerFunctionWrapHandler, model_serializer

from linksim.scenario.file_keys import SeriesSection, TracksSection
from linksim.scenario.values import (
    Azimuth,
    AzimuthRange,
    Count,
    Direction,
    Flag,
    Label,
    NonNegative,
    Positive,
    Range,
    Real,
    Section,
    Share,
    Speed,
    Vector,
    Velocity,
    Whole,
    Zenith,
    ZenithRange,
)

# Four times the largest FFT of 5G.
LARGEST_SIZE = 16384
# The keys of a surface that `layout_wavelengths` takes the place of.
GRID_KEYS = ("elements", "spacing_wavelengths")
# Those that a monostatic receiver takes from its transmitter.
MOUNT_KEYS = ("position_m", "velocity_m_s", "normal", "up", "turns", "track", "track_offset_m")

PolicyName = Literal["rigid", "random", "once", "periodic", "triggered", "ideal"]


class WaveformSection(Section):
    kind: Literal["ofdm", "otfs", "afdm"] = "ofdm"
    size: Annotated[Count, Field(le=LARGEST_SIZE)] = 64
    subcarrier_spacing_hz: Positive | None = None
    prefix: Whole = 0  # derived
    delay_bins: Count = 1  # derived
    c1: Real = 0.0  # derived
    c2: Real = 0.0  # derived
    guard: Whole = 0


class LinkSection(Section):
    streams: Count | Literal["adaptive"] = 1  # derived
    modulation: Literal["bpsk", "qpsk", "16qam", "64qam", "256qam"] = "qpsk"
    coding: Literal["none", "ldpc"] = "none"
    mcs: Whole | Literal["adaptive"] = "adaptive"
    mcs_table: Annotated[Count, Field(le=3)] = 2
    target_bler: Annotated[Share, Field(gt=0)] = 0.1
    ack_delay_s: NonNegative = 1e-3
    precoder: Literal["none", "eigen"] = "eigen"
    combiner: Literal["none", "eigen"] = "none"
    detector: Literal["lmmse", "one-tap", "iterative"] = "lmmse"
    csi: Literal["perfect", "pilots"] = "perfect"  # derived
    pilot_layout: Literal["blocks", "embedded"] = "blocks"
    pilot_share: Annotated[Share, Field(gt=0)] = 0.125
    pilot_blocks: Annotated[Count, Field(le=64)] = 3
    feedback_period_s: Positive = 1e-3
    frequency_offset_hz: Real = 0.0
    timing_offset_s: Real = 0.0
    phase_noise: Literal["none", "3gpp"] = "none"


class SurfaceSection(Section):
    elements: tuple[Count, Count] = (2, 2)
    spacing_wavelengths: tuple[Positive, Positive] = (0.5, 0.5)
    layout_wavelengths: Annotated[tuple[tuple[Real, Real], ...], Field(min_length=1)] | None = None
    position_m: Vector = (0.0, 0.0, 0.0)
    velocity_m_s: Velocity = (0.0, 0.0, 0.0)
    normal: Direction = (0.0, 1.0, 0.0)
    up: Direction = (0.0, 0.0, 1.0)
    morph_range_wavelengths: Range = (-1.0, 1.0)
    slide_wavelengths: tuple[NonNegative, NonNegative] = (0.0, 0.0)
    min_gap_wavelengths: NonNegative = 0.5
    morph_speed_m_s: Positive = 1.07
    position_error_wavelengths: Annotated[NonNegative, Field(le=1)] = 0.0
    shape_wavelengths: tuple[Real, ...] | None = None
    pattern: Literal["isotropic", "3gpp"] = "isotropic"
    turns: Flag = False
    track: Label | None = None
    track_offset_m: Vector = (0.0, 0.0, 0.0)

    @property
    def _size(self) -> int:
        """The number of elements."""
        layout = self.layout_wavelengths
        return math.prod(self.elements) if layout is None else len(layout)

    @model_serializer(mode="wrap")
    def _without_an_idle_grid(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        idle = () if self.layout_wavelengths is None else GRID_KEYS
        return {key: value for key, value in dump(self).items() if key not in idle}


class TransmitterSection(SurfaceSection):
    power_dbm: Annotated[Real, Field(ge=-200, le=150)] | None = None


class ReceiverSection(SurfaceSection):
    position_m: Vector = (0.0, 60.0, 0.0)
    normal: Direction = (0.0, -1.0, 0.0)
    noise_figure_db: Annotated[NonNegative, Field(le=100)] = 10.0


class SensingSection(Section):
    azimuth_deg: AzimuthRange = (0.0, 180.0)  # derived
    zenith_deg: ZenithRange = (0.0, 180.0)
    sources: Count | Literal["paths", "estimate"] = "paths"
    window_frames: Annotated[Count, Field(le=1000)] = 1
    snapshot_every: Count = 10
    max_tracks: Annotated[Count, Field(le=32)] = 8
    monostatic: Flag = False


class ControlSection(Section):
    policy: PolicyName = "ideal"  # derived
    optimizer: Literal["gradient", "multistart", "predictive"] = "gradient"
    objective: Literal["rate", "isac", "goodput"] = "rate"
    csi: Literal["perfect", "estimated"] = "perfect"
    period_s: Positive = 0.02
    period_offset: Share = 0.0
    latency_s: NonNegative = 0.0
    iterations: Annotated[Whole, Field(le=100_000)] = 50
    starts: Annotated[Count, Field(le=1024)] = 1  # derived
    warm_start: Flag = False
    sensing_threshold: NonNegative = 0.0
    penalty: NonNegative = 2.0
    rate_allowance: Share = 0.02
    horizon_s: Positive = 1.0  # derived
    trigger_drop: Share = 0.03
    trigger_reports: Count = 4
    hold_off_s: NonNegative = 0.01


# A limit on memory and time, four times the rays of a CDL channel.
MOST_PATHS = 2000


class ScattererEntry(Section):
    position_m: Vector
    velocity_m_s: Velocity = (0.0, 0.0, 0.0)
    rcs_m2: Positive = 1.0
    name: Label | None = None


class TrafficSection(Section):
    count: Annotated[Count, Field(le=MOST_PATHS)] = 5
    speed_m_s: Speed = 208.0
    center_m: Vector | None = None
    extent_m: tuple[NonNegative, NonNegative, NonNegative] = (50.0, 30.0, 30.0)
    heading: Direction = (1.0, 0.0, 0.0)
    spread_deg: NonNegative = 15.0
    crossing_s: NonNegative = 0.1
    rcs_m2: Positive = 1.0
    renew: Flag = False
    route_m: Annotated[Real, Field(ge=0.01, le=1e8)] = 50.0
    clearance_m: Positive = 5.0


class PathEntry(Section):
    gain: Positive = 1.0
    phase_deg: Real = 0.0
    delay_s: NonNegative = 0.0
    doppler_hz: Real = 0.0
    aoa_azimuth_deg: Azimuth = 90.0
    aoa_zenith_deg: Zenith = 90.0
    aod_azimuth_deg: Azimuth = 90.0
    aod_zenith_deg: Zenith = 90.0
    name: Label | None = None


class ChannelSection(Section):
    kind: Literal["scatterers", "random", "paths", "cdl"] = "random"  # derived, by `Scenario`
    delays: Literal["whole", "fractional"] = "whole"
    filter_taps: Annotated[Count, Field(ge=2, le=128, multiple_of=2)] = 12
    wavefront: Literal["plane", "spherical"] = "plane"

    line_of_sight: Flag = False
    path_loss: Flag = False
    scatterers: Annotated[tuple[ScattererEntry, ...], Field(max_length=MOST_PATHS)] = ()
    traffic: TrafficSection | None = None
    tracks: TracksSection | None = None

    path_count: Annotated[Count, Field(le=MOST_PATHS)] = 2
    azimuth_deg: AzimuthRange = (-90.0, 90.0)
    zenith_deg: ZenithRange = (0.0, 180.0)
    max_range_m: NonNegative = 120.0

    paths: Annotated[tuple[PathEntry, ...], Field(max_length=MOST_PATHS)] = ()
    series: SeriesSection | None = None
    aod_convention: Literal["physical", "paper"] = "physical"
    normalize: Flag = True

    model: Literal["A", "B", "C", "D", "E"] | None = None  # derived: "A" for a CDL channel
    delay_spread_s: NonNegative = 30e-9

    def keys_in_use(self, kind: str) -> list[str]:
        """The keys of one kind of channel that differ from their defaults."""
        defaults = type(self).model_fields
        return [key for key in KEYS_OF_KIND[kind] if getattr(self, key) != defaults[key].default]


KEYS_OF_KIND = {
    "scatterers": ("line_of_sight", "path_loss", "scatterers", "traffic", "tracks"),
    "paths": ("paths", "series", "aod_convention", "normalize"),
    "cdl": ("model", "delay_spread_s"),
    "random": ("path_count", "azimuth_deg", "zenith_deg", "max_range_m"),
}
