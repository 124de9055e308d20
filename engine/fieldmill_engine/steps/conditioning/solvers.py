"""How the kriging weights follow from a misfit: K⁻¹, with K = HCHᵀ + RRᵀ."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import linalg

from fieldmill_engine.numerics import memory_budget
from fieldmill_engine.numerics.arrays import Array
from fieldmill_engine.steps.conditioning import functionals
from fieldmill_engine.steps.conditioning.data import SYSTEM, Data
from fieldmill_engine.steps.conditioning.dense_kriging import JITTER, cholesky
from fieldmill_engine.steps.conditioning.functionals import Sums
from fieldmill_engine.steps.conditioning.model import ModelCovariance
from fieldmill_engine.steps.conditioning.priors import Prior


class Schedule(NamedTuple):
    passes: Sequence[tuple[float, float]]
    """Each adds the kriging of new weights: a times the last, and b times `approximate` of the
    misfit that is left.
    """
    error: float
    """The most that they add to a covariance, over σ²."""


class Solver(Protocol):
    root: Any
    """R, as a matrix or an operator. It is None if it is zero."""

    @property
    def schedule(self) -> Schedule: ...
    def solve(self, right: Array) -> Array: ...
    def approximate(self, right: Array) -> Array: ...
    def whitening(self, rows: Array) -> Callable[[Array], Array]:
        """L⁻¹, with LLᵀ the part of K for these observations."""


class Direct:
    """By Cholesky's factor, which is kept packed."""

    schedule = Schedule([(0.0, 1.0)], 0.0)

    def __init__(self, model: ModelCovariance, prior: Prior, data: Data, sums: Sums) -> None:
        matrix = sums.covariance(prior)
        root = functionals.add_rest(matrix, model, data, sums)
        self.root = root if root.nnz else None
        lower = cholesky(matrix, JITTER * model.variances[data.fields], data)
        self._packed = linalg.lapack.dtrttp(lower.T, "U")[0]
        memory_budget.reserve(SYSTEM, kept=self._packed.nbytes)

    def solve(self, right: Array) -> Array:
        return self.half_solve(self.half_solve(right, transposed=True), transposed=False)

    approximate = solve

    def half_solve(self, right: Array, transposed: bool) -> Array:
        return np.asarray(linalg.blas.dtpsv(len(right), self._packed, right, trans=transposed))

    def whitening(self, rows: Array) -> Callable[[Array], Array]:
        return lambda right: np.array([self.half_solve(each, True) for each in right.T]).T

    def inverse(self, rows: Array, count: int) -> Array:
        """Some rows of K⁻¹."""
        memory_budget.reserve(SYSTEM, 8 * count**2 + 48 * count * len(rows), 16 * len(rows) ** 2)
        units = np.zeros((count, len(rows)), order="F")
        units[rows, np.arange(len(rows))] = 1
        upper = linalg.lapack.dtpttr(count, self._packed, "U")[0]
        return np.asarray(linalg.cho_solve((upper, False), units, True, False).T)
