"""The cadence study: its runs, and the results that follow from them."""

import itertools
import math
import os
import sys
import time
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from typing import Any, Self

import numpy as np
import xarray as xr

from linksim import hdf5
from linksim.errors import LinksimError, collected_warnings, warn
from linksim.logs import cadence_tables
from linksim.logs.dataset import load
from linksim.logs.export import write_points
from linksim.logs.manifest import (
    CADENCE_FILE,
    logs_in,
    part_records,
    read_json,
    run_name,
    write_json,
)
from linksim.logs.metrics import Summary, milliseconds, named, over_seeds, without_nan
from linksim.logs.selection import column
from linksim.logs.statistics import mean_interval, ratio_interval
from linksim.logs.summary import summary
from linksim.plots import cadence as figures
from linksim.plots import pages, style
from linksim.progress import Progress, progress_bar
from linksim.scenario.dotted import plain
from linksim.scenario.scenario import Scenario, as_scenario
from linksim.studies import parts as own
from linksim.studies.cadence import baselines
from linksim.studies.cadence.baselines import Ideal, ideal_of
from linksim.studies.cadence.design import SCENE_PARTS, Axes, Design, Variant
from linksim.studies.cadence.verdict import Movement, Verdict, conclusion
from linksim.studies.fingerprint import package_digest
from linksim.studies.folder import (
    OTHER_NUMBERS,
    Job,
    StudyFolder,
    digest,
    more_seeds,
    not_reproduced,
    run_missing,
)
from linksim.studies.parts import counted
from linksim.studies.pool import Pool
from linksim.timeline.run import Run

_MOST_SEEDS, _MOST_CODED_SEEDS = 10, 7  # Judgements: three looks from five seeds, or two.
_TABLE_FILE, _PAGE_FILE = "cadence.csv", "report.html"

_AGE_BINS = 10  # In a period, for the figure of gain against age.
# The runs that are timed for the estimate of a study's duration hold this much, at most.
_TIMED_PERIODS, _TIMED_FRAMES = 2, 400
# What the rivals' choice, the ideals and the logs add. Seen on the presets.
_OVERHEAD = 1.2
# The metrics that are of the whole run, and the variables that they come from.
_OF_WHOLE_RUN = ("updates_per_s", "travel_m", "moving_share")
_MOTION = ("tx_shape_m", "rx_shape_m", "tx_slide_m", "rx_slide_m", "update_requested_s")


def cadence(
    scenario: Scenario | str | os.PathLike[str],
    out: str | os.PathLike[str],
    *,
    seeds: int = 5,
    max_seeds: int | None = None,
    keep: float = 0.9,
    axes: Mapping[str, Iterable[Any]] | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
    progress: bool | Progress = False,
    **parts: Any,
) -> Summary:
    """Run the study into the folder `out`, and return what it writes to cadence.json.

    The result's "conclusion" says whether morphing beats the best rigid array, and names the
    longest period that surely keeps the share `keep` of the best gain. It also sets morphing beside
    sliding. While an answer is in doubt, seeds are added up to `max_seeds`, by default 10, or 7 on
    a coded link. With `progress`, the study first says about how long it will take.

    `axes` replaces the values of period_s, speed_m_s, morph_speed_m_s, latency_s, optimizer or
    snr_db, and an empty list leaves that axis out. It also takes named sets of parts, as `sweep`
    does. Further keywords are parts for `Simulation`. Finished runs in the folder are kept, unless
    a part has changed or `overwrite` is set.
    """
    seeds, keep = counted("seeds", seeds, least=2), plain(keep)
    if not (isinstance(keep, int | float) and 0 < keep <= 1):
        raise LinksimError(f"keep is a share, above 0 and at most 1, not {keep!r}.")
    path, scenario = Path(out).expanduser().absolute(), as_scenario(scenario)
    folder = StudyFolder(path / CADENCE_FILE, _files)
    design = Design(scenario, Axes.of(scenario, axes or {}, *own.split(parts, cadence)))
    usual = _MOST_CODED_SEEDS if design.coded else _MOST_SEEDS
    most_seeds = counted("max_seeds", usual if max_seeds is None else max_seeds)
    chosen, refusals = design.seeds(seeds)
    record: Summary = {
        "scenario": design.base._given(),
        "variants": [variant.keys for variant in design.variants],
        "inputs": digest([design.base]),
        "parts": [part.record for part in design.axes.parts],
        "source": package_digest(),
    }
    code = repr(record["parts"])
    with Pool(jobs, scheduler, code) as pool, progress_bar(progress, "runs") as advance:
        measurements = Measurements(design, path / "runs", pool, advance)
        if folder.begin(overwrite):
            _resume(folder, record, measurements, chosen[0])
        record |= {"numbers": list(measurements.numbers.values()), "arrays": design.arrays}
        folder.write(record)
        if progress and (forecast := measurements.forecast(chosen, most_seeds)):
            print(forecast, file=sys.stderr, flush=True)
        measurements.choose_rivals()
        folder.write(record | {"arrays": design.arrays})
        measurements.gather(design.variants, chosen)
        while measurements.in_doubt(keep) and len(chosen) < most_seeds:
            try:
                chosen, refusals = design.seeds(more_seeds(len(chosen), most_seeds))
            except LinksimError:  # No further scenes can be run, so the doubt remains.
                break
            measurements.gather(measurements.contenders, chosen)
    study = measurements.results(record, keep, refusals)
    if failures := study["failures"]:
        count, listed = len(failures), "\n".join(failures[:20])
        warn(f"{count} run(s) failed, and their points are left out:\n{listed}")
    _save(study, path)
    folder.finish()
    return summary(path)


