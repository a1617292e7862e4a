"""The FIM-parameterised doubly-dispersive channel, kept in its path-by-path factors."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from linksim.phy import simd
from linksim.phy.batch import Batch, hermitian
from linksim.phy.paths import Paths
from linksim.phy.simd import WIDTH, every, gather, get, kernel, padded, put, scatter


def passed(
    rx: np.ndarray,
    tx: np.ndarray,
    first_sample: np.ndarray,
    weights: np.ndarray,
    doppler: np.ndarray,
    samples: np.ndarray,
    size: int,
) -> np.ndarray:
    """Σ_p rx_p tx_pᵀ exp(j 2π doppler_p n) Σ_w weights_pw s[first_sample_p + n − w], for n < size.

    `samples` are [frame, input, n], or one frame for all.
    """
    samples = padded(samples.reshape(-1, *samples.shape[-2:]))
    received = np.empty((*rx.shape[:2], -(-size // WIDTH) * WIDTH), complex)
    columns = (np.require(each, complex, ("C", "W")) for each in (rx, tx, weights))
    _pass_all(
        *(*columns, np.require(first_sample, np.intp, ("C", "W"))),
        *(np.exp(2j * np.pi * doppler, order="C"), samples),
        simd.empty(samples.shape[2] // WIDTH, samples.shape[1]),
        simd.empty(received.shape[2] // WIDTH, received.shape[1]),
        *(np.zeros(samples.shape[2] + WIDTH, complex), np.empty(WIDTH, complex), received),
    )
    return np.ascontiguousarray(received[..., :size])


@kernel
def _pass_all(
    rx: np.ndarray,
    tx: np.ndarray,
    weights: np.ndarray,
    first_sample: np.ndarray,
    steps: np.ndarray,
    samples: np.ndarray,
    sent: np.ndarray,
    heard: np.ndarray,
    launched: np.ndarray,
    turns: np.ndarray,
    received: np.ndarray,
) -> None:
    frames, outputs, paths = rx.shape
    for frame in range(frames):
        for i in range(sent.shape[1]):
            for k in range(len(sent)):
                put(sent, (k, i), gather(samples, (frame % len(samples), i, k * WIDTH)))
        for k in range(len(heard)):
            for r in range(outputs):
                put(heard, (k, r), every(0.0))
        for p in range(paths):
            first = first_sample[frame, p]
            for k in range((first - weights.shape[2] + 1) // WIDTH, len(sent)):
                total = every(0.0)
                for i in range(sent.shape[1]):
                    total += get(sent, (k, i)) * every(tx[frame, i, p])
                scatter(launched, (k * WIDTH,), total)
            leap = 1 + 0j
            for lane in range(WIDTH):
                turns[lane] = leap
                leap *= steps[frame, p]
            phasor = gather(turns, (0,))
            for k in range(len(heard)):
                total = every(0.0)
                for w in range(weights.shape[2]):
                    total += gather(launched, (first + k * WIDTH - w,)) * every(
                        weights[frame, p, w]
                    )
                total *= phasor
                phasor *= every(leap)
                for r in range(outputs):
                    put(heard, (k, r), get(heard, (k, r)) + total * every(rx[frame, r, p]))
        for r in range(outputs):
            for k in range(len(heard)):
                scatter(received, (frame, r, k * WIDTH), get(heard, (k, r)))


@dataclass(frozen=True)
class Sampling:
    """How delays become taps: the nearest sample, or a truncated sinc of `filter_taps`."""

    rate_hz: float
    filter_taps: int = 1

    def applied(self, paths: Paths) -> Paths:
        """The paths with the delays that the channel will apply."""
        if self.filter_taps > 1:
            return paths
        return replace(paths, delay_s=np.rint(paths.delay_s * self.rate_hz) / self.rate_hz)

    def first_tap(self, delay_s: np.ndarray) -> np.ndarray:
        samples = delay_s * self.rate_hz
        return (np.rint(samples) if self.filter_taps == 1 else np.floor(samples)).astype(np.intp)

    def prefix_needed(self, delay_s: np.ndarray) -> np.ndarray:
        return self.first_tap(delay_s) + self.filter_taps - 1

    def response(self, paths: Paths, rx: np.ndarray, tx: np.ndarray) -> "Response":
        """The channel of these paths between steering matrices [frame, element, path]."""
        first_tap = self.first_tap(paths.delay_s)
        weights = paths.gain[..., None].astype(complex)
        if self.filter_taps > 1:
            # To stay causal, the filter delays every path by a further filter_taps / 2 − 1.
            centre = paths.delay_s * self.rate_hz - first_tap + self.filter_taps // 2 - 1
            weights = weights * np.sinc(np.arange(self.filter_taps) - centre[..., None])
        return Response(rx, tx, first_tap, weights, paths.doppler_hz / self.rate_hz)


@dataclass(frozen=True, eq=False)
class Response(Batch):
    """r[n] = Σ_p rx_p tx_pᵀ exp(j 2π doppler_p n) Σ_w weights_pw s[n − first_tap_p − w].

    rx is [frame, output, path] and tx is [frame, input, path]: steering vectors, or what
    beamformers leave of them. Dopplers are in cycles per sample.
    """

    rx: np.ndarray
    tx: np.ndarray
    first_tap: np.ndarray
    weights: np.ndarray
    doppler: np.ndarray

    @property
    def tap_count(self) -> int:
        return int(self.first_tap.max()) + self.weights.shape[-1]

    def of_paths(self, paths: np.ndarray) -> Self:
        """With only the paths whose indices are given, [frame, path]."""
        frame = np.arange(len(self))[:, None]
        rx, tx = (np.take_along_axis(end, paths[:, None], axis=2) for end in (self.rx, self.tx))
        rest = self.first_tap, self.weights, self.doppler
        return type(self)(rx, tx, *(column[frame, paths] for column in rest))

    def columns_in_use(self) -> np.ndarray:
        """[frame]: the count up to the last column that is not zero at the transmitter."""
        return self.tx.shape[-1] - np.asarray(self.tx.any(axis=1))[:, ::-1].argmax(axis=1)

    def first_columns(self, count: int) -> Self:
        rest = self.first_tap, self.weights, self.doppler
        return type(self)(self.rx[..., :count], self.tx[..., :count], *(x[:, :count] for x in rest))

    def precoded(self, precoder: np.ndarray) -> Self:
        return replace(self, tx=precoder.swapaxes(-1, -2) @ self.tx)

    def combined(self, combiner: np.ndarray) -> Self:
        return replace(self, rx=hermitian(combiner) @ self.rx)

    def apply(self, samples: np.ndarray, prefix: int, start: int = 0) -> np.ndarray:
        """Pass prefixed samples [frame, input, n] and return what follows the prefix.

        `start` is the time index of the first sample after the prefix.
        """
        size, weights = samples.shape[-1] - prefix, self.weights
        first_sample = prefix - self.first_tap * weights.any(axis=-1)
        # The kernel checks no bounds.
        assert weights.shape[-1] - 1 <= first_sample.min() <= first_sample.max() <= prefix
        assert samples.shape[:-1] in (self.tx.shape[1:2], (1, self.tx.shape[1]), self.tx.shape[:2])
        if start:
            weights = weights * np.exp(2j * np.pi * start * self.doppler)[..., None]
        return passed(self.rx, self.tx, first_sample, weights, self.doppler, samples, size)

    def phasors(self, size: int) -> np.ndarray:
        """exp(j 2π doppler n) [frame, path, n], as a running product of one step."""
        steps = np.empty((*self.doppler.shape, size), complex)
        steps[...] = np.exp(2j * np.pi * self.doppler)[..., None]
        steps[..., 0] = 1
        return np.cumprod(steps, axis=-1, out=steps)

    def taps(self) -> np.ndarray:
        """Each path's impulse response [frame, path, tap]."""
        taps = np.zeros((*self.first_tap.shape, self.tap_count), complex)
        where = self.first_tap[..., None] + np.arange(self.weights.shape[-1])
        np.put_along_axis(taps, where, self.weights, axis=-1)
        return taps

    def spectra(self, frequencies: np.ndarray) -> np.ndarray:
        """Each path's response [frame, path, frequency] at n = 0, in cycles per sample."""
        table = np.exp(-2j * np.pi * np.arange(self.tap_count)[:, None] * frequencies)
        total = table.take(self.first_tap, axis=0)
        np.multiply(self.weights[..., 0, None], total, out=total)
        for w in range(1, self.weights.shape[-1]):
            total += self.weights[..., w, None] * table[self.first_tap + w]
        return total

    def coherence(self, size: int) -> np.ndarray:
        """[frame, p, q]: the mean over a frame of one white signal via p times its like via q*."""
        taps = self.taps()
        products = sum(tap[:, :, None] * tap[:, None].conj() for tap in np.moveaxis(taps, -1, 0))
        return products * mean_phasor(self.doppler[:, :, None] - self.doppler[:, None], size)

    def instants(self, size: int) -> np.ndarray:
        """How many instants of each frame it takes to follow its Doppler: one where it is small."""
        return np.minimum(1 + (4 * size * np.abs(self.doppler).max(axis=-1)).astype(int), 8)

    def spread(self) -> np.ndarray:
        """The range of each frame's delays times that of its Dopplers, in cycles."""
        present = np.asarray(self.weights.any(axis=-1))
        taps, doppler = (
            values.max(axis=1, where=present, initial=values.min())
            - values.min(axis=1, where=present, initial=values.max())
            for values in (self.first_tap, self.doppler)
        )
        return present.any(axis=1) * (taps + self.weights.shape[-1] - 1) * doppler

    def sampled(self, size: int, instants: int, frequencies: np.ndarray) -> np.ndarray:
        """Each path's factor [frame, path, instant × frequency], at evenly spread instants."""
        times = (np.arange(instants) + 0.5) * size / instants - 0.5
        turned = np.exp(2j * np.pi * self.doppler[..., None] * times)
        factors = turned[..., None] * self.spectra(frequencies)[:, :, None]
        return factors.reshape(*self.doppler.shape, -1)


def mean_phasor(doppler: np.ndarray, size: int) -> np.ndarray:
    """The mean of exp(j 2π doppler n) over n = 0 … size − 1."""
    doppler = doppler - np.rint(doppler)
    return np.exp(1j * np.pi * doppler * (size - 1)) * np.sinc(doppler * size) / np.sinc(doppler)


def outer_products(rx: np.ndarray, tx: np.ndarray) -> np.ndarray:
    """rx_p tx_pᵀ, flattened: [..., path, output × input]."""
    products = rx.swapaxes(-1, -2)[..., None] * tx.swapaxes(-1, -2)[..., None, :]
    return products.reshape(*products.shape[:-2], rx.shape[-2] * tx.shape[-2])


def reduce(steering: np.ndarray) -> tuple[np.ndarray | None, np.ndarray]:
    """An orthonormal basis of the paths' span and the steering in it; None if that saves nothing.

    This is what makes the cost follow the paths and not the elements.
    """
    if steering.shape[-2] <= steering.shape[-1]:
        return None, steering
    basis, reduced = np.linalg.qr(steering)
    return basis, reduced
