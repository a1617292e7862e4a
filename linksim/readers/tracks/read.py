"""A file of tracks as one table of smooth motion in local metres."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pymap3d

from linksim.errors import LinksimError, suggestion, warn
from linksim.propagation.sampled import Samples, by_name
from linksim.readers.files import TRACKS, TrackOptions, beginning, some_lines, some_names
from linksim.readers.tracks import checks
from linksim.readers.tracks.checks import Fixes
from linksim.readers.tracks.cleaning import Cleaned, Fault, Points, Precision, clean, last_digit
from linksim.readers.tracks.smoothing import smoothed
from linksim.readers.tracks.table import read_table
from linksim.readers.tracks.xml import read_xml

# A degree of latitude, on a sphere of the earth's mean radius.
_DEGREE_M = 111_200.0
# More noise than a poor GPS receiver's may be motion that is being smoothed away: a judgement.
_DOUBTFUL_NOISE_M = 4.0
# The earth's curve lowers a point by this much at 5 km, which is little beside a mast's height.
_HARMLESS_DROP_M = 2.0

# What is done about each fault, where its points are not simply dropped.
_OUTCOMES = {
    Fault.SLIPS: "The speeds are followed there, which displaces the rest of the track by the "
    f'slip. To follow the positions, set {TRACKS}.columns.speed to "none".',
    Fault.DISPUTED: "The positions are smooth there, and are followed.",
    Fault.JUMPS: "Spikes are dropped, and the track is absent across a lasting jump, unless "
    f"{TRACKS}.max_jump_m is raised to bridge it.",
    Fault.SHIFTS: f"Each shift is spread over time. {TRACKS}.max_jump_m sets the limit.",
    Fault.GAPS: f"The track is absent in each gap. Raise {TRACKS}.max_gap_s to bridge it.",
    Fault.LOST: f"The track is absent meanwhile. Set {TRACKS}.max_gap_s to bridge it.",
    Fault.PAUSES: f"Each is bridged. Set {TRACKS}.max_gap_s to choose the longest.",
}
_GLITCHES = Fault.INCOMPLETE, Fault.TWICE, Fault.STALE, Fault.SLIPS, Fault.JUMPS, Fault.SHIFTS


@dataclass(frozen=True, eq=False)
class Tracks:
    """The values of `samples` are position and velocity, and their time zero is the window's start.

    `understood` and `notes` are sentences for the user. `first_times` holds each track's first
    time as the file writes it. `riders` names the tracks that ride in a vehicle at some time.
    """

    samples: Samples
    window_s: tuple[float, float]
    understood: str
    notes: list[str]
    first_times: list[str]
    riders: list[str]


def read_tracks(options: TrackOptions) -> Tracks:
    is_xml = beginning(options.file).lstrip().startswith(b"<")
    fixes = read_xml(options) if is_xml else read_table(options)
    start_s, end_s = fixes.times.window(options)
    rows, incomplete = _rows(fixes, options)
    fixes = _completed(checks.settle_degrees(fixes, rows, options), rows)
    position_m, where = _local(fixes, np.concatenate(list(rows.values())), start_s, options)
    precision = _precision(fixes)
    rows = {name: own for name, own in rows.items() if name in (options.ids or (name,))}
    riding = np.zeros(len(position_m), bool)
    riding[checks.riders(fixes, np.concatenate(list(rows.values())))] = True

    tracks = {}
    for name, own in rows.items():
        points = Points(
            lines=fixes.lines[own],
            time_s=fixes.times.seconds[own],
            written=fixes.position[own],
            position_m=position_m[own],
            speed=fixes.speeds.values[own],
            segment=np.zeros(len(own)) if fixes.resumes is None else fixes.resumes[own].cumsum(),
            stage=riding[own].cumsum(),
        )[~riding[own]]
        if _touching(points.time_s, start_s, end_s).any():
            tracks[name] = points
    speed_notes = checks.settle_speeds(tracks, fixes, options)

    faults: dict[Fault, list[int]] = defaultdict(list, {Fault.INCOMPLETE: incomplete})
    cleaned, total = {}, 0
    for name, points in tracks.items():
        near_s = points.time_s[_touching(points.time_s, start_s, end_s)]
        total += len(near_s)
        each = clean(points, precision, start_s, options)
        for fault, at in each.faults.items():
            faults[fault] += list(at.lines[(near_s[0] <= at.time_s) & (at.time_s <= near_s[-1])])
        if _touching(each.points.time_s, start_s, end_s).sum() > 1:
            cleaned[name] = each
    _tell(faults, total, fixes, options)
    last = fixes.times.cells[int(np.nanargmax(fixes.times.seconds))]
    span = (
        f"The file's own clock reads {fixes.times.zero} at 0 s, and {last} at "
        f"{np.nanmax(fixes.times.seconds):g} s, the last time that was read."
    )
    if not cleaned:
        raise LinksimError(
            f"{options.file} has no track with two points from {TRACKS}.start_s to end_s "
            f"({start_s:g} to {end_s:g} s). {span}"
        )

    states = {name: smoothed(each) for name, each in cleaned.items()}
    checks.check_plausible(states, fixes, options)
    notes = [*fixes.notes, *speed_notes, *_smoothing_notes(cleaned, options)]
    if riders := [name for name, own in rows.items() if riding[own].any()]:
        notes.append(f"{len(riders):,} rider(s) are absent while aboard: {some_names(riders)}.")
    tables, first_times = {}, []
    for name, each in cleaned.items():
        time_s = each.points.time_s
        near = _touching(time_s, start_s, end_s)
        tables[name] = np.column_stack([time_s - start_s, each.starts, *states[name]])[near]
        first = np.searchsorted(fixes.times.seconds[rows[name]], time_s[near][0])
        first_times.append(fixes.times.cells[rows[name][first]])
    samples, understood = Samples.of(tables), f"{fixes.understood}{where}."
    return Tracks(samples, (start_s, end_s), understood, [*notes, span], first_times, riders)


def _rows(fixes: Fixes, options: TrackOptions) -> tuple[dict[str, np.ndarray], list[int]]:
    """Each track's rows in order of time, and the lines that hold only a part of a fix."""
    path, time_s = options.file, fixes.times.seconds
    named, known = np.array([bool(name) for name in fixes.names]), np.isfinite(fixes.position)
    complete = named & np.isfinite(time_s) & known[:, :2].all(axis=1)
    if not (fixes.geographic or fixes.simulated):
        complete &= known[:, 2]
    if not complete.any():
        raise LinksimError(f"{path} has no row with a time and all its coordinates.")
    if complete.sum() > 1 and not np.ptp(time_s[complete]):
        raise LinksimError(
            f"{path}: all times are equal ({fixes.times.cells[complete.argmax()]}), as in a drawn "
            "route. Give each point its own time: without one there is no speed, and so no Doppler."
        )
    rows = by_name(fixes.names, time_s, complete)
    for name in options.ids or ():
        if name not in rows:
            raise LinksimError(f"{TRACKS}.ids: {path} has no {name!r}. {suggestion(name, rows)}")
    # SUMO writes a row with a time alone for a step in which nothing is on the road.
    return rows, list(fixes.lines[~complete & (named | known[:, :2].any(axis=1))])


