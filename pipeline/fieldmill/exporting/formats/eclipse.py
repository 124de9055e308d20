"""Eclipse's GRDECL keywords. I runs east and fastest, J north, and K down from the top layer.

Each value belongs to the cell that reaches half way to its neighbours, and depth is −z.
"""

import io
import re
import warnings
from functools import lru_cache, partial
from itertools import pairwise
from pathlib import Path

import numpy as np

from fieldmill.errors import Caution, ConfigError
from fieldmill.exporting import text
from fieldmill.exporting.ensemble import SPACE, Ensemble
from fieldmill.exporting.formats.base import Format
from fieldmill_engine.domains.base import Turn
from fieldmill_engine.numerics.arrays import cell_edges

_GEOMETRY = ("SPECGRID", "COORD", "ZCORN")
_PER_LINE = 5  # Eclipse reads 132 characters of a line, and a number takes up to 25.


def write(ensemble: Ensemble, path: Path, geometry: bool) -> None:
    sides = (cell_edges(ensemble.row(axis), ensemble.step_of(axis) or 1) for axis in SPACE)
    ((number, fields),) = ensemble.realizations()
    with path.open("wb") as file:
        file.write(f"-- fieldmill, realization {number}\n\n".encode())
        if geometry:
            file.write(_corner_points(ensemble.turn, *(tuple(each.tolist()) for each in sides)))
        for name, values in fields.items():
            file.write(f"{_keyword(name)}\n".encode())
            text.write_values(file, values.reshape(ensemble.size("z"), -1)[::-1], _PER_LINE)
            file.write(b"/\n\n")


def check(ensemble: Ensemble) -> None:
    ensemble.require_grid()
    if "radius" in ensemble.grid:
        raise ConfigError("is for a flat grid, and this is a sphere. Use .nc, .tif or .vtu")
    taken = set(_GEOMETRY)
    for name in ensemble.fields:
        keyword = _keyword(name)
        if keyword in taken or not keyword[0].isalpha():
            raise ConfigError(
                f"cannot name the field {name!r} {keyword}: a keyword starts with a letter, and is "
                "unlike any other in its first 8 characters. Rename the field"
            )
        taken.add(keyword)
        if keyword != name.upper():
            message = f"{name!r} is written as {keyword}: a keyword has at most 8 plain characters."
            warnings.warn(message, Caution, stacklevel=5)


def _keyword(name: str) -> str:
    return re.sub("[^A-Z0-9_-]", "_", name.upper())[:8]


@lru_cache(maxsize=1)  # It is the same in each realization's file, and longer than the values.
def _corner_points(turn: Turn, *sides: tuple[float, ...]) -> bytes:
    (x, y, z), (nx, ny, nz) = map(np.array, sides), (len(each) - 1 for each in sides)
    depths = [f"{each:.15g}" for each in 0 - z[::-1]]
    file = io.StringIO()
    file.write(f"SPECGRID\n{nx} {ny} {nz} 1 F /\n\nCOORD\n")
    for north in y:
        world = turn.to_world({"x": x, "y": np.full(nx + 1, north)})
        pillars = (f"{a:.15g} {b:.15g}" for a, b in zip(world["x"], world["y"], strict=True))
        file.writelines(f"{each} {depths[0]} {each} {depths[-1]}\n" for each in pillars)
    file.write("/\n\nZCORN\n")
    file.writelines(f"{4 * nx * ny}*{a} {4 * nx * ny}*{b}\n" for a, b in pairwise(depths))
    file.write("/\n\n")
    return file.getvalue().encode()


GRID = Format("GRDECL", (".grdecl",), partial(write, geometry=True), {"field", "layer"}, check)
PROPERTIES = Format(
    "Eclipse include", (".inc",), partial(write, geometry=False), {"field", "layer"}, check
)
