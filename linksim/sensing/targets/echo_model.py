"""The received soundings as a sum of echoes, each from a point that moves in the world.

A sounding is a few blocks of one periodic sequence. Written as a matrix [block × receive element,
sample of the block], one echo is a gain times an outer product. Position and velocity fix both
factors, the Doppler shift within the sounding included, so the model is exact. Only the gain and
the delay are left free in each frame. Path 0 is always the line of sight, whose gain is zero where
there is none.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from linksim.phy.batch import Batch, hermitian, power
from linksim.phy.link import Link
from linksim.phy.paths import Paths
from linksim.phy.surface import SPEED_OF_LIGHT_M_S, Pose, direction
from linksim.sensing import separable
from linksim.sensing.grid import SearchRange
from linksim.sensing.targets.calibration import Calibration

# A point is never taken to be nearer to a terminal than this, so that it has a direction.
_NEAREST_M = 1e-3
# Fractional delays lie on a grid this fine, in which rounding leaves under 2e-4 of an echo.
_STEPS_PER_SAMPLE = 64
# The least error of the model, as a variance in each sample over a sounding's energy. It bounds the
# evidence at a high SNR. Tuned on benchmarks/targets.py, for whole and for fractional delays.
_LEAST_ERROR_WHOLE, _LEAST_ERROR_FRACTIONAL = 1e-6, 2e-5
# A tap holds more than noise when its energy is this many deviations above the noise's mean.
_EXCESS_SIGMAS = 3.0
# A frame takes another delay than its neighbours only if its misfit falls by this much, which noise
# does with a probability of e⁻¹².
_OWN_DELAY = 12.0
# A change of delay by more than this many samples is a leap to another tap. A judgement.
_LEAP_SAMPLES = 0.3
# An angle that the scenario declares known is held to this deviation in each frame. A judgement.
_KNOWN_ANGLE_RAD = 1e-3
# Without this floor under Capon's covariance, as a share of the strongest tap's power, a peak could
# fall between two points of the map.
_CAPON_FLOOR = 3e-5


@dataclass(frozen=True, eq=False)
class Ends(Batch):
    """What the terminals know of themselves, in the world: [frame, transmitter or receiver, 3].

    `axes` [frame, end, 3, 3] holds each surface's x, y and z as rows.
    """

    position_m: np.ndarray
    velocity_m_s: np.ndarray
    axes: np.ndarray

    @classmethod
    def of(cls, tx: Pose, rx: Pose) -> "Ends":
        return cls(
            position_m=np.stack([tx.position_m, rx.position_m], axis=1),
            velocity_m_s=np.stack([tx.velocity_m_s, rx.velocity_m_s], axis=1),
            axes=np.stack([tx.axes, rx.axes], axis=1),
        )


@dataclass(frozen=True, eq=False)
class Sight:
    """Points as both ends see them: [frame, point, end], and a last axis of 3 for vectors."""

    pointing: np.ndarray
    distance_m: np.ndarray
    velocity_m_s: np.ndarray

    @property
    def length_m(self) -> np.ndarray:
        """[frame, point]: from the transmitter by way of the point to the receiver."""
        return self.distance_m.sum(axis=-1)

    @property
    def growth_m_s(self) -> np.ndarray:
        """How fast the length grows. The Doppler shift is minus this, over the wavelength."""
        return (self.pointing * self.velocity_m_s).sum(axis=-1).sum(axis=-1)

    @cached_property
    def growth_slope(self) -> np.ndarray:
        """[frame, point, 6]: the growth's derivative by the point's position and velocity.

        The last three are also the length's derivative by the position.
        """
        receding = (self.pointing * self.velocity_m_s).sum(axis=-1, keepdims=True)
        turning = (self.velocity_m_s - receding * self.pointing) / self.distance_m[..., None]
        return np.concatenate([turning, self.pointing], axis=-1).sum(axis=2)


def sight(ends: Ends, position_m: np.ndarray, velocity_m_s: np.ndarray) -> Sight:
    """How the ends see points with these positions and velocities [frame, point, 3]."""
    offset_m = position_m[:, :, None] - ends.position_m[:, None]
    distance_m = np.maximum(np.sqrt((offset_m * offset_m).sum(axis=-1)), _NEAREST_M)
    relative_m_s = velocity_m_s[:, :, None] - ends.velocity_m_s[:, None]
    return Sight(offset_m / distance_m[..., None], distance_m, relative_m_s)


@dataclass(frozen=True, eq=False)
class Soundings:
    """A few frames' soundings [frame, block × element, n], calibrated and scaled to unit error.

    Of that error, the share `thermal` is thermal noise and the share `noise` is all white noise.
    The rest allows for what the model cannot follow.
    `age_s` counts from the frames' middle. `phases` holds each end's elements [frame, element, 3]:
    their offsets in the world's axes, times the wavenumber.
    """

    age_s: np.ndarray
    values: np.ndarray
    thermal: float
    noise: float
    ends: Ends
    phases: tuple[np.ndarray, np.ndarray]

    def __len__(self) -> int:
        return len(self.age_s)

    @property
    def energy(self) -> float:
        return float(np.vdot(self.values, self.values).real)

    def sight(self, states: np.ndarray) -> Sight:
        """How the ends see the line of sight, and targets in these states [target, 6]."""
        position_m = states[:, :3] + self.age_s[:, None, None] * states[:, 3:]
        velocity_m_s = np.broadcast_to(states[:, 3:], position_m.shape)
        # The line of sight is the echo of a point that stays midway between the ends.
        return sight(
            self.ends,
            np.hstack([self.ends.position_m.mean(axis=1, keepdims=True), position_m]),
            np.hstack([self.ends.velocity_m_s.mean(axis=1, keepdims=True), velocity_m_s]),
        )

    def above_noise(self, tap_energy: np.ndarray) -> np.ndarray:
        """By how much each tap's energy is more than noise would give it."""
        cells = self.values.size / len(tap_energy)
        return np.maximum(tap_energy - self.noise * cells - _EXCESS_SIGMAS * cells**0.5, 0)


