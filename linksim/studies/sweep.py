"""Scenario keys and parts varied over seeds, with one log for each run."""

import itertools
import math
import os
from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any, Self

import xarray as xr

from linksim.errors import LinksimError, suggestion, warn
from linksim.logs.dataset import load
from linksim.logs.manifest import (
    FILE_NAME,
    Manifest,
    label,
    logs_in,
    parts_at,
    run_name,
    runs_in,
    scenario_keys,
)
from linksim.logs.metrics import Summary, over_seeds
from linksim.logs.schema import COLUMNS, DIMS
from linksim.logs.summary import summary
from linksim.progress import Progress, progress_bar
from linksim.scenario.dotted import plain
from linksim.scenario.scenario import Scenario, as_scenario, stored_value
from linksim.studies import parts as own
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
from linksim.studies.normalised import warn_if_normalised
from linksim.studies.parts import Choice, Packed, Parts, axis_values, counted, identity
from linksim.studies.pool import Pool

MOST_RUNS = 100_000  # A judgement: one file for each run, in one folder.
_FEWEST_SEEDS_FOR_AN_INTERVAL = 4  # Two or three seeds can agree by chance.

_OFFSET = "link.frequency_offset_hz"
_ARGUMENT_OF_KEY = {key: argument for argument, key in own.BUILT_IN_KEYS.items()}

Place = tuple[Hashable, ...]
"""A point's values on the axes, in a form that can be a key."""


def sweep(
    scenario: Scenario | str | os.PathLike[str],
    vary: Mapping[Any, Iterable[Any]],
    out: str | os.PathLike[str],
    *,
    seeds: int = 1,
    jobs: int | None = None,
    scheduler: str | None = None,
    min_bit_errors: int | None = None,
    min_block_errors: int | None = None,
    rate_interval_bps_hz: float | None = None,
    max_seeds: int = 100,
    overwrite: bool = False,
    progress: bool | Progress = False,
    **parts: Any,
) -> xr.Dataset:
    """Run every combination of the values in `vary` into the folder `out`, and return `load(out)`.

    An axis of `vary` is a dotted key, or a tuple of keys that vary together, with a list of values.
    Or it is a dictionary by name: of parts, under the argument of `Simulation` that takes them, or
    of sets of keys, under a name of your own. Further keywords are parts that every run gets.

    The seeds count up from the scenario's own. A point gets more, up to `max_seeds`, until it has
    `min_bit_errors` and `min_block_errors` and its mean rate is known to ± `rate_interval_bps_hz`.
    Finished runs in the folder are kept, unless a part has changed or `overwrite` is set. A run
    that fails is named in a warning and in `attrs["failures"]`, and is NaN.
    """
    base, seeds = as_scenario(scenario), counted("seeds", seeds)
    path = Path(out).expanduser().absolute()
    folder = StudyFolder(path / FILE_NAME, lambda path: logs_in(path).values())
    most_seeds = max(seeds, counted("max_seeds", max_seeds))
    rule = _Rule(min_bit_errors, min_block_errors, rate_interval_bps_hz, most_seeds)
    axes = SweepAxes.of(base, vary, *own.split(parts, sweep))
    manifest = _planned(base, axes, seeds)
    points = list(manifest.points())
    first_jobs = {
        place_of(point): Job(each, axes.parts_at(point))
        for point, each in zip(points, _scenarios(base, manifest), strict=True)
    }
    rule.check([job.scenario for job in first_jobs.values()])
    warn_if_normalised(first_jobs.values())
    code = repr(sorted({part.code for job in first_jobs.values() for part in job.parts.values()}))
    with Pool(jobs, scheduler, code) as pool, progress_bar(progress, "runs") as advance:
        if folder.begin(overwrite):
            held = Manifest.read(path)
            folder.require_same(_identity(held), _identity(manifest))
            folder.require_same(asdict(held), {"inputs": digest(_scenarios(base, held))})
            _set_aside_changed(folder, held, axes)
            if held.source != manifest.source:
                _set_aside_not_reproduced(folder, base, held, first_jobs, pool)
            manifest = _joined(held, manifest, {index for index, _ in runs_in(path)})
        folder.write(asdict(replace(manifest, inputs=digest(_scenarios(base, manifest)))))
        numbers = dict(zip(map(place_of, manifest.points()), manifest.numbers, strict=True))
        numbered = {numbers[place_of(each)]: (each, first_jobs[place_of(each)]) for each in points}
        failures = _fill(path, numbered, seeds, rule, pool, advance)
    if failures:
        message = f"{len(failures)} run(s) failed:\n" + "\n".join(failures[:20])
        if folder.replaced:
            message += f"\nThe sweep that was to be overwritten is in {folder.replaced}."
        if not logs_in(path):
            folder.record.unlink()
            raise LinksimError(message)
        warn(message)
    else:
        folder.finish()
    return load(path).assign_attrs(failures="\n".join(failures))


