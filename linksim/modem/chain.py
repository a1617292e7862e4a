"""A frame's way from bits to samples, and from samples back to bits."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from linksim.modem.estimation.estimator import ChannelEstimate, estimate_channel
from linksim.modem.frames import (
    DataFrames,
    Detection,
    Detector,
    Format,
    Known,
    PilotFrames,
    Recovered,
)
from linksim.modem.mapping import Coded, Uncoded
from linksim.modem.pilots import PilotLayout, layout_of
from linksim.phy.channel import Response
from linksim.phy.late import rejecting_late
from linksim.phy.link import Link
from linksim.phy.waveforms import add_prefix

Estimator = Callable[[PilotFrames], ChannelEstimate]


@dataclass(frozen=True, eq=False)
class Modem:
    """Sends and receives frames in any of `formats`, one format at a time.

    Without an `estimator`, the receiver must be told the channel.
    """

    link: Link
    formats: tuple[Format, ...]
    estimator: Estimator | None
    detector: Detector

    def send(
        self, form: Format, rng: np.random.Generator, precoder: np.ndarray
    ) -> tuple[np.ndarray | None, np.ndarray, np.ndarray]:
        """New payloads, their labels [frame, stream, data symbol], and prefixed element samples."""
        layout, code, frames = layout_of(self.link, form.streams), self._code(form), len(precoder)
        if isinstance(code, Coded):
            payload = _random_bits(rng, frames, form.payload_bits)
            labels = _deal(code.encode(payload), form.streams)
        else:
            payload, labels = None, code.qam.draw(rng, (frames, form.streams, layout.data_count))
        symbols = layout.place(code.constellation.take(labels))
        return payload, labels, precoder @ self._modulate(symbols)

    def receive(
        self,
        form: Format,
        samples: np.ndarray,
        blocks: np.ndarray | None,
        precoder: np.ndarray,
        told: Response | None,
    ) -> Recovered:
        """Estimate the channel, take out the pilots, detect, demap and decode."""
        code, layout = self._code(form), layout_of(self.link, form.streams)
        if told is not None:
            told, rejection = rejecting_late(told, self.link.prefix, self.link.assumed_noise)
            samples = samples if rejection is None else rejection(samples)
        frames = PilotFrames(self.link, layout, code.constellation, samples, precoder, blocks)
        known, noise, distortion = self._estimate(frames, told)
        soft = isinstance(code, Coded)
        estimates, variances, log2_det = self._detect(frames, known, noise, distortion, soft)
        recovered = Recovered(
            known, log2_det, code.constellation, estimates, code.decide(estimates)
        )
        if not isinstance(code, Coded) or variances is None:
            return recovered
        payload, passed = code.decode(_collect(estimates), _collect(variances))
        return replace(recovered, payload=payload, passed=passed)

    def format(self, streams: int, mcs: int | None) -> Format:
        return self._by_name[streams, mcs]

    @cached_property
    def _by_name(self) -> dict[tuple[int, int | None], Format]:
        return {(form.streams, form.mcs): form for form in self.formats}

    @cached_property
    def _inexact(self) -> bool:
        """Whether to spare the built-in estimate a factorisation, where that would be dear.

        Fractional delays widen its band, and acknowledgements leave few frames to share its cost.
        """
        dear = self.link.sampling.filter_taps > 1 or len(self.formats) > 1
        return dear and self.estimator is estimate_channel

    def _code(self, form: Format) -> Coded | Uncoded:
        if form.scheme is None:
            return Uncoded(self.link.qam, form.symbols)
        return Coded(form.scheme, form.symbols)

    def _modulate(self, symbols: np.ndarray) -> np.ndarray:
        return add_prefix(self.link.waveform.modulate(symbols), self.link.prefix_phases)

    def _estimate(
        self, frames: PilotFrames, told: Response | None
    ) -> tuple[Known, np.ndarray, np.ndarray]:
        """The channel to detect with, and a `DataFrames`' total noise and distortion."""
        noise, none = np.full(len(frames), frames.noise), np.zeros(len(frames))
        if self.estimator is None:
            assert told is not None
            return [(slice(None), told)], noise, none
        estimate = self.estimator(frames)
        return (
            estimate.responses(self.link),
            noise + estimate.error_variance,
            none + estimate.distortion,
        )

    def _detect(
        self,
        frames: PilotFrames,
        known: Known,
        noise: np.ndarray,
        distortion: np.ndarray,
        soft: bool,
    ) -> Detection:
        """The estimates of the data symbols alone, and their variances if the link is `soft`."""
        layout, shape = frames.layout, (len(frames), *frames.data.shape)
        estimates, variances = np.empty(shape, complex), np.empty(shape)
        for rows, response in known:
            samples, of_data = self._without_pilots(layout, frames.samples[rows], response)
            data = DataFrames(
                link=self.link,
                layout=layout,
                constellation=frames.constellation,
                samples=samples,
                response=of_data,
                total_noise=noise[rows],
                distortion=distortion[rows],
                soft=soft,
                inexact=self._inexact,
            )
            detected = self.detector(data)
            estimates[rows] = detected.estimates
            if soft:
                variances[rows] = detected.variances
        log2_det = detected.log2_det if self.estimator is None else None
        return Detection(layout.take(estimates), layout.take(variances) if soft else None, log2_det)

    def _without_pilots(
        self, layout: PilotLayout, samples: np.ndarray, known: Response
    ) -> tuple[np.ndarray, Response]:
        """The samples of the data alone, and the channel from the constellation to them."""
        if not layout.embedded:
            return samples, known
        samples = samples - known.apply(self._modulate(layout.pilots[None]), self.link.prefix)
        return samples, replace(known, weights=known.weights * layout.data_amplitude)


def _random_bits(rng: np.random.Generator, frames: int, bits: int) -> np.ndarray:
    """Each frame takes whole draws, so that bursts of any size give the same bits."""
    words = rng.bit_generator.random_raw((frames, -(-bits // 64))).astype("<u8")
    return np.unpackbits(words.view(np.uint8), axis=1, count=bits)


def _deal(labels: np.ndarray, streams: int) -> np.ndarray:
    """A block's symbols go to the streams in turn, so that each code block meets all of them."""
    return np.ascontiguousarray(labels.reshape(len(labels), -1, streams).swapaxes(1, 2))


def _collect(values: np.ndarray) -> np.ndarray:
    """The reverse of `_deal`."""
    return values.swapaxes(1, 2).reshape(len(values), -1)
