"""The link over a run: goodput, rate, SNR, streams and MCS, errors and element positions.

Each plot is drawn `against` the time, or the position along a terminal's route. It takes a `label`
for the legend and the keywords of a matplotlib line, so that several runs can share an Axes.
"""

from collections.abc import Callable
from typing import Any, Literal

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from linksim.errors import LinksimError
from linksim.logs.selection import column, displacements_m, is_coded, received_snr_db, scenario_of
from linksim.plots import geometry, style
from linksim.plots.style import Against

Unit = Literal["bit/s/Hz", "Mbit/s"]

_CODED = 'link.coding = "ldpc"'
# More marks of updates than these would merge into a bar.
_MOST_MARKS = 150
# One block is all or nothing, so goodput and block errors are averaged over at least this many.
BLOCKS_IN_A_BIN = 20


def goodput(
    log: xr.Dataset,
    ax: Axes | None = None,
    *,
    against: Against = "time",
    unit: Unit = "bit/s/Hz",
    label: str | None = None,
    **keywords: Any,
) -> Axes:
    """The payload that arrived, beside that of the flat twin, with the updates marked."""
    log = style.require(log, "goodput_bps_hz", _CODED)
    factor = _factor(log, unit)
    ax, place = style.over_run(log, ax, f"goodput ({unit})", against)
    x = place(_means(log, "time_s", BLOCKS_IN_A_BIN))
    lines = _beside_rigid(log, ax, "goodput_bps_hz", label, keywords, _marker(x))
    for name, look in lines.items():
        ax.plot(x, factor * _means(log, name, BLOCKS_IN_A_BIN), **look)
    _mark_updates(log, ax, place, label, lines)
    style.legend(ax)
    return ax


def rate(
    log: xr.Dataset,
    ax: Axes | None = None,
    *,
    against: Against = "time",
    unit: Unit = "bit/s/Hz",
    label: str | None = None,
    **keywords: Any,
) -> Axes:
    """The rate beside that of flat surfaces, with the updates marked.

    Bands span the 5th to 95th percentile of the frames that each point averages.
    """
    log = style.require(log, "rate_bps_hz", '"rate" in metrics')
    factor = _factor(log, unit)
    ax, place = style.over_run(log, ax, f"rate ({unit})", against)
    x = place(_means(log, "time_s"))
    lines = _beside_rigid(log, ax, "rate_bps_hz", label, keywords, _marker(x))
    for name, look in lines.items():
        parts = style.bins(factor * column(log, name))
        low, high = np.transpose([np.percentile(part, (5, 95)) for part in parts])
        ax.fill_between(x, low, high, color=look["color"], alpha=0.2, linewidth=0)
        ax.plot(x, [part.mean() for part in parts], **look)
    _mark_updates(log, ax, place, label, lines)
    style.legend(ax)
    return ax


def rate_distribution(
    log: xr.Dataset, ax: Axes | None = None, *, label: str | None = None, **keywords: Any
) -> Axes:
    """The share of frames below each rate."""
    log = style.require(log, "rate_bps_hz", '"rate" in metrics')
    ax = style.axes(ax, "rate (bit/s/Hz)", "share of frames below")
    shares = np.linspace(0, 1, 501)
    for name, look in _beside_rigid(log, ax, "rate_bps_hz", label, keywords, "").items():
        ax.plot(np.quantile(column(log, name), shares, method="inverted_cdf"), shares, **look)
    style.legend(ax)
    return ax


def snr(
    log: xr.Dataset,
    ax: Axes | None = None,
    *,
    against: Against = "time",
    label: str | None = None,
    **keywords: Any,
) -> Axes:
    """The SNR between isotropic elements, before fading. A gap is a stretch without a path."""
    log = style.require(log, "path_gain_re", "any scenario")
    if (values := received_snr_db(log)) is None:
        raise LinksimError("On a random or a CDL channel the SNR is snr_db throughout.")
    return _level(log, ax, "SNR (dB)", values, against, label, keywords)


def path_loss(
    log: xr.Dataset,
    ax: Axes | None = None,
    *,
    against: Against = "time",
    label: str | None = None,
    **keywords: Any,
) -> Axes:
    """The path loss of a link budget, between isotropic elements and before fading."""
    log = style.require(log, "path_loss_db", "tx.power_dbm")
    return _level(log, ax, "path loss (dB)", column(log, "path_loss_db"), against, label, keywords)


