"""The parts of a run that a scenario's keys describe, apart from the scene."""

import math
from typing import Any

import numpy as np

from linksim.morphing.actuator import Actuator
from linksim.morphing.isac import SensingTrade
from linksim.morphing.optimizers import GradientAscent
from linksim.morphing.policies import Never, Periodic, Policy, Triggered
from linksim.morphing.predictive import Predictive
from linksim.phy.link import Link
from linksim.phy.pilots import Pilots
from linksim.phy.qam import BITS_PER_SYMBOL, QAM
from linksim.phy.response import Sampling
from linksim.phy.surface import Surface
from linksim.phy.waveforms import AFDM, OFDM, OTFS, Waveform
from linksim.scenario.clock import Clock, frames_within
from linksim.scenario.model import Scenario
from linksim.scenario.sections import TransmitterSection
from linksim.sensing.grid import Grid, SearchRange


def make_surface(end: TransmitterSection, wavelength_m: float) -> Surface:
    (across, upward), (low, high) = end.spacing_wavelengths, end.morph_range_wavelengths
    return Surface(
        end.elements,
        (across * wavelength_m, upward * wavelength_m),
        (low * wavelength_m, high * wavelength_m),
        wavelength_m,
    )


def make_waveform(scenario: Scenario) -> Waveform:
    keys = scenario.waveform
    if keys.kind == "otfs":
        return OTFS(keys.delay_bins, keys.size // keys.delay_bins)
    return AFDM(keys.size, c1=keys.c1, c2=keys.c2) if keys.kind == "afdm" else OFDM(keys.size)


def make_link(scenario: Scenario, waveform: Waveform | None = None) -> Link:
    channel, keys = scenario.channel, scenario.link
    tx = make_surface(scenario.tx, scenario.wavelength_m)
    max_doppler = scenario._max_doppler_hz / scenario.bandwidth_hz
    pilots = Pilots(tx.size, scenario.waveform.prefix, keys.pilot_blocks, max_doppler)
    return Link(
        tx,
        make_surface(scenario.rx, scenario.wavelength_m),
        Sampling(scenario.bandwidth_hz, 1 if channel.delays == "whole" else channel.filter_taps),
        waveform or make_waveform(scenario),
        scenario.waveform.prefix,
        10 ** (-scenario.snr_db / 10),
        QAM(BITS_PER_SYMBOL[keys.modulation]),
        keys.streams,
        keys.precoder == "eigen",
        keys.combiner == "eigen",
        pilots if keys.csi == "pilots" else None,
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
    )


def make_grid(scenario: Scenario, surface: Surface) -> Grid:
    return Grid(surface, SearchRange(scenario.sensing.azimuth_deg, scenario.sensing.zenith_deg))


def make_actuator(scenario: Scenario, link: Link) -> Actuator:
    speeds = scenario.tx.morph_speed_m_s, scenario.rx.morph_speed_m_s
    return Actuator.flat(np.repeat(speeds, (link.tx.size, link.rx.size)))


def make_policy(scenario: Scenario) -> Policy:
    control = scenario.control
    if control.policy == "triggered":
        return Triggered(control.trigger_drop, control.hold_off_s, control.trigger_reports)
    if control.policy in ("once", "periodic"):
        return Periodic(control.period_s if control.policy == "periodic" else math.inf)
    return Never()


def make_optimizer(scenario: Scenario, link: Link) -> GradientAscent:
    control = scenario.control
    trade = SensingTrade(link, make_grid(scenario, link.rx), control.rate_allowance)
    shared: dict[str, Any] = {
        "link": link,
        "starts": 1 if control.optimizer == "gradient" else control.starts,
        "iterations": control.iterations,
        "warm_start": control.warm_start,
        "threshold": control.sensing_threshold,
        "penalty": control.penalty,
        "trade": trade if control.objective == "isac" else None,
    }
    if control.optimizer == "predictive":
        return Predictive(**shared, period_s=control.period_s, horizon_s=control.horizon_s)
    return GradientAscent(**shared)
