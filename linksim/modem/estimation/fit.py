"""The least-squares fit of paths to one frame's window, which is also the M step.

    minimise ‖received − Σ_p matrix_pᵀ · arrivals(delay_p, doppler_p)‖²

The residual is correlated with the samples sent, for each slice of time and each tap. That small
table is a noisy picture of the model's error. On it, the delays and Dopplers take a Gauss–Newton
step with the matrices projected out (variable projection), weak paths are deleted, and new ones are
added by orthogonal matching pursuit. The matrices are then solved for on the samples themselves.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.special import gammainccinv

from linksim.modem.estimation.algebra import add_product, inner, inverse_factor, product, zeros
from linksim.modem.estimation.model import Observation, PathModel, SampleWindow, energy_of
from linksim.modem.subspace import noise_edge, principal_directions
from linksim.phy.batch import power
from linksim.phy.simd import WIDTH, conj, every, gather, kernel, scatter

# The constants without a source in theory were tuned on the cases of `python -m benchmarks pilots`,
# with seeds below 1000. Distances between paths are in samples and in cycles over the window.

# Spatial directions are kept above this multiple of the largest eigenvalue that noise reaches. A
# few are always kept, and the most bounds the time.
_EDGE_MARGIN, _FEWEST_DIRECTIONS, _MOST_DIRECTIONS = 1.1, 4, 16
# The chance, in each search, that noise alone gives birth to a path, or keeps a false one alive.
_FALSE_ALARMS = 2e-3
# A step adds at most so many paths, and seeks fractional delays on a grid of this many a sample.
_BIRTHS_AT_ONCE, _DELAYS_PER_SAMPLE = 4, 4
# This share of a candidate counts as new, however well the present paths imitate it.
_LEAST_NEW = 1e-4
# Candidates within so many samples of a fractional newborn are only its main lobe.
_MAIN_LOBE = 1.3
# A step leaves errors of second order, so this share of what it explains raises the bar for births.
_SECOND_ORDER = 0.1
# An eager step trusts chance, so it prefers a path near the others. A path's odds are taken to fall
# as this power of 1 + its distance in samples.
_FALLOFF = 6.0
# How far a step may move a path that has a twin, and a lone one.
_LEAST_MOVE, _MOST_MOVE = 0.03, 0.3
# Levenberg–Marquardt's share of the curvature's diagonal.
_DAMPING = 0.02
# Paths closer than this may be pushed apart, by at most this share of the Dopplers' range.
_CLOSEST, _ROOM = 0.08, 0.4
# Before the samples are seen, a path is expected to carry this share of the received power.
_PATH_SHARE = 0.25
# A fit has settled when a step changes what it predicts by this share of the noise's power.
_SETTLED = 0.1
# Pilots are scant if one input's energy, in symbols, is below this, or below this for each input.
SCANT, _SCANT_EACH = 32, 12
# An eager step needs a residual of this many times the noise's power.
_MORE_THAN_NOISE = 1.5
# The residual's covariance gets this share of the noise's power, and of the signal's for rounding.
_NOISE_FLOOR, _ROUNDING = 0.05, 1e-12


def signal_space(samples: np.ndarray, noise: float, least: int) -> np.ndarray:
    """An orthonormal basis [element, k] for samples [element, n].

    It has at least `least` directions, and those whose eigenvalue lies beyond the
    Marchenko–Pastur edge of noise alone.
    """
    elements, size = samples.shape
    least = max(least, _FEWEST_DIRECTIONS)
    if elements <= least:
        return np.eye(elements, dtype=complex)
    energy, vectors = principal_directions(samples)
    edge = noise_edge(_EDGE_MARGIN * noise, elements, size)
    count = min(max(np.count_nonzero(energy > edge), least), max(_MOST_DIRECTIONS, 2 * least))
    return vectors[:, :count].copy()


def fitted(
    window: SampleWindow, known: Observation, most_steps: int, start: PathModel | None = None
) -> tuple[PathModel, float]:
    """The paths that explain known samples, and about the power that they leave.

    The fit begins at `start`, or with no path.
    """
    if start is None:
        start = window.model(np.zeros(0), np.zeros(0), len(known.sent), len(known.received))
    model, eager = start, is_scant(known)
    for _ in range(most_steps):
        before, (model, left) = model, improved(window, known, model, eager)
        if has_settled(window, before, model, left):
            break
    return model, left


def is_scant(known: Observation) -> bool:
    """Whether the pilots are so few that real paths may not stand out of the data."""
    return known.energy.sum() < max(SCANT, _SCANT_EACH * len(known.sent))


def has_settled(window: SampleWindow, before: PathModel, after: PathModel, noise: float) -> bool:
    """Whether a step has changed the channel too little, beside the noise, to be worth another."""
    change = energy_of(after.table - before.table) / (
        len(window.middles) * after.paths.matrix.shape[2]
    )
    return change <= _SETTLED * noise


def likely_delays(window: SampleWindow, known: Observation) -> np.ndarray:
    """The whole delays, in the order of how well each alone explains the samples."""
    floor = window.link.assumed_noise + _ROUNDING * known.mean_power
    whitener = inverse_factor(inner(known.received, known.received) / window.span, floor)
    field = window.correlations(whitener @ known.received, known.sent)
    by_tap = power(field.reshape(-1, len(window.middles), window.taps).sum(axis=1)).sum(axis=0)
    pulses = window.pulses(np.arange(window.longest_delay // 1 + 1))
    return np.argsort(-(pulses**2 @ by_tap), kind="stable")


def improved(
    window: SampleWindow, seen: Observation, model: PathModel, eager: bool
) -> tuple[PathModel, float]:
    """A model that explains the observation better, and the power that the old one left.

    An `eager` step takes its best new path even if chance could have made it, as long as more than
    noise is left.
    """
    count, inputs, outputs = model.paths.matrix.shape
    noise, heard = window.link.assumed_noise, window.heard_count
    residual = window.residual(model.paths, seen.received, seen.sent)
    floor = _NOISE_FLOOR * noise + _ROUNDING * seen.mean_power
    left = energy_of(residual) / (heard * outputs) + floor
    eager = eager and left > _MORE_THAN_NOISE * noise

    grid, delay, doppler = _grid(window, inputs * outputs), model.delay, model.paths.doppler
    # Unknown data and a model's error arrive from a few directions only. The whitened residual has
    # unit power whatever it holds, so new paths must stand out of all that is unexplained.
    whitener = inverse_factor(inner(residual, residual) / heard, floor)
    field = window.correlations(residual, seen.sent)
    field += seen.cross_covariance
    remainder, gains, atoms = _whitened(
        whitener, field, seen.energy, seen.variance, model.table, model.paths.matrix, model.atoms
    )
    basis, before = atoms, energy_of(remainder)
    if count:
        delay, doppler, basis = _moved(grid.limits, delay, doppler, remainder, gains, atoms)
    scores = _scores(grid.tones, grid.pulses, remainder, basis, seen.energy)
    needed = grid.birth_threshold + _SECOND_ORDER * (before - energy_of(remainder))
    delay, doppler = _joined(grid, delay, doppler, scores, needed, eager)
    delay, doppler = delay[: window.most_paths(inputs)], doppler[: window.most_paths(inputs)]

    unexplained = left / seen.mean_power
    closest = min(_CLOSEST, _ROOM * window.max_doppler * window.span, unexplained**0.25 / 2)
    _push_apart(delay, doppler, window.span, closest)
    # The prior on a path's power keeps near twins from growing large and cancelling each other.
    prior_precision = inputs * sum(seen.energy.tolist()) / (heard * _PATH_SHARE * seen.mean_power)
    model = window.model(delay, doppler, inputs, outputs)
    gram, right = window.normal_equations(model.paths, seen.received, seen.sent)
    footprints, ridge = model.atoms[: len(delay)], left * prior_precision + 1e-9
    _add_uncertainty(gram, right, footprints, seen.variance, seen.cross_covariance, ridge)
    matrix = np.ascontiguousarray(lapack.zposv(gram, right)[1])  # numpy's wrapper is slow.
    return model.with_matrix(matrix.reshape(len(delay), inputs, outputs)), left


class _Limits(NamedTuple):
    """What a step needs of its window. A path's energy must exceed `death_threshold`."""

    span: int
    max_doppler: float
    longest_delay: float
    doppler_precision: float
    death_threshold: float


