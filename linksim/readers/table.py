"""A table of text or Parquet, with its columns found by their roles and read as numbers."""

import csv
import io
import itertools
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from linksim.errors import LinksimError, suggestion, warn
from linksim.readers.columns import FRAME, ColumnHeading, Roles, layout_of, named
from linksim.readers.files import (
    FileOptions,
    beginning,
    check_points,
    chunks,
    refuse_known,
    some_names,
)
from linksim.text import decode

# Limits like `MOST_POINTS`, for text and for Parquet.
LARGEST_BYTES, MOST_CELLS = 100e6, 40_000_000
MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none", "-"}

_TIDY = str.maketrans({"−": "-", "\xa0": "", "\u202f": "", "\u2009": "", "'": "", "’": ""})
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}
_DELIMITERS = ",;\t| "
# Titles and comments may fill this many lines above the headings: a judgement.
_HEADER_WITHIN = 100
_CUT = "Cut it to what you need."


def open_table(options: FileOptions, roles: Roles) -> "InputTable":
    read = _parquet if beginning(options.file).startswith(b"PAR1") else _delimited
    try:
        table = read(options, roles)
        if not len(table.lines):
            raise LinksimError(f"{options.file} has headings but no rows.")
    except LinksimError:
        refuse_known(options.file)
        raise
    return table


def _delimited(options: FileOptions, roles: Roles) -> "InputTable":
    path = options.file
    text = decode(b"".join(chunks(path, LARGEST_BYTES)), path, options.encoding)
    check_points(path, text.count("\n") - _HEADER_WITHIN, _CUT)
    delimiter, header_line, header = _find_header(text, {**roles, "frame": FRAME}, options)
    if not header:
        raise LinksimError(
            f"{path} has no row of headings that names its columns ({', '.join(roles)}). Add "
            f"one, or give the columns' names or numbers in {options.section}.columns."
        )
    repeats = layout_of({ColumnHeading.of(cell).name for cell in header}).repeats
    reader = _reader(text, delimiter)
    rows, lines = [], []
    try:
        for cells in reader:
            row = [cell.strip() for cell in cells]
            skipped = reader.line_num <= header_line or row == header or not any(row)
            if skipped or (row[0].startswith("#") and len(row) < len(header)):
                continue
            if any(row[len(header) :]) and not repeats:
                raise LinksimError(
                    f"{path}, line {reader.line_num}, has more cells than the {len(header)} "
                    "headings. A decimal comma needs quotes, or ; between the cells."
                )
            for part in _unfolded(row, len(header), repeats) if repeats else (row,):
                rows.append(part + [""] * (len(header) - len(part)))
                lines.append(reader.line_num)
    except csv.Error as error:
        start = lines[-1] + 1 if lines else header_line + 1
        raise LinksimError(f"{path}, from line {start}: {error}. Check its quotes.") from None
    check_points(path, len(rows), _CUT)
    if rows and not re.search(r"\d", "".join(rows[0]).replace("s2", "").replace("^2", "")):
        units, _ = rows.pop(0), lines.pop(0)
        header = [
            f"{name} ({unit.strip('[]()')})" if unit else name
            for name, unit in zip(header, units, strict=False)
        ]
    columns = [[row[column] for row in rows] for column in range(len(header))]
    return InputTable(options, roles, header, columns, np.array(lines), delimiter)


def _unfolded(row: list[str], width: int, repeats: int) -> Iterator[list[str]]:
    """The rows that one long row stands for, in which the last cells repeat for each time."""
    shared = width - repeats
    for first in range(shared, len(row), repeats):
        if any(cells := row[first : first + repeats]):
            yield row[:shared] + cells


def _reader(text: str, delimiter: str) -> Any:
    lines = (line.strip(" \n") + "\n" for line in io.StringIO(text))
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _find_header(text: str, roles: Roles, options: FileOptions) -> tuple[str, int, list[str]]:
    """The delimiter, line and cells of the row that names most roles, and is as wide as the next.

    If the columns are given by number, a file may have no headings: then they are made up.
    """
    start = "".join(itertools.islice(io.StringIO(text[:1_000_000]), _HEADER_WITHIN))
    given = options.columns
    numbered = any(name.isdecimal() for name in given.values())
    best: tuple[tuple[bool, int], str, int, list[str]] = (False, 1), ",", 0, []
    for delimiter in _DELIMITERS:
        reader = _reader(start, delimiter)
        try:
            rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader if any(row)]
        except csv.Error:
            continue
        for (line, row), (_, below) in zip(rows, [*rows[1:], *rows[-1:]], strict=True):
            numbers = sum(map(_is_number, row[:200]))
            if numbered and not best[3] and numbers > 2:
                return delimiter, line - 1, [f"column {i + 1}" for i in range(len(row))]
            if numbers > 2 and numbers > len(row[:200]) / 2 and best[0][0]:
                continue
            if delimiter == " " and row[0] == "#":
                row = row[1:]
            headings = [ColumnHeading.of(cell) for cell in row[:200]]
            found = {
                column
                for role, known in roles.items()
                for column in (
                    named(given[role], headings) if role in given else known.candidates(headings)
                )[:1]
                if not _is_number(row[column])
            }
            rank = len(found) > 1 and abs(len(row) - len(below)) < 2, len(found)
            if rank > best[0]:
                best = rank, delimiter, line, row
    return best[1:]


