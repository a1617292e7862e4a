"""What is settled before a run starts: the checked scenario, its parts and the size of a batch."""

import os
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from linksim.errors import LinksimError
from linksim.logs import schema
from linksim.modem.chain import Modem
from linksim.phy import simd
from linksim.phy.banded import band_width
from linksim.phy.hardware import Hardware
from linksim.phy.link import Link
from linksim.phy.sounding import PilotBlocks
from linksim.propagation.custom import OwnPaths, is_independent
from linksim.propagation.sampled import PathSeries
from linksim.propagation.scatterers import ScattererScene
from linksim.propagation.sources import PathSource
from linksim.propagation.trajectories import Straight, Trajectory
from linksim.scenario.build_control import start_shapes
from linksim.scenario.build_link import (
    make_clock,
    make_grid,
    make_hardware,
    make_link,
    make_modem,
    noise_power,
)
from linksim.scenario.build_scene import make_source, scaled
from linksim.scenario.check_delays import DelaySurvey
from linksim.scenario.check_keys import (
    check_boxes,
    check_keys,
    check_link,
    check_timing,
    check_timing_offset,
    check_waveform,
)
from linksim.scenario.check_scene import check_paths
from linksim.scenario.clock import Clock
from linksim.scenario.keys import MOST_PATHS
from linksim.scenario.scenario import Scenario
from linksim.sensing.music import most_sources
from linksim.timeline.controller import FIMController
from linksim.timeline.meters import LinkMeter
from linksim.timeline.parts import Parts
from linksim.timeline.receiver import Receiver
from linksim.timeline.reporting import sounding_share

# The most working memory of a run, which a laptop can spare.
MOST_BYTES = 4e9
# That of a batch, tuned on `python -m benchmarks speed scaling`.
_BATCH_BYTES = 52e6
_COMPLEX_BYTES = 16
# The direct path's modes are counted on frames that have so many elements in all, for speed.
_ELEMENTS_SAMPLED = 1000


