"""The fixes in a table of text or Parquet."""

from dataclasses import replace

import numpy as np

from linksim.errors import LinksimError, warn
from linksim.readers.columns import DEGREES, METRES, METRES_A_SECOND, TIME, Role
from linksim.readers.files import TRACKS, TrackOptions
from linksim.readers.table import InputTable, open_table
from linksim.readers.times import column_times, time_column
from linksim.readers.tracks.checks import Fixes, Speeds

_MOVERS = "vehicle veh track object node agent car train device trip target ue user drone uav"
_HEIGHT = Role(
    "z posz zpos alt altitude ele elevation height up",
    "alt altitude",
    r"altitude|\b(g|geo|baro|rel|abs|gps)?alt(msl|agl)?\b|\belev(ation)?\b|\b[ah]?msl\b|\bagl\b"
    r"|height above|(gps|gnss|ellips\w*|osd|flight|relative) ?height|height ellips",
    r"(?<!geoid)(?<!geoid )height|h(ö|oe)he|hgt|\balt|\b(h|z|down|depth)$",
)
_ROLES = {
    "time": TIME,
    "id": Role(
        " ".join(["id name", *(f"{mover} {mover}id" for mover in _MOVERS.split())]),
        stems=r"^(person|pedestrian|container) id$",
    ),
    "x": Role("x posx xpos east easting", "x"),
    "y": Role("y posy ypos north northing", "y"),
    "z": replace(_HEIGHT, words="z alt altitude"),
    "latitude": Role("lat latitude", "lat latitude"),
    "longitude": Role("lon long lng longitude", "lon lng longitude"),
    "altitude": _HEIGHT,
    "speed": Role(
        "speed velocity vel v vvel spd sog groundspeed hspeed osdhspeed horizontalspeed",
        stems=r"^(vehicle|person|container|gps|gnss|enhanced|location) ?speed$",
        unlike="",
    ),
}
_COMPONENTS = [Role.paired("v vel velocity speed", axes) for axes in ("x e east", "y n north")]
_KINDS = ("vehicle", "person", "container")


def read_table(options: TrackOptions) -> Fixes:
    table, on_foot = _merged(open_table(options, _ROLES))
    geographic = _is_geographic(table, options)
    roles = ["x", "y", "z"]
    if geographic and (table.candidates("latitude") or not table.candidates("x")):
        roles = ["latitude", "longitude", "altitude"]
    elif geographic:
        roles = ["y", "x", "altitude" if table.candidates("altitude") else "z"]
    time = time_column(table)
    columns = {"time": table.required("time") if time is None else time}
    columns |= {role: table.required(role) for role in roles[:2]} | _height(table, roles[2])
    cells = table.plain_numbers(columns.values())
    position, units = np.zeros((len(table.lines), 3)), np.ones(3)
    for axis, role in enumerate(roles):
        if (column := columns.get(role)) is not None:
            position[:, axis] = table.floats(column, cells[column])
            units[axis] = _unit(table, column, geographic and axis < 2, options)
    if np.isnan(position[:, 2]).all():
        position[:, 2] = 0
    top, bottom = np.nanmax(position[:, 2]), np.nanmin(position[:, 2])
    if options.z_points == "down":
        position[:, 2] *= -1
    elif not (options.z_points or geographic or table.layout.simulated) and (
        table.layout.name == "PX4" or bottom < min(-1, -10 * top) < top
    ):
        warn(
            f"{table.path}: z goes down to {bottom:g}, and is read as a height. It may point down, "
            f'as in PX4\'s logs. Set {TRACKS}.z_points to "down" or "up".'
        )
    times = column_times(table, columns["time"], cells[columns["time"]])
    names = ["track"] * len(position)
    if (column := _id_column(table)) is not None:
        names, columns["id"] = table.columns[column], column
    speeds, speed_columns = _speeds(table, 1.0 if geographic else units[0], options)
    used = [*columns.values(), *speed_columns]
    if top == bottom:
        table.warn_of_likeness(roles[2], used, "the tracks stay at one height")
    read, notes = table.described(columns, used)
    if table.layout.name:
        notes.insert(0, f"The headings are those of {table.layout.name}.")
    fixes = Fixes(names, table.lines, times, position, geographic, speeds, read, notes)
    return replace(fixes, units=tuple(units), simulated=table.layout.simulated, on_foot=on_foot)


