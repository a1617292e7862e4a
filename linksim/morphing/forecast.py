"""Where the paths will point, from past reports alone."""

from collections.abc import Sequence

import numpy as np

from linksim.morphing.reports import PerfectReport, Report
from linksim.phy.surface import unit

_PLAUSIBLE_RANGE_RATE_PER_S = 5.0
_PLAUSIBLE_TURN_RAD_S = 4.0
_LONGEST_TURN_RAD = 0.7
# Estimates from overlapping windows err together, so their misfit understates their error.
_ESTIMATE_ERROR_RAD = 0.02


def forecast(reports: Sequence[Report], time_s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Arrival and departure directions [time, path, 3] of the last report's paths.

    Seen from an array, a scatterer on a straight course lies along u₀ + w t / (1 + ρ t), with w
    across u₀ and ρ its range rate over its range. Both are fitted to the path's past directions,
    and ρ is shrunk toward zero as far as the misfit says that they are noisy.
    """
    last = reports[-1]
    now = np.stack([last.arrival, last.departure])
    past = np.repeat(now[:, :, None], len(reports), axis=2)
    seen = np.zeros(past.shape[1:3], bool)
    for index, report in enumerate(reports):
        _, here, there = np.intersect1d(last.path_id, report.path_id, return_indices=True)
        past[:, here, index] = report.arrival[there], report.departure[there]
        seen[here, index] = True
    along = (past * now[:, :, None]).sum(axis=-1)
    usable = seen & (along > np.cos(_LONGEST_TURN_RAD))
    offset = (past / np.where(usable, along, 1)[..., None] - now[:, :, None]) * usable[..., None]
    age = np.array([report.time_s - last.time_s for report in reports]) * usable

    doubt = 1e-30 if isinstance(last, PerfectReport) else _ESTIMATE_ERROR_RAD**2

    # offset = w · age − ρ · age · offset is linear in w and ρ. Take w out, then solve for ρ.
    def slope_and_rest(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        weight = age / ((age**2).sum(axis=-1, keepdims=True) + doubt / _PLAUSIBLE_TURN_RAD_S**2)
        slope = (weight[..., None] * values).sum(axis=-2)
        return slope, values - age[..., None] * slope[..., None, :]

    turn, rest = slope_and_rest(offset)
    turn_per_rho, bend = slope_and_rest(age[..., None] * offset)
    cross, energy = (rest * bend).sum(axis=(-2, -1)), (bend**2).sum(axis=(-2, -1)) + 1e-40
    misfit = np.maximum((rest**2).sum(axis=(-2, -1)) - cross**2 / energy, 0)
    rho = -cross / (energy + (misfit + doubt) / _PLAUSIBLE_RANGE_RATE_PER_S**2)
    turn += rho[..., None] * turn_per_rho

    ahead = (time_s - last.time_s)[:, None, None, None]
    arrival, departure = unit(now * (1 + rho[..., None] * ahead) + turn * ahead).swapaxes(0, 1)
    return arrival, departure
