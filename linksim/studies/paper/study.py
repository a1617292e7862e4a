"""Every experiment of the paper, and the trade of rate for sensing, as tables and figures."""

import itertools
import os
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import pandas as pd

from linksim.errors import LinksimError
from linksim.logs.placing import new_file
from linksim.plots import paper as figures
from linksim.plots import style
from linksim.progress import Progress, progress_bar
from linksim.scenario.scenario import Scenario
from linksim.studies.paper import experiments
from linksim.studies.paper.experiments import SURFACES, WAVEFORMS, Row, with_draws
from linksim.studies.pool import Pool

Experiment = tuple[Row, Callable[[], dict[str, list[Row]]]]
"""The columns that say which case it is, and a call that gives rows for each table."""

_AZIMUTHS = {"paper": [-90, 90], "front": [0, 180]}  # In degrees.
# Our grids, which span each curve at the least cost.
_SENSING_SNRS_DB = (-10, 0, 10, 20, 30)
_BIT_ERROR_SNRS_DB = (0, 5, 10, 15, 20)
_BLOCK_ERROR_SNRS_DB = (0, 3, 6, 9, 12, 15)
_GOODPUT_SNRS_DB = (0, 5, 10, 15, 20)
_DETECTORS = ("one-tap", "lmmse", "iterative")
_CODED = {"link.coding": "ldpc", "link.mcs": 4}  # QPSK at a code rate of 0.59
_ALLOWANCES = (0.001, 0.02, 0.1)
_MOST_DRAWS = 20_000


def paper(
    out: str | os.PathLike[str],
    *,
    draws: int = 600,
    seed: int = 0,
    jobs: int | None = None,
    overwrite: bool = False,
    progress: bool | Progress = False,
) -> dict[str, pd.DataFrame]:
    """Write CSV tables, and figures as PNG and PDF, into a folder. Returns the tables by name."""
    folder = Path(out).expanduser()
    if not 8 <= draws <= _MOST_DRAWS:
        raise LinksimError(f"draws must be 8 to {_MOST_DRAWS:,}, not {draws}.")
    if folder.exists() and (not folder.is_dir() or (any(folder.iterdir()) and not overwrite)):
        raise LinksimError(f"{folder} exists. Choose another folder, or pass overwrite=True.")
    base = Scenario.load("paper").replace(seed=seed)
    base = with_draws(base, draws)
    folder.mkdir(parents=True, exist_ok=True)
    planned = list(_experiments(base, draws))
    # The spectra are those of the first draw, however it looks.
    first = with_draws(base, 1).replace(metrics=["angles"])
    examples = {
        (waveform, surface): partial(
            experiments.run, first.replace(keys | {"waveform.kind": waveform})
        )
        for waveform, (surface, keys) in itertools.product(WAVEFORMS, SURFACES.items())
    }
    with Pool(jobs, None) as pool, progress_bar(progress, "experiments") as advance:
        results = pool.results(dict(enumerate(call for _, call in planned)), advance)
        logs = pool.results(examples, advance)
    rows: dict[str, list[Row]] = {}
    for (case, _), result in zip(planned, results.values(), strict=True):
        for name, own in result.items():
            rows.setdefault(name, []).extend(case | row for row in own)
    tables = {name: pd.DataFrame(own) for name, own in rows.items()} | figures.spectrum_tables(logs)
    tables["goodput"] = experiments.with_gains_db(tables["goodput"])
    for name, table in tables.items():
        with new_file(folder / f"{name}.csv", overwrite) as scratch:
            table.to_csv(scratch, index=False, float_format="%.6g")
    for name, figure in figures.all_figures(tables, logs):
        for form in ("png", "pdf"):
            style.save(figure, folder / f"{name}.{form}", overwrite)
    return tables


def _experiments(base: Scenario, draws: int) -> Iterator[Experiment]:
    for paths, snr_db in itertools.product((2, 5), _GOODPUT_SNRS_DB):
        scenario = base.replace({"channel.path_count": paths}, snr_db=snr_db)
        yield {"paths": paths, "snr_db": snr_db}, partial(experiments.goodput, scenario, draws)
    for azimuths, limits in _AZIMUTHS.items():
        ranged, case = base.replace({"channel.azimuth_deg": limits}), {"azimuths": azimuths}
        for size, paths in itertools.product((16, 64), (2, 5)):
            scenario = ranged.replace({"waveform.size": size, "channel.path_count": paths})
            which = case | {"size": size, "paths": paths}
            yield which, partial(experiments.rates_and_gains, scenario)
            if size == 16:
                yield which, partial(experiments.convergence, scenario)
                yield which, partial(experiments.carry_over, scenario)
        yield from _sensing(ranged, case, draws)
    yield from _errors(base, draws)


def _errors(base: Scenario, draws: int) -> Iterator[Experiment]:
    """Five paths can carry the paper's four streams, and random shapes give them full rank."""
    base = base.replace({"channel.path_count": 5, "control.policy": "random"})
    for size, waveform, detector in itertools.product((64, 1024), WAVEFORMS, _DETECTORS):
        keys = {"waveform.size": size, "waveform.kind": waveform, "link.detector": detector}
        scenario = with_draws(base.replace(keys), draws if size == 64 else max(draws // 5, 8))
        which = {"size": size, "waveform": waveform, "detector": detector}
        # Without a code, the iterative detector on long frames would take a third of all the time.
        uncoded_streams = () if (size, detector) == (1024, "iterative") else (4, 2)
        for streams, snr_db in itertools.product(uncoded_streams, _BIT_ERROR_SNRS_DB):
            uncoded = scenario.replace({"link.streams": streams}, snr_db=snr_db)
            case = {"streams": streams} | which | {"snr_db": snr_db}
            yield case, partial(experiments.bit_errors, uncoded)
        for snr_db in _BLOCK_ERROR_SNRS_DB:
            coded = scenario.replace(_CODED, snr_db=snr_db)
            yield which | {"snr_db": snr_db}, partial(experiments.block_errors, coded)


def _sensing(base: Scenario, case: Row, draws: int) -> Iterator[Experiment]:
    surfaces = SURFACES | {"isac": {"control.objective": "isac"}}
    for (surface, keys), waveform, snr_db in itertools.product(
        surfaces.items(), WAVEFORMS, _SENSING_SNRS_DB
    ):
        if waveform == "ofdm" or (snr_db == base.snr_db and surface != "isac"):
            scenario = base.replace(keys | {"waveform.kind": waveform}, snr_db=snr_db)
            if surface == "isac" and snr_db != base.snr_db:
                scenario = with_draws(scenario, max(draws // 3, 8))
            which = case | {"surface": surface, "waveform": waveform, "snr_db": snr_db}
            yield which, partial(experiments.sensing, scenario, "sensing")
    yield case | {"rate_allowance": 0.0}, partial(experiments.sensing, base, "frontier")
    for allowance in _ALLOWANCES:
        scenario = base.replace({"control.objective": "isac", "control.rate_allowance": allowance})
        yield (
            case | {"rate_allowance": allowance},
            partial(experiments.sensing, scenario, "frontier"),
        )
