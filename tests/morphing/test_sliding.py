"""Elements that rest anywhere and slide, against the dense reference and through whole runs."""

import runpy
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

import linksim
from linksim.morphing.objective import RateObjective
from linksim.scenario.build_link import make_link
from tests import reference
from tests.helpers import ROOT, paths_of, run, scene
from tests.morphing.test_objective import ONE

LAYOUT = np.array([[0, 0], [1.3, 0.2], [0.1, 1.6]])
GRID = np.array([[0, 0], [1.25, 0], [0, 1.25], [1.25, 1.25]])
# The ends differ in every way, so that no mix-up of their entries can go unseen.
SLIDING = {
    "tx.layout_wavelengths": LAYOUT.tolist(),
    "tx.slide_wavelengths": [0.25, 0.3],
    "rx.elements": [2, 2],
    "rx.spacing_wavelengths": [1.25, 1.25],
    "rx.slide_wavelengths": [0, 0.2],
}
ALONE = {"tx.morph_range_wavelengths": [0, 0], "rx.morph_range_wavelengths": [0, 0]}
OVERLAPPING = {"rx.elements": [3, 2], "rx.slide_wavelengths": [0.5, 0], "metrics": ["rate"]}


@pytest.mark.parametrize("threshold", [0, 5])
def test_the_rate_and_its_gradient_equal_the_dense_ones(threshold):
    rng = np.random.default_rng(0)
    dense = reference.Link(reference.random_paths(rng, 5, 2, 0), 16, LAYOUT, GRID)
    link = make_link(linksim.Scenario(waveform={"size": 16}).replace(SLIDING))
    paths, wavelength_m = paths_of(dense), link.tx.wavelength_m
    paths.delay_s[:] /= 20e6
    psi = threshold * np.linalg.norm(dense.matrix(np.zeros(3), np.zeros(4))) ** 2

    def expected(x, psi):
        """Of a vector in wavelengths, which is taken apart here as the docs say."""
        tx, rx = LAYOUT + x[7:13].reshape(3, 2), GRID + np.outer(x[13:], [0, 1])
        return replace(dense, tx=tx, rx=rx).objective(x[:3], x[3:7], 0.1, psi) / 16

    shapes = link.random_shapes(rng.random((1, 17)))
    x, steps = shapes[0] / wavelength_m, 1e-6 * np.eye(17)
    value, gradient = RateObjective.of_frames(link, paths, threshold, 2.0)(shapes, ONE)
    assert link.rate_bps_hz(link.response(paths, shapes))[0] == pytest.approx(expected(x, 0))
    assert value[0] == pytest.approx(expected(x, psi))
    slopes = [(expected(x + step, psi) - expected(x - step, psi)) / 2e-6 for step in steps]
    np.testing.assert_allclose(gradient[0] * wavelength_m, slopes, atol=1e-6)


@pytest.mark.parametrize(
    "keys",
    [
        {"control.optimizer": "gradient", "control.warm_start": True},
        {"control.optimizer": "multistart", "control.policy": "triggered"},
        {"control.objective": "goodput", "link.coding": "ldpc", "waveform.size": 32},
    ],
)
def test_sliding_alone_gains_within_each_ends_stroke_and_speed(keys):
    scenario = scene(SLIDING | ALONE | keys | {"rx.morph_speed_m_s": 0.5}, metrics=["rate"])
    log = run(scenario)
    assert log.update_objective_after[0] > 1.01 * log.update_objective_before[0]
    assert not log.tx_shape_m.any() and not log.rx_shape_m.any()
    for name, end in (("tx_slide_m", scenario.tx), ("rx_slide_m", scenario.rx)):
        farthest = np.abs(log[name].values).max(axis=(0, 1)) / scenario.wavelength_m
        assert (farthest <= np.add(end.slide_wavelengths, 1e-12)).all()
        fastest = np.abs(np.diff(log[name], axis=0)).max() / scenario.frame_period_s
        assert fastest == pytest.approx(end.morph_speed_m_s)


