"""Reading, changing and refusing scenarios."""

import pickle
import shutil
from types import SimpleNamespace

import numpy as np
import pytest

import linksim
from linksim import LinksimError, LinksimWarning, Scenario
from linksim.scenario.dotted import parse_values
from linksim.scenario.storage import preset_text
from tests.helpers import listed, run, scene

REFUSED = [
    ({"snr_bd": 3}, "snr_bd is not a key. Did you mean snr_db?"),
    ({"control.period": 1}, "Did you mean control.period_s?"),
    ({"period_s": 1}, "Did you mean control.period_s?"),
    ({"contol.policy": "rigid"}, "Did you mean control?"),
    ({"channel.scatterers.0.velocity": [1, 0, 0]}, "velocity_m_s"),
    ({"waveform.kind": "afmd"}, "Did you mean afdm?"),
    ({"snr_db": float("nan")}, "snr_db = nan: must be a finite number"),
    ({"snr_db": "10"}, "snr_db"),
    ({"seed": True}, "seed = true"),
    ({"duration_s": -1}, "duration_s = -1: must be greater than 0"),
    ({"tx.elements": [2]}, "tx.elements"),
    ({"tx.normal": [0, 0, 1]}, "Set tx.up"),
    ({"tx.morph_range_wavelengths": [1, -1]}, "the smaller first"),
    ({"rx.morph_range_wavelengths": [0.5, 1]}, "must include 0"),
    ({"link.streams": 5}, "more than the 4 elements of tx.elements"),
    ({"frame_period_s": 1e-6}, "shorter than a frame, which lasts 1.2e-06 s"),
    ({"channel.delays": "fractional"}, "tails included.*Set waveform.prefix to 13"),
    ({"waveform.prefix": 17}, "longer than waveform.size"),
    ({"waveform.kind": "otfs", "waveform.delay_bins": 5}, "must divide"),
    ({"channel.scatterers.1.position_m": [0, 0, 0]}, "'scatterer 1' comes within .* tx array"),
    (
        {"channel.scatterers.0": {"position_m": [-1.01, 60, 0], "velocity_m_s": [200, 0, 0]}},
        "rx array",
    ),
    ({"channel.scatterers": [], "channel.kind": "scatterers"}, "has no path"),
    ({"channel.scatterers.7.name": "x"}, "has 3 entries"),
    ({"duration_s": 1e6}, "too long"),
    ({"rx.elements": [40, 40]}, "limit is 1024"),
    ({"control.csi": "estimated", "link.csi": "perfect"}, "needs pilots"),
    ({"waveform": "OTFS"}, 'Did you mean waveform.kind = "otfs"'),
    ({"control.snr_db": 3}, r"move it above the first \[table\] heading"),
    ({"carrier_hz": 28}, 'in hertz: give a unit, as in "28 MHz"'),
    ({"rx.shape_wavelengths": [0, 0.5]}, "has 2 values, but rx.elements makes 6"),
    ({"tx.shape_wavelengths": [0, 0, 1.5, 0]}, r"shape_wavelengths\[2\] = 1.5 is outside"),
    ({"channel": {"model": "A", "delay_spread_s": 30}}, "no waveform.prefix.*30 ns is 30e-9"),
    ({"channel": {"paths": [{"delay_s": 1e15}]}}, "no waveform.prefix.*is in seconds"),
    ({"channel": {"max_range_m": 1e6}, "control.policy": "rigid"}, "is in metres"),
    ({"rx.track": "bus"}, r"needs \[channel.tracks\]"),
    (
        {
            "waveform.size": 16384,
            "waveform.prefix": 8000,
            "frame_period_s": 0.01,
            "control.period_s": 1,
        }
        | {
            "channel": {"max_range_m": 1e5, "path_count": 4, "azimuth_deg": [0, 180]},
            "control.policy": "rigid",
        },
        "GB of memory",
    ),
]


@pytest.mark.parametrize(("keys", "message"), REFUSED, ids=lambda value: str(value)[:30])
def test_bad_input_is_refused_before_the_run(keys, message):
    with pytest.raises(LinksimError, match=message):
        linksim.Simulation(scene(keys))


HALF = {"paths": [{"delay_s": 25e-9}], "delays": "fractional", "filter_taps": 8}
WARNED = [
    ({"waveform.prefix": 1}, "Set waveform.prefix to 2 or more"),
    ({"control.period_s": 20}, 'optimised only once.*did you mean "20 ms"'),
    ({"control.period_s": 1e-7}, "Even a frame lasts"),
    ({"tx.shape_wavelengths": [0, 1, 0, 0], "control.policy": "ideal"}, "no effect"),
    ({"channel": {"traffic": {"count": 2, "route_m": 9}}}, "route_m: no effect"),
    ({"channel": HALF, "link.streams": 1}, "half a sample late.*subcarrier N / 2"),
    ({"channel": HALF | {"paths": [{}, *HALF["paths"]]}}, "half a sample late"),
    ({"channel": {"model": "A"}, "metrics": []}, '30 ns into 34.8.*"fractional"'),
    ({"channel": {"delay_spread_s": 1e-8}, "metrics": []}, "10 ns into 1[34]"),
    ({"channel": {"delay_spread_s": 1e-9}, "metrics": []}, "1 ns into 0 ns"),
    ({"waveform": {"size": 2}, "metrics": ["angles"]}, "too few for 3 sources"),
]


