"""Values on a grid, from a file of any format or from an xarray object."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from fieldmill.files import esri, geotiff, gslib, names, netcdf, peer, units
from fieldmill.files.hints import NO_HINTS, Hints
from fieldmill.files.in_memory import ColumnTable
from fieldmill.files.source import InputFile, label_of, named, path_of, require_room
from fieldmill.files.table import DataTable
from fieldmill.wording import nearest
from fieldmill_engine.domains.base import AXES, WAVENUMBER_NAMES

if TYPE_CHECKING:
    import xarray as xr

_ORDER = (*AXES, *WAVENUMBER_NAMES.values())
_FORMATS = (
    (geotiff.is_tiff, geotiff.read),
    (esri.is_esri, esri.read),
    (peer.is_peer, peer.read),
)


def is_gridded(source: Any, folder: Path | None = None) -> bool:
    """Whether this is for `read_grid` and not for `read_table`. A file's content decides."""
    path = path_of(source, folder)
    if path is None:
        return hasattr(source, "dims") and hasattr(source, "coords")
    return is_grid_file(InputFile(path, label_of(source)))


def is_grid_file(file: InputFile) -> bool:
    return _is_for_xarray(file) or gslib.is_grid(file) or any(fits(file) for fits, _ in _FORMATS)


def read_grid(
    source: Any,
    folder: Path | None = None,
    variable: str | None = None,
    hints: Hints = NO_HINTS,
    like: gslib.Axes | None = None,
) -> "xr.DataArray":
    """One variable in memory as float64, with NaN where it has no data.

    Dimensions that stand for axes or their wavenumbers get those names, and come last and in array
    order. Coordinates ascend. `like` is the grid for a GSLIB file that states none.
    """
    import xarray as xr  # Slow to import.

    label, path = label_of(source), path_of(source, folder)
    with named(label):
        if path is None:
            if not isinstance(source, xr.DataArray | xr.Dataset):
                raise ValueError("has no named dimensions. Give a DataArray, or a file's path")
            return _named_by_axes(_loaded(_choose(source, variable), hints, label))
        with opened(InputFile(path, label), hints, like) as data:
            return _named_by_axes(_loaded(_choose(data, variable), hints, label))


@contextlib.contextmanager
def opened(
    file: InputFile, hints: Hints, like: gslib.Axes | None = None
) -> Iterator["xr.Dataset | xr.DataArray"]:
    """All that the file holds, with marks of no data as they are. Raises `ValueError`."""
    if _is_for_xarray(file):
        try:
            with _open(file) as dataset:
                yield dataset
        except (OSError, RuntimeError, KeyError, IndexError, TypeError, EOFError) as error:
            raise ValueError(
                f"cannot be read ({error}). Check the path, or write it again"
            ) from None
    elif read := next((read for fits, read in _FORMATS if fits(file)), None):
        yield _ascending(read(file, hints))
    elif gslib.is_gslib(file):
        yield gslib.read_grid(file, hints, like or {})
    else:
        if not file.head:
            file.data()  # Says why, if the file cannot be read at all.
        raise ValueError(
            "is not NetCDF, Zarr, GeoTIFF, an ESRI ASCII or GSLIB grid, or a PEER record. Convert "
            "it to one of them"
        )


def as_table(file: InputFile, hints: Hints) -> DataTable:
    """A row for each cell. Only the variables have positions, and coordinates have names."""
    import xarray as xr

    from fieldmill.files import no_data

    with opened(file, hints) as data:
        if isinstance(data, xr.DataArray):
            data = data.to_dataset(name=data.name or "value")
        if not (most := max((each.dims for each in data.values()), key=len, default=())):
            raise ValueError("holds no variable on a grid. Check the path")
        kept = [n for n, each in data.items() if set(each.dims) == set(most)]
        sizes = {dim: data.sizes[dim] for dim in most}
        require_room(len(kept) * data[kept[0]].size)
        others = [n for n in data.variables if n not in kept and set(data[n].dims) <= set(most)]
        header, columns = [], []
        for name in (*kept, *others):
            # The table looks for marks itself, and only in the columns that are asked for.
            array = no_data.screened(data[name], Hints(missing=())) if name in kept else data[name]
            unit = str(array.attrs.get("units", ""))
            if "since" in unit:
                with contextlib.suppress(ValueError, OverflowError):
                    array = xr.decode_cf(xr.Dataset({"dates": array.variable}))["dates"]
            has_unit = names.axis_named(name) and array.dtype.kind != "M" and unit
            header.append(f"{name} ({unit})" if has_unit else str(name))
            columns.append(array.variable.compute().set_dims(sizes).values.flat)
    return ColumnTable(file.label, hints, tuple(header), columns, width=len(kept), line="cell")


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


def _is_for_xarray(file: InputFile) -> bool:
    with contextlib.suppress(ValueError, OSError):
        return file.path.is_dir() or netcdf.is_netcdf(file.head)
    return False


def _open(file: InputFile) -> "xr.Dataset":
    import xarray as xr

    options: dict[str, Any] = {"decode_times": False, "decode_timedelta": False, "chunks": None}
    if file.path.is_dir():
        return xr.open_dataset(file.path, engine="zarr", consolidated=False, **options)
    return netcdf.open_dataset(file.path, file.head, decode_coords="all", **options)


def _choose(data: "xr.Dataset | xr.DataArray", variable: str | None) -> "xr.DataArray":
    import xarray as xr

    if isinstance(data, xr.DataArray):
        return data
    known = [str(name) for name, each in data.data_vars.items() if each.ndim]
    if variable is None:
        if len(known) != 1:
            raise ValueError(
                f"has the variables {', '.join(known[:50])}. Choose one with `variable`"
                if known
                else "holds no variable on a grid. Check the path"
            )
        return data[known[0]]
    found = [variable] if variable in known else [known[j] for j in names.matches(known, variable)]
    if len(found) != 1:
        raise ValueError(f"has no variable {variable!r}. {nearest(variable, known, 'variables')}")
    return data[found[0]]


def _loaded(array: "xr.DataArray", hints: Hints, label: str) -> "xr.DataArray":
    from fieldmill.files import no_data

    require_room(array.size)
    if array.dtype.kind not in "biuf" or not array.size:
        raise ValueError(f"holds {array.size} values of type {array.dtype}. Give real numbers")
    array = no_data.screened(array.reset_coords(drop=True).compute(), hints, label).astype(float)
    if np.isinf(array.values).any():
        raise ValueError("holds infinite values. Replace them")
    return _ascending(array)


def _ascending(data: Any) -> Any:
    for dim, index in data.indexes.items():
        if not index.is_monotonic_increasing:
            data = data.sortby(dim)
    return data


def _named_by_axes(array: "xr.DataArray") -> "xr.DataArray":
    """The units that a name implies, as `lon` does, are kept as the coordinate's."""
    for dim in map(str, array.dims):
        name = names.axis_named(dim) or dim.lower()
        if name not in _ORDER or (name != dim and name in array.dims):
            continue
        if name in AXES and dim in array.coords and "units" not in array[dim].attrs:
            unit = names.unit_named(dim, name)
            if unit and array[dim].dtype.kind in "iuf" and units.can_be(unit, array[dim].values):
                array = array.assign_coords({dim: array[dim].assign_attrs(units=unit)})
        array = array.rename({dim: name}) if name != dim else array
    return array.transpose(..., *(dim for dim in _ORDER if dim in array.dims))
