"""A look at the motion and the paths before the run, so that it is not refused halfway."""

from collections.abc import Iterator

import numpy as np

from linksim.errors import LinksimError, warn
from linksim.modem.pilots import layout_of
from linksim.phy.link import Link
from linksim.phy.paths import Paths
from linksim.propagation.cdl import ClusteredPaths
from linksim.propagation.sampled import Track
from linksim.propagation.scatterers import ScattererScene
from linksim.propagation.sources import PathSource, RandomPaths
from linksim.propagation.traffic import RenewingTraffic
from linksim.propagation.trajectories import Trajectory, closest_approach_m
from linksim.scenario.build_link import make_surface
from linksim.scenario.check_delays import DelaySurvey
from linksim.scenario.check_sensing import warn_of_sensing, warn_of_targets
from linksim.scenario.check_wavefronts import check_wavefronts
from linksim.scenario.clock import Clock
from linksim.scenario.scenario import Scenario
from linksim.scenario.values import FASTEST_M_S

# So many frames are looked at, and so many paths at once: a fraction of a second, and a few MB.
_MOST_FRAMES = 4000
_PATHS_AT_ONCE = 50_000
# The random channel's frames are all alike, so this many of its paths show its delays.
_RANDOM_PATHS = 2000
# Where the estimator begins to fail in `python -m benchmarks pilots`: with fewer embedded pilots
# for a stream, or with pilot blocks at a Doppler of more subcarriers.
_PILOTS_FOR_A_STREAM = 4
_PILOTS_REACH_SUBCARRIERS = 1 / 3
# From terminals this close, the rays to a car at 40 m part by 3°, which noise soon hides. Their
# distance is looked at in so many frames.
_SHORTEST_BASELINE_M, _BASELINE_FRAMES = 2.0, 20
# The loss of free space over one wavelength, 20 log₁₀ 4π.
_LEAST_LOSS_DB = 22.0
# The share by which rounding may change a CDL channel's delay spread unremarked, by judgement.
_SPREAD_TOLERANCE = 0.05
# A subcarrier counts as lost below this share of its amplitude, and that matters in this share of
# the frames. A path that glides through many taps stays below it.
_LOST_AMPLITUDE = _LOST_OFTEN = 0.1


