"""The results page: one self-contained HTML file for a run, a sweep or a cadence study.

It opens with what was simulated and the few numbers that answer the question. The rest stands
under link, movement and sensing, each number and each figure once.
"""

import base64
import gc
import io
import itertools
import json
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import tomli_w
import xarray as xr

from linksim import __version__
from linksim.logs import cadence_tables, setting, tables
from linksim.logs.dataset import load
from linksim.logs.manifest import label, scenario_keys
from linksim.logs.metrics import METRICS, Summary, Table
from linksim.logs.placing import new_file
from linksim.logs.selection import one_run, parts_of, points_of, scenario_of
from linksim.logs.summary import summary
from linksim.plots import cadence, geometry, overview, style, sweeps
from linksim.plots.style import Captioned
from linksim.scenario.scenario import Scenario

_GROUPS = ("link", "movement", "sensing")
# Of each row, the first metric that there is leads the page.
_HEADLINE = (
    (
        *("goodput_mean_mbit_s", "goodput_mean_bps_hz", "rate_mean_mbit_s", "rate_mean_bps_hz"),
        "capacity_mean_bps_hz",
    ),
    ("goodput_gain_bps_hz", "gain_over_rigid_bps_hz"),
    ("bler", "ber"),
    ("target_position_p95_m", "found_share"),
)
_MOST_VALUES_NAMED = 7
# Its text stays legible on a telephone, and it has twice the dots at which it is shown.
_FIGURE_INCHES, _FIGURE_DPI = (5.0, 3.4), 166


def report(
    source: xr.Dataset | str | os.PathLike[str],
    path: str | os.PathLike[str],
    *,
    frame: int | None = None,
    overwrite: bool = False,
) -> None:
    """Write the results page of a log or a study: its path, or what `load` returned.

    The scene, the surfaces and the spectra are those of `frame`, by default the middle one.
    """
    with new_file(Path(path), overwrite) as scratch:
        results = summary(source)
        if "conclusion" in results:
            page = _cadence_page(results)
        else:
            loaded = source if isinstance(source, xr.Dataset) else load(source)
            if "points" in results:
                page = _sweep_page(results, loaded)
            else:
                page = _run_page(results, one_run(loaded), frame)
        name = source if not isinstance(source, xr.Dataset) else source.encoding.get("source")
        template = files("linksim.plots").joinpath("page.html").read_text(encoding="utf-8")
        text = jinja2.Template(template, autoescape=True).render(
            title=Path(name or "results").expanduser().absolute().name,
            page=page,
            finished=results["finished"],
            png=partial(_png, itertools.count(1)),
            scenario=tomli_w.dumps(page.scenario),
            version=__version__,
        )
        scratch.write_text(text, encoding="utf-8", errors="replace")


@dataclass(frozen=True)
class _Section:
    heading: str
    table: Table | None = None
    figures: Sequence[Captioned] = ()
    folded: bool = False


@dataclass(frozen=True)
class _Page:
    """What the template shows, from the top down. `folded` tables open at a click."""

    opening: str
    verdict: str
    setting: Mapping[str, str]
    sections: Sequence[_Section]
    scenario: dict[str, Any]
    headline: Sequence[list[str]] = ()
    table: Table | None = None
    notes: Sequence[str] = ()
    figures: Sequence[Captioned] = ()
    folded: Sequence[tuple[str, Table]] = ()


def _run_page(run: Summary, log: xr.Dataset, frame: int | None) -> _Page:
    scenario, rows = scenario_of(log), tables.run_rows(run)
    lines = _with_snr(setting.described([(scenario, parts_of(log))]), [run], "over the run")
    leading = _leading([name for own in rows.values() for name in own])
    headline = [rows[METRICS[name].group].pop(name) for name in leading]
    figures = overview.figures(log, frame) if run["frames"] else {}
    sections = []
    for group in _GROUPS:
        table = [["", ""], *rows[group].values()] if rows.get(group) else None
        sections.append(_Section(group.capitalize(), table, figures.get(group, ())))
    frames = "1 frame" if run["frames"] == 1 else f"{run['frames']:,} frames"
    if 0 < run["frames"] < run["frames_planned"] and run["finished"]:
        first, last = (geometry.moment(log.isel(frame=index)) for index in (0, -1))
        frames += f" selected from {first} to {last}"
    return _Page(
        opening=_opening(lines, [frames, _seeds([scenario.seed])]),
        verdict="" if run["finished"] else tables.status(run),
        headline=headline,
        notes=tables.notes(run),
        setting=lines,
        figures=figures.get("scene", ()),
        sections=sections,
        scenario=json.loads(log.attrs["scenario"]),
    )


