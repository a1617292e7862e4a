"""One run: the four processes, wired together on a timeline of their own."""

import copy
from collections.abc import Callable, Generator
from contextlib import suppress
from typing import Any

import numpy as np
import simpy
from simpy.core import EmptySchedule

from linksim.morphing.policies import Policy
from linksim.randomness import Stream, generator
from linksim.scenario.build_control import make_actuator, make_optimizer, make_policy
from linksim.scenario.build_link import make_adaptation, make_grid
from linksim.timeline.angles import AngleMeter
from linksim.timeline.channel import Truth
from linksim.timeline.meters import ExtraMeter
from linksim.timeline.real_units import in_real_units
from linksim.timeline.receiver import Meter
from linksim.timeline.reporting import PilotReporter, Rows, perfect_report
from linksim.timeline.setup import Setup
from linksim.timeline.shapes import IdealShapes, RandomShapes, Shaper, Steering
from linksim.timeline.timing import Timing


class Run:
    """`log_rows` gets the frames' rows as they are measured, and `log_update` each decision."""

    def __init__(
        self,
        setup: Setup,
        log_rows: Callable[[Rows], None],
        log_update: Callable[[dict[str, float]], None] = lambda update: None,
    ) -> None:
        scenario, parts, link, seed = setup.scenario, setup.parts, setup.link, setup.scenario.seed
        self._setup, self._log_rows = setup, log_rows
        self._twin = None if setup.twin is None else _Twin(setup.twin)
        self._odometer = _Odometer()
        self._env = env = simpy.Environment()
        self._error: BaseException | None = None
        sent, received, reports = (simpy.Store(env) for _ in range(3))
        truth = Truth(link, setup.clock, setup.source)
        optimizer = make_optimizer(scenario, link, parts.optimizer)
        shared: dict[str, Any] = {"env": env, "link": link, "clock": setup.clock}

        self.policy = make_policy(scenario) if parts.policy is None else _fresh(parts.policy)
        self.controller = controller = parts.controller(
            **shared,
            policy=self.policy,
            optimizer=optimizer,
            actuator=make_actuator(scenario, link),
            formats=setup.modem.formats,
            adaptation=make_adaptation(scenario, setup.modem),
            inbox=reports,
            log_update=log_update,
        )
        shapers: dict[str, Shaper] = {
            "ideal": IdealShapes(optimizer, truth, setup.batch_frames, setup.clock.frame_count),
            "random": RandomShapes(link, seed, setup.source.independent),
        }
        shaper = shapers.get(setup.policy, controller)
        steering = Steering(link, shaper, controller, truth, setup.reporting)
        carries_data = setup.detects or "angles" in scenario.metrics
        timing = Timing(setup.modem, setup.clock, carries_data)
        transmitter = parts.transmitter(
            **shared,
            modem=setup.modem,
            steering=steering,
            timing=timing,
            outbox=sent,
            rng=generator(seed, Stream.BITS) if carries_data else None,
            burst_frames=setup.burst_frames,
        )
        channel = parts.channel(
            **shared,
            truth=truth,
            hardware=setup.hardware,
            delays=setup.delays,
            foreseen=steering.foresees,
            inbox=sent,
            outbox=received,
            seed=seed,
        )
        self._receiver = parts.receiver(
            **shared,
            modem=setup.modem if setup.detects else None,
            link_meter=setup.link_meter,
            meters=_meters(setup),
            reporter=_reporter(setup),
            timing=timing,
            inbox=received,
            outbox=reports if setup.reporting else None,
            log_rows=self._log,
            batch_frames=setup.batch_frames,
        )
        if setup.reporting and scenario.control.csi == "perfect":
            # The sounding before time zero meets the paths and the shapes of the first frame.
            frames, time_s = np.zeros(1, int), np.zeros(1)
            shapes = (controller if setup.policy == "ideal" else shaper).shapes(frames, time_s)
            controller.aim_at(perfect_report(link, time_s, shapes, truth.paths(frames)), None)
        for process in (transmitter, channel, self._receiver, controller):
            env.process(self._guarded(process.run()))

    def advance(self, until: Callable[[], Any] = lambda: False) -> None:
        """Run to the end, or until something holds, and log every frame received by then."""
        with suppress(EmptySchedule):
            while self._error is None and not until():
                self._env.step()
        if self._error is not None:
            raise self._error
        self._receiver.flush()

    def _guarded(self, process: Generator[Any, Any, None]) -> Generator[Any, Any, None]:
        """simpy would build a new exception from the arguments of a process's own, and may fail."""
        try:
            yield from process
        except (Exception, KeyboardInterrupt, SystemExit) as error:
            self._error = error

    def _log(self, rows: Rows) -> None:
        setup, time_s = self._setup, rows["time_s"]
        rows = rows | setup.source.positions(time_s)
        if setup.route is not None:
            rows["route_m"] = self._odometer.read(np.asarray(setup.route.state(time_s)[0]))
        if "rigid_goodput" in setup.scenario.metrics:
            own = rows["goodput_bps_hz"]
            rows["rigid_goodput_bps_hz"] = self._twin.goodput(len(own)) if self._twin else own
        if budget := setup.scenario._budget:
            rows = in_real_units(rows, budget, setup.source.unit_gain)
        self._log_rows(rows)


class _Odometer:
    """The length of a terminal's way so far, in straight steps from frame to frame."""

    def __init__(self) -> None:
        self._last_m: np.ndarray | None = None
        self._total_m = 0.0

    def read(self, positions_m: np.ndarray) -> np.ndarray:
        """At the next frames' positions [frame, 3]. An absent terminal adds nothing."""
        before_m = positions_m[:1] if self._last_m is None else self._last_m
        steps_m = np.linalg.norm(np.diff(positions_m, axis=0, prepend=before_m), axis=1)
        route_m = np.append(self._total_m, np.nan_to_num(steps_m)).cumsum()[1:]
        self._last_m, self._total_m = positions_m[-1:], route_m[-1]
        return route_m


class _Twin:
    """The same link with flat surfaces, run alongside just as far as the log has come."""

    def __init__(self, setup: Setup) -> None:
        self._unread: list[float] = []
        self._run = Run(setup, lambda rows: self._unread.extend(rows["goodput_bps_hz"]))

    def goodput(self, frames: int) -> np.ndarray:
        """Of the next frames."""
        self._run.advance(lambda: len(self._unread) >= frames)
        goodput = np.array(self._unread[:frames])
        del self._unread[:frames]
        return goodput


def _fresh(policy: Policy) -> Policy:
    """A copy, so that every run starts alike. What holds a queue, a lock or a file has none."""
    try:
        return copy.deepcopy(policy)
    except (TypeError, RuntimeError, NotImplementedError, copy.Error):
        return policy


def _meters(setup: Setup) -> list[Meter]:
    meters: list[Meter] = [ExtraMeter(setup.parts.metrics or {})]
    if "angles" in setup.scenario.metrics:
        meters.append(AngleMeter(setup.scenario, setup.link, setup.sizes["source"]))
    if "targets" in setup.scenario.metrics:
        from linksim.timeline.targets import TargetMeter

        meters.append(TargetMeter(setup.scenario, setup.link, setup.clock, setup.source.poses))
    return meters


def _reporter(setup: Setup) -> PilotReporter | None:
    scenario, link = setup.scenario, setup.link
    if scenario.control.csi != "estimated":
        return None
    search = make_grid(scenario, link.rx).search
    return PilotReporter(link, setup.clock, search, scenario.sensing.max_tracks)
