"""The kriging mean of observations that are too many to factor, and its error.

Kriging magnifies the error of a covariance far more in the mean than in the spread. The mean is
found only once, so on a grid it gets the model's own covariance, and room beyond the edges for wide
boxes that are centred on their observations.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from fieldmill_engine.covariance.target import Multivariate
from fieldmill_engine.numerics import memory_budget
from fieldmill_engine.numerics.arrays import Array
from fieldmill_engine.steps.conditioning import functionals, places, vecchia
from fieldmill_engine.steps.conditioning.data import SYSTEM, Data
from fieldmill_engine.steps.conditioning.dense_kriging import JITTER
from fieldmill_engine.steps.conditioning.kriging import Kriging
from fieldmill_engine.steps.conditioning.model import ModelCovariance
from fieldmill_engine.steps.conditioning.priors import Prior

NEIGHBOURS = 32
_MARGIN, _WIDEST = 3, 288
_LARGEST_LATTICE = 2**26


class Mean(NamedTuple):
    residual: Array
    """At every node, less the unknown means."""
    weights: Array
    coefficients: Array


def solve(
    model: ModelCovariance,
    prior: Callable[[], Prior],
    data: Data,
    steering: vecchia.Factor,
    aim: float,
    dtype: np.dtype[Any],
) -> Mean:
    """`prior` gives the method's covariance, which serves where the model's cannot be convolved."""
    domain, crop = model.domain, [slice(None)] * len(model.domain.shape)
    exact = domain.regular and model.count * 2**domain.ndim * domain.size <= _LARGEST_LATTICE
    if exact and functionals.in_boxes(model, data).any():
        margins = np.where(np.array(domain.periodic) | (np.array(domain.shape) == 1), 0, _MARGIN)
        crop = [slice(more, more + n) for more, n in zip(margins, domain.shape, strict=True)]
        wider = replace(domain, shape=tuple((2 * margins + domain.shape).tolist()))
        model = ModelCovariance(Multivariate((replace(model.system.targets[0], domain=wider),)))
        where, nodes = places.snapped(wider, data.places + margins)
        data = replace(data, places=where, nodes=nodes)
    with memory_budget.opened() as own:
        convolved = model.by_lags() if exact else prior()
        kriging = Kriging(model, convolved, data, (), aim / 4, dtype, steering, _WIDEST)
        residual, weights, coefficients = kriging.solved_for(data.values)
    memory_budget.reserve(SYSTEM, own.peak + residual.nbytes)
    return Mean(np.ascontiguousarray(residual[:, *crop]), weights, coefficients)


def wanted(model: ModelCovariance, data: Data, found: Mean, nodes: Data) -> Array:
    """What its `residual` should be at some nodes.

    The weights are summed with the model's covariance, over all the observations. What that sum
    misses of the nearest ones is small and rough, so kriging from those alone mends it.
    """
    from scipy.spatial import KDTree  # Slow to import, and seldom needed.

    def summed(at: Data) -> Array:
        parts = np.array_split(np.arange(len(at)), math.ceil(len(at) * len(data) / 2**22))
        return np.concatenate(
            [model.between(at[part], data) @ found.weights for part in parts if len(part)]
        )

    tree, count = KDTree(model.scaled(data.places)), min(NEIGHBOURS, len(data))
    nearest = tree.query(model.scaled(nodes.places), range(1, count + 1))[1]
    rows, misfit = np.unique(nearest), data.values - data.drift @ found.coefficients
    misfit[rows] -= summed(data[rows]) + (data.error_variances * found.weights)[rows]
    out = summed(nodes)
    for number, near in enumerate(data[each] for each in nearest):
        errors = near.error_variances + JITTER * model.variances[near.fields]
        weights = np.linalg.solve(
            model.between(near, near) + np.diag(errors), misfit[nearest[number]]
        )
        out[number] += model.between(nodes[[number]], near)[0] @ weights
    return out
