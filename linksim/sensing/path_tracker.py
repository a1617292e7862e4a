"""Paths followed from report to report, from soundings alone.

Each report refits the tracks to a sliding window of soundings, and then manages them: re-acquire,
initiate, delete. Each change is a generalised likelihood-ratio test on the fit's cost. The tracker
is told nothing of the hardware, so it learns from its residuals the two variances in that cost:
that of the elements' errors, and that of whatever else the paths leave unexplained.
"""

from collections import deque
from dataclasses import dataclass, replace

import numpy as np

from linksim.phy.batch import hermitian, power
from linksim.phy.link import Link
from linksim.phy.surface import NORMAL, Surface, direction, separation_deg, unit
from linksim.sensing.grid import SearchRange
from linksim.sensing.path_fit import PathFit, Snapshots, Tracks, error_variances, evaluate, refine
from linksim.sensing.separable import phasors

# "Tuned" means on the rate of the presets `highway-5g`, `traffic` and `street`.
# Costs are negative log-posteriors, in nats.

# The window. Within it a direction turns at a steady rate, even for 208 m/s at 26 m. Tuned.
_WINDOW_SOUNDINGS, _WINDOW_S = 16, 8e-3
# Tracks start from this many soundings, and a report's powers come from the latest few. Tuned.
_SOUNDINGS_TO_START, _RECENT_SOUNDINGS = 5, 4
# Tracks are refitted about four times a window, and carried on by their rates of turn in between.
_UPDATE_S = 1.9e-3

# An energy stands out of noise if it passes its mean by this many deviations.
_GATE_SIGMAS = 4.0
# The share of the channel's power that may stay unexplained at any SNR. Tuned.
_LEAST_MODEL_ERROR = 2e-4
# The most of a sounding's power that is taken for phase noise. A judgement.
_MOST_SMEAR = 0.03
# The variance of the elements' errors, in rad². It starts at 0.016 λ and stops at 0.036 λ.
_FIRST_ERROR_VARIANCE, _LEAST_ERROR_VARIANCE, _MOST_ERROR_VARIANCE = 0.01, 1e-6, 0.05
# The factors by which a learnt variance may fall and rise in one update. Tuned.
_VARIANCE_FALL, _VARIANCE_RISE = 0.5, 1.1

# What a track must save for each sounding. On noise, the best of many directions saves 2 to 3.
_TRACK_COST = 4.0
# What a move to another direction must save, or tracks hop between equal ambiguities. Tuned.
_MOVE_COST = 10.0
# A direction this close to a track's is the same one: a tenth of a 2 × 2 surface's beam.
_SAME_PATH_DEG = 8.0
# Two tracks share their taps if the sizes of their gains correlate this well. A judgement.
_SHARED_TAPS = 0.5
# The tracks explain the soundings if they leave under this share of their energy. A judgement.
_MOST_UNEXPLAINED = 0.1
# Independent paths' energies add up. Tracks that claim this many times too much cancel each other.
_MOST_CLAIMED = 2.0

# The lattice's step is a sixth of the 115° λ / aperture between a beam's nulls, within limits.
_LATTICE_DEG_WAVELENGTHS, _LATTICE_STEPS_DEG = 20.0, (0.75, 7.0)
# The search climbs from so many points, by so many Newton steps, on so many snapshots. For speed.
_SEARCH_PEAKS, _SEARCH_STEPS, _SEARCH_SNAPSHOTS = 24, 2, 12
# A peak on the normal beats one at the surface's edge that is higher by this share. A judgement.
_FRONT_PREFERENCE = 0.02
# The most Levenberg–Marquardt steps in an update, and after a move, a deletion and a birth. Tuned.
_UPDATE_STEPS, _MOVE_STEPS, _DELETION_STEPS, _BIRTH_STEPS = 3, 5, 5, 15


@dataclass(frozen=True, eq=False)
class PathEstimates:
    """The estimated paths: arrays [path], directions [path, 3].

    `tracking` says whether they explain the soundings.
    """

    path_id: np.ndarray
    power: np.ndarray
    delay_s: np.ndarray
    arrival: np.ndarray
    departure: np.ndarray
    tracking: bool


