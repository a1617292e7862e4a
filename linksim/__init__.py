"""Link-level simulation of flexible intelligent metasurfaces under high mobility."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from linksim.coding.transport import TransportBlock
    from linksim.errors import LinksimError, LinksimWarning
    from linksim.logs.dataset import load
    from linksim.logs.summary import summary
    from linksim.modem.estimation.estimator import ChannelEstimate
    from linksim.phy.paths import Paths
    from linksim.phy.waveforms import AFDM, OFDM, OTFS
    from linksim.scenario.scenario import Scenario
    from linksim.studies.cadence.study import cadence
    from linksim.studies.paper.study import paper
    from linksim.studies.sweep import sweep
    from linksim.timeline.channel import Channel
    from linksim.timeline.controller import FIMController
    from linksim.timeline.environment import MorphingEnv
    from linksim.timeline.inspection import effective_channel
    from linksim.timeline.receiver import Receiver
    from linksim.timeline.simulation import Simulation
    from linksim.timeline.transmitter import Transmitter

# Each name is imported on first use, so that the command line starts at once.
_HOMES = {
    "AFDM": "phy.waveforms",
    "OFDM": "phy.waveforms",
    "OTFS": "phy.waveforms",
    "Channel": "timeline.channel",
    "ChannelEstimate": "modem.estimation.estimator",
    "MorphingEnv": "timeline.environment",
    "Paths": "phy.paths",
    "TransportBlock": "coding.transport",
    "FIMController": "timeline.controller",
    "LinksimError": "errors",
    "LinksimWarning": "errors",
    "Receiver": "timeline.receiver",
    "Scenario": "scenario.scenario",
    "Simulation": "timeline.simulation",
    "Transmitter": "timeline.transmitter",
    "cadence": "studies.cadence.study",
    "effective_channel": "timeline.inspection",
    "load": "logs.dataset",
    "paper": "studies.paper.study",
    "summary": "logs.summary",
    "sweep": "studies.sweep",
}

__all__ = [
    "AFDM",
    "OFDM",
    "OTFS",
    "Channel",
    "ChannelEstimate",
    "FIMController",
    "LinksimError",
    "LinksimWarning",
    "MorphingEnv",
    "Paths",
    "Receiver",
    "Scenario",
    "Simulation",
    "Transmitter",
    "TransportBlock",
    "cadence",
    "effective_channel",
    "load",
    "paper",
    "summary",
    "sweep",
]


def __getattr__(name: str) -> Any:
    if name == "plots":
        return import_module("linksim.plots")
    if name not in _HOMES:
        raise AttributeError(f"module 'linksim' has no attribute {name!r}")
    return getattr(import_module(f"linksim.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
