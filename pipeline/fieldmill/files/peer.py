"""Strong-motion records in the PEER format: AT2, VT2 and DT2."""

import re
from typing import TYPE_CHECKING

import numpy as np

from fieldmill.files import cells, free_format
from fieldmill.files.hints import Hints
from fieldmill.files.source import InputFile

if TYPE_CHECKING:
    import xarray as xr

_STEP = r"(?P<step>[-+]?[\d.]++(?:[ED][-+]?\d++)?)"
_SIZES = (
    re.compile(rf"(?i)\s*+NPTS\s*+=\s*+(?P<count>\d{{1,18}})[\s,]*+DT\s*+=\s*+{_STEP}(?![,.]\d)"),
    re.compile(rf"(?i)\s*+(?P<count>\d{{1,18}})[\s,]++{_STEP}\s++NPTS[\s,]++DT"),
)
_QUANTITY = re.compile(r"(?i)(acceleration|velocity|displacement).{0,40}units of +([\w/^]+)")
_MOST_HEADER_LINES = 12
# Fortran's fixed columns leave no space before a minus sign when a number fills them.
_TOUCHING = re.compile(r"(?<=\d)-(?=\d?\.\d)")


def is_peer(file: InputFile) -> bool:
    return _sizes(file) is not None


def read(file: InputFile, hints: Hints) -> "xr.DataArray":
    """Along time in seconds, from 0."""
    import xarray as xr  # Slow to import.

    found = _sizes(file)
    assert found
    line, sizes = found
    count, step = int(sizes["count"]), sizes["step"]
    if not (count and cells.is_plain_number(step) and 0 < cells.value_of(step) < 1e100):
        raise ValueError(f"line {line} needs a positive NPTS and DT. Mend it")
    text = _TOUCHING.sub(" -", file.grid_text(count))
    values = free_format.numbers(text, line + 1, count + 8, hints)
    if len(values) < count or values[count:].any():  # Zeros may fill the last line.
        raise ValueError(
            f"has {len(values):,} values, and line {line} promises {count:,}. Fetch it again"
        )
    quantity = _QUANTITY.search(file.head_text[:2000])
    name, attrs = (quantity[1].lower(), {"units": quantity[2].lower()}) if quantity else (None, {})
    time = ("time", cells.value_of(step) * np.arange(count), {"units": "s"})
    return xr.DataArray(values[:count], {"time": time}, ("time",), name, attrs)


def _sizes(file: InputFile) -> tuple[int, re.Match[str]] | None:
    """The line that gives the number of values and their step, and its number."""
    lines = file.head_text.split("\n", _MOST_HEADER_LINES)[:_MOST_HEADER_LINES]
    matches = ((n, form.match(line)) for n, line in enumerate(lines, start=1) for form in _SIZES)
    return next(((n, match) for n, match in matches if match), None)
