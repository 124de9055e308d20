"""GeoTIFF, north up, with each value at the centre of its pixel."""

import itertools
from pathlib import Path

import numpy as np

from fieldmill.exporting.ensemble import Ensemble
from fieldmill.exporting.formats.base import Format
from fieldmill.exporting.names import PARTS
from fieldmill_engine.domains.sphere import EARTH

_CACHE_BYTES = 2**24  # By default GDAL keeps what it writes, up to 5% of the machine's memory.


def write(ensemble: Ensemble, path: Path) -> None:
    """The bands go by realization, then field, then time, then layer from the top."""
    import rasterio

    (nx, x, dx), (ny, y, dy), nz = *map(ensemble.axis, "xy"), ensemble.size("z")
    on_earth = "EPSG:4326" if ensemble.grid.get("radius") == EARTH else None
    planes = _planes(ensemble)
    count = len(ensemble.numbers) * len(ensemble.fields) * len(planes)
    options = {
        "driver": "GTiff",
        "width": nx,
        "height": ny,
        "count": count,
        "dtype": ensemble.dtype.name,
        "transform": rasterio.Affine.from_gdal(
            *ensemble.turn.affine(x, y + (ny - 1) * dy, dx, -dy)
        ),
        "crs": ensemble.grid.get("crs", on_earth),
        "interleave": "band",
        "blockysize": min(max(2**18 // (nx * ensemble.dtype.itemsize), 1), ny),
        "bigtiff": "if_safer",
    }
    band = 1
    with rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES), rasterio.open(path, "w", **options) as file:
        file.update_tags(fingerprint=ensemble.attrs["fingerprint"])
        file.descriptions = [
            f"{name} realization={number}{plane}"
            for number, name, plane in itertools.product(ensemble.numbers, ensemble.fields, planes)
        ]
        units = [label.attrs.get("units", "") for label in ensemble.fields.values() for _ in planes]
        if any(units):
            file.units = units * len(ensemble.numbers)
        for numbers, fields in ensemble.blocks():
            parts = [each.reshape(len(numbers), 1, -1, nz, ny, nx) for each in fields.values()]
            bands = np.concatenate([each[..., ::-1, ::-1, :] for each in parts], 1)
            bands = bands.reshape(-1, ny, nx)
            file.write(bands, range(band, band + len(bands)))
            band += len(bands)
    # GDAL only logs a failure to write what it flushes on closing.
    with rasterio.open(path) as file:
        if path.stat().st_size < count * nx * ny * ensemble.dtype.itemsize or file.count != count:
            raise OSError("GDAL could not write all of it")


def check(ensemble: Ensemble) -> None:
    ensemble.require_grid("x", "y")
    ensemble.require_even("x", "y")


def _planes(ensemble: Ensemble) -> list[str]:
    """Where each band of one field lies."""
    rows = [
        [f" {axis}={each:.12g}" for each in ensemble.coordinates[axis][1][::direction]]
        for axis, direction in (("time", 1), ("z", -1))
        if axis in ensemble.sizes
    ]
    return ["".join(each) for each in itertools.product(*rows)]


GEOTIFF = Format(
    "GeoTIFF",
    (".tif", ".tiff"),
    write,
    {*PARTS},
    check,
    most_bands=2**16 - 1,
    libraries=("rasterio",),
    extra="geotiff",
)
