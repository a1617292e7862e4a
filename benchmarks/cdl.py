"""The CDL models' delay spread and correlations, beside Sionna's."""

import numpy as np

from benchmarks.measure import row, sionna
from linksim.phy.surface import SPEED_OF_LIGHT_M_S, Surface
from linksim.propagation.cdl import cdl
from linksim.propagation.trajectories import Straight, Terminal, array_axes

WAVELENGTH_M = SPEED_OF_LIGHT_M_S / 28e9


def ours(model: str) -> list[complex]:
    """From 4,000 draws of the clusters' gains, at a receiver that lies in the y-z plane."""
    axes = array_axes([-1, 0, 0], [0, 0, 1])
    tx = Terminal(Straight(np.zeros(3), np.zeros(3)), axes)
    rx = Terminal(Straight(np.array([50.0, 0, 0]), np.array([30.0, 10, 0])), axes)
    surface = Surface((2, 2), (WAVELENGTH_M / 2,) * 2, (0, 0), WAVELENGTH_M)
    draws = []
    for seed in range(4000):
        source = cdl(model, 100e-9, tx, rx, WAVELENGTH_M, np.random.default_rng(seed))
        rays = source.paths(np.arange(2), np.array([0, 1e-4]))
        at_elements = surface.steering(np.zeros(4), rays.arrival) * rays.gain[:, None]
        draws.append(np.add.reduceat(at_elements, source.first_rays, axis=-1))
    gains, delay_s = np.array(draws), source.centres.delay_s[0]
    here, power = gains[:, 0, 0], (np.abs(gains) ** 2).mean(axis=(0, 1, 2))
    others = gains[:, 1, 0], gains[:, 0, 1], gains[:, 0, 2]
    spread_ns = 1e9 * np.sqrt(np.cov(delay_s, aweights=power, bias=True))
    return [spread_ns, *(np.vdot(here, other) / np.vdot(here, here) for other in others)]


def main() -> None:
    if not (theirs := sionna("cdl")):
        return
    row("model", "delay spread (ns)", "after 0.1 ms", "λ/2 sideways", "λ/2 upward", header=True)
    for model, (spread_ns, *correlations) in theirs.items():
        own_ns, *own = ours(model)
        pairs = (f"{a:.2f} / {complex(b):.2f}" for a, b in zip(own, correlations, strict=True))
        row(model, f"{own_ns:.1f} / {spread_ns:.1f}", *pairs)
