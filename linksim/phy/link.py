"""What both ends know of their own radio. It holds nothing about the scene."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from linksim.phy.banded import rate_bps_hz
from linksim.phy.batch import groups
from linksim.phy.channel import Response, Sampling
from linksim.phy.late import rejecting_late
from linksim.phy.paths import Paths
from linksim.phy.qam import QAM
from linksim.phy.sounding import PilotBlocks
from linksim.phy.steering import PathSteering
from linksim.phy.surface import Surface
from linksim.phy.waveforms import Waveform, prefix_phases


def eigen_beams(steering: np.ndarray, amplitudes: np.ndarray, count: int) -> np.ndarray:
    """Leading eigenvectors [..., element, count] of Σ_p amplitudes_p² a_p a_pᴴ."""
    weighted = steering * amplitudes[..., None, :]
    return np.linalg.svd(weighted, full_matrices=count > steering.shape[-1])[0][..., :count]


def dft_beams(elements: int, count: int) -> np.ndarray:
    cycles = np.outer(np.arange(elements), np.arange(count)) / elements
    return np.exp(-2j * np.pi * cycles) / np.sqrt(elements)


@dataclass(frozen=True, eq=False)
class Link:
    """The radio. Its methods' `shapes` are [..., entry] in metres.

    The entries are each transmit and then each receive element's distance along the normal. After
    them come the transmit and then the receive surface's entries for sliding, as in `Surface`.

    `streams` is the most that a frame can have. `sounding` holds the pilot blocks that go out for
    any purpose, and `pilots` holds the same blocks if they are part of each frame and serve its
    detection. Where pilots are embedded instead, they take `pilot_share` of the symbols.

    The ends of a `monostatic` link share a place, a clock and an oscillator.
    """

    tx: Surface
    rx: Surface
    sampling: Sampling
    waveform: Waveform
    prefix: int
    noise: float
    qam: QAM
    streams: int
    eigen_precoder: bool
    eigen_combiner: bool
    pilots: PilotBlocks | None = None
    sounding: PilotBlocks | None = None
    pilot_share: float = 0.0
    max_doppler_hz: float = 0.0
    monostatic: bool = False

    @property
    def elements(self) -> int:
        return self.tx.size + self.rx.size

    @property
    def entries(self) -> int:
        return self.tx.entries + self.rx.entries

    @property
    def estimates_channel(self) -> bool:
        """Whether the receiver detects with a channel from pilots, and not with the true one."""
        return bool(self.pilots or self.pilot_share)

    @property
    def assumed_noise(self) -> float:
        """What detectors and optimisers reckon with: no less than rounding adds to the signal."""
        return max(self.noise, 1e-14 * self.tx.size**2 * self.rx.size)

    @cached_property
    def prefix_phases(self) -> np.ndarray:
        return prefix_phases(self.waveform, self.prefix)

    @cached_property
    def limits_m(self) -> np.ndarray:
        """[2, entry]: the lowest and the highest value."""
        return self.joined(self.tx.limits_m, self.rx.limits_m)

    @cached_property
    def entry_axis(self) -> np.ndarray:
        return self.joined(self.tx.entry_axis, self.rx.entry_axis)

    @cached_property
    def entry_element(self) -> np.ndarray:
        """The receive elements count on from the transmit elements."""
        return self.joined(self.tx.entry_element, self.tx.size + self.rx.entry_element)

    def random_shapes(self, uniforms: np.ndarray) -> np.ndarray:
        low, high = self.limits_m
        return low + (high - low) * uniforms

    def split(self, shapes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The transmit and the receive surface's own shapes."""
        tx_entries, rx_entries = self._own_entries
        return shapes[..., tx_entries], shapes[..., rx_entries]

    def joined(self, tx_shape: np.ndarray, rx_shape: np.ndarray) -> np.ndarray:
        """The reverse of `split`."""
        tx_normal, tx_slides = np.split(tx_shape, [self.tx.size], axis=-1)
        rx_normal, rx_slides = np.split(rx_shape, [self.rx.size], axis=-1)
        return np.concatenate([tx_normal, rx_normal, tx_slides, rx_slides], axis=-1)

    @cached_property
    def _own_entries(self) -> tuple[slice | np.ndarray, slice | np.ndarray]:
        """Slices where they can be, since those select without copying."""
        if self.entries == self.elements:
            return slice(self.tx.size), slice(self.tx.size, None)
        transmits = self.entry_element < self.tx.size
        return np.flatnonzero(transmits), np.flatnonzero(~transmits)

    def gap_fault(self, shapes: np.ndarray) -> str | None:
        """A sentence that says how these shapes [entry] break a minimum gap, if they do."""
        ends = zip(("tx", "rx"), (self.tx, self.rx), self.split(shapes), strict=True)
        for name, surface, shape in ends:
            if pair := surface.too_close(shape):
                first, second, gap_m = pair
                return (
                    f"Elements {first} and {second} of {name} would be "
                    f"{gap_m / surface.wavelength_m:.4g} wavelengths apart, which is less than "
                    f"{name}.min_gap_wavelengths = {surface.min_gap_m / surface.wavelength_m:g}."
                )
        return None

    def steering(self, paths: Paths, shapes: np.ndarray) -> PathSteering:
        return PathSteering(self, shapes, paths.arrival, paths.departure, paths.wavefronts)

    def response(self, paths: Paths, shapes: np.ndarray) -> Response:
        rx, tx, columns = self._modes(paths, shapes)
        return self.sampling.response(columns, rx, tx)

    def usable(self, response: Response) -> Response:
        """What the rate makes of a channel: its late echoes are noise."""
        return rejecting_late(response, self.prefix, self.assumed_noise)[0]

    def rate_bps_hz(self, response: Response) -> np.ndarray:
        response, rates = self.usable(response), np.empty(len(response))
        for count, rows in groups(response.columns_in_use()):
            own = response[rows].first_columns(count)
            rates[rows] = rate_bps_hz(own, self.noise, self.waveform.size, self.prefix_phases)
        return rates

    def beams(
        self, shapes: np.ndarray, paths: Paths | None, streams: int
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """The precoder and the combiner."""
        return self.precoder(shapes, paths, streams), self.combiner(shapes, paths, streams)

    def precoder(
        self, shapes: np.ndarray, paths: Paths | None, streams: int | None = None
    ) -> np.ndarray:
        """V [frame, element, stream], of total power N_T. Without paths, `eigen` is DFT columns."""
        streams = streams or self.streams
        if self.eigen_precoder and paths is not None:
            _, tx, columns = self._modes(paths, shapes)
            beams = eigen_beams(tx.conj(), self._aimed_at(columns), streams)
        else:
            fixed = dft_beams if self.eigen_precoder else np.eye
            beams = np.tile(fixed(self.tx.size, streams) + 0j, (len(shapes), 1, 1))
        return beams * np.sqrt(self.tx.size / streams)

    def combiner(
        self, shapes: np.ndarray, paths: Paths | None, streams: int | None = None
    ) -> np.ndarray | None:
        """U [frame, element, stream], or None where the detector takes every element."""
        streams = streams or self.streams
        if not self.eigen_combiner:
            return None
        if paths is None:
            return np.tile(dft_beams(self.rx.size, streams), (len(shapes), 1, 1))
        rx, _, columns = self._modes(paths, shapes)
        return eigen_beams(rx, self._aimed_at(columns), streams)

    def _aimed_at(self, paths: Paths) -> np.ndarray:
        """The amplitudes that beams follow. A path whose peak is beyond the prefix has none."""
        peak = self.sampling.first_tap(paths.delay_s) + self.sampling.filter_taps // 2
        return np.abs(paths.gain) * (peak <= self.prefix)

    def _modes(self, paths: Paths, shapes: np.ndarray) -> tuple[np.ndarray, np.ndarray, Paths]:
        """rx and tx [frame, element, column], and a path of rank one for each column."""
        steering = self.steering(paths, shapes)
        rx, tx, shares = steering.modes()
        if shares is None:
            return rx, tx, paths
        columns = steering.by_column(paths)
        return rx, tx, replace(columns, gain=columns.gain * shares)
