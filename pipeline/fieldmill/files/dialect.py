"""How a text table is laid out: its delimiter, what stands above the data, and where it starts."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from fieldmill.files import units
from fieldmill.files.cells import is_missing, is_number, is_plain_number, is_word, value_of
from fieldmill.files.lines import SPACE, STAMPED, Line, filled, split
from fieldmill.files.names import is_known

Lines = Callable[[], Iterable[Line]]
"""Gives the lines anew each time, so that they are never all held."""

DELIMITERS = ("\t", ";", "|", ",", SPACE, STAMPED)

_SPACES = (SPACE, STAMPED)
_RUN_TOGETHER = re.compile(r"[-+.\deEdD]*+[\s,;|][-+.\deEdD\s,;|]*+")
_SAMPLED = 200
_SAMPLED_CHARACTERS = 2**20
_MOST_HEADINGS = 10_000


class NoNumbers(ValueError):
    """No line holds a number."""


class Heading(NamedTuple):
    """A line above the data, which may name its columns."""

    line: Line
    names: tuple[str, ...]
    fits: bool
    """Whether it has a name for each column."""
    gives_units: bool = False
    resplit: bool = False
    """Whether it fits only when another delimiter parts it."""


@dataclass(frozen=True)
class Dialect:
    delimiter: str
    width: int
    headings: tuple[Heading, ...]
    start: int
    """The number of the first line of data."""
    sample: list[list[str]]
    numeric: list[int]
    """The columns that hold numbers."""


def detect(lines: Lines, delimiters: Sequence[str] = DELIMITERS) -> Dialect:
    """Prefers the delimiter under which a header fits the data, then one that parts all numbers."""
    sampled = _evenly(line for line in lines() if not line.comment)
    ranked = []
    for delimiter in delimiters:
        if delimiter == STAMPED and not any(":" in line.text for line in sampled):
            continue
        sample = [split(line.text, delimiter) for line in sampled]
        sample = [cells for cells in sample if any(map(is_number, cells))]
        alone = delimiter in _SPACES or len(delimiters) == 1
        parted = [cells for cells in sample if len(cells) > 1 or alone]
        if not parted:
            continue
        dialect = _arrange(lines, delimiter, parted, sampled[-1])
        clean = 2 * sum(_runs_together(cells) for cells in parted) <= len(parted)
        uneven = sum(len(cells) != len(parted[0]) for cells in parted)
        ragged = delimiter == "\t" and 5 * uneven > len(parted)
        fitting = any(each.fits and not each.resplit for each in dialect.headings)
        headed = fitting and (clean or delimiter in "\t;")
        ranked.append((len(parted), (headed and not ragged, clean and not ragged), dialect))
    if not ranked:
        found = f" Line {sampled[-1].number} is {sampled[-1].text[:60]!r}." if sampled else ""
        raise NoNumbers(f"has no rows of numbers.{found} Check the path and the file's content")
    most = max(count for count, _, _ in ranked)
    return max((each for each in ranked if 2 * each[0] >= most), key=lambda each: each[1])[2]


def _evenly(lines: Iterable[Line]) -> list[Line]:
    """Some from all through the file, so that a long preamble does not outvote the data."""
    kept: list[Line] = []
    stride, size = 1, 0
    for index, line in enumerate(lines):
        if not index % stride:
            if len(kept) >= 2 * _SAMPLED or (size > _SAMPLED_CHARACTERS and len(kept) >= 4):
                kept, stride, size = kept[::2], 2 * stride, size // 2
            kept.append(line)
            size += len(line.text)
    return kept


def _runs_together(cells: Sequence[str]) -> bool:
    """Whether some cell is several numbers, which another delimiter would part."""

    def is_one(cell: str) -> bool:
        return is_plain_number(cell) or (len(cells) > 1 and " " not in cell and is_number(cell))

    return any(_RUN_TOGETHER.fullmatch(cell) and not is_one(cell) for cell in map(str.strip, cells))


def _arrange(lines: Lines, delimiter: str, sample: list[list[str]], late: Line) -> Dialect:
    # At a tie the later rows win, since the earlier may be titles.
    widest = Counter(map(len, reversed(sample))).most_common(1)[0][0]
    usual = [cells for cells in sample if len(cells) == widest]
    width = max(map(filled, usual))
    numeric = [
        j
        for j, column in enumerate(zip(*usual, strict=True))
        if sum(map(is_number, column)) >= max(1, sum(map(is_word, column)))
    ]

    headings: list[Heading] = []
    doubtful: Line | None = None  # It holds a number, so it is data unless a header follows.
    headed = False
    for line in lines():
        cells = split(line.text, delimiter)
        names = _names(cells, delimiter)
        if len(names) == width - 1 and _has_row_names(late, line, sample):
            names = ("", *names)
        fits = width <= len(names) <= widest
        own = [cells[j] for j in numeric if j < len(cells)]
        gives_units = units.are_bracketed(names) or (
            bool(headings) and not doubtful and _are_units(cells, own if fits else cells)
        )
        other = None if fits else _resplit(line.text, width)
        is_units = gives_units and headed and (any(map(is_word, cells)) or {*names} == {"-"})
        if not line.comment and not is_units:
            worded, numbers = any(map(is_word, own)), any(map(is_number, own))
            mixed = not headed and _names_by_numbers(cells, usual)
            unmeasured = headed and bool(own) and all(map(is_missing, own))
            if len(cells) >= width and (numbers or unmeasured) and not worded and not mixed:
                break
            titled = any(map(is_word, cells)) and (not numbers or not fits) and _starts_well(cells)
            if not (titled and (worded or not fits)) and not mixed:
                doubtful = doubtful or line
                continue
        if not line.comment and (fits or (other and any(map(is_known, other)))):
            doubtful, headed = None, True
        if not doubtful and not (line.comment and any(map(is_number, names[:1]))):
            if len(headings) > _MOST_HEADINGS:
                if not line.comment:
                    break
                headings.pop()
            heading = Heading(line, other or names, fits or bool(other), gives_units, bool(other))
            headings.append(heading)
    else:
        line = Line(line.number + 1, "")
    return Dialect(delimiter, width, tuple(headings), (doubtful or line).number, usual, numeric)


def _starts_well(cells: Sequence[str]) -> bool:
    return not is_number(next((cell for cell in cells if cell.strip()), ""))


def _are_units(cells: Sequence[str], of_numbers: Sequence[str]) -> bool:
    """Whether most columns of numbers have a known unit here, and none has a value."""
    given = [cell.strip() for cell in of_numbers if not is_missing(cell) and cell.strip() != "1"]
    if any(map(is_number, given)) or any(map(is_known, cells)):
        return False
    # 1/m is a unit, and 12 m is a value.
    known = [cell for cell in given if units.is_unit(cell) and is_word(cell.removeprefix("1/"))]
    return 2 * len(known) > len(given)


def _names_by_numbers(cells: Sequence[str], rows: list[list[str]]) -> bool:
    """Whether this is a header though it has numbers: a buoy's frequencies, or x, y, 2019, 2020."""
    kinds = "".join("n" if is_number(cell) else "w" for cell in cells[: filled(cells)])
    if "n" not in kinds or len(cells) != len(rows[-1]):
        return False
    pairs = zip(cells, rows[-1], strict=True)
    known = "".join(c for c, below in pairs if is_word(c) and not is_word(below) and is_known(c))
    whole = all(cell.strip().isdecimal() for cell in cells if is_number(cell))
    if len(known) > (not whole):  # One letter before fractions is as likely a spoilt cell.
        return True
    if not (re.fullmatch("w+n{4,}", kinds) and is_word(cells[0])) or is_word(rows[-1][0]):
        return False
    values = [value_of(cell) for cell in cells if is_number(cell)]
    return values == sorted(set(values))


