"""Observations of a field whose statistics vary. It is defined at its nodes alone.

A place between nodes is kriged from those around it with the stationary model of that place. What
they leave open is added to the observation's error.
"""

from dataclasses import replace

import numpy as np

from fieldmill_engine.errors import Refusal
from fieldmill_engine.methods.base import Problem
from fieldmill_engine.numerics.arrays import Array
from fieldmill_engine.steps.conditioning import places
from fieldmill_engine.steps.conditioning.data import MOST_DIRECT, Data
from fieldmill_engine.steps.conditioning.model import ModelCovariance

_WIDTH = 4
_RIDGE = 1e-10


def on_nodes(problem: Problem, data: Data) -> Data:
    domain, variation = problem.system.domain, problem.system.variation
    assert variation
    cause = f"with a map of {variation.labels[0]}"
    if len(data) > MOST_DIRECT:
        raise Refusal(f"{data.keys[0]}: {cause}, the most is {MOST_DIRECT:,}. Thin them.")
    beyond = places.outside(domain, data.places).any(axis=1) if domain.regular else data.nodes < 0
    for row in np.flatnonzero(data.means @ beyond):
        where = "outside the grid" if domain.regular else "at none of the points"
        raise Refusal(f"{data.label(row)} is {where}, and {cause} there is no model. Remove it.")
    if data.on_nodes.all():
        return data
    parts = [
        (np.array([node]), np.ones(1), 0.0) if node >= 0 else _kriged(problem, place, field)
        for place, node, field in zip(data.places, data.nodes, data.point_fields, strict=True)
    ]
    nodes, weights, rests = zip(*parts, strict=True)
    counts = np.array([*map(len, nodes)])
    return replace(
        data,
        places=places.of_nodes(domain, np.concatenate(nodes)),
        nodes=np.concatenate(nodes),
        shares=np.repeat(data.shares, counts) * np.concatenate(weights),
        counts=np.add.reduceat(counts, data.means.indptr[:-1]),
        error_variances=data.error_variances + data.means.power(2) @ np.array(rests),
    )


def _kriged(problem: Problem, place: Array, field: int) -> tuple[Array, Array, float]:
    """Nodes, their weights, and the variance that they leave."""
    grid, variation = problem.system.grid, problem.system.variation
    assert variation
    rows = []
    for at, n, wraps in zip(place, grid.shape, grid.periodic, strict=True):
        row = np.arange(1 - _WIDTH // 2, _WIDTH // 2 + 1) + int(np.floor(at))
        rows.append(row[:n] if wraps else row[(row >= 0) & (row < n)])
    around = np.stack(np.meshgrid(*rows, indexing="ij"), -1).reshape(-1, grid.ndim)
    nearest = tuple(np.clip(np.rint(place), 0, np.subtract(grid.shape, 1)).astype(int))
    numbers = [float(np.broadcast_to(each, grid.shape)[nearest]) for each in variation.maps]
    both, fields = np.r_[around, place[None]], np.full(len(around) + 1, field)
    matrix = ModelCovariance(variation.at(numbers)).points(fields, both, fields, both)
    ridge = _RIDGE * matrix[-1, -1] * np.eye(len(around))
    weights = np.linalg.solve(matrix[:-1, :-1] + ridge, matrix[:-1, -1])
    nodes = np.asarray(np.ravel_multi_index(tuple(around.T), grid.shape, "wrap"))
    return nodes, weights, max(matrix[-1, -1] - weights @ matrix[:-1, -1], 0)
