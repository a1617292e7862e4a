"""How things move in the world frame, whose z is up, and which way a vehicle points."""

import math
from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np
from numpy.typing import ArrayLike

from linksim.phy.surface import Pose, unit

# The constants of `Heading`, all judgements.
# How long before or after the run a vehicle's motion is sought, when it stands at time zero.
_LOOK_AROUND_S = 600.0
# Below this speed the direction of an exact trajectory is lost in rounding.
_EXACT_STOP_M_S = 1e-3
# A recorded vehicle seems to creep and to shuffle while it stands, by noise and interpolation.
_RECORDED_STOP_M_S = 0.5
_LONGEST_SHUFFLE_M = 2.5


class Trajectory(Protocol):
    def state(self, time_s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Position in m and velocity in m/s, each [time, 3]. NaN positions mean absent."""
        ...


@dataclass(frozen=True, eq=False)
class Straight:
    position_m: np.ndarray
    velocity_m_s: np.ndarray

    def state(self, time_s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        position = self.position_m + time_s[:, None] * self.velocity_m_s
        return position, self.velocity_m_s[None].repeat(len(time_s), axis=0)


@dataclass(frozen=True, eq=False)
class Terminal:
    """An array's first element on its trajectory. `axes` holds the array's x, y and z as rows.

    They are in the world frame, or with a `heading` in the frame of the vehicle that turns so.
    """

    trajectory: Trajectory
    axes: np.ndarray
    heading: "Heading | None" = None

    def pose(self, time_s: np.ndarray) -> Pose:
        position_m, velocity_m_s = map(np.asarray, self.trajectory.state(time_s))
        return Pose(position_m, velocity_m_s, self.axes_at(time_s))

    def axes_at(self, time_s: np.ndarray) -> np.ndarray:
        """[time, 3, 3], in the world."""
        if self.heading is None:
            return self.axes[None].repeat(len(time_s), axis=0)
        return turned(self.axes, self.heading.at(time_s))

    def local(self, world: np.ndarray, time_s: np.ndarray | None = None) -> np.ndarray:
        """World vectors [frame, path, 3] in the array's frame. An array that turns needs times."""
        if self.heading is None:
            return world @ self.axes.T
        assert time_s is not None
        return world @ self.axes_at(time_s).swapaxes(1, 2)


def array_axes(normal: ArrayLike, up: ArrayLike) -> np.ndarray:
    """An array's axes as rows: y is the normal, z is `up` projected into the surface, x = y × z."""
    y, upward = unit(np.array([normal, up], dtype=float))
    z = unit(upward - (upward @ y) * y)
    return np.array([np.cross(y, z), y, z])


def closest_approach_m(offset_m: np.ndarray) -> np.ndarray:
    """The least distance on each straight step between offsets [end, instant, thing, 3].

    It is infinite where a thing is absent.
    """
    start_m, step_m = offset_m[:, :-1], np.nan_to_num(np.diff(offset_m, axis=1))
    along = -(start_m * step_m).sum(axis=-1) / np.maximum((step_m**2).sum(axis=-1), 1e-30)
    distance_m = np.linalg.norm(start_m + along.clip(0, 1)[..., None] * step_m, axis=-1)
    return np.nan_to_num(distance_m, nan=np.inf)


@dataclass(frozen=True, eq=False)
class Heading:
    """A vehicle's heading at any time, which is the same in runs of any length or frame period.

    To that end its stops are found beforehand, on a fixed series of instants.
    `moving_s` are instants of motion, among them the last before each stop, and `angles` are their
    headings. `shuffles_s` holds the start and end of each short move that counts as standing.
    """

    trajectory: Trajectory
    stop_m_s: float
    moving_s: np.ndarray
    angles: np.ndarray
    shuffles_s: np.ndarray

    @classmethod
    def of_exact(cls, trajectory: Trajectory, end_s: float) -> Self:
        """For a trajectory without noise, until `end_s`."""
        heading = cls._scanned(trajectory, _instants(end_s), recorded=False)
        if heading.moves or end_s >= _LOOK_AROUND_S:
            return heading
        return cls._scanned(trajectory, _instants(_LOOK_AROUND_S), recorded=False)

    @classmethod
    def of_recorded(cls, track: Trajectory, end_s: float) -> Self:
        """For a track from a file, which ends at `end_s` and may begin before time zero."""
        time_s = np.concatenate([-_instants(_LOOK_AROUND_S)[:0:-1], _instants(end_s)])
        return cls._scanned(track, time_s, recorded=True)

    @property
    def moves(self) -> bool:
        return len(self.moving_s) > 0

    def at(self, time_s: np.ndarray) -> np.ndarray:
        """The heading [time] in radians, anticlockwise from the world's x."""
        velocity = _horizontal(self.trajectory, time_s)[1]
        begun, ended = (np.searchsorted(edges_s, time_s) for edges_s in self.shuffles_s.T)
        last = np.searchsorted(self.moving_s, time_s, "right") - 1
        # Before its first move a vehicle already points that way, if the move comes soon enough.
        known = self.moves and (last >= 0) | (self.moving_s[0] <= _LOOK_AROUND_S)
        held = np.where(known, self.angles[last.clip(0)], 0.0) if self.moves else 0.0
        driving = (np.abs(velocity) > self.stop_m_s) & (begun == ended)
        return np.where(driving, np.angle(velocity), held)

    @classmethod
    def _scanned(cls, trajectory: Trajectory, time_s: np.ndarray, recorded: bool) -> Self:
        place, velocity = _horizontal(trajectory, time_s)
        speed = np.nan_to_num(np.abs(velocity))
        stop_m_s = min(_RECORDED_STOP_M_S, speed.max() / 10) if recorded else 0.0
        stop_m_s = max(stop_m_s, _EXACT_STOP_M_S)
        moving = speed > stop_m_s
        # To reverse between two instants is to stop between them.
        moving[1:] &= ~((velocity[1:] * velocity[:-1].conj()).real < 0)
        edges = np.flatnonzero(np.diff(moving, prepend=False, append=False)).reshape(-1, 2)
        shuffles = []
        for first, stop in edges if recorded else ():
            short = np.abs(place[first:stop] - place[first]).max() < _LONGEST_SHUFFLE_M
            inside = first > 0 and stop < len(time_s)
            if short and inside and np.isfinite(place[[first - 1, stop]]).all():
                moving[first:stop] = False
                shuffles.append((time_s[max(first - 2, 0)], time_s[stop]))
        last = np.flatnonzero(moving[:-1] & ~moving[1:])
        stops_s = _last_motion(trajectory, time_s[last], time_s[last + 1], stop_m_s)
        moving_s = np.sort(np.concatenate([time_s[moving], stops_s]))
        angles = np.angle(_horizontal(trajectory, moving_s)[1])
        return cls(trajectory, stop_m_s, moving_s, angles, np.reshape(shuffles, (-1, 2)))


def turned(axes: np.ndarray, heading: np.ndarray) -> np.ndarray:
    """Axes [3, 3], given as rows in a vehicle's frame, in the world at each heading [time]."""
    cosine, sine, (x, y, z) = np.cos(heading)[:, None], np.sin(heading)[:, None], axes.T
    return np.stack(np.broadcast_arrays(cosine * x - sine * y, sine * x + cosine * y, z), axis=-1)


def _instants(end_s: float) -> np.ndarray:
    """From zero to just past `end_s`: 1 ms apart at first, and 20 ms apart after 1,000 s."""
    index = np.arange(math.ceil(5e3 * (math.sqrt(1 + 0.4 * end_s) - 1)) + 2)
    return 1e-3 * index + 1e-7 * index**2


def _horizontal(trajectory: Trajectory, time_s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The position and the velocity, each as x + jy."""
    if not len(time_s):
        return np.zeros(0, complex), np.zeros(0, complex)
    position, velocity = map(np.asarray, trajectory.state(time_s))
    return position[:, 0] + 1j * position[:, 1], velocity[:, 0] + 1j * velocity[:, 1]


def _last_motion(
    trajectory: Trajectory, moving_s: np.ndarray, stopped_s: np.ndarray, stop_m_s: float
) -> np.ndarray:
    """The last instant of motion between each pair of instants, by bisection."""
    before = _horizontal(trajectory, moving_s)[1]
    for _ in range(24):
        middle_s = (moving_s + stopped_s) / 2
        velocity = _horizontal(trajectory, middle_s)[1]
        goes_on = (np.abs(velocity) > stop_m_s) & ((velocity * before.conj()).real > 0)
        moving_s = np.where(goes_on, middle_s, moving_s)
        stopped_s = np.where(goes_on, stopped_s, middle_s)
    return moving_s
