"""What each movement gains over the wide rigid array in `traffic`, with a slow actuator."""

from functools import partial
from typing import Any

import numpy as np

import linksim
from benchmarks.measure import row
from linksim.logs.statistics import mean_interval
from linksim.studies.pool import Pool

STROKE = 0.25
WIDE = {"spacing_wavelengths": [1.25, 1.25], "morph_speed_m_s": 0.06}
FLAT = {"morph_range_wavelengths": [0, 0]}
MOVEMENTS: dict[str, dict[str, Any]] = {
    "morphing": {"morph_range_wavelengths": [-STROKE, STROKE]},
    "sliding across": FLAT | {"slide_wavelengths": [STROKE, 0]},
    "sliding both ways": FLAT | {"slide_wavelengths": [STROKE, STROKE]},
}
CODED = {"link.coding": "ldpc", "link.streams": "adaptive", "control.objective": "goodput"}
ESTIMATED = {"control.csi": "estimated"}
# The dataset that is compared, the keys, and the number of seeds, each of one second.
MEASURES: dict[str, tuple[str, dict[str, Any], int]] = {
    "rate": ("rate_bps_hz", {}, 20),
    "rate, estimated paths": ("rate_bps_hz", ESTIMATED, 6),
    "goodput": ("goodput_bps_hz", CODED, 6),
    "goodput, estimated paths": ("goodput_bps_hz", CODED | ESTIMATED, 6),
}
FIRST_SEED = 3000


def mean_of(name: str, scenario: linksim.Scenario) -> float:
    return float(linksim.Simulation(scenario).run()[name].mean())


def scenario_of(movement: dict[str, Any], keys: dict[str, Any]) -> linksim.Scenario:
    ends = {f"{end}.{key}": v for end in ("tx", "rx") for key, v in (WIDE | movement).items()}
    return linksim.Scenario.load("traffic", ends | keys | {"metrics": ["rate"]})


def main() -> None:
    row("bit/s/Hz", "seeds", "rigid", *MOVEMENTS, header=True)
    with Pool(None, None) as pool:

        def means(name: str, scenario: linksim.Scenario, count: int) -> np.ndarray:
            seeds = range(FIRST_SEED, FIRST_SEED + count)
            calls = {seed: partial(mean_of, name, scenario.replace(seed=seed)) for seed in seeds}
            return np.array(list(pool.results(calls, lambda *_: None).values()))

        for title, (name, keys, count) in MEASURES.items():
            rigid = means(name, scenario_of({}, keys | {"control.policy": "rigid"}), count)
            cells = []
            for movement in MOVEMENTS.values():
                moving = means(name, scenario_of(movement, keys), count)
                gain, _, high = mean_interval(moving - rigid)
                cells.append(f"{gain:+.2f} ± {high - gain:.2f}")
            row(title, count, f"{rigid.mean():.2f}", *cells)