def sampled_frames(clock: Clock, rays: int) -> Iterator[np.ndarray]:
    """Every frame of a short run, or evenly spread ones, in blocks that share their ends."""
    frames = clock.sampled_frames(_MOST_FRAMES)
    step = max(1, _PATHS_AT_ONCE // max(rays, 1))
    for first in range(0, max(len(frames) - 1, 1), step):
        yield frames[first : first + step + 1]


def check_trajectory(name: str, trajectory: Trajectory, clock: Clock) -> None:
    """A velocity that is not the slope of the position would give a Doppler unlike the phase."""
    time_s = clock.time_s(next(sampled_frames(clock, 1)))[::20] + 1e-6
    state = getattr(trajectory, "state", None)
    if state is None or [np.shape(part) for part in state(time_s)] != [(len(time_s), 3)] * 2:
        raise LinksimError(
            f"Trajectory {name!r} needs a method state(time_s) that returns positions and "
            "velocities, each of shape [time, 3]."
        )
    velocity = np.asarray(state(time_s)[1])
    slope = (np.asarray(state(time_s + 1e-6)[0]) - state(time_s - 1e-6)[0]) / 2e-6
    agrees = np.isclose(velocity, slope, rtol=1e-2, atol=1e-2) | np.isnan(slope)
    # A few instants may fall on a corner, where the slope is not defined.
    if agrees.all(axis=1).mean() < 0.9:
        at = np.argmin(agrees.all(axis=1))
        raise LinksimError(
            f"Trajectory {name!r} gives the velocity {velocity[at].round(2)} m/s at "
            f"{time_s[at]:.4g} s, where its position changes at {slope[at].round(2)} m/s."
        )


def check_baseline(scenario: Scenario, scene: ScattererScene, clock: Clock) -> None:
    """Two surfaces that stay together are a radar, and their rays cross at no one range."""
    if scenario.sensing.monostatic:
        return
    tx, rx = scene.poses(clock.time_s(clock.sampled_frames(_BASELINE_FRAMES)))
    baseline_m = np.linalg.norm(tx.position_m - rx.position_m, axis=1)
    if not (baseline_m < _SHORTEST_BASELINE_M).all():
        return
    together = f"tx and rx stay within {baseline_m.max():.2g} m of each other"
    cure = "For a receiver that rides with its transmitter, set sensing.monostatic = true."
    in_one_place = baseline_m.max() < _least_gaps_m(scenario)[0]
    if "targets" in scenario.metrics:
        fault = f"{together}, so their rays cannot tell a far target's range. {cure}"
        if in_one_place:
            raise LinksimError(fault)
        warn(fault)
    elif in_one_place and scene.line_of_sight:
        raise LinksimError(f"{together}, which is too close for a direct path. {cure}")


def _least_gaps_m(scenario: Scenario) -> list[float]:
    """What must stay clear around the transmit and the receive array."""
    ends = (make_surface(end, scenario.wavelength_m) for end in (scenario.tx, scenario.rx))
    return [max(surface.aperture_m, 10 * surface.wavelength_m) for surface in ends]


def check_clearance(scenario: Scenario, scene: ScattererScene, clock: Clock) -> None:
    """Refuse what comes on top of an array, also between frames."""
    least_gaps_m = _least_gaps_m(scenario)
    for end, gap_m, event, cure in _closest_passes(scene, clock):
        if gap_m < (least_m := least_gaps_m[end]):
            raise LinksimError(
                f"{event}, which is on top of it. Keep it {least_m:.2g} m or more away: {cure}."
            )


def check_traffic_is_steady(scene: ScattererScene, traffic: RenewingTraffic, clock: Clock) -> None:
    """Renewing traffic stays in its box, so a terminal that drives away sees it change."""
    poses = scene.poses(clock.time_s(next(sampled_frames(clock, 1))))
    size_m = np.linalg.norm(traffic.road.extent_m) + 2 * traffic.reach_m
    for name, pose in zip(("tx", "rx"), poses, strict=True):
        moved_m = np.linalg.norm(pose.position_m - pose.position_m[0], axis=1).max()
        if moved_m > size_m:
            warn(
                f"{name} travels {moved_m:.0f} m, but renewing traffic stays around "
                "channel.traffic.center_m, so the link's statistics do change with time. Shorten "
                "duration_s, or raise channel.traffic.extent_m to cover the way."
            )
            return


def _closest_passes(scene: ScattererScene, clock: Clock) -> Iterator[tuple[int, float, str, str]]:
    """For each array and stretch of the run: the array, the least gap, its story and its cure."""
    ends = "tx", "rx"
    if scene.traffic:
        gap_m = scene.traffic.clearance_m
        for index, end in enumerate(ends):
            event = f"A vehicle may come within {gap_m:.2g} m of the {end} array"
            yield index, gap_m, event, "raise channel.traffic.clearance_m"
    scene = scene.without_traffic()
    for frames in sampled_frames(clock, scene.ray_count) if scene.names else ():
        time_s = clock.time_s(frames)
        offset_m = scene.offsets_m(time_s)
        offset_m = np.concatenate([offset_m, offset_m[:, -1:]], axis=1)
        for index, gaps_m in enumerate(closest_approach_m(offset_m)):
            frame, path = np.unravel_index(gaps_m.argmin(), gaps_m.shape)
            gap_m, direct = gaps_m[frame, path], scene.line_of_sight and path == 0
            event = (
                f"{'The other array' if direct else repr(scene.names[path])} comes within "
                f"{gap_m:.2g} m of the {ends[index]} array at about {time_s[frame]:.4g} s"
            )
            recorded = isinstance(getattr(scene, ends[index]).trajectory, Track)
            place = f"{ends[index]}.{'track_offset_m' if recorded else 'position_m'}"
            yield index, gap_m, event, f"change its route, or {place}"


def check_paths(scenario: Scenario, link: Link, clock: Clock, source: PathSource) -> DelaySurvey:
    """Refuse or warn of what the paths do during the run."""
    _warn_of_power(scenario, link, source)
    delays = DelaySurvey(link, source)
    if isinstance(source, RandomPaths):
        frames = np.arange(max(_RANDOM_PATHS // source.count, 1))
        delays.add(source.paths(frames, clock.time_s(frames)), clock.time_s(frames))
        delays.judge()
        _warn_of_doppler(scenario, link, source.max_doppler_hz)
        _warn_of_counts(scenario, link, source.count, source.count)
        return delays
    most_rays = most_paths = 0
    fastest_hz, empty, lost = 0.0, [], []
    for frames in sampled_frames(clock, source.ray_count):
        paths = source.paths(frames, clock.time_s(frames))
        most_rays = max(most_rays, paths.present.sum(axis=1).max())
        most_paths = max(most_paths, source.logged(paths).present.sum(axis=1).max())
        empty.append(~paths.present.any(axis=1))
        lost.append(_loses_edge_subcarrier(scenario, link, paths))
        fastest_hz = max(fastest_hz, np.abs(paths.doppler_hz).max())
        delays.add(paths, clock.time_s(frames))
    delays.judge()
    if share := np.concatenate(empty).mean():
        warn(
            f"About {share:.2%} of the frames have no path. Their rate is 0 and half their "
            "bits are wrong."
        )
    if (share := np.concatenate(lost).mean()) >= _LOST_OFTEN:
        rounding = "" if link.monostatic else ', or use "whole"'
        warn(
            f"In {share:.0%} of the frames a path that the link needs is half a sample late, where "
            'the filter of channel.delays = "fractional" nulls subcarrier N / 2. That costs rate, '
            f"and bits at any SNR. Move the delay off the half sample{rounding}."
        )
    if fastest_hz > clock.rate_hz / 2:
        raise LinksimError(
            f"A Doppler of {fastest_hz:.4g} Hz is beyond half of bandwidth_hz = "
            f"{clock.rate_hz:g}, and would alias. Check the units of both."
        )
    if isinstance(source, ClusteredPaths):
        _warn_of_rounded_spread(link, source.centres)
    _warn_of_doppler(scenario, link, fastest_hz)
    _warn_of_counts(scenario, link, most_rays, most_paths)
    if isinstance(source, ScattererScene):
        check_wavefronts(scenario, link, clock, source)
    return delays


def _warn_of_power(scenario: Scenario, link: Link, source: PathSource) -> None:
    if link.assumed_noise > link.noise and {"rate", "rigid_rate"} & set(scenario.metrics):
        level = "an SNR in dB of" if scenario._budget else "snr_db ="
        warn(
            f"Above {level} {-10 * np.log10(link.assumed_noise):.0f}, rounding can spoil the rate "
            "of a channel that lacks full rank."
        )
    if scenario._budget and (loss_db := -20 * np.log10(source.unit_gain)) < _LEAST_LOSS_DB:
        warn(
            f"tx.power_dbm takes the paths' gains as absolute, but they lose only {loss_db:z.0f} "
            "dB, which is less than free space does in one wavelength. If they were normalised, "
            "or hold the transmit power already, set snr_db instead."
        )


def _loses_edge_subcarrier(scenario: Scenario, link: Link, paths: Paths) -> np.ndarray:
    """Frames in which the delay filter leaves too few paths on subcarrier N / 2 for the streams.

    There, a path that is the share f of a sample late keeps cos(π f) of its amplitude.
    """
    detects = _detects(scenario)
    if link.sampling.filter_taps == 1 or not (detects or "rate" in scenario.metrics):
        return np.zeros(len(paths), bool)
    streams = link.streams if detects and scenario.link.streams != "adaptive" else 1
    weakest = np.arange(len(paths)), -paths.present.sum(axis=1).clip(1, streams)
    amplitudes = np.abs(paths.gain)
    at_edge = amplitudes * np.abs(np.cos(np.pi * paths.delay_s * link.sampling.rate_hz))
    return np.sort(at_edge)[weakest] < _LOST_AMPLITUDE * np.sort(amplitudes)[weakest]


def _warn_of_rounded_spread(link: Link, clusters: Paths) -> None:
    """The delay spread is the one figure by which a CDL channel is chosen, so it must survive."""
    asked_ns, applied_ns = (
        1e9 * np.sqrt(np.cov(each.delay_s[0], aweights=np.abs(each.gain[0]) ** 2, ddof=0))
        for each in (clusters, link.sampling.applied(clusters))
    )
    if abs(applied_ns - asked_ns) > _SPREAD_TOLERANCE * asked_ns:
        warn(
            f"Rounding the delays to whole samples turns the delay spread of {asked_ns:.3g} ns "
            f'into {applied_ns:.3g} ns. Set channel.delays = "fractional" to keep it.'
        )


def _warn_of_doppler(scenario: Scenario, link: Link, fastest_hz: float) -> None:
    designed = link.sounding or link.estimates_channel
    designed = designed or (scenario.waveform.kind == "afdm" and _detects(scenario))
    if designed and fastest_hz > 1.01 * scenario._max_doppler_hz:
        speed_m_s = np.ceil(fastest_hz * scenario.wavelength_m / 2)
        cure = f"Raise max_speed_m_s to {speed_m_s:.0f}."
        if speed_m_s > FASTEST_M_S:
            cure = f"That would take {speed_m_s:.2g} m/s: check the Dopplers and carrier_hz."
        warn(
            f"The Doppler reaches {fastest_hz:.0f} Hz, but AFDM's c1 and the pilots' estimator are "
            f"set for {scenario._max_doppler_hz:.0f} Hz. {cure}"
        )
    subcarriers = fastest_hz * link.waveform.size / scenario.bandwidth_hz
    if link.pilots and _detects(scenario) and subcarriers > _PILOTS_REACH_SUBCARRIERS:
        warn(
            f"The Doppler reaches {subcarriers:.2f} subcarriers, and pilots ahead of the data "
            "cannot foretell so much change. Expect bit errors, or set link.pilot_layout = "
            '"embedded".'
        )


def _warn_of_counts(scenario: Scenario, link: Link, rays: int, paths: int) -> None:
    # Under spherical waves the direct path alone may carry every stream.
    any_rank = scenario.channel.wavefront == "spherical" and scenario._has_direct_path
    fixed = scenario.link.streams != "adaptive"
    if fixed and link.streams > rays and _detects(scenario) and not any_rank:
        warn(
            f"link.streams = {link.streams} is more than the {rays} path(s) can carry, so bits "
            f"will be wrong even without noise. Use at most {max(rays, 1)}."
        )
    # An adaptive link leaves the ranks that its pilots cannot serve. A CDL cluster is no one path.
    streams = 1 if scenario.link.streams == "adaptive" else link.streams
    pilots = link.waveform.size - layout_of(link, streams).data_count
    if 0 < pilots < streams * max(_PILOTS_FOR_A_STREAM, (paths == rays) * paths / 2):
        warn(
            f"A frame has {pilots} embedded pilots for {streams} stream(s) over {paths} path(s), "
            "which may be too few to find the paths. Raise link.pilot_share or waveform.size, or "
            'set link.pilot_layout = "blocks".'
        )
    warn_of_sensing(scenario, link, paths)
    warn_of_targets(scenario, link, paths - scenario._has_direct_path)


def _detects(scenario: Scenario) -> bool:
    """Whether the run sends data and detects it."""
    return "errors" in scenario.metrics or scenario.link.coding != "none"
