"""A sweep's figures against one of its varied keys."""

import numpy as np
from matplotlib.axes import Axes

from linksim.logs.manifest import label
from linksim.logs.summary import Summary, interval_of
from linksim.logs.tables import SWEEP_COLUMNS
from linksim.plots import style

_MOST_LINES = 12


def against_key(figures: Summary, ax: Axes | None = None, *, name: str) -> Axes:
    """Along the key with most values, with a line for each setting of the other keys."""
    points = figures["points"]
    values = {
        key: list(dict.fromkeys(label(point["keys"][key]) for point in points))
        for key in figures["vary"]
    }
    numeric = {key: all(type(value) in (int, float) for value in values[key]) for key in values}
    key = max(values, key=lambda key: (numeric[key], len(values[key])))
    ax = style.axes(ax, key, SWEEP_COLUMNS[name][0])
    lines: dict[str, dict[float, list[float | None]]] = {}
    for point in points:
        others = ", ".join(str(label(value)) for k, value in point["keys"].items() if k != key)
        value = label(point["keys"][key])
        x = value if numeric[key] else values[key].index(value)
        lines.setdefault(others, {})[x] = interval_of(point, name)
    for index, (others, line) in enumerate(lines.items()):
        x_values = sorted(line)
        style.interval_line(
            ax, x_values, np.array([line[x] for x in x_values]), index, f" {others}"
        )
    if not numeric[key]:
        names = [style.shortened(str(value), 20) for value in values[key]]
        ax.set_xticks(range(len(names)), names, parse_math=False)
    elif min(values[key]) > 0 and max(values[key]) > 30 * min(values[key]):
        ax.set_xscale("log")
    if name == "ber" and any(point.get(name) for point in points):
        ax.set_yscale("log")
    if 1 < len(lines) <= _MOST_LINES:
        style.legend(ax)
    return ax
