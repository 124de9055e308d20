"""The kriging system of some fields: solved once in a process, certified, and applied."""

import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import special

from fieldmill_engine.errors import Refusal
from fieldmill_engine.methods.base import Problem, Recipe
from fieldmill_engine.numerics import memory_budget, streams, threads
from fieldmill_engine.numerics.arrays import Array
from fieldmill_engine.steps.conditioning import anywhere, drift, places, probes
from fieldmill_engine.steps.conditioning.data import MOST_DIRECT, SYSTEM, Data
from fieldmill_engine.steps.conditioning.dense_kriging import DenseKriging, kriged, sums_by_axis
from fieldmill_engine.steps.conditioning.drift import Drift
from fieldmill_engine.steps.conditioning.model import ModelCovariance
from fieldmill_engine.steps.conditioning.priors import prior_of

_CACHED = 4
_DIRECT_TERMS = 2**28  # Up to here the kriging mean is summed from the model, in a few seconds.


class Solution:
    """Of fields that are made together by one recipe. Threads may share it."""

    def __init__(
        self, problem: Problem, recipe: Recipe, data: Data, drifts: Sequence[Drift]
    ) -> None:
        from fieldmill_engine.steps.conditioning import iterative  # These need Numba.
        from fieldmill_engine.steps.conditioning.kriging import Kriging

        self.data, self.drifts, self._mean = data, drifts, None
        self.prior = partial(prior_of, problem, recipe)
        self._model = model = ModelCovariance(problem.system)
        options, size = problem.options, model.count * model.domain.size
        _require_known(model, data)
        self.iterative = many = iterative.is_wanted(model, data)
        terms = len(data.shares) * size * (1 if sums_by_axis(model, data) else 4)
        with memory_budget.opened() as self.reserved:
            memory_budget.reserve(SYSTEM, kept=2 * sum(each.nbytes for each in drifts))
            if summed := terms <= _DIRECT_TERMS and not (many or data.bounded.any()):
                memory_budget.reserve(SYSTEM, 16 * size + 8 * len(data) ** 2)
                dense = DenseKriging(model, data)
                self._mean, coefficients = dense.residual_mean(), dense.coefficients
                del dense
            self._values = np.zeros(len(data)) if summed or many else data.values
            left = replace(data, values=self._values)
            self.kriging = Kriging(
                model, self.prior(), left, drifts, options.aim, options.dtype, many
            )
            if summed or many:
                memory_budget.reserve(SYSTEM, 16 * size, options.dtype.itemsize * size)
            if self._mean is not None:
                self.kriging.add_means(coefficients, [*self._mean])
                self._mean = self._mean.astype(options.dtype)
            elif many:
                self._mean = self.kriging.mean(data.values)
            self.truncated = self._truncated(options.aim) if data.bounded.any() else None
        (self._bounded,) = np.nonzero(data.bounded)
        pinned = (data.on_nodes & (data.counts == 1) & (data.error_variances == 0))[self._bounded]
        self._pinned = self._bounded[pinned], data[self._bounded[pinned]]

    def values(self, stream: Array, draw: int, sign: int) -> Array:
        """What is left to condition on beside a mean: with a draw for each bounded value."""
        if not self.truncated:
            return self._values
        out = self._values.copy()
        sizes = np.sqrt(self._model.variances[self.data.fields[self._bounded]])
        out[self._bounded] = sizes * self.truncated.draw(streams.further(stream, 0), draw, sign)
        return out

    def condition(self, fields: Sequence[Array], stream: Array, draw: int, sign: int) -> None:
        """In place, for the Gaussian fields that are `sign` times those of noise number `draw`."""
        from fieldmill_engine.numerics import noise

        uniform = noise.uniform(stream, draw, self.kriging.draws, 1)
        with threads.one_blas_thread():
            values = self.values(stream, draw, sign)
            self.kriging.condition(fields, values, sign * special.ndtri(uniform[:, 0]))
        rows, pinned = self._pinned
        for number, field in enumerate(fields):
            if self._mean is not None:
                field += self._mean[number]
            if len(rows):  # Rounding must not carry them across their bounds.
                own = pinned.fields == number
                field.reshape(-1)[pinned.nodes[own]] = values[rows[own]]

    @property
    def unrelated(self) -> Array:
        """The observations that are too far from every node to be correlated with it."""
        return np.flatnonzero(np.diff(self.kriging.sums.matrix.indptr) == 0)

    @cached_property
    def error(self) -> float:
        """The largest gap to dense kriging on the model, in mean over σ and covariance over σ²."""
        with _one_thread():
            prior = self.prior()
            gaps = [
                self._gap(prior, *each)
                for each in probes.of(self._model, self.data, self.iterative)
            ]
        return max(gaps) + self.kriging.solver.error

    def _gap(self, prior: Any, rows: Array, nodes: Data) -> float:
        """Given some of the observations, at some of the nodes."""
        data, basis, model = self.data[rows], drift.basis(self.drifts, nodes), self._model
        if self.truncated:
            data = replace(data, values=self.values(streams.stream(0, "pilot"), 0, 1))
        if not (whole := len(rows) == len(self.data)):  # A patch cannot tell the unknown means.
            known = self.kriging.estimator @ self.data.values
            values, basis = data.values - data.drift @ known, basis[:, :0]
            data = replace(data, values=values, drift=data.drift[:, :0])
        wanted = DenseKriging(model, data).at(nodes, basis)
        cross, own = self.kriging.sums[rows].with_nodes(prior, nodes)
        made = kriged(self.kriging.solver.whitening(rows), data, cross, basis)
        mean = made.mean
        if self._mean is not None and whole:
            mean = self._mean.reshape(model.count, -1)[nodes.fields, nodes.nodes]
        covariance = wanted.covariance(model.between(nodes, nodes))
        # Far from the data, an unknown mean can leave more than the model's variance.
        sizes = np.sqrt(np.maximum(model.variances[nodes.fields], covariance.diagonal()))
        gaps = (
            (mean - wanted.mean) / sizes,
            (made.covariance(own) - covariance) / sizes / sizes[:, None],
        )
        return float(max(np.abs(gap).max() for gap in gaps))

    def _truncated(self, aim: float) -> Any:
        """The law of the bounded values over their σ, given the others."""
        from fieldmill_engine.steps.conditioning import truncated
        from fieldmill_engine.steps.conditioning.solvers import Direct

        data, (rows,) = self.data, np.nonzero(self.data.bounded)
        assert isinstance(self.kriging.solver, Direct)
        inverse = self.kriging.solver.inverse(rows, len(data))
        inverse -= inverse @ data.drift @ self.kriging.estimator
        sizes = np.sqrt(self._model.variances[data.fields[rows]])
        precision = (inverse[:, rows] + inverse[:, rows].T) / 2 * sizes * sizes[:, None]
        mean = -np.linalg.solve(precision, sizes * (inverse @ data.values))
        lower, upper = data.lower[rows] / sizes, data.upper[rows] / sizes
        try:
            return truncated.sampler(mean, precision, lower, upper, aim)
        except truncated.Unmixed as unmixed:
            raise Refusal(
                f"{data.label(rows[unmixed.args[0]])} is so closely tied to other bounded values "
                f"that {truncated.MOST_SWEEPS:,} sweeps of a chain do not draw it. Thin them, or "
                "give the field a `nugget` or a rougher model."
            ) from None


