"""The kernel that transforms lines: it copies them into panels, which stay in the cache, and back.

A panel holds a vector for each point, with one line in each lane. Padding is added on the way in.
On the way out the points are put in order, and those that are not wanted are dropped.
"""

import functools
import hashlib
import inspect
from typing import Any

import numba
import numpy as np

from fieldmill_engine.numerics.fourier import butterflies, instructions, stages
from fieldmill_engine.numerics.fourier.instructions import (
    after,
    clear,
    copy,
    gather,
    mirror,
    scatter,
    stage,
    start_of,
    weigh,
    width_of,
)
from fieldmill_engine.numerics.jit import inline, kernel

COLUMNS, EVEN, CONVOLVED, ROWS, FROM_REAL, TO_REAL, ONTO_REAL = range(7)


@functools.cache
def compiled(dtype: np.dtype[Any]) -> Any:
    """Once for a precision, whatever the strides."""
    real = numba.from_dtype(dtype)
    source, flat = numba.types.Array(real, 3, "A", readonly=True), real[::1]
    tables = numba.intp[:, ::1], flat, numba.intp[::1], flat
    # Numba would keep its cached code when only the other modules change. It goes by this name.
    text = "".join(map(inspect.getsource, (butterflies, instructions, stages)))
    _transform.__qualname__ = f"_transform_{hashlib.sha256(text.encode()).hexdigest()[:8]}"
    return kernel(_transform, (numba.intp, source, real[:, :, :], flat, real[:, :, ::1], *tables))


def _transform(
    kind: int,
    source: Any,
    target: Any,
    work: Any,
    weights: Any,
    steps: Any,
    twiddles: Any,
    places: Any,
    mirrors: Any,
) -> None:
    """Complex arrays come as real ones with a last axis twice as long, which has no gaps.

    Columns lie along the second axis, and rows along the third. Several panels of columns are
    filled at once, because memory is read faster in longer runs.

    Of `EVEN` columns the first half is given.
    Columns that are `CONVOLVED` go there and back, with `weights` by panel, mode and lane between.
    If those have fewer modes than the size, they are even. Each panel comes back in the place of
    the one before it, so the first place starts empty.
    """
    panels, order, size = start_of(work), start_of(places), len(places) - 1
    width, item = width_of(panels), work.itemsize
    room, lanes = ((size + 1) | 1) * width, width // 2  # Odd, to spread over the cache's sets.
    step_in, step_out = source.strides[1] // item, target.strides[1] // item
    columns, spare = kind < ROWS, int(kind == CONVOLVED)
    extent = source.shape[2] if columns else source.shape[1]
    stride = (len(work) // room - spare) * width if columns else lanes
    for outer in range(len(source)):
        for start in range(0, extent, stride):
            count = min(stride, extent - start)
            here = outer * (source.strides[0] // item) + start * (1 if columns else step_in)
            there = outer * (target.strides[0] // item) + start * (1 if columns else step_out)
            given, made = after(start_of(source), here), after(start_of(target), there)
            if columns:
                filled = after(panels, spare * room)
                _take_columns(given, step_in, source.shape[1], count, filled, room, size)
            else:
                _take_rows(given, step_in, count, source.shape[2], panels, size + 1)
            if kind >= TO_REAL:
                for lane in range(lanes):  # These two modes are real.
                    panels[2 * lane + 1] = panels[size * width + 2 * lane + 1] = 0
                for k in range(size // 2 + 1):
                    _mirror(panels, k * width, (size - k) * width, mirrors, k)
            for panel in range(-(-count // width) if columns else 1):
                for k in range(1, (size + 1) // 2 if kind == EVEN else 0):
                    held = after(panels, panel * room)
                    copy(after(held, k * width), after(held, (size - k) * width))
                for place in range(panel + spare, panel - 1, -1):
                    held = after(panels, place * room)
                    for n in range(len(steps)):
                        table = after(start_of(twiddles), 4 * steps[n, 4])
                        first = after(held, steps[n, 0] * width)
                        stage(first, steps[n, 1], steps[n, 2], steps[n, 3], table)
                    if place > panel:
                        own = after(start_of(weights), (start // width + panel) * weights[0].size)
                        _weigh(held, order, own, weights.shape[1], after(held, -room), size)
            if kind == FROM_REAL:
                copy(panels, after(panels, size * width))
                for k in range(size // 2 + 1):
                    _mirror(panels, order[k], order[size - k], mirrors, k)
            if columns:
                _put_columns(panels, room, order, made, step_out, target.shape[1], count)
            else:
                _put_rows(panels, order, made, step_out, count, target.shape[2], kind == ONTO_REAL)


@inline
def _weigh(source: Any, order: Any, weights: Any, modes: int, target: Any, size: int) -> None:
    """Mode k of the forward transform is point −k of the inverse."""
    width = width_of(source)
    for k in range(size):
        mode, row = after(source, order[size - k if k else 0]), k if k < modes else size - k
        weigh(mode, after(weights, row * (width // 2)), after(target, k * width))


@inline
def _mirror(panel: Any, near: int, far: int, mirrors: Any, k: int) -> None:
    """Between a real line's modes, and those of its points taken in pairs as complex numbers."""
    table = start_of(mirrors)
    scale = after(table, len(mirrors) - 4)
    mirror(after(panel, near), after(panel, far), after(table, 4 * k), scale)


@inline
def _take_columns(
    source: Any, step: int, points: int, count: int, panels: Any, room: int, size: int
) -> None:
    width = width_of(panels)
    full, rest = count // width, count % width
    for point in range(points):
        row, into = after(source, point * step), after(panels, point * width)
        for panel in range(full):
            copy(after(row, panel * width), after(into, panel * room))
        if rest:
            clear(after(into, full * room))
            _copy_few(after(row, full * width), after(into, full * room), rest)
    for panel in range(full + (rest > 0)):
        for point in range(points, size):
            clear(after(panels, panel * room + point * width))


@inline
def _put_columns(
    panels: Any, room: int, order: Any, target: Any, step: int, points: int, count: int
) -> None:
    width = width_of(panels)
    full, rest = count // width, count % width
    for point in range(points):
        row, held = after(target, point * step), after(panels, order[point])
        for panel in range(full):
            copy(after(held, panel * room), after(row, panel * width))
        if rest:
            _copy_few(after(held, full * room), after(row, full * width), rest)


@inline
def _copy_few(source: Any, target: Any, count: int) -> None:
    for part in range(0, width_of(source), 2):  # A fixed count is unrolled.
        if part < count:
            target[part], target[part + 1] = source[part], source[part + 1]


@inline
def _take_rows(source: Any, step: int, rows: int, length: int, panel: Any, points: int) -> None:
    width = width_of(panel)
    lanes, done = width // 2, length - length % width
    for at in range(0, done, width):
        gather(after(source, at), step, rows - 1, after(panel, at * lanes))
    for point in range(done // 2, points):
        clear(after(panel, point * width))
    for at in range(done, length):
        for lane in range(lanes):
            panel[at // 2 * width + 2 * lane + at % 2] = source[min(lane, rows - 1) * step + at]


@inline
def _put_rows(
    panel: Any, order: Any, target: Any, step: int, rows: int, length: int, add: bool
) -> None:
    width = width_of(panel)
    done = length - length % width
    for at in range(0, done, width):
        scatter(panel, after(order, at // 2), after(target, at), step, rows - 1, add)
    for at in range(done, length):
        for lane in range(rows):
            value = panel[order[at // 2] + 2 * lane + at % 2]
            target[lane * step + at] = target[lane * step + at] + value if add else value
