"""What was understood of a data file, so that users can check it and place their arrays."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from linksim.errors import LinksimError
from linksim.logs.metrics import Table
from linksim.plots import style
from linksim.propagation.sampled import HELD_S
from linksim.scenario import data_files
from linksim.scenario.scenario import Scenario

_MOST_ROWS = 100  # Two screens of a terminal.


def describe(scenario: Scenario) -> tuple[list[str], Table]:
    """Sentences on how the file was read, and a table with a row for each track or path."""
    tables = scenario._tables()
    if "series" in tables:
        lines, rows = data_files.notes(tables, "series"), _path_rows(scenario)
    else:
        lines, rows = _track_lines(scenario), _track_rows(scenario)
    if len(rows) > 1 + _MOST_ROWS:
        lines.append(f"The first {_MOST_ROWS} are listed.")
    return lines, rows[: 1 + _MOST_ROWS]


def draw(scenario: Scenario, path: Path, overwrite: bool) -> None:
    """Save a map of the tracks from above, or the paths' Dopplers against time."""
    figure = style.figure(7, 6)
    ax = figure.add_subplot()
    if "series" in scenario._tables():
        paths = _each(scenario, "series")
        style.axes(ax, "time (s)", "Doppler (Hz)")
        for name, table in paths.items():
            ax.plot(*_broken(_listed(table))[:, [0, 3]].T, marker=".", label=f" {name}")
        if len(paths) <= style.MOST_NAMED:
            style.legend(ax)
    else:
        _routes(_each(scenario, "tracks"), ax)
    style.save(figure, path, overwrite)


def _routes(tracks: dict[str, np.ndarray], ax: Axes) -> None:
    """From above, each with a dot at its start."""
    style.axes(ax, "x (m)", "y (m)")
    names = style.distinct(list(tracks)) if len(tracks) <= 5 * style.MOST_NAMED else []
    for index, table in enumerate(tracks.values()):
        points = _broken(table)[:, 2:4]
        ax.plot(*points.T, color=style.colour(index), marker="o", markevery=[0], ms=4, lw=1)
        if names:
            style.annotate(ax, names[index], points[0])
    ax.set_aspect("equal", adjustable="datalim")
    ax.ticklabel_format(useOffset=False, style="plain")


def _track_lines(scenario: Scenario) -> list[str]:
    tracks, tables = _each(scenario, "tracks"), scenario._tables()
    points = np.vstack(list(tracks.values()))
    extent = zip("xyz", points[:, 2:5].min(axis=0), points[:, 2:5].max(axis=0), strict=True)
    return [
        f"Read as {data_files.unpack_text(tables['tracks_understood'])}",
        *data_files.notes(tables, "tracks"),
        f"{len(tracks):,} track(s), {len(points):,} points, from {max(points[:, 0].min(), 0):g} to "
        f"{points[:, 0].max():g} s.",
        ", ".join(f"{axis} from {low:.1f} to {high:.1f} m" for axis, low, high in extent) + ".",
    ]


def _track_rows(scenario: Scenario) -> Table:
    rows = [
        ["id", "points", "from (s)", "to (s)", "pieces", "first at (m)", "median, top speed (m/s)"]
    ]
    for name, table in _each(scenario, "tracks").items():
        speed = np.linalg.norm(table[:, 5:], axis=1)
        times = f"{table[0, 0]:g}", f"{table[-1, 0]:g}"
        pieces = f"{1 + table[1:, 1].sum():.0f}"
        place = ", ".join(f"{value:z.1f}" for value in table[0, 2:5])
        speeds = f"{np.median(speed):.1f}, {speed.max():.1f}"
        rows.append([name, f"{len(table):,}", *times, pieces, place, speeds])
    if first_times := data_files.notes(scenario._tables(), "tracks_clock"):
        clock = ["from (file's clock)", *first_times]
        rows = [[*row, cell] for row, cell in zip(rows, clock, strict=False)]
    return rows


def _path_rows(scenario: Scenario) -> Table:
    rows = [["id", "rows", "from (s)", "to (s)", "gain (dB)", "delay (ns)", "Doppler (Hz)"]]
    for name, table in _each(scenario, "series").items():
        time_s, _, _, doppler_hz, amplitude, delay_s = _listed(table)[:, :6].T
        gain_db = 20 * np.log10(np.maximum(amplitude, 1e-50))
        spans = (f"{v.min():z.1f} to {v.max():z.1f}" for v in (gain_db, 1e9 * delay_s, doppler_hz))
        rows.append([name, f"{len(time_s):,}", f"{time_s[0]:g}", f"{time_s[-1]:g}", *spans])
    return rows


def _listed(table: np.ndarray) -> np.ndarray:
    """A path's rows, without the one that only holds a single instant."""
    return table[table[:, 0] != HELD_S]


def _broken(table: np.ndarray) -> np.ndarray:
    """With a row of NaN between pieces, at which a drawn line breaks."""
    return np.insert(table, 1 + np.flatnonzero(table[1:, 1]), np.nan, axis=0)


def _each(scenario: Scenario, name: str) -> dict[str, np.ndarray]:
    if name not in scenario._tables():
        raise LinksimError("The scenario has no [channel.tracks] or [channel.series].")
    return data_files.samples(scenario._tables(), name).each()
