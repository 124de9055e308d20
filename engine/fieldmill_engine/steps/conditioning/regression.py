"""Any observation as a weighted sum of nodes, which are chosen one by one for what they explain.

This is forward selection by a pivoted Cholesky factor. It asks only for the model's covariance, so
it serves every domain, tied fields, boxes, and places outside the grid.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from scipy import linalg, sparse

from fieldmill_engine.numerics import memory_budget
from fieldmill_engine.numerics.arrays import Array
from fieldmill_engine.steps.conditioning import places
from fieldmill_engine.steps.conditioning.data import SYSTEM, Data
from fieldmill_engine.steps.conditioning.model import ModelCovariance

_CANDIDATES, _MOST_NODES = 4096, 384
_LAYERS = (0, 1, 2, 3, 4, 6, 9, 14, 24, 48)
_NEAREST, _AT_EACH_SCALE = 512, 96
_KNOWN = 1e-8  # A node with no more than this share of its variance left adds only rounding.
_KNOWN_IN_TABLES = 1e-4  # They are less exact, and so is their interpolation.


def weights(model: ModelCovariance, data: Data, aim: float) -> Any:
    """A sparse row for each observation, whose covariance with any node is off by about `aim`."""
    domain, count = model.domain, model.count
    memory_budget.reserve(SYSTEM, 8 * (_MOST_NODES + 40) * _CANDIDATES * count * (domain.ndim + 1))
    near = _on_grid(model) if domain.regular else _by_search(model)
    found: dict[bytes, tuple[Array, Array]] = {}
    columns, values = [], []
    for row, (start, stop) in enumerate(
        zip(data.means.indptr, data.means.indptr[1:], strict=False)
    ):
        own = start + np.flatnonzero(data.nodes[start:stop] < 0)
        points, shares, field = data.places[own], data.shares[own], data.fields[row]
        nodes = near(points[len(own) // 2])
        where = places.of_nodes(domain, nodes)
        # On a grid, observations that lie alike among their candidates have the same weights.
        lags = np.r_[points.round(7), where] - np.floor(points[0]) * domain.regular
        key = np.r_[field, shares, lags.round(7).ravel() if domain.regular else row].tobytes()
        if key not in found:
            of, where = np.repeat(np.arange(count), len(nodes)), np.tile(where, (count, 1))
            gaps = sum(
                model.points(of, where, np.full(len(part), field), points[part]) @ shares[part]
                for part in np.array_split(np.arange(len(own)), -(-len(own) // 16))
            )
            least = 0.1 * aim**2 * model.variances[field]
            found = found if len(found) < 64 else {}
            found[key] = _selected(model, of, where, np.asarray(gaps), least)
        chosen, sizes = found[key]
        columns.append(chosen // len(nodes) * domain.size + nodes[chosen % len(nodes)])
        values.append(sizes)
    parts = np.concatenate(values), np.concatenate(columns), np.cumsum([0, *map(len, values)])
    return sparse.csr_array(parts, (len(data), count * domain.size)) + data.of_nodes(
        domain.size, count
    )


def _selected(
    model: ModelCovariance, of: Array, where: Array, gaps: Array, least: float
) -> tuple[Array, Array]:
    """Candidates and their weights. `gaps` starts as the observation's covariance with each."""
    variances = model.variances[of]
    left, factor = variances.copy(), np.empty((_MOST_NODES, len(gaps)))
    known = _KNOWN if model.has_formula else _KNOWN_IN_TABLES
    chosen: list[int] = []
    parts = []
    for number, column in enumerate(factor):
        scores = gaps**2 / np.where(left > known * variances, left, np.inf)
        if not scores.max() > least:
            break
        # The first of those that tie, so that every machine chooses alike.
        chosen.append(best := int(np.argmax(scores >= 0.999 * scores.max())))
        size = math.sqrt(left[best])
        column[:] = model.points(of[[best]], where[[best]], of, where)[0]
        column[:] = (column - factor[:number, best] @ factor[:number]) / size
        parts.append(gaps[best] / size)
        gaps, left = gaps - parts[-1] * column, left - column**2
        left[best] = 0
    if not chosen:
        return np.zeros(0, int), np.zeros(0)
    return np.array(chosen), linalg.solve_triangular(factor[: len(chosen), chosen], parts)


def _on_grid(model: ModelCovariance) -> Callable[[Array], Array]:
    """Every node near a place, and ever sparser ones further off.

    A place outside sees the faces that are turned to it, which screen all but a few layers.
    """
    grid = model.system.grid

    @cache
    def offsets(face: int | None) -> list[Array]:
        for growth in np.geomspace(1e-3, 4, 60):
            counts = [math.ceil(math.asinh(growth * n) / growth) for n in grid.lags_spanned]
            sizes = [min(2 * count, n) for count, n in zip(counts, grid.shape, strict=True)]
            if face is not None:
                sizes[face] = len(_LAYERS)
            if math.prod(sizes) <= _CANDIDATES:
                break
        found = [np.rint(np.sinh(growth * np.arange(count + 1)) / growth) for count in counts]
        return [np.array(_LAYERS) if axis == face else each for axis, each in enumerate(found)]

    def around(place: Array, steps: list[Array]) -> Array:
        rows, below = [], np.floor(place)
        below = np.where(grid.periodic, below, np.clip(below, -1, np.subtract(grid.shape, 1)))
        for at, step, n, wraps in zip(below, steps, grid.shape, grid.periodic, strict=True):
            row = np.r_[at - step, at + 1 + step]
            rows.append(np.unique(row % n if wraps else row[(row >= 0) & (row < n)]).astype(int))
        return np.ravel(np.ravel_multi_index(np.ix_(*rows), grid.shape))

    def near(place: Array) -> Array:
        faces = np.flatnonzero(places.outside(grid, place[None])[0]).tolist()
        return np.unique(np.concatenate([around(place, offsets(face)) for face in (None, *faces)]))

    return near


def _by_search(model: ModelCovariance) -> Callable[[Array], Array]:
    """The nearest nodes, and the nearest in ever sparser samples of them."""
    from scipy.spatial import KDTree  # Slow to import, and seldom needed.

    everywhere = np.arange(size := model.domain.size)
    if size <= _CANDIDATES // 2:
        return lambda _: everywhere
    memory_budget.reserve(SYSTEM, 100 * size * model.domain.ndim)
    order = np.random.RandomState(0).permutation(size)  # Its stream is frozen.
    known = model.scaled(places.of_nodes(model.domain, order))
    sizes = [size >> level for level in range(0, 64, 2) if size >> level >= _AT_EACH_SCALE]
    trees = [KDTree(known[:each], balanced_tree=False) for each in sizes]

    def near(place: Array) -> Array:
        (at,) = model.scaled(place[None])
        found = [
            tree.query(at, _NEAREST if tree.n == size else _AT_EACH_SCALE)[1] for tree in trees
        ]
        return np.unique(order[np.concatenate(found)])

    return near
