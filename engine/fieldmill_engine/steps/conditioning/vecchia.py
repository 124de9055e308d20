"""A sparse factor of a covariance matrix: each value is regressed on its nearest earlier ones.

Vecchia, J. R. Stat. Soc. B 50 (1988). The order is random, which spreads the first values over the
whole domain: Guinness, Technometrics 60 (2018).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy.sparse.linalg import LinearOperator

from fieldmill_engine.numerics.arrays import Array
from fieldmill_engine.numerics.jit import kernel

_ENTRIES = 2**17  # Of the matrices that are worked on together.


@dataclass(frozen=True)
class Factor:
    """Value j is Σ slopes[j]·values[earlier[j]] + sizes[j]·z. They are drawn in this `order`."""

    order: Array
    earlier: Array
    slopes: Array
    sizes: Array

    @classmethod
    def of(
        cls,
        where: Array,
        count: int,
        covariance: Callable[[Array, Array], Array],
        definite: bool = True,
    ) -> Self:
        """`covariance` takes two arrays of indices. It need not be quite `definite`."""
        order = np.random.RandomState(0).permutation(len(where))  # Its stream is frozen.
        earlier = _earlier(where, order, count)
        slopes, sizes = np.empty(earlier.shape), np.empty(len(where))
        (a, b), step = np.tril_indices(count + 1), max(_ENTRIES // count**2, 1)
        for start in range(0, len(where), step):
            rows = np.arange(start, min(start + step, len(where)))
            members = np.c_[earlier[rows], rows]
            absent = members == rows[:, None]  # The first few have too few before them.
            absent[:, -1] = False
            matrices = np.zeros((len(rows), count + 1, count + 1))
            entries = covariance(members[:, a], members[:, b])
            if absent.any():
                entries[(absent[:, a] | absent[:, b]) & (a != b)] = 0
            matrices[:, a, b] = entries
            if not definite:
                matrices = _made_definite(matrices)
            _regress(matrices, slopes[start : start + step], sizes[start : start + step])
        return cls(order, earlier, slopes, sizes)

    def inverse(self, right: Array) -> Array:
        """The inverse of the covariance matrix, times a vector."""
        return np.asarray(_inverse(right, self.earlier, self.slopes, self.sizes))

    def root(self) -> Any:
        """The operator from standard normal numbers to the values."""
        parts = self.order, self.earlier, self.slopes
        return LinearOperator(
            (len(self.sizes),) * 2,
            lambda z: _forward(self.sizes * z.ravel(), *parts),
            lambda values: self.sizes * _backward(np.array(values.ravel(), float), *parts),
            dtype=float,
        )


def _earlier(where: Array, order: Array, count: int) -> Array:
    """For each point, the nearest before it in the order. It stands in itself for any lacking."""
    from scipy.spatial import KDTree  # Slow to import, and seldom needed.

    out, start = np.empty((len(where), count), np.int32), 0
    while start < len(where):
        stop = min(max(start + start // 4, 2 * count), start + 2**14, len(where))
        ranks = np.arange(start, stop)[:, None]
        asked = range(1, min(2 * count if not start else count * 3 // 2, stop) + 1)
        found = KDTree(where[order[:stop]]).query(where[order[start:stop]], asked)[1]
        found = np.c_[found, np.repeat(ranks, count, axis=1)]
        found = np.take_along_axis(found, np.argsort(found >= ranks, 1, "stable")[:, :count], 1)
        out[order[start:stop]], start = order[np.minimum(found, ranks)], stop
    return out


def _made_definite(lower: Array) -> Array:
    values, vectors = np.linalg.eigh(lower)
    floor = np.maximum(1e-6 * values[:, -1:], -values[:, :1])
    return np.asarray(vectors * np.maximum(values, floor)[:, None] @ vectors.swapaxes(1, 2))


@kernel
def _regress(matrices: Any, slopes: Any, sizes: Any) -> None:
    """The last variable on the others, by a Cholesky factor in the place of each lower triangle."""
    last = slopes.shape[1]
    for row, lower in enumerate(matrices):
        upper = lower.T.copy()
        for j in range(last + 1):
            own, least = upper[j, j:], 1e-12 * abs(upper[j, j]) + 1e-300
            for k in range(j):
                share, other = upper[k, j], upper[k, j:]
                for m in range(len(own)):
                    own[m] -= share * other[m]
            if own[0] < least:  # It adds nothing to those before it.
                own[:] = 0
                own[0] = least
            own /= np.sqrt(own[0])
        sizes[row] = upper[last, last]
        for j in range(last - 1, -1, -1):
            total = upper[j, last]
            for k in range(j + 1, last):
                total -= upper[j, k] * slopes[row, k]
            slopes[row, j] = total / upper[j, j]


@kernel
def _inverse(right: Any, earlier: Any, slopes: Any, sizes: Any) -> Any:
    out = np.zeros(len(right))
    for j in range(len(right)):
        rest = right[j]
        for k in range(earlier.shape[1]):
            rest -= slopes[j, k] * right[earlier[j, k]]
        rest /= sizes[j] ** 2
        out[j] += rest
        for k in range(earlier.shape[1]):
            out[earlier[j, k]] -= slopes[j, k] * rest
    return out


@kernel
def _forward(values: Any, order: Any, earlier: Any, slopes: Any) -> Any:
    for j in order:
        for k in range(earlier.shape[1]):
            values[j] += slopes[j, k] * values[earlier[j, k]]
    return values


@kernel
def _backward(values: Any, order: Any, earlier: Any, slopes: Any) -> Any:
    for j in order[::-1]:
        for k in range(earlier.shape[1]):
            values[earlier[j, k]] += slopes[j, k] * values[j]
    return values
