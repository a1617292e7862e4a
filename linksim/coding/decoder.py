"""A layered belief-propagation decoder for the LDPC codes, in 16-bit integers.

The rows of the base graph take turns, and each works on all the `lifting` checks of one block at
once, so a block's result never depends on its batch. A check sends two magnitudes only (the
approximate-min* rule of Jones and others): one to its least certain bit, from all the other bits,
and one to the rest, from all its bits.
"""

from typing import Any

import numpy as np

from linksim.coding.crc import Crc
from linksim.coding.ldpc import CORE_ROWS, Code, lay_out
from linksim.coding.shorts import (
    WIDTH,
    any_negative,
    every,
    excess,
    if_equal,
    larger,
    load,
    smaller,
    store,
)
from linksim.phy.simd import kernel

# As many as Sionna's decoder takes, so that the two can be compared.
ITERATIONS = 20
# Log-likelihood ratios (LLRs) count in steps of 1 / _STEPS. A belief is one LLR and at most 30
# messages, none above _LIMIT, so it cannot overflow.
_STEPS = 32
LARGEST_LLR = 31
_LIMIT = LARGEST_LLR * _STEPS
# log(1 + exp(−x)) is taken as max(_KNEE − x, 0) / 4.
_KNEE = 80


def decode(code: Code, llr: np.ndarray, bits: int, crc: Crc) -> tuple[np.ndarray, np.ndarray]:
    """The first `bits` bits [block, bit] of words with these LLRs, and whether each CRC passed.

    A block fails if nothing at all is known of one of its bits. Silence would otherwise be read as
    zeros, whose CRC is right.
    """
    words = np.empty((len(llr), llr.shape[1] + WIDTH), np.int16)
    scaled = llr.clip(-LARGEST_LLR, LARGEST_LLR) * np.float32(_STEPS)
    # The faintest LLR keeps its sign.
    words[:, :-WIDTH] = np.copysign(np.maximum(np.rint(np.abs(scaled)), scaled != 0), scaled)
    starts, columns, _ = code.checks
    sizes = code.columns * code.stride, len(columns) * code.padded, 4 * code.padded
    memory = np.empty(sum(sizes) + WIDTH, np.int16)
    memory = memory[-memory.ctypes.data // memory.itemsize % WIDTH :]
    beliefs, messages, summary = np.split(memory[: sum(sizes)], np.cumsum(sizes[:2]))
    turns, places = np.empty((2, code.columns + starts[1]), np.intp)
    decided, passed = np.empty((len(llr), bits), np.uint8), np.empty(len(llr), bool)
    _decode(
        *(*code.checks, code.lifting, code.stride, crc.weights(bits), words),
        *(beliefs, messages, summary, turns[: code.columns], places, decided, passed),
    )
    return decided, passed


@kernel
def _decode(
    starts: np.ndarray,
    columns: np.ndarray,
    shifts: np.ndarray,
    lifting: int,
    stride: int,
    weights: np.ndarray,
    words: np.ndarray,
    beliefs: np.ndarray,
    messages: np.ndarray,
    summary: np.ndarray,
    turns: np.ndarray,
    places: np.ndarray,
    decided: np.ndarray,
    passed: np.ndarray,
) -> None:
    """Iterate on each block until its core checks and its CRC hold.

    A row leaves each of its columns turned by its own shift, which `turns` remembers.
    """
    for block in range(len(words)):
        lay_out(words[block], len(turns), lifting, stride, beliefs)
        for column in range(len(turns)):
            turns[column] = 0
        for place in range(0, len(messages), WIDTH):
            store(messages, place, every(0))
        for iteration in range(ITERATIONS):
            for row in range(len(starts) - 1):
                first, degree = starts[row], starts[row + 1] - starts[row]
                for i in range(degree):
                    column, shift = columns[first + i], shifts[first + i]
                    places[i] = _place(column, shift - turns[column], lifting, stride)
                    turns[column] = shift
                _listen(first, degree, places, lifting, beliefs, messages, summary)
                _answer(first, degree, columns, lifting, stride, beliefs, messages, summary)
            if iteration == ITERATIONS - 1 or _core_holds(
                starts, columns, shifts, turns, lifting, stride, beliefs
            ):
                passed[block] = _read(beliefs, turns, lifting, stride, weights, decided[block])
                if passed[block]:
                    break


@kernel
def _place(column: int, turn: int, lifting: int, stride: int) -> int:
    """Where to read a column so that it is turned further by `turn`, which may be negative."""
    return column * stride + (turn + lifting if turn < 0 else turn)


@kernel
def _combined(a: Any, b: Any) -> Any:
    """The magnitude of the LLR of the XOR of two bits, from the magnitudes of theirs."""
    low, high = smaller(a, b), larger(a, b)
    loss = excess(every(_KNEE), high - low) - excess(every(_KNEE), high + low)
    return low - (loss >> every(2))


@kernel
def _listen(
    first: int,
    degree: int,
    places: np.ndarray,
    lifting: int,
    beliefs: np.ndarray,
    messages: np.ndarray,
    summary: np.ndarray,
) -> None:
    """Replace a row's messages by what its bits believe without them, and sum that up."""
    at = first * (len(summary) // 4)
    for lane in range(0, lifting, WIDTH):
        signs = every(0)
        least = second = others = every(2 * _LIMIT)
        for i in range(degree):
            value = load(beliefs, places[i] + lane) - load(messages, at)
            store(messages, at, value)
            at += WIDTH
            size = smaller(larger(value, every(0) - value), every(2 * _LIMIT))
            beaten = larger(least, size)
            signs, least, second = signs ^ value, smaller(least, size), smaller(second, beaten)
            others = _combined(others, beaten)
        # A message keeps an eighth of its weakest input, so that faint LLRs are not rounded away.
        everyone = larger(_combined(others, least), (least + every(7)) >> every(3))
        others = larger(others, (second + every(7)) >> every(3))
        store(summary, 4 * lane, signs)
        store(summary, 4 * lane + WIDTH, least)
        store(summary, 4 * lane + 2 * WIDTH, smaller(others, every(_LIMIT)))
        store(summary, 4 * lane + 3 * WIDTH, smaller(everyone, every(_LIMIT)))


@kernel
def _answer(
    first: int,
    degree: int,
    columns: np.ndarray,
    lifting: int,
    stride: int,
    beliefs: np.ndarray,
    messages: np.ndarray,
    summary: np.ndarray,
) -> None:
    """Send a row's new messages, and add them to the beliefs."""
    at = first * (len(summary) // 4)
    for lane in range(0, lifting, WIDTH):
        signs, least = load(summary, 4 * lane), load(summary, 4 * lane + WIDTH)
        others, everyone = load(summary, 4 * lane + 2 * WIDTH), load(summary, 4 * lane + 3 * WIDTH)
        for entry in range(first, first + degree):
            value = load(messages, at)
            size = if_equal(larger(value, every(0) - value), least, others, everyone)
            negative = (signs ^ value) >> every(15)
            message = (size ^ negative) - negative
            store(messages, at, message)
            at += WIDTH
            place = columns[np.uintp(entry)] * stride + lane
            store(beliefs, place, value + message)
            store(beliefs, place + lifting, value + message)


@kernel
def _core_holds(
    starts: np.ndarray,
    columns: np.ndarray,
    shifts: np.ndarray,
    turns: np.ndarray,
    lifting: int,
    stride: int,
    beliefs: np.ndarray,
) -> bool:
    for row in range(CORE_ROWS):
        for lane in range(0, lifting, WIDTH):
            signs = every(0)
            for entry in range(starts[row], starts[row + 1]):
                place = _place(
                    columns[entry], shifts[entry] - turns[columns[entry]], lifting, stride
                )
                signs = signs ^ load(beliefs, place + lane)
            if any_negative(signs):
                return False
    return True


@kernel
def _read(
    beliefs: np.ndarray,
    turns: np.ndarray,
    lifting: int,
    stride: int,
    weights: np.ndarray,
    decided: np.ndarray,
) -> bool:
    """Decide the information bits, and say whether all are known and their CRC holds."""
    remainder = unknown = 0
    for start in range(0, len(decided), lifting):
        column = start // lifting
        place = _place(column, -turns[column], lifting, stride)
        for i in range(min(lifting, len(decided) - start)):
            # Unsigned indices spare the check for negative ones, so that this loop vectorises.
            belief, bit = beliefs[np.uintp(place + i)], np.uintp(start + i)
            decided[bit] = belief < 0
            remainder ^= weights[bit] & (belief >> 15)
            unknown |= belief == 0
    return remainder == 0 and unknown == 0
