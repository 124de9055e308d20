"""Knowing a NetCDF file by its first bytes, and opening it with the right library."""

import warnings
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import xarray as xr

HDF5 = b"\x89HDF"
# The netCDF library reads zeros beyond the end of a truncated classic file, and SciPy refuses.
_PACKAGES = {
    b"CDF\x01": ["scipy"],
    b"CDF\x02": ["scipy"],
    b"CDF\x05": ["netCDF4"],
    HDF5: ["h5netcdf", "netCDF4"],
}


def is_netcdf(head: bytes) -> bool:
    return head[:4] in _PACKAGES


def engine(head: bytes) -> Any:
    """xarray's name for a library that is installed. Raises `ValueError` if there is none."""
    packages = _PACKAGES[head[:4]]
    for name in filter(find_spec, packages):
        return name.lower()
    needed = '"fieldmill[netcdf]"' if "h5netcdf" in packages else "netCDF4"
    raise ValueError(f"is a kind of NetCDF that needs another package. Install {needed}")


def open_dataset(source: Any, head: bytes, **options: Any) -> "xr.Dataset":
    """Raises `OSError` if the file is damaged, and otherwise as `engine` does."""
    import xarray as xr  # Slow to import.

    chosen = engine(head)
    try:
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # netCDF4's import.
            return xr.open_dataset(source, engine=chosen, **options)
    except ValueError as error:
        raise OSError(str(error).split("\n")[0]) from None
