"""Goodput, the gain from morphing and the targets' errors, against the size of each impairment.

It draws out/hardware.png. The seeds were never used in tuning.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from loky import get_reusable_executor
from matplotlib.figure import Figure

import linksim
from benchmarks.measure import ROOT, row
from linksim.logs.statistics import mean_interval
from linksim.logs.target_scores import target_scores
from linksim.plots.style import BLUE, GREY, RED
from linksim.timeline.simulation import quiet_simulation

SEEDS = range(9100, 9104)
POSITION, CARRIER = "position error (wavelengths)", "carrier offset (ppm)"
TIMING, PHASE = "timing offset (samples)", "phase noise (× 3GPP's power)"
SIZES = {
    POSITION: (0, 0.005, 0.02, 0.05, 0.1),
    CARRIER: (0, 0.1, 0.3, 1),
    TIMING: (0, 0.1, 0.3, 0.5),
    PHASE: (0, 0.1, 1, 10),
}
TOGETHER = {POSITION: 0.02, CARRIER: 0.1, TIMING: 0.3, PHASE: 1}


def run(scenario: linksim.Scenario, sizes: dict[str, float]) -> xr.Dataset:
    keys: dict[str, Any] = {
        "tx.position_error_wavelengths": sizes.get(POSITION, 0),
        "rx.position_error_wavelengths": sizes.get(POSITION, 0),
        "link.frequency_offset_hz": f"{sizes.get(CARRIER, 0)} ppm",
        "link.timing_offset_s": sizes.get(TIMING, 0) / scenario.bandwidth_hz,
        "link.phase_noise": "3gpp" if sizes.get(PHASE) else "none",
    }
    simulation = quiet_simulation(scenario.replace(keys))
    hardware = simulation.setup.hardware
    if hardware.phase_noise:
        # The spectrum grows with the square of the carrier.
        noise = replace(hardware.phase_noise, carrier_hz=scenario.carrier_hz * sizes[PHASE] ** 0.5)
        simulation.setup = replace(simulation.setup, hardware=replace(hardware, phase_noise=noise))
    return simulation.run()


def measure(sizes: dict[str, float]) -> dict[str, Any]:
    demo = linksim.Scenario.load("highway-5g", {"metrics": ["rigid_goodput"]})
    summaries = [linksim.summary(run(demo.replace(seed=seed), sizes)) for seed in SEEDS]
    goodput, flat = (
        np.array([each[f"{name}_mean_bps_hz"] for each in summaries])
        for name in ("goodput", "rigid_goodput")
    )
    five = {"channel.scatterers": [], "channel.traffic": {"count": 5}, "frame_period_s": 1e-4}
    crossing = linksim.Scenario.load(ROOT / "data/crossing_1.toml", five | {"metrics": ["targets"]})
    scores = target_scores(*(run(crossing.replace(seed=seed), sizes) for seed in SEEDS))
    gain = 100 * (goodput / flat - 1)
    return scores | {"goodput": mean_interval(goodput), "gain": mean_interval(gain)}


def draw(results: dict[tuple[str, float], dict[str, Any]]) -> Figure:
    figure = Figure(figsize=(10, 9), dpi=110, layout="constrained")
    grid = figure.subplots(5, len(SIZES), sharex="col", sharey="row")
    for column, (name, sizes) in zip(grid.T, SIZES.items(), strict=True):
        points, places = [results[name, size] for size in sizes], np.arange(len(sizes))
        for ax, key in zip(column[:2], ("goodput", "gain"), strict=True):
            mean, low, high = np.transpose([point[key] for point in points])
            ax.errorbar(places, mean, [mean - low, high - mean], fmt="o-", color=BLUE, capsize=3)
        for ax, key in zip(column[2:4], ("position_p95_m", "velocity_p95_m_s"), strict=True):
            ax.semilogy(places, [point[f"target_{key}"] for point in points], "o-", color=BLUE)
        for key, look in (("missed", {"color": BLUE}), ("false", {"color": RED, "ls": "--"})):
            shares = [100 * point[f"target_{key}_share"] for point in points]
            column[4].plot(places, shares, marker="o", label=key, **look)
        column[1].axhline(0, color=GREY, linewidth=0.8)
        column[4].set_xticks(places, [f"{size:g}" for size in sizes])
        column[4].set_xlabel(name)
        for ax in column:
            ax.grid(alpha=0.3)
    labels = (
        "goodput\n(bit/s/Hz)",
        "gain in goodput\nfrom morphing (%)",
        "targets' position error\nat 95% (m)",
        "targets' velocity error\nat 95% (m/s)",
        "targets (%)",
    )
    for ax, label in zip(grid[:, 0], labels, strict=True):
        ax.set_ylabel(label)
    grid[0, 0].set_ylim(bottom=0)
    grid[4, 0].legend()
    return figure


def show(name: str, point: dict[str, Any], ideal: dict[str, Any]) -> None:
    (goodput, _, most), (gain, _, highest) = point["goodput"], point["gain"]
    row(
        name,
        f"{goodput:.2f} ± {most - goodput:.2f}",
        f"{goodput / ideal['goodput'][0]:.0%}",
        f"{gain:.0f}% ± {highest - gain:.0f}",
        f"{point['target_position_p95_m']:.2g} m",
        f"{point['target_velocity_p95_m_s']:.3g} m/s",
        f"{point['target_missed_share']:.1%}",
        f"{point['target_false_share']:.1%}",
    )


def main() -> None:
    cases = [(name, size) for name, sizes in SIZES.items() for size in sizes if size]
    ideal, together, *points = get_reusable_executor().map(
        measure, [{}, TOGETHER, *({name: size} for name, size in cases)]
    )
    columns = "goodput", "kept", "over the twin", "position", "velocity", "missed", "false"
    row("hardware", *columns, header=True)
    show("ideal", ideal, ideal)
    for (name, size), point in zip(cases, points, strict=True):
        show(f"{name}: {size:g}", point, ideal)
    show("all together", together, ideal)
    results = dict(zip(cases, points, strict=True)) | {(name, 0): ideal for name in SIZES}
    (ROOT / "out").mkdir(exist_ok=True)
    draw(results).savefig(ROOT / "out/hardware.png")
