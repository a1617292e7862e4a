"""The share of the ideal gain that each controller keeps, with the ideal run on every frame."""

from functools import partial
from typing import Any

import numpy as np

import linksim
from benchmarks.measure import ROOT, row
from linksim.logs.statistics import ratio_interval
from linksim.studies.pool import Pool

CONTROLLERS: dict[str, dict[str, Any]] = {
    "Algorithm 1": {"control.optimizer": "gradient"},
    "Algorithm 1, warm start": {"control.optimizer": "gradient", "control.warm_start": True},
    "`multistart`": {"control.optimizer": "multistart"},
    "`predictive`": {},
    "`predictive`, estimated paths": {"control.csi": "estimated"},
}
IDEAL = {"control.policy": "ideal", "control.optimizer": "multistart"}
SEEDS_OF_NOISE = 8


def gain(scenario: linksim.Scenario) -> float:
    """A fixed scene has only its noise to vary, and one false path can halve a run's gain."""
    varies = scenario.control.csi == "estimated" and not scenario.channel.traffic
    means = []
    for seed in range(scenario.seed, scenario.seed + (SEEDS_OF_NOISE if varies else 1)):
        log = linksim.Simulation(scenario.replace(seed=seed)).run()
        means.append((log.rate_bps_hz - log.rigid_rate_bps_hz).where(log.time_s >= 0.02).mean())
    return float(np.mean(means))


def main() -> None:
    crossing = [linksim.Scenario.load(path) for path in sorted(ROOT.glob("data/crossing_*.toml"))]
    traffic = crossing[0].replace({"channel.scatterers": [], "channel.traffic": {"count": 5}})
    scenes = [*crossing, *(traffic.replace(seed=1000 + index) for index in range(20))]
    with Pool(None, None) as pool:

        def gains(keys: dict[str, Any]) -> np.ndarray:
            calls = {i: partial(gain, scene.replace(keys)) for i, scene in enumerate(scenes)}
            return np.array(list(pool.results(calls, lambda done, total: None).values()))

        ideal, count = gains(IDEAL), len(crossing)
        row(
            "controller",
            "crossings, 20 ms",
            "traffic, 20 ms",
            "crossings, 50 ms",
            "traffic, 50 ms",
            header=True,
        )
        for name, keys in CONTROLLERS.items():
            cells = []
            for period_s in (0.02, 0.05):
                own = gains(keys | {"control.period_s": period_s})
                share, _, high = ratio_interval(own[count:], ideal[count:])
                cells += [
                    f"{own[:count].sum() / ideal[:count].sum():.0%}",
                    f"{share:.0%} ± {100 * (high - share):.0f}",
                ]
            row(name, *cells)
