"""How well targets are found, by surface, SNR and impairment.

No constant was tuned on these seeds. The tracker's restart of doubtful targets answers a fault that
the first one showed, and its test of the calibration answers one of the fourth.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr

import linksim
from benchmarks.measure import ROOT, row
from linksim.logs.target_scores import target_scores

SEEDS = range(7000, 7016)
FEW = 8
SAMPLE_S = 50e-9
_RIGID = {"control.policy": "rigid"}
_OFFSET = {"link.frequency_offset_hz": "0.1 ppm"}
_PHASE_NOISE = {"link.phase_noise": "3gpp"}
_FRACTIONAL = {"channel.delays": "fractional", "waveform.prefix": 16}


def timing(count: int) -> dict[str, Any]:
    """An offset for each of so many seeds, evenly from half a sample early to as much late."""
    return {"link.timing_offset_s": np.linspace(-0.5, 0.5, count) * SAMPLE_S}


def both_ends(key: str, value: Any) -> dict[str, Any]:
    return {f"{end}.{key}": value for end in ("tx", "rx")}


IDEAL: dict[str, dict[str, Any]] = {
    "flat, half a wavelength apart": _RIGID,
    "wide: flat, one wavelength apart": _RIGID | both_ends("spacing_wavelengths", [1, 1]),
    "one random shape": {"control.policy": "random"},
    "morphing, at 0 dB": {"snr_db": 0},
    "morphing, at −10 dB": {"snr_db": -10},
}
IMPAIRED: dict[str, dict[str, Any]] = {
    "timing offset": timing(FEW),
    "timing offset, fractional delays": timing(FEW) | _FRACTIONAL,
    "0.1 ppm": _OFFSET,
    "0.1 ppm, with a line of sight": _OFFSET | {"channel.line_of_sight": True},
    "misplaced by 0.005 λ": both_ends("position_error_wavelengths", 0.005),
    "misplaced by 0.02 λ": both_ends("position_error_wavelengths", 0.02),
}
EVERYTHING = (
    timing(len(SEEDS)) | _OFFSET | both_ends("position_error_wavelengths", 0.02) | _PHASE_NOISE
)


def runs(scenario: linksim.Scenario, keys: dict[str, Any], count: int) -> Iterable[xr.Dataset]:
    for index, seed in enumerate(SEEDS[:count]):
        own = {
            key: value.item(index) if isinstance(value, np.ndarray) else value
            for key, value in keys.items()
        }
        yield linksim.Simulation(scenario.replace(own, metrics=["targets"], seed=seed)).run()


def show(name: str, logs: Iterable[xr.Dataset]) -> None:
    logs = list(logs)
    scores = target_scores(*logs)
    row(
        name,
        f"{scores['target_position_p95_m']:.2g} m",
        f"{float(format(scores['target_velocity_p95_m_s'], '.2g')):g} m/s",
        f"{scores['target_missed_share']:.1%}",
        f"{scores['target_false_share']:.1%}",
        ", ".join(map(str, scores["target_categories"])) or "none",
        f"{sum(4 in target_scores(log)['target_categories'] for log in logs)} of {len(logs)}",
    )


def header(name: str) -> None:
    columns = "position", "velocity", "missed", "false", "categories", "runs in category 4"
    row(name, *columns, header=True)


def crossing() -> linksim.Scenario:
    keys = {"channel.scatterers": [], "channel.traffic": {"count": 5}, "frame_period_s": 1e-4}
    return linksim.Scenario.load(ROOT / "data/crossing_1.toml", keys)


def main() -> None:
    header("ideal hardware")
    show("morphing for the rate, every 20 ms", runs(crossing(), {}, len(SEEDS)))
    for name, keys in IDEAL.items():
        show(name, runs(crossing(), keys, FEW))
    show("the preset `highway`", runs(linksim.Scenario.load("highway"), {}, 3))
    traffic = linksim.Scenario.load("traffic")
    show("the preset `traffic`", runs(traffic, {"frame_period_s": 1e-4}, 2))

    print()
    header("impairment")
    for name, keys in IMPAIRED.items():
        show(name, runs(crossing(), keys, FEW))
    show("timing offset, 0.1 ppm, 0.02 λ and phase noise", runs(crossing(), EVERYTHING, len(SEEDS)))
