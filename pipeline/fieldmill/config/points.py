"""Scattered points: from arrays, from a table of coordinates, or from a mesh."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fieldmill import files
from fieldmill.config import content, reading_keys
from fieldmill.config.content import Content
from fieldmill.config.frame import Frame
from fieldmill.config.reading_keys import column_of, hints_of
from fieldmill.config.schema import Problem, folder_of, refuse_unknown
from fieldmill.errors import ConfigError
from fieldmill.files import meshes
from fieldmill.files.units import DEGREES
from fieldmill_engine.domains import sphere
from fieldmill_engine.numerics.arrays import Array

_AXES = ("z", "y", "x")
_ON_SPHERE = ("z", "lat", "lon")


@dataclass(frozen=True)
class PointList:
    names: tuple[str, ...]
    digest: str
    values: Array = field(compare=False, repr=False)
    """A row for each axis."""
    reading: files.Reading | None = field(default=None, compare=False, repr=False)
    at: str | None = None
    mesh: Content | None = None
    """If they are `at` the nodes or cells of a mesh, its arrays as `meshes.Mesh` packs them."""

    @property
    def axes(self) -> tuple[str, ...]:
        return _AXES[-len(self.names) :] if "lat" in self.names else self.names

    def dump(self, brief: bool) -> dict[str, Any]:
        mesh = {"at": self.at, "mesh": self.mesh.dump(brief)} if self.mesh else {}
        if brief:
            return {"axes": " ".join(self.names), "digest": self.digest} | mesh
        return dict(zip(self.names, self.values.tolist(), strict=True)) | mesh


def read(given: object, context: Mapping[str, Any]) -> PointList:
    """From a table of sequences by axis, or the path of a file. Raises `ValueError`.

    The context has the `grid` as it is written, since the points are read before it is checked.
    """
    is_table = isinstance(given, str) or hasattr(given, "columns") or meshes.is_mesh(given)
    columns = {"file": given} if is_table else given
    reading, mesh, at = None, None, None
    if isinstance(columns, Mapping) and "file" in columns:
        try:
            if "at" in columns or meshes.is_mesh(columns["file"], folder_of(context)):
                columns, reading = _read_mesh(columns, context)
            else:
                columns, reading = _read_table(columns, context)
        except ConfigError as error:  # The caller names a path that stands alone.
            shown = given if isinstance(given, str) else ""
            raise ValueError(str(error).removeprefix(shown).strip(":,. ")) from None
    if not isinstance(columns, Mapping) or not columns:
        raise ValueError("must be the path of a table, or lists by axis, as in { x = [0, 1.5] }")
    if mesh := content.recorded(columns.get("mesh"), context):
        at, columns = columns["at"], {k: v for k, v in columns.items() if k not in ("at", "mesh")}
    known = _ON_SPHERE if columns.keys() & {"lat", "lon"} else _AXES
    refuse_unknown(columns, known, "axis")
    names = tuple(name for name in known if name in columns)
    values = _checked({name: np.asarray(columns[name]) for name in names})
    return PointList(names, hashlib.sha256(values.tobytes()).hexdigest(), values, reading, at, mesh)


def _checked(rows: Mapping[str, Array]) -> Array:
    first = next(iter(rows))
    for name, row in rows.items():
        if row.ndim != 1 or not row.size or row.dtype.kind not in "iuf":
            raise Problem(name, "must be a list of numbers")
        for at in np.flatnonzero(~(np.abs(row) < 1e50)):
            raise Problem(name, f"point {at} is not finite, in row {at + 1}. Remove it")
        if len(row) != len(rows[first]):
            raise Problem(name, f"has {len(row)} values and {first} has {len(rows[first])}")
    for name, most in ("lat", 90), ("lon", 720):
        for at in np.flatnonzero(np.abs(rows.get(name, 0)) > most):
            raise Problem(name, f"row {at + 1} {beyond_the_sphere(name, rows[name][at])}")
    values = np.array([*rows.values()], "<f8") + 0.0
    values.flags.writeable = False
    return values


def beyond_the_sphere(name: str, value: float) -> str:
    if name == "lon" or abs(value) > 360:
        return f"has {name} = {value:.10g}, which is not in degrees. Call such coordinates x and y"
    return f"has a latitude of {value:.10g}°, beyond 90°. Are the columns lat and lon swapped?"


def _read_table(keys: Mapping[str, Any], context: Mapping[str, Any]) -> tuple[Any, files.Reading]:
    """Longitudes and latitudes lie on a sphere, unless they are named as x and y, or have units."""
    refuse_unknown(keys, ["file", *reversed(_AXES), "lat", "lon", *reading_keys.OF_GRIDS])
    spherical = "radius" in context["grid"] or bool(keys.keys() & {"lat", "lon"})
    spelt = {
        axis: name if name in keys else axis for axis, name in zip(_AXES, _ON_SPHERE, strict=True)
    }
    named = {axis: column_of(keys, key, key) for axis, key in spelt.items() if key in keys}
    units = _units(context["grid"].get("units"))
    frame = Frame(units | dict.fromkeys("xy", DEGREES) if spherical else units)
    table = files.read_table(keys["file"], folder_of(context), hints_of(keys))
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
    try:
        frame.require_units(found.reading)
    except Problem as problem:
        raise ConfigError(str(problem)) from None
    in_degrees = all(a in found and found.reading.columns[a].units == DEGREES for a in "xy")
    spherical |= in_degrees and not {"x", "y"} & {*named, *units}
    for at in np.flatnonzero(np.abs(found.get("y", 0)) > 90) if spherical else ():
        raise ConfigError(f"{found.where(int(at))}: {beyond_the_sphere('lat', found['y'][at])}")
    return _named(found, spherical), found.reading


def _read_mesh(keys: Mapping[str, Any], context: Mapping[str, Any]) -> tuple[Any, files.Reading]:
    """With a `radius`, its x and y are longitude and latitude."""
    refuse_unknown(keys, ["file", "at"])
    if (at := keys.get("at", "nodes")) not in ("nodes", "cells"):
        raise Problem("at", 'must be "nodes" or "cells"')
    mesh, places, reading = meshes.read(keys["file"], folder_of(context), at)
    kept = {"at": at, "mesh": Content.of(mesh.packed())}
    return _named(places, "radius" in context["grid"]) | kept, reading


def _named(columns: Mapping[str, Array], spherical: bool) -> dict[str, Any]:
    return {sphere.NAMES.get(a, a) if spherical else a: row for a, row in columns.items()}


def _units(given: object) -> dict[str, str]:
    if isinstance(given, str) and "since" in given:
        return {}
    by_axis = given if isinstance(given, Mapping) else dict.fromkeys(_AXES, given)
    return {axis: unit for axis, unit in by_axis.items() if isinstance(unit, str)}
