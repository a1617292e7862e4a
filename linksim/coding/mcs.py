"""Modulation and coding schemes (MCS), and the size of the block that each carries (TS 38.214)."""

import math
from dataclasses import dataclass
from functools import cache, lru_cache

from linksim.coding.segmentation import segment
from linksim.coding.tables import read_table
from linksim.errors import LinksimError

# Above this share of information in the coded bits, the standard lets a receiver skip a block.
_HIGHEST_RATE = 0.95


@dataclass(frozen=True)
class Mcs:
    """A modulation and a target code rate. A block's own rate differs a little, by rounding."""

    bits_per_symbol: int
    code_rate: float


@cache
def mcs_table(table: int) -> tuple[Mcs, ...]:
    """The schemes by index: table 1 reaches 64-QAM, 2 reaches 256-QAM, and 3 has the low rates."""
    if table not in (1, 2, 3):
        raise LinksimError(f"The MCS table must be 1, 2 or 3, not {table!r}.")
    rows = read_table("mcs", float).tolist()
    return tuple(Mcs(int(bits), rate / 1024) for number, _, bits, rate in rows if number == table)


@lru_cache(maxsize=4096)
def payload_bits(mcs: Mcs, symbols: int) -> int:
    """The transport block's size on this many data symbols, by TS 38.214, 5.1.3.2."""
    wanted = symbols * mcs.bits_per_symbol * mcs.code_rate
    if wanted <= 3824:
        step = 2 ** max(3, int(wanted).bit_length() - 7)
        sizes = read_table("tbs_small")[:, 1]
        return int(sizes[sizes.searchsorted(wanted // step * step)])
    step = 2 ** (int(wanted - 24).bit_length() - 6)
    with_crc = max(3840, step * math.floor((wanted - 24) / step + 0.5)) + 24
    if mcs.code_rate <= 0.25:
        blocks = math.ceil(with_crc / 3816)
    else:
        blocks = math.ceil(with_crc / 8424) if with_crc - 24 > 8424 else 1
    return 8 * blocks * math.ceil(with_crc / (8 * blocks)) - 24


@lru_cache(maxsize=4096)
def fits(mcs: Mcs, symbols: int) -> bool:
    """Whether this many data symbols leave the block enough parity bits to be decoded.

    Rounding and the CRC raise the rate of a short block.
    """
    layout = segment(payload_bits(mcs, symbols), mcs.code_rate)
    sent = symbols // layout.blocks * mcs.bits_per_symbol
    return sent >= max(layout.block_bits / _HIGHEST_RATE, layout.least_coded_bits)
