"""A table of samples or of station records, as a Dataset."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from fieldmill import files
from fieldmill.analysis import axes
from fieldmill.errors import ConfigError
from fieldmill.files import Columns, DataTable
from fieldmill.wording import nearest
from fieldmill_engine.domains.base import AXES

_MOST_CELLS = 2**27


def read(source: Any, variables: Sequence[str], columns: Mapping[str, str | int]) -> xr.Dataset:
    """One row for each place, or for each place and time. A missing value is a gap."""
    table = files.read_table(source)
    located = _locating(table, variables, columns)
    if not variables:
        taken = {str(column).lower() for column in located.values()}
        variables = [name for name in table.names if name and name.lower() not in taken]
        if not variables and "z" in located and "z" not in columns:
            variables = [str(located.pop("z"))]
        if len(variables) != 1:
            raise ConfigError(
                f"{table.label}: has the columns {', '.join(table.names) or 'without names'}. "
                "Name the one that holds the values as `variable` (--variable)."
            )
    wanted: dict[str, str | int] = {}
    for name in variables:
        by_place = name.isdecimal() and not table.has(name)
        wanted[f"column_{name}" if by_place else name] = int(name) if by_place else name
    values = table.numbers(wanted, missing="keep")

    time = located.pop("time", None) if len(located) > 1 else None
    where = table.numbers(located)
    places, first, index = np.unique(
        np.array([*where.values()]), axis=1, return_index=True, return_inverse=True
    )
    # Where no place has two rows, a time says only when it was sampled.
    if time is not None and ("time" in columns or 2 * len(first) <= len(index)):
        coords = {axis: ("station", row) for axis, row in zip(where, places, strict=True)}
        return _records(values, index.ravel(), table.numbers({"time": time})).assign_coords(coords)
    coords = {axis: ("point", row) for axis, row in where.items()}
    return xr.Dataset({name: ("point", row) for name, row in values.items()}, coords)


def _locating(
    table: DataTable, variables: Sequence[str], columns: Mapping[str, str | int]
) -> dict[str, str | int]:
    """By axis, the column that gives it."""
    for axis in columns.keys() - set(AXES):
        raise ConfigError(f"columns: unknown axis {axis!r}. {nearest(axis, AXES, 'axes')}.")
    found = dict(columns)
    used = {name.lower() for name in variables}
    used |= {str(column).lower() for column in columns.values()}
    # Naming x and y is the way to leave a column z out.
    for axis in set(AXES) - {*columns, *(["z"] if {"x", "y"} <= columns.keys() else [])}:
        # A depth or a height is as likely to be something measured as a coordinate.
        names = (axis,) if axis == "z" else (axis, *axes.ALIASES[axis])
        if name := next((each for each in names if each not in used and table.has(each)), None):
            found[axis] = name
    if not found:
        raise ConfigError(
            f"{table.label}: has no column x, y, z or time. Say which columns hold the positions, "
            "as in `columns={'x': 1, 'y': 2}` (--column x=1 --column y=2)."
        )
    return {axis: found[axis] for axis in AXES if axis in found}


def _records(values: Columns, station: np.ndarray, times: Columns) -> xr.Dataset:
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
