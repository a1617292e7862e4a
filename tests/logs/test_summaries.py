"""Summaries of coded links, of links that must acquire, and of selections from a sweep."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure
from scipy.stats import binomtest, ttest_1samp

import linksim
from linksim import LinksimError
from linksim.errors import collected_warnings
from linksim.logs import tables
from linksim.logs.export import export
from linksim.logs.metrics import formatted, named, over_seeds
from linksim.logs.selection import one_run, parts_of, scenario_of
from tests.helpers import run, scene, studies_on_a_thread

CODED = {"link.coding": "ldpc", "link.mcs": 11, "waveform.size": 32}
METRICS = ["rate", "rigid_rate", "rigid_goodput", "errors"]


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    path = tmp_path_factory.mktemp("coded") / "run.h5"
    linksim.Simulation(scene(CODED, snr_db=-4, metrics=METRICS)).run(path)
    return path


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Its runs differ in their datasets, their elements and their number of frames."""
    folder = tmp_path_factory.mktemp("sweep") / "runs"
    vary = {
        "metrics": [["rate"], ["rate", "rigid_rate", "errors", "angles"]],
        "rx.elements": [[3, 2], [3, 3]],
        "duration_s": [0.002, 0.005],
    }
    with studies_on_a_thread():
        linksim.sweep(scene(snr_db=-8), vary, folder, seeds=2)
    return folder


def with_tracking(path, tracking):
    return linksim.load(path).assign(tracking=("frame", np.array(tracking, "i1")))


def test_a_coded_summary_equals_the_plain_arithmetic(path):
    log, results = linksim.load(path), linksim.summary(path)
    lost = int((errors := log.block_error.values).sum())
    expected = {
        "goodput_mean_bps_hz": log.payload_bits.values @ (1 - log.block_error.values) / 40 / 40,
        "goodput_gain_bps_hz": np.mean(log.goodput_bps_hz.values - log.rigid_goodput_bps_hz.values),
        "blocks": 40,
        "block_errors": lost,
        "bler": lost / 40,
        "mcs_mean": 11,
        "outage": np.mean(32 * log.beamformed_rate_bps_hz.values < log.payload_bits.values),
    }
    assert 0 < lost < 40 and results["outage_bps_hz"] is None
    assert {name: results[name] for name in expected} == pytest.approx(expected)
    exact = binomtest(lost, 40).proportion_ci()
    # Near 1, Student's high end lies above Clopper and Pearson's, and the interval holds both.
    ends = exact.low, max(exact.high, ttest_1samp(errors, 0).confidence_interval().high)
    assert (results["bler_low"], results["bler_high"]) == pytest.approx(ends, abs=0.02)
    assert linksim.summary(log, outage_bps_hz=100)["outage"] == 1


def test_tables_and_exports_lead_with_goodput(path, tmp_path):
    results = linksim.summary(path)
    names = [row[1] for row in tables.table(results)]
    assert names[1] == "goodput" and names.index("block error rate") < 6
    assert "bit error rate before decoding" in names and "throughput" not in names
    point = {"keys": {}} | over_seeds([results, results])
    headings = tables.table({"vary": [], "points": [point]})[0]
    assert headings[1].startswith("goodput") and point["blocks"] == 80
    export(path, tmp_path / "a.csv")
    assert list(pd.read_csv(tmp_path / "a.csv"))[2:5] == [
        "goodput_bps_hz",
        "rigid_goodput_bps_hz",
        "block_error",
    ]


def test_a_users_metric_may_bear_a_coded_links_name():
    own = dict.fromkeys(("goodput_bps_hz", "target_id"), lambda frames: frames.time_s)
    results = linksim.summary(run(scene(metrics=["rate"]), metrics=own))
    assert not {"goodput_mean_bps_hz", "target_missed_share"} & set(results)


def test_acquisition_is_left_out_of_the_link_and_its_twin_but_a_later_loss_is_not(path):
    log = with_tracking(path, [0] * 8 + [1] * 12 + [0] * 5 + [1] * 15)
    results, plain = (
        linksim.summary(log),
        linksim.summary(linksim.load(path).isel(frame=slice(8, None))),
    )
    for name in ("goodput_mean_bps_hz", "rigid_goodput_mean_bps_hz", "bler", "ber", "outage"):
        assert results[name] == plain[name]
    assert (results["frames"], results["blocks"], results["acquisition_s"]) == (40, 32, 0.002)
    assert "2 ms to acquire" in tables.notes(results)[-1]
    assert linksim.summary(log.isel(frame=slice(20, None)))["blocks"] == 20


