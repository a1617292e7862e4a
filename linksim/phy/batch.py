"""Frozen dataclasses whose arrays all have one row per frame."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np


@dataclass(frozen=True, eq=False)
class Batch:
    """Every field is an array, another batch or None, and the first is never None."""

    def _columns(self) -> list[Any]:
        return [getattr(self, name) for name in self.__dataclass_fields__]

    def __len__(self) -> int:
        return len(getattr(self, next(iter(self.__dataclass_fields__))))

    def __getitem__(self, rows: slice | np.ndarray) -> Self:
        return type(self)(*(None if column is None else column[rows] for column in self._columns()))

    def equals(self, other: Self) -> bool:
        """Whether every array holds the same values."""
        return self is other or all(
            mine.equals(theirs) if isinstance(mine, Batch) else np.array_equal(mine, theirs)
            for mine, theirs in zip(self._columns(), other._columns(), strict=True)
        )

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        if len(parts) == 1:
            return parts[0]
        columns = zip(*(part._columns() for part in parts), strict=True)
        return cls(*(_join(column) for column in columns))


def _join(pieces: Sequence[Any]) -> Any:
    if pieces[0] is None:
        return None
    return pieces[0].join(pieces) if isinstance(pieces[0], Batch) else np.concatenate(pieces)


def groups(keys: np.ndarray) -> Iterator[tuple[int, slice | np.ndarray]]:
    """Each distinct integer key with the rows that hold it."""
    if (keys == keys[0]).all():
        yield int(keys[0]), slice(None)
        return
    for key in np.unique(keys):
        yield int(key), np.flatnonzero(keys == key)


def hermitian(matrices: np.ndarray) -> np.ndarray:
    return matrices.conj().swapaxes(-1, -2)


def power(values: np.ndarray) -> np.ndarray:
    return values.real**2 + values.imag**2
