"""Which figures say something about a run: for its page, for one file, and for an animation."""

import os
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.backends.backend_agg import FigureCanvasAgg
from PIL import Image

from linksim.logs.placing import new_file
from linksim.logs.selection import column, has_budget, is_coded, received_snr_db, scenario_of
from linksim.plots import geometry, sensing, series, style
from linksim.plots.geometry import End
from linksim.plots.style import Captioned

_ENDS: dict[End, str] = {"tx": "transmit", "rx": "receive"}
# The panels of one file are the first of these that a run has.
_PANELS = (
    *(sensing.targets, geometry.scene, series.goodput, series.streams, series.mcs, series.rate),
    *(series.rate_distribution, series.bit_errors, sensing.spectrum, geometry.layout),
    *(series.elements, geometry.surface),
)
_MOST_PANELS = 4
# An SNR that changes by less is told well enough by the range in the table. A judgement.
_NOTABLE_SNR_DB = 1.0


def write_overview(log: xr.Dataset, path: Path, overwrite: bool = False) -> None:
    """The scene and the link's leading figures, in the format that the suffix names."""
    log = style.require(log, "time_s", "any scenario")
    every: list[Any] = [draw for own in figures(log).values() for _, draw in own]
    chosen = [draw for kind in _PANELS for draw in every if draw.func is kind][:_MOST_PANELS]
    panels = chosen or [partial(geometry.layout, log)]
    rows, columns = (2, 2) if len(panels) == 4 else (1, len(panels))
    figure = style.figure(5.2 * columns, 3.2 * rows)
    for index, draw in enumerate(panels, 1):
        draw(figure.add_subplot(rows, columns, index, projection=geometry.projection_of(draw)))
    style.save(figure, path, overwrite, bbox_inches="tight")


def figures(log: xr.Dataset, frame: int | None = None) -> dict[str, list[Captioned]]:
    """By group. A line that is level or has one point is left out, as its table tells it all.

    A figure of one instant is of `frame`, by default the middle one.
    """
    frame = log.sizes["frame"] // 2 if frame is None else frame
    geometry.one_frame(log, frame)
    # Where every frame is drawn anew, their order in time means nothing.
    evolves = log.sizes["frame"] > 1 and not style.is_drawn_anew(log)
    groups = {
        "scene": _scene(log, frame),
        "link": _link(log, evolves),
        "movement": _movement(log, frame, evolves),
        "sensing": _sensing(log, frame, evolves),
    }
    return {
        group: [(caption, partial(draw, log)) for caption, draw in own]
        for group, own in groups.items()
    }


def _scene(log: xr.Dataset, frame: int) -> Iterator[Captioned]:
    if "scatterer_position_m" not in log:
        return
    caption = (
        f"The scene from above at {geometry.moment(log.isel(frame=frame))}. Routes are coloured, "
        "paths are grey, and arrows are the surfaces' normals."
    )
    if "target" in log.dims:
        yield f"{caption} Sensed targets are black.", partial(sensing.targets, frame=frame)
    else:
        yield caption, partial(geometry.scene, frame=frame)


def _link(log: xr.Dataset, evolves: bool) -> Iterator[Captioned]:
    def varies(name: str) -> bool:
        return name in log and bool(np.ptp(column(log, name)))

    def band(what: str) -> str:
        binned = len(style.bins(column(log, "time_s"))) < log.sizes["frame"]
        return f" A band spans {what} of the frames in each point." if binned else ""

    # A link budget's results are shown as a planner reads them: in Mbit/s, along any route.
    budget, coded = has_budget(log), is_coded(log)
    along: dict[str, Any] = {"against": "position"} if budget and varies("route_m") else {}
    real: dict[str, Any] = along | {"unit": "Mbit/s"} if budget else {}
    if coded and evolves:
        if (points := len(style.bins(column(log, "time_s"), series.BLOCKS_IN_A_BIN))) > 1:
            mean = f"Each point is the mean of {log.sizes['frame'] // points:,} frames."
            yield f"Goodput: the payload that arrived. {mean}", partial(series.goodput, **real)
            if varies("block_error"):
                yield (
                    f"The share of transport blocks lost. {mean}",
                    partial(series.block_errors, **along),
                )
        if varies("streams"):
            yield (
                f"The number of streams sent.{band('the range')}",
                partial(series.streams, **along),
            )
        if varies("mcs"):
            yield (
                f"The modulation and coding scheme sent.{band('the range')}",
                partial(series.mcs, **along),
            )
    if "rate_bps_hz" in log and evolves:
        what = "The rate: log-det, with the power spread over all transmit elements."
        yield f"{what}{band('the 5th to 95th percentile')}", partial(series.rate, **real)
    elif varies("rate_bps_hz"):
        yield "The rate's distribution over the frames.", series.rate_distribution
    snr_db = received_snr_db(log) if evolves else None
    if snr_db is not None and np.fmax.reduce(snr_db) - np.fmin.reduce(snr_db) > _NOTABLE_SNR_DB:
        caption = "The SNR between isotropic elements, before fading."
        yield caption, partial(series.snr, **along)
    if evolves and not coded and varies("bit_errors"):
        yield "The bit error rate over time.", partial(series.bit_errors, **along)