def place_of(point: Mapping[str, Any]) -> Place:
    return tuple(map(identity, point.values()))


@dataclass(frozen=True)
class SweepAxes:
    """The `values` along each axis, the members of those whose values are names, and shared parts.

    An axis of keys that vary together is named by those keys, with commas between them.
    """

    values: dict[str, list[Any]]
    sets: dict[str, dict[str, Choice]]
    shared: Parts

    @classmethod
    def of(
        cls, base: Scenario, vary: Mapping[Any, Any], shared: Parts, named: Mapping[str, Any]
    ) -> Self:
        """From `vary`, and from the parts and the sets of parts among the sweep's keywords."""
        if not isinstance(vary, Mapping):
            raise LinksimError('vary must be a dictionary, such as {"snr_db": [0, 10]}.')
        axes = cls({}, {}, shared)
        for keys, values in [*vary.items(), *named.items()]:
            axis, by_name = _axis_name(keys), isinstance(values, Mapping)
            if axis in axes.values:
                raise LinksimError(f"{axis} is given twice among the axes and the arguments.")
            if by_name and axis not in own.ARGUMENTS:
                axes.sets[axis] = _sets_of_keys(axis, values)
            elif axis in own.ARGUMENTS and (by_name or axis not in Scenario.model_fields):
                if axis in shared:
                    raise LinksimError(f"{axis} is given twice: in vary, and as an argument.")
                axes.sets[axis] = own.choices(axis, values)
            axes.values[axis] = list(axes.sets.get(axis) or _values(axis, values))
        varied = axes._checked_keys()
        # An offset in ppm becomes a number like any other, unless it has to follow the carrier.
        if _OFFSET in axes.values and "carrier_hz" not in varied:
            scenarios = (base.replace({_OFFSET: value}) for value in axes.values[_OFFSET])
            hertz = [each.link.frequency_offset_hz for each in scenarios]
            axes.values[_OFFSET] = _values(_OFFSET, hertz)
        return axes

    def parts_at(self, point: Mapping[str, Any]) -> dict[str, Packed]:
        parts = dict(self.shared)
        for axis, members in self.sets.items():
            parts |= members[point[axis]].parts
        return parts

    def _checked_keys(self) -> set[str]:
        """The varied keys. One whose values would not count is refused."""
        axis_of: dict[str, str] = {}
        for axis in self.values:
            keys = axis.split(",")
            if axis in self.sets:
                keys = [key for member in self.sets[axis].values() for key in member.keys]
            for key in keys:
                self._check_not_replaced(key, axis)
                if axis_of.setdefault(key, axis) != axis:
                    raise LinksimError(f"{key} is set by two axes: {axis_of[key]} and {axis}.")
        if "seed" in axis_of:
            raise LinksimError(
                "Do not vary seed. Set seeds, which count up from the scenario's seed."
            )
        return set(axis_of)

    def _check_not_replaced(self, key: str, axis: str) -> None:
        argument = _ARGUMENT_OF_KEY.get(key)
        if argument != axis and (argument in self.shared or argument in self.sets):
            raise LinksimError(
                f"{key} cannot be varied while {argument} replaces it. To compare them, name the "
                f'built-in ones in the set: {{"{argument}": {{"mine": mine, "theirs": "NAME"}}}}.'
            )


