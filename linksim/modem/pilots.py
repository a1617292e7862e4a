"""Which of a frame's symbols are pilots, and which carry data."""

from dataclasses import dataclass
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from linksim.errors import LinksimError
from linksim.phy.batch import power
from linksim.phy.link import Link
from linksim.phy.waveforms import Waveform


@dataclass(frozen=True, eq=False)
class PilotLayout:
    """`pilots` [stream, n] are zero where the data are. Every stream has equally many of each.

    The data are sent at `data_amplitude`, which keeps the frame's mean power at 1.
    """

    pilots: np.ndarray
    data_amplitude: float = 1.0

    @cached_property
    def data(self) -> np.ndarray:
        return self.pilots == 0

    @cached_property
    def data_count(self) -> int:
        """The data symbols of one stream."""
        return int(self.data[0].sum())

    @property
    def embedded(self) -> bool:
        return self.data_count < self.pilots.shape[1]

    def place(self, symbols: np.ndarray) -> np.ndarray:
        """Data [frame, stream, data symbol] among the pilots: [frame, stream, n]."""
        if not self.embedded:
            return symbols
        grid = np.repeat(self.pilots[None], len(symbols), axis=0)
        grid[:, self.data] = self.data_amplitude * symbols.reshape(len(symbols), -1)
        return grid

    def take(self, grid: np.ndarray) -> np.ndarray:
        """The values [frame, stream, data symbol] at the data's places in [frame, stream, n]."""
        return grid[:, self.data].reshape(*grid.shape[:2], -1) if self.embedded else grid


_layouts: WeakKeyDictionary[Link, dict[int, PilotLayout]] = WeakKeyDictionary()


def layout_of(link: Link, streams: int) -> PilotLayout:
    """The link's layout for so many streams. Without embedded pilots every symbol is data."""
    known = _layouts.setdefault(link, {})
    if streams not in known:
        plain = PilotLayout(np.zeros((streams, link.waveform.size), complex))
        known[streams] = _embedded(link, streams) if link.pilot_share else plain
    return known[streams]


def _embedded(link: Link, streams: int) -> PilotLayout:
    size = link.waveform.size
    count = int(link.pilot_share * size + 1e-9)
    if not 2 * streams <= count < size:
        raise LinksimError(
            f"link.pilot_share = {link.pilot_share:g} makes {count} of the {size} symbols pilots, "
            f"but {streams} stream(s) need at least {2 * streams}, and some symbols for data. "
            "Change it or waveform.size, or lower link.streams."
        )
    # Stronger pilots take their power from the data, which pays only where they are few.
    boost = 1 + np.sqrt(4 * streams / count)
    amplitude = (1 + (boost - 1) * count / size) ** -0.5
    pilots = _values(link.waveform, _places(link, count), streams, link.prefix)
    return PilotLayout(amplitude * np.sqrt(boost) * pilots, amplitude)


def _phases(*shape: int) -> np.ndarray:
    """A fixed pattern that both ends know, and no part of the simulated randomness."""
    return np.exp(2j * np.pi * np.random.default_rng(0).random(shape))


def _places(link: Link, count: int) -> np.ndarray:
    """Where the pilots go, as a mask [n]: in runs of equal length, spread over the frame.

    The best runs are found by trial, so that a user's waveform is served like the built-in ones.
    """
    size, rng, masks = link.waveform.size, np.random.default_rng(0), []
    lengths = {-(-count // runs) for runs in (1, 2, 4, 8, 16, 32)} | {1, 2, 3, 4}
    for length in sorted(lengths | {getattr(link.waveform, "delay_bins", 1)}):
        runs = -(-count // length)
        spare = max(size // runs - length, 0) * (runs > 1)
        for jitter in (0, 0.5, 0.5, 1) if spare else (0,):
            starts = np.arange(runs) * size // runs + (jitter * spare * rng.random(runs)).astype(
                int
            )
            mask = np.zeros(size, bool)
            mask[(starts[:, None] + np.arange(length)).ravel()[:count] % size] = True
            masks += [mask] if mask.sum() == count else []
    return min(masks, key=lambda mask: round(_confusion(link, mask), 6))


def _confusion(link: Link, mask: np.ndarray) -> float:
    """How much of such pilots a path spills onto the data, plus how alike two paths can look."""
    waveform, size = link.waveform, link.waveform.size
    sent = waveform.modulate(_phases(4, size) * mask) / np.sqrt(mask.sum())
    subcarriers = link.max_doppler_hz / link.sampling.rate_hz * size
    turns = 2j * np.pi * np.arange(size) / size
    # A small Doppler spills little, but it must still be measured from what stays among the pilots.
    shift = np.exp(turns * min(2 * subcarriers, max(subcarriers / 2, 0.5)))
    arrived = np.array([np.roll(sent[0], delay) for delay in range(min(link.prefix, 3) + 1)])
    spilt = power(waveform.demodulate(arrived * shift)[:, ~mask]).sum(axis=1).mean()
    shifts = subcarriers * np.array([0, -0.5, 0.5, -1, 1, 2])
    shifted = np.fft.fft(sent * np.exp(shifts[:, None, None] * turns))
    alike = power(np.fft.ifft(shifted * np.fft.fft(sent).conj())).mean(axis=1)
    # Two Dopplers look alike even to a whole frame of pilots, and only the excess counts.
    alike[:, 0] -= np.sinc(shifts) ** 2
    return float(spilt + alike[:, : link.prefix + 1].max())


def _values(waveform: Waveform, mask: np.ndarray, streams: int, prefix: int) -> np.ndarray:
    """Pilots [stream, n] of size 1, whose phases keep the streams' delayed copies apart.

    They descend the gradient of the copies' correlations. Short delays count most, as they are
    the most common, and no correlation may grow large.
    """
    size, count = waveform.size, mask.sum()
    pilots, lag = _phases(streams, size) * mask, np.minimum(np.arange(size), size - np.arange(size))
    velocity = np.zeros(pilots.shape)
    for _ in range(50):
        spectra = np.fft.fft(waveform.modulate(pilots))
        correlations = np.fft.ifft(spectra[:, None] * spectra.conj()) / count
        correlations[..., 0] -= np.eye(streams)
        weights = (lag <= prefix) * (1 / (1 + (lag / 3) ** 2) + 4 * power(correlations))
        slopes = (np.fft.fft(weights * correlations) * spectra).sum(axis=1)
        gradient = (waveform.demodulate(np.fft.ifft(slopes)) * pilots.conj()).imag
        velocity = 0.8 * velocity + gradient * min(0.5, count / (8 * streams * (prefix + 1) ** 0.5))
        pilots = pilots * np.exp(-1j * velocity)
    return pilots
