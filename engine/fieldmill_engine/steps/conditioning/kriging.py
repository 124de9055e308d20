"""Conditioning by Matheron's rule: add the kriging of what a realization misses of the data.

The covariance is the method's own, so the result is the exact conditional law of the fields that
were certified. Unknown means are estimated from each realization's misfit, which carries their
uncertainty into the ensemble.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from fieldmill_engine.errors import Refusal
from fieldmill_engine.numerics import memory_budget
from fieldmill_engine.numerics.arrays import Array
from fieldmill_engine.steps.conditioning import dense_kriging
from fieldmill_engine.steps.conditioning.data import SYSTEM, Data, too_far
from fieldmill_engine.steps.conditioning.drift import Drift
from fieldmill_engine.steps.conditioning.functionals import Sums
from fieldmill_engine.steps.conditioning.iterative import Iterative
from fieldmill_engine.steps.conditioning.model import ModelCovariance
from fieldmill_engine.steps.conditioning.priors import Prior
from fieldmill_engine.steps.conditioning.solvers import Direct, Solver
from fieldmill_engine.steps.conditioning.vecchia import Factor

_SINGLE_WEIGHTS = 1e3  # The norm of standardized weights up to which float32 can convolve them.


class Kriging:
    """The solved system of fields that are made together. Threads may share it.

    `aim` is the covariance error to aim for, as a share of the variance. With an approximate
    factor for `steering`, the system is solved iteratively, and its boxes can be the `widest`.
    """

    def __init__(
        self,
        model: ModelCovariance,
        prior: Prior,
        data: Data,
        drifts: Sequence[Drift],
        aim: float,
        dtype: np.dtype[Any],
        steering: Factor | None = None,
        widest: int | None = None,
    ) -> None:
        self._data, self._drifts, self._shape, self._dtype = data, drifts, prior.shape, dtype
        self.sums = Sums.of(model, data, aim, widest)
        matrix, size = self.sums.matrix, math.sqrt(model.variances[0])
        if not matrix.nnz:
            raise Refusal(too_far(data.label(data.rows.argmin()), "all rows are"))
        memory_budget.reserve(SYSTEM, 56 * matrix.nnz, 32 * matrix.nnz)
        nodes, columns = _used(matrix)
        self._sums = sparse.csr_array(
            (matrix.data, columns, matrix.indptr), (len(data), len(nodes))
        )
        self._sources = self._sums.T
        fields, within = np.divmod(nodes, model.domain.size)
        self._nodes = [within[fields == j] for j in range(model.count)]

        self.solver: Solver
        if steering:
            self._spread = prior.spread(nodes, dtype)
            self.solver = Iterative(model, prior, data, self.sums, self._explained, steering, aim)
            self.estimator = dense_kriging.estimator(self.solver.solve, data.drift)
            return
        self.solver = direct = Direct(model, prior, data, self.sums)
        self.estimator = dense_kriging.estimator(direct.solve, data.drift)
        fixed = direct.solve(data.values - data.drift @ (self.estimator @ data.values))
        # Signs with no pattern stand in for the whitened misfit of a realization.
        random = direct.half_solve(np.sign(np.cos(np.arange(len(fixed)) ** 2)), transposed=False)
        rough = size * math.hypot(np.linalg.norm(fixed), np.linalg.norm(random)) > _SINGLE_WEIGHTS
        self._spread = prior.spread(nodes, np.dtype(float) if rough else dtype)

    @property
    def draws(self) -> int:
        """How many standard normal numbers `condition` needs."""
        return 0 if self.solver.root is None else len(self._data)

    def condition(self, fields: Sequence[Array], values: Array, normals: Array) -> None:
        """Turn one unconditional realization into one that is given these values, in place."""
        solver, root = self.solver, self.solver.root
        misfit = values - (seen := self._observed(fields))
        if root is not None:
            misfit -= root @ normals
        coefficients, weights = self.estimator @ misfit, np.zeros(len(misfit))
        misfit -= self._data.drift @ coefficients
        for number, (carried, gain) in enumerate(solver.schedule.passes):
            if number:
                seen, earlier = self._observed(fields), seen
                misfit -= seen - earlier + (0 if root is None else root @ (root.T @ weights))
            weights = carried * weights + gain * solver.approximate(misfit)
            self._spread(self._sources @ weights, fields)
        self.add_means(coefficients, fields)

    def solved_for(self, values: Array) -> tuple[Array, Array, Array]:
        """In full: the conditional mean less the unknown means, its weights, and their terms."""
        out, coefficients = np.zeros(self._shape, self._dtype), self.estimator @ values
        weights = self.solver.solve(values - self._data.drift @ coefficients)
        self._spread(self._sources @ weights, [*out])
        return out, weights, coefficients

    def add_means(self, coefficients: Array, fields: Sequence[Array]) -> None:
        for drift, field in zip(self._drifts, fields, strict=True):
            drift.add(coefficients[: len(drift)], field)
            coefficients = coefficients[len(drift) :]

    def transposed(self, fields: Array, smoothed: Array) -> Array:
        """Gᵀ times fields, where `condition` adds G times the misfit. C has `smoothed` them."""
        solver, root, misfit = self.solver, self.solver.root, self._observed([*smoothed])
        weights = total = np.zeros(len(misfit))
        for number, (carried, gain) in enumerate(solver.schedule.passes):
            if number:
                misfit = misfit - self._explained(weights)
                misfit -= 0 if root is None else root @ (root.T @ weights)
            weights = carried * weights + gain * solver.approximate(misfit)
            total = total + weights
        terms = [each.transposed(f) for each, f in zip(self._drifts, fields, strict=True)]
        return np.asarray(
            total + (np.concatenate(terms) - total @ self._data.drift) @ self.estimator
        )

    def _observed(self, fields: Sequence[Array]) -> Array:
        parts = zip(fields, self._nodes, strict=True)
        return np.asarray(
            self._sums @ np.concatenate([f.reshape(-1)[n] for f, n in parts], dtype=float)
        )

    def _explained(self, weights: Array) -> Array:
        """HCHᵀ times these."""
        fields = [*np.zeros(self._shape, self._dtype)]
        self._spread(self._sources @ weights, fields)
        return self._observed(fields)


def _used(matrix: Any) -> tuple[Array, Array]:
    """The columns that have an entry, and the place of each entry's among them."""
    if matrix.nnz < matrix.shape[1]:
        return np.unique(matrix.indices, return_inverse=True)
    used = np.zeros(matrix.shape[1], bool)
    used[matrix.indices] = True
    return np.flatnonzero(used), (used.cumsum(dtype=matrix.indptr.dtype) - 1)[matrix.indices]
