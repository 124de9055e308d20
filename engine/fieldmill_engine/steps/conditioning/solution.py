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
from fieldmill_engine.steps.conditioning import anywhere, drift, local, places, probes
from fieldmill_engine.steps.conditioning.data import MOST_DIRECT, SYSTEM, Data
from fieldmill_engine.steps.conditioning.dense_kriging import DenseKriging, kriged, sums_by_axis
from fieldmill_engine.steps.conditioning.drift import Drift
from fieldmill_engine.steps.conditioning.model import ModelCovariance
from fieldmill_engine.steps.conditioning.priors import closer, prior_of

_PILOT = streams.stream(0, "pilot")
_CACHED = 4
_DIRECT_TERMS = 2**28  # Up to here the kriging mean is summed from the model, in a few seconds.


class Solution:
    """Of fields that are made together by one recipe. Threads may share it."""

    def __init__(
        self, problem: Problem, recipe: Recipe, data: Data, drifts: Sequence[Drift]
    ) -> None:
        from fieldmill_engine.steps.conditioning import iterative, sparse_mean  # They need Numba.
        from fieldmill_engine.steps.conditioning.kriging import Kriging

        data = local.on_nodes(problem, data) if problem.system.variation else data
        self.data, self.drifts, self.prior = data, drifts, partial(prior_of, problem, recipe)
        self._model = model = ModelCovariance(problem.system, closer(problem, recipe))
        aim, dtype, size = (
            problem.options.aim,
            problem.options.dtype,
            model.count * model.domain.size,
        )
        _require_known(model, data)
        self.iterative, self._mean = iterative.is_wanted(model, data), None
        self._in_mean = np.zeros(len(data))
        """The values that a mean, which is found once, stands for."""
        (self._bounded,) = np.nonzero(data.bounded)
        pinned = self._bounded[data.pinned[self._bounded]]
        self._pinned = pinned, data[pinned]
        terms = len(data.shares) * size * (1 if sums_by_axis(model, data) else 4)
        with memory_budget.opened() as self.reserved:
            memory_budget.reserve(SYSTEM, kept=2 * sum(each.nbytes for each in drifts))
            steering, widest, summed = None, None, terms <= _DIRECT_TERMS and not self.iterative
            summed &= not problem.system.variation
            if self.iterative:
                steering, widest = iterative.steering(model, data), iterative.WIDEST
                self._sparse = sparse_mean.solve(model, self.prior, data, steering, aim, dtype)
                (self._mean, _, coefficients), self._in_mean = self._sparse, data.values
            left = replace(data, values=0 * data.values) if summed else data
            self.kriging = Kriging(model, self.prior(), left, drifts, aim, dtype, steering, widest)
            self.schedule = self.kriging.solver.schedule
            self.truncated = self._truncated(aim) if data.bounded.any() else None
            if summed:
                memory_budget.reserve(SYSTEM, 16 * size + 8 * len(data) ** 2)
                self._in_mean = self.values(_PILOT, 0, 1)
                dense = DenseKriging(model, replace(data, values=self._in_mean))
                self._mean, coefficients = dense.residual_mean(), dense.coefficients
            if self._mean is not None:
                memory_budget.reserve(SYSTEM, kept=dtype.itemsize * size)
                self.kriging.add_means(coefficients, [*self._mean])
                self._mean = self._mean.astype(dtype, copy=False)

    def values(self, stream: Array, draw: int, sign: int) -> Array:
        """The data, with a draw for each bounded value."""
        if not self.truncated:
            return self.data.values
        out = self.data.values.copy()
        sizes = np.sqrt(self._model.variances[self.data.fields[self._bounded]])
        out[self._bounded] = sizes * self.truncated.draw(streams.further(stream, 0), draw, sign)
        return out

    def condition(self, fields: Sequence[Array], stream: Array, draw: int, sign: int) -> None:
        """In place, for the Gaussian fields that are `sign` times those of noise number `draw`."""
        from fieldmill_engine.numerics import noise

        normals = sign * special.ndtri(noise.uniform(stream, draw, self.kriging.draws, 1)[:, 0])
        with threads.one_blas_thread():
            values = self.values(stream, draw, sign)
            self.kriging.condition(fields, values - self._in_mean, normals)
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
            gaps += [self._gap_in_mean()] if self.iterative else []
        return max(gaps) + self.schedule.error

    def _gap_in_mean(self) -> float:
        from fieldmill_engine.steps.conditioning import sparse_mean

        model, data, found = self._model, self.data, self._sparse
        count = 2**29 // (sparse_mean.NEIGHBOURS * len(data))
        nodes = probes.nodes(model, data, int(np.clip(count, 64, 512)))
        wanted = sparse_mean.wanted(model, data, found, nodes)
        wanted += drift.basis(self.drifts, nodes) @ found.coefficients
        gaps = (self._mean_at(nodes) - wanted) / np.sqrt(model.variances[nodes.fields])
        return float(np.abs(gaps).max())

    def _mean_at(self, nodes: Data) -> Array:
        assert self._mean is not None
        return np.asarray(self._mean.reshape(self._model.count, -1)[nodes.fields, nodes.nodes])

    def _gap(self, prior: Any, rows: Array, nodes: Data) -> float:
        """Given some of the observations, at some of the nodes."""
        model, values = self._model, self.values(_PILOT, 1, 1)
        data, basis = replace(self.data, values=values)[rows], drift.basis(self.drifts, nodes)
        if self.iterative:  # A patch tells neither the mean, nor its unknown terms.
            data = replace(data, values=0 * data.values, drift=data.drift[:, :0])
            basis = basis[:, :0]
        wanted = DenseKriging(model, data).at(nodes, basis)
        cross, own = self.kriging.sums[rows].with_nodes(prior, nodes)
        left = replace(data, values=(values - self._in_mean)[rows])
        made = kriged(self.kriging.solver.whitening(rows), left, cross, basis)
        mean = made.mean + (0 if self.iterative or self._mean is None else self._mean_at(nodes))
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
    for axis in np.flatnonzero(beyond.any(axis=0)).tolist():
        entries = model.system.entries.values()
        if not all(anywhere.reaches_beyond(each, domain.ndim, axis) for each in entries):
            row = np.flatnonzero(data.means @ beyond[:, axis])[0]
            raise Refusal(
                f"{data.label(row)} is outside the grid along {domain.axes[axis]}, where a "
                "covariance that is tabulated from a spectrum is not known. Change grid.origin or "
                "grid.shape to cover it, or remove such rows."
            )
    if domain.regular and model.system.singular and not model.has_formula and "time" in domain.axes:
        for row in np.flatnonzero(data.means @ (data.places[:, 0] % 1 != 0)):
            raise Refusal(
                f"{data.label(row)} lies between two time steps, and this model's modes may turn "
                "faster than those resolve. Give the data at the grid's times."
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
