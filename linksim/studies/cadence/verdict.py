"""The answers of a cadence study, in numbers and in words: does morphing pay, and how often?

The samples are the seeds. Every comparison is made within a seed, and then averaged over them.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, Self

import numpy as np
from scipy.special import stdtrit

from linksim.logs import cadence_tables as tables
from linksim.logs.cadence_tables import gain_key, group
from linksim.logs.metrics import Summary, formatted, interval_of, milliseconds
from linksim.logs.statistics import Interval, mean_interval
from linksim.studies.cadence.design import PERIODS_NEEDED, Design

_WORTHWHILE = 0.01  # The least gain that counts, as a share of the flat surfaces'. A judgement.
_SHARES = np.arange(-2000, 2001) / 2000  # Where the ends of a share's interval are sought.


@dataclass(frozen=True)
class Verdict:
    """What the gains over flat surfaces allow one to say.

    `shares` is the share of the best period's gain that each period keeps. `period_s` is the
    longest period that surely keeps enough, and `possible_s` lists the longer ones that may. `lead`
    is the gain of the best period over `rival`, the best rigid array. `winner` is "neither" where
    any lead is too small to matter. Morphing `pays` if it gains at least 1% over flat surfaces, and
    that gain is `established` if its interval lies above zero. Only then can a period keep a share.
    """

    best_s: float
    shares: dict[float, Interval]
    period_s: float | None
    possible_s: list[float]
    rival: str
    lead: Interval
    winner: Literal["morphing", "rigid", "neither", "undecided"]
    pays: bool
    established: bool

    @classmethod
    def of(
        cls,
        gains: Mapping[float, np.ndarray],
        rivals: Mapping[str, np.ndarray],
        flat_bps_hz: float,
        keep: float,
    ) -> Self:
        """From each period's and each rigid array's gain [seed], and the mean of flat surfaces."""
        least = _WORTHWHILE * flat_bps_hz
        best_s = max(gains, key=lambda period_s: gains[period_s].mean())
        pays = bool(gains[best_s].mean() > least)
        established = pays and mean_interval(gains[best_s])[1] > 0
        shares = {each: share_of_best(gains[each], gains.values()) for each in gains if established}
        sure = max((each for each in shares if shares[each][1] >= keep), default=None)
        possible = [
            each for each in sorted(shares) if each > (sure or 0) and shares[each][2] >= keep
        ]
        leads = {name: mean_interval(gains[best_s] - rivals[name]) for name in rivals}
        rival = min(leads, key=lambda name: round(leads[name][0], 9))
        lead, _, high = leads[rival]
        winner: Literal["morphing", "rigid", "neither", "undecided"] = "undecided"
        if lead > least and all(low > 0 for _, low, _ in leads.values()):
            winner = "morphing"
        elif lead < -least and high < 0:
            winner = "rigid"
        elif any(most <= least for _, _, most in leads.values()):
            winner = "neither"
        return cls(best_s, shares, sure, possible, rival, leads[rival], winner, pays, established)

    @property
    def in_doubt(self) -> bool:
        """Whether more seeds could change an answer."""
        unsure = self.pays and not self.established
        return unsure or bool(self.possible_s) or self.winner == "undecided"


@dataclass(frozen=True)
class Movement:
    """The `gains` of morphing and of sliding over one rigid array, and their difference.

    A movement `pays` if it surely gains, and at least 1% on average. It is `undecided` if it may.
    """

    gains: dict[str, Interval]
    sliding_lead: Interval
    pays: list[str]
    undecided: list[str]

    @classmethod
    def of(cls, gains: Mapping[str, np.ndarray], rigid_bps_hz: float) -> Self:
        """From each movement's gain [seed], and the mean of the rigid array."""
        least = _WORTHWHILE * rigid_bps_hz
        intervals = {kind: mean_interval(gain) for kind, gain in gains.items()}
        pays = [kind for kind, (mean, low, _) in intervals.items() if mean > least and low > 0]
        may = [kind for kind, (_, _, high) in intervals.items() if high > least]
        lead = mean_interval(gains["sliding"] - gains["morphing"])
        return cls(intervals, lead, pays, [kind for kind in may if kind not in pays])

    @property
    def better(self) -> str | None:
        """The movement that pays and surely gains more than the other."""
        _, low, high = self.sliding_lead
        leader = "sliding" if low > 0 else "morphing" if high < 0 else None
        return leader if leader in self.pays else None