@dataclass(frozen=True, eq=False)
class Measured:
    """One run over the frames that count. `gain` is in rate, or on a coded link in goodput."""

    log: str
    metrics: Summary
    gain: float
    gain_by_age: np.ndarray
    sampled_gain: float
    ideal_gain: float

    @classmethod
    def of(cls, path: Path, flat: xr.Dataset, ideal: Ideal, period_s: float) -> Self:
        log, counted = load(path), slice(ideal.first, None)
        whole = summary(log[[name for name in _MOTION if name in log]])
        metrics = summary(log.isel(frame=counted))
        metrics |= {name: whole[name] for name in _OF_WHOLE_RUN}
        for name, level, difference in (
            ("rate_bps_hz", "rigid_rate_mean_bps_hz", "gain_over_rigid_bps_hz"),
            ("goodput_bps_hz", "rigid_goodput_mean_bps_hz", "goodput_gain_bps_hz"),
        ):
            if name in log:
                rigid = column(flat, name)[counted]
                gain = column(log, name)[counted] - rigid
                metrics |= {level: rigid.mean(), difference: gain.mean()}
        time_s, decided_s = column(log, "time_s")[counted], column(log, "update_requested_s")
        by_age = _by_age(time_s, gain, decided_s, period_s)
        sampled = ideal.gain_of(column(log, "rate_bps_hz"))
        return cls(f"runs/{path.name}", metrics, gain.mean(), by_age, sampled, ideal.gain)


def point_of(variant: Variant, runs: list[Measured]) -> Summary:
    """The means over the seeds, with their intervals."""
    point = over_seeds([run.metrics for run in runs])
    own, ideal = np.array([(run.sampled_gain, run.ideal_gain) for run in runs]).T
    # Where even the ideal gains nothing, a share of it would be a ratio of rounding errors.
    kept = ratio_interval(own, ideal * (ideal.mean() > 1e-6 * point["rigid_rate_mean_bps_hz"]))
    point |= without_nan(
        named("share_of_ideal_gain", kept) | named("ideal_gain_bps_hz", mean_interval(ideal))
    )
    point |= {"keys": variant.keys, "logs": [run.log for run in runs]}
    if variant.policy == "periodic":
        point["gain_by_age"] = [
            [(index + 0.5) * variant.period_s / _AGE_BINS, *mean_interval(values)]
            for index, values in enumerate(np.transpose([run.gain_by_age for run in runs]))
            if np.isfinite(values).all()
        ]
    return point


def _by_age(
    time_s: np.ndarray, gain: np.ndarray, decided_s: np.ndarray, period_s: float
) -> np.ndarray:
    """The mean gain in each tenth of a period after a decision."""
    latest = np.searchsorted(decided_s, time_s, side="right") - 1
    age_s = time_s[latest >= 0] - decided_s[latest[latest >= 0]]
    counts, totals = (
        np.histogram(age_s, _AGE_BINS, (0, period_s), weights=weights)[0]
        for weights in (None, gain[latest >= 0])
    )
    return totals / np.where(counts, counts, np.nan)