def test_a_problem_and_a_report_say_where_the_elements_are():
    scenario = scene(SLIDING | {"tx.morph_speed_m_s": 100, "rx.morph_speed_m_s": 100}, metrics=[])
    problems = []

    def to_the_top(problem):
        problems.append(problem)
        return problem.bounds_m[:, 1]

    run(scenario, optimizer=to_the_top)
    problem, report, unit = problems[-1], problems[-1].reports[-1], scenario.wavelength_m
    tx, rx = problem.positions(problem.shapes_m)
    np.testing.assert_allclose(tx / unit, np.insert(np.add(LAYOUT, [0.25, 0.3]), 1, 1, axis=1))
    np.testing.assert_allclose(rx / unit, np.insert(np.add(GRID, [0, 0.2]), 1, 1, axis=1))
    np.testing.assert_allclose(report.tx_slide_m / unit, 3 * [[0.25, 0.3]])
    np.testing.assert_allclose(report.rx_slide_m / unit, 4 * [[0, 0.2]])
    assert (report.tx_shape_m.shape, report.rx_shape_m.shape) == ((3,), (4,))
    assert problem.entry_axis.tolist() == 7 * [1] + 3 * [0, 2] + 4 * [2]
    assert problem.entry_element[7:].tolist() == [0, 0, 1, 1, 2, 2, 3, 4, 5, 6]


@pytest.mark.parametrize(
    ("slide", "message"), [(0.4, "Elements 0 and 1 of rx"), (0.6, "outside slide_wavelengths")]
)
def test_a_users_shapes_keep_the_gap_and_the_stroke(slide, message):
    scenario, shapes = scene(OVERLAPPING), np.zeros(16)
    shapes[10] = slide * scenario.wavelength_m
    parts = {"optimizer": lambda _: shapes, "policy": SimpleNamespace(decide=lambda _: shapes)}
    for argument, part in parts.items():
        with pytest.raises(linksim.LinksimError, match=f"The {argument}.*{message}"):
            run(scenario, **{argument: part})


@pytest.mark.filterwarnings("ignore::linksim.LinksimWarning")
def test_the_trade_for_sensing_keeps_the_gap_between_overlapping_boxes():
    keys = {"control.objective": "isac", "control.policy": "ideal", "duration_s": 1e-3}
    keys |= {"rx.spacing_wavelengths": [0.7, 0.7], "rx.morph_range_wavelengths": [0, 0]}
    scenario = scene(OVERLAPPING | keys)
    log = run(scenario, optimizer=lambda problem: problem.shapes_m)
    across = log.rx_slide_m.values[..., 0].reshape(-1, 2, 3) / scenario.wavelength_m
    across += [0, 0.7, 1.4]
    assert log.rx_slide_m.any() and np.diff(np.sort(across)).min() > 0.4999


def test_a_policy_may_return_each_surfaces_own_shape():
    scenario = scene(SLIDING, metrics=[])
    tx, rx = np.arange(9) * 1e-4, np.arange(8) * -1e-4
    last = run(scenario, policy=SimpleNamespace(decide=lambda _: (tx, rx))).isel(frame=-1)
    np.testing.assert_allclose(np.append(last.tx_shape_m, last.tx_slide_m), tx)
    np.testing.assert_allclose(np.append(last.rx_shape_m, last.rx_slide_m[:, 1]), rx)


def test_the_capacities_meet_the_table_of_ma_zhu_and_zhang():
    """Gains over the line are paired, so that a few draws show them."""
    capacities = runpy.run_path(str(ROOT / "scenarios/movable_antennas.py"))["capacities"]
    line = capacities("a fixed line", 6, 15, 1500)
    assert line.mean() == pytest.approx(13.69, abs=0.25)
    selected = capacities("the best 4 of 5", 6, 15, 200) - line[:200]
    assert selected.mean() == pytest.approx(14.64 - 13.69, abs=0.25)
    assert (capacities("both ends move", 6, 15, 32) - line[:32]).mean() > 17.83 - 13.69


def test_the_baselines_rank_as_the_guide_says(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.argv", ["baselines.py", "16"])
    script = runpy.run_path(str(ROOT / "scenarios/baselines.py"))
    script["plt"].close(script["figure"])
    flat, _, wide, selects, one, morph, _, slide = (
        log.rate_bps_hz.mean() for log in script["logs"]
    )
    assert max(flat, wide) < min(selects, one) and one < morph < slide
    assert (tmp_path / "baselines.png").exists()
