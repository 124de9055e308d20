"""GSLIB's simplified Geo-EAS files: a title, the number of columns, their names, and the rows."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from fieldmill.files import cells, free_format, names
from fieldmill.files.delimited import TextTable
from fieldmill.files.hints import Hints
from fieldmill.files.source import InputFile
from fieldmill.files.table import DataTable, Header
from fieldmill_engine.domains.base import AXES
from fieldmill_engine.numerics.arrays import Array

if TYPE_CHECKING:
    import xarray as xr

Axes = Mapping[str, tuple[int, float, float]]
"""The size, the origin and the spacing of each."""

_KEYS = ("nx", "ny", "nz", "xmn", "ymn", "zmn", "xsiz", "ysiz", "zsiz", "nsim")
_LAYOUTS = {3: _KEYS[:3], 4: (*_KEYS[:3], "nsim"), 9: _KEYS[:9], 10: _KEYS}
_STATED = re.compile(r"(?i)\b(n[xyzt]|[xyzt]mn|[xyzt]siz|nsim) *= *([-+.\de]+)")
_SHAPE = re.compile(r"\s*(\d+)\s+(\d+)\s+(\d+)\s*$|.*\((\d+)x(\d+)x(\d+)\)\s*$")  # As SGeMS has it.
_NOT_DETECTED = ("nd", "n.d.", "bdl")
_HOW = "Write line 2 as sgsim does: nvar nx ny nz xmn ymn zmn xsiz ysiz zsiz nsim"


@dataclass(frozen=True)
class _Header:
    names: Header
    grid: dict[str, float]
    """What it states of a grid, by GSLIB's own names."""

    @property
    def first_row(self) -> int:
        return len(self.names) + 3


def is_gslib(file: InputFile) -> bool:
    return _header(file) is not None


def is_grid(file: InputFile) -> bool:
    """Whether the header states a grid. Rows that have their own x and y are points even so."""
    header = _header(file)
    return bool(header and header.grid and not _has_places(header))


def read_table(file: InputFile, hints: Hints) -> DataTable:
    header = _header(file)
    assert header
    return _Table(file.label, file.table_text(), hints, first=header.first_row, header=header.names)


class _Table(TextTable):
    placing = f" Or is it a grid? {_HOW}."

    def _matches(self, header: Header, name: str) -> list[int]:
        """A name may be followed by a description, as in "V variable, concentration in ppm"."""
        labels = [re.split(r"[\s,:]", each)[0] for each in header]
        return names.matches(header, name) or names.matches(labels, name)


def read_grid(file: InputFile, hints: Hints, like: Axes) -> "xr.Dataset":
    """x runs fastest, then y, z and the realization.

    GSLIB keeps a grid's definition in its parameter file. So `like`, the config's grid, supplies
    what the header leaves out.
    """
    import xarray as xr  # Slow to import.

    header = _header(file)
    assert header
    if _has_places(header) or not (header.grid or like):
        raise ValueError(f"is a GSLIB file that states no grid, or one of points. {_HOW}")
    sizes = _sizes(header.grid) if header.grid else {axis: like[axis][0] for axis in like}
    width, points = len(header.names), math.prod(sizes.values())
    stated = _count(header.grid, "nsim") if "nsim" in header.grid or not header.grid else None
    text = file.grid_text(stated and stated * points * width)
    values = free_format.numbers(text, header.first_row, len(text), hints)
    count, rest = divmod(len(values), points * width)
    if rest or not count or stated not in (None, count):
        grid = " × ".join(map(str, reversed(sizes.values())))
        whose = "its header promises" if header.grid else "the config's grid has"
        raise ValueError(
            f"has {len(values):,} values, and {whose} {grid} points, for {width} × "
            f"{stated or 'any number of'} variables and realizations. {_HOW}"
        )
    arrays = values.reshape(count, *sizes.values(), width)
    dims = ("realization", *sizes)
    found = (_coordinate(header.grid, axis, size, like) for axis, size in sizes.items())
    coords = {axis: each for axis, each in zip(sizes, found, strict=True) if each is not None}
    variables = {name: (dims, arrays[..., j]) for j, name in enumerate(header.names)}
    if len(variables) < width or variables.keys() & set(dims):
        raise ValueError("names a variable twice, or like an axis. Rename it")
    data = xr.Dataset(variables, coords)
    single = [dim for dim in dims if data.sizes[dim] == 1]
    return data.squeeze(single if points > 1 else [], drop=True)


def _header(file: InputFile) -> _Header | None:
    lines = file.head_text.split("\n")
    counts = _words(lines[1]) if len(lines) > 3 else []
    if not (counts and re.fullmatch("[1-9][0-9]{0,3}", counts[0])) or re.search(r",\d", lines[1]):
        return None
    width = int(counts[0])
    written = tuple(line.strip(' \t,;"') for line in lines[2 : 2 + width])
    row = next(filter(None, map(_words, lines[2 + width :])), [])
    if not (any(map(cells.is_number, row)) and all(map(_is_name, written))):
        return None
    stated = [cells.value_of(each) for each in counts[1:] if cells.is_plain_number(each)]
    title = lines[0][:1000]
    # A table of several columns may have a note on each of its first lines.
    if width == 1 and len(row) > 1 and not stated and len(_words(written[0])) == len(row):
        return None
    grid = {
        key.lower(): cells.value_of(value)
        for key, value in _STATED.findall(title)
        if cells.is_plain_number(value)
    }
    if shape := _SHAPE.match(title):
        grid |= zip(_KEYS, map(float, filter(None, shape.groups())), strict=False)
    if len(stated) in _LAYOUTS:
        grid |= zip(_LAYOUTS[len(stated)], stated, strict=True)
    return _Header(written, grid if "nx" in grid else {})


def _words(line: str) -> list[str]:
    return [word for word in re.split(r'[\s,;"]+', line) if word]


def _is_name(line: str) -> bool:
    """Not a row of data, which may begin with a well's name."""
    words = re.split(r'[\s,;|"]+', line)
    numbers = sum(map(cells.is_number, words))
    is_row = cells.is_number(words[0]) or cells.is_missing(line) or numbers > 1
    return not is_row and line.lower() not in _NOT_DETECTED and line[0] not in "#%!<>"


def _has_places(header: _Header) -> bool:
    return len(header.names) > 1 and "x" in map(names.axis_named, header.names)


def _count(grid: Mapping[str, float], key: str) -> int:
    count = grid.get(key, 1.0)
    if not (count >= 1 and count.is_integer()):
        raise ValueError(f"its header needs {key} as a positive whole number. {_HOW}")
    return int(count)


def _sizes(grid: Mapping[str, float]) -> dict[str, int]:
    return {axis: _count(grid, f"n{axis[0]}") for axis in AXES}


def _coordinate(grid: Mapping[str, float], axis: str, size: int, like: Axes) -> Array | None:
    first, step = grid.get(f"{axis[0]}mn"), grid.get(f"{axis[0]}siz")
    if size == 1 or (step is None and axis not in like):
        return None
    if step is None:
        _, first, step = like[axis]
    if not 0 < step < 1e100 or first is None or not abs(first) < 1e100:
        raise ValueError(f"its header needs {axis[0]}mn and a positive {axis[0]}siz. {_HOW}")
    return first + step * np.arange(size)
