"""What the receiver tells the controller."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from linksim.morphing.objective import RateObjective, phase_samples
from linksim.phy.late import split_late
from linksim.phy.link import Link
from linksim.phy.paths import Paths, Wavefronts

# These are judgements.
# The draws of the paths' phases over which one report's rate is averaged.
_PHASE_SAMPLES = 64
# Of more rays than this, as in a CDL channel, each problem gets a sample.
_MOST_RAYS = 48
# A path's phase counts as steady while it turns by less than this many cycles.
_STEADY_CYCLES = 0.05


@dataclass(frozen=True, eq=False)
class Report:
    """What a receiver can measure of one frame. Arrays are [path], directions [path, 3].

    A path keeps its `path_id` from report to report. `tracking` is false while the paths cannot be
    trusted. It holds no phases or Dopplers, which only a `PerfectReport` has.
    """

    link: Link = field(repr=False)
    time_s: float
    shapes: np.ndarray
    path_id: np.ndarray
    power: np.ndarray
    delay_s: np.ndarray
    arrival: np.ndarray
    departure: np.ndarray
    tracking: bool

    @property
    def tx_shape_m(self) -> np.ndarray:
        """Each transmit element's position along the normal."""
        return self.shapes[: self.link.tx.size]

    @property
    def rx_shape_m(self) -> np.ndarray:
        return self.shapes[self.link.tx.size : self.link.elements]

    @property
    def tx_slide_m(self) -> np.ndarray:
        """How far each transmit element is from rest [element, 2], across and upward."""
        return self.link.tx.displacements(self.link.split(self.shapes)[0])[:, ::2]

    @property
    def rx_slide_m(self) -> np.ndarray:
        return self.link.rx.displacements(self.link.split(self.shapes)[1])[:, ::2]

    @cached_property
    def paths(self) -> Paths:
        """The paths as a batch of one frame. Phases and Dopplers are zero where not known."""
        return self._paths(np.sqrt(self.power) + 0j, np.zeros_like(self.power))

    @cached_property
    def rate_bps_hz(self) -> float:
        """The rate of the reported paths, averaged over their phases where these are not known."""
        if not len(self.path_id):
            return 0.0
        return float(self.ergodic_rate(self.shapes[None], np.zeros(1, int))[0][0])

    @property
    def ergodic_rate(self) -> RateObjective:
        """The mean rate over the paths' phases, as a function of the shapes."""
        return self.averaged(self.paths, 0.0, _PHASE_SAMPLES)

    def steady(self, span_s: float) -> np.ndarray:
        """The paths whose phase is known and will hold for this long."""
        return np.zeros(len(self.path_id), bool)

    def averaged(self, foreseen: Paths, span_s: float, samples: int) -> RateObjective:
        """The mean rate over path phases, one problem for each row of these paths' geometry."""
        # These are fixed nodes of a quadrature, not part of the simulated randomness.
        nodes = np.random.default_rng(0).random((len(foreseen), len(self.path_id), samples))
        response = self.link.response(self.paths.plane, self.shapes[None])
        response, late = split_late(response, self.link.prefix)
        late = None if late is None else late.repeat(len(foreseen), axis=0)
        steady, fronts = self.steady(span_s), foreseen.wavefronts
        factors = phase_samples(response, steady, nodes)
        if len(self.power) > _MOST_RAYS and self.power[steady].sum() <= self.power.sum() / 2:
            direct = int(fronts is not None and fronts.rotation is not None)
            rays, scales = _systematic_samples(self.power, len(foreseen), direct)
            own, foreseen = (np.arange(len(foreseen))[:, None], rays), foreseen.of_paths(rays)
            factors = factors[own] * scales[..., None]
            late = None if late is None else late[own] * scales**2
        return RateObjective(
            self.link, foreseen.arrival, foreseen.departure, factors, foreseen.wavefronts, late
        )

    def _paths(self, gain: np.ndarray, doppler_hz: np.ndarray) -> Paths:
        columns = gain, self.delay_s, doppler_hz, self.arrival, self.departure
        return Paths(*(column[None] for column in columns))  # type: ignore[arg-type]


@dataclass(frozen=True, eq=False)
class PerfectReport(Report):
    """The true paths of a frame that was received, under `control.csi = "perfect"`."""

    gain: np.ndarray
    doppler_hz: np.ndarray
    wavefronts: Wavefronts | None = field(default=None, repr=False)

    @cached_property
    def paths(self) -> Paths:
        return replace(self._paths(self.gain, self.doppler_hz), wavefronts=self.wavefronts)

    @cached_property
    def rate_bps_hz(self) -> float:
        if not len(self.path_id):
            return 0.0
        return float(self.link.rate_bps_hz(self.link.response(self.paths, self.shapes[None]))[0])

    def steady(self, span_s: float) -> np.ndarray:
        return np.abs(self.doppler_hz) * span_s < _STEADY_CYCLES


def _systematic_samples(power: np.ndarray, sets: int, kept: int) -> tuple[np.ndarray, np.ndarray]:
    """Small samples [set, ray] of hundreds of rays, and scales that restore the total power.

    This is systematic resampling: rays are picked at even steps of the summed power. One that is
    picked twice is kept once, with twice the power. With `kept` = 1, ray 0 is in every set.
    """
    power = power[kept:]
    step = power.sum() / _MOST_RAYS
    marks = np.arange(_MOST_RAYS) + (np.arange(sets)[:, None] + 0.5) / sets
    rays = np.searchsorted(power.cumsum(), step * marks)
    picks = (rays[:, None] == rays[..., None]).sum(axis=-1) * (np.diff(rays, prepend=-1) > 0)
    scales, before = np.sqrt(step * picks / power[rays]), ((0, 0), (kept, 0))
    return np.pad(rays + kept, before), np.pad(scales, before, constant_values=1)
