"""A study's folder: how it is begun, filled with runs, checked, resumed and set aside."""

import hashlib
import itertools
import json
import shutil
import tempfile
from collections.abc import Callable, Iterable, Mapping
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, Self

import numpy as np

from linksim import hdf5
from linksim.errors import LinksimError, collected_warnings, warn
from linksim.logs import placing
from linksim.logs.dataset import load
from linksim.logs.manifest import write_json
from linksim.progress import Progress
from linksim.scenario.scenario import Scenario
from linksim.studies.parts import Parts, unpacked
from linksim.studies.pool import Pool
from linksim.timeline.setup import Setup
from linksim.timeline.simulation import Simulation, write_log

_ASIDE = "earlier-"
OTHER_NUMBERS = "This linksim gives other numbers than the one that began the study"

# How much of an old run is repeated, whichever is longer. A judgement: it holds two decisions.
_CHECKED_S = 0.05
_CHECKED_FRAMES = 100
# Differences below these are rounding, as between two processors.
_RELATIVE_TOLERANCE, _ABSOLUTE_TOLERANCE = 1e-6, 1e-12


class StudyFolder:
    """A folder with a study's record, which is a JSON file, and the `files` that the study wrote.

    Nothing is deleted before its successor stands. What a study overwrites waits in `replaced`.
    """

    def __init__(self, record: Path, files: Callable[[Path], Iterable[Path]]) -> None:
        self.path, self.record = record.parent, record
        self.replaced: Path | None = None
        self._files = files

    def begin(self, overwrite: bool) -> bool:
        """Whether there is a study to resume. Without a record the folder must be new or empty."""
        if self.path.exists() and not self.path.is_dir():
            raise LinksimError(f"{self.path} is a file. Name a folder.")
        if not self.record.is_file():
            if any(not path.name.startswith((".", _ASIDE)) for path in self.path.glob("*")):
                raise LinksimError(
                    f"{self.path} holds other files, or a different study. Choose another folder."
                )
            return False
        if overwrite:
            self.replaced = self._move_aside(list(self._files(self.path)))
        return not overwrite

    def require_same(self, held: Mapping[str, Any], wanted: Mapping[str, Any]) -> None:
        """Refuse a study that differs in any entry of `wanted`, and name the first."""
        for name, value in json.loads(json.dumps(wanted)).items():
            stored = _with_new_keys(held.get(name)) if name == "scenario" else held.get(name)
            if (where := _difference(stored, value, name)) is not None:
                raise LinksimError(
                    f"{self.path} holds a different study: {where} differs. Choose another "
                    "folder, or pass overwrite=True."
                )

    def set_aside(self, reason: str, logs: list[Path] | None = None) -> None:
        """Move outdated logs, by default all of the study's files, out of the way, and say so."""
        aside = self._move_aside(list(self._files(self.path)) if logs is None else logs)
        what = "its files" if logs is None else f"{len(logs)} finished run(s)"
        warn(f"{reason}, so {what} were moved to {aside}.")

    def write(self, record: dict[str, Any]) -> None:
        write_json(self.record, record)

    def finish(self) -> None:
        if self.replaced:
            shutil.rmtree(self.replaced, ignore_errors=True)

    def _move_aside(self, files: list[Path]) -> Path:
        """Into a new subfolder, with a copy of the record so that it opens too."""
        for path in filter(placing.is_live, files):
            raise LinksimError(f"{path} is open in another program. Close it, and start again.")
        names = (self.path / f"{_ASIDE}{number}" for number in itertools.count(1))
        aside = next(path for path in names if not path.exists())
        aside.mkdir()
        shutil.copy(self.record, aside)
        for path in files:
            place = aside / path.relative_to(self.path)
            place.parent.mkdir(exist_ok=True)
            placing.replace(path, place)
        return aside


def digest(scenarios: Iterable[Scenario]) -> str:
    """A digest of the data files' contents, so that an edited file makes a different study."""
    total = hashlib.sha256()
    for tables in {id(each._tables()): each._tables() for each in scenarios}.values():
        for name, table in tables.items():
            if not name.endswith("_notes"):  # These are sentences for people.
                total.update(table.tobytes())
    return total.hexdigest()


def _with_new_keys(stored: Any) -> Any:
    """A stored scenario, with the defaults of the keys that came after it was written."""
    try:
        return Scenario(**stored)._given()
    except (LinksimError, TypeError):
        return stored


