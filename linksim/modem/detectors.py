"""The detectors: LMMSE, one-tap, and expectation propagation (EP).

    LMMSE: x̂ = (H̄ᴴH̄ + σ²I)⁻¹ H̄ᴴ r

Each gives unbiased estimates [frame, stream, n] of symbols of unit energy, and the variances of
their errors. Only OFDM keeps a symbol on one subcarrier. The symbols of any other waveform are
taken to spread over all of them.

In EP two steps take turns. LMMSE estimates the symbols from the samples and a Gaussian prior. Each
estimate is then weighed against the constellation, and what that adds becomes the next prior. The
prior has a mean for each symbol but one variance for each stream, which keeps the system banded.
"""

from collections import deque
from dataclasses import dataclass, replace
from functools import cache
from typing import Self

import numpy as np

from linksim.modem.estimation.equalizer import (
    MatrixPaths,
    equalized,
    error_covariances,
    flat_channels,
    instants,
    subcarrier_spectra,
)
from linksim.modem.frames import DataFrames, Detection
from linksim.modem.mapping import posterior
from linksim.phy import banded
from linksim.phy.batch import groups, hermitian, power
from linksim.phy.channel import Response, mean_phasor, reduce
from linksim.phy.flat import filtered
from linksim.phy.waveforms import OFDM, Waveform, add_prefix

# These are judgements, checked on the tables of `python -m benchmarks coding`.

# A frame may hold nulls if its delay spread times its Doppler spread exceeds the first share of its
# mean error, and a subcarrier's error the second multiple. Variances are then measured on draws.
_NULL_SPREAD, _NULL_DEPTH, _DRAWS = 0.3, 3, 16
# Conjugate gradients may add this share to the power of LMMSE's errors, which is 0.01 dB.
_TOLERANCE = 2e-3
# A fitted variance lies between these multiples of the one that it starts from.
_FIT_RANGE = 2.0**-4, 2.0**44
# EP's later rounds still mend a few decisions, but grow too sure of the wrong ones, which
# misleads a decoder. So soft output stops early.
_ROUNDS, _SOFT_ROUNDS = 8, 4
# The output is the mean of the last rounds, which hedges the symbols that they disagree on.
_AVERAGED = 4
# The share of the way to the new prior that a round goes.
_STEP = 0.5
# A prior's mean lies beyond the posterior's, seen from the estimate. On a strong subcarrier among
# faded ones it would lie so far beyond that it disturbed them.
_MOST_PUSH = 10
# A frame is finished when the variances of all its symbols add up to less than this.
_CERTAIN = 1e-5


@dataclass(frozen=True, eq=False)
class Whitened:
    """`samples` [frame, output, n] are symbols sent through `response`, plus noise of power 1."""

    response: Response
    samples: np.ndarray
    waveform: Waveform
    prefix_phases: np.ndarray

    @classmethod
    def of(
        cls,
        response: Response,
        samples: np.ndarray,
        noise: float | np.ndarray,
        waveform: Waveform,
        prefix_phases: np.ndarray,
    ) -> Self:
        """From frames with this noise, one power or one for each. Only the paths' span is kept."""
        scale = np.reshape(1 / np.sqrt(noise), (-1, 1, 1))
        basis, rx = reduce(response.rx)
        samples = samples if basis is None else hermitian(basis) @ samples
        scaled = (np.ascontiguousarray(samples, complex).view(float) * scale).view(complex)
        return cls(replace(response, rx=rx * scale), scaled, waveform, prefix_phases)

    def __getitem__(self, rows: slice | np.ndarray) -> Self:
        return replace(self, response=self.response[rows], samples=self.samples[rows])

    def given(self, means: np.ndarray, variances: np.ndarray) -> Self:
        """The same frames for (symbols − means) / √variances, with variances [frame, stream, 1]."""
        sent = add_prefix(self.waveform.modulate(means), self.prefix_phases)
        rest = self.samples - self.response.apply(sent, len(self.prefix_phases))
        response = replace(self.response, tx=self.response.tx * np.sqrt(variances))
        return replace(self, response=response, samples=rest)

    @property
    def offset(self) -> float:
        """A prefix turned by one phase is cyclic for subcarriers shifted by this, cycles/sample."""
        phases = self.prefix_phases
        return -float(np.angle(phases[-1])) / (2 * np.pi * self.waveform.size) if len(phases) else 0

    @property
    def frequencies(self) -> np.ndarray:
        """Of the subcarriers, in cycles per sample."""
        return np.arange(self.waveform.size) / self.waveform.size + self.offset

    def per_symbol(self, values: np.ndarray) -> np.ndarray:
        """What the symbols see of values [frame, stream, subcarrier]."""
        return values if isinstance(self.waveform, OFDM) else values.mean(axis=-1, keepdims=True)


