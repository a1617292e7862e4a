"""A sweep's metrics against one of its axes, or against each other."""

import os
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from linksim.errors import LinksimError, suggestion
from linksim.logs import manifest
from linksim.logs.metrics import METRICS, Summary, interval_of, is_error_free
from linksim.logs.summary import summary
from linksim.plots import style

# A legend of more lines than these would hide the figure, and their looks would repeat.
_MOST_LINES = 12
# An axis whose values span more than this factor is drawn on a logarithmic scale.
_LOGARITHMIC_FROM = 30
_AXIS_NAMES = {
    "snr_db": "SNR (dB)",
    "tx.power_dbm": "transmit power (dBm)",
    "control.iterations": "iterations of the optimiser",
}


def sweep(
    runs: xr.Dataset | Summary | str | os.PathLike[str],
    name: str | None = None,
    against: str | tuple[str, ...] | None = None,
    *,
    along: str | tuple[str, ...] | None = None,
    ax: Axes | None = None,
    label: str | None = None,
    **keywords: Any,
) -> Axes:
    """Draw a metric of a sweep against an axis or another metric, with 95% intervals.

    `runs` is a sweep, a selection from one, its folder or its summary. `name` is a key of the
    summary's points, such as "bler": by default the goodput, or else the rate. `against` is by
    default the numeric axis with most values. If it is a metric, a line joins the points `along`
    an axis, by default that same one. Each setting of the other axes gets a line, whose name
    follows `label`. Further keywords go to matplotlib's `errorbar`.

    An error rate of zero has no place on a logarithmic axis. It is a hollow mark on the lower edge.
    """
    results = runs if isinstance(runs, dict) else summary(runs)
    if not results.get("vary"):
        raise LinksimError("This plot needs a sweep that still has an axis to draw against.")
    points, values = results["points"], _axis_values(results)
    known = _metrics_of(points)
    if name is not None and not isinstance(name, str):
        raise LinksimError('name is that of a metric, such as "ber". Pass an Axes as ax=.')
    name = name or next((each for each in METRICS if each in known), "runs")
    if name not in known:
        raise LinksimError(f"The sweep has no metric {name}. {suggestion(name, known)}")
    name, other = known[name], None if str(against) in values else known.get(str(against))
    if along is not None and other is None:
        raise LinksimError("along names the axis that a line follows when against is a metric.")
    axis = _chosen_axis(along if other else against, values, [] if other else list(known))
    ax = style.axes(ax, _AXIS_NAMES.get(axis, axis), "")
    style.metric_axis(ax.yaxis, name)
    lines = _lines(results, axis, label)
    for index, (title, line) in enumerate(lines.items()):
        # matplotlib leaves a label that starts with "_" out of the legend.
        look = {"label": f" {title}" if title.startswith("_") else title or None}
        if not _is_numeric(values[axis]) and "ls" not in keywords:
            look["linestyle"] = "none"
        if other is None:
            _against_axis(ax, line, name, look | keywords)
        else:
            x, y = _intervals(line, other), _intervals(line, name)
            style.interval_line(ax, x[:, 0], y, xerr=style.bars(x), **look | keywords)
            # Where lines join the points, the values on one of them tell the order of all.
            if index == 0 or not _is_numeric(values[axis]):
                _name_points(ax, axis, list(line), np.column_stack([x[:, 0], y[:, 0]]))
    if other is None:
        _scale_axis(ax, axis, values[axis])
    else:
        style.metric_axis(ax.xaxis, other)
        ax.margins(0.1)
    for metric, set_scale in ((name, ax.set_yscale), (other, ax.set_xscale)):
        if metric in ("ber", "bler") and any(point.get(metric) for point in points):
            set_scale("log")
    if 0 < len(ax.get_legend_handles_labels()[0]) <= _MOST_LINES:
        style.legend(ax)
    return ax


def figures(results: Summary, names: Sequence[str]) -> Iterator[style.Captioned]:
    """For a results page: those of these metrics that vary along a line, if the lines are few."""
    points, values = results["points"], _axis_values(results)
    lines = _lines(results, _chosen_axis(None, values, []), None).values() if values else ()
    for name in names if len(lines) <= _MOST_LINES else ():
        levels = ({each[name] for each in line.values() if name in each} for line in lines)
        if not any(len(own) > 1 for own in levels):
            continue
        caption = METRICS[name].label[0].upper() + METRICS[name].label[1:]
        if any(point["runs"] > 1 for point in points):
            caption += ", with 95% intervals over the seeds."
        elif METRICS[name].pooling == "errors":
            caption += " from one seed, with 95% intervals over its frames."
        else:
            caption += ", from one seed."
        if any(is_error_free(point, name) for point in points):
            caption += " A hollow mark on the lower edge is a point with no errors."
        yield caption, partial(sweep, results, name)


