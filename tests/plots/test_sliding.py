"""Summaries, exports and figures of elements that lie anywhere, and slide."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from PIL import Image

import linksim
from linksim import plots
from linksim.logs.export import export
from linksim.phy.surface import direction
from linksim.plots import sensing
from tests.helpers import scene

LAYOUT = np.array([[0, 0], [1.1, 0.2], [2.3, 0], [0.3, 1.3], [1.6, 1.4], [2.9, 1.2]])
SCENARIO = scene(
    {"rx.layout_wavelengths": LAYOUT.tolist(), "rx.slide_wavelengths": [0.25, 0.2]},
    metrics=["rate", "capacity", "angles"],
    snr_db=30,
)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    path = tmp_path_factory.mktemp("sliding") / "run.h5"
    linksim.Simulation(SCENARIO).run(path)
    return path


def test_travel_is_the_length_of_each_elements_way(path, tmp_path):
    log, results = linksim.load(path), linksim.summary(path)
    tx, rx, slid = (log[name].diff("frame") for name in ("tx_shape_m", "rx_shape_m", "rx_slide_m"))
    length_m = abs(tx).sum() + np.sqrt(rx**2 + (slid**2).sum("slide_axis")).sum()
    assert results["travel_m"] == pytest.approx(float(length_m)) and slid.any()
    assert results["capacity_mean_bps_hz"] == pytest.approx(log.capacity_bps_hz.values.mean())
    export(path, tmp_path / "a.csv")
    upward_m = log.rx_slide_m.sel(rx_element=4, slide_axis="upward")
    np.testing.assert_allclose(pd.read_csv(tmp_path / "a.csv")["rx_slide_m_4_1"], upward_m)


def test_figures_put_the_elements_where_they_are_and_to_scale(path):
    log = linksim.load(path)
    front_mm = 1e3 * (LAYOUT * SCENARIO.wavelength_m + log.rx_slide_m[-1].values)
    ax = plots.layout(log, Figure().add_subplot())
    np.testing.assert_allclose(ax.lines[0].get_xydata(), front_mm)
    assert ax.get_aspect() == 1 and len(ax.patches) == len(LAYOUT)
    space = plots.surface(log, Figure().add_subplot(projection="3d"))
    drawn_mm = np.transpose(space.lines[-1].get_data_3d())
    np.testing.assert_allclose(drawn_mm, np.column_stack([front_mm, 1e3 * log.rx_shape_m[-1]]))
    scales = np.ptp([space.get_xlim(), space.get_ylim(), space.get_zlim()], axis=1)
    assert np.ptp(scales / space.get_box_aspect()) < 1e-9
    lines = plots.elements(log, Figure().add_subplot(), axis="across").lines
    np.testing.assert_allclose(lines[2].get_ydata(), 1e3 * log.rx_slide_m[:, 2, 0])


def test_the_spectrum_peaks_where_music_found_a_path(path):
    log = linksim.load(path)
    now = log.isel(frame=30)
    azimuth = now.music_azimuth_deg.values[:, None] + np.linspace(-2, 2, 41)
    at = direction(azimuth, now.music_zenith_deg.values[:, None])
    assert now.rx_slide_m.any() and set(sensing.spectrum_db(log, 30, at)[1].argmax(axis=1)) == {20}


def test_the_animation_shows_a_sliding_surface_from_the_front_too(path, tmp_path):
    plots.animate(linksim.load(path), tmp_path / "a.gif", pictures=1)
    with Image.open(tmp_path / "a.gif") as gif:
        assert gif.width == 4 * 336
