"""Renewing traffic: steady statistics, distinct vehicles, and safety at any length of run."""

import numpy as np
import pytest
from scipy.stats import ks_2samp, kstest

import linksim
from linksim import LinksimError, LinksimWarning, Scenario
from linksim.scenario.build_link import make_clock, make_link
from linksim.scenario.build_scene import make_source
from tests.helpers import assert_same_rows, gains, run


def traffic(changes=None, **keys):
    cheap = {"metrics": [], "control.policy": "rigid", "link.precoder": "none"}
    return Scenario.load("traffic", cheap | (changes or {}) | keys)


def source_of(changes=None, **keys):
    scenario = traffic(changes, duration_s=1e-4, **keys)
    return make_source(scenario, make_clock(scenario, make_link(scenario)))


def paths_at(source, time_s):
    return source.paths(np.arange(len(time_s)), np.asarray(time_s, float))


@pytest.fixture(scope="module")
def log():
    return run(traffic())


def test_five_equally_strong_vehicles_are_on_the_road_in_every_frame(log):
    present = gains(log) != 0
    assert (present.sum(axis=1) == 5).all()
    np.testing.assert_allclose(np.abs(gains(log)[present]), 5**-0.5)
    np.testing.assert_array_equal(present, log.path_id.notnull())


def test_each_vehicle_has_its_own_id_and_a_gap_before_the_next_in_its_slot(log):
    ids, position_m = log.path_id.values, log.scatterer_position_m.values
    assert 24 <= len(np.unique(ids[np.isfinite(ids)])) <= 27
    assert not np.nanmax(np.abs(np.diff(ids, axis=0)))
    for vehicle in np.unique(ids[np.isfinite(ids)]):
        frames, slots = np.nonzero(ids == vehicle)
        assert (np.diff(frames) == 1).all() and len(set(slots)) == 1
    steps_m = np.linalg.norm(np.diff(position_m, axis=0), axis=-1)
    np.testing.assert_allclose(steps_m[np.isfinite(steps_m)], 208 * 5e-4)


def test_reports_name_vehicles_as_the_log_does():
    class Listener:
        def decide(self, report):
            heard.append(report.path_id)

    heard = []
    keys = {"link.feedback_period_s": 0.1, "frame_period_s": 0.1}
    ids = run(traffic(keys), policy=Listener()).path_id.values
    np.testing.assert_array_equal(heard, ids[np.isfinite(ids)].reshape(-1, 5)[: len(heard)])
    assert len(heard) >= 9


def test_the_doppler_is_the_slope_of_the_phase():
    source, time_s = source_of(), np.linspace(0, 3, 50)
    before, now, after = (paths_at(source, time_s + step) for step in (-1e-6, 0, 1e-6))
    slope_hz = np.angle(after.gain * before.gain.conj()) / (2 * np.pi * 2e-6)
    np.testing.assert_allclose(slope_hz, now.doppler_hz, atol=0.01)


def test_time_zero_is_like_any_other_time():
    scenes = [paths_at(source_of(seed=seed), [0, 0.12, 1000.0]) for seed in range(100)]
    first, *later = (
        np.concatenate([np.abs(each.arrival[frame, each.present[frame], 0]) for each in scenes])
        for frame in range(3)
    )
    assert min(ks_2samp(first, other).pvalue for other in later) > 0.01


def test_arrivals_keep_no_beat_that_a_control_period_could_share():
    time_s = np.arange(0, 20, 1e-3)
    newest = source_of().traffic.at(time_s).number.max(axis=1)
    intervals_s = np.diff(time_s[1:][np.diff(newest) > 0])
    assert intervals_s.mean() == pytest.approx(10 / 208, rel=0.01)
    assert kstest(intervals_s * 20.8, "triang", (0.5, 0.2, 1.6)).pvalue > 0.001


def test_with_path_loss_the_mean_power_is_one_whatever_stands_there_at_time_zero():
    keys = {"channel.path_loss": True, "channel.traffic.rcs_m2": 1e4, "channel.line_of_sight": True}
    sources = [source_of(keys, seed=seed) for seed in (1, 2)]
    assert sources[0].scale == sources[1].scale
    power = np.abs(paths_at(sources[0], np.arange(0, 200, 0.05)).gain) ** 2
    assert power.sum(axis=1).mean() == pytest.approx(1, rel=0.05)


def test_no_vehicle_comes_near_an_array():
    keys = {"channel.traffic": {"renew": True, "count": 40, "extent_m": [20, 70, 4]}}
    source, time_s = source_of(keys | {"rx.velocity_m_s": [0, -8, 0]}), np.arange(0, 5, 2e-3)
    assert 5 <= np.nanmin(np.linalg.norm(source.offsets_m(time_s), axis=-1)) < 5.2


def test_a_longer_run_and_other_bursts_give_the_same_rows(log):
    assert_same_rows(log, run(traffic(duration_s=0.06), burst_frames=7))


def test_at_no_speed_the_vehicles_stand():
    paths = paths_at(source_of({"channel.traffic.speed_m_s": 0}), [0, 1e6])
    assert paths.present.sum() == 10 and not paths.doppler_hz.any()
    np.testing.assert_array_equal(*paths.gain)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"channel.traffic.clearance_m": 0.05}, "raise channel.traffic.clearance_m"),
        ({"channel.traffic.clearance_m": 500}, "hardly any route"),
    ],
)
def test_what_could_go_wrong_later_is_refused_in_the_shortest_run(keys, message):
    with pytest.raises(LinksimError, match=message):
        linksim.Simulation(traffic(keys, duration_s=1e-4))


def test_a_terminal_that_leaves_the_traffic_behind_is_warned_of():
    with pytest.warns(LinksimWarning, match="rx travels 200 m"):
        linksim.Simulation(traffic({"rx.velocity_m_s": [200, 0, 0]}))