_NO_PATHS = PathEstimates(
    np.zeros(0, int), np.zeros(0), np.zeros(0), np.zeros((0, 3)), np.zeros((0, 3)), tracking=False
)


@dataclass(frozen=True, eq=False)
class _Sounding:
    """One sounding's snapshots, `values`, which are orthonormal `mixes` [snapshot, tap] of taps.

    `power` is the mean of an entry, summed over the taps, and `noise` is the variance of one.
    `phases` is as in `Snapshots`.
    """

    time_s: float
    power: float
    noise: float
    values: np.ndarray
    mixes: np.ndarray
    phases: np.ndarray


class PathTracker:
    """Fits up to `most_paths` paths to the soundings of the last 8 ms.

    `noise` is the receiver's own, in one entry of a sounding. New paths are sought in `search`.
    """

    def __init__(self, link: Link, noise: float, search: SearchRange, most_paths: int) -> None:
        self._link, self._noise, self._search = link, noise, search
        self._most_paths = min(most_paths, link.rx.size * link.tx.size // 2)
        self._lattices = _lattice(link.rx, search), _lattice(link.tx, search)
        self._window: deque[_Sounding] = deque(maxlen=_WINDOW_SOUNDINGS)
        self._time_s, self._next_id, self._turn = 0.0, 0, 0
        self._tracks = self._newborn(np.zeros((0, 2, 3)))
        self._estimates = _NO_PATHS
        self._error_variance, self._residual_variance = _FIRST_ERROR_VARIANCE, 0.0

    def is_due(self, time_s: float) -> bool:
        """Whether a sounding at this time calls for an `update`."""
        return not self._estimates.tracking or time_s - self._time_s > _UPDATE_S

    def paths(self, time_s: float) -> PathEstimates:
        """The last update's paths, turned on to this time."""
        pointing = self._tracks.advanced(time_s - self._time_s).pointing
        return replace(self._estimates, arrival=pointing[:, 0], departure=pointing[:, 1])

    def update(self, time_s: np.ndarray, shapes: np.ndarray, matrices: np.ndarray) -> None:
        """Take in soundings' `matrices` [sounding, tap, output, element] and their shapes."""
        link, window = self._link, self._window
        tx_shapes, rx_shapes = link.split(shapes)
        phases = np.zeros((len(shapes), 6, link.elements))
        phases[:, :3, : link.rx.size] = _centred_phases(link.rx, rx_shapes)
        phases[:, 3:, link.rx.size :] = _centred_phases(link.tx, tx_shapes)
        window.extend(map(self._reduced, time_s, matrices, phases))
        now_s = float(time_s[-1])
        while len(window) > _SOUNDINGS_TO_START and window[0].time_s < now_s - _WINDOW_S:
            window.popleft()
        tracks, self._time_s = self._tracks.advanced(now_s - self._time_s), now_s
        if len(window) < _SOUNDINGS_TO_START or not any(len(each.values) for each in window):
            self._tracks, self._estimates = tracks[:0], _NO_PATHS
            return
        fit = refine(self._snapshots(), tracks, _UPDATE_STEPS)
        if _may_be_misplaced(fit):
            self._turn += 1
            fit = self._reacquire(fit, fit.tracks.id[self._turn % len(fit.tracks)])
        fit = self._delete(self._initiate(fit))
        self._learn(fit)
        self._tracks = self._in_front(fit)
        self._estimates = self._describe(fit, self._tracks)

    def _reduced(self, time_s: float, matrices: np.ndarray, phases: np.ndarray) -> _Sounding:
        """A sounding as the fewest snapshots that hold what stands out of its noise."""
        taps = matrices.reshape(len(matrices), -1)
        entries = taps.shape[1]
        energy = np.vecdot(taps, taps).real / entries
        total, quiet = float(energy.sum()), float(np.sort(energy)[len(taps) // 3])
        # Phase noise smears the signal over all the taps, and the empty ones show by how much.
        noise = self._noise + min(max(quiet - self._noise, 0), _MOST_SMEAR * total / len(taps))
        least = _LEAST_MODEL_ERROR * total / 2
        mixes = np.eye(len(taps))[energy > max(noise * (1 + _GATE_SIGMAS / entries**0.5), least)]
        values = mixes @ taps
        if len(values) > 1:
            # A fractional delay spreads a path over many taps, which fewer mixes of them can hold.
            energy, vectors = np.linalg.eigh(values @ hermitian(values) / entries)
            kept = energy > max(noise * (1 + (len(values) / entries) ** 0.5) ** 2, least)
            if not kept.all():
                mixes = hermitian(vectors[:, kept]) @ mixes
                values = mixes @ taps
        return _Sounding(
            time_s, total, noise, values.reshape(-1, *matrices.shape[1:]), mixes, phases
        )

    def _snapshots(self) -> Snapshots:
        window = self._window
        noise = sum(each.noise for each in window) / len(window)
        signal = sum(each.power for each in window) / len(window)
        variance = max(noise + _LEAST_MODEL_ERROR * signal, self._residual_variance)
        counts = np.array([len(each.values) for each in window])
        values = np.zeros((len(window), counts.max(), *window[0].values.shape[1:]), complex)
        for padded, each in zip(values, window, strict=True):
            padded[: len(each.values)] = each.values
        return Snapshots(
            values=values / variance**0.5,
            counts=counts,
            age_s=np.array([each.time_s - self._time_s for each in window]),
            phases=np.array([each.phases for each in window]),
            variance=variance,
            noise_share=noise / variance,
            error_variance=self._error_variance,
        )

    def _learn(self, fit: PathFit) -> None:
        """Take what no change of the tracks could explain as the model's error.

        Both variances rise slowly, as a path that was missed would pass for such an error too.
        """
        self._residual_variance = fit.seen.variance * min(
            fit.misfit / max(fit.freedom, 1), _VARIANCE_RISE
        )
        if len(fit.tracks):
            shown = np.median(error_variances(fit)) / self._error_variance
            learnt = self._error_variance * min(max(shown, _VARIANCE_FALL), _VARIANCE_RISE)
            self._error_variance = min(max(learnt, _LEAST_ERROR_VARIANCE), _MOST_ERROR_VARIANCE)

    def _reacquire(self, fit: PathFit, path_id: int) -> PathFit:
        """Seek one path anew. It may sit on an ambiguity that a new shape has lifted."""
        own = fit.tracks.id == path_id
        others, before = fit.tracks[~own], fit.tracks.pointing[own]
        pointing = self._strongest_residual(evaluate(fit.seen, others))
        if separation_deg(pointing, before).max() < _SAME_PATH_DEG:
            return fit
        trial = self._joined(fit.seen, others, pointing, _MOVE_STEPS)
        moved_deg = separation_deg(trial.tracks.pointing[-1], before).max()
        if moved_deg < _SAME_PATH_DEG or fit.cost - trial.cost < _MOVE_COST:
            return fit
        self._next_id += 1
        return trial

    def _initiate(self, fit: PathFit) -> PathFit:
        """Add the path that best explains the residual, for as long as that pays."""
        while len(fit.tracks) < self._most_paths and not _leaves_only_noise(fit):
            trial = self._joined(fit.seen, fit.tracks, self._strongest_residual(fit), _BIRTH_STEPS)
            if fit.cost - trial.cost < _TRACK_COST * len(self._window):
                break
            fit, self._next_id = trial, self._next_id + 1
            # A path on the same tap was fitted to both at once, and may have settled between them.
            for path_id in fit.tracks.id[:-1][_shares_taps(fit)]:
                fit = self._reacquire(fit, path_id)
        return fit

    def _delete(self, fit: PathFit) -> PathFit:
        """Drop the weakest path while the latest soundings no longer need it."""
        while len(fit.tracks):
            evidence = fit.evidence[-_RECENT_SOUNDINGS:].mean(axis=0)
            weakest = evidence.argmin()
            if evidence[weakest] > 10 * _TRACK_COST:
                break
            trial = refine(
                fit.seen, fit.tracks[np.arange(len(fit.tracks)) != weakest], _DELETION_STEPS
            )
            needed = trial.cost - fit.cost > _TRACK_COST * len(self._window)
            if needed and evidence[weakest] > _TRACK_COST / 2:
                break
            fit = trial
        return fit

    def _newborn(self, pointing: np.ndarray) -> Tracks:
        errors = np.zeros((len(pointing), self._link.elements), complex)
        return Tracks(self._next_id + np.arange(len(pointing)), pointing, 0 * pointing, errors)

    def _joined(self, seen: Snapshots, tracks: Tracks, pointing: np.ndarray, steps: int) -> PathFit:
        return refine(seen, Tracks.join([tracks, self._newborn(pointing[None])]), steps)

    def _strongest_residual(self, fit: PathFit) -> np.ndarray:
        """The pair of directions [2, 3] that collects most of the residual."""
        seen, residual = fit.seen, fit.residual.reshape(-1, *fit.residual.shape[2:])
        rows = np.argsort(-power(residual).sum(axis=(1, 2)), kind="stable")[:_SEARCH_SNAPSHOTS]
        residual, phases = (
            residual[rows].astype(np.complex64),
            seen.phases[rows // seen.values.shape[1]],
        )
        (at_rx, at_tx), (arrivals, departures) = seen.ends, self._lattices
        rx, tx = phases[:, :3, at_rx].astype(np.float32), phases[:, 3:, at_tx].astype(np.float32)
        beams = phasors(-arrivals @ rx) @ residual
        best = np.argsort(-power(beams).sum(axis=(0, 2)), kind="stable")[:_SEARCH_PEAKS]
        collected = power(beams[:, best] @ phasors(-departures @ tx).mT).sum(axis=0)
        arrival = collected.max(axis=1).argmax()
        starts = np.argsort(-collected[arrival], kind="stable")[:_SEARCH_PEAKS]
        departure = _highest_peak(beams[:, best[arrival]], tx, departures[starts])
        signals = residual @ phasors(-departure @ tx)[..., None]
        return np.array([_highest_peak(signals[..., 0], rx, arrivals[best]), departure])

    def _in_front(self, fit: PathFit) -> Tracks:
        """A flat surface cannot tell its faces apart, so choose the one that is searched.

        Where both are, elements with a pattern choose the front, and isotropic ones neither.
        """
        if self._search.sees_both_faces:
            sides = [int(end.pattern != "isotropic") for end in (self._link.rx, self._link.tx)]
        else:
            sides = [lattice[:, NORMAL].mean() for lattice in self._lattices]
        tracks, flat = fit.tracks, np.abs(fit.seen.phases[:, NORMAL::3]).max(axis=(0, 2)) < 1e-9
        behind = tracks.pointing[..., NORMAL] * sides < 0
        mirror = np.where((behind & flat)[..., None], (1, -1, 1), 1)
        return replace(tracks, pointing=tracks.pointing * mirror, turning=tracks.turning * mirror)

    def _describe(self, fit: PathFit, tracks: Tracks) -> PathEstimates:
        link, seen, recent = self._link, fit.seen, slice(-_RECENT_SOUNDINGS, None)
        # A report holds the paths' own powers, to which its users apply the pattern again.
        arrival, departure = tracks.pointing.swapaxes(0, 1)
        pattern = link.rx.element_gain(arrival) * link.tx.element_gain(departure)
        # Noise is taken off each power, which can leave less than nothing of a barely seen path.
        excess = (fit.evidence * fit.variances)[recent].mean(axis=0).clip(0)
        powers = excess * seen.variance / pattern**2
        noise = seen.noise_share * seen.counts[recent].sum() * seen.values[0, 0].size
        unexplained = power(fit.residual[recent]).sum() - 1.5 * noise
        energy = power(seen.values[recent]).sum()
        claimed = fit.energies[recent].sum() * seen.values[0, 0].size
        explained = unexplained < _MOST_UNEXPLAINED * energy and claimed < _MOST_CLAIMED * energy
        return PathEstimates(
            path_id=tracks.id,
            power=powers,
            delay_s=self._delays_s(fit),
            arrival=arrival,
            departure=departure,
            tracking=bool(len(tracks) and explained),
        )

    def _delays_s(self, fit: PathFit) -> np.ndarray:
        """Each path's delay, from its gains on the taps of the last sounding that had any."""
        last, sampling = np.flatnonzero(fit.seen.counts)[-1], self._link.sampling
        gains = fit.gains[last, : fit.seen.counts[last]]
        pulses = np.abs(gains.T @ self._window[last].mixes.conj())
        peak = pulses.argmax(axis=1)
        if sampling.filter_taps == 1:
            return peak / sampling.rate_hz
        # A sinc's two largest samples are in inverse proportion to their distances from its middle.
        around = peak[:, None] + np.arange(3)
        before, top, after = np.take_along_axis(np.pad(pulses, ((0, 0), (1, 1))), around, axis=1).T
        side = np.maximum(before, after)
        fraction = np.sign(after - before) * side / np.maximum(top + side, 1e-30)
        samples = peak + fraction - (sampling.filter_taps // 2 - 1)
        return samples.clip(0) / sampling.rate_hz


def _leaves_only_noise(fit: PathFit) -> bool:
    """A chi-squared gate on the residual."""
    return fit.misfit < fit.freedom + _GATE_SIGMAS * fit.freedom**0.5


def _shares_taps(fit: PathFit) -> np.ndarray:
    """Whether each of the other paths lies on much the same snapshots as the last one."""
    profiles = np.abs(fit.gains).reshape(-1, len(fit.tracks))
    profiles /= np.linalg.norm(profiles, axis=0) + 1e-30
    return profiles[:, -1] @ profiles[:, :-1] > _SHARED_TAPS


def _may_be_misplaced(fit: PathFit) -> bool:
    """Whether so much is left over that another direction could fit clearly better."""
    seen = fit.seen
    expected = seen.counts.sum() * len(fit.tracks) + fit.freedom * seen.noise_share
    expected += power(fit.gains).sum(axis=2).ravel() @ seen.gain_precision.ravel()
    return bool(len(fit.tracks) and fit.cost - expected > 2 * _MOVE_COST)


def _centred_phases(surface: Surface, shapes_m: np.ndarray) -> np.ndarray:
    """[sounding, 3, element]: the positions from the surface's centre, times the wavenumber."""
    positions_m = surface.positions(shapes_m)
    return surface.wavenumber * (positions_m - positions_m.mean(axis=1, keepdims=True)).mT


def _highest_peak(signals: np.ndarray, phases: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """The direction that collects most of `signals` [snapshot, element], climbing from `starts`.

    The peaks must be reached before they are compared, as a small surface has many of nearly one
    height. Of grating lobes, the one nearest the normal is the likeliest.
    """
    spread = (phases @ phases.mT).mean(axis=0) / phases.shape[-1]
    peaks = starts
    for _ in range(_SEARCH_STEPS):
        aligned = phasors(-peaks @ phases) * signals[:, None]
        beams = aligned.sum(axis=-1, keepdims=True)
        slope = ((aligned * beams.conj()).imag @ phases.mT).sum(axis=0)
        slope /= power(beams).sum(axis=0) + 1e-30
        across = np.eye(3) - peaks[:, :, None] * peaks[:, None]
        curvature = across @ spread @ across + 0.1 * np.eye(3)
        peaks = unit(peaks + np.linalg.solve(curvature, across @ slope[..., None])[..., 0])
    heights = power(phasors(-peaks @ phases) @ signals[..., None]).sum(axis=(0, 2))
    return peaks[np.argmax(heights * (1 + _FRONT_PREFERENCE * np.abs(peaks[:, NORMAL])))]


def _lattice(surface: Surface, search: SearchRange) -> np.ndarray:
    """A Fibonacci lattice on the sphere, moved into the search range and thinned at its edges."""
    step_deg = _LATTICE_DEG_WAVELENGTHS * surface.wavelength_m / max(surface.aperture_m, 1e-9)
    step_rad = np.radians(np.clip(step_deg, *_LATTICE_STEPS_DEG))
    index = np.arange(int(4 * np.pi / step_rad**2))
    zenith_deg = np.degrees(np.arccos(1 - (2 * index + 1) / len(index)))
    lattice = direction(index * 180 * (3 - np.sqrt(5)), zenith_deg)
    clipped = direction(*search.clip(lattice).T)
    return clipped[np.vecdot(clipped, lattice) > np.cos(0.8 * step_rad)].astype(np.float32)
