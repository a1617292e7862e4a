"""linksim beside Sionna, beside the paper's dense equations, and beside itself."""

import subprocess
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from scipy.ndimage import minimum_filter

import linksim
from benchmarks.measure import best_seconds, cpu_seconds, link, row, runner, sionna
from linksim.coding.mcs import mcs_table
from linksim.morphing.objective import RateObjective
from linksim.phy.surface import direction
from linksim.scenario.build_link import make_link
from linksim.sensing.scoring import assigned_errors_deg
from tests import reference

EXACT = {"link.detector": "lmmse", "metrics": ["rate", "errors"]}


# Of the code block: its bits, its CRC's, Eb/N0 for about 10% block errors here and in Sionna, and
# Sionna's batch sizes.
BLOCKS = (1024, 16, 1.05, 1.3, [16, 32, 64]), (8448, 24, 0.8, 1.07, [2, 4, 8])
CODED = {"link.coding": "ldpc", "link.mcs": 3, "snr_db": 13.5}
SIONNA_CODED_SNR_DB = 14.5  # Its decoder needs this for the same block errors.


def main() -> None:
    row("work", "linksim", "beside", "ratio", header=True)
    whole_links()
    decoders()
    exact()
    gradient()
    music()
    (help_s,) = best_seconds(
        lambda: subprocess.run(
            [sys.executable, "-m", "linksim", "--help"], capture_output=True, check=True
        )
    )
    row("`linksim --help`", f"{help_s:.2f} s", "", "")


def beside_sionna(
    name: str, work: Callable[[], Any], count: int, error_rate: float, task: str, **arguments: Any
) -> None:
    """`work` handles `count` frames or blocks. It is timed before Sionna's turn and after it."""
    before = cpu_seconds(work)[0]
    if theirs := sionna(task, **arguments):
        ours = count / min(before, *cpu_seconds(work))
        row(
            name,
            f"{ours:,.0f} a second, errors {error_rate:.3f}",
            f"Sionna at batch {theirs['batch']}: {theirs['per_s']:,.1f} a second, "
            f"errors {theirs['error_rate']:.3f}",
            f"{ours / theirs['per_s']:.1f} ×",
        )


def whole_links() -> None:
    uncoded, coded = link(20_000), link(10_000, CODED)
    ber = linksim.summary(linksim.Simulation(uncoded).run())["ber"]
    beside_sionna("uncoded frames", runner(uncoded), 20_000, ber, "link", snr_db=uncoded.snr_db)
    log = linksim.Simulation(coded).run()
    beside_sionna(
        *("coded frames", runner(coded), 10_000, float(log["block_error"].mean()), "link"),
        snr_db=SIONNA_CODED_SNR_DB,
        payload_bits=int(log["payload_bits"][0]),
        code_rate=mcs_table(coded.link.mcs_table)[coded.link.mcs].code_rate,
    )


