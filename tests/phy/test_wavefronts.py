"""Spherical waves against element-to-element distances, and against line-of-sight MIMO's theory."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import linksim
from linksim import LinksimError
from linksim.errors import collected_warnings
from linksim.morphing.predictive import forecast
from linksim.phy.paths import Wavefronts
from linksim.scenario.build_control import make_optimizer
from linksim.timeline.simulation import quiet_simulation
from tests import reference
from tests.helpers import assert_same_rows, gains, run, scene
from tests.morphing.test_objective import ONE, differences

NEAR = {
    "channel.wavefront": "spherical",
    "channel.line_of_sight": True,
    "channel.scatterers": [
        {"position_m": [-3, 2.5, 0.4], "velocity_m_s": [20, 2, 0]},
        {"position_m": [12, 3, -1.2], "velocity_m_s": [-12, 0, 1]},
    ],
    "tx.normal": [0.4, 1, -0.2],
    "rx.normal": [0.3, -1, 0.5],
    "rx.position_m": [1, 5, 0.7],
    "rx.velocity_m_s": [9, 3, 0],
    "metrics": ["rate", "rigid_rate"],
    "duration_s": 0.006,
} | {
    f"{end}.{key}": value
    for end in ("tx", "rx")
    for key, value in (("spacing_wavelengths", [9, 7]), ("slide_wavelengths", [1.5, 1]))
}
CODED = {"link.coding": "ldpc", "link.streams": "adaptive", "control.objective": "goodput"}


def elements_in_world(log, scenario, end, frame):
    """[element, 3] in wavelengths, from the log and the scenario's keys alone."""
    keys, row = getattr(scenario, end), log.isel(frame=frame)
    y = np.array(keys.normal) / np.linalg.norm(keys.normal)
    z = np.array([0, 0, 1]) - y[2] * y
    z /= np.linalg.norm(z)
    turn = np.radians(float(row.get(f"{end}_heading_deg", 0)))
    turning = [[np.cos(turn), np.sin(turn), 0], [-np.sin(turn), np.cos(turn), 0], [0, 0, 1]]
    rows, columns = np.divmod(np.arange(np.prod(keys.elements)), keys.elements[0])
    slide = row[f"{end}_slide_m"].values / scenario.wavelength_m
    across, upward = (np.column_stack([columns, rows]) * keys.spacing_wavelengths + slide).T
    local = np.column_stack([across, row[f"{end}_shape_m"] / scenario.wavelength_m, upward])
    origin = row[f"{end}_position_m"].values / scenario.wavelength_m
    return origin + local @ np.array([np.cross(y, z), y, z]) @ turning, origin


def dense_channel(log, scenario, frame):
    """H̄ in time. A logged gain has the phase between the origins, so that is divided out."""
    (tx, tx_origin), (rx, rx_origin) = (
        elements_in_world(log, scenario, end, frame) for end in ("tx", "rx")
    )
    row, size, total = log.isel(frame=frame), scenario.waveform.size, 0
    for path, gain in enumerate(gains(row)):
        via = row.scatterer_position_m.values[path] / scenario.wavelength_m
        via = None if np.isnan(via).any() else via
        phases = reference.spherical_matrix(tx, rx, via)
        phases /= reference.spherical_matrix(tx_origin[None], rx_origin[None], via)
        delay = round(float(row.path_delay_s[path]) * scenario.bandwidth_hz)
        doppler = float(row.path_doppler_hz[path]) * size / scenario.bandwidth_hz
        total = total + np.kron(gain * phases, reference.path_matrix(size, delay, doppler))
    return total


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"tx.elements": [3, 3], "rx.elements": [2, 1], "rx.turns": True},
        {"channel.line_of_sight": False},
        {"channel.scatterers": []},
    ],
    ids=["smaller tx", "smaller rx that turns", "no direct path", "direct path alone"],
)
def test_the_channel_and_the_rate_follow_every_distance_while_elements_move(keys):
    scenario = scene(NEAR | keys)
    log = run(scenario)
    assert np.abs(log.tx_shape_m[-1]).max() > 1e-3 < np.abs(log.rx_slide_m[-1]).max()
    for frame in (0, 9, -1):
        h, dft = dense_channel(log, scenario, frame), reference.dft(16)
        outputs, inputs = np.array(h.shape) // 16
        expected = np.kron(np.eye(outputs), dft) @ h @ np.kron(np.eye(inputs), dft.conj().T)
        assert_allclose(linksim.effective_channel(log, frame), expected, atol=1e-9)
        assert_allclose(log.rate_bps_hz[frame], reference.log2_det(h, 0.1) / 16, rtol=1e-9)


