"""The numbers that the receiver works out for each frame, by the names that the log gives them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from scipy.special import entr

from linksim.errors import LinksimError
from linksim.modem.estimation.estimator import error_db
from linksim.modem.frames import Recovered
from linksim.phy.capacity import locally_flat_rate, water_filling_gain
from linksim.phy.link import Link
from linksim.phy.qam import bit_errors, sinr_db
from linksim.phy.steering import MODES_IN_A_GROUP
from linksim.phy.surface import ACROSS, UPWARD, angles_deg
from linksim.scenario.clock import Clock
from linksim.timeline.messages import Received
from linksim.timeline.reporting import Rows


def truth_rows(link: Link, frames: Received) -> Rows:
    paths = frames.logged
    shapes = {}
    ends = zip(
        ("tx", "rx"), (link.tx, link.rx), link.split(frames.sent.setting.shapes), strict=True
    )
    for end, surface, shape in ends:
        shapes[f"{end}_shape_m"] = shape[:, : surface.size]
        if surface.slides:
            shapes[f"{end}_slide_m"] = surface.displacements(shape)[..., [ACROSS, UPWARD]]
    names = ("path_delay_s", "path_doppler_hz", "aoa_azimuth_deg", "aoa_zenith_deg")
    values = np.array(
        [paths.delay_s, paths.doppler_hz, *angles_deg(paths.arrival), *angles_deg(paths.departure)]
    )
    values[:, ~paths.present] = np.nan
    return {
        "time_s": frames.time_s,
        **shapes,
        "path_gain_re": paths.gain.real,
        "path_gain_im": paths.gain.imag,
        **dict(zip((*names, "aod_azimuth_deg", "aod_zenith_deg"), values, strict=True)),
    }


@dataclass(frozen=True, eq=False)
class LinkMeter:
    """Rates, and what the receiver recovered beside what was sent.

    `link` has the elements where they truly are. Soundings outside the frames take `sounding_share`
    of the link's time. Estimates are sure to be `unbiased` if a built-in detector had the truth.
    """

    link: Link
    clock: Clock
    metrics: tuple[str, ...]
    sounding_share: float
    unbiased: bool

    def measure(self, frames: Received, recovered: Recovered | None) -> Rows:
        if recovered is None:
            return self.rates(frames)
        rate = self._free_rate(frames, recovered) if "errors" in self.metrics else None
        return self.recovery(frames, recovered) | self.rates(frames, rate)

    def recovery(self, frames: Received, recovered: Recovered) -> Rows:
        """The rows that depend on the frames' format."""
        rows = self._errors(frames, recovered) if "errors" in self.metrics else {}
        if recovered.payload is not None:
            rows |= self._blocks(frames, recovered)
        if "rate" in self.metrics:
            rows["beamformed_rate_bps_hz"] = self._beamformed_rate(frames, recovered)
        return rows

    def rates(self, frames: Received, rate: np.ndarray | None = None) -> Rows:
        """The rows that the paths and the shapes alone decide. The `rate` may be known already."""
        link, shapes, rows = self.link, frames.sent.setting.shapes, {}
        # A frame at rest is its own rigid rival, whatever the other frames of its batch are.
        moved = shapes.any(axis=1)
        needed = {"rate", "capacity"} if moved.all() else {"rate", "capacity", "rigid_rate"}
        if rate is None and needed & set(self.metrics):
            rate = link.rate_bps_hz(frames.response)
        if rate is not None and "rate" in self.metrics:
            rows["rate_bps_hz"] = rate
        if rate is not None and "capacity" in self.metrics:
            gain = water_filling_gain(
                link.usable(frames.response), link.assumed_noise, self.clock.size
            )
            rows["capacity_bps_hz"] = rate + gain
        if "rigid_rate" in self.metrics:
            rigid = np.empty(len(frames)) if rate is None else rate.copy()
            if moved.any():
                flat = link.response(frames.paths, np.zeros_like(shapes))
                rigid[moved] = link.rate_bps_hz(flat)[moved]
            rows["rigid_rate_bps_hz"] = rigid
        return rows

    def _errors(self, frames: Received, recovered: Recovered) -> Rows:
        link, labels = self.link, frames.sent.labels
        assert labels is not None
        bits = labels[0].size * (len(recovered.constellation).bit_length() - 1)
        errors = bit_errors(labels, recovered.labels)
        uncertainty = (entr(errors / bits) + entr(1 - errors / bits)) / np.log(2)
        sinr = sinr_db(recovered.constellation.take(labels), recovered.estimates, self.unbiased)
        rows = {
            "bits": np.full(len(frames), bits),
            "bit_errors": errors,
            "sinr_db": np.where(frames.paths.present.any(axis=1), sinr, np.nan),
            "throughput_bps_hz": self._per_sample(bits * (1 - uncertainty)),
        }
        if link.estimates_channel:
            truth, rows["channel_error_db"] = frames.stream_response, np.empty(len(frames))
            for own, known in recovered.known:
                rows["channel_error_db"][own] = error_db(known, truth[own], self.clock.size)
        return rows

    def _blocks(self, frames: Received, recovered: Recovered) -> Rows:
        """A block is lost if its CRC fails, and also if a wrong payload slips past the CRC."""
        sent, count = frames.sent, len(frames)
        assert sent.payload is not None and recovered.passed is not None
        arrived = recovered.passed & np.all(recovered.payload == sent.payload, axis=1)
        (streams, mcs), bits = sent.setting.format, sent.payload.shape[1]
        return {
            "streams": np.full(count, streams),
            "mcs": np.full(count, mcs),
            "payload_bits": np.full(count, bits),
            "block_error": ~arrived,
            "goodput_bps_hz": self._per_sample(bits * arrived),
        }

    def _per_sample(self, bits: np.ndarray) -> np.ndarray:
        return bits / self.clock.frame_length * (1 - self.sounding_share)

    def _beamformed_rate(self, frames: Received, recovered: Recovered) -> np.ndarray:
        """The rate from the streams to the combiner's outputs. Detection may have found it."""
        if recovered.log2_det is not None:
            return recovered.log2_det / self.clock.size
        usable = self.link.usable(frames.stream_response)
        return locally_flat_rate(usable, self.link.assumed_noise, self.clock.size)

    def _free_rate(self, frames: Received, recovered: Recovered) -> np.ndarray | None:
        """The rate, if detection took the very factorisation that it needs."""
        link, known, log2_det = self.link, recovered.known[0][1], recovered.log2_det
        if log2_det is None or link.assumed_noise != link.noise:
            return None
        plain = frames.sent.setting.combiner is None and link.tx.size <= known.tx.shape[-1]
        # The rate leaves out the negligible modes of a large direct path, and detection does not.
        plain &= frames.paths.wavefronts is None or link.tx.size <= MODES_IN_A_GROUP
        same = plain and np.array_equal(known.tx, frames.response.tx)
        return log2_det / self.clock.size if same else None


@dataclass(frozen=True)
class ExtraMeter:
    """A user's own functions, each giving one real number for every frame."""

    functions: Mapping[str, Callable[[Received], np.ndarray]]

    def measure(self, frames: Received) -> Rows:
        rows = {name: np.asarray(function(frames)) for name, function in self.functions.items()}
        for name, values in rows.items():
            if values.shape != (len(frames),) or values.dtype.kind not in "biuf":
                raise LinksimError(
                    f"Metric {name!r} must return one real number for each of the {len(frames)} "
                    f"frames, not {values.dtype} of shape {values.shape}."
                )
        return rows
