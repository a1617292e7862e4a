"""What was simulated, in words: for the top of a results page, and to tell logs apart."""

import json
import math
from collections.abc import Iterator, Mapping, Sequence
from pathlib import PureWindowsPath
from typing import Any

import xarray as xr

from linksim.logs.selection import one_run, parts_of, scenario_of
from linksim.scenario.keys import SurfaceSection
from linksim.scenario.scenario import Scenario

Parts = Mapping[str, str]
"""The name of each of a user's parts, by the argument of `Simulation` that took it."""


def described(runs: Sequence[tuple[Scenario, Parts]]) -> dict[str, str]:
    """Named lines of what holds in all these runs. What differs between them is left unsaid.

    A run to which a line does not apply, as a rigid one has no actuator, has no say in that line.
    """
    every, lines = [_phrases(scenario, parts) for scenario, parts in runs], {}
    for name in every[0]:
        if said := [phrases[name] for phrases in every if phrases[name]]:
            lines[name] = ", ".join(text for text in said[0] if all(text in own for own in said))
    shared = set.intersection(*(set(parts.items()) for _, parts in runs))
    lines["own parts"] = ", ".join(f"{argument} = {name}" for argument, name in sorted(shared))
    return {name: line for name, line in lines.items() if line}


def differences(logs: Sequence[xr.Dataset]) -> dict[str, list[Any]]:
    """The parts and keys in which logs differ, with each log's value, or None where it has none.

    A key that every log merely derived from its other keys is left out.
    """
    tables = [parts_of(log) | dict(_flattened(scenario_of(log).to_dict())) for log in logs]
    derived = set.intersection(
        *(set(json.loads(one_run(log).attrs["derived_keys"])) for log in logs)
    )
    keys = dict.fromkeys(key for table in tables for key in table if key not in derived)
    values = {key: [table.get(key) for table in tables] for key in keys}
    return {key: each for key, each in values.items() if each.count(each[0]) < len(each)}


def _phrases(scenario: Scenario, parts: Parts) -> dict[str, list[str]]:
    waveform, duration_s = scenario.waveform, scenario.duration_s
    policy = "own" if parts.keys() & {"policy", "controller"} else scenario.control.policy
    estimated = scenario.control.csi == "estimated"
    return {
        "scene": _scene(scenario, parts),
        "duration": [f"{duration_s * 1e3:.4g} ms" if duration_s < 1 else f"{duration_s:.4g} s"],
        "waveform": [
            parts.get("waveform", waveform.kind.upper()),
            f"N = {waveform.size}",
            f"{scenario.bandwidth_hz / waveform.size / 1e3:g} kHz subcarrier spacing",
            f"{scenario.carrier_hz / 1e9:g} GHz carrier",
        ],
        "link": _link(scenario, parts),
        "surfaces": _at_both_ends(_array(scenario.tx), _array(scenario.rx)),
        "actuator": _actuators(scenario, policy),
        "policy": _policy(scenario, policy, parts),
        "optimiser": [] if policy in ("rigid", "random") else _optimizer(scenario, parts),
        "control knows": [f"the {'estimated' if estimated else 'true'} paths"],
        "hardware": _hardware(scenario, parts),
    }


def _scene(scenario: Scenario, parts: Parts) -> list[str]:
    channel, said = scenario.channel, []
    if "paths" in parts:
        return [f"paths from {parts['paths']}"]
    if channel.kind == "random":
        drawn = f"{_counted(channel.path_count, 'random path')} drawn anew for each frame"
        return [drawn, f"at up to {scenario.max_speed_m_s:g} m/s"]
    if channel.kind == "cdl":
        said += [f"CDL-{channel.model}", f"{channel.delay_spread_s * 1e9:g} ns of delay spread"]
    if channel.paths:
        said.append(_counted(len(channel.paths), "listed path"))
    for name, keys in (("paths", channel.series), ("tracks", channel.tracks)):
        if keys is not None:
            said.append(f"{name} from {PureWindowsPath(keys.file).name}")
    if channel.scatterers:
        said.append(_counted(len(channel.scatterers), "scatterer"))
        fastest = max(math.hypot(*each.velocity_m_s) for each in channel.scatterers)
        if "trajectories" not in parts:
            said.append(f"at up to {fastest:.3g} m/s" if fastest else "standing still")
    if traffic := channel.traffic:
        said += [f"traffic of {_counted(traffic.count, 'vehicle')}"]
        said += [f"each at {traffic.speed_m_s:g} m/s"]
    if "trajectories" in parts:
        said.append(f"own trajectories for {parts['trajectories']}")
    ends = {"transmitter": scenario.tx, "receiver": scenario.rx}
    if scenario.sensing.monostatic:
        said.append("monostatic")
        del ends["receiver"]
    for name, end in ends.items():
        if any(end.velocity_m_s) and channel.kind != "paths":
            said.append(f"the {name} at {math.hypot(*end.velocity_m_s):.3g} m/s")
    if scenario._has_direct_path:
        said.append("a direct path")
    if channel.path_loss:
        said.append("path loss")
    if channel.wavefront == "spherical":
        said.append("spherical waves")
    return said


