"""A field between grid points, as a weighted sum of the nodes around plus a part of its own.

The weights start as those of simple kriging. Least squares then fits the sum's covariance with
nodes further out, where the small errors of many points would otherwise add up.

Places are counted in grid steps, with a row for each point. Stores do not record the boxes, so
how they are chosen is part of the stored format, like the noise.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy import linalg

from fieldmill_engine.covariance.target import Target
from fieldmill_engine.domains.grid import Grid
from fieldmill_engine.numerics import memory_budget
from fieldmill_engine.numerics.arrays import Array, Shape, outer
from fieldmill_engine.steps.conditioning.data import SYSTEM
from fieldmill_engine.steps.conditioning.model import PIECE
from fieldmill_engine.steps.conditioning.sums import LagTable, Stencils, listed_pairs, nodes_of

_CHEAP_NODES, _MOST_NODES = 64, 1024
_MOST_WORK = 2**34  # Products in the covariance matrix of all the sums: a few seconds.
_MOST_ENTRIES = 2**22  # In the matrix of one least-squares fit.
_SAMPLE = 64
_FURTHER = (1, 3, 8, 20)  # Steps from a box at which its covariance is fitted.
_RIDGE = 1e-14
_STALLED = 0.97
_NEAR = 3  # Box widths within which the own parts of two points are correlated.


def between(target: Target, first: Array, second: Array) -> Array:
    """The model's covariance of each place in `first` with each in `second`."""
    out, step = np.empty((len(first), len(second))), max(PIECE // len(second), 1)
    for start in range(0, len(first), step):
        pairs = zip(first[start : start + step].T, second.T, strict=True)
        out[start : start + step] = target.covariance_at([a[:, None] - b for a, b in pairs])
    return out


def most_nodes(points: int) -> int:
    """In each box, if the covariance of every two of their sums is to be computed."""
    return int(np.clip(math.sqrt(2 * _MOST_WORK) / max(points, 1), _CHEAP_NODES, _MOST_NODES))


def around(target: Target, places: Array, aim: float, most: int) -> Stencils:
    """Boxes whose error is within `aim`, as a share of the variance, or have the `most` nodes."""
    first = tuple(min(n, 2) for n in target.grid.shape)
    aim *= target.variance
    inner = _grown(target, _Fit(target, first, _sample(places), edges=False), places, aim, most)
    made = _Fit(target, inner.shape, places, edges=True)
    if made.worst > 2 * aim:  # A point at an edge has nodes on one side only, and needs more.
        wider = _grown(target, inner, places, inner.worst * 2 * aim / made.worst, most)
        if wider is not inner:
            made = _Fit(target, wider.shape, places, edges=True)
    return made.stencils


def _sample(places: Array) -> Array:
    return places[:: -(-len(places) // _SAMPLE)]


def _grown(target: Target, best: "_Fit", places: Array, aim: float, limit: int) -> "_Fit":
    """Widen an axis at a time, until the error is within `aim` or no longer falls.

    Small boxes grow regardless, because kriging with a smooth model magnifies their error.
    """
    grid = target.grid
    while best.worst > 1e-10 * target.variance:
        most = limit if best.worst > aim else _CHEAP_NODES
        wider = [
            (*best.shape[:axis], min(width + 2 * (1 + width // 8), n), *best.shape[axis + 1 :])
            for axis, (width, n) in enumerate(zip(best.shape, grid.shape, strict=True))
            if width < n
        ]
        allowed = (each for each in wider if math.prod(each) <= most and _fits(grid, each))
        trials = (_Fit(target, shape, _sample(places), edges=False) for shape in allowed)
        trial = min(trials, key=lambda each: each.misfit, default=best)
        if trial.misfit > _STALLED * best.misfit and trial.worst > _STALLED * best.worst:
            break
        best = trial
    return best


class _Fit:
    """The weights of some points in boxes of one shape, and the errors that they leave."""

    def __init__(self, target: Target, shape: Shape, places: Array, *, edges: bool) -> None:
        grid, box = target.grid, nodes_of(shape)
        wanted = np.floor(places).astype(np.int64) - (np.array(shape) - 1) // 2
        last, endless = np.subtract(grid.shape, shape), np.array(grid.periodic) | (not edges)
        corners = np.where(endless, wanted, np.clip(wanted, 0, last))
        offsets = places - corners
        weights = _solve(between(target, box, box), between(target, box, offsets)).T

        # Beyond an edge of the grid there is nothing to match, so each kind of edge has its fit.
        sides = np.stack([corners > 0, corners < last], -1) | endless[:, None]
        kinds, kind_of = np.unique(sides, axis=0, return_inverse=True)
        nodes, volumes = _surroundings(grid, shape)
        memory_budget.reserve(SYSTEM, 40 * (len(nodes) + len(box)) * len(box))
        with_box, worst, squares = between(target, nodes, box), 0.0, 0.0
        for number, (before, after) in enumerate(np.moveaxis(kinds, -1, 1)):
            kept = ((before | (nodes >= 0)) & (after | (nodes < shape))).all(axis=1)
            share = np.sqrt(volumes[kept, None])
            design = share * with_box[kept]
            normal = design.T @ design
            normal[np.diag_indices(len(box))] += _RIDGE * normal.trace()
            factor = linalg.cho_factor(normal, overwrite_a=True)
            (members,) = np.nonzero(kind_of.ravel() == number)
            for rows in np.array_split(members, -(-len(members) // _SAMPLE)):
                gaps = (
                    share * between(target, nodes[kept], offsets[rows]) - design @ weights[rows].T
                )
                change = linalg.cho_solve(factor, design.T @ gaps)
                weights[rows] += change.T
                gaps -= design @ change
                worst, squares = max(worst, np.abs(gaps / share).max()), squares + (gaps**2).sum()

        self.shape, self.stencils, self.worst = shape, Stencils(corners, shape, weights), worst
        # Rounded, so that every machine settles a tie between two axes in the same way.
        self.misfit = float(f"{math.sqrt(squares):.3g}")


def _solve(covariance: Array, right: Array) -> Array:
    """A smooth model is singular to rounding, and what lies below that must not be amplified."""
    values, vectors = linalg.eigh(covariance, driver="evd")
    floor = max(1e-13 * values[-1], -4 * values[0])
    return np.asarray(vectors * (values / (values**2 + floor**2)) @ (vectors.T @ right))


def _fits(grid: Grid, shape: Shape) -> bool:
    return len(_surroundings(grid, shape)[0]) * math.prod(shape) <= _MOST_ENTRIES


def _surroundings(grid: Grid, shape: Shape) -> tuple[Array, Array]:
    """A box's nodes and ever sparser ones around it, with the cells that each stands for."""
    rows, steps = [], np.array(_FURTHER[: 6 - grid.ndim])
    for width, spanned in zip(shape, grid.lags_spanned, strict=True):
        further = steps[steps < spanned]
        rows.append(np.r_[-further[::-1], :width, width - 1 + further])
    cells = [np.gradient(row) if len(row) > 1 else np.ones(1) for row in rows]
    nodes = np.stack(np.broadcast_arrays(*outer(rows)), -1).reshape(-1, grid.ndim)
    return nodes, np.ravel(math.prod(outer(cells)))


def own_parts(target: Target, places: Array, stencils: Stencils) -> tuple[Array, Array, Array]:
    """The covariance of what the sums leave out, for nearby points: rows, columns, values.

    Only the lower triangle is given. With it, close points keep the model's covariance.
    """
    grid, shape = target.grid, np.array(stencils.shape)
    reach = np.minimum(_NEAR * shape, grid.lags_spanned)
    memory_budget.reserve(SYSTEM, 64 * int(np.prod(2 * (reach + shape))))
    near = target.covariance([np.arange(1 - most, most) for most in reach + shape - 1])
    table = LagTable.of_values(np.fft.ifftshift(near), stencils.shape)
    period, found = np.where(grid.periodic, grid.shape, 2**40), []
    for row, corner in enumerate(stencils.corners):
        apart = (stencils.corners[: row + 1] - corner + period // 2) % period - period // 2
        (columns,) = np.nonzero((np.abs(apart) < reach).all(axis=1))
        this = Stencils(np.zeros_like(apart[:1]), stencils.shape, stencils.weights[[row]])
        others = Stencils(apart[columns], stencils.shape, stencils.weights[columns])
        summed = table.fill(np.empty((1, len(columns))), this, others)
        rest = between(target, places[[row]], places[columns]) - summed
        found.append((np.full(len(columns), row), columns, rest[0]))
    rows, columns, values = map(np.concatenate, zip(*found, strict=True))
    return rows, columns, values


def own_covariance(
    target: Target, places: Array, stencils: Stencils
) -> Callable[[Array, Array], Array]:
    """The same for any pairs of points, by two arrays of indices. It is 0 if boxes do not touch."""
    grid, shape = target.grid, np.array(stencils.shape)
    near = target.covariance([np.arange(-2 * width, 2 * width + 1) for width in shape])
    period = np.where(grid.periodic, grid.shape, 2**40)

    def covariance(first: Array, second: Array) -> Array:
        keys = np.maximum(first, second).astype(np.int64) * len(places) + np.minimum(first, second)
        keys, back = np.unique(keys, return_inverse=True)
        a, b = np.divmod(keys, len(places))
        apart = (stencils.corners[a] - stencils.corners[b] + period // 2) % period - period // 2
        out, kept = np.zeros(len(keys)), (np.abs(apart) <= shape).all(axis=1)
        a, b = a[kept], b[kept]
        out[kept] = target.covariance_at([*(places[a] - places[b]).T])
        out[kept] -= listed_pairs(near, apart[kept] + 2 * shape, stencils, a, b)
        return out[back].reshape(first.shape)

    return covariance
