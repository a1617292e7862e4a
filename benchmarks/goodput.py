"""The goodput that each objective gains over the flat twin, on 20 seeds of traffic."""

from functools import partial
from typing import Any

import numpy as np

import linksim
from benchmarks.measure import ROOT, row
from linksim.logs.statistics import ratio_interval
from linksim.studies.pool import Pool

TRAFFIC = {
    "channel.scatterers": [],
    "channel.traffic": {"count": 5},
    "link.coding": "ldpc",
    "link.streams": "adaptive",
    "waveform.size": 64,
    "metrics": ["rate"],
}
SURFACES: dict[str, dict[str, Any]] = {
    "flat": {"control.policy": "rigid"},
    "`rate`": {"control.objective": "rate"},
    "`goodput`": {"control.objective": "goodput"},
}
SEEDS = range(2000, 2020)


def means(scenario: linksim.Scenario) -> list[float]:
    log = linksim.Simulation(scenario).run()
    return [
        float(log[name].mean())
        for name in ("goodput_bps_hz", "rate_bps_hz", "streams", "block_error")
    ]


def gain(own: np.ndarray, other: np.ndarray) -> str:
    ratio, _, high = ratio_interval(own, other)
    return f"{ratio - 1:+.1%} ± {100 * (high - ratio):.1f}"


def main() -> None:
    traffic = linksim.Scenario.load(ROOT / "data/crossing_1.toml", TRAFFIC)
    names = "goodput", "over flat", "over `rate`", "rate", "over flat", "streams", "block errors"
    row("SNR", "shapes", *names, header=True)
    with Pool(None, None) as pool:
        for snr_db in (10, -5):
            results: list[np.ndarray] = []
            for name, keys in SURFACES.items():
                scenario = traffic.replace(keys, snr_db=snr_db)
                calls = {seed: partial(means, scenario.replace(seed=seed)) for seed in SEEDS}
                results.append(np.array(list(pool.results(calls, lambda *_: None).values())).T)
                goodput, rate, streams, errors = results[-1]
                gains = [gain(goodput, other[0]) for other in results[:-1]] + ["", ""]
                row(
                    *(f"{snr_db} dB", name, f"{goodput.mean():.2f}", *gains[:2]),
                    *(f"{rate.mean():.2f}", gains[0] and gain(rate, results[0][1])),
                    *(f"{streams.mean():.1f}", f"{errors.mean():.1%}"),
                )
