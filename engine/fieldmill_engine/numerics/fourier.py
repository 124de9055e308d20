"""The unscaled inverse transforms that synthesis needs, from SciPy or from FFTW."""

import functools
import math
import threading
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import as_strided
from scipy import fft

from fieldmill_engine.numerics.arrays import Array, Shape, outer
from fieldmill_engine.numerics.jit import kernel

# FFTW's estimated plans for longer lines are up to twice as fast into the rows of another array,
# while both stay in the cache.
_LONGEST_IN_PLACE, _MOST_SPARE = 128, 2**21


class Scipy:
    def along(self, modes: Array, axis: int) -> Array:
        """The complex transform on one axis, in place."""
        result = fft.ifft(modes, axis=axis, norm="forward", overwrite_x=True)
        if not np.may_share_memory(result, modes):  # SciPy may overwrite, but does not promise to.
            modes[...] = result
        return modes

    def across(self, modes: Array, axis: int) -> Array:
        """The same for a caller that copies the result at once, whatever its place and layout."""
        return self.along(modes, axis)

    def to_real(self, modes: Array, out: Array) -> None:
        """The real transform on the last axis, whose size is that of the contiguous `out`.

        An even size is one complex transform of half the length, which can run inside `out`.
        The libraries' own real transforms are slower, and SciPy's cannot be given a place.
        """
        size = out.shape[-1]
        if size % 2:
            out[...] = fft.irfft(modes, size, norm="forward")
            return
        self.along(_packed(modes, out), out.ndim - 1)


class Fftw(Scipy):
    """Plans are estimated, never measured: a timed choice would change the rounding between runs.

    On blocks that fit the cache, estimated plans are nearly as fast as measured ones.
    """

    def __init__(self) -> None:
        import pyfftw

        self._plan, self._aligned = pyfftw.FFTW, pyfftw.is_byte_aligned
        self._local = threading.local()

    def along(self, modes: Array, axis: int) -> Array:
        return self._transform(modes, modes, axis)

    def across(self, modes: Array, axis: int) -> Array:
        if (size := modes.shape[axis]) <= _LONGEST_IN_PLACE or modes.nbytes > _MOST_SPARE:
            return self.along(modes, axis)
        others = (*modes.shape[:axis], *modes.shape[axis + 1 :])
        rows = self._spare((*others, size + 4), modes.dtype)  # No power of two, for the cache.
        return self._transform(modes, np.moveaxis(rows[..., :size], -1, axis), axis)

    def to_real(self, modes: Array, out: Array) -> None:
        size = out.shape[-1]
        if size % 2 or size // 2 <= _LONGEST_IN_PLACE or out.nbytes > _MOST_SPARE:
            super().to_real(modes, out)
        else:
            packed = _packed(modes, self._spare(out.shape, out.dtype))
            self._transform(packed, out.view(modes.dtype), out.ndim - 1)

    def _spare(self, shape: Shape, dtype: np.dtype[Any]) -> Array:
        kept: dict[Any, Array] = vars(self._local)
        if (shape, dtype) not in kept:
            kept[shape, dtype] = np.empty(shape, dtype)
        return kept[shape, dtype]

    def _transform(self, source: Array, target: Array, axis: int) -> Array:
        alignments = [self._aligned(each, n) for each in (source, target) for n in (16, 32)]
        kept: dict[Any, Any] = vars(self._local)
        key = (source.shape, source.strides, target.strides, source is target, axis, *alignments)
        if (plan := kept.get(key)) is None:
            flags = ("FFTW_ESTIMATE",)
            plan = kept[key] = self._plan(source, target, (axis,), "FFTW_BACKWARD", flags)
        plan.update_arrays(source, target)
        plan.execute()
        return target


LIBRARIES = {"scipy": Scipy, "fftw": Fftw}


def _packed(modes: Array, out: Array) -> Array:
    """The modes of half the length whose transform is the real one, in the memory of `out`."""
    size, parts = out.shape[-1], modes.view(out.dtype)
    starts = _row_starts(parts.shape[:-1], parts.strides[:-1], out.itemsize)
    flat = as_strided(parts, (starts[-1] + size + 2,), (out.itemsize,))
    _pack(out.reshape(-1, size), flat, starts, _turns(size, modes.dtype))
    return out.view(modes.dtype)


@functools.lru_cache(8)
def _row_starts(shape: Shape, strides: Shape, itemsize: int) -> Array:
    steps = [np.arange(n) * (stride // itemsize) for n, stride in zip(shape, strides, strict=True)]
    return np.ravel(sum(outer(steps)))


@functools.lru_cache(4)
def _turns(size: int, dtype: np.dtype[Any]) -> Array:
    turns = np.exp(2j * math.pi / size * np.arange(size // 2)).astype(dtype)
    return turns.view(turns.real.dtype)


@kernel
def _pack(out: Any, flat: Any, starts: Any, turns: Any) -> None:
    """Z(k) = X(k) + conj X(n/2 − k) + i·e^(2πik/n)·(X(k) − conj X(n/2 − k)).

    Its transform holds the even points in its real parts, and the odd ones in its imaginary parts.
    """
    half = np.uint64(out.shape[1] // 2)
    one, two = np.uint64(1), np.uint64(2)
    for index, start in enumerate(starts):
        x, z = flat[start:], out[index]
        for k in range(half):
            a, b = x[two * k], x[two * k + one]
            c, d = x[two * (half - k)], x[two * (half - k) + one]
            cos, sin = turns[two * k], turns[two * k + one]
            z[two * k] = a + c - cos * (b + d) - sin * (a - c)
            z[two * k + one] = b - d + cos * (a - c) - sin * (b + d)
        z[0], z[1] = x[0] + x[two * half], x[0] - x[two * half]  # Both of these modes are real.
