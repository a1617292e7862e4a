"""What spherical waves and a late echo cost in time, and what moving adds to a very wide street."""

from functools import partial
from typing import Any

import numpy as np

import linksim
from benchmarks.measure import cpu_seconds, row, runner
from benchmarks.sliding import mean_of
from linksim.logs.statistics import mean_interval
from linksim.studies.pool import Pool

TOLD = {"link.csi": "perfect", "control.csi": "perfect"}
RATE_ALONE = TOLD | {"link.coding": "none", "link.streams": 4, "control.objective": "rate"}
SHORT = {"duration_s": 0.1}
DIRECT = {"rx.elements": [2, 2], "channel.line_of_sight": True}
RACER = {"position_m": [-35, 22, 1], "velocity_m_s": [208, 0, 0]}
# All have 2 × 2 elements at both ends.
RUNS: dict[str, tuple[str, dict[str, Any]]] = {
    "`street`": ("street", SHORT),
    "`street`, told the channel": ("street", SHORT | TOLD),
    "`street`, the rate alone": ("street", SHORT | RATE_ALONE),
    "`traffic`, which has no direct path": ("traffic", {"duration_s": 0.3}),
    "`highway` with a direct path": ("highway", DIRECT),
    "the same with one vehicle": ("highway", DIRECT | {"channel.scatterers": [RACER]}),
    "`train`, which has only a direct path": ("train", {"tx.elements": [2, 2], "duration_s": 1}),
}
WIDE = {f"{end}.spacing_wavelengths": [53, 53] for end in ("tx", "rx")}
SLIDING = {
    f"{end}.{key}": value
    for end in ("tx", "rx")
    for key, value in (("morph_range_wavelengths", [0, 0]), ("slide_wavelengths", [0.25, 0.25]))
}
SEEDS = range(4000, 4005)


def _cost(preset: str, keys: dict[str, Any], **timing: int) -> float:
    scenarios = (
        linksim.Scenario.load(preset, keys | {"channel.wavefront": wavefront})
        for wavefront in ("plane", "spherical")
    )
    plane, spherical = cpu_seconds(*map(runner, scenarios), **timing)
    return spherical / plane


def wavefronts() -> None:
    row("run", "time with spherical waves, over that with plane ones", header=True)
    for title, (preset, keys) in RUNS.items():
        row(title, f"{_cost(preset, keys):.2f}")


def large_surfaces() -> None:
    """One decision and 200 frames of `highway` with a direct path."""
    row("elements at each end", "time with spherical waves, over that with plane ones", header=True)
    for side in (8, 16):
        keys = {f"{end}.elements": [side, side] for end in ("tx", "rx")}
        keys = DIRECT | keys | {"duration_s": 0.02, "metrics": ["rate", "errors"]}
        row(f"{side} × {side}", f"{_cost('highway', keys, rounds=1):.0f}")


def late_echo() -> None:
    """Four echoes within 5G's prefix of 18 samples, and a weak fifth 80 samples late."""

    def scenario(delays: list[int], prefix: int) -> linksim.Scenario:
        paths = [
            {"delay_s": n / 20e6, "aoa_azimuth_deg": 40 + n, "aod_zenith_deg": 60 + n}
            | {"gain": 0.1 if n > 18 else 1, "doppler_hz": 100 * n}
            for n in delays
        ]
        return linksim.Scenario(
            duration_s=0.0032,
            metrics=["rate", "errors"],
            waveform={"size": 256, "prefix": prefix},
            channel={"paths": paths},
            control={"policy": "rigid"},
        )

    near = [0, 3, 7, 12]
    cases = scenario(near, 18), scenario([*near, 80], 18), scenario([*near, 80], 80)
    without, beyond, within = cpu_seconds(*map(runner, cases), rounds=2)
    row("an echo 80 samples late", "time, over that without it", header=True)
    row("beyond a prefix of 18", f"{beyond / without:.1f}")
    row("within a prefix of 80", f"{within / without:.1f}")


def moving() -> None:
    base = linksim.Scenario.load("street", RATE_ALONE | WIDE | {"channel.wavefront": "spherical"})
    with Pool(None, None) as pool:

        def rates(keys: dict[str, Any]) -> np.ndarray:
            calls = {n: partial(mean_of, "rate_bps_hz", base.replace(keys, seed=n)) for n in SEEDS}
            return np.array(list(pool.results(calls, lambda *_: None).values()))

        rigid = rates({"control.policy": "rigid"})
        row("`street` at 53 wavelengths, true paths", "rate in bit/s/Hz", header=True)
        row("rigid", f"{rigid.mean():.1f}")
        for title, keys in (("morphing", {}), ("sliding", SLIDING)):
            gain, _, high = mean_interval(rates(keys) - rigid)
            row(title, f"{gain:+.3f} ± {high - gain:.3f}")


def main() -> None:
    for part in (wavefronts, large_surfaces, late_echo, moving):
        part()
        print()
