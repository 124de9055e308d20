"""ESRI ASCII grids."""

import re

import numpy as np

from fieldmill.files import cells
from fieldmill.files.dialect import lines_of
from fieldmill_engine.numerics.arrays import Array

_KEY = re.compile(r"(?i)ncols|nrows|[xy]ll(corner|center)|cellsize|dx|dy|nodata_value")


def is_esri(text: str) -> bool:
    return all(re.search(rf"(?im)^\s*{key}\s+\d", text[:4096]) for key in ("ncols", "nrows"))


def parse(text: str) -> tuple[Array, dict[str, Array]]:
    """The values by (y, x), with NaN for no data, and the cells' centres. North comes first."""
    header: dict[str, float] = {}
    words: list[str] = []
    lines, ends = [], []
    for line in lines_of(text):
        row = [] if line.comment else line.text.split()
        if not words and len(row) == 2 and _KEY.fullmatch(row[0]):
            try:
                header[row[0].lower()] = cells.to_numbers(row[1:], cells.decimal_marks(row))[0]
            except cells.BadCell as error:
                raise ValueError(f"line {line.number}: {error}") from None
        elif row:
            words += row
            lines.append(line.number)
            ends.append(len(words))
    try:
        values = cells.to_numbers(words, set())
    except cells.BadCell as error:
        number = lines[np.searchsorted(ends, error.index, side="right")]
        raise ValueError(f"line {number}: {error}") from None

    ny, nx = _size(header, "nrows"), _size(header, "ncols")
    if len(values) != ny * nx:
        odd = np.flatnonzero(np.diff(ends, prepend=0) != nx)
        where = f" Line {lines[odd[0]]} is the first without {nx}." if odd.size else ""
        raise ValueError(
            f"has {len(values)} values, and its header promises {ny} rows of {nx}.{where} "
            "Export the grid again"
        )
    # A float32 marker such as -3.40282e38 is often written with other digits in the header.
    marker = header.get("nodata_value", -9999)
    values[np.isclose(values, marker, rtol=1e-5 if abs(marker) > 1e30 else 0, atol=0)] = np.nan
    centres = {"y": _centres(header, "y", ny)[::-1], "x": _centres(header, "x", nx)}
    return values.reshape(ny, nx), centres


def _size(header: dict[str, float], key: str) -> int:
    size = header.get(key, np.nan)
    if not (size >= 1 and size.is_integer()):
        raise ValueError(f"its header needs {key} as a positive whole number. Mend it")
    return int(size)


def _centres(header: dict[str, float], axis: str, count: int) -> Array:
    step = header.get(f"d{axis}", header.get("cellsize", np.nan))
    if not step > 0:
        raise ValueError("its header needs a positive cellsize. Mend it")
    first = header.get(f"{axis}llcenter", header.get(f"{axis}llcorner", np.nan) + step / 2)
    if np.isnan(first):
        raise ValueError(f"its header needs {axis}llcorner or {axis}llcenter. Add one")
    return first + step * np.arange(count)
