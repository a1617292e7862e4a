"""Loading, summarising and exporting, and the compatibility of released files."""

import json
import os
import pickle
import shutil
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.io import loadmat

import linksim
from linksim.logs.export import export, write_points
from linksim.logs.statistics import error_rate_interval, ratio_interval
from tests.helpers import assert_same_rows, listed, run, scene

VERSION_1 = Path(__file__).with_name("version_1.h5")


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    path = tmp_path_factory.mktemp("log") / "run.h5"
    linksim.Simulation(scene({"channel.scatterers.0.name": "=1+1 é"}, snr_db=-3)).run(path)
    return path


def test_a_version_1_log_opens_whole_and_can_be_repeated(tmp_path):
    log = linksim.load(VERSION_1)
    with h5py.File(VERSION_1) as file:
        for name, dataset in file.items():
            if isinstance(dataset, h5py.Dataset) and dataset.ndim and not dataset.is_scale:
                np.testing.assert_array_equal(log[name], dataset[()])
        np.testing.assert_array_equal(
            log.update_travel_m, file["updates/travel_m"][: log.sizes["update"]]
        )
    assert linksim.summary(log)["frames"] == 24 and log.sizes["update"] == 1
    np.testing.assert_allclose(run(VERSION_1).rigid_rate_bps_hz, log.rigid_rate_bps_hz, rtol=1e-9)
    export(VERSION_1, tmp_path / "old.mat")


def test_plain_h5py_and_xarray_read_a_log(path):
    with h5py.File(path) as file:
        datasets = []
        file.visititems(
            lambda _, item: datasets.append(item) if isinstance(item, h5py.Dataset) else None
        )
        for dataset in datasets:
            assert dataset.dtype.kind in "if" and dataset.chunks is None
            assert dataset.attrs["units"] and dataset.attrs["long_name"]
        assert json.loads(file.attrs["scenario"])["waveform"]["c1"] == 3 / 32
    with xr.open_dataset(path) as plain, xr.open_dataset(path, group="updates") as updates:
        assert plain.rx_covariance_re.dims == ("snapshot", "rx_element", "rx_element_2")
        assert_same_rows(plain, linksim.load(path), list(linksim.load(path).drop_dims("update")))
        assert updates.travel_m.dims == ("update",)


def test_loading_is_lazy_and_labelled(path, monkeypatch):
    monkeypatch.setattr("linksim.logs.dataset._DIRECT_BYTES", 0)  # As for a long run.
    reads, read = [], h5py.Dataset.__getitem__
    monkeypatch.setattr(
        h5py.Dataset, "__getitem__", lambda d, key: reads.append(d.name) or read(d, key)
    )
    log = linksim.load(path)
    assert log.path_name[0] == "=1+1 é" and log.path_doppler_hz.units == "Hz"
    assert (
        log.path_doppler_hz[-1, ::-1].values.tolist()
        == log.path_doppler_hz.values[-1, ::-1].tolist()
    )
    assert set(reads) == {"/frames_written", "/updates/updates_written", "/path_doppler_hz"}


def test_any_indexing_of_the_file_gives_what_it_gives_in_memory(path, monkeypatch):
    monkeypatch.setattr("linksim.logs.dataset._BLOCK_VALUES", 50)
    whole, rng = linksim.load(path).scatterer_position_m.load(), np.random.default_rng(0)
    lazy = linksim.load(path).scatterer_position_m
    for _ in range(60):
        key = tuple(
            [
                int(rng.integers(-size, size)),
                slice(int(rng.integers(size)), None, int(rng.choice([-2, 1, 3]))),
                rng.integers(-size, size, rng.integers(8)),
            ][rng.integers(3)]
            for size in whole.shape
        )
        xr.testing.assert_identical(lazy[key], whole[key])


def test_a_loaded_log_can_be_changed_like_any_dataset(path):
    log, before = linksim.load(path), path.read_bytes()
    log.rate_bps_hz.values[:3] = 0
    log.bit_errors[0] = 7
    log.rx_shape_m.loc[{"frame": 5}] = 1
    log["sinr_db"] += 1
    assert not log.rate_bps_hz[:3].any() and log.bit_errors[0] == 7 and log.rx_shape_m[5].all()
    assert linksim.summary(log)["rate_p5_bps_hz"] == 0
    assert_same_rows(pickle.loads(pickle.dumps(log)), log.copy(deep=True))
    assert path.read_bytes() == before and linksim.load(path).rate_bps_hz.all()


