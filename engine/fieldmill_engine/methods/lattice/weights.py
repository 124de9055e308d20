"""The covariance matrix of each lattice mode, its factor, and the certificate of what results.

Both take a transform in two passes: along the last axis for a block of `rows`, and along the others
for a block of `columns`. `slabs` runs the same passes through scratch files.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import fft

from fieldmill_engine.covariance import folding
from fieldmill_engine.covariance.folding import Symmetry
from fieldmill_engine.covariance.target import Entry, Multivariate, Pair
from fieldmill_engine.domains.grid import Grid
from fieldmill_engine.errors import ModelError
from fieldmill_engine.methods import zondek
from fieldmill_engine.numerics.arrays import Array, Box, Shape, block_shape, boxes, whole

Method = Literal["embedding", "sampled", "integrated", "waves"]
Seam = Literal["blend", "sum"]
Form = Literal["evolving", "stations"]
Factor = dict[Pair, Array]
"""On the lattice of modes, or on its corner if the whole system is mirrored."""

PEAK_BYTES_PER_POINT = 32
"""The most that one real field's weights and certificate take, per lattice point."""

_SINGULAR = 1e-12
_BLOCK_POINTS = 2**20


@dataclass(frozen=True)
class Recipe:
    """How a target becomes realizations. Stores record it, so its meaning never changes.

    On an open axis of period M, lags j and j − M fall on one lattice point. The `seam` says how an
    embedding joins them. `blend` keeps the grid's lags exact and fades from one to the other across
    the padding, which suits rough and heavy-tailed models. `sum` adds them, which suits smooth
    models.

    The `form` names the module that makes a space-time field without a full lattice: `evolving`
    has one in space alone, and `stations` in time alone. For `waves` weights, `waves` is their
    number and the lattice is just the grid.
    """

    weights: Method
    lattice: Shape
    seam: Seam | None = None
    form: Form | None = None
    waves: int | None = None


def mode_variances(target: Entry, recipe: Recipe) -> Array:
    """One field's weights, with negative ones set to zero: on the half lattice if it is real."""
    shape = target.grid.mode_shape(recipe.lattice)
    return folding.unfold(Passes(target, recipe).weights(), shape)


def factorize(system: Multivariate, recipe: Recipe) -> Factor:
    """A lower triangular L at each mode, with L·Lᴴ the matrix of weights.

    This is Cholesky's method made safe for singular matrices, and for those that an embedding has
    left slightly indefinite: no entry may take more than is left of its row's own weight. Each
    field so keeps its spectrum, and whatever the cross terms lose shows in the certificate.
    """
    factor: Factor = {}
    shape = held_shape(system.grid, recipe.lattice, system.mirrored)
    for j in range(len(system.variances)):
        own = folding.unfold(Passes(system.entries[j, j], recipe).weights(), shape)
        left = own
        for k in range(j):
            entry = system.entries.get((j, k))
            cross = 0j - _product(factor, j, k, k)
            if entry:
                cross = cross + folding.unfold(Passes(entry, recipe, own=False).weights(), shape)
            pivot = factor[k, k]
            column = np.divide(cross, pivot, out=np.zeros(own.shape, complex), where=pivot > 0)
            wanted = np.abs(column) ** 2
            column *= np.sqrt(np.divide(left, wanted, out=np.ones(own.shape), where=wanted > left))
            factor[j, k], left = column, np.maximum(left - wanted, 0)
            left[left < _SINGULAR * own] = 0
        factor[j, j] = np.sqrt(left, out=left)
    return factor


def covariance_error(system: Multivariate, lattice: Shape, factor: Factor) -> float:
    """The largest gap between delivered and target covariance, over all pairs and lags."""
    grid, gaps, mirrored = system.grid, [], system.mirrored
    for j, k in factor:
        entry, product = system.entries.get((j, k)), _product(factor, j, k, k + 1)
        rows = to_lags(product.real if mirrored else product, lattice, mirrored)
        symmetry = Symmetry(j == k, mirrored)
        blocks = _row_blocks(rows.shape)
        gap = np.max([largest_gap(entry, grid, lattice, symmetry, rows[b], b) for b in blocks])
        gaps.append((gap + (entry.uncertainty if entry else 0)) / system.scale(j, k))
    return float(np.max(gaps))


def to_lags(columns: Array, lattice: Shape, mirrored: bool) -> Array:
    """The certificate's pass over the leading axes. It may overwrite the weights."""
    if mirrored:
        return folding.cosine(columns, lattice, range(len(lattice) - 1))
    return fft.ifftn(columns, axes=range(len(lattice) - 1), norm="forward", overwrite_x=True)


