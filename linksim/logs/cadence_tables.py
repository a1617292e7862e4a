"""A cadence study's results as rows of text: a brief table for the terminal, and all for a page."""

import itertools
import math
from collections.abc import Iterable
from typing import Any

from linksim.logs.manifest import part_records
from linksim.logs.metrics import METRICS, Table, formatted, is_error_free, milliseconds

Study = dict[str, Any]
Point = dict[str, Any]

GROUPS = {
    "period": "Every optimiser at every period",
    "optimizer": "Optimisers",
    "policy": "Policies",
    "part": "Your parts",
    "speed_m_s": "Speed of the fastest mover",
    "grid": "Speed and period",
    "morph_speed_m_s": "Actuator speed",
    "latency_s": "Latency",
    "knowledge": "True and estimated paths",
}
_LINK = ("bler", "ber", "found_share")
_UPKEEP = ("updates_per_s", "moving_share")
# So that the terminal's table has at most 20 rows of 100 columns.
_MOST_PERIODS = 11
_LONGEST_NAME = 14


def group(study: Study, name: str) -> list[Point]:
    """The points along an axis.

    The verdict's points may have got more seeds than the rest. Along the other axes they are taken
    on the first seeds alone, so that all the points there have met the same scenes.
    """
    points = [study["points"][index] for index in study["groups"].get(name, [])]
    if name in ("verdict", "flat", "period"):
        return points
    return [point.get("first_seeds", point) for point in points]


def own_parts(study: Study) -> dict[str, str]:
    """The names of the user's parts, by the argument that took them."""
    names: dict[str, list[str]] = {}
    for part in part_records(study.get("parts", [])):
        names.setdefault(part["argument"], []).append(part["name"])
    return {argument: ", ".join(each) for argument, each in names.items()}


def gain_key(study: Study) -> str:
    """The metric that the verdict is about."""
    return "goodput_gain_bps_hz" if study.get("measure") == "goodput" else "gain_over_rigid_bps_hz"


def periods(study: Study) -> list[Point]:
    """The points that the verdict chooses from. A study of the first release does not list them."""
    optimizer = study["points"][0]["keys"]["optimizer"]
    own = [point for point in group(study, "period") if point["keys"]["optimizer"] == optimizer]
    return group(study, "verdict") or own


def best(study: Study) -> list[Point]:
    """The period with the highest gain, if the study names it."""
    return [p for p in periods(study) if p["keys"]["period_s"] == study.get("best_period_s")]


def rigid_arrays(study: Study) -> list[Point]:
    rivals = study.get("rivals", {})
    others = [rivals[name] for name in ("compact", "wide", "fixed") if name in rivals]
    return [*group(study, "flat"), *others]


def morphing_wide(study: Study) -> Point | None:
    """The wide array with the scenario's own stroke, unless it is one of the two movements too."""
    point, movement = study.get("morphing_wide"), study.get("movement")
    return None if point and movement and point["logs"] == movement["morphing"]["logs"] else point


def moving_arrays(study: Study) -> list[Point]:
    """Morphing and sliding at one stroke, and then morphing at the scenario's."""
    movement = study.get("movement") or {}
    every = movement.get("morphing"), movement.get("sliding"), morphing_wide(study)
    return [point for point in every if point]


def contenders(study: Study) -> list[Point]:
    """Each array once: the rigid ones, the scenario's own at its best period, and the others."""
    moving = moving_arrays(study)
    own = [p for p in best(study) if all(p["logs"] != other["logs"] for other in moving)]
    return rigid_arrays(study) + own + moving


def rows(study: Study) -> list[Point]:
    """Every point, the arrays included."""
    arrays = rigid_arrays(study) + moving_arrays(study)
    return study["points"] + [point for point in arrays if "array" in point["keys"]]


