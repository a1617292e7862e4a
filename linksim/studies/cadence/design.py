"""The design of a cadence study: its axes, its scenes, and the runs that they make."""

import itertools
from collections.abc import Collection, Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any, Self

import numpy as np

from linksim.errors import LinksimError, suggestion
from linksim.randomness import Stream, generator
from linksim.scenario.build_link import make_grid
from linksim.scenario.dotted import plain
from linksim.scenario.scenario import Scenario
from linksim.sensing.music import most_sources
from linksim.studies import parts as own
from linksim.studies.cadence import baselines
from linksim.studies.folder import Job
from linksim.studies.parts import Choice, Packed, Parts, axis_values, identity

OPTIMIZERS = ("gradient", "gradient-warm", "multistart", "predictive")
# From the default actuator to a published one, and from standing still to the paper's speed.
DEFAULTS: dict[str, list[Any]] = {
    "period_s": [0.005, 0.01, 0.02, 0.05, 0.1, 0.2],
    "speed_m_s": [0.0, 30.0, 100.0, 208.0],
    "morph_speed_m_s": [1.07, 0.3, 0.1, 0.05],
    "latency_s": [0.0, 0.002, 0.01, 0.03],
    "optimizer": list(OPTIMIZERS),
    "snr_db": [-10.0, 0.0, 10.0, 20.0],
}
# For each numeric axis, a scenario key that takes the same units.
_KEYS = {
    "period_s": "control.period_s",
    "speed_m_s": "max_speed_m_s",
    "morph_speed_m_s": "tx.morph_speed_m_s",
    "latency_s": "control.latency_s",
    "snr_db": "snr_db",
}
_POLICIES = ["rigid", "once", "triggered", "periodic"]
_MOVEMENTS = ("morphing", "sliding")
SCENE_PARTS = ("paths", "trajectories", "waveform")
"""The user's parts on which the rate of a given shape depends."""

# These are judgements, which trade precision for time.
PERIODS_NEEDED = 4  # In a run, for a period to be judged.
_JITTER = 0.05  # The deviation of a listed scatterer's shift, as a share of the link's length.
_GRID_PERIODS = 4  # The longest periods, which are crossed with the speeds.
_FRAMES_PER_REPORT = 2  # What a study thins the frames to.
_FRAMES_TO_COUNT_PATHS = 50
_BRIEF_S = 0.2  # The runs along the side axes, in stationary traffic.
_SHORTEST_ON_LONG_RUNS_S = 0.01  # The shortest default period there.
_DECISIONS_PER_TRAVEL = 3  # The most there by default, while an element crosses half its range.
_SEEDS_TRIED = 4  # For each seed that is wanted.

_REPORTS_BEFORE_A_PLAN = 3  # As the predictive optimiser waits for.
_ROUNDING = 1 + 1e-9
_GOLDEN = 0x9E3779B9  # 2**32 over the golden ratio, whose multiples spread most evenly.


