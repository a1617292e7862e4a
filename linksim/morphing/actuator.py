"""Elements that travel to their targets at a limited speed, along each of their axes at once."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np


@dataclass(frozen=True, eq=False)
class Actuator:
    """The move in progress. Arrays are [entry]; a new command makes a new value."""

    speed_m_s: np.ndarray
    origin_m: np.ndarray
    target_m: np.ndarray
    start_s: float = 0.0

    @classmethod
    def at_rest(cls, speed_m_s: np.ndarray, shapes_m: np.ndarray) -> Self:
        return cls(speed_m_s, shapes_m, shapes_m)

    @property
    def settled_s(self) -> float:
        return self.start_s + float(np.max(np.abs(self.target_m - self.origin_m) / self.speed_m_s))

    def shapes(self, time_s: np.ndarray | float) -> np.ndarray:
        """[..., entry], at times no earlier than `start_s`."""
        reach_m = np.multiply.outer(time_s - self.start_s, self.speed_m_s)
        return self.target_m.clip(self.origin_m - reach_m, self.origin_m + reach_m)

    def commanded(self, time_s: float, target_m: np.ndarray) -> Self:
        return replace(self, origin_m=self.shapes(time_s), target_m=target_m, start_s=time_s)
