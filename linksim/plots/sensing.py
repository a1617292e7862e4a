"""What the receiver senses, beside the truth: the paths' directions, and targets.

Each plot takes a `label` for the legend, and matplotlib's keywords for its estimates.
"""

from typing import Any, Literal

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from linksim.errors import LinksimError
from linksim.logs.selection import column, displacements_m, has_budget, logged_response, scenario_of
from linksim.logs.target_scores import matches
from linksim.phy.surface import direction
from linksim.plots import geometry, style
from linksim.randomness import Stream, complex_normal, generator
from linksim.scenario.build_link import make_hardware, make_link
from linksim.sensing import music
from linksim.sensing.scoring import FOUND_WITHIN_DEG
from linksim.sensing.targets.echo_model import delay_doppler_map

Angle = Literal["azimuth", "zenith"]

_ANGLES = '"angles" in metrics'
_TARGETS = '"targets" in metrics'
_MISS = f"a miss above {FOUND_WITHIN_DEG:g}°"
# The colours span this much below the highest peak, so that deep nulls do not wash out the rest.
_SPECTRUM_RANGE_DB, _MAP_RANGE_DB = 40, 35
# Errors are drawn for at most this many frames, evenly spaced.
_MOST_FRAMES = 1000


def angles(
    log: xr.Dataset,
    ax: Axes | None = None,
    *,
    angle: Angle = "azimuth",
    label: str | None = None,
    **keywords: Any,
) -> Axes:
    """The true arrival angles over time, with MUSIC's estimates as dots if the log has them."""
    names = f"aoa_{angle}_deg", f"music_{angle}_deg"
    return _beside_truth(log, ax, *names, style.named(label, "MUSIC"), keywords)


def estimated_paths(
    log: xr.Dataset,
    ax: Axes | None = None,
    *,
    end: geometry.End = "rx",
    angle: Angle = "azimuth",
    label: str | None = None,
    **keywords: Any,
) -> Axes:
    """The directions that the controller was told, as dots beside the true ones, at one end."""
    log = style.require(log, "tracking", 'control.csi = "estimated"')
    if end not in ("tx", "rx"):
        raise LinksimError(f'end must be "tx" or "rx", not {end!r}.')
    name = f"{'aod' if end == 'tx' else 'aoa'}_{angle}_deg"
    label = style.named(label, "estimated")
    return _beside_truth(log, ax, name, f"estimated_{name}", label, keywords)


def angle_errors(
    log: xr.Dataset, ax: Axes | None = None, *, label: str | None = None, **keywords: Any
) -> Axes:
    """MUSIC's error on each path over time, with its Cramér–Rao bound as a line.

    Each path has its own colour, unless the run is given a label or a colour.
    """
    log = style.require(log, "music_error_deg", _ANGLES)
    ax, place = style.over_run(log, ax, "angle error (°)")
    few = style.thinned(log)
    time, errors = place(few["time_s"].values), few["music_error_deg"].values
    dots = style.look(ax, keywords, marker=".", linestyle="", markersize=2, alpha=0.6)
    by_path = label is None and not {"c", "color"} & set(keywords)
    key = style.GREY if by_path else dots["color"]
    if _MISS not in ax.get_legend_handles_labels()[1]:
        ax.axhline(FOUND_WITHIN_DEG, color="black", linestyle=":", label=_MISS)
    ax.set_yscale("log")
    lines = not style.is_drawn_anew(log)
    bounds = _broken(few, few["aoa_bound_deg"].values)
    for index, (error, bound) in enumerate(zip(errors.T, bounds.T, strict=True)):
        colour = dots["color"] = style.colour(index) if by_path else key
        ax.plot(time, error.clip(1e-6), **dots)
        if lines:
            ax.plot(time, bound, linewidth=1, color=colour)
    ax.plot([], [], marker=dots["marker"], linestyle="", label=style.named(label, "MUSIC"), c=key)
    if lines:
        ax.plot([], [], label=style.named(label, "Cramér–Rao bound"), c=key)
    style.legend(ax, columns=3 if label is None else 2)
    return ax


