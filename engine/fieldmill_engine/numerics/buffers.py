"""Working arrays that each thread keeps, because fresh pages cost a fault each."""

import math
import threading
from typing import Any

import numpy as np

from fieldmill_engine.numerics.arrays import Array, Shape

_LINE_BYTES = 64


class Buffers(threading.local):
    def get(self, name: object, shape: Shape, dtype: np.dtype[Any]) -> Array:
        """It starts on a cache line, and shares its memory with any other of the same name."""
        held: dict[Any, tuple[Array, dict[Any, Array]]] = vars(self)
        memory, views = held[name] if name in held else (np.empty(0, np.uint8), {})
        if (view := views.get((shape, dtype))) is None:
            size = math.prod(shape) * dtype.itemsize
            if len(memory) < size + _LINE_BYTES:
                memory, views = held[name] = np.empty(size + _LINE_BYTES, np.uint8), {}
            start = -memory.ctypes.data % _LINE_BYTES
            view = views[shape, dtype] = memory[start : start + size].view(dtype).reshape(shape)
        return view

    def __reduce__(self) -> tuple[Any, ...]:
        return Buffers, ()
