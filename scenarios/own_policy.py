"""A policy of our own, against the periodic one: re-optimise once a path has turned far enough."""

from dataclasses import dataclass
from typing import Any

import numpy as np

import linksim


@dataclass
class WhenTurned:
    degrees: float
    _arrival: np.ndarray | None = None

    def decide(self, report: Any) -> bool:
        if self._arrival is not None and self._arrival.shape == report.arrival.shape:
            cosines = (self._arrival * report.arrival).sum(axis=1)
            if (cosines > np.cos(np.radians(self.degrees))).all():
                return False
        self._arrival = report.arrival
        return True


scenario = linksim.Scenario.load("highway").replace(metrics=["rate", "rigid_rate"])
for name, policy in {
    "every 20 ms": None,
    "after 10°": WhenTurned(10),
    "after 20°": WhenTurned(20),
}.items():
    figures = linksim.summary(linksim.Simulation(scenario, policy=policy).run())
    print(f"{name}: {figures['gain_over_rigid_bps_hz']:.2f} bit/s/Hz, {figures['updates']} updates")
