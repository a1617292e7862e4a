"""The one table of a summary's metrics, with how each is pooled over seeds and written as text."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from linksim.logs.statistics import Interval, error_rate_interval, mean_interval, ratio_interval

Summary = dict[str, Any]
Table = list[list[str]]
"""Rows of cells, the headings first."""

UNKNOWN, UNCERTAIN = "–", "uncertain"
_BPS_HZ, _MBIT_S = "bit/s/Hz", "Mbit/s"
_SIGNED, _SHARE = (-math.inf, math.inf), (0.0, 1.0)


@dataclass(frozen=True)
class SummaryMetric:
    """How a number is named and shown. One whose unit is "%" is stored as a fraction.

    `pooling` says how runs are combined: by their mean, as the ratio of the two means in `of`, as
    the error rate of the two counts in `of`, or not at all, where a study works the number out.
    `limits` is the range that it can have. `shown` is 0 for a number that only the dictionary
    holds, 1 for one that a run's table has too, and 2 for one that a sweep's table has as well.
    """

    label: str
    unit: str = ""
    form: str = ".2f"
    group: Literal["link", "movement", "sensing"] = "link"
    pooling: Literal["mean", "ratio", "errors", "none"] = "mean"
    of: tuple[str, ...] = ()
    limits: tuple[float, float] = (0.0, math.inf)
    shown: int = 1

    @property
    def heading(self) -> str:
        return self.label if self.unit in ("", "%") else f"{self.label} ({self.unit})"


def _share(label: str, group: Any, shown: int = 1) -> SummaryMetric:
    return SummaryMetric(label, "%", ".1f", group, limits=_SHARE, shown=shown)


def _error_rate(label: str, form: str, errors: str, trials: str) -> SummaryMetric:
    counts = errors, trials
    return SummaryMetric(label, "", form, pooling="errors", of=counts, limits=_SHARE, shown=2)


def _sensed(label: str, unit: str, shown: int = 1) -> SummaryMetric:
    return SummaryMetric(label, unit, ".3g", "sensing", shown=shown)


def _levels(name: str, label: str) -> dict[str, SummaryMetric]:
    """A level in dB. A run's table gives its least and its greatest in the row of its median."""
    kinds = ("median", "median", 2), ("min", "least", 0), ("max", "greatest", 0)
    return {
        f"{name}_{kind}_db": SummaryMetric(f"{word} {label}", "dB", ".1f", limits=_SIGNED, shown=n)
        for kind, word, n in kinds
    }


def _of_study(label: str, unit: str, form: str) -> SummaryMetric:
    return SummaryMetric(label, unit, form, pooling="none", limits=_SIGNED)


