"""Finding a track's noise, stale fixes, slips and jumps, so that none becomes a Doppler shift."""

from dataclasses import dataclass, fields, replace
from enum import StrEnum
from typing import Self

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.ndimage import find_objects, label, median_filter

from linksim.readers.files import TrackOptions

# Horizontal positions and heights come from different sensors, each with its own noise.
GROUPS = (slice(0, 2), slice(2, 3))

# The constants are judgements, checked with benchmarks/tracks.py and on real recordings.
# Scatter beyond this is the shape of a coarse route, as no receiver is so poor.
MOST_NOISE_M = 15.0
# Scatter below these makes about 1 Hz of Doppler at 28 GHz, or could well be a gentle manoeuvre.
_HARMLESS_M_S, _HARMLESS_M_S2 = 0.01, 0.1
# A tracker's error lasts for several rows of a video, and shows between rows this far apart.
_LASTING_S = 0.3
# For speed, the noise is measured at no more than this many places.
_MOST_WINDOWS = 1000
# A receiver at rest may state a speed up to this.
STANDING_M_S = 0.5
# A stated speed may be this late or early, be out by this share, and change so fast between rows.
_LAG_S, SPEED_ERROR, _USUAL_M_S2 = 1.0, 0.045, 2.0
# A slip may exceed max_jump_m by the travel of its step, and by that of this much time.
_SLIP_S, _ALL_SLIP_SHARE = 5.0, 1 / 3
# Without stated speeds, a longer repeat is a stop, and so is one that is left more slowly.
_LONGEST_HOLD_S, _SLOWEST_CATCH_UP_M_S = 5.0, 2.0
# Rounding may put a step this factor above max_speed_m_s.
SPEED_MARGIN = 1.02
# A step's velocity may differ from the median of so many steps by this, and by so many deviations.
NEIGHBOURS, _WANDER_M_S, _GATE_SIGMAS = 7, 2.0, 8.0
# Fewer points than this between two jumps are a spike.
_SHORTEST_PIECE = 3
# A jump this small is a tracker's ordinary jitter. A simulator's change of lane is at least this.
_JITTER_M, _LANE_M = 1.0, 2.0
_GAP_IN_STEPS = 10


class Fault(StrEnum):
    INCOMPLETE = "lack a time, an id or a coordinate"
    TWICE = "give two positions for one time"
    STALE = "repeat an old position while the track moves on"
    SLIPS = "slip from where the stated speeds lead"
    DISPUTED = "disagree with the stated speeds"
    JUMPS = "jump at a speed or acceleration beyond max_speed_m_s or max_acceleration_m_s2"
    SHIFTS = "shift the track by less than max_jump_m"
    GAPS = "follow a gap longer than max_gap_s"
    LOST = "begin a new segment after reception was lost"
    PAUSES = "follow a step more than ten times the usual"
    ALONE = "stand alone, with no neighbour to give a velocity"


@dataclass(frozen=True, eq=False)
class Points:
    """One track's fixes in order of time. `written` is the position in the file's coordinates.

    `segment` rises where the file says that reception was lost, and `stage` after each ride.
    `speed` is the stated one, or NaN. `checks.settle_speeds` turns it into m/s.
    """

    lines: np.ndarray
    time_s: np.ndarray
    written: np.ndarray
    position_m: np.ndarray
    speed: np.ndarray
    segment: np.ndarray
    stage: np.ndarray

    def __getitem__(self, rows: np.ndarray | slice) -> Self:
        return replace(self, **{f.name: getattr(self, f.name)[rows] for f in fields(self)})

    def __len__(self) -> int:
        return len(self.time_s)

    def fresh(self) -> np.ndarray:
        """Which points bring a new fix. A barometer's height goes on while a fix is held."""
        return np.append(True, np.diff(self.written[:, :2], axis=0).any(axis=1))

    def mean_speeds(self, time_s: np.ndarray) -> np.ndarray:
        """[3, step]: the least, the stated and the greatest mean speed between these times."""
        known = self[np.isfinite(self.speed)]
        rows_s, speed = known.time_s, known.speed
        near = [np.interp(rows_s + lag_s, rows_s, speed) for lag_s in (-_LAG_S, 0, _LAG_S)]
        travel = cumulative_trapezoid([np.min(near, 0), speed, np.max(near, 0)], rows_s, initial=0)
        travel = [np.interp(time_s, rows_s, each, np.nan, np.nan) for each in travel]
        return np.diff(travel) / np.diff(time_s)


