"""Small scenarios, common assertions, and bridges from the dense reference to linksim's types."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

import linksim
from linksim.errors import collected_warnings
from linksim.phy.channel import Sampling
from linksim.phy.paths import Paths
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


def scene(changes=None, **keys):
    """Three movers on different taps before a 3 x 2 receiver: small, and free of warnings."""
    scenario = linksim.Scenario(
        duration_s=0.01,
        frame_period_s=2.5e-4,
        waveform={"size": 16, "prefix": 8},
        link={"streams": 2},
        rx={"elements": [3, 2]},
        channel={
            "scatterers": [
                {"position_m": [-30, 25, 4], "velocity_m_s": [200, 20, 0]},
                {"position_m": [40, 35, -12], "velocity_m_s": [-120, 0, 10]},
                {"position_m": [5, 28, 14], "velocity_m_s": [0, 30, 0]},
            ]
        },
        control={"period_s": 0.004, "latency_s": 0.0005, "iterations": 8},
    )
    with collected_warnings():  # A test that gives a whole table means to replace it.
        return scenario.replace(changes, **keys)


def listed(paths, changes=None, **keys):
    """Explicit paths between rigid surfaces."""
    base = {"channel.scatterers": [], "channel.paths": paths, "control.policy": "rigid"}
    return scene(base | {"link.streams": 1} | (changes or {}), **keys)


def run(scenario, **plugins):
    return linksim.Simulation(scenario, **plugins).run()


def gains(log):
    return (log.path_gain_re + 1j * log.path_gain_im).values


def assert_same_rows(first, second, names=None):
    """Bit for bit, on the frames and variables that both have."""
    shared_names = names or set(first.variables) & set(second.variables)
    for name in shared_names:
        count = min(len(first[name]), len(second[name]))
        np.testing.assert_array_equal(first[name][:count], second[name][:count], err_msg=name)


def assert_doppler_is_the_slope_of_the_phase(log, tolerance_hz):
    turned = np.angle(gains(log)[1:] * gains(log)[:-1].conj()) / (2 * np.pi)
    doppler, step_s = log.path_doppler_hz.values, float(log.time_s[1])
    misfit = (turned - (doppler[1:] + doppler[:-1]) / 2 * step_s + 0.5) % 1 - 0.5
    assert np.nanmax(np.abs(misfit)) < tolerance_hz * step_s


@contextmanager
def studies_on_a_thread():
    """This saves starting a worker for each new set of parts."""

    class Executor(ThreadPoolExecutor):
        def shutdown(self, wait=True, *, kill_workers=False):
            super().shutdown(wait)

    with Executor(1) as executor, pytest.MonkeyPatch.context() as patch:
        patch.setattr("linksim.studies.pool.Pool._executor", lambda pool: executor)
        yield


def command(*arguments, **options):
    """The real program, in a process of its own."""
    line = [sys.executable, "-m", "linksim", *map(str, arguments)]
    return subprocess.run(line, capture_output=True, text=True, timeout=120, **options)