def _is_number(cell: str) -> bool:
    return re.fullmatch(r"[-+]?[\d.,]*\d([eE][-+]?\d+)?", cell) is not None


def _parquet(options: FileOptions, roles: Roles) -> "InputTable":
    """Rows are numbered from 1, where a text file has lines. Nested columns are left empty."""
    path = options.file
    try:
        import pyarrow as pa
        import pyarrow.parquet as pq
    except ImportError:
        raise LinksimError(
            f"{path} is Parquet, which needs the extra `parquet`. Run `pip install pyarrow`, or "
            "save the table as CSV."
        ) from None
    try:
        with path.open("rb") as file, pq.ParquetFile(file) as parquet:
            count = parquet.metadata.num_rows
            check_points(path, count, _CUT)
            if count * parquet.metadata.num_columns > MOST_CELLS:
                raise LinksimError(
                    f"{path} has more than the limit of {MOST_CELLS:,} cells. Drop some columns."
                )
            table = parquet.read(use_threads=False)
    except (pa.ArrowException, OSError) as error:
        raise LinksimError(f"{path} is a damaged Parquet file: {error}") from None
    header, columns = [], []
    for name, column in zip(table.column_names, table.columns, strict=True):
        header.append(f"{name} ({column.type.unit})" if pa.types.is_duration(column.type) else name)
        if pa.types.is_timestamp(column.type):
            # As UTC: a named time zone would need a database that Windows lacks.
            column = column.cast(pa.timestamp(column.type.unit))
        try:
            columns.append(column.cast(pa.string()).fill_null("").to_pylist())
        except pa.ArrowException:
            columns.append([""] * count)
    return InputTable(options, roles, header, columns, np.arange(1, count + 1), "")


