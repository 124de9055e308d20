"""Numbers as text, with the digits that give each back exactly."""

from collections.abc import Sequence
from functools import lru_cache
from typing import BinaryIO

import numpy as np

from fieldmill.exporting.ensemble import Ensemble
from fieldmill_engine.numerics.arrays import Array

_PIECE = 2**15  # Points that are turned into text at a time.
_KEPT_PIECES = 8


def write_values(file: BinaryIO, values: Array, per_line: int) -> None:
    """In array order. A whole number has no decimal point, so classes read as integers."""
    flat, number = values.ravel(), _pattern(values.dtype)
    step = max(_PIECE // per_line, 1) * per_line
    for start in range(0, len(flat), step):
        piece = flat[start : start + step]
        lines, rest = divmod(len(piece), per_line)
        pattern = _line([number] * per_line, " ") * lines + _line([number] * rest, " ")
        file.write((pattern % tuple(piece.tolist())).encode())


def write_table(file: BinaryIO, ensemble: Ensemble, labels: Sequence[str], separator: str) -> None:
    """A row for each realization and point: the `labels`, and then the fields.

    A label is an axis, or as the first "realization".
    """
    axes = [label for label in labels if label != "realization"]
    row = _line([_pattern(ensemble.dtype)] * len(ensemble.fields), separator)

    @lru_cache(_KEPT_PIECES)
    def rows(start: int) -> list[str]:
        """With the coordinates filled in, which are the same for each realization."""
        stop = min(start + _PIECE, ensemble.points)
        columns = [_as_text(each) for each in ensemble.positions(axes, start, stop)]
        return [
            separator.join(cells) for cells in zip(*columns, [row] * (stop - start), strict=True)
        ]

    for number, fields in ensemble.realizations():
        lead = f"{number}{separator}" * ("realization" in labels)
        columns = [values.ravel() for values in fields.values()]
        for start in range(0, ensemble.points, _PIECE):
            piece = np.stack([each[start : start + _PIECE] for each in columns], axis=1)
            pattern = lead + lead.join(rows(start))
            file.write((pattern % tuple(piece.ravel().tolist())).encode())


def _as_text(coordinates: Array) -> list[str]:
    """Those of a grid recur, and each is converted once."""
    distinct, index = np.unique(coordinates, return_inverse=True)
    return list(np.array([str(each) for each in distinct.tolist()], object)[index])


def _pattern(dtype: np.dtype) -> str:
    return "%.9g" if dtype.itemsize == 4 else "%.17g"


def _line(patterns: Sequence[str], separator: str) -> str:
    return separator.join(patterns) + "\n" if patterns else ""
