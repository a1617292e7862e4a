"""MUSIC against the paper's equations, an outside implementation and the Cramér–Rao bound."""

import warnings

import numpy as np
import pytest

import linksim
from linksim.phy.channel import Response
from linksim.phy.surface import Surface, direction, separation_deg
from linksim.sensing import music
from linksim.sensing.grid import Grid, SearchRange
from linksim.sensing.scoring import arrival_bound_deg, assigned_errors_deg, source_covariance
from tests import reference
from tests.helpers import assert_same_rows, listed, normal, run, scene, surface

AZIMUTH, ZENITH = np.array([52.3, 118.9]), np.array([71.7, 104.1])
TWO = [
    {"aoa_azimuth_deg": 52.3, "aoa_zenith_deg": 71.7, "aod_azimuth_deg": 60.0},
    {"aoa_azimuth_deg": 118.9, "aoa_zenith_deg": 104.1, "aod_azimuth_deg": 125.0, "delay_s": 1e-7},
]
SENSING = {
    "link.streams": 2,
    "metrics": ["angles"],
    "waveform.size": 64,
    "control.policy": "random",
}


def snapshots(morphed, noise=0.1):
    rng, array = np.random.default_rng(0), surface((3, 2))
    shape = rng.uniform(-1, 1, 6) * morphed
    steering = array.steering(shape, direction(AZIMUTH, ZENITH))
    return array, shape, steering @ normal(rng, 2, 64) + noise * normal(rng, 6, 64)


@pytest.mark.parametrize("morphed", [False, True])
def test_the_spectrum_equals_the_papers_and_pyroomacoustics(morphed):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        from pyroomacoustics.doa import MUSIC
    array, shape, samples = snapshots(morphed)
    azimuth, zenith = np.radians(np.arange(3, 180, 7)), np.radians(np.arange(5, 180, 9))
    # One frequency bin, at which the wavelength is 1 m.
    outside = MUSIC(
        array.positions(shape).T, 8, 8, c=1.0, num_src=2, dim=3, azimuth=azimuth, colatitude=zenith
    )
    outside.locate_sources(np.repeat(samples[:, None], 5, axis=1), freq_bins=[1])
    grid = outside.grid
    at = direction(np.degrees(grid.azimuth), np.degrees(grid.colatitude))
    ours = music.spectrum(array, music.covariance(samples), shape, 2, at)
    np.testing.assert_allclose(ours, 6 * grid.values, rtol=1e-9)
    papers = [
        reference.music_spectrum(samples, 2, (3, 2), shape, phi, theta)
        for phi, theta in zip(grid.azimuth, grid.colatitude, strict=True)
    ]
    np.testing.assert_allclose(ours, papers, rtol=1e-9)


@pytest.mark.parametrize("morphed", [False, True])
def test_without_noise_the_estimates_are_exact_off_the_grid(morphed):
    array, shape, samples = snapshots(morphed, noise=0)
    covariances = music.covariance(samples)[None]
    found, _ = music.estimate(
        Grid(array, SearchRange()), covariances, shape[None], np.array([64]), None, 4
    )
    errors = assigned_errors_deg(direction(AZIMUTH, ZENITH)[None], np.ones((1, 2), bool), found)
    assert errors.max() < 1e-4 and np.isnan(found[0, 2:]).all()


def test_the_bound_equals_that_of_a_numerical_fisher_matrix():
    rng, array, noise, size = np.random.default_rng(1), surface((3, 2)), 0.3, 50
    shape, arrival = rng.uniform(-1, 1, 6), direction(AZIMUTH, ZENITH)[None]
    taps, dopplers = np.zeros((1, 2), int), np.array([[0.001, -0.002]])
    response = Response(
        array.steering(shape, arrival), normal(rng, 1, 3, 2), taps, normal(rng, 1, 2, 1), dopplers
    )
    s = source_covariance(response, size)[0]

    def covariance(x):
        a = array.steering(shape, direction(x[:2], x[2:4]))
        sources = np.array([[x[4], x[6] + 1j * x[7]], [x[6] - 1j * x[7], x[5]]])
        return a @ sources @ a.conj().T + x[8] * np.eye(6)

    x = np.array([*AZIMUTH, *ZENITH, s[0, 0].real, s[1, 1].real, s[0, 1].real, s[0, 1].imag, noise])
    slopes = [
        np.linalg.solve(covariance(x), covariance(x + h) - covariance(x - h)) / 2e-5
        for h in 1e-5 * np.eye(9)
    ]
    variances = np.diag(np.linalg.inv(size * np.einsum("iab,jba->ij", slopes, slopes).real))
    expected = np.sqrt(variances[:2] * np.sin(np.radians(ZENITH)) ** 2 + variances[2:4])
    np.testing.assert_allclose(
        arrival_bound_deg(array, shape[None], arrival, response, noise, size)[0], expected, 1e-6
    )


