"""`waves` weights: each realization is a sum of plane waves drawn from the spectral distribution.

Over the ensemble the covariance is that of the distribution itself, with no lattice in between.
"""

import numpy as np

from fieldmill_engine.covariance.target import Target
from fieldmill_engine.numerics.arrays import Array

UNIFORMS = 7
"""Per wave: six for its model, and one that picks the model from a sum."""

COUNT = 4096


def covariance_error(target: Target, extent: Array) -> float:
    gap = sum(factor * model.waves_error(extent) for model, factor in target.terms)
    return gap / target.variance


def draw(target: Target, uniform: Array) -> tuple[Array, Array]:
    """A wave vector and its variance for each row of uniform numbers."""
    shares = np.array([factor * model.variance for model, factor in target.terms]) / target.variance
    terms = np.searchsorted(shares.cumsum()[:-1], uniform[:, 6])
    waves, power = np.empty((len(uniform), target.domain.ndim)), np.empty(len(uniform))
    for index, (model, factor) in enumerate(target.terms):
        rows = terms == index
        if rows.any():
            waves[rows], variances = model.draw_waves(uniform[rows, :6])
            power[rows] = variances * factor / shares[index]
    return waves, power / len(uniform)
