"""The covariance matrix of each lattice mode, and its Cholesky factor (Deodatis, 1996)."""

import math
from collections.abc import Callable

import numpy as np

from fieldmill_engine.covariance import folding
from fieldmill_engine.covariance.folding import Symmetry
from fieldmill_engine.covariance.target import Entry, Multivariate, Pair, lower_triangle
from fieldmill_engine.errors import ModelError
from fieldmill_engine.numerics.arrays import Array, Shape, half_shape, real_planes

Factor = dict[Pair, Array]
"""On the lattice of modes, or on its corner if the whole system is mirrored."""


def factorize(
    system: Multivariate, shape: Shape, weights: Callable[[Entry, bool], Array]
) -> Factor:
    """A lower triangular L at each of a `shape` of modes, with L·Lᴴ the matrix of weights.

    This is Cholesky's method made safe for singular matrices, and for those that an embedding has
    left slightly indefinite: no entry may take more than is left of its row's own weight. Each
    field so keeps its spectrum, and whatever the cross terms lose shows in the certificate.

    `weights` takes an entry, and whether it is a field's own. Its negative ones are set to zero.
    """
    if len(system.targets) == 1:
        own = folding.unfold(np.maximum(weights(system.targets[0], True).real, 0), shape)
        return {(0, 0): np.sqrt(own, out=own)}
    matrices = np.zeros((len(system.pairs), *shape))
    for row, (j, k) in enumerate(system.pairs):
        if entry := system.entries.get((j, k)):
            values = folding.unfold(weights(entry, j == k), shape)
            if j > k and np.iscomplexobj(values) and values.imag.any():
                matrices = matrices.astype(complex, copy=False)
            matrices[row] = values if np.iscomplexobj(matrices) else values.real
    return factored(matrices)


def factored(matrices: Array) -> Factor:
    """The same in place, from the contiguous weights of all `lower_triangle` pairs."""
    count = math.isqrt(2 * len(matrices))
    if count == 1:
        own = matrices[0].real
        return {(0, 0): np.sqrt(np.maximum(own, 0, out=own), out=own)}
    from fieldmill_engine.numerics import cholesky  # It needs Numba.

    cholesky.factor_in_place(matrices.reshape(len(matrices), -1), count)
    rows = zip(lower_triangle(count), matrices, strict=True)
    return {(j, k): row.real if j == k else row for (j, k), row in rows}


def losses(matrices: Array, total: Callable[[Array], float]) -> Array:
    """For each pair, Σ|L·Lᴴ − W| over some modes, which `total` sums."""
    if len(matrices) == 1:  # Only what is negative is lost.
        own = matrices[0].real
        return np.array([0.0 if own.min() >= 0 else -total(np.minimum(own, 0))])
    factor = factored(matrices.copy())
    gaps = (
        np.abs(product(factor, j, k, k + 1) - w) for (j, k), w in zip(factor, matrices, strict=True)
    )
    return np.array([*map(total, gaps)])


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
