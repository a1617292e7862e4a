"""What every optimiser shares, and gradient ascent from one start or from several.

From one start it is `gradient`, which is Algorithm 1 of the paper. From several it is `multistart`.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from linksim.morphing.actuator import Actuator
from linksim.morphing.ascent import Ascent, ascend
from linksim.morphing.isac import SensingTrade
from linksim.morphing.objective import Objective, RateObjective
from linksim.morphing.reports import PerfectReport, Report
from linksim.morphing.span import Score
from linksim.phy.batch import groups
from linksim.phy.late import split_late
from linksim.phy.link import Link
from linksim.phy.paths import Paths
from linksim.randomness import Stream, frame_uniforms, generator


@dataclass(frozen=True, eq=False)
class Plan:
    """Where the elements are to go, and what the optimiser expects of the move."""

    target_m: np.ndarray
    objective_before: float = np.nan
    objective_after: float = np.nan
    iterations: int = 0


@dataclass(frozen=True, eq=False)
class Problems:
    """A batch of problems to search, one for each row of `paths`.

    The controller poses one, from its `reports`. The ideal policy poses one for each of `frames`.
    `shapes_m` [entry] is where the elements are.
    """

    objective: Objective
    paths: Paths
    shapes_m: np.ndarray
    reports: Sequence[Report] = ()
    frames: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class Optimizer(ABC):
    """Chooses the shapes of one run. It poses the problems, and a subclass searches them.

    `score` is the quantity to maximise, and `threshold` and `penalty` are the paper's constraint on
    the received power. A `trade` then gives up a little of the result for better sensing.
    """

    link: Link
    seed: int
    start_m: np.ndarray
    score: Score
    threshold: float
    penalty: float
    trade: SensingTrade | None

    reports_needed: ClassVar[int] = 1

    @abstractmethod
    def search(self, problems: Problems) -> Ascent:
        """The best shapes found for each problem."""

    @cached_property
    def rng(self) -> np.random.Generator:
        """The stream that the controller's decisions draw from, one after another."""
        return generator(self.seed, Stream.OPTIMIZER)

    def plan(self, reports: Sequence[Report], actuator: Actuator, start_s: float) -> Plan:
        """Where to send the elements, which `actuator` moves until `start_s`."""
        report, current = reports[-1], actuator.shapes(start_s)
        if isinstance(report, PerfectReport):
            objective = self.objective(report.paths)
        else:
            objective = replace(report.ergodic_rate, score=self.score)
        best = self._solved(Problems(objective, report.paths, current, reports))
        return plan_of(objective, current, best)

    def ideal(self, frames: np.ndarray, paths: Paths) -> np.ndarray:
        """Shapes [frame, entry], each fitted to its own frame's true paths."""
        shapes = np.zeros((len(paths), self.link.entries))
        covered = split_late(self.link.response(paths.plane, shapes), self.link.prefix)[0]
        instants = covered.instants(self.link.waveform.size)
        for _, rows in groups(instants):
            part = paths[rows]
            problems = Problems(self.objective(part), part, self.start_m, frames=frames[rows])
            shapes[rows] = self._solved(problems).shapes
        return shapes

    def objective(self, paths: Paths) -> RateObjective:
        """What is maximised, with one problem for each frame of these true paths."""
        objective = RateObjective.of_frames(self.link, paths, self.threshold, self.penalty)
        return replace(objective, score=self.score)

    def _solved(self, problems: Problems) -> Ascent:
        best = self.search(problems)
        if self.trade is None:
            return best
        return self.trade.improve(problems.objective, best, self.link.limits_m, problems.paths)


@dataclass(frozen=True, eq=False)
class GradientAscent(Optimizer):
    """Climbs from random starts, on all the problems of a batch at once."""

    starts: int
    iterations: int
    warm_start: bool

    def search(self, problems: Problems) -> Ascent:
        draws = self.starts * self.link.entries
        if problems.frames is None:
            uniforms = self.rng.random((1, draws))
        else:
            uniforms = frame_uniforms(self.seed, Stream.OPTIMIZER, problems.frames, draws)
        starts = self.link.random_shapes(uniforms.reshape(len(uniforms), self.starts, -1))
        if self.warm_start and problems.frames is None:
            starts[:, 0] = problems.shapes_m
        count, limits_m = len(starts), self.link.limits_m
        climbs = ascend(
            problems.objective,
            starts.reshape(count * self.starts, -1).clip(*limits_m),
            np.arange(count).repeat(self.starts),
            limits_m,
            self.link.tx.wavelength_m,
            self.iterations,
        )
        winners = climbs.values.reshape(count, self.starts).argmax(axis=1)
        return climbs[np.arange(count) * self.starts + winners]


def plan_of(objective: Objective, current: np.ndarray, best: Ascent) -> Plan:
    before = objective(current[None], np.zeros(1, int))[0][0]
    return Plan(best.shapes[0], float(before), float(best.values[0]), int(best.iterations[0]))
