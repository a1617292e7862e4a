"""LMMSE equalisation of one frame by preconditioned conjugate gradients.

The estimate x of the sent samples solves (I + snr · H̄ᴴH̄) x = snr · H̄ᴴ r. A step applies H̄ and H̄ᴴ
path by path, so its cost does not grow with the spread of the delays, as a factorisation's does.
The preconditioner is a one-tap equaliser: I + snr · HᴴH on each subcarrier, averaged over time.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import fft

from linksim.modem.estimation.algebra import add_product, product, zeros
from linksim.phy import simd
from linksim.phy.simd import WIDTH, conj, every, gather, get, inverse_root, kernel, put, scatter

# A judgement: it bounds the time of a frame whose channel has nulls. Most take two or three steps.
_MOST_STEPS = 60


class MatrixPaths(NamedTuple):
    """One frame's channel, from the inputs' prefixed samples s to the outputs r.

    r[n] = Σ_p matrix_pᵀ · exp(j 2π doppler_p n) · Σ_w weights_pw s[n − first_tap_p − w]

    `matrix` is [path, input, output], and Dopplers are in cycles per sample.
    """

    matrix: np.ndarray
    first_tap: np.ndarray
    weights: np.ndarray
    doppler: np.ndarray


def equalized(
    paths: MatrixPaths,
    received: np.ndarray,
    snr: float,
    prefix_phases: np.ndarray,
    prior_mean: np.ndarray,
    guess: np.ndarray,
    tolerance: float,
) -> np.ndarray:
    """LMMSE's estimate [input, n] of what was sent beyond `prior_mean`, starting at `guess`.

    The steps end when their error has about `tolerance` times the power of LMMSE's own.
    """
    inputs, size = guess.shape
    table = subcarrier_spectra(len(prefix_phases) + 1, size)
    times = instants(size, 2 + int(2 * size * max(map(abs, paths.doppler.tolist()))))
    channels = flat_channels(paths, times, table).reshape(inputs, -1, table.shape[1])
    one_tap = error_covariances(channels, snr / len(times)).reshape(inputs, inputs, -1)[..., :size]

    estimate, direction, last_error = guess.copy(), np.zeros(guess.shape, complex), 1.0
    residual = _normal_residual(paths, snr, prefix_phases, received, estimate + prior_mean)
    residual += prior_mean
    for _ in range(_MOST_STEPS):
        correction = fft.ifft((one_tap * fft.fft(residual)).sum(axis=1), overwrite_x=True)
        error = np.vdot(residual, correction).real
        if not error > tolerance * estimate.size:
            break
        direction = correction + error / last_error * direction
        change = _normal_residual(paths, snr, prefix_phases, np.zeros_like(received), direction)
        step, last_error = -error / np.vdot(direction, change).real, error
        estimate += step * direction
        residual += step * change
    return estimate


@lru_cache(maxsize=64)
def instants(size: int, count: int) -> np.ndarray:
    """Evenly spread over a frame."""
    return (np.arange(count) + 0.5) * size / count - 0.5


def tap_spectra(taps: int, frequencies: np.ndarray) -> np.ndarray:
    """Each tap's response [tap, frequency], padded to whole lanes."""
    return simd.padded(np.exp(-2j * np.pi * np.outer(np.arange(taps), frequencies)))


@lru_cache(maxsize=8)
def subcarrier_spectra(taps: int, size: int) -> np.ndarray:
    """The `tap_spectra` of a frame's own frequencies."""
    return tap_spectra(taps, np.arange(size) / size)


