"""Policies and optimisers, through whole runs."""

from types import SimpleNamespace

import numpy as np
import pytest

import linksim
from linksim.morphing.policies import Triggered
from linksim.morphing.predictive import _FOR_ESTIMATES, forecast
from linksim.morphing.reports import Report
from linksim.phy.surface import direction, separation_deg
from linksim.scenario.build_control import make_optimizer
from linksim.scenario.build_link import make_link
from linksim.studies.cadence.baselines import ideal_of
from tests.helpers import ROOT, assert_same_rows, listed, run, scene
from tests.morphing.test_objective import ONE

CROSSINGS = [linksim.Scenario.load(path) for path in sorted(ROOT.glob("data/crossing_*.toml"))]
TRAFFIC = [
    CROSSINGS[0].replace({"channel.scatterers": [], "channel.traffic": {}}, seed=seed)
    for seed in range(50, 55)
]


def shares_of_ideal_gain(scenes):
    """A function from a controller's keys to the share that it keeps on these scenes."""
    ideals = [ideal_of(each) for each in scenes]

    def share(keys):
        rates = [run(each.replace(keys)).rate_bps_hz.values for each in scenes]
        gains = [ideal.gain_of(rate) for ideal, rate in zip(ideals, rates, strict=True)]
        return sum(gains) / sum(ideal.gain for ideal in ideals)

    return share


@pytest.mark.parametrize(
    ("scenes", "target"), [(CROSSINGS, 0.85), (TRAFFIC, 0.8)], ids=["crossings", "traffic"]
)
def test_the_share_of_the_ideal_gain_that_each_controller_keeps(scenes, target):
    share = shares_of_ideal_gain(scenes)
    assert share({"control.period_s": 0.02}) > target
    assert share({"control.period_s": 0.05}) > target
    assert 0.35 < share({"control.optimizer": "gradient"}) < 0.7


def test_estimated_paths_keep_most_of_the_ideal_gain():
    share = shares_of_ideal_gain([CROSSINGS[0], *TRAFFIC[:2]])
    assert share({"control.csi": "estimated"}) > 0.7


def test_the_studys_ideal_is_the_ideal_policy():
    ideal = ideal_of(scene(duration_s=0.03))
    keys = {
        "control.policy": "ideal",
        "control.optimizer": "multistart",
        "control.iterations": None,
    }
    log = run(scene(keys, duration_s=0.03, metrics=["rate"]))
    np.testing.assert_array_equal(ideal.rate_bps_hz, log.rate_bps_hz[ideal.frames])


def test_the_ideal_has_nothing_to_predict():
    keys = {"control.policy": "ideal", "control.starts": 4, "metrics": ["rate"]}
    logs = (run(scene(keys | {"control.optimizer": name})) for name in ("multistart", "predictive"))
    assert_same_rows(*logs)


def test_two_paths_are_made_orthogonal_at_both_ends():
    """Then each is a channel of its own with the gain of all 16 pairs of elements."""
    paths = [{}, {"aoa_azimuth_deg": 40, "aod_azimuth_deg": 130, "delay_s": 1e-7}]
    keys = {"control.policy": "ideal", "control.optimizer": "multistart", "control.iterations": 100}
    log = run(listed(paths, keys | {"rx.elements": [2, 2]}, metrics=["rate"], duration_s=1e-3))
    np.testing.assert_allclose(log.rate_bps_hz, 2 * np.log2(1 + 10 * 16 / 2), rtol=1e-5)


def test_the_forecast_of_a_straight_course_is_exact():
    reports = []

    class Listener(linksim.FIMController):
        def decide(self, report):
            reports.append(report)

    log = run(scene(duration_s=0.06, metrics=[]), controller=Listener)
    arrival = forecast(reports[:3], log.time_s.values).arrival
    truth = direction(log.aoa_azimuth_deg.values, log.aoa_zenith_deg.values)
    assert (
        separation_deg(arrival, truth).max() < 1e-3 < 10 < separation_deg(truth[0], truth[-1]).max()
    )


def reports_of_one_path(azimuths_deg, step_s):
    return [
        Report(None, step_s * n, None, ONE, np.ones(1), np.zeros(1), toward, toward, True)
        for n, toward in enumerate(direction(np.array(azimuths_deg)[:, None], 90))
    ]


def test_the_forecast_does_not_take_an_estimates_jitter_for_a_turn():
    """Three reports 1 ms apart, which drift by 1°, would turn by 50° in the next 100 ms."""
    reports = reports_of_one_path([90, 90.5, 91], step_s=1e-3)
    arrival = forecast(reports, np.array([0.1])).arrival
    assert separation_deg(arrival[0], reports[-1].arrival) < 10