def _has_row_names(late: Line, header: Line, sample: list[list[str]]) -> bool:
    """R writes a quoted name before each row, and no heading for them."""
    quoted = header.text.startswith('"') and header.text.rstrip().endswith('"')
    return quoted and late.text.startswith('"') and len(sample[-1]) > 2


def _resplit(text: str, width: int) -> tuple[str, ...] | None:
    """The names of a header whose delimiter is not that of the rows."""
    for delimiter in DELIMITERS[:-1]:
        aligned = re.sub(r"\s{2,}", "\t", text.strip()) if delimiter == "\t" else text
        names = _names(split(aligned, delimiter), delimiter)
        if len(names) == width > 1 and all(map(is_word, names)):
            return names
    return None


def _names(cells: Sequence[str], delimiter: str) -> tuple[str, ...]:
    names: list[str] = []
    spaced = delimiter in _SPACES
    if len(cells) == 1:  # The rows below may have lost their other cells.
        cells = re.split("[,;]", cells[0])
    for cell in cells[: filled(cells)]:
        if spaced and names and cell.startswith(("(", "[")) and names[0][:1] not in "([":
            names[-1] += f" {cell.rstrip(',;')}"  # Units, as in "k [h/Mpc]".
        else:
            names.append(cell.strip().strip("'\ufeff").rstrip(",;" * spaced))
    return tuple(names)