def _completed(fixes: Fixes, rows: Mapping[str, np.ndarray]) -> Fixes:
    """Fill in the heights that a receiver lost, and blank the numbers that stand for no speed."""
    position, speed = fixes.position.copy(), fixes.speeds.values
    for own in rows.values():
        known = np.flatnonzero(np.isfinite(position[own, 2]))
        if len(known) < len(own):
            heights = position[own[known], 2]
            position[own, 2] = np.interp(np.arange(len(own)), known, heights) if len(known) else 0
    speed = np.where((speed >= 0) & (speed > 0).any(), speed, np.nan)
    return replace(fixes, position=position, speeds=replace(fixes.speeds, values=speed))


def _precision(fixes: Fixes) -> Precision:
    position = fixes.position[np.isfinite(fixes.position).all(axis=1)]
    digit = np.array([last_digit(position[:, :2])] * 2 + [last_digit(position[:, 2])])
    digit_m = digit * fixes.units
    if fixes.geographic:
        latitude_deg = np.median(position[:, 0]) * fixes.units[0]
        digit_m[:2] *= _DEGREE_M * np.array([1, np.cos(np.radians(latitude_deg))])
    return Precision(digit, digit_m, fixes.simulated)


def _touching(time_s: np.ndarray, start_s: float, end_s: float) -> np.ndarray:
    """The points at either end of the steps that reach into a window."""
    later, earlier = np.append(time_s[1:], time_s[-1:]), np.append(time_s[:1], time_s[:-1])
    return (later > start_s) & (earlier < end_s) | (time_s == start_s)


