"""Keys that are each valid but do not go together, and the limits on a run's size."""

import math

import numpy as np

from linksim.errors import LinksimError, warn
from linksim.phy.link import Link
from linksim.phy.surface import unit
from linksim.phy.waveforms import Waveform
from linksim.scenario.build_link import make_surface
from linksim.scenario.clock import Clock
from linksim.scenario.keys import KEYS_OF_KIND, MOUNT_KEYS, ReceiverSection
from linksim.scenario.scenario import Scenario
from linksim.scenario.values import Section

# Limits on a run's memory and time, chosen far above any study that we know of. The aperture's
# bounds the grid that MUSIC searches.
MOST_ELEMENTS = 1024
MOST_FRAMES = 100_000_000
MOST_PILOT_SAMPLES = 2048
LARGEST_APERTURE_WAVELENGTHS = 64
# With room for a time that was typed to three digits.
_HALF_SAMPLE = 0.505


def check_keys(scenario: Scenario, own_paths: bool | None = None) -> None:
    """Refuse keys that contradict each other, and warn of those that will have no effect.

    Where a user's function gives the paths, `own_paths` says whether its frames are independent.
    The keys of the scenario's own channel then play no part.
    """
    _check_surfaces(scenario)
    for name in ("tx", "rx"):
        _check_shape(scenario, name)
        if own_paths is None and scenario._mount(name) is getattr(scenario, name):
            _check_motion(scenario, name)
    if scenario.sensing.monostatic:
        _warn_of_idle_monostatic_keys(scenario)
    _warn_of_long_times(scenario)
    _check_waveform(scenario)
    if scenario.control.csi == "estimated" and scenario.link.csi != "pilots":
        raise LinksimError(
            'control.csi = "estimated" needs pilots. Remove link.csi, or set it to "pilots".'
        )
    if scenario.tx.power_dbm is None:
        _warn_if_set("rx", scenario.rx, ["noise_figure_db"], "without tx.power_dbm")
    elif own_paths is None:
        _check_gains_are_absolute(scenario)
    if own_paths:
        _check_no_past_is_needed(scenario, "the paths function")
    elif own_paths is None:
        if scenario.channel.kind == "random":
            _check_no_past_is_needed(scenario, "the random channel")
        _warn_of_idle_channel_keys(scenario)
        _warn_of_idle_terminal_keys(scenario)


def check_timing(scenario: Scenario, link: Link, clock: Clock) -> None:
    period_s, length_s = scenario.frame_period_s, clock.frame_length / clock.rate_hz
    if link.pilots and link.pilots.length > MOST_PILOT_SAMPLES:
        raise LinksimError(
            f"The pilots would take {link.pilots.length} samples; the limit is "
            f"{MOST_PILOT_SAMPLES}. Lower link.pilot_blocks, waveform.prefix or tx.elements."
        )
    if period_s < length_s * (1 - 1e-9):
        raise LinksimError(
            f"frame_period_s = {period_s:g} is shorter than a frame, which lasts {length_s:.9g} s "
            f"with its prefix{' and pilots' if link.pilots else ''}. Raise it to at least that."
        )
    if clock.frame_count > MOST_FRAMES or clock.frame_count * clock.period > 2**53:
        raise LinksimError(
            f"duration_s = {scenario.duration_s:g} is too long: it makes {clock.frame_count:,} "
            f"frames, and the limits are {MOST_FRAMES:,} frames and 2^53 samples. Lower it, or "
            "raise frame_period_s."
        )
    if not math.isclose(period_s * clock.rate_hz, clock.period, rel_tol=1e-9):
        warn(
            f"frame_period_s = {period_s:g} is not a whole number of samples. Frames go out "
            f"every {clock.period / clock.rate_hz:.9g} s."
        )
    between_reports_s = max(clock.period, clock.feedback_period) / clock.rate_hz
    control = scenario.control
    if control.policy == "periodic" and control.period_s < between_reports_s * (1 - 1e-3):
        cure = "Lower link.feedback_period_s and frame_period_s to update that often."
        if control.period_s < length_s:
            cure = f"Even a frame lasts {length_s:.3g} s, so raise control.period_s."
        warn(
            f"control.period_s = {control.period_s:g} is shorter than the {between_reports_s:g} s "
            f"between reports, and a report brings one update at most. {cure}"
        )


def check_waveform(waveform: Waveform, size: int) -> None:
    """Refuse a user's own waveform unless it is unitary, as the detectors and the rate assume."""
    if waveform.size != size:
        raise LinksimError(f"The waveform has size {waveform.size}, but waveform.size = {size}.")
    symbols = np.exp(1j * np.arange(2 * size).reshape(1, 2, size) ** 2)
    samples = waveform.modulate(symbols)
    same_energy = np.allclose(np.linalg.norm(samples, axis=-1), np.sqrt(size))
    if not (same_energy and np.allclose(waveform.demodulate(samples), symbols)):
        raise LinksimError(
            "The waveform must be unitary on the last axis: modulate keeps the energy, and "
            "demodulate undoes it."
        )


