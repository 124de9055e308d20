"""Leave-one-out errors: each sample against its kriging from the others.

All come from one inverse (Dubrule 1983). With Q the samples' block of the inverse of the kriging
matrix, the error at sample i is (Qz)ᵢ / Qᵢᵢ, and its variance is 1 / Qᵢᵢ.
"""

from collections.abc import Callable

import numpy as np
from scipy.spatial import KDTree

from fieldmill_engine.numerics.arrays import Array

MOST_DENSE = 1000
NEIGHBOURS = 40

_JITTER = 1e-10  # Of the sill. Smooth models have matrices that are singular to rounding.

Between = Callable[[Array, Array], Array]
"""The covariance of samples with these indices, which broadcast, without the nugget."""


def leave_one_out(
    between: Between, nugget: float, values: Array, drift: Array, metric: Array
) -> tuple[Array, Array, Array]:
    """The indices of the samples left out, each one's value less its estimate, and its variance.

    The mean is an unknown combination of the columns of `drift`. Of many samples, some are each
    kriged from those nearest in `metric`, which has a row for each, with the first column alone.
    """
    count = len(values)
    if count <= MOST_DENSE:
        chosen = np.arange(count)
        errors, variances = _within(between, nugget, values, drift, chosen[None])
        return chosen, errors[0], variances[0]
    # So that the order of the rows plays no part.
    chosen = np.sort(np.lexsort(metric.T)[np.linspace(0, count - 1, MOST_DENSE).astype(int)])
    near = KDTree(metric).query(metric[chosen], NEIGHBOURS + 1)[1]
    near[(near != chosen[:, None]).all(axis=1), 0] = chosen[(near != chosen[:, None]).all(axis=1)]
    errors, variances = _within(between, nugget, values, drift[:, :1], near)
    own = near == chosen[:, None]
    return chosen, errors[own], variances[own]


def _within(
    between: Between, nugget: float, values: Array, drift: Array, sets: Array
) -> tuple[Array, Array]:
    """For each member of each row of `sets`, from the rest of that row."""
    size, (first, second) = sets.shape[1], np.triu_indices(sets.shape[1])
    matrix = np.zeros((len(sets), *[size + drift.shape[1]] * 2))
    matrix[:, first, second] = matrix[:, second, first] = between(sets[:, first], sets[:, second])
    sill = matrix[0, 0, 0] + nugget
    matrix[:, range(size), range(size)] += max(nugget, _JITTER * sill)
    matrix /= sill
    matrix[:, :size, size:], matrix[:, size:, :size] = drift[sets], drift[sets].swapaxes(1, 2)
    inverse = np.linalg.inv(matrix)[:, :size, :size]
    diagonal = inverse.diagonal(axis1=1, axis2=2)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.einsum("sij,sj->si", inverse, values[sets]) / diagonal, sill / diagonal
