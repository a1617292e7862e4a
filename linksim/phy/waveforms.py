"""OFDM, OTFS and AFDM: unitary transforms on the last axis, and their prefixes."""

import math
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from numbers import Integral
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from linksim.errors import LinksimError


class Waveform(Protocol):
    """A unitary map between `size` symbols and `size` samples, on the last axis.

    Its prefix is cyclic unless it also has a method `prefix_phases(length)`, as AFDM does.
    """

    @property
    def size(self) -> int: ...

    def modulate(self, symbols: ArrayLike) -> np.ndarray: ...

    def demodulate(self, samples: ArrayLike) -> np.ndarray: ...


@dataclass(frozen=True)
class OFDM:
    """s = Fᴴ x."""

    size: int

    def __post_init__(self) -> None:
        _check_counts(size=self.size)

    def modulate(self, symbols: ArrayLike) -> np.ndarray:
        return np.fft.ifft(_frames(symbols, self.size), norm="ortho")

    def demodulate(self, samples: ArrayLike) -> np.ndarray:
        return np.fft.fft(_frames(samples, self.size), norm="ortho")


@dataclass(frozen=True)
class OTFS:
    """s = (Fᴴ ⊗ I) vec(X), with the delay index fastest and rectangular pulses."""

    delay_bins: int
    doppler_bins: int

    def __post_init__(self) -> None:
        _check_counts(delay_bins=self.delay_bins, doppler_bins=self.doppler_bins)

    @property
    def size(self) -> int:
        return self.delay_bins * self.doppler_bins

    def modulate(self, symbols: ArrayLike) -> np.ndarray:
        return np.fft.ifft(self._grid(symbols), axis=-2, norm="ortho").reshape(np.shape(symbols))

    def demodulate(self, samples: ArrayLike) -> np.ndarray:
        return np.fft.fft(self._grid(samples), axis=-2, norm="ortho").reshape(np.shape(samples))

    def _grid(self, values: ArrayLike) -> np.ndarray:
        frames = _frames(values, self.size)
        return frames.reshape(*frames.shape[:-1], self.doppler_bins, self.delay_bins)


@dataclass(frozen=True)
class AFDM:
    """s = Λ₁ᴴ Fᴴ Λ₂ᴴ x, with Λᵢ = diag(exp(−j 2π cᵢ n²)) and a chirp-periodic prefix.

    By default c1 = 3 / 2N, which suits Dopplers up to one subcarrier, and c2 = 1 / (π N²).
    """

    size: int
    _: KW_ONLY
    c1: float | None = None
    c2: float | None = None

    def __post_init__(self) -> None:
        _check_counts(size=self.size)
        if self.c1 is None:
            object.__setattr__(self, "c1", afdm_c1(self.size, 1.0))
        if self.c2 is None:
            object.__setattr__(self, "c2", 1 / (math.pi * self.size**2))
        if not np.isfinite(self._rates).all():
            raise LinksimError(f"c1 and c2 must be finite, not {self.c1} and {self.c2}.")

    @property
    def _rates(self) -> np.ndarray:
        return np.array([self.c1, self.c2], dtype=float)

    @cached_property
    def _chirps(self) -> np.ndarray:
        return np.exp(-2j * np.pi * (self._rates[:, None] * np.arange(self.size) ** 2 % 1))

    def modulate(self, symbols: ArrayLike) -> np.ndarray:
        first, second = self._chirps.conj()
        return first * np.fft.ifft(second * _frames(symbols, self.size), norm="ortho")

    def demodulate(self, samples: ArrayLike) -> np.ndarray:
        first, second = self._chirps
        return second * np.fft.fft(first * _frames(samples, self.size), norm="ortho")

    def prefix_phases(self, length: int) -> np.ndarray:
        """s[n] / s[n + N] for n = −length … −1: the paper's eq. (27)."""
        cycles = self._rates[0] * (self.size**2 + 2 * self.size * np.arange(-length, 0))
        return np.exp(-2j * np.pi * (cycles % 1))


def afdm_c1(size: int, doppler_subcarriers: float, guard: int = 0) -> float:
    """The chirp rate that keeps paths of different delays apart up to this Doppler."""
    return (2 * (math.ceil(doppler_subcarriers) + guard) + 1) / (2 * size)


def prefix_phases(waveform: Waveform, length: int) -> np.ndarray:
    own = getattr(waveform, "prefix_phases", None)
    return np.ones(length, complex) if own is None else np.asarray(own(length), complex)


def add_prefix(samples: np.ndarray, phases: np.ndarray) -> np.ndarray:
    tail = samples[..., samples.shape[-1] - len(phases) :]
    return np.concatenate([tail * phases, samples], axis=-1)


def delayed(samples: np.ndarray, delay: float | np.ndarray, phases: np.ndarray) -> np.ndarray:
    """Prefixed blocks [..., n] through an ideal all-pass delay, with their prefix made anew.

    The delay is in samples and cyclic, so it is unitary on the block. `phases` are the prefix's.
    """
    block = samples[..., len(phases) :]
    turns = np.exp(-2j * np.pi * np.fft.fftfreq(block.shape[-1]) * delay)
    return add_prefix(np.fft.ifft(np.fft.fft(block) * turns), phases)


def _check_counts(**counts: int) -> None:
    for name, count in counts.items():
        if not isinstance(count, Integral) or count < 1:
            raise LinksimError(f"{name} must be a whole number of at least 1, not {count!r}.")


def _frames(values: ArrayLike, size: int) -> np.ndarray:
    array = np.asarray(values, dtype=complex)
    if array.shape[-1:] != (size,):
        raise LinksimError(f"The last axis must hold {size} values; the shape is {array.shape}.")
    return array
