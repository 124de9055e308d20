"""Working arrays that each thread keeps, because fresh pages cost a fault each."""

import math
import threading
import weakref
from typing import Any

import numpy as np

from fieldmill_engine.numerics.arrays import Array, Shape

_ALIGNMENTS = ((2**22, 2**21), (2**20, 2**12), (0, 64))


def aligned(shape: Shape, dtype: np.dtype[Any]) -> Array:
    """A new array that starts on a cache line. A large one starts on a page, as a disk takes it,
    and a larger one on a huge page, which spares a fault for each of the small ones before that.
    """
    size = math.prod(shape) * dtype.itemsize
    step = next(step for least, step in _ALIGNMENTS if size >= least)
    memory = np.empty(size + step, np.uint8)
    start = -memory.ctypes.data % step
    return memory[start : start + size].view(dtype).reshape(shape)


# One `threading.local` for good. Python 3.11.7 hangs if such an object is collected while
# Dask's profiler looks at its threads.
_local = threading.local()


def own(owner: object) -> dict[Any, Any]:
    """This thread's things for an owner. They last as long as both do."""
    if not hasattr(_local, "held"):
        _local.held = weakref.WeakKeyDictionary()
    found: dict[Any, Any] = _local.held.setdefault(owner, {})
    return found


class Buffers:
    def get(self, name: object, shape: Shape, dtype: np.dtype[Any]) -> Array:
        """It shares its memory with any other of the same name."""
        held: dict[Any, tuple[Array, dict[Any, Array]]] = own(self)
        memory, views = held[name] if name in held else (np.empty(0, np.uint8), {})
        if (view := views.get((shape, dtype))) is None:
            size = math.prod(shape) * dtype.itemsize
            if len(memory) < size:
                memory, views = held[name] = aligned((size,), memory.dtype), {}
            view = views[shape, dtype] = memory[:size].view(dtype).reshape(shape)
        return view


_shared: weakref.WeakValueDictionary[None, Buffers] = weakref.WeakValueDictionary()


def shared() -> Buffers:
    """One for all who hold it, so that work done in turn finds the same memory in the cache.

    No array of it may be kept beyond the call that got it.
    """
    return _shared.setdefault(None, Buffers())
