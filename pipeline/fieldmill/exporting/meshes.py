"""Any domain as a mesh: the one that it came from, a grid's cells, or a vertex at each point."""

import math

import numpy as np

from fieldmill.exporting.ensemble import SPACE, Ensemble
from fieldmill.files.meshes import Block, Mesh

_SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]
# By dimension: the type of a grid's cells, and their corners in order.
_CELLS: list[tuple[str, list[tuple[int, ...]]]] = [
    ("vertex", [()]),
    ("line", [(0,), (1,)]),
    ("quad", [*_SQUARE]),
    ("hexahedron", [(*corner, k) for k in (0, 1) for corner in _SQUARE]),
]


def check(ensemble: Ensemble) -> None:
    if not ensemble.scattered:
        ensemble.require_grid()


def is_at_cells(ensemble: Ensemble) -> bool:
    return bool(ensemble.grid.get("points", {}).get("at") == "cells")


def of(ensemble: Ensemble) -> Mesh:
    """At one instant."""
    if ensemble.mesh and ensemble.mesh.blocks:
        return ensemble.mesh
    points = np.zeros((ensemble.points, 3))
    for column, axis in enumerate(SPACE):
        for row in ensemble.positions(ensemble.columns(axis), 0, ensemble.points):
            points[:, column] = row
    shape = [] if ensemble.scattered else [n for n in ensemble.shape if n > 1]
    firsts = np.arange(ensemble.points, dtype=np.int64)
    if shape:
        firsts = firsts.reshape(shape)[(slice(-1),) * len(shape)].ravel()
    kind, corners = _CELLS[len(shape)]
    strides = [math.prod(shape[axis + 1 :]) for axis in reversed(range(len(shape)))]
    steps = np.array([np.dot(corner, strides) for corner in corners], np.int64)
    return Mesh(points, [Block(kind, firsts[:, None] + steps)])
