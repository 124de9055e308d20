"""The config's table for the domain: a grid with even or uneven axes, points, or a sphere."""

import warnings
from collections.abc import Mapping
from typing import Annotated, Any, Self

import numpy as np
from pydantic import (
    Field,
    InstanceOf,
    PlainValidator,
    ValidationInfo,
    field_validator,
    model_validator,
)

from fieldmill.config import crs, points
from fieldmill.config.points import PointList
from fieldmill.config.schema import (
    Count,
    Flag,
    Number,
    Problem,
    Table,
    grid_axes,
    per_axis,
    refuse_unknown,
)
from fieldmill.errors import ConfigError
from fieldmill.wording import nearest
from fieldmill_engine.domains import sphere
from fieldmill_engine.domains.points import POINT
from fieldmill_engine.domains.sphere import AXIS_OF
from fieldmill_engine.numerics.arrays import Array

NAMES = ("time", "z", "y", "lat", "x", "lon")
"""Of the axes, in array order."""

WORLD = {"x": "easting", "y": "northing"}
GRID_MAPPING = "spatial_ref"

_Length = Annotated[Number, Field(gt=1e-50, le=1e50)]
_Place = Annotated[Number, Field(gt=-1e50, lt=1e50)]
_System = Annotated[str | None, PlainValidator(crs.checked, json_schema_input_type=str | int)]
_WHOLE_SPHERE = {"lat": 180, "lon": 360}


class GridSpec(Table):
    """Its keys say lat and lon, where every other table may also say y and x."""

    shape: dict[str, Count]
    spacing: Annotated[dict[str, _Length], per_axis(1, among="even")] = {}
    origin: Annotated[dict[str, Number], per_axis(0, among="ruled")] = {}
    periodic: Annotated[dict[str, Flag], per_axis(False, among="even")] = {}
    units: dict[str, str] = {}
    points: InstanceOf[PointList] | None = None
    coordinates: dict[str, list[_Place]] | None = None
    rotation: Annotated[Number, Field(ge=-720, le=720)] | None = None
    crs: _System = None
    radius: _Length | None = None

    @property
    def is_regular(self) -> bool:
        return not (self.points or self.coordinates or self.radius)

    @property
    def further_names(self) -> list[str]:
        """Of the coordinates that only some domains have."""
        placed = [GRID_MAPPING] * bool(self.crs or self.rotation)
        return [*AXIS_OF] * bool(self.radius) + [*WORLD.values()] * bool(self.rotation) + placed

    def row(self, name: str) -> Array:
        """The coordinates along one of the axes that are dimensions."""
        if self.coordinates and name in self.coordinates:
            return np.array(self.coordinates[name], float)
        row = self.origin[name] + np.arange(self.shape[name]) * self.spacing[name]
        return (
            np.where(np.abs(np.abs(row) - 90) < 1e-9, np.rint(row), row) if name == "lat" else row
        )

    @field_validator("shape")
    @classmethod
    def _array_order(cls, shape: dict[str, int], info: ValidationInfo) -> dict[str, int]:
        return {dim: shape[dim] for dim in grid_axes(info, "dims")}

    @field_validator("rotation")
    @classmethod
    def _unless_zero(cls, rotation: float | None) -> float | None:
        return rotation or None

    @field_validator("units", mode="before")
    @classmethod
    def _units_by_axis(cls, units: Any, info: ValidationInfo) -> Any:
        axes = [name for name in grid_axes(info, "names") if name not in AXIS_OF]
        if isinstance(units, Mapping):
            for name in units.keys() & AXIS_OF.keys() & {*grid_axes(info, "names")}:
                raise Problem(name, "is always in degrees. Remove this key")
            refuse_unknown(units, axes, "axis")
            return units
        if isinstance(units, str) and "since" in units and "time" in axes:
            return {"time": units}
        # One unit cannot measure both space and time.
        alone = grid_axes(info) == ("time",)
        return dict.fromkeys([axis for axis in axes if axis != "time" or alone], units)

    @model_validator(mode="after")
    def _dates_decode(self) -> Self:
        for axis, units in self.units.items():
            if "since" not in units:
                continue
            if axis not in self.shape:
                raise Problem(("units", axis), "points have no dates. Leave out the word 'since'")
            if not _decodes_as_dates(self._ends(axis), units):
                fix = 'xarray cannot read this axis as dates. Write "days since 2000-01-01"'
                raise Problem(("units", axis), fix + " or the like, within years 1678 to 2261")
        return self

    @model_validator(mode="after")
    def _places_fit(self) -> Self:
        for name, row in (self.coordinates or {}).items():
            for at in np.flatnonzero(np.diff(row) <= 0):
                fix = (
                    f"must ascend, and {row[at]:.10g} is followed by {row[at + 1]:.10g}. Sort them"
                )
                raise Problem(("coordinates", name), fix)
            if self.origin[name] != row[0] and not (self.rotation and name in "xy"):
                raise Problem(("origin", name), "follows from grid.coordinates. Remove this key")
        if self.rotation and not self.shape.keys() >= {"x", "y"}:
            raise Problem("rotation", "turns a grid with the axes x and y. Remove this key")
        if "lat" in self.shape:
            self._fits_on_a_sphere()
        if self.crs:
            axes = {*self.shape, *(self.points.axes if self.points else ())}
            crs.require_fit(self.crs, axes, self.units, bool(self.radius))
        return self

    def _fits_on_a_sphere(self) -> None:
        key = "coordinates" if "lat" in (self.coordinates or ()) else "shape"
        if abs(worst := max(self._ends("lat"), key=abs)) > 90 + 1e-9:
            raise Problem(
                (key, "lat"),
                f"reaches a latitude of {worst:.10g}°, beyond the pole. Are lat and lon swapped? "
                "If not, change grid.origin or grid.spacing",
            )
        if (span := np.ptp(self._ends("lon"))) > 360 + 1e-9:
            fix = f"the longitudes span {span:.10g}°, more than once round. Change grid.spacing"
            raise Problem(("shape", "lon"), fix)
        for name in (name for name in AXIS_OF if self.periodic.get(name)):
            raise Problem(("periodic", name), "a sphere has no edges anyway. Remove this key")

    def _ends(self, name: str) -> list[float]:
        if self.coordinates and name in self.coordinates:
            return [self.coordinates[name][0], self.coordinates[name][-1]]
        return [self.origin[name], self.origin[name] + self.spacing[name] * (self.shape[name] - 1)]

    @model_validator(mode="after")
    def _known_to_fields(self, info: ValidationInfo) -> Self:
        """Their inputs are checked against the grid as they are read."""
        if info.context is not None:
            info.context["grid"] = self
        return self

    def dumped(self, items: dict[str, Any], brief: bool) -> dict[str, Any]:
        """Of its keys' plain values, those that a resolved config has."""
        if not self.points:
            return items
        shape = {dim: n for dim, n in self.shape.items() if brief or dim != POINT}
        rest = {k: v for k, v in items.items() if v and k not in ("points", "units", "shape")}
        return (
            {key: items[key] for key in ("points", "units")}
            | ({"shape": shape} if shape else {})
            | rest
        )


