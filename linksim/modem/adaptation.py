"""Link adaptation: choosing the number of streams and the modulation and coding scheme (MCS).

The inner loop forecasts each format's block error rate (BLER) from the reported paths:

    BLER = mean over the effective SINRs γ of Q((γ − offset − needed SNR) / width), all in dB.

The outer loop (OLLA) learns the offset from acknowledgements, by a Bayesian filter on a grid. It
stands for all that the forecast leaves out, such as channel estimation, stale beams, the hardware's
impairments and the detector in use.
"""

from collections import deque
from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass
from math import lgamma

import numpy as np

from linksim.modem.effective_sinr import SHARES, SinrForecast, snr_db_for
from linksim.modem.frames import Acks, Format
from linksim.phy.link import Link
from linksim.phy.paths import Paths

# The inner loop. A format's waterfall is fitted to this project's LDPC decoder: half of all blocks
# fail this many dB above the SNR whose mutual information equals their payload and CRC.
_CODE_GAP_DB = 0.55
# The CRC of a short transport block in TS 38.212. A long block's is longer, and matters less.
_CRC_BITS = 16
# From theory: ½ − ½ tanh(0.85 x) is within 0.01 of the Gaussian tail Q(x).
_TAIL_SLOPE = 0.85
# The rest are judgements, checked with `python -m benchmarks adaptation`. The forecast's own error
# widens each waterfall by this much.
_FORECAST_ERROR_DB = 0.25
# No format needs this much. A higher forecast would only put a receiver that is limited by
# interference, and not by noise, out of reach of the largest offset that can be learnt.
_CEILING_DB = 35.0
# The time that the first forecast covers. Later ones cover the time since the report before.
_FIRST_SPAN_S = 1e-3

# The outer loop. A forecast that moves this far between two reports marks a fade, or its end.
_SUDDEN_DB = 3.0
# The range of the scale on the BLER target, and the step by which each lost block lowers it.
_TARGET_SCALES, _TARGET_SCALE_STEP = (0.2, 2.0), 0.1
# The SINR offsets that are considered.
_OFFSETS_DB = np.arange(-12, 40, 0.125)
# The prior is Student's t of this scale, around 0 with the true channel and this with pilots.
_PRIOR_SCALE_DB, _ESTIMATION_LOSS_DB = 0.7, 1.0
# This share of the prior is spread evenly, so that a few lost blocks can reveal any offset.
_ANY_OFFSET_CHANCE = 0.01
# The offset drifts as a random walk, by these steps at most, and is forgotten within this time.
_DRIFT_DB2_PER_S, _DRIFT_STEPS_DB, _MEMORY_S = 3.0, np.arange(-4, 4.1, 0.125), 0.2
# The chance that one report's blocks met a passing burst of errors.
_BURST_CHANCE = 0.02


@dataclass
class _Decision:
    """The format chosen at a report, and the quantiles of its forecast SINR above its need.

    Its blocks are `informative` about the offset if they met the channel that was forecast.
    """

    time_s: float
    index: int
    margins_db: np.ndarray
    informative: bool = True


class LinkAdaptation:
    """Chooses among `formats` at each report. `choice` is the format to send.

    It takes the format that is expected to deliver most, as far as the block error rate stays at
    or below `target_bler` on average. `leaky` describes the detector, as for `SinrForecast`.
    """

    def __init__(
        self, link: Link, formats: Sequence[Format], target_bler: float, leaky: bool = False
    ) -> None:
        self._formats, self._target = list(formats), target_bler
        self._payload_bits = np.array([each.payload_bits for each in formats])
        ranks, self._rank = np.unique([each.streams for each in formats], return_inverse=True)
        modulations, self._modulation = np.unique(
            [each.bits_per_symbol for each in formats], return_inverse=True
        )
        self._needed_db, self._width_db = np.array([_waterfall(each) for each in formats]).T
        self._forecast = SinrForecast(link, ranks.tolist(), modulations.tolist(), leaky)
        self._margins_db = self._above_need(self._forecast.guess())
        self._offset = _SinrOffset(ranks, _ESTIMATION_LOSS_DB if link.estimates_channel else 0.0)
        self._offset_before_outage: _SinrOffset | None = None
        # Formats come in steps, so single forecasts must pass the target for the mean to reach it.
        self._target_scale = 1.0
        # The decisions whose blocks have not all been acknowledged, oldest first.
        self._pending: deque[_Decision] = deque()
        self.choice = self._formats[self._best()]

    def hear(
        self, time_s: float, paths: Paths | None, shapes: np.ndarray, steady: np.ndarray, acks: Acks
    ) -> None:
        """Take in a report, and the acknowledgements that have arrived since the last one.

        `paths` are those of one frame, or None while the receiver has lost them. The last forecast
        then stands, and the acknowledgements alone correct it. `steady` marks the paths whose phase
        is known and will hold.
        """
        last = self._pending[-1] if self._pending else None
        elapsed_s = time_s - last.time_s if last else 0.0
        if paths is None:
            self._offset_before_outage = self._offset_before_outage or deepcopy(self._offset)
        else:
            sinrs_db = self._forecast.update(paths, shapes, steady, elapsed_s or _FIRST_SPAN_S)
            self._margins_db = self._above_need(sinrs_db)
            self._forget_the_outage()
        if last:
            # Blocks sent around a fade met some other channel, and say nothing of the offset.
            change_db = (self._margins_db[last.index] - last.margins_db) @ SHARES
            last.informative &= abs(change_db) < _SUDDEN_DB
            self._offset.predict(elapsed_s, self._rank[last.index])
            self._learn(acks)
        index = self._best()
        self.choice = self._formats[index]
        self._pending.append(_Decision(time_s, index, self._margins_db[index].copy()))

    def _above_need(self, sinrs_db: np.ndarray) -> np.ndarray:
        """Each format's margin [format, quantile], from a forecast's SINRs."""
        sinrs_db = np.minimum(sinrs_db[self._rank, self._modulation], _CEILING_DB)
        return sinrs_db - self._needed_db[:, None]

    def _forget_the_outage(self) -> None:
        """What was learnt without paths corrected a stale forecast, and misfits a fresh one."""
        if self._offset_before_outage is not None:
            self._offset, self._offset_before_outage = self._offset_before_outage, None
            for decision in self._pending:
                decision.informative = False

    def _learn(self, acks: Acks) -> None:
        """Each decision is judged by the blocks that went out before the next one."""
        while len(acks):
            until_s = self._pending[1].time_s if len(self._pending) > 1 else np.inf
            decision, own = self._pending[0], acks.time_s <= until_s
            sent, passed = int(own.sum()), int(acks.passed[own].sum())
            if sent and decision.informative:
                margins_db = decision.margins_db - _OFFSETS_DB[:, None]
                blers = _bler(margins_db / self._width_db[decision.index])
                self._offset.update(self._rank[decision.index], blers, sent, passed)
                spare = self._target * sent - (sent - passed)
                lowest, highest = _TARGET_SCALES
                scale = self._target_scale + _TARGET_SCALE_STEP * spare
                self._target_scale = min(max(scale, lowest), highest)
            if own.all():
                return
            acks = acks[~own]
            self._pending.popleft()

    def _best(self) -> int:
        """The format that delivers most, or the most robust one if all would fail too often."""
        margins_db = self._margins_db - self._offset.medians_db()[self._rank, None]
        blers = _bler(margins_db / self._width_db[:, None])
        if (allowed := blers <= self._target * self._target_scale).any():
            return int((self._payload_bits * (1 - blers) * allowed).argmax())
        return int((margins_db @ SHARES).argmax())


