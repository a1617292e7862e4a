"""A file's fixes, each a position at a time, and checks of their reading against the evidence."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from linksim.errors import LinksimError, warn
from linksim.readers.columns import METRES_A_SECOND
from linksim.readers.files import TRACKS, TrackOptions, some_names
from linksim.readers.times import Times
from linksim.readers.tracks import cleaning
from linksim.readers.tracks.cleaning import Points

# A degree is tens of kilometres, so a track in degrees seems too slow by a factor between these.
# Times in milliseconds or microseconds would make it one below or above them.
_TOO_SLOW, _SLOWEST = 5e3, 5e5
# Speeds are compared over stretches of this many times the noise, which lengthens them by 0.25%.
_STRETCH_SIGMAS = 20.0
# The positions agree at these multiples of the stated speed, a judgement. Bends make them slower.
_AGREEMENT = 0.8, 1.1


@dataclass(frozen=True, eq=False)
class Speeds:
    """The speed that the file states at each fix, or NaN, and where it was found.

    `unit_m_s` is what its unit should be. If `stated`, a key, heading or format says so.
    If `fixed`, the format settles the units of lengths and times as well.
    """

    values: np.ndarray
    source: str
    unit_m_s: float
    stated: bool
    fixed: bool = False


@dataclass(frozen=True, eq=False)
class Fixes:
    """One row for each fix, in the file's order.

    `position` holds x, y and z or, if `geographic`, latitude, longitude and altitude, as the file
    writes them. `units` turns each into metres or degrees. `resumes` marks the first fix after the
    file says that reception was lost. A `simulated` file is SUMO's, whose only noise is rounding.
    There, `on_foot` is 1 for a person or container, 0 for a vehicle, and NaN if it is not known.
    """

    names: list[str]
    lines: np.ndarray
    times: Times
    position: np.ndarray
    geographic: bool
    speeds: Speeds
    understood: str
    notes: list[str]
    units: tuple[float, ...] = (1.0, 1.0, 1.0)
    resumes: np.ndarray | None = None
    simulated: bool = False
    on_foot: np.ndarray | None = None


def settle_degrees(fixes: Fixes, rows: Mapping[str, np.ndarray], options: TrackOptions) -> Fixes:
    """Take x and y as longitude and latitude if they are in range, and move as degrees would."""
    plane = fixes.position[np.concatenate(list(rows.values())), :2]
    if fixes.geographic or options.coordinates or fixes.units[:2] != (1, 1):
        return fixes
    if (np.abs(plane) > 360).any() or (np.abs(plane).max(axis=0) > 90).all():
        return fixes
    proofs, hints = [], []
    for own in rows.values():
        step_s = np.diff(fixes.times.seconds[own])
        if moved := np.linalg.norm(np.diff(fixes.position[own, :2], axis=0), axis=1).sum():
            hints.append(moved < 0.003 * step_s.sum())
            if stated := np.nansum(fixes.speeds.values[own][1:] * step_s):
                proofs.append(_TOO_SLOW < stated / moved < _SLOWEST and hints[-1])
    likely = bool(hints) and all(hints) and np.abs(plane).max() > 1
    if not (np.mean(proofs) > 0.5 if proofs else likely and cleaning.last_digit(plane) < 1e-3):
        return fixes
    taken = (fixes.simulated or bool(proofs)) and np.abs(plane[:, 1]).max() <= 90
    if not (taken and fixes.simulated):
        warn(
            f"{options.file}: x and y look like degrees, and are read as "
            f"{'longitude and latitude' if taken else 'metres'}. Set {TRACKS}.coordinates to "
            '"geographic" or "xy". If x is the latitude, set columns.latitude and longitude.'
        )
    swapped = fixes.position[:, [1, 0, 2]]
    return replace(fixes, position=swapped, geographic=True) if taken else fixes


def riders(fixes: Fixes, rows: np.ndarray) -> np.ndarray:
    """Those of SUMO's `rows` that ride: a passenger is exactly where its vehicle is."""
    if not fixes.simulated or fixes.on_foot is None or not fixes.on_foot[rows].any():
        return rows[:0]
    # Where the file does not tell them apart, it lists a vehicle before its riders.
    on_foot = np.nan_to_num(fixes.on_foot[rows], nan=0.5)
    place = np.column_stack([fixes.times.seconds[rows], fixes.position[rows, :2]])
    order = np.lexsort((rows, on_foot, *place.T))
    rows, on_foot = rows[order], on_foot[order]
    begins = np.append(True, np.diff(place[order], axis=0).any(axis=1))
    carrier = np.flatnonzero(begins)[begins.cumsum() - 1]
    found = np.flatnonzero(~begins & (on_foot > 0) & (on_foot[carrier] < 1))
    names = fixes.names
    return rows[[at for at in found if names[rows[at]] != names[rows[carrier[at]]]]]


