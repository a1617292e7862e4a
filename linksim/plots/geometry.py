"""Where things are: the scene from above, a surface's elements, a file's tracks."""

from collections.abc import Callable
from typing import Any, Literal

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.patches import Rectangle

from linksim.errors import LinksimError
from linksim.logs.selection import displacements_m, scenario_of
from linksim.phy.surface import ACROSS, NORMAL, UPWARD, Surface
from linksim.plots import style
from linksim.scenario.build_link import make_surface

End = Literal["tx", "rx"]
Way = Literal["normal", "across", "upward"]

AXES: dict[Way, int] = {"normal": NORMAL, "across": ACROSS, "upward": UPWARD}


def scene(
    log: xr.Dataset,
    ax: Axes | None = None,
    *,
    frame: int = -1,
    label: str | None = None,
    **keywords: Any,
) -> Axes:
    """The routes from above, with markers and paths at one frame. Arrows are surface normals.

    `keywords` are those of a matplotlib line, for the scatterers' routes.
    """
    log = style.require(log, "scatterer_position_m", 'channel.kind = "scatterers"')
    ax = style.axes(ax, "x (m)", "y (m)")
    few, now, scenario = style.thinned(log), one_frame(log, frame), scenario_of(log)
    ids = few["path_id"].values if "path_id" in few else None
    courses = broken(few["scatterer_position_m"].values, ids)
    ends = np.array([now[f"{end}_position_m"].values for end in ("tx", "rx")])
    seen = [path for path, course in enumerate(courses) if np.isfinite(course).any()]
    names = style.distinct(path_names(log)) if len(seen) <= style.MOST_NAMED and ids is None else []
    for index, path in enumerate(seen):
        course, here = courses[path], now["scatterer_position_m"].values[path]
        look = style.look(ax, keywords, color=style.colour(index), linewidth=2)
        ax.plot(*course[:, :2].T, label=None if index else label, **look)
        ax.plot(*here[:2], "o", color=look["color"], markersize=5)
        ax.plot(*np.array([ends[0], here, ends[1]])[:, :2].T, color="0.75", lw=0.5, zorder=1)
        if names:
            last = course[np.isfinite(course[:, 0])][-1]
            style.annotate(ax, names[path], here if np.isfinite(here).all() else last)
    if scenario._has_direct_path:
        ax.plot(*ends[:, :2].T, color="0.75", linewidth=0.5, zorder=1)
    named = ax.get_legend_handles_labels()[1]
    for end, here, marker in zip(("tx", "rx"), ends, "^s", strict=True):
        ax.plot(*few[f"{end}_position_m"].values[:, :2].T, "k--", linewidth=1)
        ax.plot(*here[:2], marker, color="black", label=None if end in named else end)
        normal = np.array(scenario._mount(end).normal)
        heading = np.radians(float(now.get(f"{end}_heading_deg", 0)))
        tip = 24 * complex(*normal[:2]) * np.exp(1j * heading) / np.linalg.norm(normal)
        arrow = {"arrowstyle": "<-"}
        ax.annotate(
            "", here[:2], (tip.real, tip.imag), textcoords="offset points", arrowprops=arrow
        )
    ax.margins(0.12)
    ax.set_aspect("equal", adjustable="datalim")
    style.legend(ax)
    return ax


def surface(
    log: xr.Dataset,
    ax: Axes | None = None,
    *,
    end: End = "rx",
    frame: int = -1,
    label: str | None = None,
    **keywords: Any,
) -> Axes:
    """One surface at one frame, to scale, with its normal on top. `ax` needs `projection="3d"`.

    `keywords` are those of a matplotlib line, for the elements' markers.
    """
    log = style.require(log, f"{end}_shape_m", 'end="tx" or "rx"')
    if ax is not None and ax.name != "3d":
        raise LinksimError('A surface needs an Axes made with projection="3d".')
    space: Any = style.axes(ax, "across (mm)", "upward (mm)", "3d")
    array, now = surface_of(log, end), one_frame(log, frame)
    # The plot's own third axis is the one on top.
    order = [ACROSS, UPWARD, NORMAL]
    rest_mm = 1e3 * array.rest_m[:, order]
    here_mm = rest_mm + 1e3 * displacements_m(now, end)[:, order]
    size = min(5, 30 / np.sqrt(array.size))
    look = style.look(space, keywords, marker="o", markersize=size, linestyle="none", zorder=10)
    if array.elements is not None and min(array.elements) > 1:
        mesh = here_mm.T.reshape(3, *array.elements[::-1])
        space.plot_surface(
            *mesh, color=look["color"], alpha=0.25, edgecolor=style.GREY, linewidth=0.5
        )
    stems_mm = np.stack([rest_mm, here_mm, np.full_like(rest_mm, np.nan)], axis=1)
    space.plot(*stems_mm.reshape(-1, 3).T, ":", color=style.GREY, linewidth=0.8)
    space.plot(*here_mm.T, label=label, **look)
    if label is not None:
        style.legend(space)
    # The box holds all that the elements can reach, and is widened where ticks would crowd.
    centre_mm = (rest_mm.min(axis=0) + rest_mm.max(axis=0)) / 2 + [0, 0, 500 * sum(array.range_m)]
    sides_mm = 1e3 * array.extent_m[order]
    longest_mm = max(sides_mm.max(), 1e3 * array.wavelength_m / 2)
    sides_mm = 1.05 * np.maximum(sides_mm, longest_mm * np.array([0.8, 0.8, 0.4]))
    x, y, z = np.column_stack([centre_mm - sides_mm / 2, centre_mm + sides_mm / 2])
    space.set(xlim=x, ylim=y, zlim=z, zlabel="normal (mm)")
    space.set_title(f"{end} at {moment(now)}", loc="right", fontsize="small")
    space.locator_params(nbins=3)
    space.set_box_aspect(sides_mm, zoom=0.8)
    return space


