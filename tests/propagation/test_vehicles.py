"""Surfaces that turn with their vehicle, and elements with the 3GPP pattern."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

import linksim
from linksim import LinksimError, LinksimWarning
from linksim.phy.surface import direction
from linksim.propagation.trajectories import Heading
from tests.helpers import (
    assert_doppler_is_the_slope_of_the_phase,
    assert_same_rows,
    listed,
    run,
    scene,
    surface,
)

ALONE = {
    "channel.scatterers": [],
    "channel.line_of_sight": True,
    "control.policy": "rigid",
    "link.streams": 1,
    "metrics": [],
    "rx.turns": True,
    "rx.normal": [0, 1, 0],
}


def circling(stop_s=np.inf, start_s=0.0):
    """Anticlockwise around the transmitter at 20 m and 5 rad/s, from due east of it."""

    def state(time_s):
        place = 20 * np.exp(5j * (time_s.clip(start_s, stop_s) - start_s))
        velocity = 5j * place * (time_s >= start_s) * (time_s < stop_s)
        return [np.column_stack([z.real, z.imag, 0 * time_s]) for z in (place, velocity)]

    return {"rx": SimpleNamespace(state=state)}


def test_a_surface_on_the_left_of_a_circling_car_always_faces_the_centre_even_at_its_stop():
    log = run(scene(ALONE, duration_s=1.0, frame_period_s=2e-3), trajectories=circling(0.7003))
    np.testing.assert_allclose(log.aoa_azimuth_deg, 90, atol=1e-6)
    turned_deg = 90 + np.degrees(5 * log.time_s.clip(0, 0.7003))
    np.testing.assert_allclose((log.rx_heading_deg - turned_deg + 180) % 360, 180, atol=1e-6)


def test_a_parked_car_points_the_way_that_it_will_leave_in_runs_of_any_length():
    keys, car = ALONE | {"frame_period_s": 0.01}, circling(0.8, start_s=0.5)
    short = run(scene(keys, duration_s=0.2), trajectories=car, burst_frames=3)
    np.testing.assert_allclose(short.rx_heading_deg, 90, atol=0.3)
    assert_same_rows(short, run(scene(keys, duration_s=1.0), trajectories=car))


def test_turning_leaves_the_doppler_the_slope_of_the_phase_and_music_follows():
    keys = {"rx.turns": True, "rx.normal": [-1, 0, 0], "sensing.azimuth_deg": [-180, 180]}
    keys |= {"control.policy": "random", "metrics": ["angles"], "snr_db": 40}
    log = run(scene(keys, frame_period_s=1e-5, duration_s=5e-4), trajectories=circling())
    assert_doppler_is_the_slope_of_the_phase(log, 0.01)
    assert log.music_error_deg.max() < 1


def test_a_recorded_car_keeps_its_heading_through_an_abrupt_stop(tmp_path):
    """North, a wait, then west. A smooth curve through these fixes overshoots and backs up."""
    fixes = [(0, 0), (0, 10), (0, 20), *[(0, 30)] * 5, (-10, 30), (-20, 30), (-30, 30)]
    rows = [f"{time},{x},{y}" for time, (x, y) in enumerate(fixes)]
    (tmp_path / "car.csv").write_text("\n".join(["time,x,y", *rows]))
    keys = ALONE | {"channel.tracks.file": tmp_path / "car.csv", "rx.track": "track"}
    log = run(
        scene(
            keys | {"tx.position_m": [50, 0, 0], "control.period_s": 1},
            duration_s=10,
            frame_period_s=0.01,
        )
    )
    heading_deg = log.rx_heading_deg.values % 360
    np.testing.assert_allclose(heading_deg[:600], 90, atol=5)
    np.testing.assert_allclose(heading_deg[800:], 180, atol=5)
    assert ((heading_deg > 85) & (heading_deg < 185)).all()


def test_the_noise_of_a_standing_vehicle_does_not_turn_it():
    def state(time_s):
        wobble = 0.3 * np.sin(4 * (time_s - 2).clip(0))
        velocity = [10.0 * (time_s < 2), 1.2 * np.cos(4 * (time_s - 2)) * (time_s > 2.1)]
        place = [10 * time_s.clip(None, 2), wobble, 0 * time_s]
        return np.column_stack(place), np.column_stack([*velocity, 0 * time_s])

    heading = Heading.of_recorded(SimpleNamespace(state=state), 10.0)
    assert not heading.at(np.linspace(0, 9, 5001)).any()


@pytest.mark.parametrize("channel", [{}, {"channel": {"model": "D", "delay_spread_s": 0}}])
def test_on_a_straight_course_turning_is_one_fixed_rotation(channel):
    keys = {"rx.velocity_m_s": [0, -30, 4], "metrics": [], "control.policy": "rigid"} | channel
    turning = run(scene(keys | {"rx.turns": True, "rx.normal": [1, 1, 0]}))
    fixed = run(scene(keys | {"rx.normal": [1, -1, 0]}))
    for name in ("aoa_azimuth_deg", "aoa_zenith_deg"):
        np.testing.assert_allclose(turning[name], fixed[name], atol=1e-9)


def test_turning_without_motion_or_without_geometry_is_not_passed_over():
    with pytest.warns(LinksimWarning, match="rx never moves"):
        linksim.Simulation(scene({"rx.turns": True}))
    with pytest.raises(LinksimError, match="nothing to turn"):
        linksim.Simulation(listed([{}], {"tx.turns": True}))


def test_the_pattern_is_that_of_tr_38_901():
    azimuth, zenith = np.meshgrid(np.arange(-180, 180, 7.5), np.arange(5, 180, 5.0))
    vertical = -np.minimum(12 * ((zenith - 90) / 65) ** 2, 30)
    horizontal = -np.minimum(12 * (azimuth / 65) ** 2, 30)
    gain = replace(surface(), pattern="3gpp").element_gain(direction(azimuth + 90, zenith))
    np.testing.assert_allclose(20 * np.log10(gain), 8 - np.minimum(-(vertical + horizontal), 30))


@pytest.mark.parametrize(("azimuth", "gain_db"), [(90, 8), (122.5, 5), (-90, -22)])
def test_the_pattern_acts_on_the_rate_and_the_bound_as_a_change_of_snr(azimuth, gain_db):
    path = [{"aoa_azimuth_deg": azimuth}]
    keys = {"metrics": ["rate", "angles"], "duration_s": 1e-3}
    patterned = run(listed(path, keys | {"rx.pattern": "3gpp", "tx.pattern": "3gpp"}))
    isotropic = run(listed(path, keys, snr_db=10 + 8 + gain_db))
    for name in ("rate_bps_hz", "aoa_bound_deg"):
        np.testing.assert_allclose(patterned[name], isotropic[name])
