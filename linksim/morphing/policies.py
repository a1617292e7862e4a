"""When to re-optimise."""

from collections import deque
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from linksim.morphing.reports import Report

# Far below one sample, and above the rounding of a time that falls on the edge of a period.
_ROUNDING_S = 1e-12


class Policy(Protocol):
    def decide(self, report: Report) -> bool | np.ndarray | tuple[np.ndarray, np.ndarray]:
        """True to run the scenario's optimiser, False to leave the surfaces alone, or the
        shapes to go to, in metres: the link's, or each surface's. It is called on every report."""
        ...


class Never:
    """Leaves the surfaces as they are."""

    def decide(self, report: Report) -> bool:
        return False


@dataclass
class Periodic:
    """Decides at the first report in each period, or only once if the period is endless.

    Periods begin `early_s` before the multiples of `period_s`.
    """

    period_s: float
    early_s: float = 0.0
    _last: float = -1

    def decide(self, report: Report) -> bool:
        previous = self._last
        self._last = (report.time_s + self.early_s + _ROUNDING_S) // self.period_s
        return self._last > previous


@dataclass
class Triggered:
    """Decides at the first report, then when the rate is `drop` below its best since then.

    The rate is the mean of the last `reports` reports, as one alone swings with the path phases.
    """

    drop: float
    hold_off_s: float
    reports: int
    _rates: deque[float] = field(default_factory=deque)
    _best: float = 0.0
    _last_s: float | None = None

    def decide(self, report: Report) -> bool:
        if self._last_s is not None:
            self._rates.append(report.rate_bps_hz)
            if len(self._rates) < self.reports:
                return False
            rate = sum(self._rates) / len(self._rates)
            self._rates.popleft()
            self._best = max(self._best, rate)
            rested = report.time_s + _ROUNDING_S >= self._last_s + self.hold_off_s
            if not (rested and rate < (1 - self.drop) * self._best):
                return False
        self._rates.clear()
        self._best, self._last_s = 0.0, report.time_s
        return True