class _Grid(NamedTuple):
    """Where new paths are sought. Their energy must exceed `birth_threshold`.

    `tones` [doppler, slice] are those of the `dopplers`, and `pulses` [phase, tap] are those of
    the `delays` within one sample. Thresholds are in units of one entry's noise.
    """

    limits: _Limits
    dopplers: np.ndarray
    delays: np.ndarray
    tones: np.ndarray
    pulses: np.ndarray
    birth_threshold: float


@lru_cache(maxsize=64)
def _grid(window: SampleWindow, entries: int) -> _Grid:
    """For paths whose matrices have so many entries."""
    cycles, length = window.max_doppler * window.span, window.link.sampling.filter_taps
    dopplers = np.linspace(-1, 1, 3 + 2 * int(4 * cycles)) * window.max_doppler
    phases = _DELAYS_PER_SAMPLE if window.fractional else 1
    delays = np.arange(0, int(window.longest_delay) + 1, 1 / phases)
    limits = _Limits(
        span=window.span,
        max_doppler=float(window.max_doppler),
        longest_delay=window.longest_delay,
        doppler_precision=max(cycles, 0.01 * window.span / window.link.waveform.size) ** -2,
        death_threshold=float(gammainccinv(entries, _FALSE_ALARMS)),
    )
    return _Grid(
        limits=limits,
        dopplers=dopplers,
        delays=delays,
        tones=np.exp(2j * np.pi * np.outer(dopplers, window.middles)),
        pulses=window.pulses(delays[:phases])[:, :length].copy(),
        birth_threshold=gammainccinv(entries, _FALSE_ALARMS / (len(delays) * (1 + 2 * cycles))),
    )


