"""The propagation paths of a batch of frames."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from linksim.phy.batch import Batch


@dataclass(frozen=True, eq=False)
class Wavefronts(Batch):
    """How far each path's waves are centred from each surface's origin, [frame, path].

    With a `rotation` [frame, 3, 3], path 0 is the direct one, whose waves are centred on every
    element of the other surface. It turns a row vector of the receiver's frame into the
    transmitter's.
    """

    arrival_range_m: np.ndarray
    departure_range_m: np.ndarray
    rotation: np.ndarray | None = None

    def of_paths(self, paths: np.ndarray) -> Self:
        """With only the paths whose indices are given, [frame, path]."""
        own = np.arange(len(self))[:, None], paths
        direct = paths.size and not paths[:, 0].any()
        rotation = self.rotation if direct else None
        return type(self)(self.arrival_range_m[own], self.departure_range_m[own], rotation)


@dataclass(frozen=True, eq=False)
class Paths(Batch):
    """The paths along which a signal travels from one surface to the other.

    Arrays are [path] for one frame, as a user's function returns them, or [frame, path]. `arrival`
    and `departure` have one more axis: they are unit vectors (x, y, z) in their surface's frame,
    and both point away from it. A path that is absent has zero gain. Where several paths use one
    column in turn, whole numbers `id` tell them apart. Otherwise a path's id is its column.
    Without `wavefronts` all ranges are infinite, so the waves are plane.
    """

    gain: np.ndarray
    delay_s: np.ndarray
    doppler_hz: np.ndarray
    arrival: np.ndarray
    departure: np.ndarray
    id: np.ndarray | None = None
    wavefronts: Wavefronts | None = None

    @property
    def present(self) -> np.ndarray:
        return self.gain != 0

    @property
    def plane(self) -> Self:
        """The same paths with plane waves."""
        return self if self.wavefronts is None else replace(self, wavefronts=None)

    def of_paths(self, paths: np.ndarray) -> Self:
        """With only the paths whose indices are given, [frame, path]."""
        own, fronts = (np.arange(len(self))[:, None], paths), self.wavefronts
        arrays = self.gain, self.delay_s, self.doppler_hz, self.arrival, self.departure
        gain, delay_s, doppler_hz, arrival, departure = (each[own] for each in arrays)
        return type(self)(
            *(gain, delay_s, doppler_hz, arrival, departure),
            id=None if self.id is None else self.id[own],
            wavefronts=None if fronts is None else fronts.of_paths(paths),
        )

    def only_present(self) -> Self:
        """Without the absent paths, of which every frame must have equally many."""
        return self.of_paths(np.nonzero(self.present)[1].reshape(len(self), -1))
