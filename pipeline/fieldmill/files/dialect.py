"""How a text table is laid out: its delimiter, what stands above the data, and where it starts."""

import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

from fieldmill.files.cells import is_missing, is_number, value_of

SPACE = " "

_DELIMITERS = "\t;|, "
_COMMENT = re.compile(r'\s*("?#+(?!N/A|DIV/0|VALUE!|REF!|NUM!|NAME\?)|%+|!+|//+)')
_EMPTY = re.compile(r'[\s,;|"\x1a]*|[\s|+:]*[-=]{3}[-=\s|+:,;]*')  # Or a rule under a header.
_OPEN_QUOTE = re.compile(r'(^|[\t;,|] *)"')
_RUN_TOGETHER = re.compile(r"[-+.\deEdD]*([\s,;|]+[-+.\deEdD]*)+")
_SAMPLED = 200
_MOST_LINES_IN_A_CELL = 50


class Line(NamedTuple):
    number: int
    text: str
    comment: bool = False


class Heading(NamedTuple):
    """A line above the data, which may name its columns."""

    line: Line
    names: tuple[str, ...]
    fits: bool


@dataclass(frozen=True)
class Dialect:
    delimiter: str
    width: int
    headings: tuple[Heading, ...]
    start: int
    """The number of the first line of data."""
    sample: list[list[str]]


def lines_of(text: str) -> Iterator[Line]:
    """The lines that are not empty. A quoted cell may span several."""
    numbered = enumerate(text.split("\n"), start=1)
    for number, line in numbered:
        if mark := _COMMENT.match(line):
            yield Line(number, '"' * ('"' in mark[0]) + line[mark.end() :].lstrip(" "), True)
        elif not _EMPTY.fullmatch(line):
            if line.count('"') % 2 and _OPEN_QUOTE.search(re.sub('"[^"]*"', "_", line)):
                for _, more in islice(numbered, _MOST_LINES_IN_A_CELL):
                    line += "\n" + more
                    if more.count('"') % 2:
                        break
                else:
                    raise ValueError(f"line {number} opens a quote that is not closed. Close it")
            yield Line(number, line)


def split(line: Line, delimiter: str) -> list[str]:
    text = line.text
    if delimiter == SPACE:
        text = re.split(r"\s#(?!N/A)", text)[0] if "#" in text and '"' not in text else text
        return [a or b for a, b in re.findall(r'"([^"]*)"|(\S+)', text)]
    if '"' not in text:
        return text.split(delimiter)
    try:
        return next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return [text]


def filled(cells: Sequence[str]) -> int:
    """How many cells there are, less the empty ones at the end."""
    return next((n for n in range(len(cells), 0, -1) if cells[n - 1].strip()), 0)


