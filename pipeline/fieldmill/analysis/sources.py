"""Opening data lazily wherever it is."""

import contextlib
import io
import json
import os
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import xarray as xr

from fieldmill import files, storage
from fieldmill.analysis import samples, tabular
from fieldmill.errors import ConfigError, StoreError
from fieldmill.files import gridded, netcdf, no_data
from fieldmill.files.hints import NO_HINTS, Hints
from fieldmill.files.source import InputFile, named
from fieldmill.storage import StoragePath
from fieldmill.store import pointer, state

_SCREENED = Hints(missing=())  # For a table, whose reader has dealt with its marks.
_ZARR = ("zarr.json", ".zgroup")
_LAZILY: dict[str, Any] = {
    "chunks": None,
    "cache": False,
    "decode_times": False,
    "decode_timedelta": False,
}


@contextlib.contextmanager
def opened(
    source: Any,
    variables: Sequence[str] | None = None,
    columns: Mapping[str, str | int] | None = None,
    hints: Hints = NO_HINTS,
) -> Iterator[xr.Dataset]:
    """Any refusal while it is open names the file. `columns` locate the rows of a table."""
    place = storage.resolve(source) if isinstance(source, str | os.PathLike | StoragePath) else None
    local = place.local if place else None
    is_table = isinstance(source, Mapping) or hasattr(source, "columns")
    if isinstance(source, xr.Dataset | xr.DataArray):
        data = source
    elif is_table or (local and not files.is_gridded(local)):
        data = tabular.read(local or source, variables or (), columns or {}, hints)
        variables, columns, hints = None, None, _SCREENED
    elif place is None:
        raise ConfigError(
            f"the data is a {type(source).__name__}, which has no named dimensions. "
            "Give a DataArray, a Dataset, a table or a path."
        )
    else:
        data = open_arrays(place, hints)
    try:
        if columns:
            raise ConfigError("`columns` is for tables, and this has coordinates. Leave it out.")
        whole = samples.as_dataset(data)
        yield _screened(samples.select(whole, list(variables)) if variables else whole, hints)
    except (ConfigError, StoreError) as error:
        raise type(error)(f"{place}: {error}" if place else str(error)) from None
    finally:
        if place:
            data.close()


def notes_on(data: xr.Dataset) -> list[str]:
    """What a user should know of how the data was read."""
    return list(data.encoding.get("notes", ()))


def _screened(data: xr.Dataset, hints: Hints) -> xr.Dataset:
    """Fieldmill's own fields have no marks of no data, so they are spared the search."""
    if hints is _SCREENED:
        return data
    foreign = [
        n for n, each in data.items() if hints.missing or "covariance_error" not in each.attrs
    ]
    return data.assign({name: no_data.screened(data[name], hints).variable for name in foreign})


def open_arrays(place: StoragePath, hints: Hints = NO_HINTS) -> xr.Dataset | xr.DataArray:
    if not place.exists():
        raise StoreError(f"there is nothing at {place}. Check the path.")
    place = pointer.follow(place)
    if "fieldmill_format" in zarr_attrs(place):
        found = state.existing(place)
        if not found.is_whole():
            raise StoreError(f"{place} is incomplete. Finish it with `run`.")
    if not (_is_zarr(place) or netcdf.is_netcdf(_head(place))):
        if place.local and place.local.is_file():
            file = InputFile(place.local, str(place))
            with named(file.label), gridded.opened(file, hints) as whole:
                return whole
        raise StoreError(f"{place} is not a Zarr group or a NetCDF file. Check the path.")
    if not _is_zarr(place):
        with named(str(place)):
            netcdf.engine(_head(place))
    try:
        if _is_zarr(place):
            source: Any = place.zarr()
            data = xr.open_dataset(source, engine="zarr", consolidated=False, **_LAZILY)
        else:
            source = place.local or io.BytesIO(place.read() or b"")
            data = netcdf.open_dataset(source, _head(place), **_LAZILY)
    except (OSError, ValueError, KeyError, IndexError, TypeError) as error:
        cause = str(error).rstrip(".")
        raise StoreError(f"{place} cannot be opened: {cause}. Is it whole, and a group?") from None
    with contextlib.suppress(ValueError, OverflowError):  # "months since" stays a number.
        return xr.decode_cf(data, mask_and_scale=False, decode_timedelta=False)
    return data


def _is_zarr(place: StoragePath) -> bool:
    return any(_head(place / name) for name in _ZARR)


def zarr_attrs(place: StoragePath) -> dict[str, Any]:
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
        return dict(json.loads((place / "zarr.json").read() or b"")["attributes"])
    return {}


def _head(place: StoragePath) -> bytes:
    with contextlib.suppress(IsADirectoryError, NotADirectoryError):
        return place.read(0, 8) or b""
    return b""
