"""The runs in a loaded sweep, or in whatever xarray has made of it, each as an ordinary log.

A user selects, masks, transposes and joins. `one_run` undoes what that does to a run's variables,
and gives the run the scenario and the parts that made it.
"""

import json
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr

from linksim.errors import LinksimError
from linksim.logs.dataset import ORIGIN_PREFIX, coordinate
from linksim.logs.manifest import parts_at, scenario_keys
from linksim.logs.schema import COLUMNS, DIMS, GROUPS, IN_MBIT_S
from linksim.phy.budget import path_loss_db
from linksim.phy.channel import Response
from linksim.phy.hardware import Hardware
from linksim.phy.paths import Paths, Wavefronts
from linksim.phy.surface import ACROSS, NORMAL, UPWARD, direction
from linksim.propagation.trajectories import array_axes, turned
from linksim.scenario.scenario import Scenario

# The gains that are read at once, so that memory stays flat.
_GAINS_AT_ONCE = 100_000
# These hold one number for each run of a sweep.
_OF_RUNS = ("frames_written", "sounding_share")

# In a sweep, NaN at the start of these variables marks what a run does not have.
_MARKS_OF_GROUPS = (
    *("rate_bps_hz", "rigid_rate_bps_hz", "beamformed_rate_bps_hz", "capacity_bps_hz", "bits"),
    *("goodput_bps_hz", "rigid_goodput_bps_hz", "music_source_count", "tracking"),
    *("tx_position_m", "tx_heading_deg", "rx_heading_deg", "tx_slide_m", "rx_slide_m"),
    *("route_m", "path_loss_db", *(f"{name}_mbit_s" for name in IN_MBIT_S)),
)
_MARKS_OF_DIMS = {
    "frame": "time_s",
    "tx_element": "tx_shape_m",
    "rx_element": "rx_shape_m",
    "path": "path_gain_re",
    "snapshot": "snapshot_frame",
    "update": "update_requested_s",
}
# A run gives these a number in every frame, so NaN marks a frame that `.where()` has masked.
_MARKS_OF_FRAMES = (
    *("rate_bps_hz", "goodput_bps_hz", "bits", "rigid_rate_bps_hz", "music_source_count"),
    "tx_shape_m",
)


def one_run(log: xr.Dataset) -> xr.Dataset:
    """A log, or a sweep's one selected run, without the NaN that pads it or masks its frames."""
    if several := [dim for dim in sweep_dims(log) if log.sizes[dim] != 1]:
        raise LinksimError(f"This takes one run. Choose one {several[0]} with .sel().")
    log = _as_logged(log.squeeze(sweep_dims(log)))
    if "vary" not in log.attrs:
        return _unmasked(log)
    scenario, parts, numbers = scenario_of(log), parts_of(log), {}
    for name in _OF_RUNS:
        value = float(_highest(log[name].variable, log[name].dims)) if name in log else np.nan
        if np.isfinite(value):
            numbers[name] = value
    log = _unpadded(_unmasked(log.drop_vars([*_OF_RUNS, *_origins(log)], errors="ignore")))
    absent = {name for name in _MARKS_OF_GROUPS if name in log and _starts_with_nan(log[name])}
    if "targets" not in scenario.metrics:
        absent.add("target_id")
    if scenario._budget:  # Its first frame may just have no path.
        absent.discard("path_loss_db")
    names = [name for group in GROUPS.values() if absent & group.keys() for name in group]
    log = log.drop_vars(names, errors="ignore")
    planned = int(numbers.pop("frames_written", log.sizes["frame"]))
    log.attrs = numbers | {
        "scenario": json.dumps(scenario.to_dict()),
        "finished": int(planned > 0),
        "frames_planned": planned,
        "derived_keys": json.dumps(scenario._derived),
        "parts": json.dumps(parts),
    }
    return log


def sweep_dims(log: xr.Dataset) -> list[str]:
    """The axes along which a dataset holds several runs: a sweep's own, and those of a join."""
    own = [*json.loads(log.attrs["vary"]), "seed"] if "vary" in log.attrs else []
    found = [str(dim) for name in COLUMNS if name in log.variables for dim in log[name].dims]
    return [dim for dim in dict.fromkeys(own + found) if dim in log.dims and dim not in DIMS]


def points_of(sweep: xr.Dataset) -> Iterator[tuple[dict[str, Any], xr.Dataset]]:
    """Each point's values on the axes, and what is left of the sweep there."""
    if "seed" not in sweep.coords:
        raise LinksimError("This dataset has lost the sweep's seed. Select with .sel() alone.")
    dims = [dim for dim in sweep_dims(sweep) if dim != "seed"]
    for index in np.ndindex(*(sweep.sizes[dim] for dim in dims)):
        places = dict(zip(dims, index, strict=True))
        point = sweep.isel(places)
        labels = {dim: sweep[dim].values.tolist()[place] for dim, place in places.items()}
        values = _varied_values(point, sweep.attrs)
        yield values | {dim: each for dim, each in labels.items() if dim not in values}, point


