"""Sums of plane waves at arbitrary wave vectors, by FINUFFT on one thread.

FINUFFT is an extra, because its wheels contain FFTW, which is under the GPL.
"""

import math
from collections.abc import Iterable
from importlib.util import find_spec
from typing import Any

import numpy as np

from fieldmill_engine.numerics.arrays import Array, Shape

INSTALL = "Install fieldmill with its `waves` extra"

_THIN, _LAYER = 16, 2**12


def available() -> bool:
    return find_spec("finufft") is not None


def accuracy_for(dtype: np.dtype[Any]) -> float:
    return 1e-6 if np.finfo(dtype).bits == 32 else 1e-9


def upsampling(accuracy: float) -> float:
    """Of the fine grid on each axis. FINUFFT's own choice, and so its memory, varies by version."""
    return 1.25 if accuracy >= 1e-7 else 2.0


def on_grid(
    turns: Array,
    amplitudes: Array,
    shape: Shape,
    first: Array,
    accuracy: float,
    thin: int | None = None,
) -> Array:
    """Σ amplitude·exp(i·turns·m) for m from `first` on. `turns` are rows of radians per step.

    The layers of a `thin` axis are transformed apart, as are those of the first of four.
    """
    if (axis := 0 if len(shape) > 3 else thin) is None:
        return np.asarray(_on_grid(turns, [amplitudes], shape, first, accuracy, 1)[0])
    steps, others = first[axis] + np.arange(shape[axis]), shape[:axis] + shape[axis + 1 :]
    turned = (amplitudes * np.exp(1j * turns[:, axis] * step) for step in steps)
    rest = np.delete(turns, axis, 1), turned, others, np.delete(first, axis)
    return np.moveaxis(_on_grid(*rest, accuracy, len(steps)), 0, axis)


def thin_axis(shape: Shape) -> int | None:
    """One that FINUFFT would pad to many times its length, across layers that repay a call each."""
    thin = len(shape) > 1 and min(shape) <= _THIN and math.prod(shape) >= _LAYER * min(shape)
    return shape.index(min(shape)) if thin else None


def _on_grid(
    turns: Array, rows: Iterable[Array], shape: Shape, first: Array, accuracy: float, count: int
) -> Array:
    """For each of so many rows of amplitudes."""
    centring = np.exp(1j * (turns @ (first + np.array(shape) // 2)))
    plan = _plan(1, shape, accuracy, upsampfac=upsampling(accuracy))
    plan.setpts(*np.ascontiguousarray((turns.T + math.pi) % (2 * math.pi) - math.pi))
    out = np.empty((count, *shape), complex)
    for amplitudes, layer in zip(rows, out, strict=True):
        plan.execute(amplitudes * centring, layer)
    return out


def at_points(waves: Array, amplitudes: Array, points: Array, accuracy: float) -> Array:
    """Σ amplitude·exp(i·wave·x). `waves` are rows; `points` has a row for each axis."""
    plan = _plan(3, len(points), accuracy)
    plan.setpts(*np.ascontiguousarray(waves.T), **dict(zip("stu", points, strict=False)))
    return np.asarray(plan.execute(amplitudes))


def _plan(kind: int, modes: Shape | int, accuracy: float, **options: float) -> Any:
    import finufft

    return finufft.Plan(kind, modes, eps=accuracy, isign=1, nthreads=1, **options)
