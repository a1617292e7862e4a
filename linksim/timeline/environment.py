"""A scenario as a Gymnasium environment, in which an agent chooses the shapes."""

import os
from dataclasses import dataclass, fields
from functools import cache
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from linksim.errors import LinksimError, collected_warnings
from linksim.morphing.optimizers import Plan
from linksim.morphing.policies import Periodic, Policy
from linksim.morphing.reports import Report
from linksim.phy.link import Link
from linksim.scenario.check_keys import check_boxes
from linksim.scenario.scenario import Scenario, as_scenario
from linksim.timeline.parts import Parts
from linksim.timeline.reporting import Rows
from linksim.timeline.run import Run
from linksim.timeline.setup import Setup

try:
    import gymnasium
except ImportError:
    raise LinksimError(
        'MorphingEnv needs Gymnasium. In a clone of linksim, run: pip install ".[rl]"'
    ) from None

# An observation has room for so many true paths at most, and so many numbers for each.
_MOST_PATHS = 32
_PER_PATH = 8
# The range of the episodes' random seeds, far above those that sweeps count up through.
_TRAINING_SEEDS = 2**32, 2**53
# The first of these that a run logs is the reward.
_REWARDS = ("goodput_bps_hz", "rate_bps_hz", "rigid_goodput_bps_hz", "rigid_rate_bps_hz")


@dataclass
class _Waiting:
    """A policy that moves nothing, and keeps the first report of each period for the agent."""

    timer: Periodic
    report: Report | None = None

    def decide(self, report: Report) -> bool:
        if self.timer.decide(report):
            self.report = report
        return False


@dataclass
class Agent:
    """A policy that gives an agent what the environment would, when the environment would."""

    agent: Any
    timer: Periodic
    entries: int
    path_slots: int

    def decide(self, report: Report) -> bool | np.ndarray:
        if not self.timer.decide(report):
            return False
        if report.link.entries != self.entries:
            raise LinksimError(
                f"The agent's actions have {self.entries} numbers, but the shapes of this scenario "
                f"have {report.link.entries}. Keep the elements and the axes that they move along."
            )
        observation = _observation(report, self.path_slots)
        if hasattr(self.agent, "predict"):
            action, _ = self.agent.predict(observation, deterministic=True)
        else:
            action = self.agent(observation)
        return _shapes(action, report.link)