@pytest.mark.parametrize("optimizer", ["gradient", "multistart", "predictive"])
def test_more_iterations_go_on_from_where_fewer_end(optimizer):
    """So a sweep over control.iterations gives the value against the iterations."""
    keys = {"control.optimizer": optimizer, "control.policy": "once", "metrics": []}
    logs = [run(scene(keys | {"control.iterations": n}, duration_s=0.004)) for n in (0, 1, 3, 12)]
    assert (np.diff([log.update_objective_after.item() for log in logs]) > 0).all()


def test_the_forecast_forgets_a_direction_from_before_a_jump():
    reports = reports_of_one_path([30, 90, 90], step_s=0.01)
    arrival = forecast(reports, np.array([0.1])).arrival
    np.testing.assert_allclose(arrival[0], [[0, 1, 0]], atol=1e-9)


def test_predictive_joins_the_best_transmit_shape_to_the_best_receive_shape():
    scenario = scene({"control.optimizer": "predictive", "control.iterations": 0})
    link = make_link(scenario)
    starts = 1e-3 * np.array([4 * [1] + 6 * [0], 4 * [0] + 6 * [1]])

    def height(shapes, rows):
        return shapes.sum(axis=1), np.ones_like(shapes)

    best = make_optimizer(scenario, link)._race(height, starts, link.limits_m, _FOR_ESTIMATES)
    np.testing.assert_array_equal(best.shapes, np.full((1, 10), 1e-3))


def test_predictive_stays_when_moving_gains_nothing():
    keys = {"control.policy": "periodic", "control.optimizer": "predictive"}
    log = run(listed([{"doppler_hz": 5e3, "aoa_azimuth_deg": 50}], keys))
    assert log.sizes["update"] == 3 and not log.update_travel_m.any() and not log.rx_shape_m.any()


def test_a_warm_start_in_a_still_scene_stops_travelling():
    paths = [{}, {"aoa_azimuth_deg": 60, "aod_azimuth_deg": 110, "delay_s": 1e-7}]
    keys = {"control.policy": "periodic", "control.period_s": 0.025, "control.iterations": 100}
    cold, warm = (
        run(listed(paths, keys | {"control.warm_start": flag}, duration_s=0.1, metrics=[]))
        for flag in (False, True)
    )
    assert warm.update_travel_m[1:].max() < 1e-4 and cold.update_travel_m[1:].min() > 1e-2


def test_triggered_fires_on_a_fall_but_not_within_its_hold_off():
    policy = Triggered(drop=0.1, hold_off_s=3, reports=1)
    rates = [5, 10, 8, 9.5, 8.9, 9, 5, 5, 5, 5]
    fired = [policy.decide(SimpleNamespace(time_s=t, rate_bps_hz=r)) for t, r in enumerate(rates)]
    assert np.flatnonzero(fired).tolist() == [0, 4, 7]


@pytest.mark.parametrize(
    ("policy", "updates"), [("rigid", 0), ("once", 1), ("periodic", 3), ("ideal", 0)]
)
def test_how_often_each_policy_decides(policy, updates):
    assert run(scene({"control.policy": policy}, metrics=[])).sizes["update"] == updates


@pytest.mark.parametrize(
    ("shapes", "message"),
    [((np.zeros(4), np.zeros(4)), "4 and 6"), ((np.ones(4), np.ones(6)), "in metres")],
)
def test_a_policys_impossible_shapes_are_refused(shapes, message):
    with pytest.raises(linksim.LinksimError, match=message):
        run(scene(), policy=SimpleNamespace(decide=lambda report: shapes))


def test_isac_finds_far_more_scatterers_within_its_allowance():
    paper = linksim.Scenario.load(
        "paper", {"metrics": ["rate", "angles"], "control.sensing_threshold": 0}
    )
    plain, traded = (run(paper.replace({"control.objective": name})) for name in ("rate", "isac"))
    assert (
        linksim.summary(traded)["found_share"] > 0.9 > 0.75 > linksim.summary(plain)["found_share"]
    )
    assert (traded.rate_bps_hz > 0.978 * plain.rate_bps_hz).all()


@pytest.mark.parametrize("optimizer", ["gradient", "multistart", "predictive"])
def test_every_optimiser_can_trade_for_a_lower_bound(optimizer):
    keys = {"control.optimizer": optimizer, "control.policy": "once", "control.rate_allowance": 0.1}
    scenario = scene(keys | {"rx.morph_speed_m_s": 50, "tx.morph_speed_m_s": 50}, snr_db=0)
    plain, traded = (
        run(scenario.replace({"control.objective": name})) for name in ("rate", "isac")
    )
    assert traded.update_objective_after[0] >= 0.9 * plain.update_objective_after[0]
    assert traded.aoa_bound_deg[20:].mean() < plain.aoa_bound_deg[20:].mean()
