"""The channel as the estimator models it, and the window of samples that it is fitted to.

    received[r, n] = Σ_p Σ_s matrix[p, s, r] · exp(j 2π doppler_p n) · sent[s, n − delay_p] + noise

An input s is a stream or a transmit element. Delays are in samples and Dopplers in cycles per
sample, and n = 0 is the first sample of the data. Everything here is of one frame.

A window is cut into slices, each short enough for a path to look still. One slice and one tap make
a cell. A table of cells describes a channel, or its error, in far fewer numbers than the samples.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np

from linksim.modem.estimation.algebra import product, zeros
from linksim.modem.estimation.equalizer import MatrixPaths, arrivals, unexplained
from linksim.phy.simd import WIDTH, every, gather, kernel, scatter

if TYPE_CHECKING:  # A kernel is compiled again whenever a module that its own imports changes.
    from linksim.phy.link import Link
    from linksim.phy.sounding import PilotBlocks

# Bounds on the number of paths that a window may hold. Judgements: the most bounds the time.
_FEWEST_PATHS, _MOST_PATHS = 4, 32
# A window has this many slices, and as many more for each cycle of the largest Doppler.
_SLICES = 4


class PathModel(NamedTuple):
    """`paths` at any `delay` [path], and their channel as a `table` [input × output, cell].

    `atoms` are [kind × path, cell]. The first kind is a path's footprint, its factor in each cell.
    The next is that factor's derivative by the Doppler, in cycles over the window, and the last,
    where delays are fractional, by the delay.
    """

    paths: MatrixPaths
    delay: np.ndarray
    atoms: np.ndarray
    table: np.ndarray

    def with_matrix(self, matrix: np.ndarray) -> "PathModel":
        paths, count = self.paths, len(self.delay)
        columns = matrix.reshape(count, len(self.table)).T.copy()
        paths = MatrixPaths(matrix, paths.first_tap, paths.weights, paths.doppler)
        return PathModel(paths, self.delay, self.atoms, product(columns, self.atoms[:count]))


class Observation(NamedTuple):
    """What is `received` [output, n] at a `mean_power`, and believed `sent` [input, prefix + n].

    `energy` [slice] is the mean of the inputs'. Data that are not known for sure are sent as their
    posterior means. Their `variance` [input, cell], summed over each cell's slice, then counts as
    further samples, and `cross_covariance` [input × output, cell] is their share of the
    correlations with what was received.
    """

    received: np.ndarray
    mean_power: float
    sent: np.ndarray
    energy: np.ndarray
    variance: np.ndarray
    cross_covariance: np.ndarray


def energy_of(values: np.ndarray) -> float:
    """The sum of the squared sizes."""
    return float(np.vdot(values, values).real)


@dataclass(frozen=True, eq=False)
class SampleWindow:
    """The samples n = `start` … `stop` − 1, of which those in `gap` are not received."""

    link: "Link"
    start: int
    stop: int
    gap: range = range(0)

    @cached_property
    def taps(self) -> int:
        return self.link.prefix + 1

    @cached_property
    def fractional(self) -> bool:
        return self.link.sampling.filter_taps > 1

    @cached_property
    def longest_delay(self) -> float:
        whole = float(self.taps - self.link.sampling.filter_taps)
        return whole + 0.999 if self.fractional else whole

    @cached_property
    def max_doppler(self) -> float:
        """In cycles per sample, of which there cannot be more than a half."""
        return min(self.link.max_doppler_hz / self.link.sampling.rate_hz, 0.5)

    @cached_property
    def span(self) -> int:
        return self.stop - self.start

    @cached_property
    def heard_count(self) -> int:
        return self.span - len(self.gap)

    @cached_property
    def heard(self) -> np.ndarray:
        """Whether each sample is received."""
        n = np.arange(self.start, self.stop)
        return (n < self.gap.start) | (n >= self.gap.stop)

    @cached_property
    def edges(self) -> np.ndarray:
        """Where each slice begins and the last one ends, counted from the window's start."""
        slices = min(int(_SLICES * (1 + self.max_doppler * self.span)), self.span)
        return np.arange(slices + 1) * self.span // slices

    @cached_property
    def middles(self) -> np.ndarray:
        """The mean n of the samples received in each slice."""
        times = np.arange(self.start, self.stop) * self.heard
        return self.by_slice(times) / np.maximum(self.by_slice(self.heard.astype(int)), 1)

    def by_slice(self, values: np.ndarray) -> np.ndarray:
        """The sums [..., slice] of values [..., n]."""
        return np.add.reduceat(values, self.edges[:-1], axis=-1)

    def most_paths(self, inputs: int) -> int:
        """Their matrices may use up half of what is received."""
        return min(max(self.heard_count // (2 * inputs), _FEWEST_PATHS), _MOST_PATHS)

    def energy(self, sent: np.ndarray) -> np.ndarray:
        """The mean energy [slice] of the inputs, from their prefixed samples."""
        return _energy(sent, self.heard, self.edges)

    def known(self, received: np.ndarray, sent: np.ndarray) -> Observation:
        """The observation of prefixed samples [input, n] that are known for sure."""
        sent, cells = np.ascontiguousarray(sent, complex), len(self.middles) * self.taps
        return Observation(
            received=np.ascontiguousarray(received),
            mean_power=max(energy_of(received) / received.size, 1e-100),
            sent=sent,
            energy=self.energy(sent),
            variance=np.zeros((len(sent), cells)),
            cross_covariance=np.zeros((len(sent) * len(received), cells), complex),
        )

    def pulses(self, delay: np.ndarray) -> np.ndarray:
        """The weight [path, tap] of each tap in paths of these delays, as `Sampling` gives it."""
        still = self.model(delay, np.zeros(len(delay)), 1, 1)
        return still.atoms[: len(delay), : self.taps].real.copy()

    def model(self, delay: np.ndarray, doppler: np.ndarray, inputs: int, outputs: int) -> PathModel:
        """Paths at these places, whose matrices are zero."""
        length = self.link.sampling.filter_taps
        weights, atoms = _atoms(delay, doppler, self.middles, self._ages, length, self.taps)
        matrix = np.zeros((len(delay), inputs, outputs), complex)
        paths = MatrixPaths(matrix, delay.astype(np.intp), weights, doppler)
        return PathModel(paths, delay, atoms, np.zeros((inputs * outputs, atoms.shape[1]), complex))

    def residual(self, paths: MatrixPaths, received: np.ndarray, sent: np.ndarray) -> np.ndarray:
        """What is left of samples [output, n] without what the paths make of prefixed ones."""
        return self._without_gap(unexplained(paths, received, sent, self.link.prefix, self.start))

    def normal_equations(
        self, paths: MatrixPaths, received: np.ndarray, sent: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The inner products of the paths' arrivals with each other, and with `received`."""
        rows = self._without_gap(arrivals(paths, sent, self.link.prefix, self.start))
        conjugate = rows.conj()
        return conjugate @ rows.T, conjugate @ received.T

    def correlations(self, samples: np.ndarray, sent: np.ndarray) -> np.ndarray:
        """Σ samples[n] · conj(sent[n − tap]) over each slice: [input × output, cell]."""
        return _correlate(samples, sent, self.edges)

    @cached_property
    def _ages(self) -> np.ndarray:
        """Of the slices, from the window's middle and in its own lengths."""
        return (self.middles - (self.start + self.stop) / 2) / self.span

    def _without_gap(self, rows: np.ndarray) -> np.ndarray:
        if self.gap:
            rows[:, self.gap.start - self.start : self.gap.stop - self.start] = 0
        return rows


@dataclass(frozen=True, eq=False)
class BlockWindow(SampleWindow):
    """Pilot blocks. Each arrives as the first one does, but for a turn of every path's phase."""

    blocks: int = 1

    @classmethod
    def of(cls, link: "Link", pilots: "PilotBlocks") -> Self:
        return cls(link, pilots.start, -link.prefix, blocks=pilots.blocks)

    def residual(self, paths: MatrixPaths, received: np.ndarray, sent: np.ndarray) -> np.ndarray:
        rows = self._first(paths, sent)
        turned = paths.matrix.reshape(len(rows), len(received)).T[:, None] * self._turns(paths).T
        by_block = turned.reshape(len(received) * self.blocks, len(rows)) @ rows
        return received - by_block.reshape(received.shape)

    def normal_equations(
        self, paths: MatrixPaths, received: np.ndarray, sent: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        rows, turns = self._first(paths, sent), self._turns(paths)
        conjugate = rows.conj()
        gram = (conjugate @ rows.T) * (turns.conj() @ turns.T)
        by_block = conjugate @ received.reshape(-1, rows.shape[1]).T
        return gram, np.vecdot(turns[:, None], by_block.reshape(-1, len(received), self.blocks))

    def _first(self, paths: MatrixPaths, sent: np.ndarray) -> np.ndarray:
        """The arrivals of the first block."""
        first = sent[:, : self.link.prefix + self.span // self.blocks].copy()
        return arrivals(paths, first, self.link.prefix, self.start)

    def _turns(self, paths: MatrixPaths) -> np.ndarray:
        """From the first block to each one: [path × input, block]."""
        cycles = paths.doppler[:, None] * np.arange(0, self.span, self.span // self.blocks)
        return np.exp(2j * np.pi * cycles).repeat(paths.matrix.shape[1], axis=0)


@kernel
def _atoms(
    delay: np.ndarray,
    doppler: np.ndarray,
    middles: np.ndarray,
    ages: np.ndarray,
    length: int,
    taps: int,
) -> tuple[np.ndarray, np.ndarray]:
    """The paths' pulses, which are sincs cut to `length` taps, and the atoms of a `PathModel`."""
    count = len(delay)
    weights, atoms = zeros(count, length), zeros(count * min(1 + length, 3), len(middles) * taps)
    for p in range(count):
        first = int(delay[p])
        for i in range(len(middles)):
            tone = np.exp(2j * np.pi * doppler[p] * middles[i])
            angle = np.pi * (first - delay[p] - max(length // 2 - 1, 0))
            sine, cosine = np.sin(angle), np.cos(angle)
            for w in range(length):
                weight, slope = 1.0, np.pi * angle / 3
                if abs(angle) > 1e-6:
                    weight = sine / angle
                    slope = np.pi * (weight - cosine) / angle
                cell, weights[p, w] = i * taps + first + w, weight
                atoms[p, cell] = tone * weight
                atoms[count + p, cell] = tone * weight * 2j * np.pi * ages[i]
                if length > 1:
                    atoms[2 * count + p, cell] = tone * slope
                angle, sine, cosine = angle + np.pi, -sine, -cosine
    return weights, atoms


@kernel
def _energy(sent: np.ndarray, heard: np.ndarray, edges: np.ndarray) -> np.ndarray:
    energy, prefix = np.zeros(len(edges) - 1), sent.shape[1] - len(heard)
    for i in range(len(energy)):
        total = 0.0
        for s in range(len(sent)):
            for n in range(edges[i], edges[i + 1]):
                total += heard[n] * (sent[s, prefix + n].real ** 2 + sent[s, prefix + n].imag ** 2)
        energy[i] = total / len(sent)
    return energy


@kernel
def _correlate(samples: np.ndarray, sent: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """`SampleWindow.correlations`, for two outputs and eight neighbouring taps at a time."""
    (inputs, length), (outputs, size), slices = sent.shape, samples.shape, len(edges) - 1
    taps = length - size + 1
    sums, line = zeros(inputs * outputs, slices * taps), zeros(np.intp(1), length + WIDTH)
    lags = zeros(outputs, taps + WIDTH)
    for s in range(inputs):
        for n in range(length):
            line[0, n] = sent[s, n].conjugate()
        for i in range(slices):
            for r in range(0, outputs, 2):
                other = min(r + 1, outputs - 1)
                for k in range(0, taps, WIDTH):
                    first = second = every(0.0)
                    for n in range(edges[i], edges[i + 1]):
                        run = gather(line, (0, n + k))
                        first += every(samples[r, np.uintp(n)]) * run
                        second += every(samples[other, np.uintp(n)]) * run
                    scatter(lags, (r, k), first)
                    scatter(lags, (other, k), second)
            for r in range(outputs):
                for tap in range(taps):
                    sums[s * outputs + r, i * taps + tap] = lags[r, taps - 1 - tap]
    return sums
