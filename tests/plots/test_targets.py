"""The figures of targets show the log's numbers."""

import numpy as np
import pytest
from PIL import Image

import linksim
from linksim import plots
from linksim.logs import tables
from linksim.plots import style
from tests.helpers import run, scene


@pytest.fixture(scope="module")
def log():
    return run(scene({"control.policy": "random"}, metrics=["targets"], snr_db=20))


def axes():
    return style.figure().add_subplot()


@pytest.mark.parametrize(("method", "within_hz"), [("capon", 3e3), ("matched", 8e3)])
def test_the_map_peaks_at_the_true_paths(log, method, within_hz):
    mesh = plots.delay_doppler(log, axes(), frame=20, method=method).collections[0]
    corners, level_db = mesh.get_coordinates(), mesh.get_array()
    now = log.isel(frame=20)
    for delay_s, doppler_hz in zip(now.path_delay_s, now.path_doppler_hz, strict=True):
        column = level_db[:, np.searchsorted(corners[0, :, 0], 1e9 * delay_s) - 1]
        assert column.max() > -6
        assert abs(1e3 * corners[column.argmax(), 0, 1] - doppler_hz) < within_hz


def test_runs_share_an_axes_under_their_labels(log):
    ax = plots.targets(log, axes(), frame=30, label="first")
    plots.targets(log, ax, label="second", color="red", lw=2)
    lines = {line.get_label(): line for line in ax.lines}
    crosses = lines["first: targets"].get_xydata()
    np.testing.assert_array_equal(crosses, log.target_position_m[30, :, :2])
    assert lines["second: targets"].get_color() == "red"
    assert len(ax.get_legend().get_texts()) == 4


def test_errors_are_the_distances_to_the_nearest_targets(log):
    ax = plots.target_errors(log, axes(), label="run", ls="--")
    apart_m = log.scatterer_position_m[-1] - log.target_position_m[-1]
    nearest_m = np.sqrt((apart_m**2).sum("axis", skipna=False)).min("target")
    np.testing.assert_allclose([line.get_ydata()[-1] for line in ax.lines], nearest_m)
    with pytest.raises(linksim.LinksimError, match='"position" or "velocity"'):
        plots.target_errors(log, axes(), of="speed")


def test_the_animation_has_a_panel_for_the_map(log, tmp_path):
    plots.animate(log, tmp_path / "run.gif", pictures=1)
    with Image.open(tmp_path / "run.gif") as image:
        assert image.width == 3 * 336


def test_a_summary_with_targets_gives_the_time_of_their_soundings(log):
    assert 0 < linksim.summary(log)["sounding_share"] == log.attrs["sounding_share"] < 1
    assert "Targets are scored from 100 ms on" in " ".join(tables.notes(linksim.summary(log)))
