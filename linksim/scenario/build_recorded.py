"""The parts of a scene that come from data files."""

import numpy as np

from linksim.errors import LinksimError, suggestion
from linksim.propagation.sampled import PathSeries, Track
from linksim.propagation.trajectories import Terminal
from linksim.scenario import data_files
from linksim.scenario.clock import Clock
from linksim.scenario.keys import MOST_PATHS
from linksim.scenario.scenario import Scenario


def make_tracks(scenario: Scenario, clock: Clock) -> tuple[dict[str, Track], dict[str, Track]]:
    """The tracks that "tx" and "rx" follow, and the other tracks by name."""
    keys = scenario.channel.tracks
    assert keys is not None
    tables = data_files.samples(scenario._tables(), "tracks").each()
    if len(tables) > MOST_PATHS:
        raise LinksimError(
            f"{keys.file} has {len(tables):,} tracks; the limit is {MOST_PATHS:,}. Choose some "
            "with channel.tracks.ids, or start_s and end_s."
        )
    start_s, end_s = data_files.window_s(scenario._tables(), keys)
    end_s -= start_s
    followed = {}
    for end in ("tx", "rx"):
        terminal = scenario._mount(end)
        if (name := terminal.track) is None:
            continue
        if name not in tables:
            raise LinksimError(
                f"{end}.track: there is no track {name!r} in the window. {suggestion(name, tables)}"
                f"{_riders(scenario)}"
            )
        followed[end] = Track(tables[name], end_s, np.array(terminal.track_offset_m))
        if fault := _shortfall(followed[end], tables[name], start_s, clock):
            raise LinksimError(f"{end}.track: {name!r} {fault}{_riders(scenario)}")
    taken = scenario.tx.track, scenario._mount("rx").track
    others = {name: table for name, table in tables.items() if name not in taken}
    return followed, {name: Track(table, end_s, np.zeros(3)) for name, table in others.items()}


def make_series(scenario: Scenario, tx: Terminal, rx: Terminal) -> PathSeries:
    channel, samples = scenario.channel, data_files.samples(scenario._tables(), "series")
    if channel.paths or channel.aod_convention != "physical":
        raise LinksimError(
            "[channel.series] gives physical directions in the world frame, and does not go with "
            "[[channel.paths]] or channel.aod_convention. Remove one or the other."
        )
    if len(samples.names) > MOST_PATHS:
        raise LinksimError(
            f"channel.series.file has {len(samples.names):,} paths; the limit is {MOST_PATHS:,}."
        )
    return PathSeries(samples, tx, rx)


def _shortfall(track: Track, table: np.ndarray, start_s: float, clock: Clock) -> str:
    """Why a terminal cannot follow this track, if so. It must be somewhere in every frame."""
    last_s = clock.time_s(np.array([clock.frame_count - 1]))
    first, last = track.pieces_s.T
    if ((first <= 0) & (last >= last_s)).any() and np.isfinite(track.state(last_s)[0]).all():
        return ""
    longest = track.pieces_s[(last - first).argmax()] + start_s
    return (
        f"does not cover the whole run. Its longest piece lasts from {longest[0]:g} to "
        f"{longest[1]:g} s: set channel.tracks.start_s and duration_s within it."
        f"{_bridge(table, last_s[0])}"
    )


def _bridge(table: np.ndarray, last_s: float) -> str:
    """A sentence with the keys that would join the pieces within the run."""
    (breaks,) = np.nonzero((table[1:, 1] > 0) & (table[1:, 0] > 0) & (table[:-1, 0] < last_s))
    before, after = table[breaks], table[breaks + 1]
    gap_s = after[:, :1] - before[:, :1]
    moved_m = after[:, 2:5] - before[:, 2:5]
    jump_m = np.linalg.norm(moved_m - gap_s * (after[:, 5:] + before[:, 5:]) / 2, axis=1)
    keys = []
    if (gap_s > 2 * np.median(np.diff(table[:, 0]))).any():
        keys.append(f"max_gap_s = {np.ceil(gap_s.max() + 1e-6):g}")
    if (jump_m > gap_s[:, 0]).any():
        keys.append(f"max_jump_m = {np.ceil(1.5 * jump_m.max() + 7):g}")
    return f" Or bridge its breaks with channel.tracks.{' and '.join(keys)}." if keys else ""


def _riders(scenario: Scenario) -> str:
    if not (riders := data_files.notes(scenario._tables(), "tracks_rider")):
        return ""
    return f" Riders, such as {riders[0]!r}, are absent while aboard. Follow a rider's vehicle."
