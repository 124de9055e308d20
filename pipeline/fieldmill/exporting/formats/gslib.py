"""GSLIB's Geo-EAS table: x fastest, then y, z and time, and one realization after another."""

from pathlib import Path

from fieldmill.exporting import text
from fieldmill.exporting.ensemble import SPACE, Ensemble
from fieldmill.exporting.formats.base import Format
from fieldmill.exporting.names import PARTS


def write(ensemble: Ensemble, path: Path) -> None:
    """A regular, upright grid has its definition as title, and all else coordinates as columns."""
    count = len(ensemble.numbers)
    if ensemble.grid.keys() & {"points", "coordinates", "rotation", "radius"}:
        axes = ensemble.columns(*SPACE, "time")
        title = f"points={ensemble.points}"
    else:
        axes, named = [], {name[0]: name for name in (*SPACE, *ensemble.sizes)}
        title = " ".join(
            "n{0}={1} {0}mn={2} {0}siz={3}".format(letter, *ensemble.axis(name))
            for letter, name in named.items()
        )
    columns = [*axes, *ensemble.fields]
    header = [f"fieldmill {title} nsim={count}", str(len(columns)), *columns]
    with path.open("wb") as file:
        file.write("".join(f"{line}\n" for line in header).encode())
        text.write_table(file, ensemble, axes, " ")


GSLIB = Format("GSLIB", (".gslib",), write, {*PARTS})