def _local(
    fixes: Fixes, rows: np.ndarray, start_s: float, options: TrackOptions
) -> tuple[np.ndarray, str]:
    """Metres east, north and up from the origin, which by default is the earliest point."""
    position, raised = fixes.position * fixes.units, (0, 0, options.height_m)
    if not fixes.geographic:
        return position + raised, ""
    if len(off := np.sort(rows[(np.abs(position[rows, :2]) > (90, 360)).any(axis=1)])):
        raise LinksimError(
            f"{options.file}, {some_lines(fixes.lines[off])}: {position[off[0], :2]} is no "
            f"latitude and longitude in degrees. Check {TRACKS}.columns and coordinates."
        )
    # Receivers without a fix write 0°, 0°, which would make a poor origin.
    fixed = rows[position[rows, :2].any(axis=1)]
    known = fixed if len(fixed) else rows
    earliest = position[known][np.lexsort((*position[known].T, fixes.times.seconds[known]))[0]]
    origin = (*options.origin_deg, 0.0) if options.origin_deg else tuple(earliest)
    local = np.full(position.shape, np.nan)
    local[rows] = np.column_stack(pymap3d.geodetic2enu(*position[rows].T, *origin))
    first = known[np.abs(fixes.times.seconds[known] - start_s).argmin()]
    drop_m = position[first, 2] - origin[2] - local[first, 2]
    if drop_m > _HARMLESS_DROP_M and not options.origin_deg:
        warn(
            f"{options.file}: the window begins so far from the origin that the earth's curve "
            f"lowers z by {drop_m:.0f} m. Set {TRACKS}.origin_deg = [{position[first, 0]:.5f}, "
            f"{position[first, 1]:.5f}] to count from there, with z as the altitude."
        )
    return local + raised, (
        f"; x is east and y north of latitude {origin[0]:.7f}°, longitude {origin[1]:.7f}°, "
        f"altitude {origin[2]:g} m"
    )


def _smoothing_notes(cleaned: Mapping[str, Cleaned], options: TrackOptions) -> list[str]:
    noise_m = {name: each.noise_m for name, each in cleaned.items() if each.noise_m.any()}
    notes = ["No track shows noise, so none is smoothed."]
    if noise_m:
        level_m, height_m = np.max(list(noise_m.values()), axis=0)
        notes = [
            f"{len(noise_m):,} track(s) are smoothed, for noise of up to {level_m:.2g} m in x and "
            f"y, and {height_m:.2g} m in z."
        ]
        if level_m > _DOUBTFUL_NOISE_M and options.noise_m is None:
            warn(
                f"{options.file}: {notes[0]} If that is real motion, set {TRACKS}.noise_m to 0. "
                "If several tracks are mixed, set columns.id."
            )
    if count := sum(each.shifted.sum() for each in cleaned.values()):
        notes.append(f"{count:,} small jump(s), such as changes of lane, are spread over time.")
    return notes


def _tell(
    faults: Mapping[Fault, list[int]], total: int, fixes: Fixes, options: TrackOptions
) -> None:
    """Give one warning for each kind of fault, with a count and the first lines."""
    # If most points have one of these faults, the file is being misread.
    mixed = f"If the file has several tracks, set {TRACKS}.columns.id."
    cures = {
        Fault.TWICE: f"{mixed} If its times are too coarse, choose finer with columns.time.",
        Fault.JUMPS: f"Unless the motion is real, {checks.unit_advice(fixes)} {mixed}",
    }
    for fault, lines in faults.items():
        if not lines:
            continue
        message = f"{options.file}: {len(lines):,} point(s) {fault} ({some_lines(lines)})."
        if fault in cures and len(lines) > total / 2:
            raise LinksimError(f"{message} That is most of them. {cures[fault]}")
        if fault in _GLITCHES and options.glitches == "refuse":
            raise LinksimError(f'{message} Mend them, or set {TRACKS}.glitches to "drop".')
        warn(f"{message} {_OUTCOMES.get(fault, 'They are dropped.')}")
