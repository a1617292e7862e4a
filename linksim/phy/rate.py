"""The achievable rate of a frame, inter-carrier interference included."""

from dataclasses import replace

import numpy as np

from linksim.phy import banded
from linksim.phy.response import Response, reduce


def rate_bps_hz(
    response: Response, noise: float, size: int, prefix_phases: np.ndarray
) -> np.ndarray:
    """log₂ det(I + H̄H̄ᴴ / σ²) / N of each frame."""
    small = replace(response, rx=reduce(response.rx)[1], tx=reduce(response.tx)[1])
    silence = np.zeros((len(small), small.rx.shape[1], size), complex)
    return banded.solve(small, noise, prefix_phases, silence)[0] / size