def spectrum(
    log: xr.Dataset,
    ax: Axes | None = None,
    *,
    frame: int = -1,
    label: str | None = None,
    **keywords: Any,
) -> Axes:
    """MUSIC's spectrum at the stored snapshot that is nearest to a frame.

    The keywords go to matplotlib's `pcolormesh`, or to `plot` if only one angle was searched.
    """
    log = style.require(log, "rx_covariance_re", _ANGLES)
    keys = scenario_of(log).sensing
    limits = {"azimuth": keys.azimuth_deg, "zenith": keys.zenith_deg}
    azimuth, zenith = (np.linspace(*ends, 241 if np.ptp(ends) else 1) for ends in limits.values())
    now, level_db = spectrum_db(log, frame, direction(azimuth, zenith[:, None]))
    middle = np.mean(keys.azimuth_deg)
    marks = {
        name: {
            "azimuth": (now[f"{prefix}_azimuth_deg"].values - middle + 180) % 360 - 180 + middle,
            "zenith": now[f"{prefix}_zenith_deg"].values,
        }
        for prefix, name in (("aoa", "true"), ("music", "MUSIC"))
    }
    if min(level_db.shape) == 1:
        angle, along = ("azimuth", azimuth) if len(azimuth) > 1 else ("zenith", zenith)
        ax = style.axes(ax, f"{angle} (°)", "spectrum (dB)")
        ax.plot(along, level_db.ravel(), **style.look(ax, keywords, label=label))
        places = {name: (each[angle], 0 * each[angle]) for name, each in marks.items()}
    else:
        ax = style.axes(ax, "azimuth (°)", "zenith (°)")
        lowest_db = np.nan_to_num(level_db.min(), nan=-np.inf).clip(-_SPECTRUM_RANGE_DB, -1)
        scale = {} if "norm" in keywords else {"vmin": lowest_db, "vmax": 0}
        look = {"cmap": "cividis", "rasterized": True} | scale | keywords
        image = ax.pcolormesh(azimuth, zenith, level_db, **look)
        style.colour_bar(ax, image, "spectrum (dB)")
        ax.set(xlim=keys.azimuth_deg, ylim=keys.zenith_deg[::-1])
        places = {name: (each["azimuth"], each["zenith"]) for name, each in marks.items()}
    style.mark_on_map(ax, *places["true"], style.named(label, "true"), is_truth=True)
    style.mark_on_map(ax, *places["MUSIC"], style.named(label, "MUSIC"), is_truth=False)
    ax.set_title(geometry.moment(now), loc="right", fontsize="small")
    style.legend(ax)
    return ax


def spectrum_db(log: xr.Dataset, frame: int, at: np.ndarray) -> tuple[xr.Dataset, np.ndarray]:
    """The snapshot's row, and its spectrum at directions [·, ·, 3], below the highest of them."""
    wanted, stored = int(geometry.one_frame(log, frame)["frame"]), column(log, "snapshot_frame")
    usable = np.flatnonzero(log.indexes["frame"].get_indexer(stored) >= 0)
    if not len(usable):
        raise LinksimError("None of these frames has a snapshot. Lower sensing.snapshot_every.")
    nearest = usable[np.abs(stored[usable] - wanted).argmin()]
    now = log.isel(snapshot=nearest).sel(frame=int(stored[nearest]))
    covariance = now["rx_covariance_re"].values + 1j * now["rx_covariance_im"].values
    array, sources = geometry.surface_of(log, "rx"), int(now["music_source_count"])
    if not sources:
        return now, np.full(at.shape[:2], np.nan)
    shape_m = array.shape_of(displacements_m(now, "rx"))
    rows = np.array_split(at, min(len(at), array.size))
    levels = np.vstack([music.spectrum(array, covariance, shape_m, sources, part) for part in rows])
    return now, 10 * np.log10(levels / levels.max())


