"""A format is one module here, and one entry in `FORMATS`."""

from pathlib import Path

from fieldmill.errors import ConfigError
from fieldmill.exporting.formats import (
    csv,
    eclipse,
    esri,
    geotiff,
    gslib,
    modflow,
    netcdf,
    npy,
    solvers,
    vtk,
    wind,
)
from fieldmill.exporting.formats.base import Format
from fieldmill.wording import nearest

FORMATS = (
    netcdf.NETCDF,
    geotiff.GEOTIFF,
    esri.ASCII_GRID,
    vtk.IMAGE,
    vtk.UNSTRUCTURED,
    solvers.LEGACY_VTK,
    solvers.GMSH,
    solvers.XDMF,
    gslib.GSLIB,
    eclipse.GRID,
    eclipse.PROPERTIES,
    modflow.ARRAY,
    wind.TURBSIM,
    wind.HAWC2,
    npy.NPY,
    csv.CSV,
)


def of(name: str) -> Format:
    """The format that a file's suffix names, if its library is installed."""
    known = {suffix: each for each in FORMATS for suffix in each.suffixes}
    suffix = Path(name).suffix.lower()
    if suffix not in known:
        cause = f"{suffix} is no format that `export` writes" if suffix else "has no suffix"
        raise ConfigError(f"out = {name}: {cause}. {nearest(suffix, known, 'suffixes')}.")
    known[suffix].require_library()
    return known[suffix]
