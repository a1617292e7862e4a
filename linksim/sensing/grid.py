"""The coarse grid of directions on which MUSIC starts its search."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise

import numpy as np

from linksim.phy.surface import (
    ACROSS,
    NORMAL,
    UPWARD,
    Surface,
    angles_deg,
    direction,
    separation_deg,
)

# The grid's step is a sixth of the 115° λ / aperture between a beam's nulls, and at most half of
# the error within which a source counts as found.
_STEP_DEG_WAVELENGTHS, _LONGEST_STEP_DEG = 20, 2.5
# The grid is scanned with the elements' slides rounded to this, so that frames can share the work.
# That turns a phase by at most 0.09 rad, less than the grid's own step does.
_SLIDE_STEP_WAVELENGTHS = 1 / 50
# Two directions are lobes of one source if their steering vectors correlate this well. A judgement.
LOBE_LIKENESS = 0.99
# Elements within this distance of a line form a row. A judgement, which forgives rounded layouts.
_IN_LINE_WAVELENGTHS = 0.01
# Grating lobes are sought up to this many cycles along a baseline. It bounds the time taken.
_MOST_CYCLES = 32


@dataclass(frozen=True)
class SearchRange:
    """The directions in which sources are sought."""

    azimuth_deg: tuple[float, float] = (0.0, 180.0)
    zenith_deg: tuple[float, float] = (0.0, 180.0)

    def clip(self, directions: np.ndarray) -> np.ndarray:
        """Azimuth and zenith [..., 2] in degrees, moved into the range."""
        azimuth, zenith = angles_deg(directions)
        middle = np.mean(self.azimuth_deg)
        azimuth = (azimuth - middle + 180) % 360 - 180 + middle
        return np.stack([azimuth.clip(*self.azimuth_deg), zenith.clip(*self.zenith_deg)], axis=-1)

    @property
    def searched(self) -> np.ndarray:
        """Whether the azimuth and the zenith are unknown. A range of one value makes one known."""
        return np.ptp([self.azimuth_deg, self.zenith_deg], axis=1) > 0

    @property
    def sees_both_faces(self) -> bool:
        """Whether it holds some direction together with its mirror image in the surface."""
        low, high = self.azimuth_deg
        return any(low < edge < high for edge in (-180, 0, 180))


@dataclass(frozen=True, eq=False)
class Grid:
    """Rings around the surface normal, crossed by spokes.

    A morph turns an element's phase by the same angle all around a ring, so a new shape costs one
    exponential for each ring and element, not for each direction. Only a slide costs that.
    """

    surface: Surface
    search: SearchRange
    _last_steering: dict[bytes, np.ndarray] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def step_deg(self) -> float:
        aperture_m = max(self.surface.aperture_m, 1e-9)
        return min(
            _LONGEST_STEP_DEG, _STEP_DEG_WAVELENGTHS * self.surface.wavelength_m / aperture_m
        )

    @cached_property
    def has_grating_lobes(self) -> bool:
        """Whether the surface, when at rest, confuses two directions on one face of the range.

        Between such directions every baseline's phase differs by whole cycles, so their offset lies
        on the reciprocal lattice of any two. At half a wavelength only the two ends of an axis are
        alike, which does not count.
        """
        if not len(self._baselines):
            return False
        most = np.ceil(2 * np.linalg.norm(self._baselines, axis=1)).clip(max=_MOST_CYCLES)
        cycles = np.stack(np.meshgrid(*(np.arange(-each, each + 1) for each in most)), axis=-1)
        offsets = cycles[cycles.any(axis=-1)] @ np.linalg.pinv(self._baselines).T
        likeness = np.abs(np.exp(2j * np.pi * offsets @ self._rest.T).mean(axis=1))
        azimuth, zenith = self.search.azimuth_deg, self.search.zenith_deg
        mesh = direction(np.linspace(*azimuth, 91), np.linspace(*zenith, 91)[:, None])
        return any(
            np.ptp(mesh[..., [ACROSS, UPWARD]] @ offset) > (1 + 1e-6) * offset @ offset
            for offset in offsets[likeness >= LOBE_LIKENESS]
        )

    @cached_property
    def lobes_per_face(self) -> int:
        """About how many directions on one face can look alike to the surface when it is flat."""
        spacings = np.zeros(2)
        spacings[: len(self._baselines)] = np.linalg.norm(self._baselines, axis=1)
        spacings += 2 * max(self.surface.slide_m) / self.surface.wavelength_m
        return int(np.ceil(np.pi * np.maximum(spacings, 0.5).prod()))

    @property
    def _rest(self) -> np.ndarray:
        """The elements' places [element, 2] in the plane, in wavelengths."""
        return self.surface.rest_m[:, [ACROSS, UPWARD]] / self.surface.wavelength_m

    @cached_property
    def _baselines(self) -> np.ndarray:
        """The shortest baselines [·, 2] that span the surface, from its most isolated element.

        A row has one, and a single element none.
        """
        between = self._rest - self._rest[:, None]
        lengths = np.linalg.norm(between, axis=-1)
        element = np.where(lengths > 0, lengths, np.inf).min(axis=1).argmax()
        chosen = np.zeros((0, 2))
        for baseline in between[element, np.argsort(lengths[element], kind="stable")]:
            more = np.vstack([chosen, baseline])
            if np.linalg.matrix_rank(more, tol=_IN_LINE_WAVELENGTHS) > len(chosen):
                chosen = more
        return chosen

    @property
    def dimensions(self) -> int:
        """How many angles the surface measures when at rest: 1 for a row, and 2 for a plane."""
        return len(self._baselines)

    @cached_property
    def _rings(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        rings = int(np.ceil(90 / self.step_deg)) * 2
        tilt = (np.arange(rings)[:, None] + 0.5) * np.pi / rings
        turn = np.arange(2 * rings) * np.pi / rings
        parts = np.sin(tilt) * np.cos(turn), np.cos(tilt), np.sin(tilt) * np.sin(turn)
        directions = np.stack(np.broadcast_arrays(*parts), axis=-1)
        starts = self.search.clip(directions)
        nearest = direction(starts[..., 0], starts[..., 1])
        inside = separation_deg(directions, nearest) <= 0.75 * self.step_deg
        kept = inside.any(axis=1)
        return directions[kept], np.radians(starts[kept]), inside[kept]

    @property
    def starts(self) -> np.ndarray:
        """Azimuth and zenith [ring, spoke, 2] in radians, within the search range."""
        return self._rings[1]

    @property
    def inside(self) -> np.ndarray:
        return self._rings[2]

    def flat_steering(self, shapes_m: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        """Runs of shapes [frame, entry] whose elements have slid alike.

        Each comes with the steering [ring, spoke, element] of those elements in the plane.
        """
        step_m = _SLIDE_STEP_WAVELENGTHS * self.surface.wavelength_m
        flat_m = np.where(self.surface.entry_axis == NORMAL, 0, np.rint(shapes_m / step_m) * step_m)
        changes = 1 + np.flatnonzero(np.diff(flat_m, axis=0).any(axis=1))
        for first, stop in pairwise([0, *changes, len(flat_m)]):
            key = flat_m[first].tobytes()
            if key not in self._last_steering:
                self._last_steering.clear()
                steering = self.surface.phases(flat_m[first], self._rings[0])
                self._last_steering[key] = np.ascontiguousarray(steering.swapaxes(1, 2))
            yield slice(first, stop), self._last_steering[key]

    def morph_phasors(self, shapes_m: np.ndarray) -> np.ndarray:
        """What shapes [frame, entry] multiply the flat steering by: [frame, ring, element]."""
        heights_m = shapes_m[:, None, self.surface.axis_entries[NORMAL]]
        return np.exp(1j * self.surface.wavenumber * heights_m * self._rings[0][:, :1, NORMAL])


def relief_wavelengths(surface: Surface, shapes_m: np.ndarray) -> np.ndarray:
    """By how much the elements' heights along the normal differ, in shapes [..., entry]."""
    return np.ptp(shapes_m[..., surface.axis_entries[NORMAL]], axis=-1) / surface.wavelength_m
