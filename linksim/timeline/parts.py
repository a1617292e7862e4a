"""The parts that a user brings to a run, and whether they go with the scenario."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from linksim.errors import LinksimError, warn
from linksim.morphing.policies import Policy
from linksim.parts import name_of
from linksim.phy.waveforms import Waveform
from linksim.propagation.trajectories import Trajectory
from linksim.scenario.scenario import Scenario
from linksim.timeline.channel import Channel
from linksim.timeline.controller import FIMController
from linksim.timeline.messages import Received
from linksim.timeline.receiver import Receiver
from linksim.timeline.transmitter import Transmitter

# How each part that is a function is called, for the message that refuses anything else.
_CALLS = {
    "optimizer": "optimizer(problem)",
    "paths": "paths(time_s, rng)",
    "detector": "detector(frames)",
    "estimator": "estimator(frames)",
}


@dataclass(frozen=True, eq=False)
class Parts:
    """Each default leaves that part to the scenario."""

    policy: Policy | None = None
    optimizer: Callable[..., Any] | None = None
    paths: Callable[..., Any] | None = None
    detector: Callable[..., Any] | None = None
    estimator: Callable[..., Any] | None = None
    trajectories: Mapping[str, Trajectory] | None = None
    waveform: Waveform | None = None
    metrics: Mapping[str, Callable[[Received], np.ndarray]] | None = None
    transmitter: type[Transmitter] = Transmitter
    channel: type[Channel] = Channel
    receiver: type[Receiver] = Receiver
    controller: type[FIMController] = FIMController

    def __post_init__(self) -> None:
        if self.policy is not None and not callable(getattr(self.policy, "decide", None)):
            raise LinksimError("policy must be an object with a method decide(report).")
        metrics = self.metrics or {}
        if not isinstance(metrics, Mapping) or not all(map(callable, metrics.values())):
            raise LinksimError(
                "metrics= takes your own functions by name, as in {'power': power}. The built-in "
                'metrics are a key of the scenario: scenario.replace(metrics=["rate"]).'
            )
        if not isinstance(self.trajectories or {}, Mapping):
            raise LinksimError("trajectories= takes a dictionary from names to trajectories.")
        for name in ("transmitter", "channel", "receiver", "controller"):
            part, base = getattr(self, name), getattr(Parts, name)
            if not callable(part):
                raise LinksimError(
                    f"{name}= takes a subclass of linksim.{base.__name__}, not {part!r:.60}."
                )
        for name, call in _CALLS.items():
            if (part := getattr(self, name)) is not None and not callable(part):
                key = {"optimizer": "control.optimizer", "detector": "link.detector"}.get(name)
                hint = f" A built-in one is chosen with the key {key}." if key else ""
                raise LinksimError(f"{name} must be a function {call}, not {part!r:.60}.{hint}")

    @property
    def names(self) -> dict[str, str]:
        """The own name of each part that is the user's, by its argument."""
        own = {each.name: getattr(self, each.name) for each in fields(self)}
        return {
            argument: ", ".join(part) if isinstance(part, Mapping) else name_of(part)
            for argument, part in own.items()
            if part is not getattr(Parts, argument) and not (isinstance(part, Mapping) and not part)
        }

    @property
    def kinds(self) -> list[str]:
        """The arguments that hold the user's parts, with each process under its class's name."""
        return [getattr(getattr(Parts, argument), "__name__", argument) for argument in self.names]

    def leave_shapes_to(self, scenario: Scenario) -> bool:
        """Whether the scenario's own optimiser, or chance, is sure to choose the shapes."""
        policy = scenario.control.policy
        if self.policy is not None or policy == "rigid":
            return False
        if policy == "random":
            return True
        overruled = policy != "ideal" and self.controller.decide is not FIMController.decide
        return self.optimizer is None and not overruled

    def check(self, scenario: Scenario, independent: bool, detects: bool) -> None:
        """No part may be ignored in silence. `independent` frames are each drawn anew."""
        policy = scenario.control.policy
        if self.paths is not None and self.trajectories:
            raise LinksimError("paths= replaces the whole scene, so trajectories= cannot move it.")
        if self.estimator is not None and scenario.link.csi != "pilots":
            raise LinksimError('estimator= needs pilots to work on. Set link.csi = "pilots".')
        if not detects and (self.detector is not None or self.estimator is not None):
            warn('detector= and estimator= have no effect unless metrics has "errors".')
        own_decisions = self.controller.decide is not FIMController.decide
        instead = 'To choose each frame\'s shapes for its own paths, pass optimizer= under "ideal".'
        if self.policy is not None and independent:
            warn(
                "The shapes that policy= chooses reach only later frames, and this channel draws "
                f"every frame anew, so they are no better than random. {instead}"
            )
        elif self.policy is not None and policy == "ideal":
            warn(
                'policy= replaces control.policy = "ideal", so its shapes go through the actuator '
                f"and reach only later frames. {instead}"
            )
        elif self.policy is None and own_decisions and policy in ("ideal", "random"):
            warn(f'control.policy = "{policy}" overrules the controller\'s decisions. {instead}')
        idle = self.policy is None and not own_decisions and policy in ("rigid", "random")
        if self.optimizer is not None and idle:
            warn(f'optimizer= has no effect, because control.policy = "{policy}" never calls it.')
