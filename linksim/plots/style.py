"""What all figures share: colours, axes, legends, and ways to draw very many frames."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from linksim.errors import LinksimError

# Okabe and Ito's palette, which stays distinct under every common colour blindness.
BLUE, RED, SKY = "#0072B2", "#D55E00", "#56B4E9"
COLOURS = (BLUE, "#E69F00", "#009E73", RED, SKY, "#CC79A7")
GREY = "#595959"
MARKERS = "os^Dv"
LINES = ("-", "--", "-.", ":")
MOST_NAMED = 8

_BINS = 200
_MOST_POINTS = 600


def colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def figure(width: float = 6.4, height: float = 4.0) -> Figure:
    """One that pyplot does not know of, so it needs no screen and no closing."""
    return Figure(figsize=(width, height), dpi=130, layout="constrained")


@contextmanager
def any_script() -> Iterator[None]:
    """A name in a script that the font lacks is drawn as boxes, which is warning enough."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


def axes(ax: Axes | None, x_label: str, y_label: str, projection: str | None = None) -> Any:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.figure(layout="constrained").add_subplot(projection=projection)
    ax.set(xlabel=x_label, ylabel=y_label)
    ax.grid(alpha=0.25)
    return ax


def legend(ax: Axes, extra: Sequence[Artist] = (), columns: int = 4) -> None:
    """Above the axes, where it hides nothing. Labels are shown as typed, never as mathematics."""
    handles = [*ax.get_legend_handles_labels()[0], *extra]
    box = ax.legend(
        handles,
        [shortened(str(handle.get_label())) for handle in handles],
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=columns,
        frameon=False,
        fontsize="small",
        columnspacing=1.2,
        borderaxespad=0.2,
    )
    for text in box.get_texts():
        text.set_parse_math(False)


def shortened(name: str, most: int = 32) -> str:
    name = " ".join(name.split())
    return name if len(name) <= most else name[: most - 1] + "…"


def require(log: xr.Dataset, name: str, cure: str) -> None:
    if name not in log:
        raise LinksimError(f"The log has no {name}. Run it with {cure}.")
    if log["time_s"].dims != ("frame",):
        raise LinksimError("This plot takes one run. Choose one of the sweep's with .sel().")
    if not log.sizes["frame"]:
        raise LinksimError("The log has no frames to draw.")


def thinned(log: xr.Dataset) -> xr.Dataset:
    """Evenly spaced frames, few enough to draw one by one."""
    return log.isel(frame=slice(None, None, -(-log.sizes["frame"] // _MOST_POINTS)))


def bins(values: np.ndarray) -> list[np.ndarray]:
    """Runs of consecutive frames, each as wide as a line."""
    return np.array_split(values, min(len(values), _BINS))


def time_axis(log: xr.Dataset) -> tuple[float, str]:
    """The factor from seconds to the unit that suits the run, and the axis label."""
    return (1e3, "time (ms)") if float(log["time_s"].variable[-1]) < 2 else (1.0, "time (s)")


def interval_line(
    ax: Axes,
    x: Sequence[Any] | np.ndarray,
    values: np.ndarray,
    index: int,
    label: str | None = None,
) -> None:
    """Points [x, (estimate, low, high)] with their error bars."""
    middle, low, high = np.array(values, float).T
    ax.errorbar(
        x,
        middle,
        np.nan_to_num([middle - low, high - middle]).clip(0),
        color=colour(index),
        marker=MARKERS[index % len(MARKERS)],
        linestyle=LINES[index % len(LINES)],
        markersize=4,
        capsize=2,
        elinewidth=0.8,
        label=label,
    )
