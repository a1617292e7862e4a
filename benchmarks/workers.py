"""A sweep on two local workers beside one, with the workers' start-up."""

import tempfile
from functools import partial

import linksim
from benchmarks.measure import best_seconds, row


def sweep(jobs: int) -> None:
    with tempfile.TemporaryDirectory() as folder:
        linksim.sweep(
            "highway", {"control.period_s": [0.01, 0.02, 0.05]}, folder, seeds=20, jobs=jobs
        )


def main() -> None:
    one_s, two_s = best_seconds(partial(sweep, 1), partial(sweep, 2), rounds=1)
    row("60 runs of highway", "one worker", "two workers", "ratio", header=True)
    row("wall time", f"{one_s:.1f} s", f"{two_s:.1f} s", f"{one_s / two_s:.2f} ×")
