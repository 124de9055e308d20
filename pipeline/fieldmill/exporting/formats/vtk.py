"""VTK's XML image and unstructured grid, with the values at the points or in the cells.

VTK's own writers need every array in memory. Raw appended data can be streamed.
"""

import itertools
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import BinaryIO
from xml.sax.saxutils import quoteattr

import numpy as np

from fieldmill.errors import ConfigError
from fieldmill.exporting import meshes
from fieldmill.exporting.ensemble import SPACE, Ensemble
from fieldmill.exporting.formats.base import Format
from fieldmill.files.meshes import Mesh
from fieldmill_engine.domains.base import turned
from fieldmill_engine.numerics.arrays import Array

_TYPES = {"float32": "Float32", "float64": "Float64", "int64": "Int64", "uint8": "UInt8"}
# By meshio's name: VTK's number for the type.
_CELL_TYPES = {
    **{"vertex": 1, "line": 3, "triangle": 5, "polygon": 7, "pixel": 8, "quad": 9, "tetra": 10},
    **{"hexahedron": 12, "wedge": 13, "pyramid": 14, "line3": 21, "triangle6": 22, "quad8": 23},
    **{"tetra10": 24, "hexahedron20": 25, "wedge15": 26, "pyramid13": 27, "quad9": 28},
    **{"hexahedron27": 29, "wedge18": 32, "triangle7": 34, "line4": 35},
}
_POLYHEDRON = 42
_WEDGE = [0, 2, 1, 3, 5, 4]  # Its triangles run the other way round in VTK.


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
        width = f'NumberOfComponents="{components}" ' * (components > 1)
        self.line(
            f'<DataArray type="{_TYPES[dtype.name]}" Name={quoteattr(name)} {width}'
            f'format="appended" offset="{self._offset}"/>'
        )
        self._offset += 8 + size * dtype.itemsize

    def finish(self, ensemble: Ensemble, declared: Iterable[Array] = ()) -> None:
        """Declare the fields, and append what was `declared` and then them."""
        data = "CellData" if meshes.is_at_cells(ensemble) else "PointData"
        self.line(f"<{data} Scalars={quoteattr(next(_names(ensemble)))}>")
        for name in _names(ensemble):
            self.declare(name, ensemble.dtype, ensemble.points)
        self.line(f"</{data}>\n</Piece>\n</{self._kind}>")
        self._file.write(b'<AppendedData encoding="raw">\n_')
        fields = (each for _, values in ensemble.realizations() for each in values.values())
        for array in itertools.chain(declared, fields):
            self._file.write(array.nbytes.to_bytes(8, "little"))
            self._file.write(np.ascontiguousarray(array, array.dtype.newbyteorder("<")).data)
        self.line("\n</AppendedData>\n</VTKFile>")


def write_image(ensemble: Ensemble, path: Path) -> None:
    sizes, (x, y, z), spacing = zip(*map(ensemble.axis, SPACE), strict=True)
    first = ensemble.turn.to_world({"x": np.array(x), "y": np.array(y)})
    cos, sin = map(float, turned(1.0, 0.0, ensemble.turn.degrees))
    extent = " ".join(f"0 {n - 1}" for n in sizes)
    with path.open("wb") as file:
        document = _Document(file, "ImageData")
        document.line(
            '<ImageData WholeExtent="{}" Origin="{} {} {}" Spacing="{} {} {}" '
            'Direction="{} {} 0 {} {} 0 0 0 1">'.format(
                extent, float(first["x"]), float(first["y"]), z, *spacing, cos, 0 - sin, sin, cos
            )
        )
        document.line(f'<Piece Extent="{extent}">')
        document.finish(ensemble)


def write_unstructured(ensemble: Ensemble, path: Path) -> None:
    mesh = meshes.of(ensemble)
    points, cells = mesh.points, _cells(mesh)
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


def _cells(mesh: Mesh) -> dict[str, Array]:
    nodes, counts, types, faces, lengths = [], [], [], [], []
    for block in mesh.blocks:
        corners, cells = block.corners(), len(block.nodes)
        if isinstance(corners, list):
            rows = [
                np.r_[len(f), row[row >= 0]]
                for f, row in zip(block.faces(), block.nodes, strict=True)
            ]
            nodes += corners
            faces += rows
            counts.append(np.array([*map(len, corners)]))
            lengths.append(np.array([*map(len, rows)]))
        else:
            nodes.append((corners[:, _WEDGE] if block.kind == "wedge" else corners).ravel())
            counts.append(np.full(cells, corners.shape[1]))
            lengths.append(np.zeros(cells, np.int64))
        types.append(np.full(cells, _CELL_TYPES.get(block.kind, _POLYHEDRON), np.uint8))
    found = {
        "connectivity": np.concatenate(nodes, dtype=np.int64),
        "offsets": np.concatenate(counts).cumsum(dtype=np.int64),
        "types": np.concatenate(types),
    }
    if faces:
        sizes = np.concatenate(lengths)
        found["faces"] = np.concatenate(faces, dtype=np.int64)
        found["faceoffsets"] = np.where(sizes, sizes.cumsum(dtype=np.int64), -1)
    return found


def _names(ensemble: Ensemble) -> Iterator[str]:
    if len(ensemble.numbers) == 1:
        return iter(ensemble.fields)
    return (f"{name}_{number}" for number in ensemble.numbers for name in ensemble.fields)


def _check_image(ensemble: Ensemble) -> None:
    ensemble.require_grid()
    ensemble.require_even(*SPACE)


def _check_unstructured(ensemble: Ensemble) -> None:
    meshes.check(ensemble)
    for block in ensemble.mesh.blocks if ensemble.mesh else ():
        if block.kind not in _CELL_TYPES and not block.is_polyhedral:
            raise ConfigError(f"is not written with {block.kind} cells. Use .msh or .xdmf")


_HOLDS = {"realization", "field", "layer"}
IMAGE = Format("VTK image", (".vti",), write_image, _HOLDS, _check_image)
UNSTRUCTURED = Format(
    "VTK unstructured grid", (".vtu",), write_unstructured, _HOLDS, _check_unstructured
)