METRICS = {
    "goodput_mean_bps_hz": SummaryMetric("goodput", _BPS_HZ, shown=2),
    "goodput_mean_mbit_s": SummaryMetric("goodput", _MBIT_S, ".1f", shown=2),
    "rigid_goodput_mean_bps_hz": SummaryMetric("goodput if rigid", _BPS_HZ),
    "goodput_gain_bps_hz": SummaryMetric("gain in goodput", _BPS_HZ, limits=_SIGNED, shown=2),
    "goodput_gain_share": SummaryMetric(
        "relative gain in goodput",
        "%",
        ".1f",
        pooling="ratio",
        of=("goodput_gain_bps_hz", "rigid_goodput_mean_bps_hz"),
        limits=(-1.0, math.inf),
    ),
    "bler": _error_rate("block error rate", ".2g", "block_errors", "blocks"),
    "streams_mean": SummaryMetric("mean streams"),
    "mcs_mean": SummaryMetric("mean MCS", form=".1f"),
    "rate_mean_bps_hz": SummaryMetric("rate", _BPS_HZ, shown=2),
    "rate_mean_mbit_s": SummaryMetric("rate", _MBIT_S, ".1f", shown=2),
    "rate_p5_bps_hz": SummaryMetric("5th percentile of the rate", _BPS_HZ),
    "rate_p50_bps_hz": SummaryMetric("median rate", _BPS_HZ, shown=0),
    "rate_p95_bps_hz": SummaryMetric("95th percentile of the rate", _BPS_HZ, shown=0),
    "rigid_rate_mean_bps_hz": SummaryMetric("rate if rigid", _BPS_HZ),
    "gain_over_rigid_bps_hz": SummaryMetric("gain in rate", _BPS_HZ, limits=_SIGNED, shown=2),
    "beamformed_rate_mean_bps_hz": SummaryMetric("rate through the precoder", _BPS_HZ),
    "capacity_mean_bps_hz": SummaryMetric("capacity", _BPS_HZ, shown=2),
    "outage": _share("outage", "link", shown=2),
    "ber": _error_rate("bit error rate", ".1e", "bit_errors", "bits"),
    "throughput_mean_bps_hz": SummaryMetric("throughput", _BPS_HZ),
    "throughput_mean_mbit_s": SummaryMetric("throughput", _MBIT_S, ".1f"),
    **_levels("path_loss", "path loss"),
    **_levels("received_snr", "SNR"),
    "sinr_median_db": SummaryMetric("median SINR", "dB", ".1f", limits=_SIGNED),
    "channel_error_median_db": SummaryMetric(
        "median channel estimation error", "dB", ".1f", limits=_SIGNED
    ),
    "updates_per_s": SummaryMetric("updates", "1/s", ".3g", "movement", shown=2),
    "travel_m": SummaryMetric("travel of all elements", "m", ".3g", "movement"),
    "moving_share": _share("time moving", "movement"),
    "objective_mean_bps_hz": SummaryMetric(
        "value that the optimiser reached", _BPS_HZ, group="movement", limits=_SIGNED, shown=0
    ),
    "found_share": _share("paths found within 5°", "sensing", shown=2),
    "found_up_to_mirror_share": _share("paths found, up to the mirror", "sensing"),
    "angle_error_median_deg": _sensed("median angle error", "°"),
    "angle_bound_median_deg": _sensed("median Cramér–Rao bound", "°"),
    "angle_error_rms_found_deg": _sensed("RMS angle error of the paths found", "°", shown=0),
    "mirrored_share": _share("frames with faces not told apart", "sensing"),
    "aliased_share": _share("frames with grating lobes", "sensing"),
    "target_position_p95_m": _sensed("target position error at 95%", "m", shown=2),
    "target_velocity_p95_m_s": _sensed("target velocity error at 95%", "m/s", shown=2),
    "target_missed_share": _share("targets missed", "sensing", shown=2),
    "target_false_share": _share("false targets", "sensing", shown=2),
    "sounding_share": _share("time spent on soundings", "sensing"),
    "tracking_share": _share("time with paths tracked", "sensing"),
    "acquisition_s": SummaryMetric("time to acquire", "s", ".2g", "sensing", shown=0),
    "lead_bps_hz": _of_study("lead over best rigid", _BPS_HZ, ".2f"),
    "movement_gain_bps_hz": _of_study("gain from moving", _BPS_HZ, ".2f"),
    "share_of_best_gain": _of_study("share of the best gain", "%", ".1f"),
    "share_of_ideal_gain": _of_study("share of the ideal gain in rate", "%", ".0f"),
}


def over_seeds(runs: list[Summary]) -> Summary:
    """Runs' metrics pooled, each with its 95% interval as `*_low` and `*_high`."""
    pooled: Summary = {"runs": len(runs), "frames": sum(run["frames"] for run in runs)}
    for name, metric in METRICS.items():
        values = _known(runs, *(metric.of or [name]))
        if not values.size or metric.pooling == "none":
            continue
        if metric.pooling == "mean":
            pooled |= named(name, mean_interval(values[0]))
        elif metric.pooling == "ratio":
            pooled |= named(name, ratio_interval(values[0], values[1]))
        else:
            pooled |= _pooled_errors(name, runs, values[0], values[1])
    if len(acquired := _known(runs, "acquired")[0]):
        pooled["runs_not_acquired"] = np.sum(~acquired)
    if judged := [run["outage_of"] for run in runs if "outage_of" in run]:
        pooled["outage_of"] = judged[0]
    return without_nan(pooled)


def block_error_rate(errors: np.ndarray, counts: np.ndarray) -> Summary:
    """`bler` and its interval, from the errors and the blocks of each frame or each run."""
    _, low, high = error_rate_interval(errors, counts, int(counts.sum()))
    return named("bler", (errors.sum() / counts.sum(), low, high))


