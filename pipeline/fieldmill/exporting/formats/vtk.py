"""VTK's XML image and unstructured grid, with the values as point data.

VTK's own writers need every array in memory. Raw appended data can be streamed.
"""

import itertools
import math
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import BinaryIO
from xml.sax.saxutils import quoteattr

import numpy as np

from fieldmill.errors import ConfigError
from fieldmill.exporting.ensemble import SPACE, Ensemble
from fieldmill.exporting.formats.base import Format
from fieldmill_engine.numerics.arrays import Array

_TYPES = {"float32": "Float32", "float64": "Float64", "int64": "Int64", "uint8": "UInt8"}
_SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]
# By dimension: VTK's number for a vertex, line, quad and hexahedron, and its corners in order.
_CELLS: list[tuple[int, list[tuple[int, ...]]]] = [
    (1, [()]),
    (3, [(0,), (1,)]),
    (9, [*_SQUARE]),
    (12, [(*corner, k) for k in (0, 1) for corner in _SQUARE]),
]


class _Document:
    """Arrays are declared in the order in which their bytes are then appended."""

    def __init__(self, file: BinaryIO, kind: str) -> None:
        self._file, self._kind, self._offset = file, kind, 0
        self.line('<?xml version="1.0" encoding="UTF-8"?>')
        self.line(
            f'<VTKFile type="{kind}" version="1.0" byte_order="LittleEndian" header_type="UInt64">'
        )

    def line(self, text: str) -> None:
        self._file.write(f"{text}\n".encode())

    def declare(self, name: str, dtype: np.dtype, size: int, components: int = 1) -> None:
        self.line(
            f'<DataArray type="{_TYPES[dtype.name]}" Name={quoteattr(name)} '
            f'NumberOfComponents="{components}" format="appended" offset="{self._offset}"/>'
        )
        self._offset += 8 + size * dtype.itemsize

    def finish(self, ensemble: Ensemble, declared: Iterable[Array] = ()) -> None:
        """Declare the fields, and append what was `declared` and then them."""
        self.line(f"<PointData Scalars={quoteattr(next(_names(ensemble)))}>")
        for name in _names(ensemble):
            self.declare(name, ensemble.dtype, ensemble.points)
        self.line(f"</PointData>\n</Piece>\n</{self._kind}>")
        self._file.write(b'<AppendedData encoding="raw">\n_')
        fields = (each for _, values in ensemble.realizations() for each in values.values())
        for array in itertools.chain(declared, fields):
            self._file.write(array.nbytes.to_bytes(8, "little"))
            self._file.write(np.ascontiguousarray(array, array.dtype.newbyteorder("<")).data)
        self.line("\n</AppendedData>\n</VTKFile>")


def write_image(ensemble: Ensemble, path: Path) -> None:
    sizes, origin, spacing = zip(*map(ensemble.axis, SPACE), strict=True)
    extent = " ".join(f"0 {n - 1}" for n in sizes)
    with path.open("wb") as file:
        document = _Document(file, "ImageData")
        document.line(
            '<ImageData WholeExtent="{}" Origin="{} {} {}" Spacing="{} {} {}">'.format(
                extent, *origin, *spacing
            )
        )
        document.line(f'<Piece Extent="{extent}">')
        document.finish(ensemble)


def write_unstructured(ensemble: Ensemble, path: Path) -> None:
    points = np.stack(ensemble.positions(SPACE, 0, ensemble.points), axis=1, dtype=float)
    cells = _cells(ensemble)
    with path.open("wb") as file:
        document = _Document(file, "UnstructuredGrid")
        document.line("<UnstructuredGrid>")
        document.line(
            f'<Piece NumberOfPoints="{len(points)}" NumberOfCells="{len(cells["types"])}">'
        )
        document.line("<Points>")
        document.declare("Points", points.dtype, points.size, 3)
        document.line("</Points>\n<Cells>")
        for name, array in cells.items():
            document.declare(name, array.dtype, array.size)
        document.line("</Cells>")
        document.finish(ensemble, [points, *cells.values()])


def _cells(ensemble: Ensemble) -> dict[str, Array]:
    """A vertex at each scattered point, or the lines, quads or hexahedra between a grid's."""
    shape = [] if ensemble.scattered else [n for n in ensemble.shape if n > 1]
    firsts = np.arange(ensemble.points, dtype=np.int64)
    if shape:
        firsts = firsts.reshape(shape)[(slice(-1),) * len(shape)].ravel()
    kind, corners = _CELLS[len(shape)]
    strides = [math.prod(shape[axis + 1 :]) for axis in reversed(range(len(shape)))]
    steps = np.array([np.dot(corner, strides) for corner in corners], np.int64)
    return {
        "connectivity": firsts[:, None] + steps,
        "offsets": np.arange(1, len(firsts) + 1, dtype=np.int64) * len(corners),
        "types": np.full(len(firsts), kind, np.uint8),
    }


def _names(ensemble: Ensemble) -> Iterator[str]:
    if len(ensemble.numbers) == 1:
        return iter(ensemble.fields)
    return (f"{name}_{number}" for number in ensemble.numbers for name in ensemble.fields)


def _check_unstructured(ensemble: Ensemble) -> None:
    if not ensemble.scattered:
        ensemble.require_grid()
    elif "time" in ensemble.coordinates:
        raise ConfigError("has no place for a time at each point. Use .csv, .gslib or .nc")


_HOLDS = {"realization", "field", "layer"}
IMAGE = Format("VTK image", (".vti",), write_image, _HOLDS, Ensemble.require_grid)
UNSTRUCTURED = Format(
    "VTK unstructured grid", (".vtu",), write_unstructured, _HOLDS, _check_unstructured
)