@dataclass(eq=False)
class InputTable:
    """The text of a table by column, and the line of each row. Parquet has no `delimiter`.

    Whatever the file leaves open is refused or warned of, with the key that settles it.
    """

    options: FileOptions
    roles: Roles
    header: list[str]
    columns: list[list[str]]
    lines: np.ndarray
    delimiter: str

    def __post_init__(self) -> None:
        options = self.options
        self.path, self.section, self.given = options.file, options.section, options.columns
        self.headings = [ColumnHeading.of(text) for text in self.header]
        self.layout = layout_of({heading.name for heading in self.headings})

    def candidates(self, role: str) -> list[int]:
        """The columns that may hold this. A given name of "none" says that there is no such one."""
        if role not in self.given:
            found = self.roles[role].candidates(self.headings)
            usual = [c for c in found if self.headings[c].name in self.layout.prefers.split()]
            # A chosen x may not be the one that goes with the usual y.
            return usual if usual and not {"x", "y"} & self.given.keys() else found
        found = named(self.given[role], self.headings)
        if not found and self.given[role].lower() not in ("", "none"):
            hint = suggestion(self.given[role], [heading.text for heading in self.headings])
            raise LinksimError(
                f"{self.section}.columns.{role}: {self.path} has no column "
                f"{self.given[role]!r}. {hint}"
            )
        return found

    def likeliest(self, role: str, units: Iterable[str]) -> int | None:
        """The column of an optional role, which a loose likeness and a fitting unit may give."""
        if role in self.given or self.candidates(role):
            return self.optional(role)
        found = self.roles[role].loose(self.headings)
        found = [column for column in found if self.headings[column].unit in (None, *units)]
        if len(found) > 1:
            warn(
                f"{self.path}: {self.names(found)} could each be the {role}, and the first is "
                f"used. Choose with {self.section}.columns.{role}."
            )
        return found[0] if found else None

    def warn_of_likeness(self, role: str, used: Iterable[int], outcome: str) -> None:
        """For a role that is left without values, name the unused columns that look like it."""
        found = sorted({*self.roles[role].resembling(self.headings)} - {*used})
        if found and role not in self.given:
            warn(
                f"{self.path}: {self.names(found)} may hold the {role}, but is not used, so "
                f'{outcome}. Set {self.section}.columns.{role} to its name, or to "none".'
            )

    def unused(self, used: Iterable[int]) -> list[int]:
        return [c for c in sorted({*range(len(self.headings))} - {*used}) if self.headings[c].text]

    def described(self, columns: Mapping[str, int], used: Iterable[int]) -> tuple[str, list[str]]:
        """Which column had each role, and a note on any that were not `used`."""
        read = ", ".join(f"{role} from {self.names([c])}" for role, c in columns.items())
        unused = self.names(self.unused(used), len(self.headings))
        notes = [f"Columns left unused: {unused}."] if unused else []
        return f"{'CSV' if self.delimiter else 'Parquet'}, with {read}", notes

    def optional(self, role: str) -> int | None:
        found = self.candidates(role)
        if len(found) > 1:
            refuse_known(self.path)
            raise LinksimError(
                f"{self.path}: {self.names(found)} could each be the {role}. Choose with "
                f"{self.section}.columns.{role}."
            )
        return found[0] if found else None

    def required(self, role: str) -> int:
        if (column := self.optional(role)) is None:
            refuse_known(self.path)
            raise LinksimError(
                f"{self.path}: none of {self.names(list(range(len(self.headings))))} is known as "
                f"the {role}. Name its column with {self.section}.columns.{role}."
            )
        return column

    def names(self, columns: list[int], most: int = 20) -> str:
        return some_names((self.headings[column].text for column in columns), most)

    def unit(
        self, column: int, units: Mapping[str, object], key: str, given: str | None
    ) -> str | None:
        """The unit that the key gives, or else the heading."""
        unit = given or self.headings[column].unit
        if unit is not None and unit not in units:
            raise LinksimError(
                f"{self.path}: the unit of {self.names([column])} is not one of "
                f"{', '.join(units)}. Set {self.section}.{key}."
            )
        return unit

    def plain_numbers(self, columns: Iterable[int]) -> dict[int, list[str]]:
        """These columns' cells with a decimal point and no grouping. Other text is left alone."""
        cells, decimal = {column: self.columns[column] for column in columns}, self.options.decimal
        if "," not in (joined := "".join(map("".join, cells.values()))) and decimal != ",":
            if joined.isascii() and "'" not in joined:
                return cells
            decimal = "."
        cells = {c: [cell.translate(_TIDY) for cell in column] for c, column in cells.items()}
        mark = decimal or self._decimal_mark(cells)
        group = "," if mark == "." else "."

        def plain(cell: str) -> str:
            whole, point, fraction = cell.partition(mark)
            if _GROUPED[group].fullmatch(whole):
                whole = whole.replace(group, "")
            return f"{whole}.{fraction}" if point else whole

        return {column: list(map(plain, values)) for column, values in cells.items()}

    def floats(self, column: int, cells: list[str]) -> np.ndarray:
        """The numbers in a column's plain cells, with NaN where one is empty."""
        values = np.full(len(cells), np.nan)
        for index, cell in enumerate(cells):
            try:
                values[index] = value = float(cell)
                good = not abs(value) > 1e30 and "_" not in cell
            except ValueError:
                good = cell.lower() in MISSING
            if not good:
                raise LinksimError(
                    f"{self.path}, line {self.lines[index]}: {self.columns[column][index][:40]!r} "
                    f"under {self.names([column])} is not a finite number."
                )
        return values

    def _decimal_mark(self, cells: dict[int, list[str]]) -> str:
        """The mark that some cell proves, as 1,5 and 1.234,5 do and 1,234 does not."""
        proven: dict[str, tuple[int, str]] = {}
        doubtful: dict[str, tuple[int, str]] = {}
        for column in cells.values():
            for line, cell in zip(self.lines, column, strict=True):
                if match := re.fullmatch(r"[-+]?[\d.,]*([.,])\d*([eE][-+]?\d+)?", cell):
                    either = _GROUPED[match[1]].fullmatch(cell)
                    (doubtful if either else proven).setdefault(match[1], (line, cell))
                    if "," in cell and "." in cell:
                        return match[1]
        marks = proven.keys() | doubtful.keys()
        if "," not in marks:
            return "."
        # A spreadsheet may leave some cells with a point, which is harmless unless it could group.
        if not doubtful or (marks == {","} and (proven or self.delimiter == ";")):
            return ","
        line, cell = doubtful.get(",") or doubtful["."]
        raise LinksimError(
            f"{self.path}, line {line}: the mark in {cell!r} could be decimal or could group "
            f'thousands. Set {self.section}.decimal to "." or ",".'
        )
