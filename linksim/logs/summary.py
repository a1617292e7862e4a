"""The metrics of a log or a study. Wide datasets are read in blocks, so memory stays flat."""

import json
import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import xarray as xr
from scipy.special import chdtri, entr

from linksim.errors import LinksimError
from linksim.logs.dataset import load
from linksim.logs.manifest import Manifest, read_study, runs_in
from linksim.logs.metrics import Summary, block_error_rate, named, over_seeds, without_nan
from linksim.logs.schema import IN_MBIT_S
from linksim.logs.selection import (
    column,
    displacements_m,
    has_budget,
    is_coded,
    one_run,
    points_of,
    received_snr_db,
    runs_of,
    sweep_dims,
)
from linksim.logs.statistics import error_rate_interval
from linksim.logs.target_scores import target_scores
from linksim.phy.qam import BITS_PER_SYMBOL
from linksim.phy.surface import direction
from linksim.sensing.scoring import FOUND_WITHIN_DEG, assigned_errors_deg, in_front

# The numbers that are read at once: 1.6 MB.
_BLOCK_VALUES = 200_000
# Angles are counted in bins 0.1% wide, so their median needs no copy of them all.
_EDGES_DEG = np.geomspace(1e-9, 180.001, 26_001)
# The chance that pure noise is given a throughput. A judgement.
_FALSE_THROUGHPUT = 1e-4
# An SNR that changes by less than this would read the same at both ends of its range.
_STEADY_SNR_DB = 0.1
_ENDS = ("tx", "rx")


def summary(
    log: xr.Dataset | str | os.PathLike[str], *, outage_bps_hz: float | None = None
) -> Summary:
    """The metrics as plain numbers, with None for what is unknown.

    `log` is a log's path, a study's folder, a loaded log or sweep, or a selection from either. A
    frame is in outage if its rate through the precoder is below `outage_bps_hz`, by default what
    it sends. Where the link must first acquire its paths, the frames before it has are left out.
    """
    if outage_bps_hz is not None and not 0 <= outage_bps_hz < np.inf:
        raise LinksimError(f"outage_bps_hz must be a rate of 0 or more, not {outage_bps_hz}.")
    if not isinstance(log, xr.Dataset):
        if (folder := Path(log).expanduser()).is_dir():
            return read_study(folder) or _folder_summary(folder, outage_bps_hz)
        log = load(log)
    if "scenario" not in log.attrs or "frame" not in log.dims or "time_s" not in log:
        raise LinksimError(
            "summary needs a log's frames, its time_s and its attributes. Select from the loaded "
            "log with .sel() or .isel(), and keep a range of frames."
        )
    if "vary" in log.attrs and sweep_dims(log):
        return _selection_summary(log, outage_bps_hz)
    return _run_summary(one_run(log), outage_bps_hz)


def _folder_summary(folder: Path, outage_bps_hz: float | None) -> Summary:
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


def _selection_summary(sweep: xr.Dataset, outage_bps_hz: float | None) -> Summary:
    """Where only the seeds are left to vary, the one point's results also stand at the top."""
    points: list[Summary] = [
        {"keys": keys} | over_seeds([_run_summary(run, outage_bps_hz) for run in runs_of(point)])
        for keys, point in points_of(sweep)
    ]
    if not points:
        raise LinksimError("This selection from the sweep is empty. Check the values in .sel().")
    # Further seeds are those that only some points needed to reach their precision.
    first_seed = json.loads(sweep.attrs["scenario"]).get("seed", 0)
    planned = int(np.sum(sweep["seed"].values < first_seed + sweep.attrs.get("seeds", 1)))
    results = {
        "finished": all(point["runs"] >= planned for point in points),
        "vary": list(points[0]["keys"]),
        "points": points,
    }
    return results | (points[0] if sweep_dims(sweep) == ["seed"] else {})


