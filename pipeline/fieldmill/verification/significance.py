"""How improbable a mean square of Gaussian values is.

Every such statistic is distributed as Σ λ·χ²₁, with one λ for each independent way in which the
values can vary. Correlation only changes the λ, so it is allowed for by knowing their sum, the sum
of their squares and a bound on the largest. No step relies on a large ensemble.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from fieldmill_engine.numerics.arrays import Array

Numbers = Array | float

FEWEST_FOR_SCATTER = 8
"""With fewer realizations, their scatter says next to nothing about a standard error."""


@dataclass(frozen=True)
class Finding:
    """One comparison, and the probability that chance alone makes it so bad."""

    text: str
    p: float


@dataclass(frozen=True)
class Null:
    """The distribution of a mean square over one realization. Members may be arrays."""

    mean: Numbers
    deviation: Numbers
    rank: Numbers = 1.0
    """At most Σλ²/max λ². The tail is the heavier, the fewer the terms that share the variance."""
    error: Numbers = 0.0
    """How far `mean` itself may be off."""

    def p_value(self, observed: Numbers, count: int, rounding: Numbers = 0.0) -> Array:
        """Two-sided, for the average of `count` realizations whose values are off by `rounding`.

        The upper tail is that of a shifted χ², which is the heaviest with this variance and rank.
        The lower tail is the normal one, which no distribution that is skewed upward exceeds.
        """
        root = np.sqrt(np.maximum(observed, 0))
        error = np.maximum(self.deviation, 1e-150) / math.sqrt(count)
        above = (np.maximum(root - rounding, 0) ** 2 - self.mean - self.error) / error
        below = (self.mean - self.error - (root + rounding) ** 2) / error
        freedom = self.rank * count
        upper = special.chdtrc(freedom, freedom + np.maximum(above, 0) * np.sqrt(2 * freedom))
        least = np.minimum(np.where(above > 0, upper, 1), special.ndtr(-below))
        return np.asarray(np.minimum(2 * least, 1))


class Scatter:
    """Running sums of some positive statistics, one row of them for each realization."""

    def __init__(self, size: int) -> None:
        self.count, self._sum, self._squares = 0, np.zeros(size), np.zeros(size)

    def update(self, rows: Array) -> None:
        self.count += len(rows)
        self._sum += rows.sum(axis=0)
        self._squares += (rows**2).sum(axis=0)

    @property
    def mean(self) -> Array:
        return self._sum / self.count

    def relative_deviation(self) -> Array:
        """An upper confidence limit on deviation/mean, which is never above √2 for Σ λ·χ²₁."""
        most = np.full(len(self._sum), math.sqrt(2))
        if self.count < FEWEST_FOR_SCATTER:
            return most
        spread = np.maximum(self._squares - self._sum * self.mean, 0)
        limit = np.sqrt(spread / special.chdtri(self.count - 1, 1 - 1e-3))
        return np.minimum(np.divide(limit, self.mean, out=0 * most, where=self.mean > 0), most)


def variance_from_waves(mean: Numbers, gain: float, waves: int | None) -> Array:
    """A bound on what the random choice of wave vectors adds to a mean square's variance.

    `gain` is the most that a wave of unit variance can add to that mean square.
    """
    one = gain / waves if waves else 0.0
    return np.asarray(2 * one * np.maximum(mean, one))
