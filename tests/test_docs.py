"""The docs and the example scripts stay true."""

import inspect
import re
import runpy
import shutil
import sys
import tomllib

import pytest

import linksim
from linksim.logs.schema import GROUPS, UPDATES
from linksim.scenario.dotted import all_keys
from tests.helpers import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


def text(*names):
    return "".join((ROOT / "docs" / name).read_text(encoding="utf-8") for name in names)


def snippets(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def test_every_key_dataset_and_public_name_is_documented():
    for names, pages in (
        (
            [key.rpartition(".")[2] for key in all_keys(linksim.Scenario)],
            text("reference/scenario.md", "guides/inputs.md"),
        ),
        (
            [*UPDATES, *(name for group in GROUPS.values() for name in group)],
            text("reference/logs.md"),
        ),
        (linksim.__all__, text("reference/python.md")),
    ):
        assert [name for name in names if not re.search(rf"`{name}[`(]", pages)] == []


def test_the_reference_gives_every_public_signature():
    pages = text("reference/python.md", "reference/logs.md")
    functions = [getattr(linksim, name) for name in linksim.__all__]
    functions += [getattr(linksim.plots, name) for name in linksim.plots.__all__]
    unlisted = linksim.Transmitter, linksim.Channel, linksim.Receiver, linksim.FIMController
    for function in functions:
        if function in (*unlisted, linksim.Scenario) or function.__module__ == "linksim.errors":
            continue
        written = " ".join(re.findall(rf"[`.]{function.__name__}\((.*?)\)`", pages))
        arguments = set(inspect.signature(function).parameters) - {"id", "wavefronts"}
        assert arguments <= set(re.findall(r"\w+", written)), function.__name__


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_resolve_and_snippets_run(page, tmp_path, monkeypatch, quick_cadence):
    for target, anchor in re.findall(
        r"\]\(([^):#]+)#?([^):]*)\)", page.read_text(encoding="utf-8")
    ):
        assert (page.parent / target).exists(), target
        if anchor:
            assert f"# {anchor.replace('-', ' ')}\n" in text(page.parent / target).lower()
    monkeypatch.chdir(tmp_path)
    # Two seeds go through the same code as many do.
    exec(re.sub(r"seeds=\d+", "seeds=2", "\n".join(snippets(page, "python"))), {})
    shutil.copy(ROOT / "data/junction.fcd.xml", tmp_path)
    for keys in map(tomllib.loads, snippets(page, "toml")):
        assert linksim.Scenario(**keys).channel.kind != "random"


@pytest.fixture
def script(tmp_path, monkeypatch, capsys):
    """Runs a script of scenarios/, and returns the numbers that it prints."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["script"])
    monkeypatch.setattr(linksim.plots, "report", lambda *_, **__: None)

    def numbers(name, pattern=r"(\S+) bit/s/Hz"):
        runpy.run_path(str(ROOT / "scenarios" / f"{name}.py"))
        return [float(number) for number in re.findall(pattern, capsys.readouterr().out)]

    return numbers


@pytest.mark.parametrize(
    "name",
    [
        *("highway", "drone", "sumo", "estimated", "postprocess"),
        *("own_policy", "own_channel", "agent"),
    ],
)
def test_each_quick_script_shows_a_gain(name, script, monkeypatch):
    def shortened(scenario, **parts):
        return simulation(scenario.replace(duration_s=scenario.duration_s / 4), **parts)

    simulation = linksim.Simulation
    if name in ("drone", "sumo"):
        monkeypatch.setattr(linksim, "Simulation", shortened)
    assert min(script(name)) > 1


def test_the_train_rides_on_past_a_late_echo(script, monkeypatch):
    simulation = linksim.Simulation
    monkeypatch.setattr(
        linksim, "Simulation", lambda scenario: simulation(scenario.replace(frame_period_s=0.2))
    )
    with pytest.warns(linksim.LinksimWarning, match="'pylon' is delayed"):
        (goodput,) = script("train", r"(\S+) Mbit/s")
    assert 100 < goodput < 400


def test_exact_waves_double_the_rate_of_a_wide_street(script, monkeypatch, in_process):
    def short_sweep(street, vary, out, **_):
        told = {"link.csi": "perfect", "control.csi": "perfect", "duration_s": 1e-3}
        return sweep(street.replace(told), vary, out)

    sweep = linksim.sweep
    monkeypatch.setattr(linksim, "sweep", short_sweep)
    with pytest.warns(linksim.LinksimWarning, match="Plane waves put the rate off"):
        plane, spherical = script("spacing", r"53 apart: rate (\S+)")
    assert spherical == pytest.approx(2 * plane, rel=0.15)


def test_scipy_comes_within_5_percent_of_multistart(script):
    _, multistart, scipy = script("own_optimizer")
    assert scipy > 0.95 * multistart > 1


def test_the_dense_detector_gives_the_built_in_error_rate(script):
    built_in, dense = script("own_detector", r"rate (\S+)")
    assert dense == pytest.approx(built_in, rel=0.01) and built_in > 0.01


def test_least_squares_suffers_from_the_doppler_that_it_ignores(script):
    built_in, least_squares = script("own_estimator", r"(\S+) dB")
    assert built_in + 10 < least_squares < 0
