"""A user's own optimiser: the problem that it is handed, and the checks on its answer."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from linksim.errors import LinksimError
from linksim.morphing.ascent import Ascent
from linksim.morphing.objective import Objective
from linksim.morphing.optimizers import Optimizer, Problems
from linksim.morphing.reports import Report
from linksim.parts import checked_shapes, title_of
from linksim.phy.link import Link
from linksim.phy.paths import Paths
from linksim.randomness import Stream, generator


@dataclass(frozen=True, eq=False)
class Problem:
    """One choice of shapes, as `optimizer(problem)` is handed it.

    Shapes are one vector of distances from rest, in metres. It has an entry for each element along
    its surface's normal, with the transmit elements first, and then one for each element and axis
    that slides. docs/reference/python.md describes each field.
    """

    bounds_m: np.ndarray
    shapes_m: np.ndarray
    paths: Paths
    rng: np.random.Generator
    reports: tuple[Report, ...] = field(repr=False)
    tx_elements: int
    entry_element: np.ndarray
    entry_axis: np.ndarray
    min_gap_m: tuple[float, float]
    wavelength_m: float
    noise: float
    _link: Link = field(repr=False)
    _present: Paths = field(repr=False)
    _objective: Objective = field(repr=False)
    _row: int = field(repr=False)
    _last: dict[bytes, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict, repr=False)

    def rate(self, shapes: ArrayLike) -> Any:
        """The quantity to maximise [...], in bit/s/Hz, of shapes [..., entry]."""
        shapes = self._checked(shapes)
        return self._evaluated(shapes)[0].reshape(shapes.shape[:-1]).copy()[()]

    def gradient(self, shapes: ArrayLike) -> np.ndarray:
        """The gradient of `rate` [..., entry], in bit/s/Hz per metre."""
        shapes = self._checked(shapes)
        return self._evaluated(shapes)[1].reshape(shapes.shape).copy()

    def steering(self, shapes: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """The receive and the transmit elements' responses [..., element, path] to `paths`."""
        shapes = self._checked(shapes)
        rx, tx = self._link.steering(self._present, shapes.reshape(-1, shapes.shape[-1])).matrices()
        lead = shapes.shape[:-1]
        return rx.reshape(*lead, *rx.shape[1:]), tx.reshape(*lead, *tx.shape[1:])

    def positions(self, shapes: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """The transmit and the receive elements' places [..., element, 3] in their own frames."""
        tx_shape, rx_shape = self._link.split(self._checked(shapes))
        return self._link.tx.positions(tx_shape), self._link.rx.positions(rx_shape)

    def _checked(self, shapes: ArrayLike) -> np.ndarray:
        array = np.asarray(shapes, float)
        if array.shape[-1:] != (self._link.entries,):
            raise LinksimError(
                f"An optimizer's problem takes shapes [..., {self._link.entries}], with an entry "
                f"for each row of bounds_m, not {array.shape}."
            )
        return array

    def _evaluated(self, shapes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Solvers ask for the value and then for the gradient, and one evaluation gives both."""
        rows = shapes.reshape(-1, shapes.shape[-1])
        if not len(rows):
            return rows[:, 0], rows
        if (key := rows.tobytes()) not in self._last:
            self._last.clear()
            self._last[key] = self._objective(rows, np.full(len(rows), self._row))
        return self._last[key]


@dataclass(frozen=True, eq=False)
class OwnOptimizer(Optimizer):
    """Hands the problems to a user's function, one at a time."""

    function: Callable[[Problem], ArrayLike]

    def search(self, problems: Problems) -> Ascent:
        rows = np.arange(len(problems.paths))
        shapes = np.array([self._answer(problems, int(row)) for row in rows])
        return Ascent(shapes, problems.objective(shapes, rows)[0], np.zeros(len(rows), int))

    def _answer(self, problems: Problems, row: int) -> np.ndarray:
        link, paths = self.link, problems.paths[np.array([row])]
        if not paths.present.any():
            return problems.shapes_m
        paths = paths.only_present()
        columns = link.steering(paths, problems.shapes_m[None]).by_column(paths)
        problem = Problem(
            bounds_m=link.limits_m.T.copy(),
            shapes_m=problems.shapes_m.copy(),
            paths=columns[0],  # type: ignore[index]
            rng=self.rng
            if problems.frames is None
            else generator(self.seed, Stream.OPTIMIZER, int(problems.frames[row])),
            reports=tuple(problems.reports),
            tx_elements=link.tx.size,
            entry_element=link.entry_element.copy(),
            entry_axis=link.entry_axis.copy(),
            min_gap_m=(link.tx.min_gap_m, link.rx.min_gap_m),
            wavelength_m=link.tx.wavelength_m,
            noise=link.assumed_noise,
            _link=link,
            _present=paths,
            _objective=problems.objective,
            _row=row,
        )
        answer = self.function(problem)
        return checked_shapes(answer, title_of("optimizer", self.function), link)