def decoders() -> None:
    rng = np.random.default_rng(0)
    for bits, crc_bits, our_db, their_db, batches in BLOCKS:
        block = linksim.TransportBlock(
            payload_bits=bits - crc_bits, coded_bits=2 * bits, bits_per_symbol=2, code_rate=0.5
        )
        payload, snr = rng.integers(0, 2, (2**21 // bits, block.payload_bits)), 10 ** (our_db / 10)
        signs = 1 - 2.0 * block.encode(payload)
        llr = (2 * snr * signs + 2 * snr**0.5 * rng.normal(size=signs.shape)).astype(np.float32)
        error_rate = (block.decode(llr)[0] != payload).any(axis=1).mean()
        beside_sionna(
            *(f"blocks decoded, k = {bits}", partial(block.decode, llr), len(llr), error_rate),
            task="decoder",
            bits=bits,
            ebn0_db=their_db,
            batches=batches,
        )


def exact() -> None:
    rng = np.random.default_rng(0)

    def dense() -> None:
        for _ in range(20):
            h = reference.Link(reference.random_paths(rng, 5), 64).matrix(np.zeros(4), np.zeros(4))
            received = h @ rng.choice([-1, 1], 256) + rng.normal(size=256)
            np.linalg.solve(h.conj().T @ h + 0.1 * np.eye(256), h.conj().T @ received)
            reference.log2_det(h, 0.1)

    small, large = runner(link(4096, EXACT)), runner(link(256, EXACT | {"waveform.size": 1024}))
    small_s, large_s, dense_s = np.divide(cpu_seconds(small, large, dense), (4096, 256, 20))
    row(
        "exact LMMSE and rate",
        f"{1e6 * small_s:.0f} µs a frame",
        f"dense: {1e3 * dense_s:.1f} ms",
        f"{dense_s / small_s:.0f} ×",
    )
    row(
        "the same at N = 1024",
        f"{1e3 * large_s:.2f} ms a frame",
        "N = 64",
        f"{large_s / small_s:.1f} × the time",
    )


def gradient() -> None:
    """What each step of a lone decision by Algorithm 1 needs: the objective and its gradient."""
    rng = np.random.default_rng(0)
    paper = reference.Link(reference.random_paths(rng, 5), 64)
    shapes, first = rng.uniform(-1, 1, (2, 4)), np.arange(1)
    simulation = linksim.Simulation(link(1))
    radio, paths = simulation.setup.link, simulation.setup.source.paths(first, 0.0 * first)
    objective = RateObjective.of_frames(radio, paths, 0, 0)
    shapes_m = radio.random_shapes(rng.random((1, 8)))
    ours_s, dense_s = cpu_seconds(
        lambda: [objective(shapes_m, first) for _ in range(100)],
        lambda: (paper.gradient(*shapes, 0.1), paper.objective(*shapes, 0.1)),
    ) / np.array([100, 1])
    row(
        "one objective and its gradient",
        f"{1e6 * ours_s:.0f} µs",
        f"element by element: {1e3 * dense_s:.0f} ms",
        f"{dense_s / ours_s:.0f} ×",
    )


def music() -> None:
    """With angles less without, so ours includes the signal, the scoring, the bound and the log."""
    keys = {
        "rx.elements": [2, 2],
        "channel.path_count": 2,
        "channel.azimuth_deg": [0, 180],
        "control.policy": "random",
        "sensing.snapshot_every": 1,
    }
    log = linksim.Simulation(link(200, keys | {"metrics": ["angles"]})).run()
    without_s, with_s, grid_s = cpu_seconds(
        *(runner(link(4000, keys | {"metrics": metrics})) for metrics in ([], ["angles"])),
        lambda: full_grid(log.isel(frame=slice(20))),
    )
    ours_s, grid_s = (with_s - without_s) / 4000, grid_s / 20

    def accuracy(errors: np.ndarray) -> str:
        median = np.median(np.nan_to_num(errors, nan=180))
        return f"{np.mean(errors <= 5):.0%} found, median error {median:.2f}°"

    row(
        "MUSIC, a new shape every frame",
        f"{1e6 * ours_s:.0f} µs, {accuracy(log['music_error_deg'].values)}",
        f"1° grid: {1e3 * grid_s:.1f} ms, {accuracy(full_grid(log))}",
        f"{grid_s / ours_s:.0f} ×",
    )


def full_grid(log: xr.Dataset) -> np.ndarray:
    surface, degrees = make_link(link(1)).rx, np.arange(181.0)
    grid = direction(degrees, degrees[:, None]).reshape(-1, 3)
    covariances = (log["rx_covariance_re"] + 1j * log["rx_covariance_im"]).values
    found = []
    for shape_m, covariance in zip(log["rx_shape_m"].values, covariances, strict=False):
        noise_space = np.linalg.eigh(covariance)[1][:, :2]
        steering = np.exp(1j * (surface.wavenumber * surface.positions(shape_m) @ grid.T))
        depth = (np.abs(noise_space.conj().T @ steering) ** 2).sum(axis=0).reshape(181, 181)
        is_null = depth == minimum_filter(depth, 3)
        is_null[[0, -1], 1:] = False  # Each pole is one direction.
        nulls = np.flatnonzero(is_null)
        found.append(grid[np.resize(nulls[depth.flat[nulls].argsort()], 2)])
    truth = direction(log["aoa_azimuth_deg"].values, log["aoa_zenith_deg"].values)
    return assigned_errors_deg(truth, np.ones(truth.shape[:2], bool), np.array(found))