@dataclass(frozen=True)
class Axes:
    """What the user asked for.

    `given` holds the axes that replace a default. `optimizers` has every optimiser by name, and
    `optimizer` names the one that the verdict is about, and `built_in` that of the scenario's keys.
    `others` are the members of the other sets of parts, by names such as "detector=mine", and
    `policies` names those that are policies. All runs get the `shared` parts.
    """

    given: dict[str, list[Any]]
    optimizer: str
    built_in: str
    optimizers: dict[str, Choice]
    others: dict[str, Choice]
    policies: set[str]
    shared: Parts

    @classmethod
    def of(
        cls, scenario: Scenario, axes: Mapping[str, Any], shared: Parts, sets: Mapping[str, Any]
    ) -> Self:
        """From the study's `axes`, and from the parts and sets of parts among its keywords."""
        if not isinstance(axes, Mapping):
            raise LinksimError('axes must be a dictionary, such as {"period_s": [0.02, 0.05]}.')
        for name in axes.keys() - {*DEFAULTS, *own.ARGUMENTS}:
            raise LinksimError(f"{name} is not an axis of the study. {suggestion(name, DEFAULTS)}")
        for name in axes.keys() & sets.keys():
            raise LinksimError(f"{name} is given twice: in axes, and as an argument.")
        axes, shared, control = {**axes, **sets}, dict(shared), scenario.control
        given = {name: _numbers(name, axes[name]) for name in _KEYS if name in axes}
        warm = control.optimizer == "gradient" and control.warm_start
        built_in = centre = "gradient-warm" if warm else str(control.optimizer)
        optimizers = {name: _built_in(name, built_in) for name in OPTIMIZERS}

        def added(name: str, choice: Choice) -> str:
            if not choice.parts:
                choice = _built_in(choice.keys.get("control.optimizer", built_in), built_in)
            same = (known for known, other in optimizers.items() if other == choice)
            name = next(same, f"own {name}" if name in optimizers else name)
            optimizers[name] = choice.named(name)
            return name

        if part := shared.pop("optimizer", None):
            centre = added(part.name, Choice(parts={"optimizer": part}))
        if "optimizer" in axes:
            members = axes["optimizer"]
            members = members if isinstance(members, Mapping | str) else list(members)
            chosen = own.choices("optimizer", members) if members else {}
            given["optimizer"] = [added(name, choice) for name, choice in chosen.items()]
            centre = given["optimizer"][0] if sets.get("optimizer") else centre
        members_of = {
            argument: own.choices(argument, axes[argument])
            for argument in own.ARGUMENTS
            if argument in axes and argument != "optimizer"
        }
        # A user's policy keeps its own time, so it stands beside the periods and not under them.
        if part := shared.pop("policy", None):
            policy = {part.name: Choice(parts={"policy": part})}
            members_of["policy"] = members_of.get("policy", {}) | policy
        others = {
            f"{argument}={name}": choice
            for argument, members in members_of.items()
            for name, choice in members.items()
        }
        policies = {f"policy={name}" for name in members_of.get("policy", ())}
        return cls(given, centre, built_in, optimizers, others, policies, shared)

    @property
    def parts(self) -> list[Packed]:
        """All of the user's parts."""
        members = [*self.optimizers.values(), *self.others.values()]
        return [*self.shared.values(), *(part for each in members for part in each.parts.values())]


def _built_in(name: str, of_scenario: str) -> Choice:
    if name not in OPTIMIZERS:
        hint = suggestion(name, OPTIMIZERS)
        raise LinksimError(f"{name!r} is no value for the axis optimizer. {hint}")
    warm = name == "gradient-warm"
    keys = {"control.optimizer": "gradient" if warm else name, "control.warm_start": warm}
    return Choice({} if name == of_scenario else keys)


def _numbers(name: str, values: Any) -> list[Any]:
    numbers = axis_values(_KEYS[name], values)
    for value in numbers:
        if not (type(value) in (int, float) and (value >= 0 or name == "snr_db")):
            raise LinksimError(f"{value!r} is no value for the axis {name}.")
    return numbers


def top_speed_m_s(scenario: Scenario, parts: Collection[str]) -> float | None:
    """The speed of the fastest mover, or None where nothing moves or speeds cannot be scaled."""
    channel = scenario.channel
    if channel.kind == "paths" or channel.tracks or {"paths", "trajectories"} & set(parts):
        return None
    top = max(*_speeds_m_s(scenario), channel.traffic.speed_m_s if channel.traffic else 0)
    # To three figures, so that 207.99 and 208 do not become two points of the axis.
    return float(f"{top:.3g}") or None


def is_stationary(scenario: Scenario, parts: Collection[str]) -> bool:
    """Whether only renewing traffic moves, so that any stretch of a run is as good as another."""
    traffic = scenario.channel.traffic
    scalable = top_speed_m_s(scenario, parts) is not None
    return bool(traffic and traffic.renew and scalable and not any(_speeds_m_s(scenario)))


