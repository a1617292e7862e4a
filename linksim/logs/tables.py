"""Summaries as rows of text, for the terminal and for pages."""

from linksim.logs.manifest import label
from linksim.logs.summary import Summary, interval_of

Table = list[list[str]]
"""Rows of cells, the headings first."""

_RUN_ROWS = (
    ("mean rate", "{rate_mean_bps_hz:.3f} bit/s/Hz"),
    (
        "5th, 50th, 95th percentile",
        "{rate_p5_bps_hz:.2f}, {rate_p50_bps_hz:.2f}, {rate_p95_bps_hz:.2f} bit/s/Hz",
    ),
    ("mean rate if rigid", "{rigid_rate_mean_bps_hz:.3f} bit/s/Hz"),
    ("gain over rigid", "{gain_over_rigid_bps_hz:+.3f} bit/s/Hz"),
    ("outage", "{outage:.1%} of frames below {outage_bps_hz:g} bit/s/Hz"),
    ("bit error rate", "{error_rate}"),
    ("median SINR", "{sinr_median_db:.1f} dB"),
    ("throughput", "{throughput_mean_bps_hz:.2f} bit/s/Hz"),
    ("median channel estimation error", "{channel_error_median_db:.1f} dB"),
    ("found by MUSIC within 5°", "{found_share:.1%}; {misses:,} missed"),
    ("median angle error", "{angle_error_median_deg:.3g}°"),
    ("faces not told apart", "{mirrored:.1%} of frames"),
    ("paths tracked", "{tracking_share:.1%} of frames"),
    ("updates", "{updates:,} ({updates_per_s:.3g} a second)"),
    ("element travel", "{travel_m:.4g} m in all; moving {moving_share:.1%} of the time"),
)
SWEEP_COLUMNS = {
    "rate_mean_bps_hz": ("rate (bit/s/Hz)", ".2f"),
    "gain_over_rigid_bps_hz": ("gain over rigid (bit/s/Hz)", ".2f"),
    "outage": ("outage", ".1%"),
    "ber": ("bit error rate", ".1e"),
    "found_share": ("found within 5°", ".1%"),
    "updates_per_s": ("updates (1/s)", ".3g"),
}
_CADENCE_COLUMNS = {
    "share_of_ideal_gain": ("share kept", ".0%"),
    "rate_mean_bps_hz": ("rate (bit/s/Hz)", ".2f"),
    "rate_p5_bps_hz": ("5th percentile", ".2f"),
    "ber": ("bit error rate", ".0e"),
    "angle_error_median_deg": ("angle error (°)", ".2f"),
    "updates_per_s": ("updates (1/s)", ".0f"),
    "travel_m": ("travel (m)", ".2f"),
    "moving_share": ("time moving", ".0%"),
}


def status(figures: Summary) -> str:
    if "conclusion" in figures:
        return figures["conclusion"]
    if "points" in figures:
        runs = sum(point["runs"] for point in figures["points"])
        state = "Complete" if figures["finished"] else "INCOMPLETE"
        return f"{state} sweep: {runs:,} runs at {len(figures['points']):,} points."
    if figures["finished"]:
        return f"Complete run: {figures['frames']:,} frames."
    return (
        f"INCOMPLETE run: {figures['frames']:,} of {figures['frames_planned']:,} frames. It was "
        "stopped, or is still being written."
    )


def table(figures: Summary) -> Table:
    if "conclusion" in figures:
        return _cadence_table(figures)
    return _sweep_table(figures) if "points" in figures else _run_table(figures)


def with_interval(figures: Summary, name: str, form: str) -> str:
    """A figure ± the half-width of its 95% interval. A bit error rate's interval is lopsided."""
    value, low, high = interval_of(figures, name)
    if value is None:
        return "–" if high is None else f"< {high:{form}}"
    if high is None or low == high:
        return f"{value:{form}}"
    if name == "ber":
        return f"{value:{form}} ({low:{form}} to {high:{form}})"
    return f"{value:{form}} ± {(high - low) / 2:{form}}"


def _run_table(figures: Summary) -> Table:
    known = {name: value for name, value in figures.items() if value is not None}
    if known.get("mirrored_share"):
        known["mirrored"] = known["mirrored_share"]
    if "bits" in known:
        counts = f"{known['bit_errors']:,} errors in {known['bits']:,} bits"
        known["error_rate"] = f"{with_interval(figures, 'ber', '.1e')} at 95%; {counts}"
    rows = [["figure", "value"]]
    for name, template in _RUN_ROWS:
        try:
            rows.append([name, template.format_map(known)])
        except KeyError:
            continue
    return rows


def _cadence_table(study: Summary) -> Table:
    """Each point is named by how it differs from the first, which is the scenario's own."""
    points, centre = study["points"], study["points"][0]["keys"]
    names = [name for name in _CADENCE_COLUMNS if any(f"{name}_high" in point for point in points)]
    rows = [["variant", *(_CADENCE_COLUMNS[name][0] for name in names)]]
    for point in points:
        changed = [f"{key}={value}" for key, value in point["keys"].items() if value != centre[key]]
        cells = [with_interval(point, name, _CADENCE_COLUMNS[name][1]) for name in names]
        rows.append([" ".join(changed) or "as in the scenario", *cells])
    return rows


def _sweep_table(figures: Summary) -> Table:
    points = figures["points"]
    names = [name for name in SWEEP_COLUMNS if any(f"{name}_high" in point for point in points)]
    rows = [[*figures["vary"], "runs", *(SWEEP_COLUMNS[name][0] for name in names)]]
    for point in points:
        keys = [str(label(value)) for value in point["keys"].values()]
        cells = [with_interval(point, name, SWEEP_COLUMNS[name][1]) for name in names]
        rows.append([*keys, str(point["runs"]), *cells])
    return rows
