"""The maximum-likelihood timing offset of one block of known samples s, which arrives as

    r[n] = Σ_p M_p · exp(j 2π ν_p n) · (h_p ∗ d_δ ∗ s)[n] + noise.

h_p is the short filter of path p, and d_δ is the ideal delay exp(−j 2π f δ) for |f| ≤ ½. That delay
jumps in phase at the band's edge, which no short filter does. So δ can be told from the paths' own
delays, but for whole samples. The fit is Newtonised orthogonal matching pursuit: it adds one path
at a time, and then moves δ and all the paths by Gauss–Newton steps. Delays are in samples.
"""

import copy
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import fft

from linksim.phy.batch import Batch, hermitian, power
from linksim.phy.link import Link

# These are judgements, checked with `python -m benchmarks timing`.
# The fit keeps so many of the strongest directions at each end, and at most so many paths.
_DIRECTIONS, _MOST_PATHS = 4, 8
# The offsets that it starts from. The first is held, as the null hypothesis.
_STARTS = np.array([0, 0, -1 / 3, 1 / 3])
# The steps after each new path. Their limit, in samples and in cycles over the block, is also the
# spacing of the grid on which new paths are sought.
_STEPS, _LONGEST_STEP = 2, 0.25
# A path with less than this share of the strongest one's power does not count as the earliest.
_WEAK_SHARE = 0.02
# Where more paths are left than were fitted, this share of the next one's energy counts as noise.
_LEFT_SHARE = 0.15


@dataclass(frozen=True, eq=False)
class _Guesses(Batch):
    """Each guess has an `offset`, and paths [guess, path] with Dopplers in cycles per block."""

    offset: np.ndarray
    delay: np.ndarray
    doppler: np.ndarray


@dataclass(frozen=True, eq=False)
class _Fit(Batch):
    """Guesses with their paths' `powers`, their `residual` [guess, output, n] and its energy.

    The `misfit` grows by `curvature` times the square of a change in the offset.
    """

    guesses: _Guesses
    powers: np.ndarray
    residual: np.ndarray
    misfit: np.ndarray
    curvature: np.ndarray


@dataclass(frozen=True, eq=False)
class Measurement:
    """An `offset`, the inverse of its variance, and the delay of the `earliest` path without it."""

    offset: float
    information: float
    earliest: float
    fit: _Fit
    noise: float


