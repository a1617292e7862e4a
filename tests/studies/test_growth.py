"""A sweep's folder taken up again. released/ was written by the first release: never remake it."""

import json
import queue
import shutil
import sys
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest

import linksim
from linksim import LinksimError, LinksimWarning
from linksim.logs.cadence_tables import own_parts
from linksim.logs.manifest import parts_at
from tests.helpers import assert_same_rows, run, scene
from tests.studies.with_parts import make

SMALL = scene(metrics=["rate"], duration_s=0.004)
RELEASED = linksim.Scenario(
    duration_s=0.002,
    frame_period_s=5e-4,
    metrics=["rate"],
    waveform={"size": 16, "prefix": 8},
    control={"policy": "rigid"},
    channel={"traffic": {"count": 2}},
)


def stamps(folder):
    return {
        path.name: path.stat().st_mtime_ns
        for path in [*folder.glob("*.h5"), *folder.glob("runs/*.h5")]
    }.items()


def test_a_sweep_grows_by_values_and_keeps_its_runs(tmp_path, in_process):
    def sweep(snr_db, period_s, **options):
        vary = {"snr_db": snr_db, "control.period_s": period_s}
        return linksim.sweep(SMALL, vary, tmp_path, jobs=np.int64(1), **options)

    sweep(np.array([0, 10]), [0.002], seeds=np.int64(1), max_seeds=np.int32(3))
    before = stamps(tmp_path)
    runs = sweep("0:5:10", ["1 ms", "2 ms"])
    assert before < stamps(tmp_path) and len(stamps(tmp_path)) == 6
    for snr_db, period_s in ((0, 0.002), (5, 0.001), (10, 0.002)):
        one = runs.sel({"snr_db": snr_db, "control.period_s": period_s, "seed": 0})
        alone = run(SMALL.replace({"control.period_s": period_s}, snr_db=snr_db))
        assert_same_rows(one, alone, ["rate_bps_hz"])
    runs = sweep([-5], [0.002])
    assert runs.snr_db.values.tolist() == [-5, 0, 5, 10] and len(stamps(tmp_path)) == 7

    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(LinksimError, match=r"scenario\.seed differs.*overwrite=True"):
        linksim.sweep(SMALL.replace(seed=3), {"snr_db": [1]}, tmp_path)
    runs = linksim.sweep(SMALL.replace(seed=3), {"snr_db": [1]}, tmp_path, overwrite=True)
    names = {path.name for path in tmp_path.iterdir()}
    assert names == {"notes.txt", "sweep.json", "point-0000-seed-3.h5"}


def test_named_parts_are_an_axis_and_only_a_changed_one_runs_again(tmp_path, monkeypatch):
    (tmp_path / "settings.py").write_text("SHARE = 0.5\ndef share():\n    return SHARE\n")
    monkeypatch.syspath_prepend(tmp_path)
    import settings

    def sweep():
        mine = lambda problem: settings.share() * problem.bounds_m[:, 1]  # noqa: E731
        vary = {"snr_db": [0, 10], "optimizer": {"mine": mine, "theirs": "multistart"}}
        runs = linksim.sweep(SMALL.replace(duration_s=0.012), vary, tmp_path / "out")
        height = runs.tx_shape_m.sel(optimizer="mine").isel(frame=-1) / SMALL.wavelength_m
        np.testing.assert_allclose(height, settings.SHARE)
        return runs

    theirs = sweep().sel(optimizer="theirs", snr_db=10, seed=0)
    assert_same_rows(
        theirs, run(SMALL.replace({"control.optimizer": "multistart"})), ["tx_shape_m"]
    )
    before = stamps(tmp_path / "out")
    sweep()
    assert stamps(tmp_path / "out") == before
    settings.SHARE = 0.25
    with pytest.warns(LinksimWarning, match="optimizer 'mine' changed, so 2 finished"):
        sweep()
    assert len(stamps(tmp_path / "out") & before) == 2
    assert linksim.load(tmp_path / "out/earlier-1").frames_written.sum() == 2 * 48
    del sys.modules["settings"]


@pytest.mark.parametrize(
    ("vary", "parts", "message"),
    [
        ({"optimizer": [lambda p: 0, lambda p: 1]}, {}, "same name"),
        ({"optimizer": {"a": "gradent"}}, {}, "Did you mean gradient"),
        ({"optimizer": {"a": abs}}, {"optimizer": abs}, "given twice"),
        ({"control.optimizer": [abs]}, {}, "by name"),
        ({"control.optimizer": ["gradient"]}, {"optimizer": abs}, "cannot be varied"),
        ({"paths": {"a": "cdl"}}, {}, "None for that of the scenario"),
        ({"snr_db": [0.3, 0.1 + 0.2]}, {}, "each different"),
        ({"snr_db": [0], "case": {"a": {"snr_db": 1}}}, {}, "set by two axes"),
        ({("snr_db", "seed"): [1]}, {}, "Set seeds"),
        ({"path": {"a": {}}}, {}, "cannot name an axis"),
        ({"optimiser": {"a": abs}}, {}, "Did you mean optimizer"),
        ({"case": {"a": {"snr": 1}}}, {}, "Did you mean snr_db"),
        ({}, {"policy": queue.Queue()}, "cannot be sent"),
        ({}, {"seeds": 1.5}, "whole number"),
        ({}, {"min_block_errors": 5}, "link.coding"),
    ],
)
def test_bad_parts_and_arguments_are_refused(tmp_path, vary, parts, message):
    with pytest.raises(LinksimError, match=message):
        linksim.sweep(SMALL, vary, tmp_path / "out", **parts)
    assert not (tmp_path / "out").exists()


