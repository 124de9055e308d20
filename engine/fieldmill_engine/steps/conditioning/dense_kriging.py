"""Simple kriging straight from the model's covariance: slow, and independent of any lattice."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from fieldmill_engine.covariance.target import Target
from fieldmill_engine.errors import ModelError
from fieldmill_engine.numerics.arrays import Array

SYSTEM = ("the kriging system", "thin the observations")
JITTER = 1e-10
"""This share of the variance is added to each datum's error, to keep the matrix definite."""

_WORST_MISFIT = 1e-4  # Of the standard deviation, by which the jitter may move a datum.
_PIECE = 2**16


class Unresolved(ModelError):
    """The observations are closer together than so smooth a model can tell apart."""


@dataclass(frozen=True)
class Data:
    """Observations of a Gaussian field of zero mean. `places` has a row each, in grid steps."""

    places: Array
    values: Array
    error_variances: Array

    @property
    def on_nodes(self) -> Array:
        return np.asarray((self.places == np.rint(self.places)).all(axis=1))


class DenseKriging:
    def __init__(self, target: Target, data: Data) -> None:
        self._target = target
        self._places = data.places.astype(np.int64) if data.on_nodes.all() else data.places
        matrix = self.covariance(data.places, data.places)
        self._lower = cholesky(matrix, data.error_variances + JITTER * target.variance)
        self._weights = linalg.cho_solve((self._lower.T, False), data.values, check_finite=False)
        if JITTER * np.abs(self._weights).max() * target.variance**0.5 > _WORST_MISFIT:
            raise Unresolved("no field of this model passes through them")

    def factor(self, nodes: Array) -> Array:
        """B, with a column for each node. The observations take BᵀB from the covariance."""
        right = self.covariance(nodes, self._places).T
        return np.asarray(linalg.solve_triangular(self._lower, right, lower=True, overwrite_b=True))

    def mean(self, indices: Sequence[Array]) -> Array:
        """The conditional mean on the outer product of one vector of indices for each axis."""
        out = np.zeros([len(each) for each in indices])
        step = max(_PIECE // out[0].size, 1)
        for start in range(0, len(out), step):
            slab = [indices[0][start : start + step], *indices[1:]]
            for place, weight in zip(self._places, self._weights, strict=True):
                lags = [each - at for each, at in zip(slab, place, strict=True)]
                out[start : start + step] += weight * self._target.covariance(lags)
        return out

    def moments(self, nodes: Array) -> tuple[Array, Array]:
        """The conditional mean and covariance matrix."""
        factor = self.factor(nodes)
        mean = self.covariance(nodes, self._places) @ self._weights
        return mean, self.covariance(nodes, nodes) - factor.T @ factor

    def covariance(self, first: Array, second: Array) -> Array:
        if self._table is None:
            return between(self._target, first, second)
        out = np.empty((len(first), len(second)))
        for row, place in zip(out, first, strict=True):
            lags = (place - second).astype(np.int64)
            lags[lags[:, -1] < 0] *= -1
            row[:] = self._table[*lags.T]
        return out

    @cached_property
    def _table(self) -> Array | None:
        """Half of the grid's lags, for a model that has only whole ones."""
        if has_fractional_lags(self._target):
            return None
        *leading, last = self._target.grid.shape
        lags = [np.r_[:n, 1 - n : 0] for n in leading]
        return self._target.covariance([*lags, np.arange(last)])


def has_fractional_lags(target: Target) -> bool:
    try:
        target.covariance_at([np.zeros(1)] * target.grid.ndim)
    except ModelError:
        return False
    return True


def between(target: Target, first: Array, second: Array) -> Array:
    """The model's covariance of each place in `first` with each in `second`."""
    out, step = np.empty((len(first), len(second))), max(_PIECE // len(second), 1)
    for start in range(0, len(first), step):
        pairs = zip(first[start : start + step].T, second.T, strict=True)
        out[start : start + step] = target.covariance_at([a[:, None] - b for a, b in pairs])
    return out


def cholesky(matrix: Array, diagonal: Array | float) -> Array:
    """The lower factor of the matrix plus a diagonal, from its lower triangle and in its place."""
    matrix[np.diag_indices(len(matrix))] += diagonal
    upper, failed = linalg.lapack.dpotrf(matrix.T, lower=False, overwrite_a=True)
    if failed:
        raise Unresolved("their covariance matrix is singular")
    return np.asarray(upper.T)
