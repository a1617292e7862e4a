"""Pilot blocks, which sound the channel from every transmit element."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np


@dataclass(frozen=True, eq=False)
class PilotBlocks:
    """`blocks` periods of a known sequence after one prefix, from all elements at once.

    Each element sends it shifted by one more channel length, so that one block separates every
    element and tap. Time indices count from the data's n = 0, so the pilots' are negative.
    `max_doppler` is in cycles per sample.
    """

    elements: int
    prefix: int
    blocks: int
    max_doppler: float

    @property
    def taps(self) -> int:
        return self.prefix + 1

    @property
    def block_size(self) -> int:
        return self.elements * self.taps

    @property
    def size(self) -> int:
        return self.blocks * self.block_size

    @property
    def length(self) -> int:
        return self.prefix + self.size

    @property
    def start(self) -> int:
        """The time index of the first sample after the pilots' prefix."""
        return -self.prefix - self.size

    @cached_property
    def samples(self) -> np.ndarray:
        """[element, n] with the prefix. Every element sends unit power, as with data."""
        n = np.arange(-self.prefix, self.size) - self.taps * np.arange(self.elements)[:, None]
        return _sequence(self.block_size)[n % self.block_size]

    def correlate(self, block: np.ndarray) -> np.ndarray:
        """The still channel [..., element, tap] that turns one sent block into `block` [..., n]."""
        lags = np.fft.ifft(np.fft.fft(block) / self._spectrum)
        return lags.reshape(*block.shape[:-1], self.elements, self.taps)

    @cached_property
    def _spectrum(self) -> np.ndarray:
        return np.fft.fft(self.samples[0, self.prefix :][: self.block_size])


def _sequence(length: int) -> np.ndarray:
    """A sequence with a flat spectrum, so orthogonal to all its shifts, and a nearly flat envelope.

    A chirp such as Zadoff–Chu's has both, but Doppler turns it into a delayed copy of itself, and
    the receiver cannot tell the two apart. The pattern is fixed, and known to both ends.
    """
    sequence = np.exp(2j * np.pi * np.random.default_rng(0).random(length))
    for _ in range(20):
        spectrum = np.fft.fft(np.exp(1j * np.angle(sequence)))
        sequence = np.fft.ifft(np.exp(1j * np.angle(spectrum)), norm="ortho")
    return sequence
