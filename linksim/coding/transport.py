"""A transport block's way from payload to coded bits and back (TS 38.212, 7.2)."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from numbers import Integral, Real

import numpy as np
from numpy.typing import ArrayLike

from linksim.coding import decoder, ldpc
from linksim.coding.segmentation import Segmentation, segment
from linksim.errors import LinksimError, warn

# The code never sends its first columns.
_PUNCTURED_COLUMNS = 2
# Blocks are worked on in groups of about this many bits, which stay in the cache.
_GROUP_BITS = 60_000


@dataclass(frozen=True, kw_only=True)
class TransportBlock:
    """The channel code of 5G NR's shared channel, for blocks of one size.

    It attaches the CRCs, cuts the payload into code blocks, encodes each with an LDPC code, and
    selects and interleaves `coded_bits` bits for symbols of `bits_per_symbol` bits. It does not
    scramble. `code_rate` is the target rate, from 0 to 1, which with the payload's size chooses
    the base graph. There is one layer, the redundancy version is 0, and the buffer is not limited.

    The standard's payload sizes divide evenly among the code blocks. With any other size, zeros
    fill up the last block.
    """

    payload_bits: int
    coded_bits: int
    bits_per_symbol: int
    code_rate: float

    def __post_init__(self) -> None:
        for name in ("payload_bits", "coded_bits", "bits_per_symbol"):
            count = getattr(self, name)
            if not isinstance(count, Integral) or isinstance(count, bool) or count < 1:
                raise LinksimError(f"{name} must be a whole number of at least 1, not {count!r}.")
            object.__setattr__(self, name, int(count))
        if self.bits_per_symbol not in (1, 2, 4, 6, 8, 10):
            raise LinksimError(
                f"bits_per_symbol must be 1, 2, 4, 6, 8 or 10, not {self.bits_per_symbol}."
            )
        if not isinstance(self.code_rate, Real) or not 0 < float(self.code_rate) < 1:
            raise LinksimError(
                f"code_rate must lie between 0 and 1, not {self.code_rate!r}. "
                "The standard's tables list it times 1024."
            )
        if self.coded_bits % self.bits_per_symbol:
            raise LinksimError(
                f"coded_bits must be a multiple of bits_per_symbol, {self.bits_per_symbol}, "
                f"not {self.coded_bits}."
            )
        symbols = self._layout.blocks * -(-self._layout.block_bits // self.bits_per_symbol)
        if self.coded_bits < symbols * self.bits_per_symbol:
            raise LinksimError(
                f"coded_bits = {self.coded_bits} cannot hold {self.payload_bits} payload bits and "
                f"their CRC, which take {symbols * self.bits_per_symbol} before any parity."
            )
        needed = self._layout.blocks * -(-self._layout.least_coded_bits // self.bits_per_symbol)
        if self.coded_bits < needed * self.bits_per_symbol:
            warn(
                f"coded_bits = {self.coded_bits} leaves {self.payload_bits} payload bits so little "
                "parity that blocks are lost even without noise. Use at least "
                f"{needed * self.bits_per_symbol}."
            )

    def encode(self, bits: ArrayLike) -> np.ndarray:
        """The coded bits [..., coded_bits] of payloads [..., payload_bits] of zeros and ones.

        Bits are returned as signed integers, so that 1 − 2 · bit does not wrap round.
        """
        payload = _checked(bits, "bits", self.payload_bits)
        if not ((payload == 0) | (payload == 1)).all():
            raise LinksimError("bits must hold only zeros and ones.")
        planes = self.encode_planes(payload.reshape(-1, self.payload_bits).astype(np.uint8))
        return planes.view(np.int8).swapaxes(1, 2).reshape(*payload.shape[:-1], self.coded_bits)

    def decode(self, llr: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """The payloads [..., payload_bits], and whether the CRC of each passed.

        `llr` [..., coded_bits] is log P(0) / P(1) of each coded bit. Zero says that nothing is
        known, and anything beyond ±31, infinity included, counts as ±31.
        """
        soft = _checked(llr, "llr", self.coded_bits)
        if soft.dtype.kind in "bu":
            raise LinksimError(f"llr must hold signed numbers, not {soft.dtype}: 0 is positive.")
        if np.isnan(soft).any():
            raise LinksimError("llr holds NaN. Give 0 for a bit of which nothing is known.")
        if soft.any() and soft.min() >= 0:
            warn(
                "llr has no negative value, so it says that every bit is 0, and that block passes "
                "its CRC. If these are hard bits, pass 1 - 2 * bits."
            )
        planes = soft.reshape(-1, self.coded_bits // self.bits_per_symbol, self.bits_per_symbol)
        payload, passed = self.decode_planes(planes.swapaxes(1, 2))
        leading = soft.shape[:-1]
        return payload.view(np.int8).reshape(*leading, self.payload_bits), passed.reshape(leading)[
            ()
        ]

    def encode_planes(self, payload: np.ndarray) -> np.ndarray:
        """`encode` without its checks, from [block, bit] to [block, bit of a symbol, symbol].

        In this layout the interleaver is a reshape: it fills the symbols' first bits first.
        """
        layout, count = self._layout, len(payload)
        words = layout.crc.attached(payload)
        if layout.blocks > 1:
            share = layout.block_bits - layout.block_crc.bits
            words = np.pad(words, ((0, 0), (0, layout.blocks * share - words.shape[1])))
            words = layout.block_crc.attached(words.reshape(-1, share))
        sendable = np.concatenate([words, ldpc.encode(self._code, words)], axis=1)
        sendable = sendable[:, _PUNCTURED_COLUMNS * layout.lifting :]
        planes = np.empty((count, self.bits_per_symbol, self._spans[-1].stop), np.uint8)
        for index, span in enumerate(self._spans):
            part, sent = planes[:, :, span], sendable[index :: layout.blocks]
            length = part.shape[1] * part.shape[2]
            if length > sent.shape[1]:
                sent = np.tile(sent, -(-length // sent.shape[1]))
            part[...] = sent[:, :length].reshape(part.shape)
        return planes

    def decode_planes(self, llr: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`decode` without its checks, of LLRs [block, bit of a symbol, symbol]."""
        layout, count = self._layout, len(llr)
        words = np.empty((count, layout.blocks, layout.block_bits), np.uint8)
        passed = np.empty((count, layout.blocks), bool)
        step = max(_GROUP_BITS * layout.blocks // self.coded_bits, 1)
        for start in range(0, count, step):
            rows = slice(start, start + step)
            for index, span in enumerate(self._spans):
                words[rows, index], passed[rows, index] = decoder.decode(
                    self._code, self._in_place(llr[rows, :, span]), words.shape[2], layout.block_crc
                )
        if layout.blocks == 1:
            return words[:, 0, : self.payload_bits], passed[:, 0]
        share = layout.block_bits - layout.block_crc.bits
        joined = words[:, :, :share].reshape(count, layout.blocks * share)
        whole = layout.crc.passes(joined[:, : self.payload_bits + layout.crc.bits])
        return joined[:, : self.payload_bits], whole & passed.all(axis=1)

    def _in_place(self, llr: np.ndarray) -> np.ndarray:
        """A code block's LLRs at their places in the word. Those of a repeated bit add up."""
        code, bits = self._code, self._layout.block_bits
        received = llr.clip(-decoder.LARGEST_LLR, decoder.LARGEST_LLR).reshape(len(llr), -1)
        word = np.zeros((len(llr), code.columns * code.lifting), np.float32)
        parity = code.information_columns * code.lifting
        word[:, bits:parity] = np.inf  # Filler is known to be zero.
        while received.size:
            for places in (word[:, _PUNCTURED_COLUMNS * code.lifting : bits], word[:, parity:]):
                part, received = received[:, : places.shape[1]], received[:, places.shape[1] :]
                places[:, : part.shape[1]] += part
        return word

    @cached_property
    def _layout(self) -> Segmentation:
        return segment(self.payload_bits, self.code_rate)

    @cached_property
    def _spans(self) -> list[slice]:
        """Each code block's symbols. Where they do not divide evenly, the last get one more."""
        blocks = self._layout.blocks
        each, spare = divmod(self.coded_bits // self.bits_per_symbol, blocks)
        edges = (index * each + max(index + spare - blocks, 0) for index in range(blocks + 1))
        return [slice(*pair) for pair in pairwise(edges)]

    @cached_property
    def _code(self) -> ldpc.Code:
        """Rows whose parity is never sent say nothing, and are left out."""
        layout, longest = self._layout, self._spans[-1]
        parity_bits = (longest.stop - longest.start) * self.bits_per_symbol - layout.block_bits
        rows = -(-parity_bits // layout.lifting) + _PUNCTURED_COLUMNS
        rows = min(max(rows, ldpc.CORE_ROWS), ldpc.ROWS[layout.graph])
        columns = -(-layout.block_bits // layout.lifting)
        return ldpc.lifted(layout.graph, layout.lifting, columns, rows)


def _checked(values: ArrayLike, name: str, length: int) -> np.ndarray:
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise LinksimError(f"The rows of {name} must be equally long.") from error
    if array.dtype.kind not in "biuf":
        raise LinksimError(f"{name} must hold real numbers, not {array.dtype}.")
    if array.shape[-1:] != (length,):
        raise LinksimError(
            f"The last axis of {name} must hold {length} values; the shape is {array.shape}."
        )
    return array