def scene_keys(base: Scenario, seed: int, factor: float) -> dict[str, Any]:
    """The keys that shift the listed scatterers, and scale velocities about the run's middle."""

    def moved(body: Any, shift_m: np.ndarray) -> dict[str, Any]:
        velocity = np.array(body.velocity_m_s)
        start_m = body.position_m + shift_m + (1 - factor) * velocity * base.duration_s / 2
        return {"position_m": start_m, "velocity_m_s": factor * velocity}

    channel = base.channel
    spread_m = _JITTER * np.linalg.norm(np.subtract(base.tx.position_m, base.rx.position_m))
    shifts_m = generator(seed, Stream.JITTER).normal(0, spread_m, (len(channel.scatterers), 3))
    keys: dict[str, Any] = {"seed": seed}
    for end in ("tx", "rx"):
        keys |= {f"{end}.{k}": v for k, v in moved(getattr(base, end), np.zeros(3)).items()}
    keys["channel.scatterers"] = [
        plain(body) | moved(body, shift_m)
        for body, shift_m in zip(channel.scatterers, shifts_m, strict=True)
    ]
    if channel.traffic:
        keys["channel.traffic.speed_m_s"] = factor * channel.traffic.speed_m_s
    return keys


def _speeds_m_s(scenario: Scenario) -> list[float]:
    bodies: list[Any] = [scenario.tx, scenario.rx, *scenario.channel.scatterers]
    return [float(np.linalg.norm(body.velocity_m_s)) for body in bodies]


@dataclass(frozen=True)
class Variant:
    """One setting of the study, which is run on several seeds.

    `speed_m_s` is that of the fastest thing in the scene, or None where it cannot be set.
    `snr_db` is None under a link budget. `part` names a member of a set of parts, and `array` one
    of the design's `arrays`.
    """

    policy: str
    optimizer: str
    period_s: float
    speed_m_s: float | None
    morph_speed_m_s: float
    latency_s: float
    snr_db: float | None
    csi: str
    duration_s: float
    part: str | None = None
    array: str | None = None

    @property
    def keys(self) -> dict[str, Any]:
        every = asdict(self).items()
        return {key: value for key, value in every if value is not None or key == "speed_m_s"}


