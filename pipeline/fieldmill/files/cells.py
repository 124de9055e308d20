"""Numbers as people and programs spell them."""

import contextlib
import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from fieldmill_engine.numerics.arrays import Array

_NUMBER = re.compile(r"[-+]?(\d++[.,]?+\d*+|[.,]\d++)([ed][-+]?\d++)?", re.ASCII | re.IGNORECASE)
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}", re.ASCII)
"""Its mark may be decimal, or group thousands."""
_GROUPED = re.compile(
    r"[-+]?[1-9]\d{0,2}(?P<group>[.,'’ \u00a0\u2009\u202f])(\d\d(?P=group))*+\d{3}"
    r"((?P=group)\d{3})*+((?!(?P=group))(?P<decimal>[.,])\d*+)?",
    re.ASCII,
)
_MISSING = {"", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "-nan", "nat", "null", "none"}
_MISSING |= {"-", "--", "–", "—", "."}
_TO_PYTHON = str.maketrans(",dD", ".ee")
_TO_ASCII = str.maketrans("−０１２３４５６７８９．－＋", "-0123456789.-+")
_OTHER = {".": ",", ",": "."}
_BLOCK = 2**16


class BadCell(ValueError):
    def __init__(self, index: int, message: str) -> None:
        super().__init__(message)
        self.index = index


@dataclass(frozen=True)
class Notation:
    """What tells whether 1,234 and 1.234 are near one or above a thousand."""

    seen: frozenset[str] = frozenset()
    """The decimal marks that are certain elsewhere in the table."""
    delimiter: str = ","
    stated: str | None = None
    """The decimal mark, if the user gave it."""


def _plain(cell: str) -> str:
    cell = cell.partition(" #")[0].strip().strip("'")
    return cell if cell.isascii() else cell.translate(_TO_ASCII)


def is_plain_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(_plain(cell)))


def is_number(cell: str) -> bool:
    """With thousands separators or without."""
    return bool(_NUMBER.fullmatch(cell := _plain(cell)) or _GROUPED.fullmatch(cell))


def value_of(number: str) -> float:
    """A lone point or comma is taken to be decimal."""
    number = _plain(number)
    if not _NUMBER.fullmatch(number) and (grouped := _GROUPED.fullmatch(number)):
        number = number.replace(grouped["group"], "")
    return float(number.translate(_TO_PYTHON))


def is_missing(cell: str) -> bool:
    return _plain(cell).lower() in _MISSING


def is_word(cell: str) -> bool:
    """Neither a number nor a mistyped one."""
    numeral = re.match(r"(?i)\s*[-+−<>~]?([.,]?\d|inf(inity)?$)", cell)
    return not (numeral or is_missing(cell))


def decimal_marks(cells: Iterable[str]) -> frozenset[str]:
    """The marks that some cell shows to be decimal."""
    marks = set()
    for cell in map(_plain, cells):
        if _NUMBER.fullmatch(cell):
            if not _EITHER.fullmatch(cell):
                marks.add("." if "." in cell else "," if "," in cell else "")
        elif grouped := _GROUPED.fullmatch(cell):
            marks.add(grouped["decimal"] or _OTHER.get(grouped["group"], ""))
    return frozenset(marks - {""})


def to_numbers(cells: Sequence[str], notation: Notation) -> Array:
    """One column, with NaN where a value is missing. Raises `BadCell`."""
    pointed = notation.seen == {"."} or (not notation.seen and notation.delimiter not in ";\t")
    if notation.stated == "." or (pointed and not notation.stated):
        with contextlib.suppress(ValueError):
            return _quickly(cells)

    values, open_cells = np.full(len(cells), np.nan), dict[str, list[int]]()
    for index, cell in enumerate(map(_plain, cells)):
        if is_number(cell):
            values[index] = value_of(cell)
            if math.isinf(values[index]):
                raise BadCell(index, f"{cell[:60]!r} is too large a number. Mend it")
            if _EITHER.fullmatch(cell):
                open_cells.setdefault(cell[-4], []).append(index)
        elif not is_missing(cell):
            raise BadCell(
                index,
                f"{cell[:60]!r} is not a plain number. Write it without units, list it in "
                "`missing` if it marks no data, or start the line with # and a space",
            )
    for mark, indices in open_cells.items():
        groups = _groups_thousands(mark, cells, values, indices, notation)
        if groups is None:
            index, value = indices[0], values[indices[0]]
            raise BadCell(
                index,
                f"{_plain(cells[index])!r} is not a plain number: it could be {value:g} or "
                f'{value * 1000:g}. Set `decimal = "{mark}"` for the first, or '
                f'`decimal = "{_OTHER[mark]}"` for the second (--decimal)',
            )
        if groups:
            values[indices] = np.rint(values[indices] * 1000)
    return values


def _quickly(cells: Sequence[str]) -> Array:
    """The common case, at the speed of C. Raises `ValueError` for any other."""
    values = np.empty(len(cells))
    for start in range(0, len(cells), _BLOCK):
        block = list(cells[start : start + _BLOCK])
        if "_" in (joined := "".join(block)) or not joined.isascii():
            raise ValueError("Python reads more as numbers than a table may hold")
        values[start : start + _BLOCK] = np.array(block, float)
    if not np.isfinite(values).all():
        raise ValueError("some cell is no finite number")
    return values


def _groups_thousands(
    mark: str, cells: Sequence[str], values: Array, indices: list[int], notation: Notation
) -> bool | None:
    """What `mark` does in the cells at `indices`, which could be read either way, or None."""
    if notation.stated:
        return notation.stated != mark
    own = decimal_marks(cells)
    seen = own or notation.seen
    largest = np.nanmax(np.abs(np.delete(values, indices)), initial=0)
    # Spreadsheets write semicolons where the comma is decimal, and commas where it is not.
    usual = {";": ",", ",": "."}.get(notation.delimiter)
    if not seen:
        mixed = any(_OTHER[mark] in cell for cell in map(_plain, cells))
        hundreds = 100 <= largest < 1000  # As in 950 beside 1.200.
        return None if mixed or hundreds or mark not in (".", usual) else False
    if seen != {_OTHER[mark]}:
        return False if seen == {mark} else None
    ungrouped = any(re.match(r"[-+]?\d{4}", cell) for cell in map(_plain, cells))
    mistyped = own and largest < 10 * np.abs(values[indices]).min()  # As in 2,345 beside 1.5.
    return None if ungrouped or mistyped or (mark == usual and not own) else True
