"""The CDL models against TR 38.901's own figures and against their definition."""

import csv

import numpy as np
import pytest

from linksim import Scenario, Simulation
from tests.helpers import ROOT, gains, run, scene, shared

OFFSETS = np.array([0.0447, 0.1413, 0.2492, 0.3715, 0.5129, 0.6797, 0.8844, 1.1481, 1.5195, 2.1551])
FOLDER = ROOT / "linksim/propagation"


def cdl(model, changes=None, **keys):
    channel = {"model": model, "delay_spread_s": 100e-9, "delays": "fractional", "filter_taps": 2}
    fixed = {
        "channel": channel,
        "control.policy": "rigid",
        "waveform.size": 64,
        "waveform.prefix": 48,
    }
    return scene(fixed | {"metrics": []} | (changes or {}), **keys)


def rows(path, model=None):
    with path.open() as file:
        return [row for row in csv.DictReader(file) if model in (None, row["model"])]


def rays(scenario):
    return Simulation(scenario).setup.source.paths(np.zeros(1, int), np.zeros(1))


@pytest.mark.parametrize("name", ["cdl_clusters.csv", "cdl_spreads.csv"])
def test_the_packaged_figures_are_the_standards(name):
    for ours, theirs in zip(rows(FOLDER / name), rows(shared("tables") / name), strict=True):
        assert ours.items() <= theirs.items()


@pytest.mark.parametrize("model", "ABCDE")
def test_power_and_delay_spread_are_as_asked(model):
    paths = rays(cdl(model))
    power = np.abs(paths.gain[0]) ** 2
    assert power.sum() == pytest.approx(1)
    assert np.sqrt(np.cov(paths.delay_s[0], aweights=power, bias=True)) == pytest.approx(
        100e-9, 0.01
    )


@pytest.mark.parametrize(("model", "k_db"), [("D", 13.3), ("E", 22.0)])
def test_the_first_tap_has_the_standards_k_factor(model, k_db):
    keys = {"rx.velocity_m_s": [150, 90, 40], "link.feedback_period_s": 1.0}
    log = run(cdl(model, keys, duration_s=3.0, frame_period_s=1.37e-3))
    direct, diffuse = (np.abs(gains(log)[:, :2]) ** 2).mean(axis=0)
    assert 10 * np.log10(direct / diffuse) == pytest.approx(k_db, abs=0.4)


@pytest.mark.parametrize("model", "ACD")
def test_time_and_space_correlation_follow_the_angular_spectrum(model):
    """Over all couplings of the rays, for a receiver that has moved by half a wavelength."""
    (spreads,), offsets = rows(FOLDER / "cdl_spreads.csv", model), np.append(OFFSETS, -OFFSETS)
    heading, expected, total = np.array([0.6, 0.0, 0.8]), 0, 0
    for cluster in rows(FOLDER / "cdl_clusters.csv", model):
        spread = cluster["kind"] != "los"
        azimuth = np.radians(
            90 + float(cluster["aoa_deg"]) + spread * float(spreads["c_asa_deg"]) * offsets
        )
        zenith = np.radians(
            float(cluster["zoa_deg"]) + spread * float(spreads["c_zsa_deg"]) * offsets
        )
        along = (
            heading[0] * np.outer(np.sin(zenith), np.cos(azimuth))
            + heading[2] * np.cos(zenith)[:, None]
        )
        power = 10 ** (float(cluster["power_db"]) / 10)
        expected, total = expected + power * np.exp(1j * np.pi * along).mean(), total + power
    scenario = cdl(model, {"rx.velocity_m_s": 50 * heading})
    paths = rays(scenario)
    power, lag_s = np.abs(paths.gain[0]) ** 2, scenario.wavelength_m / 2 / 50
    in_time = power @ np.exp(2j * np.pi * paths.doppler_hz[0] * lag_s)
    # The receiver faces −y, so its own x is the world's −x.
    in_space = power @ np.exp(1j * np.pi * paths.arrival[0] @ (heading * [-1, -1, 1]))
    assert abs(in_time - expected / total) < 0.02
    assert abs(in_space - expected / total) < 0.02


def test_hundreds_of_rays_are_logged_as_clusters_and_morphing_gains():
    keys = {
        "channel.delays": "whole",
        "channel.filter_taps": None,
        "control.policy": "once",
        "rx.morph_speed_m_s": 100,
        "tx.morph_speed_m_s": 100,
    }
    log = run(cdl("C", keys, metrics=["rate", "rigid_rate", "errors"], duration_s=0.004))
    assert log.sizes["path"] == 24
    assert (log.rate_bps_hz - log.rigid_rate_bps_hz)[4:].min() > 0.5


def test_naming_a_model_chooses_the_cdl_channel():
    assert Scenario(channel={"model": "A"}).replace(seed=1).channel.kind == "cdl"
    assert Scenario(channel={"kind": "cdl"}).channel.model == "A"


def test_predictive_gains_on_a_sample_of_the_rays():
    keys = {
        "channel.delays": "whole",
        "channel.filter_taps": None,
        "control.policy": "once",
        "control.optimizer": "predictive",
    }
    log = run(
        cdl(
            "C",
            keys | {"rx.velocity_m_s": [100, 30, 0]},
            metrics=["rate", "rigid_rate"],
            duration_s=0.03,
        )
    )
    assert (log.rate_bps_hz - log.rigid_rate_bps_hz)[60:].mean() > 2
