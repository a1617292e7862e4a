"""The usual baselines on one channel, drawn into baselines.png. See docs/guides/baselines.md."""

import sys
from itertools import combinations
from typing import Any

import matplotlib.pyplot as plt
import numpy as np

import linksim


def both(keys: dict[str, Any]) -> dict[str, Any]:
    return {f"{end}.{key}": value for end in ("tx", "rx") for key, value in keys.items()}


def select(problem: Any) -> np.ndarray:
    """The receiver takes the best four of eight places, half a wavelength apart."""
    choices = np.array(list(combinations(range(8), 4)))
    shapes = np.zeros((len(choices), len(problem.bounds_m)))
    shapes[:, problem.entry_axis == 0] = (choices - range(4)) * problem.wavelength_m / 2
    return shapes[problem.rate(shapes).argmax()]


RIGID = {"control.policy": "rigid"}
WIDE = both({"spacing_wavelengths": [1.25, 1.25], "morph_range_wavelengths": [0, 0]})
LINE = {"rx.elements": [4, 1], "rx.spacing_wavelengths": [0.5, 0.5], "rx.slide_wavelengths": [2, 0]}
BASELINES = {
    "flat, rigid": RIGID,
    "sparse, rigid": RIGID | both({"layout_wavelengths": [[0, 0], [0.5, 0], [2, 0], [3, 0]]}),
    "wide, rigid": RIGID | WIDE,
    "the receiver selects 4 of 8": WIDE | LINE,
    "the receiver morphs": WIDE | {"rx.morph_range_wavelengths": [-0.25, 0.25]},
    "both ends morph": WIDE | both({"morph_range_wavelengths": [-0.25, 0.25]}),
    "both ends slide across": WIDE | both({"slide_wavelengths": [0.25, 0]}),
    "both ends slide both ways": WIDE | both({"slide_wavelengths": [0.25, 0.25]}),
}

draws = int(sys.argv[1]) if len(sys.argv) > 1 else 600
scenario = linksim.Scenario(
    duration_s=draws * 1e-4,
    frame_period_s=1e-4,
    metrics=["rate", "capacity"],
    waveform={"size": 16},
    channel={"kind": "random", "path_count": 5, "azimuth_deg": [0, 180]},
    control={"policy": "ideal", "optimizer": "multistart"},
)
figure, axes = plt.subplots(figsize=(7, 3.6), layout="constrained")
logs = []
for name, keys in BASELINES.items():
    optimizer = select if "selects" in name else None
    logs.append(linksim.Simulation(scenario.replace(keys), optimizer=optimizer).run())
    rate, capacity = logs[-1].rate_bps_hz.mean().item(), logs[-1].capacity_bps_hz.mean().item()
    print(f"{name}: {rate:.2f} bit/s/Hz, or {capacity:.2f} with water-filling")
for dataset, label, marker in (
    ("rate_bps_hz", "rate, with equal power", "o"),
    ("capacity_bps_hz", "capacity, with water-filling", "s"),
):
    values = np.array([log[dataset] for log in logs])
    intervals = 1.96 * values.std(axis=1, ddof=1) / np.sqrt(draws)
    axes.errorbar(values.mean(axis=1), list(BASELINES), xerr=intervals, fmt=marker, label=label)
axes.set_xlabel(f"bit/s/Hz: means of {draws} draws, with 95% intervals")
axes.invert_yaxis()
axes.grid(alpha=0.3)
axes.legend(loc="upper right")
figure.savefig("baselines.png", dpi=120)
