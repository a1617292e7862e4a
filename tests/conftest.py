import os
import signal
import sys
import warnings
from types import SimpleNamespace

import pytest

# The tests already run side by side, so a study gets one worker unless it asks for more.
for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "LOKY_MAX_CPU_COUNT"):
    os.environ[name] = "1"
os.environ["MPLBACKEND"] = "agg"
# Dozens of processes are started, and each would otherwise compile the source anew.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)


@pytest.fixture
def in_process():
    from tests.helpers import studies_on_a_thread

    with studies_on_a_thread():
        yield


@pytest.fixture
def quick_cadence(monkeypatch, in_process):
    """Cadence studies draw no figures, and take their baselines from few scenes and frames."""
    monkeypatch.setattr("linksim.plots.cadence.pictures", lambda study: [])
    for name, few in (("_SCENES", 2), ("_IDEAL_FRAMES", 8), ("_FRAMES_PER_SCENE", 8)):
        monkeypatch.setattr(f"linksim.studies.cadence.baselines.{name}", few)


@pytest.fixture
def cli(capsys, monkeypatch, tmp_path):
    """The command line in this process, in an empty folder. An exception fails the test."""
    from linksim.cli import main

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    monkeypatch.setattr(sys, "unraisablehook", sys.unraisablehook)

    def call(*arguments):
        monkeypatch.setattr(sys, "argv", ["linksim", *map(str, arguments)])
        with warnings.catch_warnings(), pytest.raises(SystemExit) as stop:
            main()
        out, err = capsys.readouterr()
        return SimpleNamespace(code=stop.value.code, out=out, err=err)

    return call
