"""One real field that is larger than memory: its weights, certificate, values and spectrum.

Every transform is two passes through a scratch array. One takes blocks of rows, which are whole on
the last axis. The other takes blocks of columns, which are whole on all the others. A mode and its
Hermitian partner lie in one column, so a block of columns draws its noise by itself.

An `Executor` provides the scratch arrays and runs the steps, in one process or on a cluster.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal, Protocol

import numpy as np
from scipy import fft

from fieldmill_engine.covariance import folding
from fieldmill_engine.covariance.models import Model
from fieldmill_engine.covariance.target import Target
from fieldmill_engine.domains.grid import Grid
from fieldmill_engine.errors import ModelError
from fieldmill_engine.methods.lattice import weights
from fieldmill_engine.methods.lattice.weights import Passes, Recipe
from fieldmill_engine.numerics.arrays import (
    Array,
    Box,
    Shape,
    block_counts,
    block_shape,
    boxes,
    half_shape,
    whole,
)

Side = Literal["rows", "columns"]

BYTES_PER_MODE = 80
"""The most that any step holds for each mode of its block. Most hold less, and take more."""

_VALUES_PER_MODE = 8  # The same for the steps that make or read a field, in its own precision.


class Scratch(Protocol):
    """An array outside memory. What is read from it is a new contiguous array."""

    def __getitem__(self, box: Any) -> Any: ...
    def __setitem__(self, box: Any, values: Any) -> None: ...


class Executor(Protocol):
    @property
    def room(self) -> int:
        """The bytes that one step may hold."""

    def scratch(self, cuts: "Cuts", dtype: Any, by: Side) -> AbstractContextManager[Scratch]:
        """An array that lasts as long as the context. Steps write its blocks of rows or columns."""

    def map(self, step: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        """Run a step on every item, in any order, and perhaps twice."""


@dataclass(frozen=True)
class Cuts:
    """An array's blocks of rows and of columns. They cross in tiles."""

    shape: Shape
    tile: Shape
    step_bytes: int = 0
    """The most that a step on one block holds."""

    @property
    def counts(self) -> Shape:
        return block_counts(self.shape, self.tile)

    @property
    def rows(self) -> list[Box]:
        return list(boxes(whole(self.shape[:-1]), self.tile[:-1]))

    @property
    def columns(self) -> list[slice]:
        return [part for (part,) in boxes(whole(self.shape[-1:]), self.tile[-1:])]


def least_room(lattice: Shape, unit: Shape = (), itemsize: int = 8) -> int:
    """For two columns, one row, or the rows of one `unit` of a field's values."""
    row = half_shape(lattice)[-1]
    modes = max(2 * math.prod(lattice[:-1]), row)
    return max(BYTES_PER_MODE * modes, _VALUES_PER_MODE * itemsize * math.prod(unit) * row)


