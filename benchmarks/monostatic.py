"""How well a monostatic link of 2 × 2 rigid elements places a car 40 m away, and traffic."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

import linksim
from benchmarks.targets import both_ends, header, show
from linksim.phy.surface import direction

SEEDS = range(8000, 8008)
RADAR = linksim.Scenario(
    duration_s=0.2,
    frame_period_s=2e-4,
    snr_db=20,
    metrics=["targets"],
    sensing={"monostatic": True},
    channel={"kind": "scatterers"},
    control={"policy": "rigid"},
)
CASES: dict[str, dict[str, Any]] = {
    "a car at 40 m": {},
    "the same at 0 dB": {"snr_db": 0},
    "misplaced by 0.02 λ, with phase noise": both_ends("position_error_wavelengths", 0.02)
    | {"link.phase_noise": "3gpp"},
}


def cars(keys: dict[str, Any]) -> Iterator[xr.Dataset]:
    """Each is up to 45° off the normal, and drives at 30 m/s in any level direction."""
    for seed in SEEDS:
        azimuth_deg, course_deg = np.random.default_rng(seed).uniform((45, 0), (135, 360))
        place, course = direction(np.array([azimuth_deg, course_deg]), np.array(90))
        car = {"position_m": 40 * place, "velocity_m_s": 30 * course}
        yield linksim.Simulation(
            RADAR.replace(keys | {"channel.scatterers": [car]}, seed=seed)
        ).run()


def main() -> None:
    header("at 20 dB")
    for name, keys in CASES.items():
        show(name, cars(keys))
    traffic = RADAR.replace({"channel.traffic": {"renew": True}})
    logs = (linksim.Simulation(traffic.replace(seed=seed)).run() for seed in SEEDS)
    show("five vehicles at 208 m/s, which come and go", logs)