@kernel
def flat_channels(paths: MatrixPaths, times: np.ndarray, table: np.ndarray) -> np.ndarray:
    """The channel at these n and at a `tap_spectra`'s frequencies: [input × output, time × k]."""
    (count, inputs, outputs), size = paths.matrix.shape, table.shape[1]
    factors, columns = zeros(count, len(times) * size), zeros(inputs * outputs, count)
    for p in range(count):
        for i in range(len(times)):
            tone = every(np.exp(2j * np.pi * paths.doppler[p] * times[i]))
            for k in range(0, size, WIDTH):
                total = every(0.0)
                for w in range(paths.weights.shape[1]):
                    total += every(paths.weights[p, w]) * gather(table, (paths.first_tap[p] + w, k))
                scatter(factors, (p, i * size + k), tone * total)
        for entry in range(len(columns)):
            columns[entry, p] = paths.matrix[p, entry // outputs, entry % outputs]
    return product(columns, factors)


@kernel
def error_covariances(channels: np.ndarray, snr: float) -> np.ndarray:
    """(I + snr · HᴴH)⁻¹ [input × input, k] of flat channels [input, output, k], k in whole lanes.

    It is Gauss–Jordan elimination in place, on eight matrices at once.
    """
    inputs, outputs, count = channels.shape
    covariances, work = zeros(inputs * inputs, count), np.empty((inputs, inputs, 2 * WIDTH))
    for k in range(0, count, WIDTH):
        for s in range(inputs):
            for t in range(s + 1):
                total = every(0.0)
                for r in range(outputs):
                    total += conj(gather(channels, (s, r, k))) * gather(channels, (t, r, k))
                total = total * every(snr) + every(1.0 if s == t else 0.0)
                put(work, (t, s), conj(total))
                put(work, (s, t), total)
        for s in range(inputs):
            root = inverse_root(get(work, (s, s)))
            put(work, (s, s), every(1.0))
            for t in range(inputs):
                put(work, (s, t), get(work, (s, t)) * root * root)
            for row in range(inputs):
                if row != s:
                    factor = get(work, (row, s))
                    put(work, (row, s), every(0.0))
                    for t in range(inputs):
                        put(work, (row, t), get(work, (row, t)) - factor * get(work, (s, t)))
        for entry in range(len(covariances)):
            scatter(covariances, (entry, k), get(work, (entry // inputs, entry % inputs)))
    return covariances


@kernel
def _phasors(doppler: float, start: int, size: int) -> np.ndarray:
    """exp(j 2π doppler (start + n)) [1, n], continued to whole lanes."""
    phasors, step = zeros(np.intp(1), size + WIDTH), np.exp(2j * np.pi * doppler)
    first, leap = np.exp(2j * np.pi * doppler * start), 1 + 0j
    for n in range(WIDTH):
        phasors[0, n] = first * leap
        leap *= step
    lanes = gather(phasors, (0, 0))
    for n in range(WIDTH, size, WIDTH):
        lanes *= every(leap)
        scatter(phasors, (0, n), lanes)
    return phasors


@kernel
def arrivals(paths: MatrixPaths, sent: np.ndarray, prefix: int, start: int) -> np.ndarray:
    """Each input [input, prefix + n] as each path delays and shifts it: [path × input, n].

    `start` is the time of the first sample after the prefix.
    """
    (inputs, length), (count, pulse) = sent.shape, paths.weights.shape
    size = length - prefix
    whole, result = size - size % WIDTH, np.empty((count * inputs, size), np.complex128)
    for p in range(count):
        phasors, at = _phasors(paths.doppler[p], start, size), prefix - paths.first_tap[p]
        for s in range(inputs):
            for n in range(0, whole, WIDTH):
                lanes = every(0.0)
                for w in range(pulse):
                    lanes += gather(sent, (s, at + n - w)) * every(paths.weights[p, w])
                scatter(result, (p * inputs + s, n), lanes * gather(phasors, (0, n)))
            for n in range(whole, size):
                total = 0j
                for w in range(pulse):
                    total += sent[s, at + n - w] * paths.weights[p, w]
                result[p * inputs + s, n] = total * phasors[0, n]
    return result


@kernel
def unexplained(
    paths: MatrixPaths, received: np.ndarray, sent: np.ndarray, prefix: int, start: int
) -> np.ndarray:
    """What is left of `received` [output, n] without what the paths make of `sent`."""
    count, inputs, outputs = paths.matrix.shape
    stacked = zeros(outputs, count * inputs)
    for r in range(outputs):
        for k in range(count * inputs):
            stacked[r, k] = paths.matrix[k // inputs, k % inputs, r]
    return add_product(received.copy(), -1.0, stacked, arrivals(paths, sent, prefix, start))


@kernel
def _normal_residual(
    paths: MatrixPaths, snr: float, phases: np.ndarray, received: np.ndarray, x: np.ndarray
) -> np.ndarray:
    """snr · H̄ᴴ (received − H̄ x) − x, where H̄ begins by adding a prefix with these phases."""
    (count, inputs, outputs), size = paths.matrix.shape, x.shape[1]
    prefix, pulse = len(phases), paths.weights.shape[1]
    sent, backward = zeros(inputs, prefix + size), zeros(count * inputs, outputs)
    for s in range(inputs):
        for n in range(prefix):
            sent[s, n] = x[s, size - prefix + n] * phases[n]
        for n in range(size):
            sent[s, prefix + n] = x[s, n]
        for p in range(count):
            for r in range(outputs):
                backward[p * inputs + s, r] = snr * paths.matrix[p, s, r].conjugate()
    error = unexplained(paths, received, sent, prefix, np.intp(0))

    # The way back: each path's matrix, its Doppler, its pulse, and then the prefix.
    returned = add_product(zeros(count * inputs, size + WIDTH), 1.0, backward, error)
    line = zeros(np.intp(1), size + 2 * (pulse + WIDTH))
    sums = zeros(inputs, prefix + size + WIDTH)
    for p in range(count):
        phasors = _phasors(-paths.doppler[p], np.intp(0), size)
        at = prefix - paths.first_tap[p] - pulse + 1
        for s in range(inputs):
            for n in range(0, size, WIDTH):
                turned = gather(returned, (p * inputs + s, n)) * gather(phasors, (0, n))
                scatter(line, (0, pulse - 1 + n), turned)
            for n in range(0, size + pulse - 1, WIDTH):
                lanes = gather(sums, (s, at + n))
                for w in range(pulse):
                    lanes += gather(line, (0, n + w)) * conj(every(paths.weights[p, w]))
                scatter(sums, (s, at + n), lanes)
    result = zeros(inputs, size)
    for s in range(inputs):
        for n in range(size):
            result[s, n] = sums[s, prefix + n] - x[s, n]
        for n in range(prefix):
            result[s, size - prefix + n] += sums[s, n] * phases[n].conjugate()
    return result