def _difference(held: Any, wanted: Any, where: str) -> str | None:
    if not (isinstance(held, dict) and isinstance(wanted, dict)):
        return None if held == wanted else where
    found = (_difference(held.get(k), wanted.get(k), f"{where}.{k}") for k in {**held, **wanted})
    return next(filter(None, found), None)


@dataclass(frozen=True)
class Job:
    """A scenario with a user's parts. A `quiet` one was the study's idea, and does not warn."""

    scenario: Scenario
    parts: Parts = field(default_factory=dict)
    quiet: bool = False

    def with_keys(self, **keys: float) -> Self:
        return replace(self, scenario=self.scenario.replace(keys))

    def simulation(self) -> Simulation:
        return Simulation(self.scenario, **unpacked(self.parts))

    def setup(self) -> Setup:
        """The checked run without its warnings, which the run itself will give."""
        with collected_warnings():
            return self.simulation().setup

    def refusal(self) -> str | None:
        """Why the run cannot start, if it cannot."""
        try:
            self.setup()
        except LinksimError as error:
            return str(error)
        return None


def run_missing(pool: Pool, jobs: Mapping[Path, Job], advance: Progress) -> dict[Path, str]:
    """Run those without a finished log, and return why each failed one failed.

    A log gets its name only when it is finished.
    """
    for folder in {path.parent for path in jobs}:
        folder.mkdir(parents=True, exist_ok=True)
        _remove_leftovers(folder)
    scratch = {path: placing.scratch_path(path) for path in jobs if not hdf5.is_finished(path)}
    calls = {
        path: partial(_run_and_send, jobs[path])
        if pool.remote
        else partial(_run, jobs[path], scratch[path])
        for path in scratch
    }
    failures = {}
    for path, outcome in pool.outcomes(calls, advance):
        if outcome.error is not None:
            failures[path] = outcome.error
            with suppress(OSError):  # Windows may still count a killed worker's file as open.
                scratch[path].unlink()
            continue
        if pool.remote:
            scratch[path].write_bytes(outcome.value)
        placing.replace(scratch[path], path)
    return dict(sorted(failures.items()))


def more_seeds(count: int, most: int) -> int:
    """The next number of seeds. The steps are fixed, so the workers cannot change a result."""
    return min(count + max(2, count // 2), most)


def not_reproduced(pool: Pool, jobs: Mapping[Path, Job]) -> list[Path]:
    """The logs whose first frames come out differently when they are run again."""

    def start_of(job: Job) -> Job:
        scenario = job.scenario
        checked_s = max(_CHECKED_S, _CHECKED_FRAMES * scenario.frame_period_s)
        return job.with_keys(duration_s=min(scenario.duration_s, checked_s))

    def agree(path: Path, rows: dict[str, np.ndarray]) -> bool:
        log = load(path)
        for name in rows.keys() & set(log):  # An old log lacks the datasets that came after it.
            new, old = rows[name], log[name][: len(rows[name])].values
            if old.shape != new.shape:
                return False
            if not np.allclose(old, new, _RELATIVE_TOLERANCE, _ABSOLUTE_TOLERANCE, equal_nan=True):
                return False
        return True

    calls = {
        path: partial(_rows, start_of(job)) for path, job in jobs.items() if hdf5.is_finished(path)
    }
    outcomes = pool.outcomes(calls, None)
    return [path for path, outcome in outcomes if outcome.error or not agree(path, outcome.value)]


def _rows(job: Job) -> dict[str, np.ndarray]:
    """The datasets that hold one number for each frame."""
    with collected_warnings():
        log = job.simulation().run()
    return {str(name): log[name].values for name in log if log[name].dims == ("frame",)}


def _run(job: Job, path: Path) -> None:
    path.unlink(missing_ok=True)
    with collected_warnings() if job.quiet else nullcontext():
        write_log(job.simulation(), path)


def _run_and_send(job: Job) -> bytes:
    """The log's bytes, as the worker may share no disk with the client."""
    with tempfile.TemporaryDirectory() as folder:
        _run(job, path := Path(folder) / "run.h5")
        return path.read_bytes()


def _remove_leftovers(folder: Path) -> None:
    """Remove the files of runs that were killed. Windows refuses that for a run that is alive."""
    for path in folder.glob(".*point-*.h5.*.tmp"):
        with suppress(FileNotFoundError, PermissionError):
            if not placing.is_live(path):
                path.unlink()
