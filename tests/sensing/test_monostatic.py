"""A receiver that rides with its transmitter: the radar's geometry, its one clock, its targets."""

from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import linksim
from linksim import LinksimError, LinksimWarning
from linksim.logs.target_scores import target_scores
from linksim.phy.hardware import phase_noise_density
from tests.helpers import run

CAR = {"position_m": [24, 32, 0], "velocity_m_s": [-12, -16, 0], "rcs_m2": 10}


def radar(keys=None, **top):
    scenario = linksim.Scenario(
        duration_s=0.03,
        frame_period_s=2e-4,
        snr_db=20,
        metrics=["targets"],
        sensing={"monostatic": True},
        channel={"scatterers": [CAR], "path_loss": True},
        control={"policy": "rigid"},
    )
    return scenario.replace(keys, **top)


def test_an_echo_has_the_radars_delay_doppler_and_loss():
    keys = {"tx.power_dbm": 30, "tx.velocity_m_s": [3, 4, 0], "tx.normal": [1, 0, 0]}
    log = run(radar(keys, metrics=[]))
    range_m, wavelength_m = 40 - 25 * log.time_s.values, 299_792_458 / 28e9
    assert_allclose(log.path_delay_s[:, 0], 2 * range_m / 299_792_458)
    assert_allclose(log.path_doppler_hz, 2 * 25 / wavelength_m)
    gain = wavelength_m**2 * 10 / ((4 * np.pi) ** 3 * range_m**4)
    assert_allclose(log.path_loss_db, -10 * np.log10(gain))
    assert_allclose([log.aoa_azimuth_deg, log.aod_azimuth_deg], np.degrees(np.arctan2(3, -4)))
    assert_allclose(log.rx_position_m, log.tx_position_m)


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"channel.scatterers.0.velocity_m_s": [0, 0, 0], "waveform.prefix": 16},
        {
            "control.policy": "periodic",
            "channel.wavefront": "spherical",
            "link.phase_noise": "3gpp",
        },
        {"tx.velocity_m_s": [0, 30, 0], "tx.turns": True, "tx.normal": [1, 0, 0]},
        {"tx.elements": [1, 3], "rx.elements": [3, 1], "tx.power_dbm": 55},
    ],
    ids=["plain", "still", "morphing and noisy", "on a vehicle", "a cross on a budget"],
)
def test_a_car_at_40_m_is_placed_within_30_cm(keys):
    scores = target_scores(run(radar(keys)), from_s=0.01)
    assert scores["target_position_p95_m"] < 0.3 and scores["target_velocity_p95_m_s"] < 3
    assert scores["target_missed_share"] == scores["target_false_share"] == 0


def test_no_vehicle_of_the_traffic_is_taken_for_its_mirror_image():
    traffic = {"channel": {"traffic": {"renew": True}}}
    with pytest.warns(LinksimWarning, match="resets"):
        scenario = radar(traffic, seed=3)
    assert target_scores(run(scenario), from_s=0.004)["target_missed_share"] < 0.05


def test_of_one_oscillators_phase_noise_only_its_change_during_the_delay_is_left():
    """The car is one sample away, so the spectrum is weighted by 4 sin²(π f / Fs)."""
    keys = {"channel.scatterers": [{"position_m": [0, 7.49482, 0]}], "channel.filter_taps": 2}
    keys |= {"link.phase_noise": "3gpp", "link.streams": 1, "snr_db": 80, "metrics": ["errors"]}
    offset_hz = np.linspace(1, 10e6, 10_000)
    weighted = phase_noise_density(offset_hz, 28e9) * 4 * np.sin(np.pi * offset_hz / 20e6) ** 2
    error = np.mean(10 ** (-run(radar(keys)).sinr_db / 10))
    assert error == pytest.approx(2 * np.trapezoid(weighted, offset_hz), rel=0.1)


def test_two_surfaces_in_one_place_name_the_key():
    together = {"sensing.monostatic": False, "rx.position_m": [0, 0, 0], "rx.normal": [0, 1, 0]}
    for keys in ({}, {"metrics": [], "channel.line_of_sight": True}):
        with pytest.raises(LinksimError, match=r"set sensing.monostatic = true"):
            linksim.Simulation(radar(together | keys))
    with pytest.warns(LinksimWarning, match=r"within 0.5 m.*sensing.monostatic"):
        linksim.Simulation(radar(together | {"rx.position_m": [0.5, 0, 0]}))
    assert run(radar(together, metrics=["rate"], duration_s=1e-3)).rate_bps_hz.min() > 1


def test_what_one_radio_cannot_have_is_named_and_changes_nothing():
    keys = {"rx.position_m": [5, 5, 5], "channel.line_of_sight": True}
    keys |= {"link.frequency_offset_hz": 3e3, "link.timing_offset_s": 1e-8}
    with pytest.warns(LinksimWarning, match=r"rx.position_m, link.freq.*timing.*line_of_sight: no"):
        log = run(radar(keys, duration_s=0.01))
    assert_allclose(log.target_position_m, run(radar(duration_s=0.01)).target_position_m)


def test_what_cannot_be_monostatic_is_refused_or_warned_of():
    with pytest.raises(LinksimError, match=r"sensing.monostatic needs the distance"):
        linksim.Simulation(linksim.Scenario(sensing={"monostatic": True}))
    still = SimpleNamespace(state=lambda time_s: np.zeros((2, len(time_s), 3)))
    with pytest.raises(LinksimError, match='"rx" rides on'):
        linksim.Simulation(radar(), trajectories={"rx": still})
    with pytest.warns(LinksimWarning, match="two angles beside the range"):
        linksim.Simulation(radar({"tx.elements": [2, 1], "rx.elements": [3, 1]}))
