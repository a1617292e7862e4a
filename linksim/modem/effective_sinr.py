"""The effective SINR that coming blocks will meet, predicted from the reported paths.

This is the mutual-information effective SINR mapping (MIESM): γ = I⁻¹(mean of I(γ_k)) over the
symbols k of a block, where I is the mutual information of bit-interleaved coded modulation in white
Gaussian noise. Link adaptation and the goodput objective forecast with it. No metric comes from it.

Paths that share a delay fade within tens of microseconds, so a report cannot tell the next frame's
SINR, but it does tell its distribution.
"""

from collections import deque
from collections.abc import Sequence
from functools import cache

import numpy as np

from linksim.phy.batch import power
from linksim.phy.channel import Response, reduce
from linksim.phy.flat import filtered
from linksim.phy.late import Rejection, split_late
from linksim.phy.link import Link
from linksim.phy.paths import Paths
from linksim.phy.waveforms import OFDM

# The mutual information is tabulated on this grid, by Gauss–Hermite quadrature with so many nodes.
_STEP_DB = 0.25
_SNRS_DB = np.arange(-40, 40 + _STEP_DB, _STEP_DB)
_NOISE_NODES = 24

# The forecast's constants are judgements, checked with `python -m benchmarks adaptation`.
# It takes about so many samples of the channel, over all its draws of the paths' phases. A block on
# a flat channel takes one sample, so many are drawn. That is also where fades are deep.
_SAMPLES, _FEWEST_DRAWS, _MOST_DRAWS = 384, 8, 96
# One draw is sampled at no more than so many instants and frequencies.
_MOST_INSTANTS, _MOST_FREQUENCIES = 3, 32
# So many past reports are kept. One counts if it is within so many median steps of the latest.
_REPORTS_KEPT, _ALIKE_STEPS = 24, 3
# The distribution is kept as quantiles, which crowd toward the fades that decide the block errors.
_EDGES = np.linspace(0, 1, 17) ** 2
SHARES = np.diff(_EDGES)
_NO_SIGNAL_DB = -100.0
# Before any report, a Rayleigh fade is allowed for: one in eight is deeper than this.
_GUESS_MARGIN_DB = 9.0