def _check_gains_are_absolute(scenario: Scenario) -> None:
    channel, needs = scenario.channel, "tx.power_dbm needs absolute path gains"
    if channel.kind in ("random", "cdl"):
        raise LinksimError(
            f'{needs}, and channel.kind = "{channel.kind}" has none. Set snr_db instead, or use '
            "scatterers or ray-traced paths."
        )
    if channel.kind == "scatterers" and not channel.path_loss:
        raise LinksimError(f"{needs}. Set channel.path_loss = true, or set snr_db instead.")
    if channel.kind == "paths" and channel.normalize and not channel.series:
        raise LinksimError(
            f"{needs}. If those of [[channel.paths]] are, set channel.normalize = false. "
            "Otherwise set snr_db instead."
        )


def _check_surfaces(scenario: Scenario) -> None:
    for name, end in (("tx", scenario.tx), ("rx", scenario.rx)):
        count, counted = end._size, _counting_key(scenario, name)
        if count > MOST_ELEMENTS:
            raise LinksimError(f"{counted} makes {count} elements; the limit is {MOST_ELEMENTS}.")
        if scenario._most_streams > count:
            raise LinksimError(
                f"link.streams = {scenario.link.streams} is more than the {count} elements of "
                f"{counted}. Use at most {count}."
            )
        low, high = end.morph_range_wavelengths
        if not low <= 0 <= high:
            raise LinksimError(
                f"{name}.morph_range_wavelengths must include 0, which is the flat surface."
            )
        _check_positions(scenario, name)
        if np.linalg.norm(np.cross(*unit(np.array([end.normal, end.up])))) < 1e-6:
            raise LinksimError(
                f"{name}.normal is parallel to {name}.up, which leaves the surface free to turn. "
                f"Set {name}.up to a direction along its z axis, such as [1, 0, 0]."
            )


def _counting_key(scenario: Scenario, name: str) -> str:
    """The key that gives a surface its number of elements."""
    free = getattr(scenario, name).layout_wavelengths
    return f"{name}.layout_wavelengths" if free else f"{name}.elements"


def _check_positions(scenario: Scenario, name: str) -> None:
    end = getattr(scenario, name)
    surface, layout = make_surface(end, wavelength_m=1.0), end.layout_wavelengths
    placing = f"{name}.layout_wavelengths" if layout else f"{name}.spacing_wavelengths"
    if surface.extent_m.max() > LARGEST_APERTURE_WAVELENGTHS:
        raise LinksimError(
            f"{'' if layout else f'{name}.elements, '}{placing}, {name}.slide_wavelengths and "
            f"{name}.morph_range_wavelengths may span at most {LARGEST_APERTURE_WAVELENGTHS} "
            "wavelengths along each axis."
        )
    if layout and len(set(layout)) < len(layout):
        twice = next(place for place in layout if layout.count(place) > 1)
        raise LinksimError(f"{placing} puts two elements at {list(twice)}.")
    if pair := surface.too_close(np.zeros(surface.entries)):
        raise LinksimError(
            f"{placing} puts elements {pair[0]} and {pair[1]} {pair[2]:.4g} wavelengths apart, "
            f"which is less than {name}.min_gap_wavelengths = {end.min_gap_wavelengths:g}."
        )


def check_boxes(scenario: Scenario, link: Link) -> None:
    """The built-in optimisers, and chance, may put each element anywhere in its box."""
    for name, surface in (("tx", link.tx), ("rx", link.rx)):
        if (pair := surface.too_close()) is None:
            continue
        end = getattr(scenario, name)
        needed = [end.min_gap_wavelengths + 2 * slide for slide in end.slide_wavelengths]
        cure = f"Keep any two {needed[0]:g} wavelengths apart across, or {needed[1]:g} upward"
        if end.layout_wavelengths is None:
            across, upward = np.maximum(needed, end.spacing_wavelengths)
            cure = f"Set {name}.spacing_wavelengths = [{across:g}, {upward:g}] or more"
        raise LinksimError(
            f"{name}.slide_wavelengths = {list(end.slide_wavelengths)} could bring elements "
            f"{pair[0]} and {pair[1]} within {pair[2] / surface.wavelength_m:.4g} wavelengths, and "
            f"{name}.min_gap_wavelengths = {end.min_gap_wavelengths:g}. {cure}, or slide less far."
        )


