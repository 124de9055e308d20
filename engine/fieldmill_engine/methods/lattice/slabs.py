"""The weights, certificate and values of one real field whose lattice is larger than memory.

Every transform is two passes through a scratch array. A mode and its Hermitian partner lie in one
column, so a block of columns draws its noise by itself.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import fft

from fieldmill_engine.covariance import folding
from fieldmill_engine.covariance.folding import Function, Symmetry
from fieldmill_engine.covariance.increments import near_lags
from fieldmill_engine.covariance.models import Model
from fieldmill_engine.covariance.target import Entry, Target
from fieldmill_engine.methods.base import Certified, Options, Recipe, Slabs
from fieldmill_engine.methods.certificate import Comparison, Errors
from fieldmill_engine.methods.lattice import weights
from fieldmill_engine.numerics.arrays import Array, Box, Shape, half_shape
from fieldmill_engine.numerics.out_of_core import Cuts, Executor, Scratch, cut

BYTES_PER_MODE = 80
"""The most that any step holds for each mode of its block. Most hold less, and take more."""

_VALUES_PER_MODE = 8  # The same for the steps that make or read a field, in its own precision.


def least_room(lattice: Shape, unit: Shape = (), itemsize: int = 8) -> int:
    """For two columns, one row, or the rows of one `unit` of a field's values."""
    row = half_shape(lattice)[-1]
    modes = max(2 * math.prod(lattice[:-1]), row)
    return max(BYTES_PER_MODE * modes, _VALUES_PER_MODE * itemsize * math.prod(unit) * row)


def supports(model: Model) -> bool:
    """Whether it has a lattice, and is a pointwise function of the lag or of the mode."""
    return not model.singular and (model.boxed or not model.tabulated)


class Passes(NamedTuple):
    """A method's weights: a pass over blocks of rows if it needs one, and one over columns."""

    rows: Callable[[Entry, Recipe, Box], Array] | None
    columns: Callable[[Entry, Recipe, Scratch, slice], Array]


@dataclass(frozen=True)
class Weights:
    """The steps for the weights. Boxed models stay among the modes, where they are pointwise."""

    target: Target
    recipe: Recipe
    passes: Passes
    beside: Function | None = None
    """The covariance of what the method adds to the lattice's field."""

    @contextmanager
    def begun(self, executor: Executor) -> Iterator[Scratch]:
        """Run the pass over the rows."""
        dtype = float if self.target.mirrored else complex
        with executor.scratch(cuts := self.cuts(executor.room), dtype, "rows") as held:
            if self.passes.rows and self._part(boxed=False):
                executor.map(partial(self._put_rows, held), cuts.rows)
            yield held

    def cuts(self, room: int) -> Cuts:
        lattice, mirrored = self.recipe.lattice, self.target.mirrored
        shape = folding.held_shape(self.target.grid, lattice, mirrored)
        per_mode = (24 + 32 * any(m % 2 for m in lattice)) if mirrored else 40
        both = self._part(boxed=True) and self._part(boxed=False)
        return cut(shape, shape, room, per_mode + 24 * bool(both))

    def put_roots(self, held: Scratch, roots: Scratch, columns: slice) -> None:
        roots[..., columns] = np.sqrt(self._weights(held, columns)[0])

    def put_lags(self, held: Scratch, columns: slice) -> tuple[int, Array]:
        """Gives their first column, and the rows that hold the `near_lags`."""
        (values, boxed), lattice = self._weights(held, columns), self.recipe.lattice
        values -= boxed
        leading = range(len(lattice) - 1)
        if self.target.mirrored:
            values = folding.cosine(values, lattice, leading)
        else:
            values = fft.ifftn(values, axes=leading, norm="forward", overwrite_x=True)
        held[..., columns] = values
        return columns.start, values[(slice(3),) * len(leading)].copy()

    def comparison(self, first_rows: Array) -> Comparison:
        """Boxed models only add to the increments, so without them it gives a bound."""
        near, made = near_lags(self.target.grid), self._along_rows(first_rows)
        pairs = zip(near, self.recipe.lattice, strict=True)
        index = [np.minimum(j, m - j) if self.target.mirrored else j for j, m in pairs]
        return Comparison.of(*self._both(made[np.ix_(*index)], near), self.target.variance)

    def errors(self, held: Scratch, comparison: Comparison, rows: Box) -> Errors:
        grid, made = self.target.grid, self._along_rows(held[rows])
        symmetry, box = Symmetry(True, self.target.mirrored), (*rows, slice(0, made.shape[-1]))
        pieces = folding.pieces(grid, self.recipe.lattice, grid.lags_spanned, symmetry, box)
        return Errors.worst(comparison.at(*self._both(made[place], lags)) for place, lags in pieces)

    def _along_rows(self, values: Array) -> Array:
        if self.target.mirrored:
            return folding.cosine(values, self.recipe.lattice, [values.ndim - 1])
        return np.asarray(fft.irfft(values, self.recipe.lattice[-1], norm="forward"))

    def _both(self, made: Array, lags: Sequence[Array]) -> tuple[Array, Array]:
        """The covariance that is wanted and that which is made, the boxed models apart."""
        rest = self._part(boxed=False)
        wanted = rest.covariance(lags) if rest else np.zeros(made.shape)
        return wanted, made + self.beside(lags) if self.beside else made

    def _put_rows(self, held: Scratch, rows: Box) -> None:
        if self.passes.rows and (rest := self._part(boxed=False)):
            held[rows] = self.passes.rows(rest, self.recipe, rows)

    def _weights(self, held: Scratch, columns: slice) -> tuple[Array, Any]:
        """With the share of the boxed models in the target."""
        box, rest = self._part(boxed=True), self._part(boxed=False)
        values = boxed = weights.sampled(box, self.recipe.lattice, columns).real if box else 0
        if rest:
            values = boxed + self.passes.columns(rest, self.recipe, held, columns).real
        return np.maximum(values, 0), boxed

    def _part(self, boxed: bool) -> Target | None:
        terms = tuple(term for term in self.target.terms if term[0].boxed == boxed)
        return _Part(self.target.grid, terms, self.target.mirrored) if terms else None


