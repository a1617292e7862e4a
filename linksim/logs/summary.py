"""The headline figures of a log or a sweep. Wide datasets are read in blocks."""

import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from linksim.errors import LinksimError
from linksim.logs.dataset import load
from linksim.logs.manifest import Manifest, read_study, runs_in
from linksim.logs.statistics import Interval, error_rate_interval, mean_interval
from linksim.phy.qam import BITS_PER_SYMBOL
from linksim.sensing.scoring import FOUND_WITHIN_DEG

Summary = dict[str, Any]

_BLOCK_VALUES = 200_000
# Angle errors are counted in bins 0.1% wide, so their median needs no copy of them all.
_ERROR_EDGES_DEG = np.geomspace(1e-9, 180.001, 26_001)
_OVER_SEEDS = (
    "rate_mean_bps_hz",
    "rate_p5_bps_hz",
    "gain_over_rigid_bps_hz",
    "outage",
    "throughput_mean_bps_hz",
    "found_share",
    "angle_error_median_deg",
    "updates_per_s",
    "travel_m",
    "moving_share",
    "tracking_share",
)


def summary(
    log: xr.Dataset | str | os.PathLike[str], *, outage_bps_hz: float | None = None
) -> Summary:
    """Plain numbers, as `linksim summary --json` prints them. What is unknown is None.

    `log` is a log's path, a loaded log, or a sweep's folder. A frame is in outage below
    `outage_bps_hz`, which is by default the bit rate that the link sends: streams × bits a symbol.
    """
    if not isinstance(log, xr.Dataset):
        if Path(log).is_dir():
            return read_study(Path(log)) or _sweep_summary(Path(log), outage_bps_hz)
        log = load(log)
    if "vary" in log.attrs:
        raise LinksimError("To summarise a sweep, pass its folder and not the loaded dataset.")
    frames = log.sizes["frame"]
    figures: Summary = {
        "finished": bool(log.attrs["finished"]),
        "frames": frames,
        "frames_planned": log.attrs["frames_planned"],
    }
    if frames:
        scenario = json.loads(log.attrs["scenario"])
        figures |= _rates(log, scenario, outage_bps_hz) | _errors(log) | _angles(log)
        figures |= _motion(log, scenario)
    return without_nan(figures)


