"""The objective and its gradient against finite differences and the paper's own loops."""

import numpy as np
import pytest

import linksim
from linksim.morphing.ascent import ascend
from linksim.morphing.objective import RateObjective
from linksim.morphing.predictive import JourneyObjective
from linksim.scenario.build_link import make_link
from tests import reference
from tests.helpers import paths_of

ONE = np.zeros(1, int)


def problem(seed, tx=(2, 2), rx=(2, 2), count=5, doppler=0.06, threshold=0.0):
    """Lengths are in wavelengths on the paper's side, and in metres on ours."""
    rng = np.random.default_rng(seed)
    dense = reference.Link(reference.random_paths(rng, count, 2, doppler), 16, tx, rx)
    scenario = linksim.Scenario(waveform={"size": 16}, tx={"elements": tx}, rx={"elements": rx})
    link, paths = make_link(scenario), paths_of(dense)
    paths.delay_s[:] /= 20e6
    paths.doppler_hz[:] *= 20e6
    shapes = rng.uniform(-1, 1, link.elements) * scenario.wavelength_m
    return dense, link, RateObjective.of_frames(link, paths, threshold, 2.0), shapes


def differences(objective, shapes, step=1e-8):
    rows, steps = np.zeros(len(shapes), int), step * np.eye(len(shapes))
    return (objective(shapes + steps, rows)[0] - objective(shapes - steps, rows)[0]) / (2 * step)


@pytest.mark.parametrize("threshold", [0.0, 0.01, 5.0], ids=["off", "inactive", "active"])
@pytest.mark.parametrize(
    ("tx", "rx", "count"), [((2, 2), (2, 2), 5), ((4, 3), (3, 3), 4), ((1, 2), (3, 1), 6)]
)
def test_gradients_equal_finite_differences(tx, rx, count, threshold):
    _, _, objective, shapes = problem(1, tx, rx, count, threshold=threshold)
    value, gradient = objective(shapes[None], ONE)
    np.testing.assert_allclose(gradient[0], differences(objective, shapes), rtol=1e-5, atol=1e-4)
    unpenalised = problem(1, tx, rx, count)[2](shapes[None], ONE)[0]
    assert (value < unpenalised) == (threshold > 1)


@pytest.mark.parametrize("threshold", [0.0, 0.01, 5.0])
@pytest.mark.parametrize(("doppler", "tolerance"), [(0.0, 1e-9), (0.06, 5e-3)])
def test_value_and_gradient_equal_algorithm_1s(threshold, doppler, tolerance):
    dense, link, objective, shapes = problem(2, doppler=doppler, threshold=threshold)
    wavelength_m = link.tx.wavelength_m
    rigid = dense.matrix(np.zeros(4), np.zeros(4))
    arguments = *link.split(shapes / wavelength_m), 0.1, threshold * np.vdot(rigid, rigid).real
    value, gradient = objective(shapes[None], ONE)
    assert 16 * value[0] == pytest.approx(dense.objective(*arguments), rel=tolerance)
    expected = dense.gradient(*arguments)
    assert (
        np.abs(16 * wavelength_m * gradient[0] - expected).max()
        < 3 * tolerance * np.abs(expected).max()
    )


def test_the_gradient_with_travel_equals_finite_differences():
    _, link, rate, shapes = problem(3)
    thrice = RateObjective(
        link, *(each.repeat(3, 0) for each in (rate.arrival, rate.departure, rate.factors))
    )
    reach_m = np.outer([0.002, 0.006, 0.03], np.ones(8))
    journey = JourneyObjective(thrice, np.zeros(8), reach_m, np.array([0.2, 0.3, 0.5]))
    np.testing.assert_allclose(
        journey(shapes[None], ONE)[1][0], differences(journey, shapes), rtol=1e-5
    )


@pytest.mark.parametrize("seed", range(4))
def test_the_ascent_rises_within_the_range_to_a_stationary_point(seed):
    _, link, objective, shapes = problem(seed)
    climbs = [
        ascend(objective, shapes[None], ONE, link.limits_m, link.tx.wavelength_m, count)
        for count in (0, 1, 2, 5, 500)
    ]
    assert (np.diff([climb.values[0] for climb in climbs]) > 0).all()
    top = climbs[-1].shapes
    assert np.abs(top).max() <= link.tx.wavelength_m
    uphill = (top + 1e-8 * objective(top, ONE)[1]).clip(*link.limits_m) - top
    assert np.abs(uphill).max() < 0.03 * np.abs(1e-8 * objective(shapes[None], ONE)[1]).max()
