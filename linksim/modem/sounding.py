"""The channel between all the elements, from received pilot blocks.

A circular correlation with the pilots gives each tap's matrix, but Doppler would smear every path
over the other taps and elements. So the Dopplers are taken out first. They are found by ESPRIT: a
path arrives in every block as in the one before, turned by exp(j 2π ν L) for blocks of L samples.
If the columns of U span the signal, with rows [block, element], then

    U[later blocks] = U[earlier blocks] Φ,

and each eigenvector of Φ is a component with one Doppler ν. This assumes nothing of the paths'
delays or directions, so errors in the timing or in the elements' places do not disturb it.
"""

import numpy as np

from linksim.modem.subspace import noise_edge, principal_directions
from linksim.phy.batch import hermitian, power
from linksim.phy.link import Link
from linksim.phy.sounding import PilotBlocks

# A direction holds signal if its energy passes the most that noise gives, the Marchenko–Pastur
# edge, by this factor. A judgement, which allows for the edge's spread in small samples.
_EDGE_MARGIN = 1.2
# Directions with less than this share of the strongest one's energy hold only rounding errors.
_ROUNDING = 1e-12
# A single block has no turn to measure, so Dopplers are tried at this step, in cycles per block.
# Half of it smears 1% of a path's power.
_DOPPLER_STEP = 1 / 8
# Beyond this many components, the weakest keep their Dopplers. It bounds the time taken.
_MOST_COMPONENTS = 16


def measure_taps(link: Link, heard: np.ndarray) -> np.ndarray:
    """Each tap's matrix [frame, tap, output, element] at the middle of the sounding.

    `heard` is [frame, output, n]. An entry's noise has the variance `link.noise / sounding.size`.
    """
    pilots = link.sounding
    assert pilots is not None
    frames, outputs, _ = heard.shape
    blocks = heard.reshape(frames, outputs, pilots.blocks, -1).swapaxes(1, 2)
    stacked = blocks.reshape(frames, -1, pilots.block_size)
    periods = blocks.mean(axis=1)
    for period, samples in zip(periods, stacked, strict=True):
        period += _doppler_correction(pilots, samples, link.assumed_noise)
    return pilots.correlate(periods).transpose(0, 3, 1, 2)


def _doppler_correction(pilots: PilotBlocks, samples: np.ndarray, noise: float) -> np.ndarray:
    """What the mean block [output, n] of `samples` [block × output, n] gains without Doppler."""
    blocks, (rows, size) = pilots.blocks, samples.shape
    outputs = rows // blocks
    basis = _signal_space(samples, noise)[:, : max(blocks - 1, 1) * outputs]
    waves = hermitian(basis) @ samples
    # The logarithm of each component's factor from one block to the next.
    exponents = np.zeros(len(waves), complex)
    if blocks > 1 and len(waves):
        shift = np.linalg.lstsq(basis[:-outputs], basis[outputs:], rcond=None)[0]
        factors, vectors = np.linalg.eig(shift)
        basis, waves = basis @ vectors, np.linalg.solve(vectors, waves)
        exponents = np.log(np.abs(factors).clip(0.5, 2)) + 1j * np.angle(factors)
    # Times count in blocks, from the middle of a block and from the middle block.
    within, between = (
        (np.arange(size) - (size - 1) / 2) / size,
        np.arange(blocks) - (blocks - 1) / 2,
    )
    exponents += 2j * np.pi * _hidden_turns(pilots, waves, exponents, within)
    by_block = basis.reshape(blocks, outputs, -1)
    still_basis = (by_block * np.exp(-between[:, None, None] * exponents)).mean(axis=0)
    still_waves = waves * np.exp(-exponents[:, None] * within)
    return still_basis @ still_waves - by_block.mean(axis=0) @ waves


def _signal_space(samples: np.ndarray, noise: float) -> np.ndarray:
    """The directions [row, k] in which samples [row, n] hold more than noise, strongest first."""
    energy, vectors = principal_directions(samples)
    edge = noise_edge(_EDGE_MARGIN * noise, *samples.shape)
    return vectors[:, : min((energy > edge + _ROUNDING * energy[0]).sum(), _MOST_COMPONENTS)]


def _hidden_turns(
    pilots: PilotBlocks, waves: np.ndarray, exponents: np.ndarray, within: np.ndarray
) -> np.ndarray:
    """The cycles per block [component] that the step from block to block does not show.

    Long blocks can hide whole turns. The right number gathers a component on the fewest taps.
    """
    step = 1 if pilots.blocks > 1 else _DOPPLER_STEP
    most = round(min(pilots.max_doppler, 0.5) * pilots.block_size / step)
    if not most:
        return np.zeros(len(waves))
    turns = step * np.arange(-most, most + 1)
    still = waves * np.exp(-exponents[:, None] * within)
    trials = still[:, None] * np.exp(-2j * np.pi * turns[:, None] * within)
    by_tap = power(pilots.correlate(trials)).sum(axis=-2)
    return turns[(by_tap**2).sum(axis=-1).argmax(axis=1)]
