"""The cadence guide's findings, and the README's table of arrays.

The studies are written to out/cadence, where they resume, and where their figures are.
"""

import time
from typing import Any

import linksim
from benchmarks.measure import ROOT, row
from linksim.logs import cadence_tables

VERDICT_ONLY: dict[str, list[Any]] = {
    name: [] for name in ("speed_m_s", "morph_speed_m_s", "latency_s", "optimizer")
}
ONE_PERIOD = VERDICT_ONLY | {"period_s": []}
ADAPTIVE = {"link.coding": "ldpc", "link.streams": "adaptive", "control.objective": "goodput"}
FRESH = {"seed": 5000}  # No setting was chosen on these seeds.
# By name: the preset, its changed keys and the study's arguments.
STUDIES: dict[str, tuple[str, dict[str, Any], dict[str, Any]]] = {
    "rate": ("traffic", FRESH | {"duration_s": 2}, {"seeds": 10, "axes": VERDICT_ONLY}),
    "sensing": ("traffic", {"rx.elements": [4, 4], "duration_s": 0.2}, {"axes": ONE_PERIOD}),
    "goodput": ("traffic", FRESH | ADAPTIVE, {"seeds": 10, "axes": ONE_PERIOD}),
    "street": ("street", FRESH, {}),
    "street-told": ("street", FRESH | {"control.csi": "perfect"}, {"seeds": 7, "axes": ONE_PERIOD}),
}


def study(name: str, jobs: int | None = None) -> None:
    preset, keys, arguments = STUDIES[name]
    scenario, start = linksim.Scenario.load(preset, keys), time.perf_counter()
    folder = ROOT / "out/cadence" / name
    result = linksim.cadence(scenario, folder, jobs=jobs, progress=True, **arguments)
    print(f"{name}, {time.perf_counter() - start:.0f} s: {result['conclusion']}\n")
    for _, table in cadence_tables.full(result)[:2]:
        for index, cells in enumerate(table):
            row(*cells, header=not index)
        print()


def main() -> None:
    for name in STUDIES:
        study(name)