def _movement(log: xr.Dataset, frame: int, evolves: bool) -> Iterator[Captioned]:
    for end, name in _ENDS.items():
        used = geometry.axes_used(log, end)
        slides = bool(used.keys() - {"normal"})
        if "normal" in used and not (slides and evolves):
            caption = f"The {name} surface, to scale. Dotted lines lead to the flat positions."
            yield caption, partial(geometry.surface, end=end, frame=frame)
        if slides:
            caption = f"The {name} surface from the front, to scale, with each element's box."
            yield caption, partial(geometry.layout, end=end, frame=frame)
        elif not used and getattr(scenario_of(log), end).layout_wavelengths:
            yield f"The {name} layout, to scale.", partial(geometry.layout, end=end, frame=frame)
        if evolves and (axis := next((axis for axis, moves in used.items() if moves), None)):
            way = "along the normal" if axis == "normal" else axis
            caption = f"How far each {name} element is from rest, {way}."
            yield caption, partial(series.elements, end=end, axis=axis)


def _sensing(log: xr.Dataset, frame: int, evolves: bool) -> Iterator[Captioned]:
    def has(name: str) -> bool:
        return name in log and bool(np.isfinite(column(style.thinned(log), name)).any())

    if "target" in log.dims:
        for what in ("position", "velocity") if evolves and has("target_id") else ():
            caption = f"The {what} error of each scatterer's target. A gap is a miss."
            yield caption, partial(sensing.target_errors, of=what)
        caption = (
            "One frame's delay-Doppler map, by Capon's method. The log holds no samples, so the "
            "sounding is simulated again from the frame's true paths and shapes, with new noise."
        )
        yield caption, partial(sensing.delay_doppler, frame=frame)
    if has("music_error_deg"):
        stored = log.indexes["frame"].isin(column(log, "snapshot_frame")).any()
        if stored:
            caption = "MUSIC's spectrum, with its estimates and the true directions."
            yield caption, partial(sensing.spectrum, frame=frame)
        for angle in ("azimuth", "zenith") if evolves else ():
            if np.ptp(getattr(scenario_of(log).sensing, f"{angle}_deg")):
                caption = f"The arrival {angle}: true in colour, and MUSIC's as black dots."
                yield caption, partial(sensing.angles, angle=angle)
        if log.sizes["frame"] > 1:
            yield "MUSIC's error on each path, a colour for each.", sensing.angle_errors
    if evolves and has("estimated_aoa_azimuth_deg"):
        for end, way in zip(_ENDS, ("departure", "arrival"), strict=True):
            caption = f"The {way} azimuth: true in colour, and as reported from pilots in black."
            yield caption, partial(sensing.estimated_paths, end=end)


def animate(
    log: xr.Dataset, path: str | os.PathLike[str], *, pictures: int = 30, overwrite: bool = False
) -> None:
    """Write a GIF of a run, with as many of these panels as the log has data for.

    They are the scene with its targets, the delay-Doppler map, a surface that moves, if one
    does, and MUSIC's spectrum. A surface that slides is shown from the front.
    """
    log = style.require(log, "time_s", "any scenario")
    panels = _animated(log)
    with new_file(Path(path), overwrite) as scratch, style.any_script():
        images: list[Image.Image] = []
        places: list[Any] = []
        for frame in np.unique(np.linspace(0, log.sizes["frame"] - 1, pictures).astype(int)):
            figure = style.figure(4.2 * len(panels), 3.8)
            figure.set_dpi(80)
            for index, draw in enumerate(panels, 1):
                projection = geometry.projection_of(draw)
                ax = figure.add_subplot(1, len(panels), index, projection=projection)
                draw(log, ax, frame=int(frame))
            # The first picture's layout serves them all, so that the panels stand still.
            for ax, place in zip(figure.axes, places, strict=False):
                figure.set_layout_engine("none")
                ax.set_position(place)
            canvas = FigureCanvasAgg(figure)
            canvas.draw()
            places = [ax.get_position(original=True) for ax in figure.axes]
            images.append(Image.fromarray(np.array(canvas.buffer_rgba())).convert("RGB"))
        images[0].save(
            scratch, "GIF", save_all=True, append_images=images[1:], duration=150, loop=0
        )


def _animated(log: xr.Dataset) -> list[Callable[..., Any]]:
    panels: list[Callable[..., Any]] = []
    if "target" in log.dims:
        panels += [sensing.targets, sensing.delay_doppler]
    elif "scatterer_position_m" in log:
        panels.append(geometry.scene)
    only_tx = geometry.axes_used(log, "tx") and not geometry.axes_used(log, "rx")
    end: End = "tx" if only_tx else "rx"
    used = geometry.axes_used(log, end)
    if "normal" in used or not used:
        panels.append(partial(geometry.surface, end=end))
    if used.keys() - {"normal"}:
        panels.append(partial(geometry.layout, end=end))
    if "rx_covariance_re" in log:
        panels.append(sensing.spectrum)
    return panels
