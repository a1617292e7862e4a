"""What every source of paths offers, and the simplest two: steady paths and random draws."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from linksim.phy.paths import Paths
from linksim.phy.surface import Pose, direction
from linksim.randomness import Stream, frame_uniforms


class PathSource(ABC):
    """A source gives the paths of any frames, in any order, and the same each time it is asked."""

    names: list[str]
    """The name of each path in the log."""

    independent = False
    """Whether every frame is a new draw, so that the past says nothing about it."""

    scale = 1.0
    """The one factor that keeps the source's gains near 1."""

    @property
    def unit_gain(self) -> float:
        """The absolute gain that a path's gain of 1 stands for, where the source has such gains."""
        return 1 / self.scale

    @property
    def ray_count(self) -> int:
        """How many paths the channel applies. The log may sum several of them into one."""
        return len(self.names)

    @abstractmethod
    def paths(self, frames: np.ndarray, time_s: np.ndarray) -> Paths: ...

    def logged(self, paths: Paths) -> Paths:
        """The paths as the log holds them and as MUSIC is scored against them."""
        return paths

    def poses(self, time_s: np.ndarray) -> tuple[Pose, Pose] | None:
        """The transmitter's and the receiver's own poses, where the source has a geometry."""
        return None

    def positions(self, time_s: np.ndarray) -> dict[str, np.ndarray]:
        """The log's datasets that say where things are, by name, where there is a geometry."""
        return {}


def from_earliest(delay_s: np.ndarray, present: np.ndarray) -> np.ndarray:
    """Delays [frame, path] counted from each frame's earliest path, and zero for absent paths."""
    earliest = np.min(delay_s, axis=1, where=present, initial=np.inf, keepdims=True)
    return np.subtract(delay_s, earliest, where=present, out=np.zeros_like(delay_s))


@dataclass(eq=False)
class SteadyPaths(PathSource):
    """A source of unchanging paths. `start` holds one frame: the paths at time zero."""

    start: Paths
    names: list[str]

    @property
    def ray_count(self) -> int:
        return self.start.gain.shape[1]

    def paths(self, frames: np.ndarray, time_s: np.ndarray) -> Paths:
        held = self.start[np.zeros(len(frames), int)]
        cycles = held.doppler_hz * time_s[:, None] % 1
        return replace(held, gain=self.scale * held.gain * np.exp(2j * np.pi * cycles))


@dataclass(eq=False)
class RandomPaths(PathSource):
    """A source of Rayleigh paths with uniform angles and delays, drawn from the frame's index."""

    seed: int
    count: int
    azimuth_deg: tuple[float, float]
    zenith_deg: tuple[float, float]
    max_delay_samples: int
    max_doppler_hz: float
    sample_rate_hz: float

    independent = True

    def __post_init__(self) -> None:
        self.names = [f"path {index}" for index in range(self.count)]

    def paths(self, frames: np.ndarray, time_s: np.ndarray) -> Paths:
        draws = frame_uniforms(self.seed, Stream.SCENE, frames, 8 * self.count)
        draws = np.ascontiguousarray(draws.reshape(len(frames), 8, self.count).swapaxes(0, 1))
        fading, phase, delay, heading = draws[:4]
        arrival, departure = direction(
            np.interp(draws[4:6], (0, 1), self.azimuth_deg),
            np.interp(draws[6:], (0, 1), self.zenith_deg),
        )
        return Paths(
            np.sqrt(-np.log1p(-fading) / self.count) * np.exp(2j * np.pi * phase),
            np.floor(delay * (self.max_delay_samples + 1)) / self.sample_rate_hz,
            self.max_doppler_hz * np.cos(2 * np.pi * heading),
            arrival,
            departure,
        )