def batch_frames(scenario: Scenario, link: Link, rays: int, rank: int, delays: DelaySurvey) -> int:
    """Enough to spread Python's overhead, and few enough to stay in cache and to commit often.

    A response has `rays` columns, of which at most `rank` are in use.
    """
    size, metrics = link.waveform.size, scenario.metrics
    outputs, inputs = min(link.rx.size, rank), min(link.tx.size, rank)
    detects = "errors" in metrics or scenario.link.coding != "none"
    widest = max(inputs, link.streams * detects)
    values = (size + link.prefix) * (2 * rays + 2 * link.elements + 3 * outputs * widest)
    values += rays * (link.elements + outputs * widest + link.prefix)
    values += max(delays.latest_tap - link.prefix, 0) * (rays + 4 * link.tx.size)
    values += ("angles" in metrics) * 4 * link.rx.size**2
    if link.sounding:
        values += link.sounding.length * (rays + link.rx.size)
    if link.estimates_channel:
        samples = size + (link.pilots.length if link.pilots else 0)
        values += samples * 16 * widest
    exact = {"rate", "rigid_rate", "capacity"} & set(metrics) or (
        detects and scenario.link.detector != "one-tap"
    )
    band = bool(exact) * size * widest * band_width(size, widest, delays.latest_covered_tap)
    needed = simd.WIDTH * _COMPLEX_BYTES * (values + band)
    needed += _COMPLEX_BYTES * 3 * scenario.sensing.window_frames * link.rx.size**2
    if needed > (limit := min(MOST_BYTES, _installed_bytes() / 2)):
        raise LinksimError(
            f"A frame would need {needed / 1e9:.1f} GB of memory; the limit is "
            f"{limit / 1e9:.1f} GB. Lower waveform.size, link.streams, or the number of elements "
            "or paths."
        )
    frames = _BATCH_BYTES / (_COMPLEX_BYTES * values)
    if scenario.control.policy == "ideal":
        slow = scenario.control.objective == "isac" or scenario.control.optimizer != "gradient"
        frames = min(frames, 16 if slow else 64)
    return simd.WIDTH * int(min(max(frames // simd.WIDTH, 1), 64))


def _columns(link: Link, clock: Clock, source: PathSource) -> tuple[int, int]:
    """A response's columns, and the most in use. A direct path's modes can make these differ."""
    if not (isinstance(source, ScattererScene) and source.spherical):
        return source.ray_count, source.ray_count
    frames = clock.sampled_frames(max(_ELEMENTS_SAMPLED // link.elements, 2))
    shapes = link.random_shapes(np.random.default_rng(0).random((len(frames), link.entries)))
    response = link.response(source.paths(frames, clock.time_s(frames)), shapes)
    return response.tx.shape[-1], int(response.columns_in_use().max())


def keep_freed_memory() -> None:
    """Once it has freed a block this large, glibc keeps smaller ones for reuse.

    Otherwise it hands every batch's arrays back to the system, and faulting them in again takes as
    long as the arithmetic. On other systems this does nothing.
    """
    np.empty(32_000_000, np.uint8)


def _installed_bytes() -> float:
    if not hasattr(os, "sysconf"):
        return float("inf")
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")


@dataclass(frozen=True, eq=False)
class Setup:
    """`batch_frames` are measured together, and at most `burst_frames` travel together."""

    scenario: Scenario
    parts: Parts
    link: Link
    hardware: Hardware
    clock: Clock
    source: PathSource
    delays: DelaySurvey
    modem: Modem
    batch_frames: int
    burst_frames: int

    @classmethod
    def checked(cls, scenario: Scenario, parts: Parts, burst_frames: int | None = None) -> Self:
        if burst_frames is not None and burst_frames < 1:
            raise LinksimError(f"burst_frames must be at least 1, not {burst_frames}.")
        check_keys(scenario, None if parts.paths is None else is_independent(parts.paths))
        if parts.waveform is not None:
            check_waveform(parts.waveform, scenario.waveform.size)
        link = make_link(scenario, parts.waveform)
        clock = make_clock(scenario, link)
        check_link(scenario, link)
        if parts.leave_shapes_to(scenario):
            check_boxes(scenario, link)
        check_timing(scenario, link, clock)
        source = _source(scenario, parts, clock)
        link = replace(link, noise=noise_power(scenario, source.unit_gain))
        modem = make_modem(scenario, link, parts.detector, parts.estimator)
        delays = check_paths(scenario, link, clock, source)
        check_timing_offset(scenario, link, delays.latest_covered_tap)
        batch = batch_frames(scenario, link, *_columns(link, clock, source), delays)
        burst = min(burst_frames or batch, batch)
        hardware = make_hardware(scenario, link)
        setup = cls(scenario, parts, link, hardware, clock, source, delays, modem, batch, burst)
        parts.check(scenario, source.independent, setup.detects)
        return setup

    @cached_property
    def twin(self) -> "Setup | None":
        """The same link with flat surfaces, where it is asked for and differs from this one."""
        scenario, parts = self.scenario, self.parts
        held = self.policy == "rigid" and parts.controller is FIMController
        flat = held and not start_shapes(scenario, self.link).any()
        if flat or "rigid_goodput" not in scenario.metrics:
            return None
        # A user's receiver may read any row, so it gets them all.
        plain = parts.receiver is Receiver
        metrics = [] if plain else [name for name in scenario.metrics if name != "rigid_goodput"]
        rigid = {"tx.shape_wavelengths": None, "rx.shape_wavelengths": None, "metrics": metrics}
        scenario = scenario.replace(
            rigid | {"control.policy": "rigid", "control.objective": "rate"}
        )
        parts = replace(parts, policy=None, optimizer=None, controller=FIMController)
        return replace(
            self, scenario=scenario, parts=replace(parts, metrics=None) if plain else parts
        )

    @property
    def detects(self) -> bool:
        """Whether the receiver works out the bits."""
        return self.scenario.link.coding != "none" or "errors" in self.scenario.metrics

    @cached_property
    def sounding_share(self) -> float:
        """The share of the time that is charged for soundings: those that the control uses."""
        estimated = self.scenario.control.csi == "estimated"
        return sounding_share(self.link, self.clock) if estimated else 0.0

    @property
    def link_meter(self) -> LinkMeter:
        unbiased = not self.link.estimates_channel and self.parts.detector is None
        return LinkMeter(
            self.hardware.link, self.clock, self.scenario.metrics, self.sounding_share, unbiased
        )

    @cached_property
    def route(self) -> Trajectory | None:
        """The route that the log follows: the receiver's, unless only the transmitter moves."""
        source = self.source
        # A script may already have a metric of that dataset's name, and it stays free to.
        taken = "route_m" in (self.parts.metrics or {})
        if taken or not isinstance(source, ScattererScene | PathSeries):
            return None
        for trajectory in (source.rx.trajectory, source.tx.trajectory):
            if not isinstance(trajectory, Straight) or trajectory.velocity_m_s.any():
                return trajectory
        return None

    @property
    def policy(self) -> str:
        """The name of the policy in force."""
        return self.scenario.control.policy if self.parts.policy is None else "own"

    @property
    def reporting(self) -> bool:
        """Whether anything acts on the receiver's reports."""
        link = self.link
        aims = (link.eigen_precoder or link.eigen_combiner) and not self.source.independent
        decides = self.policy not in ("rigid", "random", "ideal")
        listens = self.parts.controller is not FIMController
        adapts = len(self.modem.formats) > 1
        return aims or decides or listens or adapts or self.scenario.control.csi == "estimated"

    @property
    def sizes(self) -> dict[str, int]:
        """The length of each of the log's axes."""
        sensing, link, paths = self.scenario.sensing, self.link, len(self.source.names)
        limit = most_sources(link.rx, make_grid(self.scenario, link.rx).search)
        sources = {"paths": paths, "estimate": limit}.get(str(sensing.sources), sensing.sources)
        return {
            "frame": self.clock.frame_count,
            "snapshot": -(-self.clock.frame_count // sensing.snapshot_every),
            "update": self.clock.report_count,
            "tx_element": link.tx.size,
            "rx_element": link.rx.size,
            "rx_element_2": link.rx.size,
            "path": paths,
            "source": max(min(int(sources), limit), 1),
            "track": sensing.max_tracks,
            "target": sensing.max_tracks,
            "axis": 3,
            "slide_axis": 2,
        }

    def lay_out(self) -> schema.Layout:
        names, parts = self.source.names, self.parts
        extra = parts.metrics or {}
        has_route = self.route is not None
        layout = schema.lay_out(
            self.scenario, self.sizes, names, extra, parts.kinds, parts.names, has_route
        )
        if self.link.sounding is not None:
            layout.attributes["sounding_share"] = self._share_of_all_soundings(self.link.sounding)
        return layout

    def _share_of_all_soundings(self, blocks: PilotBlocks) -> float:
        """Of the link's time, whether they serve detection, the control or the targets."""
        each_frame = blocks.length / self.clock.period
        if self.link.pilots:
            return each_frame
        if "targets" not in self.scenario.metrics:
            return self.sounding_share
        from linksim.timeline.targets import sounding_stride

        return max(each_frame / sounding_stride(self.link, self.clock), self.sounding_share)


def _source(scenario: Scenario, parts: Parts, clock: Clock) -> PathSource:
    geometric = scenario.channel.kind == "scatterers" and parts.paths is None
    if "targets" in scenario.metrics and not geometric:
        raise LinksimError(
            'The metric "targets" places a scatterer where a path\'s two directions cross, so it '
            'needs single bounces between terminals of known position: channel.kind = "scatterers"'
            f"{'' if parts.paths is None else ', without paths='}."
        )
    for wanted, key in (
        (scenario.channel.wavefront == "spherical", 'channel.wavefront = "spherical"'),
        (scenario.sensing.monostatic, "sensing.monostatic"),
    ):
        if wanted and not geometric:
            raise LinksimError(
                f'{key} needs the distance along each path, which only channel.kind = "scatterers" '
                f"has{'' if parts.paths is None else ', without paths='}."
            )
    if parts.paths is None:
        return make_source(scenario, clock, parts.trajectories)
    frames = clock.sampled_frames(4000)
    own = OwnPaths(parts.paths, scenario.seed, (frames, clock.time_s(frames)), MOST_PATHS)
    return scaled(own, clock) if scenario._budget else own