def line_of_sight(keys=None, spacing=None, distance_m=20.0):
    """Two 2 × 2 surfaces that face each other, by default at the spacing √(λ D / 2)."""
    spacing = spacing or (distance_m / 2 / linksim.Scenario().wavelength_m) ** 0.5
    base = {"channel.scatterers": [], "channel.line_of_sight": True, "control.policy": "rigid"}
    base |= {f"{end}.spacing_wavelengths": [spacing] * 2 for end in ("tx", "rx")}
    base |= {"rx.elements": [2, 2], "rx.position_m": [0, distance_m, 0], "duration_s": 1e-3}
    base |= {"channel.wavefront": "spherical", "metrics": ["rate", "capacity"]}
    return scene(base | (keys or {}))


def test_the_rayleigh_spacing_gives_four_equal_streams():
    keys = {"link.streams": 4, "metrics": ["rate", "capacity", "errors"], "waveform.size": 256}
    log = run(line_of_sight(keys))
    for name in ("rate_bps_hz", "capacity_bps_hz", "beamformed_rate_bps_hz"):
        assert_allclose(log[name], 4 * np.log2(1 + 4 * 10), rtol=1e-4)
    assert log.sinr_db.mean() == pytest.approx(10 * np.log10(4 * 10), abs=0.3)


@pytest.mark.parametrize("elements", [[3, 1], [3, 2]])
def test_beams_are_the_singular_vectors_of_the_direct_path(elements):
    keys = {"link.combiner": "eigen", "metrics": ["rate", "errors"], "rx.elements": elements}
    log = run(line_of_sight(keys | {"tx.pattern": "3gpp"}, spacing=15))
    values = np.linalg.svd(linksim.effective_channel(log, 0)[::16, ::16], compute_uv=False)
    assert_allclose(log.beamformed_rate_bps_hz, np.log2(1 + 2 * 10 * values[:2] ** 2).sum())


@pytest.mark.parametrize("elements", [([2, 2], [3, 1]), ([3, 1], [2, 2])])
def test_link_adaptation_and_its_estimate_follow_the_direct_paths_modes(elements):
    keys = {"control.policy": "once", "waveform.size": 128, "duration_s": 0.03, "metrics": []}
    keys |= {"tx.elements": elements[0], "rx.elements": elements[1], "link.combiner": "eigen"}
    log = run(line_of_sight(CODED | keys, spacing=22))
    assert log.streams[60:].min() > 1
    assert_allclose(log.goodput_bps_hz[60:].mean(), log.update_objective_after, rtol=0.1)


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"tx.elements": [3, 3], "rx.pattern": "3gpp", "control.sensing_threshold": 5},
        {"channel.line_of_sight": False},
        CODED,
        CODED | {"link.combiner": "eigen", "tx.pattern": "3gpp", "snr_db": -5},
        CODED | {"link.combiner": "eigen", "tx.elements": [4, 2], "snr_db": -5},
    ],
)
@pytest.mark.parametrize("turned", [0.0, 0.05])
def test_gradients_equal_finite_differences(keys, turned):
    """A forecast may turn the direct path at one end alone."""
    scenario = scene(NEAR | {"waveform.size": 64} | keys)
    setup = quiet_simulation(scenario).setup
    paths = setup.source.paths(ONE, np.zeros(1))
    paths = replace(paths, arrival=paths.arrival + turned)
    objective = make_optimizer(scenario, setup.link).objective(paths)
    shapes = setup.link.random_shapes(np.random.default_rng(0).random(setup.link.entries))
    expected = differences(objective, shapes, step=1e-8)
    assert np.abs(objective(shapes[None], ONE)[1] - expected).max() < 1e-4 * np.abs(expected).max()


def test_an_own_optimizer_can_build_the_exact_channel_from_its_problem():
    def optimizer(problem):
        shapes = problem.bounds_m[:, 1] * problem.rng.random(len(problem.bounds_m))
        rx, tx = problem.steering(shapes)
        rates.append(reference.log2_det(rx * problem.paths.gain @ tx.T, problem.noise))
        assert problem.rate(shapes) == pytest.approx(rates[-1])
        return shapes

    rates, still = [], [{"position_m": [-1, 2.5, 0.4]}]
    keys = {"control.policy": "ideal", "channel.scatterers": still, "rx.velocity_m_s": [0, 0, 0]}
    assert_allclose(run(scene(NEAR | keys), optimizer=optimizer).rate_bps_hz, rates)


def test_plane_waves_are_those_of_an_infinite_range():
    setup = quiet_simulation(scene(NEAR)).setup
    link, paths = setup.link, setup.source.paths(ONE, np.zeros(1))
    shapes = link.random_shapes(np.random.default_rng(0).random((1, link.entries)))
    far = np.full(paths.gain.shape, np.inf)
    endless = replace(paths, wavefronts=Wavefronts(far, far, paths.wavefronts.rotation))
    rates = [link.rate_bps_hz(link.response(each, shapes)) for each in (endless, paths.plane)]
    assert_allclose(*rates, rtol=1e-12)


def test_the_forecast_of_a_straight_course_has_its_ranges():
    reports = []

    class Listener(linksim.FIMController):
        def decide(self, report):
            reports.append(report)

    log = run(scene(NEAR, duration_s=0.05), controller=Listener)
    fronts = forecast(reports[:3], log.time_s.values).wavefronts
    truth = np.linalg.norm(log.scatterer_position_m - log.rx_position_m, axis=-1)
    assert_allclose(fronts.arrival_range_m[:, 1:], truth[:, 1:], rtol=1e-4)


