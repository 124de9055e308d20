"""The small inverse DFTs that a long one is made of, for any numbers that can be scaled and added.

They run once, on values of the compiler, and so write themselves out as straight code.
"""

import cmath
import math
from collections.abc import Sequence
from typing import Any

RADICES = (8, 7, 6, 5, 4, 3, 2)
"""Larger ones gain nothing: the copies to and from memory are the limit."""


def butterfly(values: Sequence[Any]) -> list[Any]:
    """y(k) = Σ x(j)·e^(2πijk/n)."""
    size = len(values)
    if size == 1:
        return list(values)
    return _odd(values) if size % 2 else _even(values)


def _even(values: Sequence[Any]) -> list[Any]:
    even, odd = butterfly(values[::2]), butterfly(values[1::2])
    odd = [value * _root(k, len(values)) for k, value in enumerate(odd)]
    pairs = list(zip(even, odd, strict=True))
    return [a + b for a, b in pairs] + [a - b for a, b in pairs]


def _odd(values: Sequence[Any]) -> list[Any]:
    """Opposite points share their cosines and sines, which are real factors."""
    size, first = len(values), values[0]
    near = range(1, size // 2 + 1)
    sums = [values[j] + values[-j] for j in near]
    differences = [values[j] - values[-j] for j in near]
    out = [sum(sums, first)] * size
    for k in near:
        roots = [_root(j * k, size) for j in near]
        cosines = sum((each * w.real for each, w in zip(sums, roots, strict=True)), first)
        sines = [each * (1j * w.imag) for each, w in zip(differences, roots, strict=True)]
        sine = sum(sines[1:], sines[0])
        out[k], out[-k] = cosines + sine, cosines - sine
    return out


def _root(k: int, size: int) -> complex:
    """Exact at the quarter turns, which then cost no product."""
    quarters, rest = divmod(4 * k, size)
    return cmath.exp(2j * math.pi * k / size) if rest else (1, 1j, -1, -1j)[quarters % 4]