@dataclass(frozen=True, eq=False)
class Echoes:
    """Targets' `states` [target, position and velocity], and the fit of their echoes.

    All else is [frame, path, ·]. `delays` are indices into `EchoModel.delays_s`.
    """

    states: np.ndarray
    delays: np.ndarray
    seen: Sight
    departing: np.ndarray
    arriving: np.ndarray
    shaping: np.ndarray
    by_block: np.ndarray
    tones: np.ndarray
    left: np.ndarray
    right: np.ndarray
    solution: separable.Solution


class EchoModel:
    """What the link's sounding looks like after a bounce. `search` may declare an angle known."""

    def __init__(self, link: Link, search: SearchRange | None = None) -> None:
        assert link.sounding is not None
        self.link, self.pilots = link, link.sounding
        self.search = search or SearchRange()
        period = self.pilots.block_size
        self._spectra = np.fft.fft(self.pilots.samples[:, self.pilots.prefix :][:, :period])
        self._tap_spectra = np.fft.fft(np.eye(self.pilots.taps, period))
        self.whole = link.sampling.filter_taps == 1
        steps = 1 if self.whole else _STEPS_PER_SAMPLE
        longest = self.pilots.taps - link.sampling.filter_taps + 1
        # The line of sight is the earliest path, but timing recovery may leave it a sample late.
        self._direct_delays = np.isin(np.arange(longest * steps), (0, steps))
        self.step_s = 1 / (steps * link.sampling.rate_hz)
        self.delays_s = np.arange(longest * steps) / steps / link.sampling.rate_hz
        # A path's length grows by this much each second for one cycle of Doppler in each sample.
        self.growth_per_doppler = -link.tx.wavelength_m * link.sampling.rate_hz

    @cached_property
    def responses(self) -> np.ndarray:
        """[delay, tap]: the impulse response of each delay, with unit energy."""
        ones = np.ones((1, len(self.delays_s)))
        # The nudge keeps a whole sample from being rounded down to the one before.
        paths = Paths(ones, self.delays_s[None] + 1e-6 * self.step_s, ones, ones, ones)
        taps = self.link.sampling.response(paths, ones, ones).taps()[0].real
        return taps / np.linalg.norm(taps, axis=1, keepdims=True)

    @cached_property
    def doppler_turn(self) -> np.ndarray:
        """[block, n]: the phase's derivative by the Doppler shift, from the sounding's middle."""
        time = np.arange(self.pilots.size).reshape(self.pilots.blocks, -1)
        if not self.whole:
            # Within one block a Doppler shift looks like a fraction of a sample of delay.
            time = time[:, :1].repeat(time.shape[1], axis=1)
        return 2 * np.pi * (time - time.mean())

    @cached_property
    def cones(self) -> tuple[np.ndarray, np.ndarray]:
        """Each known angle as axis [angle, 3] · direction = cosine, in the receiver's own axes."""
        azimuth_deg, zenith_deg = self.search.azimuth_deg[0], self.search.zenith_deg[0]
        axes = direction(np.array([azimuth_deg + 90, 0]), np.array([90, 0]))
        known = ~self.search.searched
        return axes[known], np.array([0, np.cos(np.radians(zenith_deg))])[known]

    def prepared(
        self,
        age_s: np.ndarray,
        shapes: np.ndarray,
        ends: Ends,
        received: np.ndarray,
        calibration: Calibration,
    ) -> Soundings:
        """Received soundings [frame, element, n], with what is known of the hardware taken out."""
        link, mean_power = self.link, float(power(received).mean())
        noise = link.assumed_noise + calibration.self_noise * mean_power
        least_error = _LEAST_ERROR_WHOLE if self.whole else _LEAST_ERROR_FRACTIONAL
        variance = noise + least_error * mean_power * received[0].size
        time_s = age_s[:, None, None] + np.arange(self.pilots.size) / link.sampling.rate_hz
        turn = np.exp(1j * link.tx.wavenumber * calibration.offset_m_s * time_s)
        tx_shape, rx_shape = link.split(shapes)
        tx_error, rx_error = np.split(calibration.misplacement_rad, [link.tx.size])
        phases = (
            (link.tx.wavenumber * link.tx.positions(tx_shape) + tx_error) @ ends.axes[:, 0],
            (link.rx.wavenumber * link.rx.positions(rx_shape) + rx_error) @ ends.axes[:, 1],
        )
        return Soundings(
            age_s=age_s,
            values=self.folded(received * (turn / np.sqrt(variance))),
            thermal=link.assumed_noise / variance,
            noise=noise / variance,
            ends=ends,
            phases=phases,
        )

    def folded(self, soundings: np.ndarray) -> np.ndarray:
        """Soundings [frame, element, n] as [frame, block × element, n of the block]."""
        blocks = soundings.reshape(*soundings.shape[:2], self.pilots.blocks, -1).swapaxes(1, 2)
        return blocks.reshape(len(soundings), -1, self.pilots.block_size)

    def fit(self, soundings: Soundings, states: np.ndarray, delays: np.ndarray) -> Echoes:
        """Solve for the gains of the line of sight and of targets in these states."""
        seen, frames = soundings.sight(states), len(soundings)
        departing = np.exp(1j * (seen.pointing[:, :, 0] @ soundings.phases[0].mT))
        arriving = np.exp(1j * (seen.pointing[:, :, 1] @ soundings.phases[1].mT))
        by_block, tones = self._tones(seen.growth_m_s / self.growth_per_doppler)
        shaping = self.responses[delays] @ self._tap_spectra
        left = (by_block[..., None] * arriving[:, :, None]).reshape(frames, len(states) + 1, -1)
        # The elements' sequences are orthogonal, so this scale gives samples of unit power.
        departing /= np.sqrt(self.pilots.elements)
        if self.link.monostatic:
            departing[:, 0] = 0
        right = np.fft.ifft((departing @ self._spectra) * shaping) * tones
        solution = separable.solve(soundings.values, left, right)
        return Echoes(
            states,
            delays,
            seen,
            departing,
            arriving,
            shaping,
            by_block,
            tones,
            left,
            right,
            solution,
        )

    def with_best_delays(self, soundings: Soundings, echoes: Echoes) -> Echoes:
        """The fit with each echo at the delay where it explains most.

        Echoes that look alike would all leap to the same delay, so one leaps at a time.
        """
        for _ in range(echoes.delays.shape[1] + 1):
            explained = self._explained(echoes)
            explained[:, 0] *= self._direct_delays
            common = explained.sum(axis=0).argmax(axis=-1)
            best = explained.max(axis=-1)
            gain = best - explained[:, np.arange(len(common)), common]
            delays = np.where(gain > _OWN_DELAY, explained.argmax(axis=-1), common)
            gain = best - np.take_along_axis(explained, echoes.delays[..., None], -1)[..., 0]
            moved = np.abs(delays - echoes.delays) * self.step_s * self.link.sampling.rate_hz
            gain = np.where(moved > _LEAP_SAMPLES, gain, 0)
            longest = gain.max(axis=1, keepdims=True)
            delays = np.where((longest < _OWN_DELAY) | (gain == longest), delays, echoes.delays)
            if (delays != echoes.delays).any():
                echoes = self.fit(soundings, echoes.states, delays)
            if longest.max() < _OWN_DELAY:
                break
        return echoes

    def _explained(self, echoes: Echoes) -> np.ndarray:
        """[frame, path, delay]: the energy that each echo would explain, with the others held."""
        left, solution = echoes.left, echoes.solution
        own = left.conj() @ solution.residual
        own += left.shape[-1] * solution.gains[..., None] * echoes.right
        spectra = np.fft.fft(own * echoes.tones.conj()) * (echoes.departing @ self._spectra).conj()
        taps = spectra @ self._tap_spectra.conj().T / self.pilots.block_size
        explained = (taps.real @ self.responses.T) ** 2 + (taps.imag @ self.responses.T) ** 2
        return explained / solution.residual[0].size

    def correlations(self, echoes: Echoes) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The residual's inner products with parts of each echo of unit gain.

        They are with the echo times `doppler_turn` [frame, path], and with its share at each
        transmit and at each receive element [frame, path, element].
        """
        residual, blocks = echoes.solution.residual, self.pilots.blocks
        by_row = (echoes.right.conj() @ residual.mT) * echoes.left.conj()
        by_row = by_row.reshape(*echoes.delays.shape, blocks, -1)
        by_sample = echoes.left.conj() @ residual
        by_time = by_row.sum(axis=-1) @ self.doppler_turn[:, 0]
        by_time += (by_sample * echoes.right.conj()) @ (
            self.doppler_turn[0] - self.doppler_turn[0, 0]
        )
        spectra = np.fft.fft(by_sample * echoes.tones.conj()) * echoes.shaping.conj()
        by_sender = spectra @ hermitian(self._spectra) / self.pilots.block_size
        return by_time, by_sender * echoes.departing.conj(), by_row.sum(axis=2)

    def known_angles(self, soundings: Soundings, echoes: Echoes) -> tuple[np.ndarray, np.ndarray]:
        """The known angles as measurements of each target, of unit variance: row · δ = offset.

        The rows are [target, frame × angle, 6], and the offsets [target, frame × angle].
        """
        axes, cosines = self.cones
        if not len(axes) or not len(echoes.states):
            return np.zeros((len(echoes.states), 0, 6)), np.zeros((len(echoes.states), 0))
        axes = axes @ soundings.ends.axes[:, 1]
        pointing = echoes.seen.pointing[:, 1:, 1].swapaxes(0, 1)[:, :, None]
        along = (pointing * axes).sum(axis=-1)
        rows = (axes - along[..., None] * pointing) / echoes.seen.distance_m[:, 1:, 1].T[
            ..., None, None
        ]
        rows = np.concatenate([rows, rows * soundings.age_s[:, None, None]], axis=-1)
        offsets = (cosines - along).reshape(len(rows), -1)
        return rows.reshape(len(rows), -1, 6) / _KNOWN_ANGLE_RAD, offsets / _KNOWN_ANGLE_RAD

    def length_precision(self, echoes: Echoes, alike: float = 1.0) -> np.ndarray:
        """[path]: the inverse variance, in 1/m², of a length that is read off an echo's delay.

        Noise leaves under a sample over the root of the evidence. Rounding to the grid of delays
        adds to that, and counts `alike` times if it stays the same for so many measurements.
        """
        evidence = echoes.solution.evidence.sum(axis=0)
        sample_m = SPEED_OF_LIGHT_M_S / self.link.sampling.rate_hz
        rounding = (SPEED_OF_LIGHT_M_S * self.step_s) ** 2 / 12 * alike
        return evidence / (rounding * evidence + sample_m**2)

    def known_lengths(self, echoes: Echoes) -> tuple[np.ndarray, np.ndarray]:
        """On one clock, each target's delay is a measurement of its range, as in `known_angles`."""
        excess_m = SPEED_OF_LIGHT_M_S * self.delays_s[echoes.delays] - echoes.seen.length_m
        weights = np.sqrt(self.length_precision(echoes))[1:, None]
        rows = np.pad(echoes.seen.growth_slope[:, 1:, 3:].mean(axis=0), ((0, 0), (0, 3)))
        return (rows * weights)[:, None], excess_m.mean(axis=0)[1:, None] * weights

    def tap_energy(self, values: np.ndarray) -> np.ndarray:
        """[tap]: the energy of soundings or of their residual, whatever the Doppler shift."""
        return power(self._lags(values)).reshape(-1, self.pilots.taps).sum(axis=0)

    def correlated(self, values: np.ndarray, dopplers: np.ndarray) -> np.ndarray:
        """Each block's tap matrices, if the Doppler shift is each of these, in cycles a sample.

        The result is [frame, Doppler, block, receive element, transmit element, tap].
        """
        by_block, tones = self._tones(-dopplers)
        blocks = values.reshape(len(values), 1, self.pilots.blocks, self.link.rx.size, -1)
        return self._lags(blocks * (by_block[..., None] * tones[:, None])[:, :, None])

    def matched(self, values: np.ndarray, dopplers: np.ndarray) -> np.ndarray:
        """The sum of `correlated` over the blocks, with the noise of `values`."""
        by_block, tones = self._tones(-dopplers)
        summed = by_block @ values.reshape(len(values), self.pilots.blocks, -1)
        summed = summed.reshape(len(values), len(dopplers), self.link.rx.size, -1)
        return self._lags(summed * tones[:, None] / np.sqrt(self.pilots.blocks))

    def _lags(self, blocks: np.ndarray) -> np.ndarray:
        lags = np.fft.ifft(np.fft.fft(blocks) * self._spectra[0].conj() / np.sqrt(blocks.shape[-1]))
        return lags.reshape(*lags.shape[:-1], self.pilots.elements, self.pilots.taps)

    def _tones(self, dopplers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How a Doppler shift turns the phase from block to block, and within a block."""
        turn = 2j * np.pi * dopplers[..., None]
        steps = np.exp(turn).repeat(self.pilots.block_size, axis=-1)
        starts = self.pilots.start - 1 + np.arange(self.pilots.blocks) * self.pilots.block_size
        return np.exp(turn * starts), steps.cumprod(axis=-1)


def delay_doppler_map(
    link: Link, sounding: np.ndarray, doppler_hz: np.ndarray, capon: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The taps' delays in seconds, and the power [Doppler, tap] of a sounding [element, n].

    The matched filter resolves the inverse of the sounding's duration, which is often more than
    any Doppler shift. Capon's filter weighs the blocks so as to reject all other shifts, with the
    pairs of elements as its samples. Its peaks narrow as the SNR grows.
    """
    model, sampling = EchoModel(link), link.sampling
    folded = model.folded(sounding[None])
    levels = []
    for doppler in doppler_hz / sampling.rate_hz:
        blocks = model.correlated(folded, np.array([doppler]))[0, 0]
        blocks = blocks.reshape(len(blocks), -1, blocks.shape[-1]).transpose(2, 0, 1)
        if not capon:
            levels.append(power(blocks.mean(axis=1)).mean(axis=-1))
            continue
        covariance = blocks @ hermitian(blocks) / blocks.shape[-1]
        # The fewer samples a covariance has, the more of the noise must be added to trust it.
        noise = link.assumed_noise * min(blocks.shape[1] / blocks.shape[2], 1)
        floor = noise + _CAPON_FLOOR * power(blocks).mean(axis=(1, 2)).max()
        inverse = np.linalg.inv(covariance + floor * np.eye(blocks.shape[1]))
        levels.append(1 / inverse.sum(axis=(1, 2)).real)
    filter_delay = max(sampling.filter_taps // 2 - 1, 0)
    return (np.arange(model.pilots.taps) - filter_delay) / sampling.rate_hz, np.array(levels)
