"""Seeded random traffic: scatterers that cross a box in both directions."""

import numpy as np

from linksim.phy.surface import tangents, unit
from linksim.propagation.trajectories import Straight


def vehicle(
    rng: np.random.Generator,
    center_m: np.ndarray,
    extent_m: np.ndarray,
    heading: np.ndarray,
    spread_deg: float,
    speed_m_s: float,
    crossing_s: float,
) -> Straight:
    """A scatterer that is somewhere in the box at `crossing_s`, whatever its speed.

    It travels along or against `heading`, turned sideways by a normal angle of deviation
    `spread_deg` and up or down by one of half that.
    """
    crossing_m = center_m + extent_m * rng.uniform(-0.5, 0.5, 3)
    forward = unit(heading) * rng.choice([-1, 1])
    yaw, pitch = np.radians(spread_deg) * rng.normal(size=2) * (1, 0.5)
    sideways, downward = tangents(forward)
    level = np.cos(yaw) * forward + np.sin(yaw) * sideways
    velocity = speed_m_s * (np.cos(pitch) * level + np.sin(pitch) * downward)
    return Straight(crossing_m - crossing_s * velocity, velocity)
