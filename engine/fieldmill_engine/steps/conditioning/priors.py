"""The covariance C that a linear method's fields really have, as an operator on their nodes.

Nodes are counted through all the fields, one field after another.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
from scipy import fft

from fieldmill_engine.covariance.folding import Function
from fieldmill_engine.covariance.target import Multivariate, Pair
from fieldmill_engine.methods import registry
from fieldmill_engine.methods.base import Linear, LinearMap, Problem, Recipe
from fieldmill_engine.methods.lattice.method import LatticeMethod
from fieldmill_engine.numerics import memory_budget
from fieldmill_engine.numerics.arrays import Array, Shape, lattice_size, signed_modes, whole
from fieldmill_engine.steps.conditioning.data import SYSTEM

Spread = Callable[[Array, Sequence[Array]], None]
"""Adds C times sources at some fixed nodes to contiguous fields. Threads may share it."""

_PIECE = 2**16


class Prior(ABC):
    def __init__(self, system: Multivariate) -> None:
        self.shape = (len(system.targets), *system.domain.shape)

    @abstractmethod
    def times(self, sources: Array) -> Array:
        """Both have its `shape`."""

    def between(self, first: Any, second: Any) -> Array:
        """The covariance of the sums that two sparse matrices take of the nodes."""
        if first.shape[0] < second.shape[0]:
            return self.between(second, first).T
        out = np.empty((first.shape[0], second.shape[0]))
        for row in range(second.shape[0]):
            out[:, row] = first @ self.times(second[[row]].toarray().reshape(self.shape)).ravel()
        return out

    def spread(self, nodes: Array, dtype: np.dtype[Any]) -> Spread:
        """`dtype` is the least precision to work in."""
        memory_budget.reserve(SYSTEM, kept=self._working_bytes)
        return partial(self._spread, nodes)

    def _spread(self, nodes: Array, sources: Array, fields: Sequence[Array]) -> None:
        everywhere = np.zeros(self.shape)
        everywhere.reshape(-1)[nodes] = sources
        for field, more in zip(fields, self.times(everywhere), strict=True):
            field += more

    @property
    @abstractmethod
    def _working_bytes(self) -> int: ...


def prior_of(problem: Problem, recipe: Recipe) -> Prior:
    method, system = registry.method_of(recipe), problem.system
    assert isinstance(method, Linear)
    if system.variation or not system.domain.regular:
        return ByMap(system, method.linear_map(problem, recipe))
    if len(system.targets) == 1:
        lattice, power = method.convolution(problem, recipe)
        return ByLags(system, lattice, {(0, 0): power})
    repeats = isinstance(method, LatticeMethod) and not (recipe.split or recipe.form)
    made = method.covariances(problem, recipe)
    return ByLags.of_covariances(system, made, recipe.lattice if repeats else None)


def closer(problem: Problem, recipe: Recipe) -> Callable[[Any, Any], Array] | None:
    """Statistics that vary have no formula. An expansion twice as long stands in for that."""
    if not recipe.terms:
        return None
    return prior_of(
        problem, replace(recipe, terms=replace(recipe.terms, rank=2 * recipe.terms.rank + 4))
    ).between


class ByMap(Prior):
    """C = AAᵀ, on any domain."""

    def __init__(self, system: Multivariate, linear: LinearMap) -> None:
        super().__init__(system)
        self._linear = linear

    def times(self, sources: Array) -> Array:
        return self._linear.forward(self._linear.transpose(sources)).reshape(self.shape)

    def between(self, first: Any, second: Any) -> Array:
        return np.asarray(getattr(self._linear, "between", super().between)(first, second))

    @property
    def _working_bytes(self) -> int:
        return 32 * math.prod(self.shape) + 40 * self._linear.inputs


class ByLags(Prior):
    """On a grid, C is a convolution. `spectra` holds each pair's weights on the half lattice."""

    def __init__(self, system: Multivariate, lattice: Shape, spectra: Mapping[Pair, Array]) -> None:
        super().__init__(system)
        self.lattice, self.spectra, self._size = lattice, spectra, math.sqrt(system.variances[0])

    @classmethod
    def of_covariances(
        cls,
        system: Multivariate,
        covariances: Iterable[tuple[Pair, Function]],
        lattice: Shape | None = None,
    ) -> Self:
        """They have the period of a `lattice`, if one is given."""
        sizes = zip(system.grid.shape, system.grid.periodic, strict=True)
        lattice = lattice or tuple(n if wraps else lattice_size(2 * n - 1) for n, wraps in sizes)
        lags, count, each = [*map(signed_modes, lattice)], len(system.targets), math.prod(lattice)
        memory_budget.reserve(SYSTEM, (4 * count**2 + 40) * each, 4 * count * (count + 1) * each)
        spectra = {pair: fft.rfftn(at(lags).real, norm="forward") for pair, at in covariances}
        return cls(
            system, lattice, {(j, k): s.real if j == k else s for (j, k), s in spectra.items()}
        )

    def times(self, sources: Array) -> Array:
        modes = [fft.rfftn(each, self.lattice) if each.any() else 0 for each in sources]
        out = np.empty(self.shape)
        for j, row in enumerate(out):
            mixed = sum(self._weights(j, k) * each for k, each in enumerate(modes))
            row[...] = fft.irfftn(mixed, self.lattice, norm="forward")[whole(row.shape)]
        return out

    def between(self, first: Any, second: Any) -> Array:
        """Looked up pair by pair, unless that is dearer than a convolution for each sum."""
        count, points = self.shape[0], math.prod(self.lattice)
        if first.nnz * second.nnz > 2 * count * points * min(first.shape[0], second.shape[0]):
            return super().between(first, second)
        memory_budget.reserve(SYSTEM, (8 * count**2 + 24) * points)
        table = np.empty((count, count, *self.lattice))
        for j, k in np.ndindex(count, count):
            table[j, k] = fft.irfftn(self._weights(j, k), self.lattice, norm="forward")
        (fields, *here), (others, *there) = (
            np.unravel_index(each.indices, self.shape) for each in (first, second)
        )
        sums = type(second)((second.data, np.arange(second.nnz), second.indptr))
        owners = np.repeat(np.arange(first.shape[0]), np.diff(first.indptr))
        out, step = np.zeros((first.shape[0], second.shape[0])), max(_PIECE // second.nnz, 1)
        for rows in (slice(start, start + step) for start in range(0, first.nnz, step)):
            lags = (a[rows, None] - b for a, b in zip(here, there, strict=True))
            part = (sums @ table[fields[rows, None], others, *lags].T).T * first.data[rows, None]
            starts = np.flatnonzero(np.diff(owners[rows], prepend=-1))
            out[owners[rows][starts]] += np.add.reduceat(part, starts)
        return out

    def spread(self, nodes: Array, dtype: np.dtype[Any]) -> Spread:
        from fieldmill_engine.numerics.convolution import Convolution  # It needs Numba.

        if self.shape[0] > 1:
            return super().spread(nodes, dtype)
        power, size = self.spectra[0, 0], self._size
        # Standardized, so that no product leaves the range of float32. Negative weights cancel.
        scaled = (power / size).astype(float if power.min() < 0 else dtype)
        scaled[np.abs(scaled) < 1e-20 * size] = 0  # Subnormal numbers are slow.
        # The weights are held beside the modes of one convolution.
        held = (1 + 2 * self.shape[1] / self.lattice[0]) * scaled.nbytes
        memory_budget.reserve(SYSTEM, power.nbytes + 3 * scaled.nbytes, int(held))
        convolution = Convolution(self.shape[1:], self.lattice, scaled, nodes)
        return lambda sources, fields: convolution.add(sources * size, fields[0])

    def _weights(self, j: int, k: int) -> Array:
        found = self.spectra.get((max(j, k), min(j, k)))
        if found is None:
            return np.zeros_like(self.spectra[0, 0])
        return found if j >= k else found.conj()

    @property
    def _working_bytes(self) -> int:
        return (8 * self.shape[0] + 40) * math.prod(self.lattice) + 16 * math.prod(self.shape)
