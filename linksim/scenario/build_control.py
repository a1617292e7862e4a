"""The actuator, the policy and the optimiser that a scenario's keys describe."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from linksim.morphing.actuator import Actuator
from linksim.morphing.custom import OwnOptimizer, Problem
from linksim.morphing.goodput import Goodput
from linksim.morphing.isac import SensingTrade
from linksim.morphing.objective import log_det
from linksim.morphing.optimizers import GradientAscent, Optimizer
from linksim.morphing.policies import Never, Periodic, Policy, Triggered
from linksim.morphing.predictive import Predictive
from linksim.morphing.span import Score
from linksim.phy.link import Link
from linksim.scenario.build_link import make_formats, make_grid
from linksim.scenario.scenario import Scenario


def start_shapes(scenario: Scenario, link: Link) -> np.ndarray:
    """Where the elements are at time zero [entry], in metres. Those that slide are at rest."""
    ends = (scenario.tx, link.tx), (scenario.rx, link.rx)
    shapes = [keys.shape_wavelengths or np.zeros(surface.size) for keys, surface in ends]
    return np.concatenate([*shapes, np.zeros(link.entries - link.elements)]) * scenario.wavelength_m


def make_actuator(scenario: Scenario, link: Link) -> Actuator:
    speeds = scenario.tx.morph_speed_m_s, scenario.rx.morph_speed_m_s
    speed_m_s = np.repeat(speeds, (link.tx.size, link.rx.size))[link.entry_element]
    return Actuator.at_rest(speed_m_s, start_shapes(scenario, link))


def make_policy(scenario: Scenario) -> Policy:
    control = scenario.control
    if control.policy == "triggered":
        return Triggered(control.trigger_drop, control.hold_off_s, control.trigger_reports)
    if control.policy == "periodic":
        return Periodic(control.period_s, control.period_offset * control.period_s)
    return Periodic(math.inf) if control.policy == "once" else Never()


def make_optimizer(
    scenario: Scenario, link: Link, own: Callable[[Problem], ArrayLike] | None = None
) -> Optimizer:
    """The optimiser of one run. A user's `own` takes the place of `control.optimizer`."""
    control = scenario.control
    trade = SensingTrade(link, make_grid(scenario, link.rx), control.rate_allowance)
    score: Score = log_det
    if control.objective == "goodput":
        score = Goodput.of(link, make_formats(scenario, link))
    shared: dict[str, Any] = {
        "link": link,
        "seed": scenario.seed,
        "start_m": start_shapes(scenario, link),
        "score": score,
        "threshold": control.sensing_threshold,
        "penalty": control.penalty,
        "trade": trade if control.objective == "isac" else None,
    }
    if own is not None:
        return OwnOptimizer(**shared, function=own)
    shared |= {
        "starts": 1 if control.optimizer == "gradient" else control.starts,
        "iterations": control.iterations,
        "warm_start": control.warm_start,
    }
    if control.optimizer == "predictive":
        return Predictive(**shared, period_s=control.period_s, horizon_s=control.horizon_s)
    return GradientAscent(**shared)
