"""The data files that a scenario names, as plain tables that a log can keep."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from linksim.scenario.channel import ChannelSection
from linksim.scenario.keys import get_key

FILE_KEYS = ("channel.tracks.file", "channel.series.file")


@dataclass
class Inputs:
    """Shared by the scenarios that read the same files in the same way. None until read."""

    tables: dict[str, np.ndarray] | None = None

    def __eq__(self, other: object) -> bool:
        """Scenarios are equal by their keys, whether or not their files have been read yet."""
        return isinstance(other, Inputs)


def input_keys(data: dict[str, Any]) -> list[Any]:
    """The keys that decide what the tables hold."""
    keys = ("channel.tracks", "channel.series", "max_speed_m_s")
    return [get_key(data, key) for key in keys]


def read_inputs(channel: ChannelSection, max_speed_m_s: float) -> dict[str, np.ndarray]:
    return {}
