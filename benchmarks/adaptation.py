"""Link adaptation against the best fixed format for each 2 ms, found in hindsight."""

from typing import Any

import numpy as np

import linksim
from benchmarks.measure import ROOT, row
from linksim.scenario.build_link import make_formats, make_link

ADAPTIVE = {"link.coding": "ldpc", "link.streams": "adaptive", "metrics": []}
FRAMES = {
    "N = 16, every 0.5 ms": {},
    "N = 64, every 0.1 ms": {"waveform.size": 64, "frame_period_s": 1e-4},
}
STRETCH_S = 2e-3
SETTLING = 10  # stretches


def remembering() -> type[linksim.FIMController]:
    """A controller that repeats its first run's plans, which no format changes, to save time."""
    plans: dict[float, Any] = {}

    class Remembering(linksim.FIMController):
        def decide(self, report: Any) -> Any:
            if report.time_s not in plans:
                plans[report.time_s] = super().decide(report)
            return plans[report.time_s]

    return Remembering


def delivered(log: Any) -> np.ndarray:
    """The payload bits that arrived in each stretch."""
    stretch = (log.time_s.values / STRETCH_S + 1e-9).astype(int)
    return np.bincount(stretch, log.payload_bits.values * (1 - log.block_error.values))


def hindsight(scenario: linksim.Scenario) -> np.ndarray:
    """The most that any one format delivers in each stretch, when really sent and decoded.

    A format is left out if it could not win a stretch even without errors, or if two lower
    schemes with as many streams delivered nothing.
    """
    best, frames = np.zeros(1), round(STRETCH_S / scenario.frame_period_s)
    controller, failures = remembering(), dict.fromkeys(range(9), 0)
    formats = make_formats(scenario, make_link(scenario))
    # Every fourth scheme goes first, which rules out most of the low ones.
    for form in sorted(formats, key=lambda form: (form.mcs % 4 > 0, form.streams)):
        if frames * form.payload_bits > best.min() and failures[form.streams] < 2:
            fixed = scenario.replace({"link.streams": form.streams, "link.mcs": form.mcs})
            bits = delivered(linksim.Simulation(fixed, controller=controller).run())
            failures[form.streams] += form.mcs % 4 > 0 and not bits.any()
            best = np.maximum(best, bits)
    return best


def main() -> None:
    row("frames", "crossing", "of hindsight", "from 20 to 40 ms", "block errors", header=True)
    for name, keys in FRAMES.items():
        for path in sorted(ROOT.glob("data/crossing_*.toml")):
            scenario = linksim.Scenario.load(path, ADAPTIVE | keys)
            log = linksim.Simulation(scenario).run()
            own, best, early = delivered(log), hindsight(scenario), slice(SETTLING, 2 * SETTLING)
            shares = own.sum() / best.sum(), own[early].sum() / best[early].sum()
            cells = (f"{share:.1%}" for share in (*shares, float(log.block_error.mean())))
            row(name, path.stem[-1], *cells)
