"""The radio as it truly is: misplaced elements, carrier and timing offsets, and phase noise."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.polynomial import chebyshev

from linksim.phy.channel import Response
from linksim.phy.link import Link
from linksim.phy.paths import Paths
from linksim.phy.waveforms import delayed
from linksim.randomness import Stream, frame_uniforms, generator

# The oscillator of 3GPP TR 38.803: its carrier, its level at zero offset in dBc/Hz, and the zeros
# and poles of its spectrum, each as a frequency in hertz and an exponent.
_REFERENCE_CARRIER_HZ = 29.55e9
_LEVEL_DB = 32.0
_ZEROS = ((3e3, 2.37), (550e3, 2.7), (280e6, 2.53))
_POLES = ((1.0, 3.3), (1.6e6, 3.3), (30e6, 1.0))
# The slow part is this many tones from the lowest frequency up, which makes a dozen to a decade.
_TONES = 80
_LOWEST_HZ = 0.01
# The fastest tone turns a quarter cycle in a frame, which this degree follows to a part in 10⁴.
_DEGREE = 4
# The points of the midpoint rule that integrates the spectrum over a band.
_BAND_POINTS = 16


def phase_noise_density(offset_hz: np.ndarray, carrier_hz: float) -> np.ndarray:
    """S(f) = S₀ Π (1 + (f / f_z)^α_z) / Π (1 + (f / f_p)^α_p), two-sided, in rad² per hertz.

    It grows with the square of the carrier.
    """
    zeros, poles = (
        np.prod([1 + (offset_hz / corner_hz) ** power for corner_hz, power in corners], axis=0)
        for corners in (_ZEROS, _POLES)
    )
    return 10 ** (_LEVEL_DB / 10) * (carrier_hz / _REFERENCE_CARRIER_HZ) ** 2 * zeros / poles


@dataclass(frozen=True, eq=False)
class PhaseNoise:
    """The phases of both ends' oscillators, from `lead` samples before a frame to its end.

    What changes within a frame is drawn for that frame, by shaping white noise in frequency up to
    half the sample rate. What is slower is a sum of sinusoids, which runs on from frame to frame.
    So the phases are a pure function of the frame.

    The two are independent unless one is `shared`. The receiver then takes out what the transmitter
    puts in, and only its change during an echo's delay is left.
    """

    seed: int
    carrier_hz: float
    rate_hz: float
    lead: int
    size: int
    shared: bool = False

    def phases(self, frames: np.ndarray, time_s: np.ndarray) -> np.ndarray:
        """[frame, end, lead + size] in radians, with the transmitter first."""
        phases = self._slow(time_s) + self._fast(frames)
        return phases[:, :1] * [[1], [-1]] if self.shared else phases

    @property
    def _span(self) -> int:
        return self.lead + self.size

    @cached_property
    def _fft_size(self) -> int:
        """At least twice the span, so that a frame's end is not tied to its start."""
        return 1 << (2 * self._span - 1).bit_length()

    def _variances(self, edges_hz: np.ndarray) -> np.ndarray:
        """Of the phase, from each band between these edges and from its mirror image."""
        widths_hz = np.diff(edges_hz)
        shares = (np.arange(_BAND_POINTS) + 0.5) / _BAND_POINTS
        points_hz = edges_hz[:-1, None] + widths_hz[:, None] * shares
        return 2 * widths_hz * phase_noise_density(points_hz, self.carrier_hz).mean(axis=1)

    @cached_property
    def _bin_variances(self) -> np.ndarray:
        """Of the FFT's bins from the first to the one below half the sample rate."""
        edges = np.arange(self._fft_size // 2) + 0.5
        return self._variances(edges * self.rate_hz / self._fft_size)

    def _fast(self, frames: np.ndarray) -> np.ndarray:
        """Each bin is a sinusoid of Rayleigh amplitude and uniform phase, so a Gaussian one."""
        bins = len(self._bin_variances)
        uniforms = frame_uniforms(self.seed, Stream.FAST_PHASE_NOISE, frames, 4 * bins)
        level, turn = np.moveaxis(uniforms.reshape(len(frames), 2, 2, bins), 1, 0)
        spectrum = np.zeros((len(frames), 2, bins + 2), complex)
        amplitudes = np.sqrt(-np.log1p(-level) * self._bin_variances / 2)
        spectrum[..., 1:-1] = amplitudes * np.exp(2j * np.pi * turn)
        return np.fft.irfft(spectrum, norm="forward")[..., : self._span]

    @cached_property
    def _tones(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The frequencies, amplitudes and phases [end, tone] of what lies below the first bin."""
        highest_hz = self.rate_hz / self._fft_size / 2
        edges_hz = np.append(0, np.geomspace(min(_LOWEST_HZ, highest_hz / 2), highest_hz, _TONES))
        place, turn = generator(self.seed, Stream.SLOW_PHASE_NOISE).random((2, 2, _TONES))
        amplitudes = np.sqrt(2 * self._variances(edges_hz))
        return edges_hz[:-1] + place * np.diff(edges_hz), amplitudes, 2 * np.pi * turn

    @cached_property
    def _interpolation(self) -> tuple[np.ndarray, np.ndarray]:
        """The Chebyshev nodes of the span in seconds, and the weights [node, n] of their values."""
        nodes = chebyshev.chebpts1(_DEGREE + 1)
        coefficients = chebyshev.chebfit(nodes, np.eye(len(nodes)), _DEGREE)
        weights = chebyshev.chebval(np.linspace(-1, 1, self._span), coefficients)
        return ((nodes + 1) / 2 * (self._span - 1) - self.lead) / self.rate_hz, weights

    def _slow(self, time_s: np.ndarray) -> np.ndarray:
        (frequency_hz, amplitudes, start), (nodes_s, weights) = self._tones, self._interpolation
        at_s = (time_s[:, None] + nodes_s)[..., None, None]
        values = (amplitudes * np.cos(2 * np.pi * frequency_hz * at_s + start)).sum(axis=-1)
        return (values[..., None] * weights[:, None]).sum(axis=1)


@dataclass(frozen=True, eq=False)
class Hardware:
    """`link` has the elements where they truly are, and `timing_offset` is in samples."""

    link: Link
    frequency_offset_hz: float = 0.0
    timing_offset: float = 0.0
    phase_noise: PhaseNoise | None = None

    def response(self, paths: Paths, shapes: np.ndarray, time_s: np.ndarray) -> Response:
        """The channel of these frames. The carrier offset turns all its paths alike."""
        if offset_hz := self.frequency_offset_hz:
            turned = np.exp(2j * np.pi * offset_hz * time_s)[:, None]
            paths = replace(
                paths, gain=paths.gain * turned, doppler_hz=paths.doppler_hz + offset_hz
            )
        return self.link.response(paths, shapes)

    def carry(
        self,
        response: Response,
        frames: np.ndarray,
        time_s: np.ndarray,
        data: np.ndarray | None,
        pilots: np.ndarray | None,
        preceding: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> tuple[Response, np.ndarray | None, np.ndarray | None]:
        """What a perfect receiver is told, and what arrives of the prefixed data and pilot blocks.

        That receiver is told the oscillators' mean phase over each frame's data, but not how it
        varies. It knows the timing too, so its data are sent early by just the offset.

        Echoes beyond the prefix need the samples `preceding` the data, and those of the pilots.
        """
        link, jitter = self.link, None
        before_data, before_pilots = preceding or (None, None)
        if self.phase_noise is not None:
            phases = self.phase_noise.phases(frames, time_s)
            common = phases[..., self.phase_noise.lead :].mean(axis=-1, keepdims=True)
            turned = np.exp(1j * common.sum(axis=1, keepdims=True))
            response = replace(response, weights=response.weights * turned)
            jitter = np.exp(1j * (phases - common))
        if data is not None:
            if self.timing_offset and link.estimates_channel:
                data = delayed(data, self.timing_offset, link.prefix_phases)
            data = self._passed(response, data, 0, jitter, before_data)
        if pilots is not None and link.sounding is not None:
            if self.timing_offset:
                pilots = delayed(pilots, self.timing_offset, np.ones(link.prefix))
            pilots = self._passed(response, pilots, link.sounding.start, jitter, before_pilots)
        return response, data, pilots

    def _passed(
        self,
        response: Response,
        samples: np.ndarray,
        start: int,
        jitter: np.ndarray | None,
        before: np.ndarray | None,
    ) -> np.ndarray:
        """`start` is the time index of the first sample after the prefix."""
        lead, during = self.link.prefix, None
        if jitter is not None and self.phase_noise is not None:
            first = self.phase_noise.lead + start - lead
            during = jitter[:, :, None, first : first + samples.shape[-1]]
            samples = samples * during[:, 0]
        if before is not None:
            samples = np.broadcast_to(samples, (len(before), *samples.shape[-2:]))
            samples, lead = np.concatenate([before, samples], axis=-1), lead + before.shape[-1]
        received = response.apply(samples, lead, start)
        return received if during is None else received * during[:, 1, :, self.link.prefix :]
