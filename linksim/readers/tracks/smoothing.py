"""The position and velocity at each point of a cleaned track, from a smoothing spline.

scipy's own smoothing spline takes no slopes and is equally stiff everywhere, so this one is put
together from its B-splines and banded solver.
"""

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline
from scipy.linalg import cho_solve_banded, cholesky_banded
from scipy.ndimage import gaussian_filter1d, median_filter
from scipy.optimize import minimize_scalar

from linksim.propagation.sampled import slopes
from linksim.readers.tracks.cleaning import GROUPS, NEIGHBOURS, Cleaned, Points, over_ground

# The constants are judgements, checked with benchmarks/tracks.py.
# A spline that averages over more knots than this would be lost in rounding.
_WIDEST_KNOTS = 40.0
# No vehicle's acceleration wanders by more than about 30 m/s² in a second.
_MOST_JERK_M2_S5 = 1e3
# A small jump is spread over a second, or as long as this acceleration needs: 3 s for a lane.
_SPREAD_M_S2 = 2.0
# A track is held quite still from this long after a stop begins until as long before it ends.
_STOP_S = 0.5
_FEWEST_TO_SMOOTH = 4


class SmoothingSpline:
    """A penalised cubic spline f for values [point, axis]: it minimises Σ |x − f|² + ∫ λ |f‴|².

    The smoothing parameter λ is found by restricted maximum likelihood. It is then lowered around
    manoeuvres and raised between them, so that a turn does not leave noise on the straights.
    """

    def __init__(self, time_s: np.ndarray, values: np.ndarray, noise: float) -> None:
        time_s = time_s - time_s[0]
        # Noisier points need fewer knots. The time is counted in their usual spacing.
        least_s = max(0.7 * np.median(np.diff(time_s)), min(0.2 * noise ** (1 / 3), time_s[-1] / 9))
        inner = time_s[np.unique(time_s // least_s, return_index=True)[1]]
        inner[-1] = time_s[-1]
        self._unit_s = float(np.median(np.diff(inner)))
        time, inner = time_s / self._unit_s, inner / self._unit_s
        knots = np.concatenate([[-3, -2, -1], inner, inner[-1] + [1, 2, 3]])
        slope, bend, jerk = (_derivative(knots[i : len(knots) - i], 3 - i) for i in range(3))
        self._value = BSpline.design_matrix(time, knots, 3)
        self._slope = BSpline.design_matrix(time, knots[1:-1], 2) @ slope / self._unit_s
        # Solving for the change from a rough curve keeps the digits of a track far from the origin.
        self._rough = np.column_stack([np.interp(knots[2:-2], time, axis) for axis in values.T])
        self._misfit, self._noise = values - self._value @ self._rough, noise
        self._gram, self._right_side = _bands(self._value), self._value.T @ self._misfit
        jerk = self._weighted(sparse.diags_array(np.sqrt(np.diff(inner))) @ jerk @ bend @ slope)
        self._gram += _bands(jerk)
        self._right_side -= jerk.T @ (jerk @ self._rough)

    def fit(self, velocity: np.ndarray, precision: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Values and slopes at the points. `precision` [point] is 1 / the error of `velocity`."""
        gram, right_side = self._gram, self._right_side
        if precision.any():
            weight = self._noise * precision
            slope = sparse.diags_array(weight) @ self._slope
            gram = gram + _bands(slope)
            right_side = right_side + slope.T @ (weight[:, None] * velocity - slope @ self._rough)
        curve = self._rough + cho_solve_banded((cholesky_banded(gram), False), right_side)
        return self._value @ curve, self._slope @ curve

    def _weighted(self, jerk: sparse.csr_array) -> sparse.csr_array:
        """The jerk, weighted at each knot by the root of λ there."""
        width, curve = self._likeliest(jerk)
        local = gaussian_filter1d(((jerk @ curve) ** 2).sum(axis=1), 1.5 * max(width, 1))
        jerk = sparse.diags_array((1 + 10 * local / (local.mean() or 1)) ** -0.5) @ jerk
        return self._likeliest(jerk)[0] ** 3 * jerk

    def _likeliest(self, jerk: sparse.csr_array) -> tuple[float, np.ndarray]:
        """The number of knots to average over, by restricted maximum likelihood, and that curve."""
        penalty, penalty_gradient = _bands(jerk), jerk.T @ (jerk @ self._rough)

        def solve(log_width: float) -> tuple[float, np.ndarray]:
            smoothing = np.exp(6 * log_width)
            factor = cholesky_banded(self._gram + smoothing * penalty, check_finite=False)
            change = cho_solve_banded(
                (factor, False), self._right_side - smoothing * penalty_gradient
            )
            curve = self._rough + change
            misfit = np.sum((self._misfit - self._value @ change) ** 2)
            misfit += smoothing * np.sum((jerk @ curve) ** 2)
            freedom = 2 * np.log(factor[-1]).sum() - jerk.shape[0] * 6 * log_width
            return misfit / self._noise**2 + curve.shape[1] * freedom, curve

        least = (self._noise**2 / (_MOST_JERK_M2_S5 * self._unit_s**5)) ** (1 / 6)
        bounds = np.log([np.clip(least, 0.3, _WIDEST_KNOTS / 2), _WIDEST_KNOTS])
        best = minimize_scalar(lambda x: solve(x)[0], bounds=bounds, options={"xatol": 0.1}).x
        return float(np.exp(best)), solve(best)[1]


def _derivative(knots: np.ndarray, degree: int) -> sparse.csr_array:
    """The matrix from a spline's coefficients to those of its derivative."""
    rate = degree / (knots[degree + 1 : -1] - knots[1 : -degree - 1])
    shape = len(rate), len(rate) + 1
    return sparse.diags_array([-rate, rate], offsets=[0, 1], shape=shape, format="csr")


def _bands(matrix: sparse.csr_array) -> np.ndarray:
    """MᵀM, as the banded solver takes it."""
    gram, bands = matrix.T @ matrix, np.zeros((4, matrix.shape[1]))
    for offset in range(4):
        bands[3 - offset, offset:] = gram.diagonal(offset)
    return bands


def smoothed(cleaned: Cleaned) -> np.ndarray:
    """Position and velocity, as [2, point, 3]."""
    rows = np.split(np.arange(len(cleaned.points)), np.flatnonzero(cleaned.starts))[1:]
    pieces = [_Piece(cleaned.points[own], cleaned.shifted[own], cleaned.noise_m) for own in rows]
    return np.hstack([piece.state() for piece in pieces])


class _Piece:
    """An unbroken part of a track. Its small jumps are taken out first, and put back gently."""

    def __init__(self, points: Points, shifted: np.ndarray, noise_m: np.ndarray) -> None:
        self._time_s = time_s = points.time_s
        self._shifts = _shifts(time_s, points.position_m, shifted[1:])
        self._position = points.position_m.copy()
        for step, offset_m in self._shifts.items():
            self._position[step + 1 :] -= offset_m
        self._velocity = slopes(time_s, self._position, np.arange(len(time_s)) == 0)
        # Beside a step that stands still the velocity is zero, so that a parked car stays put.
        parked = ~np.diff(points.position_m, axis=0).any(axis=1)
        self._velocity[:-1][parked] = self._velocity[1:][parked] = 0
        self._stop = np.append(0, (~parked).cumsum())
        first, last = (np.searchsorted(self._stop, self._stop, side) for side in ("left", "right"))
        self._still = np.minimum(time_s - time_s[first], time_s[last - 1] - time_s) >= _STOP_S
        self._splines = {
            index: SmoothingSpline(time_s, self._position[:, group], noise_m[index])
            for index, group in enumerate(GROUPS)
            if noise_m[index] and len(time_s) >= _FEWEST_TO_SMOOTH
        }
        for index in self._splines:
            self._fit(index, np.zeros_like(self._velocity[:, GROUPS[index]]), np.zeros(len(time_s)))
        if np.isfinite(points.speed).sum() < 3:
            return
        level = np.linalg.norm(self._velocity[:, :2], axis=1)
        stated = over_ground(points.speed, self._velocity[:, 2], level)
        if 0 in self._splines:
            self._fit_speeds(stated, level)
        else:
            self._end_at(stated[0], [0, 1, 2])
            self._end_at(stated[-1], [-1, -2, -3])

    def state(self) -> np.ndarray:
        """Position and velocity, as [2, point, 3]."""
        state, time_s = np.array([self._position, self._velocity]), self._time_s
        for step, offset_m in self._shifts.items():
            before_s, after_s = time_s[step : step + 2]
            needed_s = np.sqrt(6 * np.linalg.norm(offset_m) / _SPREAD_M_S2)
            span_s = max(1.0, needed_s, 2 * (after_s - before_s))
            share = ((time_s - (before_s + after_s) / 2) / span_s + 0.5).clip(0, 1)[:, None]
            state[0] += offset_m * share**2 * (3 - 2 * share)
            state[1] += offset_m * 6 * share * (1 - share) / span_s
        return state

    def _fit(self, index: int, velocity: np.ndarray, precision: np.ndarray) -> None:
        """Smooth one of `GROUPS`. Well within a stop, the track does not move at all."""
        still = self._still
        velocity[still], precision[still] = 0, 1e3
        position, velocity = self._splines[index].fit(velocity, precision)
        stop = self._stop[still]
        position[still], velocity[still] = position[still][np.searchsorted(stop, stop)], 0
        self._position[:, GROUPS[index]], self._velocity[:, GROUPS[index]] = position, velocity

    def _fit_speeds(self, stated: np.ndarray, found: np.ndarray) -> None:
        """Smooth again with the stated speeds, along the directions that the positions gave."""
        time_s, misfit = self._time_s, np.abs(stated - found)
        trusted = misfit < 3 + 7 * np.nanmedian(misfit)
        stated = np.interp(time_s, time_s[trusted], stated[trusted])
        # Receivers state a speed late, and SUMO states that of the step before.
        change = np.gradient(stated, time_s)
        lag_s = change @ (found - stated) / (change @ change + 1e-9)
        stated = np.interp(time_s + np.clip(lag_s, -1.5, 1.5), time_s, stated)
        rough = 0.6 * np.median(np.abs(np.diff(stated, 2)))
        error = max(rough, 0.3 * np.median(np.abs(stated - found)), 0.02)
        heading = self._velocity[:, :2] / np.maximum(found, 1e-9)[:, None]
        self._fit(0, stated[:, None] * heading, trusted / error)

    def _end_at(self, stated: float, rows: list[int]) -> None:
        """Put the stated speed in place of an end's, which overshoots if the acceleration stops."""
        velocity = self._velocity[rows[0], :2]
        steps = np.diff(self._position[rows, :2], axis=0) / np.diff(self._time_s[rows])[:, None]
        found, tolerance = np.linalg.norm(velocity), 0.1 + 0.02 * stated
        misfit = abs(stated - found * (1 if velocity @ steps[0] > 0 else -1))
        if steps[0].any() and tolerance < misfit <= np.linalg.norm(steps[0] - steps[1]):
            heading = velocity if velocity @ steps[0] > 0 else steps[0]
            velocity[:] = stated * heading / np.linalg.norm(heading)


def _shifts(
    time_s: np.ndarray, position_m: np.ndarray, shifted: np.ndarray
) -> dict[int, np.ndarray]:
    """By how much each shifted step departs from the steps around it."""
    if not shifted.any():
        return {}
    step_s, middle_s = np.diff(time_s), (time_s[1:] + time_s[:-1]) / 2
    velocity = np.diff(position_m, axis=0) / step_s[:, None]
    # A step that takes much of a shift back belongs to it, as the two are a spike.
    off = velocity - median_filter(velocity, (NEIGHBOURS, 1), mode="mirror")
    back = -(off[1:] * off[:-1]).sum(axis=1)
    needed = np.where(shifted, 0.25 * (off**2).sum(axis=1), np.inf)
    shifted = shifted | np.append(False, back > needed[:-1]) | np.append(back > needed[1:], False)
    if shifted.all():
        return {}
    usual = [np.interp(middle_s, middle_s[~shifted], axis[~shifted]) for axis in velocity.T]
    offset_m = (velocity - np.transpose(usual)) * step_s[:, None]
    return {int(step): offset_m[step] for step in np.flatnonzero(shifted)}
