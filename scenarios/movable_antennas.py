"""Repeats the capacities of Ma, Zhu and Zhang for antennas that slide in a square.

Their paper is "MIMO Capacity Characterization for Movable Antenna Systems", doi
10.1109/TWC.2023.3307696. Each end has four antennas, at least half a wavelength apart in a square
of three wavelengths. docs/guides/baselines.md discusses the results. It takes a minute or two.
"""

from collections.abc import Callable
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np

import linksim

LINE = {"elements": [4, 1], "morph_range_wavelengths": [0, 0]}
# Sliding by up to two wavelengths, the four reach any four places on a line of eight.
PORTS = LINE | {"slide_wavelengths": [2, 0]}
# Each has a cell of its own, and the cells fill the square but for the gaps between them.
CELLS = LINE | {"elements": [2, 2], "spacing_wavelengths": [1.75, 1.75]}
CELLS |= {"slide_wavelengths": [0.625, 0.625]}
# The number of paths and the SNR in dB.
COLUMNS = (5, 25), (6, 15)


def channel(count: int) -> Callable[..., linksim.Paths]:
    """Flat and still. The first path has half of the power, and the others share the rest."""

    def paths(time_s: float, rng: np.random.Generator) -> linksim.Paths:
        power = np.append(0.5, np.full(count - 1, 0.5 / (count - 1)))
        gain = np.sqrt(power / 2) * (rng.normal(size=count) + 1j * rng.normal(size=count))
        azimuth, zenith = rng.uniform(0, np.pi, (2, 2, count))
        across, ahead = np.sin(zenith) * np.cos(azimuth), np.sin(zenith) * np.sin(azimuth)
        arrival, departure = np.stack([across, ahead, np.cos(zenith)], axis=-1)
        return linksim.Paths(gain, np.zeros(count), np.zeros(count), arrival, departure)

    paths.independent = True
    return paths


def select(problem: Any, places: int) -> np.ndarray:
    """Antenna selection: tries every way to take four places of a line, at both ends together."""
    choices = np.array(list(combinations(range(places), 4)))
    slides_m = (choices - range(4)) * problem.wavelength_m / 2
    shapes = np.zeros((len(choices), len(choices), 16))
    shapes[..., 8:12], shapes[..., 12:] = slides_m[:, None], slides_m
    shapes = shapes.reshape(-1, 16)
    return shapes[problem.rate(shapes).argmax()]


# The two ends, the optimiser, the number of draws, and the paper's capacities, which were read from
# its figures to about 0.15. Its antenna selection has eight places, but agrees with our five.
ROWS = {
    "a fixed line": (LINE, LINE, None, 4000, (22.65, 13.69)),
    "the best 4 of 5": (PORTS, PORTS, partial(select, places=5), 4000, (24.14, 14.64)),
    "the best 4 of 8": (PORTS, PORTS, partial(select, places=8), 300, (24.14, 14.64)),
    "the receiver moves": (LINE, CELLS, None, 2000, (26.09, 16.19)),
    "both ends move": (CELLS, CELLS, None, 1000, (29.30, 17.83)),
}


def capacities(row: str, count: int, snr_db: float, draws: int) -> np.ndarray:
    """One for each draw of the channel. Every row meets the same draws."""
    tx, rx, optimizer, *_ = ROWS[row]
    scenario = linksim.Scenario(
        duration_s=draws * 1e-4,
        frame_period_s=1e-4,
        snr_db=snr_db,
        snr_reference="total",
        metrics=["capacity"],
        waveform={"size": 2, "prefix": 0},
        tx=tx,
        rx=rx,
        control={"policy": "ideal", "optimizer": "multistart", "starts": 16},
    )
    if rx is LINE:
        scenario = scenario.replace({"control.policy": "rigid"})
    log = linksim.Simulation(scenario, paths=channel(count), optimizer=optimizer).run()
    return log.capacity_bps_hz.values


if __name__ == "__main__":
    for column, (count, snr_db) in enumerate(COLUMNS):
        print(f"{count} paths at {snr_db} dB")
        for row, (*_, draws, published) in ROWS.items():
            found = capacities(row, count, snr_db, draws)
            interval = 1.96 * found.std(ddof=1) / np.sqrt(draws)
            print(
                f"  {row}: {found.mean():.2f} ± {interval:.2f} bit/s/Hz, theirs {published[column]}"
            )