@dataclass(frozen=True)
class _Rule:
    """When a point has enough seeds."""

    bit_errors: int | None
    block_errors: int | None
    half_width: float | None
    most_seeds: int

    @property
    def active(self) -> bool:
        return (self.bit_errors, self.block_errors, self.half_width) != (None, None, None)

    def check(self, points: list[Scenario]) -> None:
        def measured(metric: str) -> tuple[bool, str]:
            return all(metric in point.metrics for point in points), f'"{metric}" in metrics'

        coded = all(point.link.coding != "none" for point in points), 'link.coding = "ldpc"'
        for name, value, (possible, need) in (
            ("min_bit_errors", self.bit_errors, measured("errors")),
            ("min_block_errors", self.block_errors, coded),
            ("rate_interval_bps_hz", self.half_width, measured("rate")),
        ):
            if value is not None and not (isinstance(plain(value), int | float) and value > 0):
                raise LinksimError(f"{name} must be a number above 0, not {value!r}.")
            if value is not None and not possible:
                raise LinksimError(f"{name} needs {need} at every point.")

    def met(self, metrics: Summary) -> bool:
        for name, least in (("bit_errors", self.bit_errors), ("block_errors", self.block_errors)):
            if least is not None and metrics.get(name, 0) < least:
                return False
        if self.half_width is None:
            return True
        high, mean = metrics.get("rate_mean_bps_hz_high"), metrics.get("rate_mean_bps_hz")
        enough = metrics["runs"] >= min(_FEWEST_SEEDS_FOR_AN_INTERVAL, self.most_seeds)
        return enough and high is not None and high - mean <= self.half_width


def _planned(base: Scenario, axes: SweepAxes, seeds: int) -> Manifest:
    """The sweep as it would be in an empty folder."""
    count = math.prod(map(len, axes.values.values()))
    if count * seeds > MOST_RUNS:
        raise LinksimError(f"The sweep has {count * seeds:,} runs; the limit is {MOST_RUNS:,}.")
    return Manifest(
        scenario=base._given(),
        vary=axes.values,
        seeds=seeds,
        inputs="",
        shared_parts=[part.record for part in axes.shared.values()],
        sets={
            axis: {name: choice.record for name, choice in members.items()}
            for axis, members in axes.sets.items()
        },
        numbers=list(range(count)),
        source=package_digest(),
    )


def _scenarios(base: Scenario, manifest: Manifest) -> list[Scenario]:
    """The scenario of each point."""
    attributes = manifest.attributes()
    return [base.replace(scenario_keys(attributes, point)) for point in manifest.points()]


def _identity(manifest: Manifest) -> dict[str, Any]:
    """What may not change. The order of the axes counts, as it is that of the dimensions."""
    return {
        "scenario": manifest.scenario,
        "vary": [[axis, axis in manifest.sets] for axis in manifest.vary],
        "the choice of your own parts": [part["argument"] for part in manifest.shared_parts],
    }


def _set_aside_changed(folder: StudyFolder, held: Manifest, axes: SweepAxes) -> None:
    """The runs of a part, or of a named set of keys, that is no longer what it was."""
    shared = [
        part.argument
        for part, record in zip(axes.shared.values(), held.shared_parts, strict=True)
        if not own.are_recorded([part], [record])
    ]
    members = [
        (axis, name)
        for axis, choices in axes.sets.items()
        for name, choice in choices.items()
        if name in held.sets[axis] and not choice.is_recorded(held.sets[axis][name])
    ]
    points = list(held.points())
    logs = [
        log
        for (index, _), log in runs_in(folder.path).items()
        if shared or any(points[index][axis] == name for axis, name in members)
    ]
    if logs:
        names = [*shared, *(f"{axis} {name!r}" for axis, name in members)]
        folder.set_aside(f"The {' and the '.join(names)} changed", logs)


def _set_aside_not_reproduced(
    folder: StudyFolder, base: Scenario, held: Manifest, jobs: Mapping[Place, Job], pool: Pool
) -> None:
    """One run speaks for its point. A point whose part is not at hand cannot be checked."""
    points, scenarios, logs = list(held.points()), _scenarios(base, held), runs_in(folder.path)
    attributes = held.attributes()
    samples: dict[int, tuple[Path, Job]] = {}
    for (index, seed), log in logs.items():
        job = jobs.get(place_of(points[index]))
        if job is None and not parts_at(attributes, points[index]):
            job = Job(scenarios[index])
        if job and index not in samples:
            samples[index] = log, job.with_keys(seed=seed)
    differing = set(not_reproduced(pool, dict(samples.values())))
    sound = {index for index, (log, _) in samples.items() if log not in differing}
    if outdated := [log for (index, _), log in logs.items() if index not in sound]:
        folder.set_aside(OTHER_NUMBERS, outdated)


