"""Sums of plane waves at arbitrary wave vectors, by FINUFFT on one thread.

FINUFFT is an extra, because its wheels contain FFTW, which is under the GPL.
"""

import math
from importlib.util import find_spec
from typing import Any

import numpy as np

from fieldmill_engine.numerics.arrays import Array, Shape

INSTALL = "Install fieldmill with its `waves` extra"


def available() -> bool:
    return find_spec("finufft") is not None


def accuracy_for(dtype: np.dtype[Any]) -> float:
    return 1e-6 if np.finfo(dtype).bits == 32 else 1e-9


def upsampling(accuracy: float) -> float:
    """Of the fine grid on each axis. FINUFFT's own choice, and so its memory, varies by version."""
    return 1.25 if accuracy >= 1e-7 else 2.0


def on_grid(turns: Array, amplitudes: Array, shape: Shape, first: Array, accuracy: float) -> Array:
    """Σ amplitude·exp(i·turns·m) for m from `first` on. `turns` are rows of radians per step."""
    if len(shape) > 3:  # FINUFFT stops at three axes.
        steps = first[0] + np.arange(shape[0])
        turned = (amplitudes * np.exp(1j * turns[:, 0] * step) for step in steps)
        return np.stack([on_grid(turns[:, 1:], a, shape[1:], first[1:], accuracy) for a in turned])
    centred = amplitudes * np.exp(1j * (turns @ (first + np.array(shape) // 2)))
    plan = _plan(1, shape, accuracy, upsampfac=upsampling(accuracy))
    plan.setpts(*np.ascontiguousarray((turns.T + math.pi) % (2 * math.pi) - math.pi))
    return np.asarray(plan.execute(centred))


def at_points(waves: Array, amplitudes: Array, points: Array, accuracy: float) -> Array:
    """Σ amplitude·exp(i·wave·x). `waves` are rows; `points` has a row for each axis."""
    plan = _plan(3, len(points), accuracy)
    plan.setpts(*np.ascontiguousarray(waves.T), **dict(zip("stu", points, strict=False)))
    return np.asarray(plan.execute(amplitudes))


def _plan(kind: int, modes: Shape | int, accuracy: float, **options: float) -> Any:
    import finufft

    return finufft.Plan(kind, modes, eps=accuracy, isign=1, nthreads=1, **options)