@dataclass(frozen=True)
class Precision:
    """The last digit that a file writes on each axis, and that digit's length in metres."""

    digit: np.ndarray
    digit_m: np.ndarray
    simulated: bool


@dataclass(frozen=True, eq=False)
class Cleaned:
    """The points that stay, in pieces that begin where `starts` is set.

    `shifted` marks the points reached by a small jump, which is to be spread over time. `noise_m`
    holds the noise of each of `GROUPS`, or 0 where it is exact. `faults` lists the points at fault.
    """

    points: Points
    starts: np.ndarray
    shifted: np.ndarray
    noise_m: np.ndarray
    faults: dict[Fault, Points]


def clean(
    points: Points, precision: Precision, window_start_s: float, options: TrackOptions
) -> Cleaned:
    """Drop repeats, slips and spikes, and split the track at long gaps and large, lasting jumps."""
    copies = (np.diff(points.time_s) == 0) & ~np.diff(points.position_m, axis=0).any(axis=1)
    points = points[np.append(True, ~copies)]
    clash = np.diff(points.time_s) == 0
    twice = np.append(clash, False) | np.append(False, clash)
    faults, points = {Fault.TWICE: points[twice]}, points[~twice]
    if len(rows := points) > 1:
        stale = _stale_fixes(points, precision)
        faults[Fault.STALE], points = points[stale], _without_stale(points, stale)
    if len(points) < 2:
        nothing = np.zeros(0, bool)
        return Cleaned(points[:0], nothing, nothing, np.zeros(2), faults | {Fault.ALONE: points})
    steps_s = np.diff(points.time_s)
    usual_s, noise_m = float(np.median(steps_s)), _noise(points, rows.time_s, precision, options)
    if not precision.simulated and min(len(points), np.isfinite(rows.speed).sum()) > 3:
        error_m = _GATE_SIGMAS * noise_m[0] + precision.digit_m[0]
        points, slipped, disputed = _without_slips(points, rows, error_m, window_start_s, options)
        faults |= {Fault.SLIPS: points[slipped], Fault.DISPUTED: points[disputed]}
    ordinary_m = min(options.max_jump_m, np.inf if precision.simulated else _JITTER_M)

    before, kept = points, np.arange(len(points))
    for attempt in range(6):
        points = before[kept]
        jump_m = _jumps(points, usual_s, noise_m, options)
        piece = (jump_m > ordinary_m).cumsum()
        short = np.bincount(piece)[piece] < _SHORTEST_PIECE
        if attempt == 5 or not piece.any() or not short.any():
            break
        kept = kept[~short]
    step_s = np.diff(points.time_s, prepend=points.time_s[:1])
    parted = np.diff(points.stage, prepend=-1) > 0
    gapped = ~parted & (step_s > (options.max_gap_s or _longest_step(steps_s, precision.simulated)))
    lost = np.diff(points.segment, prepend=points.segment[:1]) > 0
    lost &= ~gapped & (step_s > (options.max_gap_s or 2.5 * usual_s))
    absent = parted | gapped | lost
    jumped = ~absent & (jump_m > options.max_jump_m)
    starts = absent | jumped
    alone = starts & np.append(starts[1:], True)[: len(starts)]
    paused = ~starts & (step_s > _GAP_IN_STEPS * usual_s) & (options.max_gap_s is None)
    at_fault = np.ones(len(before), bool)
    at_fault[kept[~jumped]] = False
    faults |= {
        Fault.JUMPS: before[at_fault],
        Fault.SHIFTS: points[~starts & (jump_m > ordinary_m)],
        Fault.GAPS: points[gapped],
        Fault.LOST: points[lost],
        Fault.PAUSES: points[paused],
        Fault.ALONE: points[alone],
    }
    shifted = ~starts & (
        (jump_m > 0) | _slight_jumps(points, noise_m, precision.simulated, options)
    )
    return Cleaned(points[~alone], starts[~alone], shifted[~alone], noise_m, faults)


