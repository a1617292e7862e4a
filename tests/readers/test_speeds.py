"""A file's stated speeds are the better witness where they mostly agree with its positions."""

import numpy as np
import pandas as pd
import pytest
from scipy.ndimage import median_filter

from benchmarks import tracks as drives
from linksim import LinksimError
from tests.helpers import shared
from tests.readers.helpers import CASES, csv, read, read_warned, speeds, velocities

ALONG, ACROSS = np.array([np.cos(0.4), np.sin(0.4)]), np.array([-np.sin(0.4), np.cos(0.4)])


@pytest.mark.parametrize(
    ("file", "velocity_m_s"),
    [("slip", [10, 0, 0]), ("held_while_climbing", [10, 0, 2]), ("held_kmh", [15, 0, 0])],
)
def test_slips_and_holds_give_one_piece_at_the_stated_speed(tracked, file, velocity_m_s):
    tracks, said = read_warned(tracked(CASES / f"{file}.csv"))
    np.testing.assert_allclose(velocities(tracks["track"]) - velocity_m_s, 0, atol=1e-9)
    assert said


@pytest.mark.parametrize(("step_s", "noise_m"), [(1.0, 0.0), (0.1, 0.05)])
@pytest.mark.parametrize(
    ("at_s", "lasts_s", "slip_m"),
    [(50, 0.01, 14 * ALONG), (50, 3, -25 * ALONG), (50, 0.01, 14 * ACROSS), (30, 0.01, 6 * ALONG)],
    ids=["ahead", "back", "sideways", "at a stop"],
)
def test_a_slip_makes_no_velocity(tmp_path, step_s, noise_m, at_s, lasts_s, slip_m):
    rows = drives.recorded(2, step_s, noise_m, speeds=True)
    rows[:, 1:3] += np.outer(((rows[:, 0] - at_s) / lasts_s).clip(0, 1), slip_m)
    assert drives.velocity_error(drives.read(rows, tmp_path / "drive.csv")) < 0.1


def test_the_window_begins_where_the_file_says_and_a_slip_can_be_kept_or_refused(tracked):
    assert read_warned(tracked(CASES / "slip.csv", start_s=20))[0]["track"][0, 2] == 214
    assert read(tracked(CASES / "slip.csv", columns={"speed": "none"}))["track"][-1, 2] == 304
    with pytest.raises(LinksimError, match=r"slip.*line 17"):
        read(tracked(CASES / "slip.csv", glitches="refuse"))


@pytest.mark.parametrize(("first_s", "last_s", "stuck_m_s"), [(50, 60, 0), (18, 44, 14)])
def test_speeds_that_stick_do_not_outvote_smooth_positions(tracked, first_s, last_s, stuck_m_s):
    time_s, x, y, speed = drives.recorded(0, 0.2, speeds=True).T
    speed[(first_s < time_s) & (time_s < last_s)] = stuck_m_s
    tracks, said = read_warned(tracked(csv("t,x,y,speed", time_s, x, y, speed)))
    assert drives.velocity_error(tracks["track"]) < 0.05 and "positions are smooth" in said


@pytest.mark.parametrize(("late_s", "factor"), [(1, 1), (0, 1.12)])
def test_late_or_high_speeds_move_no_point(tracked, late_s, factor):
    time_s, x, y, speed = drives.recorded(0, 0.2, speeds=True).T
    speed = factor * np.interp(time_s - late_s, time_s, speed)
    track = read(tracked(csv("t,x,y,speed (m/s)", time_s, x, y, speed)))
    np.testing.assert_array_equal(track["track"][:, 2], x)


def test_an_airliner_whose_fixes_come_at_any_time_flies_at_its_speed(tracked):
    time_s = np.arange(120)
    fixes_s = np.sort([0, *np.random.default_rng(1).uniform(0, 120, 60)])
    x = 200 * fixes_s[np.searchsorted(fixes_s, time_s, "right") - 1]
    content = csv("t,x,y,z,speed (kn)", time_s, x, 0, 8 * time_s, 200 * 3600 / 1852)
    track = read_warned(tracked(content))[0]["track"]
    np.testing.assert_allclose(velocities(track)[:, 0], 200, atol=0.01)


