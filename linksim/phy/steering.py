"""Both surfaces' responses to paths, under the uniform spherical wave model.

An element's phase follows its own distance, and its amplitude is that at the surface's origin. A
scatterer's path is then still one column at each end: H = g a_R a_Tᵀ. The direct path is not. Its
matrix has the entries g exp(−j k (d_rt − d)), with d_rt the distance between two elements and d
that between the origins, which is line-of-sight MIMO. It takes a column for each element of the
smaller surface, and those come after the scatterers' columns.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from linksim.phy.paths import Paths, Wavefronts
from linksim.phy.surface import spherical_lead_m

if TYPE_CHECKING:
    from linksim.phy.link import Link

# The direct path's modes are kept in groups of this many, so that frames can share their work.
MODES_IN_A_GROUP = 8
# A group is left out if its amplitude is below this share of the strongest mode's. That is 140 dB
# down, where `Link.assumed_noise` stops too.
NEGLIGIBLE_MODE = 1e-7


class DirectColumns(NamedTuple):
    """The last `width` columns are the direct path, and so have one phase.

    `rx_power` and `tx_power` [k] are what all of a surface's elements gather of a unit wave on it.
    """

    width: int
    rx_power: np.ndarray
    tx_power: np.ndarray


@dataclass(frozen=True, eq=False)
class PathSteering:
    """Of shapes [k, entry] and directions [k, path, 3]. Either may have one row for all."""

    link: "Link"
    shapes: np.ndarray
    arrival: np.ndarray
    departure: np.ndarray
    fronts: Wavefronts | None = None

    @cached_property
    def columns(self) -> slice | np.ndarray:
        """Indexes an axis of paths, to give each column's path."""
        if not self._direct_count:
            return slice(None)
        return np.array([*range(1, self.arrival.shape[-2]), *[0] * self._direct_count])

    def by_column(self, paths: Paths) -> Paths:
        """These paths, with the direct one repeated for each of its columns."""
        return paths.plane.of_paths(np.arange(paths.gain.shape[1])[None, self.columns])

    @property
    def direct(self) -> DirectColumns | None:
        if not self._direct_count:
            return None
        (rx_gain, tx_gain), link = self._direct_gains, self.link
        powers = link.rx.size * rx_gain**2, link.tx.size * tx_gain**2
        return DirectColumns(self._direct_count, *powers)

    def matrices(self) -> tuple[np.ndarray, np.ndarray]:
        """rx and tx [k, element, column], with H = rx diag(the paths' factors) txᵀ.

        The smaller surface's direct columns are those of the identity, whatever the shapes.
        """
        if not self._direct_count:
            return self._bounces
        matrix = self._direct_matrix
        identity = np.eye(self._direct_count)[None].repeat(len(matrix), axis=0)
        return self._joined(*((identity, matrix.mT) if self._rx_is_smaller else (matrix, identity)))

    def modes(self) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """The same with the direct path as its eigenmodes, and each column's share of the gain.

        Modes are orthogonal at both ends, so their powers add, as those of separate paths do. They
        come strongest first, and the columns of negligible ones are zero. The shares are None
        where every column is a whole path.
        """
        if not self._direct_count:
            return *self._bounces, None
        link, matrix = self.link, self._direct_matrix
        left, values, right = np.linalg.svd(matrix, full_matrices=False)
        rx, tx = left * link.rx.size**0.5, right.mT * link.tx.size**0.5
        for first in range(MODES_IN_A_GROUP, self._direct_count, MODES_IN_A_GROUP):
            negligible = values[:, first] < NEGLIGIBLE_MODE * values[:, 0]
            rx[negligible, :, first:] = tx[negligible, :, first:] = 0
        shares = np.ones((len(matrix), self.arrival.shape[-2] - 1 + self._direct_count))
        shares[:, -self._direct_count :] = values / matrix[0].size ** 0.5
        return *self._joined(rx, tx), shares

    def gradient(self, by_rx: np.ndarray, by_tx: np.ndarray) -> np.ndarray:
        """The slopes [k, entry] of a value, from its terms ∂value/∂a · a in each of `matrices`.

        d value = 2 Re Σ ∂value/∂a · d a, and moving an element along an axis gives d a = j k u a,
        with u the part along that axis of the direction from the element to the wave's centre.
        """
        link, count, element = self.link, self._direct_count, self.link.entry_element
        by_phase = np.concatenate([by_tx.imag, by_rx.imag], axis=1)[..., : -count or None]
        directions = np.concatenate([self.departure, self.arrival], axis=2)[:, self._bouncing]
        along = directions.mT.take(link.entry_axis + 3 * (element >= link.tx.size), axis=1)
        inward: np.ndarray | float = 0.0
        if self.fronts is not None:
            by_phase, inward = self._from_elements(by_phase, self.fronts)
        slopes = (by_phase.take(element, axis=1) * along).sum(axis=-1) - inward
        if count:
            by_pair = by_tx[..., -count:].mT if self._rx_is_smaller else by_rx[..., -count:]
            slopes += self._direct_slopes(by_pair.imag)[:, element, link.entry_axis]
        return -2 * link.tx.wavenumber * slopes

    @cached_property
    def _direct_count(self) -> int:
        direct = self.fronts is not None and self.fronts.rotation is not None
        return min(self.link.tx.size, self.link.rx.size) if direct else 0

    @property
    def _rx_is_smaller(self) -> bool:
        return self.link.rx.size <= self.link.tx.size

    @property
    def _bouncing(self) -> slice:
        """The paths that are one column each."""
        return slice(1 if self._direct_count else 0, None)

    @cached_property
    def _bounces(self) -> tuple[np.ndarray, np.ndarray]:
        """Their rx and tx [k, element, path]."""
        link, fronts, own = self.link, self.fronts, self._bouncing
        tx_shape, rx_shape = link.split(self.shapes)
        rx_range_m = None if fronts is None else fronts.arrival_range_m[..., own]
        tx_range_m = None if fronts is None else fronts.departure_range_m[..., own]
        return (
            link.rx.steering(rx_shape, self.arrival[..., own, :], rx_range_m),
            link.tx.steering(tx_shape, self.departure[..., own, :], tx_range_m),
        )

    def _joined(self, rx: np.ndarray, tx: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The scatterers' columns, and then these of the direct path under the elements' gains."""
        (rx_bounces, tx_bounces), (rx_gain, tx_gain) = self._bounces, self._direct_gains
        return (
            np.concatenate([rx_bounces, rx * rx_gain[:, None, None]], axis=-1),
            np.concatenate([tx_bounces, tx * tx_gain[:, None, None]], axis=-1),
        )

    @cached_property
    def _direct_gains(self) -> tuple[np.ndarray, np.ndarray]:
        rx, tx = self.link.rx, self.link.tx
        return rx.element_gain(self.arrival[:, 0]), tx.element_gain(self.departure[:, 0])

    @cached_property
    def _positions_m(self) -> tuple[np.ndarray, np.ndarray]:
        """Of the receive and the transmit elements [k, element, 3], each in its own frame."""
        tx_shape, rx_shape = self.link.split(self.shapes)
        return self.link.rx.positions(rx_shape), self.link.tx.positions(tx_shape)

    @cached_property
    def _pairs(self) -> "_Pairs":
        assert self.fronts is not None and self.fronts.rotation is not None
        rotation, (rx_m, tx_m) = self.fronts.rotation, self._positions_m
        rx_m, departure = rx_m @ rotation, self.departure[:, :1]
        plane_m = np.vecdot(tx_m, departure)[:, None] - np.vecdot(rx_m, departure)[..., None]
        squares_m2 = np.vecdot(rx_m, rx_m)[..., None] + np.vecdot(tx_m, tx_m)[:, None]
        range_m = self.fronts.departure_range_m[:, :1, None]
        lead_m = spherical_lead_m(plane_m, squares_m2 - 2 * (rx_m @ tx_m.mT), range_m)
        return _Pairs(rx_m, rotation, range_m, lead_m, self.arrival[:, :1] @ rotation + departure)

    @cached_property
    def _direct_matrix(self) -> np.ndarray:
        """exp(−j k (d_rt − d)) [k, receive element, transmit element]."""
        pairs = self._pairs
        lead_m = pairs.lead_m + np.vecdot(pairs.rx_m, pairs.turn)[..., None]
        return np.exp(1j * self.link.tx.wavenumber * lead_m)

    def _direct_slopes(self, by_pair: np.ndarray) -> np.ndarray:
        """Σ by_pair · ∂ lead / ∂ position: [k, element, 3], with the transmit elements first."""
        pairs, tx_m = self._pairs, self._positions_m[1]
        curvature, departure = 1 / pairs.range_m, self.departure[:, :1]
        # From a transmit element, a receive element lies along (u + κ p_r − κ p_t) / (1 − κ lead).
        weights = by_pair / (1 - curvature * pairs.lead_m)
        rx_place, tx_place = departure + curvature * pairs.rx_m, curvature * tx_m
        by_tx = weights.mT @ rx_place - weights.sum(axis=1)[..., None] * tx_place
        by_rx = weights @ tx_place - weights.sum(axis=2)[..., None] * rx_place
        by_rx += by_pair.sum(axis=2)[..., None] * pairs.turn
        return np.concatenate([by_tx, by_rx @ pairs.rotation.mT], axis=1)

    def _from_elements(
        self, by_phase: np.ndarray, fronts: Wavefronts
    ) -> tuple[np.ndarray, np.ndarray]:
        """An element at p sees a source at r u along (r u − p) / d, and the origin sees it along u.

        This gives the weights of u [k, element, path], and the sum over the paths [k, entry] of the
        terms in p.
        """
        (rx_m, tx_m), own, size = self._positions_m, self._bouncing, self.link.tx.size
        weights, inward = np.empty(by_phase.shape), np.empty((*by_phase.shape[:2], 3))
        for end, positions_m, directions, range_m in (
            (slice(size), tx_m, self.departure, fronts.departure_range_m),
            (slice(size, None), rx_m, self.arrival, fronts.arrival_range_m),
        ):
            curvature = 1 / range_m[:, None, own]
            squares_m2 = np.vecdot(positions_m, positions_m)[..., None]
            twice_m = 2 * (positions_m @ directions[:, own].mT) - curvature * squares_m2
            weights[:, end] = by_phase[:, end] / np.sqrt(1 - curvature * twice_m)
            inward[:, end] = positions_m * (weights[:, end] @ curvature.mT)
        return weights, inward[:, self.link.entry_element, self.link.entry_axis]


class _Pairs(NamedTuple):
    """The direct path in the transmitter's frame. `lead_m` [k, rx, tx] is d − d_rt.

    `turn` [k, 1, 3] is the sum of its two directions. That is zero unless a forecast or a user has
    turned one of them, which then acts as on a plane wave.
    """

    rx_m: np.ndarray
    rotation: np.ndarray
    range_m: np.ndarray
    lead_m: np.ndarray
    turn: np.ndarray