def _joined(held: Manifest, wanted: Manifest, finished: set[int]) -> Manifest:
    """A value that is no longer asked for stays as long as one of its points has a finished run."""
    kept = [point for index, point in enumerate(held.points()) if index in finished]
    vary = {}
    for axis, values in wanted.vary.items():
        used = {identity(point[axis]) for point in kept} - set(map(identity, values))
        old = {identity(value): value for value in held.vary[axis] if identity(value) in used}
        vary[axis] = [*old.values(), *values]
        if used and all(type(value) in (int, float) for value in vary[axis]):
            vary[axis].sort()
    sets = {
        axis: {name: (held.sets[axis] | members)[name] for name in vary[axis]}
        for axis, members in wanted.sets.items()
    }
    joined = replace(wanted, vary=vary, sets=sets)
    numbers = dict(zip(map(place_of, held.points()), held.numbers, strict=True))
    fresh = itertools.count(max(held.numbers) + 1)
    places = map(place_of, joined.points())
    return replace(joined, numbers=[numbers[p] if p in numbers else next(fresh) for p in places])


def _fill(
    folder: Path,
    points: Mapping[int, tuple[dict[str, Any], Job]],
    seeds: int,
    rule: _Rule,
    pool: Pool,
    advance: Progress,
) -> list[str]:
    """Run each numbered point until it meets the rule, and return the failures."""
    summaries: dict[Path, Summary] = {}
    failures, pending = [], list(points)
    while pending:
        jobs, paths = {}, {}
        for number in pending:
            job = points[number][1]
            chosen = range(job.scenario.seed, job.scenario.seed + seeds)
            paths[number] = {folder / run_name(number, seed): seed for seed in chosen}
            for path, seed in paths[number].items():
                jobs[path] = job.with_keys(seed=seed)
        failed, pending = run_missing(pool, jobs, advance), []
        for number, logs in paths.items():
            keys = points[number][0]
            lost = [f"{_name(keys | {'seed': logs[p]})}: {failed[p]}" for p in logs if p in failed]
            failures += lost
            if lost or not rule.active:
                continue
            summaries |= {path: summary(path) for path in logs if path not in summaries}
            if rule.met(over_seeds([summaries[path] for path in logs])):
                continue
            if seeds < rule.most_seeds:
                pending.append(number)
            else:
                warn(f"{_name(keys)} stopped at max_seeds, short of its precision.")
        seeds = more_seeds(seeds, rule.most_seeds)
    return failures


def _name(keys: Mapping[str, Any]) -> str:
    return ", ".join(f"{key} = {label(value)}" for key, value in keys.items()) or "The scenario"


def _axis_name(keys: Any) -> str:
    names = keys.split(",") if isinstance(keys, str) else keys
    if not (isinstance(names, list | tuple) and names and all(isinstance(n, str) for n in names)):
        raise LinksimError(f"An axis of vary is a key or a tuple of keys, not {keys!r}.")
    return ",".join(name.strip() for name in names)


def _values(axis: str, given: Any) -> list[Any]:
    key = axis.partition(",")[0]
    values = axis_values(key, given)
    if any(map(callable, values)):
        raise LinksimError(
            f"{axis} takes plain values. Vary your own parts by name: "
            f'{{"{_ARGUMENT_OF_KEY.get(key, "optimizer")}": {{"mine": mine, "built-in": None}}}}.'
        )
    if not values or len(set(map(identity, values))) < len(values):
        raise LinksimError(f"{axis} needs a list of one or more values, each different.")
    return values


def _sets_of_keys(axis: str, members: Mapping[Any, Any]) -> dict[str, Choice]:
    sound = all(isinstance(n, str) and isinstance(keys, Mapping) for n, keys in members.items())
    if not (members and sound):
        raise LinksimError(
            f"{axis} needs a list of values, or sets of keys by name, as in "
            '{"array": {"flat": {}, "large": {"tx.elements": [4, 4]}}}. Parts by name go under '
            f"the argument that takes them. {suggestion(axis, own.ARGUMENTS)}"
        )
    taken = {*Scenario.model_fields, *COLUMNS, *DIMS, "frames_written", "path_name"}
    if not axis.isidentifier() or axis in taken:
        raise LinksimError(
            f"{axis} cannot name an axis of sets of keys. Choose one word that is neither a key "
            "nor in a log, such as case."
        )
    return {
        str(name): Choice({key: stored_value(key, value) for key, value in _dotted(keys)})
        for name, keys in members.items()
    }


def _dotted(keys: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """A table within a set changes the keys that it lists, and leaves the rest of its section."""
    for key, value in keys.items():
        if isinstance(value, Mapping) and value:
            yield from _dotted(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value
