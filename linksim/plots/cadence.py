"""Figures of a cadence study, from what `linksim.cadence` returns.

Every bar is the interval that the study's tables give for the same metric.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis

from linksim.logs import cadence_tables as tables
from linksim.logs.cadence_tables import gain_key, group
from linksim.logs.metrics import Summary, formatted, interval_of, is_uncertain, milliseconds
from linksim.plots import style

_AXES = {
    "period_s": ("re-optimisation period (ms)", 1e3),
    "speed_m_s": ("speed of the fastest mover (m/s)", 1),
    "morph_speed_m_s": ("actuator speed (m/s)", 1),
    "latency_s": ("latency (ms)", 1e3),
    "snr_db": ("SNR (dB)", 1),
}
_KNOWLEDGE = {"perfect": "true paths", "estimated": "estimated paths"}
_MOST_TICKS = 10  # More labels would touch.
# By file name: the group of points that a figure needs, and its caption.
NAMES = {
    "rivals": ("flat", "Each array's gain on the same scenes. Rigid arrays are grey."),
    "rate_against_period": ("period", "Each period's gain. Bands are the rigid rivals'."),
    "share_against_period": ("verdict", "A bar wholly above the line keeps enough."),
    "rivals_sensing": ("flat", "The paths that MUSIC finds with each array."),
    "gain_against_age": ("period", "The gain against a shape's age, at the longest period."),
    "optimizers": ("optimizer", "The optimisers, at the scenario's period."),
    "parts": ("part", "Your parts, each against flat on the same link."),
    "period_speed_map": ("grid", "The effect of the period at each speed."),
    "share_against_speed": ("speed_m_s", "The effect of the scene's speed."),
    "share_against_actuator": ("morph_speed_m_s", "The effect of the actuator's speed."),
    "share_against_latency": ("latency_s", "The effect of the latency."),
    "share_against_snr": ("knowledge", "True paths beside estimated ones."),
}


def pictures(study: Summary) -> Iterator[tuple[str, str, Callable[..., Any]]]:
    """A file name, a caption and a function that draws on an Axes, for each figure with data.

    A figure needs at least two points to compare.
    """
    arrays, periods, grid = tables.contenders(study), tables.periods(study), group(study, "grid")
    names = [tables.contender_name(study, point) for point in arrays]
    # Each with the number of points along its shorter axis.
    special: dict[str, tuple[Callable[..., Any], int]] = {
        "rivals": (partial(_dots, study, arrays, names, gain_key(study)), len(arrays)),
        "rate_against_period": (partial(rate_against_period, study), len(periods)),
        "share_against_period": (
            partial(share_against_period, study),
            sum(point.get("share_of_best_gain") is not None for point in periods),
        ),
        "rivals_sensing": (
            partial(_dots, study, arrays, names, "found_share"),
            sum(point.get("found_share") is not None for point in arrays),
        ),
        "gain_against_age": (
            partial(gain_against_age, study),
            len(periods[-1]["gain_by_age"]) if periods else 0,
        ),
        "period_speed_map": (
            partial(period_speed_map, study),
            min(len({point["keys"][key] for point in grid}) for key in ("speed_m_s", "period_s")),
        ),
    }
    for name, (needed, caption) in NAMES.items():
        points = group(study, needed)
        draw, count = special.get(name, (partial(along, study, needed), len(points)))
        if points and count > 1:
            brief_s = tables.brief_s(study, points)
            runs = f" These runs last {milliseconds(brief_s)}." if brief_s else ""
            yield name, f"{caption} Intervals are 95%, over the seeds.{runs}", draw


def rate_against_period(study: Summary, ax: Axes | None = None) -> Axes:
    """The gain in rate, or in goodput on a coded link. The rivals' intervals are bands."""
    gain = gain_key(study)
    ax = _lines(study, ax, _judged(study), "period_s", "optimizer", gain)
    for name, colour, line in (("wide", style.COLOURS[5], "--"), ("fixed", style.GREY, ":")):
        if point := study.get("rivals", {}).get(name):
            middle, low, high = _interval(point, gain)
            ax.axhspan(low, high, color=colour, alpha=0.15, linewidth=0)
            label = tables.contender_name(study, point)
            ax.axhline(middle, color=colour, linestyle=line, label=label)
    style.legend(ax, columns=3)
    return ax


def share_against_period(study: Summary, ax: Axes | None = None) -> Axes:
    """A bar with no lower end is an arrow, which runs to the bottom of the figure."""
    points, name = tables.periods(study), "share_of_best_gain"
    ax = _lines(study, ax, points, "period_s", "optimizer", name)
    ax.axhline(study["keep"], color=style.GREY, linestyle="--", label="the share to keep")
    if unbounded := [point for point in points if point.get(f"{name}_low") is None]:
        bottom = min(ax.get_ylim()[0], 0)
        x = [1e3 * point["keys"]["period_s"] for point in unbounded]
        ax.vlines(x, bottom, [point[name] for point in unbounded], style.BLUE, linewidth=0.8)
        ax.plot(x, [bottom] * len(x), "v", color=style.BLUE, label="no lower end")
    style.legend(ax)
    return ax