def _check_shape(scenario: Scenario, name: str) -> None:
    end = getattr(scenario, name)
    if (shape := end.shape_wavelengths) is None:
        return
    if len(shape) != end._size:
        raise LinksimError(
            f"{name}.shape_wavelengths has {len(shape)} values, but "
            f"{_counting_key(scenario, name)} makes {end._size}. Give one for each element, "
            "row by row, with x running fastest."
        )
    low, high = end.morph_range_wavelengths
    for index, height in enumerate(shape):
        if not low <= height <= high:
            raise LinksimError(
                f"{name}.shape_wavelengths[{index}] = {height:g} is outside "
                f"{name}.morph_range_wavelengths = [{low:g}, {high:g}]."
            )
    if scenario.control.policy in ("random", "ideal") and any(shape):
        warn(
            f"{name}.shape_wavelengths: no effect, because control.policy = "
            f'"{scenario.control.policy}" sets the shape of every frame. "rigid" holds it.'
        )


def _check_motion(scenario: Scenario, name: str) -> None:
    end, kind = getattr(scenario, name), scenario.channel.kind
    if end.track is not None and not (kind == "scatterers" and scenario.channel.tracks):
        raise LinksimError(
            f'{name}.track needs [channel.tracks], with channel.kind = "scatterers".'
        )
    if not end.turns:
        return
    if kind == "random" or (kind == "paths" and not scenario.channel.series):
        raise LinksimError(
            f'{name}.turns has nothing to turn: with channel.kind = "{kind}", the angles are in '
            "the arrays' own frames. Remove it, or use scatterers."
        )
    if end.track is not None and any(end.track_offset_m[:2]):
        warn(
            f"{name}.track_offset_m stays in the world frame while the surface turns. Only its z "
            "keeps its place on the vehicle."
        )


def _warn_of_long_times(scenario: Scenario) -> None:
    """A time of seconds in a far shorter run was probably meant in milliseconds."""
    control = scenario.control
    times = {
        "frame_period_s": (scenario.frame_period_s, "only one frame is sent"),
        "link.feedback_period_s": (scenario.link.feedback_period_s, "there is only one report"),
    }
    if control.policy == "periodic":
        times["control.period_s"] = control.period_s, "the surfaces are optimised only once"
    if control.policy in ("once", "periodic", "triggered"):
        times["control.latency_s"] = control.latency_s, "the surfaces never move"
    for key, (time_s, outcome) in times.items():
        if time_s > max(1.0, 4 * scenario.duration_s):
            warn(
                f"{key} = {time_s:g} is far longer than duration_s = {scenario.duration_s:g}, so "
                f'{outcome}. It is in seconds: did you mean "{time_s:g} ms"?'
            )


def _check_waveform(scenario: Scenario) -> None:
    keys = scenario.waveform
    if scenario.bandwidth_hz > scenario.carrier_hz:
        raise LinksimError(
            f"bandwidth_hz = {scenario.bandwidth_hz:g} is above carrier_hz = "
            f'{scenario.carrier_hz:g}. Both are in hertz: 28 GHz is 28e9, or "28 GHz".'
        )
    if keys.prefix > keys.size:
        raise LinksimError(
            f"waveform.prefix = {keys.prefix} is longer than waveform.size = {keys.size}. "
            "Shorten the prefix or raise the size."
        )
    if keys.kind == "otfs" and keys.size % keys.delay_bins:
        raise LinksimError(
            f"waveform.delay_bins = {keys.delay_bins} must divide waveform.size = {keys.size}."
        )


def _warn_of_idle_channel_keys(scenario: Scenario) -> None:
    channel = scenario.channel
    for kind in KEYS_OF_KIND:
        if kind != channel.kind and (keys := channel.keys_in_use(kind)):
            warn(
                f"{', '.join(f'channel.{key}' for key in keys)}: no effect, because channel.kind "
                f'is "{channel.kind}" and not "{kind}".'
            )
    if scenario._filter_taps == 1:
        _warn_if_set("channel", channel, ["filter_taps"], 'with channel.delays = "whole"')
    if channel.kind != "scatterers":
        return
    if traffic := channel.traffic:
        idle = ["crossing_s"] if traffic.renew else ["route_m", "clearance_m"]
        _warn_if_set("channel.traffic", traffic, idle, f"with renew = {str(traffic.renew).lower()}")
    if not channel.path_loss:
        tables: dict[str, Section | None] = {"traffic": traffic, "tracks": channel.tracks}
        tables |= {f"scatterers[{index}]": each for index, each in enumerate(channel.scatterers)}
        for name, table in tables.items():
            if table and _warn_if_set(f"channel.{name}", table, ["rcs_m2"], "without path_loss"):
                return


