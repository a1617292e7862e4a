"""The low-density parity-check (LDPC) codes of TS 38.212, 5.3.2, and their encoder.

A word is a row of columns, each of `lifting` bits. Every row of the base graph is a check: its
columns, each turned cyclically by its own shift, add up to zero. The kernels take the graph as
data, so one compiled kernel serves every code.

In a kernel's memory each column repeats itself to fill `stride` places. A turned column is then a
plain read from a later place, and lanes beyond the column's end merely repeat the first ones.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from linksim.coding.segmentation import SHIFT_SETS
from linksim.coding.shorts import WIDTH, every, load, store
from linksim.coding.tables import read_table
from linksim.phy.simd import kernel

# The first rows hold all the information columns. Each later row adds one column of parity.
CORE_ROWS = 4
# Of each base graph (tables 5.3.2-2 and 5.3.2-3).
INFORMATION_COLUMNS = {1: 22, 2: 10}
ROWS = {1: 46, 2: 42}


@dataclass(frozen=True, eq=False)
class Code:
    """A base graph's first rows at one lifting size, without the columns that hold only filler.

    `checks` and `sums` are each three arrays: where each row's entries start, and every entry's
    column and shift. Row i of `sums` adds up to parity column i.
    """

    lifting: int
    information_columns: int
    checks: tuple[np.ndarray, np.ndarray, np.ndarray]
    sums: tuple[np.ndarray, np.ndarray, np.ndarray]

    @property
    def columns(self) -> int:
        return self.information_columns + len(self.checks[0]) - 1

    @property
    def padded(self) -> int:
        """The length of a column in whole vectors."""
        return -(-self.lifting // WIDTH) * WIDTH

    @property
    def stride(self) -> int:
        return 2 * self.padded + WIDTH


@lru_cache(maxsize=1024)
def lifted(graph: int, lifting: int, information_columns: int, rows: int) -> Code:
    """The code whose bits fill this many of the graph's information columns."""
    table, first_parity = read_table("ldpc_base_graphs"), INFORMATION_COLUMNS[graph]
    table = table[(table[:, 0] == graph) & (table[:, 1] < rows)]
    table = table[(table[:, 2] < information_columns) | (table[:, 2] >= first_parity)]
    row, column, shift = table[:, 1], table[:, 2], table[:, 3 + SHIFT_SETS[lifting]] % lifting
    column = np.where(column < first_parity, column, column - first_parity + information_columns)

    # In the sum of the core rows, all parity cancels but one turn of the first parity column.
    core = row < CORE_ROWS
    turn = np.bitwise_xor.reduce(shift[core & (column == information_columns)])
    first = core & (column < information_columns)
    # Every row but the core's last then ends in one new parity column, which is not turned.
    rest = (np.diff(row, append=rows) == 0) & (row != CORE_ROWS - 1)
    sums = (
        np.concatenate([0 * row[first], row[rest] + core[rest]]),
        np.concatenate([column[first], column[rest]]),
        np.concatenate([(shift[first] - turn) % lifting, shift[rest]]),
    )
    return Code(lifting, information_columns, _by_row(row, column, shift), _by_row(*sums))


def _by_row(
    row: np.ndarray, column: np.ndarray, shift: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    return row.searchsorted(np.arange(row[-1] + 2)), column, shift


def encode(code: Code, bits: np.ndarray) -> np.ndarray:
    """The parity bits [block, bit] of information bits [block, bit]."""
    words = np.zeros((len(bits), code.columns * code.lifting + WIDTH), np.int16)
    words[:, : bits.shape[1]] = bits
    memory = np.empty(code.columns * code.stride, np.int16)
    _encode(*code.sums, code.lifting, code.stride, code.information_columns, memory, words)
    return words[:, code.information_columns * code.lifting : -WIDTH].astype(np.uint8)


@kernel
def lay_out(word: np.ndarray, columns: int, lifting: int, stride: int, memory: np.ndarray) -> None:
    """Copy a word's first columns into a kernel's memory. The word ends in WIDTH spare places."""
    for column in range(columns):
        # Each copy overwrites what the one before it wrote beyond the column's end.
        for copy in range(0, stride - WIDTH, lifting):
            for lane in range(0, min(lifting, stride - WIDTH - copy), WIDTH):
                store(memory, column * stride + copy + lane, load(word, column * lifting + lane))


@kernel
def _encode(
    starts: np.ndarray,
    columns: np.ndarray,
    shifts: np.ndarray,
    lifting: int,
    stride: int,
    information_columns: int,
    memory: np.ndarray,
    words: np.ndarray,
) -> None:
    for block in range(len(words)):
        word = words[block]
        lay_out(word, information_columns, lifting, stride, memory)
        for row in range(len(starts) - 1):
            parity = information_columns + row
            for lane in range(0, lifting, WIDTH):
                total = every(0)
                for entry in range(starts[row], starts[row + 1]):
                    total = total ^ load(memory, columns[entry] * stride + shifts[entry] + lane)
                store(memory, parity * stride + lane, total)
                store(memory, parity * stride + lifting + lane, total)
                store(word, parity * lifting + lane, total)
