"""What all figures share: colours, axes, legends, and ways to draw very many frames."""

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal
from weakref import WeakKeyDictionary

import numpy as np
import xarray as xr
from matplotlib import rc_context
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.cbook import normalize_kwargs
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter
from numpy.typing import ArrayLike

from linksim.errors import LinksimError
from linksim.logs.metrics import METRICS
from linksim.logs.placing import new_file
from linksim.logs.selection import column, one_run, parts_of, scenario_of

# Okabe and Ito's palette, which stays distinct under every common colour blindness.
BLUE, RED, SKY = "#0072B2", "#D55E00", "#56B4E9"
COLOURS = (BLUE, "#E69F00", "#009E73", RED, SKY, "#CC79A7")
GREY = "#595959"
MARKERS = "os^Dv"
LINES = ("-", "--", "-.", ":")
MOST_NAMED = 8

Against = Literal["time", "position"]
Captioned = tuple[str, Callable[..., Any]]
"""A figure's caption, and a function that draws it on the Axes it is given."""

# A figure is about 600 dots wide, and a line three. More points than these could not be told apart.
_BINS = 200
_MOST_POINTS = 600
# The width of a legend's handle with its gaps, and that of one letter in its small font.
_HANDLE_INCHES, _LETTER_INCHES = 0.5, 0.065
_TIME_UNITS = {"time (ms)": 1e3, "time (s)": 1.0}
_ROUTE_LABEL = "position along the route (m)"
# Kept apart from the Axes' own label, which a user may change between two runs.
_X_LABELS: WeakKeyDictionary[Axes, str] = WeakKeyDictionary()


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


def metric_axis(axis: Axis, name: str) -> None:
    """Label an axis with a summary's metric. A share is drawn as a fraction, and read in %."""
    axis.set_label_text(METRICS[name].heading if name in METRICS else name)
    if name in METRICS and METRICS[name].unit == "%":
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{round(100 * value, 9):zg}%"))


def legend(
    ax: Axes, extra: Sequence[Artist] = (), columns: int = 4, title: str | None = None
) -> None:
    """Above the axes, where it hides nothing. Labels are shown as typed, never as mathematics."""
    handles = [*ax.get_legend_handles_labels()[0], *extra]
    inches = 1.05 * ax.bbox.width / ax.figure.dpi
    letters = max(int((inches - _HANDLE_INCHES) / _LETTER_INCHES), 24)
    names = distinct([str(handle.get_label()) for handle in handles], letters)
    while columns > 1 and _legend_inches(names, columns) > inches:
        columns -= 1
    box = ax.legend(
        handles,
        names,
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=columns,
        frameon=False,
        fontsize="small",
        columnspacing=1.2,
        borderaxespad=0.2,
        title=title,
        title_fontsize="small",
        alignment="left",
    )
    for text in box.get_texts():
        text.set_parse_math(False)


def _legend_inches(names: list[str], columns: int) -> float:
    """About how wide a legend is, before there is a renderer to ask."""
    parts = np.array_split([len(name) for name in names], columns)
    return sum(_HANDLE_INCHES + _LETTER_INCHES * part.max() for part in parts if len(part))


def shortened(name: str, most: int = 32) -> str:
    name = " ".join(name.split())
    return name if len(name) <= most else name[: most - 1] + "…"