def whole_frame(frames: Whitened, soft: bool) -> tuple[np.ndarray, np.ndarray | None, np.ndarray]:
    """Exact LMMSE: estimates, variances if `soft`, and the log₂ det(I + H̄ᴴH̄) that comes free."""
    log2_det, samples = banded.solve(frames.response, 1.0, frames.prefix_phases, frames.samples)
    bias = _flat_bias(frames)
    estimates = frames.waveform.demodulate(samples) * _inverse(frames.per_symbol(bias))
    return estimates, _lmmse_variances(frames, bias) if soft else None, log2_det


def lmmse_variances(frames: Whitened) -> np.ndarray:
    """The variances of `whole_frame` alone."""
    return _lmmse_variances(frames, _flat_bias(frames))


def _flat_bias(frames: Whitened) -> np.ndarray:
    """The factor [frame, stream, subcarrier] by which LMMSE's estimates are too small.

    The exact one would need a dense inverse. This one treats the channel as flat around each
    subcarrier at a few instants of the frame, which is exact where it does not change with time.
    """
    response, size = frames.response, frames.waveform.size
    bias = np.empty((len(response), response.tx.shape[1], size))
    for count, rows in groups(response.instants(size)):
        part = response[rows]
        flat = filtered(part.rx, part.tx, part.sampled(size, count, frames.frequencies))
        bias[rows] = flat.bias.reshape(len(part), -1, count, size).mean(axis=2)
    return bias


def _lmmse_variances(frames: Whitened, bias: np.ndarray) -> np.ndarray:
    """From the bias, except where a null passes through the frame.

    A null in time and frequency costs about one whole symbol, which flat filters do not see. In
    frames that may hold enough of them to matter, the variances are measured on draws of the
    exact filter's error, and smoothed over three symbols.
    """
    errors = _shortfall(bias)
    variances = np.empty(bias.shape)
    variances[...] = frames.per_symbol(errors) * _inverse(frames.per_symbol(bias))
    mean = errors.mean(axis=-1)
    nulls = frames.response.spread()[:, None]
    deep = errors.max(axis=-1) > _NULL_DEPTH * mean
    rows = np.flatnonzero(((nulls > _NULL_SPREAD * mean) & deep).any(axis=1))
    if len(rows):
        white = _white(*bias.shape[1:])
        draws = banded.coloured(frames.response[rows], frames.prefix_phases, white)
        measured = sum(power(frames.waveform.demodulate(draws)).swapaxes(0, 1)) / len(white)
        ratio = measured / frames.per_symbol(errors[rows])
        variances[rows] *= (np.roll(ratio, 1, axis=-1) + ratio + np.roll(ratio, -1, axis=-1)) / 3
    return variances


@cache
def _white(streams: int, size: int) -> np.ndarray:
    """Uncorrelated values of unit size [draw, n, stream], the same in every run."""
    return np.exp(2j * np.pi * np.random.default_rng(0).random((_DRAWS, size, streams)))