class Design:
    """All the variants of a study, and the run of each.

    `centre` is the scenario's own, and `groups` lists the variants along each axis. `periods` are
    those that the verdict chooses from, and `unjudged_s` are too long for the run. `rivals` are
    the rigid arrays, and `movements` morphing and sliding on the rigid array `moved`. `arrays` has
    the keys of each, once they are known. A `lean` study leaves out values that are usual.
    """

    def __init__(self, scenario: Scenario, axes: Axes) -> None:
        self.axes = axes
        self.notes: list[str] = []
        self.arrays: dict[str, dict[str, Any]] = {}
        own = [*axes.shared, *(name for each in axes.others.values() for name in each.parts)]
        self._stationary = is_stationary(scenario, own)
        self.coded = scenario.link.coding != "none"
        # A coded link that estimates its channel takes ten times as long a frame, or more.
        self._costly = self._stationary and self.coded and scenario.link.csi == "pilots"
        self._shortest_s = _travel_s(scenario) / _DECISIONS_PER_TRAVEL if self._stationary else 0
        self.lean = self._costly or self._shortest_s > _SHORTEST_ON_LONG_RUNS_S
        self._separate_boxes = baselines.separate_boxes(scenario)
        if self._separate_boxes:
            slides = ", ".join(f"{key} = {value}" for key, value in self._separate_boxes.items())
            self.notes.append(
                "The elements' boxes overlap, so the built-in optimisers and the ideal slide less "
                f"far than yours: {slides}."
            )
        self.base = self._prepared(scenario)
        control = scenario.control
        self.centre = centre = Variant(
            policy="periodic",
            optimizer=axes.optimizer,
            period_s=control.period_s,
            speed_m_s=top_speed_m_s(scenario, own),
            morph_speed_m_s=min(scenario.tx.morph_speed_m_s, scenario.rx.morph_speed_m_s),
            latency_s=control.latency_s,
            snr_db=scenario.snr_db,
            csi=control.csi,
            duration_s=scenario.duration_s,
        )
        self.settling_s = _settling_s(scenario)
        values = self._values()
        self.unjudged_s = [each for each in values["period_s"] if not self._holds(each)]
        judged = [each for each in values["period_s"] if self._holds(each)]
        self.periods = [replace(centre, period_s=each) for each in judged]
        if "period_s" not in axes.given:
            values["period_s"] = sorted({*judged, centre.period_s})
        self.groups = self._groups(values)
        self.flat = self.baseline(centre)
        self.rivals = {name: replace(self.flat, array=name) for name in ("wide", "fixed")}
        if baselines.spacing_wavelengths(scenario) > baselines.COMPACT_WAVELENGTHS:
            self.rivals["compact"] = replace(self.flat, array="compact")
            self.arrays["compact"] = baselines.spread(scenario, baselines.COMPACT_WAVELENGTHS)
        # A user's optimiser may know only one kind of movement, so a built-in one moves both.
        self.movements = {
            kind: replace(centre, optimizer=axes.built_in, array=kind) for kind in _MOVEMENTS
        }
        self.moved = "flat" if baselines.is_wide(scenario) else "wide"
        self.morphing_wide = replace(centre, array="wide")
        if self.moved == "flat" or baselines.slides(scenario):
            self.morphing_wide = self.movements["morphing"]
        if self.moved == "flat":
            self.set_movements({})
        self.points = list(dict.fromkeys(itertools.chain([centre], *self.groups.values())))
        if self.flat not in self.points:
            self.points.append(self.flat)
        rest = *map(self.baseline, self.points), *self.rivals.values(), self.morphing_wide
        self.variants = list(dict.fromkeys([*self.points, *rest, *self.movements.values()]))
        for variant in self.points:
            self.job(variant, scenario.seed)

    def set_movements(self, keys: dict[str, Any]) -> None:
        """Plan both movements of the array with these keys."""
        for kind, moves in baselines.movements(self.base.replace(keys)).items():
            self.arrays[kind] = keys | moves

    def is_ready(self, variant: Variant) -> bool:
        return variant.array is None or variant.array in self.arrays

    def first_alike(self, variant: Variant) -> Variant:
        """An array may turn out to be another over again, and then shares its runs."""
        if variant.array not in self.arrays:
            return variant
        own = self.job(variant, self.base.seed)
        for other in filter(self.is_ready, (self.centre, self.flat, self.morphing_wide)):
            job = self.job(other, self.base.seed)
            if job.scenario.to_dict() == own.scenario.to_dict() and job.parts == own.parts:
                return other
        return variant

    def baseline(self, variant: Variant) -> Variant:
        """The same link in the same scene with flat, rigid surfaces, from which gains count."""
        same = {key: getattr(variant, key) for key in ("speed_m_s", "snr_db", "duration_s")}
        same["csi"] = (variant if self.coded else self.centre).csi
        part = None if variant.part in self.axes.policies else variant.part
        return replace(self.centre, policy="rigid", part=part, **same)

    def job(self, variant: Variant, seed: int) -> Job:
        base, centre, speed_m_s = self.base, self.centre, variant.speed_m_s
        factor = speed_m_s / centre.speed_m_s if speed_m_s is not None and centre.speed_m_s else 1
        keys = scene_keys(base, seed, factor) | {
            "duration_s": variant.duration_s,
            "snr_db": variant.snr_db,
            "control.policy": variant.policy,
            "control.period_s": variant.period_s,
            "control.period_offset": seed * _GOLDEN % 2**32 / 2**32,
            "control.latency_s": variant.latency_s,
        }
        if speed_m_s is not None and factor > 1:
            keys["max_speed_m_s"] = max(base.max_speed_m_s, speed_m_s)
        if variant.morph_speed_m_s != centre.morph_speed_m_s:
            keys["tx.morph_speed_m_s"] = keys["rx.morph_speed_m_s"] = variant.morph_speed_m_s
        if variant.csi != centre.csi:
            keys |= {"control.csi": variant.csi, "link.csi": None}
        optimizer = self.axes.optimizers[variant.optimizer]
        other = self.axes.others[variant.part] if variant.part else Choice()
        keys |= optimizer.keys | other.keys
        parts = {**self.axes.shared, **optimizer.parts, **other.parts}
        if variant.policy == "rigid" or variant.array in _MOVEMENTS:
            keys |= {"tx.shape_wavelengths": None, "rx.shape_wavelengths": None}
            parts = {k: part for k, part in parts.items() if k not in ("optimizer", "controller")}
        if not parts.keys() & {"optimizer", "policy", "controller"}:
            keys |= self._separate_boxes
        keys |= self.arrays[variant.array] if variant.array else {}
        return Job(base.replace(keys), parts, quiet=variant.array is not None)

    def counted_from_s(self, variant: Variant) -> float:
        """When frames start to count: after settling, and after the first, shortened period.

        Until then a shape is younger than it is later on, which would flatter long periods.
        """
        brief = variant.duration_s < self.centre.duration_s
        periods = [self.centre] if brief else self.periods
        longest_s = max((each.period_s for each in periods), default=0)
        latest_s = variant.duration_s - PERIODS_NEEDED * longest_s
        start_s = max(self.settling_s, min(longest_s, latest_s))
        return start_s if periods else min(start_s, variant.duration_s / 2)

    def seeds(self, count: int) -> tuple[list[int], list[str]]:
        """The first seeds whose scenes can be run at every speed, and why others could not."""
        speeds = dict.fromkeys(each.speed_m_s for each in self.points)
        scenes = [replace(self.centre, speed_m_s=each) for each in speeds]
        chosen, refusals = [], []
        for seed in range(self.base.seed, self.base.seed + _SEEDS_TRIED * count):
            refusal = next(filter(None, (self.job(v, seed).refusal() for v in scenes)), None)
            if refusal is None:
                chosen.append(seed)
            else:
                refusals.append(f"seed {seed}: {refusal}")
            if len(chosen) == count:
                return chosen, refusals
        raise LinksimError(f"Too few of the study's scenes can be run. With {refusals[0]}")

    def _holds(self, period_s: float) -> bool:
        return self.settling_s + PERIODS_NEEDED * period_s <= self.base.duration_s * _ROUNDING

    def _prepared(self, scenario: Scenario) -> Scenario:
        """The scenario with the metrics that the study needs, and no more frames than it needs."""
        axes = self.axes
        plain = scenario.replace({"control.policy": "periodic"})
        setup = Job(plain, {**axes.shared, **axes.optimizers[axes.optimizer].parts}).setup()
        link, clock, source = setup.link, setup.clock, setup.source
        if source.independent:
            raise LinksimError(
                "This channel draws every frame anew, so no shape can age in it. Use a scene that "
                "moves, such as the traffic preset."
            )
        metrics = ["rate", "rigid_rate", "errors"]
        if self._stationary:
            metrics = ["rate", *{"errors"} & set(scenario.metrics)]
        paths = baselines.sampled_paths(setup, 0, _FRAMES_TO_COUNT_PATHS)[1]
        at_once = min(int(paths.present.sum(axis=1).max()), len(source.names))
        if at_once <= most_sources(link.rx, make_grid(scenario, link.rx).search):
            metrics.append("angles")
        else:
            self.notes.append(
                "Sensing is not measured: there are more paths than MUSIC can resolve with these "
                "rx.elements."
            )
        if scenario.channel.kind == "paths" or scenario.channel.tracks:
            self.notes.append(
                "Recorded tracks and listed paths are the same for every seed, so the intervals "
                "speak of this one scene, and the rival arrays are fitted to it."
            )
        keys: dict[str, Any] = {"metrics": metrics}
        if metrics == ["rate"] and not (self.coded or axes.shared or axes.others):
            keys |= {"link.precoder": "none", "link.combiner": "none"}  # The rate ignores beams.
        # Frames between reports only sample the rate more densely, which the study does not need.
        every, rest = divmod(clock.feedback_period, _FRAMES_PER_REPORT * clock.period)
        if every > 1 and not rest and scenario.sensing.window_frames == 1:
            keys["frame_period_s"] = every * clock.period / clock.rate_hz
        return scenario.replace(keys)

    def _values(self) -> dict[str, list[Any]]:
        """Each axis's values, with the scenario's own among them."""
        base, centre = self.base, self.centre
        shortest_s = max(base.link.feedback_period_s, base.frame_period_s)
        axes = dict(DEFAULTS)
        if self._stationary:  # Its runs are long, and these two would take most of the time.
            shortest_s = max(shortest_s, _SHORTEST_ON_LONG_RUNS_S, self._shortest_s)
            axes["snr_db"] = []
        if base._budget:
            axes["snr_db"] = []
            if self.axes.given.get("snr_db"):
                raise LinksimError(
                    "The axis snr_db does not go with tx.power_dbm, from which the SNR follows. "
                    "Leave the axis out, or set snr_db in the scenario."
                )
        if self._costly:
            axes = {name: [] for name in axes}
            self.notes.append(
                "This link is slow to simulate, so only the periods and the arrays are run by "
                "default. Name any other axis to add it."
            )
        elif self._stationary and "snr_db" not in self.axes.given and not base._budget:
            self.notes.append("To compare true with estimated paths, name the axis snr_db.")
        axes["period_s"] = [each for each in DEFAULTS["period_s"] if each >= shortest_s]
        axes |= self.axes.given
        if centre.speed_m_s is None and axes["speed_m_s"]:
            self.notes.append("No speed axis: the scene has no velocities that can be scaled.")
            axes["speed_m_s"] = []
        estimated = replace(centre, csi="estimated")
        if axes["snr_db"] and (refusal := self.job(estimated, base.seed).refusal()):
            self.notes.append(f"No runs with estimated knowledge. {refusal}")
            axes["snr_db"] = []

        def with_own(name: str) -> list[Any]:
            every = [*axes[name], getattr(centre, name)]
            return sorted({identity(value): value for value in every}.values())

        return {
            name: with_own(name) if values or name == "period_s" else []
            for name, values in axes.items()
        }

    def _groups(self, axes: dict[str, list[Any]]) -> dict[str, list[Variant]]:
        """In stationary traffic, an axis that was not named gets brief runs at one period."""
        centre, periods = self.centre, axes["period_s"]
        brief_s = max(_BRIEF_S, 2 * self.settling_s + (PERIODS_NEEDED + 1) * centre.period_s)
        brief = replace(centre, duration_s=min(brief_s, centre.duration_s))

        def is_brief(axis: str) -> bool:
            return self._stationary and axis not in self.axes.given and axis != "part"

        def along(**values: list[Any]) -> list[Variant]:
            start = brief if is_brief(next(iter(values))) else centre
            points = itertools.product(*values.values())
            return [replace(start, **dict(zip(values, each, strict=True))) for each in points]

        crossed = [] if is_brief("optimizer") else axes["optimizer"]
        # The shortest periods cost most to run, and differ least.
        few = [] if is_brief("speed_m_s") else periods[-_GRID_PERIODS:]
        return {
            "period": [
                replace(centre, optimizer=optimizer, period_s=period_s)
                for optimizer in crossed or [centre.optimizer]
                for period_s in periods
            ],
            "grid": along(speed_m_s=axes["speed_m_s"], period_s=few),
            **{
                name: along(**{name: axes[name]})
                for name in ("optimizer", "speed_m_s", "morph_speed_m_s", "latency_s")
            },
            "policy": along(policy=[] if self._costly else _POLICIES),
            "knowledge": [
                *along(snr_db=axes["snr_db"], csi=["perfect"]),
                *along(snr_db=axes["snr_db"], csi=["estimated"]),
            ],
            "part": along(part=[None, *self.axes.others] if self.axes.others else []),
        }


def _travel_s(scenario: Scenario) -> float:
    """How long the actuator takes from rest to the farthest place."""
    return max(
        max(map(abs, (*end.morph_range_wavelengths, *end.slide_wavelengths)))
        * scenario.wavelength_m
        / end.morph_speed_m_s
        for end in (scenario.tx, scenario.rx)
    )


def _settling_s(scenario: Scenario) -> float:
    """How long it can take until the first shape is reached and the link has adapted to it."""
    waiting_s = _REPORTS_BEFORE_A_PLAN * scenario.link.feedback_period_s
    return max(baselines.SETTLING_S, waiting_s + scenario.control.latency_s + _travel_s(scenario))
