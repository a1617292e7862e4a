import builtins
import io
import json
import subprocess
import sys
from pathlib import Path

import pytest

import linksim
from linksim.cli.commands import PRESETS
from linksim.progress import progress_bar
from linksim.scenario.storage import presets
from tests.helpers import ROOT, scene

SHORT = "--set", "duration_s=0.005"


def test_from_init_to_export(cli):
    assert cli("init", "highway").code == 0
    assert "exists" in cli("init", "highway").err
    done = cli(
        "run",
        "highway.toml",
        "-o",
        "new/a.h5",
        *SHORT,
        "--set",
        "waveform.kind=otfs",
        "--set",
        "tx.elements=[3,1]",
    )
    assert done.code == 0 and "gain over rigid" in done.out and "50/50" in done.err
    assert linksim.load("new/a.h5").sizes["tx_element"] == 3
    assert cli("run", "new/a.h5", "-o", "b.h5").code == 0
    first, second = (
        json.loads(cli("summary", name, "--json").out) for name in ("new/a.h5", "b.h5")
    )
    assert first == second and first["frames"] == 50
    assert cli("plot", "b.h5", "-o", "b.pdf").code == 0
    assert b"FontFile2" in Path("b.pdf").read_bytes()
    assert cli("export", "b.h5", "-o", "b.csv").code == 0
    assert len(Path("b.csv").read_text().splitlines()) == 51


def test_the_help_names_every_preset():
    """It spells them out, because finding them would make --help import the whole package."""
    assert PRESETS.replace(" or", ",").split(", ") == presets()


def test_logs_are_compared_by_the_keys_in_which_they_differ(cli):
    names = [f"{snr_db}.h5" for snr_db in range(5)]
    for snr_db, name in enumerate(names):
        linksim.Simulation(scene(snr_db=snr_db, metrics=["rate"], duration_s=0.001)).run(name)
    rates = [f"{linksim.load(name).rate_bps_hz.mean():.2f}" for name in names]
    few = [line.split() for line in cli("summary", *names[:2]).out.splitlines()]
    assert few[2] == ["snr_db", "0.0", "1.0"] and few[4] == ["rate", "(bit/s/Hz)", *rates[:2]]
    many = cli("summary", *names).out
    assert [line.split()[3] for line in many.splitlines()[2:7]] == rates
    assert many.count("Outage is left out") == 1
    assert list(json.loads(cli("summary", *names, "--json").out)) == names


def test_errors_name_flags_here_and_arguments_in_python(cli):
    Path("max_seeds.h5").touch()
    message = cli("run", "highway", "-o", "max_seeds.h5").err
    assert message == "error: max_seeds.h5 exists. Choose another name, or pass --overwrite.\n"
    with pytest.raises(linksim.LinksimError, match="or pass overwrite=True"):
        linksim.Simulation(scene()).run("max_seeds.h5")


def test_a_terminal_without_unicode_gets_plain_signs(cli, monkeypatch):
    monkeypatch.setattr(sys, "stdout", stream := io.TextIOWrapper(io.BytesIO(), "ascii"))
    assert cli("summary", ROOT / "tests/logs/version_1.h5").code == 0
    stream.flush()
    assert b"within 5 deg" in stream.buffer.getvalue() and b"?" not in stream.buffer.getvalue()


def test_progress_in_a_notebook_is_one_line_that_rewrites_itself(monkeypatch, capsys):
    kernel = type("ZMQInteractiveShell", (), {})
    monkeypatch.setattr(builtins, "get_ipython", kernel, raising=False)
    with progress_bar(True, "frames") as advance:
        for done in range(1001):
            advance(done, 1000)
    out, err = capsys.readouterr()
    assert not err and out.count("\n") == 1 and "\x1b" not in out and out.count("\r") < 100
    assert " 0/1000 frames" in out and " 1000/1000 frames" in out.rpartition("\r")[2]


def test_a_sweep_with_a_failing_run_reports_it_and_keeps_the_rest(cli, in_process):
    done = cli(
        "sweep",
        "highway",
        "--vary",
        "waveform.prefix=1000,16",
        "--seeds",
        "2",
        "-o",
        "out",
        "--jobs",
        "2",
        *SHORT,
    )
    assert (
        done.code == 1 and "2 run(s) failed" in done.err and "INCOMPLETE sweep: 2 runs" in done.out
    )


def test_a_warning_is_one_line(cli):
    errors = cli("run", "paper", "-o", "a.h5", *SHORT).err
    assert errors.count("warning: link.streams = 4") == 1 and ".py" not in errors


def test_tracks_shows_what_was_understood(cli):
    done = cli("tracks", ROOT / "data/junction.fcd.xml", "--set", "ids=['bus']")
    assert "SUMO" in done.out and "1 track(s), 21 points, from 0 to 10 s" in done.out
    assert "9.0, 9.0" in done.out and Path("junction.tracks.png").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("run higway -o a.h5", "Did you mean highway?"),
        ("run highway -o a.h5 --set snr_db", "KEY=VALUE"),
        ("run highway -o a.h5 --set snr_db=nan", "finite"),
        ("run highway -o .", "folder"),
        ("run highway -o new/out.csv", "linksim export new/out.h5 -o new/out.csv"),
        ("run highway -o /dev/null/a.h5", "/dev/null"),
        ("init highway no/such.toml", "No such file"),
        ("summary missing.h5", "does not exist"),
        ("plot . -o a.png", "Name one log"),
        ("summary .", "no sweep.json"),
        ("export a.h5 -o a.xlsx", ".csv or .mat"),
        ("tracks missing.csv", "does not exist"),
        ("sweep highway -o out --vary snr_db=1 --vary snr_db=2", "twice"),
        ("sweep highway -o out --jobs 2 --scheduler 127.0.0.1:1", "not both"),
        ("sweep highway -o out --seeds 0", "--seeds must be"),
        ("sweep highway -o out --min-block-errors 5", "--min-block-errors needs"),
        ("sweep highway -o out --vary snr_db=0:0:20", "--vary snr_db: "),
        ("summary a.h5 --outage-bps-hz nan", "--outage-bps-hz must be"),
        ("paper -o out --draws 0", "draws"),
    ],
)
def test_bad_input_is_one_message_and_writes_nothing(cli, arguments, message):
    done = cli(*arguments.split())
    assert done.code == 1 and done.err.startswith("error: ") and message in done.err
    assert not list(Path().iterdir())


def test_the_help_imports_nothing_heavy():
    line = [sys.executable, "-X", "importtime", "-m", "linksim", "--help"]
    done = subprocess.run(line, capture_output=True, text=True, check=True)
    assert "cadence" in done.stdout and "numpy" not in done.stderr
