"""The link over time: rate, bit errors and element positions."""

from typing import Literal

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from linksim.logs.summary import column
from linksim.plots import style

_RATES = (
    ("rigid_rate_bps_hz", "rigid", style.GREY, "--"),
    ("rate_bps_hz", "morphing", style.BLUE, "-"),
)
_MOST_MARKS = 150


def rate(log: xr.Dataset, ax: Axes | None = None) -> Axes:
    """Rate against rigid, with the updates marked. Bands span the 5th to 95th percentile."""
    style.require(log, "rate_bps_hz", '"rate" in metrics')
    scale, label = style.time_axis(log)
    ax = style.axes(ax, label, "rate (bit/s/Hz)")
    time = _bin_times(log) * scale
    for name, label, colour, line in _RATES:
        if name in log:
            parts = style.bins(column(log, name))
            low, high = np.transpose([np.percentile(part, (5, 95)) for part in parts])
            ax.fill_between(time, low, high, color=colour, alpha=0.2, linewidth=0)
            means = [part.mean() for part in parts]
            ax.plot(time, means, line, color=colour, label=label, marker="o" * (len(time) < 9))
    started = column(log, "update_started_s") * scale
    first, last = (float(log["time_s"].variable[end]) * scale for end in (0, -1))
    started = started[(started >= first) & (started <= last)]
    if len(started):
        every = -(-len(started) // _MOST_MARKS)
        marks = started[::every]
        ax.plot(
            *(marks, np.full(len(marks), 0.02), "^"),
            color=style.RED,
            markersize=5 if len(marks) < 50 else 2.5,
            transform=ax.get_xaxis_transform(),
            label="update" if every == 1 else f"one update in {every}",
        )
    style.legend(ax)
    return ax


def rate_distribution(log: xr.Dataset, ax: Axes | None = None) -> Axes:
    """The share of frames below each rate."""
    style.require(log, "rate_bps_hz", '"rate" in metrics')
    ax = style.axes(ax, "rate (bit/s/Hz)", "share of frames below")
    shares = np.linspace(0, 1, 501)
    for name, label, colour, line in _RATES:
        if name in log:
            rates = np.quantile(column(log, name), shares, method="inverted_cdf")
            ax.plot(rates, shares, line, color=colour, label=label)
    style.legend(ax)
    return ax


def bit_errors(log: xr.Dataset, ax: Axes | None = None) -> Axes:
    """The bit error rate over time. Stretches without any error are marked along the bottom."""
    style.require(log, "bit_errors", '"errors" in metrics')
    scale, label = style.time_axis(log)
    ax = style.axes(ax, label, "bit error rate")
    time = _bin_times(log) * scale
    errors, bits = (
        np.array([part.sum() for part in style.bins(column(log, name))])
        for name in ("bit_errors", "bits")
    )
    clean, floor = errors == 0, 0.4 / bits.max()
    ax.set(yscale="log", ylim=(floor / 2, 1))
    ax.plot(time[~clean], (errors / bits)[~clean], ".", color=style.RED, label="with errors")
    label = f"no error in {bits.min():,} bits"
    ax.plot(time[clean], np.full(clean.sum(), floor), "|", color=style.GREY, label=label)
    style.legend(ax)
    return ax


def elements(log: xr.Dataset, ax: Axes | None = None, *, end: Literal["tx", "rx"] = "rx") -> Axes:
    """Each element's position along the normal, over time."""
    style.require(log, f"{end}_shape_m", 'end="tx" or "rx"')
    scale, label = style.time_axis(log)
    ax = style.axes(ax, label, f"{end} element position (mm)")
    few = style.thinned(log)
    time, shapes = few["time_s"].values * scale, few[f"{end}_shape_m"].values * 1e3
    # Lines between far-apart samples would hide everything: draw such shapes as dots.
    jumpy = np.abs(np.diff(shapes, axis=0)).sum() > 0.1 * np.ptp(shapes) * shapes.size
    for index, positions in enumerate(shapes.T):
        line = "." if jumpy else style.LINES[index // len(style.COLOURS) % len(style.LINES)]
        ax.plot(
            time, positions, line, color=style.colour(index), lw=1.2, ms=2, label=f"element {index}"
        )
    if shapes.shape[1] <= 9:
        style.legend(ax, columns=5)
    return ax


def _bin_times(log: xr.Dataset) -> np.ndarray:
    return np.array([part.mean() for part in style.bins(column(log, "time_s"))])
