"""LMMSE filters of many small flat channels, each a sum over the same paths with other factors."""

from dataclasses import dataclass

import numpy as np

from linksim.phy import simd
from linksim.phy.channel import outer_products
from linksim.phy.simd import (
    WIDTH,
    conj,
    every,
    gather,
    get,
    inverse_root,
    kernel,
    padded,
    paired,
    put,
    scatter,
)


@dataclass(frozen=True, eq=False)
class Filtered:
    """What comes of W = (HᴴH + I)⁻¹ Hᴴ. The first three are [problem, input, sample].

    `bias` is diag(W H), the factor by which each estimate is too small, and `pivots` is the inverse
    diagonal of the Cholesky factor of I + HᴴH. `adjoint` [problem, path, input, output] is
    Σ_samples factor · W, and `filters` [problem, input, output, sample] is W itself.
    """

    estimates: np.ndarray
    bias: np.ndarray
    pivots: np.ndarray
    adjoint: np.ndarray
    filters: np.ndarray

    def mean_log2_det(self) -> np.ndarray:
        """Of I + HᴴH, over each problem's samples."""
        logs = np.log2(self.pivots).reshape(len(self.pivots), -1)
        return -2 * logs.sum(axis=1) / self.pivots.shape[-1]


def filtered(
    rx: np.ndarray,
    tx: np.ndarray,
    factors: np.ndarray,
    received: np.ndarray | None = None,
    adjoint: bool = False,
    filters: bool = False,
) -> Filtered:
    """For H = rx diag(factors) txᵀ under unit noise, with `factors` [problem, path, sample].

    Estimates need `received` [problem, output, sample]. The adjoint and the filters are empty
    unless asked for.
    """
    problems, paths, samples = factors.shape
    outputs, inputs = rx.shape[1], tx.shape[1]
    products = np.require(outer_products(rx, tx), complex, ("C", "W")).reshape(
        problems, paths, outputs, inputs
    )
    factors = padded(factors)
    received = factors[:, :0].copy() if received is None else padded(received)
    estimates, both = np.empty((2, problems, inputs, factors.shape[-1]), complex)
    totals = np.empty((problems, paths * adjoint, inputs, outputs), complex)
    kept = np.empty((problems, inputs, outputs * filters, factors.shape[-1]), complex)
    gains, sums = simd.empty(paths), simd.empty(*totals.shape[1:])
    work = simd.empty(4, max(outputs, inputs), max(outputs, inputs))
    _filter_all(products, factors, received, *work, gains, sums, estimates, both, totals, kept)
    both = both[..., :samples]
    return Filtered(estimates[..., :samples], both.real, both.imag, totals, kept[..., :samples])


@kernel
def _filter_all(
    products: np.ndarray,
    factors: np.ndarray,
    received: np.ndarray,
    h: np.ndarray,
    low: np.ndarray,
    w: np.ndarray,
    spare: np.ndarray,
    gains: np.ndarray,
    sums: np.ndarray,
    estimates: np.ndarray,
    bias_and_pivots: np.ndarray,
    adjoint: np.ndarray,
    filters: np.ndarray,
) -> None:
    """Eight samples at a time, so that no channel matrix is ever stored."""
    problems, paths, outputs, inputs = products.shape
    for k in range(problems):
        for p in range(adjoint.shape[1]):
            for i in range(inputs):
                for r in range(outputs):
                    put(sums, (p, i, r), every(0.0))
        for s in range(0, factors.shape[2], WIDTH):
            for p in range(paths):
                put(gains, (p,), gather(factors, (k, p, s)))
            for r in range(outputs):
                for i in range(inputs):
                    entry = every(0.0)
                    for p in range(paths):
                        entry += get(gains, (p,)) * every(products[k, p, r, i])
                    put(h, (r, i), entry)
            _filter(h, outputs, inputs, low, w)
            for r in range(received.shape[1]):
                put(spare, (0, r), gather(received, (k, r, s)))
            for i in range(inputs):
                estimate = bias = every(0.0)
                for r in range(outputs):
                    bias += get(w, (i, r)) * get(h, (r, i))
                for r in range(received.shape[1]):
                    estimate += get(w, (i, r)) * get(spare, (0, r))
                for r in range(filters.shape[2]):
                    scatter(filters, (k, i, r, s), get(w, (i, r)))
                scatter(estimates, (k, i, s), estimate)
                scatter(bias_and_pivots, (k, i, s), paired(bias, get(low, (i, i))))
            for p in range(adjoint.shape[1]):
                factor = get(gains, (p,))
                for i in range(inputs):
                    for r in range(outputs):
                        put(sums, (p, i, r), get(sums, (p, i, r)) + factor * get(w, (i, r)))
        for p in range(adjoint.shape[1]):
            for i in range(inputs):
                for r in range(outputs):
                    total = 0j
                    for lane in range(WIDTH):
                        total += complex(sums[p, i, r, lane], sums[p, i, r, WIDTH + lane])
                    adjoint[k, p, i, r] = total


@kernel
def _filter(h: np.ndarray, outputs: int, inputs: int, low: np.ndarray, w: np.ndarray) -> None:
    """The Cholesky factor `low`, with its diagonal inverted, then two triangular solves."""
    for i in range(inputs):
        for j in range(i + 1):
            total = every(1.0 if i == j else 0.0)
            for r in range(outputs):
                total += conj(get(h, (r, i))) * get(h, (r, j))
            for k in range(j):
                total -= get(low, (i, k)) * conj(get(low, (j, k)))
            put(low, (i, j), total * get(low, (j, j)) if j < i else inverse_root(total))
        for r in range(outputs):
            total = conj(get(h, (r, i)))
            for k in range(i):
                total -= get(low, (i, k)) * get(w, (k, r))
            put(w, (i, r), total * get(low, (i, i)))
    for i in range(inputs - 1, -1, -1):
        for r in range(outputs):
            total = get(w, (i, r))
            for k in range(i + 1, inputs):
                total -= conj(get(low, (k, i))) * get(w, (k, r))
            put(w, (i, r), total * get(low, (i, i)))
