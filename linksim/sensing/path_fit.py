"""The directions of paths that best explain a few soundings, by variable projection.

A snapshot is one matrix between the elements, of one tap or one mix of taps in one sounding:

    Y = Σ_p g_p · a_R(u_p + t u̇_p) a_T(v_p + t v̇_p)ᵀ + noise,   a(u)_b = exp(j k u·x_b(t) + ε_pb)

Doppler aliases between soundings, so every snapshot has gains g of its own, which also take up the
elements' pattern. They are solved for and projected out. Levenberg–Marquardt then fits each path's
two directions, their rates of turn, and the errors ε in each element's response to it.

The errors stand for whatever the model lacks, such as elements out of place. Without them a strong
path leaves a residue that looks like further paths. They have a Gaussian prior.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from linksim.phy.batch import Batch, hermitian, power
from linksim.phy.surface import unit

# A gain's prior variance is this many times its snapshot's power. Without it, two tracks that look
# alike imitate a third path with large gains that cancel.
_GAIN_PRIOR = 1.0
# The deviation of the prior on a rate of turn: that of 208 m/s at 26 m.
_PLAUSIBLE_TURN_RAD_S = 8.0
# The longest step of a direction, a fraction of a small surface's beam. A judgement.
_LONGEST_STEP_RAD = 0.15
# A flat surface sees no change along some arcs. This precision, per rad², damps the steps there.
# Tuned on the preset `traffic`.
_STEP_PRECISION = 100.0
# Marquardt's damping at the start, its growth after a failed step, and where it gives up.
_FIRST_DAMPING, _DAMPING_GROWTH, _LAST_DAMPING = 1e-4, 30.0, 10.0
# A fit has settled when a step gains less than this share of the cost. A judgement.
_SETTLED = 0.01


@dataclass(frozen=True, eq=False)
class Snapshots:
    """`values` [sounding, snapshot, rx element, tx element], padded with zeros.

    They are scaled so that what the paths cannot explain, which had a `variance`, has one of 1.
    Noise makes up `noise_share` of that.

    Each sounding has `counts` snapshots and an `age_s` of at most zero. `phases` [sounding, 6,
    element] holds the elements' positions from their surface's centre, times the wavenumber: the
    receiver's in the first three rows and the first columns, and the transmitter's in the last of
    both. `error_variance` is that of the prior on each ε.
    """

    values: np.ndarray
    counts: np.ndarray
    age_s: np.ndarray
    phases: np.ndarray
    variance: float
    noise_share: float
    error_variance: float

    @cached_property
    def ends(self) -> tuple[slice, slice]:
        """The receiver's and the transmitter's elements."""
        return slice(self.values.shape[2]), slice(self.values.shape[2], None)

    @cached_property
    def at_end(self) -> np.ndarray:
        """[2, element]: 1 where an element belongs to the receiver, and to the transmitter."""
        return np.eye(2).repeat(self.values.shape[2:], axis=1)

    @cached_property
    def mean_phases(self) -> np.ndarray:
        return self.phases.mean(axis=0)

    @cached_property
    def gain_precision(self) -> np.ndarray:
        """[sounding, snapshot]: of the prior on each gain."""
        return 1 / (_GAIN_PRIOR * (power(self.values).mean(axis=(2, 3)) + 1))


@dataclass(frozen=True, eq=False)
class Tracks(Batch):
    """Directions `pointing` [path, arrival or departure, 3], their rates, and ε [path, element]."""

    id: np.ndarray
    pointing: np.ndarray
    turning: np.ndarray
    errors: np.ndarray

    def __len__(self) -> int:
        return len(self.id)

    def advanced(self, by_s: float) -> "Tracks":
        return replace(self, pointing=unit(self.pointing + by_s * self.turning))

    @cached_property
    def arcs(self) -> np.ndarray:
        """[path, 4, 6]: two unit vectors across the arrival, and two across the departure."""
        # They are two rows of the Householder reflection that takes the normal to the direction.
        mirror = self.pointing.copy()
        mirror[..., 1] += np.copysign(1, mirror[..., 1])
        across = (
            np.eye(3)[::2] - mirror[..., ::2, None] * (mirror / abs(mirror[..., 1:2]))[:, :, None]
        )
        arcs = np.zeros((len(self.id), 4, 6))
        arcs[:, :2, :3], arcs[:, 2:, 3:] = across[:, 0], across[:, 1]
        return arcs


@dataclass(frozen=True, eq=False)
class PathFit:
    """Tracks with what they explain. `cost` is the negative log-posterior.

    `steering` is [sounding, path, element], and `terms` [sounding, path, rx × tx element] holds its
    outer products. `gains` [sounding, snapshot, path] have a `precision` [..., path, path].
    `misfit` is the energy of the `residual`, which noise alone would make `freedom`.
    """

    seen: Snapshots
    tracks: Tracks
    steering: np.ndarray
    terms: np.ndarray
    gains: np.ndarray
    precision: np.ndarray
    residual: np.ndarray
    misfit: float
    freedom: int
    cost: float

    @cached_property
    def covariance(self) -> np.ndarray:
        """[sounding, path, path]: of the gains. The prior hardly tells the snapshots apart."""
        return np.linalg.inv(self.precision.mean(axis=1))

    @cached_property
    def energies(self) -> np.ndarray:
        """[sounding, path]: of the gains, summed over the snapshots."""
        return power(self.gains).sum(axis=1)

    @property
    def variances(self) -> np.ndarray:
        """[sounding, path]: of one gain."""
        return self.covariance.diagonal(axis1=1, axis2=2).real

    @property
    def evidence(self) -> np.ndarray:
        """[sounding, path]: how much more of the misfit a path explains than it would of noise."""
        return self.energies / self.variances - self.seen.counts[:, None]

    @cached_property
    def correlations(self) -> np.ndarray:
        """[sounding, path, element]: the residual's inner product with each ε's derivative."""
        weighted = hermitian(self.gains) @ self.residual.reshape(*self.gains.shape[:2], -1)
        pairs = (weighted * self.terms.conj()).reshape(
            *self.energies.shape, *self.residual.shape[2:]
        )
        return np.concatenate([np.einsum("fprt->fpr", pairs), np.einsum("fprt->fpt", pairs)], -1)

    @property
    def error_precisions(self) -> np.ndarray:
        """[path, element]: what the snapshots tell of each ε alone."""
        outputs, inputs = self.residual.shape[2:]
        return np.outer(self.energies.sum(axis=0), (inputs, outputs) @ self.seen.at_end)


def evaluate(seen: Snapshots, tracks: Tracks) -> PathFit:
    """Solve for the gains."""
    (soundings, snapshots, outputs, inputs), paths = seen.values.shape, len(tracks)
    pointing = unit(tracks.pointing + seen.age_s[:, None, None, None] * tracks.turning)
    steering = np.exp(1j * (pointing.reshape(soundings, paths, 6) @ seen.phases) + tracks.errors)
    terms = steering[..., :outputs, None] * steering[..., None, outputs:]
    terms = terms.reshape(soundings, paths, outputs * inputs)
    values, matched = seen.values.reshape(soundings, snapshots, -1), hermitian(terms)
    precision = (terms @ matched)[:, None] + seen.gain_precision[..., None, None] * np.eye(paths)
    gains = np.linalg.solve(precision.mT, (values @ matched)[..., None])[..., 0]
    residual = (values - gains @ terms).reshape(seen.values.shape)
    misfit, count = float(np.vdot(residual, residual).real), int(seen.counts.sum())
    # Each gain costs the misfit of 1 that it would take out of noise.
    cost = misfit + count * paths + np.vdot(seen.gain_precision[..., None] * gains, gains).real
    cost += np.vdot(tracks.turning, tracks.turning) / (2 * _PLAUSIBLE_TURN_RAD_S**2)
    cost += np.vdot(tracks.errors, tracks.errors).real / seen.error_variance
    freedom = count * (outputs * inputs - paths)
    return PathFit(
        seen, tracks, steering, terms, gains, precision, residual, misfit, freedom, float(cost)
    )


def refine(seen: Snapshots, tracks: Tracks, iterations: int) -> PathFit:
    """Levenberg–Marquardt on all the paths together.

    The part of the errors that no direction imitates takes a step of its own beside it.
    """
    fit = evaluate(seen, tracks)
    damping, prior = _FIRST_DAMPING, 1 / seen.error_variance
    for _ in range(iterations if len(tracks) else 0):
        curvature, slope = _normal_equations(fit)
        error_slope = fit.correlations.sum(axis=0) - prior * fit.tracks.errors
        error_step = _inimitable(seen, fit.tracks, error_slope / (fit.error_precisions + prior))
        while True:
            step = np.linalg.solve(curvature + np.diag(damping * curvature.diagonal()), slope)
            trial = evaluate(seen, _stepped(fit, step, error_step / (1 + damping)))
            if trial.cost < fit.cost or damping > _LAST_DAMPING:
                break
            damping *= _DAMPING_GROWTH
        gain, damping = fit.cost - trial.cost, damping / 10
        if gain > 0:
            fit = trial
        if gain < 2 + _SETTLED * fit.cost:
            break
    return fit


def _normal_equations(fit: PathFit) -> tuple[np.ndarray, np.ndarray]:
    """The cost's Gauss–Newton curvature and downhill slope in [unknown, path, arc].

    The unknowns are the direction, its rate, and the part of ε that imitates a direction. Only a
    move of the elements tells the first from the last, or shows that it is no turn.

    A path's term and its derivatives are each an outer product, so their inner products are those
    of the receiver's factors times those of the transmitter's.
    """
    seen, tracks, (soundings, paths, _) = fit.seen, fit.tracks, fit.steering.shape
    size, imitations = 4 * paths, tracks.arcs @ seen.mean_phases
    turns = np.empty((soundings, 2, *imitations.shape))
    turns[:, 0], turns[:, 1] = tracks.arcs @ seen.phases[:, None], imitations
    slopes = (1j * turns + seen.at_end[[1, 1, 0, 0]]) * fit.steering[:, None, :, None]
    factors = np.concatenate([fit.steering, slopes.reshape(soundings, 2 * size, -1)], axis=1)
    conjugates, (rx, tx) = hermitian(factors[:, paths:]), seen.ends
    gram = (factors[..., rx] @ conjugates[:, rx]) * (factors[..., tx] @ conjugates[:, tx])
    # What the gains can imitate of each derivative is projected out.
    shared = gram[:, :paths]
    own = gram[:, paths:] - hermitian(shared) @ (fit.covariance @ shared)
    gains = np.tile(fit.gains.repeat(4, axis=2), 2)
    weights = seen.age_s ** np.arange(3)[:, None]
    moments = weights @ ((gains.mT @ gains.conj()) * own).real.reshape(soundings, -1)
    moments = moments.reshape(3, 2, size, 2, size)
    pulls = np.vecdot(turns, fit.correlations.imag[:, None, :, None]).reshape(soundings, -1)
    # Each unknown has one of the two kinds of `turns`, times a power of the age.
    kind, order = np.array([0, 0, 1]), np.array([0, 1, 0])
    curvature = 2 * moments[order[:, None] + order, kind[:, None], :, kind].swapaxes(1, 2)
    slope = 2 * (weights @ pulls).reshape(3, 2, size)[order, kind]
    # The priors.
    slope[1] -= (tracks.arcs @ tracks.turning.reshape(-1, 6, 1)).ravel() / _PLAUSIBLE_TURN_RAD_S**2
    weighted = 2 / seen.error_variance * imitations
    slope[2] -= (weighted @ tracks.errors.imag[..., None]).ravel()
    each = np.arange(size).reshape(paths, 4)
    curvature[2, each[..., None], 2, each[:, None]] += weighted @ imitations.mT
    diagonal = np.repeat([_STEP_PRECISION, _PLAUSIBLE_TURN_RAD_S**-2, _STEP_PRECISION], size)
    return curvature.reshape(3 * size, -1) + np.diag(diagonal), slope.ravel()


def _inimitable(seen: Snapshots, tracks: Tracks, errors: np.ndarray) -> np.ndarray:
    """Errors [path, element] without the part that a change of gain or direction would make."""
    errors = errors - errors @ seen.at_end.T / seen.values.shape[2:] @ seen.at_end
    turns = tracks.arcs @ seen.mean_phases
    steps = np.linalg.solve(turns @ turns.mT + 1e-3 * np.eye(4), turns @ errors.imag[..., None])
    return errors - 1j * (turns.mT @ steps)[..., 0]


def error_variances(fit: PathFit) -> np.ndarray:
    """The variance of ε [path] that each path shows, less what noise would give it."""
    precision = fit.error_precisions + 1e-30
    errors = fit.tracks.errors + fit.correlations.sum(axis=0) / precision
    errors = _inimitable(fit.seen, fit.tracks, errors)
    # Of each end's complex errors, one goes to the gain and about one to the direction.
    free = max(errors.shape[1] - 4, 1)
    return power(errors).sum(axis=1) / free - (1 / precision).mean(axis=1)


def _stepped(fit: PathFit, step: np.ndarray, error_step: np.ndarray) -> Tracks:
    tracks = fit.tracks
    steps = (step.reshape(3, -1, 1, 4) @ tracks.arcs).reshape(3, -1, 2, 3)
    length = np.linalg.norm(steps[0], axis=-1, keepdims=True)
    move, turn, imitated = steps / np.maximum(length / _LONGEST_STEP_RAD, 1)
    pointing = unit(tracks.pointing + move)
    turning = tracks.turning + turn
    turning -= pointing * np.vecdot(pointing, turning)[..., None]
    errors = tracks.errors + error_step + 1j * (imitated.reshape(-1, 6) @ fit.seen.mean_phases)
    return Tracks(tracks.id, pointing, turning, errors)
