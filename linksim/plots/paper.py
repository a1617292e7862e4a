"""Figures of the paper's experiments, from their tables and example logs."""

import itertools
from collections.abc import Iterator, Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from linksim.logs.selection import scenario_of
from linksim.phy.surface import direction
from linksim.plots import sensing, style

Examples = Mapping[tuple[str, str], xr.Dataset]
"""One-frame logs, by waveform and surface."""

_RANGES = {"paper": "azimuths −90° to 90°", "front": "azimuths 0° to 180°"}
_SNR, _RATE = "SNR (dB)", "mean rate (bit/s/Hz)"
_WAVEFORM_MARKERS = "sox"
_FOUND = "share found within 5°"


def spectrum_tables(logs: Examples) -> dict[str, pd.DataFrame]:
    """The spectra on a 2° grid, the cuts through each true direction, and the positions."""
    tables: dict[str, list[pd.DataFrame]] = {"spectra": [], "cuts": [], "positions": []}
    for (waveform, surface), log in logs.items():
        search, case = scenario_of(log).sensing, {"waveform": waveform, "surface": surface}
        azimuth, zenith = (
            np.linspace(*ends, 361) for ends in (search.azimuth_deg, search.zenith_deg)
        )
        grid = np.meshgrid(azimuth[::4], zenith[::4])
        row, level_db = sensing.spectrum_db(log, 0, direction(*grid))
        columns = {"azimuth_deg": grid[0], "zenith_deg": grid[1], "level_db": level_db}
        tables["spectra"].append(pd.DataFrame(case | {k: v.ravel() for k, v in columns.items()}))
        for kind, prefix in (("true", "aoa"), ("estimated", "music")):
            angles = {f"{a}_deg": row[f"{prefix}_{a}_deg"].values for a in ("azimuth", "zenith")}
            tables["positions"].append(pd.DataFrame(case | {"kind": kind} | angles))
        cuts = {}
        for path in range(log.sizes["path"]):
            true = row.isel(path=path)
            cuts[path, "zenith"] = zenith, direction(true["aoa_azimuth_deg"].values, zenith)
            cuts[path, "azimuth"] = azimuth, direction(azimuth, true["aoa_zenith_deg"].values)
        levels = sensing.spectrum_db(log, 0, np.array([at for _, at in cuts.values()]))[1]
        for ((path, along), (angle, _)), level_db in zip(cuts.items(), levels, strict=True):
            cut = {"path": path, "along": along, "angle_deg": angle, "level_db": level_db}
            tables["cuts"].append(pd.DataFrame(case | cut))
    return {name: pd.concat(parts, ignore_index=True) for name, parts in tables.items()}


def all_figures(tables: Mapping[str, pd.DataFrame], logs: Examples) -> Iterator[tuple[str, Figure]]:
    for azimuths in _RANGES:
        yield f"rate_{azimuths}", _rates(tables["rates"], azimuths)
    yield "convergence", _convergence(tables["convergence"])
    yield "spectra", _spectra(logs)
    yield "cuts", _cuts(tables["cuts"], tables["positions"])
    yield "sensing", _sensing(tables["sensing"])
    yield "frontier", _frontier(tables["frontier"])
    yield "bit_errors", _bit_errors(tables["bit_errors"])
    yield "block_errors", _block_errors(tables["block_errors"])
    yield "goodput", _goodput(tables["goodput"])
    yield "carry_over", _carry_over(tables["carry_over"])


def _panels(
    rows: int, columns: int, x_label: str, y_label: str, width: float = 4.8
) -> tuple[Figure, list[Axes]]:
    figure = style.figure(width * columns, 3.7 * rows)
    places = figure.subplots(rows, columns, squeeze=False).flat
    return figure, [style.axes(ax, x_label, y_label) for ax in places]


def _lines(
    ax: Axes, table: pd.DataFrame, by: str, x: str, y: str, title: str, label: str = "{}"
) -> None:
    for index, (name, own) in enumerate(table.groupby(by, sort=False)):
        intervals, colour = own[[y, f"{y}_low", f"{y}_high"]], style.colour(index)
        style.interval_line(ax, own[x], intervals, color=colour, label=label.format(name))
    _finish(ax, title)


