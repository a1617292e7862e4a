"""The rate as a function of the shapes, with its gradient in closed form.

At one instant and one frequency the channel is a small matrix H = A_R diag(c) A_Tᵀ, where c holds a
factor for each path. Delay times Doppler is tiny, so a frame's rate is the mean of
log₂ det(I + H Hᴴ / σ²) over a few instants and frequencies. Factors with random phases give the
mean over path phases instead. One backward pass yields the gradient of every element.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from linksim.morphing.span import Score, in_span
from linksim.phy.batch import hermitian
from linksim.phy.channel import Response, reduce
from linksim.phy.flat import filtered
from linksim.phy.late import Rejection, split_late
from linksim.phy.link import Link
from linksim.phy.paths import Paths, Wavefronts
from linksim.phy.steering import DirectColumns, PathSteering

Objective = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
"""From shapes [k, entry] and the problem [k] each is for, to values [k] and their gradients."""

# The rate is averaged over this many frequencies, or over twice the prefix if that is more.
# benchmarks/accuracy.py measures the error.
_FREQUENCIES = 64
# Problems are evaluated in pieces of this many factors (1.6 MB), which stay in the cache.
_FACTORS_AT_ONCE = 100_000
# Below this many channel entries a problem, finding the paths' span costs more than it saves.
_WORTH_REDUCING = 400


def log_det(
    rx: np.ndarray, tx: np.ndarray, factors: np.ndarray, direct: DirectColumns | None = None
) -> tuple[np.ndarray, ...]:
    """The score that is the achievable rate: the mean log₂ det(I + H Hᴴ)."""
    return in_span(_log_det, rx, tx, factors, direct)


def _log_det(
    rx: np.ndarray, tx: np.ndarray, factors: np.ndarray, _: DirectColumns | None
) -> tuple[np.ndarray, ...]:
    rx_basis = tx_basis = None
    if rx.shape[1] * tx.shape[1] * factors.shape[-1] > _WORTH_REDUCING:
        (rx_basis, rx), (tx_basis, tx) = reduce(rx), reduce(tx)
    flat = filtered(rx, tx, factors, adjoint=True)
    # d ln det = 2 Re tr(W dH), so each path meets the filters weighted by its own factors.
    adjoint = flat.adjoint / (factors.shape[-1] * np.log(2))
    by_rx = (tx.swapaxes(1, 2)[:, :, None] @ adjoint)[:, :, 0].swapaxes(1, 2)
    by_tx = (adjoint @ rx.swapaxes(1, 2)[..., None])[..., 0].swapaxes(1, 2)
    return (
        flat.mean_log2_det(),
        by_rx if rx_basis is None else rx_basis.conj() @ by_rx,
        by_tx if tx_basis is None else tx_basis.conj() @ by_tx,
    )


@dataclass(frozen=True, eq=False)
class RateObjective:
    """log₂ det / N + β min(tr − Ψ, 0) / N: the paper's objective, in bit/s/Hz.

    Directions are [problem, path, 3] and `factors` is [problem, path, sample]. `late` is each
    path's power beyond the prefix. Another `score` takes the place of the log₂ det.
    """

    link: Link
    arrival: np.ndarray
    departure: np.ndarray
    factors: np.ndarray
    fronts: Wavefronts | None = None
    late: np.ndarray | None = None
    coherence: np.ndarray | None = None
    threshold: np.ndarray | None = None
    penalty: float = 0.0
    score: Score = log_det

    @classmethod
    def of_frames(cls, link: Link, paths: Paths, threshold: float, penalty: float) -> Self:
        """One problem for each frame of `paths`. Ψ is `threshold` times the trace at rest."""
        size, flat = link.waveform.size, np.zeros((len(paths), link.entries))
        by_path, late = split_late(link.response(paths.plane, flat), link.prefix)
        count = min(size, max(_FREQUENCIES, 2 * link.prefix))
        instants = int(by_path.instants(size).max())
        factors = np.ascontiguousarray(by_path.sampled(size, instants, np.arange(count) / count))
        plain = cls(link, paths.arrival, paths.departure, factors, paths.wavefronts, late)
        if threshold == 0 or penalty == 0:
            return plain
        at_rest = link.steering(paths, flat)
        coherence = by_path.coherence(size)[:, at_rest.columns][:, :, at_rest.columns]
        floor = threshold * _trace(*at_rest.matrices(), coherence)[0]
        return replace(plain, coherence=coherence, threshold=floor, penalty=penalty)

    def __call__(self, shapes: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        size = self.factors[0].size
        if self.fronts is not None and self.fronts.rotation is not None:
            size += self.link.rx.size * self.link.tx.size  # The direct path's matrix.
        step = max(1, _FACTORS_AT_ONCE // max(size, 1))
        parts = [
            self._evaluate(shapes[start : start + step], rows[start : start + step])
            for start in range(0, len(rows), step)
        ]
        values, gradients = zip(*parts, strict=True)
        return np.concatenate(values), np.concatenate(gradients)

    def _evaluate(self, shapes: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        link, fronts = self.link, None if self.fronts is None else self.fronts[rows]
        steering = PathSteering(link, shapes, self.arrival[rows], self.departure[rows], fronts)
        rx, tx = steering.matrices()
        factors = self.factors[rows][:, steering.columns] / np.sqrt(link.assumed_noise)
        if self.late is None:
            value, by_rx, by_tx = self.score(rx, tx, factors, steering.direct)
        else:
            late = self.late[rows][:, steering.columns] / link.assumed_noise
            rejection = Rejection.of(rx, tx, late)
            whitened = rejection(rx)
            value, by_whitened, by_tx = self.score(whitened, tx, factors, steering.direct)
            by_rx = rejection.by_steering(whitened, by_whitened)
        if self.coherence is not None and self.threshold is not None:
            trace, trace_by_rx, trace_by_tx = _trace(rx, tx, self.coherence[rows])
            # Rounding must not switch the penalty on where the trace ignores the shapes.
            weight = self.penalty * (trace < self.threshold[rows] * (1 - 1e-12))
            value += weight * (trace - self.threshold[rows])
            by_rx += weight[:, None, None] * trace_by_rx
            by_tx += weight[:, None, None] * trace_by_tx
        return value, steering.gradient(by_rx * rx, by_tx * tx)


def phase_samples(response: Response, steady: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
    """Factors [..., path, sample] of one frame's paths, with the phases `uniforms` of that shape.

    Paths marked `steady` keep their own phase. The samples are spread across the band.
    """
    count = uniforms.shape[-1]
    spectra = response.spectra(np.arange(count) / count)[0]
    return spectra * np.exp(2j * np.pi * uniforms * ~steady[:, None])


def _trace(rx: np.ndarray, tx: np.ndarray, coherence: np.ndarray) -> tuple[np.ndarray, ...]:
    """tr(H̄H̄ᴴ) / N, and its derivatives by the entries of rx and of tx."""
    weights = coherence.swapaxes(1, 2)
    by_rx = rx.conj() @ (weights * (hermitian(tx) @ tx))
    by_tx = tx.conj() @ (weights * (hermitian(rx) @ rx))
    return (by_rx * rx).real.reshape(len(rx), -1).sum(axis=1), by_rx, by_tx
