"""The metric "targets": it hands soundings to the target tracker and logs what that believes."""

import math
from collections.abc import Callable

import numpy as np

from linksim.phy.link import Link
from linksim.phy.surface import Pose
from linksim.scenario.clock import Clock
from linksim.scenario.scenario import Scenario
from linksim.sensing.grid import SearchRange
from linksim.sensing.targets.echo_model import Ends, sight
from linksim.sensing.targets.tracker import TargetEstimates, TargetTracker
from linksim.timeline.messages import Received

# The tracker is updated this often, in which a vehicle at 208 m/s moves 0.4 m.
_UPDATE_S = 2e-3
# Soundings are at least this far apart. Their Doppler aliases are then 107 m/s apart at 28 GHz.
_CLOSEST_SOUNDINGS_S = 1e-4
# Large surfaces hear far more in one sounding, so an update takes no more soundings than hold this
# many samples, to bound its time and memory. It keeps two, for the turn of the phase between them.
_MOST_SAMPLES, _FEWEST_SOUNDINGS = 200_000, 2
# However long they are, the soundings take no more than this share of the time.
_MOST_SHARE = 0.5


def sounding_stride(link: Link, clock: Clock) -> int:
    """The targets use the sounding of one frame in this many."""
    assert link.sounding is not None
    period_s = clock.period / clock.rate_hz
    soundings = max(_MOST_SAMPLES / (link.rx.size * link.sounding.size), _FEWEST_SOUNDINGS)
    stride = max(1, round(max(_CLOSEST_SOUNDINGS_S, _UPDATE_S / soundings) / period_s))
    if link.pilots:
        return stride
    return max(stride, math.ceil(link.sounding.length / (_MOST_SHARE * clock.period)))


class TargetMeter:
    """Updates the targets every 2 ms, and carries them forward to the frames in between.

    The tracker is handed received soundings, times, shapes and the terminals' `poses`, and never a
    path. Updates fall on fixed frames, so the rows do not depend on how frames are batched.
    """

    def __init__(
        self,
        scenario: Scenario,
        link: Link,
        clock: Clock,
        poses: Callable[[np.ndarray], tuple[Pose, Pose] | None],
    ) -> None:
        keys, period_s = scenario.sensing, clock.period / clock.rate_hz
        search = SearchRange(keys.azimuth_deg, keys.zenith_deg)
        self._tracker = TargetTracker(link, search, keys.max_tracks, scenario.max_speed_m_s)
        self._poses, self._wavelength_m = poses, link.tx.wavelength_m
        self._stride = sounding_stride(link, clock)
        self._per_update = max(1, round(_UPDATE_S / (self._stride * period_s)))
        self._waiting: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
        # The latest estimates, each in its place on the log's axis, and the time that they are of.
        self._id, self._delay_s = np.full((2, keys.max_tracks), np.nan)
        self._state = np.full((keys.max_tracks, 3, 3), np.nan)
        self._time_s = 0.0

    def measure(self, frames: Received) -> dict[str, np.ndarray]:
        assert frames.pilots is not None
        time_s, shapes = frames.time_s, frames.sent.setting.shapes
        pieces, first = [], 0
        for frame in np.flatnonzero(frames.sent.index % self._stride == 0).tolist():
            self._waiting.append((time_s[frame], shapes[frame], frames.pilots[frame].copy()))
            if len(self._waiting) == self._per_update:
                if frame > first:
                    pieces.append(self._rows(time_s[first:frame]))
                self._update()
                first = frame
        pieces.append(self._rows(time_s[first:]))
        return {name: np.concatenate([rows[name] for rows in pieces]) for name in pieces[0]}

    def _update(self) -> None:
        time_s, shapes, soundings = map(np.array, zip(*self._waiting, strict=True))
        self._waiting.clear()
        self._place(self._tracker.update(time_s, shapes, self._ends(time_s), soundings))
        self._time_s = time_s.mean()

    def _place(self, found: TargetEstimates) -> None:
        """A target keeps its place on the axis for as long as it is shown."""
        gone = ~np.isin(self._id, found.id)
        self._id[gone] = self._delay_s[gone] = self._state[gone] = np.nan
        for identity, state, delay_s in zip(found.id, found.state, found.delay_s, strict=True):
            own = self._id == identity
            place = (own if own.any() else np.isnan(self._id)).argmax()
            self._id[place], self._state[place], self._delay_s[place] = identity, state, delay_s

    def _rows(self, time_s: np.ndarray) -> dict[str, np.ndarray]:
        age_s = (time_s - self._time_s)[:, None, None]
        position_m, velocity_m_s, acceleration = self._state.swapaxes(0, 1)
        position_m = position_m + age_s * (velocity_m_s + age_s / 2 * acceleration)
        velocity_m_s = velocity_m_s + age_s * acceleration
        growth_m_s = sight(self._ends(time_s), position_m, velocity_m_s).growth_m_s
        return {
            "target_id": np.tile(self._id, (len(time_s), 1)),
            "target_doppler_hz": -growth_m_s / self._wavelength_m,
            "target_delay_s": np.tile(self._delay_s, (len(time_s), 1)),
            "target_position_m": position_m,
            "target_velocity_m_s": velocity_m_s,
        }

    def _ends(self, time_s: np.ndarray) -> Ends:
        poses = self._poses(time_s)
        assert poses is not None
        tx, rx = poses
        return Ends.of(tx, rx)
