"""A surface of elements, directions in its own frame (y is the normal, z is up), and its pose."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from linksim.phy.batch import Batch

SPEED_OF_LIGHT_M_S = 299_792_458.0
ACROSS, NORMAL, UPWARD = range(3)
# A gap may fall short by this share, which covers shapes that were rounded to float32.
_GAP_TOLERANCE = 1e-6


@dataclass(frozen=True)
class Surface:
    """Elements with rest positions in a plane, and the axes along which each moves from there.

    They rest on a grid of `elements` at `spacing_m`, or at `layout_m` [element, 2] if those two are
    None. Each moves along the normal within `range_m`, and slides across and upward by at most
    `slide_m`. A shape is a vector [entry]: every element's distance along the normal, and then,
    element by element, its distance along each axis that slides.

    Only a surface that stands for the truth has `error_m` [element, 3], by which its elements are
    not where they are believed to be.
    """

    elements: tuple[int, int] | None
    spacing_m: tuple[float, float] | None
    range_m: tuple[float, float]
    wavelength_m: float
    pattern: str = "isotropic"
    layout_m: tuple[tuple[float, float], ...] | None = None
    slide_m: tuple[float, float] = (0.0, 0.0)
    min_gap_m: float = 0.0
    error_m: tuple[tuple[float, ...], ...] | None = None

    @cached_property
    def rest_m(self) -> np.ndarray:
        """The positions [element, 3] of the flat surface. On a grid, x runs fastest."""
        if self.elements is None or self.spacing_m is None:
            in_plane = np.array(self.layout_m, float)
        else:
            row, column = np.divmod(np.arange(math.prod(self.elements)), self.elements[0])
            in_plane = np.column_stack([column, row]) * self.spacing_m
        rest_m = np.insert(in_plane, NORMAL, 0.0, axis=1)
        return rest_m if self.error_m is None else rest_m + self.error_m

    @cached_property
    def size(self) -> int:
        return len(self.rest_m)

    @property
    def wavenumber(self) -> float:
        return 2 * np.pi / self.wavelength_m

    @property
    def x_m(self) -> np.ndarray:
        return self.rest_m[:, ACROSS]

    @property
    def z_m(self) -> np.ndarray:
        return self.rest_m[:, UPWARD]

    @property
    def slides(self) -> bool:
        return any(self.slide_m)

    @cached_property
    def axis_entries(self) -> dict[int, slice]:
        """Each axis that the elements move along, with the entries [element] that it has."""
        sliding = [axis for axis in (ACROSS, UPWARD) if self._box_m[1, axis] > 0]
        entries = {NORMAL: slice(self.size)}
        for place, axis in enumerate(sliding):
            entries[axis] = slice(self.size + place, None, len(sliding))
        return entries

    @property
    def entries(self) -> int:
        return self.size * len(self.axis_entries)

    @cached_property
    def entry_axis(self) -> np.ndarray:
        axes = np.empty(self.entries, int)
        for axis, entries in self.axis_entries.items():
            axes[entries] = axis
        return axes

    @cached_property
    def entry_element(self) -> np.ndarray:
        elements = np.empty(self.entries, int)
        for entries in self.axis_entries.values():
            elements[entries] = np.arange(self.size)
        return elements

    @cached_property
    def limits_m(self) -> np.ndarray:
        """[2, entry]: the lowest and the highest value."""
        return self._box_m[:, self.entry_axis]

    @property
    def extent_m(self) -> np.ndarray:
        """How far apart two elements can be along each axis [3]."""
        return np.ptp(self.rest_m, axis=0) + np.ptp(self._box_m, axis=0)

    @cached_property
    def aperture_m(self) -> float:
        """The longest distance that two elements can be apart."""
        return float(np.linalg.norm(self.extent_m[[ACROSS, UPWARD, NORMAL]]))

    @property
    def _box_m(self) -> np.ndarray:
        """[2, 3]: the corners of the box in which an element moves, from its rest position."""
        (across, upward), (low, high) = self.slide_m, self.range_m
        return np.array([[-across, low, -upward], [across, high, upward]])

    def shape_of(self, displacements_m: np.ndarray) -> np.ndarray:
        """The shapes [..., entry] that give these displacements [..., element, 3]."""
        return displacements_m[..., self.entry_element, self.entry_axis]

    def displacements(self, shape_m: np.ndarray) -> np.ndarray:
        """Each element's distance from rest [..., element, 3], in shapes [..., entry]."""
        moved_m = np.zeros((*shape_m.shape[:-1], self.size, 3))
        for axis, entries in self.axis_entries.items():
            moved_m[..., axis] = shape_m[..., entries]
        return moved_m

    def positions(self, shape_m: np.ndarray) -> np.ndarray:
        """Element positions [..., element, 3] of shapes [..., entry]."""
        return self.rest_m + self.displacements(shape_m)

    def too_close(self, shape_m: np.ndarray | None = None) -> tuple[int, int, float] | None:
        """The nearest two elements and their distance, if they slide and break `min_gap_m`.

        Without a shape [entry], it is the nearest that their boxes let any two come.
        """
        if not self.slides or self.size < 2:
            return None
        positions_m = self.rest_m if shape_m is None else self.positions(shape_m)
        first, second = np.triu_indices(self.size, 1)
        apart_m = np.abs(positions_m[first] - positions_m[second])
        if shape_m is None:
            apart_m = np.maximum(apart_m - np.ptp(self._box_m, axis=0), 0)
        gaps_m = np.linalg.norm(apart_m, axis=1)
        pair = gaps_m.argmin()
        if gaps_m[pair] >= self.min_gap_m * (1 - _GAP_TOLERANCE):
            return None
        return int(first[pair]), int(second[pair]), float(gaps_m[pair])

    def steering(
        self, shape_m: np.ndarray, directions: np.ndarray, range_m: np.ndarray | None = None
    ) -> np.ndarray:
        """The array's response [..., element, path]: `phases` times `element_gain`."""
        phases = self.phases(shape_m, directions, range_m)
        if self.pattern == "isotropic":
            return phases
        return phases * self.element_gain(directions)[..., None, :]

    def element_gain(self, directions: np.ndarray) -> np.ndarray:
        """The amplitude [...] with which an element hears directions [..., 3]; 1 if isotropic.

        The "3gpp" pattern is that of TR 38.901, table 7.3-1: 8 dBi along the normal, 65° wide
        between its half-power points in both planes, and never more than 30 dB down.
        """
        if self.pattern == "isotropic":
            return np.ones(directions.shape[:-1])
        azimuth, zenith = angles_deg(directions)
        sideways = (azimuth + 90) % 360 - 180
        loss_db = np.minimum(12 * (sideways**2 + (zenith - 90) ** 2) / 65**2, 30)
        return 10 ** ((8 - loss_db) / 20)

    def phases(
        self, shape_m: np.ndarray, directions: np.ndarray, range_m: np.ndarray | None = None
    ) -> np.ndarray:
        """exp(+j 2π lead / λ) [..., b, p], of shapes [..., entry] and directions [..., p, 3].

        The lead is how much nearer than the origin an element is to a source at `range_m` [..., p].
        By default that is infinite, which makes the lead u_p·p_b.
        """
        u, coordinates_m = directions[..., None, :, :], list(self.rest_m.T)
        for axis, entries in self.axis_entries.items():
            coordinates_m[axis] = coordinates_m[axis] + shape_m[..., entries]
        x, y, z = (each[..., None] for each in coordinates_m)
        lead_m = x * u[..., ACROSS] + z * u[..., UPWARD] + y * u[..., NORMAL]
        if range_m is not None:
            lead_m = spherical_lead_m(lead_m, x * x + y * y + z * z, range_m[..., None, :])
        return np.exp(1j * self.wavenumber * lead_m)


