"""Paths followed from report to report, with births and deaths, from pilot responses alone."""

from collections import deque
from dataclasses import dataclass, replace

import numpy as np

from linksim.phy.batch import power
from linksim.phy.link import Link
from linksim.phy.surface import direction, separation_deg
from linksim.sensing.grid import SearchRange
from linksim.sensing.pathfit import (
    Fit,
    Snapshots,
    Tracks,
    evaluate,
    refine,
    strongest_of_frames,
)

_WINDOW_FRAMES = 16
_WINDOW_S = 8e-3
_FRAMES_TO_START = 5
_RECENT_FRAMES = 4
# The share of the channel's power that the model may leave unexplained at any SNR.
_MODEL_ERROR = 1e-3
# The least mean evidence per frame for a track; noise alone gives 2 to 3.
_ALIVE = 6.0
_SAME_PATH_DEG = 8.0
# A lesser gain in fit is noise, and following it would hop between equal ambiguities.
_BETTER = 40.0
_BIRTH_DIRECTIONS = 1500
_BIRTH_ARRIVALS = 24


@dataclass(frozen=True, eq=False)
class Sounding:
    """One frame's measured `matrices` [tap, output, element] and the shapes that it met."""

    time_s: float
    shapes: np.ndarray
    matrices: np.ndarray


@dataclass(frozen=True, eq=False)
class PathEstimates:
    """Arrays [path], directions [path, 3]. `tracking` says whether they explain the pilots."""

    path_id: np.ndarray
    power: np.ndarray
    delay_s: np.ndarray
    arrival: np.ndarray
    departure: np.ndarray
    tracking: bool


