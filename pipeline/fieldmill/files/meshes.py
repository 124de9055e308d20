"""Unstructured meshes, in any format that meshio reads."""

import contextlib
import io
import itertools
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from fieldmill.files.reading import Column, LeftOut, Reading
from fieldmill.files.source import InputFile, label_of, named, path_of
from fieldmill_engine.numerics.arrays import Array

# meshio also claims these, which are far more often tables.
_TABLES = {".csv", ".tsv", ".txt", ".dat", ".xyz", ".xlsx", ".gslib", ".nc", ".gz", ""}


class Block(NamedTuple):
    """Cells of one type, by meshio's name, with a row of node numbers each.

    A polyhedron's row holds each face as its number of nodes and then those, and is filled with −1.
    """

    kind: str
    nodes: Array

    @property
    def is_polyhedral(self) -> bool:
        return self.kind.startswith("polyhedron")

    def faces(self) -> list[list[Array]]:
        found: list[list[Array]] = [[] for _ in self.nodes]
        for cell, row in zip(found, self.nodes, strict=True):
            while len(row) and row[0] > 0:
                cell.append(row[1 : 1 + row[0]])
                row = row[1 + row[0] :]
        return found

    def corners(self) -> Array | list[Array]:
        if not self.is_polyhedral:
            return self.nodes
        return [np.unique(np.concatenate(cell)) for cell in self.faces()]


@dataclass(frozen=True)
class Mesh:
    points: Array
    """A row of x, y and z for each node."""
    blocks: list[Block]

    def packed(self) -> dict[str, Array]:
        """Neighbouring blocks may differ in type at every cell, so each type has one array."""
        kinds = [f"{each.kind} {each.nodes.shape[1]}" for each in self.blocks]
        names = sorted({*kinds})
        runs = [(names.index(k), len(b.nodes)) for k, b in zip(kinds, self.blocks, strict=True)]
        cells = {
            name: np.concatenate(
                [b.nodes for k, b in zip(kinds, self.blocks, strict=True) if k == name]
            )
            for name in names
        }
        return {"points": self.points} | ({"runs": np.array(runs)} if runs else {}) | cells

    @classmethod
    def unpacked(cls, arrays: Mapping[str, Array]) -> Self:
        names = sorted(arrays.keys() - {"points", "runs"})
        left, blocks = [arrays[name].astype(np.int64) for name in names], []
        for kind, count in arrays["runs"].astype(int) if names else ():
            blocks.append(Block(names[kind].split()[0], left[kind][:count]))
            left[kind] = left[kind][count:]
        return cls(arrays["points"], blocks)

    def centres(self) -> Array:
        """The mean of each cell's nodes."""
        found = []
        for block in self.blocks:
            if isinstance(corners := block.corners(), list):
                found.append(np.array([self.points[each].mean(axis=0) for each in corners]))
            else:  # Added in a fixed order, since the sum is a part of the definition.
                found.append(sum(self.points[column] for column in corners.T) / corners.shape[1])
        return np.concatenate(found)


def is_mesh(source: object, folder: Path | None = None) -> bool:
    if (path := path_of(source, folder)) is None:
        return "meshio" in sys.modules and isinstance(source, sys.modules["meshio"].Mesh)
    suffixes = [each.lower() for each in path.suffixes[-2:]] or [""]
    if suffixes[-1] in _TABLES and suffixes[0] not in (".vol", ".post", ".dato"):
        return False
    return bool(_formats(path))


def read(source: Any, folder: Path, at: str) -> tuple[Mesh, dict[str, Array], Reading]:
    """With the places of its `nodes`, or of those `cells` that have the most dimensions.

    A mesh whose z never varies has only x and y.
    """
    label, path, left_out = label_of(source), path_of(source, folder), {}
    with named(label):
        given = _opened(path, label) if path else source
        if not is_mesh(given):
            raise ValueError("is no mesh. Give the path of one, or remove `at`")
        cells = [each for each in given.cells if len(each.data)]
        if at == "cells":
            most = max((each.dim for each in cells), default=0)
            if not most:
                raise ValueError('has no cells. Set at = "nodes"')
            lower = np.concatenate([np.full(len(each.data), each.dim < most) for each in cells])
            if lower.any():
                left_out["of fewer dimensions"] = LeftOut.of(np.flatnonzero(lower) + 1)
            cells = [each for each in cells if each.dim == most]
        mesh = _checked(np.asarray(given.points, float), [_block(each) for each in cells])
    places = mesh.centres() if at == "cells" else mesh.points
    axes = "xyz"[: 3 if np.ptp(mesh.points[:, 2]) else min(given.points.shape[1], 2)]
    rows = dict(zip(axes, places.T, strict=False))
    columns = {axis: Column.of(axis, row) for axis, row in rows.items()}
    return mesh, rows, Reading(label, columns, len(places), left_out, at[:-1], "cell")


def _formats(path: Path) -> list[str]:
    import meshio  # Slow to import, and seldom needed.

    endings = ("".join(path.suffixes[-n:]).lower() for n in (1, 2))
    return [name for ending in endings for name in meshio.extension_to_filetypes.get(ending, ())]


def _opened(path: Path, label: str) -> Any:
    """meshio prints why it cannot read a file, and then exits."""
    import meshio

    if not path.is_file():
        InputFile(path, label).data  # noqa: B018  It raises, with the cause.
    causes = []
    for name in dict.fromkeys(_formats(path)):
        said = io.StringIO()
        try:
            with contextlib.redirect_stdout(said), contextlib.redirect_stderr(io.StringIO()):
                return meshio.read(path, name)
        except ImportError as error:
            raise ValueError(f"reading it takes {error.name}. Install that") from None
        except MemoryError:
            raise ValueError("claims more nodes or cells than fit in memory") from None
        except (Exception, SystemExit) as error:  # Its readers fail in many ways.
            cause = said.getvalue() if isinstance(error, SystemExit) else str(error)
            causes.append(name + f" ({' '.join(cause.split())[:200]})" * bool(cause.strip()))
    if not causes:
        raise ValueError("has no suffix of a mesh that meshio reads, such as .vtu. Remove `at`")
    raise ValueError(f"cannot be read as {' or '.join(causes)}. Is it whole, and a mesh?")


def _block(cells: Any) -> Block:
    if not cells.type.startswith("polyhedron"):
        return Block(cells.type, np.asarray(cells.data, np.int64))
    rows = [[n for face in cell for n in (len(face), *face)] for cell in cells.data]
    return Block(cells.type, np.array([*itertools.zip_longest(*rows, fillvalue=-1)], np.int64).T)


def _checked(points: Array, blocks: list[Block]) -> Mesh:
    if points.ndim != 2 or not points.size or points.shape[1] > 3:
        raise ValueError("has no nodes. Is it whole, and a mesh?")
    for row in np.flatnonzero(~(np.abs(points) < 1e50).all(axis=1)):
        raise ValueError(f"node {row}, in row {row + 1} of its points, is not finite. Mend it")
    for block in blocks:
        used = np.concatenate(corners) if isinstance(corners := block.corners(), list) else corners
        if block.nodes.ndim != 2 or used.min() < 0 or used.max() >= len(points):
            raise ValueError(f"its {block.kind} cells name nodes that it does not have. Mend it")
    return Mesh(np.pad(points, ((0, 0), (0, 3 - points.shape[1]))), blocks)
