"""The paper's experiments on rate, MUSIC, error rates and goodput. Each gives rows of tables."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.interpolate import CubicSpline

from linksim.logs.metrics import named
from linksim.logs.statistics import error_rate_interval, mean_interval, ratio_interval
from linksim.phy.link import Link
from linksim.phy.paths import Paths
from linksim.phy.surface import direction
from linksim.scenario.build_control import make_optimizer
from linksim.scenario.build_link import make_link
from linksim.scenario.scenario import Scenario
from linksim.sensing.scoring import FOUND_WITHIN_DEG, assigned_errors_deg, in_front
from linksim.studies.folder import Job
from linksim.timeline.shapes import random_shapes
from linksim.timeline.simulation import quiet_simulation

Row = dict[str, Any]

WAVEFORMS = ("ofdm", "otfs", "afdm")
SURFACES: dict[str, Row] = {
    "rigid": {"control.policy": "rigid"},
    "random": {"control.policy": "random"},
    "optimised": {},
}
_OPTIMISED: dict[str, Row] = {
    "optimised": {},
    "optimised, no constraint": {"control.sensing_threshold": 0},
    "best of 8, no constraint": {"control.sensing_threshold": 0, "control.optimizer": "multistart"},
}

# Our grids. The SNRs reach far enough for a rigid array to match any rate at `_GAINS_AT_DB`.
_SNRS_DB = np.arange(-5.0, 36, 5)
_GAINS_AT_DB = (10.0, 20.0)
_ITERATIONS = (0, 1, 2, 3, 5, 8, 12, 20, 35, 50)
_RESAMPLES = 400  # Of the bootstrap. A judgement: ten fall beyond each end of the interval.
_SETTLING_DRAWS = 200  # For link adaptation to settle. A judgement.


def rates_and_gains(scenario: Scenario) -> dict[str, list[Row]]:
    """Shapes are optimised once, at the scenario's SNR, and then rated at every SNR."""
    link, paths = _draw(scenario)
    shapes = {"rigid": np.zeros((len(paths), link.elements))}
    shapes["random"] = random_shapes(link, scenario.seed, np.arange(len(paths)))
    shapes |= {name: _optimise(scenario.replace(keys), paths) for name, keys in _OPTIMISED.items()}
    tables: dict[str, list[Row]] = {"rates": [], "gains": []}
    for waveform in WAVEFORMS:
        link = make_link(scenario.replace({"waveform.kind": waveform}))
        rigid = None
        for surface in shapes:
            if waveform != "ofdm" and surface not in SURFACES:
                continue
            response = link.response(paths, shapes[surface])
            which = {"waveform": waveform, "surface": surface}
            rates = np.array(
                [replace(link, noise=10 ** (-snr / 10)).rate_bps_hz(response) for snr in _SNRS_DB]
            )
            tables["rates"] += [
                which | {"snr_db": snr_db} | named("rate_bps_hz", mean_interval(draws))
                for snr_db, draws in zip(_SNRS_DB, rates, strict=True)
            ]
            if rigid is None:
                rigid = rates
                continue
            tables["gains"] += [which | _gain(rigid, rates, snr_db) for snr_db in _GAINS_AT_DB]
    return tables


def convergence(scenario: Scenario) -> dict[str, list[Row]]:
    link, paths = _draw(scenario)
    rows = []
    for count in _ITERATIONS:
        shapes = _optimise(scenario.replace({"control.iterations": count}), paths)
        rates = link.rate_bps_hz(link.response(paths, shapes))
        rows.append({"iterations": count} | named("rate_bps_hz", mean_interval(rates)))
    return {"convergence": rows}


def carry_over(scenario: Scenario) -> dict[str, list[Row]]:
    """What old shapes lose against new ones when the angles stay and something else changes.

    The new shapes climb from the same random start, so the luck of the start cancels.
    """
    _, paths = _draw(scenario)
    _, other = _draw(scenario.replace(seed=scenario.seed + 1))
    old = _optimise(scenario, paths)
    both = replace(paths, delay_s=other.delay_s, doppler_hz=other.doppler_hz)
    turned = np.abs(paths.gain) * np.exp(1j * np.angle(other.gain))
    changes = {
        "waveform": ("afdm", paths),
        "Dopplers": ("ofdm", replace(paths, doppler_hz=other.doppler_hz)),
        "delays": ("ofdm", replace(paths, delay_s=other.delay_s)),
        "all three": ("afdm", both),
        "all three and phases": ("afdm", replace(both, gain=turned)),
    }
    rows = []
    for change, (waveform, changed) in changes.items():
        now = scenario.replace({"waveform.kind": waveform})
        link = make_link(now)
        rigid, kept, new = (
            link.rate_bps_hz(link.response(changed, shapes))
            for shapes in (0 * old, old, _optimise(now, changed))
        )
        row = {"change": change, "gain_of_new_shapes_bps_hz": np.mean(new - rigid)}
        rows.append(row | named("loss_bps_hz", mean_interval(new - kept)))
    return {"carry_over": rows}


def _draw(scenario: Scenario) -> tuple[Link, Paths]:
    """The very channels that a run of this scenario meets."""
    setup = Job(scenario).setup()
    frames = np.arange(setup.clock.frame_count)
    return setup.link, setup.source.paths(frames, setup.clock.time_s(frames))


