"""Ensembles whose values tell where they lie, so that a flip, a transpose or a shift shows."""

import functools
import json

import numpy as np
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import fieldmill

SIZES = {"x": 5, "y": 4, "z": 3, "time": 2}
SPACING = {"x": 2.0, "y": 3.0, "z": 0.5, "time": 6.0}
ORIGIN = {"x": 10.0, "y": -4.0, "z": -7.0, "time": 1.0}
SLOPES = {"x": 1.0, "y": 10.0, "z": 300.0, "time": 200.0}
MEANS = {"k": 3000.0, "poro": -3000.0}
POINTS = {"x": [0.0, 7.5, 3.0, -2.0], "y": [1.0, -2.0, 9.25, 4.0], "z": [0.5, 0.0, -1.0, 2.0]}
_DEVIATION = 0.01


def config(axes="x y", fields="k", *, size=3, dtype="float32", **grid):
    """Each field is a plane, with just enough noise to tell the realizations apart."""
    axes = axes.split()
    if "points" not in grid:
        tables = {"shape": SIZES, "spacing": SPACING, "origin": ORIGIN}
        grid = {key: {axis: table[axis] for axis in axes} for key, table in tables.items()} | grid
    noise = {"model": "exponential", "length": 0.5, "variance": _DEVIATION**2}
    plane = noise | {"trend": {axis: SLOPES[axis] for axis in axes}}
    return {
        "grid": grid,
        "fields": {name: plane | {"mean": MEANS[name]} for name in fields.split()},
        "ensemble": {"size": size},
        "output": {"dtype": dtype, "chunks": {"realization": 2}},
    }


def scattered(axes="x y z", fields="k"):
    return config(axes, fields, points={axis: POINTS[axis] for axis in axes.split()})


def row(axis):
    return ORIGIN[axis] + SPACING[axis] * np.arange(SIZES[axis])


@functools.cache
def _generated(text):
    return fieldmill.generate(json.loads(text)).compute(scheduler="synchronous")


def generated(spec):
    return _generated(json.dumps(spec))


def assert_in_place(values, spec, field, realization, **places):
    """All of one field, against the plane at the places that a reader gives, and to the bit."""
    values, *columns = (np.ravel(each) for each in np.broadcast_arrays(values, *places.values()))
    plane = MEANS[field] + sum(SLOPES[axis] * x for axis, x in zip(places, columns, strict=True))
    assert_allclose(values, plane, rtol=0, atol=8 * _DEVIATION)
    made = generated(spec)[field][realization]
    if "point" not in made.dims:
        indexers = {axis: xr.DataArray(x) for axis, x in zip(places, columns, strict=True)}
        whole, made = made, made.sel(indexers)
        varied = [axis for axis, x in zip(places, columns, strict=True) if np.ptp(x)]
        assert len({*zip(*columns, strict=True)}) == np.prod([whole.sizes[a] for a in varied])
    assert_array_equal(values.astype(made.dtype), made)
