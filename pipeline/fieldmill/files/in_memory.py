"""A table whose columns are already apart: a dict, a DataFrame, an array, or a parsed file."""

from collections.abc import Mapping, Sequence
from itertools import chain
from typing import Any

import numpy as np

from fieldmill.files import cells, summary_rows
from fieldmill.files.conversion import Rows
from fieldmill.files.hints import Hints
from fieldmill.files.table import DataTable, Header
from fieldmill_engine.numerics.arrays import Array

MOST_TRANSPOSED_ROWS = 50


class ColumnTable(DataTable):
    def __init__(
        self,
        label: str,
        hints: Hints,
        header: Header,
        columns: Sequence[Any],
        *,
        width: int | None = None,
        line: str = "row",
        lines: Sequence[int] | None = None,
    ) -> None:
        """Columns beyond `width`, such as an index, have names but no positions."""
        self.label, self.hints, self.line = label, hints, line
        self._headers, self._columns, self._lines = [header] * bool(header), columns, lines
        self._positions = list(range(len(columns) if width is None else width))
        given = (self._sample(j, slice(200)) for j in self._positions[:200] if self._is_text(j))
        seen = cells.decimal_marks(chain.from_iterable(given))
        self._notation = cells.Notation(seen, stated=hints.decimal)

    def first_rows(self, count: int) -> list[list[str]]:
        columns = (self._sample(j, slice(count)) for j in self._positions)
        return [list(row) for row in zip(*columns, strict=False)]

    def transposed(self) -> DataTable | None:
        rows = [] if self.names else self.first_rows(MOST_TRANSPOSED_ROWS + 1)
        return transpose(self, rows, "column")

    def _is_text(self, place: int) -> bool:
        column = self._columns[place]
        if hasattr(column, "dtype"):
            return column.dtype.kind in "OUT"
        return isinstance(column, list | tuple) and any(isinstance(c, str) for c in column[:200])

    def _sample(self, place: int, rows: slice) -> list[str]:
        column = self._columns[place]
        column = column if isinstance(column, list | tuple) else np.asarray(column).flat
        return [str(cell) for cell in column[rows]]

    def _rows(self, places: list[int], header: Header | None) -> Rows:
        columns = [self._array(j) for j in places]
        count = len(columns[0])
        for j, column in zip(places, columns, strict=True):
            if len(column) != count:
                raise ValueError(
                    f"column {self._name(j)} has {len(column)} values and another {count}. "
                    "Make them equally long"
                )
        texts = [j for j in range(len(self._columns)) if self._is_text(j)]
        ends = (
            self._sample(j, slice(max(count - summary_rows.MOST_ROWS, 0), count)) for j in texts
        )
        labels = summary_rows.labels_at_end(list(zip(*ends, strict=False)), count) if texts else {}
        lines = np.arange(1, count + 1) if self._lines is None else np.array(self._lines)
        return Rows(lines, columns, labels)

    def _name(self, place: int) -> str | int:
        return self._headers[0][place] if self._headers else place + 1

    def _array(self, place: int) -> Array:
        given = self._columns[place]
        if isinstance(given, np.flatiter):
            return given.copy()
        column = np.asarray(given, None if hasattr(given, "dtype") else object)
        if np.ma.is_masked(given):
            column = given.astype(float).filled(np.nan)
        if column.ndim != 1 or not column.size:
            raise ValueError(f"column {self._name(place)} must be a list of numbers")
        return column


def transpose(table: DataTable, rows: list[list[str]], line: str) -> DataTable | None:
    """A table of these rows as columns. Words at their start are the names."""
    if not 0 < len(rows) <= MOST_TRANSPOSED_ROWS or len(rows[0]) < 2:
        return None
    labelled = int(all(cells.is_word(row[0]) or not row[0].strip() for row in rows))
    header = tuple(row[0].strip() for row in rows) if labelled else ()
    columns, lines = [row[labelled:] for row in rows], range(1 + labelled, 1 + len(rows[0]))
    return ColumnTable(table.label, table.hints, header, columns, line=line, lines=lines)


def table_of(data: Any, label: str, hints: Hints) -> DataTable:
    if isinstance(data, np.ndarray) and data.dtype.names:
        data = {name: data[name] for name in data.dtype.names}
    if hasattr(data, "variables"):  # A Dataset, whose coordinates are columns too.
        data = {name: data[name] for name in (*data.coords, *data.data_vars)}
    if isinstance(data, Mapping) or hasattr(data, "columns"):
        items = [(str(name), column) for name, column in data.items()]
        width, index = len(items), getattr(data, "index", None)
        for name in getattr(index, "names", ()):
            if index is not None and isinstance(name, str) and name not in data:
                items.append((name, index.get_level_values(name)))
        header, columns = tuple(name for name, _ in items), [column for _, column in items]
        return ColumnTable(label, hints, header, columns, width=width)
    rows = np.asanyarray(data, None if hasattr(data, "dtype") else object)
    if rows.ndim not in (1, 2) or not rows.size:
        raise ValueError("is no table. Give a file's path, or columns of numbers by name")
    return ColumnTable(label, hints, (), list(rows.reshape(len(rows), -1).T))
