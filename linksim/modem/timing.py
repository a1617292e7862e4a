"""Timing recovery, by a timing-advance loop as in 5G.

Now and then the receiver measures the offset that is left in a reported frame. The estimate is the
mean of these measurements, each weighted by its information. Once that mean is significant, the
transmitter sends its blocks early by it. Offsets are in samples.
"""

from dataclasses import replace

import numpy as np

from linksim.modem.chain import Modem
from linksim.modem.detectors import lmmse
from linksim.modem.estimation.estimator import estimate_channel
from linksim.modem.frames import Format, Recovered
from linksim.modem.mapping import Coded
from linksim.modem.pilots import layout_of
from linksim.modem.timing_fit import KnownBlock
from linksim.phy.batch import power
from linksim.phy.link import Link
from linksim.phy.waveforms import add_prefix, delayed

# These are judgements, checked with `python -m benchmarks timing`.
# A change is significant at so many deviations, and if it is at least so many samples. An offset
# δ leaves the error (π δ)² / 3, which for the least one is 49 dB below the signal.
_SIGMAS, _LEAST_OFFSET = 6.0, 0.002
# Within this many samples of a half, an offset may be of either sign. A change of less than as many
# is a drift, which is followed past the half.
_NEAR_HALF = 0.05
# The wait between checks grows by the first factor after one that finds nothing, and by the second
# after one whose data were not surely read. It stops growing at so many seconds.
_BACKOFF, _UNSURE_BACKOFF, _LONGEST_WAIT_S = 4.0, 2.0, 0.2
# Two findings agree within so many samples.
_AGREEMENT = 0.15
# Uncoded data are surely read if their mean square error is below this share of the squared
# distance between points. About 2% of them are then wrong, and pure noise would give 1/6.
_CLEAR_SHARE = 0.075
# Until the loop is locked, data that leave this many times the noise's power are read again under
# each of these offsets. A second reading wins if it leaves this share of the first one's residual,
# or no more than the last multiple of the noise's power.
_UNEXPLAINED, _RETRIES, _RETRY_SHARE = 1.15, np.array([-3, -2, -1, 1, 2, 3]) / 6, 0.7
_EXPLAINED = 1.1


class TimingLoop:
    """Follows the offset of one kind of block. The next check is due at the time `due_s`.

    `offset` is what is being corrected. Doppler keeps a delay before the channel from cancelling
    one after it, so an offset that arose `at_receiver` is taken out there, with no advance.
    """

    def __init__(self, link: Link, report_period_s: float) -> None:
        self.offset, self.at_receiver, self.locked, self.due_s = 0.0, False, False, 0.0
        self._link, self._report_period_s, self._wait_s = link, report_period_s, report_period_s
        self._estimate = self._information = 0.0
        self._hint: float | None = None

    def advanced(self, samples: np.ndarray, phases: np.ndarray) -> np.ndarray:
        """Prefixed blocks as the transmitter sends them."""
        if self.at_receiver or not self.offset:
            return samples
        return delayed(samples, -self.offset, phases)

    def aligned(self, samples: np.ndarray) -> np.ndarray:
        """Received blocks as the receiver takes them in."""
        return earlier(samples, self.offset) if self.at_receiver else samples

    def check(self, time_s: float, block: KnownBlock, sure: bool = True) -> None:
        """Take in an aligned block, and set the time of the next check.

        Wrong decisions echo the offset that they were read with. So unless what was sent is `sure`,
        only a clear finding counts, and it takes two that agree to leave zero.
        """
        found = block.measure()
        total = self.offset + found.offset
        changed = _significant(total - self._estimate, found.information)
        hint, self._hint = self._hint, total if changed else None
        agrees = hint is not None and abs((total - hint + 0.5) % 1 - 0.5) < _AGREEMENT
        if changed and (sure or self.offset or agrees):
            drift = abs(found.offset) < _NEAR_HALF
            self._estimate = self.offset = total if drift else _unwrapped(total, found.earliest)
            self._information = found.information if sure else 0.0
        elif sure:
            self._information += found.information
            self._estimate += (total - self._estimate) * found.information / self._information
        if sure and (self.offset or _significant(self._estimate, self._information)):
            before = total - found.offset
            other_end = block.delayed(before if self.at_receiver else -total)
            if 2 * block.log_likelihood_ratio(other_end, found) > _SIGMAS**2:
                self.at_receiver, self._information, changed = not self.at_receiver, 0.0, True
            self.offset = self._estimate
        self.locked = not changed and (sure or self.locked)
        wait_s = min(self._wait_s * (_BACKOFF if sure else _UNSURE_BACKOFF), _LONGEST_WAIT_S)
        self._wait_s = self._report_period_s if changed else max(wait_s, self._report_period_s)
        self.due_s = time_s + self._wait_s - self._report_period_s / 2


