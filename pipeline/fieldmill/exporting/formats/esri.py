"""ESRI ASCII grids: the northern row first, and each value at the centre of its cell."""

import itertools
from pathlib import Path

from fieldmill.exporting import text
from fieldmill.exporting.ensemble import Ensemble
from fieldmill.exporting.formats.base import Format


def write(ensemble: Ensemble, path: Path) -> None:
    (nx, x, dx), (ny, y, dy) = map(ensemble.axis, "xy")
    ((_, fields),) = ensemble.realizations()
    (values,) = fields.values()
    # Without this line, some readers take -9999 for no data all the same.
    marks = (1 - 10**digits for digits in itertools.count(4))
    header = {
        "ncols": nx,
        "nrows": ny,
        "xllcorner": x - dx / 2,
        "yllcorner": y - dy / 2,
        **({"cellsize": dx} if dx == dy else {"dx": dx, "dy": dy}),
        "NODATA_value": next(m for m in marks if not (abs(values - m) < -1e-6 * m).any()),
    }
    with path.open("wb") as file:
        file.write("".join(f"{key} {value}\n" for key, value in header.items()).encode())
        text.write_values(file, values.reshape(ny, nx)[::-1], nx)


def check(ensemble: Ensemble) -> None:
    ensemble.require_grid("x", "y")
    ensemble.require_even("x", "y", upright=True)


ASCII_GRID = Format("ESRI ASCII grid", (".asc",), write, check=check)
