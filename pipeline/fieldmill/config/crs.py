"""A coordinate reference system: checking it against the grid, and stating it as CF does."""

import math
import warnings
from collections.abc import Collection, Mapping
from functools import lru_cache
from typing import Any

from fieldmill.config.schema import Problem
from fieldmill.files.units import DEGREES, unit_along

_METRES = {"m": 1, "km": 1000, "cm": 0.01, "mm": 0.001, "ft": 0.3048, "miles": 1609.344}


def checked(given: object) -> str | None:
    """As text. A number is an EPSG code, and pyproj's and rasterio's objects are taken too."""
    if given is None:
        return None
    text = f"EPSG:{given}" if type(given) is int else getattr(given, "to_string", lambda: given)()
    if not isinstance(text, str):
        raise ValueError('must be text, such as "EPSG:28992", or WKT')
    if not (parsed(text).is_projected or parsed(text).is_geographic or parsed(text).is_engineering):
        raise ValueError(f"is {parsed(text).name}, which has no x and y. Give a horizontal system")
    return text


@lru_cache(8)
def parsed(text: str) -> Any:
    import pyproj  # Slow to import, and seldom needed.

    try:
        return pyproj.CRS(text)
    except pyproj.exceptions.CRSError:
        raise ValueError(
            'is no system that PROJ knows. Give a code such as "EPSG:28992", or WKT'
        ) from None


def require_fit(text: str, axes: Collection[str], units: Mapping[str, str], sphere: bool) -> None:
    system = parsed(text)
    if sphere and not system.is_geographic:
        raise Problem(
            "crs", "is projected, and the grid has lat and lon. Use x and y, or remove it"
        )
    if not sphere and not {"x", "y"} <= {*axes}:
        raise Problem("crs", "needs the axes x and y. Remove this key")
    own = system.axis_info[0]
    for axis in "xy":
        if not (stated := unit_along(axis, units.get(axis))):
            continue
        same = math.isclose(_METRES.get(stated, 0), own.unit_conversion_factor, rel_tol=1e-5)
        if not (stated == DEGREES if system.is_geographic else same):
            fix = f"counts in {own.unit_name}, and grid.units says {units[axis]!r}. Make them agree"
            raise Problem("crs", fix)


def grid_mapping(text: str) -> dict[str, Any]:
    with warnings.catch_warnings(action="ignore"):  # Of parameters that only the WKT can hold.
        attrs = parsed(text).to_cf()
    return {key: list(each) if isinstance(each, tuple) else each for key, each in attrs.items()}


def axis_attrs(text: str) -> dict[str, dict[str, str]]:
    """For x and for y: a standard name and units."""
    found = {each.get("axis", "").lower(): each for each in parsed(text).cs_to_cf()}
    kept = ("standard_name", "units")
    return {axis: {k: v for k, v in found.get(axis, {}).items() if k in kept} for axis in "xy"}
