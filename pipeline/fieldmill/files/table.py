"""Columns of numbers, by name or position, from a table of any format."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fieldmill.errors import Caution
from fieldmill.files import cells, dates, marks, names, summary_rows, units
from fieldmill.files.conversion import Converter, Gaps, Rows
from fieldmill.files.hints import BadHint, Hints
from fieldmill.files.reading import Column, Reading
from fieldmill.files.source import named
from fieldmill.wording import nearest
from fieldmill_engine.domains.base import AXES
from fieldmill_engine.numerics.arrays import Array

Header = tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Columns(Mapping[str, Array]):
    """Arrays of one length, which remember the line that each row came from."""

    arrays: dict[str, Array]
    lines: Array
    reading: Reading

    def where(self, row: int) -> str:
        """For a message, as in "wells.csv, line 17"."""
        return f"{self.reading.file}, {self.reading.line} {self.lines[row]}"

    def __getitem__(self, key: str) -> Array:
        return self.arrays[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self.arrays)

    def __len__(self) -> int:
        return len(self.arrays)


class Record(NamedTuple):
    """One row of a table whose columns are frequencies, or its last if it has too few."""

    at: Array
    cells: Sequence[str]
    line: int
    among: int
    """How many records there are."""


class DataTable(ABC):
    """Only the columns that are asked for need to hold numbers."""

    label: str
    hints: Hints
    line = "line"
    """What messages call a row."""
    placing = ""
    """How this format gives places, other than in columns."""
    _headers: list[Header]
    """Each line that may name the columns, the likeliest first."""
    _positions: list[int]
    _units: Header = ()
    _notation: cells.Notation

    @property
    def names(self) -> Header:
        """The header as it is written, by position. Empty if there is none."""
        header = self._headers[0] if self._headers else ()
        return tuple(header[j] for j in self._positions if j < len(header))

    @property
    def width(self) -> int:
        return len(self._positions)

    def has(self, name: str) -> bool:
        return any(self._matches(header, name) for header in self._headers)

    def bins(self) -> dict[int, float]:
        """The columns that are headed by a number, such as a frequency: by position from 1."""
        headed = {j: name for j, name in enumerate(self.names, start=1) if cells.is_number(name)}
        if list(headed.values()) == [str(n) for n in range(len(headed))]:
            return {}  # A data frame's columns without names.
        return {j: cells.value_of(name) for j, name in headed.items()}

    def record(self, number: int) -> Columns:
        """The row of this number from 1, as `value`, with the frequency of each as `at`."""
        with named(self.label):
            at, given, line, among = self._record(max(number - 1, 0))
            if not 1 <= number <= among:
                raise BadHint("row", f"must be from 1 to {among}, the number of records")
            given = ["" if cell.strip().casefold() in self.hints.words else cell for cell in given]
            try:
                values = cells.to_numbers(given, self._notation)
            except cells.BadCell as error:
                raise ValueError(f"{self.line} {line}, at {at[error.index]:g}: {error}") from None
            gone = [*self.hints.numbers, *[999] * (self.hints.missing != ())]
            if (np.isnan(values) | marks.equal_to(values, gone)).any():
                raise ValueError(
                    f"{self.line} {line}: has missing values, or the 999 that buoys write for "
                    "them. Choose another row"
                )
            if found := marks.unexplained(values, self.hints):
                raise ValueError(f"{self.line} {line}: {found[1]}")
        columns = {"at": Column.of("frequency", at), "value": Column.of(f"row {number}", values)}
        reading = Reading(self.label, columns, len(at), {}, "band", self.line)
        return Columns({"at": at, "value": values}, np.full(len(at), line), reading)

    def _record(self, index: int) -> Record:
        bins = self.bins()
        rows = self._rows([self._positions[j - 1] for j in bins], None)
        index = min(index, len(rows.lines) - 1)
        given = [str(column[index]) for column in rows.columns]
        return Record(np.array([*bins.values()]), given, int(rows.lines[index]), len(rows.lines))

    def undoubted(self, is_header: Callable[[list[list[str]]], bool | None]) -> "DataTable":
        """If its first row may be a header of numbers, `is_header` can tell from those below."""
        return self

    def having(self, wanted: Collection[object]) -> "DataTable":
        """This table, or its transpose if only that has some of these names or axes."""

        def found(table: DataTable) -> bool:
            axes = set(map(names.axis_named, table.names)) - {None}
            return any(name in axes or table.has(name) for name in wanted if isinstance(name, str))

        other = None if found(self) else self.transposed()
        return other if other and found(other) else self

    def locate(
        self,
        axes: Collection[str],
        taken: Collection[object] = (),
        geographic: bool | None = None,
        needed: bool = False,
    ) -> dict[str, str]:
        """As `names.locate`, among the columns that are not `taken` for something else."""
        found: list[dict[str, str]] = [{}]
        with named(self.label):
            for header in self._headers:
                used = {j for n in taken if isinstance(n, str) for j in self._matches(header, n)}
                free = [name for j, name in enumerate(header) if j not in used]
                found.append(names.locate(free, axes, geographic, needed))
        return max(found, key=len)

    def numbers(
        self,
        wanted: Mapping[str, str | int],
        values: Collection[str] | None = None,
        gaps: Gaps = "refuse",
    ) -> Columns:
        """For each key, the column of that name, or at that position counted from 1.

        `values` are the keys of what was measured, by default all. The other columns say where, and
        `time` among them may hold dates. A row without a value is refused, dropped or kept with
        NaN. One that the user's `missing` marks is not refused.
        """
        values = wanted.keys() if values is None else values
        with named(self.label):
            given = [column for column in wanted.values() if isinstance(column, str)]
            found = [sum(bool(self._matches(each, n)) for n in given) for each in self._headers]
            header = self._headers[found.index(max(found))] if found else ()
            places = {key: self._find(header, column) for key, column in wanted.items()}
            self._refuse_rows_as_columns(list(wanted.values()))
            titles = {
                key: header[j] if j < len(header) and header[j] else str(wanted[key])
                for key, j in places.items()
            }
            timed = "time" in wanted.keys() - set(values)
            partner = _other_half(header, places["time"]) if timed else []
            rows = self._rows([*places.values(), *partner], header if given else None)
            columns = dict(zip(wanted, rows.columns, strict=False))
            if partner:
                columns["time"] = dates.joined(columns["time"], rows.columns[-1])
            converter = Converter(self.hints, self._notation, self.line, rows, titles, values)
            arrays, lines, used = converter.convert(columns, gaps)
        if values and summary_rows.ends_with_means(list(arrays.values())):
            warnings.warn(
                f"{self.label}, {self.line} {lines[-1]}: holds the means of the rows above, and is "
                "used as data. Remove it if it only sums them up.",
                Caution,
                stacklevel=2,
            )
        described = {
            key: Column.of(
                titles[key] if titles[key] in header else f"column {titles[key]}",
                array,
                self._unit(key, titles[key], places[key], array) if key in AXES else None,
            )
            for key, array in arrays.items()
        }
        reading = Reading(self.label, described, used, rows.left_out, line=self.line)
        return Columns(arrays, lines, reading)

    @abstractmethod
    def first_rows(self, count: int) -> list[list[str]]:
        """The cells of the first rows of data, by position."""

    @abstractmethod
    def transposed(self) -> "DataTable | None":
        """The table with its rows as columns, if it has few rows. Their labels are its header."""

    @abstractmethod
    def _rows(self, places: list[int], header: Header | None) -> Rows:
        """`header` is the one in which names were found."""

    def _matches(self, header: Header, name: str) -> list[int]:
        return names.matches(header, name)

    def _find(self, header: Header, column: str | int) -> int:
        if not isinstance(column, str):
            if not 1 <= column <= self.width:
                raise ValueError(
                    f"has no column {column}, only {self.width}. Count from 1, and part the "
                    "columns by commas, semicolons, tabs or spaces"
                )
            return self._positions[column - 1]
        if not header:
            raise ValueError(
                f"has no header that names {column!r}. Add one, or give the column's position"
            )
        found = self._matches(header, column)
        if not found:
            raise ValueError(f"has no column {column!r}. {nearest(column, header[:50], 'columns')}")
        if len(found) > 1:
            raise ValueError(f"the header names column {column} twice. Rename one")
        return found[0]

    def _refuse_rows_as_columns(self, columns: list[str | int]) -> None:
        count = len(columns)
        if self.names or set(columns) != {*range(1, count + 1)} or self.width <= max(count, 3):
            return
        rows = self.first_rows(count + 1)
        if len(rows) == count and all(cells.is_number(cell) for row in rows for cell in row):
            raise ValueError(
                f"has {self.width} columns and only {count} rows, so it seems to lie in rows. If "
                "so, put a name before each row. If not, put names above the columns"
            )

    def _unit(self, axis: str, name: str, place: int, values: Array) -> str | None:
        below = units.unit_along(axis, self._units[place]) if place < len(self._units) else None
        unit = below or names.unit_named(name, axis)
        return unit if values.dtype.kind == "f" and units.can_be(unit, values) else None


def _other_half(header: Header, place: int) -> list[int]:
    """Where a date and a time of day have a column each, the one that is not at `place`."""
    halves = [j for name in ("date", "time") for j in names.matches(header, name)]
    return [j for j in halves if j != place] if len(halves) == 2 and place in halves else []
