"""Variable projection, for matrices that are sums of g · left · rightᵀ with one term for each path.

Every snapshot has gains g of its own, which are solved for and projected out. The outer products
are never formed, so the cost follows the sum of a matrix's two sizes and not their product.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from linksim.phy.batch import power

# This share of a term's own energy keeps the gains finite where two paths look alike. A judgement.
_RIDGE = 1e-4


@dataclass(frozen=True, eq=False)
class Solution:
    """`gains` [snapshot, path], their covariance under unit noise, and what they leave over."""

    gains: np.ndarray
    covariance: np.ndarray
    residual: np.ndarray

    @cached_property
    def misfit(self) -> float:
        return float(np.vdot(self.residual, self.residual).real)

    @property
    def variance(self) -> np.ndarray:
        return self.covariance.diagonal(axis1=1, axis2=2).real

    @cached_property
    def evidence(self) -> np.ndarray:
        """[snapshot, path]: by how much the misfit would grow without that gain."""
        return power(self.gains) / self.variance


def solve(values: np.ndarray, left: np.ndarray, right: np.ndarray) -> Solution:
    """Fit `values` [snapshot, m, n] with `left` [snapshot, path, m] and `right` [·, path, n]."""
    left_bar, right_bar = left.conj(), right.conj()
    gram = (left_bar @ left.mT) * (right_bar @ right.mT)
    covariance = np.linalg.inv(
        gram + _RIDGE * left.shape[-1] * right.shape[-1] * np.eye(left.shape[1])
    )
    gains = covariance @ ((left_bar @ values) * right_bar).sum(axis=-1, keepdims=True)
    return Solution(gains[..., 0], covariance, values - (gains * left).mT @ right)


def phasors(phase: np.ndarray) -> np.ndarray:
    """exp(j · phase) in single precision, which is ten times as fast and enough for a search."""
    phase = phase.astype(np.float32, copy=False)
    values = np.empty(phase.shape, np.complex64)
    values.real, values.imag = np.cos(phase), np.sin(phase)
    return values
