"""The dimensions, coordinates and attributes of an ensemble, the same in memory and in a store."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from fieldmill.building import covariances, simulations, variations
from fieldmill.config import crs, facies_spec
from fieldmill.config.grid_spec import GRID_MAPPING, WORLD
from fieldmill.config.record import fingerprint, recorded
from fieldmill.config.spec import Spec
from fieldmill_engine.numerics.arrays import Array


@dataclass(frozen=True)
class Label:
    """Attributes are text, numbers and lists of numbers, so that NetCDF can hold them too."""

    dims: tuple[str, ...]
    attrs: dict[str, Any]
    dtype: str = "float64"


REALIZATION = Label(("realization",), {"standard_name": "realization"}, "int64")

_ON_SPHERE = {
    "y": {"standard_name": "latitude", "units": "degrees_north"},
    "x": {"standard_name": "longitude", "units": "degrees_east"},
}

Coordinates = dict[str, tuple[Label, Array]]


def ensemble_attrs(spec: Spec) -> dict[str, Any]:
    return {"config": json.dumps(recorded(spec)), "fingerprint": fingerprint(spec)}


def field_labels(spec: Spec, certificates: Mapping[str, dict[str, Any]]) -> dict[str, Label]:
    labels = {}
    for name, found in certificates.items():
        attrs = found | {"lattice": list(found["lattice"].values())}
        # NetCDF has no nested attributes, and no booleans.
        nested = (
            key for key, each in attrs.items() if isinstance(each, dict | bool) or key == "inner"
        )
        attrs |= {key: json.dumps(attrs[key]) for key in nested}
        attrs |= _units(spec.fields[name].units) | located(spec)
        drawn = (each.name for each in variations.draws(spec))
        if names := " ".join([*located(spec).get("coordinates", "").split(), *drawn]):
            attrs["coordinates"] = names
        # These two let `statistics` treat the variable as `run` does, without its Dataset.
        attrs["model_mean"] = "varies" if (mean := known_mean(spec, name)) is None else mean
        if classes := facies_spec.classes(spec.fields[name]):
            values = np.array([*classes.values()], spec.output.dtype).tolist()
            attrs |= {"flag_values": values, "flag_meanings": " ".join(classes)}
        if spec.ensemble.antithetic:
            attrs["antithetic"] = 1
        labels[name] = Label(("realization", *spec.grid.shape), attrs, spec.output.dtype)
    return labels


def grid_coordinates(spec: Spec) -> Coordinates:
    """A dimension that is no axis is numbered."""
    grid, domain = spec.grid, covariances.domain_of(spec)
    sizes = ((dim, n) for dim, n in grid.shape.items() if dim not in domain.names.values())
    found = {dim: (Label((dim,), {}, "int64"), np.arange(n)) for dim, n in sizes}
    placed = _ON_SPHERE if grid.radius else crs.axis_attrs(grid.crs) if grid.crs else {}
    for axis, row in domain.coordinates().items():
        # The axes of a turned grid have the system's units, but are not its coordinates.
        attrs = {k: v for k, v in placed.get(axis, {}).items() if k == "units" or not domain.turn}
        label = Label((domain.dims[axis],), attrs | _units(grid.units.get(axis)))
        found[domain.names[axis]] = label, row.ravel()
    if domain.turn:
        world = domain.turn.to_world({"x": found["x"][1], "y": found["y"][1][:, None]})
        for axis, name in WORLD.items():
            attrs = placed.get(axis, {}) | _units(grid.units.get(axis))
            found[name] = Label(("y", "x"), attrs), world[axis]
    if GRID_MAPPING in grid.further_names:
        found[GRID_MAPPING] = Label((), _grid_mapping(spec), "int64"), np.zeros((), np.int64)
    return found


def _grid_mapping(spec: Spec) -> dict[str, Any]:
    """With GDAL's transform from the corner of the first cell, which alone can state a turn."""
    grid, domain = spec.grid, covariances.domain_of(spec)
    attrs = crs.grid_mapping(grid.crs) if grid.crs else {}
    if {"x", "y"} <= domain.steps.keys() and domain.turn:
        y, x = domain.bounds[-2:, 0]
        affine = domain.turn.affine(x, y, domain.steps["x"], domain.steps["y"])
        attrs["GeoTransform"] = " ".join(map(repr, affine))
    return attrs


def drawn_coordinates(spec: Spec, numbers: range) -> Coordinates:
    found = variations.drawn_values(spec, numbers)
    return {
        each.name: (Label(("realization",), {"long_name": each.label}), found[each.name])
        for each in variations.draws(spec)
    }


def axis_units(spec: Spec, axis: str) -> tuple[dict[str, Any], dict[str, Any]]:
    """The attributes of a lag along an axis, and of a wavenumber."""
    step = step_units(spec, axis)
    return _units(step), _units(wavenumber_units(step))


def wavenumber_units(step: str | None) -> str | None:
    return step and f"rad {_power(step, -1)}"


def product_units(first: str | None, second: str | None) -> str | None:
    if not (first and second):
        return None
    return _power(first, 2) if first == second else f"{_power(first, 1)} {_power(second, 1)}"


def known_mean(spec: Spec, name: str) -> float | None:
    """The mean of a field's delivered values, if it is one number that the config states."""
    return simulations.chain(spec, name).mean


def located(spec: Spec) -> dict[str, Any]:
    """CF's way to name the coordinates that are no dimension's own."""
    domain, further = covariances.domain_of(spec), spec.grid.further_names
    names = [name for axis, name in domain.names.items() if domain.dims[axis] != name]
    names += [name for name in further if name not in domain.names.values()]
    attrs = {"coordinates": " ".join(names)} if names else {}
    return attrs | ({"grid_mapping": GRID_MAPPING} if GRID_MAPPING in further else {})


def _units(units: str | None) -> dict[str, Any]:
    return {"units": units} if units else {}


def step_units(spec: Spec, axis: str) -> str | None:
    """The units of a difference along an axis: "days" for "days since 2000-01-01"."""
    return spec.grid.units.get(axis, "").partition("since")[0].strip() or None


def _power(units: str, exponent: int) -> str:
    """In the notation of UDUNITS, which CF follows."""
    base = units if units.isalpha() else f"({units})"
    return base if exponent == 1 else f"{base}^{exponent}"