def streams(
    log: xr.Dataset,
    ax: Axes | None = None,
    *,
    against: Against = "time",
    label: str | None = None,
    **keywords: Any,
) -> Axes:
    """The rank, which is the number of streams that a coded link sends, over time."""
    return _choices(log, ax, "streams", against, label, keywords)


def mcs(
    log: xr.Dataset,
    ax: Axes | None = None,
    *,
    against: Against = "time",
    label: str | None = None,
    **keywords: Any,
) -> Axes:
    """The index of a coded link's modulation and coding scheme (MCS), over time."""
    return _choices(log, ax, "mcs", against, label, keywords)


def block_errors(
    log: xr.Dataset,
    ax: Axes | None = None,
    *,
    against: Against = "time",
    label: str | None = None,
    **keywords: Any,
) -> Axes:
    """The share of transport blocks that were lost, over time."""
    log = style.require(log, "block_error", _CODED)
    ax, place = style.over_run(log, ax, "block error rate", against)
    x = place(_means(log, "time_s", BLOCKS_IN_A_BIN))
    look = style.look(ax, keywords, label=label, marker=_marker(x))
    ax.plot(x, _means(log, "block_error", BLOCKS_IN_A_BIN), **look)
    if label is not None:
        style.legend(ax)
    return ax


def bit_errors(
    log: xr.Dataset,
    ax: Axes | None = None,
    *,
    against: Against = "time",
    label: str | None = None,
    **keywords: Any,
) -> Axes:
    """The bit error rate over time. Stretches without any error are marked along the bottom."""
    log = style.require(log, "bit_errors", '"errors" in metrics')
    name = "bit error rate before decoding" if is_coded(log) else "bit error rate"
    ax, place = style.over_run(log, ax, name, against)
    x = place(_means(log, "time_s"))
    errors, bits = (
        np.array([part.sum() for part in style.bins(column(log, name))])
        for name in ("bit_errors", "bits")
    )
    clean, lowest = errors == 0, 0.2 / max(bits.max(), 1)
    ax.set(yscale="log", ylim=(min(lowest, ax.get_ylim()[0]) if ax.lines else lowest, 1))
    look = style.look(ax, keywords, marker=".", linestyle="", label=label or "with errors")
    ax.plot(x[~clean], errors[~clean] / bits[~clean], **look)
    if clean.any():
        name = style.named(label, f"no error in {bits[clean].min():,.0f} bits")
        _mark(ax, x[clean], marker="|", color=look["color"], label=name)
    style.legend(ax)
    return ax


