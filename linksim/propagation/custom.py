"""Paths from a user's own function, which gives those of one frame at a time."""

from collections.abc import Callable
from functools import lru_cache
from numbers import Integral
from typing import Any

import numpy as np

from linksim.errors import LinksimError
from linksim.parts import checked_array, title_of
from linksim.phy.paths import Paths
from linksim.propagation.sources import PathSource
from linksim.randomness import Stream, generator

# The checks before a run look at up to 4,000 frames, and these need not be worked out again.
_FRAMES_KEPT = 4096


def is_independent(function: Any) -> bool:
    """Whether a user's function says that its frames have no past."""
    return bool(getattr(function, "independent", False))


class OwnPaths(PathSource):
    """The log has room for `function.count` paths, or for the most that the `sampled` frames have.

    `sampled` holds those frames' indices and times.
    """

    def __init__(
        self,
        function: Callable[[float, np.random.Generator], Any],
        seed: int,
        sampled: tuple[np.ndarray, np.ndarray],
        most_paths: int,
    ) -> None:
        self._function, self._seed = function, seed
        self._title = title_of("paths function", function)
        self._frame = lru_cache(_FRAMES_KEPT)(self._checked)
        self.independent = is_independent(function)
        count = getattr(function, "count", None)
        if count is None:
            count = max(1, *map(len, self._each(*sampled)))
        if not (isinstance(count, Integral) and 1 <= int(count) <= most_paths):
            raise LinksimError(f"{self._title} may have 1 to {most_paths:,} paths, not {count!r}.")
        self.names = [f"path {index}" for index in range(count)]

    def paths(self, frames: np.ndarray, time_s: np.ndarray) -> Paths:
        shape = len(frames), len(self.names)
        normals = np.zeros((2, *shape, 3))
        normals[..., 1] = 1
        arrival, departure = normals
        padded = Paths(
            np.zeros(shape, complex), np.zeros(shape), np.zeros(shape), arrival, departure
        )
        for row, own in enumerate(self._each(frames, time_s)):
            if len(own) > shape[1]:
                raise LinksimError(
                    f"{self._title} returned {len(own)} paths at {time_s[row]:g} s, and the log "
                    f"has room for {shape[1]}. Set its attribute `count` to the most it returns."
                )
            for name in ("gain", "delay_s", "doppler_hz", "arrival", "departure"):
                getattr(padded, name)[row, : len(own)] = getattr(own, name)
        padded.gain[...] *= self.scale
        return padded

    def _each(self, frames: np.ndarray, time_s: np.ndarray) -> list[Paths]:
        return list(map(self._frame, frames.tolist(), time_s.tolist()))

    def _checked(self, frame: int, time_s: float) -> Paths:
        own = self._function(time_s, generator(self._seed, Stream.OWN_PATHS, frame))
        title = f"{self._title}, at {time_s:g} s,"
        if not isinstance(own, Paths):
            raise LinksimError(f"{title} must return a linksim.Paths, not a {type(own).__name__}.")
        if own.id is not None:
            raise LinksimError(f"{title} must leave id unset: a path is known by its position.")
        if own.wavefronts is not None:
            raise LinksimError(f"{title} must leave wavefronts unset: its waves are plane.")
        gain = checked_array(own.gain, title, "gain", {"path": None}, complex)
        if not len(gain):
            return Paths(gain, gain.real, gain.real, np.zeros((0, 3)), np.zeros((0, 3)))
        delay_s, doppler_hz = (
            checked_array(getattr(own, name), title, name, {"path": len(gain)}).copy()
            for name in ("delay_s", "doppler_hz")
        )
        if delay_s.min() < 0:
            raise LinksimError(f"{title} returned the delay_s {delay_s.min():g}, below zero.")
        directions = []
        for name in ("arrival", "departure"):
            vectors = checked_array(getattr(own, name), title, name, {"path": len(gain), "xyz": 3})
            lengths = np.sqrt((vectors * vectors).sum(axis=1, keepdims=True))
            if (off := np.abs(lengths - 1)).max() > 1e-2:
                raise LinksimError(
                    f"{title} must return unit vectors as {name}, not one of length "
                    f"{lengths.flat[off.argmax()]:.3g}."
                )
            directions.append(vectors / lengths)
        return Paths(gain.copy(), delay_s, doppler_hz, *directions)
