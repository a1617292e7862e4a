import re

import numpy as np
import pytest
from matplotlib.figure import Figure
from PIL import Image

import linksim
from linksim import plots
from linksim.logs import setting
from linksim.plots import overview, style
from tests.helpers import run, scene

OF_CODED_LINKS = {"goodput", "block_errors", "streams", "mcs"}
TESTED_ELSEWHERE = {"report", "animate", "sweep", "targets", "target_errors", "delay_doppler"}
HOSTILE = "_<script>alert(1)</script>$\\x{$"


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    path = tmp_path_factory.mktemp("log") / "<b>.h5"
    keys = {"channel.scatterers.0.name": HOSTILE, "channel.scatterers.1.name": "列車"}
    linksim.Simulation(scene(keys | {"control.csi": "estimated"})).run(path)
    return path


@pytest.fixture(scope="module")
def coded(tmp_path_factory):
    path = tmp_path_factory.mktemp("log") / "coded.h5"
    keys = {"link.coding": "ldpc", "link.streams": "adaptive", "waveform.size": 32}
    scenario = scene(keys, snr_db=7.5, metrics=["rigid_goodput"], duration_s=0.02)
    linksim.Simulation(scenario, metrics={"own": lambda frames: frames.time_s}).run(path)
    return path


@pytest.mark.parametrize("name", sorted(set(plots.__all__) - TESTED_ELSEWHERE))
def test_each_plot_takes_an_axes_a_label_and_matplotlibs_keywords(path, coded, name):
    ax = Figure().add_subplot(projection="3d" if name == "surface" else None)
    log = linksim.load(coded if name in OF_CODED_LINKS else path)
    if name == "path_loss":
        log = run(scene({"tx.power_dbm": 60, "channel.path_loss": True}))
    assert getattr(plots, name)(log, ax, label="mine", alpha=0.123) is ax
    assert ax.has_data() and ax.get_ylabel() and re.search(r"\(.+\)$", ax.get_xlabel())
    assert any("mine" in text.get_text() for text in (ax.title, *ax.get_legend().get_texts()))
    assert 0.123 in [artist.get_alpha() for artist in (*ax.lines, *ax.collections)]


def test_runs_that_share_an_axes_get_their_own_colours_and_one_unit_of_time(path):
    short, ax = linksim.load(path), Figure().add_subplot()
    long = short.assign_coords(time_s=short.time_s * 1000)
    plots.rate(short, ax, label="short").set_xlabel("my own label")
    plots.rate(long, ax, label="long")
    plots.rate(short, ax, label="thick", lw=4, c="black")
    lines = {line.get_label(): line for line in ax.lines}
    np.testing.assert_allclose(lines["long"].get_xdata(), 1e3 * long.time_s)
    assert (
        lines["short"].get_color() != lines["long"].get_color() == lines["long: rigid"].get_color()
    )
    assert (lines["thick"].get_linewidth(), lines["thick"].get_color()) == (4, "black")
    assert len(ax.get_legend().get_texts()) == 6


def test_a_coded_links_plots_draw_the_logged_values(coded):
    log = linksim.load(coded)
    rigid, morphing, _ = plots.goodput(log, Figure().add_subplot()).lines
    (lost,) = plots.block_errors(log, Figure().add_subplot()).lines
    for line, values in (
        (rigid, log.rigid_goodput_bps_hz),
        (morphing, log.goodput_bps_hz),
        (lost, log.block_error),
    ):
        np.testing.assert_allclose(line.get_ydata(), values.coarsen(frame=20).mean())
    for name in ("streams", "mcs"):
        (line,) = getattr(plots, name)(log, Figure().add_subplot()).lines
        np.testing.assert_array_equal(line.get_ydata(), log[name])


def test_the_page_opens_with_the_setting_and_then_the_goodput(coded, tmp_path, monkeypatch):
    monkeypatch.setattr("linksim.plots.pages._png", lambda *_: "")
    plots.report(linksim.load(coded), tmp_path / "a.html")
    top, table = (tmp_path / "a.html").read_text(encoding="utf-8").split("<h2>Link</h2>")
    for words in (
        *("3 scatterers, at up to 201 m/s. 20 ms, 80 frames, seed 0.", "OFDM, N = 32, 625 kHz"),
        *("7.5 dB", "periodic, every 4 ms", "LDPC", "metrics = own", "morphs ±1 λ, at 1.07 m/s"),
        *("<dt>goodput<", "<dt>gain in goodput<", "<dd>ideal<"),
    ):
        assert words in top
    assert "<td>goodput<" not in table and "Sensing" not in table
    assert table.index("mean MCS") < table.index("<h2>Movement") < table.index("updates")


