"""The coded link that is told nothing, beside the first release, and what impairments cost it."""

import json
import os
import subprocess
import sys
import tarfile
import tempfile
import tomllib
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.measure import ROOT, row

RELEASE = "750a0a8"
SEEDS = (7001, 7002)
IMPAIRMENTS = "frequency_offset_hz", "timing_offset_s", "phase_noise", "position_error_wavelengths"
# It runs in a process of its own, on either tree. The short run loads the kernels.
_RUN = """
import json, sys, time, warnings, linksim
warnings.simplefilter("ignore")
scenario = linksim.Scenario(**json.loads(sys.argv[1]))
linksim.Simulation(scenario.replace(duration_s=0.01)).run()
start = time.process_time()
log = linksim.Simulation(scenario).run()
milliseconds = 1e3 * (time.process_time() - start) / log.sizes["frame"]
print(json.dumps([milliseconds, float(log.goodput_bps_hz.mean())]))
"""


def preset(name: str) -> dict[str, Any]:
    return tomllib.loads((ROOT / f"linksim/scenario/presets/{name}.toml").read_text("utf-8"))


def ideal(keys: dict[str, Any]) -> dict[str, Any]:
    """Without the keys of impairments, which the release does not know."""
    return {
        name: ideal(value) if isinstance(value, dict) else value
        for name, value in keys.items()
        if name not in IMPAIRMENTS
    }


def measure(tree: Path, keys: dict[str, Any]) -> list[float]:
    """The processor's milliseconds for each frame, and the goodput."""
    command = [sys.executable, "-P", "-c", _RUN, json.dumps(keys)]
    environment = os.environ | {"PYTHONPATH": str(tree)}
    done = subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE)
    return json.loads(done.stdout.splitlines()[-1])


def in_turns(*sides: tuple[Path, dict[str, Any]]) -> np.ndarray:
    """Means over the seeds [side, measure]. The sides take turns, as a machine's speed drifts."""
    runs = [[measure(tree, keys | {"seed": seed}) for tree, keys in sides] for seed in SEEDS]
    return np.mean(runs, axis=0)


def show(name: str, first: np.ndarray, second: np.ndarray) -> None:
    (ms, goodput), (other_ms, other_goodput) = first, second
    times = f"{ms:.1f}", f"{other_ms:.1f}", f"{ms / other_ms:.2f}"
    row(name, *times, f"{goodput:.2f}", f"{other_goodput:.2f}")


def main() -> None:
    street = preset("street") | {"duration_s": 0.3}
    highway = preset("highway-5g") | {"metrics": ["rate", "errors"]}
    with tempfile.TemporaryDirectory() as folder:
        released, archive = Path(folder), Path(folder) / "release.tar"
        command = ["git", "-C", ROOT, "archive", "-o", archive, RELEASE, "linksim"]
        if subprocess.run(command, check=False).returncode:
            print(f"This needs a clone whose history has the commit {RELEASE}.")
            return
        with tarfile.open(archive) as files:
            files.extractall(released, filter="data")
        columns = "ms a frame", "beside", "ratio", "goodput", "beside"
        row("", *columns, header=True)
        show(
            "`highway-5g`: the release, beside now", *in_turns((released, highway), (ROOT, highway))
        )
        before, now, real = in_turns(
            (released, ideal(street)), (ROOT, ideal(street)), (ROOT, street)
        )
        show("`street` on ideal hardware: the release, beside now", before, now)
        show("`street`: its own hardware, beside ideal", real, now)
