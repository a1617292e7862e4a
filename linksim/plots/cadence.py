"""Figures of a cadence study, from what `linksim.cadence` returns."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from linksim.logs.summary import Summary, interval_of
from linksim.plots import style

_SHARE, _GAIN = "share_of_ideal_gain", "gain_over_rigid_bps_hz"
_SHARE_LABEL = "share of the ideal gain kept (%)"
_AXES = {
    "period_s": ("re-optimisation period (ms)", 1e3),
    "speed_m_s": ("speed of the fastest mover (m/s)", 1),
    "morph_speed_m_s": ("actuator speed (m/s)", 1),
    "latency_s": ("latency (ms)", 1e3),
    "snr_db": ("SNR (dB)", 1),
}
_NAMES = {
    "gradient": "Algorithm 1",
    "gradient-warm": "Algorithm 1, warm start",
    "perfect": "true paths",
    "estimated": "paths estimated from pilots",
}


def group(study: Summary, name: str) -> list[Summary]:
    return [study["points"][index] for index in study["groups"][name]]


def pictures(study: Summary) -> Iterator[tuple[str, str, Callable[..., Any]]]:
    """A file name, a caption and a function that draws on an Axes, for each figure with data."""
    every = (
        ("rate_against_period", "period", rate_against_period, "Rate against period."),
        ("period_speed_map", "grid", period_speed_map, "Share kept, over period and speed."),
        ("gain_against_age", "period", gain_against_age, "How a shape's gain decays with age."),
        ("share_against_speed", "speed_m_s", None, "Share kept against speed."),
        ("share_against_actuator", "morph_speed_m_s", None, "Share kept against actuator speed."),
        ("share_against_latency", "latency_s", None, "Share kept against latency."),
        ("share_against_snr", "knowledge", share_against_snr, "True against estimated paths."),
    )
    for name, needed, draw, caption in every:
        if study["groups"][needed]:
            plot: Callable[..., Any] = draw or partial(share_against, key=needed)
            yield name, f"{caption} Intervals are 95%, over the seeds.", partial(plot, study)


def rate_against_period(study: Summary, ax: Axes | None = None) -> Axes:
    """The bars are those of the paired difference from rigid."""
    ax = style.axes(ax, _AXES["period_s"][0], "mean rate (bit/s/Hz)")
    centre = study["points"][0]
    rigid = centre["rigid_rate_mean_bps_hz"]
    for level, line, label in (
        (rigid + centre["ideal_gain_bps_hz"], ":", "ideal"),
        (rigid, "--", "rigid"),
    ):
        ax.axhline(level, color=style.GREY, linestyle=line, label=label)
    _lines(ax, group(study, "period"), "period_s", "optimizer", _GAIN, 1, rigid)
    style.legend(ax, columns=3)
    return ax


def share_against(study: Summary, ax: Axes | None = None, *, key: str) -> Axes:
    """`key` is speed_m_s, morph_speed_m_s or latency_s."""
    ax = style.axes(ax, _AXES[key][0], _SHARE_LABEL)
    ax.axhline(0, color=style.GREY, linewidth=0.8)
    _lines(ax, group(study, key), key, "optimizer", _SHARE, 100)
    style.legend(ax)
    return ax


def share_against_snr(study: Summary, ax: Axes | None = None) -> Axes:
    ax = style.axes(ax, _AXES["snr_db"][0], _SHARE_LABEL)
    ax.axhline(0, color=style.GREY, linewidth=0.8)
    _lines(ax, group(study, "knowledge"), "snr_db", "csi", _SHARE, 100)
    style.legend(ax)
    return ax


def period_speed_map(study: Summary, ax: Axes | None = None) -> Axes:
    ax = style.axes(ax, _AXES["period_s"][0], _AXES["speed_m_s"][0])
    cells = {(p["keys"]["speed_m_s"], p["keys"]["period_s"]): p for p in group(study, "grid")}
    speeds, periods = (sorted(set(values)) for values in zip(*cells, strict=True))
    table = np.full((len(speeds), len(periods), 3), np.nan)
    for (speed, period), point in cells.items():
        table[speeds.index(speed), periods.index(period)] = 100 * _interval(point, _SHARE)
    shares = table[..., 0]
    lowest = 10 * np.floor(np.fmin.reduce(shares, axis=None, initial=80) / 10)
    image = ax.imshow(shares, cmap="cividis", vmin=lowest, vmax=100, origin="lower", aspect="auto")
    for row, column in np.argwhere(np.isfinite(shares)):
        share, _, high = table[row, column]
        colour = "white" if share < (lowest + 100) / 2 else "black"
        ax.text(
            column, row, f"{share:.0f} ± {high - share:.0f}", ha="center", va="center", color=colour
        )
    ax.figure.colorbar(image, ax=ax, label=_SHARE_LABEL)
    ax.set_xticks(range(len(periods)), [f"{1e3 * period:g}" for period in periods])
    ax.set_yticks(range(len(speeds)), [f"{speed:g}" for speed in speeds])
    ax.grid(False)
    return ax


def gain_against_age(study: Summary, ax: Axes | None = None) -> Axes:
    """From each optimiser's runs at the longest period. Age includes the latency and the travel."""
    ax = style.axes(ax, "time since the decision (ms)", "gain over rigid (bit/s/Hz)")
    ax.axhline(0, color=style.GREY, linewidth=0.8)
    longest = {point["keys"]["optimizer"]: point for point in group(study, "period")}
    for index, (name, point) in enumerate(reversed(longest.items())):
        table = np.reshape(point["gain_by_age"], (-1, 4))
        style.interval_line(ax, 1e3 * table[:, 0], table[:, 1:], index, _NAMES.get(name, name))
    style.legend(ax, columns=2)
    return ax


def _lines(
    ax: Axes, points: list[Summary], key: str, by: str, name: str, scale: float, offset: float = 0
) -> None:
    values = sorted({_AXES[key][1] * point["keys"][key] for point in points})
    for index, line in enumerate(sorted({point["keys"][by] for point in points}, reverse=True)):
        own = [point for point in points if point["keys"][by] == line]
        x = [_AXES[key][1] * point["keys"][key] for point in own]
        table = offset + scale * np.array([_interval(point, name) for point in own])
        style.interval_line(ax, x, table, index, _NAMES.get(line, line))
    if key in ("period_s", "morph_speed_m_s"):
        ax.set_xscale("log")
        ax.set_xticks(values, [f"{value:g}" for value in values])
        ax.minorticks_off()


def _interval(point: Summary, name: str) -> np.ndarray:
    return np.array(interval_of(point, name), float)
