"""Histograms, and quantiles at each point with a bound on their error.

Where the range is not known beforehand, a bin is [i·2^e, (i + 1)·2^e), with the least e at which
the values fit in the bins at hand. Wider bins are unions of narrower ones, so the counts are the
same, exactly, however the values were split and merged.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from fieldmill_engine.estimators.base import INFINITE, Additive, DataError, widened
from fieldmill_engine.numerics.arrays import Array, Shape
from fieldmill_engine.numerics.jit import inline, kernel

_LEAST_EXPONENT = -1000


@dataclass
class Histogram(Additive):
    """Of all the values, between evenly spaced `edges`."""

    edges: Array

    def update(self, batch: Array) -> None:
        limits = self.edges[0], self.edges[-1]
        counts = np.histogram(widened(batch), len(self.edges) - 1, limits)[0]
        self.add("histogram_outside", np.count_nonzero(batch == batch) - counts.sum())
        self.add("histogram", counts)

    def result(self) -> dict[str, Array]:
        return {**self.sums, "bin_edges": self.edges}


@dataclass
class _Bins:
    """For each point: its least and greatest value, e, and bin i's count at index i mod `bins`."""

    bins: int
    shape: Shape = field(default=(), kw_only=True)
    state: tuple[Array, ...] = field(default=(), kw_only=True)

    def __post_init__(self) -> None:
        points = math.prod(self.shape)
        self.state = self.state or (
            np.full(points, np.inf),
            np.full(points, -np.inf),
            np.full(points, _LEAST_EXPONENT),
            np.zeros((points, self.bins), np.uint32 if self.shape else np.int64),
        )

    def update(self, batch: Array) -> None:
        if _update(*self.state, np.ascontiguousarray(batch).reshape(-1, math.prod(self.shape))):
            raise DataError(INFINITE)

    def merge(self, other: Self) -> Self:
        state = tuple(part.copy() for part in self.state)
        _merge(*state, *other.state)
        return replace(self, state=state)


@dataclass
class AdaptiveHistogram(_Bins):
    """Of all the values, which span between half of the bins and all of them."""

    def result(self) -> dict[str, Array]:
        low, high, exponent, counts = (part[0] for part in self.state)
        if low > high:
            return Histogram(np.linspace(0, 1, self.bins + 1), sums=self._counts(counts)).result()
        width = 2.0 ** int(exponent)
        first, last = math.floor(low / width), math.floor(high / width)
        first -= (self.bins - 1 - (last - first)) // 2
        edges = (first + np.arange(self.bins + 1)) * width
        return Histogram(edges, sums=self._counts(np.roll(counts, -first % self.bins))).result()

    @staticmethod
    def _counts(counts: Array) -> dict[str, Any]:
        return {"histogram": counts, "histogram_outside": np.int64(0)}


@dataclass
class Quantiles(_Bins):
    """`quantile_error` bounds the distance from `numpy.quantile` of the same values."""

    levels: tuple[float, ...]

    def result(self) -> dict[str, Array]:
        out = np.full((2, len(self.levels), math.prod(self.shape)), np.nan)
        _quantiles(*self.state, np.array(self.levels, float), out)
        values, errors = out.reshape(2, -1, *self.shape)
        return {"quantile": values, "quantile_error": errors}


@inline
def _bin(x: float, exponent: int) -> Any:
    return np.int64(math.floor(x * math.ldexp(1.0, -exponent)))


@kernel
def _pour(counts: Any, source: Any, low: float, exponent: int, wider: int) -> None:
    """Add the counts of `source`, whose least value is `low`, to bins that are no narrower."""
    first, shift, bins = _bin(low, exponent), min(wider - exponent, 63), len(counts)
    for i in range(first, first + bins):
        counts[(i >> shift) % bins] += source[i % bins]


@kernel
def _widen(lows: Any, highs: Any, exponents: Any, counts: Any, j: int, a: float, b: float) -> None:
    """Make room at point j for values from a to b."""
    low, high, e, bins = min(lows[j], a), max(highs[j], b), exponents[j], counts.shape[1]
    size = max(-low, high)
    if size > 0:  # No finer than float64, so that a bin's number is exact.
        e = max(e, math.frexp(size)[1] - 52)
    if high > low:
        e = max(e, math.frexp(high / bins - low / bins)[1] - 2)
    while _bin(high, e) - _bin(low, e) >= bins:
        e += 1
    if e > exponents[j] and lows[j] <= highs[j]:
        before = counts[j].copy()
        counts[j] = 0
        _pour(counts[j], before, lows[j], exponents[j], e)
    lows[j], highs[j], exponents[j] = low, high, e


@kernel
def _update(lows: Any, highs: Any, exponents: Any, counts: Any, values: Any) -> bool:
    """Returns whether a value was infinite."""
    bins = counts.shape[1]
    for j in range(len(lows)):
        low, high = np.inf, -np.inf
        for x in values[:, j]:
            if x == x:
                low, high = min(low, x), max(high, x)
        if low == -np.inf or high == np.inf:
            return True
        if low < lows[j] or high > highs[j]:
            _widen(lows, highs, exponents, counts, j, low, high)
        scale = math.ldexp(1.0, -exponents[j])
        for x in values[:, j]:
            if x == x:
                counts[j, np.int64(math.floor(x * scale)) % bins] += 1
    return False


@kernel
def _merge(
    lows: Any, highs: Any, exponents: Any, counts: Any, low: Any, high: Any, e: Any, other: Any
) -> None:
    for j in range(len(lows)):
        if low[j] <= high[j]:
            _widen(lows, highs, exponents, counts, j, low[j], high[j])
            _pour(counts[j], other[j], low[j], e[j], exponents[j])


@kernel
def _ranked(counts: Any, n: int, low: float, high: float, e: int, rank: int) -> Any:
    """An estimate of the value of this rank, counted from 0, and the limits that it lies in."""
    if rank == 0 or rank >= n - 1:
        x = low if rank == 0 else high
        return x, x, x
    i, bins = _bin(low, e), len(counts)
    while rank >= counts[i % bins]:
        rank -= int(counts[i % bins])
        i += 1
    a, b = max(math.ldexp(float(i), e), low), min(math.ldexp(float(i + 1), e), high)
    return a + (b - a) * (rank + 0.5) / counts[i % bins], a, b


@kernel
def _quantiles(lows: Any, highs: Any, exponents: Any, counts: Any, levels: Any, out: Any) -> None:
    for j in range(len(lows)):
        n = np.int64(counts[j].sum())
        for index in range(len(levels) if n else 0):
            place = levels[index] * (n - 1)
            rank = int(place)
            x0, a0, b0 = _ranked(counts[j], n, lows[j], highs[j], exponents[j], rank)
            x1, a1, b1 = _ranked(counts[j], n, lows[j], highs[j], exponents[j], rank + 1)
            t = place - rank
            x = x0 + t * (x1 - x0)
            out[0, index, j] = x
            out[1, index, j] = max(x - (a0 + t * (a1 - a0)), b0 + t * (b1 - b0) - x)
