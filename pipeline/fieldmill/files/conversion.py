"""From a table's cells to numbers: which rows are data, and which cells hold none."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from fieldmill.files import cells, dates, marks, summary_rows
from fieldmill.files.hints import Hints
from fieldmill.files.reading import LeftOut
from fieldmill.wording import nearest
from fieldmill_engine.numerics.arrays import Array

Gaps = Literal["refuse", "drop", "keep"]


@dataclass
class Rows:
    """The cells of some columns, as a format holds them: numbers, dates or text."""

    lines: Array
    columns: list[Array]
    labels: dict[int, str] = field(default_factory=dict)
    """By row, labels such as Total."""
    left_out: dict[str, LeftOut] = field(default_factory=dict)


@dataclass
class Converter:
    """Turns cells into numbers, and decides which rows are data."""

    hints: Hints
    notation: cells.Notation
    line: str
    rows: Rows
    titles: Mapping[str, str]
    values: Collection[str]

    def convert(
        self, columns: Mapping[str, Array], gaps: Gaps
    ) -> tuple[dict[str, Array], Array, int]:
        """The arrays, the line of each row, and how many rows have a value."""
        end = self._data_rows(columns)
        lines = self.rows.lines[:end]
        self._count("summing up the rest", self.rows.lines[end:])
        arrays, marked = {}, {}
        for key, column in columns.items():
            arrays[key], marked[key] = self._screened(key, column[:end])

        absent = {key: np.isnan(array) for key, array in arrays.items()}
        empty = np.full(end, bool(self.values))
        for key in self.values:
            empty &= absent[key]
        excused = np.any([*marked.values(), empty & (gaps != "refuse")], axis=0)
        for key in arrays:
            if (key not in self.values or gaps == "refuse") and (absent[key] & ~excused).any():
                row = int((absent[key] & ~excused).argmax())
                shown = repr(text) if (text := str(columns[key][row]).strip()) else "an empty cell"
                raise self._error(key, row, f"{shown} is no value. Fill it, or remove that row")
        placeless = np.any([empty & False, *(absent[k] for k in arrays if k not in self.values)], 0)
        unused = empty | placeless if gaps == "keep" else excused
        if unused.all():
            shown = ", ".join(self.titles[key] for key in list(self.values or arrays)[:4])
            raise ValueError(f"every value of {shown} is empty or missing. Check the column")
        self._count("without a value", lines[unused & ~placeless])
        self._count("without a place", lines[unused & placeless])
        kept = ~(placeless if gaps == "keep" else unused)
        return (
            {key: array[kept] for key, array in arrays.items()},
            lines[kept],
            int((~unused).sum()),
        )

    def _count(self, reason: str, lines: Array) -> None:
        if len(lines):
            self.rows.left_out[reason] = LeftOut.of(lines)

    def _error(self, key: str, row: int, message: object) -> ValueError:
        where = f"{self.line} {self.rows.lines[row]}, column {self.titles[key]}"
        return ValueError(f"{where}: {message}")

    def _data_rows(self, columns: Mapping[str, Array]) -> int:
        count, labels = len(self.rows.lines), self.rows.labels
        first = summary_rows.footer_start(labels, count)
        checked = columns if first < count else {}
        above = {key: self._numbers(key, column[:first])[0] for key, column in checked.items()}
        above = {key: array for key, array in above.items() if array.dtype.kind == "f"}
        above = {k: each[~marks.equal_to(each, self.hints.numbers)] for k, each in above.items()}
        footer = [[str(cell) for cell in columns[key][first:]] for key in above]
        try:
            return summary_rows.data_rows(labels, list(above.values()), footer, count)
        except cells.BadCell as error:
            raise ValueError(f"{self.line} {self.rows.lines[error.index]} {error}") from None

    def _numbers(self, key: str, column: Array) -> tuple[Array, Array]:
        """Numbers or dates, and where the user's words for no data stood."""
        timed, words = key == "time" and key not in self.values, self.hints.words
        marked = np.zeros(len(column), bool)
        if column.dtype.kind in "mM" and timed:
            return column.astype(f"{column.dtype.kind}8[us]"), marked
        compact = timed and "date" in self.titles[key].lower()
        if column.dtype.kind in "iuf" and not (compact or np.isinf(column).any()):
            return column.astype(float), np.isnan(column) & ("nan" in words)
        text: Any = column if column.dtype.kind == "T" else [str(cell) for cell in column]
        if words:
            marked = np.array([cell.strip().casefold() in words for cell in text], bool)
            text = ["" if gone else cell for cell, gone in zip(text, marked, strict=True)]
        if self.hints.classes and key in self.values:
            text = [self._class_number(key, row, cell) for row, cell in enumerate(text)]
        try:
            if timed and dates.are_dates(text, compact):
                return dates.to_dates(text, self.hints.dayfirst), marked
            return cells.to_numbers(text, self.notation), marked
        except cells.BadCell as error:
            raise self._error(key, error.index, error) from None

    def _class_number(self, key: str, row: int, cell: str) -> str:
        known, word = [name.casefold() for name in self.hints.classes], cell.strip()
        if word.casefold() in known:
            return str(known.index(word.casefold()))
        if cells.is_word(word):
            guess = nearest(word, self.hints.classes, "classes")
            raise self._error(key, row, f"the rule has no class {word!r}. {guess}")
        return cell

    def _screened(self, key: str, column: Array) -> tuple[Array, Array]:
        """With NaN for the user's marks, and where those were. Refuses any other mark."""
        array, marked = self._numbers(key, column)
        if array.dtype.kind != "f":
            return array, marked
        stated: Sequence[float] = self.hints.numbers
        if key not in self.values:  # With `missing = 0`, x = 0 is still a place.
            rest = array[~marks.equal_to(array, stated)]
            stated = [mark for mark in stated if marks.suspect(np.r_[rest, mark]) == mark]
        marked |= marks.equal_to(array, stated)
        array[marked] = np.nan
        if found := marks.unexplained(array, self.hints, positive=key in self.values):
            raise self._error(key, *found)
        return array, marked