def _finish(ax: Axes, title: str, corner: Literal["best", "lower right"] = "best") -> None:
    ax.set_title(title, fontsize="medium")
    ax.legend(fontsize="small", loc=corner)


def _rates(table: pd.DataFrame, azimuths: str) -> Figure:
    figure, panels = _panels(2, 2, _SNR, _RATE)
    table = table[(table["azimuths"] == azimuths) & (table["snr_db"] <= 30)]
    for ax, ((size, paths), case) in zip(panels, table.groupby(["size", "paths"]), strict=True):
        forms = {"ofdm": "-", "otfs": "o", "afdm": "x"}
        surfaces = enumerate(("rigid", "random", "optimised"))
        for (index, surface), waveform in itertools.product(surfaces, forms):
            own = case[(case["surface"] == surface) & (case["waveform"] == waveform)]
            label = f"{surface}, {waveform.upper()}" if waveform == "ofdm" or index == 2 else None
            look: dict[str, Any] = {"color": style.colour(index), "fillstyle": "none"}
            ax.plot(own["snr_db"], own["rate_bps_hz"], forms[waveform], label=label, **look)
        _finish(ax, f"N = {size}, P = {paths}, {_RANGES[azimuths]}")
    return figure


def _convergence(table: pd.DataFrame) -> Figure:
    figure, panels = _panels(1, 2, "iterations of the optimiser gradient", _RATE)
    for ax, (azimuths, title) in zip(panels, _RANGES.items(), strict=True):
        case = table[table["azimuths"] == azimuths]
        _lines(ax, case, "paths", "iterations", "rate_bps_hz", title, "P = {}")
    return figure


def _spectra(logs: Examples) -> Figure:
    figure, panels = _panels(3, 3, "", "")
    for ax, ((waveform, surface), log) in zip(panels, logs.items(), strict=True):
        sensing.spectrum(log, ax)
        ax.set_title(f"{waveform.upper()}, {surface}", loc="right")
    return figure


def _cuts(table: pd.DataFrame, positions: pd.DataFrame) -> Figure:
    figure, panels = _panels(2, 2, "", "spectrum (dB)")
    truth = positions[positions["kind"] == "true"]
    cuts = table[table["surface"] == "optimised"].groupby(["along", "path"], sort=True)
    for ax, ((along, path), cut) in zip(panels, cuts, strict=True):
        for index, (waveform, own) in enumerate(cut.groupby("waveform", sort=False)):
            ax.plot(own["angle_deg"], own["level_db"], label=waveform.upper(), **_look(index))
        ax.axvline(truth[f"{along}_deg"].iloc[path], color=style.GREY, linestyle=":", label="true")
        ax.set_xlabel(f"{along} (°)")
        _finish(ax, f"through scatterer {path}, optimised surfaces")
    return figure


def _sensing(table: pd.DataFrame) -> Figure:
    figure, panels = _panels(2, 2, _SNR, _FOUND)
    for top, bottom, (azimuths, title) in zip(panels[:2], panels[2:], _RANGES.items(), strict=True):
        case = table[(table["azimuths"] == azimuths) & (table["waveform"] == "ofdm")]
        if azimuths == "paper":
            flat = case[case["surface"] == "rigid"]
            look: dict[str, Any] = {"color": style.colour(0), "label": "rigid, up to its mirror"}
            top.plot(flat["snr_db"], flat["found_or_mirror_share"], ":", **look)
        _lines(top, case, "surface", "snr_db", "found_share", title)
        top.set_ylim(0, 1.02)
        for index, (surface, own) in enumerate(case.groupby("surface", sort=False)):
            colour, marker = style.colour(index), style.MARKERS[index]
            errors = own["median_error_deg"]
            bottom.semilogy(own["snr_db"], errors, marker=marker, ms=4, color=colour, label=surface)
            bottom.semilogy(own["snr_db"], own["median_bound_deg"], ":", color=colour)
        bottom.set_ylabel("median angle error (°)")
        _finish(bottom, "dotted: median Cramér–Rao bound")
    return figure


