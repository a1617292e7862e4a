"""Single-bounce paths off moving point scatterers, and the line of sight.

A path of length L has the delay L / c, the phase −2π L / λ and the Doppler shift −(dL / dt) / λ.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from linksim.phy.paths import Paths, Wavefronts
from linksim.phy.surface import SPEED_OF_LIGHT_M_S, Pose
from linksim.propagation.sources import PathSource, from_earliest
from linksim.propagation.traffic import RenewingTraffic, Vehicles
from linksim.propagation.trajectories import Terminal, Trajectory

LINE_OF_SIGHT = "line of sight"


@dataclass(frozen=True)
class Scatterer:
    name: str
    trajectory: Trajectory
    reflection_phase: float
    rcs_m2: float


@dataclass(frozen=True, eq=False)
class ScattererScene(PathSource):
    """A source of paths that follows from where the terminals and the scatterers are.

    The line of sight comes first if there is one, then the scatterers, then the traffic's slots.
    `scale` multiplies every gain. The waves are plane unless `spherical`. Delays count from the
    earliest path, or with a `shared_clock` from sending.
    """

    tx: Terminal
    rx: Terminal
    scatterers: Sequence[Scatterer]
    wavelength_m: float
    line_of_sight: bool
    path_loss: bool
    traffic: RenewingTraffic | None = None
    scale: float = 1.0
    spherical: bool = False
    shared_clock: bool = False

    def __post_init__(self) -> None:
        names = [LINE_OF_SIGHT] if self.line_of_sight else []
        names += [each.name for each in self.scatterers]
        names += [f"traffic slot {index}" for index in range(self._slots)]
        object.__setattr__(self, "names", names)

    def paths(self, frames: np.ndarray, time_s: np.ndarray) -> Paths:
        vehicles = self._vehicles(time_s)
        offset, velocity = self._legs(time_s, vehicles).swapaxes(0, 1)
        present = np.isfinite(offset).all(axis=(0, 3))
        if not present.all():
            offset[:, ~present], velocity[:, ~present] = (0, 1, 0), 0
        distance = np.sqrt((offset * offset).sum(axis=-1))
        pointing = offset / distance[..., None]
        receding = (pointing * velocity).sum(axis=-1)
        length = self._shares * (distance[0] + distance[1])
        phase = self._reflection_phases(vehicles) - 2 * np.pi * (length / self.wavelength_m % 1)
        delay_s = length / SPEED_OF_LIGHT_M_S
        return Paths(
            present * self.scale * self._amplitudes(distance) * np.exp(1j * phase),
            delay_s * present if self.shared_clock else from_earliest(delay_s, present),
            -self._shares * (receding[0] + receding[1]) / self.wavelength_m,
            self.rx.local(pointing[1], time_s),
            self.tx.local(pointing[0], time_s),
            None if vehicles is None else self._ids(vehicles),
            self._wavefronts(time_s, np.where(present, distance, np.inf)),
        )

    @property
    def unit_gain(self) -> float:
        return self.wavelength_m / (4 * np.pi) / self.scale

    def poses(self, time_s: np.ndarray) -> tuple[Pose, Pose]:
        return self.tx.pose(time_s), self.rx.pose(time_s)

    def positions(self, time_s: np.ndarray) -> dict[str, np.ndarray]:
        vehicles = self._vehicles(time_s)
        tx, rx, bodies = (state[0] for state in self._states(time_s, vehicles))
        direct = np.full((len(time_s), self._direct_paths, 3), np.nan)
        places = np.concatenate([direct, bodies], axis=1)
        rows = {
            "tx_position_m": tx[:, 0],
            "rx_position_m": rx[:, 0],
            "scatterer_position_m": places,
        }
        if vehicles is not None:
            absent = np.isnan(places[..., 0])
            absent[:, : self._direct_paths] = False
            rows["path_id"] = np.where(absent, np.nan, self._ids(vehicles))
        for name, end in (("tx", self.tx), ("rx", self.rx)):
            if end.heading is not None:
                rows[f"{name}_heading_deg"] = np.degrees(end.heading.at(time_s))
        return rows

    def offsets_m(self, time_s: np.ndarray) -> np.ndarray:
        """What each end looks at along each path, from that end: [end, frame, path, 3]."""
        return self._legs(time_s, self._vehicles(time_s))[:, 0]

    def without_traffic(self) -> "ScattererScene":
        return replace(self, traffic=None)

    def mean_power(self) -> float:
        """Σ |g|² at time zero, as a mean over all the traffic that there might be."""
        assert self.traffic is not None
        offsets_m = self.without_traffic().offsets_m(np.zeros(1))[:, 0]
        distance = np.linalg.norm(offsets_m, axis=-1)[:, None]
        present = np.isfinite(distance[0])
        others = np.sum((present * self.without_traffic()._amplitudes(distance))[present] ** 2)
        if not self.path_loss:
            return float(others + self.traffic.count)
        ends_m = np.array([pose.position_m for pose in self.poses(np.zeros(1))])
        legs_m = np.linalg.norm(self.traffic.typical_positions_m - ends_m, axis=-1)
        each = self.traffic.rcs_m2 / (4 * np.pi) * np.mean(legs_m.prod(axis=0) ** -2)
        return float(others + self.traffic.count * each)

    @property
    def _direct_paths(self) -> int:
        return 1 if self.line_of_sight else 0

    @property
    def _slots(self) -> int:
        return self.traffic.slots if self.traffic else 0

    @property
    def _shares(self) -> np.ndarray:
        """Of a path's two legs. Both ends see the whole line of sight, so each gives half."""
        shares = np.ones(len(self.names))
        shares[: self._direct_paths] = 0.5
        return shares

    def _wavefronts(self, time_s: np.ndarray, distance_m: np.ndarray) -> Wavefronts | None:
        """From each end's distances [end, frame, path]."""
        if not self.spherical:
            return None
        if not self.line_of_sight:
            return Wavefronts(distance_m[1], distance_m[0])
        rotation = self.tx.local(self.rx.axes_at(time_s), time_s)
        return Wavefronts(distance_m[1], distance_m[0], rotation)

    def _vehicles(self, time_s: np.ndarray) -> Vehicles | None:
        return self.traffic.at(time_s) if self.traffic else None

    def _ids(self, vehicles: Vehicles) -> np.ndarray:
        """[frame, path]: a lasting path's column, and after those a number for each vehicle."""
        lasting = np.arange(len(self.names) - self._slots)
        columns = lasting[None].repeat(len(vehicles.number), axis=0)
        return np.concatenate([columns, len(lasting) + vehicles.number], axis=1)

    def _reflection_phases(self, vehicles: Vehicles | None) -> np.ndarray:
        lasting = [0.0] * self._direct_paths + [each.reflection_phase for each in self.scatterers]
        if vehicles is None:
            return np.array(lasting)
        columns = np.array([lasting]).repeat(len(vehicles.number), axis=0)
        return np.concatenate([columns, vehicles.reflection_phase], axis=1)

    def _legs(self, time_s: np.ndarray, vehicles: Vehicles | None) -> np.ndarray:
        """What each end looks at, from that end: [end, position or velocity, frame, path, 3]."""
        tx, rx, bodies = self._states(time_s, vehicles)
        legs = np.empty((2, 2, len(time_s), len(self.names), 3))
        first = self._direct_paths
        legs[0, :, :, first:], legs[1, :, :, first:] = bodies - tx, bodies - rx
        legs[0, :, :, :first], legs[1, :, :, :first] = rx - tx, tx - rx
        return legs

    def _states(self, time_s: np.ndarray, vehicles: Vehicles | None) -> tuple[np.ndarray, ...]:
        """Of tx, rx and all the scatterers: [position or velocity, frame, ·, 3]."""
        movers: list[Terminal | Scatterer] = [self.tx, self.rx, *self.scatterers]
        states = np.empty((2, len(time_s), len(movers) + self._slots, 3))
        for index, mover in enumerate(movers):
            states[0, :, index], states[1, :, index] = mover.trajectory.state(time_s)
        if vehicles is not None:
            states[:, :, len(movers) :] = vehicles.position_m, vehicles.velocity_m_s
        return states[:, :, :1], states[:, :, 1:2], states[:, :, 2:]

    def _amplitudes(self, distance: np.ndarray) -> np.ndarray | float:
        """The bistatic radar equation and Friis's, without their common factor λ / 4π."""
        if not self.path_loss:
            return 1.0
        first = self._direct_paths
        amplitudes = 1 / distance[0]
        rcs_m2 = [each.rcs_m2 for each in self.scatterers]
        rcs_m2 += [self.traffic.rcs_m2] * self._slots if self.traffic else []
        amplitudes[:, first:] *= np.sqrt(np.array(rcs_m2) / (4 * np.pi)) / distance[1, :, first:]
        return amplitudes
