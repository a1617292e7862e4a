"""Separate random streams, so that changing one part of a run leaves the others' draws alone."""

from enum import IntEnum

import numpy as np


class Stream(IntEnum):
    """The values seed the streams: changing one would change every user's results."""

    SCENE = 0
    BITS = 1
    NOISE = 2
    OPTIMIZER = 3
    SHAPES = 4
    PILOT_NOISE = 5
    TRAFFIC = 6
    JITTER = 7
    SUBSAMPLE = 8
    OWN_PATHS = 9
    POSITION_ERRORS = 10
    SLOW_PHASE_NOISE = 11
    FAST_PHASE_NOISE = 12
    PRECEDING = 13


def generator(seed: int, stream: Stream, *keys: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(int(stream), *keys)))


def frame_uniforms(seed: int, stream: Stream, frames: np.ndarray, width: int) -> np.ndarray:
    """Uniform draws [frame, width], each row fixed by its frame's index alone."""
    draws = np.empty((len(frames), width))
    breaks = np.flatnonzero(np.diff(frames) != 1) + 1
    for start, stop in zip([0, *breaks], [*breaks, len(frames)], strict=True):
        bits = np.random.PCG64(np.random.SeedSequence(seed, spawn_key=(int(stream),)))
        np.random.Generator(bits.advance(int(frames[start]) * width)).random(out=draws[start:stop])
    return draws


def complex_normal(rng: np.random.Generator, shape: tuple[int, ...], variance: float) -> np.ndarray:
    draws = rng.standard_normal((*shape, 2))
    draws *= np.sqrt(variance / 2)
    return draws.view(np.complex128)[..., 0]
