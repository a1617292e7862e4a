"""The cyclic redundancy checks (CRC) of TS 38.212, 5.1."""

from dataclasses import dataclass
from functools import cache

import numpy as np


@dataclass(frozen=True)
class Crc:
    """A check of `bits` bits. Bit i of `polynomial` is the coefficient of xⁱ."""

    bits: int
    polynomial: int

    def weights(self, length: int) -> np.ndarray:
        """The remainder of each bit of a word alone. XOR them to get the word's remainder."""
        return _powers(self, 1 << length.bit_length())[-length:]

    def attached(self, words: np.ndarray) -> np.ndarray:
        """Words [..., bit], each followed by its check."""
        weights = self.weights(words.shape[-1] + self.bits)[: -self.bits]
        remainder = np.bitwise_xor.reduce(words * weights, axis=-1, keepdims=True)
        check = remainder >> np.arange(self.bits - 1, -1, -1) & 1
        return np.concatenate([words, check.astype(np.uint8)], axis=-1)

    def passes(self, words: np.ndarray) -> np.ndarray:
        """Whether each word [..., bit] ends in its check."""
        return np.bitwise_xor.reduce(words * self.weights(words.shape[-1]), axis=-1) == 0


# Each has its length and its generator polynomial, whose coefficients are the bits.
CRC16 = Crc(16, 0x11021)
CRC24A = Crc(24, 0x1864CFB)
CRC24B = Crc(24, 0x1800063)


@cache
def _powers(crc: Crc, count: int) -> np.ndarray:
    """xⁱ modulo the polynomial, for i from count − 1 down to 0."""
    powers = [1]
    for _ in range(count - 1):
        shifted = powers[-1] << 1
        powers.append(shifted ^ crc.polynomial if shifted >> crc.bits else shifted)
    return np.array(powers[::-1], np.int32)