def matters(noise_m: float, step_s: float) -> bool:
    """Whether points with so much noise need smoothing. Those that do not are called exact."""
    return noise_m > max(_HARMLESS_M_S * step_s, _HARMLESS_M_S2 * step_s**2)


def noise_deviation(time_s: np.ndarray, values: np.ndarray) -> float:
    """The difference-based estimate of the white noise in values [point, axis]: σ² ≈ mean (w·x)²,
    with w the unit weights of a divided difference, which give zero on a polynomial."""
    fine, step_s = _white_noise(time_s, values), float(np.median(np.diff(time_s)))
    stride = round(_LASTING_S / step_s)
    if stride < 2 or len(time_s) < 20 * stride or not matters(fine, step_s):
        return fine
    coarse = _white_noise(time_s, values, stride)
    # An error that lasts for n rows averages out n times more slowly.
    return max(fine, coarse * min(coarse / fine, stride**0.5))


def timing_noise(time_s: np.ndarray, values: np.ndarray, rows_s: np.ndarray) -> float:
    """The noise in fixes that are out of step with a logger, and each wait for its next row."""
    step_s, row_s = np.diff(time_s), np.median(np.diff(rows_s))
    uneven = np.mean(np.abs(np.diff(step_s)) > row_s / 2) if len(step_s) > 5 else 0
    if len(time_s) > 0.9 * len(rows_s) or uneven < 0.15:
        return 0.0
    speed = np.median(np.linalg.norm(np.diff(values, axis=0), axis=1) / step_s)
    return float(speed * row_s / np.sqrt(12))


