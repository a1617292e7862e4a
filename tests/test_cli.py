import json
import subprocess
import sys
from pathlib import Path

import pytest

import linksim
from tests.helpers import ROOT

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
    assert cli("export", "b.h5", "-o", "b.csv").code == 0
    assert len(Path("b.csv").read_text().splitlines()) == 51


def test_a_sweep_with_a_failing_run_reports_it_and_keeps_the_rest(cli):
    done = cli(
        "sweep",
        "highway",
        "--vary",
        "waveform.prefix=0,16",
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
        ("run highway -o /dev/null/a.h5", "/dev/null"),
        ("init highway no/such.toml", "No such file"),
        ("summary missing.h5", "does not exist"),
        ("summary .", "no sweep.json"),
        ("export a.h5 -o a.xlsx", ".csv or .mat"),
        ("tracks missing.csv", "does not exist"),
        ("sweep highway -o out --vary snr_db=1 --vary snr_db=2", "twice"),
        ("sweep highway -o out --jobs 2 --scheduler 127.0.0.1:1", "not both"),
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