def runs_of(point: xr.Dataset) -> Iterator[xr.Dataset]:
    """The runs that one point of a sweep has, and that still have a frame."""
    for index in range(point["seed"].size):
        run = point.isel(seed=index, missing_dims="ignore")
        if not _starts_with_nan(run["time_s"]) and (run := one_run(run)).sizes["frame"]:
            yield run


def scenario_of(log: xr.Dataset) -> Scenario:
    """The scenario of a log, or of a run that was selected from a sweep."""
    attributes = _own_attributes(log)
    chosen = scenario_keys(attributes, _varied_values(log, attributes))
    if "vary" in attributes and "seed" in log.coords:
        chosen["seed"] = int(log["seed"].min())
    return Scenario(**json.loads(attributes["scenario"])).replace(chosen)


def parts_of(log: xr.Dataset) -> dict[str, str]:
    """A run's own parts, by the argument that took each. Some logs hold no name for them."""
    attributes = _own_attributes(log)
    unnamed = dict.fromkeys(json.loads(attributes.get("plugins", "[]")), "the script's own")
    named = parts_at(attributes, _varied_values(log, attributes))
    return {kind.lower().removeprefix("fim"): name for kind, name in unnamed.items()} | named


def is_coded(log: xr.Dataset) -> bool:
    """Whether a run's link is coded. On an uncoded one, a user's metric may be called `mcs`."""
    link = json.loads(log.attrs["scenario"])["link"]
    return link.get("coding", "none") != "none" and all(name in log for name in GROUPS["ldpc"])


def column(log: xr.Dataset, name: str) -> np.ndarray:
    """A variable's values, without leaving them cached in the dataset."""
    return log.variables[name][...].values


def has_budget(log: xr.Dataset) -> bool:
    """Whether a run has a link budget. Otherwise a user's metric may be called `path_loss_db`."""
    return "power_dbm" in json.loads(log.attrs["scenario"])["tx"]


