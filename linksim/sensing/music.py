"""MUSIC (multiple signal classification), on a surface whose shape changes from frame to frame.

The eigenvectors U of the samples' covariance that belong to its largest eigenvalues span the
sources' steering vectors. So the sources lie at the peaks of 1 / ‖(I − U Uᴴ) a(u)‖² over the
directions u.
"""

import numpy as np

from linksim.phy.batch import groups, hermitian, power
from linksim.phy.surface import Surface, direction
from linksim.sensing.grid import Grid, SearchRange, relief_wavelengths
from linksim.sensing.peaks import deepest_nulls

# A shape is flat if its elements' heights differ by less than this. A judgement: a source's phases
# then differ from its mirror image's by at most 0.13 rad.
_FLAT_WAVELENGTHS = 1 / 100
# Covariances are averaged while no element has moved further than this, which is 0.13 rad again.
_STILL_WAVELENGTHS = 1 / 50
# The least cost of a parameter in a square sample, where noise alone gives it a misfit of about 1.
# The tests of the source count on both sides of a square sample hold it.
_SQUARE_PRICE = 1.75


def most_sources(surface: Surface, search: SearchRange | None = None) -> int:
    """How many sources MUSIC can resolve. Each searched angle needs one element to spare."""
    spare = 2 if search is None or search.searched.all() else 1
    return max(surface.size - spare, 0)


def covariance(samples: np.ndarray) -> np.ndarray:
    """The covariance of samples [frame, element, n], which is also that of their symbols."""
    return samples @ hermitian(samples) / samples.shape[-1]


def count_sources(eigenvalues: np.ndarray, snapshots: np.ndarray) -> np.ndarray:
    """Wax and Kailath's minimum description length, from ascending eigenvalues [frame, element].

    With fewer snapshots than elements, the smallest eigenvalues are zero whatever was received.
    The rest are those of the transposed samples, so elements and snapshots change roles.
    """
    counts, elements = np.empty(len(eigenvalues), int), eigenvalues.shape[1]
    for count, rows in groups(snapshots):
        rank, samples = sorted((elements, count))
        values = eigenvalues[rows, -rank:]
        values = np.maximum(values, 1e-13 * values[:, -1:] + 1e-300)
        noise_dimensions = np.arange(1, rank + 1)
        sources = rank - noise_dimensions
        misfit = noise_dimensions * np.log(values.cumsum(axis=1) / noise_dimensions)
        misfit -= np.log(values).cumsum(axis=1)
        weight, price = np.full(rank, samples), np.log(samples) / 2
        if samples < 2 * rank:
            # Noise alone spreads the eigenvalues of a nearly square sample down to zero, which the
            # plain rule takes for sources. Each source uses up a sample, and a parameter must cost
            # clearly more than the misfit of about 1 that noise gives it.
            weight, price = samples - sources, max(price, _SQUARE_PRICE * rank / samples)
        penalty = price * sources * (2 * rank - sources)
        counts[rows] = sources[np.argmin(weight * misfit + penalty, axis=1)]
    return counts


def estimate(
    grid: Grid,
    covariances: np.ndarray,
    shapes_m: np.ndarray,
    snapshots: np.ndarray,
    sources: np.ndarray | None,
    width: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Directions [frame, `width`, 3], highest peak first and NaN where there is none.

    Also the frames in which an estimate has a grating lobe that fits as well. `sources` [frame] is
    estimated if None. A frame with too many gets no estimates.
    """
    directions = np.full((len(covariances), width, 3), np.nan)
    eigenvalues, vectors = np.linalg.eigh(covariances)
    counts = count_sources(eigenvalues, snapshots) if sources is None else sources
    counts = np.where(counts <= min(width, most_sources(grid.surface, grid.search)), counts, 0)
    most = counts.max()
    if not most:
        return directions, np.zeros(len(covariances), bool)
    signal_space = vectors[..., : -most - 1 : -1] * (np.arange(most) < counts[:, None, None])
    nulls = deepest_nulls(grid, signal_space, shapes_m, counts, merge_lobes=True)
    directions[:, :most] = direction(np.degrees(nulls[..., 0]), np.degrees(nulls[..., 1]))
    return directions, np.nansum(nulls[..., 3], axis=1) > 0


def spectrum(
    surface: Surface, covariance: np.ndarray, shape_m: np.ndarray, sources: int, at: np.ndarray
) -> np.ndarray:
    """MUSIC's spectrum 1 / (bᴴ U_N U_Nᴴ b) of one frame, at directions [..., direction, 3]."""
    noise_space = np.linalg.eigh(covariance)[1][:, : surface.size - sources]
    outside = power(hermitian(noise_space) @ surface.phases(shape_m, at)).sum(axis=-2)
    return surface.size / np.maximum(outside, 1e-30)


def is_flat(surface: Surface, shapes_m: np.ndarray) -> np.ndarray:
    """Whether shapes [..., entry] are too flat to tell the surface's two faces apart."""
    return relief_wavelengths(surface, shapes_m) < _FLAT_WAVELENGTHS


def mirrored(grid: Grid, shapes_m: np.ndarray) -> np.ndarray:
    """Frames in which each source has a mirror image that is searched too and fits as well.

    Elements with a pattern hardly hear behind themselves, so for them the front is the answer.
    """
    both_faces = grid.search.sees_both_faces and grid.surface.pattern == "isotropic"
    return is_flat(grid.surface, shapes_m) & both_faces


class CovarianceAverager:
    """Averages each frame's covariance with those of up to `frames` − 1 frames before it.

    It stops at the first frame whose shape differs by more than λ / 50, which steers otherwise.
    """

    def __init__(self, surface: Surface, frames: int) -> None:
        self._frames = frames
        self._tolerance_m = _STILL_WAVELENGTHS * surface.wavelength_m
        self._covariances = np.zeros((frames - 1, surface.size, surface.size), complex)
        self._shapes_m = np.full((frames - 1, surface.entries), np.inf)

    def average(self, latest: np.ndarray, shapes_m: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The averaged covariances of the next frames, and how many frames went into each."""
        covariances = np.concatenate([self._covariances, latest])
        all_shapes_m = np.concatenate([self._shapes_m, shapes_m])
        total, counts = latest.copy(), np.ones(len(latest), int)
        for age in range(1, self._frames):
            earlier = slice(self._frames - 1 - age, -age)
            moved_m = np.abs(all_shapes_m[earlier] - shapes_m).max(axis=1)
            usable = (counts == age) & (moved_m <= self._tolerance_m)
            total += covariances[earlier] * usable[:, None, None]
            counts += usable
        self._covariances, self._shapes_m = covariances[len(latest) :], all_shapes_m[len(latest) :]
        return total / counts[:, None, None], counts