def settle_speeds(tracks: dict[str, Points], fixes: Fixes, options: TrackOptions) -> list[str]:
    """Leave each of `tracks` its speeds in m/s if they mostly agree with it. Returns notes."""
    path, speeds, unit_m_s = options.file, fixes.speeds, fixes.speeds.unit_m_s
    # Beside far higher speeds, a low one may be a standstill in km/h.
    top, standing = np.nanmax(speeds.values, initial=0), cleaning.STANDING_M_S
    standing = np.clip(top / 10, standing, 3.6 * standing)
    ratios = {name: found for name, each in tracks.items() if (found := _ratios(each, standing))}
    low, ratio, high = np.median(list(ratios.values()) or [[np.nan] * 3], axis=0)
    # No two units lie so close that both could fit.
    error = cleaning.SPEED_ERROR
    units = [unit for unit, m_s in METRES_A_SECOND.items() if abs(ratio / m_s - 1) < error]
    other_unit = units and not low * (1 - error) < unit_m_s < high * (1 + error)
    if not ratios or (other_unit and (speeds.stated or speeds.fixed)):
        unit_m_s = np.nan
    elif other_unit:
        unit_m_s = METRES_A_SECOND[units[0]]
        warn(
            f"{path}: the speeds in {speeds.source} agree with the positions in {units[0]}, and "
            f"are read so. Set {TRACKS}.speed_unit to confirm this. If not, {unit_advice(fixes)}"
        )
    least, most = unit_m_s * np.array(_AGREEMENT)
    odd = [name for name, (low, _, high) in ratios.items() if not (high > least and low < most)]
    for name, each in tracks.items():
        tracks[name] = replace(each, speed=each.speed * (np.nan if name in odd else unit_m_s))
    if not odd:
        verdict = "agree with the positions, and are used" if ratios else "were not needed"
        if ratios and not speeds.stated and speeds.unit_m_s != 1:
            verdict += ". They have no unit, so they cannot confirm that of the positions"
        return [f"The speeds in {speeds.source} {verdict}."] if top else []
    ratio = ratios[odd[0]][1] / speeds.unit_m_s
    message = (
        f"{len(odd):,} of {len(ratios):,} moving track(s) ({some_names(odd)}) disagree with the "
        f"speeds in {speeds.source}: the first moves at {ratio:.3g} times its stated speed. The "
        "positions are followed."
    )
    # SUMO's own format has no units to mistake but degrees.
    if not speeds.fixed or ratio < 1 / _TOO_SLOW:
        warn(f"{path}: {message} If the speeds' unit is right, {unit_advice(fixes)}")
    return [message]


def _ratios(points: Points, standing: float) -> list[float]:
    """The least, likeliest and greatest unit in m/s that the speeds can have, if they tell any."""
    if np.isfinite(points.speed).sum() < 2:
        return []
    kept = points.fresh()
    kept[-1] |= kept.sum() < 2
    time_s, first = np.unique(points.time_s[kept], return_index=True)
    position_m = points.position_m[kept][first]
    noise_m = cleaning.noise_deviation(time_s, position_m[:, :2]) if len(time_s) > 2 else 0
    while len(time_s) > 4:
        length_m = np.linalg.norm(np.diff(position_m[:, :2], axis=0), axis=1)
        if np.quantile(length_m, 0.75) >= _STRETCH_SIGMAS * min(noise_m, cleaning.MOST_NOISE_M):
            break
        time_s, position_m = time_s[::2], position_m[::2]
    velocity = np.diff(position_m, axis=0) / np.diff(time_s)[:, None]
    least, stated, most = points.mean_speeds(time_s)
    level, sloping = np.linalg.norm(velocity[:, :2], axis=1), np.linalg.norm(velocity, axis=1)
    telling = (stated > standing) | ((level > 3) & np.isfinite(stated))
    ratios = [level, level, sloping] / np.maximum([most, stated, least], 1e-9)
    return list(np.median(ratios[:, telling], axis=1)) if telling.any() else []


def unit_advice(fixes: Fixes) -> str:
    """The end of a sentence on what to do about tracks that move at the wrong speed."""
    # Spreadsheets count days from 1900, so these are the years 2000 to 2099.
    days = re.fullmatch(r"(3[6-9]|[4-6]\d|7[0-2])\d{3}(\.\d*)?", fixes.times.zero)
    if days and np.nanmax(fixes.times.seconds) < 1e-3 * len(set(fixes.times.cells)):
        return f'the times seem to be a spreadsheet\'s dates: set {TRACKS}.time_unit to "day".'
    return f"one of {TRACKS}.length_unit, time_unit, frame_rate_hz and coordinates may be wrong."


def check_plausible(states: Mapping[str, np.ndarray], fixes: Fixes, options: TrackOptions) -> None:
    """Tracks [position or velocity, point, 3] that are too fast, or only ever creep."""
    speeds = {name: np.linalg.norm(velocity, axis=1) for name, (_, velocity) in states.items()}
    for name, speed in speeds.items():
        # Noise can hide this in each single step.
        if np.median(speed) > cleaning.SPEED_MARGIN**3 * options.max_speed_m_s + 1:
            raise LinksimError(
                f"{options.file}: {name!r} moves at {np.median(speed):.0f} m/s, beyond "
                f"max_speed_m_s. Raise that if it is true. If not, {unit_advice(fixes)}"
            )
    top_m_s = max(speed.max() for speed in speeds.values())
    extent_m = max(np.ptp(position, axis=0).max() for position, _ in states.values())
    if top_m_s < 0.1 and extent_m > 5 and not (options.time_unit or ":" in fixes.times.zero):
        warn(
            f"{options.file}: the tracks span {extent_m:.0f} m, but at no more than {top_m_s:.2g} "
            f"m/s. Set {TRACKS}.time_unit, to confirm seconds or to give the unit."
        )