def _axis_values(results: Summary) -> dict[str, list[Any]]:
    return {
        axis: list(dict.fromkeys(manifest.label(each["keys"][axis]) for each in results["points"]))
        for axis in results["vary"]
    }


def _is_numeric(values: Sequence[Any]) -> bool:
    return all(type(value) in (int, float) for value in values)


def _metrics_of(points: list[Summary]) -> dict[str, str]:
    """The numbers that the points have. Each also goes by its dataset's name, and its label."""
    names = {
        name: name
        for point in points
        for name, value in point.items()
        if not isinstance(value, dict | list | str) and not name.endswith(("_low", "_high"))
    }
    datasets = {name.replace("_mean", "").replace("_median", ""): name for name in names}
    labels = {METRICS[name].label: name for name in reversed(names) if name in METRICS}
    return names | datasets | labels


def _chosen_axis(wanted: Any, values: dict[str, list[Any]], others: list[str]) -> str:
    """Keys that vary together are named by their tuple, or by any one of them."""
    if wanted is None:
        several = [axis for axis in values if len(values[axis]) > 1] or values
        return max(several, key=lambda axis: (_is_numeric(values[axis]), len(values[axis])))
    name = ",".join(map(str, wanted)) if isinstance(wanted, tuple | list) else str(wanted)
    for axis in values:
        if name in (axis, *axis.split(",")):
            return axis
    hint = suggestion(name, [*values, *others])
    raise LinksimError(f"{name} is not an axis{' or a metric' if others else ''} here. {hint}")


def _lines(results: Summary, axis: str, label: str | None) -> dict[str, dict[Any, Summary]]:
    """By the name of each setting of the other axes, its points by their values on this one."""
    points, values = results["points"], _axis_values(results)
    if _is_numeric(values[axis]):
        points = sorted(points, key=lambda point: point["keys"][axis])
    others = [other for other in values if other != axis and len(values[other]) > 1]
    # A name such as "otfs" speaks for itself in a legend, where a number needs its key.
    worded = [each for each in others if all(isinstance(p["keys"][each], str) for p in points)]
    lines: dict[str, dict[Any, Summary]] = {}
    for point in points:
        keys = {other: manifest.label(value) for other, value in point["keys"].items()}
        words = [keys[each] if each in worded else f"{each} = {keys[each]}" for each in others]
        lines.setdefault(", ".join(filter(None, [label, *words])), {})[keys[axis]] = point
    return lines


def _intervals(line: dict[Any, Summary], name: str) -> np.ndarray:
    """A metric [point, (estimate, low, high)], which is NaN where it has no errors."""
    table = np.array([interval_of(point, name) for point in line.values()], float)
    table[[is_error_free(point, name) for point in line.values()]] = np.nan
    return table


def _against_axis(ax: Axes, line: dict[Any, Summary], name: str, look: dict[str, Any]) -> None:
    # matplotlib gives each text its own place, which other sweeps on this Axes then share.
    x = list(line) if _is_numeric(list(line)) else [str(value) for value in line]
    colour = style.interval_line(ax, x, _intervals(line, name), **look)
    if (clean := np.array([is_error_free(point, name) for point in line.values()])).any():
        edge = np.array(x)[clean], np.zeros(clean.sum())
        on_axis = ax.get_xaxis_transform()
        ax.plot(*edge, "v", color=colour, fillstyle="none", transform=on_axis, clip_on=False)


def _name_points(ax: Axes, axis: str, values: list[Any], places: np.ndarray) -> None:
    texts = style.distinct(list(map(str, values)), 20)
    if _is_numeric(values):
        texts[0] = f"{axis} = {texts[0]}"
    for text, place in zip(texts, places, strict=True):
        style.annotate(ax, text, place)


def _scale_axis(ax: Axes, axis: str, values: list[Any]) -> None:
    if not _is_numeric(values):
        crowded = sum(len(str(value)) + 2 for value in values) > 45
        for text in ax.get_xticklabels():
            text.set(parse_math=False, **({"rotation": 20, "ha": "right"} if crowded else {}))
    elif 0 < _LOGARITHMIC_FROM * min(values) < max(values) and "_db" not in axis:
        ax.set_xscale("log")
    elif all(isinstance(value, int) for value in values):
        ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