def largest_gap(
    entry: Entry | None, grid: Grid, lattice: Shape, symmetry: Symmetry, values: Array, rows: Box
) -> float:
    """The certificate's pass over the last axis, for some rows of what `to_lags` gave."""
    if symmetry.mirrored:
        delivered = folding.cosine(values, lattice, [grid.ndim - 1])
    else:
        delivered = (fft.ifft if grid.complex else fft.irfft)(values, lattice[-1], norm="forward")
    box = (*rows, slice(0, delivered.shape[-1]))
    gaps = (
        np.abs(delivered[place] - (entry.covariance(lags) if entry else 0)).max()
        for place, lags in folding.pieces(grid, lattice, grid.lags_spanned, symmetry, box)
    )
    return float(np.max([0, *gaps]))


def held_shape(grid: Grid, lattice: Shape, mirrored: bool) -> Shape:
    return folding.corner(lattice) if mirrored else grid.mode_shape(lattice)


@dataclass(frozen=True)
class Passes:
    """The weights of one entry. A field's `own` are real, and negative ones are set to zero."""

    entry: Entry
    recipe: Recipe
    own: bool = True

    @property
    def shape(self) -> Shape:
        return held_shape(self.entry.grid, self.recipe.lattice, self.entry.mirrored)

    def weights(self) -> Array:
        if self.recipe.weights == "embedding":
            held = np.empty(self.shape, float if self.entry.mirrored else complex)
            for rows in _row_blocks(self.shape):
                held[rows] = self.embedded_rows(rows)
            return self.clipped(self.embedded_columns(held))
        if self.recipe.weights == "integrated":
            cells = zondek.cell_integrals(self.entry, self.recipe.lattice)
            return self.clipped(_finite(cells[whole(self.shape)]))
        return self.clipped(self.sampled_columns(slice(0, self.shape[-1])))

    def clipped(self, values: Array) -> Array:
        return np.maximum(values.real, 0) if self.own else values

    def sampled_columns(self, columns: slice) -> Array:
        grid, lattice = self.entry.grid, self.recipe.lattice
        symmetry = Symmetry(not grid.complex, self.entry.mirrored)
        with np.errstate(invalid="ignore"):
            values = folding.at_columns(self.entry.spectrum, grid, lattice, symmetry, columns)
            values *= math.prod(grid.wavenumber_steps(lattice))
        return _finite(values)

    def embedded_rows(self, rows: Box) -> Array:
        entry, lattice, summed = self.entry, self.recipe.lattice, self.recipe.seam == "sum"
        grid, symmetry = entry.grid, Symmetry(self.own, entry.mirrored)
        windows = [
            folding.nearest(m) if wraps else np.ones(m) if summed else _blend(m, n)
            for m, n, wraps in zip(lattice, grid.shape, grid.periodic, strict=True)
        ]
        box = (*rows, slice(0, self.shape[-1] if entry.mirrored else lattice[-1]))
        values = folding.fold(entry.covariance, grid, lattice, windows, symmetry, box)
        if entry.mirrored:
            return folding.cosine(values.real, lattice, [grid.ndim - 1])
        return (fft.fft if grid.complex else fft.rfft)(values)

    def embedded_columns(self, values: Array) -> Array:
        """From columns of what `embedded_rows` gave, which it may overwrite."""
        lattice, leading = self.recipe.lattice, range(self.entry.grid.ndim - 1)
        if self.entry.mirrored:
            values = folding.cosine(values, lattice, leading)
        else:
            values = fft.fftn(values, axes=leading, overwrite_x=True)
        values *= (2 if self.own and not self.entry.mirrored else 1) / math.prod(lattice)
        return values


def _row_blocks(shape: Shape) -> Iterator[Box]:
    """Few enough to cost nothing, and small enough that their temporaries are reused."""
    return boxes(whole(shape[:-1]), block_shape(shape[:-1], _BLOCK_POINTS // shape[-1]))


def _product(factor: Factor, j: int, k: int, columns: int) -> Array:
    """Entry (j, k) of L·Lᴴ, from the first `columns` columns."""
    terms = (factor[j, m] * factor[k, m].conj() for m in range(columns))
    return np.asarray(sum(terms, start=next(terms, 0)))


def _finite(values: Array) -> Array:
    if not np.isfinite(values).all():
        raise ModelError(
            "the spectrum is infinite at κ = 0, so it cannot be sampled. "
            'Set method.weights = "embedding"'
        )
    return values


def _blend(size: int, points: int) -> Array:
    """A window that is 1 on the grid's lags, and whose two ends add up to 1 between them."""
    gap = size - 2 * (points - 1)
    if gap <= 1:
        return folding.nearest(size)
    return np.r_[np.ones(points), np.cos(np.arange(1, gap) * (math.pi / 2 / gap)) ** 2]
