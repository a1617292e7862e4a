"""Echoes that come later than the prefix is long, as interference that the receiver rejects.

The rate and a receiver that is told the channel do not model such an echo, which would widen their
banded matrices. They take all of it for Gaussian noise from its own direction, of the covariance

    R = σ² I + Σ_late |g_p|² ‖tx_p‖² rx_p rx_pᴴ,

and whiten that. This is interference rejection combining (IRC), and its rate is a lower bound.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from linksim.phy.batch import hermitian, power
from linksim.phy.channel import Response


def split_late(response: Response, prefix: int) -> tuple[Response, np.ndarray | None]:
    """The taps that the prefix covers, and each column's power [frame, column] in the others.

    That power is None if there are no others. A delay filter may have taps of both kinds.
    """
    if response.tap_count <= prefix + 1:
        return response, None
    weights, taps = response.weights, np.arange(response.weights.shape[-1])
    late = response.first_tap[..., None] + taps > prefix
    first_tap = np.minimum(response.first_tap, prefix - taps[-1])
    # A filter that straddles the prefix's end is moved back, with zeros in front of its taps.
    source = taps - (response.first_tap - first_tap)[..., None]
    kept = np.take_along_axis(weights, source.clip(0), axis=-1) * (source >= 0)
    gone = late[..., 0]
    covered = Response(response.rx, response.tx, first_tap * ~gone, kept, response.doppler * ~gone)
    return covered, (power(weights) * late).sum(axis=-1)


@dataclass(frozen=True, eq=False)
class Rejection:
    """W = (I + B Bᴴ)^(−1/2), kept as the singular vectors of B = rx · `amplitudes`.

    It leaves a frame without late echoes as it is, bit for bit.
    """

    amplitudes: np.ndarray
    directions: np.ndarray
    losses: np.ndarray

    @classmethod
    def of(cls, rx: np.ndarray, tx: np.ndarray, late_over_noise: np.ndarray) -> Self:
        """For steering [k, ·, column] whose columns have this much late power [k, column]."""
        amplitudes = np.sqrt(late_over_noise * power(tx).sum(axis=1))[:, None]
        directions, values, _ = np.linalg.svd(rx * amplitudes, full_matrices=False)
        return cls(amplitudes, directions, 1 - 1 / np.sqrt(1 + values[..., None] ** 2))

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """W · values [k, output, ·]."""
        return values - self.directions @ (self.losses * (hermitian(self.directions) @ values))

    def by_steering(self, whitened: np.ndarray, by_whitened: np.ndarray) -> np.ndarray:
        """The chain rule from X = W rx to rx, for a value that no unitary turn of X changes.

        For such a value dW may be taken as −W dR W² / 2, with R = I + B Bᴴ.
        """
        echoes = (whitened * self.amplitudes).conj()
        pull = by_whitened @ (whitened.mT @ echoes)
        pull += whitened.conj() @ (hermitian(by_whitened) @ echoes)
        return self((by_whitened - pull * self.amplitudes / 2).conj()).conj()


def rejecting_late(
    response: Response, prefix: int, noise: float
) -> tuple[Response, Rejection | None]:
    """The channel within the prefix, after the filter that leaves white noise of this power."""
    covered, late = split_late(response, prefix)
    if late is None:
        return response, None
    rejection = Rejection.of(response.rx, response.tx, late / noise)
    return replace(covered, rx=rejection(covered.rx)), rejection