def cut(shape: Shape, spanned: Shape, room: int, per_mode: int, unit: Shape | None = None) -> Cuts:
    """Blocks of the array `spanned`, which is cropped to `shape`, for steps of `per_mode` bytes.

    Blocks of rows are multiples of `unit`.
    """
    unit, modes, column = unit or (1,) * (len(shape) - 1), room // per_mode, math.prod(spanned[:-1])
    steps = block_shape(block_counts(shape[:-1], unit), modes // (math.prod(unit) * spanned[-1]))
    rows = tuple(step * u for step, u in zip(steps, unit, strict=True))
    width = min(max(modes // column // 2 * 2, 2), shape[-1] + shape[-1] % 2)
    largest = max(math.prod(rows) * spanned[-1], column * width)
    return Cuts(shape, (*rows, width), per_mode * largest)


def supports(model: Model) -> bool:
    """Whether it has a lattice, and is a pointwise function of the lag or of the mode."""
    return not model.singular and (model.boxed or not model.tabulated)


def covariance_error(target: Target, recipe: Recipe, executor: Executor) -> float:
    """As `weights.covariance_error`. It works in place, so the executor must run each step once."""
    source = _Weights(target, recipe)
    cuts = source.cuts(executor.room)
    with executor.scratch(cuts, source.dtype, "rows") as held:
        source.prepare(executor, cuts, held)
        executor.map(partial(source.put_lags, held), cuts.columns)
        gap = np.max(executor.map(partial(source.gap, held), cuts.rows))
    uncertainty = sum(abs(f) * model.uncertainty for model, f in target.terms if not model.boxed)
    return float(gap + uncertainty) / target.variance


@contextmanager
def amplitudes(target: Target, recipe: Recipe, dtype: Any, executor: Executor) -> Iterator[Scratch]:
    """The roots of the weights, in the shape that `Passes` gives them."""
    source = _Weights(target, recipe)
    cuts = source.cuts(executor.room)
    with executor.scratch(cuts, dtype, "columns") as roots:
        with executor.scratch(cuts, source.dtype, "rows") as held:
            source.prepare(executor, cuts, held)
            executor.map(partial(source.put_roots, held, roots), cuts.columns)
        yield roots


@dataclass(frozen=True)
class Synthesis:
    """The two passes of a realization. `options` are the keywords of a `LatticeSampler`."""

    shape: Shape
    lattice: Shape
    roots: Scratch
    seed: tuple[int, str]
    """The ensemble's seed and the field's name."""
    options: dict[str, Any]

    @contextmanager
    def rows(
        self, number: int, executor: Executor, unit: Shape
    ) -> Iterator[tuple[list[Box], Callable[[Box], Array]]]:
        """Run the first pass. Gives the blocks of rows, and the step that makes one's values."""
        half, kind = half_shape(self.lattice), np.result_type(self.options["dtype"], np.complex64)
        cuts = cut(
            (*self.shape[:-1], half[-1]),
            half,
            executor.room,
            _VALUES_PER_MODE * kind.itemsize // 2,
            unit,
        )
        with executor.scratch(cuts, kind, "columns") as held:
            executor.map(partial(self._put_columns, held, number), cuts.columns)
            yield cuts.rows, partial(self._values, held)

    def _put_columns(self, held: Scratch, number: int, columns: slice) -> None:
        from fieldmill_engine.methods.lattice.synthesis import LatticeSampler
        from fieldmill_engine.numerics import noise  # A driver does without Numba.

        factor, streams = {(0, 0): self.roots[..., columns]}, [noise.stream(*self.seed)]
        made = LatticeSampler(
            self.shape, self.lattice, factor, streams, columns=columns, **self.options
        )
        held[..., columns] = made.leading_axes(number)

    def _values(self, held: Scratch, rows: Box) -> Array:
        from fieldmill_engine.numerics import fourier

        modes = held[rows]
        values = np.empty((*modes.shape[:-1], self.lattice[-1]), self.options["dtype"])
        fourier.LIBRARIES[self.options["library"]]().to_real(modes, values)
        return np.ascontiguousarray(values[..., : self.shape[-1]])


@contextmanager
def power(
    grid: Grid,
    read: Callable[[int, Box], Array],
    count: int,
    dtype: Any,
    executor: Executor,
    unit: Shape,
) -> Iterator[Callable[[Box], Array]]:
    """The spectrum of `count` realizations, whose rows `read` gives, as `Periodogram` has it.

    Gives the step that makes a box of it.
    """
    half, kind = half_shape(grid.shape), np.result_type(dtype, np.complex64)
    cuts = cut(half, half, executor.room, 2 * kind.itemsize + 16, unit)
    total: Scratch | None = None
    with ExitStack() as kept:
        for number in range(count):
            # Each sum goes to a new array: adding in place would count a repeated step twice.
            with kept.pop_all(), executor.scratch(cuts, kind, "rows") as held:
                earlier = total
                total = kept.enter_context(executor.scratch(cuts, np.float64, "columns"))
                executor.map(partial(_put_row_modes, partial(read, number), held), cuts.rows)
                executor.map(partial(_put_power, held, earlier, total), cuts.columns)
        scale = 1 / (count * grid.size**2 * math.prod(grid.wavenumber_steps(grid.shape)))
        yield partial(_two_sided, total, grid.shape, scale)


def _put_row_modes(read: Callable[[Box], Array], held: Scratch, rows: Box) -> None:
    held[rows] = fft.rfft(read(rows))


def _put_power(held: Scratch, earlier: Scratch | None, total: Scratch, columns: slice) -> None:
    modes = held[..., columns]
    modes = fft.fftn(modes, axes=range(modes.ndim - 1), overwrite_x=True)
    squares = np.square(modes.real, dtype=np.float64)
    squares += np.square(modes.imag, dtype=np.float64)
    total[..., columns] = squares if earlier is None else squares + earlier[..., columns]


def _two_sided(half: Any, shape: Shape, scale: float, box: Box) -> Array:
    """A box of the spectrum on ascending wavenumbers, where S(−κ) = S(κ)."""
    *leading, last = (np.arange(p.start, p.stop) - n // 2 for p, n in zip(box, shape, strict=True))
    sides = []
    for sign, columns in ((-1, last[last < 0]), (1, last[last >= 0])):
        if len(columns):
            picks = [sign * k % n for k, n in zip([*leading, columns], shape, strict=True)]
            sides.append(_gather(half, picks, ()))
    return np.concatenate(sides, axis=-1) * scale


def _gather(array: Scratch, picks: Sequence[Array], box: Box) -> Array:
    """The outer product of indices that each go up or down by one, or wrap, read in slices."""
    if len(box) == len(picks):
        return np.asarray(array[box])
    axis, parts = len(box), []
    for run in np.split(picks[axis], np.flatnonzero(np.abs(np.diff(picks[axis])) != 1) + 1):
        part = _gather(array, picks, (*box, slice(int(run.min()), int(run.max()) + 1)))
        parts.append(part if run[0] <= run[-1] else np.flip(part, axis))
    return np.concatenate(parts, axis) if len(parts) > 1 else parts[0]


@dataclass(frozen=True)
class _Weights:
    """The steps for the weights. Boxed models stay among the modes, where they are pointwise."""

    target: Target
    recipe: Recipe

    def __post_init__(self) -> None:
        if self.recipe.weights not in ("embedding", "sampled"):
            raise ModelError(f"{self.recipe.weights} weights cannot be made in slabs")

    @property
    def passes(self) -> Passes:
        return Passes(self.target, self.recipe)

    @property
    def dtype(self) -> type:
        return float if self.target.mirrored else complex

    def cuts(self, room: int) -> Cuts:
        shape, odd = self.passes.shape, any(m % 2 for m in self.recipe.lattice)
        per_mode = (24 + 32 * odd) if self.target.mirrored else 40
        both = self._part(boxed=True) and self._part(boxed=False)
        return cut(shape, shape, room, per_mode + 24 * bool(both))

    def prepare(self, executor: Executor, cuts: Cuts, held: Scratch) -> None:
        if self.recipe.weights == "embedding" and self._part(boxed=False):
            executor.map(partial(self._put_rows, held), cuts.rows)

    def put_roots(self, held: Scratch, roots: Scratch, columns: slice) -> None:
        roots[..., columns] = np.sqrt(self._weights(held, columns)[0])

    def put_lags(self, held: Scratch, columns: slice) -> None:
        values, boxed = self._weights(held, columns)
        values -= boxed
        held[..., columns] = weights.to_lags(values, self.recipe.lattice, self.target.mirrored)

    def gap(self, held: Scratch, rows: Box) -> float:
        rest, symmetry = self._part(boxed=False), folding.Symmetry(True, self.target.mirrored)
        entry = rest.entry if rest else None
        grid, lattice = self.target.grid, self.recipe.lattice
        return weights.largest_gap(entry, grid, lattice, symmetry, held[rows], rows)

    def _put_rows(self, held: Scratch, rows: Box) -> None:
        if rest := self._part(boxed=False):
            held[rows] = rest.embedded_rows(rows)

    def _weights(self, held: Scratch, columns: slice) -> tuple[Array, Any]:
        """With the share of the boxed models in the target."""
        box, rest = self._part(boxed=True), self._part(boxed=False)
        values = boxed = box.sampled_columns(columns).real if box else 0
        if rest and self.recipe.weights == "sampled":
            values = boxed + rest.sampled_columns(columns).real
        elif rest:
            values = boxed + rest.embedded_columns(held[..., columns]).real
        return self.passes.clipped(np.asarray(values)), boxed

    def _part(self, boxed: bool) -> Passes | None:
        terms = tuple(term for term in self.target.terms if term[0].boxed == boxed)
        part = _Part(self.target.grid, terms, self.target.mirrored)
        return replace(self.passes, entry=part) if terms else None


@dataclass(frozen=True)
class _Part(Target):
    """Some terms of a target, held as the whole of it is."""

    whole_mirrored: bool

    @property
    def mirrored(self) -> bool:
        return self.whole_mirrored
