"""The signal subspace of received samples, by principal component analysis.

In r rows of n samples, white noise of the power σ² gives no direction more energy than about
σ² (√r + √n)², which is the upper edge of the Marchenko–Pastur law.
"""

import numpy as np

from linksim.phy.batch import hermitian


def principal_directions(samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The energies [k] and the directions [row, k] of samples [row, n], strongest first."""
    rows, size = samples.shape
    if rows <= size:
        energy, vectors = np.linalg.eigh(samples @ hermitian(samples))
        return energy[::-1], vectors[:, ::-1]
    vectors, roots, _ = np.linalg.svd(samples, full_matrices=False)
    return roots**2, vectors


def noise_edge(noise: float, rows: int, size: int) -> float:
    """The most energy that noise of this power gives one direction."""
    return noise * (rows**0.5 + size**0.5) ** 2
