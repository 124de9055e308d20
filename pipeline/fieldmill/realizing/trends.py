"""A mean that varies over the grid: slopes, and values that are interpolated onto it."""

from collections.abc import Mapping

import numpy as np

from fieldmill.config.spec import GridSpec, Spec
from fieldmill.errors import ConfigError
from fieldmill_engine.domains.base import AXES
from fieldmill_engine.numerics.arrays import Array, outer

Window = tuple[slice, ...]
"""A block of the grid, by a slice for each dimension. Those left out at the end are whole."""


def coordinates(grid: GridSpec, window: Window = ()) -> dict[str, Array]:
    """For each axis, shaped to broadcast over the window."""
    if grid.points:
        return dict(zip(grid.points.axes, grid.points.values[:, *window], strict=True))
    rows = (
        grid.origin[axis] + index * grid.spacing[axis]
        for axis, index in zip(grid.shape, indices(grid, window), strict=True)
    )
    return dict(zip(grid.shape, rows, strict=True))


def indices(grid: GridSpec, window: Window) -> list[Array]:
    whole = (*window, *[slice(None)] * len(grid.shape))
    sizes = grid.shape.values()
    return outer([np.arange(*part.indices(n)) for part, n in zip(whole, sizes, strict=False)])


def on_window(spec: Spec, name: str, window: Window = ()) -> Array:
    """The field's trend, without its `mean`, shaped to broadcast over the window."""
    trend, total = spec.fields[name].trend, np.zeros(())
    if trend:
        where = coordinates(spec.grid, window)
        total = sum((slope * where[axis] for axis, slope in trend.slopes.items()), total)
        if trend.file:
            total = total + _interpolated(spec.grid, trend.file.arrays, where)
    return total


def at_points(spec: Spec, name: str, where: Mapping[str, Array]) -> Array:
    """The trend at scattered coordinates."""
    trend, total = spec.fields[name].trend, np.zeros(len(next(iter(where.values()))))
    if trend:
        total = sum((slope * where[axis] for axis, slope in trend.slopes.items()), total)
        if trend.file:
            total = total + _at_points(spec.grid, trend.file.arrays, where)
    return total


def extremes(spec: Spec, name: str) -> tuple[float, float]:
    """Bounds on the trend over the grid. Refuses gridded values that do not cover it."""
    trend, ends = spec.fields[name].trend, np.zeros(2)
    if trend is None:
        return 0.0, 0.0
    grid = spec.grid
    corners = () if grid.points else tuple(slice(0, n, max(n - 1, 1)) for n in grid.shape.values())
    spans = {axis: (row.min(), row.max()) for axis, row in coordinates(grid, corners).items()}
    for axis, slope in trend.slopes.items():
        ends += np.sort(slope * np.array(spans[axis]))
    if trend.file:
        arrays = trend.file.arrays
        for axis in arrays.keys() - {"values"}:
            _require_cover(spec, name, axis, *spans[axis])
        ends += arrays["values"].min(), arrays["values"].max()
    return float(ends[0]), float(ends[1])


def _require_cover(spec: Spec, name: str, axis: str, low: float, high: float) -> None:
    trend = spec.fields[name].trend
    assert trend and trend.file  # noqa: PT018
    arrays, key = trend.file.arrays, f"fields.{name}.trend.file"
    knots, size = arrays[axis], arrays["values"].shape[_axes(arrays).index(axis)]
    if not len(knots):
        if size != spec.grid.shape.get(axis):
            raise ConfigError(
                f"{key}: has {size} values along {axis} and no coordinate, so it does not fit the "
                "grid. Give it a coordinate, or the grid's size."
            )
        return
    # Each value stands for a cell, so the outermost reach half a step further.
    steps = np.diff(knots)[[0, -1]] if size > 1 else np.zeros(2)
    slack = 0.500001 * steps + 1e-7 * np.abs(knots[[0, -1]]) * (size == 1)
    if low < knots[0] - slack[0] or high > knots[-1] + slack[1]:
        raise ConfigError(
            f"{key}: covers {axis} from {knots[0]:.10g} to {knots[-1]:.10g}, and the grid runs "
            f"from {low:.10g} to {high:.10g}. Change grid.origin, grid.spacing or the file."
        )


def _axes(arrays: Mapping[str, Array]) -> list[str]:
    return [axis for axis in AXES if axis in arrays]


def _places(grid: GridSpec, arrays: Mapping[str, Array], axis: str, where: Array) -> Array:
    """Coordinates as fractional indices into the gridded values."""
    knots = arrays[axis] if len(arrays[axis]) else coordinates(grid)[axis].ravel()
    return np.asarray(np.interp(where, knots, np.arange(len(knots))))


def _interpolated(grid: GridSpec, arrays: Mapping[str, Array], where: Mapping[str, Array]) -> Array:
    if grid.points:
        return _at_points(grid, arrays, where)
    values, axes = arrays["values"], _axes(arrays)
    places = [_places(grid, arrays, axis, where[axis].ravel()) for axis in axes]
    # Axes that shrink go first, so that nothing is larger than both the data and the result.
    for dim in np.argsort([len(row) / n for row, n in zip(places, values.shape, strict=True)]):
        below, above = np.floor(places[dim]).astype(int), np.ceil(places[dim]).astype(int)
        share = (places[dim] - below).reshape(-1, *[1] * (len(axes) - 1 - dim))
        values = values.take(below, dim) * (1 - share) + values.take(above, dim) * share
    return values.reshape([row.size if axis in axes else 1 for axis, row in where.items()])


def _at_points(grid: GridSpec, arrays: Mapping[str, Array], where: Mapping[str, Array]) -> Array:
    from scipy import ndimage

    places = [_places(grid, arrays, axis, where[axis]) for axis in _axes(arrays)]
    if not places:
        return arrays["values"]
    return np.asarray(ndimage.map_coordinates(arrays["values"], places, order=1, mode="nearest"))
