"""Scattered points, from arrays or from a table of coordinates."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fieldmill import files
from fieldmill.config import reading_keys
from fieldmill.config.frame import Frame
from fieldmill.config.reading_keys import column_of, hints_of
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
    reading: files.Reading | None = field(default=None, compare=False, repr=False)

    def dump(self, brief: bool) -> dict[str, Any]:
        if brief:
            return {"axes": " ".join(self.axes), "digest": self.digest}
        return dict(zip(self.axes, self.values.tolist(), strict=True))


def read(given: object, context: Mapping[str, Any]) -> PointList:
    """From a table of sequences by axis, or the path of a file. Raises `ValueError`."""
    is_table = isinstance(given, str) or hasattr(given, "columns")
    columns = {"file": given} if is_table else given
    if isinstance(columns, Mapping) and "file" in columns:
        columns = _read_table(columns, context, given if isinstance(given, str) else "")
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
    reading = columns.reading if isinstance(columns, files.Columns) else None
    return PointList(axes, hashlib.sha256(values.tobytes()).hexdigest(), values, reading)


def _read_table(keys: Mapping[str, Any], context: Mapping[str, Any], shown: str) -> files.Columns:
    """Messages leave out the path that the caller has `shown`."""
    refuse_unknown(keys, ["file", *reversed(_AXES), *reading_keys.OF_GRIDS])
    named = {axis: column_of(keys, axis, axis) for axis in _AXES if axis in keys}
    source, hints, frame = keys["file"], hints_of(keys), Frame(_units(context.get("units")))
    try:
        table = files.read_table(source, folder_of(context), hints)
        table = table.having([*_AXES, *named.values()])
        # Naming x and y is the way to leave a column z out.
        sought = [] if {"x", "y"} <= named.keys() else [a for a in _AXES if a not in named]
        axes = {**table.locate(sought, named.values(), frame.geographic), **named}
        if not axes:
            raise ValueError(
                "has no header that names x, y or z. Add one, or choose the columns, as in "
                'points = { file = "…", x = 1, y = 2 }'
            )
        found = table.numbers(axes, values=())
        frame.require_units(found.reading)
        return found
    except (ConfigError, Problem) as error:
        raise ValueError(str(error).removeprefix(shown).strip(":,. ")) from None


def _units(given: object) -> dict[str, str]:
    """`grid.units` as it is written, since the points are read before the grid is checked."""
    by_axis = given if isinstance(given, Mapping) else dict.fromkeys(_AXES, given)
    return {axis: unit for axis, unit in by_axis.items() if isinstance(unit, str)}