class Tracker:
    """`noise` is the variance of one entry of a sounding. New paths are sought in `search`."""

    def __init__(self, link: Link, noise: float, search: SearchRange, most_tracks: int) -> None:
        self._link, self._noise, self._search = link, noise, search
        self._most_tracks = min(most_tracks, link.rx.size * link.tx.size // 2)
        self._soundings: deque[Sounding] = deque(maxlen=_WINDOW_FRAMES)
        self._tracks = Tracks(np.zeros(0, int), np.zeros((0, 2, 3)), np.zeros((0, 2, 3)))
        self._time_s = 0.0
        self._next_id = self._turn = 0
        self._candidates = _spread_directions(search)

    def observe(self, sounding: Sounding) -> None:
        self._soundings.append(sounding)

    def estimate(self) -> PathEstimates:
        """The paths at the instant of the last sounding."""
        now_s = self._soundings[-1].time_s
        while (
            len(self._soundings) > _FRAMES_TO_START
            and self._soundings[0].time_s < now_s - _WINDOW_S
        ):
            self._soundings.popleft()
        tracks, self._time_s = self._tracks.advanced(now_s - self._time_s), now_s
        seen, scale = self._snapshots()
        if len(self._soundings) < _FRAMES_TO_START or not len(seen):
            self._tracks = tracks[:0]
            nothing, nowhere = np.zeros(0), np.zeros((0, 3))
            return PathEstimates(self._tracks.id, nothing, nothing, nowhere, nowhere, False)
        fit = self._second_look(seen, refine(self._link, seen, tracks, 3))
        fit = self._without_the_dead(seen, self._with_births(seen, fit))
        self._tracks = self._in_front(seen, fit.tracks)
        return self._describe(seen, evaluate(self._link, seen, self._tracks), scale)

    def _snapshots(self) -> tuple[Snapshots, float]:
        matrices = np.array([sounding.matrices for sounding in self._soundings])
        values = matrices.reshape(*matrices.shape[:2], -1)
        energy = power(values).mean(axis=-1)
        scale = float(np.sqrt(self._noise + _MODEL_ERROR * energy.sum(axis=1).mean()))
        frame, tap = np.nonzero(energy > 0.5 * scale**2)
        age_s = np.array([sounding.time_s - self._time_s for sounding in self._soundings])
        shapes = np.array([sounding.shapes for sounding in self._soundings])
        return Snapshots(values[frame, tap] / scale, frame, tap, age_s[frame], shapes[frame]), scale

    def _second_look(self, seen: Snapshots, fit: Fit) -> Fit:
        """Seek one track anew, in turn. It may sit on an ambiguity that a new shape has lifted."""
        if not len(fit.tracks) or (_is_noise(fit) and not np.ptp(seen.shapes, axis=0).any()):
            return fit
        self._turn += 1
        own = np.arange(len(fit.tracks)) == self._turn % len(fit.tracks)
        others = fit.tracks[~own]
        pointing = self._strongest_residual(seen, evaluate(self._link, seen, others))
        if separation_deg(pointing, fit.tracks.pointing[own]).max() < _SAME_PATH_DEG:
            return fit
        trial = self._joined(seen, others, pointing)
        moved = separation_deg(trial.tracks.pointing[-1], fit.tracks.pointing[own]).max()
        if moved < _SAME_PATH_DEG or fit.cost - trial.cost < _BETTER:
            return fit
        self._next_id += 1
        return trial

    def _joined(self, seen: Snapshots, tracks: Tracks, pointing: np.ndarray) -> Fit:
        newborn = Tracks(np.array([self._next_id]), pointing[None], np.zeros((1, 2, 3)))
        return refine(self._link, seen, Tracks.join([tracks, newborn]), 15)

    def _with_births(self, seen: Snapshots, fit: Fit) -> Fit:
        """Add the path that best explains the residual, for as long as that pays."""
        while len(fit.tracks) < self._most_tracks and not _is_noise(fit):
            trial = self._joined(seen, fit.tracks, self._strongest_residual(seen, fit))
            if fit.cost - trial.cost < _ALIVE * len(self._soundings):
                break
            fit, self._next_id = trial, self._next_id + 1
        return fit

    def _strongest_residual(self, seen: Snapshots, fit: Fit) -> np.ndarray:
        """The pair of candidate directions [2, 3] that collects most of the residual."""
        link, candidates = self._link, self._candidates
        rows = np.argsort(-power(fit.residual).sum(axis=1), kind="stable")[:12]
        residual = fit.residual[rows].reshape(len(rows), link.rx.size, -1)
        rx, tx = link.steering(seen.shapes[rows], candidates, candidates)
        beams = rx.conj().swapaxes(1, 2) @ residual
        arrivals = np.argsort(-power(beams).sum(axis=(0, 2)), kind="stable")[:_BIRTH_ARRIVALS]
        collected = power(beams[:, arrivals] @ tx.conj()).sum(axis=0)
        arrival, departure = np.unravel_index(collected.argmax(), collected.shape)
        return candidates[[arrivals[arrival], departure]]

    def _without_the_dead(self, seen: Snapshots, fit: Fit) -> Fit:
        """Drop the weakest track while the latest frames no longer need it."""
        while len(fit.tracks):
            evidence = strongest_of_frames(seen, fit.evidence)[-_RECENT_FRAMES:].mean(axis=0)
            weakest = evidence.argmin()
            if evidence[weakest] > 10 * _ALIVE:
                break
            others = fit.tracks[np.arange(len(fit.tracks)) != weakest]
            trial = refine(self._link, seen, others, 5)
            needed = trial.cost - fit.cost > _ALIVE * len(self._soundings)
            if needed and evidence[weakest] > _ALIVE / 2:
                break
            fit = trial
        return fit

    def _in_front(self, seen: Snapshots, tracks: Tracks) -> Tracks:
        """A flat surface cannot tell its faces apart, so choose the one that is searched."""
        if self._search.sees_both_faces:
            return tracks
        flat = [not np.ptp(shapes, axis=1).any() for shapes in self._link.split(seen.shapes)[::-1]]
        behind = tracks.pointing[..., 1] * self._candidates[:, 1].mean() < 0
        mirror = np.where((behind & flat)[..., None], (1, -1, 1), 1)
        return replace(tracks, pointing=tracks.pointing * mirror, turning=tracks.turning * mirror)

    def _describe(self, seen: Snapshots, fit: Fit, scale: float) -> PathEstimates:
        recent = seen.frame > len(self._soundings) - 1 - _RECENT_FRAMES
        variance = np.einsum("spp->sp", fit.inverse).real * fit.on
        powers = (power(fit.gains) - variance)[recent].sum(axis=0) * scale**2 / _RECENT_FRAMES
        latest = seen.frame == seen.frame[-1]
        taps = seen.tap[latest][fit.evidence[latest].argmax(axis=0)]
        sampling = self._link.sampling
        filter_delay = max(sampling.filter_taps // 2 - 1, 0)
        unexplained = power(fit.residual[recent]).sum() - 1.5 * fit.residual[recent].size
        explained = unexplained < 0.1 * power(seen.values[recent]).sum()
        real = powers > 0
        return PathEstimates(
            fit.tracks.id[real],
            powers[real],
            np.maximum(taps - filter_delay, 0)[real] / sampling.rate_hz,
            fit.tracks.pointing[real, 0],
            fit.tracks.pointing[real, 1],
            bool(real.any() and explained),
        )


def _is_noise(fit: Fit) -> bool:
    return fit.misfit < fit.freedom + 4 * np.sqrt(fit.freedom)


def _spread_directions(search: SearchRange) -> np.ndarray:
    """A Fibonacci lattice on the sphere, moved into the search range and thinned at its edges."""
    index = np.arange(_BIRTH_DIRECTIONS)
    zenith_deg = np.degrees(np.arccos(1 - (2 * index + 1) / _BIRTH_DIRECTIONS))
    lattice = direction(index * 180 * (3 - np.sqrt(5)), zenith_deg)
    clipped = direction(*search.clip(lattice).T)
    return clipped[(clipped * lattice).sum(axis=1) > np.cos(np.radians(4))]
