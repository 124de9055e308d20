"""The weights of every pair of fields, a block of columns at a time."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from fieldmill_engine.covariance import circulant, folding
from fieldmill_engine.covariance.cross_spectra import Coherent
from fieldmill_engine.covariance.folding import Function, Symmetry
from fieldmill_engine.covariance.increments import near_lags
from fieldmill_engine.covariance.target import Entry, Multivariate, Pair
from fieldmill_engine.methods.base import Recipe
from fieldmill_engine.methods.lattice import weights
from fieldmill_engine.methods.lattice.slabs import entries, limits
from fieldmill_engine.methods.lattice.slabs.entries import Restated
from fieldmill_engine.numerics.arrays import Array, Box, outer, whole
from fieldmill_engine.numerics.out_of_core import Cuts, Executor, Scratch, Side, cut

Held = Mapping[Pair, Scratch]


class Passes(NamedTuple):
    """A method's weights: a pass over blocks of rows if it needs one, and one over columns.

    Each takes an entry, and whether it is a field's own.
    """

    rows: Callable[[Entry, bool, Recipe, Box], Array] | None
    columns: Callable[[Entry, bool, Recipe, Any, slice], Array]


def _embed_rows(entry: Entry, own: bool, recipe: Recipe, rows: Box) -> Array:
    return circulant.along_rows(entry, recipe.lattice, recipe.seam, own, rows, fast=True)


def _embed_columns(entry: Entry, own: bool, recipe: Recipe, held: Scratch, columns: slice) -> Array:
    return circulant.along_columns(entry, recipe.lattice, own, held[..., columns], fast=True)


EMBEDDING = Passes(_embed_rows, _embed_columns)


@dataclass(frozen=True)
class Table:
    """The covariance of the stated entries, of which the part among the modes lies in scratch."""

    system: Multivariate
    held: Held
    first_rows: Mapping[Pair, Array]

    def on(self, pair: Pair, rows: Box | None) -> Function:
        """At the lags that fall on some rows, or without any at the `near_lags`."""
        entry, grid, mirrored = (
            self.system.entries.get(pair),
            self.system.grid,
            self.system.mirrored,
        )
        modal, rest = entries.split(entry) if entry else (None, None)
        parts: list[Function] = [rest.covariance] if rest else []
        if modal:
            values = self.held[pair][rows] if rows else self.first_rows[pair].copy()
            parts.append(entries.on_rows(values, rows, grid.shape, mirrored))
        return partial(_total, parts)

    def restated(self, entry: Entry, pair: Pair, rows: Box | None) -> Entry:
        """An entry of the Gaussian fields that needs no table of its own."""
        found = entries.underlying(entry)
        if found and pair not in self.held:
            return entry
        known: Any = {"entry": entry, "symmetric": entry.mirrored, "function": self.on(pair, rows)}
        given = Restated(domain=entry.domain, **known)
        return replace(found, entry=given) if found else given


def _total(parts: Sequence[Function], lags: Sequence[Array]) -> Array:
    if not parts:
        return np.zeros([len(lag) for lag in lags])
    return np.asarray(sum((part(lags) for part in parts[1:]), parts[0](lags)))


@dataclass(frozen=True)
class Weights:
    """The steps for the weights. What is known among the modes stays there, and is pointwise."""

    system: Multivariate
    recipe: Recipe
    passes: Passes
    standardized: tuple[int, ...] = ()
    beside: Mapping[Pair, Function] = field(default_factory=dict)
    """The covariance of what the method adds to the lattice's fields."""

    @property
    def real(self) -> bool:
        """Whether the cross terms are."""
        return self.system.mirrored or bool(self.system.on_modes)

    def cuts(self, room: int) -> Cuts:
        system, lattice = self.system, self.recipe.lattice
        shape = folding.held_shape(system.grid, lattice, system.mirrored)
        per_mode = (24 + 32 * any(m % 2 for m in lattice)) if system.mirrored else 40
        both = self._tabulated and (self._by_rows or len(system.models) > 1)
        per_mode += 24 * bool(both) + limits.bytes_for_ties(len(system.targets), self.real)
        return cut(shape, shape, room, per_mode)

    @contextmanager
    def scratch(
        self, executor: Executor, pairs: Iterable[Pair], by: Side, dtype: Any = None
    ) -> Iterator[Held]:
        cuts, dtype = (
            self.cuts(executor.room),
            dtype or (float if self.system.mirrored else complex),
        )
        with ExitStack() as stack:
            yield {pair: stack.enter_context(executor.scratch(cuts, dtype, by)) for pair in pairs}

    @property
    def needs_table(self) -> bool:
        """Whether a Gaussian field is solved for from a covariance that is known by its modes."""
        return any(entries.underlying(self.system.entries[pair]) for pair in self._tabulated)

    @contextmanager
    def table(self, executor: Executor) -> Iterator[Table]:
        system, pairs = entries.stated(self.system), self._tabulated
        if not pairs:
            yield Table(system, {}, {})
            return
        stated = Weights(system, Recipe("embedding", self.recipe.lattice, "blend"), EMBEDDING)
        columns = self.cuts(executor.room).columns
        with self.scratch(executor, pairs, "columns") as out:
            joined = any(entries.is_joined(system.entries[pair]) for pair in pairs)
            with ExitStack() as stack:
                held = stack.enter_context(stated.begun(executor, None)) if joined else {}
                found = executor.map(partial(stated._put_table, held, out), columns)
            yield Table(system, out, first_rows(found))

    def _put_table(self, held: Held, out: Held, columns: slice) -> dict[Pair, Array]:
        found, lattice = {}, self.recipe.lattice
        for pair, scratch in out.items():
            values = self._modal(pair, partial(self._entry, held, columns), columns)
            scratch[..., columns] = values = entries.to_lags(values, lattice, self.system.mirrored)
            found[pair] = near_rows(values)
        return found

    @contextmanager
    def begun(self, executor: Executor, table: Table | None) -> Iterator[Held]:
        """Run the pass over the rows."""
        with self.scratch(executor, self._by_rows, "rows") as held:
            if held:
                executor.map(partial(self._put_rows, table, held), self.cuts(executor.room).rows)
            yield held

    def matrices(self, held: Held, columns: slice) -> Array:
        """The weights of all pairs, as `weights.factored` takes them."""
        system = self.system
        shape = folding.held_shape(system.grid, self.recipe.lattice, system.mirrored)
        if system.on_modes:
            return system.on_modes((*whole(shape[:-1]), columns))
        if len(system.targets) == 1:
            return self._entry(held, columns, (0, 0))[None]
        size = (len(system.pairs), *shape[:-1], columns.stop - columns.start)
        out = np.zeros(size, float if system.mirrored else complex)
        rows = dict(zip(system.pairs, out, strict=True))
        for pair in system.entries:  # The fields' own come first.
            values = self._entry(held, columns, pair, rows.__getitem__)
            rows[pair][...] = values.real if system.mirrored else values
        return out

    def totals(self, values: Array, columns: slice) -> Array:
        """Of each column of a real block, with each mode as often as the lattice has it.

        A column's sum has the same bits in any block.
        """
        *leading, last = self.recipe.lattice
        sizes = [folding.multiplicity(m) for m in leading if self.system.mirrored]
        counts = np.asarray(math.prod(outer(sizes)))
        sums = [(values[..., n] * counts).sum() for n in range(values.shape[-1])]
        return np.asarray(sums * folding.multiplicity(last)[columns])

    def scales(self, variances: Mapping[int, float]) -> list[float]:
        """For each field, from its variance on the lattice: what gives it 1, if it must have it."""
        zero, found = (
            [lags[:1] for lags in near_lags(self.system.grid)],
            [1.0] * len(self.system.targets),
        )
        for j in self.standardized:
            more = self.beside[j, j](zero).real.item() if self.beside else 0
            found[j] = 1 / math.sqrt(variances[j] + more)
        return found

    @cached_property
    def _tabulated(self) -> list[Pair]:
        stated = entries.stated(self.system).entries
        return [pair for pair, entry in stated.items() if entries.split(entry)[0]]

    @cached_property
    def _by_rows(self) -> list[Pair]:
        found = self.system.entries.items() if self.passes.rows else ()
        return [pair for pair, entry in found if entries.split(entry)[1]]

    def _like_system(self, entry: Entry) -> Entry:
        return Restated(domain=entry.domain, entry=entry, symmetric=self.system.mirrored)

    def _put_rows(self, table: Table | None, held: Held, rows: Box) -> None:
        assert self.passes.rows
        for (j, k), scratch in held.items():
            _, rest = entries.split(self.system.entries[j, k])
            assert rest
            if table and entries.underlying(rest):
                rest = table.restated(rest, (j, k), rows)
            scratch[rows] = self.passes.rows(self._like_system(rest), j == k, self.recipe, rows)

    def _entry(
        self, held: Held, columns: slice, pair: Pair, own: Callable[[Pair], Array] | None = None
    ) -> Array:
        entry, is_own = self.system.entries[pair], pair[0] == pair[1]
        modal, rest = entries.split(entry) if self.passes.rows else (None, entry)
        parts = []
        if rest:
            given = self._like_system(rest)
            parts.append(self.passes.columns(given, is_own, self.recipe, held.get(pair), columns))
        if modal:
            parts.append(self._modal(pair, own or partial(self._entry, held, columns), columns))
        values = sum(parts[1:], parts[0])
        return np.asarray(values.real if is_own else values)

    def _modal(self, pair: Pair, own: Callable[[Pair], Array], columns: slice) -> Array:
        (modal, _), lattice = entries.split(self.system.entries[pair]), self.recipe.lattice
        assert modal
        if not isinstance(modal, Coherent):
            return weights.sampled(self._like_system(modal), lattice, columns)
        product = math.prod(np.maximum(own((j, j)).real, 0) for j in pair)
        symmetry = Symmetry(True, self.system.mirrored)
        coherence = folding.at_columns(modal.coherence, modal.grid, lattice, symmetry, columns)
        return np.asarray(coherence * np.sqrt(product))


def near_rows(half_done: Array) -> Array:
    """The rows that hold the `near_lags`."""
    return half_done[(slice(3),) * (half_done.ndim - 1)].copy()


def first_rows(blocks: Sequence[Mapping[Pair, Array] | None]) -> dict[Pair, Array]:
    """The `near_rows` of every block of columns, side by side. A dry run gives none."""
    found = [each for each in blocks if each]
    return {pair: np.concatenate([each[pair] for each in found], -1) for pair in (found or [{}])[0]}
