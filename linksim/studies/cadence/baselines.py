"""What a study compares: instant morphing, the best rigid arrays, and arrays that morph or slide.

The rigid arrays are chosen on seeds that the study does not score on. They maximise the mean rate
over frames from those scenes, or on a coded link the optimisers' smooth estimate of the goodput.
Like the controller, all choose without knowing the hardware's errors, and are scored with them.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.distance import pdist

from linksim.errors import LinksimError
from linksim.morphing.ascent import ascend
from linksim.morphing.objective import RateObjective
from linksim.phy.link import Link
from linksim.phy.paths import Paths
from linksim.phy.surface import ACROSS, NORMAL, UPWARD
from linksim.randomness import Stream, generator
from linksim.scenario.build_control import make_optimizer
from linksim.scenario.build_link import make_link, make_surface
from linksim.scenario.clock import Clock
from linksim.scenario.keys import SurfaceSection
from linksim.scenario.scenario import Scenario
from linksim.studies.folder import Job
from linksim.studies.parts import Parts, unpacked
from linksim.timeline.setup import Setup

SETTLING_S = 0.02  # The least time before frames count: the default actuator's travel, twice.
SPACINGS_WAVELENGTHS = (0.5, 0.75, 1.0, 1.25, 1.5, 1.75, 2.0)

# These are judgements, which trade precision for a few seconds of fitting.
_IDEAL_FRAMES = 90  # Of each scene.
_SCENES = 32  # To fit on.
_FRAMES_PER_SCENE, _RAYS_PER_SCENE = 48, 400  # Whichever gives fewer frames.
_SAMPLES_PER_FRAME = 16  # Of its time-frequency plane.
_STARTS, _FIRST_ITERATIONS = 16, 8  # The best shape's first round of climbs,
_FINALISTS, _LAST_ITERATIONS = 3, 40  # and its second.
_SEEDS_APART = 1_000_000  # Far more than a study scores on.

Keys = dict[str, Any]

COMPACT_WAVELENGTHS = 0.5  # The usual spacing, which has no grating lobes.
_WIDE_WAVELENGTHS = 1.0  # From this spacing on, the default gap leaves room for a stroke of ±0.25.


@dataclass(frozen=True, eq=False)
class Ideal:
    """Frames from `first` on count. `frames` are some of those, and the rates are theirs."""

    first: int
    frames: np.ndarray
    rate_bps_hz: np.ndarray
    rigid_rate_bps_hz: np.ndarray

    @property
    def gain(self) -> float:
        return float(np.mean(self.rate_bps_hz - self.rigid_rate_bps_hz))

    def gain_of(self, rate_bps_hz: np.ndarray) -> float:
        """The gain of a whole run's rates, taken on the same frames."""
        return float(np.mean(rate_bps_hz[self.frames] - self.rigid_rate_bps_hz))


def ideal_of(scenario: Scenario, from_s: float | None = None, parts: Parts | None = None) -> Ideal:
    """What `policy = "ideal"` with `multistart` logs for some frames from `from_s` on."""
    keys = {
        "policy": "ideal",
        "optimizer": "multistart",
        "objective": "rate",
        "sensing_threshold": 0,
        "starts": None,
        "iterations": None,
    }
    scenario = scenario.replace({f"control.{key}": value for key, value in keys.items()})
    setup = Job(scenario, parts or {}).setup()
    from_s = min(SETTLING_S, scenario.duration_s / 2) if from_s is None else from_s
    frames, paths = sampled_paths(setup, from_s, _IDEAL_FRAMES)
    shapes = make_optimizer(scenario, setup.link).ideal(frames, paths)
    hardware, time_s = setup.hardware, setup.clock.time_s(frames)
    rate, rigid_rate = (
        hardware.link.rate_bps_hz(hardware.response(paths, each, time_s))
        for each in (shapes, 0 * shapes)
    )
    return Ideal(_first_frame(setup.clock, from_s), frames, rate, rigid_rate)


