"""Rates of a channel that is taken as flat on each subcarrier, at a few instants of the frame."""

from collections.abc import Iterator

import numpy as np

from linksim.phy.batch import groups
from linksim.phy.channel import Response, outer_products, reduce
from linksim.phy.flat import filtered


def locally_flat_rate(response: Response, noise: float, size: int) -> np.ndarray:
    """The mean of log₂ det(I + H Hᴴ / σ²) over each frame's subcarriers and instants."""
    rates = np.empty(len(response))
    for rows, rx, tx, factors in _flat_channels(response, noise, size):
        rates[rows] = filtered(rx, tx, factors).mean_log2_det()
    return rates


def water_filling_gain(response: Response, noise: float, size: int) -> np.ndarray:
    """What water-filling adds to the rate of each frame, at the same total power.

    A mode with the gain g gets the power max(μ − 1 / g, 0), where the level μ spends all of it.
    The rate gives each mode the unit power of one transmit element.
    """
    added = np.empty(len(response))
    for rows, rx, tx, factors in _flat_channels(response, noise, size):
        frames, _, channels = factors.shape
        matrices = factors.swapaxes(1, 2) @ outer_products(rx, tx)
        matrices = matrices.reshape(frames, channels, rx.shape[1], tx.shape[1])
        gains = np.linalg.svd(matrices, compute_uv=False).reshape(frames, -1) ** 2
        floors = np.sort(1 / np.maximum(gains, np.finfo(float).tiny ** 0.5), axis=1)
        # The level that fills the k lowest floors is least for the k that it truly covers.
        total_power, filled = response.tx.shape[1] * channels, np.arange(1, floors.shape[1] + 1)
        level = ((total_power + floors.cumsum(axis=1)) / filled).min(axis=1, keepdims=True)
        best = np.log2(np.maximum(level / floors, 1)).sum(axis=1)
        added[rows] = (best - np.log2(1 + gains).sum(axis=1)) / channels
    return np.maximum(added, 0)


def _flat_channels(
    response: Response, noise: float, size: int
) -> Iterator[tuple[slice | np.ndarray, np.ndarray, np.ndarray, np.ndarray]]:
    """Frames that need equally many instants, each as rx diag(factors) txᵀ under unit noise."""
    for instants, rows in groups(response.instants(size)):
        own = response[rows]
        factors = own.sampled(size, instants, np.arange(size) / size) / np.sqrt(noise)
        yield rows, reduce(own.rx)[1], reduce(own.tx)[1], factors
