"""The search for an echo that no target explains: its delay and Doppler shift, then its place.

Both steps are matched filters on what the known echoes leave over. The first sums the energy over
frames and pairs of elements. The second is a beam scan over pairs of rays that cross.
"""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import maximum_filter

from linksim.phy.batch import power
from linksim.phy.surface import (
    SPEED_OF_LIGHT_M_S,
    angles_deg,
    direction,
    separation_deg,
    tangents,
    unit,
)
from linksim.sensing.separable import phasors
from linksim.sensing.targets.echo_model import Echoes, EchoModel, Soundings

# Constants with no other origin were tuned on the scenes of benchmarks/targets.py.
# Doppler shifts are tried this many times in the width of the matched filter, up to a limit on each
# side of zero.
_DOPPLERS_PER_WIDTH, _MOST_DOPPLERS = 2.5, 32
# A peak stands this many deviations, and this much more, above the noise's mean. Noise reaches that
# in about one cell of 10⁵, with few cells or many.
_PEAK_SIGMAS, _PEAK_MARGIN = 4.5, 8.0
# A scan takes frames until the echo has this energy in units of the noise, within these counts.
_ENOUGH, _SCANNED_FRAMES = 3000.0, (2, 8)
# Its steps in half a turn: so many for each wavelength of aperture, within these counts.
_STEPS_PER_WAVELENGTH, _STEPS = 12, (24, 90)
# The best few maxima with at least this share of the highest are refined, on ever finer grids.
_CANDIDATES, _LEAST_SHARE = 24, 0.5
_ZOOMS, _ZOOM = 6, 0.6
# A direction is outside the search range when it is this far from it.
_OUTSIDE_DEG = 1.0
# A place is the twin of another if it explains this share of what that one does. A judgement.
_TWIN_SHARE = 0.98
# A hidden neighbour is first sought this far from its target.
_BESIDE_RAD = 0.1
# Rays that part by less than this may still be parallel, as for a far scatterer seen in noise.
_PARTING_RAD = 0.02
# Rays that are closer to parallel than this meet too far away to tell where.
_LEAST_PARALLAX_RAD = 0.005


@dataclass(frozen=True)
class Peak:
    """An echo's Doppler shift in cycles a sample, its tap, and its energy above the noise."""

    doppler: float
    tap: int
    energy: float


def strongest_peak(model: EchoModel, residual: np.ndarray) -> Peak | None:
    """The strongest cell of the delay-Doppler plane, unless noise would explain it."""
    pilots = model.pilots
    half = min(round(_DOPPLERS_PER_WIDTH * pilots.max_doppler * pilots.size), _MOST_DOPPLERS)
    dopplers = np.arange(-half, half + 1) * pilots.max_doppler / (half + 0.5)
    energy = power(model.matched(residual, dopplers)).sum(axis=(0, 2, 3))
    cells = len(residual) * model.link.rx.size * model.link.tx.size
    doppler, tap = np.unravel_index(energy.argmax(), energy.shape)
    excess = float(energy[doppler, tap] - cells)
    if excess <= _PEAK_SIGMAS * cells**0.5 + _PEAK_MARGIN:
        return None
    return Peak(dopplers.item(doppler), int(tap), excess)


