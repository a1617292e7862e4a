"""Scores a spherical direct path between large surfaces in the few dimensions that it uses.

Its matrix M has a column for each element, but few modes unless the surfaces are very wide. A
randomised range finder gives bases U and V that hold those modes and the scatterers' steering, so
that M = U C Vᵀ with a small core C. A score that no change of basis alters can be taken on C. Its
derivative lies within the same bases, so the gradient is exact too.
"""

from collections.abc import Callable

import numpy as np

from linksim.phy.batch import hermitian
from linksim.phy.steering import MODES_IN_A_GROUP, NEGLIGIBLE_MODE, DirectColumns

Score = Callable[[np.ndarray, np.ndarray, np.ndarray, DirectColumns | None], tuple[np.ndarray, ...]]
"""Rates flat channels H = rx diag(factors) txᵀ under unit noise, in bit/s/Hz.

It takes rx and tx [k, element, column], factors [k, column, sample], and the columns that are one
direct path, if any. It returns values [k] and their derivatives by the entries of rx and of tx,
such that d value = 2 Re Σ derivative · d entry.
"""


def in_span(
    score: Score, rx: np.ndarray, tx: np.ndarray, factors: np.ndarray, direct: DirectColumns | None
) -> tuple[np.ndarray, ...]:
    """What `score` returns. The bases grow until they hold M, or would no longer halve its size."""
    if direct is None or 2 * (rx.shape[-1] - direct.width + MODES_IN_A_GROUP) > direct.width:
        return score(rx, tx, factors, direct)
    count, modes = rx.shape[-1] - direct.width, MODES_IN_A_GROUP
    matrix, left = rx[..., count:] @ tx[..., count:].mT, np.arange(len(rx))
    value, by_rx, by_tx = np.empty(len(rx)), np.empty_like(rx), np.empty_like(tx)

    def narrowed(rows: np.ndarray, width: int) -> DirectColumns:
        return DirectColumns(width, direct.rx_power[rows], direct.tx_power[rows])

    while len(left) and 2 * (count + modes) <= direct.width:
        own = matrix[left]
        u = _basis(rx[left, :, :count], own, modes)
        v = _basis(tx[left, :, :count], own.mT, modes)
        core = hermitian(u) @ own @ v.conj()
        rest = np.linalg.matrix_norm(own - u @ core @ v.mT)
        held = rest <= NEGLIGIBLE_MODE * np.linalg.matrix_norm(own)
        if held.any():
            rows, u, v, core, width = left[held], u[held], v[held], core[held], count + modes
            identity = np.broadcast_to(np.eye(width), core.shape)
            value[rows], of_rx, of_tx = score(
                np.concatenate([hermitian(u) @ rx[rows, :, :count], core], axis=-1),
                np.concatenate([hermitian(v) @ tx[rows, :, :count], identity], axis=-1),
                factors[rows, : count + width],
                narrowed(rows, width),
            )
            of_rx, by_tx[rows, :, :count] = u.conj() @ of_rx, v.conj() @ of_tx[..., :count]
            by_rx[rows, :, :count], by_core = of_rx[..., :count], of_rx[..., count:]
            by_rx[rows, :, count:] = by_core @ (hermitian(v) @ tx[rows, :, count:])
            by_tx[rows, :, count:] = v.conj() @ (by_core.mT @ rx[rows, :, count:])
        left, modes = left[~held], 2 * modes
    if len(left):
        whole = rx[left], tx[left], factors[left], narrowed(left, direct.width)
        value[left], by_rx[left], by_tx[left] = score(*whole)
    return value, by_rx, by_tx


def _basis(bounces: np.ndarray, matrix: np.ndarray, modes: int) -> np.ndarray:
    """Of these columns and of about the `modes` strongest of the matrix. Any probes would do."""
    probes = np.random.default_rng(0).standard_normal((matrix.shape[-1], modes))
    return np.linalg.qr(np.concatenate([bounces, matrix @ probes], axis=-1)).Q