def share_of_best(gain: np.ndarray, every: Iterable[np.ndarray]) -> Interval:
    """The share of the best mean gain that a gain [seed] keeps, with its 95% interval.

    The low end is the highest k for which Student's interval of gain − k · other lies above zero
    for every other gain, as in Fieller's interval of a ratio. So it holds whichever of the others
    is truly the best. The high end is the lowest k for which that interval lies below zero for one.
    """
    others, k, count = np.array(list(every)), _SHARES[:, None], len(gain)
    means = others.mean(axis=1)
    own, theirs = gain - gain.mean(), others - means[:, None]
    squares = (own * own).sum() - 2 * k * (own * theirs).sum(axis=1)
    squares += k * k * (theirs * theirs).sum(axis=1)
    mean = gain.mean() - k * means
    half = stdtrit(count - 1, 0.975) * np.sqrt(squares.clip(0) / (count * (count - 1)))
    share = float(gain.mean() / means.max())
    # A negative share is one of the best gain too, and not of a gain that is itself negative.
    counted = (k >= 0) | (means == means.max())
    held = ((mean - half >= 0) | ~counted).all(axis=1) & (share >= _SHARES)
    refuted = ((mean + half < 0) & counted).any(axis=1) & (share <= _SHARES)
    low, high = _SHARES[held].max(initial=-np.inf), _SHARES[refuted].min(initial=1)
    return share, float(low), float(high)


def conclusion(study: Summary, verdict: Verdict, design: Design) -> str:
    """Whether morphing is worth it, how often, and which movement pays: a paragraph for each."""
    periods = {point["keys"]["period_s"]: point for point in group(study, "verdict")}
    best = periods[verdict.best_s]
    worth = f"{_worth(study, verdict, best)} The actuator is assumed to move "
    paragraphs, sentences = [f"{worth}{tables.actuator(study, best)}."], []
    if verdict.shares:
        sentences.append(_how_often(study, verdict, periods))
    elif verdict.pays and not verdict.established:
        sentences.append(
            f"No period is recommended, because {best['runs']} seeds do not establish any gain "
            "over flat."
        )
    if design.unjudged_s:
        longest_s = max(design.unjudged_s)
        needed_s = max(design.settling_s, longest_s) + PERIODS_NEEDED * longest_s
        sentences.append(
            f"{_listed(design.unjudged_s)} could not be judged: a run must hold {PERIODS_NEEDED} "
            f"periods after {milliseconds(design.settling_s)} of settling, and this scene lasts "
            f"{milliseconds(design.base.duration_s)}. A scene with duration_s = "
            f"{math.ceil(needed_s * 100 - 1e-6) / 100:g} would do."
        )
    if sentences:
        paragraphs.append(" ".join(sentences))
    if study["movement"]:
        paragraphs.append(_which_movement(study))
    return "\n\n".join(paragraphs)


def _worth(study: Summary, verdict: Verdict, best: Summary) -> str:
    measure, rivals = study["measure"], study["rivals"]
    (flat,) = group(study, "flat")
    rival = rivals.get(verdict.rival, flat)
    moving, policy = tables.movement_name(study, best), tables.contender_name(study, best)
    subject, rival_name = moving.capitalize(), tables.contender_name(study, rival)
    array = f"the best rigid array ({rival_name})"
    lead, low, high = verdict.lead
    more = f"{_amount(verdict.lead, study, rival)} more {measure} than {array}"
    deficit = f"{_spread((-lead, -high, -low))} bit/s/Hz"
    over_flat = f"{_spread(interval_of(best, gain_key(study)))} bit/s/Hz of {measure} over flat"
    if not verdict.pays and verdict.winner != "undecided":
        text = f"{subject} does not pay here: at best it gains {over_flat}, which is under 1%."
        if verdict.rival in rivals and verdict.winner == "rigid":
            text += f" A rigid array wins by {deficit} ({rival_name})."
        return text
    text = {
        "morphing": f"{subject} is worth it: {policy} gives {more}.",
        "rigid": f"A rigid array wins: {array} gives {deficit} more {measure} than {policy}.",
        "neither": f"{subject} is not worth it: {policy} gives {more}, and surely under 1% more.",
        "undecided": f"{best['runs']} seeds cannot tell whether {moving} is worth it: {policy} "
        f"gives {more}.",
    }[verdict.winner]
    if verdict.rival in rivals:
        text += f" It gains {over_flat}."
    if None not in (found := (rival.get("found_share"), best.get("found_share"))):
        as_flat = "" if rival is flat else f", {flat['found_share']:.0%} with flat"
        text += f" MUSIC finds {found[0]:.0%} of the paths with that rigid array{as_flat}"
        text += f" and {found[1]:.0%} with {moving}."
    if verdict.rival == "wide" and (both := tables.morphing_wide(study)):
        added = _spread(interval_of(both, "lead_bps_hz"))
        text += f" Morphing the wide array adds {added} bit/s/Hz to it."
    for name in sorted({"wide", "fixed"} - rivals.keys()):
        text += f" The rival {name} failed, and is left out."
    return text