def _merged(table: InputTable) -> tuple[InputTable, np.ndarray]:
    """One set of columns, where vehicles and people each have their own, and who is on foot."""
    groups: dict[str, dict[str, int]] = {kind: {} for kind in _KINDS}
    for column, heading in enumerate(table.headings):
        if len(heading.words) > 1 and heading.words[0] in groups:
            groups[heading.words[0]]["".join(heading.words[1:])] = column
    groups = {kind: own for kind, own in groups.items() if "id" in own and len(own) > 2}
    if len(groups) < 2 or {"id", "x", "latitude"} & table.given.keys():
        return table, _on_foot(table)
    (_, first), *others = groups.items()
    columns, on_foot = [list(cells) for cells in table.columns], np.zeros(len(table.lines))
    merged = set()
    for kind, own in others:
        rows = [row for row, name in enumerate(table.columns[own["id"]]) if name]
        if any(columns[first["id"]][row] for row in rows):
            return table, _on_foot(table)
        for name in own.keys() & first.keys():
            prefix = f"{kind} " if name == "id" else ""
            for row in rows:
                columns[first[name]][row] = prefix + table.columns[own[name]][row]
            merged.add(own[name])
        on_foot[rows] = 1
    header = ["" if c in merged else text for c, text in enumerate(table.header)]
    return replace(table, header=header, columns=columns), on_foot


def _on_foot(table: InputTable) -> np.ndarray:
    """SUMO writes a lane for a vehicle, and none for a person."""
    lanes = Role("lane vehiclelane").candidates(table.headings)
    if lanes and any(table.columns[lanes[0]]):
        return np.array([not lane for lane in table.columns[lanes[0]]], float)
    return np.full(len(table.lines), np.nan)


def _is_geographic(table: InputTable, options: TrackOptions) -> bool:
    if options.coordinates is not None:
        return options.coordinates == "geographic"
    x, y, latitude, longitude = map(table.candidates, ("x", "y", "latitude", "longitude"))
    given = [bool(pair & table.given.keys()) for pair in ({"x", "y"}, {"latitude", "longitude"})]
    if given[0] != given[1]:
        return given[1]
    if x and y and latitude and longitude:
        raise LinksimError(
            f"{table.path} has two coordinate systems: {table.names(x + y)}, and "
            f'{table.names(latitude + longitude)}. Set {TRACKS}.coordinates to "xy" or '
            '"geographic".'
        )
    if x and y:
        return table.headings[x[0]].unit == "deg"
    return bool(latitude or longitude)


def _height(table: InputTable, role: str) -> dict[str, int]:
    column = table.likeliest(role, METRES)
    # Beside a width, a height is the size of the vehicle and not where it is.
    sized = role not in table.given and any(heading.name == "width" for heading in table.headings)
    if column is None or (sized and table.headings[column].name == "height"):
        return {}
    return {role: column}


def _unit(table: InputTable, column: int, angular: bool, options: TrackOptions) -> float:
    """The column's unit in degrees or metres."""
    heading = table.headings[column]
    if angular:
        return DEGREES.get(heading.unit or "", 1.0)
    unit = table.unit(column, METRES, "length_unit", options.length_unit)
    if unit is None and (unit := table.layout.units.get(heading.name)):
        # Copies are often converted. Most vehicles are shorter than 8 m, and longer than 8 ft.
        sizes = table.plain_numbers(Role("vlength").candidates(table.headings))
        if any(np.median(table.floats(c, cells)) < 8 for c, cells in sizes.items()):
            unit = "m"
        if heading.has("x"):
            warn(
                f"{table.path} has the headings of {table.layout.name}. From those and any lengths "
                f"of vehicles, its positions are read in {unit}. Set {TRACKS}.length_unit to "
                f'"{unit}" to confirm this, or to their unit.'
            )
    return METRES[unit or "m"]


def _speeds(table: InputTable, length_m: float, options: TrackOptions) -> tuple[Speeds, list[int]]:
    """From a column of speeds or two of velocities. With no unit, they are lengths a second."""
    columns = table.candidates("speed")[:1]
    if not columns and "speed" not in table.given:
        pair = [column for role in _COMPONENTS for column in role.candidates(table.headings)[:1]]
        columns = _ROLES["speed"].loose(table.headings)[:1] or (pair if len(pair) == 2 else [])
    try:
        parts = [table.floats(c, cells) for c, cells in table.plain_numbers(columns).items()]
    except LinksimError:
        if "speed" in table.given:
            raise
        parts = []
    if not parts:
        return Speeds(np.full(len(table.lines), np.nan), "", 1.0, False), []
    heading = table.headings[columns[0]]
    unit = options.speed_unit or heading.unit or table.layout.units.get(heading.name, "")
    unit_m_s = METRES_A_SECOND.get("m/s" if unit == "ms" else unit)
    values = np.hypot(*parts) if len(parts) > 1 else parts[0]
    return Speeds(values, table.names(columns), unit_m_s or length_m, bool(unit_m_s)), columns


def _id_column(table: InputTable) -> int | None:
    if "id" in table.given:
        return table.optional("id")
    found = table.candidates("id") or _ROLES["id"].loose(table.headings)[:1]
    counters = [c for c in found if len(set(table.columns[c])) == len(table.lines) > 1]
    if counters == found and found:
        warn(
            f"{table.path}: {table.names(counters)} differs in every row, so it is taken to number "
            f'the rows, and the file to be one track. Set {TRACKS}.columns.id to "none" to '
            "confirm this, or to the column that names the tracks."
        )
    found = [c for c in found if c not in counters and any(table.columns[c])]
    return table.optional("id") if len(found) > 1 else next(iter(found), None)
