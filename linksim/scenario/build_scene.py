"""The source of paths that a scenario's `channel` section describes."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from linksim.errors import LinksimError, warn
from linksim.phy.batch import power
from linksim.phy.paths import Paths
from linksim.phy.surface import SPEED_OF_LIGHT_M_S, direction, unit
from linksim.propagation.cdl import cdl
from linksim.propagation.sampled import PathSeries, Track
from linksim.propagation.scatterers import Scatterer, ScattererScene
from linksim.propagation.sources import PathSource, RandomPaths, SteadyPaths
from linksim.propagation.traffic import RenewingTraffic, Road
from linksim.propagation.trajectories import (
    Heading,
    Straight,
    Terminal,
    Trajectory,
    array_axes,
    turned,
)
from linksim.randomness import Stream, generator
from linksim.scenario.build_recorded import make_series, make_tracks
from linksim.scenario.check_scene import (
    check_baseline,
    check_clearance,
    check_traffic_is_steady,
    check_trajectory,
)
from linksim.scenario.clock import Clock
from linksim.scenario.scenario import Scenario

# Where traffic passes in front of a monostatic surface: as far off as between the default ends.
_ROAD_AHEAD_M = 30.0


def make_source(
    scenario: Scenario, clock: Clock, trajectories: Mapping[str, Trajectory] | None = None
) -> PathSource:
    """The scenario's source of paths, with its geometry checked.

    A user's `trajectories` move "tx" and "rx", and add a scatterer for every other name.
    """
    channel, own = scenario.channel, dict(trajectories or {})
    if own and channel.kind != "scatterers":
        raise LinksimError(f'Trajectories need channel.kind = "scatterers", not "{channel.kind}".')
    if channel.kind == "random":
        return RandomPaths(
            scenario.seed,
            channel.path_count,
            channel.azimuth_deg,
            channel.zenith_deg,
            longest_random_delay(scenario),
            scenario.max_speed_m_s / scenario.wavelength_m,
            scenario.bandwidth_hz,
        )
    for name, trajectory in own.items():
        check_trajectory(name, trajectory, clock)
    recorded = channel.kind == "scatterers" and channel.tracks
    followed, tracks = make_tracks(scenario, clock) if recorded else ({}, {})
    tx = rx = _terminal(scenario, clock, "tx", own.pop("tx", followed.get("tx")))
    if not scenario.sensing.monostatic:
        rx = _terminal(scenario, clock, "rx", own.pop("rx", followed.get("rx")))
    elif "rx" in own:
        raise LinksimError('With sensing.monostatic, "rx" rides on the trajectory of "tx".')
    if channel.kind == "cdl" and channel.model:
        rng = generator(scenario.seed, Stream.SCENE)
        return cdl(channel.model, channel.delay_spread_s, tx, rx, scenario.wavelength_m, rng)
    if channel.kind == "paths" and channel.series:
        series = make_series(scenario, tx, rx)
        return scaled(series, clock) if channel.normalize or scenario._budget else series
    if channel.kind == "paths":
        listed = _listed_paths(scenario)
        return scaled(listed, clock) if scenario._budget else listed
    scene = ScattererScene(
        *(tx, rx, _scatterers(scenario, tracks, own), scenario.wavelength_m),
        *(scenario._has_direct_path, channel.path_loss, _renewing_traffic(scenario, tx, rx)),
        spherical=channel.wavefront == "spherical",
        shared_clock=scenario.sensing.monostatic,
    )
    if not scene.names:
        direct = "" if scene.shared_clock else ", or set channel.line_of_sight = true"
        raise LinksimError(
            "The channel has no path. Add [[channel.scatterers]], [channel.traffic] or "
            f"[channel.tracks]{direct}."
        )
    check_baseline(scenario, scene, clock)
    check_clearance(scenario, scene, clock)
    if scene.traffic:
        check_traffic_is_steady(scene, scene.traffic, clock)
        return replace(scene, scale=scene.mean_power() ** -0.5)
    return replace(scene, scale=_scale(scene, clock))


def scaled(source: PathSource, clock: Clock) -> PathSource:
    """The source, after its `scale` has been set to give its first paths unit power."""
    source.scale = _scale(source, clock)
    return source


def longest_random_delay(scenario: Scenario) -> int:
    return int(scenario.channel.max_range_m / SPEED_OF_LIGHT_M_S * scenario.bandwidth_hz)


def _terminal(
    scenario: Scenario, clock: Clock, name: str, trajectory: Trajectory | None
) -> Terminal:
    keys = getattr(scenario, name)
    trajectory = trajectory or Straight(np.array(keys.position_m), np.array(keys.velocity_m_s))
    axes = array_axes(keys.normal, keys.up)
    if not keys.turns:
        return Terminal(trajectory, axes)
    if isinstance(trajectory, Track):
        heading = Heading.of_recorded(trajectory, trajectory.pieces_s.max())
    else:
        end_s = (
            0.0 if isinstance(trajectory, Straight) else clock.time_s(np.array(clock.frame_count))
        )
        heading = Heading.of_exact(trajectory, float(end_s))
    if not heading.moves:
        warn(
            f"{name}.turns = true, but {name} never moves horizontally, so its vehicle is taken "
            "to point along the world's x."
        )
    if scenario.channel.kind == "scatterers":
        return Terminal(trajectory, axes, heading)
    # In the other kinds of channel a terminal goes straight, so one heading serves the whole run.
    return Terminal(trajectory, turned(axes, heading.at(np.zeros(1)))[0])


def _road(scenario: Scenario, ends_m: list[Any]) -> Road:
    keys = scenario.channel.traffic
    assert keys is not None
    center_m = np.mean(ends_m, axis=0) if keys.center_m is None else np.array(keys.center_m)
    if keys.center_m is None and scenario.sensing.monostatic:
        center_m = ends_m[0] + _ROAD_AHEAD_M * unit(np.array(scenario.tx.normal))
    return Road(center_m, np.array(keys.extent_m), np.array(keys.heading), keys.spread_deg)


def _renewing_traffic(scenario: Scenario, tx: Terminal, rx: Terminal) -> RenewingTraffic | None:
    keys = scenario.channel.traffic
    if keys is None or not keys.renew:
        return None
    return RenewingTraffic(
        scenario.seed,
        _road(scenario, [end.pose(np.zeros(1)).position_m[0] for end in (tx, rx)]),
        (tx.trajectory, rx.trajectory),
        **keys.model_dump(include={"count", "speed_m_s", "route_m", "clearance_m", "rcs_m2"}),
    )


def _scatterers(
    scenario: Scenario, tracks: Mapping[str, Trajectory], own: Mapping[str, Trajectory]
) -> list[Scatterer]:
    channel = scenario.channel
    bodies: list[tuple[str, Trajectory, float]] = [
        (
            entry.name or f"scatterer {index}",
            Straight(np.array(entry.position_m), np.array(entry.velocity_m_s)),
            entry.rcs_m2,
        )
        for index, entry in enumerate(channel.scatterers)
    ]
    if (keys := channel.traffic) and not keys.renew:
        road = _road(scenario, [scenario.tx.position_m, scenario.rx.position_m])
        for index in range(keys.count):
            (point_m,), (forward,) = road.draw(generator(scenario.seed, Stream.TRAFFIC, index), 1)
            velocity_m_s = keys.speed_m_s * forward
            vehicle = Straight(point_m - keys.crossing_s * velocity_m_s, velocity_m_s)
            bodies.append((f"vehicle {index}", vehicle, keys.rcs_m2))
    if channel.tracks:
        bodies += [(name, track, channel.tracks.rcs_m2) for name, track in tracks.items()]
    bodies += [(name, trajectory, 1.0) for name, trajectory in own.items()]
    phases = generator(scenario.seed, Stream.SCENE).uniform(0, 2 * np.pi, len(bodies))
    return [
        Scatterer(name, trajectory, phase, rcs_m2)
        for (name, trajectory, rcs_m2), phase in zip(bodies, phases, strict=True)
    ]


def _listed_paths(scenario: Scenario) -> SteadyPaths:
    channel = scenario.channel
    if not channel.paths:
        raise LinksimError("The channel has no path. Add [[channel.paths]] or [channel.series].")

    def column(key: str) -> np.ndarray:
        return np.array([[getattr(entry, key) for entry in channel.paths]])

    gain = column("gain") * np.exp(1j * np.radians(column("phase_deg")))
    departure = direction(column("aod_azimuth_deg"), column("aod_zenith_deg"))
    start = Paths(
        gain / np.linalg.norm(gain) if channel.normalize else gain,
        column("delay_s"),
        column("doppler_hz"),
        direction(column("aoa_azimuth_deg"), column("aoa_zenith_deg")),
        -departure if channel.aod_convention == "paper" else departure,
    )
    names = [entry.name or f"path {index}" for index, entry in enumerate(channel.paths)]
    return SteadyPaths(start, names)


def _scale(source: PathSource, clock: Clock) -> float:
    """The one factor that gives unit power to the first frame that has a path."""
    first, step = 0, 1
    while first < clock.frame_count:
        frames = np.arange(first, min(first + step, clock.frame_count))
        total = power(source.paths(frames, clock.time_s(frames)).gain).sum(axis=1)
        if total.any():
            return float(total[total > 0][0] ** -0.5)
        first, step = first + step, max(1, 100_000 // source.ray_count)
    cure = "move channel.tracks.start_s to a time at which `linksim tracks` shows a track"
    if not isinstance(source, ScattererScene):
        origin = "channel.series.file" if isinstance(source, PathSeries) else "your paths"
        cure = f"check the times and gains in {origin}"
    raise LinksimError(f"No path exists at any frame of the run. Raise duration_s, or {cure}.")
