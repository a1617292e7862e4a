"""Digital precoders and combiners with orthonormal columns."""

import numpy as np


def eigen_beams(steering: np.ndarray, amplitudes: np.ndarray, count: int) -> np.ndarray:
    """Leading eigenvectors [..., element, count] of Σ_p amplitudes_p² a_p a_pᴴ."""
    weighted = steering * amplitudes[..., None, :]
    return np.linalg.svd(weighted, full_matrices=count > steering.shape[-1])[0][..., :count]


def dft_beams(elements: int, count: int) -> np.ndarray:
    cycles = np.outer(np.arange(elements), np.arange(count)) / elements
    return np.exp(-2j * np.pi * cycles) / np.sqrt(elements)
