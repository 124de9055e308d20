"""Cholesky's method for many small matrices at once, safe for singular and indefinite ones."""

from typing import Any

import numpy as np

from fieldmill_engine.numerics.jit import inline, kernel

_SINGULAR = 1e-12
_TILE = 256


@inline
def _square(value: Any) -> Any:
    return value.real * value.real + value.imag * value.imag


@kernel
def factor_in_place(matrices: Any, count: int) -> None:
    """Each column holds a lower triangle, row by row. No entry may take more than is left of its
    row's diagonal, which counts as zero if it is negative.
    """
    owns, lefts = np.empty(_TILE), np.empty(_TILE)
    for start in range(0, matrices.shape[1], _TILE):
        stop = min(start + _TILE, matrices.shape[1])
        for j in range(count):
            row = j * (j + 1) // 2
            diagonal = matrices[row + j, start:stop]
            for n in range(stop - start):
                owns[n] = lefts[n] = 0.0 if diagonal[n].real < 0 else diagonal[n].real
            for k in range(j):
                above = k * (k + 1) // 2
                entry, pivots = matrices[row + k, start:stop], matrices[above + k, start:stop]
                for m in range(k):
                    a, b = matrices[row + m, start:stop], matrices[above + m, start:stop]
                    for n in range(stop - start):
                        entry[n] -= a[n] * np.conj(b[n])
                for n in range(stop - start):
                    pivot = pivots[n].real
                    value = entry[n] * (1 / pivot if pivot > 0 else 0.0)
                    wanted, left = _square(value), lefts[n]
                    entry[n] = value * np.sqrt(left / wanted if wanted > left else 1.0)
                    lefts[n] = 0.0 if left - wanted < _SINGULAR * owns[n] else left - wanted
            for n in range(stop - start):
                diagonal[n] = np.sqrt(lefts[n])
