"""Laws of single values, each as an increasing function of a standard normal score."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
from scipy import special

from fieldmill_engine.errors import ModelError
from fieldmill_engine.numerics.arrays import Array, map_in_place, pieces

REACH = 8.25
"""Scores are kept within this, beyond which lies a probability of 1e-16."""

_PER_UNIT, _KNOTS_PER_UNIT = 1024, 64
_SCORES = np.arange(-REACH * _PER_UNIT, REACH * _PER_UNIT + 1) / _PER_UNIT


@dataclass(frozen=True, eq=False)
class Law(ABC):
    mean: float
    variance: float
    keeps_shape: ClassVar[bool] = True
    """Whether another variance only stretches it about its mean."""

    @abstractmethod
    def values(self, scores: Array) -> Array: ...

    @abstractmethod
    def scores(self, values: Array) -> Array:
        """The inverse of `values`. What lies outside `bounds` counts as the nearer bound."""

    def deliver(self, scores: Array) -> None:
        """`values`, in place."""
        map_in_place(self.values, scores)

    def scaled(self, share: float) -> Self:
        """Of its family and mean, with this share of its variance."""
        return replace(self, variance=share * self.variance)

    def scaled_values(self, scores: Array, shares: Array) -> Array:
        """As `scaled`, with a share for each score."""
        return np.asarray(self.mean + np.sqrt(shares) * (self.values(scores) - self.mean))

    def scaled_scores(self, values: Array, shares: Array) -> Array:
        return self.scores(self.mean + (values - self.mean) / np.sqrt(shares))

    @property
    def bounds(self) -> tuple[float, float]:
        low, high = self.values(np.array([-REACH, REACH]))
        return float(low), float(high)

    @property
    def has_atoms(self) -> bool:
        """Whether single values have a probability of their own, so that scores are lost."""
        return False


class Normal(Law):
    def values(self, scores: Array) -> Array:
        return self.mean + math.sqrt(self.variance) * scores

    def scores(self, values: Array) -> Array:
        return (values - self.mean) / math.sqrt(self.variance)


class Lognormal(Law):
    keeps_shape = False

    @property
    def log_variance(self) -> float:
        return math.log1p(self.variance / self.mean / self.mean)

    @property
    def log_mean(self) -> float:
        return math.log(self.mean) - self.log_variance / 2

    def values(self, scores: Array) -> Array:
        return np.exp(self.log_mean + math.sqrt(self.log_variance) * scores)

    def deliver(self, scores: Array) -> None:
        """In the scores' own precision. The median stays out of the exponent, for its digits."""
        spread, median = math.sqrt(self.log_variance), math.exp(self.log_mean)
        narrow = spread < 0.25  # The rounding of e^x would then be large beside its spread.
        for piece in pieces(scores, scores.dtype):
            piece *= spread
            (np.expm1 if narrow else np.exp)(piece, out=piece)
            piece *= median
            if narrow:
                piece += median

    def scores(self, values: Array) -> Array:
        logs = np.log(np.clip(values, *self.bounds))
        return np.asarray((logs - self.log_mean) / math.sqrt(self.log_variance))

    def scaled_values(self, scores: Array, shares: Array) -> Array:
        spread = np.log1p(shares * (self.variance / self.mean / self.mean))
        return np.asarray(self.mean * np.exp(np.sqrt(spread) * scores - spread / 2))

    def scaled_scores(self, values: Array, shares: Array) -> Array:
        spread = np.log1p(shares * (self.variance / self.mean / self.mean))
        logs = np.log(np.maximum(values / self.mean, np.finfo(float).tiny))
        return np.asarray(np.clip((logs + spread / 2) / np.sqrt(spread), -REACH, REACH))


