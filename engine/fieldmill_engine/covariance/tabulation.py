"""The covariance of a spectrum that has no closed form, on lattices refined until it settles."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import fft

from fieldmill_engine.covariance import folding
from fieldmill_engine.domains.grid import Grid
from fieldmill_engine.numerics import memory_budget
from fieldmill_engine.numerics.arrays import Array, Shape, fast_size, outer
from fieldmill_engine.numerics.memory_budget import TABLE

SETTLED = 5e-5
"""The change between two refinements, as a share of the variance, at which refining stops."""


class Tabulation:
    """A spectrum summed over the modes of periodic axes, and integrated along the open ones.

    `weights` gives S·Δκ on a lattice: on its corner if the spectrum is `mirrored`, and otherwise
    on the grid's `mode_shape`. `uncertainty` is the last change over the grid's lags, which
    certificates add to their error.
    """

    def __init__(
        self,
        grid: Grid,
        weights: Callable[[Shape], Array],
        scale: float | None = None,
        mirrored: bool = False,
    ) -> None:
        self.uncertainty, self._spanned = 0.0, grid.lags_spanned
        lags = [np.arange(0 if mirrored else 1 - count, count) for count in grid.lags_spanned]
        limit, pad, earlier = max(2**24, 16 * grid.size), 0.25, None
        while True:
            lattice = tuple(
                n if wraps else fast_size(n + math.ceil(pad * max(n, 32)))
                for n, wraps in zip(grid.shape, grid.periodic, strict=True)
            )
            if earlier is not None and self.uncertainty and math.prod(lattice) > limit:
                break
            held = earlier.values.nbytes if earlier else 0
            memory_budget.reserve(TABLE, held + _peak_bytes(grid, lattice, mirrored))
            self._table = LatticeCovariance.of(grid, lattice, weights(lattice), mirrored)
            if all(grid.periodic):
                break
            if earlier is not None:
                blocks = ([r, *lags[1:]] for r in np.array_split(lags[0], min(len(lags[0]), 64)))
                self.uncertainty = max(float(np.abs(self(b) - earlier(b)).max()) for b in blocks)
                if not self.uncertainty > SETTLED * (scale or abs(self._table.values.flat[0])):
                    break
            earlier, pad = self._table, 2 * pad + 0.25
        memory_budget.reserve(TABLE, kept=self._table.values.nbytes)

    def __call__(self, lags: Sequence[Array]) -> Array:
        return self._table(lags)

    def unwrapped(self, lags: Sequence[Array]) -> Array:
        """On an open grid: zero where the table would start to repeat, beyond the grid's lags."""
        sizes = zip(lags, self._table.lattice, self._spanned, strict=True)
        return self(lags) * math.prod(outer([np.abs(j) < max(m / 2, n) for j, m, n in sizes]))


@dataclass(frozen=True)
class LatticeCovariance:
    """The periodic covariance that weights on a lattice have, at any whole lags."""

    lattice: Shape
    values: Array
    mirrored: bool
    starts: Shape = ()
    """Where the values begin, if they are only some rows. Lags must then fall on those."""

    @classmethod
    def of(cls, grid: Grid, lattice: Shape, weights: Array, mirrored: bool) -> Self:
        if mirrored:
            return cls(lattice, folding.cosine(weights.real, lattice, range(grid.ndim)), True)
        inverse = fft.ifftn if grid.complex else fft.irfftn
        return cls(lattice, inverse(weights, lattice, norm="forward"), False)

    def __call__(self, lags: Sequence[Array]) -> Array:
        starts = self.starts or (0,) * len(self.lattice)
        index = [
            (np.minimum(j % m, -j % m) if self.mirrored else j % m) - start
            for j, m, start in zip(lags, self.lattice, starts, strict=True)
        ]
        # A slice is many times faster than a list.
        steps = [int(j[1] - j[0]) if len(j) > 1 else 1 for j in index]
        runs = zip(index, steps, strict=True)
        if all(abs(step) == 1 and (np.diff(j) == step).all() for j, step in runs):
            spans = self.values[tuple(slice(j.min(), j.max() + 1) for j in index)]
            return spans[tuple(slice(None, None, step) for step in steps)]
        return self.values[np.ix_(*index)]


def _peak_bytes(grid: Grid, lattice: Shape, mirrored: bool) -> int:
    """The weights, their complex copy, the transform's own, and the result."""
    lines = 40 * max(lattice)
    if mirrored:
        return lines + (48 if any(m % 2 for m in lattice) else 16) * math.prod(
            folding.corner(lattice)
        )
    return lines + (40 if grid.complex else 32) * math.prod(lattice)