def targets(
    log: xr.Dataset,
    ax: Axes | None = None,
    *,
    frame: int = -1,
    label: str | None = None,
    **keywords: Any,
) -> Axes:
    """The targets over the true scene from above: their routes up to a frame, crosses at it."""
    log = style.require(log, "target_id", _TARGETS)
    ax, now = geometry.scene(log, ax, frame=frame, lw=4, alpha=0.45), geometry.one_frame(log, frame)
    limits = ax.dataLim.frozen()
    few = style.thinned(log.isel(frame=slice(frame % log.sizes["frame"] + 1)))
    routes = geometry.broken(few["target_position_m"].values, few["target_id"].values)
    first = not any(line.get_gid() == "targets" for line in ax.lines)
    look = style.look(ax, keywords, lw=0.8, gid="targets", **({"c": "black"} if first else {}))
    ax.plot(*np.concatenate(routes)[:, :2].T, **look)
    crosses: dict[str, Any] = {"marker": "x", "markersize": 9, **look, "linestyle": "none"}
    here = now["target_position_m"].values[:, :2].T
    ax.plot(*here, **crosses, label=style.named(label, "targets"))
    # A false target far away must not shrink the scene.
    ax.dataLim.set(limits)
    style.legend(ax)
    return ax


def target_errors(
    log: xr.Dataset,
    ax: Axes | None = None,
    *,
    of: Literal["position", "velocity"] = "position",
    label: str | None = None,
    **keywords: Any,
) -> Axes:
    """Each scatterer's error over time, with a gap where it is missed.

    The scatterers have the scene's colours, or share one colour if the run has a `label`.
    """
    log = style.require(log, "target_id", _TARGETS)
    if of not in ("position", "velocity"):
        raise LinksimError(f'of must be "position" or "velocity", not {of!r}.')
    ax, place = style.over_run(log, ax, f"{of} error ({'m' if of == 'position' else 'm/s'})")
    frames = np.arange(0, log.sizes["frame"], -(-log.sizes["frame"] // _MOST_FRAMES))
    found, time = matches(log, frames), place(log["time_s"].variable[frames].values)
    errors = found.position_error_m if of == "position" else found.velocity_error_m_s
    shared, names = style.look(ax, keywords, lw=1), geometry.path_names(log)
    paths = np.flatnonzero(found.present.any(axis=0))
    named = len(paths) <= style.MOST_NAMED and "path_id" not in log
    for index, path in enumerate(paths):
        if label is None:
            look = style.look(ax, keywords, lw=1, color=style.colour(index))
            name = names[path] if named else None
        else:
            look, name = shared, None if index else label
        ax.plot(time, np.linalg.norm(errors[:, path], axis=-1), label=name, **look)
    if (errors**2 > 0).any():
        ax.set_yscale("log")
    if ax.get_legend_handles_labels()[0]:
        style.legend(ax)
    return ax


def delay_doppler(
    log: xr.Dataset,
    ax: Axes | None = None,
    *,
    frame: int = -1,
    method: Literal["capon", "matched"] = "capon",
    label: str | None = None,
    **keywords: Any,
) -> Axes:
    """The delay-Doppler map of one frame's sounding, with the true paths and the targets marked.

    A log holds no samples. So the sounding is simulated again, from the frame's logged paths and
    shapes, with new noise of the same power. It has the carrier offset and the position errors, but
    no timing offset or phase noise. `keywords` go to matplotlib's `pcolormesh`.
    """
    log = style.require(log, "target_id", _TARGETS)
    if method not in ("capon", "matched"):
        raise LinksimError(f'method must be "capon" or "matched", not {method!r}.')
    scenario, now = scenario_of(log), geometry.one_frame(log, frame)
    # A budget's gains are brought back near 1, as in the run.
    loss_db = float(np.nan_to_num(now["path_loss_db"])) if has_budget(log) else 0.0
    link = make_link(scenario, unit_gain=10 ** (-loss_db / 20))
    rng = generator(scenario.seed, Stream.PILOT_NOISE, frame % log.sizes["frame"])
    fastest_hz = np.nanmax(np.abs([*now["path_doppler_hz"].values, link.max_doppler_hz, 100]))
    edges_khz = np.linspace(-1.1, 1.1, 302) * fastest_hz / 1e3
    doppler_hz = 1e3 * (edges_khz[1:] + edges_khz[:-1]) / 2
    assert link.sounding is not None
    response = logged_response(log, frame, make_hardware(scenario, link))
    # An echo beyond the prefix brings the data that went before.
    before = complex_normal(rng, (link.tx.size, max(response.tap_count - 1 - link.prefix, 0)), 1)
    sent = np.hstack([before, link.sounding.samples])
    heard = response.apply(sent, link.prefix + before.shape[1], link.sounding.start)[0]
    sounding = heard * 10 ** (loss_db / 20) + complex_normal(rng, heard.shape, link.noise)
    delay_s, level = delay_doppler_map(link, sounding, doppler_hz, method == "capon")
    level_db = 10 * np.log10(np.maximum(level, 1e-300) / max(level.max(), 1e-290))

    origin = "sending" if link.monostatic else "the earliest path"
    ax = style.axes(ax, f"delay after {origin} (ns)", "Doppler shift (kHz)")
    lowest_db = np.clip(np.median(level_db), -_MAP_RANGE_DB, -3)
    look = {"cmap": "cividis", "vmin": lowest_db, "vmax": 0, "rasterized": True} | keywords
    if "norm" in keywords:
        del look["vmin"], look["vmax"]
    step_ns = 1e9 / link.sampling.rate_hz
    edges_ns = 1e9 * delay_s[0] + step_ns * (np.arange(len(delay_s) + 1) - 0.5)
    image = ax.pcolormesh(edges_ns, edges_khz, level_db, **look)
    style.colour_bar(ax, image, "power (dB)")
    for prefix, name in (("path", "true paths"), ("target", "targets")):
        place = 1e9 * now[f"{prefix}_delay_s"].values, now[f"{prefix}_doppler_hz"].values / 1e3
        style.mark_on_map(ax, *place, style.named(label, name), is_truth=prefix == "path")
    ax.set(xlim=edges_ns[[0, -1]], ylim=edges_khz[[0, -1]])
    ax.set_title(geometry.moment(now), loc="right", fontsize="small")
    style.legend(ax)
    return ax


def _beside_truth(
    log: xr.Dataset, ax: Axes | None, truth: str, guess: str, label: str, keywords: dict[str, Any]
) -> Axes:
    """A broad line for each path's true angle, and dots for the estimates."""
    log = style.require(log, truth, 'angle="azimuth" or "zenith"')
    shared = ax is not None and ax.has_data()
    ax, place = style.over_run(log, ax, f"{log[truth].attrs['long_name']} (°)")
    few, names = style.thinned(log), geometry.path_names(log)
    time, true = place(few["time_s"].values), few[truth].values
    if guess in few:
        found = few[guess].values
        dots = {"marker": ".", "linestyle": "", "markersize": 1.5, "zorder": 3, "label": label}
        look = style.look(ax, keywords, **dots | ({} if shared else {"color": "black"}))
        ax.plot(time.repeat(found.shape[1]), found.ravel(), **look)
    seen = np.flatnonzero(np.isfinite(true).any(axis=0)).tolist()
    drawn_anew = style.is_drawn_anew(log)
    if not drawn_anew:
        wraps = np.abs(np.diff(true, axis=0, prepend=np.nan)) > 180
        true = _broken(few, np.where(wraps, np.nan, true))
    for index in seen:
        form = "." if drawn_anew else "-"
        ax.plot(time, true[:, index], form, color=style.colour(index), linewidth=6, alpha=0.55)
    named = [Line2D([], [], color=style.colour(index), lw=3, label=names[index]) for index in seen]
    # Where vehicles take turns in a column, or paths are drawn anew, a name tells nothing.
    lasting = "path_id" not in log and not drawn_anew
    style.legend(ax, named if lasting and len(seen) <= style.MOST_NAMED else [])
    return ax


def _broken(few: xr.Dataset, values: np.ndarray) -> np.ndarray:
    """Values [frame, path] with NaN where a column passes to another vehicle, to break its line."""
    if "path_id" not in few:
        return values
    return np.where(np.diff(few["path_id"].values, axis=0, prepend=np.nan) > 0, np.nan, values)
