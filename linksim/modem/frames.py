"""What the modem hands to an estimator and to a detector, and what comes out of it.

Users' own parts receive `PilotFrames` and `DataFrames`: docs/reference/python.md lists the fields
that are public.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from linksim.coding.mcs import Mcs
from linksim.modem.pilots import PilotLayout
from linksim.phy.batch import Batch
from linksim.phy.channel import Response
from linksim.phy.dense import dense_matrix
from linksim.phy.link import Link
from linksim.phy.waveforms import Waveform

Known = list[tuple[slice | np.ndarray, Response]]
"""Groups of frames, each with the channel that the receiver takes them to have met."""


@dataclass(frozen=True)
class Format:
    """How a frame is filled: its streams, and its data `symbols` over all of them.

    A coded frame also has a modulation and coding `scheme`, whose index in its table is `mcs`.
    """

    streams: int
    symbols: int
    mcs: int | None = None
    scheme: Mcs | None = None
    payload_bits: int = 0

    @property
    def bits_per_symbol(self) -> int:
        """Of the scheme, or 0 without one."""
        return self.scheme.bits_per_symbol if self.scheme else 0


@dataclass(frozen=True, eq=False)
class Acks(Batch):
    """Acknowledgements [frame]: which frames' CRCs `passed`, and how and when those frames went."""

    index: np.ndarray
    streams: np.ndarray
    mcs: np.ndarray
    passed: np.ndarray
    time_s: np.ndarray

    @classmethod
    def none(cls) -> "Acks":
        nothing = np.zeros(0, int)
        return cls(nothing, nothing, nothing, nothing.astype(bool), nothing.astype(float))


@dataclass(frozen=True, eq=False)
class _Frames:
    """Received `samples` [frame, element, n], without their prefix and after any combiner."""

    link: Link
    layout: PilotLayout
    constellation: np.ndarray
    samples: np.ndarray

    def __len__(self) -> int:
        return len(self.samples)

    @property
    def noise(self) -> float:
        """The variance of the noise in each sample."""
        return self.link.assumed_noise

    @property
    def data(self) -> np.ndarray:
        """[stream, n]: true at the symbols that carry data, and false at pilots."""
        return self.layout.data

    @property
    def waveform(self) -> Waveform:
        return self.link.waveform


@dataclass(frozen=True, eq=False)
class PilotFrames(_Frames):
    """What a channel estimator knows.

    `precoder` is [frame, transmit element, stream]. `block_samples` [frame, element, m] are the
    received pilot blocks, or None where the pilots are embedded among the data.
    """

    precoder: np.ndarray
    block_samples: np.ndarray | None

    @property
    def pilots(self) -> np.ndarray:
        """The known symbols [stream, n], with zeros where the data are."""
        return self.layout.pilots

    @property
    def data_amplitude(self) -> float:
        """A data symbol is a point of the constellation times this."""
        return self.layout.data_amplitude

    @property
    def block_pilots(self) -> np.ndarray | None:
        """What the pilot blocks sent [transmit element, prefix + m]."""
        return self.link.pilots.samples if self.link.pilots else None

    @property
    def prefix(self) -> int:
        return self.link.prefix

    @property
    def sample_rate_hz(self) -> float:
        return self.link.sampling.rate_hz

    @property
    def max_doppler_hz(self) -> float:
        return self.link.max_doppler_hz


@dataclass(frozen=True, eq=False)
class DataFrames(_Frames):
    """What a detector knows. What embedded pilots added to the samples has been taken out.

    `response` is the known channel from the constellation's points to the samples.
    `total_noise` [frame] is the noise's variance, and what that channel's error adds to it.
    `distortion` [frame] is a further variance of each symbol, whatever its channel. Unless the link
    is coded, and so `soft`, nothing needs the estimates' variances. Where an `inexact` solution
    will do, the response has one path for each stream in a row, all of one delay and Doppler.
    """

    response: Response
    total_noise: np.ndarray
    distortion: np.ndarray
    soft: bool
    inexact: bool

    def matrix(self) -> np.ndarray:
        """The known channel as dense matrices [frame, element·n, stream·n]."""
        matrix = dense_matrix(self.response, self.waveform, self.link.prefix_phases)
        return matrix.reshape(len(self), self.samples[0].size, -1)


class Detection(NamedTuple):
    """Unbiased `estimates` [frame, stream, n], and `variances` that broadcast to them.

    `log2_det` is log₂ det(I + H̄ᴴH̄ / σ²) [frame], where the detector got it for free.
    """

    estimates: np.ndarray
    variances: np.ndarray | None
    log2_det: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class Recovered:
    """What the receiver made of some frames.

    `estimates` and `labels` are [frame, stream, data symbol]. A coded link also has the decoded
    `payload` [frame, bit], and knows whose CRC `passed`.
    """

    known: Known
    log2_det: np.ndarray | None
    constellation: np.ndarray
    estimates: np.ndarray
    labels: np.ndarray
    payload: np.ndarray | None = None
    passed: np.ndarray | None = None


Detector = Callable[[DataFrames], Detection]