def test_large_surfaces_keep_only_the_modes_that_count():
    keys = {"tx.elements": [6, 6], "rx.elements": [8, 5], "duration_s": 2e-4}
    simulation = linksim.Simulation(line_of_sight(keys, spacing=0.5))
    link, paths = simulation.setup.link, simulation.setup.source.paths(ONE, np.zeros(1))
    flat = np.zeros((1, link.entries))
    assert link.response(paths, flat).columns_in_use() <= 16
    rx, tx = link.steering(paths, flat).matrices()
    assert_allclose(simulation.run().rate_bps_hz, reference.log2_det(rx[0] @ tx[0].T, 0.1))


@pytest.mark.parametrize(
    "keys",
    [
        {},
        CODED | {"link.combiner": "eigen", "rx.pattern": "3gpp"},
        CODED | {"link.precoder": "none"},
    ],
)
def test_large_surfaces_are_scored_in_the_span_as_in_full(keys, monkeypatch):
    """The three ranges need 8 modes, 16 modes and the whole matrix."""
    keys = keys | {"tx.elements": [7, 6], "rx.elements": [8, 5], "waveform.size": 64}
    keys |= {f"{end}.spacing_wavelengths": [0.5, 0.5] for end in ("tx", "rx")}
    scenario = scene(NEAR | keys | {f"{end}.slide_wavelengths": [0, 0] for end in ("tx", "rx")})
    setup, rows = quiet_simulation(scenario).setup, np.arange(3)
    paths = setup.source.paths(rows, np.zeros(3))
    fronts, scale = paths.wavefronts, np.array([[100], [2], [0.05]])
    ranges = fronts.arrival_range_m * scale, fronts.departure_range_m * scale
    paths = replace(paths, wavefronts=Wavefronts(*ranges, fronts.rotation))
    objective = make_optimizer(scenario, setup.link).objective(paths)
    shapes = setup.link.random_shapes(np.random.default_rng(0).random((3, setup.link.entries)))
    values, gradients = objective(shapes, rows)
    assert (objective(shapes[1:2], rows[1:2])[1] == gradients[1]).all()
    monkeypatch.setattr("linksim.morphing.span.MODES_IN_A_GROUP", 1000)
    full_values, full_gradients = objective(shapes, rows)
    assert_allclose(values, full_values, rtol=1e-8)
    for gradient, full in zip(gradients, full_gradients, strict=True):
        assert np.abs(gradient - full).max() < 1e-4 * np.abs(full).max()


def test_bursts_change_no_bit_among_many_vehicles():
    traffic = {"renew": True, "count": 50, "extent_m": [20, 20, 4], "route_m": 20}
    keys = {"channel.traffic": traffic, "control.optimizer": "predictive", "control.starts": 2}
    scenario = scene(NEAR | keys, metrics=["rate", "errors"])
    log = run(scenario)
    assert log.update_objective_after[0] > log.update_objective_before[0]
    assert_same_rows(log, run(scenario, burst_frames=1))


@pytest.mark.parametrize(("spacing", "warned"), [(0.5, 0), (1.25, 0), (3, 1), (10, 1)])
def test_plane_waves_warn_when_they_put_the_rate_off_by_a_hundredth(spacing, warned):
    """At 10 wavelengths the surfaces are still beyond their Fraunhofer distance of 4.3 m."""
    exact = line_of_sight({"snr_db": 20}, spacing, distance_m=10)
    with collected_warnings() as messages:
        plane = run(exact.replace({"channel.wavefront": "plane"}))
    assert (abs(plane.rate_bps_hz.mean() / run(exact).rate_bps_hz.mean() - 1) > 0.01) == warned
    assert ['channel.wavefront = "spherical"' in text for text in messages] == [True] * warned


@pytest.mark.parametrize(
    ("keys", "name"),
    [
        ({"metrics": ["angles"]}, "MUSIC"),
        ({"metrics": ["targets"]}, "target tracker"),
        ({"control.csi": "estimated"}, "path tracker"),
    ],
)
def test_sensing_says_when_its_plane_waves_are_too_wrong(keys, name):
    with collected_warnings() as messages:
        linksim.Simulation(scene(NEAR | keys))
    assert sum(name in text and "Plane waves are assumed" in text for text in messages) == 1
    linksim.Simulation(scene(keys | {"channel.wavefront": "spherical"}))


def test_a_channel_without_distances_refuses_spherical_waves():
    with pytest.raises(LinksimError, match=r"channel.wavefront.*scatterers"):
        linksim.Simulation(linksim.Scenario(channel={"kind": "cdl", "wavefront": "spherical"}))
    with pytest.raises(LinksimError, match="without paths="):
        linksim.Simulation(scene(NEAR), paths=lambda time_s, rng: None)
