"""Values on a grid, from NetCDF, Zarr, an ESRI ASCII file or an xarray object."""

import contextlib
import gzip
import zlib
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from fieldmill.files import esri, netcdf
from fieldmill.files.source import MOST_MIB, label_of, named, path_of
from fieldmill.text import decode, read_bytes
from fieldmill.wording import nearest
from fieldmill_engine.domains.base import AXES, WAVENUMBER_NAMES

if TYPE_CHECKING:
    import xarray as xr

_ORDER = (*AXES, *WAVENUMBER_NAMES.values())


def is_gridded(source: Any, folder: Path | None = None) -> bool:
    """Whether this is for `read_grid` and not for `read_table`. A file's content decides."""
    path = path_of(source, folder)
    if path is None:
        return hasattr(source, "dims") and hasattr(source, "coords")
    head = _head(path)
    with contextlib.suppress(ValueError, OSError):
        return path.is_dir() or netcdf.is_netcdf(head) or esri.is_esri(decode(head, legacy=True))
    return False


def read_grid(
    source: Any, folder: Path | None = None, variable: str | None = None
) -> "xr.DataArray":
    """One variable in memory as float64, with NaN where it has no data.

    Dimensions named like axes or their wavenumbers, in any letter case, come last and in array
    order. Coordinates ascend.
    """
    import xarray as xr  # Slow to import.

    path = path_of(source, folder)
    with named(label_of(source)):
        if path is None:
            if not isinstance(source, xr.DataArray | xr.Dataset):
                raise ValueError("has no named dimensions. Give a DataArray, or a file's path")
            return _tidy(_choose(source, variable))
        if not is_gridded(path):
            read_bytes(path, MOST_MIB)  # Says why, if the file cannot be read at all.
            raise ValueError("is not NetCDF, Zarr or an ESRI ASCII grid. Convert it to one of them")
        if not path.is_dir() and not netcdf.is_netcdf(_head(path)):
            values, centres = esri.parse(decode(read_bytes(path, MOST_MIB), legacy=True))
            return _tidy(xr.DataArray(values, centres, ("y", "x")))
        try:
            with _open(path) as dataset:
                return _tidy(_choose(dataset, variable))
        except (OSError, RuntimeError, KeyError, IndexError, TypeError, EOFError) as error:
            raise ValueError(
                f"cannot be read ({error}). Check the path, or write it again"
            ) from None


def spacing_of(array: "xr.DataArray", dim: str, label: str = "the data") -> float:
    """The step of a dimension's evenly spaced coordinate. Dates count in seconds."""
    with named(label):
        if dim not in array.coords or array.sizes[dim] < 2:
            raise ValueError(f"{dim} has no coordinate with two or more values. Add one")
        given = array[dim].values
        if given.dtype.kind in "mM":
            given = (given - given[0]) / np.timedelta64(1, "s")
        if given.dtype.kind not in "iuf":
            raise ValueError(f"the coordinate {dim} is not numbers. Replace it")
        steps = np.diff(given.astype(float))
        step, rounding = float(steps.mean()), 2 * float(np.spacing(np.abs(given).max()))
        if not (step > 0 and np.abs(steps - step).max() <= 1e-4 * step + rounding):
            raise ValueError(
                f"the steps of {dim} run from {steps.min():g} to {steps.max():g}. "
                "Resample the data on an even grid"
            )
        return step


def _head(path: Path) -> bytes:
    with contextlib.suppress(OSError, EOFError, ValueError, zlib.error), path.open("rb") as file:
        packed = file.peek(2).startswith(b"\x1f\x8b")
        return (gzip.GzipFile(fileobj=file) if packed else file).read(4096)
    return b""


def _open(path: Path) -> "xr.Dataset":
    import xarray as xr

    options: dict[str, Any] = {"decode_times": False, "decode_timedelta": False, "chunks": None}
    if path.is_dir():
        return xr.open_dataset(path, engine="zarr", consolidated=False, **options)
    return netcdf.open_dataset(path, _head(path), decode_coords="all", **options)


def _choose(data: "xr.Dataset | xr.DataArray", variable: str | None) -> "xr.DataArray":
    import xarray as xr

    if isinstance(data, xr.DataArray):
        return data
    names = [str(name) for name, each in data.data_vars.items() if each.ndim]
    if variable is None:
        if len(names) != 1:
            raise ValueError(
                f"has the variables {', '.join(names)}. Choose one with `variable`"
                if names
                else "holds no variable on a grid. Check the path"
            )
        return data[names[0]]
    found = [variable] if variable in names else [n for n in names if n.lower() == variable.lower()]
    if len(found) != 1:
        raise ValueError(f"has no variable {variable!r}. {nearest(variable, names, 'variables')}")
    return data[found[0]]


def _tidy(array: "xr.DataArray") -> "xr.DataArray":
    if 8 * array.size > MOST_MIB * 2**20:
        raise ValueError(
            f"has {array.size:,} values, more than the {MOST_MIB} MiB that they may fill as "
            "float64. Cut out or coarsen a part"
        )
    if array.dtype.kind not in "biuf" or not array.size:
        raise ValueError(f"holds {array.size} values of type {array.dtype}. Give real numbers")
    array = array.reset_coords(drop=True).compute().astype(float)
    if np.isinf(array.values).any():
        raise ValueError("holds infinite values. Replace them")
    for dim in array.dims:
        name = {"t": "time"}.get(str(dim).lower(), str(dim).lower())
        if name in _ORDER and name not in array.dims:
            array = array.rename({dim: name})
    for dim, index in array.indexes.items():
        if not index.is_monotonic_increasing:
            array = array.sortby(dim)
    return array.transpose(..., *(dim for dim in _ORDER if dim in array.dims))
