"""Columns of numbers, by name or position, from a table in a file or in memory."""

import re
import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any, Literal

import numpy as np

from fieldmill.files import cells, dialect, workbook
from fieldmill.files.source import MOST_MIB, label_of, named, path_of
from fieldmill.text import decode, read_bytes
from fieldmill.wording import nearest
from fieldmill_engine.numerics.arrays import Array

_UNITS = re.compile(r"\s*[(\[].*[)\]]$")
_SUMMARY = re.compile(r"(?i)((grand|sub) ?)?(totals?|sum|summe|gesamt|mean|average):?")


@dataclass(frozen=True, eq=False)
class Columns(Mapping[str, Array]):
    """Arrays of one length, which remember the line that each row came from."""

    arrays: dict[str, Array]
    lines: Array
    place: str

    def where(self, row: int) -> str:
        """For a message, as in "wells.csv, line 17"."""
        return f"{self.place} {self.lines[row]}"

    def __getitem__(self, key: str) -> Array:
        return self.arrays[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self.arrays)

    def __len__(self) -> int:
        return len(self.arrays)


class DataTable(ABC):
    """Only the columns that are asked for need to hold numbers."""

    label: str
    _row = "line"
    _headers: list[tuple[str, ...]]
    """Each line that may name the columns, the likeliest first."""
    _positions: list[int]

    @property
    def names(self) -> tuple[str, ...]:
        """The header as it is written, by position. Empty if there is none."""
        header = self._headers[0] if self._headers else ()
        return tuple(header[j] for j in self._positions if j < len(header))

    @property
    def width(self) -> int:
        return len(self._positions)

    def has(self, name: str) -> bool:
        return any(_matches(header, name) for header in self._headers)

    def bins(self) -> dict[int, float]:
        """The columns that are headed by a number, such as a frequency: by position from 1."""
        headed = {j: name for j, name in enumerate(self.names, start=1) if cells.is_number(name)}
        if list(headed.values()) == [str(n) for n in range(len(headed))]:
            return {}  # A data frame's columns without names.
        return {j: cells.value_of(name) for j, name in headed.items()}

    def numbers(
        self, wanted: Mapping[str, str | int], missing: Literal["refuse", "keep"] = "refuse"
    ) -> Columns:
        """For each key, the column of that name, or at that position counted from 1.

        A missing value is refused, or kept as NaN. No row is left out.
        """
        with named(self.label):
            names = [column for column in wanted.values() if isinstance(column, str)]
            found = [sum(bool(_matches(each, name)) for name in names) for each in self._headers]
            header = self._headers[found.index(max(found))] if found else ()
            places = [self._find(header, column) for column in wanted.values()]
            lines, columns = self._columns(places, header if names else None)
            arrays = {}
            for key, j, column in zip(wanted, places, columns, strict=True):
                try:
                    arrays[key] = self._convert(column)
                    if missing == "refuse" and np.isnan(arrays[key]).any():
                        row = int(np.isnan(arrays[key]).argmax())
                        shown = (
                            repr(text) if (text := str(column[row]).strip()) else "an empty cell"
                        )
                        raise cells.BadCell(
                            row, f"{shown} is no value. Fill it, or remove that row"
                        )
                except cells.BadCell as error:
                    name = header[j] if j < len(header) and header[j] else wanted[key]
                    where = f"{self._row} {lines[error.index]}, column {name}"
                    raise ValueError(f"{where}: {error}") from None
        return Columns(arrays, np.asarray(lines), f"{self.label}, {self._row}")

    def _find(self, header: tuple[str, ...], column: str | int) -> int:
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
        found = _matches(header, column)
        if not found:
            raise ValueError(f"has no column {column!r}. {nearest(column, header[:50], 'columns')}")
        if len(found) > 1:
            raise ValueError(f"the header names column {column} twice. Rename one")
        return found[0]

    @abstractmethod
    def _columns(
        self, places: list[int], header: tuple[str, ...] | None
    ) -> tuple[Sequence[int], list[Any]]:
        """The number of each row, and the cells of these columns."""

    @abstractmethod
    def _convert(self, column: Any) -> Array: ...


def _matches(header: Sequence[str], name: str) -> list[int]:
    """In any letter case, and failing that, without units such as "depth (m)"."""

    def folded(text: str) -> str:
        return " ".join(unicodedata.normalize("NFKC", text).casefold().split())

    exact = [j for j, each in enumerate(header) if folded(each) == folded(name)]
    return exact or [
        j for j, each in enumerate(header) if folded(_UNITS.sub("", each)) == folded(name)
    ]


