"""A time series of paths, exported from a known geometry, must give that geometry's channel."""

import runpy

import numpy as np
import pandas as pd
import pytest

import linksim
from linksim import LinksimError, LinksimWarning
from linksim.errors import collected_warnings
from tests.helpers import (
    ROOT,
    assert_doppler_is_the_slope_of_the_phase,
    assert_same_rows,
    gains,
    run,
    scene,
)
from tests.readers.helpers import CASES

FIXED = {"control.policy": "random", "metrics": ["rate"]}


@pytest.fixture(scope="module")
def truth():
    return run(scene(FIXED, duration_s=0.021))


@pytest.fixture
def table(truth):
    """Every 2 ms, in which a phase turns dozens of times. The tx frame is the world's."""
    log = truth.isel(frame=slice(None, None, 8))
    legs = [log.scatterer_position_m - log[f"{end}_position_m"] for end in ("tx", "rx")]
    columns = {
        "Time (s)": log.time_s + 0 * log.path,
        "Path ID": 0 * log.time_s + log.path,
        "Gain (dB)": 20 * np.log10(np.abs(gains(log))) - 80,
        "Phase (deg)": np.angle(gains(log), deg=True),
        "Delay (ns)": sum(np.linalg.norm(leg, axis=-1) for leg in legs) / 0.299792458,
        "Doppler (Hz)": log.path_doppler_hz,
        "AoA azimuth (deg)": log.aoa_azimuth_deg + 180,
        "ZoA (deg)": log.aoa_zenith_deg,
        "AoD azimuth (deg)": log.aod_azimuth_deg,
        "ZoD (deg)": log.aod_zenith_deg,
    }
    return pd.DataFrame({name: np.ravel(values) for name, values in columns.items()})


@pytest.fixture
def series(tmp_path):
    def make(table, **keys):
        table.to_csv(tmp_path / "rays.csv", index=False)
        stated = {"vertical_angle": "zenith", "phase_includes_propagation": True}
        channel = {"series": {"file": tmp_path / "rays.csv"} | stated | keys}
        return scene(FIXED | {"channel": channel}, duration_s=0.02)

    return make


@pytest.mark.parametrize("doppler", [True, False])
@pytest.mark.parametrize("propagation", [True, False])
@pytest.mark.parametrize("vertical", ["zenith", "elevation"])
def test_every_convention_gives_the_same_channel(
    truth, table, series, doppler, propagation, vertical
):
    if not propagation:
        table["Phase (deg)"] += 360 * (28 * table["Delay (ns)"] % 1)
    if vertical == "elevation":
        table[["ZoA (deg)", "ZoD (deg)"]] = 90 - table[["ZoA (deg)", "ZoD (deg)"]]
    table = table if doppler else table.drop(columns="Doppler (Hz)")
    log = run(series(table, vertical_angle=vertical, phase_includes_propagation=propagation))
    truth = truth.isel(frame=slice(80))
    np.testing.assert_allclose(gains(log), gains(truth), atol=2e-3)
    np.testing.assert_allclose(log.path_doppler_hz, truth.path_doppler_hz, atol=2)
    np.testing.assert_allclose(log.aoa_azimuth_deg, truth.aoa_azimuth_deg, atol=0.01)
    np.testing.assert_allclose(log.rate_bps_hz, truth.rate_bps_hz, atol=0.01)
    assert_doppler_is_the_slope_of_the_phase(log, 0.1)


def test_a_path_is_absent_around_an_instant_that_lacks_it(table, series):
    log = run(series(table.drop(index=3 * 5 + 1)))
    assert np.flatnonzero(gains(log)[:, 1] == 0).tolist() == list(range(33, 48))
    np.testing.assert_allclose(np.abs(gains(log)[:, 0]), 3**-0.5)


def test_one_instant_is_held(table, series):
    log = run(series(table[:3]))
    np.testing.assert_allclose(log.path_doppler_hz[-1], table["Doppler (Hz)"][:3])
    assert_doppler_is_the_slope_of_the_phase(log, 0.01)


def test_ids_that_swap_and_a_wrong_convention_are_noticed(table, series):
    with pytest.warns(LinksimWarning, match="phase_includes_propagation"):
        run(series(table, phase_includes_propagation=False))
    table.loc[15:, "Path ID"] = (table.loc[15:, "Path ID"] + 1) % 3
    with pytest.warns(LinksimWarning) as caught:
        run(series(table))
    assert "3 row(s) change delay or direction" in str(caught[0].message)


@pytest.mark.parametrize(
    ("names", "keys", "message"),
    [
        ({}, {"vertical_angle": None}, "vertical_angle is missing"),
        ({}, {"phase_includes_propagation": None}, "phase_includes_propagation is missing"),
        ({}, {"vertical_angle": "elevation"}, "out of range"),
        ({"Gain (dB)": "gain"}, {}, "gain_unit"),
        ({"Delay (ns)": "delay"}, {}, "delay_unit"),
        ({"ZoA (deg)": "up"}, {}, "columns.aoa_vertical"),
    ],
)
def test_nothing_is_guessed(table, series, names, keys, message):
    with pytest.raises(LinksimError, match=message):
        run(series(table.rename(columns=names), **keys))


