"""The processor time that channel estimation takes, as ratios in one run."""

import time
from collections.abc import Callable
from typing import Any

import linksim
from benchmarks.measure import best_seconds, row, runner
from benchmarks.pilots import BLOCKS, EMBEDDED, KINDS, SIZES, TRAFFIC, Frames, surfaces
from linksim.timeline.setup import keep_freed_memory

SEEDS = 8
# Two streams of 16-QAM between 2 × 2 surfaces have a bit error rate near 1e-2 here.
SNR_DB = 8
# Detection alone is repeated, so that both sides of a ratio are timed for about as long.
REPEATS = 8


def main() -> None:
    keep_freed_memory()  # As every run does.
    for part in (against_detection, against_elements, highway):
        part()
        print()


def receiver(keys: dict[str, Any], layout: dict[str, Any], repeats: int = 1) -> Callable[[], Any]:
    """Everything from the received samples to the decided symbols."""
    batches = Frames.of(TRAFFIC | keys, SEEDS).receptions(layout, SNR_DB)
    return lambda: [receive() for _, _, receive in batches * repeats]


def milliseconds(*works: Callable[[], Any]) -> list[float]:
    """For each frame."""
    seconds = best_seconds(*works, rounds=5, clock=time.process_time)
    return [1e3 * each / (4 * SEEDS) for each in seconds]


def against_detection() -> None:
    row("N", *(f"{kind.upper()}: ms, ratio" for kind in KINDS), header=True)
    for size, keys in (SIZES | {4096: {"waveform.size": 4096}}).items():
        links = (keys | {"waveform.kind": kind} for kind in KINDS)
        times = (milliseconds(receiver(k, {}, REPEATS), receiver(k, EMBEDDED)) for k in links)
        row(size, *(f"{own:.1f}, {REPEATS * own / told:.0f}" for told, own in times))


def against_elements() -> None:
    row("", "2 × 2 (ms)", "4 × 4 (ms)", "ratio", header=True)
    for name, keys, layout in (
        ("embedded pilots, N = 256", SIZES[256], EMBEDDED),
        ("pilot blocks, N = 64", {"waveform.size": 64}, BLOCKS),
    ):
        small, large = milliseconds(*(receiver(keys | surfaces(side), layout) for side in (2, 4)))
        row(name, f"{small:.1f}", f"{large:.1f}", f"{large / small:.1f}")


def highway() -> None:
    row("`highway` with estimated control", "seconds", header=True)
    scenario = linksim.Scenario.load("highway", {"control.csi": "estimated"})
    runner(scenario.replace(duration_s=0.01))()
    for name, keys in (("as it is", {}), ("4 × 4 surfaces", surfaces(4))):
        start = time.process_time()
        runner(scenario.replace(keys))()
        row(name, f"{time.process_time() - start:.0f}")
