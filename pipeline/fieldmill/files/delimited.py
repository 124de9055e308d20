"""Text tables whose cells are parted by commas, semicolons, tabs, bars or spaces."""

import copy
import re
import warnings
from array import array
from collections import deque
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import replace
from itertools import chain, islice

import numpy as np

from fieldmill.errors import Caution
from fieldmill.files import cells, dialect, in_memory, names, summary_rows
from fieldmill.files.conversion import Rows
from fieldmill.files.dialect import Heading
from fieldmill.files.hints import Hints
from fieldmill.files.lines import SPACE, STAMPED, Line, filled, lines_of, split
from fieldmill.files.reading import LeftOut
from fieldmill.files.source import InputFile
from fieldmill.files.table import DataTable, Header
from fieldmill_engine.numerics.arrays import Array

_BLOCK = 2**14
_TIGHT_MARK = re.compile(r'\s*"?[#%!][^\s#%!]')


def read(file: InputFile, hints: Hints) -> DataTable:
    return TextTable(file.label, file.table_text(), hints)


class TextTable(DataTable):
    _counting_line: Line | None = None
    """The first row, if it could as well be the header 0, 1, 2 of a data frame without names."""

    def __init__(
        self,
        label: str,
        text: str,
        hints: Hints,
        delimiters: Sequence[str] = dialect.DELIMITERS,
        first: int = 1,
        header: Header = (),
    ) -> None:
        """With a `header`, every line from the `first` is data."""
        self.label, self.hints = label, hints
        self._text, self._first, self._marks_are_names = text, first, False
        try:
            self._dialect = dialect.detect(self._lines, delimiters)
        except dialect.NoNumbers:  # The rows may be named #1, #2 and so on.
            self._marks_are_names = True
            self._dialect = dialect.detect(self._lines, delimiters)
        seen = cells.decimal_marks(chain.from_iterable(self._dialect.sample))
        self._notation = cells.Notation(seen, self._dialect.delimiter, hints.decimal)
        self._choose_headers()
        if header:
            self._settle(Line(first - 1, ""), True, header)
        elif not self.names:
            self._doubt_first_row()

    def undoubted(self, is_header: Callable[[list[list[str]]], bool | None]) -> DataTable:
        verdict = is_header(self.first_rows(_BLOCK)[1:]) if self._counting_line else None
        if verdict is None or not self._counting_line:
            return self
        table = copy.copy(self)
        table._settle(self._counting_line, verdict)  # noqa: SLF001
        return table

    def having(self, wanted: Collection[object]) -> DataTable:
        if self._counting_line and any(isinstance(n, str) and n.isdecimal() for n in wanted):
            return self.undoubted(lambda _: True)
        return super().having(wanted)

    def _settle(self, line: Line, is_header: bool, header: Header = ()) -> None:
        """A header names the columns, by its own cells or by `header`. The data begins below."""
        self._counting_line = None
        if is_header:
            header = header or tuple(cell.strip() for cell in self._cells(line))
            heading = Heading(line, header[: filled(header)], True)
            self._dialect = replace(self._dialect, headings=(heading,), start=line.number + 1)
            self._choose_headers()

    def first_rows(self, count: int) -> list[list[str]]:
        rows = map(self._cells, islice(self._data(), count))
        return [[row[j] if j < len(row) else "" for j in self._positions] for row in rows]

    def transposed(self) -> DataTable | None:
        plain = (line for line in self._lines() if not line.comment)
        lines = list(islice(plain, in_memory.MOST_TRANSPOSED_ROWS + 1))
        rows = [self._cells(line) for line in lines if line.number >= self._dialect.start]
        width = max(map(filled, rows), default=0)
        above = [self._cells(line) for line in lines[: len(lines) - len(rows)]]
        rows = [row for row in above if filled(row) == width] + rows
        if len(lines) > in_memory.MOST_TRANSPOSED_ROWS or any(len(row) < width for row in rows):
            return None
        return in_memory.transpose(self, [row[:width] for row in rows], "cell")

    def _lines(self) -> Iterator[Line]:
        lines = lines_of(self._text, self._first)
        if not self._marks_are_names:
            return lines
        return (Line(x.number, x.comment) if _TIGHT_MARK.match(x.comment) else x for x in lines)

    def _data(self) -> Iterator[Line]:
        return (x for x in self._lines() if x.number >= self._dialect.start and not x.comment)

    def _cells(self, line: Line) -> list[str]:
        return split(line.text, self._dialect.delimiter)

    def _choose_headers(self) -> None:
        found = self._dialect
        # The last line above the data is the likeliest header, unless it only gives units.
        headings = [each for each in reversed(found.headings) if each.fits]
        headings.sort(key=lambda h: (_may_be_a_title(h), h.gives_units, bool(h.line.comment)))
        plain = [each for each in found.headings if not (each.line.comment or each.gives_units)]
        sure = [each for each in headings if not (_may_be_a_title(each) or each.gives_units)]
        self._misfit = not sure and bool(plain) and not plain[-1].fits and len(plain[-1].names) > 1
        self._headings = [plain[-1], *headings] if self._misfit else headings
        self._headers = [each.names for each in self._headings]
        if self._headings and _may_be_a_title(self._headings[0]):
            self._headings.insert(0, Heading(Line(0, ""), (), False))
            self._headers.insert(0, ())
        self._units = next((each.names for each in headings[1:] if each.gives_units), ())
        below = [each.names for each in found.headings if each.gives_units and not each.fits]
        if below and found.delimiter not in (SPACE, STAMPED):  # Its last cells are empty.
            self._units = self._units or below[-1]

        # A spreadsheet's table need not begin in its first column.
        header = self._headers[0] if self._headers and not self._misfit else ()
        self._positions = [
            j
            for j in range(max(found.width, len(header)))
            if any(header[j : j + 1])
            or any("".join(row[j : j + 1]).strip() for row in found.sample)
        ]

    def _doubt_first_row(self) -> None:
        rows = self.first_rows(_BLOCK // max(self.width, 1) + 3)
        first = [cell.strip() for cell in rows[0]] if rows else []
        if len(rows) < 3 or not first:
            return
        counting = [str(n) for n in range(len(first) + 1)]
        if first == ["", *counting[:-2]] and first[1:] and all(row[0].strip() for row in rows[1:]):
            self._settle(next(self._data()), True)
        elif _are_years(rows) or (
            first in (counting[:-1], counting[1:]) and not _continues_upward(rows)
        ):
            self._counting_line = next(self._data())

    def _rows(self, places: list[int], header: Header | None) -> Rows:
        if line := self._counting_line:
            raise ValueError(
                f"{self.line} {line.number} is {line.text.strip()[:40]!r}, which may be data or a "
                "header of numbers, as pandas writes. If it is the header, ask for the columns by "
                'these names in quotes, as in `columns = ["0", "1"]`, or replace it by words. If '
                "it is data, put a line of names above it"
            )
        width, model = self._expected_width(header)
        numbers, labels, commented = array("q"), {}, list[int]()
        block: list[list[str]] = []
        blocks: list[list[Array]] = [[] for _ in places]
        last: deque[list[str]] = deque(maxlen=summary_rows.MOST_ROWS)

        def flush() -> None:
            last.extend(block[-summary_rows.MOST_ROWS :])
            for column, j in zip(blocks, places, strict=True):
                column.append(np.array([row[j] for row in block], np.dtypes.StringDType()))
            block.clear()

        for line, row in self._split_rows(width, places, commented):
            if len(row) != width and (len(row) < width or filled(row) > width):
                count = min(len(row), max(width, filled(row)))
                raise ValueError(
                    f"{self.line} {line.number} has {count} cells, where {model} has {width}. "
                    "Mend it, or start with # any line that is neither header nor data"
                )
            leading = row[0].strip() or next((cell.strip() for cell in row if cell.strip()), "")
            if leading[:1].isalpha() and summary_rows.is_label(leading):
                labels[len(numbers)] = leading
            numbers.append(line.number)
            block.append(row)
            if len(block) * width >= _BLOCK:
                flush()
        if not numbers:
            raise ValueError("has no rows of numbers below its header. Check the file's content")
        flush()
        start = self._positions[0]
        labels = summary_rows.labels_at_end([row[start:] for row in last], len(numbers)) | labels
        left_out = {"commented out": LeftOut.of(commented)} if commented else {}
        return Rows(np.array(numbers), [np.concatenate(each) for each in blocks], labels, left_out)

    def _expected_width(self, header: Header | None) -> tuple[int, str]:
        """And what has that width, for a message."""
        found = self._dialect
        heading = (
            self._headings[self._headers.index(header) if header else 0] if self._headers else None
        )
        # Above columns parted by spaces, any title looks like a header of the wrong width.
        titled = self._misfit and not header and found.delimiter in (SPACE, STAMPED)
        if not heading or not heading.names or titled:
            return found.width, "each other row"
        for each in found.headings:
            if each.line.number > heading.line.number and not (
                each.line.comment or each.gives_units
            ):
                raise ValueError(
                    f"{self.line} {each.line.number} is below the header and holds no numbers. "
                    "Mend it, or start it with # if it gives units or a note"
                )
        return len(heading.names), f"the header on line {heading.line.number}"

    def _split_rows(
        self, width: int, places: list[int], commented: list[int]
    ) -> Iterator[tuple[Line, list[str]]]:
        """Each row of data. The numbers of those that are commented out go to `commented`."""
        found = self._dialect
        plain = [each.line.number for each in found.headings if not each.line.comment]
        top = min(found.start, plain[-1] + 1) if plain else found.start
        initials = {row[0].strip()[:1].isdigit() for row in found.sample if row[0].strip()}
        unsure = []
        for line in self._lines():
            if not line.comment:
                if line.number >= found.start:
                    row = self._cells(line)
                    if (
                        len(row) < width
                        and len(whole := split(line.text, found.delimiter, False)) == width
                    ):
                        row = whole
                    yield line, row
            elif line.number >= top or re.match(r'"?#\d', line.comment):
                row = self._cells(line)
                numbers = [row[j] for j in found.numeric if 0 < j < len(row)] or row[:1]
                if not (filled(row) <= width <= len(row) and any(map(cells.is_number, numbers))):
                    continue
                could_be_named = 0 not in places and _TIGHT_MARK.match(line.comment)
                if could_be_named and not summary_rows.is_label(row[0]):
                    row = split(line.comment.lstrip(), found.delimiter)
                    if self._is_name(line, row[0], initials):
                        yield line, row
                        continue
                    unsure.append(line.number)
                commented.append(line.number)
        if unsure:
            warnings.warn(
                f"{self.label}, {self.line} {', '.join(map(str, unsure[:5]))}: left out as a "
                "comment. If its mark is a part of the row's name, put that name in quotes. If "
                "not, put a space after the mark.",
                Caution,
                stacklevel=2,
            )

    def _is_name(self, line: Line, name: str, initials: set[bool]) -> bool:
        """Whether the mark that begins a row belongs to its name, as in #3 among A1 and A2."""
        is_numbered = name[1:2].isdigit()
        if line.comment.lstrip().startswith('"') or (is_numbered and True not in initials):
            return True
        if is_numbered in initials:
            return False
        raise ValueError(
            f"{self.line} {line.number} begins with {name[:40]!r}, which may be a name or a "
            "comment. Put the name in quotes to use the row, or a space after the mark to leave "
            "it out"
        )


def _may_be_a_title(heading: Heading) -> bool:
    """Any title of the right number of words fits, if spaces may part it."""
    worded = heading.resplit and not re.search(r"[\t,;|]", heading.line.text)
    return worded and not any(map(names.is_known, heading.names))


def _are_years(rows: list[list[str]]) -> bool:
    """Whether the first row is 2019, 2020 or the like, above a row that is nothing like it."""
    years = [int(cell) for cell in rows[0] if re.fullmatch(r"\s*(19|20)[0-9]{2}\s*", cell)]
    below = [cells.value_of(cell) for cell in rows[1] if cells.is_number(cell)]
    in_order = len(years) == len(rows[0]) > 1 and years == sorted(set(years))
    return in_order and not any(1000 < value < 4000 for value in below)


def _continues_upward(rows: list[list[str]]) -> bool:
    """Whether a first row of 0, 1, 2 or 1, 2, 3 is what the rows below lead one to expect."""
    if not all(cells.is_number(cell) for row in rows[:3] for cell in row):
        return False
    a, b, c = np.array([[cells.value_of(cell) for cell in row] for row in rows[:3]])
    with np.errstate(all="ignore"):
        smooth = (a == b) | (((a - b) * (b - c) > 0) & (np.abs(a - b) <= 3 * np.abs(b - c)))
    if a[0] == 1:  # Few programs write this header, so only a break in the order speaks for it.
        column = [cells.value_of(row[0]) for row in rows[1:] if cells.is_number(row[0])]
        return len(a) == 1 or b[0] >= 1 or column != sorted(column)
    below = [cell.strip().lstrip("-") for row in rows[1:] for cell in row]
    if len(a) == 1:
        return any(map(str.isdecimal, below))
    return a[0] != b[0] and (smooth.all() or (smooth[0] and all(map(str.isdecimal, below))))