class _TextTable(DataTable):
    def __init__(self, label: str, text: str, sheet: bool = False) -> None:
        if "\0" in text.rstrip("\0"):
            raise ValueError("is not a text table or an xlsx workbook. Save it as CSV")
        self.label, self._row = label, "row" if sheet else "line"
        self._lines = list(dialect.lines_of(text.rstrip("\0\x1a")))
        self._dialect = found = dialect.detect(self._lines, *["\t"] * sheet)
        self._marks = cells.decimal_marks(chain.from_iterable(found.sample))

        # The last line above the data is the likeliest header, unless it only gives units.
        headings = [each for each in reversed(found.headings) if each.fits]
        headings.sort(key=lambda each: (each.line.comment, _gives_units(each.names)))
        plain = [each for each in found.headings if not each.line.comment]
        self._misfit = None
        if not headings and plain and len(plain[-1].names) > 1:
            headings, self._misfit = [plain[-1]], plain[-1]
        self._headings, self._headers = headings, [each.names for each in headings]

        # A spreadsheet's table need not begin in its first column.
        header = self._headers[0] if headings and not self._misfit else ()
        self._positions = [
            j
            for j in range(max(found.width, len(header)))
            if any(header[j : j + 1]) or any(row[j].strip() for row in found.sample)
        ]

    def _columns(
        self, places: list[int], header: tuple[str, ...] | None
    ) -> tuple[Sequence[int], list[Any]]:
        found = self._dialect
        start, width, model = found.start, found.width, "each other row"
        # Above columns parted by spaces, any title looks like a header of the wrong width.
        if self._headings and (header or not self._misfit or found.delimiter != dialect.SPACE):
            heading = self._headings[self._headers.index(header) if header else 0]
            width, model = len(heading.names), f"the header on line {heading.line.number}"
            below = [
                each.line.number
                for each in found.headings
                if each.line.number > heading.line.number
                and not (each.line.comment or _gives_units(each.names))
            ]
            if below:
                raise ValueError(
                    f"{self._row} {below[0]} is below the header and holds no numbers. Mend it, or "
                    "start it with # if it gives units or a note"
                )

        numbers: list[int] = []
        columns: list[list[str]] = [[] for _ in places]
        for line in self._lines:
            if line.number < start or line.comment:
                continue
            row = dialect.split(line, found.delimiter)
            if len(row) != width and (len(row) < width or dialect.filled(row) > width):
                count = min(len(row), max(width, dialect.filled(row)))
                raise ValueError(
                    f"{self._row} {line.number} has {count} cells, where {model} has {width}. "
                    "Mend it, or start with # any line that is neither header nor data"
                )
            numbers.append(line.number)
            for column, j in zip(columns, places, strict=True):
                column.append(row[j])
        if not numbers:
            raise ValueError("has no rows of numbers below its header. Check the file's content")
        if _SUMMARY.fullmatch(last := next(cell for cell in row if cell.strip()).strip()):
            raise ValueError(
                f"{self._row} {numbers[-1]} begins with {last!r}, so it seems to sum up the rest. "
                "Remove it, start it with #, or rename it if it is data"
            )
        return numbers, list(columns)

    def _convert(self, column: list[str]) -> Array:
        # Semicolons are what spreadsheets write where the comma is the decimal mark.
        commas = self._dialect.delimiter == ";" and any("," in cell for cell in column)
        return cells.to_numbers(column, self._marks, "," if commas else ".")


def _gives_units(names: Sequence[str]) -> bool:
    return all(_UNITS.fullmatch(name) or name in ("", "-") for name in names)


class _MemoryTable(DataTable):
    _row = "row"

    def __init__(self, data: Any) -> None:
        self.label, self._headers = label_of(data), []
        if isinstance(data, np.ndarray) and data.dtype.names:
            data = {name: data[name] for name in data.dtype.names}
        if hasattr(data, "variables"):  # A Dataset, whose coordinates are columns too.
            data = {name: data[name] for name in (*data.coords, *data.data_vars)}
        if isinstance(data, Mapping) or hasattr(data, "columns"):
            self._headers = [tuple(str(name) for name, _ in data.items())]
            self._data = [column for _, column in data.items()]
        else:
            rows = np.asarray(data, None if hasattr(data, "dtype") else object)
            if rows.ndim not in (1, 2) or not rows.size:
                raise ValueError("is no table. Give a file's path, or columns of numbers by name")
            self._data = list(rows.reshape(len(rows), -1).T)
        self._positions = list(range(len(self._data)))

    def _columns(
        self, places: list[int], header: tuple[str, ...] | None
    ) -> tuple[Sequence[int], list[Any]]:
        columns = []
        for j in places:
            given = self._data[j]
            column = np.asarray(given, None if hasattr(given, "dtype") else object)
            if np.ma.is_masked(given):
                column = given.astype(float).filled(np.nan)
            name = self.names[j] if self.names else j + 1
            if column.ndim != 1 or not column.size:
                raise ValueError(f"column {name} must be a list of numbers")
            columns.append(column)
            if len(column) != len(columns[0]):
                raise ValueError(
                    f"column {name} has {len(column)} values and another {len(columns[0])}. "
                    "Make them equally long"
                )
        return range(1, 1 + max(map(len, columns), default=0)), columns

    def _convert(self, column: Array) -> Array:
        if column.dtype.kind in "iuf" and not np.isinf(column).any():
            return column.astype(float)
        return cells.to_numbers([str(value) for value in column], set())


def read_table(source: Any, folder: Path | None = None) -> DataTable:
    """From a path, which is relative to `folder`, or from columns, a DataFrame or an array."""
    label, path = label_of(source), path_of(source, folder)
    with named(label):
        if path is None:
            return _MemoryTable(source)
        path, sheet = workbook.part_sheet(path)
        data = read_bytes(path, MOST_MIB)
        if workbook.is_workbook(data):
            return _TextTable(label, workbook.as_text(data, sheet), sheet=True)
        return _TextTable(label, decode(data, legacy=True))