def blocks(log: xr.Dataset, name: str, overlap: int = 0) -> Iterator[np.ndarray]:
    """A variable in pieces along its frames, each reaching `overlap` frames into the next."""
    variable, frames = log[name].variable, log.sizes["frame"]
    step = max(1, _BLOCK_VALUES * frames // max(variable.size, 1))
    for start in range(0, frames, step):
        yield variable[start : start + step + overlap].values


def column(log: xr.Dataset, name: str) -> np.ndarray:
    """A variable's values, without leaving them cached in the dataset."""
    return log[name].variable[:].values


def _rates(log: xr.Dataset, scenario: Summary, outage_bps_hz: float | None) -> Summary:
    figures: Summary = {}
    if "rigid_rate_bps_hz" in log:
        figures["rigid_rate_mean_bps_hz"] = column(log, "rigid_rate_bps_hz").mean()
    if "rate_bps_hz" not in log:
        return figures
    if outage_bps_hz is None:
        outage_bps_hz = (
            scenario["link"]["streams"] * BITS_PER_SYMBOL[scenario["link"]["modulation"]]
        )
    rate = column(log, "rate_bps_hz")
    figures["rate_mean_bps_hz"] = rate.mean()
    for share, value in zip((5, 50, 95), np.percentile(rate, (5, 50, 95)), strict=True):
        figures[f"rate_p{share}_bps_hz"] = value
    if "rigid_rate_bps_hz" in log:
        figures["gain_over_rigid_bps_hz"] = rate.mean() - figures["rigid_rate_mean_bps_hz"]
    return figures | {"outage": np.mean(rate < outage_bps_hz), "outage_bps_hz": outage_bps_hz}


def _errors(log: xr.Dataset) -> Summary:
    if "bits" not in log:
        return {}
    bits, errors = column(log, "bits"), column(log, "bit_errors")
    figures = {"bits": bits.sum(), "bit_errors": errors.sum()}
    figures |= named("ber", error_rate_interval(errors, bits))
    figures["throughput_mean_bps_hz"] = column(log, "throughput_bps_hz").mean()
    for name in ("sinr", "channel_error"):
        if f"{name}_db" in log:
            values = column(log, f"{name}_db")
            values = values[~np.isnan(values)]
            figures[f"{name}_median_db"] = (
                np.median(values, overwrite_input=True) if len(values) else np.nan
            )
    return figures


def _angles(log: xr.Dataset) -> Summary:
    if "music_error_deg" not in log:
        return {}
    counts = np.zeros(len(_ERROR_EDGES_DEG) - 1, int)
    targets, found, squares = 0, 0, 0.0
    for errors, truth in zip(
        blocks(log, "music_error_deg"), blocks(log, "aoa_zenith_deg"), strict=True
    ):
        errors = errors[np.isfinite(errors)]
        hits = errors[errors <= FOUND_WITHIN_DEG]
        targets, found = targets + np.isfinite(truth).sum(), found + len(hits)
        squares += hits @ hits
        counts += np.histogram(errors.clip(_ERROR_EDGES_DEG[0]), _ERROR_EDGES_DEG)[0]
    middle = np.searchsorted(counts.cumsum(), np.add(counts.sum(), (1, 2)) // 2).clip(
        0, len(counts) - 1
    )
    return {
        "found_share": found / targets if targets else np.nan,
        "misses": targets - found,
        "angle_error_median_deg": _ERROR_EDGES_DEG[[middle, middle + 1]].mean()
        if counts.any()
        else np.nan,
        "angle_error_rms_found_deg": np.sqrt(squares / found) if found else np.nan,
        "mirrored_share": column(log, "music_mirrored").mean(),
    }


def _motion(log: xr.Dataset, scenario: Summary) -> Summary:
    """Travel is read off the logged shapes, so a move that was cut short counts in part."""
    frames = log.sizes["frame"]
    travel_m, moving = 0.0, np.zeros(max(frames - 1, 0), bool)
    for name in ("tx_shape_m", "rx_shape_m"):
        steps = [np.abs(np.diff(shapes, axis=0)).sum(axis=1) for shapes in blocks(log, name, 1)]
        travel_m += sum(part.sum() for part in steps)
        moving |= np.concatenate([part > 0 for part in steps])
    first_s, last_s = log["time_s"].variable[0].values, log["time_s"].variable[-1].values
    period_s = scenario["frame_period_s"]
    requested_s = column(log, "update_requested_s")
    updates = int(np.sum((requested_s > first_s) & (requested_s <= last_s + period_s * (1 + 1e-9))))
    figures = {
        "updates": updates,
        "updates_per_s": updates / (frames * period_s),
        "travel_m": travel_m,
        "moving_share": moving.mean() if len(moving) else 0.0,
    }
    return figures | (
        {"tracking_share": column(log, "tracking").mean()} if "tracking" in log else {}
    )


def over_seeds(runs: list[Summary]) -> Summary:
    """The mean of runs' figures, each with its 95% interval as `*_low` and `*_high`."""
    figures: Summary = {"runs": len(runs), "frames": sum(run["frames"] for run in runs)}
    for name in _OVER_SEEDS:
        if values := [run[name] for run in runs if run.get(name) is not None]:
            figures |= named(name, mean_interval(np.array(values)))
    if counted := [run for run in runs if "bits" in run]:
        errors, bits = (np.array([run[name] for run in counted]) for name in ("bit_errors", "bits"))
        figures |= {"bits": bits.sum(), "bit_errors": errors.sum()}
        figures |= named("ber", error_rate_interval(errors, bits, figures["frames"]))
        if len(counted) == 1:
            figures |= {name: counted[0][name] for name in ("ber_low", "ber_high")}
    return without_nan(figures)


def _sweep_summary(folder: Path, outage_bps_hz: float | None) -> Summary:
    manifest, paths = Manifest.read(folder), runs_in(folder)
    runs: dict[int, list[Summary]] = {}
    for (point, _), path in paths.items():
        runs.setdefault(point, []).append(summary(path, outage_bps_hz=outage_bps_hz))
    points: list[Summary] = [
        {"keys": keys} | over_seeds(runs.get(index, []))
        for index, keys in enumerate(manifest.points())
    ]
    finished = all(point["runs"] >= manifest.seeds for point in points)
    return {"finished": finished, "vary": list(manifest.vary), "points": points}


def named(name: str, interval: Interval) -> Summary:
    return dict(zip((name, f"{name}_low", f"{name}_high"), interval, strict=True))


def interval_of(figures: Summary, name: str) -> list[Any]:
    """The three values that `named` stored, with None for any that is unknown."""
    return [figures.get(name + part) for part in ("", "_low", "_high")]


def without_nan(figures: Summary) -> Summary:
    plain = {name: np.asarray(value).item() for name, value in figures.items()}
    return {
        name: value if value is not None and np.isfinite(value) else None
        for name, value in plain.items()
    }