def test_a_summary_keeps_no_values_in_memory(path):
    log = linksim.load(path)
    linksim.summary(log)
    assert [name for name in (*log, "time_s") if log[name].variable._in_memory] == []


def test_selections_by_mask_or_condition_agree(path):
    log = linksim.load(path)
    late = log.time_s > 0.003
    sliced = linksim.summary(log.isel(frame=slice(13, None)))
    assert linksim.summary(log.isel(frame=late)) == sliced
    for masked in (log.where(late), log.where(late, drop=True).sortby("rate_bps_hz")):
        assert linksim.summary(masked) == pytest.approx(sliced)
    assert linksim.summary(log.where(late).transpose()) == pytest.approx(sliced)
    assert linksim.summary(log.transpose()) == pytest.approx(linksim.summary(log))
    assert linksim.summary(log.where(log.time_s > 1))["frames"] == 0


@pytest.mark.parametrize("engine", ["h5netcdf", "scipy"])
def test_a_netcdf_copy_loads_as_the_log_does(path, tmp_path, engine):
    log = linksim.load(path)
    log.to_netcdf(tmp_path / "copy.nc", engine=engine)
    assert_same_rows(linksim.load(tmp_path / "copy.nc"), log, list(log))
    assert linksim.summary(tmp_path / "copy.nc") == linksim.summary(log)
    with pytest.raises(linksim.LinksimError, match=r"copy\.nc"):
        linksim.Scenario.load(tmp_path / "copy.nc")
    log.rate_bps_hz.to_netcdf(tmp_path / "part.nc", engine=engine)
    with pytest.raises(linksim.LinksimError, match="not a copy of a linksim log"):
        linksim.load(tmp_path / "part.nc")


def test_a_log_never_reads_the_values_of_a_later_run_of_the_same_scenario(tmp_path):
    """The third file may well get the first one's inode."""

    def write(value):
        own = {"own": lambda frames: np.full(len(frames), value)}
        simulation = linksim.Simulation(scene(metrics=["rate"], duration_s=0.001), metrics=own)
        return simulation.run(tmp_path / "run.h5", overwrite=True)

    first, _, third = map(write, (1, 2, 3))
    assert third.own[0] == 3
    with pytest.raises(linksim.LinksimError, match="was replaced"):
        first.own.load()


def test_small_variables_are_those_of_hdf5_also_in_a_compressed_copy(path, tmp_path, monkeypatch):
    shutil.copy(path, copy := tmp_path / "copy.h5")
    with h5py.File(copy, "r+") as file:
        for name, options in (("sinr_db", {"compression": "gzip"}), ("time_s", {"dtype": ">f8"})):
            values, attributes = file[name][()], dict(file[name].attrs)
            del file[name], attributes["DIMENSION_LIST"]
            file.create_dataset(name, data=values, **options).attrs.update(attributes)
    direct, packed = linksim.load(path).load(), linksim.load(copy).load()
    monkeypatch.setattr("linksim.logs.dataset._DIRECT_BYTES", 0)
    xr.testing.assert_identical(direct, linksim.load(path))
    xr.testing.assert_identical(direct, packed)


def test_a_log_that_changed_within_the_same_second_or_is_gone_gives_no_values(tmp_path):
    first, second = (
        linksim.Simulation(scene(seed=seed, duration_s=0.001)).run(tmp_path / f"{seed}.h5")
        for seed in (1, 2)
    )
    status = (tmp_path / "1.h5").stat()
    shutil.copyfile(tmp_path / "2.h5", tmp_path / "1.h5")
    os.utime(tmp_path / "1.h5", ns=(status.st_atime_ns, status.st_mtime_ns))
    (tmp_path / "2.h5").unlink()
    for log, message in ((first, "was replaced"), (second, "does not exist")):
        with pytest.raises(linksim.LinksimError, match=message):
            log.sinr_db.load()


def test_a_mirror_image_counts_as_found_only_up_to_the_mirror():
    path = {"aoa_azimuth_deg": -40, "aoa_zenith_deg": 70}
    with pytest.warns(linksim.LinksimWarning, match="mirror"):
        log = run(listed([path], {"sensing.azimuth_deg": [-90, 90]}, snr_db=30, duration_s=0.001))
    results = linksim.summary(log)
    assert (results["found_share"], results["found_up_to_mirror_share"]) == (0, 1)