def test_a_log_repeats_without_the_file(table, series, tmp_path):
    first = linksim.Simulation(series(table)).run(tmp_path / "a.h5")
    (tmp_path / "rays.csv").unlink()
    assert_same_rows(first, run(tmp_path / "a.h5"))


def case(file, **keys):
    changes = {f"channel.series.{key}": value for key, value in (keys | {"file": file}).items()}
    return linksim.Scenario.load(CASES / "series.toml", changes)


@pytest.mark.parametrize(
    ("file", "keys", "doppler_hz", "gain"),
    [
        ("doppler_heading.csv", {}, [2000, -700], 1),
        ("phase_sign.csv", {"phase_sign": 1}, [200, 0, 0], 1),
        ("complex_gain.csv", {}, [100], 1 + 2j),
        ("snapshot_no_time.csv", {}, [0, 0], np.exp(1j * np.radians(10))),
    ],
)
def test_ordinary_layouts_give_their_dopplers_and_phases(file, keys, doppler_hz, gain):
    log = run(case(file, **keys))
    np.testing.assert_allclose(log.path_doppler_hz[0], doppler_hz, atol=0.01)
    np.testing.assert_allclose(np.angle(gains(log)[0, 0]), np.angle(gain), atol=1e-9)


def test_still_paths_do_not_hide_a_phase_that_turns_against_its_delay():
    with pytest.warns(LinksimWarning, match=r"'mover'.*phase_sign = 1\.$"):
        run(case("phase_sign.csv"))


def test_the_wrong_sign_is_noticed_on_a_slow_path_too(series):
    table = pd.read_csv(CASES / "phase_sign.csv").query("path_id == 'mover'")
    table["delay_ns"], table["phase_deg"] = 100 - 20 * table.time_s / 28, -360 * 20 * table.time_s
    with pytest.warns(LinksimWarning, match="phase_sign = 1"):
        series(table)._tables()


@pytest.mark.parametrize("propagation", [True, False])
def test_the_other_phase_sign_gives_the_same_channel(truth, table, series, propagation):
    table["Phase (deg)"] += 360 * (28 * table["Delay (ns)"] % 1) * (not propagation)
    table["Phase (deg)"] *= -1
    log = run(series(table, phase_sign=1, phase_includes_propagation=propagation))
    np.testing.assert_allclose(gains(log), gains(truth)[:80], atol=2e-3)


def test_a_doppler_against_its_delay_or_left_unused_is_named(table, series):
    with pytest.warns(LinksimWarning, match="'doppler_velocity' may hold the doppler"):
        series(table.rename(columns={"Doppler (Hz)": "doppler_velocity"}))._tables()
    table[["Doppler (Hz)", "Phase (deg)"]] *= -1
    with pytest.warns(LinksimWarning, match="wrong sign for their delays"):
        series(table)._tables()


def test_ranks_are_undone():
    scenario = case("rank_ids.csv", phase_includes_propagation=False)
    with pytest.warns(LinksimWarning, match="ranks"):
        log = run(scenario.replace(duration_s=0.3, frame_period_s=0.05))
    np.testing.assert_allclose(log.path_doppler_hz, [[0, 560]] * 6, atol=0.01)
    assert not np.ptp(log.aoa_azimuth_deg.values, axis=0).round(9).any()


@pytest.mark.parametrize("seed", range(3))
def test_paths_in_any_order_are_followed_as_they_come_and_go(series, seed):
    rng = np.random.default_rng(seed)
    time_s, path = (grid.ravel() for grid in np.meshgrid(np.arange(30) / 100, np.arange(8)))
    first = rng.integers(-10, 15, 8)[path] / 100
    table = pd.DataFrame({"t": time_s, "gain_db": -path, "phase_deg": 0, "zoa": 90, "zod": 90})
    table["delay_ns"] = 100 + 9 * path - 100 * path * time_s / 28
    table["aoa"], table["aod"] = 10 * path + 5 * time_s, 20 + 7 * path
    table = table[(first <= time_s) & (time_s < first + 0.25)].sample(frac=1, random_state=seed)
    table["id"] = table.groupby("t").cumcount()
    with collected_warnings() as said:
        rows = series(table, phase_includes_propagation=False)._tables()["series"]
    assert "to those of another id" in said[0] and len(rows) == len(table)
    np.testing.assert_allclose(rows[:, 4], -100 * 20 * np.log10(rows[:, 5]), atol=1e-3)


def test_a_path_that_follows_another_keeps_its_lasting_id(series):
    time_s, path = (grid.ravel() for grid in np.meshgrid(np.arange(5), np.arange(2)))
    table = pd.DataFrame({"t": time_s, "id": path, "gain": 1, "phase_deg": 0, "tau": 1e-7})
    table[["zoa", "zod", "aod"]], table["aoa"] = 90, 10 * (time_s + path)
    assert len(series(table)._tables()["series"]) == 10


