"""Things known at sampled instants, and smooth in between: tracks and time series of paths."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, Self

import numpy as np

from linksim.phy.paths import Paths
from linksim.phy.surface import unit
from linksim.propagation.sources import PathSource, from_earliest
from linksim.propagation.trajectories import Terminal

if TYPE_CHECKING:  # Importing it takes as long as a short run does, and few runs need it.
    from scipy.interpolate import PPoly

# A series with a single instant is held until this time, which no run reaches.
HELD_S = 1e9
# A time this near to the end of a piece is at that end, but for rounding.
_SAME_TIME_S = 1e-9


@dataclass(frozen=True, eq=False)
class Samples:
    """The samples of several named tracks or paths, in one table that a log can keep.

    A row is (index into `names`, time, 1 where a piece starts, values…). A piece is an unbroken run
    of samples. Between the end of one piece and the start of the next, the thing is absent.
    """

    names: list[str]
    table: np.ndarray

    @classmethod
    def of(cls, tables: Mapping[str, np.ndarray]) -> Self:
        rows = [np.insert(table, 0, index, axis=1) for index, table in enumerate(tables.values())]
        return cls(list(tables), np.vstack(rows))

    def each(self) -> dict[str, np.ndarray]:
        edges = np.searchsorted(self.table[:, 0], np.arange(1, len(self.names)))
        return dict(zip(self.names, np.split(self.table[:, 1:], edges), strict=True))


def by_name(
    names: list[str], time_s: np.ndarray, usable: np.ndarray | None = None
) -> dict[str, np.ndarray]:
    """Each name's rows in order of time. The order of the names ignores that of the rows."""
    rows = defaultdict(list)
    chosen = np.arange(len(names)) if usable is None else np.flatnonzero(usable)
    for row in chosen[np.argsort(time_s[chosen], kind="stable")]:
        rows[names[row]].append(row)
    order = sorted(rows, key=lambda name: (time_s[rows[name][0]], len(name), name))
    return {name: np.array(rows[name]) for name in order}


def slopes(time_s: np.ndarray, values: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """The slope of the parabola through each point and its neighbours in the same piece."""
    result = np.zeros_like(values)
    for piece in np.split(np.arange(len(time_s)), np.flatnonzero(starts))[1:]:
        order: Literal[1, 2] = 2 if len(piece) > 2 else 1
        result[piece] = np.gradient(values[piece], time_s[piece], axis=0, edge_order=order)
    return result


def _cubics(table: np.ndarray, values: np.ndarray, rates: np.ndarray) -> "PPoly":
    """The cubics through these values and rates, which give NaN between pieces."""
    from scipy.interpolate import CubicHermiteSpline

    curve = CubicHermiteSpline(table[:, 0], values, rates, extrapolate=False)
    curve.c[:, table[1:, 1] > 0] = np.nan
    return curve


def _evaluated(curve: "PPoly", time_s: np.ndarray) -> np.ndarray:
    """The values [time, ·] of a curve whose pieces include both their ends."""
    values = curve(time_s)
    if len(absent := np.flatnonzero(np.isnan(values[:, 0]))):
        knot = np.searchsorted(curve.x, time_s[absent] - _SAME_TIME_S).clip(max=len(curve.x) - 1)
        near = np.abs(curve.x[knot] - time_s[absent]) <= _SAME_TIME_S
        at, before = curve(curve.x[knot[near]]), curve(np.nextafter(curve.x[knot[near]], -np.inf))
        values[absent[near]] = np.where(np.isnan(at), before, at)
    return values


class Track:
    """A trajectory through rows of (time, starts, position, velocity), absent after `end_s`."""

    def __init__(self, table: np.ndarray, end_s: float, offset_m: np.ndarray) -> None:
        self._position = _cubics(table, table[:, 2:5] + offset_m, table[:, 5:8])
        self._velocity, self._end_s = self._position.derivative(), end_s
        breaks = np.flatnonzero(table[1:, 1])
        first, last = table[[0, *(breaks + 1)], 0], table[[*breaks, -1], 0]
        self.pieces_s = np.column_stack([first, last]).clip(0, end_s)

    def state(self, time_s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        time_s = np.where(time_s > self._end_s + _SAME_TIME_S, np.nan, time_s)
        return _evaluated(self._position, time_s), _evaluated(self._velocity, time_s)


class PathSeries(PathSource):
    """The paths of a ray tracer's file, interpolated between its instants.

    Rows are (time, starts, phase in cycles, Doppler, amplitude, delay, arrival, departure).
    The phase is a cubic whose slope is the Doppler, and all else is linear. Directions are in the
    world frame.
    """

    def __init__(self, samples: Samples, tx: Terminal, rx: Terminal) -> None:
        from scipy.interpolate import PPoly

        self.names, self.tx, self.rx = samples.names, tx, rx
        self._curves = []
        for table in samples.each().values():
            phase, rest = _cubics(table, table[:, 2], table[:, 3]), table[:, 4:]
            curve = np.zeros((*phase.c.shape, 2 + rest.shape[1]))
            curve[:, :, 0], curve[1:, :, 1] = phase.c, phase.derivative().c
            curve[2:, :, 2:] = np.diff(rest, axis=0) / np.diff(table[:, :1], axis=0), rest[:-1]
            self._curves.append(PPoly(curve, table[:, 0], extrapolate=False))

    def paths(self, frames: np.ndarray, time_s: np.ndarray) -> Paths:
        values = np.stack([_evaluated(curve, time_s) for curve in self._curves], axis=1)
        present = np.isfinite(values[..., 0]) & (values[..., 2] > 0)
        values[~present] = 0, 0, 0, 0, 0, 1, 0, 0, 1, 0
        cycles, doppler_hz, amplitude, delay_s = np.moveaxis(values[..., :4], -1, 0)
        return Paths(
            self.scale * amplitude * np.exp(2j * np.pi * (cycles % 1)),
            from_earliest(delay_s, present),
            np.ascontiguousarray(doppler_hz),
            self.rx.local(unit(values[..., 4:7])),
            self.tx.local(unit(values[..., 7:])),
        )
