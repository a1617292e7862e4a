"""A time series of paths, as ray tracers export them, with each path's phase made continuous."""

from collections.abc import Mapping

import numpy as np
from scipy.spatial import KDTree

from linksim.errors import LinksimError, warn
from linksim.phy.surface import SPEED_OF_LIGHT_M_S
from linksim.propagation.sampled import HELD_S, Samples, by_name, slopes
from linksim.readers.files import SERIES, SeriesOptions, some_lines, some_names
from linksim.readers.series_table import RowReader, Rows

# The constants are judgements. Path association counts this length as one radian of direction.
_RADIAN_M = 30.0
# An id's own next row must be this many times further off than another, to be doubted.
_CLEARLY = 3.0
# A direction jumps if it turns by this much, and so many times faster than before and after.
_JUMP_RAD, _JUMP_RATIO = 0.2, 20.0
# A mean miss of the phase's forecast above this is nearly that of random phases, which is 0.25.
_MISFIT_CYCLES = 0.15
# Another convention explains the phases if it misses by less than this. Rounding makes the least.
_FIT_CYCLES, _LEAST_CYCLES = 0.03, 0.002

# For each path, the rows at which its steps begin, and those at which they end.
Steps = Mapping[str, tuple[np.ndarray, np.ndarray]]


def read_series(options: SeriesOptions) -> tuple[Samples, list[str]]:
    """The paths as `PathSeries` takes them, and notes on how the file was read.

    A path is absent around an instant that does not list it.
    """
    rows = RowReader(options).rows()
    time_s, instant = rows.time_s, np.unique(rows.time_s, return_inverse=True)[1]
    cycles = _cycles(rows, options.phase_sign, options.phase_includes_propagation, options)
    values = np.column_stack(
        [cycles, rows.doppler_hz, rows.amplitude, rows.delay_s, rows.directions]
    )
    by_id = _by_id(rows, instant, options)
    if not instant.any():
        return Samples.of({name: _held(values[own[0]]) for name, own in by_id.items()}), rows.notes

    by_path, fresh = _by_path(rows, by_id, instant, options)
    paths, steps, jumped, alone = {}, {}, [], []
    for name, own in by_path.items():
        follows = (np.diff(instant[own]) == 1) & ~fresh[own[1:]]
        jumps = follows & _impossible(rows, own, options.max_speed_m_s)
        jumped += list(rows.lines[own[1:][jumps]])
        starts = np.append(True, jumps | ~follows)
        single = starts & np.append(starts[1:], True)
        alone += list(rows.lines[own[single]])
        if len(own := own[~single]):
            table, starts = values[own], starts[~single]
            _unwrap(table, _forecast(rows, own[:-1], own[1:], options), time_s[own], starts)
            paths[name] = np.column_stack([time_s[own], starts, table])
            steps[name] = own[:-1][~starts[1:]], own[1:][~starts[1:]]
    if not paths:
        raise LinksimError(
            f"{options.file}: no path lasts from one instant to the next. An id must stay with its "
            f"path. Check {SERIES}.columns.id and delay_unit."
        )
    if jumped:
        warn(
            f"{options.file}: {len(jumped):,} row(s) change delay or direction faster than any "
            f"path can ({some_lines(jumped)}), as when ids are ranks. The path is absent there."
        )
    if alone:
        warn(
            f"{options.file}: {len(alone):,} row(s) last one instant and are dropped "
            f"({some_lines(alone)})."
        )
    if fault := _contradiction(rows, steps, options):
        warn(f"{options.file}: {fault}")
    return Samples.of(paths), rows.notes


def _by_id(rows: Rows, instant: np.ndarray, options: SeriesOptions) -> dict[str, np.ndarray]:
    by_id = by_name(rows.names, rows.time_s)
    for name, own in by_id.items():
        if not (steps := np.diff(instant[own])).all():
            raise LinksimError(
                f"{options.file}, line {rows.lines[own[steps.argmin() + 1]]}: path {name!r} is "
                "listed twice at one time. Keep the rows of one transmitter, receiver and antenna, "
                f"or check {SERIES}.columns.time and id. {' '.join(rows.notes[1:])}".rstrip()
            )
    return by_id