def received_snr_db(log: xr.Dataset) -> np.ndarray | None:
    """Each frame's SNR before fading, NaN where it has no path. It is None if only fading moves it.

    Without a budget it is `snr_db`, raised by the power that the paths have at the time.
    """
    if has_budget(log):
        return column(log, "received_snr_db") if "received_snr_db" in log else None
    keys = json.loads(log.attrs["scenario"])
    fades = keys["channel"]["kind"] in ("random", "cdl") and "paths" not in parts_of(log)
    if fades or "path" not in log.dims or not {"path_gain_re", "path_gain_im"} <= log.keys():
        return None
    real, imaginary = log.variables["path_gain_re"], log.variables["path_gain_im"]
    step = max(_GAINS_AT_ONCE // max(log.sizes["path"], 1), 1)
    blocks = (slice(first, first + step) for first in range(0, log.sizes["frame"], step))
    losses_db = [path_loss_db(real[own].values + 1j * imaginary[own].values) for own in blocks]
    return keys["snr_db"] - np.concatenate(losses_db)


def displacements_m(log: xr.Dataset, end: str) -> np.ndarray:
    """How far one end's elements are from rest [..., element, 3], in the surface's own axes."""
    along_normal_m = column(log, f"{end}_shape_m")
    moved_m = np.zeros((*along_normal_m.shape, 3))
    moved_m[..., NORMAL] = along_normal_m
    if f"{end}_slide_m" in log and "slide_axis" in log[f"{end}_slide_m"].dims:
        moved_m[..., [ACROSS, UPWARD]] = column(log, f"{end}_slide_m")
    return moved_m


def logged_response(log: xr.Dataset, frame: int, hardware: Hardware) -> Response:
    """The channel of one of a run's frames, from its logged paths and shapes."""
    row, link = log.isel(frame=[frame]), hardware.link

    def read(name: str) -> np.ndarray:
        return np.nan_to_num(row[name].values)

    paths = Paths(
        read("path_gain_re") + 1j * read("path_gain_im"),
        read("path_delay_s"),
        read("path_doppler_hz"),
        direction(read("aoa_azimuth_deg"), read("aoa_zenith_deg")),
        direction(read("aod_azimuth_deg"), read("aod_zenith_deg")),
        wavefronts=_logged_wavefronts(row, scenario_of(log)),
    )
    tx_shape = link.tx.shape_of(displacements_m(row, "tx"))
    shapes = link.joined(tx_shape, link.rx.shape_of(displacements_m(row, "rx")))
    return hardware.response(paths, shapes, read("time_s"))


def _logged_wavefronts(rows: xr.Dataset, scenario: Scenario) -> Wavefronts | None:
    """From the logged positions and headings."""
    if scenario.channel.wavefront == "plane":
        return None
    ranges_m, axes, direct = {}, {}, scenario._has_direct_path
    for end, other in (("tx", "rx"), ("rx", "tx")):
        centres_m, keys = rows["scatterer_position_m"].values.copy(), scenario._mount(end)
        if direct:
            centres_m[:, 0] = rows[f"{other}_position_m"].values
        range_m = np.linalg.norm(centres_m - rows[f"{end}_position_m"].values[:, None], axis=-1)
        ranges_m[end] = np.where(np.isnan(range_m), np.inf, range_m)
        heading_deg = rows[f"{end}_heading_deg"].values if keys.turns else np.zeros(len(range_m))
        axes[end] = turned(array_axes(keys.normal, keys.up), np.radians(heading_deg))
    rotation = axes["rx"] @ axes["tx"].mT if direct else None
    return Wavefronts(ranges_m["rx"], ranges_m["tx"], rotation)


def _origins(log: xr.Dataset) -> list[str]:
    names = map(str, log.data_vars)
    return [name for name in names if name.startswith(ORIGIN_PREFIX) and "vary" in log[name].attrs]


def _own_attributes(log: xr.Dataset) -> Mapping[str, Any]:
    """Those of the sweep that made these runs. A join's own attributes are its first sweep's."""
    own = [log[name].attrs for name in _origins(log) if log[name].count()]
    if len(own) > 1:
        raise LinksimError("These runs come from different sweeps. Choose one with .sel().")
    return own[0] if own else log.attrs


def _varied_values(log: xr.Dataset, attributes: Mapping[str, Any]) -> dict[str, Any]:
    """The value on each of a sweep's axes, at one point that was selected from it."""
    chosen = {}
    for axis, values in json.loads(attributes.get("vary", "{}")).items():
        if axis not in log.coords or log[axis].size != 1:
            raise LinksimError(f"Choose one {axis} of the sweep with .sel(), without drop=True.")
        chosen[axis], labels = log[axis].item(), coordinate(values).tolist()
        if chosen[axis] in labels:
            chosen[axis] = values[labels.index(chosen[axis])]
        elif isinstance(chosen[axis], str) and chosen[axis].startswith(("[", "{")):
            with suppress(ValueError):  # The list or the table of a sweep that was joined on.
                chosen[axis] = json.loads(chosen[axis])
    return chosen


def _as_logged(log: xr.Dataset) -> xr.Dataset:
    """Each variable on its own axes in their order. `.where()` repeats it along the mask's."""
    mended = {}
    for name, described in COLUMNS.items():
        dims = described.dims
        if name in log.data_vars and (variable := log[name].variable).dims != dims:
            if repeated := [dim for dim in variable.dims if dim not in dims]:
                variable = _highest(variable, repeated)
            mended[name] = variable.transpose(*dims, missing_dims="ignore")
    return log.assign(mended) if mended else log


def _highest(variable: xr.Variable, dims: Any) -> xr.Variable:
    """Over these axes, and NaN only where all is NaN."""
    return variable.astype(float).reduce(np.fmax.reduce, list(dims), initial=np.nan)


def _unmasked(log: xr.Dataset) -> xr.Dataset:
    """The frames in their order, but for those that `.where()` has turned into NaN."""
    if "frame" not in log.dims:
        return log
    if "frame" in log.indexes and not log.indexes["frame"].is_monotonic_increasing:
        log = log.sortby("frame")
    for name in _MARKS_OF_FRAMES:
        if name in log and log[name].dims[:1] == ("frame",):
            first = log[name].variable.isel(dict.fromkeys(log[name].dims[1:], 0))
            kept = np.isfinite(first[:].values)
            if kept.any() or name == _MARKS_OF_FRAMES[-1]:
                return log if kept.all() else log.isel(frame=kept)
    return log


def _unpadded(log: xr.Dataset) -> xr.Dataset:
    """Without the NaN that gives all the runs of a sweep the same size."""
    for dim, name in _MARKS_OF_DIMS.items():
        if dim in log.dims and name in log and log[name].size:
            first = {other: 0 for other in log[name].dims if other != dim}
            log = log.isel({dim: slice(int(log[name].variable[:].isel(first).count()))})
    if "rx_element_2" in log.dims and "rx_element" in log.dims:
        log = log.isel(rx_element_2=slice(log.sizes["rx_element"]))
    return log


def _starts_with_nan(values: xr.DataArray) -> bool:
    return not values.size or bool(np.isnan(values.variable[(0,) * values.ndim].values))