def information(bits_per_symbol: int, snr_db: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The bits that a symbol carries at each SNR, and their slope in bits per dB.

    Below the table the bits stay level, so the slope is zero: that of a stream which hears nothing.
    """
    place = ((snr_db - _SNRS_DB[0]) / _STEP_DB).clip(0, len(_SNRS_DB) - 1.001)
    below, table = place.astype(np.intp), _table(bits_per_symbol)
    base = table.take(below)
    rise = table.take(below + 1) - base
    return base + (place - below) * rise, rise / _STEP_DB * (snr_db >= _SNRS_DB[0])


def snr_db_for(bits_per_symbol: int, bits: np.ndarray) -> np.ndarray:
    """The SNR at which a symbol carries so many bits. It stops rising once symbols are full."""
    table = _table(bits_per_symbol)
    rising = table.searchsorted(bits_per_symbol - 1e-6)
    return np.interp(bits, table[:rising], _SNRS_DB[:rising])


@cache
def _table(bits_per_symbol: int) -> np.ndarray:
    """A square constellation is two amplitude modulations, each integrated over its own noise."""
    bits = bits_per_symbol // 2
    index = np.arange(2**bits)
    levels = (2 * index - index[-1]) * np.sqrt(1.5 / (4**bits - 1))
    labels = (index ^ index >> 1)[:, None] >> np.arange(bits) & 1
    noise, weights = np.polynomial.hermite.hermgauss(_NOISE_NODES)
    amplitude = 10 ** (_SNRS_DB[:, None, None] / 20)
    total = np.zeros(len(_SNRS_DB))
    for sent in index[: len(index) // 2]:
        likelihood = np.exp(-((amplitude * (levels[sent] - levels) + noise[:, None]) ** 2))
        right = likelihood @ (labels == labels[sent]) / likelihood.sum(axis=-1, keepdims=True)
        total += np.log2(2 * right).sum(axis=-1) @ weights
    return 4 * total / (len(index) * np.sqrt(np.pi))


class SinrForecast:
    """Follows the effective SINR of each number of streams in `ranks` with each modulation.

    A `leaky` detector leaves in the interference that Doppler causes between subcarriers.
    """

    def __init__(
        self, link: Link, ranks: Sequence[int], modulations: Sequence[int], leaky: bool
    ) -> None:
        self._link, self._modulations, self._leaky = link, modulations, leaky
        self._used = np.arange(link.streams) < np.array(ranks)[:, None]
        self._past: deque[np.ndarray] = deque(maxlen=_REPORTS_KEPT)
        # These draws are the nodes of a quadrature, not part of the simulated randomness.
        self._nodes = np.random.default_rng(0)

    def guess(self) -> np.ndarray:
        """The forecast before any paths are known: the fewest streams, on unaimed beams."""
        link = self._link
        quantiles = np.full((len(self._used), len(self._modulations), len(SHARES)), _NO_SIGNAL_DB)
        gain = (
            link.tx.size * (1 if link.eigen_combiner else link.rx.size) / self._used[0].sum() ** 2
        )
        quantiles[0] = 10 * np.log10(gain / link.assumed_noise) - _GUESS_MARGIN_DB
        return quantiles

    def update(
        self, paths: Paths, shapes: np.ndarray, steady: np.ndarray, span_s: float
    ) -> np.ndarray:
        """Quantiles in dB [rank, modulation, quantile] over the next `span_s`, given one report.

        Past reports count too, if they differ from this one by no more than a few of the usual
        steps between reports. So a channel with no memory is judged on many reports, and a sudden
        fade on the last alone.
        """
        quantiles = self.guess()
        if not paths.present.any():
            return quantiles + _NO_SIGNAL_DB
        drawn = np.sort(self._effective_sinrs_db(paths, shapes[None], steady, span_s))
        self._past.append(drawn[..., np.arange(_MOST_DRAWS) * drawn.shape[-1] // _MOST_DRAWS])
        past = np.stack(self._past, axis=2)
        levels = past[:, -1].mean(axis=-1)
        steps = np.sort(np.abs(np.diff(levels, prepend=levels[:, :1])))
        alike = (
            np.abs(levels - levels[:, -1:]) <= _ALIKE_STEPS * steps[:, len(self._past) // 2, None]
        )
        for rank, reports in enumerate(alike):
            draws = np.sort(past[rank][:, reports].reshape(len(self._modulations), -1))
            quantiles[rank] = draws[:, ((_EDGES[1:] - SHARES / 2) * draws.shape[1]).astype(int)]
        return quantiles

    def _effective_sinrs_db(
        self, paths: Paths, shapes: np.ndarray, steady: np.ndarray, span_s: float
    ) -> np.ndarray:
        """The effective SINRs in dB [rank, modulation, draw] of blocks that might come."""
        link, used = self._link, self._used[..., None]
        response = link.response(paths, shapes).precoded(link.precoder(shapes, paths))
        response, late = split_late(response, link.prefix)
        if (combiner := link.combiner(shapes, paths)) is None:
            rx = reduce(response.rx)[1].repeat(len(used), axis=0)
        else:
            rx = response.combined(combiner).rx * used
        streams = used.sum(axis=1, keepdims=True)
        tx = response.tx * used * np.sqrt(link.streams / streams / link.assumed_noise)
        if late is not None:
            rx = Rejection.of(rx, tx, late)(rx)
        if self._leaky:
            directions = rx.shape[1] if combiner is None else streams
            tx = tx / np.sqrt(1 + self._ici_power(response, rx, tx)[:, None, None] / directions)
        factors = self._factors(response, steady[link.steering(paths, shapes).columns], span_s)
        every_rank = factors.reshape(1, len(factors), -1).repeat(len(used), axis=0)
        bias = filtered(rx, tx, every_rank).bias.reshape(*used.shape[:2], *factors.shape[1:])
        # A symbol lasts the whole frame, and only OFDM keeps it on one subcarrier.
        bias = bias.mean(axis=3)
        if not isinstance(link.waveform, OFDM):
            bias = bias.mean(axis=3, keepdims=True)
        bias = bias.clip(1e-30, 1 - 1e-10)
        symbols_db = 10 * np.log10(bias / (1 - bias))
        shares = used / (streams * bias.shape[-1])
        sinrs_db = [
            snr_db_for(bits, np.einsum("rsdf,rsf->rd", information(bits, symbols_db)[0], shares))
            for bits in self._modulations
        ]
        # Where every symbol is full or empty, the SINR still lies between the symbols' own.
        weakest_db = np.where(used, symbols_db.min(axis=3), np.inf).min(axis=1)
        return np.clip(sinrs_db, weakest_db, symbols_db.max(axis=(1, 3))).swapaxes(0, 1)

    def _ici_power(self, response: Response, rx: np.ndarray, tx: np.ndarray) -> np.ndarray:
        """The inter-carrier interference [rank]: a known Doppler ν spills 1 − sinc²(ν N)."""
        shares = 1 - np.sinc(response.doppler[0] * self._link.waveform.size) ** 2
        powers = power(response.weights[0]).sum(axis=1) * shares
        return (power(rx).sum(axis=1) * power(tx).sum(axis=1)) @ powers

    def _factors(self, response: Response, steady: np.ndarray, span_s: float) -> np.ndarray:
        """Each path's factor [path, draw, instant, frequency] on a frame's time-frequency plane.

        A path whose Doppler is known turns at that rate. Any other has a random phase.
        """
        link, doppler = self._link, response.doppler[0]
        size, taps = link.waveform.size, response.tap_count - int(response.first_tap.min())
        count = min(taps + taps // 2, size, _MOST_FREQUENCIES)
        spectra = response.spectra(np.arange(count) / count)[0]
        instants = min(int(response.instants(size)[0]), _MOST_INSTANTS)
        draws = min(max(_SAMPLES // (instants * count), _FEWEST_DRAWS), _MOST_DRAWS)
        starts = (np.arange(draws) + self._nodes.random(draws)) / draws * span_s
        samples = starts[:, None] * link.sampling.rate_hz
        samples = samples + (np.arange(instants) + 0.5) * size / instants
        unknown = ~steady & (doppler == 0)
        cycles = doppler[:, None, None] * samples
        cycles[unknown] = self._nodes.random((unknown.sum(), draws, 1))
        return np.exp(2j * np.pi * cycles)[..., None] * spectra[:, None, None]
