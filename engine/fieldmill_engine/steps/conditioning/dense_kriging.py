"""Kriging straight from the model's covariance: slow, and independent of any method."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import linalg

from fieldmill_engine.errors import ModelError
from fieldmill_engine.numerics.arrays import Array
from fieldmill_engine.steps.conditioning.data import Data
from fieldmill_engine.steps.conditioning.model import PIECE, ModelCovariance

JITTER = 1e-10
"""This share of the variance is added to each datum's error, to keep the matrix definite."""

_WORST_MISFIT = 1e-4  # Of the standard deviation, by which the jitter may move a datum.

Solve = Callable[[Array], Array]


class Unresolved(ModelError):
    """The observations are closer together than so smooth a model can tell apart.

    Its arguments: the cause, and the label of one of them.
    """


class Kriged(NamedTuple):
    """At some nodes. Their covariance loses BᵀB to the data, and gains UUᵀ from unknown means."""

    mean: Array
    lost: Array
    """B, with a row for each observation."""
    gained: Array
    """U, with a column for each term of the means."""

    def covariance(self, prior: Array) -> Array:
        return np.asarray(prior - self.lost.T @ self.lost + self.gained @ self.gained.T)


def kriged(whiten: Solve, data: Data, cross: Array, basis: Array) -> Kriged:
    """`whiten` applies L⁻¹, with LLᵀ the data's covariance. `cross` is that of the nodes with the
    data, and `basis` holds the terms of the means at the nodes.
    """
    lost, values = whiten(cross.T), whiten(data.values[:, None])[:, 0]
    if not basis.shape[1]:
        return Kriged(values @ lost, lost, basis)
    directions, triangle = np.linalg.qr(whiten(data.drift))
    gained = linalg.solve_triangular(triangle, basis.T, trans=1).T - lost.T @ directions
    return Kriged(values @ lost + gained @ (values @ directions), lost, gained)


def estimator(solve: Solve, drift: Array) -> Array:
    """The matrix from data to the coefficients of the means, by generalized least squares."""
    if not drift.shape[1]:
        return drift.T
    weighted = np.array([solve(column) for column in drift.T])
    return np.asarray(np.linalg.solve(weighted @ drift, weighted))


class DenseKriging:
    def __init__(self, model: ModelCovariance, data: Data) -> None:
        self._model, self._data, variances = model, data, model.variances[data.fields]
        matrix = model.between(data, data)
        self._lower = cholesky(matrix, data.error_variances + JITTER * variances, data)
        self.estimator = estimator(self._solve, data.drift)
        self.coefficients = self.estimator @ data.values
        self._weights = self._solve(data.values - data.drift @ self.coefficients)
        moved = JITTER * np.abs(self._weights) * np.sqrt(variances)
        if moved.max() > _WORST_MISFIT:
            raise Unresolved(
                "no field of this model passes through them", data.label(moved.argmax())
            )

    def at(self, nodes: Data, basis: Array) -> Kriged:
        whiten = partial(linalg.solve_triangular, self._lower, lower=True, check_finite=False)
        return kriged(whiten, self._data, self._model.between(nodes, self._data), basis)

    def gains(self, found: Kriged, rows: Array) -> Array:
        """How the mean at those nodes changes with the values of some observations: a row each."""
        whitened = linalg.solve_triangular(
            self._lower, np.eye(len(self._data))[:, rows], lower=True
        )
        directions = np.linalg.qr(
            linalg.solve_triangular(self._lower, self._data.drift, lower=True)
        )
        return np.asarray(whitened.T @ (found.lost + directions.Q @ found.gained.T))

    def residual_mean(self) -> Array:
        """The conditional mean of every field at every node, less that of the unknown means."""
        model, data, domain = self._model, self._data, self._model.domain
        out = np.zeros((model.count, *domain.shape))
        if sums_by_axis(model, data):
            self._sum_on_grid(model.system.grid.indices(), out[0])
            return out
        step = max(2**20 // len(data), 1)
        for start in range(0, out.size, step):
            fields, nodes = np.divmod(np.arange(start, min(start + step, out.size)), domain.size)
            cross = model.between(Data.at_nodes(domain, nodes, fields), data)
            out.reshape(-1)[start : start + step] = cross @ self._weights
        return out

    def _sum_on_grid(self, indices: Sequence[Array], out: Array) -> None:
        data, target = self._data, self._model.system.targets[0]
        where = data.places.astype(np.int64) if data.on_nodes.all() else data.places
        step = max(PIECE // out[0].size, 1)
        for start in range(0, len(out), step):
            slab = [indices[0][start : start + step], *indices[1:]]
            for place, weight in zip(where, self._weights, strict=True):
                lags = [each - at for each, at in zip(slab, place, strict=True)]
                out[start : start + step] += weight * target.covariance(lags)

    def _solve(self, right: Array) -> Array:
        return np.asarray(linalg.cho_solve((self._lower.T, False), right, check_finite=False))


def sums_by_axis(model: ModelCovariance, data: Data) -> bool:
    """Whether the lags from each observation to all the nodes form an outer product."""
    plain = model.domain.regular and model.count == 1 and data.are_points
    return plain and (model.has_formula or bool(data.on_nodes.all()))


def cholesky(matrix: Array, diagonal: Array, data: Data) -> Array:
    """The lower factor of the matrix plus a diagonal, from its lower triangle and in its place."""
    matrix[np.diag_indices(len(matrix))] += diagonal
    upper, failed = linalg.lapack.dpotrf(matrix.T, lower=False, overwrite_a=True)
    if failed:
        raise Unresolved("their covariance matrix is singular", data.label(failed - 1))
    return np.asarray(upper.T)
