import json
import re
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

import linksim
from linksim.logs import cadence_tables
from linksim.logs.metrics import formatted, named
from linksim.plots import cadence as figures
from linksim.plots import pages, style
from linksim.studies.cadence import baselines
from linksim.studies.cadence.design import Axes, Design
from linksim.studies.folder import Job
from linksim.studies.parts import Packed
from tests.helpers import listed, run, scene
from tests.studies.test_growth import RELEASED

NONE = {
    name: []
    for name in ("period_s", "speed_m_s", "morph_speed_m_s", "latency_s", "optimizer", "snr_db")
}
SPARSE = {"frame_period_s": 2e-3, "link.feedback_period_s": 2e-3}


def gain_interval(folder, point, flat, name, from_s):
    """Student's interval of the paired gain, straight from the logs."""
    logs = [[linksim.load(folder / path) for path in each["logs"]] for each in (point, flat)]
    gains = [
        float((a[name] - b[name])[a.time_s >= from_s].mean()) for a, b in zip(*logs, strict=False)
    ]
    half = stats.t.ppf(0.975, len(gains) - 1) * np.std(gains, ddof=1) / np.sqrt(len(gains))
    return pytest.approx([np.mean(gains) - half, np.mean(gains) + half], abs=1e-9)


def test_a_small_study_with_every_axis(tmp_path, monkeypatch, in_process):
    monkeypatch.setattr(baselines, "_SCENES", 2)
    monkeypatch.setattr(baselines, "_IDEAL_FRAMES", 10)
    monkeypatch.setattr(style, "save", lambda figure, path, overwrite: path.touch())
    monkeypatch.setattr(pages, "_png", lambda *_: "")
    scenario = scene(SPARSE | {"control.period_s": 0.02}, duration_s=0.1)
    axes = {"period_s": ["10 ms", 0.06], "speed_m_s": [0], "morph_speed_m_s": [0.05]}
    axes |= {"latency_s": np.array([0.01]), "snr_db": [], "optimizer": ["predictive"]}
    study = linksim.cadence(scenario, tmp_path, seeds=np.int64(2), max_seeds=3, axes=axes)
    assert study["seeds"] == [0, 1, 2] and not set(study["seeds"]) & set(study["fitting_seeds"])
    assert study["unjudged_periods_s"] == [0.06] and study["period_s"] != 0.06
    assert "60 ms could not be judged" in study["conclusion"] and "MUSIC" in study["conclusion"]
    assert len(list(tmp_path.glob("*.png"))) >= 9
    assert study["conclusion"].count("\n\n") == 2
    assert study["conclusion"] in (tmp_path / "report.html").read_text(encoding="utf-8")

    def logs(**keys):
        wanted = study["points"][0]["keys"] | keys
        (point,) = (point for point in study["points"] if point["keys"] == wanted)
        return point, [linksim.load(tmp_path / name) for name in point["logs"]]

    (centre, own), (flat, _), wide = logs(), logs(policy="rigid"), study["rivals"]["wide"]
    assert (own[0].scatterer_position_m != own[1].scatterer_position_m).all()
    assert len({round(float(log.update_requested_s[1]), 3) for log in own}) == 3
    assert not any(log.path_doppler_hz.any() for log in logs(speed_m_s=0)[1])
    for point in (centre, *study["rivals"].values()):
        ends = [point[f"gain_over_rigid_bps_hz_{end}"] for end in ("low", "high")]
        assert ends == gain_interval(tmp_path, point, flat, "rate_bps_hz", 0.02)
    assert wide["found_share"] < flat["found_share"] and not wide["travel_m"]
    assert flat["share_of_ideal_gain"] == 0 < centre["share_of_ideal_gain"] < 1.02
    assert len(pd.read_csv(tmp_path / "cadence.csv")) == len(study["points"]) + 5

    ax = figures.rate_against_period(study, Figure().add_subplot())
    (_, low), (_, high) = ax.containers[-1][2][0].get_segments()[1]
    assert f"{(low + high) / 2:.2f} ± {(high - low) / 2:.2f}" == cadence_tables.brief(study)[2][1]
    with pytest.raises(linksim.LinksimError, match="different study"):
        linksim.cadence(scenario, tmp_path, axes=NONE)


def test_with_one_path_morphing_does_not_pay(tmp_path, quick_cadence, capsys):
    scenario = listed([{"doppler_hz": 3e3}], SPARSE)
    study = linksim.cadence(scenario, tmp_path, seeds=2, axes=NONE, progress=lambda *_: None)
    assert study["conclusion"].startswith("Morphing does not pay here")
    assert study["period_s"] is None and study["points"][0]["share_of_ideal_gain"] is None
    assert study["seeds"] == [0, 1] and study["movement"] is None
    assert "no room to slide" in study["notes"][-1]
    assert re.fullmatch(r"This study should take about \d+ min.*\n", capsys.readouterr().err)


