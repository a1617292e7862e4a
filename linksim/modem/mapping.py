"""Between bits and QAM symbols: what a frame's symbols carry, and what a noisy one says of it.

The real and the imaginary part of a square QAM symbol are independent, so each is weighed alone
against the levels of one axis. An estimate is taken as its symbol plus circular Gaussian noise.

A symbol's bits travel as one byte, its label, and `constellation[label]` is the symbol.
"""

from dataclasses import dataclass
from functools import cache, lru_cache
from typing import TYPE_CHECKING

import numpy as np

from linksim.coding.mcs import Mcs, payload_bits
from linksim.coding.scrambling import scrambling_bits
from linksim.phy.qam import QAM

if TYPE_CHECKING:
    from linksim.coding.transport import TransportBlock

# Work goes in pieces of about this many numbers, which stay in the cache.
_PIECE = 50_000


@cache
def _nr_levels(bits: int) -> np.ndarray:
    """The levels of one axis of TS 38.211's QAM of `bits` bits, by the label of that axis."""
    levels = np.array([1.0, -1.0])
    while len(levels) ** 2 < 2**bits:
        levels = np.concatenate([len(levels) - levels, levels - len(levels)])
    return levels / np.sqrt(2 * np.mean(levels**2))


@cache
def nr_constellation(bits: int) -> np.ndarray:
    """The points of TS 38.211, 5.1, by label. The bits set the two axes in turn, the real first."""
    digits = np.unravel_index(np.arange(2**bits), (2,) * bits)
    real, imag = (np.ravel_multi_index(digits[axis::2], (2,) * (bits // 2)) for axis in (0, 1))
    return _nr_levels(bits)[real] + 1j * _nr_levels(bits)[imag]


def bit_llrs(estimates: np.ndarray, variances: np.ndarray, bits: int) -> np.ndarray:
    """The exact log P(0) / P(1) [frame, bit, symbol] of estimates [frame, symbol] of those points.

    It levels off near ±60. An estimate or a variance that is not finite gives zero.
    """
    frames, symbols = estimates.shape
    variances = np.broadcast_to(variances, estimates.shape)
    llr = np.empty((frames, bits // 2, 2, symbols), np.float32)
    levels = _nr_levels(bits).astype(np.float32)
    step = max(_PIECE // (2 * symbols * len(levels)), 1)
    for start in range(0, frames, step):
        rows = slice(start, start + step)
        pull, precision = _evidence(estimates[rows], variances[rows])
        if bits == 2:
            llr[rows, 0] = (4 * levels[0] * pull).swapaxes(0, 1)
            continue
        weights = _likelihoods(pull, precision, levels)
        for bit in range(bits // 2):
            half = len(weights) // 2
            zero, one = _total(weights[:half]), _total(weights[half:])
            llr[rows, bit] = np.log(zero / one).swapaxes(0, 1)
            weights = weights[:half] + weights[half:]
    return llr.reshape(frames, bits, symbols)


def posterior(
    estimates: np.ndarray, variances: np.ndarray, constellation: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the variance of each symbol, given its estimate [frame, ...].

    The constellation is square QAM or BPSK, in any order.
    """
    variances = np.broadcast_to(variances, estimates.shape)
    means, spreads = np.empty(estimates.shape, complex), np.empty(estimates.shape)
    levels = np.unique(constellation.real).astype(np.float32)
    axes = 2 if constellation.imag.any() else 1
    column = levels.reshape(-1, *[1] * (estimates.ndim + 1))
    step = max(_PIECE // (2 * estimates[0].size * len(levels)), 1)
    for start in range(0, len(estimates), step):
        rows = slice(start, start + step)
        pull, precision = _evidence(estimates[rows], variances[rows])
        weights = _likelihoods(pull[:axes], precision, levels)
        total, work = _total(weights), weights * column
        mean = _total(work) / total
        np.square(np.subtract(column, mean, out=work), out=work)
        work *= weights
        means.real[rows], means.imag[rows] = mean[0], mean[1] if axes == 2 else 0
        spreads[rows] = _total(_total(work) / total)
    return means, spreads


def _evidence(estimates: np.ndarray, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each axis of the estimates over their variances [axis, ...], and 1 / variances."""
    usable = np.isfinite(estimates) & (variances < 1e30)
    if not usable.all():
        estimates, variances = np.where(usable, estimates, 0), np.where(usable, variances, np.inf)
    precision = 1 / np.maximum(variances, 1e-12)
    pull = np.stack([estimates.real, estimates.imag])
    pull *= precision
    return pull.clip(-1e30, 1e30, out=pull).astype(np.float32), precision.astype(np.float32)


def _likelihoods(pull: np.ndarray, precision: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """[level, axis, ...], scaled so that the likeliest level has 1."""
    levels = levels.reshape(-1, *[1] * pull.ndim)
    logs = 2 * levels * pull
    logs -= levels**2 * precision
    logs -= logs.max(axis=0)
    return np.exp(np.maximum(logs, -60, out=logs), out=logs)


def _total(values: np.ndarray) -> np.ndarray:
    """The sum over a first axis of 2ⁿ entries, in an order that no other axis can change."""
    while len(values) > 1:
        values = values[: len(values) // 2] + values[len(values) // 2 :]
    return values[0]


@dataclass(frozen=True)
class Uncoded:
    """Bare bits on `symbols` data symbols, counted over all the streams."""

    qam: QAM
    symbols: int

    @property
    def bits_per_symbol(self) -> int:
        return self.qam.bits

    @property
    def constellation(self) -> np.ndarray:
        return self.qam.points

    def decide(self, estimates: np.ndarray) -> np.ndarray:
        """The label of the nearest point."""
        return self.qam.decide(estimates)


@dataclass(frozen=True)
class Coded:
    """One transport block on `symbols` data symbols, scrambled and mapped as in TS 38.211.

    A long block is several code blocks, one after another. Deal the symbols to the streams in
    turn, as the standard does, so that no code block lies on the weakest stream alone.
    """

    mcs: Mcs
    symbols: int

    @property
    def bits(self) -> int:
        """The size of the payload."""
        return payload_bits(self.mcs, self.symbols)

    @property
    def bits_per_symbol(self) -> int:
        return self.mcs.bits_per_symbol

    @property
    def constellation(self) -> np.ndarray:
        return nr_constellation(self.bits_per_symbol)

    def decide(self, estimates: np.ndarray) -> np.ndarray:
        """The label of the nearest point."""
        return _relabelling(self.bits_per_symbol)[QAM(self.bits_per_symbol).decide(estimates)]

    def encode(self, payload: np.ndarray) -> np.ndarray:
        """The labels [frame, symbol] of payloads [frame, bit]."""
        block, scrambling, _ = _prepared(self)
        planes = block.encode_planes(payload) ^ scrambling
        labels = planes[:, 0]
        for bit in range(1, self.bits_per_symbol):
            labels = labels + labels + planes[:, bit]
        return labels

    def decode(self, estimates: np.ndarray, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The payloads [frame, bit], and whether the CRC of each passed.

        `estimates` [frame, symbol] are unbiased, and their errors have these `variances`. An
        infinite variance says that nothing is known of a symbol.
        """
        block, _, signs = _prepared(self)
        llr = bit_llrs(estimates, variances, self.bits_per_symbol)
        llr *= signs
        return block.decode_planes(llr)


@lru_cache(maxsize=512)
def _prepared(coded: Coded) -> tuple["TransportBlock", np.ndarray, np.ndarray]:
    """A format's code, and its scrambling [bit of a symbol, symbol] as bits and as signs."""
    from linksim.coding.transport import TransportBlock  # An uncoded run never needs it.

    block = TransportBlock(
        payload_bits=coded.bits,
        coded_bits=coded.symbols * coded.bits_per_symbol,
        bits_per_symbol=coded.bits_per_symbol,
        code_rate=coded.mcs.code_rate,
    )
    scrambling = scrambling_bits(block.coded_bits).reshape(coded.symbols, -1).T.copy()
    return block, scrambling, 1 - 2 * scrambling.astype(np.float32)


@cache
def _relabelling(bits: int) -> np.ndarray:
    """The standard's label of each of `QAM`'s points."""
    return np.argsort(QAM(bits).decide(nr_constellation(bits))).astype(np.uint8)