def detect(lines: Sequence[Line], delimiters: str = _DELIMITERS) -> Dialect:
    """Prefers the delimiter under which a header fits the data, then one that parts all numbers."""
    rows = [line for line in lines if not line.comment]
    # Evenly through the file, so that a long preamble does not outvote the data.
    sampled = rows[:: max(1, len(rows) // _SAMPLED)]
    ranked = []
    for delimiter in delimiters:
        sample = [split(line, delimiter) for line in sampled]
        sample = [cells for cells in sample if any(map(is_number, cells))]
        parted = [cells for cells in sample if len(cells) > 1 or delimiter == delimiters[-1]]
        if not parted:
            continue
        dialect = _arrange(lines, delimiter, parted)
        clean = 2 * sum(any(map(_runs_together, cells)) for cells in parted) <= len(parted)
        ragged = delimiter == "\t" and 5 * sum(len(c) != len(parted[0]) for c in parted) > len(
            parted
        )
        headed = any(each.fits for each in dialect.headings) and (clean or delimiter in "\t;")
        ranked.append((len(parted), (headed and not ragged, clean and not ragged), dialect))
    if not ranked:
        found = f" Line {rows[-1].number} is {rows[-1].text[:60]!r}." if rows else ""
        raise ValueError(f"has no rows of numbers.{found} Check the path and the file's content")
    most = max(count for count, _, _ in ranked)
    return max((each for each in ranked if 2 * each[0] > most), key=lambda each: each[1])[2]


def _runs_together(cell: str) -> bool:
    return not is_number(cell) and bool(_RUN_TOGETHER.fullmatch(cell.strip()))


def _is_word(cell: str) -> bool:
    """Neither a number nor a mistyped one."""
    return not is_missing(cell) and not re.match(r"(?i)\s*[-+−<>~]?([.,]?\d|inf(inity)?$)", cell)


def _arrange(lines: Sequence[Line], delimiter: str, sample: list[list[str]]) -> Dialect:
    # At a tie the later rows win, since the earlier may be titles.
    widest = Counter(map(len, reversed(sample))).most_common(1)[0][0]
    usual = [cells for cells in sample if len(cells) == widest]
    width = max(map(filled, usual))
    numeric = [
        j
        for j, column in enumerate(zip(*usual, strict=True))
        if sum(map(is_number, column)) >= max(1, sum(map(_is_word, column)))
    ]

    headings: list[Heading] = []
    doubtful: Line | None = None  # It holds a number, so it is data unless a header follows.
    for line in lines:
        cells = split(line, delimiter)
        words = [_is_word(cells[j]) for j in numeric if j < len(cells)]
        names = _names(cells, delimiter)
        if len(names) == width - 1 and _has_row_names(lines, line, sample):
            names = ("", *names)
        fits = width <= len(names) <= widest
        if not line.comment:
            headed = any(each.fits and not each.line.comment for each in headings)
            bins = not headed and _labels_bins(cells) and not _is_word(usual[-1][0])
            numbers = any(is_number(cells[j]) for j in numeric if j < len(cells))
            if len(cells) >= width and numbers and not any(words) and not bins:
                break
            titled = any(map(_is_word, cells)) and (not numbers or not fits) and _starts_well(cells)
            if not (titled and (any(words) or not fits)) and not bins:
                doubtful = doubtful or line
                continue
        if fits and not line.comment:
            doubtful = None
        if not doubtful and not (line.comment and any(map(is_number, names[:1]))):
            headings.append(Heading(line, names, fits))
    else:
        line = Line(lines[-1].number + 1, "")
    return Dialect(delimiter, width, tuple(headings), (doubtful or line).number, usual)


def _starts_well(cells: Sequence[str]) -> bool:
    return not is_number(next((cell for cell in cells if cell.strip()), ""))


def _labels_bins(cells: Sequence[str]) -> bool:
    """Whether this is a header such as a buoy's: words, and then the frequency of each column."""
    kinds = "".join("n" if is_number(cell) else "w" for cell in cells[: filled(cells)])
    if not (re.fullmatch("w+n{4,}", kinds) and _is_word(cells[0])):
        return False
    values = [value_of(cell) for cell in cells if is_number(cell)]
    return values == sorted(set(values))


def _has_row_names(lines: Sequence[Line], header: Line, sample: list[list[str]]) -> bool:
    """R writes a quoted name before each row, and no heading for them."""
    quoted = header.text.startswith('"') and header.text.rstrip().endswith('"')
    return quoted and lines[-1].text.startswith('"') and len(sample[-1]) > 2


def _names(cells: Sequence[str], delimiter: str) -> tuple[str, ...]:
    names: list[str] = []
    if len(cells) == 1:  # The rows below may have lost their other cells.
        cells = re.split("[,;]", cells[0])
    for cell in cells[: filled(cells)]:
        if (
            delimiter == SPACE
            and names
            and cell.startswith(("(", "["))
            and names[0][:1] not in "(["
        ):
            names[-1] += f" {cell}"  # Units, as in "k [h/Mpc]".
        else:
            names.append(cell.strip().strip("'\ufeff"))
    return tuple(names)
