"""What timing recovery keeps of the goodput and of the targets, on seeds never used in tuning."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

import linksim
from benchmarks.measure import ROOT, row
from linksim.logs.target_scores import target_scores
from linksim.phy.waveforms import delayed

SEEDS = (8000, 8001)
FRACTIONAL = {"channel.delays": "fractional", "waveform.prefix": 24}
LINKS: dict[str, dict[str, Any]] = {
    "whole delays": {},
    "fractional delays": FRACTIONAL,
    "OTFS, fractional delays": FRACTIONAL | {"waveform.kind": "otfs"},
    "AFDM, pilot blocks": {"waveform.kind": "afdm", "link.pilot_layout": "blocks"},
}
# Offsets in samples, and whether a subclass adds them to what is received.
OFFSETS = {
    "none": (0.0, False),
    "0.15": (0.15, False),
    "−0.5": (-0.5, False),
    "0.5 after": (0.5, True),
}


def runs(scenario: linksim.Scenario, offset: float, after: bool) -> list[xr.Dataset]:
    class Late(linksim.Channel):
        def propagate(self, sent: Any) -> Any:
            heard = super().propagate(sent)
            signals = {"samples": heard.samples, "pilots": heard.pilots}
            late = {k: delayed(v, offset, np.ones(0)) for k, v in signals.items() if v is not None}
            return replace(heard, **late)

    keys = {} if after else {"link.timing_offset_s": offset / scenario.bandwidth_hz}
    channel = Late if after else linksim.Channel
    scenarios = (scenario.replace(keys, seed=seed) for seed in SEEDS)
    return [linksim.Simulation(each, channel=channel).run() for each in scenarios]


def error_left(logs: list[xr.Dataset], name: str, offset: float, rate_hz: float) -> float:
    """The largest, in samples, from 5 ms on."""
    return max(np.abs(log[name][log.time_s > 5e-3] * rate_hz - offset).max().item() for log in logs)


def goodput() -> None:
    row("`highway-5g`", *OFFSETS, "error left", header=True)
    for name, keys in LINKS.items():
        scenario = linksim.Scenario.load("highway-5g", keys | {"metrics": [], "duration_s": 0.06})
        goodputs, errors = [], []
        for offset, after in OFFSETS.values():
            logs = runs(scenario, offset, after)
            goodputs.append(np.mean([log.goodput_bps_hz for log in logs]))
            errors.append(
                error_left(logs, "timing_offset_estimate_s", offset, scenario.bandwidth_hz)
            )
        kept = (f"{each / goodputs[0]:.1%}" for each in goodputs[1:])
        row(name, f"{goodputs[0]:.2f}", *kept, f"{max(errors):.3f}")


def targets() -> None:
    row("five scatterers", "offset", "position", "velocity", "missed", "false", header=True)
    traffic = {"channel.scatterers": [], "channel.traffic": {"count": 5}, "metrics": ["targets"]}
    crossing = linksim.Scenario.load(ROOT / "data/crossing_1.toml", traffic)
    fractional = FRACTIONAL | {"waveform.size": 32}
    for name, keys in {"whole delays": {}, "fractional delays": fractional}.items():
        scenario = crossing.replace(keys, frame_period_s=1e-4)
        for label, (offset, after) in OFFSETS.items():
            scores = target_scores(*runs(scenario, offset, after))
            row(
                name,
                label,
                f"{scores['target_position_p95_m']:.2g} m",
                f"{scores['target_velocity_p95_m_s']:.2g} m/s",
                f"{scores['target_missed_share']:.1%}",
                f"{scores['target_false_share']:.1%}",
            )


def main() -> None:
    goodput()
    print()
    targets()
