"""The process that receives frames, reports on them and measures them."""

import time
from collections.abc import Callable, Generator, Sequence
from typing import Any, Protocol

import numpy as np
import simpy

from linksim.modem.chain import Modem
from linksim.modem.frames import Acks, Recovered
from linksim.morphing.reports import Report
from linksim.phy import simd
from linksim.phy.batch import hermitian
from linksim.phy.link import Link
from linksim.scenario.clock import Clock
from linksim.timeline.messages import Received
from linksim.timeline.meters import LinkMeter, truth_rows
from linksim.timeline.reporting import PilotReporter, Rows, perfect_report
from linksim.timeline.timing import Timing

# No frame waits longer to be measured, by the wall clock, so that the log stays up to date.
_LONGEST_WAIT_S = 0.25


class Meter(Protocol):
    def measure(self, frames: Received) -> Rows: ...


class Receiver:
    """Reports at once, but lets frames wait, so as to decode and measure many together.

    A frame waits only until its acknowledgement is due, so the waiting changes no result.
    Override `measure` to change what is logged.
    """

    def __init__(
        self,
        *,
        env: simpy.Environment,
        link: Link,
        clock: Clock,
        modem: Modem | None,
        link_meter: LinkMeter,
        meters: Sequence[Meter],
        reporter: PilotReporter | None,
        timing: Timing,
        inbox: simpy.Store,
        outbox: simpy.Store | None,
        log_rows: Callable[[Rows], None],
        batch_frames: int,
    ) -> None:
        """Without `reporter` the reports hold the true paths; without `outbox` there are none.

        Without `modem`, nothing needs the bits.
        """
        self.env, self.link, self.clock = env, link, clock
        self._modem, self._link_meter = modem, link_meter
        self._meters, self._reporter, self._timing = meters, reporter, timing
        self._inbox, self._outbox = inbox, outbox
        self._log_rows, self._batch_frames = log_rows, batch_frames
        self._acknowledging = modem is not None and len(modem.formats) > 1
        self._waiting: list[tuple[Received, Rows]] = []
        self._unsent: dict[int, Acks] = {}
        self._decoded = 0
        # Acknowledgements keep batches small, and a rate costs as much for one frame as for eight.
        # But true paths may give the rate for free, and a subclass must see every row.
        plain = type(self).measure is Receiver.measure
        self._rates_wait = self._acknowledging and link.estimates_channel and plain
        self._unrated: list[tuple[Received, Rows]] = []

    def run(self) -> Generator[simpy.Event, Any, None]:
        while self._decoded < self.clock.frame_count:
            burst = yield self._inbox.get()
            if (
                self._waiting
                and burst.sent.setting.format != self._waiting[0][0].sent.setting.format
            ):
                self._decode()
            if not self._waiting:
                deadline = time.monotonic() + _LONGEST_WAIT_S
            offsets, burst = self._timing.rows(len(burst)), self._timing.heard(burst)
            report, estimates = self._report(burst)
            self._waiting.append((burst, estimates | offsets))
            last = int(burst.sent.index[-1])
            if report is not None and self._outbox is not None:
                self._outbox.put((report, self._acks_up_to(last - self.clock.ack_frames)))
            if last + 1 == self.clock.frame_count:
                self.flush()
            elif last + 1 >= self._decoded + self._batch_frames or time.monotonic() > deadline:
                self._decode()

    def measure(self, frames: Received) -> Rows:
        recovered = None if self._modem is None else self._recover(self._modem, frames)
        if self._rates_wait and recovered is not None:
            rows = self._link_meter.recovery(frames, recovered)
        else:
            rows = truth_rows(self.link, frames) | self._link_meter.measure(frames, recovered)
        for meter in self._meters:
            rows |= meter.measure(frames)
        return rows

    def flush(self) -> None:
        """Log every frame that has been received."""
        self._decode()
        self._log_with_rates(multiple=1)

    def _decode(self) -> None:
        """Measure the frames that wait, which have one format."""
        if not self._waiting:
            return
        (frames, estimates), self._waiting = _joined(self._waiting), []
        rows = self.measure(frames) | estimates
        self._decoded += len(frames)
        if self._rates_wait:
            self._unrated.append((frames.without_signal(), rows))
            self._log_with_rates(multiple=simd.WIDTH)
        else:
            self._log_rows(rows)

    def _log_with_rates(self, multiple: int) -> None:
        """Log the decoded frames, as far as they make a multiple of so many."""
        count = sum(len(frames) for frames, _ in self._unrated) // multiple * multiple
        if not count:
            return
        (frames, rows), self._unrated = _joined(self._unrated), []
        if count < len(frames):
            self._unrated.append((frames[count:], {name: rows[name][count:] for name in rows}))
            frames, rows = frames[:count], {name: rows[name][:count] for name in rows}
        self._log_rows(truth_rows(self.link, frames) | self._link_meter.rates(frames) | rows)

    def _recover(self, modem: Modem, frames: Received) -> Recovered:
        setting, index, samples = frames.sent.setting, frames.sent.index, frames.samples
        blocks = frames.pilots if self.link.pilots else None
        assert samples is not None
        if setting.combiner is not None:
            samples = hermitian(setting.combiner) @ samples
            blocks = None if blocks is None else hermitian(setting.combiner) @ blocks
        told = None if modem.estimator else frames.stream_response
        form = modem.format(*setting.format)
        recovered = modem.receive(form, samples, blocks, setting.precoder, told)
        if self._acknowledging and setting.mcs is not None and recovered.passed is not None:
            streams = np.full(len(index), form.streams)
            acks = Acks(index, streams, setting.mcs, recovered.passed, frames.time_s)
            self._unsent[int(index[0])] = acks
        return recovered

    def _acks_up_to(self, frame: int) -> Acks | None:
        """Those that no report has carried yet, where the transmitter has a use for them."""
        if not self._acknowledging:
            return None
        if frame >= self._decoded:
            self._decode()
        acks = Acks.join([Acks.none(), *self._unsent.values()])
        due = acks.index <= frame
        self._unsent = {-1: acks[~due]}
        return acks[due]

    def _report(self, burst: Received) -> tuple[Report | None, Rows]:
        """The report if the burst ends a feedback period, and any estimates to log."""
        sent, last = burst.sent, int(burst.sent.index[-1])
        due = self._outbox is not None and self.clock.next_reported(last) == last
        if self._reporter is not None:
            assert burst.pilots is not None
            shapes = sent.setting.shapes
            return self._reporter.hear(sent.index, sent.time_s, shapes, burst.pilots, due)
        if not due:
            return None, {}
        return perfect_report(self.link, sent.time_s, sent.setting.shapes, burst.paths), {}


def _joined(pieces: list[tuple[Received, Rows]]) -> tuple[Received, Rows]:
    frames, rows = zip(*pieces, strict=True)
    columns = {name: np.concatenate([each[name] for each in rows]) for name in rows[0]}
    return Received.join(frames), columns
