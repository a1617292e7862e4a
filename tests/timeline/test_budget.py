"""The link budget against Friis's equation and the radar equation, from the keys to the page."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import linksim
from linksim import LinksimError, LinksimWarning, Scenario
from linksim.errors import collected_warnings
from linksim.logs import tables
from linksim.plots import overview
from linksim.studies.cadence.baselines import best_spacing
from linksim.studies.folder import Job
from tests.helpers import assert_same_rows, gains, listed, run, scene
from tests.readers.helpers import CASES

WAVELENGTH_M = 299_792_458 / 28e9
NOISE_DBM = -174 + 10 * np.log10(20e6) + 7
BUDGET = {"tx.power_dbm": "23 dBm", "rx.noise_figure_db": 7, "channel.path_loss": True}
DIRECT = BUDGET | {"channel.scatterers": [], "channel.line_of_sight": True, "link.streams": 1}
DIRECT |= {"control.policy": "rigid", "metrics": ["rate", "errors"], "duration_s": 0.002}
RECEDING = {"rx.position_m": [0, 20, 0], "rx.velocity_m_s": [0, 100, 0], "duration_s": 2.0}
RECEDING |= {"frame_period_s": 0.02, "metrics": ["rate"]}


def friis_db(distance_m, wavelength_m=WAVELENGTH_M):
    return 20 * np.log10(4 * np.pi * np.asarray(distance_m) / wavelength_m)


@pytest.mark.parametrize(("distance_m", "carrier_hz"), [(20, 28e9), (2e3, 28e9), (1e6, 3.5e9)])
def test_a_direct_path_follows_friis(distance_m, carrier_hz):
    log = run(scene(DIRECT | {"rx.position_m": [0, distance_m, 0]}, carrier_hz=carrier_hz))
    loss_db = friis_db(distance_m, 299_792_458 / carrier_hz)
    assert_allclose(log.path_loss_db, loss_db)
    assert_allclose(np.abs(gains(log)), 10 ** (-loss_db / 20))
    assert_allclose(log.received_snr_db, 23 - loss_db - NOISE_DBM)
    # Each of four elements sends a quarter of the power, and each of six receives.
    rate = np.log2(1 + 6 * 10 ** (log.received_snr_db / 10))
    assert_allclose([log.rate_bps_hz, log.rate_mbit_s / 20], [rate, rate])
    assert_allclose(log.throughput_mbit_s, 20 * log.throughput_bps_hz)


def test_an_echo_follows_the_radar_equation_and_the_receiver_meets_that_snr():
    car = [{"position_m": [0, 30, 40], "rcs_m2": "20 dBsm"}]
    keys = {"channel.scatterers": car, "channel.line_of_sight": False, "tx.power_dbm": 40}
    log = run(scene(DIRECT | keys, duration_s=0.05))
    loss_db = -10 * np.log10(WAVELENGTH_M**2 * 100 / ((4 * np.pi) ** 3 * 50**2 * 50**2))
    assert_allclose(log.path_loss_db, loss_db)
    sinr_db = -10 * np.log10(np.mean(10 ** (-log.sinr_db / 10)))
    assert sinr_db == pytest.approx(40 - loss_db - NOISE_DBM + 10 * np.log10(4 * 6), abs=0.3)


def test_a_budget_is_the_normalised_run_at_its_own_snr():
    keys = {"link.coding": "ldpc", "link.streams": "adaptive", "waveform.size": 64}
    keys |= {"control.csi": "estimated", "metrics": ["rate", "angles"], "tx.power_dbm": 66}
    scenario = scene(BUDGET | keys)
    log = run(scenario)
    snr_db, loss_db = log.received_snr_db[0].item(), log.path_loss_db[0].item()
    other = run(scenario.replace(snr_db=snr_db, snr_reference="total"))
    assert log.goodput_mbit_s.mean() > 10 and np.isfinite(log.estimated_power).any()
    assert_allclose(log.goodput_mbit_s, 20 * other.goodput_bps_hz)
    assert_allclose(log.rate_bps_hz, other.rate_bps_hz, rtol=1e-4)
    for name in ("estimated_power", "rx_covariance_re"):
        assert_allclose(log[name] * 10 ** (loss_db / 10), other[name], rtol=1e-3, atol=1e-4)


def test_tracks_series_listed_paths_and_own_paths_keep_their_absolute_gains(tmp_path):
    (tmp_path / "drive.csv").write_text("time,x,y\n0,0,50\n1,0,60\n2,0,70\n3,0,80\n")
    track = {"channel.tracks.file": tmp_path / "drive.csv", "rx.track": "track"}
    log = run(scene(DIRECT | track, duration_s=2.0, frame_period_s=0.1, metrics=[]))
    assert_allclose(log.path_loss_db, friis_db(50 + 10 * log.time_s), rtol=1e-6)
    assert_allclose(log.route_m, 10 * log.time_s, atol=1e-6)

    header = "time,path,a_real,a_imag,tau,doppler,phi_r,theta_r,phi_t,theta_t"
    rows = [f"{time},0,{gain},0,1e-7,0,1.5,1.5,1.5,1.5" for time, gain in ((0, 1e-5), (1, 1e-5))]
    (tmp_path / "rays.csv").write_text("\n".join([header, *rows]))
    keys = {"tx.power_dbm": 23, "rx.noise_figure_db": 7, "metrics": ["rate"]}
    series = {"channel.series.file": str(tmp_path / "rays.csv"), "channel.series.angle_unit": "rad"}
    one = listed([{"gain": 1e-5}], keys | {"channel.normalize": False})

    def own(time_s, rng):
        return linksim.Paths([1e-5], [0], [0], [[0, 1, 0]], [[0, 1, 0]])

    traced = Scenario.load(CASES / "series.toml", keys | series)
    for log in (run(traced), run(one), run(one, paths=own)):
        assert_allclose([log.path_loss_db, log.received_snr_db + NOISE_DBM + 177], 100)
        rate = np.log2(1 + log.sizes["rx_element"] * 10 ** ((-77 - NOISE_DBM) / 10))
        assert_allclose(log.rate_bps_hz, rate)
    driven = run(traced.replace({"rx.velocity_m_s": [3, 4, 0]}))
    assert_allclose(driven.route_m, 5 * driven.time_s)


def test_the_power_and_the_snr_replace_each_other(tmp_path):
    scenario = scene(BUDGET)
    assert scenario.snr_db is None and "snr_db" not in scenario.to_dict()
    scenario.save(tmp_path / "own.toml")
    assert Scenario.load(tmp_path / "own.toml") == scenario
    assert scenario.replace(snr_db=3) == scene({"channel.path_loss": True}, snr_db=3)
    assert scenario.replace({"tx.power_dbm": None}).snr_db == 10
    for make in (lambda: Scenario(snr_db=1, tx={"power_dbm": 1}), lambda: scene(BUDGET, snr_db=1)):
        with pytest.raises(LinksimError, match=r"tx.power_dbm and snr_db exclude each other"):
            make()


@pytest.mark.parametrize(
    ("channel", "cure"),
    [
        ({"kind": "random"}, "has none"),
        ({"kind": "cdl"}, "has none"),
        ({"line_of_sight": True}, "channel.path_loss = true"),
        ({"paths": [{}]}, "channel.normalize = false"),
    ],
)
def test_a_channel_without_absolute_gains_refuses_a_budget(channel, cure):
    with pytest.raises(LinksimError, match=f"tx.power_dbm needs absolute.*{cure}"):
        linksim.Simulation(Scenario(tx={"power_dbm": 20}, channel=channel))


def test_gains_that_look_normalised_and_an_idle_noise_figure_are_warned_of():
    with pytest.warns(LinksimWarning, match="lose only 0 dB"):
        linksim.Simulation(listed([{}], {"tx.power_dbm": -70, "channel.normalize": False}))
    with pytest.warns(LinksimWarning, match="noise_figure_db: no effect without tx.power_dbm"):
        linksim.Simulation(scene({"rx.noise_figure_db": 3}))


def test_a_sweep_over_distance_feels_it_or_warns(tmp_path, in_process):
    places = {"rx.position_m": [[0, 20, 0], [0, 2000, 0]]}
    runs = linksim.sweep(scene(DIRECT), places, tmp_path / "budget")
    near, far = linksim.summary(runs)["points"]
    assert near["received_snr_median_db"] - far["received_snr_median_db"] == pytest.approx(40)
    assert far["rate_mean_mbit_s"] == pytest.approx(20 * far["rate_mean_bps_hz"])
    headings = tables.table(linksim.summary(tmp_path / "budget"))[0]
    assert {"rate (Mbit/s)", "median path loss (dB)", "median SNR (dB)"} <= set(headings)
    assert linksim.plots.sweep(runs, "rate_mbit_s").get_ylabel() == "rate (Mbit/s)"

    normalised = scene(DIRECT).replace(snr_db=0)
    for index, (vary, said) in enumerate(
        [
            (places, ["the distance, but each run is normalised"]),
            ({"carrier_hz": ["3.5 GHz", "28 GHz"]}, ["the carrier, but each run is normalised"]),
            ({"rx.position_m": [[0, 50, 0], [30, 40, 0]]}, []),
            ({"band": {"low": {"carrier_hz": 3.5e9, "snr_db": 18}, "high": {}}}, []),
        ]
    ):
        with collected_warnings() as messages:
            linksim.sweep(normalised, vary, tmp_path / str(index))
        assert all(part in text for part, text in zip(said, messages, strict=True))


def test_a_sweep_may_mix_budgets_with_normalised_runs(tmp_path, in_process):
    cases = {"case": {"budget": {}, "normalised": {"snr_db": 3}}}
    budget, plain = linksim.summary(linksim.sweep(scene(DIRECT), cases, tmp_path))["points"]
    assert "rate_mean_mbit_s" in budget and "rate_mean_mbit_s" not in plain


def test_a_page_gives_the_range_of_a_normalised_snr(tmp_path, monkeypatch):
    monkeypatch.setattr("linksim.plots.pages._png", lambda *_: "")
    log = run(scene(DIRECT | RECEDING).replace(snr_db=15))
    linksim.plots.report(log, tmp_path / "page.html")
    page, fall_db = (tmp_path / "page.html").read_text(), 20 * np.log10(218 / 20)
    assert "SNR 15 dB per element at the start" in page
    assert f"from {15 - fall_db:.1f} to 15.0 dB over the run" in page
    assert "received_snr_min_db" not in linksim.summary(run(scene(metrics=[])))


def test_results_are_drawn_along_the_route():
    scenario = scene(DIRECT | RECEDING)
    log = run(scenario)
    assert_same_rows(log, run(scenario, burst_frames=3))
    later = log.isel(frame=slice(50, None))
    x, y = linksim.plots.path_loss(later, against="position").lines[0].get_data()
    assert x[0] == pytest.approx(100)
    assert_allclose(y, friis_db(20 + x))
    ax = linksim.plots.rate(log, against="position", unit="Mbit/s")
    assert_allclose(ax.lines[0].get_data(), [log.route_m, log.rate_mbit_s])
    with pytest.raises(LinksimError, match="position along the route"):
        linksim.plots.snr(log, ax)
    with pytest.raises(LinksimError, match="a terminal that moves"):
        linksim.plots.rate(run(scene(DIRECT)), against="position")


def test_the_train_is_the_railway_of_tr_38_854_and_its_page_shows_mbit_s_along_the_track():
    log = run(Scenario.load("train", {"frame_period_s": 0.18}))
    distance_m = np.sqrt((350 / 3.6 * log.time_s) ** 2 + 10**2 + 10**2)
    assert_allclose(log.received_snr_db, 31 - friis_db(distance_m) + 174 - 76.99 - 10, atol=0.01)
    assert log.route_m[-1] == pytest.approx(700 - 17.5)
    ax = overview.figures(log)["link"][0][1]()
    assert (ax.get_xlabel(), ax.get_ylabel()) == (
        "position along the route (m)",
        "goodput (Mbit/s)",
    )


def test_a_studys_rival_is_fitted_at_the_snr_of_each_scene():
    """A weak link is best served by one beam, and a strong one by all of them."""

    def spacing(power_dbm):
        keys = {"tx.power_dbm": power_dbm, "link.coding": "ldpc", "link.streams": "adaptive"}
        jobs = [Job(scene(BUDGET | keys | {"waveform.size": 64}, seed=seed)) for seed in (1, 2)]
        snr_db = run(jobs[0].scenario).received_snr_db[0].item()
        plain = [job.with_keys(snr_db=snr_db - 10 * np.log10(4)) for job in jobs]
        assert best_spacing(jobs, 0) == best_spacing(plain, 0)
        return best_spacing(jobs, 0)

    assert spacing(35) != spacing(70)