class Measurements:
    """Each variant's measured runs, in the order of the seeds. A failed run costs its variant.

    `numbers` gives each variant its number in the names of the logs.
    """

    def __init__(self, design: Design, folder: Path, pool: Pool, advance: Progress) -> None:
        self.design, self.pool = design, pool
        self._folder, self._advance = folder, advance
        self._runs: dict[Variant, list[Measured]] = {each: [] for each in design.variants}
        self.numbers = {each: number for number, each in enumerate(design.variants)}
        self._seeds: list[int] = []
        self._failures: list[str] = []

    @property
    def contenders(self) -> list[Variant]:
        """The variants that the verdict rests on. Only they get further seeds."""
        design = self.design
        arrays = design.flat, *design.rivals.values(), design.morphing_wide
        every = dict.fromkeys([design.centre, *design.periods, *arrays, *design.movements.values()])
        return [each for each in every if each in self._runs]

    def paths(self, variant: Variant, seeds: Iterable[int]) -> list[Path]:
        number = self.numbers[self.design.first_alike(variant)]
        return [self._folder / run_name(number, seed) for seed in seeds]

    def forecast(self, seeds: list[int], most_seeds: int) -> str | None:
        """About how long the missing runs will take, if there are any, from two brief ones."""
        design = self.design
        missing = {
            path: each
            for each in design.variants
            for path in self.paths(each, seeds)
            if not hdf5.is_finished(path)
        }
        if not missing:
            return None
        jobs = design.job(design.centre, seeds[0]), design.job(design.flat, seeds[0])
        ((_, timing),) = self.pool.outcomes({"timing": partial(_timed, *jobs)}, None)
        if timing.error is not None:  # The runs themselves will fail, and say why.
            return None
        moving, rigid = timing.value

        def minutes(variants: Iterable[Variant]) -> float:
            """Deciding costs in proportion to the number of decisions."""
            total_s = 0.0
            for each in variants:
                decisions = 0 if each.policy == "rigid" else design.centre.period_s / each.period_s
                total_s += each.duration_s * (rigid + max(moving - rigid, 0) * decisions)
            return _OVERHEAD * total_s / self.pool.workers / 60

        first = minutes(missing.values())
        further_seeds = max(most_seeds - len(seeds), 0)
        most = first + further_seeds * minutes(set(map(design.first_alike, self.contenders)))
        text = f"This study should take about {math.ceil(first)} min"
        if math.ceil(most) > math.ceil(first):
            text += f", or {math.ceil(most)} min if its verdict needs further seeds"
        return f"{text}."

    def choose_rivals(self) -> None:
        design = self.design
        scenes = [self._scene(design.flat, s) for s in baselines.fitting_seeds(design.base.seed)]
        calls = {
            name: partial(choose, scenes, design.counted_from_s(design.centre))
            for name, choose in (("wide", baselines.best_spacing), ("fixed", baselines.best_shape))
            if name not in design.arrays
        }
        for name, outcome in sorted(self.pool.outcomes(calls, self._advance)):
            if outcome.error is None:
                design.arrays[name] = outcome.value
            else:
                self._failures.append(f"The choice of the rival {name}: {outcome.error}")
        if design.moved == "wide" and "wide" in design.arrays:
            design.set_movements(design.arrays["wide"])
        self._runs = {each: runs for each, runs in self._runs.items() if design.is_ready(each)}

    def gather(self, variants: Iterable[Variant], seeds: list[int]) -> None:
        """Run and measure these variants, and their flat baselines among them, on the new seeds."""
        design, new, self._seeds = self.design, seeds[len(self._seeds) :], seeds
        # The slowest runs go first, so that no worker is left with one at the end.
        variants = sorted(
            (each for each in variants if each in self._runs),
            key=lambda v: (v.csi == "perfect", v.policy == "rigid", v.period_s / v.duration_s),
        )
        paths = {each: self.paths(each, new) for each in variants}
        jobs = {
            path: design.job(each, seed)
            for each in map(design.first_alike, variants)
            for seed, path in zip(new, self.paths(each, new), strict=True)
        }
        failed = run_missing(self.pool, jobs, self._advance)
        self._failures += [f"{path.name}: {reason}" for path, reason in failed.items()]
        for each in variants:
            needed = paths[each] + self.paths(design.baseline(each), new)
            if reason := next(filter(None, map(failed.get, needed)), None):
                if each in (design.centre, design.flat):
                    raise LinksimError(f"The scenario's own runs failed. {reason}")
                del self._runs[each]
        variants = [each for each in variants if each in self._runs]
        ideals, load_once = self._ideals(variants, new), cache(load)
        for each in variants:
            flats = map(load_once, self.paths(design.baseline(each), new))
            for seed, path, flat in zip(new, paths[each], flats, strict=True):
                self._runs[each].append(Measured.of(path, flat, ideals[each, seed], each.period_s))

    def verdict(self, keep: float) -> Verdict:
        design = self.design
        gains = {each.period_s: self._gains(each) for each in self._compared()}
        rigid = {name: self._gains(each) for name, each in self._rigid().items()}
        verdict = Verdict.of(gains, rigid, self._level(design.flat), keep)
        if self._compared()[0] in design.periods:
            return verdict
        return replace(verdict, shares={}, period_s=None, possible_s=[])

    def movement(self) -> Movement | None:
        """Morphing against sliding, where both were run."""
        moves, still = self.design.movements, self._rigid().get(self.design.moved)
        if still is None or not all(each in self._runs for each in moves.values()):
            return None
        gains = {kind: self._gains(each) - self._gains(still) for kind, each in moves.items()}
        return Movement.of(gains, self._level(still))

    def in_doubt(self, keep: float) -> bool:
        """Whether more seeds could change an answer."""
        movement = self.movement()
        return self.verdict(keep).in_doubt or bool(movement and movement.undecided)

    def results(self, record: Summary, keep: float, refusals: list[str]) -> Summary:
        """All that cadence.json says of a finished study, whose `record` it begins with."""
        design, verdict = self.design, self.verdict(keep)
        points = {each: point_of(each, runs) for each, runs in self._runs.items()}
        rigid = self._rigid()
        moving = design.morphing_wide, *design.movements.values()
        for each in {*self._compared(), *rigid.values(), *moving} & points.keys():
            lead = self._gains(each) - self._gains(rigid[verdict.rival])
            points[each] |= without_nan(named("lead_bps_hz", mean_interval(lead)))
            points[each]["keys"] |= design.arrays.get(each.array or "", {})
        for period_s, share in verdict.shares.items():
            kept = without_nan(named("share_of_best_gain", share))
            points[replace(design.centre, period_s=period_s)] |= kept
        fewest = min(map(len, self._runs.values()))
        for each in {design.centre, design.flat, *design.periods} & points.keys():
            if len(self._runs[each]) > fewest:
                points[each]["first_seeds"] = point_of(each, self._runs[each][:fewest])
        shown = [each for each in design.points if each in points]
        groups = design.groups | {"verdict": self._compared(), "flat": [design.flat]}
        between_s = [each for each in (verdict.period_s, *verdict.possible_s) if each is not None]
        study = record | {
            "finished": True,
            "seeds": self._seeds,
            "fitting_seeds": baselines.fitting_seeds(design.base.seed),
            "keep": keep,
            "measure": self._measure,
            "counted_from_s": design.counted_from_s(design.centre),
            "notes": self._notes(refusals),
            "failures": self._failures,
            "points": [points[each] for each in shown],
            "groups": {
                name: [shown.index(each) for each in members if each in points]
                for name, members in groups.items()
            },
            "rivals": {name: points[each] for name, each in rigid.items() if each.array},
            "morphing_wide": points.get(design.morphing_wide),
            "movement": self._movement_results(points),
            "best_rival": verdict.rival,
            "winner": verdict.winner,
            "best_period_s": verdict.best_s,
            "period_s": verdict.period_s,
            "between_s": [between_s[0], between_s[-1]] if verdict.possible_s else None,
            "unjudged_periods_s": design.unjudged_s,
        }
        return study | {"conclusion": conclusion(study, verdict, design)}

    def _movement_results(self, points: dict[Variant, Summary]) -> Summary | None:
        if (movement := self.movement()) is None:
            return None
        results: Summary = {"array": self.design.moved, "pays": movement.pays}
        results |= {"undecided": movement.undecided, "better": movement.better}
        for kind, each in self.design.movements.items():
            points[each] |= named("movement_gain_bps_hz", movement.gains[kind])
            results[kind] = points[each]
        return results | named("sliding_lead_bps_hz", movement.sliding_lead)

    def _level(self, variant: Variant) -> float:
        """The mean rate, or goodput."""
        name = f"{self._measure}_mean_bps_hz"
        return float(np.mean([run.metrics[name] for run in self._runs[variant]]))

    @property
    def _measure(self) -> str:
        return "goodput" if self.design.coded else "rate"

    def _compared(self) -> list[Variant]:
        """The periods that can be judged. Without any, the scenario's own meets the rivals."""
        return [each for each in self.design.periods if each in self._runs] or [self.design.centre]

    def _rigid(self) -> dict[str, Variant]:
        every = {"flat": self.design.flat} | self.design.rivals
        return {name: each for name, each in every.items() if each in self._runs}

    def _gains(self, variant: Variant) -> np.ndarray:
        return np.array([run.gain for run in self._runs[variant]])

    def _scene(self, variant: Variant, seed: int) -> Job:
        """A variant's scene and radio, with only those of the user's parts that shape them."""
        run = self.design.job(variant, seed)
        return Job(run.scenario, {k: part for k, part in run.parts.items() if k in SCENE_PARTS})

    def _ideals(
        self, variants: list[Variant], seeds: list[int]
    ) -> dict[tuple[Variant, int], Ideal]:
        design = self.design
        scenes = {each: replace(design.baseline(each), csi=design.centre.csi) for each in variants}
        calls = {}
        for scene, seed in itertools.product(dict.fromkeys(scenes.values()), seeds):
            job, from_s = self._scene(scene, seed), design.counted_from_s(scene)
            calls[scene, seed] = partial(ideal_of, job.scenario, from_s, job.parts)
        ideals = self.pool.results(calls, self._advance)
        return {(each, seed): ideals[scenes[each], seed] for each in variants for seed in seeds}

    def _notes(self, refusals: list[str]) -> list[str]:
        design = self.design
        centre, base = design.centre, design.base
        notes = [
            f"Gains are in {self._measure} over flat, which is the scenario's own array held flat "
            f"and rigid. "
            f"Intervals are 95%, over the seeds. Frames go out every "
            f"{milliseconds(base.frame_period_s)}, and count from "
            f"{milliseconds(design.counted_from_s(centre))} on.",
            *design.notes,
        ]
        if design.coded and base.control.objective != "goodput":
            notes.append(
                'The shapes are not chosen for goodput: try control.objective = "goodput".'
            )
        if "wide" in design.arrays and "sliding" not in design.arrays:
            notes.append("Sliding is not tried: the array has no stroke, or no room to slide in.")
        if refusals:
            notes.append(f"{len(refusals)} scene(s) were passed over, as for {refusals[0]}")
        return notes