def test_a_log_repeats_its_run(path):
    assert_same_rows(linksim.load(path), run(path))


def test_what_is_left_out_of_metrics_is_not_logged():
    log = run(scene(metrics=["rigid_rate"]))
    assert not {"rate_bps_hz", "bits", "music_error_deg"} & set(log)
    assert "rate_mean_bps_hz" not in linksim.summary(log)


def test_the_summary_equals_the_plain_arithmetic(path):
    log = linksim.load(path)
    results, rate = linksim.summary(path, outage_bps_hz=6.5), log.rate_bps_hz.values
    moves = [np.abs(np.diff(log[name], axis=0)).sum() for name in ("tx_shape_m", "rx_shape_m")]
    expected = {
        "rate_p5_bps_hz": np.percentile(rate, 5),
        "gain_over_rigid_bps_hz": np.mean(rate - log.rigid_rate_bps_hz.values),
        "outage": np.mean(log.beamformed_rate_bps_hz.values < 6.5),
        "ber": log.bit_errors.values.sum() / (40 * 64),
        "misses": np.sum(~(log.music_error_deg.values <= 5)),
        "updates_per_s": 300,
        "travel_m": sum(moves),
    }
    assert {name: results[name] for name in expected} == pytest.approx(expected)
    assert results["angle_error_median_deg"] == pytest.approx(
        np.nanmedian(log.music_error_deg), 0.002
    )
    bound_deg = np.nanmedian(log.aoa_bound_deg)
    assert results["angle_bound_median_deg"] == pytest.approx(bound_deg, 0.002)
    assert results["objective_mean_bps_hz"] == pytest.approx(
        log.update_objective_after.values.mean()
    )


def test_zero_errors_is_a_bound():
    results = linksim.summary(run(scene(snr_db=50)))
    assert results["ber"] is None and results["ber_high"] == pytest.approx(3 / 40, rel=0.05)


def test_intervals_cover_the_truth_when_errors_come_in_bursts():
    rng, covered = np.random.default_rng(0), []
    for _ in range(400):
        errors = rng.binomial(256, 0.25 * (rng.random(500) < 0.04))
        _, low, high = error_rate_interval(errors, np.full(500, 256))
        scale = rng.uniform(1, 3, 8)
        _, least, most = ratio_interval(0.7 * scale + rng.normal(0, 0.1, 8), scale)
        covered.append((low <= 0.01 <= high, least <= 0.7 <= most))
    np.testing.assert_allclose(np.mean(covered, axis=0), 0.95, atol=0.035)


def test_exports_hold_the_logs_numbers(path, tmp_path, monkeypatch):
    monkeypatch.setattr("linksim.logs.export._VALUES_AT_ONCE", 1000)
    log = linksim.load(path)
    for name, updates in (("a.csv", False), ("updates.csv", True), ("a.mat", False)):
        export(path, tmp_path / name, updates)
    table = pd.read_csv(tmp_path / "a.csv")
    np.testing.assert_allclose(table["scatterer_position_m_2_1"], log.scatterer_position_m[:, 2, 1])
    np.testing.assert_allclose(table["time_s"], log.time_s, 1e-12)
    np.testing.assert_allclose(
        pd.read_csv(tmp_path / "updates.csv")["update_travel_m"], log.update_travel_m
    )
    matlab = loadmat(tmp_path / "a.mat", simplify_cells=True)
    assert_same_rows(matlab, log, list(log))
    assert matlab["path_names"][0] == "=1+1 é" and matlab["units"]["time_s"] == "s"
    with pytest.raises(linksim.LinksimError, match="overwrite=True"):
        export(path, tmp_path / "a.csv")


def test_names_stay_text_in_a_spreadsheet(tmp_path):
    points = [
        {"keys": {"name": name, "snr_db": -3}, "runs": 1} for name in ("=SUM(A1)", "@x", "car")
    ]
    write_points(points, tmp_path / "a.csv", overwrite=False)
    assert (tmp_path / "a.csv").read_text().split()[1:] == [
        "'=SUM(A1),-3,1",
        "'@x,-3,1",
        "car,-3,1",
    ]