def test_complex_numbers_padding_and_losses(table, series):
    gain = 10 ** (table["Gain (dB)"] / 20) * np.exp(1j * np.radians(table["Phase (deg)"]))
    as_complex = table.drop(columns=["Gain (dB)", "Phase (deg)"]).assign(a=gain)
    padding = as_complex[:3].assign(**{"a": 0j, "Delay (ns)": -1, "Path ID": 9})
    as_loss = table.assign(**{"Path Loss (dB)": -table["Gain (dB)"]}).drop(columns="Gain (dB)")
    expected = series(table)._tables()["series"]
    for other in (pd.concat([as_complex, padding]), as_loss):
        np.testing.assert_allclose(series(other)._tables()["series"], expected, atol=1e-9)


def test_instants_are_never_merged_for_want_of_a_time(table, series):
    table = table.drop(columns="Path ID")
    with pytest.raises(LinksimError, match=r"columns\.time"):
        series(table.rename(columns={"Time (s)": "slot"}))._tables()
    with pytest.warns(LinksimWarning, match="'k' varies"):
        series(table.rename(columns={"Time (s)": "k"}))._tables()


def test_the_tracks_command_describes_a_series(cli):
    shown = cli("tracks", CASES / "series.toml", "--set", "channel.series.phase_sign=1")
    assert shown.code == 0 and "200.0 to 200.0" in shown.out


def warned(scenario):
    with collected_warnings() as said:
        return run(scenario), "\n".join(said)


def assert_good_rays(scenario):
    log = run(scenario.replace(duration_s=0.01, frame_period_s=0.0025))
    np.testing.assert_allclose(log.path_doppler_hz, [[-2730, -2490]] * 4, atol=0.2)
    np.testing.assert_allclose(np.angle(gains(log)[0]), [0, 1], atol=1e-6)


def test_dopplers_of_zero_are_named_and_the_cure_gives_the_channel():
    said = warned(case("rays_zero_doppler.csv"))[1]
    assert "all zero" in said and 'doppler to "none"' in said and "phase_" not in said
    assert_good_rays(case("rays_zero_doppler.csv", columns={"doppler": "none"}))
    assert_good_rays(case("rays_good.csv"))


def test_phases_without_the_propagation_are_cured_by_that_key_alone():
    said = warned(case("rays_without_propagation.csv"))[1]
    assert said.endswith("series.phase_includes_propagation = false.") and "sign" not in said
    assert_good_rays(case("rays_without_propagation.csv", phase_includes_propagation=False))


def test_no_setting_is_named_for_phases_that_none_explains(table, series):
    table["Phase (deg)"] = np.random.default_rng(0).uniform(0, 360, len(table))
    said = warned(series(table))[1]
    assert "do not advance" in said and "channel.series" not in said


@pytest.mark.parametrize("file", ["rays_relative_delays.csv", "rays_relative_delays_doppler.csv"])
def test_delays_from_the_first_path_are_named(file):
    said = warned(case(file))[1]
    assert "each instant's first path" in said and "channel.series" not in said


def test_relative_delays_do_no_harm_beside_whole_phases_and_dopplers(series):
    table = pd.read_csv(CASES / "rays_good.csv")
    table["tau"] -= table.groupby("time").tau.transform("min")
    assert_good_rays(series(table))
    assert "all zero" in warned(series(table.assign(a_real=1, a_imag=0, doppler=0)))[1]


def test_a_path_is_present_at_every_instant_that_lists_it():
    log = run(case("rays_gap.csv").replace(duration_s=0.07, frame_period_s=0.01))
    assert (gains(log) != 0).T.tolist() == [[True] * 7, [True] * 3 + [False] + [True] * 3]


def test_gains_without_phases_are_refused_and_the_cure_works(series):
    with pytest.raises(LinksimError, match="gains but no phases"):
        run(case("rays_no_phase.csv"))
    table = pd.read_csv(CASES / "rays_no_phase.csv").assign(phase_deg=0, delay=[1e-7, 1.0001e-7])
    log = run(series(table, phase_includes_propagation=False))
    np.testing.assert_allclose(np.angle(gains(log)[0]), [0, -2 * np.pi * 0.28], atol=1e-6)


@pytest.mark.parametrize("aoa_deg", [[10, 10, 10, 40, 40, 40], [10, 30, 50, 170, 150, 130]])
def test_a_path_that_takes_over_an_id_is_not_joined_to_the_last(series, aoa_deg):
    table = pd.DataFrame({"t": range(6), "id": 0, "gain": 1, "phase_deg": 0, "aoa": aoa_deg})
    table[["zoa", "zod", "aod"]], table["tau"] = 90, 1e-7
    with pytest.warns(LinksimWarning, match="faster than any path can"):
        assert series(table)._tables()["series"][:, 2].tolist() == [1, 0, 0] * 2


def test_a_morphed_array_in_a_traced_street_has_sionnas_own_channel(tmp_path, monkeypatch):
    pytest.importorskip("sionna.rt", reason="scenarios/sionna_rt.py needs `pip install sionna-rt`")
    monkeypatch.chdir(tmp_path)
    with collected_warnings() as said:
        script = runpy.run_path(str(ROOT / "scenarios/sionna_rt.py"))
    assert script["median"] < -40 and all("last one instant" in each for each in said)
