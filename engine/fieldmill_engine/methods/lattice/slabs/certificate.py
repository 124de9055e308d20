"""The certificate, out of core. It works in place, so its executor must run each step once."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from fieldmill_engine.covariance import folding
from fieldmill_engine.covariance.folding import Function, Symmetry
from fieldmill_engine.covariance.increments import near_lags
from fieldmill_engine.covariance.tabulation import LatticeCovariance
from fieldmill_engine.covariance.target import Pair
from fieldmill_engine.covariance.translation import Translation
from fieldmill_engine.methods import certificate
from fieldmill_engine.methods.certificate import Comparison, Errors
from fieldmill_engine.methods.lattice import weights
from fieldmill_engine.methods.lattice.slabs import entries
from fieldmill_engine.methods.lattice.slabs.weights import (
    Held,
    Table,
    Weights,
    first_rows,
    near_rows,
)
from fieldmill_engine.numerics.arrays import Array, Box, shape_of
from fieldmill_engine.numerics.out_of_core import Executor


def losses(source: Weights, executor: Executor) -> Array:
    """As `weights.losses`, over the whole lattice."""
    with source.begun(executor, None) as held:
        found = executor.map(partial(_losses, source, held), source.cuts(executor.room).columns)
    return np.asarray(np.sum(found, 0))


def _losses(source: Weights, held: Held, columns: slice) -> Array:
    matrices = source.matrices(held, columns)
    return weights.losses(matrices, lambda gaps: float(source.totals(gaps, columns).sum()))


def errors(source: Weights, executor: Executor, laws: Translation | None = None) -> Errors:
    """With `laws`, they are those of the values delivered."""
    cuts, system = source.cuts(executor.room), source.system
    with source.table(executor) as table, source.begun(executor, table) as begun:
        others = [pair for pair in system.pairs if pair not in begun]
        with source.scratch(executor, others, "columns") as more:
            held = {**begun, **more}
            near = first_rows(executor.map(partial(_put_lags, source, begun, held), cuts.columns))
            made = _Made(source, table, held, near, laws)
            found = executor.map(partial(made.errors, made.comparisons()), cuts.rows)
    judged = laws.delivered if laws else system
    return Errors.worst(
        certificate.of_pair(judged, pair, Errors.worst(each[pair] for each in found), laws)
        for pair in system.pairs
    )


def _put_lags(source: Weights, begun: Held, held: Held, columns: slice) -> dict[Pair, Array]:
    factor, found = weights.factored(source.matrices(begun, columns)), {}
    for j, k in factor:
        power = weights.product(factor, j, k, k + 1)
        values = entries.to_lags(power, source.recipe.lattice, source.system.mirrored)
        held[j, k][..., columns], found[j, k] = values, near_rows(values)
    return found


@dataclass(frozen=True)
class _Made:
    """The covariance that the weights have, half transformed, beside the one that is wanted."""

    source: Weights
    table: Table
    held: Held
    near: Mapping[Pair, Array]
    laws: Translation | None

    def comparisons(self) -> dict[Pair, Comparison]:
        system, found = self.laws.delivered if self.laws else self.source.system, {}
        for pair in system.pairs:
            near = (each(near_lags(system.grid)) for each in self._both(pair, None))
            found[pair] = Comparison.of(next(near), next(near), system.scale(*pair))
        return found

    def errors(self, comparisons: Mapping[Pair, Comparison], rows: Box) -> dict[Pair, Errors]:
        return {
            pair: Errors.worst(self._on(pair, each, rows)) for pair, each in comparisons.items()
        }

    def _on(self, pair: Pair, comparison: Comparison, rows: Box) -> Iterator[Errors]:
        system, lattice, (j, k) = self.source.system, self.source.recipe.lattice, pair
        box = (*rows, slice(0, lattice[-1] // 2 + 1 if system.mirrored else lattice[-1]))
        (wanted, made), grid = self._both(pair, rows), system.grid
        symmetry = Symmetry(j == k, system.mirrored)
        # Most lags of a large grid lie where the model has died out.
        falls = j == k and not self.laws and system.targets[j].falls
        points = math.prod(shape_of(box))  # So each piece is all the lags of one set of signs.
        for _, lags in folding.pieces(grid, lattice, grid.lags_spanned, symmetry, box, points):
            if falls and (found := comparison.where_flat(wanted, made, lags)):
                yield found
            else:
                yield from (comparison.at(wanted(at), made(at)) for at in folding.parts(grid, lags))

    def _both(self, pair: Pair, rows: Box | None) -> tuple[Function, Function]:
        source, wanted = self.source, self.table.on(pair, rows)
        entry = source.system.entries.get(pair)
        if entry and not self.laws:
            wanted = self.table.restated(entry, pair, rows).covariance
        own = {j: self._lattice((j, j), None).values.flat[0] for j in source.standardized}
        scales = source.scales(own)
        lattice, scale = self._lattice(pair, rows), scales[pair[0]] * scales[pair[1]]

        def made(lags: Sequence[Array]) -> Array:
            values = lattice(lags) + source.beside[pair](lags) if source.beside else lattice(lags)
            values = values if scale == 1 else values * scale
            return self.laws.forward(*pair, values) if self.laws else values

        return wanted, made

    def _lattice(self, pair: Pair, rows: Box | None) -> LatticeCovariance:
        values = self.held[pair][rows] if rows else self.near[pair].copy()
        return entries.on_rows(
            values, rows, self.source.recipe.lattice, self.source.system.mirrored
        )
