"""Scattered points, from arrays or from a table of coordinates."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from fieldmill import files
from fieldmill.config.schema import Problem, folder_of, refuse_unknown
from fieldmill.errors import ConfigError
from fieldmill_engine.numerics.arrays import Array

_AXES = ("z", "y", "x")


@dataclass(frozen=True)
class PointList:
    axes: tuple[str, ...]
    digest: str
    values: Array = field(compare=False, repr=False)
    """A row for each axis."""

    def dump(self, brief: bool) -> dict[str, Any]:
        if brief:
            return {"axes": " ".join(self.axes), "digest": self.digest}
        return dict(zip(self.axes, self.values.tolist(), strict=True))


def read(given: object, context: Mapping[str, Any]) -> PointList:
    """From a table of sequences by axis, or the path of a file. Raises `ValueError`."""
    is_table = isinstance(given, str) or hasattr(given, "columns")
    columns = _read_table(given, folder_of(context)) if is_table else given
    if not isinstance(columns, Mapping) or not columns:
        raise ValueError("must be the path of a table, or lists by axis, as in { x = [0, 1.5] }")
    refuse_unknown(columns, _AXES, "axis")
    axes, rows = tuple(axis for axis in _AXES if axis in columns), list[Array]()
    for axis in axes:
        row = np.asarray(columns[axis])
        if row.ndim != 1 or not row.size or row.dtype.kind not in "iuf":
            raise Problem(axis, "must be a list of numbers")
        if not (np.abs(row) < 1e50).all():
            raise Problem(axis, f"point {np.argmin(np.abs(row) < 1e50)} is not finite. Remove it")
        if rows and len(row) != len(rows[0]):
            raise Problem(axis, f"has {len(row)} values and {axes[0]} has {len(rows[0])}")
        rows.append(row)
    values = np.array(rows, "<f8") + 0.0
    values.flags.writeable = False
    return PointList(axes, hashlib.sha256(values.tobytes()).hexdigest(), values)


def _read_table(source: object, folder: Path) -> Mapping[str, Array]:
    try:
        table = files.read_table(source, folder)
        axes = {axis: axis for axis in _AXES if table.has(axis)}
        if not axes:
            raise ValueError("has no header that names x, y or z. Add one")
        return table.numbers(axes)
    except ConfigError as error:  # The caller names the file.
        raise ValueError(str(error).removeprefix(str(source)).strip(":,. ")) from None
