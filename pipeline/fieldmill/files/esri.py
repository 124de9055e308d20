"""ESRI ASCII grids."""

import contextlib
import re
from typing import TYPE_CHECKING

import numpy as np

from fieldmill.files import cells, free_format, marks, units
from fieldmill.files.hints import Hints
from fieldmill.files.source import InputFile
from fieldmill.text import read_text
from fieldmill_engine.numerics.arrays import Array

if TYPE_CHECKING:
    import xarray as xr

_KEY = re.compile(r"(?i)ncols|nrows|[xy]ll(corner|center)|cellsize|dx|dy|nodata_value")


def is_esri(file: InputFile) -> bool:
    head = file.head_text[:4096]
    return all(re.search(rf"(?im)^[ \t]*+{key}\s++\d", head) for key in ("ncols", "nrows"))


def read(file: InputFile, hints: Hints) -> "xr.DataArray":
    """By (y, x), at the cells' centres, with NaN for no data. North comes first."""
    import xarray as xr  # Slow to import.

    header, first = _header(file.head_text, hints)
    ny, nx = _size(header, "nrows"), _size(header, "ncols")
    text = file.grid_text(ny * nx)
    values = free_format.numbers(text, first, ny * nx, hints)
    if len(values) != ny * nx:
        odd = next((n for n, row in free_format.rows_of(text, first) if len(row) != nx), None)
        where = f" Line {odd} is the first without {nx}." if odd else ""
        raise ValueError(
            f"has {len(values)} values, and its header promises {ny} rows of {nx}.{where} "
            "Export the grid again"
        )
    values[marks.equal_to(values, [header.get("nodata_value", -9999)])] = np.nan
    attrs = _units(file)
    centres = {
        "y": ("y", _centres(header, "y", ny)[::-1], attrs),
        "x": ("x", _centres(header, "x", nx), attrs),
    }
    return xr.DataArray(values.reshape(ny, nx), centres, ("y", "x"))


def _header(head: str, hints: Hints) -> tuple[dict[str, float], int]:
    """And the number of the line after it."""
    header, last = {}, 0
    for number, row in free_format.rows_of(head, 1):
        if len(row) != 2 or not _KEY.fullmatch(row[0]):
            break
        try:
            value = cells.to_numbers(row[1:], cells.Notation(stated=hints.decimal))[0]
        except cells.BadCell as error:
            raise ValueError(f"line {number}: {error}") from None
        header[row[0].lower()], last = float(value), number
    return header, last + 1


def _size(header: dict[str, float], key: str) -> int:
    size = header.get(key, np.nan)
    if not (size >= 1 and size.is_integer()):
        raise ValueError(f"its header needs {key} as a positive whole number. Mend it")
    return int(size)


def _centres(header: dict[str, float], axis: str, count: int) -> Array:
    step = header.get(f"d{axis}", header.get("cellsize", np.nan))
    if not 0 < step < 1e100:
        raise ValueError("its header needs a positive cellsize. Mend it")
    first = header.get(f"{axis}llcenter", header.get(f"{axis}llcorner", np.nan) + step / 2)
    if np.isnan(first):
        raise ValueError(f"its header needs {axis}llcorner or {axis}llcenter. Add one")
    return first + step * np.arange(count)


def _units(file: InputFile) -> dict[str, str]:
    """Degrees, if the .prj file beside the grid says so."""
    with contextlib.suppress(ValueError):
        projection = read_text(file.path.with_suffix(".prj"), 1)
        if re.match(r"(?i)\s*(GEOGC|Projection\s+GEOGRAPHIC)", projection):
            return {"units": units.DEGREES}
    return {}
