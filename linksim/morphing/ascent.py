"""Projected gradient ascent with a backtracking (Armijo) search, on many problems at once.

A step is x ← clip(x + t ∇f). The first t tried is Barzilai and Borwein's, |Δx|² / (−Δx · Δ∇f) of
the last step. It is halved until f rises by at least c Δx · ∇f.
"""

from dataclasses import dataclass

import numpy as np

from linksim.morphing.objective import Objective
from linksim.phy.batch import Batch

# Armijo's c, at its customary value.
_SUFFICIENT_RISE = 1e-4
# The usual `tolerance`, far below the error of any mean over draws. A judgement.
CONVERGED_RISE = 1e-6
# After this many halvings a step is under 1e-4 wavelengths, and the climb is given up.
_MOST_HALVINGS = 12
# The longest step, in wavelengths. It turns a path's phase by 90° at most.
_LONGEST_STEP = 0.25
# In bit/s/Hz per metre: above the rounding noise on a level objective, and below any real slope.
_LEAST_SLOPE = 1e-6


@dataclass(frozen=True, eq=False)
class Ascent(Batch):
    """Where some climbs ended [climb, entry], their values there, and the steps they took."""

    shapes: np.ndarray
    values: np.ndarray
    iterations: np.ndarray


def ascend(
    objective: Objective,
    starts: np.ndarray,
    rows: np.ndarray,
    limits: np.ndarray,
    wavelength_m: float,
    iterations: int,
    enough: np.ndarray | float = np.inf,
    tolerance: float = CONVERGED_RISE,
) -> Ascent:
    """Climb from each start [k, entry] on its problem `rows[k]`, within `limits` [2, entry].

    A climb ends after `iterations` steps, at a value of `enough`, or when a step adds less than
    the share `tolerance` of its value.
    """
    shapes = starts.copy()
    values, gradients = objective(shapes, rows)
    done, halvings = np.zeros((2, len(rows)), int)
    longest_m = wavelength_m * _LONGEST_STEP
    steps = longest_m / 2 / _steepest(gradients)
    climbing = np.full(len(rows), iterations > 0)
    while len(active := np.flatnonzero(climbing & (values < enough))):
        here, slope = shapes[active], gradients[active]
        there = (here + steps[active, None] * slope).clip(*limits)
        new_values, new_slope = objective(there, rows[active])
        move, rise = there - here, new_values - values[active]
        accepted = rise >= _SUFFICIENT_RISE * (move * slope).sum(axis=1)

        curvature = np.maximum((move * (slope - new_slope)).sum(axis=1), 1e-200)
        barzilai_borwein = (move * move).sum(axis=1) / curvature
        next_step = np.minimum(barzilai_borwein, longest_m / _steepest(new_slope))
        steps[active] = np.where(accepted, next_step, steps[active] / 2)
        halvings[active] = np.where(accepted, 0, halvings[active] + 1)
        done[active] += accepted
        moved = active[accepted]
        shapes[moved], values[moved] = there[accepted], new_values[accepted]
        gradients[moved] = new_slope[accepted]
        rising = (rise > tolerance * np.abs(new_values)) & (done[active] < iterations)
        climbing[active] = np.where(accepted, rising, halvings[active] < _MOST_HALVINGS)
    return Ascent(shapes, values, done)


def _steepest(gradients: np.ndarray) -> np.ndarray:
    """The largest slope of each climb."""
    return np.maximum(np.abs(gradients).max(axis=1), _LEAST_SLOPE)
