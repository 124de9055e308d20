"""Sums over the latitudes of the normalized associated Legendre functions."""

import math
from typing import Any

import numpy as np

from fieldmill_engine.numerics.jit import kernel

_TINY = 1e-100


@kernel
def power_by_degree(orders: Any, sines: Any, rings: Any) -> Any:
    """Σ|a_ℓm|² over all m and maps, from weighted Fourier coefficients on (m, latitude, map)."""
    power, sums = np.zeros(len(orders)), np.empty(orders.shape[2])
    first, scales = np.full(len(sines), 1 / math.sqrt(4 * math.pi)), np.zeros(len(sines), np.int64)
    for m in range(len(orders)):
        if m:
            first *= math.sqrt(1 + 0.5 / m) * rings
        # Each latitude's values are kept times a power of 1/_TINY, until they have grown.
        for j in range(len(sines)):
            if 0 < first[j] < _TINY:
                first[j], scales[j] = first[j] / _TINY, scales[j] + 1
        now, before, left = first.copy(), np.zeros(len(sines)), scales.copy()
        last = 1.0
        for degree in range(m, len(orders)):
            sums[:] = 0
            rise = math.sqrt((4 * (degree + 1) ** 2 - 1) / ((degree + 1) ** 2 - m * m))
            for j in range(len(sines)):
                if left[j] and abs(now[j]) > 1:
                    now[j], before[j], left[j] = now[j] * _TINY, before[j] * _TINY, left[j] - 1
                if not left[j]:
                    for k in range(len(sums)):
                        sums[k] += now[j] * orders[m, j, k]
                now[j], before[j] = rise * (sines[j] * now[j] - before[j] * last), now[j]
            last = 1 / rise
            for k in range(len(sums)):
                power[degree] += (2 if m else 1) * sums[k] ** 2
    return power