class MorphingEnv(gymnasium.Env):
    """An episode is one run of the scenario, and a step is one `control.period_s`.

    An action holds a number for each entry of the shapes: −1 is the low end of its range, 0 is at
    rest and 1 is the high end. The reward is the step's mean rate, or its goodput on a coded link.
    docs/reference/python.md describes the observation. `parts` go to `Simulation`.
    """

    def __init__(
        self,
        scenario: Scenario | str | os.PathLike[str],
        *,
        render_mode: None = None,
        **parts: Any,
    ) -> None:
        if render_mode is not None:
            # Stable-Baselines3 asks for "rgb_array" first, and does without after a TypeError.
            raise _NoRendering(f"MorphingEnv draws nothing, so render_mode={render_mode!r} fails.")
        if unknown := parts.keys() - ({f.name for f in fields(Parts)} - {"policy", "optimizer"}):
            raise LinksimError(f"MorphingEnv takes no {min(unknown)}=.")
        scenario = as_scenario(scenario)
        kept = [
            name for name in scenario.metrics if name in ("rate", "rigid_rate", "rigid_goodput")
        ]
        if scenario.link.coding == "none" and "rate" not in kept:
            kept.append("rate")
        self.scenario = scenario.replace({"control.policy": "periodic"}, metrics=kept)
        self.report: Report | None = None
        self._parts = Parts(policy=_Waiting(Periodic(scenario.control.period_s)), **parts)
        setup = Setup.checked(self.scenario, self._parts)
        # An agent explores all of its actions, so none of them may break a minimum gap.
        check_boxes(self.scenario, setup.link)
        self._link = setup.link
        # The seed of the episode and its moves so far, which are None unless one is under way.
        self._seed: int | None = None
        self._moves: tuple[np.ndarray, ...] | None = None
        self._run: Run | None = None
        self._rows: list[Rows] = []
        if scenario.control.csi == "estimated":
            self._path_slots = scenario.sensing.max_tracks
        else:
            self._path_slots = min(setup.source.ray_count, _MOST_PATHS)
        entries = setup.link.entries
        self.action_space = gymnasium.spaces.Box(-1, 1, (entries,), np.float32)
        size = entries + _PER_PATH * self._path_slots
        self.observation_space = gymnasium.spaces.Box(-1, 1, (size,), np.float32)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Without `seed`, the first episode has the scenario's own, and later ones draw theirs."""
        super().reset(seed=seed)
        if seed is None and self._seed is None:
            seed = self.scenario.seed
        elif seed is None:
            seed = int(self.np_random.integers(*_TRAINING_SEEDS))
        self._run = self._replayed(seed, ())
        self._seed, self._moves = seed, ()
        return self._observation(), {"seed": seed}

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        if self._moves is None:
            raise LinksimError("The episode is over, or has not begun. Call reset first.")
        shapes = _shapes(action, self._link)
        self._run = self._run or self._replayed(self._seed, self._moves)
        self._moves += (shapes,)
        info, over = self._move(self._run, shapes)
        if over:
            self._run = self._moves = None
        return self._observation(), next(iter(info.values())), False, over, info

    def policy(self, agent: Any) -> Policy:
        """A trained agent as the `policy=` of a simulation, a sweep or a cadence study.

        `agent` is a function from an observation to an action, or has the method `predict` of
        Stable-Baselines3.
        """
        if hasattr(getattr(agent, "policy", None), "predict"):
            agent = agent.policy  # The network alone, without the buffers and files of training.
        if not (callable(agent) or hasattr(agent, "predict")):
            raise LinksimError(
                "An agent must be a function from an observation to an action, or have a method "
                f"predict. {agent!r:.60} is neither."
            )
        timer = Periodic(self.scenario.control.period_s)
        return Agent(agent, timer, self._link.entries, self._path_slots)

    def __getstate__(self) -> dict[str, Any]:
        """Running processes cannot be copied, so a copy replays the episode at its next step."""
        return vars(self) | {"_run": None, "_rows": []}

    def _replayed(self, seed: int | None, moves: tuple[np.ndarray, ...]) -> Run:
        """A run with this seed, at the decision that follows these moves."""
        with collected_warnings():
            setup = Setup.checked(self.scenario.replace(seed=seed), self._parts)
        self._rows = []
        run = Run(setup, self._rows.append)
        self._advance(run)
        for shapes in moves:
            self._move(run, shapes)
        return run

    def _move(self, run: Run, shapes: np.ndarray) -> tuple[dict[str, float], bool]:
        """The means over the step that begins with this move, and whether it is the last."""
        run.controller.command(Plan(shapes))
        over = not self._advance(run)
        rows = {
            name: np.concatenate([each[name] for each in self._rows])
            for name in _REWARDS
            if name in self._rows[0]
        }
        if not over:
            # The frame just reported on opens the next step.
            self._rows[:] = [{name: values[-1:] for name, values in rows.items()}]
            rows = {name: values[:-1] for name, values in rows.items()}
        return {name: float(values.mean()) for name, values in rows.items()}, over

    def _advance(self, run: Run) -> bool:
        """Run on to the next decision, and say whether there is one."""
        policy = run.policy
        assert isinstance(policy, _Waiting)
        policy.report = None
        with _thread_pools().limit(limits=1):
            run.advance(lambda: policy.report)
        self.report = policy.report or self.report
        return policy.report is not None

    def _observation(self) -> np.ndarray:
        assert self.report is not None
        return _observation(self.report, self._path_slots)


class _NoRendering(LinksimError, TypeError):
    """What a constructor without `render_mode` would raise, with its cause."""


@cache
def _thread_pools() -> ThreadpoolController:
    """Finding the pools takes longer than a step."""
    return ThreadpoolController()


def _shapes(action: Any, link: Link) -> np.ndarray:
    low, high = link.limits_m
    try:
        action = np.asarray(action, float)
    except (TypeError, ValueError):
        action = np.array(np.nan)
    if action.shape != low.shape or not (np.abs(action) <= 1 + 1e-6).all():
        raise LinksimError(f"An action must be {len(low)} numbers, each from -1 to 1.")
    return (action * np.where(action < 0, -low, high)).clip(low, high)


def _observation(report: Report, path_slots: int) -> np.ndarray:
    """The shapes as an action would give them, and then the strongest paths by their ids."""
    link = report.link
    reach_m = np.where(report.shapes < 0, -link.limits_m[0], link.limits_m[1])
    shapes = np.divide(report.shapes, reach_m, np.zeros(link.entries), where=reach_m > 0)
    paths = np.zeros((path_slots, _PER_PATH))
    if report.tracking:
        delays = report.delay_s * link.sampling.rate_hz / max(link.prefix, 1)
        each = report.power / (1 + report.power), delays, report.arrival, report.departure
        strongest = np.sort(np.argsort(-report.power, kind="stable")[:path_slots])
        paths[: len(strongest)] = np.column_stack(each)[strongest]
    return np.concatenate([shapes, paths.ravel()]).clip(-1, 1).astype(np.float32)
