"""Opening data lazily wherever it is."""

import contextlib
import io
import json
import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from importlib.util import find_spec
from typing import Any

import xarray as xr

from fieldmill import inputs, places
from fieldmill.analysis import samples, tabular
from fieldmill.catalog import pointer
from fieldmill.errors import ConfigError, StoreError
from fieldmill.places import Place
from fieldmill.stores import state

_ZARR = ("zarr.json", ".zgroup")
_HDF5, _CLASSIC = b"\x89HDF", b"CDF"
_SCIPY_READS = (b"CDF\x01", b"CDF\x02")
_LAZILY: dict[str, Any] = {"chunks": None, "cache": False, "decode_timedelta": False}


@contextlib.contextmanager
def opened(
    source: Any,
    variables: Sequence[str] | None = None,
    columns: Mapping[str, str | int] | None = None,
) -> Iterator[xr.Dataset]:
    """Any refusal while it is open names the file. `columns` locate the rows of a table."""
    place = places.resolve(source) if isinstance(source, str | os.PathLike | Place) else None
    if isinstance(source, xr.Dataset | xr.DataArray):
        data = source
    elif isinstance(source, Mapping) or hasattr(source, "columns"):
        data, variables, columns = tabular.read(source, variables or (), columns or {}), None, None
    elif place is None:
        raise ConfigError(
            f"the data is a {type(source).__name__}, which has no named dimensions. "
            "Give a DataArray, a Dataset, a table or a path."
        )
    elif place.local and not place.local.is_dir() and not inputs.is_gridded(place.local):
        data = tabular.read(place.local, variables or (), columns or {})
        variables = columns = None
    else:
        data = open_arrays(place)
    try:
        if columns:
            raise ConfigError("`columns` is for tables, and this has coordinates. Leave it out.")
        whole = samples.as_dataset(data)
        yield samples.select(whole, list(variables)) if variables else whole
    except (ConfigError, StoreError) as error:
        raise type(error)(f"{place}: {error}" if place else str(error)) from None
    finally:
        if place:
            data.close()


def open_arrays(place: Place) -> xr.Dataset | xr.DataArray:
    if not place.exists():
        raise StoreError(f"there is nothing at {place}. Check the path.")
    place = pointer.follow(place)
    if "fieldmill_format" in zarr_attrs(place):
        found = state.existing(place)
        if not found.is_whole():
            raise StoreError(f"{place} is incomplete. Finish it with `run`.")
    if not (_is_zarr(place) or _head(place).startswith((_HDF5, _CLASSIC))):
        if place.local and place.local.is_file():
            return inputs.read_grid(place.local)
        raise StoreError(f"{place} is not a Zarr group or a NetCDF file. Check the path.")
    source: Any
    options: dict[str, Any]
    if _is_zarr(place):
        source, options = place.zarr(), {"engine": "zarr", "consolidated": False}
    else:
        # SciPy notices that a classic file is cut short, where the C library reads zeros.
        engine = "scipy" if _head(place).startswith(_SCIPY_READS) else None
        if _head(place).startswith(_HDF5):
            engine = netcdf_engine(place)
        source, options = place.local or io.BytesIO(place.read() or b""), {"engine": engine}
    try:
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # netCDF4's import.
            data = xr.open_dataset(source, decode_times=False, **options, **_LAZILY)
    except (OSError, ValueError, KeyError, IndexError, TypeError) as error:
        cause = str(error).rstrip(".")
        raise StoreError(f"{place} cannot be opened: {cause}. Is it whole, and a group?") from None
    with contextlib.suppress(ValueError, OverflowError):  # "months since" stays a number.
        return xr.decode_cf(data, mask_and_scale=False, decode_timedelta=False)
    return data


def netcdf_engine(place: Place) -> Any:
    for module in ("h5netcdf", "netCDF4"):
        if find_spec(module):
            return module.lower()
    raise ConfigError(f"{place}: NetCDF-4 needs an extra. Run pip install 'fieldmill[netcdf]'.")


def _is_zarr(place: Place) -> bool:
    return any(_head(place / name) for name in _ZARR)


def zarr_attrs(place: Place) -> dict[str, Any]:
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
        return dict(json.loads((place / "zarr.json").read() or b"")["attributes"])
    return {}


def _head(place: Place) -> bytes:
    with contextlib.suppress(IsADirectoryError, NotADirectoryError):
        return place.read(0, 8) or b""
    return b""