def distinct(names: Sequence[str], most: int = 32) -> list[str]:
    """Shortened names. Those that would be cut alike keep the place where they part instead."""
    short, kept = [shortened(name, most) for name in names], []
    for name, cut in zip(names, short, strict=True):
        alike = {other for other, own in zip(names, short, strict=True) if own == cut}
        if len(alike) > 1:
            shared = max(n for n in range(len(name) + 1) if len({each[:n] for each in alike}) == 1)
            start = max(shared - most // 6, most // 3)
            cut = shortened(f"{name[: most // 3]}…{name[start:]}", most)
        kept.append(cut)
    clash = len(set(kept)) < len(set(names))
    return [f"{index}: {cut}" for index, cut in enumerate(kept, 1)] if clash else kept


def look(ax: Axes, keywords: Mapping[str, Any], **defaults: Any) -> dict[str, Any]:
    """A line's keywords: the user's, then the defaults, then a colour that the Axes lacks."""
    used = {to_hex(line.get_color()) for line in ax.lines}
    free = next((each for each in COLOURS if each.lower() not in used), colour(len(ax.lines)))
    given = normalize_kwargs(dict(keywords), Line2D)
    return {"color": free} | normalize_kwargs(defaults, Line2D) | given


def named(label: str | None, part: str) -> str:
    """The legend's name for one part of a run that the user may have labelled."""
    return part if label is None else f"{label}: {part}"


def annotate(ax: Axes, text: str, at: Any, offset: tuple[int, int] = (4, 5)) -> None:
    """A name beside a point, shown as typed. The offset is in points."""
    ax.annotate(text, at[:2], offset, textcoords="offset points", size="small", parse_math=False)


def colour_bar(ax: Axes, image: Any, label: str) -> None:
    """Beside a map, which needs no grid."""
    ax.figure.colorbar(image, cax=ax.inset_axes((1.02, 0, 0.03, 1)), label=label)
    ax.grid(False)


def mark_on_map(ax: Axes, x: np.ndarray, y: np.ndarray, label: str, *, is_truth: bool) -> None:
    """Rings for the truth and crosses for estimates, in colours that stand out on a dark map."""
    form, size, ink = ("o", 12, "#FF6A3D") if is_truth else ("x", 6, SKY)
    ax.plot(x, y, form, color=ink, fillstyle="none", ms=size, markeredgewidth=1.5, label=label)


def save(picture: Figure, path: Path, overwrite: bool, **keywords: Any) -> None:
    """Write a figure in the format that the suffix names. Journals ask for TrueType in a PDF."""
    if (form := path.suffix.lower()[1:]) not in ("png", "pdf", "svg"):
        raise LinksimError(f"{path} must end in .png, .pdf or .svg.")
    undated = {"CreationDate": None} if form == "pdf" else None
    with new_file(path, overwrite) as scratch, any_script(), rc_context({"pdf.fonttype": 42}):
        picture.savefig(scratch, format=form, metadata=undated, **keywords)


def require(log: xr.Dataset, name: str, cure: str) -> xr.Dataset:
    """The one run to draw, if it has frames and the variable `name`. `cure` says how to get it."""
    if not isinstance(log, xr.Dataset) or "scenario" not in log.attrs:
        raise LinksimError("A plot takes a loaded log, with its attributes: linksim.load(path).")
    log = one_run(log)
    if not log.sizes.get("frame"):
        raise LinksimError("The log has no frames to draw.")
    if name not in log:
        raise LinksimError(f"The log has no {name}. Run it with {cure}.")
    return log


def is_drawn_anew(log: xr.Dataset) -> bool:
    """Whether each frame of a run has a channel of its own, which owes nothing to the last."""
    return scenario_of(log).channel.kind == "random" and "paths" not in parts_of(log)


def thinned(log: xr.Dataset) -> xr.Dataset:
    """Evenly spaced frames, few enough to draw one by one."""
    return log.isel(frame=slice(None, None, -(-log.sizes["frame"] // _MOST_POINTS)))


def bins(values: np.ndarray, fewest: int = 1) -> list[np.ndarray]:
    """Runs of consecutive frames, about as wide as a line, and of at least `fewest` frames."""
    return np.array_split(values, np.clip(len(values) // fewest, 1, _BINS))


def over_run(
    log: xr.Dataset, ax: Axes | None, y_label: str, against: Against = "time"
) -> tuple[Axes, Callable[[np.ndarray], np.ndarray]]:
    """Axes with the time or the route along x, and the function from seconds to their x.

    A time's unit is that of the Axes, or of one that shares its x, and otherwise suits the run.
    """
    if against not in ("time", "position"):
        raise LinksimError(f'against must be "time" or "position", not {against!r}.')
    sharing = [] if ax is None else ax.get_shared_x_axes().get_siblings(ax)
    drawn = [_X_LABELS[each] for each in sharing if each in _X_LABELS and each.has_data()]
    suited = "time (ms)" if float(log["time_s"].variable[-1]) < 2 else "time (s)"
    label = drawn[0] if drawn else suited if against == "time" else _ROUTE_LABEL
    if (label == _ROUTE_LABEL) != (against == "position"):
        raise LinksimError(f'These Axes have the {label} along x, so against="{against}" misfits.')
    if against == "position":
        require(log, "route_m", "a terminal that moves, among scatterers or on a series of paths")
    _X_LABELS[ax := axes(ax, label, y_label)] = label

    def place(time_s: np.ndarray) -> np.ndarray:
        if against == "time":
            return time_s * _TIME_UNITS[label]
        return np.interp(time_s, column(log, "time_s"), column(log, "route_m"))

    return ax, place


def bars(intervals: ArrayLike) -> np.ndarray | None:
    """The lengths of the error bars of [point, (estimate, low, high)], if any point has one."""
    middle, low, high = np.array(intervals, float).T
    return None if np.isnan(high).all() else np.nan_to_num([middle - low, high - middle]).clip(0)


def interval_line(ax: Axes, x: Any, intervals: ArrayLike, **keywords: Any) -> Any:
    """Points [x, (estimate, low, high)] with error bars, in the next look. Returns the colour."""
    index = len(ax.containers)
    usual = {"marker": MARKERS[index % len(MARKERS)], "ls": LINES[index % len(LINES)], "ms": 4}
    own = look(ax, keywords, capsize=2, elinewidth=0.8, **usual)
    ax.errorbar(x, np.array(intervals, float)[:, 0], bars(intervals), **own)
    return own["color"]
