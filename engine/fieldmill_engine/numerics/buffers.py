"""Working arrays that each thread keeps, because fresh pages cost a fault each."""

import math
import threading
from typing import Any

import numpy as np

from fieldmill_engine.numerics.arrays import Array, Shape

_LINE_BYTES, _PAGE_BYTES, _LARGE_BYTES = 64, 2**12, 2**20


def aligned(shape: Shape, dtype: np.dtype[Any]) -> Array:
    """A new array that starts on a cache line; if it is large, on a page, as a disk takes it."""
    size = math.prod(shape) * dtype.itemsize
    step = _PAGE_BYTES if size >= _LARGE_BYTES else _LINE_BYTES
    memory = np.empty(size + step, np.uint8)
    start = -memory.ctypes.data % step
    return memory[start : start + size].view(dtype).reshape(shape)


class Buffers(threading.local):
    def get(self, name: object, shape: Shape, dtype: np.dtype[Any]) -> Array:
        """It shares its memory with any other of the same name."""
        held: dict[Any, tuple[Array, dict[Any, Array]]] = vars(self)
        memory, views = held[name] if name in held else (np.empty(0, np.uint8), {})
        if (view := views.get((shape, dtype))) is None:
            size = math.prod(shape) * dtype.itemsize
            if len(memory) < size:
                memory, views = held[name] = aligned((size,), memory.dtype), {}
            view = views[shape, dtype] = memory[:size].view(dtype).reshape(shape)
        return view

    def __reduce__(self) -> tuple[Any, ...]:
        return Buffers, ()
