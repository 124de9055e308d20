"""An ensemble in slabs: each realization in turn, and then the statistics of what is stored."""

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from fieldmill.estimation import ensemble, labels
from fieldmill.realizing import fields, realization, values
from fieldmill.slabs import limits
from fieldmill.slabs.executors import DryRun, LocalExecutor
from fieldmill.slabs.limits import MOMENTS
from fieldmill_engine.domains.grid import as_grid
from fieldmill_engine.methods.lattice import slabs
from fieldmill_engine.methods.lattice.slabs import Executor
from fieldmill_engine.numerics.arrays import Array, Box, block_shape, boxes, shape_of, whole

if TYPE_CHECKING:
    from fieldmill.planning.plans import Plan
    from fieldmill.storage.arrays import StoredArray

Rows = tuple[list[Box], Callable[[Box], Array]]

_PIECE, _TREND_POINTS = 2**16, 2**20


def fill(
    plan: "Plan", executor: Executor, arrays: Mapping[str, Any], reuse: bool, size: int
) -> None:
    """Write `size` realizations to the `arrays` of a store. With `reuse`, keep what is whole."""
    shape, unit = plan._layout.shape[1:], plan._layout.object_shape[1:]
    pieces = list(boxes(whole(shape), unit))
    for name in plan.fields:
        array, wanted = arrays[name], dict.fromkeys(range(size), pieces)
        for number in range(size) if reuse else ():
            intact = executor.map(partial(_intact, array, number), pieces)
            wanted[number] = [piece for piece, ok in zip(pieces, intact, strict=True) if not ok]
        if any(wanted.values()):
            with _maker(plan, name, executor) as passes:
                for number in filter(wanted.get, wanted):
                    with passes(number) as (blocks, make):
                        shares = [(rows, _within(rows, wanted[number])) for rows in blocks]
                        shares = [share for share in shares if share[1]]
                        executor.map(partial(_write, array, number, make), shares)

        statistics = ensemble.arrays(plan.spec)
        if f"{name}_mean" in statistics:
            maps = [arrays[f"stats/{name}_{each}"] for each in MOMENTS]
            executor.map(partial(_write_moments, array, size, maps), pieces)
        if f"{name}_spectrum" in statistics:
            read = partial(_read, array, labels.known_mean(plan.spec, name))
            grid, dtype = as_grid(fields.domain_of(plan.spec)), plan.spec.output.dtype
            with slabs.power(grid, read, size, dtype, executor, unit[:-1]) as make:
                executor.map(partial(_write_box, arrays[f"stats/{name}_spectrum"], make), pieces)


@dataclass(frozen=True)
class Costs:
    tasks: int
    checks: int
    """The further tasks with which a resumed run looks at what is stored."""
    step_bytes: int
    scratch_bytes: int


def costs(plan: "Plan", room: int) -> Costs:
    """At most, from rehearsals of one realization and of two."""
    size, cut, nothing = plan.spec.ensemble.size, plan._layout, defaultdict[str, Any](object)
    one, two = DryRun(room), DryRun(room)
    fill(plan, one, nothing, False, 1)
    fill(plan, two, nothing, False, 2)
    return Costs(
        one.steps + (size - 1) * (two.steps - one.steps),
        len(plan.fields) * math.prod(cut.object_counts),
        max(one.step_bytes, limits.object_bytes(plan.spec, cut)),
        (two if size > 1 else one).scratch_bytes,
    )


def regions(plan: "Plan", name: str, number: int, wanted: Sequence[Box]) -> Iterator[Array]:
    """Make some stored objects of one realization in this process, in the memory of one slab."""
    assert plan._room
    with _maker(plan, name, LocalExecutor(plan._room)) as passes, passes(number) as (_, make):
        for rows, side_by_side in itertools.groupby(wanted, lambda box: box[:-1]):
            made = make(rows)
            yield from (made[..., box[-1]] for box in side_by_side)


@contextmanager
def _maker(plan: "Plan", name: str, executor: Executor) -> Iterator[Callable[[int], Any]]:
    """Gives a function from a realization's number to the context of its `Rows`."""
    spec, recipe, target = plan.spec, plan._recipes[name,], plan._targets[name]
    dtype, unit = np.dtype(spec.output.dtype), plan._layout.object_shape[1:-1]
    fixed, library = spec.method.amplitudes == "fixed", realization.library(spec)
    stages = values.of(spec, name, plan.fields[name].variance)

    @contextmanager
    def passes(number: int) -> Iterator[Rows]:
        draw, sign = realization.draw_of(number, spec.ensemble.antithetic)
        with synthesis.rows(draw, executor, unit) as (blocks, make):
            yield blocks, partial(_deliver, make, stages, sign)

    with slabs.amplitudes(target, recipe, dtype, executor) as roots:
        options = {"dtype": dtype, "fixed": fixed, "library": library}
        seed = (spec.ensemble.seed, name)
        synthesis = slabs.Synthesis(target.grid.shape, recipe.lattice, roots, seed, options)
        yield passes


def _deliver(make: Callable[[Box], Array], stages: values.Values, sign: int, rows: Box) -> Array:
    block = make(rows)
    if sign < 0:
        block *= -1
    starts = [*(part.start for part in rows), 0]
    # In pieces, because a trend takes several times the memory of its values.
    for piece in boxes(whole(block.shape), block_shape(block.shape, _TREND_POINTS)):
        window = (slice(p.start + at, p.stop + at) for p, at in zip(piece, starts, strict=True))
        stages.deliver(block[piece], tuple(window))
    return block


def _within(rows: Box, pieces: Sequence[Box]) -> list[Box]:
    return [
        piece
        for piece in pieces
        if all(part.start <= piece[axis].start < part.stop for axis, part in enumerate(rows))
    ]


def _intact(array: "StoredArray", number: int, piece: Box) -> bool:
    try:
        return not np.isnan(_read(array, 0, number, piece).min())
    except ValueError:
        return False


def _read(array: "StoredArray", mean: float | None, number: int, box: Box) -> Array:
    found = array[slice(number, number + 1), *box][0]
    return found - mean if mean else found


def _write(
    array: "StoredArray", number: int, make: Callable[[Box], Array], share: tuple[Box, list[Box]]
) -> None:
    """Make a block of rows, and write some of its objects."""
    rows, pieces = share
    block = make(rows)
    for piece in pieces:
        inner = zip(piece, rows, strict=False)
        local = (slice(part.start - of.start, part.stop - of.start) for part, of in inner)
        array[slice(number, number + 1), *piece] = block[None, *local, piece[-1]]


def _write_box(array: "StoredArray", make: Callable[[Box], Array], box: Box) -> None:
    array[box] = make(box)


def _write_moments(array: "StoredArray", size: int, maps: list["StoredArray"], box: Box) -> None:
    from fieldmill_engine.estimators.moments import Moments

    moments = Moments.empty(shape_of(box))
    for number in range(size):
        moments.update(_read(array, 0, number, box)[None])
    sums = moments.sums.reshape(len(MOMENTS), -1)
    for start in range(0, sums.shape[1], _PIECE):  # The results take the place of the sums.
        part = sums[:, start : start + _PIECE]
        results = Moments(size, part).result()
        part[...] = [results[each] for each in MOMENTS]
    for stored, result in zip(maps, moments.sums, strict=True):
        stored[box] = result
