"""Realizations, out of core."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from fieldmill_engine.methods.base import Options, Slabs
from fieldmill_engine.methods.lattice import weights
from fieldmill_engine.methods.lattice.slabs import limits
from fieldmill_engine.methods.lattice.slabs.weights import Held, Weights
from fieldmill_engine.numerics.arrays import Array, Box, Shape, half_shape
from fieldmill_engine.numerics.buffers import aligned
from fieldmill_engine.numerics.out_of_core import Executor, Scratch, cut

Beside = Callable[[int, Box, list[Array]], None]
"""Adds the rest of a method's fields, for a draw and some rows."""


@contextmanager
def sampler(
    source: Weights,
    streams: Sequence[Array],
    options: Options,
    executor: Executor,
    beside: Beside | None = None,
) -> Iterator[Slabs]:
    system, columns = source.system, source.cuts(executor.room).columns
    real = [(j, k) for j, k in system.pairs if j == k or source.real]
    others = [pair for pair in system.pairs if pair not in real]
    with (
        source.scratch(executor, real, "columns", options.dtype) as reals,
        source.scratch(executor, others, "columns", _complex(options)) as more,
    ):
        roots = {pair: {**reals, **more}[pair] for pair in system.pairs}
        with ExitStack() as stack:
            table = stack.enter_context(source.table(executor)) if source.needs_table else None
            held = stack.enter_context(source.begun(executor, table))
            parts = executor.map(partial(_put_roots, source, held, roots), columns)
        found = [each for each in parts if each]  # A dry run gives none.
        variances = {
            j: math.fsum(np.concatenate([each[j] for each in found])) if found else 1.0
            for j in source.standardized
        }
        shapes, scales = (system.grid.shape, source.recipe.lattice), source.scales(variances)
        made = _Synthesis(*shapes, roots, source.real, scales, streams, options, beside)
        yield partial(made.rows, executor)


def _complex(options: Options) -> np.dtype[Any]:
    return np.result_type(options.dtype, np.complex64)


def _put_roots(source: Weights, held: Held, roots: Held, columns: slice) -> dict[int, Array]:
    """Gives what each column adds to the variance of each field that is standardized."""
    factor = weights.factored(source.matrices(held, columns))
    for pair, values in factor.items():
        roots[pair][..., columns] = values
    powers = ((j, weights.product(factor, j, j, j + 1).real) for j in source.standardized)
    return {j: source.totals(power, columns) for j, power in powers}


@dataclass(frozen=True)
class _Synthesis:
    shape: Shape
    lattice: Shape
    roots: Held
    real: bool
    scales: list[float]
    streams: Sequence[Array]
    options: Options
    beside: Beside | None

    @contextmanager
    def rows(self, executor: Executor, number: int, unit: Shape) -> Iterator[Any]:
        """Run the first pass. Gives the blocks of rows, and the step that makes one's values."""
        half, kind = half_shape(self.lattice), _complex(self.options)
        values = limits.values_per_mode(len(self.streams), self.real, self.shape != self.lattice)
        per_mode = values * kind.itemsize // 2
        cuts = cut((*self.shape[:-1], half[-1]), half, executor.room, per_mode, unit)
        with ExitStack() as stack:
            held = [
                stack.enter_context(executor.scratch(cuts, kind, "columns")) for _ in self.streams
            ]
            executor.map(partial(self._put_columns, held, number), cuts.columns)
            yield cuts.rows, partial(self._values, held, number)

    def _put_columns(self, held: list[Scratch], number: int, columns: slice) -> None:
        from fieldmill_engine.methods.lattice.synthesis import LatticeSampler  # It needs Numba.

        factor = {pair: each[..., columns] for pair, each in self.roots.items()}
        made = LatticeSampler(self.shape, self.lattice, factor, self.streams, self.options, columns)
        del factor
        for scratch, values in zip(held, made.leading_axes(number), strict=True):
            scratch[..., columns] = values

    def _values(self, held: list[Scratch], number: int, rows: Box) -> list[Array]:
        from fieldmill_engine.numerics.fourier.lines import Lines

        fields, fft = [], Lines(self.options.library)
        for scratch in held:
            modes = scratch[rows]
            values = aligned((*modes.shape[:-1], self.shape[-1]), self.options.dtype)
            fields.append(fft.inverse(modes, values, modes.ndim - 1, self.lattice[-1:]))
        if self.beside:
            self.beside(number, rows, fields)
        for values, scale in zip(fields, self.scales, strict=True):
            if scale != 1:
                values *= scale
        return fields