def _warn_of_idle_terminal_keys(scenario: Scenario) -> None:
    """Where a terminal is, how it moves and where it faces matter only to some channels."""
    kind, series = scenario.channel.kind, scenario.channel.series
    for name in ("tx",) if scenario.sensing.monostatic else ("tx", "rx"):
        end = getattr(scenario, name)
        if end.track is None:
            _warn_if_set(name, end, ["track_offset_m"], f"without {name}.track")
        else:
            _warn_if_set(name, end, ["position_m", "velocity_m_s"], f"with {name}.track")
        if kind == "paths" and series:
            # The velocity gives the heading, and the route along which a budget is drawn.
            idle = (
                ["position_m"] if end.turns or scenario._budget else ["position_m", "velocity_m_s"]
            )
            _warn_if_set(name, end, idle, "with channel.series, whose paths hold all the motion")
        elif kind in ("random", "paths"):
            reason = f'with channel.kind = "{kind}", whose paths are in the surfaces\' own frames'
            _warn_if_set(name, end, ["position_m", "velocity_m_s", "normal", "up"], reason)


def _warn_of_idle_monostatic_keys(scenario: Scenario) -> None:
    """A receiver's key that repeats the transmitter's does no harm."""
    tx, rx, link, defaults = scenario.tx, scenario.rx, scenario.link, ReceiverSection()
    idle = [
        f"rx.{key}"
        for key in MOUNT_KEYS
        if getattr(rx, key) not in (getattr(tx, key), getattr(defaults, key))
    ]
    idle += [f"link.{k}" for k in ("frequency_offset_hz", "timing_offset_s") if getattr(link, k)]
    idle += ["channel.line_of_sight"] if scenario.channel.line_of_sight else []
    if idle:
        warn(
            f"{', '.join(idle)}: no effect with sensing.monostatic, where the receiver rides with "
            "the transmitter, shares its clock and cancels its leak."
        )


def _warn_if_set(name: str, section: Section, keys: list[str], reason: str) -> bool:
    """Warn of those keys of a table that differ from their defaults, and say if there are any."""
    fields = type(section).model_fields
    idle = [f"{name}.{key}" for key in keys if getattr(section, key) != fields[key].default]
    if idle:
        warn(f"{', '.join(idle)}: no effect {reason}.")
    return bool(idle)


def _check_no_past_is_needed(scenario: Scenario, source: str) -> None:
    control, anew = scenario.control, f"{source} draws every frame anew"
    if control.csi == "estimated":
        raise LinksimError(f'control.csi = "estimated" tracks paths over frames, but {anew}.')
    if scenario.sensing.window_frames > 1:
        raise LinksimError(f"sensing.window_frames must be 1, because {anew}.")
    if control.policy in ("once", "periodic", "triggered"):
        warn(
            f'control.policy = "{control.policy}" fits shapes to past frames, but {anew}, so '
            'they are no better than random. The paper\'s case is "ideal".'
        )


def check_link(scenario: Scenario, link: Link) -> None:
    keys = scenario.link
    if keys.coding == "none":
        for wanted, what in (
            (keys.streams == "adaptive", 'link.streams = "adaptive"'),
            (scenario.control.objective == "goodput", 'control.objective = "goodput"'),
            ("rigid_goodput" in scenario.metrics, '"rigid_goodput" in metrics'),
        ):
            if wanted:
                raise LinksimError(f'{what} needs a coded link. Set link.coding = "ldpc".')
        if keys.mcs != "adaptive":
            warn('link.mcs: no effect, because link.coding is "none" and not "ldpc".')
    _check_frequency_offset(scenario)


def _check_frequency_offset(scenario: Scenario) -> None:
    keys, rate_hz = scenario.link, scenario.bandwidth_hz
    if abs(keys.frequency_offset_hz) > rate_hz / 2:
        raise LinksimError(
            f"link.frequency_offset_hz = {keys.frequency_offset_hz:g} is beyond half of "
            f"bandwidth_hz = {rate_hz:g}, and would alias."
        )


def check_timing_offset(scenario: Scenario, link: Link, longest_tap: int) -> None:
    """The receiver takes out the fraction of a sample, and leaves whole samples to the prefix."""
    if link.monostatic:
        return
    offset_s, sample_s = scenario.link.timing_offset_s, 1 / scenario.bandwidth_hz
    if offset_s < -_HALF_SAMPLE * sample_s:
        raise LinksimError(
            f"link.timing_offset_s = {offset_s:g} would bring the first path before the receiver's "
            f"window. It can be early by half a sample at most, which is {sample_s / 2:.4g} s."
        )
    needed = longest_tap + math.ceil(offset_s / sample_s - _HALF_SAMPLE)
    if needed > link.prefix:
        cure = f"Set waveform.prefix to {needed} or more."
        if needed > link.waveform.size:
            cure = 'It is in seconds: 10 ns is 1e-8, or "10 ns".'
        raise LinksimError(
            f"link.timing_offset_s = {offset_s:g} delays the last path beyond waveform.prefix = "
            f"{link.prefix}. {cure}"
        )
