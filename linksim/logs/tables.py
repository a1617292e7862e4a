"""Summaries as rows of text, for the terminal and for pages."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from linksim.logs import cadence_tables
from linksim.logs.manifest import label
from linksim.logs.metrics import (
    METRICS,
    UNCERTAIN,
    Summary,
    Table,
    formatted,
    is_error_free,
    is_uncertain,
    milliseconds,
    over_seeds,
)
from linksim.logs.target_scores import SCORED_FROM_S

# More logs than these are compared in rows, so that the table fits a terminal.
MOST_SIDE_BY_SIDE = 4
# Where nothing moves, or a flag is never raised, these are 0 and say nothing.
_IDLE_AT_ZERO = (
    *("goodput_gain_bps_hz", "goodput_gain_share", "gain_over_rigid_bps_hz", "updates_per_s"),
    *("travel_m", "moving_share", "mirrored_share", "aliased_share"),
)
# Nor do these, where they only repeat another.
_REPEATS = {
    "rigid_goodput_mean_bps_hz": "goodput_mean_bps_hz",
    "rigid_rate_mean_bps_hz": "rate_mean_bps_hz",
    "rate_p5_bps_hz": "rate_mean_bps_hz",
    "beamformed_rate_mean_bps_hz": "rate_mean_bps_hz",
    "found_up_to_mirror_share": "found_share",
}
# The throughput's bias is stated once it is more than this share of it.
_NOTABLE_BIAS = 0.02


def status(results: Summary) -> str:
    if "conclusion" in results:
        return results["conclusion"]
    if "points" in results:
        runs = sum(point["runs"] for point in results["points"])
        state = "Complete" if results["finished"] else "INCOMPLETE"
        return f"{state} sweep: {runs:,} runs at {len(results['points']):,} points."
    if results["finished"]:
        return f"Complete run: {results['frames']:,} frames."
    return (
        f"INCOMPLETE run: {results['frames']:,} of {results['frames_planned']:,} frames. It was "
        "stopped, or is still being written."
    )


def notes(results: Summary) -> list[str]:
    """Sentences on how the metrics were taken, to stand beside their table."""
    if "conclusion" in results:
        return list(results.get("notes", []))
    points, said = results.get("points", [results]), []
    gains = "goodput_gain_bps_hz", "gain_over_rigid_bps_hz"
    if any(_has(point, name) for point in points for name in gains):
        said.append("Each gain is the gain over rigid, flat surfaces of the same layout.")
    tabled = [point for point in points if point is results or "blocks" not in point]
    if any(point.get("outage_of", "") is None for point in tabled):
        said.append(
            "Outage is left out where the log lacks the rate through the precoder. A new run "
            'with "rate" and "errors" in metrics has it.'
        )
    if scores := [each["target_missed_share"] for each in points if "target_missed_share" in each]:
        nothing = ", and this run has nothing to score there" if None in scores else ""
        said.append(f"Targets are scored from {milliseconds(SCORED_FROM_S)} on{nothing}.")
    return said + (_sweep_notes(points) if "points" in results else _run_notes(results))


def table(results: Summary) -> Table:
    """The terminal's table of a run, a sweep or a cadence study."""
    if "conclusion" in results:
        return cadence_tables.brief(results)
    if "points" in results:
        return sweep_table(results, sweep_columns(results["points"]))
    rows = [["group", "metric", "value"]]
    for group, own in run_rows(results).items():
        rows += [["" if index else group, *row] for index, row in enumerate(own.values())]
    return rows


def run_rows(run: Summary) -> dict[str, dict[str, list[str]]]:
    """By group and then by name, the label and the value of each metric that a run's table has."""
    groups: dict[str, dict[str, list[str]]] = {}
    for name, metric in METRICS.items():
        # Beside the goodput, the throughput of undecoded bits would be misread.
        misleads = name.startswith("throughput_mean") and "blocks" in run
        if metric.shown and _has(run, name) and not misleads:
            groups.setdefault(metric.group, {})[name] = _run_row(run, name)
    if run.get("target_missed_share") is not None:
        met = ", ".join(map(str, run["target_categories"])) or "none"
        groups["sensing"]["target_categories"] = ["TS 22.137 categories met", met]
    return groups


def sweep_table(sweep: Summary, names: Sequence[str], with_runs: bool = True) -> Table:
    """A row for each point, with these metrics."""
    runs = ["runs"] if with_runs else []
    rows = [[*sweep["vary"], *runs, *(METRICS[name].heading for name in names)]]
    for point in sweep["points"]:
        keys = [*point["keys"].values(), *(point[name] for name in runs)]
        rows.append([*(str(label(key)) for key in keys), *(formatted(point, n) for n in names)])
    return rows