def _which_movement(study: Summary) -> str:
    movement = study["movement"]
    still = study["rivals"].get(movement["array"]) or group(study, "flat")[0]
    morphing, sliding = (
        _amount(interval_of(movement[kind], "movement_gain_bps_hz"), study, still)
        for kind in ("morphing", "sliding")
    )
    keys = movement["sliding"]["keys"]
    text = (
        f"With elements {tables.spacing(study, still)} that move "
        f"{tables.actuator(study, movement['sliding'])}, and {keys['optimizer']} every "
        f"{milliseconds(keys['period_s'])}, morphing adds {morphing} to the {study['measure']} and "
        f"sliding adds {sliding}."
    )
    if len(movement["pays"]) == 2:
        lead = interval_of(movement, "sliding_lead_bps_hz")
        if movement["better"] is None:
            return f"{text} Both pay, and neither is surely the better."
        by = _spread((abs(lead[0]), lead[1], lead[2]))
        return f"{text} Both pay, and {movement['better']} leads by {by} bit/s/Hz."
    if len(movement["undecided"]) == 2:
        return f"{text} {len(study['seeds'])} seeds cannot tell whether either adds 1%."
    for kind in ("morphing", "sliding"):
        if kind in movement["undecided"]:
            text += f" {movement[kind]['runs']} seeds cannot tell whether {kind} adds 1%."
        else:
            text += (
                f" {kind.capitalize()} {'pays' if kind in movement['pays'] else 'does not pay'}."
            )
    return text


def _amount(gain: Sequence[float], study: Summary, over: Summary) -> str:
    """A gain, also as a share of what the array `over` has."""
    level = over[f"{study['measure']}_mean_bps_hz"]
    share = f" ({gain[0] / level:z.1%})" if level else ""
    return f"{_spread(gain)} bit/s/Hz{share}"


def _how_often(study: Summary, verdict: Verdict, periods: dict[float, Summary]) -> str:
    sure_s, possible_s, keep = verdict.period_s, verdict.possible_s, f"{100 * study['keep']:g}%"
    start = "Re-optimise" if verdict.winner == "morphing" else "If the elements move, re-optimise"
    seeds = f"{len(study['seeds'])} seeds"

    def kept(period_s: float) -> str:
        return formatted(periods[period_s], "share_of_best_gain")

    if sure_s is None:
        span = f"between {milliseconds(possible_s[0])} and " if len(possible_s) > 1 else ""
        return (
            f"{seeds} show no period that surely keeps {keep} of the best gain. The longest that "
            f"does is likely to be {span}{milliseconds(possible_s[-1])}."
        )
    if possible_s:
        text = (
            f"{start} at a period between {milliseconds(sure_s)} and "
            f"{milliseconds(possible_s[-1])}: the first keeps {kept(sure_s)} of the best gain, and "
            f"{seeds} cannot tell whether the second keeps {keep}, at {kept(possible_s[-1])}."
        )
    else:
        longest = "judged, and it" if sure_s == max(periods) else "that"
        text = (
            f"{start} every {milliseconds(sure_s)}: that is the longest period {longest} surely "
            f"keeps {keep} of the best gain, at {kept(sure_s)}."
        )
    if verdict.winner == "morphing" and periods[sure_s]["lead_bps_hz_low"] <= 0:
        lead = _spread(interval_of(periods[sure_s], "lead_bps_hz"))
        text += f" At {milliseconds(sure_s)} the lead over the rigid array is only {lead}."
    return text


def _spread(interval: Sequence[float]) -> str:
    return f"{interval[0]:z.2f} ± {(interval[2] - interval[1]) / 2:.2f}"


def _listed(periods_s: list[float]) -> str:
    *first, last = map(milliseconds, periods_s)
    return f"Periods of {', '.join(first)} and {last}" if first else f"A period of {last}"