def _run_summary(log: xr.Dataset, outage_bps_hz: float | None) -> Summary:
    """The metrics of an ordinary log, or of some of its frames."""
    results: Summary = {
        "finished": bool(log.attrs["finished"]),
        "frames": log.sizes["frame"],
        "frames_planned": log.attrs["frames_planned"],
    }
    if not log.sizes["frame"]:
        return without_nan(results)
    scenario, acquisition = json.loads(log.attrs["scenario"]), _acquisition(log)
    link = log.isel(frame=slice(acquisition.get("acquisition_frames", 0), None))
    results |= _goodput(link) | _rates(link, scenario) | _outage(link, scenario, outage_bps_hz)
    results |= _errors(link) | _angles(link)
    results |= _levels(log) | _in_mbit_s(results, log, scenario)
    if "target" in log.dims:
        results |= target_scores(log)
    if results.get("mirrored_share"):
        results |= _up_to_mirror(link)
    if "sounding_share" in log.attrs:
        results["sounding_share"] = log.attrs["sounding_share"]
    return without_nan(results | _motion(log, scenario) | acquisition)


def _blocks(log: xr.Dataset, values_a_frame: int, overlap: int = 0) -> Iterator[xr.Dataset]:
    """The log in pieces, each reaching `overlap` frames into the next."""
    step = max(1, _BLOCK_VALUES // max(values_a_frame, 1))
    for start in range(0, log.sizes["frame"], step):
        yield log.isel(frame=slice(start, start + step + overlap))


def _acquisition(log: xr.Dataset) -> Summary:
    """The frames to leave out, of the link and of its flat twin alike.

    A link that never acquires keeps all its frames, or a sweep would lose its worst runs. So does
    a selection that starts after frame 0, where a 0 in `tracking` may be a later loss.
    """
    if "tracking" not in log:
        return {}
    tracked = column(log, "tracking") == 1
    results = {"tracking_share": tracked.mean()}
    if log["frame"].variable[0] != 0:
        return results
    first = int(tracked.argmax())
    return results | {
        "acquired": tracked.any(),
        "acquisition_frames": first,
        "acquisition_s": log["time_s"].variable[first].values if tracked.any() else np.nan,
    }


def _goodput(log: xr.Dataset) -> Summary:
    if not is_coded(log):
        return {}
    goodput = column(log, "goodput_bps_hz").mean()
    results = {"goodput_mean_bps_hz": goodput}
    if "rigid_goodput_bps_hz" in log:
        rigid = column(log, "rigid_goodput_bps_hz").mean()
        results |= {
            "rigid_goodput_mean_bps_hz": rigid,
            "goodput_gain_bps_hz": goodput - rigid,
            "goodput_gain_share": goodput / rigid - 1 if rigid else np.nan,
        }
    sent = column(log, "payload_bits") > 0
    errors = column(log, "block_error")[sent].astype(int)
    results |= {"blocks": len(errors), "block_errors": errors.sum()}
    if not len(errors):
        return results | named("bler", (np.nan, np.nan, np.nan))
    results |= block_error_rate(errors, np.ones(len(errors)))
    return results | {f"{name}_mean": column(log, name)[sent].mean() for name in ("streams", "mcs")}


def _rates(log: xr.Dataset, scenario: Summary) -> Summary:
    names = ["rate", "rigid_rate", "beamformed_rate"]
    if "capacity" in scenario["metrics"]:  # Otherwise the name may be that of a user's metric.
        names.append("capacity")
    results = {
        f"{name}_mean_bps_hz": column(log, f"{name}_bps_hz").mean()
        for name in names
        if f"{name}_bps_hz" in log
    }
    if "rate_bps_hz" not in log:
        return results
    for percent in (5, 50, 95):
        results[f"rate_p{percent}_bps_hz"] = np.percentile(column(log, "rate_bps_hz"), percent)
    if "rigid_rate_bps_hz" in log:
        gain = results["rate_mean_bps_hz"] - results["rigid_rate_mean_bps_hz"]
        results["gain_over_rigid_bps_hz"] = gain
    return results


def _levels(log: xr.Dataset) -> Summary:
    """The range of the SNR and the path loss. A normalised SNR is given only if it changes."""
    snr_db, budget = received_snr_db(log), has_budget(log)
    if snr_db is None or np.isnan(snr_db).all():
        return {}
    if not budget and np.nanmax(snr_db) - np.nanmin(snr_db) < _STEADY_SNR_DB:
        return {}
    levels = {"received_snr": snr_db}
    if budget and "path_loss_db" in log:
        levels["path_loss"] = column(log, "path_loss_db")
    return {
        f"{name}_{kind}_db": statistic(values)
        for name, values in levels.items()
        for kind, statistic in (("min", np.nanmin), ("median", np.nanmedian), ("max", np.nanmax))
    }


def _in_mbit_s(results: Summary, log: xr.Dataset, scenario: Summary) -> Summary:
    return {
        f"{name}_mean_mbit_s": results[f"{name}_mean_bps_hz"] * scenario["bandwidth_hz"] / 1e6
        for name in IN_MBIT_S
        if has_budget(log) and f"{name}_mean_bps_hz" in results
    }


def _outage(log: xr.Dataset, scenario: Summary, level_bps_hz: float | None) -> Summary:
    """The share of frames whose rate through the precoder is below a level, or what they send.

    The plain rate spreads the power over all elements, so it says nothing of what a few aimed
    streams can carry. It stands in only where the beams lose nothing, or for a level of the user's.
    """
    if "rate_bps_hz" not in log:
        return {}
    judged = "beamformed_rate_bps_hz" if "beamformed_rate_bps_hz" in log else "rate_bps_hz"
    link, size = scenario["link"], scenario["waveform"]["size"]
    if level_bps_hz is not None:
        needed_bps_hz = np.array(level_bps_hz)
    elif judged == "rate_bps_hz" and not _beams_are_unitary(log, link):
        return {"outage": None, "outage_bps_hz": None, "outage_of": None}
    elif is_coded(log):
        needed_bps_hz = column(log, "payload_bits") / size
    elif link.get("coding", "none") != "none":
        return {}
    elif "bits" in log:
        level_bps_hz = (needed_bps_hz := column(log, "bits") / size).max()
    else:
        level_bps_hz = link["streams"] * BITS_PER_SYMBOL[link["modulation"]]
        needed_bps_hz = np.array(level_bps_hz)
    outage = np.mean(column(log, judged) < needed_bps_hz)
    return {"outage": outage, "outage_bps_hz": level_bps_hz, "outage_of": judged}


def _beams_are_unitary(log: xr.Dataset, link: Summary) -> bool:
    """With a stream for every element, a precoder and a combiner leave the rate as it is."""
    ends = ("tx", "rx") if link.get("combiner") == "eigen" else ("tx",)
    return all(link["streams"] == log.sizes.get(f"{end}_element") for end in ends)


def _errors(log: xr.Dataset) -> Summary:
    if "bits" not in log or "bit_errors" not in log:
        return {}
    bits, errors = column(log, "bits"), column(log, "bit_errors")
    results: Summary = {"bits": int(np.nansum(bits)), "bit_errors": int(np.nansum(errors))}
    results |= named("ber", error_rate_interval(errors, bits))
    if "throughput_bps_hz" in log:
        results |= _throughput(column(log, "throughput_bps_hz"), errors, bits)
    for name in ("sinr", "channel_error"):
        if f"{name}_db" in log:
            values = column(log, f"{name}_db")
            values = values[~np.isnan(values)]
            results[f"{name}_median_db"] = (
                np.median(values, overwrite_input=True) if len(values) else np.nan
            )
    return results


def _throughput(throughput_bps_hz: np.ndarray, errors: np.ndarray, bits: np.ndarray) -> Summary:
    """The mean throughput, or 0 if guessed bits would have given as much.

    A frame counts as n (1 − H₂(errors / n)) bits, which reads 1 / (2 ln 2) too high: for guessed
    bits it is that times χ² with one degree of freedom, by Wilks's theorem.
    """
    mean, share = throughput_bps_hz.mean(), errors / bits
    counted = np.mean(bits * (1 - (entr(share) + entr(1 - share)) / np.log(2)))
    if not counted > 0:
        return {"throughput_mean_bps_hz": mean}
    bias = 1 / (2 * np.log(2))
    by_chance = counted < bias * chdtri(len(bits), _FALSE_THROUGHPUT) / len(bits)
    return {
        "throughput_mean_bps_hz": 0.0 if by_chance else mean,
        "throughput_bias_bps_hz": bias * mean / counted,
    }


def _angles(log: xr.Dataset) -> Summary:
    if "music_error_deg" not in log or "aoa_zenith_deg" not in log:
        return {}
    names = {"music_error_deg": "angle_error_median_deg", "aoa_bound_deg": "angle_bound_median_deg"}
    counts = {name: np.zeros(len(_EDGES_DEG) - 1, int) for name in names if name in log}
    paths, found, squares = 0, 0, 0.0
    for block in _blocks(log, log.sizes.get("path", 1)):
        angles = {name: column(block, name) for name in counts}
        for name, values in angles.items():
            known = values[np.isfinite(values)]
            counts[name] += np.histogram(known.clip(_EDGES_DEG[0]), _EDGES_DEG)[0]
        hits = angles["music_error_deg"][angles["music_error_deg"] <= FOUND_WITHIN_DEG]
        paths += np.isfinite(column(block, "aoa_zenith_deg")).sum()
        found, squares = found + len(hits), squares + hits @ hits
    results = {
        "found_share": found / paths if paths else np.nan,
        "misses": paths - found,
        "angle_error_rms_found_deg": np.sqrt(squares / found) if found else np.nan,
    }
    for flag in ("mirrored", "aliased"):
        if f"music_{flag}" in log:
            results[f"{flag}_share"] = column(log, f"music_{flag}").mean()
    return results | {names[name]: _median_deg(each) for name, each in counts.items()}


def _median_deg(counts: np.ndarray) -> float:
    """The centre of the middle angle's bin, or the mean of those of the middle two."""
    if not counts.any():
        return np.nan
    ranks = [(counts.sum() + 1) // 2, counts.sum() // 2 + 1]
    bins = np.searchsorted(counts.cumsum(), ranks)
    return _EDGES_DEG[[bins, bins + 1]].mean()


def _up_to_mirror(log: xr.Dataset) -> Summary:
    """The share of paths found, forgiving a flat surface for not knowing the face of a source."""
    names = [f"{kind}_{angle}_deg" for kind in ("aoa", "music") for angle in ("azimuth", "zenith")]
    if not all(name in log for name in names) or not {"path", "source"} <= set(log.dims):
        return {}
    paths = found = 0
    for block in _blocks(log, 4 * log.sizes["path"] * log.sizes["source"]):
        angles = [column(block, name) for name in names]
        present, errors = np.isfinite(angles[1]), column(block, "music_error_deg").copy()
        flat = column(block, "music_mirrored") == 1
        truth, guess = (in_front(direction(*pair))[flat] for pair in (angles[:2], angles[2:]))
        errors[flat] = assigned_errors_deg(truth, present[flat], guess)
        paths, found = paths + present.sum(), found + int(np.sum(errors <= FOUND_WITHIN_DEG))
    return {"found_up_to_mirror_share": found / paths if paths else np.nan}


def _motion(log: xr.Dataset, scenario: Summary) -> Summary:
    """Travel is read off the logged positions, so a move that was cut short counts in part."""
    if not all(name in log for name in ("tx_shape_m", "rx_shape_m", "update_requested_s")):
        return {}
    travel_m, moving = 0.0, 0
    elements = log.sizes.get("tx_element", 1) + log.sizes.get("rx_element", 1)
    for block in _blocks(log, 3 * elements, overlap=1):
        ends = [displacements_m(block, end).reshape(block.sizes["frame"], -1, 3) for end in _ENDS]
        steps_m = np.linalg.norm(np.diff(np.hstack(ends), axis=0), axis=-1)
        travel_m, moving = travel_m + steps_m.sum(), moving + steps_m.any(axis=1).sum()
    first_s, last_s = log["time_s"].variable[[0, -1]].values
    period_s, requested_s = scenario["frame_period_s"], column(log, "update_requested_s")
    within = (requested_s >= first_s) & (requested_s <= last_s + period_s * (1 + 1e-9))
    updates = int(np.sum(within & (requested_s > first_s)))
    spanned = int(np.ptp(log["frame"].variable[[0, -1]].values)) + 1
    results = {
        "updates": updates,
        "updates_per_s": updates / (spanned * period_s),
        "travel_m": travel_m,
        "moving_share": moving / max(log.sizes["frame"] - 1, 1),
    }
    if "update_objective_after" in log:
        reached = column(log, "update_objective_after")[within]
        if np.isfinite(reached).any():
            results["objective_mean_bps_hz"] = np.nanmean(reached)
    return results
