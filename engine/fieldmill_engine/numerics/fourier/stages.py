"""The tables of a mixed-radix FFT in place (Gentleman and Sande's decimation in frequency)."""

import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from fieldmill_engine.numerics.arrays import Array
from fieldmill_engine.numerics.fourier.butterflies import RADICES

VECTOR_BYTES = 64
_CACHED_POINTS = 256  # So many vectors stay in the first-level cache.


class Stages(NamedTuple):
    steps: Array
    """Each row: the first point, the number of blocks, their radix and span, the first twiddle."""
    twiddles: Array
    places: Array
    """Where in its panel each point of the result lies, counted in real numbers."""
    mirrors: Array
    """For a real transform, the twiddle of each pair of modes, and last their scale."""


@functools.lru_cache(256)
def radices(size: int) -> tuple[int, ...] | None:
    """The fewest whose product is the size, and of those the most even; if there are any."""
    if size == 1:
        return ()
    rests = ((radix, radices(size // radix)) for radix in RADICES if size % radix == 0)
    found = [(radix, *rest) for radix, rest in rests if rest is not None]
    return min(found, key=lambda each: (len(each), sum(each)), default=None)


@functools.lru_cache(16)
def stages(size: int, dtype: np.dtype[Any], forward: bool, real: bool) -> Stages:
    """Of `size` complex points, which if `real` stand for twice as many real ones."""
    factors = radices(size)
    assert factors is not None
    spans = [math.prod(factors[n + 1 :]) for n in range(len(factors))]
    tables = [
        np.exp(2j * math.pi / (radix * span) * np.outer(range(span), range(1, radix))).ravel()
        for radix, span in zip(factors, spans, strict=True)
    ]
    firsts = np.cumsum([0, *map(len, tables)])

    def steps(start: int, points: int, depth: int) -> Iterator[tuple[int, ...]]:
        """Depth first, until a block fits the cache."""
        for n in range(depth, len(factors)):
            yield start, points // (factors[n] * spans[n]), factors[n], spans[n], firsts[n]
            if points > _CACHED_POINTS:
                for part in range(start, start + points, spans[n]):
                    yield from steps(part, spans[n], n + 1)
                return

    places = np.arange(size).reshape(factors).T.ravel()  # The digits are reversed.
    if forward:  # The same sums, at the opposite wavenumbers.
        places = np.roll(places[::-1], 1)
    turns = 1j * np.exp(1j * math.pi / size * np.arange(size // 2 + 1 if real else 0))
    mirrors = np.r_[turns.conj(), 0.5] if forward else np.r_[turns, 1]
    return Stages(
        np.array([*steps(0, size, 0)], np.intp).reshape(-1, 5),
        twiddles(np.concatenate([[], *tables]), dtype),
        np.r_[places, size].astype(np.intp) * (VECTOR_BYTES // dtype.itemsize),
        twiddles(mirrors, dtype),
    )


def twiddles(numbers: Array, dtype: np.dtype[Any]) -> Array:
    """c + is as (c, c, −s, s), which multiply the parts of a number, and the same swapped."""
    parts = numbers.real, numbers.real, -numbers.imag, numbers.imag
    return np.stack(parts, axis=-1).astype(dtype).ravel()
