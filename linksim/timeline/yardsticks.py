"""The cases that bypass the actuator or the reports, and so may look at a frame's own paths."""

from dataclasses import dataclass, replace

import numpy as np

from linksim.morphing.optimizers import GradientAscent
from linksim.phy.link import Link
from linksim.phy.paths import Paths
from linksim.propagation.source import PathSource
from linksim.randomness import Stream, frame_uniforms
from linksim.scenario.clock import Clock
from linksim.timeline.controller import FIMController
from linksim.timeline.frames import Setting


def ideal_shapes(
    optimizer: GradientAscent, seed: int, frames: np.ndarray, paths: Paths
) -> np.ndarray:
    return optimizer.ideal(paths, frame_uniforms(seed, Stream.OPTIMIZER, frames, optimizer.draws))


def random_shapes(link: Link, seed: int, draws: np.ndarray) -> np.ndarray:
    return link.random_shapes(frame_uniforms(seed, Stream.SHAPES, draws, link.elements))


@dataclass(frozen=True, eq=False)
class Yardsticks:
    """Stands between the transmitter and the controller, and passes on what it does not bypass.

    `policy` is "ideal", "random" or anything else for the controller's own shapes. Without
    `reporting`, nothing would act on a report, so bursts need not stop for one.
    """

    link: Link
    clock: Clock
    source: PathSource
    controller: FIMController
    optimizer: GradientAscent
    policy: str
    seed: int
    reporting: bool

    def last_settled_frame(self, first: int) -> int:
        return (
            self.controller.last_settled_frame(first) if self.reporting else self.clock.frame_count
        )

    def setting(self, frames: np.ndarray, time_s: np.ndarray) -> Setting:
        link, setting = self.link, self.controller.setting(frames, time_s)
        eigen = link.eigen_precoder or link.eigen_combiner
        paths = None
        if self.policy == "ideal" or (self.source.independent and eigen):
            paths = link.sampling.applied(self.source.paths(frames, time_s))
        if paths is not None and self.policy == "ideal":
            setting = replace(
                setting, shapes=ideal_shapes(self.optimizer, self.seed, frames, paths)
            )
        elif self.policy == "random" and self.source.independent:
            setting = replace(setting, shapes=random_shapes(link, self.seed, frames))
        elif self.policy == "random":
            held = random_shapes(link, self.seed, np.zeros(1, int))
            setting = replace(setting, shapes=held.repeat(len(frames), axis=0))
        if paths is None or not eigen:
            return setting
        if not self.source.independent:
            # The ideal's shapes jump from frame to frame: aim them along the reported paths.
            if not self.controller.reports:
                return setting
            paths = self.controller.reports[-1].paths[np.zeros(len(frames), int)]
        shapes = setting.shapes
        return Setting(shapes, link.precoder(shapes, paths), link.combiner(shapes, paths))