@dataclass(frozen=True, eq=False)
class Tabulated(Law):
    """Linear between values at evenly spaced scores, which is fast and exactly invertible."""

    table: Array
    from_data: bool = False

    @classmethod
    @np.errstate(all="ignore")
    def of_distribution(cls, distribution: Any) -> Self:
        """From a frozen continuous law of `scipy.stats`."""
        from scipy.interpolate import PchipInterpolator

        mean, variance = map(float, distribution.stats("mv"))
        if not (math.isfinite(mean) and 0 < variance < math.inf):
            raise ModelError("has no finite mean and variance to match. Give it lighter tails")
        for knots in _quantiles(distribution, variance):
            if np.isfinite(knots).all() and np.diff(knots).min() > -1e-9 * math.sqrt(variance):
                scores = (np.arange(len(knots)) - len(knots) // 2) / _KNOTS_PER_UNIT
                table = PchipInterpolator(scores, knots)(np.clip(_SCORES, scores[0], scores[-1]))
                table = np.maximum.accumulate(np.clip(table, *distribution.support()))
                return cls(mean, variance, table)
        raise ModelError("has quantiles that SciPy cannot compute. Choose another law")

    @classmethod
    def of_sample(cls, ascending: Array) -> Self:
        """Value i of n is the quantile (i − ½)/n, with straight lines between and flat ends."""
        shares = (np.arange(len(ascending)) + 0.5) / len(ascending)
        table = np.interp(special.ndtr(_SCORES), shares, ascending)
        return cls(*sample_moments(ascending), table, from_data=True)

    def scaled(self, share: float) -> Self:
        return self.moved(self.mean, share * self.variance)

    def moved(self, mean: float, variance: float) -> Self:
        scale = math.sqrt(variance / self.variance)
        shift = mean - scale * self.mean
        if abs(shift) < 1e-12 * abs(mean):  # Rounding must not push a positive law below zero.
            shift = 0.0
        return type(self)(mean, variance, shift + scale * self.table, self.from_data)

    def values(self, scores: Array) -> Array:
        place = (np.clip(scores, -REACH, REACH) + REACH) * _PER_UNIT
        index = np.minimum(place.astype(np.intp), len(self.table) - 2)
        below = self.table[index]
        return np.asarray(below + (place - index) * (self.table[index + 1] - below))

    def scores(self, values: Array) -> Array:
        values = np.clip(values, *self.bounds)
        first = np.searchsorted(self.table, values, "left")
        last = np.searchsorted(self.table, values, "right") - 1
        # A value that a range of scores gives takes the one that halves its probability.
        ends = _SCORES[[first, last]]
        side = np.where(ends.sum(axis=0) > 0, -1, 1)
        middle = side * special.ndtri(special.ndtr(side * ends).mean(axis=0))
        return np.where(last > first, middle, np.interp(values, self.table, _SCORES))

    @property
    def has_atoms(self) -> bool:
        return self.from_data


def _quantiles(distribution: Any, variance: float) -> Iterator[Array]:
    """Attempts at the values for evenly spaced scores. SciPy can fail far into the tails."""
    from scipy import stats
    from scipy.stats.sampling import NumericalInversePolynomial

    def tails(reach: float) -> Array:
        return np.asarray(
            special.ndtr(-np.arange(1, reach * _KNOTS_PER_UNIT + 1) / _KNOTS_PER_UNIT)
        )

    # A law with no formula for its quantiles searches for each, which can take minutes in all.
    if type(distribution.dist)._ppf is stats.rv_continuous._ppf:
        with suppress(ValueError, RuntimeError, ArithmeticError):
            inverse = NumericalInversePolynomial(
                distribution, center=float(distribution.median()), domain=distribution.support()
            )
            shares = np.r_[tails(6)[::-1], 0.5, 1 - tails(6)]
            knots = inverse.ppf(shares)
            held = np.cov(knots, aweights=np.exp(-(special.ndtri(shares) ** 2) / 2), bias=True)
            if abs(held / variance - 1) < 1e-4:
                yield knots
    for reach in (REACH, 7, 6, 5):
        with suppress(ValueError, RuntimeError, ArithmeticError):
            below = distribution.ppf(np.r_[tails(reach)[::-1], 0.5])
            yield np.r_[below, distribution.isf(tails(reach))]


def sample_moments(ascending: Array) -> tuple[float, float]:
    """The mean and variance of `Tabulated.of_sample`, to the same digits on every machine."""
    mean = math.fsum(ascending) / len(ascending)
    d = ascending - mean
    between = (d[:-1] * d[:-1] + d[:-1] * d[1:] + d[1:] * d[1:]) / 3
    return mean, math.fsum([*between, d[0] * d[0] / 2, d[-1] * d[-1] / 2]) / len(d)


def noisy_score(law: Law, value: float, error_variance: float) -> tuple[float, float]:
    """A datum on the score, and its error variance, that stands for a value with a normal error.

    Taken alone, both leave the score with the same mean and variance.
    """
    size = math.sqrt(error_variance)
    low, middle, high = law.scores(value + size * np.array([-8.0, 0.0, 8.0]))
    if high - low < 1e-6 and not law.has_atoms:
        return float(middle), float((high - low) / 16) ** 2
    nodes = np.union1d(np.linspace(low, high, 513), _SCORES[::16])
    logs = -0.5 * (((law.values(nodes) - value) / size) ** 2 + nodes * nodes)
    shares = np.exp(logs - logs.max()) * np.gradient(nodes)
    mean = np.average(nodes, weights=shares)
    # A datum cannot widen a normal law. One that would is kept as a weak one that moves it.
    variance = min(np.average((nodes - mean) ** 2, weights=shares), 1 - 1e-4)
    return float(mean / (1 - variance)), float(variance / (1 - variance))