def sampled_paths(setup: Setup, from_s: float, count: int) -> tuple[np.ndarray, Paths]:
    """At most `count` of a run's frames from `from_s` on, and their paths.

    One frame is drawn from each of equal stretches, as evenly spaced ones could keep falling just
    before or just after the updates.
    """
    clock, rng = setup.clock, generator(setup.scenario.seed, Stream.SUBSAMPLE)
    even = np.linspace(_first_frame(clock, from_s), clock.frame_count, count + 1)
    edges = np.unique(even.astype(int))
    frames = rng.integers(edges[:-1], edges[1:])
    paths = setup.source.paths(frames, clock.time_s(frames))
    return frames, setup.link.sampling.applied(paths)


def _first_frame(clock: Clock, from_s: float) -> int:
    return min(clock.first_frame_from(round(from_s * clock.rate_hz)), clock.frame_count - 1)


def fitting_seeds(first_scored: int) -> list[int]:
    return [(first_scored + _SEEDS_APART + index) % 2**63 for index in range(_SCENES)]


def best_spacing(scenes: Sequence[Job], from_s: float) -> Keys:
    """The keys of the flat array with the best spacing, which is the same at both ends."""
    frames, values = _frames(scenes, from_s), []
    choices = [spread(scenes[0].scenario, spacing) for spacing in SPACINGS_WAVELENGTHS]
    for keys in choices:
        link, objectives = _objectives(scenes[0], keys, frames)
        values.append(_mean(objectives, np.zeros((1, link.entries)))[0][0])
    # Of spacings that are equal but for rounding, the narrowest has the fewest grating lobes.
    return choices[int(np.argmax(np.array(values) >= max(values) - 1e-9))]


def best_shape(scenes: Sequence[Job], from_s: float) -> Keys:
    """The keys of the best single shape, climbed to from flat surfaces and from random ones.

    Elements that can slide stay where they slid to, as a free layout.
    """
    link, objectives = _objectives(scenes[0], {}, _frames(scenes, from_s))
    rng = generator(scenes[0].scenario.seed, Stream.SHAPES)
    shapes = link.random_shapes(rng.random((_STARTS, link.entries)))
    shapes[0] = np.clip(0, *link.limits_m)
    objective, wavelength_m = partial(_mean, objectives), link.tx.wavelength_m
    for iterations in (_FIRST_ITERATIONS, _LAST_ITERATIONS):
        rows = np.zeros(len(shapes), int)
        climbs = ascend(objective, shapes, rows, link.limits_m, wavelength_m, iterations)
        shapes = climbs.shapes[np.argsort(-climbs.values, kind="stable")[:_FINALISTS]]
    keys = {}
    sections = _ends(scenes[0].scenario).items()
    for (name, end), surface, shape_m in zip(
        sections, (link.tx, link.rx), link.split(shapes[0]), strict=True
    ):
        positions = (surface.positions(shape_m) / wavelength_m).round(4)
        heights = positions[:, NORMAL].clip(*end.morph_range_wavelengths)
        keys[f"{name}.shape_wavelengths"] = heights.tolist()
        if surface.slides:
            keys[f"{name}.layout_wavelengths"] = positions[:, [ACROSS, UPWARD]].tolist()
            keys[f"{name}.slide_wavelengths"] = [0.0, 0.0]
    return keys


class _Frames(NamedTuple):
    """Frames of several scenes, with their gains scaled to one `noise`."""

    paths: list[Paths]
    noise: float


