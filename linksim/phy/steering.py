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
_MODES_IN_A_GROUP = 8
# A group is left out if its amplitude is below this share of the strongest mode's. That is 140 dB
# down, where `Link.assumed_noise` stops too.
_NEGLIGIBLE_MODE = 1e-7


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
        return np.append(np.arange(1, self.arrival.shape[-2]), np.zeros(self._direct_count, int))

    def by_column(self, paths: Paths) -> Paths:
        """These paths, with the direct one repeated for each of its columns."""
        own = np.arange(paths.gain.shape[1])[self.columns]
        return paths.plane.of_paths(own[None])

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
        first_of_group = np.arange(self._direct_count) // _MODES_IN_A_GROUP * _MODES_IN_A_GROUP
        kept = values[:, None, first_of_group] > _NEGLIGIBLE_MODE * values[:, None, :1]
        shares = np.ones((len(matrix), self.arrival.shape[-2] - 1 + self._direct_count))
        shares[:, -self._direct_count :] = values / np.sqrt(matrix[0].size)
        rx, tx = left * kept * link.rx.size**0.5, right.mT * kept * link.tx.size**0.5
        return *self._joined(rx, tx), shares

    def gradient(self, by_rx: np.ndarray, by_tx: np.ndarray) -> np.ndarray:
        """The slopes [k, entry] of a value, from its terms ∂value/∂a · a in each of `matrices`.

        d value = 2 Re Σ ∂value/∂a · d a, and moving an element along an axis gives d a = j k u a,
        with u the part along that axis of the direction from the element to the wave's centre.
        """
        link, count = self.link, self._direct_count
        by_phase = np.concatenate([by_tx.imag, by_rx.imag], axis=1)
        directions = np.concatenate([self.departure, self.arrival], axis=2).swapaxes(1, 2)
        along = directions.take(link.entry_axis + 3 * (link.entry_element >= link.tx.size), axis=1)
        if self.fronts is not None:
            along = self._from_elements(along, self.fronts)
        if count:
            by_phase, along = by_phase[..., :-count], along[..., 1:]
        slopes = (by_phase.take(link.entry_element, axis=1) * along).sum(axis=-1)
        if count:
            by_pair = by_tx[..., -count:].mT if self._rx_is_smaller else by_rx[..., -count:]
            slopes += self._direct_slopes(by_pair.imag)[:, link.entry_element, link.entry_axis]
        return -2 * link.tx.wavenumber * slopes

    @cached_property
    def _direct_count(self) -> int:
        direct = self.fronts is not None and self.fronts.rotation is not None
        return min(self.link.tx.size, self.link.rx.size) if direct else 0

    @property
    def _rx_is_smaller(self) -> bool:
        return self.link.rx.size <= self.link.tx.size

    @cached_property
    def _bounces(self) -> tuple[np.ndarray, np.ndarray]:
        """rx and tx [k, element, path] of the paths that are one column each."""
        link, fronts, own = self.link, self.fronts, slice(1 if self._direct_count else 0, None)
        tx_shape, rx_shape = link.split(self.shapes)
        rx_range_m = None if fronts is None else fronts.arrival_range_m[..., own]
        tx_range_m = None if fronts is None else fronts.departure_range_m[..., own]
        return (
            link.rx.steering(rx_shape, self.arrival[..., own, :], rx_range_m),
            link.tx.steering(tx_shape, self.departure[..., own, :], tx_range_m),
        )

    def _joined(self, rx: np.ndarray, tx: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The scatterers' columns, and then these of the direct path under the elements' gains."""
        rx, tx = (
            np.concatenate([bounces, direct * gain[:, None, None]], axis=-1)
            for bounces, direct, gain in zip(
                self._bounces, (rx, tx), self._direct_gains, strict=True
            )
        )
        return rx, tx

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
        plane_m = (tx_m * departure).sum(axis=-1)[:, None] - rx_m @ departure.mT
        squares_m2 = (rx_m * rx_m).sum(axis=-1)[..., None] + (tx_m * tx_m).sum(axis=-1)[:, None]
        range_m = self.fronts.departure_range_m[:, :1, None]
        lead_m = spherical_lead_m(plane_m, squares_m2 - 2 * rx_m @ tx_m.mT, range_m)
        return _Pairs(rx_m, rotation, range_m, lead_m, self.arrival[:, :1] @ rotation + departure)

    @cached_property
    def _direct_matrix(self) -> np.ndarray:
        """exp(−j k (d_rt − d)) [k, receive element, transmit element]."""
        pairs = self._pairs
        return np.exp(1j * self.link.tx.wavenumber * (pairs.lead_m + pairs.rx_m @ pairs.turn.mT))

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

    def _from_elements(self, along: np.ndarray, fronts: Wavefronts) -> np.ndarray:
        """The directions' parts [k, entry, path] as each element sees them, not as the origin."""
        link, (rx_m, tx_m) = self.link, self._positions_m
        curvature = 1 / np.stack([fronts.departure_range_m, fronts.arrival_range_m], axis=1)
        curvature = curvature.repeat((link.tx.size, link.rx.size), axis=1)
        plane_m = np.concatenate([tx_m @ self.departure.mT, rx_m @ self.arrival.mT], axis=1)
        positions_m = np.concatenate([tx_m, rx_m], axis=1)
        squares_m2 = (positions_m * positions_m).sum(axis=-1, keepdims=True)
        stretch = np.sqrt(1 - curvature * (2 * plane_m - curvature * squares_m2))
        element = link.entry_element
        own_m = positions_m[:, element, link.entry_axis, None]
        return (along - curvature[:, element] * own_m) / stretch[:, element]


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