def test_a_coded_study_of_an_own_optimiser_resumes_until_it_changes(tmp_path, quick_cadence):
    scenario = scene(SPARSE | {"link.coding": "ldpc", "waveform.size": 32}, duration_s=0.04)
    scenario = scenario.replace({"rx.elements": [2, 2]})

    def study(share):
        def bend(problem):
            return share * problem.bounds_m[:, 1] * (np.arange(8) % 2)

        options = {"seeds": 2, "max_seeds": 2, "axes": NONE}
        result = linksim.cadence(scenario, tmp_path, optimizer=bend, **options)
        log = linksim.load(path := tmp_path / result["points"][0]["logs"][0])
        assert log.rx_shape_m[-1, 1] == pytest.approx(share * scenario.wavelength_m)
        return result, path.stat().st_mtime_ns

    first, stamp = study(0.5)
    centre, (flat,) = first["points"][0], cadence_tables.group(first, "flat")
    assert first["measure"] == "goodput" and centre["keys"]["optimizer"] == "bend"
    ends = [centre[f"goodput_gain_bps_hz_{end}"] for end in ("low", "high")]
    assert ends == gain_interval(tmp_path, centre, flat, "goodput_bps_hz", 0.02)
    assert study(0.5) == (first, stamp)
    with pytest.warns(linksim.LinksimWarning, match="parts changed"):
        study(0.25)


def test_the_rivals_are_the_best_of_their_kind():
    """Two still paths on one tap. A flat pair of elements tells them apart best at one spacing."""
    paths = [
        {"aoa_azimuth_deg": angle, "aod_azimuth_deg": angle, "doppler_hz": doppler_hz}
        for angle, doppler_hz in ((90, 0), (np.degrees(np.arccos(0.4)), 700))
    ]
    keys = {"tx.elements": [2, 1], "rx.elements": [2, 1], "metrics": ["rate"]}
    keys |= {f"{end}.morph_range_wavelengths": [-2, 2] for end in ("tx", "rx")}
    scenario = listed(paths, keys)
    wide, fixed = (
        best([Job(scenario)], 0) for best in (baselines.best_spacing, baselines.best_shape)
    )
    assert wide["tx.spacing_wavelengths"] == [0.5 / 0.4] * 2
    for changes in (wide, fixed):
        rate = run(scenario.replace(changes)).rate_bps_hz.mean()
        assert float(rate) == pytest.approx(2 * np.log2(1 + 10 * 4 / 2), rel=1e-3)


def test_a_scenario_that_slides_on_a_free_layout_meets_rivals_with_the_same_errors(
    tmp_path, quick_cadence
):
    """The paths lie evenly about the normal, so morphing changes nothing and sliding can."""
    paths = [
        {"aoa_azimuth_deg": angle, "aod_azimuth_deg": angle, "doppler_hz": doppler_hz}
        for angle, doppler_hz in ((60, 0), (120, 700))
    ]
    keys = SPARSE | {"link.streams": 2, "link.frequency_offset_hz": 300, "duration_s": 0.04}
    for end in ("tx", "rx"):
        keys |= {
            f"{end}.layout_wavelengths": [[0, 0], [1.2, 0]],
            f"{end}.slide_wavelengths": [0.3, 0],
            f"{end}.morph_range_wavelengths": [0, 0],
            f"{end}.position_error_wavelengths": 0.004,
        }
    scenario = listed(paths, keys | {"control.optimizer": "multistart"})
    study = linksim.cadence(scenario, tmp_path, seeds=3, max_seeds=3, axes=NONE)
    movement, (flat,) = study["movement"], cadence_tables.group(study, "flat")
    assert not study["failures"] and list(study["rivals"]) == ["wide", "fixed", "compact"]
    assert (movement["pays"], movement["better"]) == (["sliding"], "sliding")
    assert movement["morphing"]["movement_gain_bps_hz"] == pytest.approx(0, abs=1e-6)
    for point in (movement["sliding"], study["rivals"]["fixed"], study["rivals"]["wide"]):
        assert point["rate_mean_bps_hz"] == pytest.approx(2 * np.log2(1 + 10 * 4 / 2), rel=3e-3)
    assert flat["share_of_ideal_gain"] == pytest.approx(0, abs=1e-9)
    assert "±0.3 λ at 1.07 m/s" in study["conclusion"]
    assert study["conclusion"].endswith("Morphing does not pay. Sliding pays.")


def test_the_built_in_optimisers_get_separate_boxes_where_the_users_overlap():
    keys = {"tx.spacing_wavelengths": [1, 1], "tx.slide_wavelengths": [2, 0.1]}
    scenario = scene(keys)
    design = Design(scenario, Axes.of(scenario, {}, {"optimizer": Packed.of("optimizer", abs)}, {}))
    theirs = replace(design.centre, optimizer="gradient")
    assert design.job(design.centre, 0).scenario.tx.slide_wavelengths == (2, 0.1)
    assert design.job(theirs, 0).setup().scenario.tx.slide_wavelengths == (0.25, 0.1)