def along(study: Summary, axis: str, ax: Axes | None = None) -> Axes:
    """The points of one of the study's groups."""
    points = group(study, axis)
    name = gain_key(study) if axis == "part" else _side_metric(study, points)
    key, by = ("snr_db", "csi") if axis == "knowledge" else (axis, "optimizer")
    if axis in ("optimizer", "part"):
        return _dots(study, points, tables.names_within(points), name, ax)
    if len({point["keys"][key] for point in points}) == 1:
        return _dots(study, points, [_line_name(by, p["keys"][by]) for p in points], name, ax)
    style.legend(ax := _lines(study, ax, points, key, by, name))
    return ax


def period_speed_map(study: Summary, ax: Axes | None = None) -> Axes:
    points = group(study, "grid")
    ax = style.axes(ax, _AXES["period_s"][0], _AXES["speed_m_s"][0])
    name = _side_metric(study, points)
    cells = {(point["keys"]["speed_m_s"], point["keys"]["period_s"]): point for point in points}
    speeds, periods = (sorted(set(values)) for values in zip(*cells, strict=True))
    table = np.full((len(speeds), len(periods)), np.nan)
    for (speed, period), point in cells.items():
        table[speeds.index(speed), periods.index(period)] = _interval(point, name)[0]
    image = ax.imshow(table, cmap="cividis", origin="lower", aspect="auto")
    _label(study, ax.figure.colorbar(image, ax=ax).ax.yaxis, name)
    for row, column in np.argwhere(np.isfinite(table)):
        text = formatted(cells[speeds[row], periods[column]], name)
        colour = "white" if image.norm(table[row, column]) < 0.5 else "black"
        ax.text(column, row, text, ha="center", va="center", color=colour, size="x-small")
    ax.set_xticks(range(len(periods)), [f"{1e3 * period:g}" for period in periods])
    ax.set_yticks(range(len(speeds)), [f"{speed:g}" for speed in speeds])
    ax.grid(False)
    return ax


def gain_against_age(study: Summary, ax: Axes | None = None) -> Axes:
    """From each optimiser's runs at the longest period. Age includes the latency and the travel."""
    ax = style.axes(ax, "time since the decision (ms)", tables.heading(study, gain_key(study)))
    ax.axhline(0, color=style.GREY, linewidth=0.8)
    longest = {point["keys"]["optimizer"]: point for point in _judged(study)}
    for name in sorted(longest, reverse=True):
        table = np.reshape(longest[name]["gain_by_age"], (-1, 4))
        style.interval_line(ax, 1e3 * table[:, 0], table[:, 1:], label=name)
    style.legend(ax, columns=2)
    return ax


def _judged(study: Summary) -> list[Summary]:
    """Every optimiser's points at the periods that the verdict compares."""
    periods = {point["keys"]["period_s"] for point in tables.periods(study)}
    return [point for point in group(study, "period") if point["keys"]["period_s"] in periods]


def _side_metric(study: Summary, points: list[Summary]) -> str:
    """The share of the ideal gain. Where that says nothing, or of the goodput, the gain itself."""
    name = "share_of_ideal_gain"
    vague = any(point.get(name) is None or is_uncertain(point, name) for point in points)
    return gain_key(study) if vague or study.get("measure") == "goodput" else name


def _lines(
    study: Summary, ax: Axes | None, points: list[Summary], key: str, by: str, name: str
) -> Axes:
    """A metric against a key, with a line for each value of the key `by`."""
    x_label, scale = _AXES[key]
    ax = style.axes(ax, x_label, "")
    _label(study, ax.yaxis, name)
    if name != "share_of_best_gain":
        ax.axhline(0, color=style.GREY, linewidth=0.8)
    for line in sorted({point["keys"][by] for point in points}, reverse=True):
        own = [point for point in points if point["keys"][by] == line]
        x = [scale * point["keys"][key] for point in own]
        intervals = [interval_of(point, name) for point in own]
        style.interval_line(ax, x, intervals, label=_line_name(by, line))
    if key in ("period_s", "morph_speed_m_s"):
        values = sorted({scale * point["keys"][key] for point in points})
        values = values[:: math.ceil(len(values) / _MOST_TICKS)]
        ax.set_xscale("log")
        ax.set_xticks(values, [f"{value:g}" for value in values])
        ax.minorticks_off()
    return ax


def _dots(
    study: Summary, points: list[Summary], names: list[str], name: str, ax: Axes | None = None
) -> Axes:
    """A row for each point. Rigid arrays are grey."""
    ax = style.axes(ax, "", "")
    _label(study, ax.xaxis, name)
    ax.axvline(0, color=style.GREY, linewidth=0.8)
    for row, point in enumerate(points):
        interval = _interval(point, name)
        colour = style.GREY if point["keys"]["policy"] == "rigid" else style.BLUE
        ax.errorbar(interval[0], row, None, style.bars([interval]), "o", color=colour, capsize=3)
    ax.set_yticks(range(len(names)), style.distinct(names, 44), parse_math=False)
    ax.set_ylim(len(points) - 0.5, -0.5)
    return ax


def _label(study: Summary, axis: Axis, name: str) -> None:
    style.metric_axis(axis, name)
    axis.set_label_text(tables.heading(study, name))


def _line_name(key: str, value: str) -> str:
    return _KNOWLEDGE[value] if key == "csi" else value


def _interval(point: Summary, name: str) -> np.ndarray:
    return np.array(interval_of(point, name), float)