@kernel
def _whitened(
    whitener: np.ndarray,
    field: np.ndarray,
    energy: np.ndarray,
    variance: np.ndarray,
    table: np.ndarray,
    matrix: np.ndarray,
    atoms: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The model's error [entry, cell], its matrices [entry, path] and its atoms, at unit noise.

    `field` holds the residual's expected correlations with what was sent.
    """
    (count, inputs, outputs), (entries, cells) = matrix.shape, field.shape
    error, gains, scaled = zeros(entries, cells), zeros(entries, count), zeros(len(atoms), cells)
    for cell in range(cells):
        root = np.sqrt(max(energy[cell * len(energy) // cells], 1e-12))
        for k in range(len(atoms)):
            scaled[k, cell] = atoms[k, cell] * root
        for s in range(inputs):
            for q in range(outputs):
                e = s * outputs + q
                own = (field[e, cell] - table[e, cell] * variance[s, cell]) * (1 / root)
                for r in range(q, outputs):
                    error[s * outputs + r, cell] += whitener[r, q] * own
    for p in range(count):
        for e in range(entries):
            for q in range(e % outputs + 1):
                gains[e, p] += whitener[e % outputs, q] * matrix[p, e // outputs, q]
    return error, gains, scaled


@kernel
def _distance(delay: np.ndarray, doppler: np.ndarray, span: int, p: int, q: int) -> float:
    """Between two paths, in samples and in cycles over the window."""
    return np.sqrt((delay[p] - delay[q]) ** 2 + (span * (doppler[p] - doppler[q])) ** 2)


@kernel
def _moved(
    limits: _Limits,
    delay: np.ndarray,
    doppler: np.ndarray,
    error: np.ndarray,
    gains: np.ndarray,
    atoms: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The surviving paths after a Gauss–Newton step, and an orthonormal basis of the footprints.

    `error` is left with what neither the step nor other matrices can explain.
    """
    entries, count = gains.shape
    footprints, slopes = atoms[:count], atoms[count:]
    gram = inner(footprints, footprints)
    factor = inverse_factor(gram, 1e-9 * gram[0, 0].real)
    basis = product(factor, footprints)
    # The matrices are free to follow, so only the part of a slope that they cannot imitate counts.
    imitated = inner(slopes, basis)
    add_product(slopes, -1.0, imitated, basis)
    curvature, matched = inner(slopes, slopes), inner(error, slopes)
    gradient = zeros(len(slopes), np.intp(1))
    for k in range(len(slopes)):
        for j in range(k + 1):
            alike = 0j
            for e in range(entries):
                alike += gains[e, k % count] * gains[e, j % count].conjugate()
            curvature[k, j] = (curvature[k, j] * alike).real
        for e in range(entries):
            gradient[k, 0] += (gains[e, k % count].conjugate() * matched[e, k]).real
        curvature[k, k] *= 1 + _DAMPING
        if k < count:  # A Gaussian prior keeps a Doppler in its range where little is known of it.
            curvature[k, k] += limits.doppler_precision
            gradient[k, 0] -= limits.doppler_precision * limits.span * doppler[k]
        else:
            curvature[k, k] += 1
    inverse = inverse_factor(curvature, 1e-9)
    half = product(inverse, gradient)

    new_delay, new_doppler = delay.copy(), doppler.copy()
    change, limit = zeros(entries, len(slopes)), limits.max_doppler + 0.5 / limits.span
    for k in range(len(slopes)):
        p, step, longest = k % count, 0.0, _MOST_MOVE
        for j in range(k, len(slopes)):
            step += (inverse[j, k] * half[j, 0]).real
        for q in range(count):  # The first order holds only part of the way to another path.
            if q != p:
                half_way = _distance(delay, doppler, limits.span, p, q) / 2
                longest = min(longest, max(half_way, _LEAST_MOVE))
        step = min(max(step, -longest), longest)
        if k < count:
            new_doppler[p] = min(max(doppler[p] + step / limits.span, -limit), limit)
            step = (new_doppler[p] - doppler[p]) * limits.span
        else:
            new_delay[p] = min(max(delay[p] + step, 0.0), limits.longest_delay)
            step = new_delay[p] - delay[p]
        for e in range(entries):
            change[e, k] = step * gains[e, p]
    weights = inner(add_product(error, -1.0, change, slopes), basis)
    add_product(error, -1.0, weights, basis)
    add_product(gains, 1.0, add_product(weights, -1.0, change, imitated), factor)

    # Paths die if noise could have made them, or, one at a time, if the others can stand in.
    alone, strongest, weakest, least = np.zeros(count), 0, -1, limits.death_threshold
    for p in range(count):
        energy = spread = 0.0
        for e in range(entries):
            energy += gains[e, p].real ** 2 + gains[e, p].imag ** 2
        for q in range(count):
            spread += factor[q, p].real ** 2 + factor[q, p].imag ** 2
        alone[p] = energy * gram[p, p].real
        if alone[p] > alone[strongest]:
            strongest = p
        if alone[p] > limits.death_threshold and energy / spread < least:
            weakest, least = p, energy / spread
    alive = 0
    for p in range(count):  # The strongest stays, for it may lead the data to the others.
        if p == strongest or (alone[p] > limits.death_threshold and p != weakest):
            new_delay[alive], new_doppler[alive] = new_delay[p], new_doppler[p]
            alive += 1
    return new_delay[:alive], new_doppler[:alive], basis


@kernel
def _scores(
    grid_tones: np.ndarray,
    pulses: np.ndarray,
    error: np.ndarray,
    basis: np.ndarray,
    energy: np.ndarray,
) -> np.ndarray:
    """The energy [doppler, delay] of the error that each candidate would explain.

    A candidate is judged by the part of it that the present paths' `basis` cannot imitate.
    """
    (phases, length), slices = pulses.shape, len(energy)
    taps = error.shape[1] // slices
    delays, tones = taps - length + 1, zeros(len(grid_tones), slices)
    for q in range(len(tones)):
        for i in range(slices):
            tones[q, i] = grid_tones[q, i].conjugate() * np.sqrt(energy[i])
    # The last slice is followed by zeros, so that whole lanes can be read.
    line, by_tap = zeros(np.intp(1), slices * taps + 2 * WIDTH), zeros(len(tones), taps + 2 * WIDTH)
    sums = zeros(2 * len(tones) * phases, delays + WIDTH)  # Of the error, then of the basis.
    for row in range(len(error) + len(basis)):
        of_basis = row >= len(error)
        source = basis[row - len(error)] if of_basis else error[row]
        for cell in range(len(source)):
            line[0, cell] = source[cell]
        for q in range(len(tones)):
            for k in range(0, taps, WIDTH):
                total = every(0.0)
                for i in range(slices):
                    total += every(tones[q, i]) * gather(line, (0, i * taps + k))
                scatter(by_tap, (q, k), total)
        for q in range(len(tones)):
            for phase in range(phases):
                at = 2 * (q * phases + phase) + of_basis
                for d in range(0, delays, WIDTH):
                    total = every(0.0)
                    for w in range(length):
                        total += every(pulses[phase, w]) * gather(by_tap, (q, d + w))
                    scatter(sums, (at, d), gather(sums, (at, d)) + total * conj(total))
    scores = np.zeros((len(tones), delays * phases))
    for phase in range(phases):
        whole = 0.0
        for w in range(length):
            for i in range(slices):
                whole += pulses[phase, w] ** 2 * energy[i]
        for q in range(len(tones)):
            at = 2 * (q * phases + phase)
            for d in range(delays):
                new = max(whole - sums[at + 1, d].real, 0.0) + _LEAST_NEW * whole
                scores[q, d * phases + phase] = sums[at, d].real / new
    return scores


def _joined(
    grid: _Grid,
    delay: np.ndarray,
    doppler: np.ndarray,
    scores: np.ndarray,
    needed: float,
    eager: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """The paths, and after them the candidates that stand out. The first path always does."""
    best, born, insist = scores.max(axis=0), list[int](), eager or not len(delay)
    if not insist and not best.max() > needed:
        return delay, doppler
    if eager and len(delay):
        best -= _FALLOFF * np.log1p(np.abs(grid.delays - delay[:, None]).min(axis=0))
    lobe = _MAIN_LOBE if len(grid.pulses) > 1 else 0.0
    while len(born) < _BIRTHS_AT_ONCE and (best.max() > needed or (insist and not born)):
        born.append(int(best.argmax()))
        best[np.abs(grid.delays - grid.delays[born[-1]]) <= lobe] = -np.inf
    new_doppler = grid.dopplers[scores.argmax(axis=0)[born]]
    return np.concatenate([delay, grid.delays[born]]), np.concatenate([doppler, new_doppler])


@kernel
def _push_apart(delay: np.ndarray, doppler: np.ndarray, span: int, least: float) -> None:
    """Two paths that met could no longer describe a change over time, and would never part again.

    Truly closer paths are described as a blend of these two. That errs by the fourth power of their
    distance, which `least` keeps far below the share of the power that is unexplained.
    """
    for p in range(len(delay)):
        for q in range(p):
            push = max(least - _distance(delay, doppler, span, p, q), 0.0) / (2 * span)
            if doppler[p] < doppler[q]:
                push = -push
            doppler[p] += push
            doppler[q] -= push


@kernel
def _add_uncertainty(
    gram: np.ndarray,
    right: np.ndarray,
    footprints: np.ndarray,
    variance: np.ndarray,
    cross_covariance: np.ndarray,
    ridge: float,
) -> None:
    """Add the soft decisions' second moments and the prior to the normal equations."""
    (count, cells), inputs, outputs = footprints.shape, len(variance), right.shape[1]
    crossed, weighted = inner(cross_covariance, footprints), zeros(count, cells)
    for s in range(inputs):
        for p in range(count):
            for cell in range(cells):
                weighted[p, cell] = footprints[p, cell] * variance[s, cell]
        products = inner(weighted, footprints)
        for p in range(count):
            gram[p * inputs + s, p * inputs + s] += ridge
            for q in range(count):
                gram[p * inputs + s, q * inputs + s] += products[q, p]
            for r in range(outputs):
                right[p * inputs + s, r] += crossed[s * outputs + r, p]