def _by_path(
    rows: Rows, by_id: Mapping[str, np.ndarray], instant: np.ndarray, options: SeriesOptions
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Each path's rows after path association, and the rows where a new path takes over a name."""
    ids, names = np.zeros(len(instant), int), list(by_id)
    for index, own in enumerate(by_id.values()):
        ids[own] = index
    path, moved, fresh = _associated(ids, instant, rows)
    if moved.any():
        warn(
            f"{options.file}: {moved.sum():,} row(s) change delay or direction to those of "
            f"another id ({some_lines(rows.lines[moved])}), as when ids are ranks. Each is "
            f"joined to the path that it continues. If a column has lasting ids, name it in "
            f"{SERIES}.columns.id."
        )
    return by_name([names[index] for index in path], rows.time_s), fresh


def _associated(
    ids: np.ndarray, instant: np.ndarray, rows: Rows
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Path association by mutual nearest neighbours in delay and directions.

    An id is believed unless its row changes out of step, and another row clearly fits better.
    For each row it gives the id of the path that the row continues, whether that is not its own,
    and whether a new path takes over the id of one that has ended.
    """
    place = np.column_stack([rows.directions, rows.delay_s * SPEED_OF_LIGHT_M_S / _RADIAN_M])
    order = np.lexsort((instant, ids))
    follows = (np.diff(ids[order]) == 0) & (np.diff(instant[order]) == 1)
    change = np.where(follows[:, None], np.diff(place[order], axis=0), np.nan)
    size = np.linalg.norm(change, axis=1)
    bend = np.pad(np.linalg.norm(np.diff(change, axis=0), axis=1), 1, constant_values=np.nan)
    steady = (size < 1e-3) | (np.fmin(bend[:-1], bend[1:])[: len(size)] < size / _CLEARLY)
    for distance in (np.where(steady, 0, size), size):
        # How far each row is from the next and the last row of its id.
        onward, back = np.full((2, len(ids)), np.nan)
        onward[order[:-1]] = back[order[1:]] = distance
        path, moved, fresh = _matched(ids, instant, place, onward, back)
        # Once ids have proved to be ranks, a steady step is no longer believed either.
        if not moved.any():
            break
    return path, moved, fresh


def _matched(
    ids: np.ndarray, instant: np.ndarray, place: np.ndarray, onward: np.ndarray, back: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Join rows of neighbouring instants that are each other's nearest, and clearly so."""
    path, moved, fresh = ids.copy(), np.zeros(len(ids), bool), np.zeros(len(ids), bool)
    doubted, by_time = set(instant[back > 0]), np.argsort(instant, kind="stable")
    instants = np.split(by_time, np.flatnonzero(np.diff(instant[by_time])) + 1)
    path_of = np.arange(ids.max() + 1)
    for now in range(1, len(instants)):
        before, rows = instants[now - 1], instants[now]
        if now in doubted:
            distance, nearest = KDTree(place[before]).query(place[rows])
            mutual = KDTree(place[rows]).query(place[before])[1][nearest] == np.arange(len(rows))
            own = np.fmin(back[rows], onward[before[nearest]])
            wrong = mutual & (ids[rows] != ids[before[nearest]]) & (own > _CLEARLY * distance)
            takers, givers = ids[rows[wrong]], ids[before[nearest[wrong]]]
            # An id whose path went to another one goes on with a path that has been left over.
            emptied, spare = np.setdiff1d(givers, takers), np.setdiff1d(takers, givers)
            path_of[[*takers, *emptied]] = path_of[[*givers, *spare]]
            moved[rows], fresh[rows] = wrong, np.isin(ids[rows], emptied)
        path[rows] = path_of[ids[rows]]
    return path, moved, fresh


def _impossible(rows: Rows, own: np.ndarray, max_speed_m_s: float) -> np.ndarray:
    """Which steps of one id no path can make: too fast, or with a sudden and lone turn."""
    speed_m_s = SPEED_OF_LIGHT_M_S * np.abs(np.diff(rows.delay_s[own]) / np.diff(rows.time_s[own]))
    ends = rows.directions[own].reshape(-1, 2, 3)
    turn = np.linalg.norm(np.diff(ends, axis=0), axis=2).max(axis=1, initial=0)
    rate = np.pad(turn / np.diff(rows.time_s[own]), 1, constant_values=np.nan)
    lone = (turn > _JUMP_RAD) & (rate[1:-1] > _JUMP_RATIO * np.fmax(rate[:-2], rate[2:]))
    # A path's length changes by at most twice the speed of each of three moving things.
    return (speed_m_s > 6 * max_speed_m_s) | ((ends[1:] * ends[:-1]).sum(axis=2) < 0).any(1) | lone


def _cycles(
    rows: Rows, sign: int, includes_propagation: bool, options: SeriesOptions
) -> np.ndarray:
    """The phases in the model's convention, exp(−j 2π f τ), if the file has this one."""
    cycles = -sign * rows.cycles
    return cycles if includes_propagation else cycles - options.carrier_hz * rows.delay_s % 1


def _forecast(
    rows: Rows, first: np.ndarray, last: np.ndarray, options: SeriesOptions
) -> np.ndarray:
    """The cycles that pass between rows, as the Doppler says, or else the delay."""
    if np.isnan(rows.doppler_hz[0]):
        return -options.carrier_hz * (rows.delay_s[last] - rows.delay_s[first])
    mean_hz = (rows.doppler_hz[last] + rows.doppler_hz[first]) / 2
    return mean_hz * (rows.time_s[last] - rows.time_s[first])


def _wrapped(cycles: np.ndarray) -> np.ndarray:
    return (cycles + 0.5) % 1 - 0.5


def _held(row: np.ndarray) -> np.ndarray:
    """A steady path, from a file with one instant."""
    table = np.array([[0, 1, *row], [HELD_S, 0, *row]])
    table[:, 3] = doppler_hz = np.nan_to_num(row[1])
    table[1, 2] += doppler_hz * HELD_S
    return table


def _unwrap(
    table: np.ndarray, forecast: np.ndarray, time_s: np.ndarray, starts: np.ndarray
) -> None:
    """Add to a path's phases the whole turns that are forecast, and fill in a missing Doppler."""
    cycles, doppler_hz = table[:, 0], table[:, 1]
    cycles[1:] = cycles[0] + np.cumsum(forecast + _wrapped(np.diff(cycles) - forecast))
    if np.isnan(doppler_hz[0]):
        doppler_hz[:] = slopes(time_s, cycles, starts)


def _contradiction(rows: Rows, steps: Steps, options: SeriesOptions) -> str:
    """What is amiss between delays, Dopplers and phases, which each tell a path's change of length.

    The causes are tried in order, since each of them brings about the signs of the later ones.
    """
    phases, has_doppler = _phase_fault(rows, steps, options), np.isfinite(rows.doppler_hz[0])
    relative = np.isin(rows.time_s, rows.time_s[rows.delay_s == 0]).all()
    if relative and (phases or not has_doppler):
        outcome = "phases contradict the Dopplers" if has_doppler else "Dopplers lack that path's"
        return (
            f"the delays count from each instant's first path, so the {outcome}. Export the whole "
            "delays and their phases, as Sionna RT's cir(normalize_delays=False) gives them."
        )
    zero, opposed = [], []
    for name, (first, last) in steps.items():
        stated = _forecast(rows, first, last, options)
        shown = -options.carrier_hz * (rows.delay_s[last] - rows.delay_s[first])
        if not stated.any() and np.abs(shown).sum() > _MISFIT_CYCLES:
            zero.append(name)
        elif np.abs(stated + shown).sum() < np.abs(stated).sum() / 2:
            opposed.append(name)
    for names, fault in (
        (zero, "are all zero while their delays change, as when a tracer is given no velocities"),
        (opposed, "have the wrong sign for their delays: a path that shortens has a positive one"),
    ):
        if names and not (relative and rows.doppler_hz.any()):
            return (
                f"the Dopplers of {len(names):,} path(s) ({some_names(names)}) {fault}. Set "
                f'{SERIES}.columns.doppler to "none" to follow the delays.'
            )
    return phases


def _phase_fault(rows: Rows, steps: Steps, options: SeriesOptions) -> str:
    """Which paths' phases miss the forecast, or fit another convention far better."""
    sign, includes = options.phase_sign, options.phase_includes_propagation
    other = f"phase_includes_propagation = {str(not includes).lower()}"
    # Phases without the propagation hardly turn, so they say nothing about their sign.
    flipped = f"phase_sign = {-sign}" if includes else f"phase_sign = {-sign} and {other}"
    conventions = {"": (sign, includes), other: (sign, not includes), flipped: (-sign, True)}
    cycles = np.array([_cycles(rows, *each, options) for each in conventions.values()])
    misses, names = [], []
    for name, (first, last) in steps.items():
        missed = cycles[:, last] - cycles[:, first] - _forecast(rows, first, last, options)
        misses.append(np.abs(_wrapped(missed)))
        misfit = misses[-1].mean(axis=1)
        # With a step or two, one of the other conventions may fit by chance.
        bound = _LEAST_CYCLES + misfit.min() * (5 + 50 / len(first) ** 2)
        if misfit[0] > min(_MISFIT_CYCLES, bound):
            names.append(name)
    if not names:
        return ""
    misfit = np.hstack(misses).mean(axis=1)
    fitting = np.array(list(conventions))[misfit < min(_FIT_CYCLES, misfit[0] / 5)]
    cure = "No one convention explains it. The units, the carrier or too few digits may."
    if len(fitting) == 1:
        cure = f"They do with {SERIES}.{fitting[0]}."
    return (
        f"the phases of {len(names):,} path(s) ({some_names(names)}) do not advance as the "
        f"Dopplers or delays say, which shifts the Doppler between rows. {cure}"
    )