def test_a_climb_a_bend_and_a_change_of_lane_are_no_slips(tracked):
    t = np.arange(40)
    climb = csv("t,x,y,z,speed", t, 5 * (t - 20).clip(0), 0, 3 * t.clip(0, 20), 3 + 2 * (t > 20))
    track = read(tracked(climb))["track"]
    assert len(track) == 40 and track[-1, 2:5].tolist() == [95, 0, 60]
    kept = t[(t < 17) | (t > 23)]
    out, turn = 10 * (np.abs(t - 20) - 3).clip(0), np.pi * ((t - 20) / 6).clip(-0.5, 0.5)
    x, y = 19.1 * np.cos(turn) - out, 19.1 * np.sin(turn)
    held = kept[np.searchsorted(kept, t, "right") - 1]
    track = read_warned(tracked(csv("t,x,y,speed", t, x[held], y[held], 10)))[0]["track"]
    np.testing.assert_array_equal(track[-1, 2:4], [x[-1], y[-1]])
    lane = csv("t,x,y,speed", t / 4, 3 * t, 3.2 * (t > 20), 12)
    assert read_warned(tracked(lane))[0]["track"][-1, 3] == pytest.approx(3.2)


def test_a_vertical_landing_is_no_stale_fix_and_a_steep_climb_no_slip(tracked):
    t = np.arange(40)
    landing = csv("t,x,y,z,speed", t, 5 * t.clip(0, 20), 0, 3 * (39 - t.clip(20)), 5 - 2 * (t > 20))
    assert read(tracked(landing))["track"][-1, 2:5].tolist() == [100, 0, 0]
    steep = (t - 20).clip(0, 5)
    track = read(tracked(csv("t,x,y,z,speed", t, 10 * t - 4 * steep, 0, 8 * steep, 10)))["track"]
    assert track[-1, 2] == 370


def test_a_wait_between_distant_rows_is_no_slip(tracked):
    t = 20 * np.arange(20)
    assert (
        read(tracked(csv("t,x,y,speed", t, 10 * t - 100 * (t > 200), 0, 10)))["track"][-1, 2]
        == 3700
    )


def test_a_jump_far_beyond_the_travel_still_splits_the_track(tracked):
    t = np.arange(30)
    tracks, said = read_warned(tracked(csv("t,x,y,speed", t, 10 * t + 500 * (t > 14), 0, 10)))
    assert tracks["track"][:, 1].sum() == 2 and tracks["track"][-1, 2] == 790 and "jump" in said


def test_a_queue_does_not_hide_the_unit_and_sumo_has_none_to_confirm(tracked):
    said = read_warned(tracked(CASES / "queue_kmh.csv"))[1]
    assert "in km/h" in said and "disagree" not in said
    assert len(read(tracked(CASES / "sumo_speeds.xml"))) == 11


def test_a_stated_unit_is_never_replaced(tracked):
    said = read_warned(tracked(csv("t,x,y,speed (kn)", range(6), np.arange(6) * 8.9408, 0, 20)))[1]
    assert "0.869 times" in said


def test_noise_does_not_make_a_walker_seem_faster_than_stated(tracked):
    t, noise_m = np.arange(200), np.random.default_rng(0).normal(0, 2, (2, 200))
    track = read(tracked(csv("t,x,y,speed", t, 1.4 * t + noise_m[0], noise_m[1], 1.4)))["track"]
    np.testing.assert_allclose(speeds(track), 1.4, atol=0.05)


def test_a_real_trains_slips_give_way_to_speeds(tracked):
    """The file states none, so the median of nine seconds of its steps stands in for them."""
    table = pd.read_csv(shared("tracks/train_brussels_gnss.csv"))
    times = pd.to_datetime(table.timestamp, format="ISO8601")
    t, x, y = (times - times[0]).dt.total_seconds(), table.lambert72_x, table.lambert72_y
    stated = median_filter(np.hypot(np.gradient(x, t), np.gradient(y, t)), 23, mode="mirror")
    errors = []
    for keys in ({"columns": {"speed": "none"}}, {}):
        track = read_warned(tracked(csv("t,x,y,speed", t, x, y, stated), **keys))[0]["track"]
        errors.append(np.hypot(track[:, 5], track[:, 6]) - np.interp(track[:, 0], t, stated))
    assert np.abs(errors[1]).max() < np.abs(errors[0]).max() / 3
