"""The trapezoid rule in a variable that stretches the wavenumber, which resolves any scale."""

import math

import numpy as np
from scipy import special

from fieldmill_engine.numerics.arrays import Array


def nodes(
    finest: float, plateau: float, growth: float, widest: float, top: float
) -> tuple[Array, Array]:
    """The positive nodes up to `top`, and their weights.

    They lie `finest` apart up to the `plateau`, then ever further by the factor e^`growth`, and
    `widest` apart in the end.
    """
    finest = min(finest, widest)
    middle = plateau / finest + math.log(4 * widest / finest) / growth
    u = np.arange(middle + top / widest + 2) + 0.5
    ahead, behind = growth * (u - middle), -growth * (u + middle)
    ramps = (np.logaddexp(0, ahead) - np.logaddexp(0, behind)) / growth
    k = finest * u + (widest - finest) * ramps
    dk = finest + (widest - finest) * (special.expit(ahead) + special.expit(behind))
    count = np.searchsorted(k - dk / 2, top)
    return k[:count], dk[:count]


def rounded(value: float) -> float:
    """So that every machine records the same recipe."""
    return float(f"{value:.3g}")