def comparison(runs: Mapping[str, Summary], keys: Mapping[str, Sequence[Any]]) -> Table:
    """Named runs, with the `keys` in which they differ: a few side by side, many in rows."""
    points = [over_seeds([run]) for run in runs.values()]
    names = sweep_columns(points)
    rows = [["log", *keys, "frames", *(METRICS[name].heading for name in names)]]
    for index, (log, point) in enumerate(zip(runs, points, strict=True)):
        values = ["–" if each[index] is None else str(label(each[index])) for each in keys.values()]
        cells = [formatted(point, name) for name in names]
        rows.append([log, *values, f"{point['frames']:,}", *cells])
    return rows if len(runs) > MOST_SIDE_BY_SIDE else [list(row) for row in zip(*rows, strict=True)]


def sweep_columns(points: list[Summary], shown: int = 2) -> list[str]:
    """The metrics that a sweep's table shows. Where all is coded, goodput tells the story."""
    wanted = (name for name, metric in METRICS.items() if metric.shown >= shown)
    names = [name for name in wanted if any(_has(point, name) for point in points)]
    if "path_loss_median_db" not in names:  # Without a budget, snr_db is the number to compare by.
        names = [name for name in names if name != "received_snr_median_db"]
    if all("blocks" in point for point in points if point["runs"]):
        return [name for name in names if name not in ("outage", "ber")]
    return names


def level_range(points: Sequence[Summary], name: str) -> str:
    """From the least to the greatest "received_snr" or "path_loss". Empty if they read alike."""
    ends = [each.get(f"{name}_{end}_db") for each in points for end in ("min", "max")]
    known = [value for value in ends if value is not None]
    low, high = (f"{pick(known, default=0):z.1f}" for pick in (min, max))
    return f"from {low} to {high} dB" if low != high else ""


def _has(results: Summary, name: str) -> bool:
    """Whether a run or a point has this metric, and it says something."""
    if (value := results.get(name)) is None:
        return is_error_free(results, name)
    if name in _REPEATS and (other := results.get(_REPEATS[name])) is not None:
        return not math.isclose(value, other)
    return name not in _IDLE_AT_ZERO or abs(value) > 1e-12


def _run_notes(run: Summary) -> list[str]:
    if run.get("acquisition_frames"):
        return [
            f"The link took {milliseconds(run['acquisition_s'])} to acquire its paths. Those "
            f"{run['acquisition_frames']:,} frames are left out of its rates, errors and angles, "
            "and of the rigid ones alike."
        ]
    if run.get("acquired") is False:
        return ["The link never acquired its paths, so every frame counts."]
    return []


def _sweep_notes(points: list[Summary]) -> list[str]:
    said, columns = [], sweep_columns(points)
    if any(point["runs"] > 1 for point in points):
        said.append("Intervals are at 95%, over the seeds.")
    if any(is_uncertain(point, name) for point in points for name in columns):
        said.append(f'A share is "{UNCERTAIN}" if its interval spans 0 to 100%. Add seeds.')
    if times_s := [point["acquisition_s"] for point in points if point.get("acquisition_s")]:
        said.append(
            "The time that each run took to acquire its paths is left out: up to "
            f"{max(times_s) * 1e3:.3g} ms, in a point's mean."
        )
    if never := sum(point.get("runs_not_acquired", 0) for point in points):
        said.append(f"{never:,} run(s) never acquired their paths, so all their frames count.")
    if "ber" in columns and any("blocks" in point for point in points):
        said.append("A coded link's bit errors are counted before decoding.")
    return said


def _run_row(run: Summary, name: str) -> list[str]:
    metric = METRICS[name]
    title, text = metric.label, formatted(run, name)
    text += {"": "", "%": "", "°": "°", "1/s": " a second"}.get(metric.unit, f" {metric.unit}")
    if metric.pooling == "errors" and not is_error_free(run, name):
        errors, trials = metric.of
        text += f"; {run[errors]:,} in {run[trials]:,} {trials}"
    if name == "ber" and "blocks" in run:
        title += " before decoding"
    if name in ("path_loss_median_db", "received_snr_median_db"):
        text += f", {span}" if (span := level_range([run], name.removesuffix("_median_db"))) else ""
    if name == "outage":
        level = run["outage_bps_hz"]
        needed = "what they send" if level is None else f"{level:g} bit/s/Hz"
        beams = " through the precoder" if run["outage_of"] == "beamformed_rate_bps_hz" else ""
        text += f" of frames have a rate{beams} below {needed}"
    if name == "throughput_mean_bps_hz":
        bias = run.get("throughput_bias_bps_hz", 0)
        if 0 < _NOTABLE_BIAS * run[name] < bias:
            text += f", of which up to {bias:.2g} is chance"
    return [title, text]