class KnownBlock:
    """What was `sent` [input, n] and `heard` [output, n], both without the prefix."""

    def __init__(self, link: Link, sent: np.ndarray, heard: np.ndarray, phases: np.ndarray) -> None:
        """`phases` are those of the prefix."""
        size, self._length = sent.shape[-1], link.sampling.filter_taps
        self._noise, self._phases = link.assumed_noise, np.append(phases, 1)
        # One more tap at each end shows a path that the offset has pushed out of the prefix.
        self._taps = np.arange(-1, link.prefix + 2)
        self._ramp = -2j * np.pi * fft.fftfreq(size)
        self._turns = 2j * np.pi * ((np.arange(size) + 0.5) / size - 0.5)
        self._tap_spectra = np.exp(np.outer(self._taps, self._ramp))
        self._heard = hermitian(_strongest(heard)) @ heard
        self._spectra = fft.fft(sent)
        if len(sent) > _DIRECTIONS:
            lags = fft.ifft(self._spectra[:, None] * fft.fft(self._heard).conj())[..., -self._taps]
            self._spectra = hermitian(_strongest(lags.reshape(len(sent), -1))) @ self._spectra
        cycles = min(link.max_doppler_hz / link.sampling.rate_hz, 0.5) * size
        reach = max(round(cycles / _LONGEST_STEP), 1)
        self._dopplers = np.linspace(-reach, reach, 2 * min(reach, 2 + reach // 2) + 1)
        self._dopplers *= _LONGEST_STEP
        spacing = 1 if self._length == 1 else _LONGEST_STEP
        self._delays = np.arange(-1, link.prefix + 2.1 - self._length, spacing)

    def measure(self) -> Measurement:
        """Add paths until the best guess needs no more, so that all guesses have equally many."""
        inputs, (outputs, size) = len(self._spectra), self._heard.shape
        # Noise lets a path explain `entries` times its own power, and hardly ever this much.
        entries = inputs * outputs
        by_chance = entries + 4 * np.sqrt(entries) + 8
        no_paths = np.zeros((len(_STARTS), 0))
        guesses = self._with_a_new_path(_Guesses(_STARTS, no_paths, no_paths), self._heard[None])[0]
        for paths in range(1, min(_MOST_PATHS, max(size // (2 * inputs), 1)) + 1):
            fit = self._refined(guesses, free=np.arange(len(guesses)) > 0)
            best = 1 + int(fit.misfit[1:].argmin())
            left = power(fit.residual[best]).sum(axis=1).max() / max(size - paths * inputs, 1)
            noise = max(left, self._noise)
            guesses, gains = self._with_a_new_path(fit.guesses, fit.residual)
            if (excess := gains[best] - by_chance * noise) < 0:
                break
        noise += _LEFT_SHARE * max(excess, 0)
        offset, powers = fit.guesses.offset[best], fit.powers[best]
        # The curvature alone would trust an offset that fits no better than none.
        log_likelihood_ratio = max(fit.misfit[0] - fit.misfit[best], 0) / noise
        sharpness = min(
            fit.curvature[best] / noise, (log_likelihood_ratio + 1) / (offset**2 + 1e-12)
        )
        earliest = fit.guesses.delay[best, powers >= _WEAK_SHARE * powers.max()].min()
        return Measurement(offset, 2 * sharpness, earliest, fit[best : best + 1], noise)

    def delayed(self, delay: float) -> Self:
        """The block with the same delay before and after the channel. Only Doppler shows it."""
        block, all_pass = copy.copy(self), np.exp(self._ramp * delay)
        block._spectra = self._spectra * all_pass
        block._heard = fft.ifft(fft.fft(self._heard) * all_pass)
        return block

    def log_likelihood_ratio(self, other: Self, found: Measurement) -> float:
        """Of another block against this one, given what was found in this one."""
        own, its = (block._refined(found.fit.guesses, np.ones(1, bool)) for block in (self, other))
        return float(own.misfit[0] - its.misfit[0]) / found.noise

    def _pulses(self, delay: np.ndarray) -> np.ndarray:
        """The weights [..., tap] of a path, as `Sampling` gives them."""
        late = self._taps - delay[..., None]
        if self._length == 1:
            return (late == 0).astype(float)
        return np.sinc(late - self._length // 2 + 1) * ((late > -1) & (late <= self._length - 1))

    def _tones(self, guesses: _Guesses) -> np.ndarray:
        """Each path's factor [guess, path, n]: its Doppler, and the phases of AFDM's prefix."""
        tones, count = np.exp(guesses.doppler[..., None] * self._turns), len(self._phases) - 1
        centre = np.rint(guesses.delay + max(self._length // 2 - 1, 0)).astype(int)
        places = (count + np.arange(count) - centre[..., None]).clip(0, count)
        tones[..., :count] *= self._phases[places][..., : tones.shape[-1]]
        return tones

    def _with_a_new_path(
        self, guesses: _Guesses, residual: np.ndarray
    ) -> tuple[_Guesses, np.ndarray]:
        """With the path that matches each residual best, and the energy [guess] that it matches."""
        size, pulses = len(self._turns), self._pulses(self._delays)
        spectra = fft.fft(residual[:, None] * np.exp(-self._dopplers[:, None, None] * self._turns))
        spectra = spectra * np.exp(-guesses.offset[:, None] * self._ramp)[:, None, None]
        units = self._spectra.conj() / np.sqrt(size * power(self._spectra).sum(axis=1))[:, None]
        lags = fft.ifft(spectra[..., None, :] * units, norm="forward")[..., self._taps % size]
        matched = power(lags.reshape(-1, len(self._taps)) @ pulses.T) / power(pulses).sum(axis=1)
        gains = matched.reshape(*spectra.shape[:2], -1, len(pulses)).sum(axis=2)
        # In pilot blocks one element's last taps are the next one's first, and the earlier wins.
        gains = (gains * (1 - 1e-9 * self._delays)).reshape(len(guesses), -1)
        doppler, delay = np.divmod(gains.argmax(axis=1), len(pulses))
        delays = np.c_[guesses.delay, self._delays[delay]]
        dopplers = np.c_[guesses.doppler, self._dopplers[doppler]]
        return _Guesses(guesses.offset, delays, dopplers), gains.max(axis=1)

    def _refined(self, guesses: _Guesses, free: np.ndarray) -> _Fit:
        """Variable projection: the matrices M_p are solved for, and the rest takes steps."""
        (count, paths), inputs = guesses.delay.shape, len(self._spectra)
        for steps in range(_STEPS + 1):
            all_pass = np.exp(guesses.offset[:, None, None] * self._ramp)
            pulses, tones = self._pulses(guesses.delay), self._tones(guesses)[:, :, None]
            filters = (pulses @ self._tap_spectra * all_pass)[:, :, None]
            arrivals = fft.ifft(filters * self._spectra) * tones
            rows = arrivals.reshape(count, paths * inputs, -1)
            columns = hermitian(rows)
            gram = rows @ columns
            inverse = np.linalg.inv(gram + 1e-9 * gram[:, :1, :1].real * np.eye(paths * inputs))
            matrices = self._heard @ columns @ inverse
            residual = self._heard - matrices @ rows
            by_path = matrices.reshape(count, -1, paths, inputs).swapaxes(1, 2)
            if steps == _STEPS:
                break
            # With fractional delays the offset moves at the expense of every path's own delay.
            by_offset, slopes = filters * self._ramp, [by_path @ arrivals * self._turns]
            launched = by_path @ self._spectra
            if self._length > 1:
                change = (self._pulses(guesses.delay + 1e-6) - pulses) / 1e-6
                by_delay = (change @ self._tap_spectra * all_pass)[:, :, None]
                slopes.append(fft.ifft(by_delay * launched) * tones)
                by_offset = by_offset - by_delay
            own = (fft.ifft(by_offset * launched) * tones).sum(axis=1, keepdims=True)
            jacobian = np.concatenate([own * free[:, None, None, None], *slopes], axis=1)
            step, curvature = _gauss_newton(jacobian, columns, inverse, residual, self._noise)
            delay = guesses.delay
            if self._length > 1:
                delay = (delay + step[:, 1 + paths :] - step[:, :1]).clip(-1, self._delays[-1])
            doppler = guesses.doppler + step[:, 1 : 1 + paths]
            guesses = _Guesses(guesses.offset + step[:, 0], delay, doppler)
        powers = power(by_path).sum(axis=(2, 3))
        return _Fit(guesses, powers, residual, power(residual).sum(axis=(1, 2)), curvature)


def _gauss_newton(
    jacobian: np.ndarray,
    columns: np.ndarray,
    inverse_gram: np.ndarray,
    residual: np.ndarray,
    noise: float,
) -> tuple[np.ndarray, np.ndarray]:
    """The step [guess, unknown], and the curvature [guess] in the first when all others follow.

    `jacobian` is [guess, unknown, output, n]. Only its part outside the `columns`' span counts.
    """
    count, unknowns = jacobian.shape[:2]
    inside = jacobian.reshape(count, -1, jacobian.shape[-1]) @ columns
    flat = jacobian.reshape(count, unknowns, -1).view(float)
    fitted = (inside @ inverse_gram).reshape(count, unknowns, -1).view(float)
    normal = flat @ flat.mT - fitted @ inside.reshape(count, unknowns, -1).view(float).mT
    damping = noise + 1e-4 * np.einsum("guu->gu", normal)
    covariance = np.linalg.inv(normal + damping[..., None] * np.eye(unknowns))
    step = covariance @ (flat @ residual.reshape(count, -1).view(float)[..., None])
    return step[..., 0].clip(-_LONGEST_STEP, _LONGEST_STEP), 1 / covariance[:, 0, 0]


def _strongest(values: np.ndarray) -> np.ndarray:
    """An orthonormal basis [row, k] of the directions in which the columns are strongest."""
    return np.linalg.svd(values, full_matrices=False)[0][:, :_DIRECTIONS]
