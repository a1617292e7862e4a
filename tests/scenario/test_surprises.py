"""Settings that do something else than they seem to, and slips that once gave raw errors."""

import pytest

import linksim
from linksim import LinksimError, LinksimWarning, Scenario, Simulation
from tests.helpers import listed, scene


def test_a_whole_table_names_the_keys_that_it_resets():
    table = {"control": {"period_s": 0.01}}
    for change in (Scenario.load("traffic").replace, lambda keys: Scenario.load("traffic", keys)):
        with pytest.warns(LinksimWarning, match="resets control.optimizer, control.latency_s"):
            assert change(table).control.optimizer == "gradient"
    assert Scenario().replace(table).control.period_s == 0.01
    assert Scenario.load("traffic", {"control.period_s": 0.01}).control.optimizer == "predictive"


def test_a_key_that_adds_traffic_to_a_scene_says_so():
    with pytest.warns(LinksimWarning, match=r"new table \[channel.traffic\], which adds 5"):
        Scenario.load("highway", {"channel.traffic.speed_m_s": 30})
    assert Scenario.load("highway", {"channel.traffic": {"count": 2}}).channel.traffic.count == 2
    assert Scenario().replace({"channel.traffic.count": 2}).channel.kind == "scatterers"


@pytest.mark.parametrize(
    ("scenario", "key", "value"),
    [
        (Scenario(metrics=["rate"]), "rx.normal", [1, 0, 0]),
        (Scenario(metrics=["rate"]), "rx.velocity_m_s", [30, 0, 0]),
        (listed([{}]), "tx.position_m", [0, 0, 6]),
        (listed([{}]), "tx.up", [1, 0, 0]),
        (scene(), "rx.track_offset_m", [0, 0, 1]),
        (scene(), "channel.filter_taps", 4),
        (scene(), "channel.scatterers[1].rcs_m2", 10),
    ],
)
def test_a_key_that_the_channel_ignores_is_warned_of(scenario, key, value):
    with pytest.warns(LinksimWarning) as caught:
        Simulation(scenario.replace({key: value}))
    assert str(caught[0].message).startswith(f"{key}: no effect")


@pytest.mark.parametrize(
    ("slip", "cure"),
    [
        (lambda: Scenario("highway"), "Scenario.load"),
        (lambda: setattr(scene(), "snr_db", 5), "replace"),
        (lambda: setattr(scene().control, "period_s", 5), "replace"),
        (lambda: Simulation(scene(), metrics=["rate"]), r"replace\(metrics"),
        (lambda: Simulation(scene(), channel="cdl"), "subclass of linksim.Channel"),
        (lambda: scene({"channel.scatterers.0.rcs_m2": "10.5"}), "m2, cm2, dBsm"),
    ],
)
def test_a_slip_is_told_its_cure(slip, cure):
    with pytest.raises(LinksimError, match=cure):
        slip()


def test_a_run_of_a_sweep_keeps_its_own_waveform(tmp_path, in_process):
    runs = linksim.sweep(scene(duration_s=1e-3), {}, tmp_path, waveform=linksim.AFDM(16))
    with pytest.raises(LinksimError, match="waveform of its own"):
        linksim.effective_channel(runs.isel(seed=0), 0)