def layout(
    log: xr.Dataset,
    ax: Axes | None = None,
    *,
    end: End = "rx",
    frame: int = -1,
    label: str | None = None,
    **keywords: Any,
) -> Axes:
    """One surface from the front at one frame, to scale, with where its elements have slid so far.

    `keywords` are those of a matplotlib line, for the elements' markers.
    """
    log = style.require(log, f"{end}_shape_m", 'end="tx" or "rx"')
    ax = style.axes(ax, "across (mm)", "upward (mm)")
    array, now = surface_of(log, end), one_frame(log, frame)

    def in_plane_mm(rows: xr.Dataset) -> np.ndarray:
        return 1e3 * (array.rest_m + displacements_m(rows, end))[..., [ACROSS, UPWARD]]

    look = style.look(ax, keywords, marker="o", markersize=6, linestyle="none", zorder=3)
    ax.plot(*in_plane_mm(now).T, label=label or "elements", **look)
    if array.slides:
        stroke_mm = 1e3 * np.array(array.slide_m)
        for corner in 1e3 * array.rest_m[:, [ACROSS, UPWARD]] - stroke_mm:
            ax.add_patch(Rectangle(corner, *2 * stroke_mm, facecolor="0.95", edgecolor="0.7"))
    if array.slides and not style.is_drawn_anew(log):
        past = style.thinned(log.isel(frame=slice(frame % log.sizes["frame"] + 1)))
        trails_mm = np.concatenate(broken(in_plane_mm(past), None))
        ax.plot(*trails_mm.T, color=look["color"], lw=1, label=style.named(label, "way so far"))
    ax.margins(0.1)
    ax.set_aspect("equal", adjustable="datalim")
    ax.set_title(f"{end} at {moment(now)}", loc="right", fontsize="small")
    if array.slides or label is not None:
        style.legend(ax)
    return ax


def surface_of(log: xr.Dataset, end: str) -> Surface:
    """The surface as the radio believes it to be, without its position errors."""
    scenario = scenario_of(log)
    return make_surface(getattr(scenario, end), scenario.wavelength_m)


def axes_used(log: xr.Dataset, end: str) -> dict[Way, bool]:
    """The axes along which an end's elements are ever away from rest, and whether they move."""
    moved_m = displacements_m(style.thinned(log), end)
    used = {name: moved_m[..., axis] for name, axis in AXES.items() if moved_m[..., axis].any()}
    return {name: bool(np.ptp(values, axis=0).any()) for name, values in used.items()}


def projection_of(draw: Callable[..., Any]) -> str | None:
    """That of the Axes which a plot needs, with or without some of its arguments bound."""
    return "3d" if getattr(draw, "func", draw) is surface else None


def broken(positions_m: np.ndarray, ids: np.ndarray | None) -> list[np.ndarray]:
    """Each column of positions [frame, column, axis] as a line that breaks where its id changes.

    Each ends in a break too, so that several can be joined.
    """
    lines = []
    for column in range(positions_m.shape[1]):
        steps = np.zeros(0) if ids is None else np.diff(ids[:, column])
        changes = np.flatnonzero(np.abs(steps) > 0) + 1
        lines.append(
            np.insert(positions_m[:, column], [*changes, len(positions_m)], np.nan, axis=0)
        )
    return lines


def one_frame(log: xr.Dataset, frame: int) -> xr.Dataset:
    if not -log.sizes["frame"] <= frame < log.sizes["frame"]:
        raise LinksimError(f"There is no frame {frame}: choose 0 to {log.sizes['frame'] - 1}.")
    return log.isel(frame=frame)


def moment(row: xr.Dataset) -> str:
    time_s = float(row["time_s"])
    return f"{time_s * 1e3:.1f} ms" if time_s < 2 else f"{time_s:.3f} s"


def path_names(log: xr.Dataset) -> list[str]:
    return [str(name) for name in log.get("path_name", log["path"]).values]
