"""How both ends are set for each frame: the shapes, and the beams that go with them."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from linksim.morphing.optimizers import Optimizer
from linksim.phy.link import Link
from linksim.randomness import Stream, frame_uniforms
from linksim.timeline.channel import Truth
from linksim.timeline.controller import FIMController
from linksim.timeline.messages import Setting


def random_shapes(link: Link, seed: int, draws: np.ndarray) -> np.ndarray:
    return link.random_shapes(frame_uniforms(seed, Stream.SHAPES, draws, link.entries))


class IdealShapes:
    """Every frame gets the shapes that the optimiser finds for that frame's own paths.

    The built-in optimisers solve many frames about as fast as a few, so it works `ahead` of short
    bursts, up to the run's `frame_count`.
    """

    def __init__(self, optimizer: Optimizer, truth: Truth, ahead: int, frame_count: int) -> None:
        self._optimizer, self._truth = optimizer, truth
        self._ahead, self._frame_count = ahead, frame_count
        self._ready = np.zeros((0, optimizer.link.entries))

    def shapes(self, frames: np.ndarray, time_s: np.ndarray) -> np.ndarray:
        """Of the frames that follow those of the last call."""
        first, count = int(frames[0]), len(frames)
        if len(self._ready) < count:
            stop = min(first + max(count, self._ahead), self._frame_count)
            new = np.arange(first + len(self._ready), stop)
            solved = self._optimizer.ideal(new, self._truth.paths(new))
            self._ready = np.concatenate([self._ready, solved])
        shapes, self._ready = self._ready[:count], self._ready[count:]
        return shapes


@dataclass(frozen=True, eq=False)
class RandomShapes:
    """One random shape for the run, or one for each frame where the channel is drawn `anew`."""

    link: Link
    seed: int
    anew: bool

    def shapes(self, frames: np.ndarray, time_s: np.ndarray) -> np.ndarray:
        if self.anew:
            return random_shapes(self.link, self.seed, frames)
        return random_shapes(self.link, self.seed, np.zeros(1, int)).repeat(len(frames), axis=0)


class Shaper(Protocol):
    """Whatever gives the surfaces their shapes: the controller, or one of the baselines."""

    def shapes(self, frames: np.ndarray, time_s: np.ndarray) -> np.ndarray:
        """[frame, element], in metres."""
        ...


@dataclass(frozen=True, eq=False)
class Steering:
    """Without `reporting`, nothing would act on a report, so bursts need not stop for one."""

    link: Link
    shaper: Shaper
    controller: FIMController
    truth: Truth
    reporting: bool

    def last_settled_frame(self, first: int) -> int:
        """The last frame whose setting nothing can change any more, given that `first` is due."""
        controller = self.controller
        return (
            controller.last_settled_frame(first) if self.reporting else controller.clock.frame_count
        )

    def setting(self, frames: np.ndarray, time_s: np.ndarray) -> Setting:
        """The beams are aimed along the last report's paths, with the shapes that it reported.

        The ideal's shapes jump from frame to frame, so its beams take each frame's own shapes. A
        channel that is drawn anew has no past to report, so its beams take each frame's own paths.
        """
        setting, report = self.controller.setting(frames, time_s), self.controller.aimed_by
        if self.shaper is not self.controller:
            setting = replace(setting, shapes=self.shaper.shapes(frames, time_s))
        if self._aims_at_own_paths:
            paths = self.truth.paths(frames)
        elif report is not None and isinstance(self.shaper, IdealShapes):
            paths = report.paths[np.zeros(len(frames), int)]
        else:
            return setting
        precoder, combiner = self.link.beams(setting.shapes, paths, setting.format[0])
        return replace(setting, precoder=precoder, combiner=combiner)

    @property
    def foresees(self) -> bool:
        """Whether a frame's setting follows from that frame's own paths."""
        return self._aims_at_own_paths or isinstance(self.shaper, IdealShapes)

    @property
    def _aims_at_own_paths(self) -> bool:
        link = self.link
        return self.truth.source.independent and (link.eigen_precoder or link.eigen_combiner)