def _sweep_page(results: Summary, sweep: xr.Dataset) -> _Page:
    points = results["points"]
    runs = [
        (scenario_of(point), parts_of(point))
        for (_, point), pooled in zip(points_of(sweep), points, strict=True)
        if pooled["runs"] or not any(each["runs"] for each in points)
    ]
    lines = _with_snr(setting.described(runs), points, "within and between the points")
    if results["vary"]:
        lines["varied"] = "; ".join(_axis(sweep, axis, points) for axis in results["vary"])
    columns = tables.sweep_columns(points)
    leading, sections = _leading(columns), []
    for group in _GROUPS:
        own = [name for name in columns if METRICS[name].group == group]
        further = [] if group == "link" else tables.sweep_columns(points, shown=1)
        names = [name for name in METRICS if name in own + further and name not in leading]
        names = [name for name in names if METRICS[name].group == group]
        table = tables.sweep_table(results, names, with_runs=False) if names else None
        figures = list(sweeps.figures(results, own))
        sections.append(_Section(group.capitalize(), table, figures, folded=bool(figures)))
    return _Page(
        opening=_opening(lines, [_seeds(np.ravel(sweep["seed"]).tolist())]),
        verdict="" if results["finished"] else tables.status(results),
        table=tables.sweep_table(results, leading),
        notes=tables.notes(results),
        setting=lines,
        sections=sections,
        scenario=json.loads(sweep.attrs["scenario"]),
    )


def _cadence_page(study: Summary) -> _Page:
    base, parts = Scenario(**study["scenario"]), cadence_tables.own_parts(study)
    periods_s = [point["keys"]["period_s"] for point in cadence_tables.periods(study)]
    runs = [
        (base.replace({"control.policy": "periodic", "control.period_s": period_s}), parts)
        for period_s in periods_s or [base.control.period_s]
    ]
    lines = setting.described(runs)
    (_, table), *others = cadence_tables.full(study)
    sections = [_Section(heading, own) for heading, own in others[:1]]
    figures = [(caption, draw) for _, caption, draw in cadence.pictures(study)]
    sections.append(_Section("Figures", figures=figures))
    return _Page(
        opening=_opening(lines, [_seeds(study["seeds"])]),
        verdict=study["conclusion"],
        table=table,
        notes=tables.notes(study),
        setting=lines,
        sections=sections,
        folded=others[1:],
        scenario=study["scenario"],
    )


def _with_snr(lines: dict[str, str], points: Sequence[Summary], where: str) -> dict[str, str]:
    span = tables.level_range(points, "received_snr")
    return lines | {"SNR": f"{span} {where}"} if span else lines


def _leading(names: Sequence[str]) -> list[str]:
    """The metrics that lead. A gain in rate beside the goodput would be read as one in goodput."""
    if "goodput_mean_bps_hz" in names:
        names = [name for name in names if name != "gain_over_rigid_bps_hz"]
    found = ([name for name in choices if name in names] for choices in _HEADLINE)
    return [each[0] for each in found if each]


def _opening(lines: dict[str, str], runs: list[str]) -> str:
    """The scene and the runs in two sentences. It takes their lines out of the setting."""
    if "duration" in lines:
        runs = [lines.pop("duration"), *runs]
    sentences = filter(None, [lines.pop("scene", ""), ", ".join(runs)])
    return " ".join(f"{text[0].upper()}{text[1:]}." for text in sentences)


def _seeds(seeds: Sequence[int]) -> str:
    if len(seeds) == 1:
        return f"seed {seeds[0]}"
    span = f"{min(seeds)} to {max(seeds)}"
    return f"seeds {span}" if np.ptp(seeds) < len(seeds) else f"{len(seeds):,} seeds from {span}"


def _axis(sweep: xr.Dataset, axis: str, points: Iterable[Summary]) -> str:
    """An axis with its values. A named set of keys is spelt out."""
    shown = {}
    for value in (point["keys"][axis] for point in points):
        text = shown[str(label(value))] = str(label(value))
        known = value in json.loads(sweep.attrs["vary"]).get(axis, [])
        keys = scenario_keys(sweep.attrs, {axis: value}) if known else {}
        if keys and value not in keys.values():
            shown[text] += f" ({', '.join(f'{key} = {label(each)}' for key, each in keys.items())})"
    values = list(shown.values())
    if len(values) > _MOST_VALUES_NAMED:
        values[_MOST_VALUES_NAMED - 2 : -1] = ["…"]
    return f"{axis} = {' / '.join(values)}"


def _png(count: Iterator[int], draw: Callable[..., Any]) -> str:
    # Figures are full of reference cycles and would pile up, but a collection takes long.
    if next(count) % 5 == 0:
        gc.collect()
    figure, image = style.figure(*_FIGURE_INCHES), io.BytesIO()
    with style.any_script():
        draw(ax=figure.add_subplot(projection=geometry.projection_of(draw)))
        figure.savefig(image, format="png", dpi=_FIGURE_DPI, metadata={"Software": None})
    return base64.b64encode(image.getvalue()).decode()