def _timed(moving: Job, rigid: Job) -> list[float]:
    """The seconds that each takes to simulate a second, once the kernels are compiled.

    They write no log, as building one would take longer than such a brief run.
    """
    scenario = moving.scenario
    length_s = min(
        scenario.duration_s,
        _TIMED_PERIODS * scenario.control.period_s,
        _TIMED_FRAMES * scenario.frame_period_s,
    )
    costs = []
    with collected_warnings():
        for job in (moving, moving, rigid):
            run = Run(job.with_keys(duration_s=length_s).setup(), log_rows=lambda rows: None)
            started = time.perf_counter()
            run.advance()
            costs.append((time.perf_counter() - started) / length_s)
    return costs[1:]


def _resume(folder: StudyFolder, record: Summary, measurements: Measurements, seed: int) -> None:
    """Refuse a folder with another study, and set aside runs that would come out differently."""
    held, design = read_json(folder.record), measurements.design
    folder.require_same(held, {name: record[name] for name in ("scenario", "inputs")})
    if "arrays" not in held:
        folder.set_aside(
            "An earlier linksim began this study, with the same instants for every decision"
        )
        return
    # The axes must be the same, but linksim 0.1.0 had fewer arrays and no lean studies.
    if "numbers" in held or not design.lean:
        old, new = ([v for v in each["variants"] if "array" not in v] for each in (held, record))
        folder.require_same({"variants": old}, {"variants": new})
    if not own.are_recorded(design.axes.parts, part_records(held["parts"])):
        folder.set_aside("One of your parts changed")
        return
    numbers = held.get("numbers", range(len(held["variants"])))
    known = dict(zip((Variant(**keys) for keys in held["variants"]), numbers, strict=True))
    fresh, planned = itertools.count(max(numbers) + 1), design.arrays
    measurements.numbers = {v: known[v] if v in known else next(fresh) for v in design.variants}
    design.arrays = held["arrays"] | planned
    if held.get("source") != record["source"]:
        ready = filter(design.is_ready, design.variants)
        jobs = {measurements.paths(each, [seed])[0]: design.job(each, seed) for each in ready}
        if not_reproduced(measurements.pool, jobs):
            design.arrays = planned
            folder.set_aside(OTHER_NUMBERS)


def _files(folder: Path) -> list[Path]:
    drawn = [f"{name}.{kind}" for name in figures.NAMES for kind in ("png", "pdf")]
    files = [folder / name for name in (_TABLE_FILE, _PAGE_FILE, *drawn)]
    return [*filter(Path.exists, files), *logs_in(folder / "runs").values()]


def _save(study: Summary, folder: Path) -> None:
    write_json(folder / CADENCE_FILE, study)
    write_points(cadence_tables.rows(study), folder / _TABLE_FILE, overwrite=True)
    for name, _, draw in figures.pictures(study):
        figure = style.figure()
        draw(ax=figure.add_subplot())
        for form in ("png", "pdf"):
            style.save(figure, folder / f"{name}.{form}", overwrite=True)
    pages.report(folder, folder / _PAGE_FILE, overwrite=True)
