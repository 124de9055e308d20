"""Arrays for MODFLOW 6's OPEN/CLOSE, as free text: the top layer and the northern row first."""

from pathlib import Path

from fieldmill.exporting import text
from fieldmill.exporting.ensemble import Ensemble
from fieldmill.exporting.formats.base import Format


def write(ensemble: Ensemble, path: Path) -> None:
    columns, rows, layers = map(ensemble.size, "xyz")
    ((_, fields),) = ensemble.realizations()
    (values,) = fields.values()
    with path.open("wb") as file:
        text.write_values(file, values.reshape(layers, rows, columns)[::-1, ::-1], columns)


ARRAY = Format("MODFLOW 6 array", (".mf6", ".ref", ".txt"), write, {"layer"}, Ensemble.require_grid)
