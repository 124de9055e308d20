"""Extremes and exceedance probabilities, at each point and pooled."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from fieldmill_engine.estimators.base import Additive, as_stored, ratio, samples
from fieldmill_engine.numerics.arrays import Array


@dataclass
class Extremes:
    low: Array | float = np.nan
    high: Array | float = np.nan

    def update(self, batch: Array) -> None:
        self.low = np.fmin(self.low, np.fmin.reduce(batch))
        self.high = np.fmax(self.high, np.fmax.reduce(batch))

    def merge(self, other: Self) -> Self:
        return type(self)(np.fmin(self.low, other.low), np.fmax(self.high, other.high))

    def result(self) -> dict[str, Array]:
        low, high = np.asarray(self.low, float), np.asarray(self.high, float)
        return {
            "minimum": low,
            "maximum": high,
            "pooled_minimum": np.fmin.reduce(low, axis=None),
            "pooled_maximum": np.fmax.reduce(high, axis=None),
        }


@dataclass
class Exceedance(Additive):
    """The share of values above each threshold. `group` realizations in a row are one sample."""

    thresholds: tuple[float, ...]
    errors: bool = False
    group: int = 1
    areas: Array | None = None
    """The weights of the last dimensions, in the pooled share."""

    def update(self, batch: Array) -> None:
        thresholds = as_stored(self.thresholds, batch)
        for part in samples(batch, self.group):
            known = (part == part).sum(1, np.int32)
            above = np.stack([(part > t).sum(1, np.int32) for t in thresholds], 1)
            self._tally("", above, known[:, None])
            pooled = (a if self.areas is None else a * self.areas for a in (above, known[:, None]))
            totals = (a.reshape(*a.shape[:2], -1).sum(2, float) for a in pooled)
            self._tally("pooled_", *totals)

    def _tally(self, scope: str, above: Array, known: Array) -> None:
        terms = {"a": above, "k": known}
        if self.errors:
            terms |= {"aa": above**2, "ak": above * known, "kk": known**2, "n": known > 0}
        for key, term in terms.items():
            self.add(scope + key, term.sum(0, float))

    def result(self) -> dict[str, Array]:
        found = {}
        for scope in ("", "pooled_"):
            p = found[f"{scope}exceedance"] = ratio(self.sums[scope + "a"], self.sums[scope + "k"])
            if self.errors:
                aa, ak, kk, n, k = (self.sums[scope + key] for key in ("aa", "ak", "kk", "n", "k"))
                spread = np.maximum(aa - 2 * p * ak + p * p * kk, 0)
                found[f"{scope}exceedance_error"] = np.sqrt(ratio(spread * n, (n - 1) * k * k))
        return found
