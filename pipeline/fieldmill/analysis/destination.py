"""Writing the results of `stats` and `fit`, never over anything but an earlier result."""

import contextlib
import json
import tempfile
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

import xarray as xr

from fieldmill.analysis import sources
from fieldmill.errors import ConfigError, StoreError
from fieldmill.files import netcdf
from fieldmill.files.source import named
from fieldmill.storage import StoragePath
from fieldmill.store import pointer

if TYPE_CHECKING:
    from fieldmill.analysis.fitting import Fit

_MARK = "fieldmill_statistics"
_NETCDF = (".nc", ".nc4", ".netcdf")
_CONFIGS = (".toml", ".json", ".yaml", ".yml")
_OTHER_FORMATS = (*_CONFIGS, ".csv", ".txt", ".xlsx", ".h5", ".hdf5", ".npz", ".html", ".zip")


def require_vacant(place: StoragePath, source: StoragePath, overwrite: bool) -> None:
    if place.name.lower().endswith(_NETCDF):
        with named(f"--out {place}"):
            netcdf.engine(netcdf.HDF5)
    elif place.name.lower().endswith(_OTHER_FORMATS):
        raise ConfigError(f"--out {place}: `stats` writes Zarr or NetCDF. End it in .zarr or .nc.")
    _require_apart(place, source)
    pointer.require_unmanaged(place)
    if not place.exists() or (place.local and place.local.is_dir() and not place.children()):
        return
    if not _holds_statistics(place):
        raise StoreError(f"{place} exists and `stats` did not write it. Choose another --out.")
    if not overwrite:
        raise StoreError(f"{place} exists. Add --overwrite to replace it.")


def write(result: xr.Dataset, place: StoragePath) -> None:
    """As NetCDF if the name says so, and otherwise as Zarr, whose root document comes last."""
    result = result.assign_attrs({_MARK: 1})
    with tempfile.TemporaryDirectory(prefix="fieldmill-") as folder:
        draft = Path(folder, "draft")
        if place.name.lower().endswith(_NETCDF):
            engine = netcdf.engine(netcdf.HDF5)
            options: Any = {"auto_complex": True} if engine == "netcdf4" else {}
            result.to_netcdf(draft, engine=engine, **options)
            place.write(draft.read_bytes())
            return
        # Zarr warns of consolidated metadata, and of text, which its format does not yet specify.
        with warnings.catch_warnings(action="ignore"):
            result.to_zarr(draft, zarr_format=3)
        files = sorted(file for file in draft.rglob("*") if file.is_file())
        (place / "zarr.json").delete()
        place.delete()
        for file in sorted(files, key=lambda file: file == draft / "zarr.json"):
            (place / file.relative_to(draft).as_posix()).write(file.read_bytes())


def require_no_config(place: StoragePath, source: StoragePath, overwrite: bool) -> None:
    _require_apart(place, source)
    if not place.name.lower().endswith(_CONFIGS) or (place.local and place.local.is_dir()):
        raise ConfigError(f"--out {place}: name a file that ends in {', '.join(_CONFIGS)}.")
    if place.exists() and not overwrite:
        raise ConfigError(f"{place} exists. Add --overwrite to replace it.")


def write_config(result: "Fit", place: StoragePath) -> None:
    """JSON is also YAML."""
    is_toml = place.name.lower().endswith(".toml")
    place.write((result.to_toml() if is_toml else json.dumps(result, indent=2) + "\n").encode())


def _require_apart(place: StoragePath, source: StoragePath) -> None:
    if f"{place}/".startswith(f"{source}/") or f"{source}/".startswith(f"{place}/"):
        raise StoreError(f"{place} overlaps the source, {source}. Choose another --out.")
    for folder in place.local.parents if place.local else ():
        if folder.is_file():
            raise StoreError(
                f"{folder} is a file, so it cannot hold {place}. Choose another --out."
            )


def _holds_statistics(place: StoragePath) -> bool:
    with contextlib.suppress(ConfigError, StoreError), sources.open_arrays(place) as data:
        return _MARK in data.attrs
    return False
