"""The covariance matrix of each lattice mode, and its Cholesky factor (Deodatis, 1996)."""

import math
from collections.abc import Callable

import numpy as np

from fieldmill_engine.covariance import folding
from fieldmill_engine.covariance.folding import Symmetry
from fieldmill_engine.covariance.target import Entry, Multivariate, Pair
from fieldmill_engine.errors import ModelError
from fieldmill_engine.numerics.arrays import Array, Shape, half_shape, real_planes

Factor = dict[Pair, Array]
"""On the lattice of modes, or on its corner if the whole system is mirrored."""

_SINGULAR = 1e-12


def factorize(
    system: Multivariate, shape: Shape, weights: Callable[[Entry, bool], Array]
) -> Factor:
    """A lower triangular L at each of a `shape` of modes, with L·Lᴴ the matrix of weights.

    This is Cholesky's method made safe for singular matrices, and for those that an embedding has
    left slightly indefinite: no entry may take more than is left of its row's own weight. Each
    field so keeps its spectrum, and whatever the cross terms lose shows in the certificate.

    `weights` takes an entry, and whether it is a field's own. Its negative ones are set to zero.
    """
    factor: Factor = {}
    for j in range(len(system.variances)):
        own = folding.unfold(np.maximum(weights(system.entries[j, j], True).real, 0), shape)
        left = own
        for k in range(j):
            entry = system.entries.get((j, k))
            cross = 0j - product(factor, j, k, k)
            if entry:
                cross = cross + folding.unfold(weights(entry, False), shape)
            pivot = factor[k, k]
            column = np.divide(cross, pivot, out=np.zeros(own.shape, complex), where=pivot > 0)
            wanted = np.abs(column) ** 2
            column *= np.sqrt(np.divide(left, wanted, out=np.ones(own.shape), where=wanted > left))
            factor[j, k], left = column, np.maximum(left - wanted, 0)
            left[left < _SINGULAR * own] = 0
        factor[j, j] = np.sqrt(left, out=left)
    return factor


def product(factor: Factor, j: int, k: int, columns: int) -> Array:
    """Entry (j, k) of L·Lᴴ, from the first `columns` columns."""
    terms = (factor[j, m] * factor[k, m].conj() for m in range(columns))
    return np.asarray(sum(terms, start=next(terms, 0)))


def total(power: Array, lattice: Shape) -> float:
    """The sum of a real field's weights over the whole lattice."""
    power = folding.unfold(power, half_shape(lattice))
    columns = power.reshape(-1, power.shape[-1]).sum(axis=0)
    return float(2 * columns.sum() - columns[list(real_planes(lattice[-1]))].sum())


def sampled(entry: Entry, lattice: Shape, columns: slice) -> Array:
    """S·Δκ on a range of the last axis."""
    symmetry = Symmetry(not entry.grid.complex, entry.mirrored)
    with np.errstate(invalid="ignore"):
        values = folding.at_columns(entry.spectrum, entry.grid, lattice, symmetry, columns)
        values *= math.prod(entry.grid.wavenumber_steps(lattice))
    return finite(values)


def finite(values: Array) -> Array:
    if not np.isfinite(values).all():
        raise ModelError(
            "the spectrum is infinite at κ = 0, so it cannot be sampled. "
            'Set method.weights = "embedding"'
        )
    return values
