"""How a transport block is cut into code blocks, and which code they get (TS 38.212, 5.2.2)."""

import math
from dataclasses import dataclass

from linksim.coding.crc import CRC16, CRC24A, CRC24B, Crc

# Each lifting size, with the set of shifts that it uses (table 5.3.2-1).
SHIFT_SETS = {
    base << doublings: shift_set
    for shift_set, base in enumerate((2, 3, 5, 7, 9, 11, 13, 15))
    for doublings in range(8)
    if base << doublings <= 384
}


@dataclass(frozen=True)
class Segmentation:
    """The payload and its `crc` fill `blocks` code blocks, each of `block_bits` bits.

    Those end in a `block_crc`, which is the payload's own if there is only one block. The code is
    base graph number `graph`, each of whose columns stands for `lifting` bits.
    """

    crc: Crc
    block_crc: Crc
    blocks: int
    block_bits: int
    graph: int
    lifting: int

    @property
    def least_coded_bits(self) -> int:
        """Of one code block.

        The code never sends its first two columns of bits, and the decoder needs three columns of
        parity to work them out.
        """
        return self.block_bits + self.lifting


def segment(payload_bits: int, code_rate: float) -> Segmentation:
    """The standard's choices for a payload at a target code rate."""
    small = payload_bits <= 292 or (payload_bits <= 3824 and code_rate <= 0.67)
    graph, longest = (2, 3840) if small or code_rate <= 0.25 else (1, 8448)
    crc = CRC16 if payload_bits <= 3824 else CRC24A
    total = payload_bits + crc.bits
    if total <= longest:
        blocks, block_crc, block_bits = 1, crc, total
    else:
        blocks, block_crc = math.ceil(total / (longest - CRC24B.bits)), CRC24B
        block_bits = math.ceil(total / blocks) + CRC24B.bits
    if graph == 1:
        columns = 22
    else:
        columns = 10 if total > 640 else 9 if total > 560 else 8 if total > 192 else 6
    lifting = min(size for size in SHIFT_SETS if columns * size >= block_bits)
    return Segmentation(crc, block_crc, blocks, block_bits, graph, lifting)
