"""The lines of a text table, and the cells of a line."""

import csv
import re
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from typing import NamedTuple

SPACE = " "
STAMPED = "  "
"""Spaces too, but for the one between a date and its time of day."""

_COMMENT = re.compile(r'\s*+("?#++(?!N/A|DIV/0|VALUE!|REF!|NUM!|NAME\?)|%+|!+|//+)')
COMMENTED_LINE = re.compile(r"(?m)^[ \t]*+((#(?!N/A)|%|!|//).*|[,;]++[ \t]*+$)")
# Or a rule under a header, or the fence around a table that was copied from Markdown.
_EMPTY = re.compile(r'[\s,;|"\x1a]*+|[\s|+:]*+[-=]{3}[-=\s|+:,;]*+|```\w*+\s*+')
_OPEN_QUOTE = re.compile(r'(^|[\t;,|] *+)"')
_SPACED = re.compile(r'"([^"]*)"|(\S+)')
_GROUPING = r"(?:(?<=\d)[\u00a0\u2009\u202f]\d{3}(?!\d)\S*)*"
_SPACED_GROUPS = re.compile(rf'"([^"]*)"|(\S+{_GROUPING})')
_STAMPED = re.compile(r'"([^"]*)"|(\d+[-/.]\w+[-/.]\d+ \d\d?:\d\d\S*(?: [AP]M\b)?|\S+)')
_MOST_LINES_IN_A_CELL = 50
_PIECE = 2**20


class Line(NamedTuple):
    number: int
    text: str
    """Of a comment, what follows its mark."""
    comment: str = ""
    """Of a comment, the whole line."""


def pieces(text: str, boundary: str, start: int = 0) -> Iterator[str]:
    """Long text in pieces, each of which ends just before a `boundary` or with the text."""
    pattern = re.compile(boundary)
    while found := pattern.search(text, start + _PIECE):
        yield text[start : found.start()]
        start = found.start()
    yield text[start:]


def lines_of(text: str, first: int = 1) -> Iterator[Line]:
    """The lines that are not empty, from the `first`. A quoted cell may span several."""
    parts = (piece.split("\n")[n > 0 :] for n, piece in enumerate(pieces(text, "\n")))
    numbered = islice(enumerate(chain.from_iterable(parts), start=1), first - 1, None)
    for number, line in numbered:
        if not line:
            continue
        if mark := _COMMENT.match(line):
            yield Line(number, '"' * ('"' in mark[0]) + line[mark.end() :].lstrip(" "), line)
        elif not _EMPTY.fullmatch(line):
            if line.count('"') % 2 and _OPEN_QUOTE.search(re.sub('"[^"]*"', "_", line)):
                for _, more in islice(numbered, _MOST_LINES_IN_A_CELL):
                    line += "\n" + more
                    if more.count('"') % 2:
                        break
                else:
                    raise ValueError(f"line {number} opens a quote that is not closed. Close it")
            yield Line(number, line)


def split(text: str, delimiter: str, remarks: bool = True) -> list[str]:
    """With `remarks`, a # after a space ends the cells of a line that is parted by spaces."""
    if delimiter in (SPACE, STAMPED):
        if remarks and "#" in text and '"' not in text:
            text = re.split(r"\s#(?!N/A)", text, maxsplit=1)[0]
        pattern = _STAMPED if delimiter == STAMPED else _SPACED
        if not text.isascii() and delimiter == SPACE and re.search(r"\S[ \t]++\S", text):
            pattern = _SPACED_GROUPS
        return [a or b for a, b in pattern.findall(text)]
    if '"' not in text:
        return text.split(delimiter)
    try:
        return next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return [text]


def filled(cells: Sequence[str]) -> int:
    """How many cells there are, less the empty ones at the end."""
    return next((n for n in range(len(cells), 0, -1) if cells[n - 1].strip()), 0)