@pytest.mark.parametrize(("keys", "message"), WARNED, ids=lambda value: str(value)[:30])
def test_doubtful_input_gets_one_warning_before_the_run(keys, message):
    with pytest.warns(LinksimWarning, match=message) as caught:
        linksim.Simulation(scene(keys))
    assert len(caught) == 1


def test_a_half_sample_delay_is_harmless_beside_a_path_that_carries_the_stream():
    channel = HALF | {"paths": [{}, *HALF["paths"]]}
    keys = {"channel": channel, "link.streams": 1, "metrics": ["errors"], "snr_db": 60}
    assert not run(scene(keys | {"control.policy": "rigid"})).bit_errors.any()


def test_a_delay_that_outgrows_the_prefix_late_is_warned_of_at_once():
    with pytest.warns(LinksimWarning, match=r"Set waveform.prefix"):
        linksim.Simulation(scene(duration_s=0.7))


def test_a_run_beyond_the_free_disk_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=1000))
    with pytest.raises(LinksimError, match="Lower duration_s"):
        linksim.Simulation(scene()).run(tmp_path / "run.h5")
    assert not list(tmp_path.iterdir())


def test_more_streams_than_paths_warn_once_at_the_callers_line():
    with pytest.warns(LinksimWarning, match="link.streams = 2 is more than the 1 path") as caught:
        linksim.Simulation(listed([{}], {"link.streams": 2})).run()
    assert [warning.filename for warning in caught] == [__file__]


def test_a_trajectory_whose_velocity_is_not_its_slope_is_refused():
    def state(time_s):
        return [5, 30, 0] + time_s[:, None] * [100, 0, 0], np.zeros((len(time_s), 3))

    with pytest.raises(LinksimError, match="'car' gives the velocity"):
        run(scene(), trajectories={"car": SimpleNamespace(state=state)})


def test_the_defaults_are_the_papers_table():
    scenario = Scenario()
    assert (scenario.carrier_hz, scenario.bandwidth_hz, scenario.max_speed_m_s) == (28e9, 20e6, 208)
    assert (scenario.tx.elements, scenario.link.streams, scenario.waveform.size) == ((2, 2), 4, 64)
    assert scenario.waveform.c1 == 3 / 128 and scenario.waveform.c2 == 1 / (np.pi * 64**2)


def test_derived_defaults_follow_a_change_and_given_values_do_not():
    assert Scenario().replace({"waveform.size": 1024}).waveform.c1 == 5 / 2048
    assert Scenario(waveform={"c1": 0.1}).replace({"waveform.size": 1024}).waveform.c1 == 0.1


def test_a_scenario_survives_saving_and_pickling(tmp_path):
    scenario = scene({"channel.scatterers.0.name": 'Züge "<&>"'})
    scenario.save(tmp_path / "a.toml")
    assert Scenario.load(tmp_path / "a.toml") == scenario == pickle.loads(pickle.dumps(scenario))
    with pytest.raises(LinksimError, match="exists"):
        scenario.save(tmp_path / "a.toml")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be"])
def test_toml_saved_on_windows(tmp_path, encoding):
    (tmp_path / "a.toml").write_bytes(preset_text("highway").replace("\n", "\r\n").encode(encoding))
    assert Scenario.load(tmp_path / "a.toml") == Scenario.load("highway")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("seed = 1\nsnr_db = 1,5", "line 2"),
        ('[channel.tracks]\nfile = "C:\\Users\\a.csv"', "single quotes"),
        ("carrier_hz = 28 GHz", "carrier_hz = 28 GHz\n.*needs quotes"),
        ("seed =\N{NO-BREAK SPACE}1", "no-break space"),
        ("", "no keys"),
    ],
)
def test_broken_toml_names_its_line(tmp_path, content, message):
    (tmp_path / "a.toml").write_text(content, "utf-8")
    with pytest.raises(LinksimError, match=message):
        Scenario.load(tmp_path / "a.toml")


def test_a_data_file_lies_beside_its_scenario(tmp_path):
    (tmp_path / "a.toml").write_text("[channel.tracks]\nfile = 'in\\cars.csv'")
    assert Scenario.load(tmp_path / "a.toml").channel.tracks.file == str(tmp_path / "in/cars.csv")


def test_lists_of_values_on_the_command_line():
    assert parse_values('1,2.5, one-tap,[2, 2],[4,4],"a,b",true') == [
        1,
        2.5,
        "one-tap",
        [2, 2],
        [4, 4],
        "a,b",
        True,
    ]