def last_digit(values: np.ndarray) -> float:
    """The power of ten to which these numbers are rounded, or 0 if they are not."""
    for digits in range(9):
        scaled = values[:: 1 + len(values) // _MOST_WINDOWS] * 10.0**digits
        if np.abs(scaled - scaled.round()).max() < 1e-4:
            return 10.0**-digits
    return 0.0


def shows_rounding(time_s: np.ndarray, values: np.ndarray, digit: float) -> bool:
    """Whether even steps now and then differ from both their neighbours by one last digit."""
    if not digit or len(values) < 8:
        return False
    steps, step_s = np.diff(np.round(values / digit)), np.diff(time_s)
    even = np.abs(np.diff(step_s)) < 0.1 * step_s[1:]
    slight = (np.abs(steps - median_filter(steps, 3)) == 1)[1:-1] & even[1:] & even[:-1]
    return bool(slight.sum() >= max(3, 0.01 * len(steps)))


def _white_noise(time_s: np.ndarray, values: np.ndarray, stride: int = 1) -> float:
    """Differences of rising order shrink on a smooth curve, and level off at the noise."""
    orders = range(2, min(6, len(time_s) // stride - 4) + 1)
    levels = [_differences(time_s, values, order, stride) for order in orders]
    # The further apart its points are, the more slowly a smooth curve's differences shrink.
    level = np.interp(stride * np.median(np.diff(time_s)), [0.1, 1, 2], [0.1, 0.5, 0.85])
    if len(levels) < 3 or levels[-1] < level * levels[-3]:
        return 0.0
    # A corner spoils fewer differences of a low order.
    return min(levels[-1], 1.5 * min(levels))


def _differences(time_s: np.ndarray, values: np.ndarray, order: int, stride: int) -> float:
    """The spread of divided differences, scaled to that of white noise, without the outliers."""
    count = len(time_s) - order * stride
    rows = np.arange(0, count, 1 + count // _MOST_WINDOWS)[:, None] + stride * np.arange(order + 1)
    apart_s = time_s[rows, None] - time_s[rows][:, None] + np.eye(order + 1)
    weights = 1 / apart_s.prod(axis=2)
    weights /= np.linalg.norm(weights, axis=1, keepdims=True)
    moved = values[rows] - values[rows[:, :1]]
    squares = (np.einsum("wp,wpa->wa", weights, moved) ** 2).mean(axis=1)
    # A stop shows no noise. But a few moving points are one manoeuvre, and show none either.
    if (moving := moved.any(axis=(1, 2))).sum() > 5 * (order + 1):
        squares = squares[moving]
    usual = np.quantile(squares, 0.3 if len(squares) > 20 else 0.5, method="lower")
    return float(np.sqrt(squares[squares <= 80 * usual].mean()))


def _stale_fixes(points: Points, precision: Precision) -> np.ndarray:
    """Which points repeat an old position while the track moves on."""
    time_s, fresh = points.time_s, points.fresh()
    first, run = np.flatnonzero(fresh), fresh.cumsum() - 1
    distance_m = np.linalg.norm(np.diff(points.position_m[first, :2], axis=0), axis=1) + 1e-300
    bridged = distance_m / np.diff(time_s[first])
    # A stated speed shows no move if it may be all climb, or if a simulator's last digit hides it.
    hidden_m = 1.5 * np.abs(np.gradient(points.position_m[:, 2]))
    hidden_m += 2 * precision.digit_m[0] if precision.simulated else 0
    speed = np.where(points.speed * np.gradient(time_s) > hidden_m, points.speed, 0)
    # A repeat is stale if the stated speed says that it moves, unless the next fix denies that.
    slower = np.minimum(speed, np.roll(speed, 1))
    stale = ~fresh & (slower > STANDING_M_S) & (np.append(bridged, np.inf)[run] > slower / 5)
    if precision.simulated or len(first) < 3:
        return stale
    # So is one after which the track catches up at once. After a real stop it pulls away instead.
    catching_up = distance_m / (time_s[first[1:]] - time_s[first[1:] - 1])
    before, after = np.append(bridged[1], bridged[:-1]), np.append(bridged[1:], bridged[-2])
    steady = np.abs(np.log(2 * bridged / (before + after))) < np.log(2)
    frozen = steady & (catching_up > (1.4 * np.maximum(before, after)).clip(_SLOWEST_CATCH_UP_M_S))
    caught_up = ~fresh & np.append(frozen, False)[run] & ~(points.speed <= STANDING_M_S)
    return stale | caught_up | _oversampled(time_s, fresh)


def _oversampled(time_s: np.ndarray, fresh: np.ndarray) -> np.ndarray:
    """Repeats in a log that is written more often than fixes come."""
    first, run = np.flatnonzero(fresh), fresh.cumsum() - 1
    lasts_s = np.diff(time_s[first], append=time_s[-1])
    usual_s = float(np.median(lasts_s))
    brief = lasts_s <= min(3 * usual_s, _LONGEST_HOLD_S)
    if (brief & (np.bincount(run) > 1)).sum() < max(4, len(first) / 5):
        return np.zeros(len(time_s), bool)
    # A stop keeps one point for each fix that came meanwhile.
    since_s = time_s - time_s[first][run]
    due = np.diff(np.floor(since_s / usual_s + 1e-6), prepend=0) > 0
    return ~fresh & (brief[run] | ~due | (lasts_s[run] - since_s < usual_s / 2) & (run < run[-1]))


def _without_stale(points: Points, stale: np.ndarray) -> Points:
    """The fresh points. Through a last hold of the usual length, the stated speed carries on."""
    fresh = points[~stale]
    if not stale[-1] or len(fresh) < 2 or not points.speed[-1] > 0:
        return fresh
    share = (points.time_s[-1] - fresh.time_s[-1]) / (fresh.time_s[-1] - fresh.time_s[-2])
    if share > 1:
        return fresh
    points = points[np.append(~stale[:-1], True)]
    for place in (points.position_m, points.written):
        place[-1] = place[-2] + share * (place[-2] - place[-3])
    return points


def _without_slips(
    points: Points, rows: Points, error_m: float, start_s: float, options: TrackOptions
) -> tuple[Points, np.ndarray, np.ndarray]:
    """Dead reckoning over the steps that the speeds of all `rows` contradict.

    Of the two witnesses, the one that changes abruptly is at fault. The track keeps its place at
    `start_s`. Returns it with the points that slipped, and those whose speeds are doubted instead.
    """
    time_s, step_s = points.time_s, np.diff(points.time_s)
    velocity = np.diff(points.position_m[:, :2], axis=0) / step_s[:, None]
    found, (least, stated, most) = np.linalg.norm(velocity, axis=1), rows.mean_speeds(time_s)
    climb = np.diff(points.position_m[:, 2]) / step_s
    least, stated = np.sqrt((least**2 - climb**2).clip(0)), over_ground(stated, climb, found)
    course = _directions(median_filter(_directions(velocity), (NEIGHBOURS, 1), mode="mirror"))
    slip_m = np.nan_to_num((velocity - stated[:, None] * course) * step_s[:, None])
    size_m = np.linalg.norm(slip_m, axis=1)
    # A bend's chord is shorter than its arc, by less than the cosine of half the turn.
    around = np.pad(course, ((1, 1), (0, 0)), "edge")
    least *= np.linalg.norm(around[2:] + around[:-2], axis=1) / 2
    known_s = rows.time_s[np.isfinite(rows.speed)]
    row_s = np.interp(time_s[1:], known_s[1:], np.diff(known_s))
    moving = stated > STANDING_M_S
    bias = abs(np.median(found[moving] / stated[moving]) - 1) if moving.any() else 0
    margin = STANDING_M_S + (SPEED_ERROR + bias) * stated + _USUAL_M_S2 * row_s / 4
    margin += error_m / step_s
    # A small jump sideways is a change of lane, on which the speeds have nothing to say.
    lane = (size_m <= options.max_jump_m) & (np.abs((slip_m * course).sum(axis=1)) < size_m / 2)
    against = ((found < least - margin) | (found > most + margin)) & ~(lane & moving)
    within = np.isfinite(stated) & (size_m <= options.max_jump_m + stated * (step_s + _SLIP_S))
    slipped = np.zeros(len(step_s), bool)
    for (run,) in find_objects(label(against & within)[0]):
        near = slice(max(run.start - 1, 0), run.stop + 1)
        change = np.nanmax(np.abs(np.diff([found[near], stated[near]])), axis=1, initial=0)
        gradual = np.maximum(np.abs(found - stated) / 2, error_m / step_s)[run].max()
        slipped[run] = change[0] > max(2 * change[1], gradual)
    # Where so many fixes come early or late, so do those that stay within the margin.
    if slipped.mean() > _ALL_SLIP_SHARE and slipped.sum() > NEIGHBOURS:
        slipped = within
    offset_m = np.pad((slip_m * slipped[:, None]).cumsum(axis=0), ((1, 0), (0, 1)))
    first = min(int(np.searchsorted(time_s, start_s)), len(step_s))
    offset_m -= np.median(offset_m[first : first + NEIGHBOURS], axis=0)
    points = replace(points, position_m=points.position_m - offset_m)
    return points, np.append(False, slipped), np.append(False, against & within & ~slipped)


def over_ground(stated: np.ndarray, climb: np.ndarray, found: np.ndarray) -> np.ndarray:
    """The stated speeds, without the climb if they then fit the horizontal ones `found` better."""
    level = np.sqrt((stated**2 - climb**2).clip(0))
    return min((stated, level), key=lambda each: np.nansum((each - found) ** 2))


def _directions(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-9)


def _noise(
    points: Points, rows_s: np.ndarray, precision: Precision, options: TrackOptions
) -> np.ndarray:
    """The scatter, rounding or timing noise, where it matters. `rows_s` has stale fixes too."""
    if options.noise_m is not None:
        return np.full(2, options.noise_m)
    time_s, result = points.time_s, np.zeros(2)
    for index, group in enumerate(GROUPS):
        if not np.ptp(points.written[:, group], axis=0).any():
            continue
        rounding_m = float(np.sqrt(np.mean(precision.digit_m[group] ** 2) / 12))
        noise_m = noise_deviation(time_s, points.position_m[:, group])
        if precision.simulated:
            noise_m = min(noise_m, rounding_m)
        axes = zip(points.written[:, group].T, precision.digit[group], strict=True)
        if any(shows_rounding(time_s, values, digit) for values, digit in axes):
            noise_m = max(noise_m, rounding_m)
        noise_m = max(noise_m, timing_noise(time_s, points.position_m[:, group], rows_s))
        if matters(noise_m, float(np.median(np.diff(time_s)))) and noise_m < MOST_NOISE_M:
            result[index] = noise_m
    return result


def _beyond_noise(offset_m: np.ndarray, noise_m: np.ndarray) -> np.ndarray:
    """The length of what noise cannot explain, in each offset [step, 3]."""
    lengths = np.column_stack([np.linalg.norm(offset_m[:, group], axis=1) for group in GROUPS])
    return np.linalg.norm((lengths - _GATE_SIGMAS * noise_m).clip(0), axis=1)


def _jumps(
    points: Points, usual_s: float, noise_m: np.ndarray, options: TrackOptions
) -> np.ndarray:
    """How far the step to each point jumps. It is infinite where the whole track is too fast."""
    step_s, step_m = np.diff(points.time_s), np.diff(points.position_m, axis=0)
    reach_m = SPEED_MARGIN * options.max_speed_m_s * step_s
    too_fast = _beyond_noise(step_m, noise_m) > reach_m
    jump_m = np.where(too_fast, np.inf, 0)
    if len(step_s) > NEIGHBOURS // 2:
        # A median follows a sharp turn or a hard stop, but not a step that stands out alone.
        velocity = median_filter(step_m / step_s[:, None], (NEIGHBOURS, 1), mode="mirror")
        expected_m = velocity * step_s[:, None]
        off_m = _beyond_noise(step_m - expected_m, noise_m)
        apart_s = np.maximum(usual_s, step_s / 2)
        apart_s[[0, -1]] = np.maximum(apart_s[[0, -1]], 2 * usual_s)  # their median lies inward
        allowed = _WANDER_M_S + options.max_acceleration_m_s2 * apart_s
        hopeless = too_fast & ((_beyond_noise(expected_m, noise_m) > reach_m) | (off_m == 0))
        jump_m = np.where(hopeless, np.inf, off_m * (too_fast | (off_m > allowed * step_s)))
    return np.append(0, jump_m)[: len(points)]


def _slight_jumps(
    points: Points, noise_m: np.ndarray, simulated: bool, options: TrackOptions
) -> np.ndarray:
    """The points reached by a slight jump: one step that departs from a calm motion around it."""
    slight = np.zeros(len(points), bool)
    if len(points) < 6:
        return slight
    step_s = np.diff(points.time_s)
    velocity = np.diff(points.position_m, axis=0) / step_s[:, None]
    around = np.lib.stride_tricks.sliding_window_view(velocity, 5, axis=0)
    mean, step_s = (around[..., 1] + around[..., 3]) / 2, step_s[2:-2]
    off = around[..., 2] - mean
    others = around[..., [1, 3, 4]] - around[..., [0, 1, 3]]
    size_m = _beyond_noise(off * step_s[:, None], noise_m)
    found = np.linalg.norm(off, axis=1) > 3 * np.linalg.norm(others, axis=1).max(axis=1)
    found &= size_m > options.max_acceleration_m_s2 / 3 * step_s**2
    if simulated:
        # A change of lane shows across the road, however the speed changes along it.
        across = mean[:, [1, 0]] * (-1, 1) / np.maximum(np.hypot(*mean[:, :2].T), 1e-9)[:, None]
        sideways = np.abs((off[:, :2] * across).sum(axis=1))
        calm = np.abs(np.einsum("sao,sa->so", around[:, :2][..., [1, 3]], across)).max(axis=1)
        found |= (sideways * step_s > _LANE_M) & (sideways > 10 * calm)
    slight[3:-2] = found & (size_m <= options.max_jump_m)
    return slight


def _longest_step(steps_s: np.ndarray, simulated: bool) -> float:
    """The default for `max_gap_s`. A logger that saves space pauses while nothing changes."""
    usual_s, long_s = np.median(steps_s), np.quantile(steps_s, 0.9, method="lower")
    pause_s = 0 if simulated else max(25 * min(usual_s, 1.0), min(6 * long_s, 60.0))
    return float(max(_GAP_IN_STEPS * usual_s, pause_s))
