"""A smooth estimate of what a coded link will deliver, for the optimisers to climb.

The log₂ det counts every eigenmode at its capacity. The link sends a few streams of equal power
along its beamformers, separates them by LMMSE, and gives them all one modulation and one code. The
estimate follows those steps, and takes the number of streams and the modulation that do best:

    goodput = symbols per sample · mean over the streams of I(SINR / gap),  SINR = 1 / MSE − 1,

where I is the mutual information of bit-interleaved coded modulation. Smooth steps confine that
mean to the range of the link's modulation and coding schemes.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from linksim.modem.effective_sinr import information
from linksim.modem.frames import Format
from linksim.morphing.objective import log_det
from linksim.morphing.span import in_span
from linksim.phy.batch import hermitian, power
from linksim.phy.channel import reduce
from linksim.phy.flat import filtered
from linksim.phy.link import Link
from linksim.phy.steering import DirectColumns

# The SNR gap: what a code of a few thousand bits needs beyond the mutual information, with a margin
# for fading. tests/morphing/test_goodput.py holds the estimate within 10% of what is delivered.
_GAP_DB = 2.0
# Exponents that say how sharply the estimate falls below the lowest scheme, and levels off at the
# highest. They are judgements, soft enough to leave a slope to climb.
_ONSET, _CEILING = 6, 16
# The share by which a central difference changes the streams' amplitudes. Its error is the square.
_DIFFERENCE_STEP = 1e-4
# Eigenvalues closer than this share of the largest count as equal, and their vectors do not turn.
_EQUAL_EIGENVALUES = 1e-6
# Mean square errors stay this far from 0 and from 1, which keeps SINRs within ±120 dB.
_LEAST_ERROR = 1e-12


@dataclass(frozen=True, eq=False)
class _Ranks:
    """The formats, grouped by their number of streams. Arrays end in the axes [rank, 1].

    `least` and `most` are payload bits per symbol. `offered` says which ranks have each modulation.
    """

    streams: np.ndarray
    symbols_per_sample: np.ndarray
    least: np.ndarray
    most: np.ndarray
    modulations: list[int]
    offered: np.ndarray

    def goodput(self, errors: np.ndarray, used: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From LMMSE's mean square errors [rank, k, stream]: values, and their derivatives."""
        errors = errors.clip(_LEAST_ERROR, 1 - _LEAST_ERROR)
        snr_db = 10 * np.log10(1 / errors - 1) - _GAP_DB
        options = np.array([information(bits, snr_db) for bits in self.modulations]) * used
        totals = [options[:, 0, rank, :, :n].sum(axis=-1) for rank, (n,) in enumerate(self.streams)]
        carried = np.stack(totals, axis=1) * self.offered
        slopes = np.choose(carried.argmax(axis=0)[..., None], options[:, 1])
        bits = carried.max(axis=0) / self.streams
        short, over = (self.least / bits) ** _ONSET, (bits / self.most) ** _CEILING
        value = self.symbols_per_sample * bits / (1 + short) / (1 + over) ** (1 / _CEILING)
        by_bits = value / bits * (_ONSET * short / (1 + short) + 1 / (1 + over))
        db_by_error = -10 / np.log(10) / (errors * (1 - errors))
        return value, by_bits[..., None] * slopes * db_by_error / self.streams[..., None]


@dataclass(frozen=True, eq=False)
class _Powers:
    """The weights W in one end's covariance, steering · W · steeringᴴ.

    Separate paths add in power, so W is diagonal: `own` [k, 1, column]. But the direct path's
    columns have one phase. Their block of W is `scale` · Fᵀ F*, with F those columns at the `far`
    end.
    """

    own: np.ndarray
    far: np.ndarray | None = None
    scale: np.ndarray | float = 0.0

    @classmethod
    def at_both_ends(
        cls, rx: np.ndarray, tx: np.ndarray, factors: np.ndarray, direct: DirectColumns | None
    ) -> tuple[Self, Self]:
        """The receiver's and the transmitter's."""
        own = power(factors).mean(axis=-1)[:, None]
        if direct is None:
            return cls(own), cls(own)
        last, strength = slice(-direct.width, None), own[..., -1:]
        return (
            cls(own, tx[..., last], strength / direct.tx_power[:, None, None]),
            cls(own, rx[..., last], strength / direct.rx_power[:, None, None]),
        )

    def weigh(self, columns: np.ndarray) -> np.ndarray:
        """columns · W."""
        weighed = columns * self.own
        if (far := self.far) is not None:
            last = slice(-far.shape[-1], None)
            weighed[..., last] = columns[..., last] @ (far.mT @ far.conj()) * self.scale
        return weighed


