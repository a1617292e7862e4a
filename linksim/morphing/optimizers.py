"""Algorithm 1 of the paper, from one start or from several."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from linksim.morphing.actuator import Actuator
from linksim.morphing.ascent import Ascent, ascend
from linksim.morphing.isac import SensingTrade
from linksim.morphing.objective import Objective, RateObjective
from linksim.morphing.reports import PerfectReport, Report
from linksim.phy.batch import groups
from linksim.phy.link import Link
from linksim.phy.paths import Paths


@dataclass(frozen=True, eq=False)
class Plan:
    target_m: np.ndarray
    objective_before: float = np.nan
    objective_after: float = np.nan
    iterations: int = 0


@dataclass(frozen=True, eq=False)
class GradientAscent:
    """Fits the shapes to the paths of one instant. `uniforms` are [problem, `draws`]."""

    link: Link
    starts: int
    iterations: int
    warm_start: bool
    threshold: float
    penalty: float
    trade: SensingTrade | None

    reports_needed: ClassVar[int] = 1

    @property
    def draws(self) -> int:
        return self.starts * self.link.elements

    def plan(
        self, reports: Sequence[Report], actuator: Actuator, start_s: float, uniforms: np.ndarray
    ) -> Plan:
        """Where to send the elements, which `actuator` moves until `start_s`."""
        report, current = reports[-1], actuator.shapes(start_s)
        if isinstance(report, PerfectReport):
            objective = self._objective(report.paths)
        else:
            objective = report.averaged(report.arrival[None], report.departure[None], 0.0, 64)
        starts = self._random_starts(uniforms)
        if self.warm_start:
            starts[:, 0] = current
        return plan_of(objective, current, self._solved(objective, starts, report.paths))

    def ideal(self, paths: Paths, uniforms: np.ndarray) -> np.ndarray:
        """Shapes [frame, element], each for its own frame."""
        shapes = np.zeros((len(paths), self.link.elements))
        instants = self.link.response(paths, shapes).instants(self.link.waveform.size)
        for _, rows in groups(instants):
            part, starts = paths[rows], self._random_starts(uniforms[rows])
            shapes[rows] = self._solved(self._objective(part), starts, part).shapes
        return shapes

    def _objective(self, paths: Paths) -> RateObjective:
        return RateObjective.of_frames(self.link, paths, self.threshold, self.penalty)

    def _random_starts(self, uniforms: np.ndarray) -> np.ndarray:
        return self.link.random_shapes(uniforms.reshape(len(uniforms), self.starts, -1))

    def _best(
        self, objective: Objective, starts: np.ndarray, limits_m: np.ndarray, iterations: int
    ) -> Ascent:
        """Each problem's best climb from starts [problem, start, element]."""
        problems, count, _ = starts.shape
        climbs = self._climbs(objective, starts, limits_m, iterations)
        winners = climbs.values.reshape(problems, count).argmax(axis=1)
        return climbs[np.arange(problems) * count + winners]

    def _climbs(
        self, objective: Objective, starts: np.ndarray, limits_m: np.ndarray, iterations: int
    ) -> Ascent:
        problems, count, _ = starts.shape
        flat, rows = starts.reshape(problems * count, -1), np.arange(problems).repeat(count)
        wavelength_m = self.link.tx.wavelength_m
        return ascend(objective, flat.clip(*limits_m), rows, limits_m, wavelength_m, iterations)

    def _solved(self, objective: Objective, starts: np.ndarray, sensed: Paths) -> Ascent:
        best = self._best(objective, starts, limits_m := self.link.limits_m, self.iterations)
        return self.trade.improve(objective, best, limits_m, sensed) if self.trade else best


def plan_of(objective: Objective, current: np.ndarray, best: Ascent) -> Plan:
    before = objective(current[None], np.zeros(1, int))[0][0]
    return Plan(best.shapes[0], float(before), float(best.values[0]), int(best.iterations[0]))
