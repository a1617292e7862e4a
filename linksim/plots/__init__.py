"""Figures of a log. Each takes a loaded log and, optionally, a matplotlib Axes, and returns it."""

from linksim.plots.geometry import layout, scene, surface
from linksim.plots.overview import animate
from linksim.plots.pages import report
from linksim.plots.sensing import (
    angle_errors,
    angles,
    delay_doppler,
    estimated_paths,
    spectrum,
    target_errors,
    targets,
)
from linksim.plots.series import (
    bit_errors,
    block_errors,
    elements,
    goodput,
    mcs,
    path_loss,
    rate,
    rate_distribution,
    snr,
    streams,
)
from linksim.plots.sweeps import sweep

__all__ = [
    "angle_errors",
    "angles",
    "animate",
    "bit_errors",
    "block_errors",
    "delay_doppler",
    "elements",
    "estimated_paths",
    "goodput",
    "layout",
    "mcs",
    "path_loss",
    "rate",
    "rate_distribution",
    "report",
    "scene",
    "snr",
    "spectrum",
    "streams",
    "surface",
    "sweep",
    "target_errors",
    "targets",
]
