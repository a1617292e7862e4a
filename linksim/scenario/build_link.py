"""The surfaces, the waveform, the clock and the modem that a scenario's keys describe."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from linksim.coding.mcs import fits, mcs_table, payload_bits
from linksim.errors import LinksimError
from linksim.modem.chain import Estimator, Modem
from linksim.modem.custom import OwnDetector, OwnEstimator
from linksim.modem.detectors import iterative, lmmse, one_tap
from linksim.modem.estimation.estimator import estimate_channel
from linksim.modem.frames import Format
from linksim.modem.pilots import layout_of
from linksim.phy.channel import Sampling
from linksim.phy.hardware import Hardware, PhaseNoise
from linksim.phy.link import Link
from linksim.phy.qam import BITS_PER_SYMBOL, QAM
from linksim.phy.sounding import PilotBlocks
from linksim.phy.surface import Surface
from linksim.phy.waveforms import AFDM, OFDM, OTFS, Waveform
from linksim.randomness import Stream, generator
from linksim.scenario.clock import Clock, frames_within
from linksim.scenario.keys import SurfaceSection
from linksim.scenario.scenario import Scenario
from linksim.sensing.grid import Grid, SearchRange

if TYPE_CHECKING:
    from linksim.modem.adaptation import LinkAdaptation


def make_surface(end: SurfaceSection, wavelength_m: float) -> Surface:
    def in_metres(pair: tuple[float, float]) -> tuple[float, float]:
        return pair[0] * wavelength_m, pair[1] * wavelength_m

    layout = end.layout_wavelengths
    return Surface(
        elements=None if layout else end.elements,
        spacing_m=None if layout else in_metres(end.spacing_wavelengths),
        range_m=in_metres(end.morph_range_wavelengths),
        wavelength_m=wavelength_m,
        pattern=end.pattern,
        layout_m=tuple(map(in_metres, layout)) if layout else None,
        slide_m=in_metres(end.slide_wavelengths),
        min_gap_m=end.min_gap_wavelengths * wavelength_m,
    )


def make_waveform(scenario: Scenario) -> Waveform:
    keys = scenario.waveform
    if keys.kind == "otfs":
        return OTFS(keys.delay_bins, keys.size // keys.delay_bins)
    return AFDM(keys.size, c1=keys.c1, c2=keys.c2) if keys.kind == "afdm" else OFDM(keys.size)


def make_pilot_blocks(scenario: Scenario) -> PilotBlocks:
    max_doppler = scenario._max_doppler_hz / scenario.bandwidth_hz
    prefix, blocks = scenario.waveform.prefix, scenario.link.pilot_blocks
    return PilotBlocks(scenario.tx._size, prefix, blocks, max_doppler)


def noise_power(scenario: Scenario, unit_gain: float = 1.0) -> float:
    """σ² at a receive element, where each transmit element sends unit power.

    Under a link budget it depends on the absolute gain that a path's gain of 1 stands for.
    """
    snr_db, total = scenario.snr_db, scenario.snr_reference == "total"
    if budget := scenario._budget:
        snr_db, total = float(budget.snr_db(-20 * math.log10(unit_gain))), True
    assert snr_db is not None
    return (scenario.tx._size if total else 1) * 10 ** (-snr_db / 10)


def make_link(scenario: Scenario, waveform: Waveform | None = None, unit_gain: float = 1.0) -> Link:
    keys, blocks = scenario.link, make_pilot_blocks(scenario)
    layout = keys.pilot_layout if keys.csi == "pilots" else None
    followed = scenario.control.csi == "estimated" or "targets" in scenario.metrics
    return Link(
        tx=make_surface(scenario.tx, scenario.wavelength_m),
        rx=make_surface(scenario.rx, scenario.wavelength_m),
        sampling=Sampling(scenario.bandwidth_hz, scenario._filter_taps),
        waveform=waveform or make_waveform(scenario),
        prefix=scenario.waveform.prefix,
        noise=noise_power(scenario, unit_gain),
        qam=QAM(BITS_PER_SYMBOL[keys.modulation]),
        streams=scenario._most_streams,
        eigen_precoder=keys.precoder == "eigen",
        eigen_combiner=keys.combiner == "eigen",
        pilots=blocks if layout == "blocks" else None,
        sounding=blocks if layout == "blocks" or followed else None,
        pilot_share=keys.pilot_share if layout == "embedded" else 0.0,
        max_doppler_hz=scenario._max_doppler_hz,
        monostatic=scenario.sensing.monostatic,
    )


def make_hardware(scenario: Scenario, link: Link) -> Hardware:
    """The radio as it truly is. Nothing but the channel and the meters may be handed this."""
    keys, rate_hz, surfaces = scenario.link, scenario.bandwidth_hz, []
    for index, (end, surface) in enumerate(((scenario.tx, link.tx), (scenario.rx, link.rx))):
        if deviation_m := end.position_error_wavelengths * scenario.wavelength_m:
            rng = generator(scenario.seed, Stream.POSITION_ERRORS, index)
            error_m = rng.normal(0, deviation_m, (surface.size, 3))
            surface = replace(surface, error_m=tuple(map(tuple, error_m)))
        surfaces.append(surface)
    phase_noise = None
    if keys.phase_noise == "3gpp":
        # It spans the pilot blocks even where none are sent, so that no metric changes it.
        lead = link.prefix + make_pilot_blocks(scenario).length
        phase_noise = PhaseNoise(
            scenario.seed, scenario.carrier_hz, rate_hz, lead, link.waveform.size, link.monostatic
        )
    return Hardware(
        link=replace(link, tx=surfaces[0], rx=surfaces[1]),
        frequency_offset_hz=0.0 if link.monostatic else keys.frequency_offset_hz,
        timing_offset=0.0 if link.monostatic else keys.timing_offset_s * rate_hz,
        phase_noise=phase_noise,
    )


def make_clock(scenario: Scenario, link: Link) -> Clock:
    rate_hz = scenario.bandwidth_hz
    period = max(1, round(scenario.frame_period_s * rate_hz))
    return Clock(
        rate_hz,
        frames_within(scenario.duration_s * rate_hz, period),
        period,
        link.prefix + (link.pilots.length if link.pilots else 0),
        scenario.waveform.size,
        max(1, round(scenario.link.feedback_period_s * rate_hz)),
        round(scenario.control.latency_s * rate_hz),
        round(scenario.link.ack_delay_s * rate_hz),
    )


def make_grid(scenario: Scenario, surface: Surface) -> Grid:
    return Grid(surface, SearchRange(scenario.sensing.azimuth_deg, scenario.sensing.zenith_deg))


_DETECTORS = {"lmmse": lmmse, "one-tap": one_tap, "iterative": iterative}


def make_modem(
    scenario: Scenario,
    link: Link,
    own_detector: Callable[..., Any] | None = None,
    own_estimator: Callable[..., Any] | None = None,
) -> Modem:
    estimator: Estimator | None = None
    if scenario.link.csi == "pilots":
        estimator = estimate_channel if own_estimator is None else OwnEstimator(own_estimator)
    detector = (
        _DETECTORS[scenario.link.detector] if own_detector is None else OwnDetector(own_detector)
    )
    return Modem(link, make_formats(scenario, link), estimator, detector)


def make_adaptation(scenario: Scenario, modem: Modem) -> "LinkAdaptation | None":
    """The link adaptation of one run, if there is anything to choose."""
    if len(modem.formats) == 1:
        return None
    from linksim.modem.adaptation import LinkAdaptation

    leaky = modem.detector is one_tap
    return LinkAdaptation(modem.link, list(modem.formats), scenario.link.target_bler, leaky)


def make_formats(scenario: Scenario, link: Link) -> tuple[Format, ...]:
    """The formats that the link may use: one, unless its streams or its MCS are adaptive."""
    keys = scenario.link
    ranks = range(1, link.streams + 1) if keys.streams == "adaptive" else [link.streams]
    sizes = {streams: streams * layout_of(link, streams).data_count for streams in ranks}
    if keys.coding == "none":
        return tuple(Format(*each) for each in sizes.items())
    table = mcs_table(keys.mcs_table)
    if keys.mcs != "adaptive" and keys.mcs >= len(table):
        raise LinksimError(
            f"link.mcs = {keys.mcs} is outside link.mcs_table = {keys.mcs_table}, whose indices "
            f"run from 0 to {len(table) - 1}."
        )
    fitting = [
        Format(streams, symbols, mcs, scheme, payload_bits(scheme, symbols))
        for streams, symbols in sizes.items()
        for mcs, scheme in enumerate(table)
        if fits(scheme, symbols)
    ]
    if chosen := tuple(form for form in fitting if keys.mcs in ("adaptive", form.mcs)):
        return chosen
    which, other = "any transport block", ""
    if fitting:
        nearest = min(fitting, key=lambda form: abs((form.mcs or 0) - int(keys.mcs))).mcs
        which, other = f"a block at link.mcs = {keys.mcs}", f", or set link.mcs = {nearest}"
    raise LinksimError(
        f"A frame's {max(sizes.values())} data symbols are too few for {which}, with its CRC and "
        f"parity. Raise waveform.size{other}."
    )