def per_subcarrier(frames: Whitened, soft: bool) -> tuple[np.ndarray, np.ndarray | None]:
    """MMSE on each subcarrier with its mean channel: estimates and, if `soft`, variances.

    The filters ignore what Doppler leaks between subcarriers, but the variances count it.
    """
    response, waveform, size = frames.response, frames.waveform, frames.waveform.size
    ramp = np.exp(2j * np.pi * frames.offset * np.arange(size))
    spectra = response.spectra(frames.frequencies)
    mean_rx = response.rx * mean_phasor(response.doppler, size)[:, None]
    samples = frames.samples * ramp.conj() if frames.offset else frames.samples
    flat = filtered(mean_rx, response.tx, spectra, np.fft.fft(samples, norm="ortho"), filters=soft)
    estimates, bias = flat.estimates, frames.per_symbol(flat.bias)
    if not isinstance(waveform, OFDM):
        estimates = waveform.demodulate(ramp * np.fft.ifft(estimates, norm="ortho"))
    gain = _inverse(bias)
    estimates = estimates * gain
    if not soft:
        return estimates, None
    from linksim.phy.leakage import leaked_power  # Only soft output needs it.

    leaked = frames.per_symbol(leaked_power(response, spectra, flat.filters))
    return estimates, (_shortfall(bias) + leaked * gain) * gain


def _shortfall(bias: np.ndarray) -> np.ndarray:
    """The mean square error of an MMSE estimate, before its bias is removed."""
    return np.maximum(1 - bias, 1e-15)


def _inverse(bias: np.ndarray) -> np.ndarray:
    return 1 / np.maximum(bias, 1e-100)


def lmmse(frames: DataFrames) -> Detection:
    """LMMSE over the whole frame, which undoes the interference between subcarriers."""
    white, streams = whitened(frames), len(frames.data)
    # With spare outputs the channel has no nulls, so conjugate gradients converge in a few steps.
    if frames.inexact and white.samples.shape[1] > streams:
        estimates, variances = _by_conjugate_gradients(white)
        return Detection(estimates, distorted(frames, variances))
    estimates, exact_variances, log2_det = whole_frame(white, frames.soft)
    if exact_variances is None:
        return Detection(estimates, None, log2_det)
    return Detection(estimates, distorted(frames, exact_variances), log2_det)


def _by_conjugate_gradients(frames: Whitened) -> tuple[np.ndarray, np.ndarray]:
    """LMMSE's estimates and variances, for frames that may be `DataFrames.inexact`."""
    response, phases = frames.response, frames.prefix_phases
    (count, outputs, size), streams = frames.samples.shape, response.tx.shape[1]
    matrices = response.rx.swapaxes(1, 2).reshape(count, -1, streams, outputs)
    table, nothing = subcarrier_spectra(len(phases) + 1, size), np.zeros((streams, size), complex)
    samples, missed = np.empty((count, streams, size), complex), np.empty((count, streams, size))
    for f, moments in enumerate(response.instants(size).tolist()):
        paths = MatrixPaths(
            matrix=matrices[f].copy(),
            first_tap=response.first_tap[f, ::streams].copy(),
            weights=response.weights[f, ::streams].copy(),
            doppler=response.doppler[f, ::streams].copy(),
        )
        samples[f] = equalized(paths, frames.samples[f], 1.0, phases, nothing, nothing, _TOLERANCE)
        channels = flat_channels(paths, instants(size, moments), table)
        errors = error_covariances(channels.reshape(streams, outputs, -1), 1.0)[:: streams + 1]
        missed[f] = errors.real.reshape(streams, moments, -1)[..., :size].mean(axis=1)
    bias = 1 - frames.per_symbol(missed)
    return frames.waveform.demodulate(samples) * _inverse(bias), _shortfall(bias) * _inverse(bias)


def distorted(frames: DataFrames, variances: np.ndarray) -> np.ndarray:
    """Variances [frame, stream, n] with what the signal's own distortion adds."""
    return variances + frames.distortion[:, None, None]


def one_tap(frames: DataFrames) -> Detection:
    """MMSE on each subcarrier with its mean channel, which leaves that interference in."""
    estimates, variances = per_subcarrier(whitened(frames), frames.soft)
    phases = frames.link.prefix_phases
    if variances is None:
        return Detection(estimates, None)
    variances = distorted(frames, variances)
    if (np.abs(phases - phases[-1:]) > 1e-6).any():
        # Such a prefix is cyclic for no subcarriers, and adds interference of its own.
        variances = _rescaled(frames, estimates, variances)
    return Detection(estimates, variances, None)


