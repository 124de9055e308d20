"""Histograms of all the values.

Where the range is not known beforehand, a bin is [i·2^e, (i + 1)·2^e), with the least e at which
the values fit in the bins at hand. Wider bins are unions of narrower ones, so the counts are the
same, exactly, however the values were split and merged.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from fieldmill_engine.estimators.base import Additive, as_stored, refuse_infinite, widened
from fieldmill_engine.numerics.arrays import Array
from fieldmill_engine.numerics.jit import kernel

_LEAST_EXPONENT = -1000


@dataclass
class Histogram(Additive):
    """Of all the values, between evenly spaced `edges`."""

    edges: Array

    def update(self, batch: Array) -> None:
        limits = self.edges[0], self.edges[-1]
        counts = np.histogram(widened(batch), len(self.edges) - 1, limits)[0]
        for end, stored in zip((0, -1), as_stored(limits, batch), strict=True):
            if not limits[0] <= float(stored) <= limits[1]:
                counts[end] += np.count_nonzero(batch == stored)
        self.add("histogram_outside", np.count_nonzero(batch == batch) - counts.sum())
        self.add("histogram", counts)

    def result(self) -> dict[str, Array]:
        return {**self.sums, "bin_edges": self.edges}


@dataclass
class AdaptiveHistogram:
    """Of all the values, which span between half of the bins and all of them."""

    bins: int
    low: float = math.inf
    high: float = -math.inf
    exponent: int = _LEAST_EXPONENT
    counts: Array = field(default_factory=lambda: np.empty(0))
    """That of bin i is at index i mod `bins`."""

    def __post_init__(self) -> None:
        if not self.counts.size:
            self.counts = np.zeros(self.bins, np.int64)

    def update(self, batch: Array) -> None:
        if batch.size:
            limits = np.array([np.fmin.reduce(batch, None), np.fmax.reduce(batch, None)], float)
            refuse_infinite(limits)
            self.widen(*limits.tolist())
            _count(self.counts, math.ldexp(1.0, -self.exponent), batch.ravel())

    def merge(self, other: Self) -> Self:
        merged = replace(self, counts=self.counts.copy())
        merged.widen(other.low, other.high)
        merged.counts += other.rebinned(merged.exponent)
        return merged

    def result(self) -> dict[str, Array]:
        edges: Array = np.linspace(0, 1, self.bins + 1)
        first = 0
        if self.low <= self.high:
            first, last = _bin(self.low, self.exponent), _bin(self.high, self.exponent)
            first -= (self.bins - 1 - (last - first)) // 2
            edges = (first + np.arange(self.bins + 1)) * 2.0**self.exponent
        counts = np.roll(self.counts, -first % self.bins)
        return {"histogram": counts, "histogram_outside": np.zeros((), int), "bin_edges": edges}

    def widen(self, least: float, most: float) -> None:
        """Make room for these values, if there are any."""
        if not least <= most:
            return
        low, high, e = min(self.low, least), max(self.high, most), self.exponent
        if size := max(-low, high):  # No finer than float64, so that a bin's number is exact.
            e = max(e, math.frexp(size)[1] - 52)
        if high > low:
            e = max(e, math.frexp(high / self.bins - low / self.bins)[1] - 2)
        while _bin(high, e) - _bin(low, e) >= self.bins:
            e += 1
        if e > self.exponent:
            self.counts = self.rebinned(e)
        self.low, self.high, self.exponent = low, high, e

    def rebinned(self, exponent: int) -> Array:
        """The counts in bins that are no narrower."""
        counts = np.zeros_like(self.counts)
        if self.low <= self.high:
            numbers = _bin(self.low, self.exponent) + np.arange(self.bins)
            wider = numbers >> min(exponent - self.exponent, 63)
            np.add.at(counts, wider % self.bins, self.counts[numbers % self.bins])
        return counts


def _bin(x: float, exponent: int) -> int:
    return math.floor(x * math.ldexp(1.0, -exponent))


@kernel
def _count(counts: Any, scale: float, values: Any) -> None:
    for x in values:
        if x == x:
            counts[np.int64(math.floor(x * scale)) % len(counts)] += 1
