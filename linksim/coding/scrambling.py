"""The sequence that scrambles coded bits, so that every symbol is equally likely (TS 38.211)."""

from functools import cache

import numpy as np

# N_c of TS 38.211, 5.2.1: the values of the Gold sequence that are passed over.
_SKIPPED = 1600
# The shared channel's seed (7.3.1.1) for the first codeword of user 1 in cell 1.
_SEED = (1 << 15) + 1


def scrambling_bits(count: int) -> np.ndarray:
    """The first bits of the Gold sequence of 5.2.1."""
    return _gold(1 << count.bit_length())[:count]


@cache
def _gold(count: int) -> np.ndarray:
    end = _SKIPPED + count
    first, second = np.zeros((2, end + 59), np.uint8)
    first[0], second[:31] = 1, _SEED >> np.arange(31) & 1
    # A register's next 28 bits depend only on the 31 before them.
    for n in range(0, end, 28):
        first[n + 31 : n + 59] = first[n + 3 : n + 31] ^ first[n : n + 28]
        for tap in range(4):
            second[n + 31 : n + 59] ^= second[n + tap : n + tap + 28]
    return (first ^ second)[_SKIPPED:end]