def _power(scenario: Scenario, parts: Parts) -> list[str]:
    if budget := scenario._budget:
        band = f"{budget.bandwidth_hz / 1e6:.4g} MHz"
        return [f"{budget.power_dbm:g} dBm", band, f"noise figure {budget.noise_figure_db:g} dB"]
    channel, when = scenario.channel, ""
    if "paths" not in parts and (channel.path_loss or (channel.series and channel.normalize)):
        when = " on average" if channel.traffic and channel.traffic.renew else " at the start"
    power = "of the total power" if scenario.snr_reference == "total" else "per element"
    return [f"SNR {scenario.snr_db:g} dB {power}{when}"]


def _link(scenario: Scenario, parts: Parts) -> list[str]:
    link = scenario.link
    said = _power(scenario, parts)
    if link.coding != "none":
        said += ["LDPC coded", "adaptive MCS" if link.mcs == "adaptive" else f"MCS {link.mcs}"]
    elif "errors" in scenario.metrics:
        said += ["uncoded", link.modulation.upper()]
    else:
        return [*said, "no bits sent"]
    streams = "adaptive streams" if link.streams == "adaptive" else _counted(link.streams, "stream")
    known = "channel from pilots" if link.csi == "pilots" else "true channel"
    return [*said, streams, f"{parts.get('detector', link.detector)} detector", known]


def _array(end: SurfaceSection) -> list[str]:
    if end.layout_wavelengths is not None:
        return [f"{_counted(len(end.layout_wavelengths), 'element')} in a free layout"]
    spacing = " × ".join(f"{each:g}" for each in dict.fromkeys(end.spacing_wavelengths))
    return [f"{end.elements[0]} × {end.elements[1]} elements", f"{spacing} λ apart"]


def _actuators(scenario: Scenario, policy: str) -> list[str]:
    def actuator(end: SurfaceSection) -> list[str]:
        (low, high), said = end.morph_range_wavelengths, []
        if low < high:
            said.append(f"morphs ±{high:g} λ" if low == -high else f"morphs {low:g} to {high:g} λ")
        for way, stroke in zip(("across", "upward"), end.slide_wavelengths, strict=True):
            if stroke:
                said.append(f"slides ±{stroke:g} λ {way}")
        if not said:
            return ["none"]
        return [*said, "in no time" if instant else f"at {end.morph_speed_m_s:g} m/s"]

    instant = policy in ("ideal", "random")
    return [] if policy == "rigid" else _at_both_ends(actuator(scenario.tx), actuator(scenario.rx))


def _policy(scenario: Scenario, policy: str, parts: Parts) -> list[str]:
    control = scenario.control
    said = [parts.get("policy", control.policy)]
    if said == ["periodic"]:
        said.append(f"every {control.period_s * 1e3:g} ms")
    if control.latency_s and policy not in ("rigid", "ideal", "random"):
        said.append(f"latency {control.latency_s * 1e3:g} ms")
    return said


def _optimizer(scenario: Scenario, parts: Parts) -> list[str]:
    control = scenario.control
    return [parts.get("optimizer", control.optimizer), f"{control.objective} objective"]


def _hardware(scenario: Scenario, parts: Parts) -> list[str]:
    link, said, two_clocks = scenario.link, [], not scenario.sensing.monostatic
    if two_clocks and (offset_hz := link.frequency_offset_hz):
        ppm = 1e6 * offset_hz / scenario.carrier_hz
        said.append(f"carrier offset {offset_hz:.4g} Hz ({ppm:.3g} ppm)")
    if two_clocks and link.timing_offset_s:
        said.append(f"timing offset {link.timing_offset_s * 1e9:.3g} ns")
    if link.phase_noise != "none":
        said.append("3GPP phase noise")
    errors = [end.position_error_wavelengths for end in (scenario.tx, scenario.rx)]
    said += _at_both_ends(*([f"position errors {each:g} λ"] if each else [] for each in errors))
    # A user's subclass may add any impairment, so the page cannot call its hardware ideal.
    unknown = parts.keys() & {"transmitter", "channel", "receiver"}
    return said or ["no built-in impairment" if unknown else "ideal"]


def _at_both_ends(tx: list[str], rx: list[str]) -> list[str]:
    """Each end's own phrases under its name, and then those that the two share."""
    said = []
    for name, own, other in (("transmitter", tx, rx), ("receiver", rx, tx)):
        if alone := [text for text in own if text not in other]:
            said.append(f"{name} {' and '.join(alone)}")
    shared = [text for text in tx if text in rx]
    return said + [f"each {text}" if said else text for text in shared]


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"


def _flattened(section: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in section.items():
        if value and isinstance(value, list) and isinstance(value[0], dict):
            yield from _flattened({str(i): each for i, each in enumerate(value)}, f"{prefix}{key}.")
        elif isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value