def places(
    model: EchoModel, soundings: Soundings, residual: np.ndarray, peak: Peak
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The places that may have sent an echo.

    The result is their positions [candidate, 3], the energy that each explains, and at how many
    ends it lies outside the search range.

    Both rays of a single bounce lie in one half-plane through the terminals. So three angles are
    searched, not four: that plane's, and each ray's from the line of sight. Most grating lobes
    fail this test. A monostatic link's two rays are the same, and its delay gives the range.
    """
    link, search = model.link, model.search
    count = int(np.clip(_ENOUGH * len(soundings) / max(peak.energy, 1), *_SCANNED_FRAMES))
    frames = np.unique(np.linspace(0, len(soundings) - 1, count).round().astype(int))
    matrices = model.matched(residual[frames], np.array([peak.doppler]))[:, 0, ..., peak.tap]
    scan = _Scan(model, soundings, frames, matrices.astype(np.complex64))

    aperture = max(link.tx.aperture_m, link.rx.aperture_m, 1e-9) / link.tx.wavelength_m
    steps = int(np.clip(_STEPS_PER_WAVELENGTH * aperture, *_STEPS))
    tilts = (np.arange(steps) + 0.5) * np.pi / steps
    rolls = np.arange(2 * steps) * np.pi / steps
    energy = scan.energy(rolls[None], tilts[None], tilts[None])[0]
    tops = energy == maximum_filter(energy, 3, mode=("wrap", "nearest", "nearest"))
    found = np.flatnonzero(tops & (energy >= _LEAST_SHARE * energy.max()))
    found = found[np.argsort(-energy.flat[found], kind="stable")[:_CANDIDATES]]
    roll, tx_tilt, rx_tilt = np.unravel_index(found, energy.shape)
    angles = np.array([rolls[roll], tilts[tx_tilt], tilts[rx_tilt]])
    for zoom in range(1, _ZOOMS + 1):
        offsets = np.array([-1, 0, 1]) * np.pi / steps * _ZOOM**zoom
        rolls, tx_tilts, rx_tilts = angles[..., None] + offsets
        energy = scan.energy(rolls, tx_tilts, rx_tilts).reshape(len(found), -1)
        angles += offsets[np.array(np.unravel_index(energy.argmax(axis=1), (3, 3, 3)))]

    rays = scan.rays(angles[0, :, None], angles[1, :, None], angles[2, :, None])
    outside = np.zeros(len(found))
    for end, ray in enumerate(rays):
        local = ray[:, 0, 0] @ soundings.ends.axes[0, end].T
        # The scan meets a known angle only roughly, and the fit then holds the target to it.
        nearest_deg = np.where(search.searched, search.clip(local), np.transpose(angles_deg(local)))
        outside += separation_deg(local, direction(*nearest_deg.T)) > _OUTSIDE_DEG
    explained = energy.max(axis=1) * len(soundings) / len(frames) / matrices[0].size
    if link.monostatic:
        delay_s = model.delays_s[model.responses[:, peak.tap].argmax()]
        delay_s = max(delay_s, 0.5 / link.sampling.rate_hz)
        range_m = np.full(len(found), SPEED_OF_LIGHT_M_S * delay_s / 2)
        # No second ray tells a mirror image from its source, so the search range must.
        kept = (outside == 0) | (_TWIN_SHARE * explained > explained[outside == 0].max(initial=0))
    else:
        parallax = np.maximum(np.pi - angles[1] - angles[2], _LEAST_PARALLAX_RAD)
        range_m = scan.baseline_m * np.abs(np.sin(angles[2])) / np.abs(np.sin(parallax))
        kept = np.ones(len(found), bool)
    position_m = scan.origin_m + range_m[:, None] * rays[0][:, 0, 0]
    return position_m[kept], explained[kept], outside[kept]


def beside(soundings: Soundings, echoes: Echoes, target: int, toward: np.ndarray) -> np.ndarray:
    """A state a few degrees from a target's, on the side where both ends see the state `toward`.

    Two close scatterers are first fitted as one. What that leaves looks like a weak echo from far
    off to one side, so the second scatterer is also sought next to the first.
    """
    pointing, distance_m = (
        echoes.seen.pointing[0, target + 1],
        echoes.seen.distance_m[0, target + 1],
    )
    turn = unit(toward[:3] - soundings.ends.position_m[0]) - pointing
    slope = (np.eye(3) - pointing[..., None] * pointing[:, None]) / distance_m[:, None, None]
    move = np.linalg.lstsq(slope.reshape(6, 3), turn.ravel(), rcond=0.1)[0]
    move *= _BESIDE_RAD * distance_m.min() / (np.linalg.norm(move) + 1e-12)
    return echoes.states[target] + np.append(move, np.zeros(3))


class _Scan:
    """The energy of tap matrices [frame, rx, tx] along pairs of rays that cross."""

    def __init__(
        self, model: EchoModel, soundings: Soundings, frames: np.ndarray, matrices: np.ndarray
    ) -> None:
        self._frames = [
            (soundings.phases[0][frame], soundings.phases[1][frame], matrix)
            for frame, matrix in zip(frames, matrices, strict=True)
        ]
        (axes, self._cosines), self._monostatic = model.cones, model.link.monostatic
        self._axes = axes @ soundings.ends.axes[len(soundings) // 2, 1]
        self.origin_m, far_m = soundings.ends.position_m.mean(axis=0)
        self.baseline_m = float(np.linalg.norm(far_m - self.origin_m))
        self._along = unit(far_m - self.origin_m) if self.baseline_m else np.eye(3)[0]
        self._across = tangents(self._along)

    def rays(self, roll: np.ndarray, tx_tilt: np.ndarray, rx_tilt: np.ndarray) -> list[np.ndarray]:
        """From each end, [set, roll, tilt, 3], for angles [set, ·]."""
        outward = (np.stack([np.cos(roll), np.sin(roll)], axis=-1) @ self._across)[:, :, None]
        return [
            np.sin(tilt)[:, None, :, None] * outward + np.cos(tilt)[:, None, :, None] * along
            for tilt, along in ((tx_tilt, self._along), (rx_tilt, -self._along))
        ]

    def energy(self, roll: np.ndarray, tx_tilt: np.ndarray, rx_tilt: np.ndarray) -> np.ndarray:
        """[set, roll, transmit tilt, receive tilt]; zero where the rays cannot meet."""
        tx_rays, rx_rays = self.rays(roll, tx_tilt, rx_tilt)
        energy = sum(
            power(phasors(tx_rays @ -tx.T) @ (phasors(rx_rays @ -rx.T) @ matrix).mT)
            for tx, rx, matrix in self._frames
        )
        if len(self._axes):
            # Of the rays that an array cannot tell apart, those at a known angle win.
            apart = ((rx_rays @ self._axes.T - self._cosines) ** 2).sum(axis=-1)
            energy = energy / (1 + apart[:, :, None])
        both = tx_tilt[:, None, :, None] + rx_tilt[:, None, None]
        return energy * (
            np.isclose(both, np.pi) if self._monostatic else both < np.pi + _PARTING_RAD
        )
