"""How the receiver makes its reports: from the true paths, or from pilots alone."""

import math

import numpy as np

from linksim.modem.sounding import measure_taps
from linksim.morphing.reports import PerfectReport, Report
from linksim.phy.link import Link
from linksim.phy.paths import Paths
from linksim.phy.surface import angles_deg
from linksim.scenario.clock import Clock
from linksim.sensing.grid import SearchRange
from linksim.sensing.path_tracker import PathEstimates, PathTracker

# Two soundings for each report fill the tracker's window at the default period of 1 ms.
_SOUNDINGS_PER_REPORT = 2
# The tracker keeps 16 soundings over 8 ms, so closer ones would only shorten its view.
_CLOSEST_SOUNDINGS_S = 5e-4
# The most of the link's time that soundings may take. A judgement: a large surface's are long, but
# each holds so much energy that fewer will do.
_MOST_SOUNDING_SHARE = 0.1

Rows = dict[str, np.ndarray]


def perfect_report(
    link: Link, time_s: np.ndarray, shapes: np.ndarray, paths: Paths
) -> PerfectReport:
    """Of the last of these frames."""
    (ids,) = np.nonzero(paths.gain[-1])
    fronts = None if paths.wavefronts is None else paths.wavefronts[-1:].of_paths(ids[None])
    return PerfectReport(
        link,
        float(time_s[-1]),
        shapes[-1],
        ids if paths.id is None else paths.id[-1, ids],
        np.abs(paths.gain[-1, ids]) ** 2,
        paths.delay_s[-1, ids],
        paths.arrival[-1, ids],
        paths.departure[-1, ids],
        len(ids) > 0,
        paths.gain[-1, ids],
        paths.doppler_hz[-1, ids],
        fronts,
    )


def sounding_share(link: Link, clock: Clock) -> float:
    """The share of the link's time that the tracker's soundings take, beside the frames.

    Pilot blocks that are part of each frame are paid for there, and take nothing more.
    """
    if link.sounding is None or link.pilots:
        return 0.0
    frames = np.arange(1, 10_001)
    reported = np.diff(np.append(0, frames) * clock.period // clock.feedback_period) > 0
    sounded = _sounded(link, clock, frames, reported)
    return float(sounded.mean()) * link.sounding.length / clock.period


def _sounded(link: Link, clock: Clock, frames: np.ndarray, reported: np.ndarray) -> np.ndarray:
    """Which frames are sounded for the tracker: two for each report, but 0.5 ms apart or more.

    Where that would take too much of the time, they lie further apart and ignore the reports.
    """
    assert link.sounding is not None
    closest = round(_CLOSEST_SOUNDINGS_S * clock.rate_hz)
    apart = max(closest, clock.feedback_period // _SOUNDINGS_PER_REPORT)
    every = max(1, apart // clock.period)
    affordable = link.sounding.length / _MOST_SOUNDING_SHARE / clock.period
    # Reports that fall between the regular soundings get their own, which can double their number.
    with_reports = clock.feedback_period > closest and every > 1
    extra = with_reports and clock.feedback_period % (every * clock.period) != 0
    if affordable * (2 if extra else 1) > every and not link.pilots:
        return frames % max(every, math.ceil(affordable)) == 0
    return (frames % every == 0) | (reported & with_reports)


class PilotReporter:
    """Makes reports from received soundings, times and shapes. It is never handed a path."""

    def __init__(self, link: Link, clock: Clock, search: SearchRange, most_tracks: int) -> None:
        assert link.sounding is not None
        self._link, self._width = link, most_tracks
        self._tracker = PathTracker(link, link.noise / link.sounding.size, search, most_tracks)
        self._clock = clock
        self._waiting: list[tuple[float, np.ndarray, np.ndarray]] = []
        self._row = self._row_of(self._tracker.paths(0.0))

    def hear(
        self,
        index: np.ndarray,
        time_s: np.ndarray,
        shapes: np.ndarray,
        pilots: np.ndarray,
        report_due: bool,
    ) -> tuple[Report | None, Rows]:
        """The report on the last frame if one is due, and log rows with each frame's latest."""
        used = _sounded(self._link, self._clock, index, (index == index[-1]) & report_due)
        self._waiting += zip(time_s[used], shapes[used], pilots[used], strict=True)
        rows = {name: row[None].repeat(len(index), axis=0) for name, row in self._row.items()}
        if not report_due:
            return None, rows
        now_s = float(time_s[-1])
        estimates = self._estimate(now_s)
        report = Report(self._link, now_s, shapes[-1], **vars(estimates))
        self._row = self._row_of(estimates)
        for name, row in self._row.items():
            rows[name][-1] = row
        return report, rows

    def _estimate(self, now_s: float) -> PathEstimates:
        """Soundings wait until the tracker is due an update."""
        if self._waiting and self._tracker.is_due(self._waiting[-1][0]):
            time_s, shapes, heard = map(np.array, zip(*self._waiting, strict=True))
            self._tracker.update(time_s, shapes, measure_taps(self._link, heard))
            self._waiting = []
        return self._tracker.paths(now_s)

    def _row_of(self, estimates: PathEstimates) -> Rows:
        columns = {
            "path_id": estimates.path_id,
            "power": estimates.power,
            "delay_s": estimates.delay_s,
        }
        for end, directions in (("aoa", estimates.arrival), ("aod", estimates.departure)):
            columns[f"{end}_azimuth_deg"], columns[f"{end}_zenith_deg"] = angles_deg(directions)
        table = np.full((len(columns), self._width), np.nan)
        table[:, : len(estimates.path_id)] = list(columns.values())
        row = {f"estimated_{name}": values for name, values in zip(columns, table, strict=True)}
        return row | {"tracking": np.array(int(estimates.tracking))}
