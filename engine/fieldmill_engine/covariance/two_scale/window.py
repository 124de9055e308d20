"""The window that takes the long scales from a spectrum: Q(4, k²/2), Q the upper gamma ratio.

One less the window vanishes as k⁸. That flattens the peak of any power law, so the covariance of
what is left is short, however long the model's.
"""

import math

import numpy as np
from scipy import special

from fieldmill_engine.numerics.arrays import Array

ORDER = 4
END = 5.7
"""From this k on, the window is under 1e-4."""


def inside(k: Array) -> Array:
    x = np.minimum(k * k / 2, 600)
    return np.exp(-x) * np.polyval([1 / math.factorial(j) for j in range(ORDER)][::-1], x)


def outside(k: Array) -> Array:
    values, near = np.ones(k.shape), k < 10
    values[near] = special.gammainc(ORDER, k[near] ** 2 / 2)
    return values
