"""The measurement update of the targets' filters and of the calibration, from one fit.

The fit gives a Gaussian likelihood in the unknowns δ: the changes of the hardware's errors θ, and
then of each target's position and velocity. The echoes' phases and delays add measurements of the
form row · δ = offset. θ learns what is left when the states are integrated out. Each target then
learns, for a given θ, what is left when the other targets are integrated out.
"""

import numpy as np
from scipy.linalg import block_diag

from linksim.phy.surface import SPEED_OF_LIGHT_M_S
from linksim.sensing.targets.calibration import Calibration
from linksim.sensing.targets.echo_model import Echoes
from linksim.sensing.targets.fit import TargetFit
from linksim.sensing.targets.imm import ImmFilter

# A measurement is refused when its innovation is more than this many deviations. A judgement.
_GATE_SIGMAS = 5.0
# An alias of the Doppler shift is chosen only when the next is twice this many deviations away.
_ALIAS_SIGMAS = 4.0
# An echo's phase and delay are used above this evidence in a frame, where its phase is good to
# a quarter of a radian.
_CLEAR_EVIDENCE = 8.0
# A line of sight with less than this share of the strongest echo's evidence may be no more than
# what is left of an echo that passes near it. A judgement.
_LEAST_DIRECT_SHARE = 0.1
# The least deviation of a growth that is measured from phases, for what the linear model leaves
# out, and the innovation that always passes its gate. Tuned on benchmarks/targets.py.
_LEAST_DEVIATION_M_S, _GATE_FLOOR_M_S = 0.03, 1.0
# Above this variance in rad², the phase that a sounding's echoes share cannot be unwrapped, and
# only the echoes' differences count. A judgement: a random phase shows as 0.55.
_INCOHERENT_RAD2 = 0.2
# Rounded delays stay alike for about this many updates, so each counts for that much less.
_ALIKE_UPDATES = 25

# The rows [path, unknown], the measurements' inverse covariance, and their innovations [path].
_Measurements = tuple[np.ndarray, np.ndarray, np.ndarray]


def updated(fit: TargetFit, calibration: Calibration) -> tuple[ImmFilter, Calibration]:
    """The targets' filters and the calibration after the fit's soundings."""
    motion, size = fit.targets.motion, len(calibration.errors)
    curvature, slope = fit.likelihood()
    mean, sensitivity, covariance = motion.merged()
    sensitivity, offset = sensitivity[:, :6], mean[:, :6] - fit.echoes.states
    prior_precision, prior_gradient = _prior(
        np.linalg.inv(covariance[:, :6, :6]), offset, sensitivity
    )

    precision = curvature + prior_precision
    precision[:size, :size] += calibration.precision
    covariance = np.linalg.inv(precision)
    step = covariance @ (slope + prior_gradient)
    growths, jitter = _growths(fit, step, covariance, calibration.phase_variance)
    for rows, weights, offsets in (growths, _lengths(fit, step, covariance)):
        curvature += rows.T @ weights @ rows
        slope += rows.T @ weights @ (offsets + rows @ step)

    precision, gradient = curvature + prior_precision, slope + prior_gradient
    explained = np.linalg.solve(precision[size:, size:], precision[size:, :size]).T
    after = calibration.updated(
        precision[:size, :size] - explained @ precision[size:, :size],
        gradient[:size] - explained @ gradient[size:],
    ).with_phase_variance(jitter)
    change = after.errors - calibration.errors
    if not len(motion):
        return motion, after

    # Slopes are [target, 6, 1 + θ]: their value at the new θ̂, and their derivative by θ.
    by_errors = -curvature[size:, :size]
    slopes = np.column_stack([slope[size:] + by_errors @ change, by_errors])
    offsets = np.concatenate([(offset + sensitivity @ change)[..., None], sensitivity], axis=-1)
    loose = fit.prior_precision
    gradients = loose @ offsets
    covariance = np.linalg.inv(curvature[size:, size:] + block_diag(*loose))
    steps = (covariance @ (slopes + gradients.reshape(slopes.shape))).reshape(gradients.shape)
    own = np.linalg.inv(_own_blocks(covariance))
    slopes = own @ steps - gradients
    motion = motion.corrected(change).updated(
        fit.echoes.states, own - loose, slopes[..., 0], slopes[..., 1:]
    )
    return motion, after


def _clear(echoes: Echoes) -> np.ndarray:
    """[path]: whether an echo is strong enough for its phase and delay to be used."""
    evidence = echoes.solution.evidence.mean(axis=0)
    clear = evidence > _CLEAR_EVIDENCE
    clear[0] &= evidence[0] > _LEAST_DIRECT_SHARE * evidence.max()
    return clear


