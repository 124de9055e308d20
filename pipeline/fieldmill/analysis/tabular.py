"""A table of samples or of station records, as a Dataset."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from fieldmill import files
from fieldmill.errors import ConfigError
from fieldmill.files import Columns, DataTable, names
from fieldmill.files.units import DEGREES
from fieldmill.wording import nearest
from fieldmill_engine.domains.base import AXES

PLANE_DEGREES = "Degrees were taken as plane coordinates. Project the data for true lengths."

_MOST_CELLS = 2**27


def read(
    source: Any, variables: Sequence[str], columns: Mapping[str, str | int], hints: files.Hints
) -> xr.Dataset:
    """One row for each place, or for each place and time. A missing value is a gap.

    Its encoding has `notes`, on what a user should know of the reading; the `columns` that were
    asked for, and their `titles`.
    """
    table = files.read_table(source, hints=hints).having([*AXES, *variables, *columns.values()])
    located = _locating(table, variables, columns)
    wanted: dict[str, str | int] = {}
    for name in variables or _only_variable(table, located, columns):
        by_place = name.isdecimal() and not table.has(name)
        wanted[f"column_{name}" if by_place else name] = int(name) if by_place else name
    # A variable may be named like an axis that another column gives.
    keys = {name: f"{name} " if name in AXES else name for name in wanted}
    measured = {keys[name]: column for name, column in wanted.items()}

    time = located.pop("time", None) if len(located) > 1 else None
    found = table.numbers(located | measured, measured, gaps="keep")
    # Where no place has two rows, a time says only when it was sampled.
    if time is not None and (
        "time" in columns or 2 * _places(found, located)[0].shape[1] <= len(found.lines)
    ):
        found = table.numbers({"time": time} | located | measured, measured, gaps="keep")
        places, station = _places(found, located)
        coords = {axis: ("station", row) for axis, row in zip(located, places, strict=True)}
        values = {name: found[key] for name, key in keys.items()}
        data = _records(values, station, found).assign_coords(coords)
    else:
        coords = {axis: ("point", found[axis]) for axis in located}
        data = xr.Dataset({name: ("point", found[key]) for name, key in keys.items()}, coords)
    notes = [f"Left out: {each}." for each in found.reading.omissions(but="without a value")]
    if any(column.units == DEGREES for column in found.reading.columns.values()):
        notes.append(PLANE_DEGREES)
    data.encoding["notes"] = notes
    data.encoding["columns"] = located | {"value": next(iter(wanted.values()))}
    data.encoding["titles"] = {key: each.name for key, each in found.reading.columns.items()}
    return data


def _places(found: Columns, axes: Iterable[str]) -> tuple[np.ndarray, np.ndarray]:
    """Those that differ, by axis, and which of them each row has."""
    places, index = np.unique([found[axis] for axis in axes], axis=1, return_inverse=True)
    return places, index.ravel()


def _only_variable(
    table: DataTable, located: dict[str, str | int], columns: Mapping[str, str | int]
) -> list[str]:
    """The column that is left, or else z, which is then taken out of `located`."""
    taken = {j for column in located.values() for j in _positions(table, column)}
    left = [name for j, name in enumerate(table.names) if name and j not in taken]
    if len(left) > 1 or ("z" in located and "z" not in columns):
        left = [name for name in left if not names.is_index(name)]
    if not left and "z" in located and "z" not in columns:
        left = [str(located.pop("z"))]
    if len(left) != 1:
        raise ConfigError(
            f"{table.label}: has the columns {', '.join(table.names[:50]) or 'without names'}. "
            "Name the one that holds the values as `variable` (--variable)."
        )
    return left


def _positions(table: DataTable, column: str | int) -> list[int]:
    return names.matches(table.names, column) if isinstance(column, str) else [column - 1]


def _locating(
    table: DataTable, variables: Sequence[str], columns: Mapping[str, str | int]
) -> dict[str, str | int]:
    """By axis, the column that gives it."""
    for axis in columns.keys() - set(AXES):
        raise ConfigError(f"columns: unknown axis {axis!r}. {nearest(axis, AXES, 'axes')}.")
    for axis, column in columns.items():
        if type(column) not in (str, int):
            raise ConfigError(f"columns: {axis} must be a column's name, or its position from 1.")
    # Naming x and y is the way to leave a column z out.
    sought = set(AXES) - {*columns, *(["z"] if {"x", "y"} <= columns.keys() else [])}
    found = {**table.locate(sought, [*variables, *columns.values()], geographic=True), **columns}
    if not found:
        raise ConfigError(
            f"{table.label}: has no column x, y, z or time. Say which columns hold the positions, "
            "as in `columns={'x': 1, 'y': 2}` (--column x=1 --column y=2)." + table.placing
        )
    return {axis: found[axis] for axis in AXES if axis in found}


def _records(values: Mapping[str, np.ndarray], station: np.ndarray, times: Columns) -> xr.Dataset:
    instants, instant = np.unique(times["time"], return_inverse=True)
    shape = (len(instants), station.max() + 1)
    if shape[0] * shape[1] > _MOST_CELLS:
        raise ConfigError(f"{times.where(0)}: the stations share too few times. Resample them.")
    cells = instant * shape[1] + station
    order = np.argsort(cells, kind="stable")
    for row in order[1:][np.diff(cells[order]) == 0][:1]:
        raise ConfigError(f"{times.where(row)}: repeats a station and a time. Remove one row.")
    records = xr.Dataset(coords={"time": instants})
    for name, column in values.items():
        grid = np.full(shape, np.nan)
        grid[instant, station] = column
        records[name] = (("time", "station"), grid)
    return records
