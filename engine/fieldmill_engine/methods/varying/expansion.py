"""The amplitudes at every place as a short sum Σ a_r(x)·b_r(κ), by their singular values."""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fieldmill_engine.errors import ModelError
from fieldmill_engine.methods.varying import numbers
from fieldmill_engine.methods.varying.spectra import Spectra
from fieldmill_engine.numerics import memory_budget, threads
from fieldmill_engine.numerics.arrays import Array, Shape

PURPOSE = ("the spectra of the maps' values", "narrow the maps' range")

_MOST_DEGREE, _MOST_KNOTS = 96, 4096
_PIECE = 2**13
_GAP = 1.03  # Between the last singular value kept and the next, so that no machine cuts elsewhere.


def degrees(spectra: Spectra, error: float) -> Shape:
    """Those at which the series along each axis of the box has this error, on two of its edges."""
    ndim, found = len(spectra.box.places), []
    for axis in range(ndim):
        needed = 1
        for others in [[-1.0] * ndim, [(-1.0) ** n for n in range(ndim)], [1.0] * ndim][
            : 1 + 2 * (ndim > 1)
        ]:
            needed = max(needed, _degree(spectra, axis, others, error, needed))
        found.append(needed)
    if math.prod(degree + 1 for degree in found) > _MOST_KNOTS:
        raise ModelError(
            f"{', '.join(spectra.box.variation.labels)} vary too widely to be expanded together. "
            "Narrow their ranges, or make one of them a number"
        )
    return tuple(found)


def _degree(spectra: Spectra, axis: int, place: list[float], error: float, least: int) -> int:
    degree = max(least + 4, 20 if spectra.box.turns(axis) else 8)
    while True:
        places = [[*place[:axis], at, *place[axis + 1 :]] for at in numbers.knots(degree)]
        rows = _sampled(spectra, places)
        sizes = np.linalg.norm(numbers.series(rows, 1), axis=1)
        tails = np.sqrt(np.cumsum(sizes[::-1] ** 2))[::-1]
        # Clipped eigenvalues leave a rough floor, which no degree would follow.
        settled = tails[-2] < error or (
            degree > 20
            and sizes[-4:].max() > 0.5 * sizes[degree // 2 :][:4].max()
            and tails[-2] < 3 * error
        )
        if settled or degree >= _MOST_DEGREE:
            return int(np.argmax(np.r_[tails[1:] < max(error, 2 * tails[-2]), True]))
        degree = min(2 * degree, _MOST_DEGREE)


def _sampled(spectra: Spectra, places: list[list[float]] | list[tuple[float, ...]]) -> Array:
    """A row of weighted amplitudes for each."""
    size = len(places) * math.prod(spectra.shape) * spectra.dtype.itemsize
    memory_budget.reserve(PURPOSE, 2 * size)
    rows = np.empty((len(places), *spectra.shape), spectra.dtype)
    for row, place in zip(rows, places, strict=True):
        row[...] = spectra.of(spectra.system_at(place)) * spectra.stress
    rows[np.abs(rows) < 1e-15] = 0  # Subnormal numbers are slow.
    return rows.reshape(len(rows), -1).view(np.float32)


@dataclass(frozen=True, eq=False)
class Expansion:
    spectra: Spectra
    degrees: Shape

    @cached_property
    def _knots(self) -> list[tuple[float, ...]]:
        return list(itertools.product(*map(numbers.knots, self.degrees)))

    @cached_property
    def _decomposed(self) -> tuple[Array, Array, Array]:
        """The rows at the knots, their singular values in falling order, and the vectors."""
        rows = _sampled(self.spectra, self._knots)
        gram = np.zeros((len(rows),) * 2)
        with threads.one_blas_thread():
            for start in range(0, rows.shape[1], _PIECE):
                piece = rows[:, start : start + _PIECE].astype(float)
                gram += piece @ piece.T
            values, vectors = np.linalg.eigh(gram)
        kept = values > 1e-13 * values[-1]
        return rows, np.sqrt(values[kept][::-1]), vectors[:, kept][:, ::-1]

    def rank_for(self, error: float) -> int:
        """The least that leaves no more than this of the amplitudes at any knot."""
        _, sizes, vectors = self._decomposed
        left = np.sqrt(np.cumsum((vectors * sizes)[:, ::-1] ** 2, axis=1)[:, ::-1].max(axis=0))
        cuts = (left[1:] <= error) & (sizes[:-1] > _GAP * sizes[1:])
        return int(np.argmax(np.r_[cuts, True])) + 1

    def truncated(self, rank: int | None) -> "Truncated":
        rows, sizes, vectors = self._decomposed
        spectra, sizes, vectors = self.spectra, sizes[:rank], vectors[:, :rank]
        basis = np.empty((len(sizes), rows.shape[1]), np.float32)
        with threads.one_blas_thread():
            for start in range(0, rows.shape[1], _PIECE):
                piece = slice(start, start + _PIECE)
                basis[:, piece] = (vectors / sizes).T @ rows[:, piece].astype(float)
        basis = basis.view(spectra.dtype).reshape(-1, *spectra.shape)
        basis /= spectra.stress
        basis[np.abs(basis) < 1e-15] = 0
        variances = [spectra.system_at(place).variances for place in self._knots]
        both = np.c_[vectors * sizes, np.log(variances)].reshape(*np.add(self.degrees, 1), -1)
        return Truncated(spectra, basis, numbers.series(both, len(self.degrees)))


@dataclass(frozen=True, eq=False)
class Truncated:
    spectra: Spectra
    basis: Array
    """b, on (term, pair of fields, *half lattice)."""
    series: Array
    """In the numbers that vary: of each term's a, and then of the log of each field's variance."""

    @property
    def counts(self) -> Array:
        return np.broadcast_to(self.spectra.counts, self.basis.shape[2:]).ravel()

    @cached_property
    def grams(self) -> Array:
        """For each field, the covariance of its terms."""
        found = np.zeros((self.spectra.fields, len(self.basis), len(self.basis)))
        with threads.one_blas_thread():
            for pair, (j, _) in enumerate(self.spectra.pairs):
                flat, counts = self.basis[:, pair].reshape(len(self.basis), -1), self.counts
                for start in range(0, len(counts), _PIECE):
                    rows = flat[:, start : start + _PIECE] * np.sqrt(counts[start : start + _PIECE])
                    found[j] += (rows @ rows.conj().T).real
        return found

    def weights(self, places: Array) -> Array:
        """a, on (field, term, place). It is scaled so that every value has its exact variance."""
        with threads.one_blas_thread():
            shares, logs = np.split(numbers.summed(self.series, places), [len(self.basis)])
            made = np.array([np.einsum("rn,rn->n", gram @ shares, shares) for gram in self.grams])
        return np.asarray(shares * np.sqrt(np.exp(logs) / made)[:, None])

    def amplitudes(self, places: Array) -> Array:
        """On (place, pair of fields, *half lattice)."""
        weights, rows = self.weights(places), []
        with threads.one_blas_thread():
            for pair, (j, _) in enumerate(self.spectra.pairs):
                rows.append(np.tensordot(weights[j].T, self.basis[:, pair], 1))
        return np.stack(rows, axis=1)
