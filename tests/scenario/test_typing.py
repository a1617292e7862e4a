"""Units, letter case, ranges and the subcarrier spacing, as users type them."""

import numpy as np
import pytest
import xarray as xr

from linksim import LinksimError, Scenario, Simulation
from linksim.logs.selection import scenario_of
from linksim.scenario.dotted import all_keys, get_key, parse_value, parse_values
from linksim.scenario.scenario import stored_value
from linksim.scenario.values import dimension_of
from tests.helpers import scene

SPACING = "waveform.subcarrier_spacing_hz"
TYPED = [
    ("carrier_hz", "3.5 GHz", 3.5e9),
    ("bandwidth_hz", "30.72mhz", 30.72e6),
    ("max_speed_m_s", "540 km/h", 150.0),
    ("control.period_s", "20ms", 0.02),
    ("frame_period_s", "100\N{NO-BREAK SPACE}\N{MICRO SIGN}s", 1e-4),
    ("snr_db", "\N{MINUS SIGN}3 dB", -3.0),
    ("tx.position_m", ["1 km", 2, "10 ft"], [1000, 2, 3.048]),
    ("rx.spacing_wavelengths", ["1 λ", "2 wavelengths"], [1, 2]),
    ("sensing.zenith_deg", ["10°", "1 rad"], [10, np.degrees(1)]),
    ("channel.traffic.rcs_m2", "20 dBsm", 100.0),
    ("waveform.kind", "OTFS", "otfs"),
    ("channel.model", "d", "D"),
    ("metrics", ["Rate", "ERRORS"], ["rate", "errors"]),
    ("link.mcs", "Adaptive", "adaptive"),
    ("waveform.size", np.int32(128), 128),
    ("rx.elements", np.arange(2, 4), [2, 3]),
    ("seed", xr.DataArray(7), 7),
]


@pytest.mark.parametrize(("key", "typed", "value"), TYPED)
def test_a_typed_value_is_stored_as_the_plain_one(key, typed, value):
    assert get_key(Scenario().replace({key: typed}).to_dict(), key) == value
    assert stored_value(key, typed) == value


def test_names_keep_their_case_and_are_never_taken_for_quantities():
    assert scene({"channel.scatterers.0.name": "20 MS"}).channel.scatterers[0].name == "20 MS"


def test_every_key_with_a_unit_refuses_another_dimension():
    keys = [key for key in all_keys(Scenario) if dimension_of(key)]
    assert len(keys) > 50
    for key in keys:
        wrong = "3 kHz" if key.endswith("_db") else "3 dB"
        typed = key.replace("scatterers.", "scatterers.0.").replace(".paths.", ".paths.0.")
        with pytest.raises(LinksimError, match=f"must be {dimension_of(key).name}, but"):
            scene({"channel.paths": [{}], typed: wrong})


@pytest.mark.parametrize("text", ["20 parsecs", "20 Ms", "20", "2,5 ms", "1e999 s", "20 ms 3"])
def test_text_that_is_no_time_is_refused(text):
    with pytest.raises(LinksimError, match="duration_s = "):
        Scenario(duration_s=text)


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("0:5:20", [0, 5, 10, 15, 20]),
        ("10:10:35, 100", [10, 20, 30, 100]),
        ("5:-5:-5", [5, 0, -5]),
        ("0:.1:.3", [0.0, 0.1, 0.2, 0.3]),
        ("500us:500us:1.5 ms", ["0.5 ms", "1 ms", "1.5 ms"]),
        ("100:200:300 km/h", ["100 km/h", "300 km/h"]),
        ('"1:2:3",[1 m,2],True', ["1:2:3", ["1 m", 2], True]),
    ],
)
def test_ranges_include_their_end_and_keep_whole_numbers_whole(text, values):
    assert repr(parse_values(text)) == repr(values)


@pytest.mark.parametrize("text", ["0:20:5", "0:0:5", "5:1:0", "0:1e-9:1", "1s:1m:5s"])
def test_a_range_that_leads_nowhere_is_refused(text):
    with pytest.raises(LinksimError, match="The range"):
        parse_values(text)


def test_a_list_on_the_command_line_needs_no_quotes():
    assert parse_value("[rate, errors]") == ["rate", "errors"]


def test_the_subcarrier_spacing_and_the_bandwidth_replace_each_other(tmp_path):
    spaced = Scenario.load("highway", {SPACING: "120 kHz"})
    assert spaced.bandwidth_hz == 7.68e6 and spaced.waveform.c1 == 3 / 128
    spaced.save(tmp_path / "a.toml")
    for same in (spaced, Scenario.load(tmp_path / "a.toml"), Scenario(**spaced.to_dict())):
        assert same.replace({"waveform.size": 256}).bandwidth_hz == 30.72e6
    assert spaced.replace(bandwidth_hz=20e6) == Scenario.load("highway")
    with pytest.raises(LinksimError, match="Remove one"):
        spaced.replace({SPACING: 60e3}, bandwidth_hz=20e6)


def test_a_log_repeats_a_run_that_was_given_by_its_subcarrier_spacing(tmp_path):
    scenario = scene({SPACING: "960 kHz", "metrics": [], "control.policy": "rigid"})
    log = Simulation(scenario).run(tmp_path / "a.h5")
    assert Scenario.load(tmp_path / "a.h5") == scenario
    assert scenario_of(log).bandwidth_hz == 15.36e6