def _frames(scenes: Sequence[Job], from_s: float) -> _Frames:
    """From each scene that can be run. A scene of very many rays gives few frames."""
    frames, refusal, noise = [], None, 0.0
    for scene in scenes:
        try:
            setup = scene.setup()
        except LinksimError as error:
            refusal = error
            continue
        count = int(np.clip(_RAYS_PER_SCENE // setup.source.ray_count, 2, _FRAMES_PER_SCENE))
        paths, noise = sampled_paths(setup, from_s, count)[1], noise or setup.link.noise
        frames.append(replace(paths, gain=paths.gain * (noise / setup.link.noise) ** 0.5))
    if not frames:
        raise LinksimError(f"No scene to fit it on can be run. {refusal}")
    return _Frames(frames, noise)


def _objectives(scene: Job, keys: Keys, frames: _Frames) -> tuple[Link, list[RateObjective]]:
    scenario = scene.scenario.replace(keys).replace(
        {
            "control.objective": "rate" if scene.scenario.link.coding == "none" else "goodput",
            "control.sensing_threshold": 0,
        }
    )
    link = replace(make_link(scenario, unpacked(scene.parts).get("waveform")), noise=frames.noise)
    optimizer, objectives = make_optimizer(scenario, link), []
    for paths in frames.paths:
        objective = optimizer.objective(paths)
        # Over so many frames, a few points of each one's time-frequency plane are enough.
        step = max(objective.factors.shape[-1] // _SAMPLES_PER_FRAME, 1) | 1
        objectives.append(replace(objective, factors=objective.factors[..., ::step].copy()))
    return link, objectives


def _mean(
    objectives: list[RateObjective], shapes: np.ndarray, _: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The value [k] and the gradient of shapes [k, entry], averaged over all frames."""
    values, gradients = np.zeros(len(shapes)), np.zeros(shapes.shape)
    for objective in objectives:
        count = len(objective.factors)
        rows = np.tile(np.arange(count), len(shapes))
        value, gradient = objective(shapes.repeat(count, axis=0), rows)
        values += value.reshape(len(shapes), count).mean(axis=1)
        gradients += gradient.reshape(len(shapes), count, -1).mean(axis=1)
    return values / len(objectives), gradients / len(objectives)


def _ends(scenario: Scenario) -> dict[str, SurfaceSection]:
    return {"tx": scenario.tx, "rx": scenario.rx}


def slides(scenario: Scenario) -> bool:
    return any(any(end.slide_wavelengths) for end in _ends(scenario).values())


def spacing_wavelengths(scenario: Scenario) -> float:
    """Between the nearest two elements of either end. It is 0 if each end has only one."""
    distances = np.concatenate([pdist(_rest(end)) for end in _ends(scenario).values()])
    return round(float(distances.min()), 9) if len(distances) else 0.0


def is_wide(scenario: Scenario) -> bool:
    return spacing_wavelengths(scenario) >= _WIDE_WAVELENGTHS


def spread(scenario: Scenario, spacing: float) -> Keys:
    """Both ends at this spacing, and not sliding. A free layout is scaled by its nearest pair."""
    keys: Keys = {}
    for name, end in _ends(scenario).items():
        if end.layout_wavelengths is None:
            keys[f"{name}.spacing_wavelengths"] = [spacing, spacing]
        else:
            scale = spacing / pdist(_rest(end)).min(initial=np.inf)
            keys[f"{name}.layout_wavelengths"] = (scale * _rest(end)).tolist()
        if any(end.slide_wavelengths):
            keys[f"{name}.slide_wavelengths"] = [0.0, 0.0]
    return keys


def movements(scenario: Scenario) -> dict[str, Keys]:
    """Morphing alone, and sliding alone both ways, with one stroke. Empty if none has room.

    An end's stroke is the longest that its actuator has, but no more than it has room to slide.
    """
    keys: dict[str, Keys] = {"morphing": {}, "sliding": {}}
    strokes = []
    for name, end in _ends(scenario).items():
        low, high = end.morph_range_wavelengths
        stroke = min(max((high - low) / 2, *end.slide_wavelengths), _room(end))
        strokes.append(stroke)
        for kind, normal, in_plane in (("morphing", stroke, 0.0), ("sliding", 0.0, stroke)):
            keys[kind][f"{name}.morph_range_wavelengths"] = [0.0 - normal, normal]
            keys[kind][f"{name}.slide_wavelengths"] = [in_plane, in_plane]
    return keys if any(strokes) else {}


def separate_boxes(scenario: Scenario) -> Keys:
    """The shorter slides that the built-in optimisers need, where a user's boxes overlap."""
    return {
        f"{name}.slide_wavelengths": [min(slide, _room(end)) for slide in end.slide_wavelengths]
        for name, end in _ends(scenario).items()
        if make_surface(end, wavelength_m=1.0).too_close()
    }


def _room(end: SurfaceSection) -> float:
    """How far all elements can slide both ways and keep their gap, rounded down to 0.001."""
    apart = pdist(_rest(end), "chebyshev").min(initial=np.inf)
    room = max(apart - end.min_gap_wavelengths, 0) / 2
    return math.floor(1000 * room + 1e-6) / 1000 if math.isfinite(room) else math.inf


def _rest(end: SurfaceSection) -> np.ndarray:
    """[element, 2], in wavelengths."""
    return make_surface(end, wavelength_m=1.0).rest_m[:, [ACROSS, UPWARD]]
