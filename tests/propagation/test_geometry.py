"""Paths from moving things, against distances worked out by hand."""

import numpy as np
import pytest
from scipy.stats import kstest

import linksim
from linksim.phy.surface import direction
from linksim.propagation.trajectories import array_axes
from linksim.scenario.build_link import make_link
from tests.helpers import assert_doppler_is_the_slope_of_the_phase, gains, run, scene

C = 299_792_458
WAVELENGTH_M = C / 28e9


def test_steering_at_both_ends_equals_exact_distances_in_the_far_field():
    point = np.array([-3e4, 5e4, 2e4])
    ends = {
        "tx": {"elements": [3, 2], "normal": [0.3, 1, 0.2], "position_m": [0, 0, 0]},
        "rx": {"elements": [2, 3], "normal": [-1, -0.5, 0.4], "position_m": [2e4, 9e4, -1e4]},
    }
    keys = {"channel.scatterers": [{"position_m": point}], "control.policy": "random"}
    scenario = scene(keys | ends, metrics=[], duration_s=1e-4)
    log, lengths = run(scenario), {}
    for name, end in ends.items():
        y = np.array(end["normal"]) / np.linalg.norm(end["normal"])
        z = np.array([0, 0, 1]) - y[2] * y
        z /= np.linalg.norm(z)
        row, column = np.divmod(np.arange(6)[:, None], end["elements"][0])
        offsets = WAVELENGTH_M / 2 * (column * np.cross(y, z) + row * z)
        offsets += log[f"{name}_shape_m"].values[0, :, None] * y
        lengths[name] = np.linalg.norm(point - end["position_m"] - offsets, axis=1)
    exact = np.exp(-2j * np.pi * (lengths["rx"][:, None] + lengths["tx"]) / WAVELENGTH_M)
    model = linksim.effective_channel(log, 0)[::16, ::16]
    np.testing.assert_allclose(model / model[0, 0], exact / exact[0, 0], atol=1e-4)
    steering = make_link(scenario).rx.steering(
        log.rx_shape_m.values[0],
        direction(log.aoa_azimuth_deg.values[0], log.aoa_zenith_deg.values[0]),
    )
    np.testing.assert_allclose(
        steering[:, 0] / steering[0, 0], exact[:, 0] / exact[0, 0], atol=1e-4
    )


def test_a_surface_that_faces_the_sky_takes_its_z_from_up():
    np.testing.assert_allclose(array_axes([0, 0, 2], [1, 0, 0]), [[0, 1, 0], [0, 0, 1], [1, 0, 0]])


def test_phase_doppler_and_angles_are_continuous_across_bursts_and_updates():
    keys = {
        "tx.velocity_m_s": [5, -20, 3],
        "rx.velocity_m_s": [60, 0, 0],
        "channel.line_of_sight": True,
    }
    log = run(scene(keys, frame_period_s=1e-5, metrics=[]))
    assert log.sizes["update"] == 3
    assert_doppler_is_the_slope_of_the_phase(log, 0.01)
    assert np.abs(np.diff(log.aoa_azimuth_deg, 2, axis=0)).max() < 1e-6


def test_approaching_at_208_m_s_gives_plus_38_8_khz():
    car = {"position_m": [0, 500, 0], "velocity_m_s": [0, -208, 0]}
    log = run(scene({"channel.scatterers": [car], "rx.position_m": [1, 0, 0]}, metrics=[]))
    np.testing.assert_allclose(log.path_doppler_hz, 38_854, rtol=1e-4)


def test_path_loss_follows_friis_and_the_radar_equation_with_one_scale():
    car = {"position_m": [40, 30, 0], "velocity_m_s": [200, 0, 0], "rcs_m2": 10.0}
    keys = {"channel.scatterers": [car], "channel.line_of_sight": True, "channel.path_loss": True}
    log = run(scene(keys, metrics=[], duration_s=0.1))
    power, leg = np.abs(gains(log)) ** 2, np.hypot(40 + 200 * log.time_s.values, 30)
    np.testing.assert_allclose(power[:, 1] / power[:, 0], 10 * 60**2 / (4 * np.pi * leg**4))
    np.testing.assert_allclose(power[:, 0], power[0, 0])
    assert power[0].sum() == pytest.approx(1)
    np.testing.assert_allclose(log.path_delay_s[:, 1] * 20e6, np.rint((2 * leg - 60) / C * 20e6))


def test_the_random_channel_has_the_papers_distributions():
    log = run(linksim.Scenario(metrics=[], control={"policy": "rigid"}, duration_s=0.3))
    uniforms = (
        np.exp(-2 * np.abs(gains(log)) ** 2),
        np.angle(gains(log)) / (2 * np.pi) + 0.5,
        log.aoa_azimuth_deg.values / 180 + 0.5,
        log.aod_zenith_deg.values / 180,
        np.arccos(log.path_doppler_hz.values * WAVELENGTH_M / 208) / np.pi,
    )
    assert min(kstest(values.ravel(), "uniform").pvalue for values in uniforms) > 0.001
    assert np.unique(np.rint(log.path_delay_s * 20e6)).tolist() == list(range(9))


def test_traffic_changes_with_the_seed_and_crosses_the_same_points_at_any_speed():
    def positions(seed, speed):
        keys = {
            "channel.scatterers": [],
            "channel.traffic": {"speed_m_s": speed},
            "control.policy": "rigid",
        }
        log = run(scene(keys, seed=seed, metrics=[], frame_period_s=0.1, duration_s=0.2))
        return log.scatterer_position_m.values

    fast = positions(1, 208)
    np.testing.assert_allclose(np.linalg.norm(fast[1] - fast[0], axis=-1), 20.8)
    np.testing.assert_allclose(fast[1], positions(1, 0)[1])
    assert np.abs(fast[1] - positions(2, 208)[1]).min() > 0


def test_with_fractional_delays_a_path_glides_between_taps():
    cars = [{"position_m": [0, 30, 1]}, {"position_m": [12, 30, 0], "velocity_m_s": [100, 0, 0]}]
    keys = {"channel.scatterers": cars, "waveform.size": 32, "waveform.prefix": 16, "metrics": []}
    log = run(
        scene(keys | {"channel.delays": "fractional", "control.policy": "rigid"}, duration_s=0.2)
    )
    extra_m = 2 * np.hypot(12 + 100 * log.time_s, 30) - 2 * np.hypot(30, 1)
    np.testing.assert_allclose(log.path_delay_s[:, 1] * C, extra_m)
