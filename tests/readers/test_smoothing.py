"""Imperfect records of a known motion give that motion, and exact ones are left alone."""

import re

import numpy as np
import pytest

import linksim
from benchmarks import tracks as drives
from linksim import LinksimError
from linksim.errors import collected_warnings
from tests.helpers import run
from tests.readers.helpers import CASES, csv, read, read_warned, speeds, velocities

HZ_PER_M_S = 28e9 / 299_792_458


@pytest.mark.parametrize("kind", drives.KINDS)
def test_noise_rounding_holds_and_uneven_steps_give_one_piece_near_the_truth(kind, tmp_path):
    rows = drives.recorded(7, **drives.KINDS[kind])
    error = drives.velocity_error(drives.read(rows, tmp_path / "drive.csv"))
    assert error < min(0.8, drives.velocity_error(drives.through_every_point(rows)) / 2)


def test_stated_speeds_help_even_if_they_are_late_or_sometimes_wrong(tmp_path):
    rows = drives.recorded(3, 1.0, 2.0, speeds=True)
    rows[1:, 3], rows[::17, 3], rows[5::23, 3] = rows[:-1, 3].copy(), -1, 0
    with_them, without = (
        drives.velocity_error(drives.read(each, tmp_path / "drive.csv"))
        for each in (rows, rows[:, :3])
    )
    assert with_them < 0.75 * without