def fitted_variances(frames: DataFrames, estimates: np.ndarray) -> np.ndarray:
    """The variances of any detector's unbiased estimates [frame, stream, n], from their scatter.

    They follow LMMSE's from symbol to symbol, so that a faded subcarrier counts for less.
    """
    return _rescaled(frames, estimates, distorted(frames, lmmse_variances(whitened(frames))))


def whitened(frames: DataFrames) -> Whitened:
    link = frames.link
    return Whitened.of(
        frames.response, frames.samples, frames.total_noise, link.waveform, link.prefix_phases
    )


def _rescaled(frames: DataFrames, estimates: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """The variances times the factor for each stream that makes the estimates most likely.

    The likelihood rises while the expected squared error exceeds the variance, so the factor's
    logarithm is found by bisection.
    """
    low, high = np.log2(_FIT_RANGE)
    exponents, step = np.full((*estimates.shape[:2], 1), (low + high) / 2), (high - low) / 4
    while step > 0.04:
        trial = variances * 2**exponents
        means, posterior_variances = posterior(estimates, trial, frames.constellation)
        excess = np.where(
            frames.data, (power(estimates - means) + posterior_variances) / trial - 1, 0
        )
        exponents += np.where(excess.sum(axis=-1, keepdims=True) > 0, step, -step)
        step /= 2
    return variances * 2**exponents


def iterative(frames: DataFrames) -> Detection:
    """Expectation propagation, starting from LMMSE. It knows that pilots' places hold no data."""
    white = whitened(frames)
    estimates, variances, log2_det = whole_frame(white, soft=True)
    assert variances is not None
    means, spreads = np.zeros_like(estimates), np.ones((*estimates.shape[:2], 1))
    rows = np.arange(len(estimates))
    history: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=_AVERAGED)
    for _ in range(_SOFT_ROUNDS if frames.soft else _ROUNDS):
        if len(rows):
            mean, spread, unsure = _next_prior(
                frames, estimates[rows], distorted(frames, variances)[rows]
            )
            means[rows] += _STEP * (mean - means[rows])
            spreads[rows] += _STEP * (spread - spreads[rows])
            rows = rows[unsure > _CERTAIN]
        if len(rows):
            rest = white[rows].given(means[rows], spreads[rows])
            steps, shares, _ = whole_frame(rest, soft=True)
            assert shares is not None
            estimates, variances = estimates.copy(), variances.copy()
            estimates[rows] = means[rows] + np.sqrt(spreads[rows]) * steps
            variances[rows] = spreads[rows] * shares
        history.append((estimates, variances))
    last_estimates, last_variances = map(np.array, zip(*history, strict=True))
    return Detection(
        last_estimates.mean(axis=0), distorted(frames, last_variances.mean(axis=0)), log2_det
    )


def _next_prior(
    frames: DataFrames, estimates: np.ndarray, variances: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The prior's means, its variances [frame, stream, 1], and each frame's total posterior one.

    The prior is the one that, with the estimates, gives each symbol its posterior mean and each
    stream its mean posterior variance.
    """

    def weighed(variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        means, posterior_variances = posterior(estimates, variances, frames.constellation)
        return means * frames.data, posterior_variances * frames.data

    # Where the estimates lie further from the points than their variances say, believe them less.
    means, posterior_variances = weighed(variances)
    variances = variances * np.maximum(
        _mean((power(estimates - means) + posterior_variances) / variances), 1
    )
    means, posterior_variances = weighed(variances)
    spread = target = _mean(posterior_variances)
    for _ in range(6):  # Newton's method on mean(1 / (1 / spread + 1 / variances)) = target.
        shares = variances / (variances + spread)
        spread = np.minimum(spread + (target - spread * _mean(shares)) / _mean(shares**2), 1)
    unsure = posterior_variances.reshape(len(posterior_variances), -1).sum(axis=1)
    push = np.minimum(spread / variances, _MOST_PUSH)
    return means + push * (means - estimates), spread, unsure


def _mean(values: np.ndarray) -> np.ndarray:
    return values.mean(axis=-1, keepdims=True)
