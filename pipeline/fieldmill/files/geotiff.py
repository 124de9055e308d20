"""GeoTIFF rasters, through rasterio."""

import math
import re
import warnings
from collections.abc import Sequence
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

import numpy as np

from fieldmill.files import units
from fieldmill.files.hints import Hints
from fieldmill.files.source import InputFile, require_room
from fieldmill_engine.numerics.arrays import Array

if TYPE_CHECKING:
    import xarray as xr

_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_PLACE = re.compile(r" (realization|time|z)=(-?\d+\.?\d*(?:e[-+]?\d+)?)(?= |$)")


def is_tiff(file: InputFile) -> bool:
    return file.head.startswith(_SIGNATURES)


def read(file: InputFile, hints: Hints) -> "xr.Dataset":
    """A variable for each band, at the pixels' centres, with NaN for no data."""
    if not find_spec("rasterio"):
        raise ValueError('is a GeoTIFF, which needs another package. Install "fieldmill[geotiff]"')
    import rasterio

    try:
        with warnings.catch_warnings(action="ignore"):  # About a missing georeference.
            if file.is_packed:
                with rasterio.MemoryFile(file.data()) as held, held.open(driver="GTiff") as raster:
                    return _dataset(raster)
            with rasterio.open(file.path.absolute(), driver="GTiff") as raster:
                return _dataset(raster)
    except (rasterio.errors.RasterioError, rasterio.errors.CRSError, UnicodeError) as error:
        cause = str(error.__cause__ or error).rstrip(".")
        raise ValueError(f"is not a sound GeoTIFF ({cause}). Copy or write it again") from None


def _dataset(raster: Any) -> "xr.Dataset":
    import xarray as xr  # Slow to import.

    require_room(raster.count * raster.height * raster.width)
    require_room(max(map(math.prod, raster.block_shapes)))
    if any("complex" in kind for kind in raster.dtypes):
        raise ValueError("holds complex values. Give real numbers")
    coords = _centres(raster)
    values = raster.read(masked=True, out_dtype=float).filled(np.nan)
    values *= np.reshape(raster.scales, (-1, 1, 1))
    values += np.reshape(raster.offsets, (-1, 1, 1))
    if not coords:  # A plain image, whose top is north.
        values = values[:, ::-1]
    variables = {}
    for name, (bands, places) in _variables(raster.descriptions).items():
        unit = raster.units[bands.flat[0]]
        attrs = {"units": unit} if unit else {}
        variables[name] = xr.DataArray(values[bands], places, (*places, "y", "x"), attrs=attrs)
    return xr.Dataset(variables).assign_coords(coords)


def _centres(raster: Any) -> dict[str, Any]:
    turn = raster.transform
    if turn.b or turn.d or (turn.is_identity and (raster.gcps[0] or raster.rpcs)):
        raise ValueError("is rotated, or placed by control points. Warp it to north up")
    if turn.is_identity:
        return {}
    crs, attrs = raster.crs, {}
    if crs and crs.is_geographic:
        attrs["units"] = units.DEGREES
    elif crs and (unit := units.unit_along("x", crs.linear_units)):
        attrs["units"] = unit
    return {
        "y": ("y", turn.f + turn.e * (np.arange(raster.height) + 0.5), attrs),
        "x": ("x", turn.c + turn.a * (np.arange(raster.width) + 0.5), attrs),
    }


def _variables(descriptions: Sequence[str | None]) -> dict[str, tuple[Array, dict[str, Array]]]:
    """By name, the indices of its bands, and their coordinates.

    Bands that are described as in "head realization=3 z=10" make up one variable.
    """
    described: dict[str, dict[int, dict[str, float]]] = {}
    for band, text in enumerate(descriptions):
        place = {dim: float(value) for dim, value in _PLACE.findall(text or "")}
        described.setdefault(_PLACE.sub("", text or "").strip(), {})[band] = place
    found = {}
    for name, places in described.items():
        rows, dims = list(places.values()), list(next(iter(places.values())))
        coords = {dim: np.unique([row.get(dim, np.nan) for row in rows]) for dim in dims}
        distinct = {tuple(row.items()) for row in rows if list(row) == dims}
        whole = len(distinct) == len(rows) == math.prod(map(len, coords.values()))
        if whole and name not in ("", "x", "y", *dims):
            order = sorted(places, key=lambda band: list(places[band].values()))
            found[name] = np.reshape(order, [*map(len, coords.values())]), coords
        else:
            found |= {f"band_{band + 1}": (np.array(band), {}) for band in places}
    return found