def test_the_error_approaches_the_logged_bound_at_high_snr():
    log = run(listed(TWO, SENSING, snr_db=30, duration_s=0.2))
    ratio = np.sqrt((log.music_error_deg**2).mean("frame") / (log.aoa_bound_deg**2).mean("frame"))
    np.testing.assert_allclose(ratio, 1, atol=0.08)


def test_a_window_averages_frames_but_not_across_a_move():
    one, eight = (
        run(listed(TWO, SENSING | {"sensing.window_frames": n}, duration_s=0.05)) for n in (1, 8)
    )
    assert float(eight.music_error_deg.mean() / one.music_error_deg.mean()) == pytest.approx(
        8**-0.5, 0.25
    )
    window = music.CovarianceAverager(surface(), 3)
    shapes = np.array([0, 0, 0, 0, 0.5, 0.5])[:, None] * np.ones(4)
    assert window.average(np.ones((6, 4, 4), complex), shapes)[1].tolist() == [1, 2, 3, 3, 1, 2]


def test_the_number_of_sources_can_be_estimated():
    log = run(listed(TWO, SENSING | {"sensing.sources": "estimate"}))
    assert (log.music_source_count == 2).all() and log.sizes["source"] == 4


def test_coherent_paths_are_missed_and_the_log_shows_it():
    """One stream on one tap at one Doppler leaves a signal space of one dimension."""
    paths = [TWO[0], TWO[1] | {"delay_s": 0.0}]
    log = run(listed(paths, SENSING | {"link.streams": 1}))
    assert linksim.summary(log)["found_share"] < 0.5
    assert linksim.summary(run(listed(paths, SENSING)))["found_share"] > 0.95


def test_too_many_sources_give_one_warning_and_nan_and_the_link_runs():
    with pytest.warns(linksim.LinksimWarning, match="at most 2 source") as caught:
        log = run(scene({"rx.elements": [2, 2]}))
    assert len(caught) == 1
    assert log.music_azimuth_deg.isnull().all() and log.music_error_deg.isnull().all()
    assert linksim.summary(log)["misses"] == 120 and log.rate_bps_hz.min() > 5


def test_the_mirror_of_a_flat_surface_is_reported():
    keys = SENSING | {"sensing.azimuth_deg": [-180, 180], "rx.elements": [3, 3], "snr_db": 30}
    with pytest.warns(linksim.LinksimWarning, match="mirror"):
        flat = run(listed(TWO, keys | {"control.policy": "rigid"}))
    morphed = run(listed(TWO, keys))
    assert flat.music_mirrored.all() and not flat.music_aliased.any()
    assert not morphed.music_mirrored.any() and morphed.music_error_deg.max() < 0.5


def test_a_grating_lobe_does_not_push_out_another_source():
    paths = [TWO[0] | {"aoa_zenith_deg": 1.0}, TWO[1] | {"gain": 0.3}]
    log = run(listed(paths, SENSING | {"rx.elements": [3, 3]}))
    assert log.music_error_deg[:, 1].max() < 5


def test_estimates_are_assigned_before_scoring():
    truth = direction(np.array([[10.0, 100, 50]]), np.array([[90.0, 90, 90]]))
    found = direction(np.array([[-80.0, 9]]), np.array([[90.0, 90]]))
    errors = assigned_errors_deg(truth, np.array([[True, True, False]]), found)
    np.testing.assert_allclose(errors, [[1, 180, np.nan]])
    assert separation_deg(truth[0, 0], truth[0, 1]) == pytest.approx(90)


def test_the_source_count_holds_when_elements_outnumber_samples():
    keys = {"sensing.sources": "estimate", "rx.elements": [9, 9], "control.policy": "rigid"}
    log = run(listed(TWO, SENSING | keys, snr_db=20, duration_s=1e-3))
    assert (log.music_source_count == 2).all() and log.music_error_deg.max() < 0.1


