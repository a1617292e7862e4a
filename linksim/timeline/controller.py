"""The process that turns reports into shapes, beams and formats."""

import math
from collections import deque
from collections.abc import Callable, Generator, Sequence
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import simpy

from linksim.errors import LinksimError
from linksim.modem.frames import Acks, Format
from linksim.morphing.actuator import Actuator
from linksim.morphing.optimizers import Optimizer, Plan
from linksim.morphing.policies import Policy
from linksim.morphing.reports import Report
from linksim.parts import checked_shapes, title_of
from linksim.phy.link import Link
from linksim.scenario.clock import Clock
from linksim.timeline.messages import Setting

if TYPE_CHECKING:
    from linksim.modem.adaptation import LinkAdaptation

# The reports kept for optimisers: two default control periods, thinned to at most so many.
_HISTORY_S = 0.04
_HISTORY_REPORTS = 64


class FIMController:
    """Chooses the shapes, the beams and the frames' format from the reports so far.

    It knows nothing of the scene. Override `decide` to choose shapes in another way.
    """

    def __init__(
        self,
        *,
        env: simpy.Environment,
        link: Link,
        clock: Clock,
        policy: Policy,
        optimizer: Optimizer,
        actuator: Actuator,
        formats: Sequence[Format],
        adaptation: "LinkAdaptation | None",
        inbox: simpy.Store,
        log_update: Callable[[dict[str, float]], None],
    ) -> None:
        self.env, self.link, self.clock = env, link, clock
        self.reports: deque[Report] = deque()
        self._policy, self._optimizer, self._adaptation = policy, optimizer, adaptation
        self._inbox, self._log_update = inbox, log_update
        # The move under way, and the one that will be once every decision so far has started.
        self._moving = self._planned = actuator
        self._starts: deque[int] = deque()
        self._wanted = False
        # The report that the beams are aimed by, which is the last one that held any paths.
        self.aimed_by: Report | None = None
        self._format = formats[0] if adaptation is None else adaptation.choice
        self._beams = link.beams(actuator.origin_m[None], None, self._format.streams)

    def run(self) -> Generator[simpy.Event, Any, None]:
        while True:
            report, acks = yield self._inbox.get()
            if report.tracking:
                self._remember(report)
            self.aim_at(report, acks)
            wish = self.decide(report)
            plan = None if wish is None else self._plan(wish, report, title_of("controller", self))
            if plan is not None:
                self.command(plan)

    def decide(self, report: Report) -> Any:
        """Returns None, or what a policy may: True, False or shapes.

        This one asks the policy, and returns None or a plan that a subclass can pass on.
        """
        return self._plan(self._policy.decide(report), report, title_of("policy", self._policy))

    def last_settled_frame(self, first: int) -> int:
        last = self.clock.next_reported(first)
        return min(last, self.clock.first_frame_from(self._starts[0]) - 1) if self._starts else last

    def shapes(self, frames: np.ndarray, time_s: np.ndarray) -> np.ndarray:
        return self._moving.shapes(time_s)

    def setting(self, frames: np.ndarray, time_s: np.ndarray) -> Setting:
        """The shapes, the beams and the format that the decisions so far give these frames."""
        (precoder, combiner), mcs, count = self._beams, self._format.mcs, len(frames)
        return Setting(
            self.shapes(frames, time_s),
            precoder.repeat(count, 0),
            None if combiner is None else combiner.repeat(count, 0),
            None if mcs is None else np.full(count, mcs),
        )

    def aim_at(self, report: Report, acks: Acks | None) -> None:
        """Choose the format and the beams of the frames to come."""
        if report.tracking:
            self.aimed_by = report
        if self._adaptation is not None:
            paths = report.paths if report.tracking else None
            ahead_s = max(self.clock.feedback_period, self.clock.period) / self.clock.rate_hz
            acks = Acks.none() if acks is None else acks
            self._adaptation.hear(report.time_s, paths, report.shapes, report.steady(ahead_s), acks)
            self._format = self._adaptation.choice
        aim = self.aimed_by or report
        paths = aim.paths if aim.tracking else None
        self._beams = self.link.beams(aim.shapes[None], paths, self._format.streams)

    def _plan(self, wish: Any, report: Report, title: str) -> Plan | None:
        """A wish to re-optimise waits until the paths are tracked and enough reports are in."""
        if isinstance(wish, Plan):
            return wish
        if isinstance(wish, tuple | list) or np.size(wish) > 1:
            self._wanted = False
            return Plan(self._checked(wish, title))
        flag = False if wish is None else np.asarray(wish).item()
        if not isinstance(flag, Real) or math.isnan(flag):
            raise LinksimError(f"{title} must return True, False or shapes, not {wish!r:.60}.")
        self._wanted |= bool(flag)
        informed = report.tracking and len(self.reports) >= self._optimizer.reports_needed
        if not (self._wanted and informed):
            return None
        self._wanted = False
        start_s = (self.env.now + self.clock.latency) / self.clock.rate_hz
        plan = self._optimizer.plan(self.reports, self._planned, start_s)
        if fault := self.link.gap_fault(plan.target_m):
            raise LinksimError(
                f"{title} asked the built-in optimiser for shapes, but that needs a box of its own "
                f"for each element. {fault} Return shapes, or pass optimizer= too."
            )
        return plan

    def _remember(self, report: Report) -> None:
        """Keep the last 40 ms, thinned evenly when reports are dense."""
        reports = self.reports
        spacing_s = _HISTORY_S / _HISTORY_REPORTS
        if len(reports) > 3 and reports[-1].time_s - reports[-2].time_s < spacing_s:
            reports.pop()
        reports.append(report)
        while len(reports) > 3 and reports[0].time_s < report.time_s - _HISTORY_S:
            reports.popleft()

    def command(self, plan: Plan) -> None:
        """Start a move once the latency has passed, and log the decision."""
        start = int(self.env.now) + self.clock.latency
        move = self._planned = self._planned.commanded(start / self.clock.rate_hz, plan.target_m)
        self._starts.append(start)
        self.env.process(self._start(move))
        self._log_update(
            {
                "requested_s": self.env.now / self.clock.rate_hz,
                "started_s": move.start_s,
                "settled_s": move.settled_s,
                "objective_before": plan.objective_before,
                "objective_after": plan.objective_after,
                "iterations": plan.iterations,
                "travel_m": np.abs(move.target_m - move.origin_m).sum(),
            }
        )

    def _start(self, move: Actuator) -> Generator[simpy.Event, None, None]:
        yield self.env.timeout(self.clock.latency)
        self._moving = move
        self._starts.popleft()

    def _checked(self, shapes: Any, title: str) -> np.ndarray:
        """The transmit and the receive shape, or one array that holds both."""
        link = self.link
        if len(shapes) == 2 and np.ndim(shapes[0]):
            if [np.shape(shape) for shape in shapes] != [(link.tx.entries,), (link.rx.entries,)]:
                raise LinksimError(
                    f"{title} must return True, False, or two shapes of {link.tx.entries} and "
                    f"{link.rx.entries} positions."
                )
            shapes = link.joined(np.asarray(shapes[0]), np.asarray(shapes[1]))
        return checked_shapes(shapes, title, link)
