import numpy as np
import pandas as pd
import pytest
from scipy import stats

import linksim
from tests.helpers import listed, scene

NONE = {
    name: []
    for name in ("period_s", "speed_m_s", "morph_speed_m_s", "latency_s", "optimizer", "snr_db")
}


def test_a_small_study_with_every_axis(tmp_path):
    scenario = scene({"control.optimizer": "predictive", "control.period_s": 0.02}, duration_s=0.06)
    axes = {"period_s": [0.06], "speed_m_s": [0], "morph_speed_m_s": [0.05], "latency_s": [0.01]}
    axes |= {"optimizer": ["gradient-warm"], "snr_db": [10]}
    study = linksim.cadence(scenario, tmp_path, seeds=3, axes=axes, keep=0.5, jobs=2)
    assert study["period_s"] == 0.06 and study["conclusion"].startswith("Re-optimise every 60 ms")
    assert (
        len(list(tmp_path.glob("*.png"))) == 7
        and study["conclusion"] in (tmp_path / "report.html").read_text()
    )

    def logs(**keys):
        wanted = study["points"][0]["keys"] | keys
        (point,) = (point for point in study["points"] if point["keys"] == wanted)
        return point, [linksim.load(tmp_path / name) for name in point["logs"]]

    (centre, own), (rigid, flat), (slow, _) = (
        logs(),
        logs(policy="rigid"),
        logs(morph_speed_m_s=0.05),
    )
    for first, second in zip(own, flat, strict=True):
        np.testing.assert_array_equal(first.rigid_rate_bps_hz, second.rate_bps_hz)
    assert (own[0].scatterer_position_m != own[1].scatterer_position_m).all()
    assert not any(log.path_doppler_hz.any() for log in logs(speed_m_s=0)[1])
    gains = [
        float((log.rate_bps_hz - log.rigid_rate_bps_hz)[log.time_s >= 0.02].mean()) for log in own
    ]
    interval = stats.ttest_1samp(gains, 0).confidence_interval()
    assert [centre[f"gain_over_rigid_bps_hz_{end}"] for end in ("low", "high")] == pytest.approx(
        interval
    )
    shares = [point["share_of_ideal_gain"] for point in (rigid, slow, centre)]
    assert shares[0] == 0 < shares[1] < shares[2] < 1.02
    assert len(pd.read_csv(tmp_path / "cadence.csv")) == len(study["points"])
    with pytest.raises(linksim.LinksimError, match="different study"):
        linksim.cadence(scenario, tmp_path, axes=NONE)


def test_with_one_path_morphing_does_not_pay(tmp_path):
    study = linksim.cadence(listed([{"doppler_hz": 3e3}]), tmp_path, seeds=2, axes=NONE, jobs=2)
    assert (
        study["conclusion"].startswith("Morphing does not pay here") and study["period_s"] is None
    )
    assert study["points"][0]["share_of_ideal_gain"] is None


@pytest.mark.parametrize(
    ("scenario", "options", "message"),
    [
        ("paper", {}, "no shape can age"),
        ("highway", {"seeds": 1}, "at least 2"),
        ("highway", {"keep": 90}, "keep is a share"),
        ("highway", {"axes": {"period": [1]}}, "Did you mean period_s"),
        ("highway", {"axes": {"optimizer": ["predict"]}}, "Did you mean predictive"),
        ("highway", {"axes": {"period_s": [0]}}, "greater than 0"),
    ],
)
def test_a_bad_study_is_refused(tmp_path, scenario, options, message):
    with pytest.raises(linksim.LinksimError, match=message):
        linksim.cadence(scenario, tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()