def brief(study: Study) -> Table:
    """The periods and the arrays, for a terminal."""
    line = periods(study)
    if len(line) > _MOST_PERIODS:
        chosen = study["period_s"] or study.get("best_period_s")
        place = next((i for i, p in enumerate(line) if p["keys"]["period_s"] == chosen), 0)
        line = line[max(min(place - _MOST_PERIODS // 2, len(line) - _MOST_PERIODS), 0) :]
    points = line[:_MOST_PERIODS] + rigid_arrays(study) + moving_arrays(study)
    columns = {
        gain_key(study): "over flat",
        "lead_bps_hz": "over best rigid",
        "share_of_best_gain": "of the best gain",
        _level_key(study): "in all",
    }
    table = _table([contender_name(study, point) for point in points], points, columns)
    table[0][0] = f"{study.get('measure', 'rate')} in bit/s/Hz"
    return table


def full(study: Study) -> list[tuple[str, Table]]:
    """A heading and a table for the arrays, for the periods, and for each other axis."""
    level, gain, line = _level_key(study), gain_key(study), periods(study)

    def table(points: list[Point], names: list[str], metrics: Iterable[str]) -> Table:
        cells = _table(names, points, {name: heading(study, name) for name in metrics})
        seeds = ["seeds", *(point["runs"] for point in points)]
        return [[*row, str(count)] for row, count in zip(cells, seeds, strict=True)]

    tables = []
    for title, points, metrics in (
        ("Arrays", contenders(study), ("lead_bps_hz", "movement_gain_bps_hz", *_LINK)),
        ("Periods", line, ("lead_bps_hz", "share_of_best_gain", "share_of_ideal_gain", *_UPKEEP)),
    ):
        if points:
            names = [contender_name(study, point) for point in points]
            tables.append((title, table(points, names, (level, gain, *metrics))))
    side = level, gain, "share_of_ideal_gain", *_LINK, *_UPKEEP
    for name, title in GROUPS.items():
        if len(points := group(study, name)) > 1 and points != line:
            length_s = brief_s(study, points)
            title += f", on runs of {milliseconds(length_s)}" if length_s else ""
            tables.append((title, table(points, names_within(points), side)))
    return tables


def heading(study: Study, name: str) -> str:
    """What a column or an axis calls a metric. A gain says what it is in, and what it is over."""
    gains = {
        gain_key(study): "gain in {} over flat",
        "lead_bps_hz": "lead in {} over best rigid",
        "movement_gain_bps_hz": "gain in {} from moving",
    }
    if name in gains:
        return f"{gains[name].format(study.get('measure', 'rate'))} (bit/s/Hz)"
    return METRICS[name].heading


def contender_name(study: Study, point: Point) -> str:
    """The one name of an array, or of a period of the scenario's own."""
    keys, array = point["keys"], point["keys"].get("array")
    if array == "fixed":
        return "fixed: best single shape"
    if keys["policy"] == "rigid":
        return f"{array or 'flat'}: {spacing(study, point)}"
    if array:
        moves = f"{movement_name(study, point)} {_stroke(study, point)}"
        return f"{moves}, {spacing(study, point)}"
    name = " ".join(keys["optimizer"].split())
    name = name if len(name) <= _LONGEST_NAME else name[: _LONGEST_NAME - 1] + "…"
    return f"{name} every {milliseconds(keys['period_s'])}"


def movement_name(study: Study, point: Point) -> str:
    ends = _ends(study, point)
    if not any(any(end.get("slide_wavelengths", ())) for end in ends):
        return "morphing"
    morphs = any(len(set(end["morph_range_wavelengths"])) > 1 for end in ends)
    return "morphing with sliding" if morphs else "sliding"


def actuator(study: Study, point: Point) -> str:
    """As in "±0.25 λ at 0.06 m/s". Where the ends differ, the transmitter's value comes first."""
    speeds = dict.fromkeys(f"{end['morph_speed_m_s']:g}" for end in _ends(study, point))
    return f"{_stroke(study, point)} at {' / '.join(speeds)} m/s"


def spacing(study: Study, point: Point) -> str:
    """The distance between an array's nearest elements, as in "1.25 λ apart"."""
    nearest = []
    for end in _ends(study, point):
        if layout := end.get("layout_wavelengths"):
            pairs = itertools.combinations(layout, 2)
            distances = list(itertools.starmap(math.dist, pairs))
        else:
            sides = zip(end["spacing_wavelengths"], end["elements"], strict=True)
            distances = [distance for distance, count in sides if count > 1]
        if distances:
            nearest.append(f"{min(distances):.3g}")
    return f"{' / '.join(dict.fromkeys(nearest))} λ apart" if nearest else "alone"


def names_within(points: list[Point]) -> list[str]:
    """Each point's name, by the keys in which these points differ."""
    every = dict.fromkeys(key for point in points for key in point["keys"])
    varied = [key for key in every if len({point["keys"].get(key) for point in points}) > 1]

    def word(key: str, value: Any) -> str:
        return value if isinstance(value, str) else f"{key}={value:g}"

    return [
        ", ".join(word(key, point["keys"][key]) for key in varied if key in point["keys"])
        or "built-in"
        for point in points
    ]


def brief_s(study: Study, points: list[Point]) -> float | None:
    """The length of these points' runs, if it is not that of the scenario."""
    own, usual = (each["keys"].get("duration_s") for each in (points[0], study["points"][0]))
    return own if own != usual else None


def _level_key(study: Study) -> str:
    return f"{study.get('measure', 'rate')}_mean_bps_hz"


def _ends(study: Study, point: Point) -> list[dict[str, Any]]:
    """The keys of the transmit and of the receive surface at a point."""
    ends = {name: dict(study["scenario"][name]) for name in ("tx", "rx")}
    for key, value in point["keys"].items():
        section, _, name = key.partition(".")
        if section in ends:
            ends[section][name] = value
    return list(ends.values())


def _stroke(study: Study, point: Point) -> str:
    """How far an element can move either way, along its longest axis."""
    strokes = []
    for end in _ends(study, point):
        low, high = end["morph_range_wavelengths"]
        strokes.append(f"±{max([(high - low) / 2, *end.get('slide_wavelengths', ())]):.3g}")
    return f"{' / '.join(dict.fromkeys(strokes))} λ"


def _table(names: list[str], points: list[Point], headings: dict[str, str]) -> Table:
    """With the metrics that any of the points has."""
    shown = [
        name
        for name in headings
        if any(point.get(name) is not None or is_error_free(point, name) for point in points)
    ]
    table = [["", *(headings[name] for name in shown)]]
    for title, point in zip(names, points, strict=True):
        table.append([title, *(formatted(point, name) for name in shown)])
    return table