@dataclass(frozen=True)
class _Part(Target):
    """Some terms of a target, held as the whole of it is."""

    whole_mirrored: bool

    @property
    def mirrored(self) -> bool:
        return self.whole_mirrored


def certify(source: Weights, executor: Executor) -> Certified:
    """It works in place, so the executor must run each step once."""
    target, cuts = source.target, source.cuts(executor.room)
    with source.begun(executor) as held:
        near = dict(executor.map(partial(source.put_lags, held), cuts.columns))
        first_rows = np.concatenate([near[each.start] for each in cuts.columns], -1)
        compare = partial(source.errors, held, source.comparison(first_rows))
        gap, increments = Errors.worst(executor.map(compare, cuts.rows))
    uncertainty = sum(abs(f) * model.uncertainty for model, f in target.terms if not model.boxed)
    return Certified(source.recipe, gap + uncertainty / target.variance, increments)


@contextmanager
def sampler(
    source: Weights, stream: Array, options: Options, executor: Executor
) -> Iterator[Slabs]:
    cuts, shape = source.cuts(executor.room), source.target.grid.shape
    with executor.scratch(cuts, options.dtype, "columns") as roots:
        with source.begun(executor) as held:
            executor.map(partial(source.put_roots, held, roots), cuts.columns)
        yield partial(
            _Synthesis(shape, source.recipe.lattice, roots, stream, options).rows, executor
        )


@dataclass(frozen=True)
class _Synthesis:
    shape: Shape
    lattice: Shape
    roots: Scratch
    stream: Array
    options: Options

    @contextmanager
    def rows(self, executor: Executor, number: int, unit: Shape) -> Iterator[Any]:
        """Run the first pass. Gives the blocks of rows, and the step that makes one's values."""
        half, kind = half_shape(self.lattice), np.result_type(self.options.dtype, np.complex64)
        per_mode = _VALUES_PER_MODE * kind.itemsize // 2
        cuts = cut((*self.shape[:-1], half[-1]), half, executor.room, per_mode, unit)
        with executor.scratch(cuts, kind, "columns") as held:
            executor.map(partial(self._put_columns, held, number), cuts.columns)
            yield cuts.rows, partial(self._values, held)

    def _put_columns(self, held: Scratch, number: int, columns: slice) -> None:
        from fieldmill_engine.methods.lattice.synthesis import LatticeSampler  # It needs Numba.

        factor = {(0, 0): self.roots[..., columns]}
        made = LatticeSampler(
            self.shape, self.lattice, factor, [self.stream], self.options, columns
        )
        held[..., columns] = made.leading_axes(number)[0]

    def _values(self, held: Scratch, rows: Box) -> Array:
        from fieldmill_engine.numerics.fourier.lines import Lines

        modes = held[rows]
        values = np.empty((*modes.shape[:-1], self.shape[-1]), self.options.dtype)
        return Lines(self.options.library).inverse(modes, values, modes.ndim - 1, self.lattice[-1:])
