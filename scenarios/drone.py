"""A drone circles above a surface that faces the sky. The circle is a trajectory of our own."""

from dataclasses import dataclass

import numpy as np

import linksim


@dataclass
class Circle:
    radius_m: float
    height_m: float
    speed_m_s: float

    def state(self, time_s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        angle = self.speed_m_s / self.radius_m * time_s
        outward = np.stack([np.cos(angle), np.sin(angle), 0 * angle], axis=-1)
        forward = np.cross([0, 0, 1], outward)
        return self.radius_m * outward + [0, 0, self.height_m], self.speed_m_s * forward


roofs = [[35, 10, 18], [-20, 30, 12], [-5, -35, 22]]
scenario = linksim.Scenario(
    duration_s=2.0,
    frame_period_s=1e-3,
    link={"streams": 2},
    tx={"normal": [0, 0, 1], "up": [0, 1, 0]},
    rx={"normal": [0, 0, -1], "up": [0, 1, 0], "elements": [3, 3]},
    channel={"line_of_sight": True, "scatterers": [{"position_m": roof} for roof in roofs]},
    control={"policy": "triggered", "optimizer": "predictive", "latency_s": 0.002},
)
simulation = linksim.Simulation(scenario, trajectories={"rx": Circle(25, 50, 20)})
figures = linksim.summary(simulation.run("out/drone.h5", overwrite=True, progress=True))

print(f"gain over rigid: {figures['gain_over_rigid_bps_hz']:.2f} bit/s/Hz")
print(f"updates: {figures['updates']}")
linksim.plots.report("out/drone.h5", "out/drone.html", overwrite=True)
