"""The process that sends frames."""

from collections.abc import Generator

import numpy as np
import simpy
from simpy.events import NORMAL, EventPriority

from linksim.modem.chain import Modem
from linksim.phy.link import Link
from linksim.scenario.clock import Clock
from linksim.timeline.messages import Sent, Setting
from linksim.timeline.shapes import Steering
from linksim.timeline.timing import Timing


class Transmitter:
    """Draws bits, and has the modem turn them into samples. Override `emit` to change those."""

    def __init__(
        self,
        *,
        env: simpy.Environment,
        link: Link,
        clock: Clock,
        modem: Modem,
        steering: Steering,
        timing: Timing,
        outbox: simpy.Store,
        rng: np.random.Generator | None,
        burst_frames: int,
    ) -> None:
        """Without `rng`, frames carry no signal."""
        self.env, self.link, self.clock = env, link, clock
        self._modem, self._steering, self._outbox = modem, steering, outbox
        self._timing, self._rng, self._burst_frames = timing, rng, burst_frames

    def run(self) -> Generator[simpy.Event, None, None]:
        first = 0
        while first < self.clock.frame_count:
            yield _after_all_else(self.env, first * self.clock.period)
            stop = min(
                first + self._burst_frames,
                self._steering.last_settled_frame(first) + 1,
                self._timing.next_check() + 1,
                self.clock.frame_count,
            )
            frames = np.arange(first, stop)
            time_s = self.clock.time_s(frames)
            sent = self.emit(frames, time_s, self._steering.setting(frames, time_s))
            yield self._outbox.put(self._timing.advanced(sent))
            first = stop

    def emit(self, frames: np.ndarray, time_s: np.ndarray, setting: Setting) -> Sent:
        if self._rng is None:
            return Sent(frames, time_s, setting, None, None)
        form = self._modem.format(*setting.format)
        payload, labels, samples = self._modem.send(form, self._rng, setting.precoder)
        return Sent(frames, time_s, setting, labels, samples, payload)


def _after_all_else(env: simpy.Environment, sample: int) -> simpy.Event:
    """A timeout that lets the reports and decisions of the same instant happen first."""
    event = env.event()
    event._ok, event._value = True, None
    env.schedule(event, EventPriority(NORMAL + 1), sample - env.now)
    return event
