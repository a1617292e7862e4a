"""Bridges from the dense reference and the outside data to linksim's types."""

from pathlib import Path

import numpy as np
import pytest

from linksim.phy.paths import Paths
from linksim.phy.response import Sampling
from linksim.phy.surface import Surface, direction

ROOT = Path(__file__).parents[1]


def shared(name):
    path = ROOT.parent / "shared" / name
    if not path.exists():
        pytest.skip(f"other people's data is not beside the checkout: ../shared/{name}")
    return path


def surface(elements=(2, 2)):
    """A surface at a wavelength of 1 m, so that its shapes are in wavelengths."""
    return Surface(elements, (0.5, 0.5), (-1.0, 1.0), 1.0)


def paths_of(link):
    """One frame of a reference link, at one sample per second."""

    def directions(angles):
        return direction(*np.degrees(angles).T)[None]

    return Paths(
        np.array([[path.h for path in link.paths]]) / np.sqrt(len(link.paths)),
        np.array([[float(path.delay) for path in link.paths]]),
        np.array([[path.doppler / link.n for path in link.paths]]),
        directions([path.arrival for path in link.paths]),
        -directions([path.departure for path in link.paths]),
    )


def response_of(link, y_t, y_r):
    paths = paths_of(link)
    return Sampling(1.0).response(
        paths,
        surface(link.rx).steering(y_r[None], paths.arrival),
        surface(link.tx).steering(y_t[None], paths.departure),
    )


def normal(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)