def elements(
    log: xr.Dataset,
    ax: Axes | None = None,
    *,
    end: geometry.End = "rx",
    axis: geometry.Way | None = None,
    against: Against = "time",
    label: str | None = None,
    **keywords: Any,
) -> Axes:
    """Each element's distance from rest along one axis, over time. A labelled run has one colour.

    The axis is by default the normal, unless the elements only slide.
    """
    log = style.require(log, f"{end}_shape_m", 'end="tx" or "rx"')
    way = axis or next(iter(geometry.axes_used(log, end)), "normal")
    if way not in geometry.AXES:
        raise LinksimError(f'axis must be "normal", "across" or "upward", not {axis!r}.')
    ax, place = style.over_run(log, ax, f"{end} elements, {way} (mm)", against)
    few = style.thinned(log)
    x = place(few["time_s"].values)
    shapes = 1e3 * displacements_m(few, end)[..., geometry.AXES[way]]
    # Lines between far-apart samples would hide everything: draw such shapes as dots.
    jumpy = np.abs(np.diff(shapes, axis=0)).sum() > 0.1 * np.ptp(shapes) * shapes.size
    run_colour, marker = style.look(ax, {})["color"], "." if jumpy else ""
    for index, positions in enumerate(shapes.T):
        line = "" if jumpy else style.LINES[index // len(style.COLOURS) % len(style.LINES)]
        own: dict[str, Any] = {"color": style.colour(index), "label": str(index)}
        if label is not None:
            own = {"color": run_colour, "label": None if index else label}
        look = style.look(ax, keywords, ls=line, marker=marker, lw=1.2, ms=2, **own)
        ax.plot(x, positions, **look)
    if shapes.shape[1] <= 9 or label is not None:
        style.legend(ax, columns=5, title="element" if label is None else None)
    return ax


def _factor(log: xr.Dataset, unit: Unit) -> float:
    """From bit/s/Hz to this unit."""
    if unit not in ("bit/s/Hz", "Mbit/s"):
        raise LinksimError(f'unit must be "bit/s/Hz" or "Mbit/s", not {unit!r}.')
    return scenario_of(log).bandwidth_hz / 1e6 if unit == "Mbit/s" else 1.0


def _level(
    log: xr.Dataset,
    ax: Axes | None,
    name: str,
    values_db: np.ndarray,
    against: Against,
    label: str | None,
    keywords: dict[str, Any],
) -> Axes:
    ax, place = style.over_run(log, ax, name, against)
    x = place(_means(log, "time_s"))
    means_db = [part.mean() for part in style.bins(values_db)]
    ax.plot(x, means_db, **style.look(ax, keywords, label=label, marker=_marker(x)))
    if label is not None:
        style.legend(ax)
    return ax


def _means(log: xr.Dataset, name: str, fewest: int = 1) -> np.ndarray:
    return np.array([part.mean() for part in style.bins(column(log, name), fewest)])


def _marker(x: np.ndarray) -> str:
    return "o" if len(x) < 9 else ""


def _beside_rigid(
    log: xr.Dataset, ax: Axes, name: str, label: str | None, keywords: dict[str, Any], marker: str
) -> dict[str, dict[str, Any]]:
    """The line keywords of a variable's flat counterpart, if that differs, and then its own."""
    movement = _movement(log)
    own = style.look(ax, keywords, label=movement if label is None else label, marker=marker)
    if f"rigid_{name}" not in log or movement == "rigid":
        return {name: own}
    rigid = own | {"linestyle": "--", "label": style.named(label, "rigid")}
    if label is None:
        rigid["color"] = style.GREY
    else:
        rigid["alpha"] = 0.6 * (own.get("alpha") or 1)
    return {f"rigid_{name}": rigid, name: own}


def _movement(log: xr.Dataset) -> str:
    """What the run's elements do, as a legend names it."""
    ends = [end for end in ("tx", "rx") if f"{end}_shape_m" in log]
    used = [each for end in ends for each in geometry.axes_used(log, end).items()]
    ways = sorted({"morphing" if axis == "normal" else "sliding" for axis, moves in used if moves})
    if ways:
        return " and ".join(ways)
    return "one fixed shape" if used else "rigid" if ends else "this run"


def _choices(
    log: xr.Dataset,
    ax: Axes | None,
    name: str,
    against: Against,
    label: str | None,
    keywords: dict[str, Any],
) -> Axes:
    """Steps at each bin's median, so that every level is one that was sent, and the bin's range."""
    log = style.require(log, name, _CODED)
    ax, place = style.over_run(log, ax, "MCS" if name == "mcs" else name, against)
    x = place(_means(log, "time_s"))
    low, middle, high = np.transpose(
        [np.quantile(part, (0, 0.5, 1), method="lower") for part in style.bins(column(log, name))]
    )
    look = style.look(ax, keywords, label=label, drawstyle="steps-mid", marker=_marker(x))
    ax.fill_between(x, low, high, step="mid", color=look["color"], alpha=0.2, linewidth=0)
    ax.plot(x, middle, **look)
    ax.yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    if label is not None:
        style.legend(ax)
    return ax


def _mark_updates(
    log: xr.Dataset,
    ax: Axes,
    place: Callable[[np.ndarray], np.ndarray],
    label: str | None,
    lines: dict[str, dict[str, Any]],
) -> None:
    """A labelled run's marks take its colour, and stay out of the legend."""
    if "update_started_s" not in log:
        return
    started = column(log.isel(frame=0), "update_started_s")
    first, last = log["time_s"].variable[[0, -1]].values
    started = started[(started >= first) & (started <= last)]
    if len(started):
        every = -(-len(started) // _MOST_MARKS)
        name = "update" if every == 1 else f"one update in {every}"
        look = {"color": style.RED, "label": name}
        if label is not None:
            look = {"color": list(lines.values())[-1]["color"]}
        marks = place(started[::every])
        _mark(ax, marks, marker="^", markersize=5 if len(marks) < 50 else 2.5, **look)


def _mark(ax: Axes, x: np.ndarray, **look: Any) -> None:
    """Marks along the bottom of the Axes, whatever its scale."""
    heights = np.full(len(x), 0.02)
    ax.plot(x, heights, linestyle="", transform=ax.get_xaxis_transform(), **look)