def test_a_link_that_never_acquires_counts_whole_and_says_so(path):
    never = linksim.summary(with_tracking(path, [0] * 40))
    assert (never["blocks"], never["acquired"], never["acquisition_s"]) == (40, False, None)
    assert "never acquired" in tables.notes(never)[-1]
    point = over_seeds([never, linksim.summary(with_tracking(path, [0] * 4 + [1] * 36))])
    assert (point["blocks"], point["runs_not_acquired"], point["acquisition_s"]) == (76, 1, 0.001)
    assert "1 run(s) never" in " ".join(tables.notes({"points": [point]}))


def test_no_errors_read_as_a_count_and_never_as_a_bound():
    results = linksim.summary(run(scene(CODED, snr_db=40, metrics=["errors"])))
    point = over_seeds([results, results])
    assert results["bler"] == 0 < point["bler_high"] < results["bler_high"]
    assert formatted(point, "bler") == "0 in 80 blocks"
    assert formatted(point, "ber") == f"0 in {point['bits']:,} bits"


def test_a_loaded_sweep_and_its_selections_give_the_folders_metrics(folder):
    runs, whole = linksim.load(folder), linksim.summary(folder)
    assert json.dumps(linksim.summary(runs)) == json.dumps(whole)
    assert linksim.summary(runs.sel(duration_s=0.002))["points"] == whole["points"][::2]
    point = runs.isel({"metrics": 1, "rx.elements": 0, "duration_s": 0})
    assert linksim.summary(point)["ber"] == whole["points"][4]["ber"] > 0
    one = linksim.summary(point.sel(seed=1))
    assert one == linksim.summary(folder / "point-0004-seed-1.h5")


def test_a_selection_of_frames_or_a_copy_of_a_sweep_is_summarised(folder, tmp_path):
    runs = linksim.load(folder).sel(duration_s=0.005).isel({"metrics": 0, "rx.elements": 1})
    late = runs.isel(frame=slice(10, None))
    late.to_netcdf(tmp_path / "late.nc")
    for source in (late, tmp_path / "late.nc"):
        results = linksim.summary(source)
        assert results["rate_mean_bps_hz"] == pytest.approx(float(late.rate_bps_hz.mean()))
        assert results["frames"] == 20 and "ber" not in results


def test_a_selection_has_its_page_and_a_selected_run_its_plots(folder, tmp_path, monkeypatch):
    monkeypatch.setattr("linksim.plots.pages._png", lambda *_: "")
    short = linksim.load(folder).sel(duration_s=0.002).isel({"metrics": 0, "rx.elements": 0})
    linksim.plots.report(short, tmp_path / "a.html")
    assert "2 ms, seeds 0 to 1." in (tmp_path / "a.html").read_text(encoding="utf-8")
    lines = linksim.plots.elements(short.sel(seed=0), Figure().add_subplot()).lines
    assert np.shape([line.get_xydata() for line in lines]) == (6, 8, 2)


def test_what_is_no_longer_a_set_of_runs_is_refused(folder):
    runs = linksim.load(folder)
    for spoilt in (runs.mean("seed"), runs.isel(frame=0), runs.sel(duration_s=0.002, drop=True)):
        with pytest.raises(LinksimError, match=r"\.sel\(\)"):
            linksim.summary(spoilt)


def test_a_masked_or_transposed_sweep_is_summarised_as_a_slice_is(folder):
    runs = linksim.load(folder).sel(duration_s=0.005).isel({"metrics": [1]})
    sliced = linksim.summary(runs.isel(frame=slice(9, None)))["points"]
    for masked in (runs.where(runs.time_s > 0.0021), runs.where(runs.frame > 8).transpose()):
        for point, expected in zip(linksim.summary(masked)["points"], sliced, strict=True):
            assert point.pop("keys") == expected["keys"]
            assert point == pytest.approx({name: expected[name] for name in point})
            assert point["frames"] == 22 and point["travel_m"] > 0