@dataclass(frozen=True, eq=False)
class _Beams:
    """One end's steering as its beams see it: `seen` = basisᴴ · steering, [k, beam, column]."""

    seen: np.ndarray
    basis: np.ndarray | None
    eigenvalues: np.ndarray | None = None

    @classmethod
    def eigen(cls, steering: np.ndarray, powers: _Powers) -> Self:
        """The eigenvectors of this end's covariance, strongest first."""
        span, small = reduce(steering)
        values, vectors = np.linalg.eigh(-powers.weigh(small) @ hermitian(small))
        return cls(hermitian(vectors) @ small, vectors if span is None else span @ vectors, -values)

    def by_steering(
        self, by_seen: np.ndarray, powers: _Powers
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """The chain rule from the first rows of `seen`, to the steering and to `powers.far`.

        Eigenvectors turn with both.
        """
        total, by_far = np.zeros_like(self.seen), None
        total[:, : by_seen.shape[1]] = by_seen
        if (values := self.eigenvalues) is not None:
            gaps = values[:, :, None] - values[:, None]
            blur = (_EQUAL_EIGENVALUES * values[:, :1, None]) ** 2 + 1e-300
            turn = total @ self.seen.swapaxes(1, 2) * (gaps / (gaps**2 + blur))
            pull = (turn + hermitian(turn)) @ self.seen.conj()
            total += powers.weigh(pull.conj()).conj()
            if (far := powers.far) is not None:
                last = slice(-far.shape[-1], None)
                by_far = far.conj() @ (pull[..., last].mT @ self.seen[..., last]) * powers.scale
        return total if self.basis is None else self.basis.conj() @ total, by_far


@dataclass(frozen=True, eq=False)
class Goodput:
    """The score of `control.objective = "goodput"`: see `span.Score`."""

    link: Link
    ranks: _Ranks

    @classmethod
    def of(cls, link: Link, formats: Sequence[Format]) -> Self:
        """For a link that may send any of these formats."""
        counts = sorted({form.streams for form in formats})
        ranks = [[form for form in formats if form.streams == count] for count in counts]
        bits = [[form.payload_bits / form.symbols for form in rank] for rank in ranks]
        modulations = sorted({form.bits_per_symbol for form in formats})
        pairs = {(form.bits_per_symbol, form.streams) for form in formats}
        samples = link.waveform.size + link.prefix
        table = _Ranks(
            streams=np.array(counts)[:, None],
            symbols_per_sample=np.array([[rank[0].symbols / samples] for rank in ranks]),
            least=np.array([[min(each)] for each in bits]),
            most=np.array([[max(each)] for each in bits]),
            modulations=modulations,
            offered=np.array([[[(m, count) in pairs] for count in counts] for m in modulations]),
        )
        return cls(link, table)

    def __call__(
        self,
        rx: np.ndarray,
        tx: np.ndarray,
        factors: np.ndarray,
        direct: DirectColumns | None = None,
    ) -> tuple[np.ndarray, ...]:
        if self.link.eigen_precoder:  # Other precoders are tied to the elements.
            return in_span(self._score, rx, tx, factors, direct)
        return self._score(rx, tx, factors, direct)

    def _score(
        self, rx: np.ndarray, tx: np.ndarray, factors: np.ndarray, direct: DirectColumns | None
    ) -> tuple[np.ndarray, ...]:
        link, (rx_powers, tx_powers) = self.link, _Powers.at_both_ends(rx, tx, factors, direct)
        sending = _Beams.eigen(tx, tx_powers) if link.eigen_precoder else _Beams(tx, None)
        if link.eigen_combiner:
            receiving = _Beams.eigen(rx, rx_powers)
        else:
            span, reduced = reduce(rx)
            receiving = _Beams(seen=reduced, basis=span)
        most = self.ranks.streams.max()
        rx, tx = receiving.seen[:, : most if link.eigen_combiner else None], sending.seen[:, :most]
        value, amplitudes, weights = self._best_rank(rx, tx, factors)

        # Raising a stream's amplitude by a share ε raises ln det by 2 ε (1 − its error). So the
        # gradient of a weighted sum of errors is a difference of two gradients of the log₂ det.
        heard = (amplitudes[:, : rx.shape[1], None] > 0) if link.eigen_combiner else np.ones(1)
        size = np.abs(weights).max(axis=1, keepdims=True) + 1e-300
        by_rx, by_tx = np.zeros_like(rx), np.zeros_like(tx)
        for step in (_DIFFERENCE_STEP, -_DIFFERENCE_STEP):
            scales = (amplitudes[:, : tx.shape[1]] * (1 + step * weights / size))[..., None]
            _, of_rx, of_tx = log_det(rx * heard, tx * scales, factors)
            factor = -np.log(2) * size[..., None] / (4 * step)
            by_rx += factor * of_rx * heard
            by_tx += factor * of_tx * scales
        by_rx, by_far_tx = receiving.by_steering(by_rx, rx_powers)
        by_tx, by_far_rx = sending.by_steering(by_tx, tx_powers)
        for total, by_far in ((by_rx, by_far_rx), (by_tx, by_far_tx)):
            if by_far is not None:
                total[..., -by_far.shape[-1] :] += by_far
        return value, by_rx, by_tx

    def _best_rank(
        self, rx: np.ndarray, tx: np.ndarray, factors: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The best value [k], its streams' amplitudes, and its derivatives by their errors."""
        counts = self.ranks.streams
        # Streams beyond the number of paths have no beam, and carry nothing.
        used = np.arange(tx.shape[1]) < counts
        amplitudes = np.sqrt(self.link.tx.size / counts) * (np.arange(counts.max()) < counts)
        errors = np.ones((len(counts), len(tx), tx.shape[1]))
        for rank, streams in enumerate(counts[:, 0]):
            heard = rx[:, :streams] if self.link.eigen_combiner else rx
            bias = filtered(heard, amplitudes[rank, 0] * tx[:, :streams], factors).bias
            errors[rank, :, :streams] = 1 - bias.mean(axis=-1)
        values, weights = self.ranks.goodput(errors, used[:, None])
        best, rows = values.argmax(axis=0), np.arange(len(tx))
        return values[best, rows], amplitudes[best], weights[best, rows]