def spherical_lead_m(plane_m: np.ndarray, square_m2: np.ndarray, range_m: np.ndarray) -> np.ndarray:
    """r − |r u − p|, from u·p, |p|² and r. In this form it stays exact up to an infinite r."""
    twice_m = 2 * plane_m - square_m2 / range_m
    return twice_m / (1 + np.sqrt(1 - twice_m / range_m))


def direction(azimuth_deg: np.ndarray, zenith_deg: np.ndarray) -> np.ndarray:
    """u = (sin θ cos φ, sin θ sin φ, cos θ), on a new last axis."""
    azimuth, zenith = np.broadcast_arrays(np.radians(azimuth_deg), np.radians(zenith_deg))
    sine = np.sin(zenith)
    return np.stack([sine * np.cos(azimuth), sine * np.sin(azimuth), np.cos(zenith)], axis=-1)


def angles_deg(directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Azimuth in [−180°, 180°] and zenith in [0°, 180°]."""
    x, y, z = np.ascontiguousarray(np.moveaxis(directions, -1, 0))
    return np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(np.sqrt(x * x + y * y), z))


def separation_deg(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Great-circle angle between unit vectors, from the chord so that small ones stay exact."""
    chord = np.linalg.norm(first - second, axis=-1)
    return np.degrees(2 * np.arcsin(np.minimum(chord / 2, 1.0)))


def unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def tangents(directions: np.ndarray) -> np.ndarray:
    """Unit vectors [..., 2, 3] along growing azimuth and growing zenith."""
    azimuth, zenith = angles_deg(directions)
    along_azimuth = direction(azimuth + 90, np.asarray(90.0))
    return np.stack([along_azimuth, direction(azimuth, zenith + 90)], axis=-2)


@dataclass(frozen=True, eq=False)
class Pose(Batch):
    """The position and velocity [frame, 3] of an array's first element, and the array's axes.

    `axes` [frame, 3, 3] holds the array's own x, y and z as rows, in world coordinates.
    """

    position_m: np.ndarray
    velocity_m_s: np.ndarray
    axes: np.ndarray

    def local(self, world: np.ndarray) -> np.ndarray:
        """World vectors [frame, path, 3] in the array's frame."""
        return world @ self.axes.swapaxes(1, 2)

    def world(self, local: np.ndarray) -> np.ndarray:
        """Vectors [frame, path, 3] of the array's frame in the world."""
        return local @ self.axes