def test_each_run_of_joined_sweeps_keeps_its_own_scenario_and_parts(tmp_path, in_process):
    def swept(name, modulation, snrs_db, **parts):
        keys = {"link.modulation": modulation, "link.streams": 4, "control.policy": "rigid"}
        scenario = scene(keys, metrics=["rate"], duration_s=0.001)
        with collected_warnings():
            return linksim.sweep(scenario, {"snr_db": snrs_db}, tmp_path / name, jobs=1, **parts)

    def outages(runs):
        return [point["outage"] for point in linksim.summary(runs)["points"]]

    qpsk, more = swept("a", "qpsk", [5]), swept("b", "qpsk", [-20, -10])
    qam = swept("c", "16qam", [5], waveform=linksim.OTFS(4, 4))
    assert (outages(qpsk), outages(qam)) == ([0], [1])
    assert outages(xr.concat([more, qpsk], "snr_db", data_vars="all", join="outer")) == [1, 1, 0]
    both = xr.concat([qpsk, qam], pd.Index(["4", "16"], name="order"), data_vars="all")
    both.to_netcdf(tmp_path / "both.nc")
    for joined in (both, linksim.load(tmp_path / "both.nc")):
        assert outages(joined) == [0, 1] and outages(joined.sel(order="16")) == [1]
    assert linksim.summary(both)["points"][1]["keys"] == {"snr_db": 5, "order": "16"}
    second = one_run(both.sel(order="16"))
    assert scenario_of(second).link.modulation == "16qam" and list(parts_of(second)) == ["waveform"]
    assert not parts_of(one_run(both.sel(order="4")))


def test_outage_is_judged_through_the_precoder_or_left_out_with_the_reason():
    keys = {"tx.elements": [8, 8], "control.policy": "rigid", "link.streams": "adaptive"}
    keys |= {"link.mcs": "adaptive", "link.ack_delay_s": 0}
    log = run(scene(CODED | keys, snr_db=-20, metrics=["rate"]))
    results = linksim.summary(log)
    assert results["goodput_mean_bps_hz"] > results["rate_mean_bps_hz"]
    assert results["outage"] <= results["bler"] < 0.3
    assert results["goodput_mean_bps_hz"] < results["beamformed_rate_mean_bps_hz"]
    released = linksim.summary(log.drop_vars("beamformed_rate_bps_hz"))
    assert released["outage"] is None and "Outage is left out" in tables.notes(released)[0]


def test_pure_noise_has_no_throughput_and_a_faint_signal_is_told_its_bias():
    quiet = scene({"control.policy": "rigid"}, metrics=["errors"], duration_s=0.05)
    noise, faint = (run(quiet.replace(snr_db=snr_db)) for snr_db in (-60, -25))
    assert noise.throughput_bps_hz.mean() == pytest.approx(1 / (2 * np.log(2)) / 24, rel=0.3)
    assert linksim.summary(noise)["throughput_mean_bps_hz"] == 0
    results = linksim.summary(faint)
    assert results["throughput_mean_bps_hz"] == faint.throughput_bps_hz.mean()
    assert "up to 0.03 is chance" in tables.run_rows(results)["link"]["throughput_mean_bps_hz"][1]


def test_an_interval_stays_within_its_metrics_range():
    runs = [
        {"frames": 1, "outage": x, "travel_m": x, "gain_over_rigid_bps_hz": x} for x in (0.2, 0.4)
    ]
    point = over_seeds(runs)
    assert (point["outage_low"], point["outage_high"], point["travel_m_low"]) == (0, 1, 0)
    assert point["gain_over_rigid_bps_hz_low"] == pytest.approx(0.3 - 12.706 * 0.1, abs=1e-3)


@pytest.mark.parametrize(
    ("name", "interval", "text"),
    [
        ("bler", (2 / 5000, None, None), "0.0004"),
        ("outage", (2 / 5000, None, None), "0.04%"),
        ("outage", (0.0, None, None), "0.0%"),
        ("found_share", (0.9998, None, None), "99.98%"),
        ("outage", (0.1, -0.05, 0.25), "10.0% (0.0 to 25.0)"),
        ("outage", (0.3, 0.2, 0.4), "30.0% ± 10.0%"),
        ("share_of_ideal_gain", (0.75, -1.54, 3.04), "uncertain"),
        ("gain_over_rigid_bps_hz", (2.56, -0.05, 5.17), "2.56 ± 2.61"),
    ],
)
def test_a_number_is_written_so_that_it_cannot_mislead(name, interval, text):
    assert formatted(named(name, interval), name) == text
