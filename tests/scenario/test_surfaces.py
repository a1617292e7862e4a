"""The keys that place elements anywhere and let them slide."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import linksim
from linksim import LinksimError, Scenario, Simulation
from tests.helpers import assert_same_rows, gains, run, scene

LAYOUT = [[0, 0], [1.7, 0.2], [-0.6, 2.1]]
SLIDING = {"tx.layout_wavelengths": LAYOUT, "tx.slide_wavelengths": [0.25, 0.1]}


def test_a_layout_on_the_grid_gives_the_grids_results():
    grid = [[0, 0], [0.5, 0], [1, 0], [0, 0.5], [0.5, 0.5], [1, 0.5]]
    plain = scene(metrics=["rate", "errors"])
    assert_same_rows(run(plain.replace({"rx.layout_wavelengths": grid})), run(plain))


def test_a_layout_and_a_grid_replace_each_other(tmp_path):
    free = scene({"rx.layout_wavelengths": LAYOUT})
    assert not {"elements", "spacing_wavelengths"} & set(free.to_dict()["rx"])
    free.save(tmp_path / "free.toml")
    assert Scenario.load(tmp_path / "free.toml").to_dict() == free.to_dict()
    assert Scenario(rx={"layout_wavelengths": LAYOUT}).link.streams == 3
    assert free.replace({"rx.elements": [4, 1]}).rx.layout_wavelengths is None
    with pytest.raises(LinksimError, match=r"takes the place of rx\.spacing_wavelengths"):
        free.replace({"rx.spacing_wavelengths": [1, 1]})


def test_the_logged_slides_and_angles_rebuild_the_channel():
    scenario = scene(SLIDING | {"control.policy": "random"}, metrics=["rate"], duration_s=1e-3)
    log = run(scenario)
    assert "rx_slide_m" not in log
    slides = log.tx_slide_m.values[2] / scenario.wavelength_m
    assert (np.abs(slides) <= [0.25, 0.1]).all() and np.abs(slides).min() > 0
    x, z = (LAYOUT + slides).T
    y = log.tx_shape_m.values[2] / scenario.wavelength_m
    azimuth, zenith = np.radians([log.aod_azimuth_deg[2], log.aod_zenith_deg[2]])
    u = np.sin(zenith) * np.cos(azimuth), np.sin(zenith) * np.sin(azimuth), np.cos(zenith)
    departing = np.exp(2j * np.pi * np.column_stack([x, y, z]) @ np.array(u))
    # Receive element 0's first subcarrier, at its own shape, with the Doppler's mean over a frame.
    azimuth, zenith = np.radians([log.aoa_azimuth_deg[2], log.aoa_zenith_deg[2]])
    lead = float(log.rx_shape_m[2, 0]) * np.sin(zenith) * np.sin(azimuth) / scenario.wavelength_m
    turns = np.outer(np.arange(16), log.path_doppler_hz[2]) / scenario.bandwidth_hz
    expected = departing @ (gains(log)[2] * np.exp(2j * np.pi * (lead + turns)).mean(axis=0))
    assert_allclose(linksim.effective_channel(log, 2)[0, ::16], expected)


def test_boxes_that_overlap_are_refused_with_the_spacing_that_would_do():
    tight = scene({"rx.slide_wavelengths": [0.25, 0]}, metrics=["rate"])
    with pytest.raises(LinksimError, match=r"rx\.spacing_wavelengths = \[1, 0\.5\]"):
        Simulation(tight)
    Simulation(tight.replace({"rx.spacing_wavelengths": [1, 0.5]}))
    Simulation(tight, optimizer=lambda problem: problem.shapes_m)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"tx.layout_wavelengths": [[0, 0], [1, 0], [0, 0]]}, r"two elements at \[0.0, 0.0\]"),
        ({"tx.layout_wavelengths": [[0, 0], [99, 0]]}, "64 wavelengths"),
        ({"tx.layout_wavelengths": [[0, 0]]}, "1 elements of tx.layout_wavelengths"),
        ({"tx.layout_wavelengths": [[0, 0, 0]]}, r"tx.layout_wavelengths\[0\]"),
        (SLIDING | {"tx.min_gap_wavelengths": 2}, "less than tx.min_gap_wavelengths"),
        (SLIDING | {"tx.slide_wavelengths": [1, 1]}, "2.5 wavelengths apart across"),
    ],
)
def test_impossible_surfaces_are_refused(keys, message):
    with pytest.raises(LinksimError, match=message):
        Simulation(scene(keys))
