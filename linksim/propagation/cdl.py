"""The clustered delay lines CDL-A to CDL-E of 3GPP TR 38.901, section 7.7.1, single polarisation.

cdl_clusters.csv and cdl_spreads.csv hold the figures of its tables 7.7.1-1 to 7.7.1-5, as read from
the copy in Sionna 2.2.0.
"""

import csv
from dataclasses import dataclass, replace
from importlib.resources import files

import numpy as np

from linksim.phy.paths import Paths
from linksim.phy.surface import direction
from linksim.propagation.sources import SteadyPaths
from linksim.propagation.trajectories import Terminal

# Each ray's offset from its cluster's centre, in units of the cluster's angular spread.
_HALF_OFFSETS = (0.0447, 0.1413, 0.2492, 0.3715, 0.5129, 0.6797, 0.8844, 1.1481, 1.5195, 2.1551)
RAY_OFFSETS = np.outer(_HALF_OFFSETS, (1, -1)).ravel()
_ANGLES = ("aod_deg", "zod_deg", "aoa_deg", "zoa_deg")
_SPREADS = ("c_asd_deg", "c_zsd_deg", "c_asa_deg", "c_zsa_deg")


@dataclass(eq=False)
class ClusteredPaths(SteadyPaths):
    """A source of rays that come in clusters, each starting at one of `first_rays`.

    The log holds each cluster as one path: its rays' summed gain, at the angles of its centre.
    """

    centres: Paths
    first_rays: np.ndarray

    def logged(self, paths: Paths) -> Paths:
        return replace(
            self.centres[np.zeros(len(paths), int)],
            gain=np.add.reduceat(paths.gain, self.first_rays, axis=1),
            delay_s=paths.delay_s[:, self.first_rays],
        )


def cdl(
    model: str,
    delay_spread_s: float,
    tx: Terminal,
    rx: Terminal,
    wavelength_m: float,
    rng: np.random.Generator,
) -> ClusteredPaths:
    """One random draw. The tables' azimuth 0 is the bearing from transmitter to receiver."""
    clusters, (spreads,) = _table("cdl_clusters.csv", model), _table("cdl_spreads.csv", model)
    (tx_position, tx_velocity), (rx_position, rx_velocity) = (
        np.squeeze(end.trajectory.state(np.zeros(1))) for end in (tx, rx)
    )
    east, north, _ = rx_position - tx_position
    bearing_deg = np.degrees(np.arctan2(north, east))

    def paths(gain: np.ndarray, delay_s: np.ndarray, angles_deg: np.ndarray) -> Paths:
        departure, arrival = direction(angles_deg[0::2] + bearing_deg, angles_deg[1::2])[:, None]
        doppler_hz = (departure @ tx_velocity + arrival @ rx_velocity) / wavelength_m
        return Paths(gain[None], delay_s[None], doppler_hz, rx.local(arrival), tx.local(departure))

    def column(name: str) -> np.ndarray:
        return np.array([float(row[name]) for row in clusters])

    powers = 10 ** (column("power_db") / 10)
    powers /= powers.sum()
    delay_s = delay_spread_s * column("normalized_delay")
    centres_deg = np.array([column(name) for name in _ANGLES])
    offsets = np.outer([float(spreads[name]) for name in _SPREADS], RAY_OFFSETS)
    rays = [
        np.zeros((4, 1)) if row["kind"] == "los" else rng.permuted(offsets, axis=1)
        for row in clusters
    ]
    counts = np.array([each.shape[1] for each in rays])
    gain = np.sqrt(powers / counts).repeat(counts) * np.exp(2j * np.pi * rng.random(counts.sum()))
    return ClusteredPaths(
        paths(gain, delay_s.repeat(counts), centres_deg.repeat(counts, axis=1) + np.hstack(rays)),
        [f"{row['kind']} {index}" for index, row in enumerate(clusters)],
        paths(np.sqrt(powers), delay_s, centres_deg),
        np.cumsum(counts) - counts,
    )


def _table(name: str, model: str) -> list[dict[str, str]]:
    lines = files("linksim.propagation").joinpath(name).read_text(encoding="ascii").splitlines()
    return [row for row in csv.DictReader(lines) if row["model"] == model]
