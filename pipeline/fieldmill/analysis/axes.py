"""Telling from xarray coordinates which axis is which, and whether it is evenly spaced."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from fieldmill.errors import ConfigError
from fieldmill.estimation.request import ON_A_SPHERE, Sampling
from fieldmill.files.names import axis_named, unit_named
from fieldmill.files.units import DEGREES
from fieldmill_engine.domains.base import AXES
from fieldmill_engine.numerics.arrays import Array

_PLACES = ("point", "points", "station", "stations", "site", "sensor")
_SECONDS: dict[str, float] = {"day": 86400, "hour": 3600, "minute": 60, "second": 1}
_SECONDS |= {"millisecond": 1e-3, "microsecond": 1e-6, "nanosecond": 1e-9}
_JITTER = 2e-3  # Of a step. It turns the phase at the Nyquist wavenumber by 0.006 at most.


def axis_of(data: xr.DataArray, name: str) -> str | None:
    """Which of x, y, z and time a dimension or coordinate stands for, if that can be told."""
    coordinate = data[name]
    if _is_dates(coordinate):
        return "time"
    return axis_named(name) or axis_named(coordinate.attrs.get("axis"))


def located_by(data: xr.DataArray, dim: str) -> dict[str, str]:
    """By axis, the coordinates that place the points of a dimension that is itself no axis."""
    if axis_of(data, dim):
        return {}
    names = [str(name) for name, each in data.coords.items() if each.dims == (dim,)]
    found = {axis_of(data, name): name for name in sorted(names, key=lambda name: name in AXES)}
    return {axis: found[axis] for axis in AXES if axis in found}


def holds_places(data: xr.DataArray, dim: str) -> bool:
    return dim.lower() in _PLACES or bool(located_by(data, dim))


def has_positions(data: xr.DataArray, dim: str) -> bool:
    """Whether a dimension's own coordinate, or else its index, measures a distance along it."""
    return dim.lower() not in _PLACES and _is_numeric(data[dim])


def domain_of(
    data: xr.DataArray, dims: list[str], grid: Mapping[str, Any]
) -> tuple[Sampling, list[str]]:
    """With the dimensions that must be reversed to ascend. `grid` is the config's, if any."""
    known_steps = grid.get("spacing", {})
    axes = {dim: axis_of(data, dim) for dim in dims}
    time = next((dim for dim in dims if axes[dim] == "time"), None)
    space = [dim for dim in dims if dim != time]
    if all(axes[dim] for dim in space):
        space.sort(key=lambda dim: AXES.index(str(axes[dim])))
    sizes = {dim: data.sizes[dim] for dim in [*filter(None, [time]), *space]}

    positions, units, steps, descending, causes = {}, {}, {}, [], []
    for dim in sizes:
        # Beside a time axis, a date for each station says only when it was set up.
        names = {a: n for a, n in located_by(data, dim).items() if not (time and a == "time")}
        if names and len(space) > 1 and dim not in data.coords:
            raise ConfigError(
                f"the points of {dim} are placed by {', '.join(names.values())}, so only time can "
                f"be another axis. Select one value of {next(d for d in space if d != dim)}, or "
                "name it as `dim`."
            )
        if names and len(space) == 1:
            for name in names.values():
                positions[name], units[name] = _numbers(data, name)
            time = time or names.get("time")
            causes.append(f"the points of {dim} are scattered")
            continue
        values, units[dim] = _numbers(data, dim)
        if not has_positions(data, dim):
            causes.append(f"{dim} has labels, not positions")
        elif step := _even_step(values, data[dim].dtype, known_steps.get(dim, 1.0)):
            steps[dim] = abs(step)
            descending += [dim] * (step < 0)
        else:
            gaps = np.abs(np.diff(values))
            causes.append(f"{dim} is unevenly spaced, in steps of {gaps.min():g} to {gaps.max():g}")
        positions[dim] = values[::-1] if dim in descending else values
    globe = _globe(data, positions)
    radius = grid.get("radius") if globe else None
    causes = causes or [ON_A_SPHERE] * bool(radius)
    rotation = grid.get("rotation", 0.0) if [*sizes][-2:] == ["y", "x"] else 0.0
    cause = " and ".join(causes) or None
    return Sampling(
        sizes, positions, units, steps, time, cause, globe, radius, rotation
    ), descending


def _globe(data: xr.DataArray, positions: Mapping[str, Array]) -> tuple[str, str] | None:
    """The last two axes, if they are named as a latitude and a longitude, and can be those."""
    names = [*positions][-2:]
    if [axis_of(data, name) for name in names] != ["y", "x"] or not {*names} <= {*data.coords}:
        return None
    for name, axis, most in zip(names, "yx", (90, 720), strict=True):
        if unit_named(name, axis) != DEGREES or np.abs(positions[name]).max() > most:
            return None
    return names[0], names[1]


def _is_dates(coordinate: xr.DataArray) -> bool:
    in_calendar = coordinate.dtype == object and hasattr(coordinate.values.flat[0], "calendar")
    return coordinate.dtype.kind in "mM" or in_calendar


def _is_numeric(coordinate: xr.DataArray) -> bool:
    return coordinate.dtype.kind in "iuf" or _is_dates(coordinate)


def _numbers(data: xr.DataArray, name: str) -> tuple[Array, str | None]:
    """A coordinate in float64, and the units of its differences."""
    coordinate = data[name]
    if not _is_numeric(coordinate):
        return np.arange(coordinate.size, dtype=float), None
    if _is_dates(coordinate):
        # The units in a file are an accident of writing it, unless a config chose them.
        written = coordinate.encoding.get("units", "") if "covariance_error" in data.attrs else ""
        units = written.partition("since")[0].strip()
        units = units if units.lower().rstrip("s") in _SECONDS else "s"
        elapsed = coordinate.values - coordinate.values[0]
        elapsed = elapsed.astype("timedelta64[us]") if elapsed.dtype == object else elapsed
        values = elapsed / np.timedelta64(1, "s") / _SECONDS.get(units.lower().rstrip("s"), 1)
    else:
        values = coordinate.values.astype(float)
        units = str(coordinate.attrs.get("units", "")).partition("since")[0].strip()
    if not np.isfinite(values).all():
        raise ConfigError(f"the coordinate {name} has missing values. Drop those points.")
    return values, units or None


def _even_step(values: Array, dtype: np.dtype, single: float) -> float | None:
    """The signed step, if no value is further from an even grid than its rounding explains."""
    if len(values) == 1:
        return single
    step = (values[-1] - values[0]) / (len(values) - 1)
    rounding = np.finfo(dtype if dtype.kind == "f" else float).eps * np.abs(values).max()
    allowed = _JITTER * abs(step) + min(rounding, abs(step) / 5)
    off = np.abs(values - values[0] - step * np.arange(len(values))).max()
    return float(step) if off <= allowed else None
