import json
import os
import subprocess
import sys
import time

import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure

import linksim
from linksim import LinksimError, LinksimWarning
from tests.helpers import assert_same_rows, run, scene

VARY = {"snr_db": [0, 10.5], "rx.elements": [[3, 2], [3, 3]]}


def test_a_sweep_equals_its_single_runs_and_resumes(tmp_path):
    runs = linksim.sweep(scene(seed=5), VARY, tmp_path, seeds=2, jobs=2)
    assert runs.rate_bps_hz.dims == ("snr_db", "rx.elements", "seed", "frame")
    one = runs.sel({"snr_db": 10.5, "rx.elements": "[3, 2]", "seed": 6}).isel(rx_element=slice(6))
    assert_same_rows(
        one, run(scene(snr_db=10.5, seed=6)), ["rate_bps_hz", "rx_shape_m", "bit_errors"]
    )
    assert linksim.plots.surface(one, Figure().add_subplot(projection="3d")).has_data()

    paths = sorted(tmp_path.glob("*.h5"))
    paths[0].unlink()
    paths[1].write_bytes(paths[1].read_bytes()[:5000])
    stamps = [path.stat().st_mtime_ns for path in paths[2:]]
    counts = []
    linksim.sweep(
        scene(seed=5), VARY, tmp_path, seeds=3, jobs=2, progress=lambda _, n: counts.append(n)
    )
    assert set(counts) == {2 + 4} and stamps == [path.stat().st_mtime_ns for path in paths[2:]]
    assert [point["runs"] for point in linksim.summary(tmp_path)["points"]] == [3] * 4
    linksim.plots.report(tmp_path, tmp_path / "report.html")

    for other, vary in (
        (scene(seed=5, carrier_hz=3e10), VARY),
        (scene(seed=5), dict(reversed(VARY.items()))),
    ):
        with pytest.raises(LinksimError, match="different study"):
            linksim.sweep(other, vary, tmp_path)


@pytest.mark.parametrize(
    ("vary", "options", "message"),
    [
        ({"snr": [1]}, {}, "Did you mean snr_db"),
        ({"snr_db": []}, {}, "one or more"),
        ({"snr_db": [1, 1.0]}, {}, "each different"),
        ({"seed": [1, 2]}, {}, "Set seeds"),
        ({}, {"jobs": 0}, "jobs"),
        ({}, {"polcy": 0}, "Did you mean policy"),
    ],
)
def test_a_bad_sweep_is_refused_before_anything_is_written(tmp_path, vary, options, message):
    with pytest.raises(LinksimError, match=message):
        linksim.sweep(scene(), vary, tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()


def test_a_run_that_fails_or_kills_its_worker_loses_no_other(tmp_path):
    class Fatal:
        def decide(self, report):
            if report.link.prefix == 5:
                os._exit(1)
            return False

    with pytest.warns(LinksimWarning, match=r"2 run\(s\) failed"):
        runs = linksim.sweep(
            scene(), {"waveform.prefix": [17, 4, 5, 6]}, tmp_path, policy=Fatal(), jobs=2
        )
    assert runs.frames_written.values.ravel().tolist() == [0, 40, 0, 40]
    assert "waveform.prefix = 17, seed = 0: waveform.prefix" in runs.attrs["failures"]
    assert linksim.summary(tmp_path)["finished"] is False


def test_points_add_seeds_until_they_are_precise(tmp_path, in_process):
    with pytest.warns(LinksimWarning, match="snr_db = 40 stopped at max_seeds"):
        runs = linksim.sweep(
            scene(),
            {"snr_db": [-15, -7, 40]},
            tmp_path / "a",
            min_bit_errors=150,
            max_seeds=9,
            jobs=2,
        )
    counts, errors = (runs.frames_written > 0).sum("seed"), runs.bit_errors.sum(["seed", "frame"])
    assert counts[0] == 1 < counts[1] < counts[2] == 9 and errors[1] >= 150
    linksim.sweep(scene(), {}, tmp_path / "b", rate_interval_bps_hz=0.4, jobs=2)
    (point,) = linksim.summary(tmp_path / "b")["points"]
    assert point["runs"] >= 4 and point["rate_mean_bps_hz_high"] - point["rate_mean_bps_hz"] <= 0.4


def test_a_dask_cluster_that_loses_a_worker_gives_the_local_numbers(tmp_path, request):
    def dask(*arguments, folder):
        (tmp_path / folder).mkdir()
        options = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"
        line = [
            sys.executable,
            "-m",
            "dask",
            *arguments,
            *options,
            "--scheduler-file",
            tmp_path / "address",
        ]
        env = os.environ | {"TMPDIR": str(tmp_path / folder)}
        return subprocess.Popen(line, cwd=tmp_path / folder, env=env, stderr=subprocess.DEVNULL)

    processes = [dask("scheduler", "--port", "0", folder="scheduler")]
    try:
        processes += [dask("worker", "--nthreads", "1", "--no-nanny", folder=name) for name in "ab"]
        deadline = time.monotonic() + 60
        while not (tmp_path / "address").exists() or not (
            tmp_path / "address"
        ).read_text().endswith("}"):
            assert time.monotonic() < deadline
            time.sleep(0.1)
        address = json.loads((tmp_path / "address").read_text())["address"]

        def kill_a_worker_at_work(done, total):
            while done == 3 and processes[1].poll() is None:
                assert time.monotonic() < deadline + 120
                if any(any((tmp_path / name).glob("tmp*/run.h5")) for name in "ab"):
                    busy = 1 if any((tmp_path / "a").glob("tmp*/run.h5")) else 2
                    processes[busy].kill()
                    return
                time.sleep(0.002)

        scenario, vary = scene(duration_s=0.1, metrics=["rate", "errors"]), {"snr_db": [0, 10]}
        remote = linksim.sweep(
            scenario,
            vary,
            tmp_path / "remote",
            seeds=4,
            scheduler=address,
            progress=kill_a_worker_at_work,
        )
        assert [process.poll() is None for process in processes].count(False) == 1
    finally:
        for process in processes:
            process.kill()
            process.wait()
    assert np.all(remote.frames_written == 400)
    request.getfixturevalue("in_process")
    xr.testing.assert_identical(remote, linksim.sweep(scenario, vary, tmp_path / "local", seeds=4))


def test_a_coded_point_adds_seeds_until_it_has_its_block_errors(tmp_path, in_process):
    scenario = scene({"link.coding": "ldpc", "link.mcs": 20}, snr_db=-20, duration_s=0.001)
    runs = linksim.sweep(scenario, {}, tmp_path, min_block_errors=np.int64(10), jobs=2)
    assert runs.block_error.sum("frame").values.tolist() == [4, 4, 4]


def test_an_optimisers_value_is_drawn_against_its_iterations(tmp_path, in_process):
    keys = {"control.policy": "once", "control.sensing_threshold": 0, "metrics": ["rate"]}
    runs = linksim.sweep(
        scene(keys, duration_s=0.001), {"control.iterations": [1, 3, 20]}, tmp_path
    )
    ax = linksim.plots.sweep(runs, "objective_mean_bps_hz", ax=Figure().add_subplot())
    iterations, values = np.array(ax.containers[0][0].get_data(), float)
    np.testing.assert_allclose(values, runs.update_objective_after.values.ravel())
    assert iterations.tolist() == [1, 3, 20] and values[0] < values[1] < values[2]
