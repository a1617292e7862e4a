"""The goodput objective against finite differences, and against what the link really delivers."""

import numpy as np
import pytest

import linksim
from linksim.scenario.build_control import make_optimizer
from linksim.timeline.simulation import quiet_simulation
from tests.helpers import ROOT, listed, run, scene
from tests.morphing.test_objective import ONE, differences

CODED = {"link.coding": "ldpc", "link.streams": "adaptive", "control.objective": "goodput"}


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"snr_db": -8},
        {"link.precoder": "none"},
        {"link.combiner": "eigen", "tx.elements": [3, 3], "rx.elements": [4, 2]},
        {"link.streams": 3, "link.mcs": 10, "channel.path_count": 2},
        {"tx.pattern": "3gpp", "control.sensing_threshold": 5},
        {"tx.spacing_wavelengths": [1, 1], "tx.slide_wavelengths": [0.2, 0.2]},
    ],
)
def test_the_gradient_equals_finite_differences(keys):
    scenario = linksim.Scenario(channel={"path_count": 5}, metrics=[]).replace(CODED | keys)
    simulation = quiet_simulation(scenario)
    link, paths = simulation.setup.link, simulation.setup.source.paths(ONE, np.zeros(1))
    objective = make_optimizer(scenario, link).objective(paths)
    shapes = link.random_shapes(np.random.default_rng(0).random(link.entries))
    expected = differences(objective, shapes, step=1e-9)
    assert np.abs(objective(shapes[None], ONE)[1] - expected).max() < 1e-4 * np.abs(expected).max()


@pytest.mark.parametrize("snr_db", [-5, 10])
def test_the_estimate_is_near_what_a_still_channel_delivers(snr_db):
    paths = [{}, {"aoa_azimuth_deg": 60, "aod_azimuth_deg": 115, "delay_s": 1e-7}]
    keys = {"control.policy": "once", "waveform.size": 128, "duration_s": 0.04, "metrics": []}
    log = run(listed(paths, CODED | keys, snr_db=snr_db))
    delivered = log.goodput_bps_hz[80:].mean()
    assert delivered == pytest.approx(log.update_objective_after.item(), rel=0.1)


def test_at_low_snr_it_delivers_more_than_the_rate_objective():
    keys = {"channel.scatterers": [], "channel.traffic": {}, "waveform.size": 64, "metrics": []}
    traffic = linksim.Scenario.load(ROOT / "data/crossing_1.toml", CODED | keys)

    def goodput(keys):
        scenes = (traffic.replace(keys, seed=seed, snr_db=-5, duration_s=0.06) for seed in (1, 2))
        return np.mean([run(each).goodput_bps_hz[40:].mean() for each in scenes])

    others = {"control.objective": "rate"}, {"control.policy": "rigid"}
    assert goodput({}) > 1.05 * max(map(goodput, others))


@pytest.mark.parametrize("optimizer", ["gradient", "multistart", "predictive"])
def test_every_optimiser_climbs_it(optimizer):
    keys = {"control.optimizer": optimizer, "control.warm_start": True, "control.policy": "once"}
    log = run(scene(CODED | keys, metrics=[], duration_s=0.004))
    assert log.update_objective_after[0] > 1.01 * log.update_objective_before[0]