def test_the_setting_never_states_a_varied_key_as_fixed():
    other = scene({"waveform.size": 32, "control.policy": "rigid"}, snr_db=5)
    lines = setting.described([(scenario, {"detector": "mine"}) for scenario in (scene(), other)])
    assert lines["own parts"] == "detector = mine" and "1.07 m/s" in lines["actuator"]
    assert not re.search("SNR|N =|kHz|periodic|rigid|every|lmmse", " ".join(lines.values()))


def test_the_setting_names_the_impairments_and_the_actuator():
    street = linksim.Scenario.load("street")
    lines = setting.described([(street, {})])
    assert lines["actuator"] == "morphs ±0.25 λ, at 0.06 m/s"
    assert lines["hardware"] == (
        "carrier offset 2800 Hz (0.1 ppm), timing offset 10 ns, 3GPP phase noise, "
        "position errors 0.02 λ"
    )
    assert setting.described([(scene(), {"channel": "Mine"})])["hardware"] != "ideal"


def test_names_that_are_cut_stay_distinct():
    names = [f"a long start that they share, {a}, {'and more ' * 4}{b}" for a in "xy" for b in "12"]
    for some in (names[:2], names[::2], names):
        cut = style.distinct(some)
        assert len(set(cut)) == len(some) and max(map(len, cut)) <= 35
    assert [name[-1] for name in style.distinct(names[:2])] == ["1", "2"]


def test_plots_draw_the_logged_values(path):
    log = linksim.load(path)
    rigid, morphing, marks = plots.rate(log, Figure().add_subplot()).lines
    np.testing.assert_allclose(morphing.get_xydata().T, [1e3 * log.time_s, log.rate_bps_hz])
    np.testing.assert_allclose(rigid.get_ydata(), log.rigid_rate_bps_hz)
    np.testing.assert_allclose(marks.get_xdata(), 1e3 * log.update_started_s)
    mesh = plots.spectrum(log, Figure().add_subplot(), frame=31).collections[0]
    zenith, azimuth = np.unravel_index(mesh.get_array().argmax(), (241, 241))
    apart = np.hypot(
        0.75 * azimuth - log.music_azimuth_deg[30], 0.75 * zenith - log.music_zenith_deg[30]
    )
    assert apart.min() < 1.5
    legend = plots.angles(log, Figure().add_subplot()).get_legend()
    assert HOSTILE in [text.get_text() for text in legend.get_texts()]


def test_many_frames_make_few_points():
    log = run(
        scene(
            {"control.policy": "random"}, frame_period_s=1.2e-6, duration_s=0.024, metrics=["rate"]
        )
    )
    for draw in (plots.rate, plots.elements, plots.angles, plots.rate_distribution):
        assert max(len(line.get_xdata()) for line in draw(log, Figure().add_subplot()).lines) <= 600
    with pytest.raises(linksim.LinksimError, match='"errors" in metrics'):
        plots.bit_errors(log)


def test_the_report_is_self_contained_and_names_stay_text(path, tmp_path):
    plots.report(path, tmp_path / "a.html")
    page = (tmp_path / "a.html").read_text(encoding="utf-8")
    assert page.count('src="data:image/png') == page.count("src=") == 12
    assert "http" not in page.replace("http-equiv", "")
    assert "<script" not in page and "&lt;script&gt;" in page and "列車" in page
    assert "<b>.h5" not in page and "&lt;b&gt;.h5" in page
    with pytest.raises(linksim.LinksimError, match="HDF5"):
        plots.report(path, path, overwrite=True)


def test_a_report_of_one_random_frame(tmp_path):
    scenario = scene({"channel.scatterers": [], "rx.elements": [4, 1]}, duration_s=1e-5)
    linksim.Simulation(scenario).run(tmp_path / "a.h5")
    plots.report(tmp_path / "a.h5", tmp_path / "a.html")
    assert "1 frame, seed 0" in (tmp_path / "a.html").read_text(encoding="utf-8")
    every = overview.figures(linksim.load(tmp_path / "a.h5")).values()
    assert {draw.func for own in every for _, draw in own} == {plots.surface, plots.spectrum}


def test_a_rigid_run_shows_no_gain_and_no_movement(tmp_path, monkeypatch):
    monkeypatch.setattr("linksim.plots.pages._png", lambda *_: "")
    log = run(scene({"control.policy": "rigid"}, metrics=["rate", "rigid_rate"]))
    plots.report(log, tmp_path / "a.html")
    page = (tmp_path / "a.html").read_text(encoding="utf-8").partition("<details>")[0]
    assert not re.search("gain|if rigid|Movement|actuator|optimiser", page)
    assert [line.get_label() for line in plots.rate(log, Figure().add_subplot()).lines] == ["rigid"]


def test_the_animation_is_a_gif(path, tmp_path):
    plots.animate(linksim.load(path), tmp_path / "a.gif", pictures=3)
    with Image.open(tmp_path / "a.gif") as gif:
        assert (gif.format, gif.n_frames) == ("GIF", 3)
