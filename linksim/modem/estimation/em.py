"""Expectation maximisation (EM), in which a frame's own data help to estimate its channel.

    paths ← argmin E[ ‖received − H̄(paths) · sent‖² | received, the last paths ]

The E step equalises the frame and makes soft decisions: each symbol's posterior mean and variance,
and the cross-covariance of their errors with the samples. The M step is one step of the fit, with
those decisions as further pilots.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from linksim.modem.estimation.algebra import product, zeros
from linksim.modem.estimation.equalizer import (
    equalized,
    error_covariances,
    flat_channels,
    tap_spectra,
)
from linksim.modem.estimation.fit import has_settled, improved
from linksim.modem.estimation.model import Observation, PathModel, SampleWindow
from linksim.phy.simd import WIDTH, every, gather, kernel, scatter
from linksim.phy.waveforms import OFDM

if TYPE_CHECKING:  # As in model.py.
    from linksim.modem.pilots import PilotLayout

# These were tuned on the cases of `python -m benchmarks pilots`, with seeds below 1000.

# The equaliser's errors are worked out on at least so many frequencies.
_FREQUENCIES = 32
# An inexact equaliser may add this share to the power of its errors.
_TOLERANCE = 0.01
# Levels that are this much less likely than the nearest one are left out of a posterior.
_NEGLIGIBLE = 1e-5
# Distortion is fitted in so many steps, and admitted at so many of its standard errors.
_SCORING_STEPS, _SIGMAS = 2, 2.0
# Decisions are taken to show at least this share of the errors, and the fit to leave this share.
_LEAST_SHOWN, _LEAST_LEFT = 0.02, 0.4
# A decision that merely follows the equaliser confirms the old channel, whatever that is. Leaving
# out this share of such data lets the pilots correct the channel in a few rounds, not in dozens.
_DISTRUST = 0.65
# Such decisions are also carried on by this share of their last change.
_MOMENTUM = 0.3
# A round is idle unless it brings the errors' level down to this share of its lowest.
_PROGRESS = 0.8
# A frame is far from the noise at this multiple of it. It is then lost while the first share of its
# power is unexplained. With the second, and a last round that kept the third, it lacks a path.
_FAR, _LOST, _GROSS, _STUCK = 2.0, 0.02, 0.05, 0.7
# A frame ends after so many idle rounds, or so many if it is lost, and after so many in all.
_PATIENCE, _LOST_PATIENCE, _MOST_ROUNDS = 2, 8, 40


class Disturbance(NamedTuple):
    """All that the model does not explain, as received = H̄ (sent + e) + w.

    `noise` is the power of w, which is white. `distortion` is that of e beside a data symbol's. It
    holds what grows with the signal, such as phase noise, and does no more harm to a weak stream
    than to a strong one.
    """

    noise: float
    distortion: float


class SoftDecisions(NamedTuple):
    """What the E step finds. `means` [stream, n] are the posterior's, and zero at the pilots.

    `slope` [stream] is the mean derivative of a decision by the equaliser's output: 1 where the
    decisions merely follow it, and 0 where the constellation pins them. `disturbance` explains the
    equaliser's errors, and so would white noise alone of the power `level`. `equalized` [stream, n]
    is its output in time. `variance` [stream] is the decisions' mean, and `cross_covariance`
    [stream × output × slice, tap] is that of their errors with a sample.
    """

    means: np.ndarray
    slope: np.ndarray
    disturbance: Disturbance
    level: float
    equalized: np.ndarray
    variance: np.ndarray
    cross_covariance: np.ndarray


class Refined(NamedTuple):
    """The paths, the disturbance with what their error adds, and the last `SoftDecisions.level`."""

    model: PathModel
    disturbance: Disturbance
    level: float


@dataclass(frozen=True, eq=False)
class EStep:
    """The E step for frames of one layout and constellation, whose data end the `window`."""

    window: SampleWindow
    layout: "PilotLayout"
    constellation: np.ndarray

    def decide(
        self, known: Observation, model: PathModel, assumed: Disturbance, guess: np.ndarray
    ) -> SoftDecisions:
        """Given the pilots, the disturbance to expect, and a guess at the equaliser's output."""
        window, layout, link, paths = self.window, self.layout, self.window.link, model.paths
        count, streams, outputs = paths.matrix.shape
        least = link.assumed_noise
        snr = layout.data_amplitude**2 / assumed.noise

        samples = known.received[:, -window.stop :] * (1 / layout.data_amplitude)
        output = equalized(
            paths, samples, snr, link.prefix_phases, self._pilot_samples, guess, _TOLERANCE
        )
        # The equaliser's errors, as if the channel were flat around each slice and frequency.
        spectra = flat_channels(paths, self._times, self._transform).reshape(streams, outputs, -1)
        errors = error_covariances(spectra, snr)
        estimates, thermal, own_errors = _unbiased(
            np.ascontiguousarray(link.waveform.demodulate(output)), errors, self._shares, assumed
        )
        if layout.embedded:
            # At the pilots the estimates are errors, less the share that the fit has taken up.
            shown = self._is_pilot * (1 / (1 + count * streams / self._pilot_count))
            noise, distortion, _ = _variance_components(estimates, shown, thermal, assumed, least)
            assumed = Disturbance(noise, distortion)
        means, variances, shown = _posterior(
            estimates, thermal, assumed, self._is_data, self._levels, self._axes
        )
        if not isinstance(link.waveform, OFDM):  # Its symbols spread over all frequencies.
            own_errors[...] = own_errors.mean(axis=1, keepdims=True)
        slope, variance, cross_covariance = _moments(
            spectra, errors, own_errors, variances, shown, self._by_frequency
        )
        shown *= max(1 - count * streams / window.heard_count, _LEAST_LEFT)
        noise, distortion, level = _variance_components(
            estimates - means, shown, thermal, assumed, least
        )
        return SoftDecisions(
            means=means,
            slope=np.minimum(slope * (1 / layout.data_count), 1),
            disturbance=Disturbance(noise, distortion),
            level=level,
            equalized=output,
            variance=variance,
            cross_covariance=product(
                cross_covariance.reshape(-1, own_errors.shape[1]), self._inverse_transform
            ),
        )

    def observation(
        self, known: Observation, model: PathModel, soft: SoftDecisions, means: np.ndarray
    ) -> Observation:
        """The pilots and the data `means`, as if only their trusted share had been sent."""
        window, link, trust = self.window, self.window.link, 1 - _DISTRUST * soft.slope
        samples = link.waveform.modulate(means) * self.layout.data_amplitude
        sent, withheld = _split(known.sent, samples, link.prefix_phases, trust)
        energy = window.energy(sent)
        variance, cross_covariance = _by_cell(
            soft.variance, soft.cross_covariance, trust, self._data_energy, energy
        )
        received = window.residual(model.paths, known.received, withheld)
        return Observation(received, known.mean_power, sent, energy, variance, cross_covariance)

    @cached_property
    def _pilot_samples(self) -> np.ndarray:
        """[stream, n], on the scale of the data."""
        samples = self.window.link.waveform.modulate(self.layout.pilots)
        return np.ascontiguousarray(samples / self.layout.data_amplitude)

    @cached_property
    def _is_data(self) -> np.ndarray:
        return self.layout.data[0].copy()

    @cached_property
    def _is_pilot(self) -> np.ndarray:
        return ~self.layout.data

    @cached_property
    def _pilot_count(self) -> int:
        """Of one stream."""
        return len(self._is_data) - self.layout.data_count

    @cached_property
    def _levels(self) -> np.ndarray:
        """Of one axis of the constellation, in rising order."""
        return np.unique(self.constellation.real)

    @cached_property
    def _axes(self) -> int:
        return 2 if self.constellation.imag.any() else 1

    @cached_property
    def _transform(self) -> np.ndarray:
        """From taps to evenly spread frequencies: [tap, frequency]."""
        count = -(-max(_FREQUENCIES, 3 * self.window.taps // 2) // WIDTH) * WIDTH
        return tap_spectra(self.window.taps, np.arange(count) / count)

    @cached_property
    def _inverse_transform(self) -> np.ndarray:
        return self._transform.conj().T.copy() / self._transform.shape[1]

    @cached_property
    def _shares(self) -> np.ndarray:
        """How much of each symbol lies near each of those frequencies: [frequency, n]."""
        count, waveform = self._transform.shape[1], self.window.link.waveform
        if not isinstance(waveform, OFDM):
            return np.full((count, waveform.size), 1 / count)
        away = np.arange(waveform.size) * count / waveform.size - np.arange(count)[:, None]
        return np.maximum(1 - np.abs((away + count / 2) % count - count / 2), 1e-12)

    @cached_property
    def _by_frequency(self) -> np.ndarray:
        """The mean over the symbols near each frequency: [n, frequency]."""
        return np.ascontiguousarray(self._shares.T / self._shares.sum(axis=1))

    @cached_property
    def _data_energy(self) -> np.ndarray:
        """Of one stream in each slice, if all its symbols were data."""
        in_data = np.arange(self.window.start, self.window.stop) >= 0
        return self.window.by_slice(self.layout.data_amplitude**2 * in_data)

    @cached_property
    def _times(self) -> np.ndarray:
        """The middles of the slices that hold data."""
        return self.window.middles[self._data_energy > 0]


def refined(e_step: EStep, known: Observation, model: PathModel, left: float) -> Refined:
    """Rounds of EM, until they change little.

    `known` has the pilots as they were sent, and zeros for the data. `model` was fitted to them,
    and `left` is the power that it did not explain.
    """
    window, layout = e_step.window, e_step.layout
    streams, true_noise = len(known.sent), window.link.assumed_noise
    pilot_energy = float(known.energy.sum())
    level = true_noise + left * len(model.delay) * streams / pilot_energy
    soft = e_step.decide(known, model, Disturbance(level, 0.0), np.zeros_like(layout.pilots))
    means, lowest, idle = soft.means, np.inf, 0
    for _ in range(_MOST_ROUNDS):
        far = soft.level > _FAR * true_noise
        stuck = soft.level > max(_GROSS * known.mean_power, _STUCK * level)
        before, level = model, soft.level
        seen = e_step.observation(known, model, soft, means)
        model = improved(window, seen, model, eager=far and stuck)[0]

        idle += 1
        if level < _PROGRESS * lowest:
            lowest, idle = level, 0
        lost = far and level - true_noise > _LOST * known.mean_power
        if idle >= (_LOST_PATIENCE if lost else _PATIENCE):
            break
        # What passes for distortion may be the model's error, so it must have stopped falling.
        explained = not far or (idle and not lost and soft.disturbance.noise <= _FAR * true_noise)
        if explained and has_settled(window, before, model, level):
            break
        last, soft = soft, e_step.decide(known, model, soft.disturbance, soft.equalized)
        momentum = np.array([[_MOMENTUM * min(2 * slope, 1)] for slope in soft.slope.tolist()])
        means = soft.means + momentum * (soft.means - last.means)

    # Each unknown adds one symbol's worth of noise, spread over the symbols that are pinned. Where
    # the decisions are sure, the fit follows their own noise, and adds nothing to it.
    slope, (noise, distortion) = float(soft.slope.sum()) / streams, soft.disturbance
    pinned = pilot_energy + (1 - slope) * layout.data_count
    added = 1 + slope * len(model.delay) * streams / pinned
    # The noise was measured before the last step, which has removed some of a small excess.
    noise -= min(noise - true_noise, true_noise) / 2
    return Refined(model, Disturbance(noise * added, distortion * added), level)


@kernel
def _unbiased(
    symbols: np.ndarray, errors: np.ndarray, shares: np.ndarray, assumed: Disturbance
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """LMMSE's `symbols` without their bias, and their errors' variances for each unit of noise.

    The third result [stream, frequency] is the diagonal of its `errors`, averaged over the slices.
    """
    (streams, size), frequencies = symbols.shape, len(shares)
    estimates, thermal = zeros(streams, size), np.zeros((streams, size))
    own_errors, slices = np.zeros((streams, frequencies)), errors.shape[1] // frequencies
    for s in range(streams):
        for k in range(frequencies):
            for i in range(slices):
                own_errors[s, k] += errors[s * streams + s, i * frequencies + k].real / slices
            missed = own_errors[s, k]
            for n in range(size):
                thermal[s, n] += missed * shares[k, n]
        for n in range(size):
            gain = 1 / max(1 - thermal[s, n], 1e-9)
            estimates[s, n] = symbols[s, n] * gain
            thermal[s, n] = max(thermal[s, n] * gain, 1e-30) / assumed.noise
    return estimates, thermal, own_errors


@kernel
def _posterior(
    estimates: np.ndarray,
    thermal: np.ndarray,
    assumed: Disturbance,
    is_data: np.ndarray,
    levels: np.ndarray,
    axes: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The symbols' means and variances, and the share of each estimate's error that they show.

    A decision shows as much of that error as it does not follow (Stein's identity). Levels are
    evenly spaced, so outwards from the nearest one the ratio of neighbours' likelihoods falls by a
    constant factor. That saves most of the exponentials of `mapping.posterior`.
    """
    means, variances = zeros(len(estimates), len(is_data)), np.zeros(estimates.shape)
    gap, top, shown = levels[1] - levels[0], len(levels) - 1, np.zeros(estimates.shape)
    for s in range(len(estimates)):
        for n in range(len(is_data)):
            spread = assumed.noise * thermal[s, n] + assumed.distortion
            sharpness = min(gap**2 / spread, 1e4)
            falling = np.exp(-2 * min(sharpness, 100.0))
            for axis in range(axes if is_data[n] else 0):
                value = estimates[s, n].imag if axis else estimates[s, n].real
                place = (value - levels[0]) / gap
                nearest = int(min(place + 0.5, top)) if place > 0 else 0
                way = 1 if place > nearest else -1
                nearer = np.exp(max(sharpness * (2 * abs(place - nearest) - 1), -100.0))
                total, first, second = 1.0, 0.0, 0.0
                for ratio, sign in ((nearer, way), (falling / nearer, -way)):
                    weight, steps = ratio, sign
                    while weight > _NEGLIGIBLE and 0 <= nearest + steps <= top:
                        total += weight
                        first += weight * steps
                        second += weight * steps * steps
                        ratio *= falling
                        weight, steps = weight * ratio, steps + sign
                first, second = first / total, second / total
                means[s, n] += (levels[nearest] + gap * first) * (1j if axis else 1 + 0j)
                variances[s, n] += gap**2 * (second - first**2)
            shown[s, n] = 1 - variances[s, n] / spread
    return means, variances, shown


@kernel
def _variance_components(
    errors: np.ndarray, shown: np.ndarray, thermal: np.ndarray, start: Disturbance, least: float
) -> tuple[float, float, float]:
    """The noise and the distortion that explain some errors, and the noise that would do so alone.

    An error's mean square is shown · (noise · thermal + distortion), and it is left out if that
    is zero. The fit is Fisher scoring from `start`, with no less noise than `least`.
    """
    noise, distortion = start
    alone = count = 0.0
    for _ in range(_SCORING_STEPS):
        # The information matrix [[tt, td], [td, dd]], and the errors' sums along both components.
        tt = td = dd = along_thermal = along_distortion = alone = count = 0.0
        for s in range(len(errors)):
            for n in range(errors.shape[1]):
                if shown[s, n] == 0:
                    continue
                square, t = errors[s, n].real ** 2 + errors[s, n].imag ** 2, thermal[s, n]
                spread, share = noise * t + distortion, max(shown[s, n], 0.0)
                weight = 1 / spread**2
                tt += weight * share * t * t
                td += weight * share * t
                dd += weight * share
                excess = weight * (square + (share - shown[s, n]) * spread)
                along_thermal += excess * t
                along_distortion += excess
                alone += square / t
                count += shown[s, n]
        information, distortion = dd - td * td / tt, 0.0
        if information > 1e-6 * dd:
            distortion = (along_distortion - td * along_thermal / tt) / information
            if along_thermal - td * distortion < least * tt:
                distortion, information = (along_distortion - td * least) / dd, dd
            if distortion < _SIGMAS / np.sqrt(information):
                distortion = 0.0
        noise = max((along_thermal - td * distortion) / tt, least)
    alone = max(alone / max(count, _LEAST_SHOWN * errors.size), least)
    return noise if distortion else alone, distortion, alone


@kernel
def _moments(
    spectra: np.ndarray,
    errors: np.ndarray,
    own_errors: np.ndarray,
    variances: np.ndarray,
    shown: np.ndarray,
    by_frequency: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each stream's summed slope and mean variance, and a cross-covariance [stream × output, k].

    That is of the decisions' errors with the samples, beyond what their mean variance gives. The
    diagonal of the decisions' covariance is their own variances. The rest is LMMSE's `errors`, but
    for the symbols that are pinned. Without it the fit would drift to shallower fades.
    """
    (streams, outputs, points), (size, frequencies) = spectra.shape, by_frequency.shape
    slope, variance = np.zeros(streams), np.zeros(streams)
    result, diagonal = zeros(streams * outputs, points), zeros(streams, frequencies)
    for s in range(streams):
        local = np.zeros(frequencies)
        for n in range(size):
            own = variances[s, n]
            slope[s] += 1 - shown[s, n] + own
            variance[s] += own / size
            for k in range(frequencies):
                local[k] += own * by_frequency[n, k]
        for t in range(streams):
            pinned = 0.0
            for n in range(size):
                mine, theirs = shown[s, n] - variances[s, n], shown[t, n] - variances[t, n]
                pinned += max(mine, 0.0) * max(theirs, 0.0)
            free = 1 - pinned / size
            for k in range(frequencies if s == t else 0):
                diagonal[s, k] = local[k] - variance[s] - free * own_errors[s, k]
            for k in range(0, points, WIDTH):
                covariance = gather(errors, (s * streams + t, k)) * every(free)
                if s == t:
                    covariance += gather(diagonal, (s, k % frequencies))
                for r in range(outputs):
                    at, term = (t * outputs + r, k), gather(spectra, (s, r, k)) * covariance
                    scatter(result, at, gather(result, at) - term)
    return slope, variance, result


@kernel
def _split(
    pilots: np.ndarray, samples: np.ndarray, phases: np.ndarray, trust: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Prefixed `pilots` with the trusted share of the data at their end, and the data's rest."""
    sent, withheld, size = pilots.copy(), zeros(len(pilots), pilots.shape[1]), samples.shape[1]
    for s in range(len(samples)):
        for n in range(-len(phases), size):
            value = samples[s, n] * phases[n] if n < 0 else samples[s, n]
            sent[s, n - size] += trust[s] * value
            withheld[s, n - size] = (1 - trust[s]) * value
    return sent, withheld


@kernel
def _by_cell(
    variance: np.ndarray,
    cross_covariance: np.ndarray,
    trust: np.ndarray,
    data_energy: np.ndarray,
    energy: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Those of `SoftDecisions` as an `Observation`'s, whose `energy` gains the variance."""
    streams, slices, taps = len(trust), len(energy), cross_covariance.shape[1]
    first = 0
    while data_energy[first] == 0:
        first += 1
    outputs = len(cross_covariance) // (streams * (slices - first))
    variances, crossed = np.zeros((streams, slices * taps)), zeros(streams * outputs, slices * taps)
    for s in range(streams):
        for i in range(first, slices):
            weight = trust[s] * data_energy[i]
            energy[i] += weight * variance[s] / streams
            for tap in range(taps):
                variances[s, i * taps + tap] = weight * variance[s]
                for e in range(s * outputs, (s + 1) * outputs):
                    row = e * (slices - first) + i - first
                    crossed[e, i * taps + tap] = weight * cross_covariance[row, tap]
    return variances, crossed
