"""The periodogram of fields that are larger than memory, through scratch arrays."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import numpy as np

from fieldmill_engine.domains.grid import Grid
from fieldmill_engine.numerics.arrays import Array, Box, Shape, boxes, half_shape, shape_of, whole
from fieldmill_engine.numerics.out_of_core import Executor, Scratch, cut


@contextmanager
def power(
    grid: Grid,
    read: Callable[[int, Box], Array],
    count: int,
    dtype: Any,
    executor: Executor,
    unit: Shape,
    saved: tuple[int, Callable[[Box], Array]] | None = None,
    keep: Callable[[Box, Array], None] | None = None,
) -> Iterator[Callable[[Box], Array]]:
    """The spectrum of `count` realizations, whose rows `read` gives, as `Periodogram` has it.

    Gives the step that makes a box of it. `keep` is given the summed squares of each `unit` of
    rows. `saved` is an earlier call's count and what it kept, and those are not read again.
    """
    half, kind = half_shape(grid.shape), np.result_type(dtype, np.complex64)
    cuts = cut(half, half, executor.room, 2 * kind.itemsize + 16, unit)
    total: Scratch | None = None
    with ExitStack() as kept:
        if saved:
            total = kept.enter_context(executor.scratch(cuts, np.float64, "rows"))
            executor.map(partial(_restore, saved[1], unit, half[-1], total), cuts.rows)
        for number in range(saved[0] if saved else 0, count):
            # Each sum goes to a new array: adding in place would count a repeated step twice.
            with kept.pop_all(), executor.scratch(cuts, kind, "rows") as held:
                earlier = total
                total = kept.enter_context(executor.scratch(cuts, np.float64, "columns"))
                executor.map(partial(_put_row_modes, partial(read, number), held), cuts.rows)
                executor.map(partial(_put_power, held, earlier, total), cuts.columns)
        if keep:
            executor.map(partial(_keep, keep, unit, total), cuts.rows)
        scale = 1 / (count * grid.size**2 * math.prod(grid.wavenumber_steps(grid.shape)))
        yield partial(_two_sided, total, grid.shape, scale)


def _restore(
    recall: Callable[[Box], Array], unit: Shape, width: int, total: Scratch, rows: Box
) -> None:
    block = np.empty((*shape_of(rows), width))
    for part, within in zip(boxes(rows, unit), boxes(whole(shape_of(rows)), unit), strict=True):
        block[within] = recall(part)
    total[rows] = block


def _keep(keep: Callable[[Box, Array], None], unit: Shape, total: Any, rows: Box) -> None:
    block = total[rows]
    for part, within in zip(boxes(rows, unit), boxes(whole(shape_of(rows)), unit), strict=True):
        keep(part, np.ascontiguousarray(block[within]))


def _put_row_modes(read: Callable[[Box], Array], held: Scratch, rows: Box) -> None:
    from fieldmill_engine.numerics.fourier.lines import modes_of  # It needs Numba.

    held[rows] = modes_of(read(rows), len(rows))


def _put_power(held: Scratch, earlier: Scratch | None, total: Scratch, columns: slice) -> None:
    from fieldmill_engine.numerics.fourier.lines import Lines

    modes = held[..., columns]
    for axis, size in enumerate(modes.shape[:-1]):
        Lines().forward(modes, modes, axis, (size,))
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
