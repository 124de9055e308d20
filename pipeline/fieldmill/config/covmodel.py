"""A GSTools `CovModel` as the keys of a field. GSTools itself is never imported here."""

import copy
import math
import sys
from collections.abc import Mapping
from typing import Any

import numpy as np

from fieldmill.config.schema import Problem
from fieldmill_engine.covariance.models import MODELS
from fieldmill_engine.domains.grid import Grid
from fieldmill_engine.numerics.arrays import Array

_ITS_OWN = ("variance", "nugget", "length", "angle", "dip", "roll")

# By GSTools' name: the same model here, its own parameter, and its length over `len_rescaled`.
_BUILT_IN = {
    "Exponential": ("exponential", None, 1),
    "Gaussian": ("gaussian", None, 1),
    "Matern": ("matern", "nu", math.sqrt(2)),
    "Stable": ("stable", "alpha", 1),
    "Spherical": ("spherical", None, 1),
    "Cubic": ("cubic", None, 1),
    "Rational": ("rational_quadratic", "alpha", 1),
}


def is_covmodel(given: object) -> bool:
    gstools = sys.modules.get("gstools")  # Whoever has a CovModel has imported it.
    return gstools is not None and isinstance(given, gstools.CovModel)


def as_keys(model: Any, beside: Mapping[str, Any], grid: Mapping[str, Any]) -> dict[str, Any]:
    """The keys that say the same. `beside` is the rest of the field's table.

    `grid` has the `axes` and the `radius`.
    """
    axes, radius = grid["axes"], grid.get("radius")
    for key in _ITS_OWN:
        if key in beside:
            raise Problem(key, "is set by the GSTools model. Set it there, and remove this key")
    if bool(model.latlon) != bool(radius):
        fix = "Use latlon=True" if radius else "Give the grid lat and lon, or use latlon=False"
        raise Problem(
            "model", f"{'is flat' if radius else 'lies on a sphere'}, unlike the grid. {fix}"
        )
    if radius and "z" in axes:
        raise Problem("model", "has no levels, as no latlon model has. Use a model by name")
    moves = "velocity" in beside or "decay" in beside
    names = [axis for axis in reversed(axes) if axis != "time" or model.temporal or not moves]
    if model.dim - bool(radius) != len(names) or (model.temporal and "time" not in names):
        count = f"spatial_dim={len(names) - 1}, temporal=True" if "time" in names[1:] else ""
        count = f"temporal={'time' in names}" if radius else count
        raise Problem(
            "model",
            f"does not have the grid's axes {', '.join(names)}. Make it with "
            f"{count or f'dim={len(names)}'}",
        )
    keys, unit = _built_in(model) or _custom(model)
    lengths = unit * np.r_[1, model.anis]
    turns = {} if radius else _turns(np.asarray(model.main_axes()), names)
    if radius:  # Its lengths are on a sphere of radius `geo_scale`, and it takes the chord too.
        lengths = np.r_[lengths[:2] * radius / model.geo_scale, lengths[3:]]
    keys |= {"length": dict(zip(names, lengths.tolist(), strict=True))}
    keys |= {"variance": float(model.sill), **turns}
    return keys | ({"nugget": float(model.nugget)} if model.nugget else {})


def _built_in(model: Any) -> tuple[dict[str, Any], float] | None:
    """A built-in model where one has the same values, so that a store describes itself."""
    if model.name not in _BUILT_IN:
        return None
    name, key, factor = _BUILT_IN[model.name]
    own = {key: float(getattr(model, key, math.nan))} if key else {}
    if not all(0 < value <= 100 for value in own.values()):
        return None
    # GSTools swaps a very smooth Matérn for a Gaussian, and a user's class may take any name.
    h, unit = np.geomspace(1e-3, 30, 60), factor * float(model.len_rescaled)
    ours = MODELS[name].of(Grid(("x",), (1,), (1.0,), (False,)), length={"x": 1.0}, **own)
    if not np.allclose(ours.covariance([h]), model.correlation(h * unit), rtol=0, atol=1e-10):
        return None
    return {"model": name, **own}, unit


def _custom(model: Any) -> tuple[dict[str, Any], float]:
    frozen = copy.deepcopy(model)  # A CovModel can be changed, and a Spec cannot.
    return {"model": "custom", "covariance_function": _Correlation(frozen)}, float(model.len_scale)


class _Correlation:
    recorded_name = "fieldmill.specs.covmodel:_Correlation"  # A part of stores' fingerprints.

    def __init__(self, model: Any) -> None:
        self._model = model

    def __call__(self, h: Array) -> Array:
        return np.asarray(self._model.correlation(h * self._model.len_scale))


def _turns(principal: Array, names: list[str]) -> dict[str, float]:
    """`angle`, `dip` and `roll`, from a row for each principal axis."""
    space = [names.index(axis) for axis in "xyz" if axis in names]
    if "time" in names and not math.isclose(principal[-1, -1], 1):
        raise Problem("model", "turns space into time. Use temporal=True, or `velocity`")
    rows = np.eye(3)
    places = ["xyz".index(names[n]) for n in space]
    rows[np.ix_(places, places)] = principal[np.ix_(space, space)]
    if len(places) == 2:
        key = {(0, 1): "angle", (0, 2): "dip", (1, 2): "roll"}[places[0], places[1]]
        turns = {key: math.atan2(principal[0, 1], principal[0, 0])}
    else:
        level = math.hypot(rows[0, 0], rows[0, 1])
        angle = math.atan2(rows[0, 1], rows[0, 0]) if level > 1e-12 else 0.0
        left = np.array([-math.sin(angle), math.cos(angle), 0])
        roll = math.atan2(rows[1] @ np.cross(rows[0], left), rows[1] @ left)
        turns = {"angle": angle, "dip": math.atan2(rows[0, 2], level), "roll": roll}
    # Rounded, so that the last bits of another machine's arithmetic seldom count.
    return {key: found for key, turn in turns.items() if (found := round(math.degrees(turn), 9))}
