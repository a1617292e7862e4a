"""How well a log's targets match its true scatterers, in the figures of 3GPP TS 22.137."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from scipy.optimize import linear_sum_assignment

# Judgements: about a vehicle's length, and the time that the tracks are given to settle.
MATCHED_WITHIN_M = 5.0
SCORED_FROM_S = 0.1

# TS 22.137's categories for object detection and tracking, at 95% confidence. The columns are the
# horizontal and vertical position (m), the same for velocity (m/s), the missed and false shares.
# Category 2 allows 0.1 to 5% missed. Category 4's velocity is the one for vehicles.
_CATEGORIES = {
    1: (10, 10, np.inf, np.inf, 0.05, 0.02),
    2: (2, 5, 1, np.inf, 0.05, 0.05),
    3: (1, 1, 1, 1, 0.02, 0.02),
    4: (0.5, 0.5, 15, np.inf, 0.01, 0.03),
}
# Errors are counted in bins 0.1% wide, so a percentile needs no copy of them all.
_EDGES = np.geomspace(1e-9, 1e6, 34_501)
_BLOCK_PAIRS = 200_000


@dataclass(frozen=True, eq=False)
class Matches:
    """The errors [frame, path, 3] of the target matched to each scatterer, NaN where none is.

    `present` [frame, path] marks the scatterers, and `shown` [frame] counts the targets.
    """

    position_error_m: np.ndarray
    velocity_error_m_s: np.ndarray
    present: np.ndarray
    shown: np.ndarray


def matches(log: xr.Dataset, frames: np.ndarray) -> Matches:
    """Pair targets with scatterers one to one at these frames, as many as possible within 5 m."""

    def read(name: str, step: int = 0) -> np.ndarray:
        wanted = (frames + step).clip(0, log.sizes["frame"] - 1)
        if wanted[-1] - wanted[0] > 2 * len(wanted):
            return log[name].variable[wanted].values
        return log[name].variable[wanted[0] : wanted[-1] + 1].values[wanted - wanted[0]]

    truth_m, found_m = read("scatterer_position_m"), read("target_position_m")
    # The log holds no true velocity, so it is taken from the frames before and after.
    moved_m, took_s = np.zeros_like(truth_m), np.zeros((*truth_m.shape[:2], 1))
    for step in (-1, 1):
        move_m = step * (read("scatterer_position_m", step) - truth_m)
        same = np.isfinite(move_m[..., :1])
        if "path_id" in log:
            same &= (read("path_id", step) == read("path_id"))[..., None]
        moved_m += np.where(same, move_m, 0)
        took_s += same * step * (read("time_s", step) - read("time_s"))[:, None, None]
    truth_m_s = moved_m / np.where(took_s > 0, took_s, np.nan)

    distance_m = np.linalg.norm(truth_m[:, :, None] - found_m[:, None], axis=-1)
    paired = distance_m <= MATCHED_WITHIN_M
    disputed = (paired.sum(axis=1) > 1).any(axis=1) | (paired.sum(axis=2) > 1).any(axis=1)
    for frame in np.flatnonzero(disputed):
        chosen = np.zeros_like(paired[frame])
        chosen[linear_sum_assignment(np.where(paired[frame], distance_m[frame], 1e6))] = True
        paired[frame] &= chosen
    own = np.arange(len(frames))[:, None], paired.argmax(axis=2)
    matched = paired.any(axis=2, keepdims=True)
    return Matches(
        np.where(matched, found_m[own] - truth_m, np.nan),
        np.where(matched, read("target_velocity_m_s")[own] - truth_m_s, np.nan),
        np.isfinite(truth_m[..., 0]),
        np.isfinite(found_m[..., 0]).sum(axis=1),
    )


def target_scores(*logs: xr.Dataset, from_s: float = SCORED_FROM_S) -> dict[str, Any]:
    """The four figures and the categories that they meet, over all these logs from `from_s` on.

    It is empty for logs without the metric, and a figure with nothing to count is NaN.
    """
    if not any("target" in log.dims for log in logs):
        return {}
    counts = np.zeros((2, 3, len(_EDGES) - 1), int)
    scatterers = targets = 0
    for found in (each for log in logs for each in _blocks(log, from_s)):
        scatterers, targets = scatterers + found.present.sum(), targets + found.shown.sum()
        for row, errors in enumerate((found.position_error_m, found.velocity_error_m_s)):
            errors = errors[np.isfinite(errors[..., 0])]
            for column, axes in enumerate((slice(3), slice(2), slice(2, 3))):
                sizes = np.linalg.norm(errors[:, axes], axis=1).clip(_EDGES[0], _EDGES[-1])
                counts[row, column] += np.histogram(sizes, _EDGES)[0]
    totals = counts.sum(axis=-1)
    edge = (counts.cumsum(axis=-1) >= 0.95 * totals[..., None]).argmax(axis=-1)
    p95 = np.where(totals > 0, _EDGES[edge + 1], np.nan)
    missed = 1 - totals[0, 0] / scatterers if scatterers else np.nan
    false = 1 - totals[0, 0] / targets if targets else 0.0 if scatterers else np.nan
    reached = np.array([*p95[:, 1:].ravel(), missed, false])
    met = [number for number, limits in _CATEGORIES.items() if (reached <= limits).all()]
    return {
        "target_position_p95_m": float(p95[0, 0]),
        "target_velocity_p95_m_s": float(p95[1, 0]),
        "target_missed_share": float(missed),
        "target_false_share": float(false),
        "target_category": max(met, default=None),
        "target_categories": met,
    }


def _blocks(log: xr.Dataset, from_s: float) -> Iterable[Matches]:
    first = np.searchsorted(log["time_s"].variable[:].values, from_s * (1 - 1e-12))
    step = max(1, _BLOCK_PAIRS // (log.sizes["path"] * log.sizes["target"]))
    for start in range(first, log.sizes["frame"], step):
        yield matches(log, np.arange(start, min(start + step, log.sizes["frame"])))