def _frontier(table: pd.DataFrame) -> Figure:
    figure, (ax,) = _panels(1, 1, "mean rate given up (%)", _FOUND)
    best = table.groupby("azimuths")["rate_bps_hz"].transform("first")
    table = table.assign(
        loss=100 * (1 - table["rate_bps_hz"] / best), name=table["azimuths"].map(_RANGES)
    )
    _lines(ax, table, "name", "loss", "found_share", "labels: control.rate_allowance")
    for row in table[table["azimuths"] == "paper"].itertuples():
        text = f"{row.rate_allowance:g}" if row.rate_allowance else "rate only"
        style.annotate(ax, text, (row.loss, row.found_share), offset=(6, -26))
    ax.margins(x=0.12)
    return figure


def _bit_errors(table: pd.DataFrame) -> Figure:
    figure, panels = _panels(2, 2, _SNR, "bit error rate")
    for ax, ((streams, size), case) in zip(panels, table.groupby(["streams", "size"]), strict=True):
        _error_rates(ax, case, "ber", f"{streams} streams of QPSK, N = {size}")
        ax.set_ylim(1e-6 if streams == 2 else 1e-4, 1)
    _error_legend(figure, table)
    return figure


def _block_errors(table: pd.DataFrame) -> Figure:
    figure, panels = _panels(1, 2, _SNR, "block error rate")
    for ax, (size, case) in zip(panels, table.groupby("size"), strict=True):
        _error_rates(ax, case, "bler", f"4 streams of QPSK, code rate 0.59, N = {size}")
        ax.set_ylim(1e-3, 1.3)
    _error_legend(figure, table)
    return figure


def _error_rates(ax: Axes, table: pd.DataFrame, name: str, title: str) -> None:
    """A colour and a line for each detector, a marker for each waveform, and OFDM's interval."""
    for index, (_, detector) in enumerate(table.groupby("detector", sort=False)):
        look = _look(index)
        waveforms = detector.groupby("waveform", sort=False)
        for marker, (waveform, own) in zip(_WAVEFORM_MARKERS, waveforms, strict=True):
            ax.plot(own["snr_db"], own[name], marker=marker, fillstyle="none", **look)
            if waveform == "ofdm":
                ends = (own[f"{name}_{end}"].where(own[name] > 0) for end in ("low", "high"))
                ax.fill_between(own["snr_db"], *ends, color=look["color"], alpha=0.12, linewidth=0)
    ax.set_yscale("log")
    ax.set_title(title, fontsize="medium")


def _look(index: int) -> dict[str, Any]:
    return {"color": style.colour(index), "linestyle": style.LINES[index], "linewidth": 1}


def _error_legend(figure: Figure, table: pd.DataFrame) -> None:
    handles = [
        Line2D([], [], label=detector, **_look(index))
        for index, detector in enumerate(table["detector"].unique())
    ]
    handles += [
        Line2D([], [], color=style.GREY, marker=marker, fillstyle="none", ls="", label=name.upper())
        for marker, name in zip(_WAVEFORM_MARKERS, table["waveform"].unique(), strict=True)
    ]
    figure.legend(handles=handles, loc="outside upper center", ncols=6, frameon=False)


def _goodput(table: pd.DataFrame) -> Figure:
    figure, panels = _panels(2, 2, _SNR, "bit/s/Hz")
    cases = itertools.product(table.groupby("paths"), ("rate", "goodput"))
    for ax, ((paths, case), name) in zip(panels, cases, strict=True):
        _lines(ax, case, "surface", "snr_db", f"{name}_bps_hz", f"{name}, P = {paths}")
        ax.set_ylim(0, 1.05 * case["rate_bps_hz_high"].max())
    return figure


def _carry_over(table: pd.DataFrame) -> Figure:
    figure, panels = _panels(1, 2, "rate lost by keeping the shapes (bit/s/Hz)", "what changed")
    for ax, (azimuths, title) in zip(panels, _RANGES.items(), strict=True):
        for index, (paths, own) in enumerate(table[table["azimuths"] == azimuths].groupby("paths")):
            places, loss = np.arange(len(own)), own["loss_bps_hz"]
            look: dict[str, Any] = {"color": style.colour(index), "label": f"P = {paths}"}
            half = own["loss_bps_hz_high"] - loss
            ax.barh(places + 0.4 * index - 0.2, loss, 0.4, xerr=half, **look)
            ax.set_yticks(places, own["change"])
        _finish(ax, title, "lower right")
    return figure
