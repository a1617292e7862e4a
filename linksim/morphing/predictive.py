"""Model predictive control of the shapes: it plans for the time in which they will be in use.

The target y maximises Σ_t w_t E[rate(clip(y, y₀ ± v t), directions(t))] over the instants t of a
receding horizon. The elements start at y₀ and move at the speed v, the directions are forecast from
past reports, and the mean is over the paths' phases.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from linksim.morphing.actuator import Actuator
from linksim.morphing.ascent import CONVERGED_RISE, Ascent, ascend
from linksim.morphing.objective import Objective, RateObjective
from linksim.morphing.optimizers import GradientAscent, Plan, plan_of
from linksim.morphing.reports import PerfectReport, Report
from linksim.phy.paths import Paths
from linksim.phy.surface import unit

# The forecast's priors, for a vehicle at 208 m/s that is 40 to 50 m away: the deviations of its
# range rate over its range, and of the rate at which its direction turns.
_RANGE_RATE_PRIOR_PER_S = 5.0
_TURN_PRIOR_RAD_S = 4.0
# A past direction farther than this from the present one is not of the same course. A judgement.
_LONGEST_TURN_RAD = 0.7
# The error assumed of an estimated direction. Estimates from overlapping windows err together, so
# their misfit understates it. A judgement.
_ESTIMATE_ERROR_RAD = 0.02

# The search's settings are judgements. benchmarks/control.py measures the gain that they keep.
# Instants are spaced by this power, so that they crowd toward the start, where elements travel.
_CROWDING = 1.5
# The nearest start lies at this share of the way to a random shape, and the farthest all the way.
_NEAREST_START = 0.3
# So many of the best starts climb on to the end.
_LEADERS = 3
# The elements stay where they are unless moving adds this share of the objective.
_WORTH_MOVING = 1e-4


@dataclass(frozen=True)
class _Effort:
    """How finely a decision is worked out."""

    instants: int  # of the horizon, at which the rate is taken
    phase_samples: int  # draws of the paths' phases at each instant
    first_iterations: int  # steps that every start climbs, before the leaders are picked
    tolerance: float  # of `ascend`


_FOR_TRUE_PATHS = _Effort(10, phase_samples=8, first_iterations=7, tolerance=CONVERGED_RISE)
# Estimates do not repay such care. On decisions from highway-5g, traffic and street, this takes a
# third of the time, and its shapes lose 0.1% of the objective at most.
_FOR_ESTIMATES = _Effort(4, phase_samples=16, first_iterations=4, tolerance=3e-4)


def forecast(reports: Sequence[Report], time_s: np.ndarray) -> Paths:
    """The last report's paths, with their directions and ranges at each of these times.

    Seen from an array, a scatterer on a straight course lies along u₀ + w t / (1 + ρ t), with w
    across u₀ and ρ its range rate over its range. Both are fitted to the path's past directions
    by ridge regression, which shrinks them toward zero as far as those directions are noisy.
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

    variance = 1e-30 if isinstance(last, PerfectReport) else _ESTIMATE_ERROR_RAD**2

    # offset = w · age − ρ · age · offset is linear in w and ρ. Take w out, then solve for ρ.
    def slope_and_rest(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        weight = age / ((age**2).sum(axis=-1, keepdims=True) + variance / _TURN_PRIOR_RAD_S**2)
        slope = (weight[..., None] * values).sum(axis=-2)
        return slope, values - age[..., None] * slope[..., None, :]

    turn, rest = slope_and_rest(offset)
    turn_per_rho, bend = slope_and_rest(age[..., None] * offset)
    cross, energy = (rest * bend).sum(axis=(-2, -1)), (bend**2).sum(axis=(-2, -1)) + 1e-40
    misfit = np.maximum((rest**2).sum(axis=(-2, -1)) - cross**2 / energy, 0)
    rho = -cross / (energy + (misfit + variance) / _RANGE_RATE_PRIOR_PER_S**2)
    turn += rho[..., None] * turn_per_rho

    ahead = (time_s - last.time_s)[:, None, None, None]
    places = now * (1 + rho[..., None] * ahead) + turn * ahead  # In units of the present ranges.
    arrival, departure = unit(places).swapaxes(0, 1)
    paths = last.paths[np.zeros(len(time_s), int)]
    if (fronts := paths.wavefronts) is not None:
        growth = np.linalg.norm(places, axis=-1)
        fronts = replace(
            fronts,
            arrival_range_m=fronts.arrival_range_m * growth[:, 0],
            departure_range_m=fronts.departure_range_m * growth[:, 1],
        )
    return replace(paths, arrival=arrival, departure=departure, wavefronts=fronts)


@dataclass(frozen=True, eq=False)
class JourneyObjective:
    """The weighted mean of a rate at several instants, with the elements on their way.

    `reach_m` [instant, entry] is how far each entry can be from `origin_m` by then.
    """

    rate: RateObjective
    origin_m: np.ndarray
    reach_m: np.ndarray
    weights: np.ndarray

    def __call__(self, targets: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        shapes = targets[:, None].clip(self.origin_m - self.reach_m, self.origin_m + self.reach_m)
        instants = np.tile(np.arange(len(self.weights)), len(targets))
        values, gradients = self.rate(shapes.reshape(len(instants), -1), instants)
        arrived = shapes == targets[:, None]
        return (
            values.reshape(len(targets), -1) @ self.weights,
            self.weights @ (gradients.reshape(shapes.shape) * arrived),
        )


@dataclass(frozen=True, eq=False)
class Predictive(GradientAscent):
    """Maximises the rate over path phases and over the horizon, travel included."""

    period_s: float
    horizon_s: float

    reports_needed: ClassVar[int] = 3

    def plan(self, reports: Sequence[Report], actuator: Actuator, start_s: float) -> Plan:
        report, current = reports[-1], actuator.shapes(start_s)
        effort = _FOR_TRUE_PATHS if isinstance(report, PerfectReport) else _FOR_ESTIMATES
        edges_s = self.horizon_s * np.linspace(0, 1, effort.instants + 1) ** _CROWDING
        ahead_s = (edges_s[1:] + edges_s[:-1]) / 2
        # Beyond the period a later decision can do better, so those instants count less and less.
        fading = np.interp(ahead_s, (self.period_s, max(self.horizon_s, self.period_s)), (1, 0))
        weights = np.diff(edges_s) * fading
        foreseen = forecast(reports, start_s + ahead_s)
        span_s = start_s + self.horizon_s - report.time_s
        rate = report.averaged(foreseen, span_s, effort.phase_samples)
        objective = JourneyObjective(
            replace(rate, score=self.score),
            current,
            np.outer(ahead_s, actuator.speed_m_s),
            weights / weights.sum(),
        )
        farthest_m = objective.reach_m[-1]
        limits_m = np.array([current - farthest_m, current + farthest_m]).clip(*self.link.limits_m)
        low, high = limits_m
        uniforms = self.rng.random((self.starts, self.link.entries))
        # Starts lie at every distance: near ones cost little travel, far ones may be better.
        distance = np.linspace(_NEAREST_START, 1, self.starts)[:, None]
        starts = current + distance * (low + (high - low) * uniforms - current)
        starts[0] = current
        if self.starts > 1:
            starts[1] = actuator.target_m
        best = self._race(objective, starts, limits_m, effort)
        if self.trade is not None:
            sensed = foreseen[np.searchsorted(objective.weights.cumsum(), [0.5])]
            return plan_of(
                objective, current, self.trade.improve(objective, best, limits_m, sensed)
            )
        plan = plan_of(objective, current, best)
        gain = plan.objective_after - plan.objective_before
        if gain < _WORTH_MOVING * plan.objective_before:
            return replace(plan, target_m=current, objective_after=plan.objective_before)
        return plan

    def _race(
        self, objective: Objective, starts: np.ndarray, limits_m: np.ndarray, effort: _Effort
    ) -> Ascent:
        """All starts climb a little, and the best few go on.

        The two ends hardly depend on each other, so the best of each are also tried together.
        """

        def climb(shapes: np.ndarray, steps: int) -> Ascent:
            rows, wavelength_m = np.zeros(len(shapes), int), self.link.tx.wavelength_m
            return ascend(
                objective, shapes, rows, limits_m, wavelength_m, steps, tolerance=effort.tolerance
            )

        first = min(effort.first_iterations, self.iterations)
        climbs = climb(starts.clip(*limits_m), first)
        leaders = climbs.shapes[np.argsort(-climbs.values, kind="stable")[:_LEADERS]]
        at_tx = self.link.entry_element < self.link.tx.size
        mixed = leaders[:1]
        for end in (at_tx, ~at_tx):
            trials = np.where(end, climbs.shapes, mixed)
            mixed = trials[[objective(trials, np.zeros(len(trials), int))[0].argmax()]]
        finalists = climb(np.vstack([leaders, mixed]), self.iterations - first)
        best = finalists[finalists.values.argmax(axis=0, keepdims=True)]
        return replace(best, iterations=best.iterations + first)