class _SinrOffset:
    """A probability for each SINR offset, kept apart for each number of streams in `ranks`."""

    def __init__(self, ranks: np.ndarray, usual_db: float) -> None:
        self._ranks, self._usual = ranks, _prior(np.array([usual_db]))[0]
        self._beliefs = np.tile(self._usual, (len(ranks), 1))
        self._tried = np.zeros(len(ranks), bool)

    def medians_db(self) -> np.ndarray:
        return _OFFSETS_DB[(self._beliefs.cumsum(axis=1) < 0.5).sum(axis=1)]

    def predict(self, elapsed_s: float, used: int) -> None:
        """Let the offset drift, jump or return to the usual. Other ranks follow the used one."""
        if elapsed_s <= 0:
            return
        blur = np.exp(-np.abs(_DRIFT_STEPS_DB) / np.sqrt(_DRIFT_DB2_PER_S * elapsed_s / 2))
        drifted = np.array([np.convolve(belief, blur, "same") for belief in self._beliefs])
        # Fewer streams are easier to estimate and to separate, so they are expected to lose less.
        fresh = _prior(self.medians_db()[used] * np.minimum(self._ranks / self._ranks[used], 1))
        fresh[used] = (fresh[used] + self._usual) / 2
        kept = np.exp(-elapsed_s / _MEMORY_S) * self._tried[:, None]
        self._beliefs = kept * drifted / drifted.sum(axis=1, keepdims=True) + (1 - kept) * fresh

    def update(self, rank: int, blers: np.ndarray, sent: int, passed: int) -> None:
        """Apply Bayes' rule to some blocks, given the error rate that each offset would cause.

        The blocks may instead have met a passing burst of errors, in which any count is as likely.
        """
        failed = sent - passed
        ways = lgamma(sent + 1) - lgamma(passed + 1) - lgamma(failed + 1)
        blers = blers.clip(1e-9, 1 - 1e-9)
        chance = np.exp(ways + failed * np.log(blers) + passed * np.log1p(-blers))
        belief = self._beliefs[rank] * (chance + _BURST_CHANCE / (sent + 1))
        self._beliefs[rank], self._tried[rank] = belief / belief.sum(), True


def _waterfall(chosen: Format) -> tuple[float, float]:
    """The SNR at which half of a format's blocks fail, and the spread about it, both in dB.

    The spread is that of the information in so few symbols (the channel's dispersion).
    """
    bits = np.array((chosen.payload_bits + _CRC_BITS) / chosen.symbols)
    needed_db = float(snr_db_for(chosen.bits_per_symbol, bits)) + _CODE_GAP_DB
    spread_db = 10 / np.log(10) * np.sqrt((1 + 2 * 10 ** (-needed_db / 10)) / chosen.symbols)
    return needed_db + spread_db / 3, float(np.hypot(spread_db, _FORECAST_ERROR_DB))


def _bler(margins: np.ndarray) -> np.ndarray:
    """The share of blocks that fail, from quantiles [..., quantile] of their margin in spreads."""
    return (0.5 - 0.5 * np.tanh(_TAIL_SLOPE * margins)) @ SHARES


def _prior(centres_db: np.ndarray) -> np.ndarray:
    """Beliefs [centre, offset] with long tails, so that no offset is ruled out."""
    weights = 1 / (1 + ((_OFFSETS_DB - centres_db[:, None]) / _PRIOR_SCALE_DB) ** 2) ** 1.5
    near = weights / weights.sum(axis=1, keepdims=True)
    return (1 - _ANY_OFFSET_CHANCE) * near + _ANY_OFFSET_CHANCE / len(_OFFSETS_DB)
