"""Which timing loops a link runs, and on which frames."""

from dataclasses import replace

import numpy as np

from linksim.modem.chain import Modem
from linksim.modem.timing import TimingLoop, data_block, earlier, pilot_block
from linksim.phy.batch import hermitian
from linksim.scenario.clock import Clock
from linksim.timeline.messages import Received, Sent
from linksim.timeline.reporting import Rows


class Timing:
    """The timing that both ends have agreed on. It changes only at frames that are reported on.

    Pilot blocks have a loop, which also serves the data that they are part of. Data with embedded
    pilots have their own, so that nothing in them depends on whether a metric asks for soundings.
    """

    def __init__(self, modem: Modem, clock: Clock, carries_data: bool) -> None:
        link, period_s = modem.link, max(clock.feedback_period, clock.period) / clock.rate_hz
        self._modem, self._link, self._clock = modem, link, clock
        self._blocks = self._data = None
        if link.monostatic:  # One clock has no offset, and a loop would take a range for one.
            return
        self._blocks = TimingLoop(link, period_s) if link.sounding else None
        if link.estimates_channel and carries_data:
            self._data = self._blocks if link.pilots else TimingLoop(link, period_s)

    def next_check(self) -> int:
        """The next frame after which the timing may change. It ends its burst."""
        loops = (loop for loop in (self._blocks, self._data) if loop)
        return min(map(self._due_frame, loops), default=self._clock.frame_count)

    def advanced(self, sent: Sent) -> Sent:
        """A burst as it leaves the transmitter."""
        link = self._link
        if self._data and sent.samples is not None:
            sent = replace(sent, samples=self._data.advanced(sent.samples, link.prefix_phases))
        if self._blocks and self._blocks.offset and link.sounding:
            own = link.sounding.samples if sent.pilots is None else sent.pilots
            blocks = self._blocks.advanced(own, np.ones(link.prefix))
            sent = replace(sent, pilots=np.broadcast_to(blocks, (len(sent), *blocks.shape[-2:])))
        return sent

    def heard(self, burst: Received) -> Received:
        """A burst as the receiver goes on with it, after any check that is due.

        What a check finds is taken out of that frame too, as well as the receiver alone can.
        """
        blocks, data, last = self._blocks, self._data, burst.sent.index[-1]
        if blocks is None and data is None:
            return burst
        samples, pilots, time_s = burst.samples, burst.pilots, float(burst.time_s[-1])
        if data and samples is not None:
            samples = data.aligned(samples)
        data_offset = data.offset if data else 0.0
        if blocks and pilots is not None:
            pilots, blocks_offset = blocks.aligned(pilots), blocks.offset
            if last == self._due_frame(blocks):
                blocks.check(time_s, pilot_block(self._link, np.nan_to_num(pilots[-1])))
                pilots = _last_earlier(pilots, blocks.offset - blocks_offset)
        if data and samples is not None:
            if data is not blocks and last == self._due_frame(data):
                setting, own = burst.sent.setting, np.nan_to_num(samples[-1])
                if setting.combiner is not None:
                    own = hermitian(setting.combiner[-1]) @ own
                form = self._modem.format(*setting.format)
                block, sure = data_block(self._modem, form, own, setting.precoder[-1], data.locked)
                data.check(time_s, block, sure)
            samples = _last_earlier(samples, data.offset - data_offset)
        return replace(burst, samples=samples, pilots=pilots)

    def rows(self, frames: int) -> Rows:
        """The offsets that are being corrected, for the log."""
        loops = {"timing_offset_estimate_s": self._data, "sounding_offset_estimate_s": self._blocks}
        rate_hz = self._clock.rate_hz
        return {
            name: np.full(frames, loop.offset / rate_hz) for name, loop in loops.items() if loop
        }

    def _due_frame(self, loop: TimingLoop) -> int:
        clock = self._clock
        return clock.next_reported(clock.first_frame_from(round(loop.due_s * clock.rate_hz)))


def _last_earlier(samples: np.ndarray, delay: float) -> np.ndarray:
    if not delay:
        return samples
    return np.concatenate([samples[:-1], earlier(samples[-1:], delay)])