@pytest.mark.parametrize(("elements", "samples"), [(16, 16), (9, 8), (15, 16), (100, 8)])
@pytest.mark.parametrize("sources", [0, 1, 3])
def test_the_source_count_holds_on_both_sides_of_a_square_sample(elements, samples, sources):
    rng = np.random.default_rng(elements)
    signal = normal(rng, 50, elements, sources) @ normal(rng, 50, sources, samples)
    values = np.linalg.eigvalsh(music.covariance(10 * signal + normal(rng, 50, elements, samples)))
    assert np.mean(music.count_sources(values, np.full(50, samples)) == sources) >= 0.9


@pytest.mark.parametrize(
    ("keys", "path"),
    [
        ({"rx.elements": [8, 1], "sensing.zenith_deg": [90, 90]}, {"aoa_azimuth_deg": 60}),
        ({"rx.elements": [1, 8], "sensing.azimuth_deg": [90, 90]}, {"aoa_zenith_deg": 60}),
    ],
)
def test_the_bound_of_one_searched_angle_is_that_of_a_linear_array(keys, path):
    keys = SENSING | keys | {"link.streams": 1, "tx.elements": [1, 1], "control.policy": "rigid"}
    log = run(listed([path], keys, snr_db=20, duration_s=0.05))
    np.testing.assert_allclose(log.aoa_bound_deg, 0.0287, rtol=2e-3)
    assert float((log.music_error_deg**2).mean() ** 0.5) == pytest.approx(0.0287, rel=0.15)


def test_with_one_searched_angle_two_elements_find_one_source():
    keys = {"rx.elements": [2, 1], "sensing.zenith_deg": [90, 90], "metrics": ["angles"]}
    assert run(listed([{"aoa_azimuth_deg": 70}], keys, snr_db=30)).music_error_deg.max() < 1


@pytest.mark.parametrize("second", [70, -70])
def test_a_mirror_image_does_not_take_another_sources_place(second):
    paths = [TWO[0] | {"aoa_azimuth_deg": 40}, TWO[1] | {"aoa_azimuth_deg": second}]
    keys = {"rx.elements": [4, 4], "sensing.azimuth_deg": [-90, 90], "control.policy": "rigid"}
    with pytest.warns(linksim.LinksimWarning, match="mirror"):
        log = run(listed(paths, SENSING | keys, snr_db=30))
    assert np.abs(np.sort(log.music_azimuth_deg) - [40, 70]).max() < 0.1


@pytest.mark.parametrize("shape", [[0.015, 0, 0] * 3, [-0.4, 0, 0.4] * 3])
def test_nor_does_it_on_a_nearly_flat_or_a_tilted_surface(shape):
    paths = [TWO[0], TWO[1] | {"gain": 0.1}]
    keys = {"rx.elements": [3, 3], "rx.shape_wavelengths": shape, "control.policy": "rigid"}
    log = run(listed(paths, SENSING | keys | {"sensing.azimuth_deg": [-180, 180]}))
    assert np.abs(np.sort(log.music_zenith_deg) - ZENITH).max() < 5


def test_elements_with_a_pattern_have_no_mirror():
    keys = {"rx.pattern": "3gpp", "sensing.azimuth_deg": [-180, 180], "control.policy": "rigid"}
    log = run(listed(TWO, SENSING | keys | {"rx.shape_wavelengths": [0.005, 0, 0, 0, 0, 0]}))
    assert log.music_error_deg.max() < 2 and not log.music_mirrored.any()


@pytest.mark.parametrize("spacing", [1.0, 2.5])
def test_grating_lobes_are_warned_of_and_flagged_and_each_source_counts_once(spacing):
    keys = {"rx.elements": [4, 4], "rx.spacing_wavelengths": [spacing] * 2, "duration_s": 2e-3}
    with pytest.warns(linksim.LinksimWarning, match="grating lobes"):
        flat = run(listed(TWO, SENSING | keys | {"control.policy": "rigid"}, snr_db=20))
    assert flat.music_aliased.all() and not flat.music_mirrored.any()
    found = direction(flat.music_azimuth_deg.values, flat.music_zenith_deg.values)
    cycles = spacing * (found[:, :, None] - direction(AZIMUTH, ZENITH))[..., ::2]
    assert np.abs(cycles - cycles.round()).max(axis=-1).min(axis=1).max() < 0.01
    with pytest.warns(linksim.LinksimWarning, match="removes most of them"):
        assert run(listed(TWO, SENSING | keys, snr_db=20)).music_error_deg.max() < 0.1


