"""MUSIC's estimates set against the truth, and the Cramér–Rao bound on the arrival angles."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import linear_sum_assignment

from linksim.phy.batch import groups, hermitian
from linksim.phy.channel import Response
from linksim.phy.surface import Surface, separation_deg, tangents

# A source counts as found within this error. A judgement, which the guide states.
FOUND_WITHIN_DEG = 5.0
# The cost of a pair with an absent path or estimate: more than any true pair can cost.
_UNMATCHED_DEG = 1e3


def assigned_errors_deg(truth: np.ndarray, present: np.ndarray, found: np.ndarray) -> np.ndarray:
    """Great-circle errors [frame, path] under the pairing with the least total error.

    A miss costs extra. Otherwise a wild estimate, which is about equally far from everything, could
    take a path from the estimate that found it.

    `truth` is [frame, path, 3] and `found` is [frame, estimate, 3]. A path that is absent, or
    that no estimate is left for, gets NaN.
    """
    errors = separation_deg(truth[:, :, None], found[:, None])
    errors[~present] = np.nan
    valid = np.isfinite(errors)
    costs = np.where(
        valid, errors + 2 * FOUND_WITHIN_DEG * (errors > FOUND_WITHIN_DEG), _UNMATCHED_DEG
    )
    assigned = np.full(present.shape, np.nan)
    frames = np.flatnonzero(valid.any(axis=(1, 2)))
    if len(frames):
        pairs = np.array([linear_sum_assignment(costs[frame]) for frame in frames])
        paths, estimates = pairs[:, 0], pairs[:, 1]
        assigned[frames[:, None], paths] = errors[frames[:, None], paths, estimates]
    return assigned


def in_front(directions: np.ndarray) -> np.ndarray:
    """Directions [..., 3], each behind the surface replaced by its mirror image.

    Scoring these forgives a flat surface for not knowing on which face a source is.
    """
    return np.where(directions[..., 1:2] < 0, directions * (1, -1, 1), directions)


def source_covariance(precoded: Response, size: int) -> np.ndarray:
    """[frame, p, q]: the covariance of the signals that arrive along each pair of paths."""
    return precoded.coherence(size) * (precoded.tx.swapaxes(1, 2) @ precoded.tx.conj())


def arrival_bound_deg(
    surface: Surface,
    shapes_m: np.ndarray,
    arrival: np.ndarray,
    precoded: Response,
    noise: float,
    size: int,
    searched: ArrayLike = (True, True),
) -> np.ndarray:
    """The least RMS great-circle error [frame, path] of an unbiased blind estimate from one frame.

    This is the stochastic bound, for Gaussian signals of unknown covariance S in white noise of
    unknown power: the Fisher matrix is (2N / σ²) Re[(Dᴴ Π D) ⊙ (S Aᴴ R⁻¹ A S)ᵀ], with D the
    derivatives of A and Π the projector off its span. It is NaN for absent paths and where the
    paths fill the elements, and at most 180°.

    `searched` says which of azimuth and zenith are unknown. The other is taken as known.
    """
    unknown = np.flatnonzero(searched)
    bound = np.full(arrival.shape[:2], np.nan)
    present = np.asarray(precoded.weights.any(axis=-1))
    for count, rows in groups(present.sum(axis=1)):
        if not (0 < count < surface.size and len(unknown)):
            continue
        frame = np.arange(len(arrival))[rows, None]
        path = np.nonzero(present[rows])[1].reshape(-1, count)
        sources = source_covariance(precoded[rows].of_paths(path), size) / noise
        fisher = size * _fisher(surface, shapes_m[rows], arrival[frame, path], sources, unknown)
        values, vectors = np.linalg.eigh(fisher)
        values = np.maximum(values, 1e-14 * values[:, -1:].clip(0) + 1e-100)
        variances = (vectors**2 / values[:, None]).sum(axis=-1)
        variances = variances.reshape(-1, count, len(unknown)).sum(axis=-1)
        bound[frame, path] = np.minimum(np.degrees(np.sqrt(variances)), 180)
    return bound


def _fisher(
    surface: Surface,
    shapes_m: np.ndarray,
    arrival: np.ndarray,
    sources: np.ndarray,
    unknown: np.ndarray,
) -> np.ndarray:
    """The Fisher matrix of one sample under unit noise, for the `unknown` angles of each path."""
    (frames, paths), each = arrival.shape[:2], len(unknown)
    steering = surface.steering(shapes_m, arrival)
    arcs = tangents(arrival)[:, :, unknown].reshape(frames, each * paths, 3)
    rates = surface.wavenumber * surface.positions(shapes_m) @ arcs.swapaxes(1, 2)
    slopes = 1j * rates * steering.repeat(each, axis=-1)
    basis = np.linalg.qr(steering)[0]
    off_span = slopes - basis @ (hermitian(basis) @ slopes)
    seen = hermitian(steering) @ steering @ sources
    # S Aᴴ R⁻¹ A S, with Aᴴ R⁻¹ A S = (I + AᴴA S)⁻¹ AᴴA S to stay in the space of the paths.
    weight = sources @ np.linalg.solve(np.eye(paths) + seen, seen)
    weight = weight.swapaxes(1, 2).repeat(each, axis=1).repeat(each, axis=2)
    return 2 * (hermitian(off_span) @ off_span * weight).real
