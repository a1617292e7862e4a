"""The propagation paths of a batch of frames."""

from dataclasses import dataclass

import numpy as np

from linksim.phy.batch import Batch


@dataclass(frozen=True, eq=False)
class Paths(Batch):
    """Arrays [frame, path]; directions have a third axis (x, y, z) in their array's frame.

    Both directions point away from the array. A path that is absent in a frame has zero gain
    there and any finite value elsewhere.
    """

    gain: np.ndarray
    delay_s: np.ndarray
    doppler_hz: np.ndarray
    arrival: np.ndarray
    departure: np.ndarray

    @property
    def present(self) -> np.ndarray:
        return self.gain != 0

    def only_present(self) -> "Paths":
        """Without the absent paths, of which every frame must have equally many."""
        present = self.present
        return Paths(
            *(
                column[present].reshape(len(self), -1, *column.shape[2:])
                for column in self._columns()
            )
        )
