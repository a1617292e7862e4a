"""The warning for a sweep that varies what only a link budget would feel."""

import math
from collections.abc import Iterable

from linksim.errors import warn
from linksim.scenario.scenario import Scenario
from linksim.studies.folder import Job


def warn_if_normalised(jobs: Iterable[Job]) -> None:
    """Points at different SNRs are not compared: their user may have worked the path loss out."""
    first: dict[float, Scenario] = {}
    varied: dict[str, None] = {}
    for job in jobs:
        scenario, channel = job.scenario, job.scenario.channel
        as_given = "paths" in job.parts or (channel.kind == "paths" and not channel.normalize)
        if scenario.snr_db is None or as_given:
            continue
        other = first.setdefault(scenario.snr_db, scenario)
        if any(map(_differ, _distances(scenario), _distances(other))):
            varied["the distance"] = None
        if _differ(scenario.carrier_hz, other.carrier_hz):
            varied["the carrier"] = None
    if varied:
        warn(
            f"This sweep varies {' and '.join(varied)}, but each run is normalised to snr_db, so "
            "a greater path loss does not lower its SNR. For a link budget, set tx.power_dbm in "
            "place of snr_db, on scatterers with channel.path_loss = true or on ray-traced paths."
        )


def _distances(scenario: Scenario) -> list[float]:
    """The lengths that set the received power at time zero, as far as the keys tell them."""
    tx, rx, channel = scenario.tx, scenario._mount("rx"), scenario.channel
    tx_m, rx_m = tx.position_m, rx.position_m
    places_m = [each.position_m for each in channel.scatterers]
    if channel.traffic and channel.traffic.center_m:
        places_m.append(channel.traffic.center_m)
    lengths_m = [math.dist(tx_m, rx_m), *tx.track_offset_m, *rx.track_offset_m]
    if channel.path_loss and not scenario._has_direct_path:
        lengths_m += [math.dist(tx_m, each) + math.dist(each, rx_m) for each in places_m]
    return lengths_m


def _differ(first: float, second: float) -> bool:
    """By more than 1%, which is 0.1 dB of path loss."""
    return not math.isclose(first, second, rel_tol=0.01)
