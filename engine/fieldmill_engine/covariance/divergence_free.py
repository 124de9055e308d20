"""Vector fields without divergence: any tensor as a system, and the projection of a spectrum."""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from fieldmill_engine.covariance.models import Model
from fieldmill_engine.covariance.models.spectral import Spectral
from fieldmill_engine.covariance.target import Multivariate, Pair, Target, lower_triangle
from fieldmill_engine.domains.grid import Grid
from fieldmill_engine.errors import ModelError, NoDensity
from fieldmill_engine.numerics.arrays import Array, Box, outer


@dataclass(frozen=True, kw_only=True)
class Tensor(ABC):
    """Φ_ij(κ). Components 0, 1, 2 lie along those of x, y and z that the grid has."""

    grid: Grid
    reversible: ClassVar[tuple[int, ...]] = ()
    """As a system's."""

    @abstractmethod
    def entry(self, pair: Pair, wavenumbers: Sequence[Array]) -> Array:
        """On the outer product of one vector per axis, as a model's spectrum is."""

    def near_axes(self, component: int) -> Array | None:
        """As a model's, if the tensor has a faster way."""
        return None

    def on_modes(self, pairs: Sequence[Pair], factor: float) -> Callable[[Box], Array] | None:
        """As a system's, for these entries times a factor."""
        return None

    def without_nyquist(self, values: Array, wavenumbers: Sequence[Array]) -> Array:
        """A box's Nyquist mode stands for both ±κ, and no flow is at right angles to both."""
        for axis in (axis for axis in self.space if self.grid.periodic[axis]):
            limit = math.pi / self.grid.spacing[axis] * (1 - 1e-12)
            np.moveaxis(values, axis - self.grid.ndim, 0)[np.abs(wavenumbers[axis]) > limit] = 0
        return values

    @abstractmethod
    def mirrored(self, pair: Pair) -> bool: ...

    @abstractmethod
    def beyond_nyquist(self, component: int) -> float: ...

    def table_facts(self) -> dict[str, float]:
        return {}

    @property
    def space(self) -> list[int]:
        """The place in an array of each component's axis."""
        return [self.grid.axes.index(axis) for axis in "xyz" if axis in self.grid.axes]


@dataclass(frozen=True, kw_only=True)
class Projected(Tensor):
    """Φ_ij = S·(δ_ij − κ_i·κ_j/κ²)·d/(d − 1), so that S is the mean spectrum of the components."""

    scalar: Model

    def entry(self, pair: Pair, wavenumbers: Sequence[Array]) -> Array:
        (i, j), parts = pair, outer(wavenumbers)
        k, d = [parts[axis] for axis in self.space], len(self.space)
        squares = np.asarray(sum(part * part for part in k))
        above = sum(k[n] ** 2 for n in range(d) if n != i) if i == j else -k[i] * k[j]
        uniform = np.full(squares.shape, float(i == j))  # A uniform flow has no divergence.
        shares = np.divide(above * (d / (d - 1)), squares, out=uniform, where=squares > 0)
        try:
            return self.scalar.spectrum(wavenumbers) * shares
        except NoDensity:
            frozen = "a frozen drift has none. Give it a `decay`"
            cause = frozen if self.scalar.motion else f"{self.scalar.name} has none. Change `model`"
            raise ModelError(
                f"`divergence_free` projects a spectral density, and {cause}"
            ) from None

    def mirrored(self, pair: Pair) -> bool:
        return pair[0] == pair[1] and self.scalar.mirrored

    def beyond_nyquist(self, component: int) -> float:
        """The mean over the components, and unknown where the scalar model is not cut off."""
        return self.scalar.variance_beyond_nyquist() if self.scalar.spectral else math.nan

    def table_facts(self) -> dict[str, float]:
        return self.scalar.table_facts()


@dataclass(frozen=True, kw_only=True)
class _Entry(Spectral, listed=False):
    name = "vector"

    tensor: Tensor
    pair: Pair

    def spectrum(self, wavenumbers: Sequence[Array]) -> Array:
        return self.tensor.without_nyquist(self.tensor.entry(self.pair, wavenumbers), wavenumbers)

    @cached_property
    def near_axes(self) -> Array:
        found = self.tensor.near_axes(self.pair[0]) if self.pair[0] == self.pair[1] else None
        return super().near_axes if found is None else found

    @property
    def mirrored(self) -> bool:
        return self.tensor.mirrored(self.pair)

    @property
    def advice(self) -> str:
        if all(self.grid.periodic):
            return ""
        return (
            "A flow without divergence stays correlated over many lengths. Shorten `length`, set "
            "grid.periodic = true, or"
        )

    def variance_beyond_nyquist(self) -> float:
        return self.tensor.beyond_nyquist(self.pair[0])

    def table_facts(self) -> dict[str, float]:
        return self.tensor.table_facts()


@dataclass(frozen=True)
class Flow:
    tensor: Tensor

    @cached_property
    def variances(self) -> list[float]:
        """Of each component on the grid, as the tensor is."""
        found = [entry.variance for entry in self._own]
        if not all(0 < variance < math.inf for variance in found):
            raise ModelError(
                "a component of the flow has no finite, positive variance on this grid. Give each "
                "axis three or more points, and a spectrum that is finite and that they resolve"
            )
        return found

    def system(self, order: Sequence[int], factor: float) -> Multivariate:
        """The tensor times `factor`, with field j as its component `order[j]`."""
        grid, crosses = self.tensor.grid, []
        for k, j in itertools.combinations(range(len(order)), 2):
            a, b = order[j], order[k]
            scale = math.sqrt(self.variances[a] * self.variances[b])
            cross = replace(self._own[0], pair=(a, b), error_scale=scale)
            crosses.append(((j, k), Target(grid, ((cross, factor),))))
        own = tuple(Target(grid, ((self._own[n], factor),)) for n in order)
        pairs = [(order[j], order[k]) for j, k in lower_triangle(len(order))]
        on_modes = self.tensor.on_modes(pairs, factor)
        return Multivariate(
            own,
            tuple(crosses),
            constrained=True,
            on_modes=on_modes,
            reversible=self.tensor.reversible,
        )

    @cached_property
    def _own(self) -> list[_Entry]:
        grid, count = self.tensor.grid, len(self.tensor.space)
        return [_Entry(domain=grid, tensor=self.tensor, pair=(n, n)) for n in range(count)]