def test_a_released_sweep_resumes_where_its_numbers_hold(tmp_path, in_process):
    folder = shutil.copytree(Path(__file__).parent / "released/sweep", tmp_path / "old")
    old = linksim.load(folder).rate_bps_hz.values
    with h5py.File(folder / "point-0001-seed-0.h5", "r+") as log:
        log["rate_bps_hz"][0] += 1
    before = stamps(folder)
    with pytest.warns(LinksimWarning, match="other numbers.* 1 finished"):
        runs = linksim.sweep(RELEASED, {"snr_db": [0, 5, 10]}, folder)
    assert [name for name, _ in before & stamps(folder)] == ["point-0000-seed-0.h5"]
    np.testing.assert_allclose(runs.rate_bps_hz.sel(snr_db=[0, 10]), old)


@pytest.mark.skipif(sys.version_info[:2] != (3, 11), reason="Fingerprints cover the bytecode.")
@pytest.mark.parametrize("kind", ["sweep", "cadence"])
def test_a_released_study_with_own_parts_resumes_and_repeats_no_run(kind, tmp_path, quick_cadence):
    with zipfile.ZipFile(Path(make.__file__).with_name("folders.zip")) as archive:
        archive.extractall(tmp_path)
    folder = tmp_path / kind
    before = stamps(folder)
    if kind == "sweep":
        assert parts_at(linksim.load(folder).attrs, {"optimizer": "mine"}) == {
            "channel": "Typed",
            "optimizer": "mine",
        }
    else:
        assert own_parts(linksim.summary(folder)) == {"channel": "Typed", "optimizer": "bend"}
    getattr(make, kind)(folder)
    assert before and before <= stamps(folder) and not (folder / "earlier-1").exists()


def test_keys_vary_together_and_in_named_sets(tmp_path, in_process):
    def sweep(spacing):
        sets = {"flat": {}, "wide": {"tx": {"spacing_wavelengths": spacing}, "snr_db": "3 dB"}}
        vary = {("tx.elements", "rx.elements"): [[2, 2], [3, 2]], "array": sets}
        return linksim.sweep(SMALL, vary, tmp_path)

    runs = sweep([1.25, 1.25])
    assert runs.rate_bps_hz.dims == ("tx.elements,rx.elements", "array", "seed", "frame")
    keys = {"tx.elements": [3, 2], "rx.elements": [3, 2], "tx.spacing_wavelengths": [1.25, 1.25]}
    one = runs.sel({"tx.elements,rx.elements": "[3, 2]", "array": "wide", "seed": 0})
    alone = run(SMALL.replace(keys, snr_db=3))
    assert_same_rows(one, alone, ["rate_bps_hz"])
    assert linksim.summary(one)["rate_mean_bps_hz"] == linksim.summary(alone)["rate_mean_bps_hz"]
    with pytest.warns(LinksimWarning, match="array 'wide' changed, so 2 finished"):
        sweep([1.5, 1.5])


def test_the_command_line_takes_both_kinds_of_axis(cli, in_process):
    SMALL.save("small.toml")
    together = "tx.elements,rx.elements=[2,2],[3,2]"
    sets = "case={plain={}, other={waveform.kind='otfs', snr_db=0}}"
    assert cli("sweep", "small.toml", "-o", "out", "--vary", together, "--vary", sets).code == 0
    last = json.loads(linksim.load("out/point-0003-seed-0.h5").attrs["scenario"])
    assert last["tx"]["elements"] == last["rx"]["elements"] == [3, 2]
    assert (last["waveform"]["kind"], last["snr_db"]) == ("otfs", 0)
    refused = cli("sweep", "small.toml", "-o", "bad", "--vary", sets.replace("'", ""))
    assert refused.code == 1 and "words in quotes" in refused.err


def test_a_run_is_not_written_under_the_name_of_another_format(cli):
    refused = cli("run", "highway", "-o", "out.CSV")
    assert refused.code == 1 and "linksim export out.h5 -o out.CSV" in refused.err
    assert not list(Path().iterdir())


def test_a_grown_axis_takes_a_rounding_error_for_the_same_value(tmp_path, in_process):
    linksim.sweep(SMALL, {"snr_db": [0.1 + 0.2 - 0.3, 0.1 + 0.2]}, tmp_path)
    before = stamps(tmp_path)
    runs = linksim.sweep(SMALL, {"snr_db": [0, 0.3]}, tmp_path)
    assert runs.snr_db.values.tolist() == [0, 0.3] and stamps(tmp_path) == before


def test_an_axis_in_ppm_is_one_of_numbers(tmp_path, in_process):
    runs = linksim.sweep(SMALL, {"link.frequency_offset_hz": ["0.1 ppm"]}, tmp_path)
    assert runs["link.frequency_offset_hz"].item() == pytest.approx(2800)


def test_a_sweep_scores_a_trained_agent_and_resumes_it(tmp_path, in_process):
    scenario = SMALL.replace(duration_s=0.008)
    policy = linksim.MorphingEnv(scenario).policy(lambda seen: np.linspace(-0.2, 0.2, 10))
    vary = {"policy": {"agent": policy, "built-in": None}}
    scored = linksim.sweep(scenario, vary, tmp_path).sel(policy="agent", seed=0)
    assert_same_rows(scored, run(scenario, policy=policy), ["rate_bps_hz"])
    assert scored.tx_shape_m[-1, 0] == pytest.approx(-0.2 * scenario.wavelength_m)
    before = stamps(tmp_path)
    linksim.sweep(scenario, vary, tmp_path)
    assert stamps(tmp_path) == before