def _require_known(model: ModelCovariance, data: Data) -> None:
    domain, beyond = model.domain, places.outside(model.domain, data.places)
    for axis in np.flatnonzero(beyond.any(axis=0)):
        entries = model.system.entries.values()
        if not all(anywhere.reaches_beyond(each, domain.ndim, axis) for each in entries):
            row = np.flatnonzero(data.means @ beyond[:, axis])[0]
            raise Refusal(
                f"{data.label(row)} is outside the grid along {domain.axes[axis]}, where a "
                "covariance that is tabulated from a spectrum is not known. Change grid.origin or "
                "grid.shape to cover it, or remove such rows."
            )


_cache: dict[tuple[str, Recipe], Solution] = {}
_lock = threading.RLock()


def solved(
    identity: str, problem: Problem, recipe: Recipe, data: Data, drifts: Sequence[Drift]
) -> Solution:
    """The latest are kept, so that a plan and its realizations share one solution."""
    with _one_thread():
        found = _cache.pop((identity, recipe), None)
        while len(_cache) >= (_CACHED if len(data) <= MOST_DIRECT else 2):
            del _cache[next(iter(_cache))]
        _cache[identity, recipe] = found = found or Solution(problem, recipe, data, drifts)
        return found


@contextmanager
def _one_thread() -> Iterator[None]:
    with _lock, threads.one_blas_thread():
        yield