def test_fixes_out_of_step_with_their_logger(tmp_path):
    time_s = np.arange(1195) / 10
    rows = np.column_stack([time_s, drives.drive(time_s // 0.37 * 0.37)[0]])
    assert drives.velocity_error(drives.read(rows, tmp_path / "drive.csv")) < 0.25


CURVES = {
    "circle": lambda t: (50 * np.cos(0.3 * t), 50 * np.sin(0.3 * t), 30 + 0 * t),
    "fast circle": lambda t: (4000 * np.cos(t / 20), 4000 * np.sin(t / 20), 0 * t),
    "helix": lambda t: (5 * np.cos(t), 5 * np.sin(t), t),
    "corner": lambda t: (10 * np.minimum(t, t[12]), 10 * np.maximum(t - t[12], 0), 0 * t),
}


@pytest.mark.parametrize("curve", CURVES)
@pytest.mark.parametrize(("step_s", "digits"), [(0.01, 15), (0.1, 3), (1, 2), (2, 6)])
def test_an_exact_track_keeps_every_bit(tracked, curve, step_s, digits):
    time_s = (step_s * np.arange(30)).round(2)
    position_m = np.round(CURVES[curve](time_s), digits)
    track = read(tracked(csv("t,x,y,z", time_s, *position_m)))["track"]
    np.testing.assert_array_equal(track[:, 2:5], position_m.T)
    np.testing.assert_array_equal(
        track[:, 5:], np.gradient(position_m.T, time_s, axis=0, edge_order=2)
    )


def test_noise_m_turns_smoothing_off_or_on(tracked):
    rows = drives.recorded(0, 1.0, 0.5)
    track = read(tracked(csv("t,x,y", *rows.T), noise_m=0))["track"]
    np.testing.assert_array_equal(track[:, 2:4], rows[:, 1:])
    short = csv("t,x,y", range(6), [0, 11, 19, 31, 39, 50], 0)
    assert np.ptp(speeds(read(tracked(short, noise_m=1))["track"])) < 1


@pytest.mark.parametrize(("step_s", "noise_m"), [(0.04, 0.1), (1.0, 1.0)])
def test_in_noise_a_jump_and_a_gap_still_split_and_a_spike_is_dropped(tracked, step_s, noise_m):
    time_s, x, y = drives.recorded(1, step_s, noise_m).T
    y += 50 * (time_s > 15) + 60 * (time_s == 55)
    kept = (time_s < 80) | (time_s > 110)
    tracks, said = read_warned(tracked(csv("t,x,y", time_s[kept], x[kept], y[kept])))
    track = tracks["track"]
    np.testing.assert_allclose(track[track[:, 1] > 0, 0], [0, 15 + step_s, 110 + step_s])
    assert np.linalg.norm(track[:, 5:], axis=1).max() < 17
    assert "max_jump_m" in said and "max_gap_s" in said


@pytest.mark.parametrize(("late_s", "off_m"), [(30, 0), (0, 40), (30, 400)])
def test_the_keys_that_a_refusal_names_bridge_the_break(tracked, late_s, off_m):
    time_s = np.arange(200) / 10 + late_s * (np.arange(200) > 100)
    content = csv("t,x,y", time_s, 20 * time_s, 30 + off_m * (np.arange(200) > 100))
    follow = {"rx.track": "track", "channel.line_of_sight": True, "duration_s": 19}
    follow |= {"frame_period_s": 1.0, "tx.position_m": [0, 0, 9]}
    with collected_warnings():
        with pytest.raises(LinksimError, match="Or bridge") as refusal:
            run(tracked(content, follow))
        keys = {key: float(n) for key, n in re.findall(r"(max_\w+) = (\d+)", str(refusal.value))}
        assert np.isfinite(run(tracked(content, follow, **keys)).rx_position_m).all()


@pytest.mark.parametrize(
    ("file", "name", "low_m_s", "high_m_s"),
    [
        ("video_jitter.csv", "track", 9.8, 10.4),
        ("smart_recording.gpx", "car", 11.0, 11.1),
        ("sumo_lane_change.xml", "car", 19.8, 32.0),
        ("held_fix.csv", "track", 11.999, 12.001),
    ],
)
def test_a_terminal_follows_an_ordinary_track_to_its_end(file, name, low_m_s, high_m_s):
    changes = {"channel.tracks.file": CASES / file, "rx.track": name}
    scenario = linksim.Scenario.load(CASES / "follow.toml", changes)
    track = read_warned(scenario)[0][name]
    assert low_m_s < speeds(track).min() and speeds(track).max() < high_m_s
    end_s = {"track": 11.0, "car": 19.0}[name] if "video" not in file else 0.36
    assert len(run(scenario.replace(duration_s=end_s, frame_period_s=end_s / 4)).time_s) == 4


@pytest.mark.parametrize("step_s", [0.1, 1.0])
def test_an_instant_change_of_lane_becomes_a_gentle_one(tracked, step_s):
    time_s = step_s * np.arange(20 / step_s)
    content = csv("timestep_time,x,y", time_s, 12 * time_s, 3.2 * (time_s > 10))
    track = read(tracked(content))["track"]
    assert 1 < velocities(track)[:, 1].max() < 1.7
    np.testing.assert_allclose(track[[0, -1], 3], [0, 3.2])


def test_rounded_degrees_make_under_20_hz_on_a_steady_lorry(tracked):
    velocity = velocities(read(tracked(CASES / "sumo_geo_rounded.xml"))["lorry"])
    assert 2 * HZ_PER_M_S * np.linalg.norm(velocity - velocity.mean(axis=0), axis=1).max() < 20
    np.testing.assert_allclose(np.linalg.norm(velocity, axis=1), 12, atol=0.05)


def test_an_end_takes_the_stated_speed_unless_that_is_a_placeholder(tracked):
    assert read(tracked(CASES / "sumo_start.xml"))["a"][[0, -1], 5].tolist() == [0, 12]
    content = csv("t,x,y,speed", range(5), 20 * np.arange(5), 0, [0, 20, 20, 20, 20])
    np.testing.assert_array_equal(read(tracked(content))["track"][:, 5], 20)


def test_a_smoothed_car_stands_quite_still_at_a_stop(tracked):
    track = read(tracked(csv("t,x,y", *drives.recorded(0, 0.1, digits=2).T)))["track"]
    stop = track[(track[:, 0] > 26) & (track[:, 0] < 34)]
    assert not stop[:, 5:].any() and not np.ptp(stop[:, 2:5], axis=0).any()


def test_lost_reception_is_absent_unless_bridged(tracked):
    tracks, said = read_warned(tracked(CASES / "lost_reception.gpx"))
    assert tracks["Ride"][:, 1].sum() == 2 and "max_gap_s" in said
    assert read(tracked(CASES / "lost_reception.gpx", max_gap_s=10))["Ride"][:, 1].sum() == 1


SECONDS, TENTHS = np.arange(119.0), np.arange(1190) / 10


def worst_error(tmp_path, time_s, position_m):
    """The largest error of the velocity in m/s, for a record of the benchmark's drive."""
    track = drives.read(np.column_stack([time_s, position_m]), tmp_path / "drive.csv")
    at_s = np.linspace(track[0, 0], track[-1, 0], 7 * len(track))
    return np.linalg.norm(velocities(track)[:, :2] - drives.drive(at_s)[1], axis=1).max()


def test_rounding_that_shows_only_now_and_then_is_smoothed(tracked):
    track = read(tracked(csv("t,x,y", SECONDS, (10.05 * SECONDS).round(), 0)))["track"]
    np.testing.assert_allclose(speeds(track), 10.05, atol=0.01)


def test_a_long_stop_does_not_hide_the_noise_of_the_drive(tracked):
    time_s = TENTHS[:900]
    moving_s, noise_m = time_s.clip(max=20), np.random.default_rng(0).normal(0, 0.1, (2, 900))
    x, y = (10 * moving_s - moving_s**2 / 4, 0 * time_s) + noise_m * (time_s < 20)
    track = read(tracked(csv("t,x,y", time_s, x, y)))["track"]
    np.testing.assert_allclose(track[:, 5], 10 - moving_s / 2, atol=0.3)


def test_a_log_that_repeats_every_fix_keeps_its_stop(tmp_path):
    assert worst_error(tmp_path, TENTHS, drives.drive(TENTHS // 0.5 * 0.5)[0]) < 0.5


@pytest.mark.parametrize(("spike_m", "shift_m"), [(0, 0.2), (0.4, 0.15)])
def test_a_slight_jump_is_spread_with_the_spike_beside_it(tmp_path, spike_m, shift_m):
    off_m = spike_m * (TENTHS == 50) + shift_m * (TENTHS > 50)
    assert worst_error(tmp_path, TENTHS, drives.drive(TENTHS)[0] + np.outer(off_m, [0, 1])) < 0.5


def test_the_spline_is_stiffer_on_the_straights_than_at_manoeuvres(tmp_path):
    """With one stiffness throughout, the error is 0.057 m/s."""
    rows = drives.recorded(1, 0.04, 0.1)
    assert drives.velocity_error(drives.read(rows, tmp_path / "drive.csv")) < 0.048


def test_a_loggers_common_long_pauses_are_bridged(tracked):
    time_s = np.cumsum(np.tile([1, 1, 1, 40], 10))
    tracks, _ = read_warned(tracked(csv("t,x,y", time_s, 10 * time_s, 0)))
    np.testing.assert_allclose(speeds(tracks["track"]), 10)


def test_a_simulators_dawdling_is_no_noise_and_its_rounding_no_stale_fix(tracked):
    x = np.cumsum(1.2 - np.random.default_rng(0).uniform(0, 0.1, 300)).round(2)
    track = read(tracked(csv("timestep_time,x,y", TENTHS[:300], x, 0)))["track"]
    assert np.std(track[:, 5] - np.gradient(x, 0.1)) < 0.12
    slow = csv("timestep_time,x,y,speed", TENTHS[:200], (0.7 * TENTHS[:200]).round(1), 0, 0.7)
    assert len(read(tracked(slow))["track"]) == 200