def named(name: str, interval: Interval) -> Summary:
    """An estimate and its interval, as `name`, `name_low` and `name_high`."""
    return dict(zip((name, f"{name}_low", f"{name}_high"), _in_range(name, interval), strict=True))


def interval_of(results: Summary, name: str) -> list[Any]:
    """The three values that `named` stored, with None for any that is unknown."""
    return _in_range(name, [results.get(name + part) for part in ("", "_low", "_high")])


def without_nan(results: Summary) -> Summary:
    """The results as plain Python values, with None for any that is not finite."""
    plain = {name: np.asarray(value).tolist() for name, value in results.items()}
    return {
        name: None if isinstance(value, float) and not np.isfinite(value) else value
        for name, value in plain.items()
    }


def formatted(results: Summary, name: str) -> str:
    """A metric ± the half-width of its 95% interval, or with both ends if that is lopsided.

    Without any error, the count is shown: a bound would read as worse than a measured rate.
    """
    metric, (value, low, high) = METRICS[name], interval_of(results, name)
    if is_error_free(results, name):
        return f"0 in {results[metric.of[1]]:,} {metric.of[1]}"
    if value is None:
        return UNKNOWN
    text = _number(value, metric)
    if low is None and high is not None:
        return f"{text} (no lower end)"
    if low is None or high is None or _number(low, metric) == _number(high, metric):
        return text
    if is_uncertain(results, name):
        return UNCERTAIN
    if math.isclose(value - low, high - value, rel_tol=1e-3):
        return f"{text} ± {_number((high - low) / 2, metric)}"
    ends = f"{_number(low, metric)} to {_number(high, metric)}"
    return f"{text} ({ends.replace('%', '')})"


def milliseconds(time_s: float) -> str:
    return f"{time_s * 1e3:.4g} ms" if time_s < 10 else f"{time_s:.4g} s"


def is_error_free(results: Summary, name: str) -> bool:
    """Whether this is an error rate that had trials, and no error among them."""
    if name not in METRICS or METRICS[name].pooling != "errors":
        return False
    errors, trials = METRICS[name].of
    return bool(results.get(trials)) and results.get(errors) == 0


def is_uncertain(results: Summary, name: str) -> bool:
    """Whether this is a share whose interval holds both nothing and everything."""
    _, low, high = interval_of(results, name)
    return METRICS[name].unit == "%" and None not in (low, high) and low <= 0 and high >= 1


def _in_range(name: str, interval: Sequence[Any]) -> list[Any]:
    """Cut to the metric's range. The truth is never outside it, so it is covered as often."""
    if name not in METRICS or None in interval:
        return list(interval)
    return [interval[0], *np.clip(interval[1:], *METRICS[name].limits).tolist()]


def _number(value: float, metric: SummaryMetric) -> str:
    if metric.unit != "%":
        return f"{value:z{metric.form}}"
    text, gap = f"{100 * value:z{metric.form}}", 100 * min(value, 1 - value)
    if metric.limits == _SHARE and float(text) in (0, 100) and gap > 1e-9:
        # Rounding must not turn "seldom" into "never", nor "nearly always" into "always".
        text = f"{100 * value:.{-math.floor(math.log10(gap))}f}"
    return f"{text}%"


def _known(runs: list[Summary], *names: str) -> np.ndarray:
    """These metrics [name, run] of the runs that have them all."""
    rows = [[run.get(name) for name in names] for run in runs]
    return np.array([row for row in rows if None not in row]).reshape(-1, len(names)).T


def _pooled_errors(
    name: str, runs: list[Summary], errors: np.ndarray, trials: np.ndarray
) -> Summary:
    counts = dict(zip(METRICS[name].of, (errors.sum(), trials.sum()), strict=True))
    if not trials.any():
        return counts
    if len(runs) == 1:  # It has no spread between seeds, so it keeps the interval over its frames.
        return counts | named(name, tuple(interval_of(runs[0], name)))
    if name == "bler":
        return counts | block_error_rate(errors, trials)
    frames = sum(run["frames"] - run.get("acquisition_frames", 0) for run in runs)
    return counts | named(name, error_rate_interval(errors, trials, frames))
