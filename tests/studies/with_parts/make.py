"""The user's script that wrote folders.zip with linksim 0.1.0, on Python 3.11.

Any edit of the parts changes their fingerprints, so leave this file as it is.
"""

import linksim
from linksim import ChannelEstimate, Paths

SCENARIO = linksim.Scenario(
    duration_s=0.012,
    frame_period_s=2e-3,
    metrics=["rate", "errors"],
    waveform={"size": 16, "prefix": 8},
    link={"feedback_period_s": 2e-3, "streams": 1},
    channel={"traffic": {"count": 2}},
)
NO_AXES = ("period_s", "speed_m_s", "morph_speed_m_s", "latency_s", "optimizer", "snr_db")


def bend(problem):
    shapes = 0 * problem.bounds_m[:, 1]
    shapes[1] = 0.2 * SCENARIO.wavelength_m
    return shapes.clip(*problem.bounds_m.T)


class Typed(linksim.Channel):
    known = (ChannelEstimate, Paths, linksim.Scenario)


def sweep(folder, **options):
    vary = {"optimizer": {"mine": bend, "theirs": "gradient"}}
    return linksim.sweep(SCENARIO, vary, folder, channel=Typed, jobs=1, **options)


def cadence(folder):
    options = {"seeds": 2, "max_seeds": 2, "axes": {name: [] for name in NO_AXES}, "jobs": 1}
    return linksim.cadence(SCENARIO, folder, optimizer=bend, channel=Typed, **options)