def _optimise(scenario: Scenario, paths: Paths) -> np.ndarray:
    optimizer = make_optimizer(scenario, make_link(scenario))
    return optimizer.ideal(np.arange(len(paths)), paths)


def _gain(rigid: np.ndarray, rates: np.ndarray, snr_db: float) -> Row:
    """The extra SNR that rigid arrays need for this mean rate, with a paired bootstrap interval."""
    at, draws = list(_SNRS_DB).index(snr_db), rigid.shape[1]
    weights = np.random.default_rng(0).multinomial(draws, np.full(draws, 1 / draws), _RESAMPLES)
    weights = np.vstack([np.ones(draws), weights]) / draws
    gains = [
        float(CubicSpline(curve, _SNRS_DB)(wanted)) - snr_db
        for curve, wanted in zip(weights @ rigid.T, weights @ rates[at], strict=True)
    ]
    low, high = np.percentile(gains[1:], (2.5, 97.5))
    row = {"snr_db": snr_db} | named("gain_db", (gains[0], low, high))
    return row | named("gain_bps_hz", mean_interval(rates[at] - rigid[at]))


def run(scenario: Scenario) -> xr.Dataset:
    """The paper's settings draw warnings, which docs/guides/paper.md explains."""
    return quiet_simulation(scenario).run()


def with_draws(scenario: Scenario, draws: int) -> Scenario:
    return scenario.replace(duration_s=draws * scenario.frame_period_s)


def sensing(scenario: Scenario, table: str) -> dict[str, list[Row]]:
    """The share of paths that MUSIC finds, and the share if a mirror image counts as found.

    The intervals count draws and not paths, as the two paths of one draw fail together.
    """
    log = run(scenario.replace(metrics=["rate", "angles"]))
    errors = log["music_error_deg"].values
    row = named("found_share", mean_interval((errors <= FOUND_WITHIN_DEG).mean(axis=1)))
    truth, found = (
        in_front(direction(log[f"{kind}_azimuth_deg"].values, log[f"{kind}_zenith_deg"].values))
        for kind in ("aoa", "music")
    )
    near = assigned_errors_deg(truth, np.ones(errors.shape, bool), found) <= FOUND_WITHIN_DEG
    row |= named("found_or_mirror_share", mean_interval(near.mean(axis=1)))
    row |= named("rate_bps_hz", mean_interval(log["rate_bps_hz"].values))
    row["median_error_deg"] = np.median(np.nan_to_num(errors, nan=180))
    row["median_bound_deg"] = np.median(log["aoa_bound_deg"].values)
    return {table: [row]}


def bit_errors(scenario: Scenario) -> dict[str, list[Row]]:
    log = run(scenario.replace(metrics=["errors"]))
    errors, bits = log["bit_errors"].values, log["bits"].values
    return {"bit_errors": [{"bits": bits.sum()} | named("ber", error_rate_interval(errors, bits))]}


def block_errors(scenario: Scenario) -> dict[str, list[Row]]:
    errors = run(scenario.replace(metrics=[]))["block_error"].values
    interval = error_rate_interval(errors, np.ones(len(errors)))
    return {"block_errors": [{"blocks": len(errors)} | named("bler", interval)]}


def goodput(scenario: Scenario, draws: int) -> dict[str, list[Row]]:
    """Every surface meets the same draws, after some more in which link adaptation settles.

    `surviving_share` is the gain in goodput over the gain in log₂ det, both over rigid arrays.
    """
    settling = min(_SETTLING_DRAWS, draws // 3)
    adaptive = {"link.coding": "ldpc", "link.streams": "adaptive", "link.precoder": "eigen"}
    scenario = with_draws(scenario.replace(adaptive, metrics=["rate"]), settling + draws)
    surfaces = SURFACES | {"optimised for goodput": {"control.objective": "goodput"}}
    logs = {
        surface: run(scenario.replace(keys)).isel(frame=slice(settling, None))
        for surface, keys in surfaces.items()
    }
    rows = []
    for surface, log in logs.items():
        row: Row = {"surface": surface}
        gains = []
        for name in ("goodput", "rate"):
            own, rigid = (each[f"{name}_bps_hz"].values for each in (log, logs["rigid"]))
            gains.append(own - rigid)
            row |= named(f"{name}_bps_hz", mean_interval(own))
            row |= named(f"{name}_gain_share", ratio_interval(own - rigid, rigid))
        row |= named("surviving_share", ratio_interval(*gains))
        rows.append(row | {"streams": log["streams"].values.mean()})
        rows[-1]["bler"] = log["block_error"].values.mean()
    return {"goodput": rows}


def with_gains_db(table: pd.DataFrame) -> pd.DataFrame:
    """Adds the extra SNR that rigid arrays need to do as well, where their curve reaches so far."""
    for _, case in table.groupby("paths"):
        rigid = case[case["surface"] == "rigid"]
        for name in ("goodput", "rate"):
            curve = rigid[f"{name}_bps_hz"].cummax(), rigid["snr_db"]
            needed_db = np.interp(case[f"{name}_bps_hz"], *curve, left=np.nan, right=np.nan)
            table.loc[case.index, f"{name}_gain_db"] = needed_db - case["snr_db"]
    return table