def test_a_search_too_narrow_for_grating_lobes_has_neither_warning_nor_flag():
    keys = {"rx.spacing_wavelengths": [1, 1], "metrics": ["angles"]}
    keys |= {"sensing.azimuth_deg": [65, 115], "sensing.zenith_deg": [65, 115]}
    log = run(listed([{"aoa_azimuth_deg": 100}], keys, snr_db=20))
    assert not log.music_aliased.any() and log.music_error_deg.max() < 1


SPARSE = [[0, 0], [1.3, 0.2], [2.9, -0.4], [0.4, 1.7], [2.1, 1.1], [3.3, 2.6]]
SLIDING = {"rx.spacing_wavelengths": [1.25, 1.25], "rx.slide_wavelengths": [0.3, 0.3]}


def hexagons(apart):
    return [[apart * (i + j / 2), round(apart * j * 0.866, 3)] for i in range(3) for j in range(3)]


@pytest.mark.filterwarnings("ignore:.*Sliding removes most")
@pytest.mark.parametrize(
    "keys",
    [
        {"rx.layout_wavelengths": SPARSE, "control.policy": "rigid"},
        {"rx.layout_wavelengths": SPARSE, "rx.slide_wavelengths": [0.2, 0]},
        SLIDING | {"rx.morph_range_wavelengths": [0, 0], "rx.elements": [3, 3]},
    ],
)
def test_the_error_meets_the_bound_on_any_layout_and_with_sliding(keys):
    log = run(listed(TWO, SENSING | keys, snr_db=30, duration_s=0.04))
    ratio = np.sqrt((log.music_error_deg**2).mean() / (log.aoa_bound_deg**2).mean())
    assert float(ratio) == pytest.approx(1, abs=0.1) and not log.music_aliased.any()


def test_sliding_lifts_grating_lobes_but_not_the_mirror_whatever_the_burst():
    keys = SENSING | SLIDING | {"rx.morph_range_wavelengths": [0, 0], "rx.elements": [3, 3]}
    keys |= {"sensing.azimuth_deg": [-180, 180], "sensing.window_frames": 2}
    scenario = listed(TWO, keys | {"control.policy": "periodic"}, snr_db=30, duration_s=0.004)
    with pytest.warns(linksim.LinksimWarning) as caught:
        log, single = run(scenario), run(scenario, burst_frames=1)
    assert "mirror" in str(caught[0].message) and "Sliding removes" in str(caught[1].message)
    assert log.music_mirrored.all() and log.music_aliased[0] and log.rx_slide_m[-1].any()
    assert not log.music_aliased[-1] and log.music_error_deg[-1].max() < 0.5
    assert_same_rows(log, single)


@pytest.mark.parametrize(
    ("layout", "lobes"),
    [
        (hexagons(0.57), False),
        (hexagons(0.59), True),
        ([[0, 0], [1.5, 0], [2.5, 0]], False),
        ([[0, 0], [1.4, 0], [3.5, 0]], True),
        ([[0.35 * i, 0.35 * i] for i in range(4)], False),
        ([[0.36 * i, 0.36 * i] for i in range(4)], True),
        (SPARSE, False),
        ([[0, 0]], False),
    ],
)
def test_grating_lobes_follow_from_the_lattice_that_the_elements_lie_on(layout, lobes):
    """Hexagons have them from λ / √3 apart, and a row if its gaps share a divisor above λ / 2."""
    array = Surface(None, None, (0, 0), 1.0, layout_m=tuple(map(tuple, layout)))
    assert Grid(array, SearchRange()).has_grating_lobes == lobes


@pytest.mark.parametrize(
    ("layout", "words"),
    [
        (hexagons(1), "rx.layout_wavelengths makes grating lobes"),
        ([[0.3 * i, 0.3 * i] for i in range(5)], "flat row"),
        (SPARSE[:3], "Add to rx.layout_wavelengths"),
    ],
)
def test_the_warnings_know_a_layout(layout, words):
    with pytest.warns(linksim.LinksimWarning, match=words):
        linksim.Simulation(listed(TWO, {"rx.layout_wavelengths": layout, "metrics": ["angles"]}))


def test_a_declared_angle_is_one_of_the_three_that_place_a_target():
    rows = scene({"tx.elements": [4, 1], "rx.elements": [4, 1], "metrics": ["targets"]})
    with pytest.warns(linksim.LinksimWarning, match="measure 2"):
        linksim.Simulation(rows)
    linksim.Simulation(rows.replace({"sensing.zenith_deg": [90, 90]}))