def resolved(grid: object, context: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The table with its points read, and the axes that every other table is read against."""
    if not isinstance(grid, Mapping) or not grid.keys() & {"points", "coordinates"}:
        _require_shape(grid)
    assert isinstance(grid, Mapping)
    grid = {key: value for key, value in grid.items() if value is not None}
    uneven, scattered = _uneven(grid), tuple[str, ...]()
    if "shape" in grid:
        _require_shape(grid)
    shape = {name: len(row) for name, row in uneven.items()} | dict(grid.get("shape", {}))
    for key in "shape", "coordinates":
        for name in (name for name in grid.get(key, ()) if name not in NAMES):
            raise ConfigError(f"grid.{key}.{name}: unknown axis. {nearest(name, NAMES, 'axes')}.")
    for name in (name for name in uneven if shape[name] != len(uneven[name])):
        cause = f"grid.coordinates.{name} has {len(uneven[name])} values"
        raise ConfigError(f"grid.shape.{name} = {shape[name]!r}: {cause}. Remove this key.")
    dims = [name for name in NAMES if name in shape]
    if "points" in grid:
        grid["points"] = found = _points(grid, dims, context)
        scattered, shape[POINT] = found.names, found.values.shape[1]
    names = (*dims, *scattered)
    even = [name for name in dims if name not in uneven]
    _refuse_steps_of_uneven(grid, uneven)
    grid["origin"] = _with_defaults(
        grid, "origin", {name: row[0] for name, row in uneven.items()}, even
    )
    if {*names} & AXIS_OF.keys():
        grid = _on_a_sphere(grid, shape, names, even)
    elif "radius" in grid:
        raise ConfigError("grid.radius: belongs to a sphere. Name the axes lat and lon.")
    axes = tuple(AXIS_OF.get(name, name) for name in names)
    return grid | {"shape": shape}, {
        "axes": axes,
        "spatial_axes": [axis for axis in axes if axis != "time"],
        "names": names,
        "dims": (*dims, *[POINT] * bool(scattered)),
        "ruled": dims,
        "even": even,
        "radius": grid.get("radius"),
    }


def with_axes_for_names(table: Any) -> Any:
    """On a sphere: with y and x for the keys lat and lon, at any depth."""
    if isinstance(table, list):
        return [with_axes_for_names(each) for each in table]
    if type(table) is not dict:
        return table
    return {AXIS_OF.get(key, key): with_axes_for_names(each) for key, each in table.items()}


def _require_shape(grid: object) -> None:
    shape = grid.get("shape") if isinstance(grid, Mapping) else None
    if not isinstance(shape, Mapping) or not shape:
        found = ": missing." if shape is None else f" = {shape!r}:"
        if shape is None and isinstance(grid, Mapping) and set(grid) - set(GridSpec.model_fields):
            found += f" The grid has the keys {', '.join(map(str, grid))}."
        raise ConfigError(
            f"grid.shape{found} Give each axis its size by name, as in "
            "shape = { x = 512, y = 256 }."
        )


def _uneven(grid: dict[str, Any]) -> Mapping[str, list[Any]]:
    if "coordinates" not in grid:
        return {}
    given = grid["coordinates"]
    if isinstance(given, Mapping) and given:
        rows = {name: np.asarray(row, object).tolist() for name, row in given.items()}
        if all(isinstance(row, list) and row for row in rows.values()):
            grid["coordinates"] = dict(sorted(rows.items(), key=lambda each: str(each[0])))
            return rows
    raise ConfigError("grid.coordinates: must be lists by axis, as in { z = [0, 0.5, 1.5, 4] }.")


def _refuse_steps_of_uneven(grid: Mapping[str, Any], uneven: Mapping[str, Any]) -> None:
    for key in "spacing", "periodic":
        for name in uneven.keys() & grid[key].keys() if isinstance(grid.get(key), Mapping) else ():
            raise ConfigError(
                f"grid.{key}.{name}: an axis in grid.coordinates has none. Remove it."
            )


def _with_defaults(
    grid: Mapping[str, Any], key: str, defaults: Mapping[str, Any], even: list[str]
) -> Any:
    given = grid.get(key, {})
    if not defaults or isinstance(given, list):
        return given
    return {**defaults, **(given if isinstance(given, Mapping) else dict.fromkeys(even, given))}


def _on_a_sphere(
    grid: dict[str, Any], shape: Mapping[str, Any], names: tuple[str, ...], even: list[str]
) -> dict[str, Any]:
    """By default the cells' centres cover all of it, from 180° W."""
    if names[-2:] != ("lat", "lon") or {"x", "y"} & {*names}:
        raise ConfigError(
            f"grid.shape: has {', '.join(names)}, and a sphere has both lat and lon, and neither x "
            "nor y. For a single parallel or meridian, give the other a size of 1."
        )
    spans = {name: span for name, span in _WHOLE_SPHERE.items() if name in even}
    try:
        steps = {name: span / shape[name] for name, span in spans.items()}
        grid["spacing"] = steps = _with_defaults(grid, "spacing", steps, even)
        firsts = {name: (steps[name] - span) / 2 for name, span in spans.items()}
        grid["origin"] = _with_defaults(grid, "origin", firsts, even)
    except (TypeError, ZeroDivisionError):
        pass  # The table's own checks name what is wrong.
    return {"radius": sphere.EARTH} | grid


def _points(grid: Mapping[str, Any], dims: list[str], context: Mapping[str, Any]) -> PointList:
    for key in grid.keys() & {"shape", "coordinates", "spacing", "origin", "periodic"}:
        if dims != ["time"]:
            raise ConfigError(
                f"grid.{key}: scattered points have none, but for an axis of time, as in "
                "shape = { time = 4096 }. Remove it, or grid.points."
            )
    try:
        return points.read(grid["points"], {**context, "grid": grid})
    except ValueError as error:
        key = ".".join(("grid.points", *getattr(error, "path", ())))
        shown = f" = {grid['points']!r}" if isinstance(grid["points"], str) else ""
        raise ConfigError(f"{key}{shown}: {error}.") from None


def _decodes_as_dates(values: list[float], units: str) -> bool:
    import xarray as xr  # Slow to import, and seldom needed here.

    with warnings.catch_warnings(action="error"):
        try:
            xr.decode_cf(xr.Dataset({"t": ("t", values, {"units": units})})).load()
        except (ValueError, OverflowError, ImportError, Warning):
            return False
    return True