def _prior(
    precision: np.ndarray, offset: np.ndarray, sensitivity: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The precision and the gradient in δ of each target's N(offset + sensitivity · δθ, ·)."""
    rows = np.hstack([-sensitivity.reshape(-1, sensitivity.shape[-1]), np.eye(offset.size)])
    weighted = (precision @ rows.reshape(len(offset), 6, rows.shape[1])).reshape(rows.shape)
    return rows.T @ weighted, offset.ravel() @ weighted


def _own_blocks(covariance: np.ndarray) -> np.ndarray:
    """[target, 6, 6] of a matrix over all the targets' states."""
    own = np.arange(len(covariance) // 6)
    return covariance.reshape(len(own), 6, len(own), 6)[own, :, own]


def _rows(by_state: np.ndarray, size: int) -> np.ndarray:
    """[path, unknown] of each path's derivative by its own state. The line of sight has none."""
    rows = np.zeros((len(by_state), size))
    for path in range(1, len(by_state)):
        first = size - 6 * (len(by_state) - path)
        rows[path, first : first + by_state.shape[1]] = by_state[path]
    return rows


def _growths(
    fit: TargetFit, step: np.ndarray, covariance: np.ndarray, phase_variance: float
) -> tuple[_Measurements, float]:
    """Each path's growth plus the carrier offset, from the turn of its gain between frames.

    That is precise but aliased. The alias is chosen by the fit after `step`, and only where its
    `covariance` leaves no doubt. Also returns the variance of the phase that the paths share.
    """
    age_s, wavenumber = fit.soundings.age_s, fit.model.link.tx.wavenumber
    clear, evidence = _clear(fit.echoes), fit.echoes.solution.evidence.mean(axis=0)
    if len(age_s) < 2 or not clear.any():
        return _no_measurements(len(step)), phase_variance
    first = len(step) - fit.forecast.size
    seen = fit.soundings.sight(fit.echoes.states + step[first:].reshape(-1, 6))
    rows = _rows(seen.growth_slope.mean(axis=0), len(step))
    rows[:, 0] = 1
    length_m = seen.length_m + age_s[:, None] * step[0]
    gains = fit.echoes.solution.gains * np.exp(1j * wavenumber * length_m)
    thermal = 0.5 / np.maximum(evidence, _CLEAR_EVIDENCE)
    jitter = _common_jitter(gains[:, clear], thermal[clear]) if len(age_s) > 2 else 0.0
    incoherent = max(phase_variance, jitter) > _INCOHERENT_RAD2
    if incoherent:
        gains = gains * gains[:, [evidence.argmax()]].conj()
    turn, variance = _turn(gains, age_s, thermal)
    innovation, variance = -turn / wavenumber, variance / wavenumber**2
    # The growth holds a product of direction and velocity, whose errors the rows leave out.
    spreads = covariance.diagonal()[first:].reshape(-1, 2, 3).sum(axis=-1)
    variance[1:] += spreads.prod(axis=1) / seen.distance_m[0, 1:].min(axis=-1) ** 2

    foretold = ((rows @ covariance) * rows).sum(axis=1)
    alias_m_s = 2 * np.pi / (wavenumber * (age_s[1] - age_s[0]))
    used = clear & (_ALIAS_SIGMAS**2 * foretold < (alias_m_s / 2) ** 2)
    used &= innovation**2 < _GATE_SIGMAS**2 * (foretold + variance) + _GATE_FLOOR_M_S**2
    precision = used / (variance + _LEAST_DEVIATION_M_S**2)
    weights = _of_differences(precision) if incoherent else np.diag(precision)
    return (rows, weights, innovation), jitter


def _of_differences(precision: np.ndarray) -> np.ndarray:
    """The inverse covariance of measurements that share an unknown constant."""
    return np.diag(precision) - np.outer(precision, precision) / (precision.sum() or 1)


def _common_jitter(gains: np.ndarray, thermal: np.ndarray) -> float:
    """The least variance of any path's phase [frame, path], less twice what thermal noise gives.

    It is taken from second differences, to which neither a speed nor its change adds much.
    """
    jitter = (np.angle(gains[2:] * gains[:-2] * gains[1:-1].conj() ** 2) ** 2).mean(axis=0) / 6
    return max(float((jitter - 2 * thermal).min()), 0.0)


def _turn(gains: np.ndarray, age_s: np.ndarray, least: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The slope of each path's phase in rad/s, and its variance, by linear regression.

    The phases' own variance is their scatter about the line, and no less than `least`.
    """
    rough = np.angle((gains[1:] * gains[:-1].conj()).sum(axis=0)) / (age_s[1] - age_s[0])
    gains = gains * np.exp(-1j * np.outer(age_s, rough))
    phase = np.angle(gains * gains.sum(axis=0).conj())
    rest = age_s @ phase / (age_s @ age_s)
    scatter = ((phase - np.outer(age_s, rest)) ** 2).sum(axis=0) / max(len(gains) - 2, 1)
    return rough + rest, np.maximum(scatter, least) / (age_s @ age_s)


def _no_measurements(unknowns: int) -> _Measurements:
    return np.zeros((0, unknowns)), np.zeros((0, 0)), np.zeros(0)


def _lengths(fit: TargetFit, step: np.ndarray, covariance: np.ndarray) -> _Measurements:
    """The paths' lengths, from their delays.

    Delays count from the earliest path, whose length is unknown and is integrated out. So a length
    is known only against the line of sight's, which is exact, or against other targets'. On a
    monostatic link the fit has used the lengths already.
    """
    model, echoes = fit.model, fit.echoes
    if model.link.monostatic:
        return _no_measurements(len(step))
    rows = _rows(echoes.seen.growth_slope[..., 3:].mean(axis=0), len(step))
    # Each path's length less its delay is the length of the earliest path.
    earliest_m = echoes.seen.length_m - SPEED_OF_LIGHT_M_S * model.delays_s[echoes.delays]
    earliest_m = earliest_m.mean(axis=0) + rows @ step
    precision = _clear(echoes) * model.length_precision(
        echoes, _ALIKE_UPDATES if model.whole else 1
    )
    foretold = ((rows @ covariance) * rows).sum(axis=1)
    weights = precision / (1 + precision * foretold)
    if np.count_nonzero(weights) < 2:
        return _no_measurements(len(step))
    others = (1 - np.eye(len(weights))) * weights
    apart_m = others @ earliest_m / others.sum(axis=1) - earliest_m
    passed = apart_m**2 * weights < _GATE_SIGMAS**2 * (1 + weights / others.sum(axis=1))
    return rows, _of_differences(precision * passed), -earliest_m
