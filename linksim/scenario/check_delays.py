"""Paths that come later than the prefix is long: a warning, or a refusal if nothing could work."""

from dataclasses import dataclass

import numpy as np

from linksim.errors import LinksimError, warn
from linksim.phy.batch import power
from linksim.phy.late import split_late
from linksim.phy.link import Link
from linksim.phy.paths import Paths
from linksim.propagation.cdl import ClusteredPaths
from linksim.propagation.sampled import PathSeries
from linksim.propagation.scatterers import ScattererScene
from linksim.propagation.sources import PathSource, RandomPaths, SteadyPaths
from linksim.scenario.keys import LARGEST_SIZE

# Light goes 30 km in this time, which few links' echoes do.
_SUSPECT_DELAY_S = 1e-4
_DELAY_UNITS = {
    ClusteredPaths: 'channel.delay_spread_s is in seconds: 30 ns is 30e-9, or "30 ns".',
    SteadyPaths: 'delay_s in [[channel.paths]] is in seconds: 100 ns is 1e-7, or "100 ns".',
    PathSeries: "If the file's delays are in another unit, set channel.series.delay_unit.",
    RandomPaths: "channel.max_range_m is in metres.",
    ScattererScene: "Positions are in metres, and speeds in m/s for the whole of duration_s.",
}


@dataclass
class DelaySurvey:
    """What the frames seen so far say of the delays.

    `latest_tap` is the last tap that any path uses, and `latest_covered_tap` the last within the
    prefix.
    """

    link: Link
    source: PathSource
    latest_tap: int = 0
    latest_covered_tap: int = 0
    _culprit: str = ""
    _longest_s: float = 0.0
    _late_power: float = 0.0
    _all_power: float = 0.0
    _greatest_share: float = 0.0
    _warned: bool = False

    def add(self, paths: Paths, time_s: np.ndarray) -> None:
        """Take in some frames. A delay that no prefix could cover is refused at once."""
        link, delay_s = self.link, self.source.logged(paths).delay_s
        frame, path = np.unravel_index(delay_s.argmax(), delay_s.shape)
        longest_s = float(delay_s[frame, path])
        if longest_s > self._longest_s or not self._culprit:
            self._culprit = f"At {time_s[frame]:.6g} s, {self.source.names[path]!r}"
            self._longest_s = longest_s
        if longest_s * link.sampling.rate_hz > LARGEST_SIZE:
            raise LinksimError(
                f"{self._culprit} is delayed by {longest_s:.3g} s, which no waveform.prefix can "
                f"cover at this bandwidth. {self._units}"
            )
        needed = link.sampling.prefix_needed(paths.delay_s)
        covered = needed.max(where=needed <= link.prefix, initial=self.latest_covered_tap)
        self.latest_tap = max(self.latest_tap, int(needed.max()))
        self.latest_covered_tap = int(covered)
        if self.latest_tap > link.prefix and link.sampling.filter_taps > 1:
            self.latest_covered_tap = link.prefix
        total = power(paths.gain).sum(axis=1)
        self._all_power += total.sum()
        if needed.max() > link.prefix >= link.sampling.filter_taps - 1:
            unsteered = np.ones((len(paths), 1, paths.gain.shape[1]))
            late = split_late(link.sampling.response(paths, unsteered, unsteered), link.prefix)[1]
            assert late is not None
            self._late_power += late.sum()
            shares = late.sum(axis=1)[total > 0] / total[total > 0]
            self._greatest_share = shares.max(initial=self._greatest_share)

    def judge(self) -> None:
        """Warn of late echoes, once. Refuse a prefix that the delay filter alone outlasts."""
        link = self.link
        if self.latest_tap <= link.prefix or self._warned:
            return
        tails = ", the delay filter's tails included" if link.sampling.filter_taps > 1 else ""
        fault = (
            f"{self._culprit} is delayed by {self.latest_tap} samples{tails}, beyond "
            f"waveform.prefix = {link.prefix}."
        )
        larger = " and waveform.size" if self.latest_tap > link.waveform.size else ""
        cure = f"Set waveform.prefix{larger} to {self.latest_tap} or more"
        doubt = ""
        if self._longest_s > _SUSPECT_DELAY_S:
            doubt = f" But {self._longest_s:.3g} s is very late. {self._units}"
        if link.prefix < link.sampling.filter_taps - 1:
            raise LinksimError(f"{fault} {cure}.{doubt}")
        self._warned, share = True, self._late_power / self._all_power
        warn(
            f"{fault} Echoes beyond the prefix have {_percent(share)} of the power, and up to "
            f"{_percent(self._greatest_share)} in one frame. They interfere, and neither pilots "
            "nor targets can follow them. The rate and a receiver that is told the channel take "
            f"them for noise. {cure} to take them in.{doubt}"
        )

    @property
    def _units(self) -> str:
        return _DELAY_UNITS.get(type(self.source), "Delays are in seconds.")


def _percent(share: float) -> str:
    return f"{np.format_float_positional(100 * min(share, 1), 2, fractional=False, trim='-')}%"