def test_the_street_gets_periods_for_its_slow_actuator_and_runs_no_array_twice():
    scenario = linksim.Scenario.load("street")
    design = Design(scenario, Axes.of(scenario, {}, {}, {}))
    assert [each.period_s for each in design.periods] == [0.02, 0.05, 0.1]
    assert design.first_alike(design.movements["morphing"]) == design.centre
    assert len(set(map(design.first_alike, design.variants))) == 8
    sliding = design.job(design.movements["sliding"], 1).scenario.rx
    assert (sliding.slide_wavelengths, sliding.morph_range_wavelengths) == ((0.25, 0.25), (0, 0))


def test_tables_and_figures_neither_hide_errors_nor_flatter_a_share():
    assert formatted({"bler": 2 / 5000, "block_errors": 2}, "bler") == "0.0004"
    name = "share_of_best_gain"
    points = [
        {"keys": {"optimizer": "a", "period_s": period_s}} | named(name, interval)
        for period_s, interval in ((0.01, (1, 1, 1)), (0.02, (0.95, None, 1)))
    ]
    assert "no lower end" in formatted(points[1], name)
    study = {"points": points, "groups": {"verdict": [0, 1]}, "keep": 0.9}
    ax = figures.share_against_period(study, Figure().add_subplot())
    assert ax.collections[-1].get_segments()[0].tolist() == [[20, 0], [20, 0.95]]


def test_in_renewing_traffic_only_the_verdict_and_named_axes_get_long_runs():
    scenario = linksim.Scenario.load("traffic")
    design = Design(scenario, Axes.of(scenario, {"latency_s": [0.01]}, {}, {}))
    assert [each.period_s for each in design.periods] == [0.01, 0.02, 0.05, 0.1, 0.2]
    assert design.counted_from_s(design.centre) == pytest.approx(0.2)
    lengths = {name: {each.duration_s for each in group} for name, group in design.groups.items()}
    assert lengths["latency_s"] == lengths["period"] == {1} and lengths["speed_m_s"] == {0.2}


def test_a_released_study_opens_and_is_set_aside_when_run_again(tmp_path, cli, quick_cadence):
    folder = shutil.copytree(Path(__file__).parent / "released/cadence", tmp_path / "old")
    old = json.loads((folder / "cadence.json").read_text())
    assert "gradient every 20 ms" in cli("summary", folder).out
    scenario = RELEASED.replace({"control.policy": "periodic"}, duration_s=0.04)
    with pytest.warns(linksim.LinksimWarning) as caught:
        new = linksim.cadence(scenario, folder, seeds=2, max_seeds=2, axes=NONE)
    assert "An earlier linksim" in str(caught[0].message)
    assert linksim.summary(folder / "earlier-1") == old
    assert old.keys() <= new.keys() and old["groups"].keys() <= new["groups"].keys()
    assert old["points"][0].keys() <= new["points"][0].keys()


def test_the_terminals_table_stays_small_however_many_periods_there_are():
    def point(**keys):
        names = "gain_over_rigid_bps_hz", "lead_bps_hz", "share_of_best_gain", "rate_mean_bps_hz"
        ends = {"": 0.5, "_low": 0.001, "_high": 0.999}
        keys = {"policy": "periodic", "optimizer": "long" * 20, "period_s": 0.01234} | keys
        values = {name + end: ends[end] for name in names for end in ends}
        return values | {"keys": keys, "logs": [keys]}

    wide = {f"{end}.spacing_wavelengths": [1.25, 1.25] for end in ("tx", "rx")}
    wide |= {f"{end}.morph_range_wavelengths": [-0.375, 0.375] for end in ("tx", "rx")}
    rivals = {name: point(policy="rigid", array=name) for name in ("compact", "wide", "fixed")}
    study = {
        "scenario": scene().to_dict(),
        "points": [*(point(period_s=n / 777) for n in range(1, 41)), point(policy="rigid")],
        "groups": {"verdict": range(40), "flat": [40]},
        "rivals": rivals,
        "morphing_wide": point(array="wide", **wide),
        "movement": {kind: point(array=kind, **wide) for kind in ("morphing", "sliding")},
        "period_s": 30 / 777,
    }
    table = cadence_tables.brief(study)
    assert len(table) < 20 and any("38.61 ms" in row[0] for row in table)
    assert sum(max(map(len, column)) + 2 for column in zip(*table, strict=True)) <= 102


@pytest.mark.parametrize(
    ("scenario", "options", "message"),
    [
        ("paper", {}, "no shape can age"),
        ("highway", {"seeds": 1}, "at least 2"),
        ("highway", {"keep": 90}, "keep is a share"),
        ("highway", {"axes": {"period": [1]}}, "Did you mean period_s"),
        ("highway", {"axes": {"optimizer": ["predict"]}}, "Did you mean predictive"),
        ("highway", {"axes": {"period_s": [0]}}, "greater than 0"),
        ("highway", {"optimiser": abs}, "Did you mean optimizer"),
    ],
)
def test_a_bad_study_is_refused(tmp_path, scenario, options, message):
    with pytest.raises(linksim.LinksimError, match=message):
        linksim.cadence(scenario, tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()
