"""Seeded random traffic: scatterers that pass through a box in both directions."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from linksim.errors import LinksimError
from linksim.phy.surface import tangents, unit
from linksim.propagation.trajectories import Trajectory, closest_approach_m
from linksim.randomness import Stream, generator

# Vehicles are drawn this many at a time, and only the latest few blocks are kept.
_BLOCK = 32
# Routes are drawn again until they clear the terminals. A scene is refused after so many draws, or
# if this share of the typical vehicles fails at the first. Both are judgements.
_MOST_DRAWS, _MOST_BLOCKED = 2000, 0.97
# A vehicle may arrive this share of the mean interval late, so that arrivals keep no beat.
_LATEST = 0.8
# The traffic's mean power is a Monte Carlo integral over this many vehicles.
_TYPICAL_VEHICLES = 4096


@dataclass(frozen=True, eq=False)
class Road:
    """A box that vehicles pass through, along or against `heading`.

    Each is turned sideways by a normal angle of deviation `spread_deg`, and up or down by one of
    half that.
    """

    center_m: np.ndarray
    extent_m: np.ndarray
    heading: np.ndarray
    spread_deg: float

    def draw(self, rng: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
        """A uniform point of the box and a direction of travel [vehicle, 3] for each vehicle."""
        point_m = self.center_m + self.extent_m * rng.uniform(-0.5, 0.5, (count, 3))
        forward = unit(self.heading) * rng.choice([-1, 1], (count, 1))
        angles = np.radians(self.spread_deg) * rng.normal(size=(count, 2)) * (1, 0.5)
        yaw, pitch = angles[:, :1], angles[:, 1:]
        sideways, downward = tangents(forward).swapaxes(0, 1)
        level = np.cos(yaw) * forward + np.sin(yaw) * sideways
        return point_m, np.cos(pitch) * level + np.sin(pitch) * downward


@dataclass(frozen=True, eq=False)
class Vehicles:
    """What each slot holds: arrays [frame, slot], and [frame, slot, 3]. Empty slots are NaN."""

    number: np.ndarray
    position_m: np.ndarray
    velocity_m_s: np.ndarray
    reflection_phase: np.ndarray


class RenewingTraffic:
    """`count` vehicles at every instant, each replaced after about `route_m` of travel.

    Vehicle k arrives as vehicle k − `count` leaves, and passes its point of the road midway. It
    takes slot k mod `slots`. There are spare slots, so each stands empty between two vehicles.
    Time zero is a random point of this endless sequence, so no instant differs from another.

    A vehicle whose route would come within `clearance_m` of a terminal is drawn again.
    """

    def __init__(
        self,
        seed: int,
        road: Road,
        terminals: Sequence[Trajectory],
        *,
        count: int,
        speed_m_s: float,
        route_m: float,
        clearance_m: float,
        rcs_m2: float,
    ) -> None:
        self.road, self.count, self.clearance_m, self.rcs_m2 = road, count, clearance_m, rcs_m2
        self.slots = count + math.ceil(count / 5)
        self._seed, self._terminals, self._speed_m_s = seed, terminals, speed_m_s
        # Time is counted in steps: the mean intervals between arrivals.
        self._step_m = route_m / count
        self._midlife = (count + _LATEST) / 2
        self._first_step = self.slots * (2 + generator(seed, Stream.TRAFFIC, 0, 0).random())
        self._blocks: dict[int, np.ndarray] = {}
        self.typical_positions_m = self._typical_positions_m()

    @property
    def reach_m(self) -> float:
        """The farthest that a vehicle gets from the point of the road that it passes."""
        return self._midlife * self._step_m

    def at(self, time_s: np.ndarray) -> Vehicles:
        steps = self._first_step + time_s[:, None] * self._speed_m_s / self._step_m
        due = np.floor(steps).astype(np.int64)
        newest = due - (steps - due < self._rows(due)[..., 0])
        age = (newest - np.arange(self.slots)) % self.slots
        number = newest - age
        rows = self._rows(number)
        rows[age >= self.count, 2:] = np.nan
        point_m, forward = rows[..., 2:5], rows[..., 5:]
        travelled_m = (steps - number - self._midlife) * self._step_m
        position_m = point_m + travelled_m[..., None] * forward
        return Vehicles(number, position_m, self._speed_m_s * forward, rows[..., 1])

    def _typical_positions_m(self) -> np.ndarray:
        """Many places [vehicle, 3] where a vehicle may be at time zero, the same for every seed."""
        # These are fixed nodes of a quadrature, not part of the simulated randomness.
        rng = np.random.default_rng(0)
        point_m, forward = self._clear_routes(rng, np.zeros((2, _TYPICAL_VEHICLES)))
        birth, death = _LATEST * rng.random((2, _TYPICAL_VEHICLES, 1)) + [[[0]], [[self.count]]]
        return point_m + (rng.uniform(birth, death) - self._midlife) * self._step_m * forward

    def _rows(self, numbers: np.ndarray) -> np.ndarray:
        """Each vehicle's lateness, reflection phase, point and direction, on a new last axis."""
        blocks, places = np.divmod(numbers, _BLOCK)
        wanted = sorted(set(blocks.ravel().tolist()))
        tables = [self._block(index) for index in wanted]
        return np.array(tables)[np.searchsorted(wanted, blocks), places]

    def _block(self, index: int) -> np.ndarray:
        if (table := self._blocks.get(index)) is None:
            rng = generator(self._seed, Stream.TRAFFIC, 1, index)
            draws = rng.random((_BLOCK, 2)) * (_LATEST, 2 * np.pi)
            steps = index * _BLOCK + np.arange(_BLOCK) - self._first_step
            steps = steps + np.linspace(0, 2 * self._midlife, 9)[:, None]
            step_s = self._step_m / self._speed_m_s if self._speed_m_s else 0.0
            table = np.hstack([draws, *self._clear_routes(rng, (steps * step_s).clip(0))])
            if len(self._blocks) > 16 + self.slots // _BLOCK:
                self._blocks.clear()
            self._blocks[index] = table
        return table

    def _clear_routes(
        self, rng: np.random.Generator, time_s: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Points and directions of vehicles that are on the road at `time_s` [instant, vehicle]."""
        instants, count = time_s.shape
        ends_m = np.array([end.state(time_s.ravel())[0] for end in self._terminals])
        ends_m = ends_m.reshape(-1, instants, count, 3)
        along_m = np.linspace(-self.reach_m, self.reach_m, instants)[:, None, None]
        point_m, forward, left = np.empty((count, 3)), np.empty((count, 3)), np.arange(count)
        for draws in itertools.count(1):
            point_m[left], forward[left] = self.road.draw(rng, len(left))
            gaps_m = closest_approach_m(
                point_m[left] + along_m * forward[left] - ends_m[:, :, left]
            )
            left = left[gaps_m.min(axis=(0, 1)) < self.clearance_m]
            # The large sample, which every run draws first, tells at once if clear routes are rare.
            rare = count == _TYPICAL_VEHICLES and len(left) > _MOST_BLOCKED * count
            if not len(left) or rare or draws == _MOST_DRAWS:
                break
        if len(left):
            raise LinksimError(
                f"channel.traffic: hardly any route stays clearance_m = {self.clearance_m:g} from "
                "both arrays. Move center_m away from them, raise extent_m, or lower clearance_m."
            )
        return point_m, forward
