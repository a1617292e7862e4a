"""Gray-mapped BPSK and square QAM of unit mean energy.

A symbol's bits travel as one byte, its label: the in-phase bits above the quadrature bits.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

BITS_PER_SYMBOL = {"bpsk": 1, "qpsk": 2, "16qam": 4, "64qam": 6, "256qam": 8}
# The SINR of estimates that carry nothing. It is the lowest snr_db that a scenario takes.
LOWEST_SINR_DB = -100.0
# An error above this share of the signal is halfway to that of estimates that are all zero.
_POOR_ERROR = 0.5


@dataclass(frozen=True)
class QAM:
    bits: int

    @property
    def _levels(self) -> tuple[int, int]:
        return 2 ** ((self.bits + 1) // 2), 2 ** (self.bits // 2)

    @property
    def _half_step(self) -> float:
        return float(np.sqrt(3 / sum(levels**2 - 1 for levels in self._levels)))

    @cached_property
    def points(self) -> np.ndarray:
        """The constellation, indexed by label."""
        real, imag = (np.arange(1 - levels, levels, 2) for levels in self._levels)
        grid = self._half_step * (real[:, None] + 1j * imag).ravel()
        return grid[np.argsort(self.decide(grid))]

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        """Uniform labels. Each takes one whole draw, so batches of any size give the same ones."""
        return (rng.random(shape) * 2**self.bits).astype(np.uint8)

    def decide(self, symbols: np.ndarray) -> np.ndarray:
        """The label of the nearest point."""
        real, imag = self._levels
        axes = np.ascontiguousarray(symbols, complex).view(float)
        if real == 2:
            gray = (axes >= 0).view(np.uint8)
        else:
            scaled = axes / (2 * self._half_step)
            scaled += real / 2
            level = scaled.clip(0, real - 1, out=scaled).astype(np.uint8)
            gray = level ^ (level >> 1)
        return gray[..., ::2] * imag + gray[..., 1::2] if imag > 1 else gray[..., ::2].copy()


def bit_errors(sent: np.ndarray, decided: np.ndarray) -> np.ndarray:
    """Wrong bits in each frame, of labels [frame, stream, symbol]."""
    return np.bitwise_count(sent ^ decided).sum(axis=(1, 2), dtype=np.int64)


def sinr_db(sent: np.ndarray, estimates: np.ndarray, unbiased: bool = True) -> np.ndarray:
    """Energy sent over energy of the error, on each frame's symbols [frame, stream, symbol].

    Where a stream is so poor that it would hide the others, it is written off: the result is then
    the SINR at which all S streams would carry what the best k do, (1 + SINR_k)^(k / S) − 1.

    Estimates that are not sure to be `unbiased` could have a small error just by being small. So
    a poor stream's SINR is at most what its correlation with the sent symbols shows.
    """
    frames, streams, _ = sent.shape
    signal, error = _squares(sent), _squares(estimates - sent)
    with np.errstate(divide="ignore", invalid="ignore"):
        of_all = signal.reshape(frames, -1).sum(axis=1) / error.reshape(frames, -1).sum(axis=1)
        signal, error = signal.sum(axis=-1), error.sum(axis=-1)
        if not unbiased and (poor := error > _POOR_ERROR * signal).any():
            shown = signal[poor] / _sinr_by_correlation(sent[poor], estimates[poor])
            error[poor] = np.maximum(error[poor], shown)
            of_all = np.where(poor.any(axis=1), signal.sum(axis=1) / error.sum(axis=1), of_all)
        best = np.argsort(error / signal, axis=1)[:, :-1]
        signal, error = (np.take_along_axis(each, best, 1).cumsum(1) for each in (signal, error))
        of_best = np.expm1(np.arange(1, streams) / streams * np.log1p(signal / error))
        sinr = np.maximum(of_all, of_best.max(axis=1, initial=0))
        return np.maximum(10 * np.log10(sinr), LOWEST_SINR_DB)


def _squares(symbols: np.ndarray) -> np.ndarray:
    """Of the real and the imaginary parts."""
    return np.square(np.ascontiguousarray(symbols, complex).view(float))


def _sinr_by_correlation(sent: np.ndarray, estimates: np.ndarray) -> np.ndarray:
    """ρ² / (1 − ρ²), with the 1 / n taken from ρ² that n unrelated symbols give by chance."""
    count = sent.shape[-1]
    squared = np.abs((estimates * sent.conj()).sum(axis=-1)) ** 2
    squared = np.nan_to_num(squared / (_squares(sent).sum(-1) * _squares(estimates).sum(-1)))
    return np.maximum(squared - 1 / count, 0) / np.maximum(1 - squared, np.finfo(float).eps)
