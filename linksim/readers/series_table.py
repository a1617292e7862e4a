"""The rows of a ray tracer's table, in seconds, cycles, hertz, amplitudes and unit vectors."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from linksim.errors import LinksimError, warn
from linksim.phy.surface import direction
from linksim.readers.columns import DEGREES, SECONDS, TIME, Role
from linksim.readers.files import SERIES, SeriesOptions
from linksim.readers.table import MISSING, open_table
from linksim.readers.times import column_times, time_column

_HERTZ = {"hz": 1.0, "khz": 1e3}
_COMPLEX = re.compile(r"\(?[-+\d.eE ]*\d[ij]\)?")
_ARRIVAL, _DEPARTURE = "aoa arrival arr rx r doa", "aod departure dep tx t dod"
_AZIMUTH, _VERTICAL = "azimuth az phi", "zenith zen theta elevation elev el"
_COEFFICIENT = "a h g gain pathgain coeff coefficient amplitude alpha cir part"
_ANGLES = ("aoa_azimuth", "aod_azimuth", "aoa_vertical", "aod_vertical")
_ROLES = {
    "time": Role(TIME.names, hints=r"time|snap|frame|step|sample|instant|slot|^t\b"),
    "id": Role("id path pathid ray rayid pathindex pathnumber", stems=r"^(path|ray) (idx|no|num)$"),
    "gain": Role(
        "gain pathgain amplitude magnitude power pathpower receivedpower",
        stems=r"^(path ?loss|a|h|coeff\w*|pow|rx power)$",
        unlike="",
    ),
    "phase": Role("phase pathphase", stems=r"^phase shift$"),
    "gain_real": Role.paired(_COEFFICIENT, "real re", "real re"),
    "gain_imaginary": Role.paired(_COEFFICIENT, "imaginary imag im", "imaginary imag im"),
    "delay": Role(
        "delay pathdelay tau toa timeofarrival propagationdelay", stems="^(taus|delays)$"
    ),
    "doppler": Role(
        "doppler dopplershift pathdoppler",
        stems=r"doppler|^(f ?d|nu|freq\w* shift)$",
        hints=r"dop|freq\w* ?(shift|offset)|radial|range rate",
        unlike=r"vel.*|speed|rate|phase|index|idx|bin|tap|acc.*|std",
    ),
    "aoa_azimuth": Role.paired(_ARRIVAL, _AZIMUTH, "aoa"),
    "aoa_vertical": Role.paired(_ARRIVAL, _VERTICAL, "zoa eoa"),
    "aod_azimuth": Role.paired(_DEPARTURE, _AZIMUTH, "aod"),
    "aod_vertical": Role.paired(_DEPARTURE, _VERTICAL, "zod eod"),
}


@dataclass(frozen=True, eq=False)
class Rows:
    """One row for each path at each instant. `cycles` is the phase as the file has it.

    `doppler_hz` is NaN if the file has none. `directions` holds the arrival, then the departure.
    """

    names: list[str]
    lines: np.ndarray
    time_s: np.ndarray
    cycles: np.ndarray
    doppler_hz: np.ndarray
    amplitude: np.ndarray
    delay_s: np.ndarray
    directions: np.ndarray
    notes: list[str]


class RowReader:
    """Finds the column of each role, and reads the rows that hold a path."""

    def __init__(self, options: SeriesOptions) -> None:
        self._table = table = open_table(options, _ROLES)
        self._options = options
        found = {"time": time_column(table), "id": self._find("id")}
        found["doppler"] = table.likeliest("doppler", _HERTZ)
        found |= {role: self._required(role) for role in (*self._gain_roles(), "delay", *_ANGLES)}
        self._columns = {role: column for role, column in found.items() if column is not None}
        self._cells = table.plain_numbers(c for role, c in self._columns.items() if role != "id")
        # Ray tracers fill their arrays to one length, with empty paths or a delay of -1.
        gains = self._cells[self._columns.get("gain", self._columns.get("gain_real", 0))]
        delay = table.floats(self._columns["delay"], self._cells[self._columns["delay"]])
        blank = [cell.lower() in MISSING or not re.search("[1-9]", cell) for cell in gains]
        self._real = ~(np.array(blank) & (np.isnan(delay) | (delay == -1)))
        if not self._real.any():
            raise LinksimError(f"{table.path} has no row with a gain and a delay.")

    def rows(self) -> Rows:
        table, used = self._table, self._columns.values()
        names, time_s = self._names_and_times()
        unit = self._unit("delay", SECONDS, "delay_unit")
        delay_s = self._numbers("delay") * SECONDS[unit or "s"]
        impossible = (delay_s < 0) | (delay_s > 1)
        self._refuse(impossible, "delay", f"is not 0 to 1 s: set {SERIES}.delay_unit")
        doppler_hz = np.full(len(time_s), np.nan)
        if "doppler" in self._columns:
            unit = table.unit(self._columns["doppler"], _HERTZ, "columns.doppler", None)
            doppler_hz = self._numbers("doppler") * _HERTZ[unit or "hz"]
        else:
            outcome = "the Doppler follows the phase and delay" if time_s.any() else "it is 0 Hz"
            table.warn_of_likeness("doppler", used, outcome)
        amplitude, cycles = self._gains()
        read, notes = table.described(self._columns, used)
        notes.insert(0, f"Read as {read}.")
        lines, directions = table.lines[self._real], np.hstack(list(self._directions()))
        return Rows(names, lines, time_s, cycles, doppler_hz, amplitude, delay_s, directions, notes)

    def _find(self, role: str) -> int | None:
        return self._table.likeliest(role, {*DEGREES, *SECONDS, "db", "linear"})

    def _required(self, role: str) -> int:
        return self._table.required(role) if (column := self._find(role)) is None else column

    def _gain_roles(self) -> tuple[str, ...]:
        """A gain and a phase, or real and imaginary parts, or one column of complex numbers."""
        table, parts = self._table, ("gain_real", "gain_imaginary")
        if {*parts} & table.given.keys():
            return parts
        if self._find("phase") is None or not table.candidates("gain"):
            if any(map(table.candidates, parts)) and "gain" not in table.given:
                return parts
            if any(map(_COMPLEX.fullmatch, table.columns[self._required("gain")])):
                return ("gain",)
            if self._find("phase") is None:
                raise LinksimError(
                    f"{table.path} has gains but no phases, without which paths cannot be added. "
                    f"Export them, or name their column in {SERIES}.columns.phase. Or add a column "
                    "phase_deg of zeros, and set phase_includes_propagation = false."
                )
        return "gain", "phase"

    def _names_and_times(self) -> tuple[list[str], np.ndarray]:
        """Without times the file is one instant, and then its rows need no ids."""
        table, columns, rows = self._table, self._columns, np.flatnonzero(self._real)
        varying = [c for c in table.unused(columns.values()) if len({*table.columns[c]}) > 1]
        if "time" in columns:
            times = column_times(table, columns["time"], self._cells[columns["time"]])
            time_s = times.seconds[rows]
            self._refuse(np.isnan(time_s), "time", "is empty")
        else:
            time_s = np.zeros(len(rows))
            timelike = _ROLES["time"].resembling(table.headings)
            if "time" not in table.given and set(varying) & set(timelike):
                table.required("time")
        if "id" in columns or time_s.any():
            ids = table.columns[self._required("id")]
            return [ids[row] for row in rows], time_s
        if varying and "id" not in table.given:
            warn(
                f"{table.path}: every row is taken as a path of one link at one instant, though "
                f"{table.names(varying)} varies. Name the column of times or ids in "
                f'{SERIES}.columns, or set columns.id to "none" to confirm this.'
            )
        return [f"path {row}" for row in rows], time_s

    def _gains(self) -> tuple[np.ndarray, np.ndarray]:
        """Amplitudes, and phases in cycles."""
        if "phase" in self._columns:
            return self._amplitudes(), self._degrees(["phase"], "phase_unit")[0] / 360
        if "gain" in self._columns:
            cells = np.array(self._cells[self._columns["gain"]])[self._real]
            gain = np.array([_complex(cell) for cell in cells])
            self._refuse(~(np.abs(gain) < 1e30), "gain", "is not a complex number")
        else:
            gain = self._numbers("gain_real") + 1j * self._numbers("gain_imaginary")
        return np.abs(gain), np.angle(gain) / (2 * np.pi)

    def _amplitudes(self) -> np.ndarray:
        gain, unit = self._numbers("gain"), self._unit("gain", {"linear": 1, "db": 1}, "gain_unit")
        name = self._table.headings[self._columns["gain"]].name
        if unit == "db":
            self._refuse(np.abs(gain) > 1000, "gain", "is beyond 1000 dB")
            return 10 ** ((-np.abs(gain) if "loss" in name else gain) / 20)
        to_db = f'if it is in dB, set {SERIES}.gain_unit to "db"'
        self._refuse(gain < 0, "gain", f"is negative: {to_db}")
        self._refuse((gain > 1) & ("loss" in name), "gain", f"is a loss: {to_db}")
        if "pow" not in name:
            return gain
        self._refuse(np.array([unit is None]), "gain", f"has no unit: set {SERIES}.gain_unit")
        return np.sqrt(gain)

    def _directions(self) -> np.ndarray:
        angles, stated = self._degrees([*_ANGLES], "angle_unit"), self._options.vertical_angle
        zenith = angles[2:] if stated == "zenith" else 90 - angles[2:]
        for role, values in zip(_ANGLES[2:], zenith, strict=True):
            fault = f"is out of range for {SERIES}.vertical_angle = {stated!r}"
            self._refuse(np.abs(values - 90) > 90.01, role, fault)
            heading = self._table.headings[self._columns[role]]
            if {"zenith", "elevation"} - {stated} <= set(heading.words):
                warn(f"{heading.text!r} is read as {stated}, as {SERIES}.vertical_angle says.")
        return direction(angles[:2], zenith)

    def _degrees(self, roles: list[str], key: str) -> np.ndarray:
        """Without a unit, values beyond 2π can only be degrees. Smaller ones could be either."""
        values = np.array([self._numbers(role) for role in roles])
        small = 0 < np.abs(values).max() < 6.3
        for row, role in zip(values, roles, strict=True):
            unit = self._unit(role, DEGREES, key)
            if unit is None and small:
                unit = self._table.layout.units.get(self._table.headings[self._columns[role]].name)
                fault = f"could be degrees or radians: set {SERIES}.{key}"
                self._refuse(np.array([unit is None]), role, fault)
            row *= DEGREES[unit or "deg"]
        return values

    def _unit(self, role: str, units: Mapping[str, object], key: str) -> str | None:
        return self._table.unit(self._columns[role], units, key, getattr(self._options, key))

    def _numbers(self, role: str) -> np.ndarray:
        column = self._columns[role]
        values = self._table.floats(column, self._cells[column])[self._real]
        self._refuse(np.isnan(values), role, "is empty")
        return values

    def _refuse(self, rows: np.ndarray, role: str, fault: str) -> None:
        if rows.any():
            table, line = self._table, self._table.lines[self._real][rows.argmax()]
            name = table.names([self._columns[role]])
            raise LinksimError(f"{table.path}, line {line}: {name} {fault}.")


def _complex(cell: str) -> complex:
    """As Python or MATLAB writes one, or NaN."""
    try:
        return complex(cell.replace(" ", "").replace("i", "j"))
    except ValueError:
        return complex("nan")
