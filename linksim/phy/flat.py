"""LMMSE filters and log-determinants of many small flat channels at once."""

from dataclasses import dataclass

import numpy as np

from linksim.phy import lanes
from linksim.phy.lanes import conj, every, get, inverse_root, kernel, put


@dataclass(frozen=True, eq=False)
class FlatFilters:
    """W = (HᴴH + I)⁻¹ Hᴴ of channels H [..., output, input] under unit noise."""

    _shape: tuple[int, ...]
    _filters: np.ndarray
    _pivots: np.ndarray
    _gains: np.ndarray

    @classmethod
    def of(cls, channels: np.ndarray) -> "FlatFilters":
        outputs, inputs = channels.shape[-2:]
        packed = lanes.pack(channels.reshape(-1, outputs, inputs))
        filters = lanes.empty(len(packed), inputs, outputs)
        pivots, gains = lanes.empty(len(packed), inputs), lanes.empty(len(packed), inputs)
        _filters(packed, lanes.empty(inputs, inputs), filters, pivots, gains)
        return cls(channels.shape[:-2], filters, pivots, gains)

    @property
    def _count(self) -> int:
        return int(np.prod(self._shape))

    def matrices(self) -> np.ndarray:
        flat = lanes.unpack(self._filters, self._count)
        return flat.reshape(*self._shape, *flat.shape[1:])

    def log2_det(self) -> np.ndarray:
        """log₂ det(I + HᴴH)."""
        pivots = lanes.unpack_real(self._pivots, self._count)
        return -2 * np.log2(pivots).sum(axis=-1).reshape(self._shape)

    def bias(self) -> np.ndarray:
        """diag(W H) [..., input]: the factor by which each estimate is too small."""
        return lanes.unpack_real(self._gains, self._count).reshape(*self._shape, -1)

    def apply(self, received: np.ndarray) -> np.ndarray:
        """W y, of y [..., output]."""
        estimates = lanes.empty(*self._filters.shape[:2])
        _multiply(self._filters, lanes.pack(received.reshape(self._count, -1)), estimates)
        return lanes.unpack(estimates, self._count).reshape(*self._shape, -1)


@kernel
def _filters(
    h: np.ndarray, low: np.ndarray, w: np.ndarray, pivots: np.ndarray, gains: np.ndarray
) -> None:
    """Cholesky factor `low` with inverse diagonal `pivots`, then two triangular solves."""
    groups, outputs, inputs = h.shape[:3]
    for g in range(groups):
        for i in range(inputs):
            for j in range(i + 1):
                total = every(1.0 if i == j else 0.0)
                for r in range(outputs):
                    total += conj(get(h, (g, r, i))) * get(h, (g, r, j))
                for k in range(j):
                    total -= get(low, (i, k)) * conj(get(low, (j, k)))
                if j < i:
                    put(low, (i, j), total * get(pivots, (g, j)))
                else:
                    put(pivots, (g, i), inverse_root(total))
            for r in range(outputs):
                total = conj(get(h, (g, r, i)))
                for k in range(i):
                    total -= get(low, (i, k)) * get(w, (g, k, r))
                put(w, (g, i, r), total * get(pivots, (g, i)))
        for i in range(inputs - 1, -1, -1):
            gain = every(0.0)
            for r in range(outputs):
                total = get(w, (g, i, r))
                for k in range(i + 1, inputs):
                    total -= conj(get(low, (k, i))) * get(w, (g, k, r))
                total *= get(pivots, (g, i))
                put(w, (g, i, r), total)
                gain += total * get(h, (g, r, i))
            put(gains, (g, i), gain)


@kernel
def _multiply(w: np.ndarray, y: np.ndarray, x: np.ndarray) -> None:
    for g in range(w.shape[0]):
        for i in range(w.shape[1]):
            total = every(0.0)
            for r in range(w.shape[2]):
                total += get(w, (g, i, r)) * get(y, (g, r))
            put(x, (g, i), total)
