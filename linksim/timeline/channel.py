"""The process that carries frames from one surface to the other, and the true paths it applies."""

import copy
from collections.abc import Generator
from dataclasses import replace
from typing import Any

import numpy as np
import simpy

from linksim.errors import LinksimError, warn
from linksim.parts import checked_array, title_of
from linksim.phy.hardware import Hardware
from linksim.phy.link import Link
from linksim.phy.paths import Paths
from linksim.propagation.sources import PathSource
from linksim.randomness import Stream, complex_normal, generator
from linksim.scenario.check_delays import DelaySurvey
from linksim.scenario.clock import Clock
from linksim.timeline.messages import Received, Sent
from linksim.timeline.preceding import Preceding

# So many paths, over all frames, are fetched at once: a judgement of speed that moves no result.
_PATHS_AHEAD = 500


class Truth:
    """Fetches paths some way ahead, as a call to the source costs as much as many frames do."""

    def __init__(self, link: Link, clock: Clock, source: PathSource) -> None:
        self.source, self._sampling, self._clock = source, link.sampling, clock
        self._first = 0
        self._held: Paths | None = None

    def paths(self, frames: np.ndarray) -> Paths:
        """Of consecutive frames, with the delays that the channel applies."""
        first, stop = int(frames[0]), int(frames[-1]) + 1
        if self._held is None or not self._first <= first < stop <= self._first + len(self._held):
            ahead = min(first + _PATHS_AHEAD // self.source.ray_count, self._clock.frame_count)
            fetched = np.arange(first, max(stop, ahead))
            paths = self.source.paths(fetched, self._clock.time_s(fetched))
            self._first, self._held = first, self._sampling.applied(paths)
        paths = self._held[first - self._first : stop - self._first]
        if not np.isfinite(paths.gain * paths.doppler_hz).all():
            start_s, end_s = self._clock.time_s(frames[[0, -1]])
            raise LinksimError(
                f"A path is not finite between {start_s:g} and {end_s:g} s. "
                "Check that every trajectory gives a velocity wherever it gives a position."
            )
        return paths


class Channel:
    """Applies each frame's own paths, then noise. Override `propagate` to add an impairment."""

    def __init__(
        self,
        *,
        env: simpy.Environment,
        link: Link,
        clock: Clock,
        truth: Truth,
        hardware: Hardware,
        delays: DelaySurvey,
        foreseen: bool,
        inbox: simpy.Store,
        outbox: simpy.Store,
        seed: int,
    ) -> None:
        """Paths are `foreseen` if a frame's shapes or beams were chosen for its own paths."""
        self.env, self.link, self.clock = env, link, clock
        self._truth, self._foreseen, self._inbox, self._outbox = truth, foreseen, inbox, outbox
        self._hardware, self._delays = hardware, delays
        self._preceding = Preceding(link, clock, seed)
        self._noise = generator(seed, Stream.NOISE)
        self._pilot_noise = generator(seed, Stream.PILOT_NOISE)
        self._untouched: Received | None = None
        self._warned_of_rounding = False

    def run(self) -> Generator[simpy.Event, Any, None]:
        while True:
            sent = yield self._inbox.get()
            received = self.propagate(sent)
            if self._untouched is not None:
                received = self._followed(self._untouched, received)
            self._preceding.passed(sent)
            end = int(sent.index[-1]) * self.clock.period + self.clock.size
            yield self.env.timeout(end - self.env.now)
            yield self._outbox.put(received)

    def propagate(self, sent: Sent) -> Received:
        received = self._without_noise(sent, self._truth.paths(sent.index))
        for heard, rng in ((received.samples, self._noise), (received.pilots, self._pilot_noise)):
            if heard is not None:
                heard += complex_normal(rng, heard.shape, self.link.noise)
        if type(self).propagate is not Channel.propagate:
            self._untouched = copy.deepcopy(received, {id(sent): sent})
        return received

    def _without_noise(self, sent: Sent, paths: Paths) -> Received:
        link, source = self.link, self._truth.source
        response = self._hardware.response(paths, sent.setting.shapes, sent.time_s)
        blocks = link.sounding.samples if sent.pilots is None and link.sounding else sent.pilots
        preceding = None
        if (beyond := response.tap_count - 1 - link.prefix) > 0:
            if response.tap_count - 1 > self._delays.latest_tap:  # The checks saw other frames.
                self._delays.add(paths, sent.time_s)
                self._delays.judge()
            if sent.samples is not None or blocks is not None:
                preceding = self._preceding.samples(sent, blocks, beyond)
        response, samples, pilots = self._hardware.carry(
            response, sent.index, sent.time_s, sent.samples, blocks, preceding
        )
        return Received(sent, paths, source.logged(paths), response, samples, pilots)

    def _followed(self, before: Received, after: Received) -> Received:
        """If a subclass changed the paths alone, the signal travels those, under the same noise."""
        title = title_of("channel", self)
        if not isinstance(after, Received):
            raise LinksimError(
                f"{title} must return what super().propagate(sent) does, changed with "
                f"dataclasses.replace, not a {type(after).__name__}."
            )
        for name in ("samples", "pilots"):
            if (own := getattr(before, name)) is not None:
                axes = dict(zip(("frame", "element", "n"), own.shape, strict=True))
                checked_array(getattr(after, name), title, name, axes, complex)
        if after.paths.equals(before.paths) or not after.response.equals(before.response):
            return after
        if self._foreseen or not replace(after, paths=before.paths).equals(before):
            reason = "this frame's shapes or beams were chosen for the old ones"
            raise LinksimError(
                f"{title} returned other paths, but "
                f"{reason if self._foreseen else 'it also changed what the old ones carried'}. "
                "Give the Simulation your own channel as paths=, which everything follows."
            )
        paths = self.link.sampling.applied(_checked_paths(after.paths, before.paths, title))
        if not self._warned_of_rounding and not np.allclose(
            paths.delay_s, after.paths.delay_s, rtol=0, atol=1e-6 / self.clock.rate_hz
        ):
            self._warned_of_rounding = True
            warn(
                f"{title} returned a paths.delay_s between two samples, which is rounded to the "
                'nearest. Set channel.delays = "fractional" to keep it, or give a delay that all '
                "paths share as link.timing_offset_s."
            )
        old, new = (self._without_noise(before.sent, each) for each in (before.paths, paths))
        for name in ("samples", "pilots"):
            if (heard := getattr(new, name)) is not None:
                heard += getattr(before, name) - getattr(old, name)
        return new


def _checked_paths(paths: Paths, like: Paths, title: str) -> Paths:
    columns: dict[str, Any] = {}
    for name in ("gain", "delay_s", "doppler_hz", "arrival", "departure"):
        axes = dict(zip(("frame", "path", "xyz"), getattr(like, name).shape, strict=False))
        kind = complex if name == "gain" else float
        columns[name] = checked_array(getattr(paths, name), title, f"paths.{name}", axes, kind)
    if np.min(columns["delay_s"]) < 0:
        raise LinksimError(f"{title} returned a paths.delay_s below zero.")
    return replace(like, **columns)