def earlier(samples: np.ndarray, delay: float | np.ndarray) -> np.ndarray:
    """Blocks without a prefix, with a delay taken out."""
    return delayed(samples, -delay, np.ones(0))


def _significant(change: float, information: float) -> bool:
    return abs(change) > _LEAST_OFFSET and change**2 * information > _SIGMAS**2


def _unwrapped(offset: float, earliest: float) -> float:
    """Offsets a whole sample apart fit alike. This is the smallest of them.

    Of two that are about as small, it is the larger, unless that would make a path arrive early.
    """
    whole = np.floor(offset + 0.5 + _NEAR_HALF)
    offset, earliest = offset - whole, earliest + whole
    return offset + 1 if offset < _NEAR_HALF - 0.5 and earliest > 0.5 else offset


def pilot_block(link: Link, heard: np.ndarray) -> KnownBlock:
    """Of one frame's received pilot blocks [element, n]."""
    assert link.sounding is not None
    return KnownBlock(link, link.sounding.samples[:, link.prefix :], heard, np.ones(link.prefix))


def data_block(
    modem: Modem, form: Format, heard: np.ndarray, precoder: np.ndarray, locked: bool
) -> tuple[KnownBlock, bool]:
    """Of one frame [output, n] with embedded pilots, and whether its data were surely read.

    This is decision-directed: the data count as known. The built-in parts read them, so that a
    user's own estimator and detector see each frame once.
    """
    link, modem = modem.link, replace(modem, estimator=estimate_channel, detector=lmmse)

    def read(samples: np.ndarray) -> tuple[np.ndarray, float, bool]:
        """The best of some readings: what was sent, the power it leaves, and if it is sure."""
        recovered = modem.receive(form, samples, None, precoder[None].repeat(len(samples), 0), None)
        sent, left = _remodulated(link, form, recovered), np.empty(len(samples))
        for rows, response in recovered.known:
            expected = response.apply(add_prefix(sent[rows], link.prefix_phases), link.prefix)
            left[rows] = power(samples[rows] - expected).mean(axis=(1, 2))
        sure = _clear(recovered) if recovered.passed is None else recovered.passed
        best = np.lexsort((left, ~sure))[0]
        return sent[best], left[best], bool(sure[best])

    sent, left, sure = read(heard[None])
    if not (locked or sure) and left > _UNEXPLAINED * link.assumed_noise:
        other, its_left, sure = read(earlier(heard[None], _RETRIES[:, None, None]))
        if sure or its_left < max(_RETRY_SHARE * left, _EXPLAINED * link.assumed_noise):
            sent = other
    return KnownBlock(link, sent, heard, link.prefix_phases), sure


def _clear(recovered: Recovered) -> np.ndarray:
    """Whether each frame's estimates lie close to their decisions."""
    points = recovered.constellation
    errors = power(recovered.estimates - points.take(recovered.labels)).mean(axis=(1, 2))
    return errors < _CLEAR_SHARE * power(points[1:] - points[0]).min()


def _remodulated(link: Link, form: Format, recovered: Recovered) -> np.ndarray:
    """The samples [frame, stream, n] of the decisions, or of the payload where its CRC passed."""
    labels = recovered.labels
    if form.scheme and recovered.payload is not None and recovered.passed is not None:
        encoded = Coded(form.scheme, form.symbols).encode(recovered.payload)
        by_stream = encoded.reshape(len(labels), -1, form.streams).swapaxes(1, 2)
        labels = np.where(recovered.passed[:, None, None], by_stream, labels)
    symbols = layout_of(link, form.streams).place(recovered.constellation.take(labels))
    return link.waveform.modulate(symbols)
