"""Numbers as people and programs spell them."""

import contextlib
import math
import re
from collections.abc import Iterable, Sequence

import numpy as np

from fieldmill_engine.numerics.arrays import Array

_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([ed][-+]?\d+)?", re.ASCII | re.IGNORECASE)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_MISSING = {"", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "-nan", "null", "none", "-", "."}
_TO_PYTHON = str.maketrans(",dD", ".ee")


class BadCell(ValueError):
    def __init__(self, index: int, message: str) -> None:
        super().__init__(message)
        self.index = index


def _plain(cell: str) -> str:
    return cell.partition(" #")[0].strip().strip("'").replace("−", "-")


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(_plain(cell)))


def value_of(number: str) -> float:
    return float(_plain(number).translate(_TO_PYTHON))


def is_missing(cell: str) -> bool:
    return _plain(cell).lower() in _MISSING


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The marks that some cell uses where it cannot be grouping thousands."""
    numbers = (cell for cell in map(_plain, cells) if _NUMBER.fullmatch(cell))
    certain = "".join(cell for cell in numbers if not _GROUPED.fullmatch(cell))
    return {mark for mark in ".," if mark in certain}


def to_numbers(cells: Sequence[str], marks: set[str], usual: str = ".") -> Array:
    """NaN where a value is missing. Raises `BadCell`.

    1,234 and 1.234 could each be either of two numbers. The decimal `marks` seen elsewhere in the
    table decide, and without any, those that are `usual` for its kind.
    """
    joined = "".join(cells)
    if "," not in marks and "_" not in joined and joined.isascii():
        with contextlib.suppress(ValueError):  # The common case, at the speed of C.
            values = np.array(cells, float)
            if np.isfinite(values).all():
                return values

    marks = (marks | decimal_marks(cells)) or set(usual)
    values = np.full(len(cells), np.nan)
    for index, cell in enumerate(map(_plain, cells)):
        if _NUMBER.fullmatch(cell):
            values[index] = value = value_of(cell)
            if math.isinf(value):
                raise BadCell(index, f"{cell!r} is too large a number. Mend it")
            if _GROUPED.fullmatch(cell) and marks != {cell[-4]} and "," in {*marks, cell[-4]}:
                raise BadCell(
                    index,
                    f"{cell!r} is not a plain number: it could be {value:g} or {value * 1000:g}. "
                    "Save the table with decimal points and no thousands separators",
                )
        elif not is_missing(cell):
            raise BadCell(
                index,
                f"{cell[:60]!r} is not a plain number. Write it without units or thousands "
                "separators, or start the line with # if it holds no data",
            )
    return values
