"""Quantiles at each point, with a guaranteed error in rank, whatever the law, scale and order.

The values at a point are kept sorted. Where there are more than `width` of them, `width` stand for
them all, taken at evenly spaced ranks. That moves no rank by more than 1/(2·width) of their number.
Such summaries are joined like the digits of a binary counter, so a value is thinned only about
log₂(count/width) times. It is the scheme of Munro and Paterson, and nothing in it is random.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np

from fieldmill_engine.estimators.base import refuse_infinite
from fieldmill_engine.estimators.ranks import doublings
from fieldmill_engine.estimators.tails import Extremes
from fieldmill_engine.numerics.arrays import Array, Shape
from fieldmill_engine.numerics.jit import inline, kernel

_NUDGE = 1e-6  # Of the step between ranks: enough to break a tie, whatever the rounding.


class _Summary(NamedTuple):
    """Of some realizations. The arrays have a row for each point."""

    realizations: int
    values: Array
    """Ascending, and each of the same weight. Where `counts` is less, the rest is unused."""
    counts: Array
    """How many values they stand for."""
    errors: Array
    """By how much the weight below any value may differ from the true count."""


def _nothing() -> Array:
    return np.empty((0, 0))


@dataclass
class Quantiles:
    """`ranks.summary_width` gives the `width` for an error in rank.

    Up to `width` realizations, the results are those of `numpy.nanquantile`. Beyond that,
    `quantile_error` bounds the distance from them.
    """

    shape: Shape
    levels: tuple[float, ...]
    width: int
    low: Array | float = np.nan
    high: Array | float = np.nan
    waiting: Array = field(default_factory=_nothing)
    """Its first `held` columns are realizations that are in no summary yet."""
    held: int = 0
    sizes: Array = field(default_factory=_nothing)
    """For each summary, its realizations and its number of columns in `values`."""
    values: Array = field(default_factory=_nothing)
    counts: Array = field(default_factory=_nothing)
    errors: Array = field(default_factory=_nothing)

    def update(self, batch: Array) -> None:
        rows = batch.reshape(len(batch), math.prod(self.shape))
        if len(rows):
            extremes = Extremes(self.low, self.high)
            extremes.update(rows)
            self.low, self.high = extremes.low, extremes.high
            refuse_infinite(np.array([self.low, self.high]))
        while len(rows):
            if not self.held:
                self.waiting = np.empty((rows.shape[1], self.width), rows.dtype)
            taken, rows = np.split(rows, [self.width - self.held])
            self.waiting[:, self.held : self.held + len(taken)] = taken.T
            self.held += len(taken)
            if self.held == self.width:
                self.keep(list(self.summaries()), alike_only=True)

    def flush(self) -> None:
        self.keep(list(self.summaries()))

    def merge(self, other: Self) -> Self:
        """After merges in a balanced tree there is one summary, and otherwise a few."""
        low, high = np.fmin(self.low, other.low), np.fmax(self.high, other.high)
        merged = replace(self, width=max(self.width, other.width), low=low, high=high)
        merged.keep([*self.summaries(), *other.summaries()])
        return merged

    def result(self) -> dict[str, Array]:
        self.flush()
        out = np.full((2, len(self.levels), math.prod(self.shape)), np.nan)
        if len(self.sizes):
            edges, levels = np.r_[0, self.sizes[:, 1].cumsum()], np.array(self.levels, float)
            ends = np.array([self.low, self.high], float)
            _quantiles(self.values, edges, self.counts, self.errors.sum(0), ends, levels, out)
        values, errors = out.reshape(2, -1, *self.shape)
        return {"quantile": values, "quantile_error": errors}

    def summaries(self) -> Iterator[_Summary]:
        start = 0
        for index, (realizations, columns) in enumerate(self.sizes.tolist()):
            values, start = self.values[:, start : start + columns], start + columns
            yield _Summary(realizations, values, self.counts[index], self.errors[index])
        if self.held:
            values = np.sort(self.waiting[:, : self.held])  # NaN goes last.
            counts = np.full(len(values), self.held)
            gapped = np.isnan(values[:, -1])
            counts[gapped] -= np.isnan(values[gapped]).sum(1)
            yield _Summary(self.held, values, counts, np.zeros(len(values)))

    def keep(self, summaries: list[_Summary], alike_only: bool = False) -> None:
        """Join those that may be joined, from the smallest up, and make them the state."""
        self.waiting, self.held = _nothing(), 0
        summaries.sort(key=lambda each: each.realizations)
        index = 0
        while index + 1 < len(summaries):
            if self._may_join(summaries[index], summaries[index + 1], alike_only):
                summaries[index : index + 2] = [self._joined(*summaries[index : index + 2])]
                summaries.sort(key=lambda each: each.realizations)
            else:
                index += 1
        if summaries:
            _, values, counts, errors = zip(*summaries, strict=True)
            self.sizes = np.array([(each.realizations, each.values.shape[1]) for each in summaries])
            self.values = np.concatenate(values, 1) if len(values) > 1 else values[0]
            self.counts, self.errors = np.array(counts), np.array(errors)

    def _may_join(self, a: _Summary, b: _Summary, alike_only: bool) -> bool:
        """One thinning is allowed for each doubling of the realizations, and one more."""
        if alike_only and a.realizations != b.realizations:
            return False
        allowed = (doublings(a.realizations + b.realizations, self.width) + 1) / (2 * self.width)
        return bool((self._errors(a, b) <= (a.counts + b.counts) * allowed * (1 + 1e-9)).all())

    def _errors(self, a: _Summary, b: _Summary) -> Array:
        counts, errors = a.counts + b.counts, a.errors + b.errors
        thinned = (counts > self.width) | (errors > 0)
        return np.asarray(errors + thinned * np.maximum(counts / self.width, 1) / 2)

    def _joined(self, a: _Summary, b: _Summary) -> _Summary:
        realizations = a.realizations + b.realizations
        values = np.zeros((len(a.values), min(realizations, self.width)), a.values.dtype)
        # Of two equal halves, each rank falls between two values. To take always the same one of
        # them would bias the result.
        offset = 0.5 + _NUDGE * (-1) ** doublings(realizations, self.width)
        first, second = (np.ascontiguousarray(each.values) for each in (a, b))
        _join(first, a.counts, second, b.counts, offset, values)
        return _Summary(realizations, values, a.counts + b.counts, self._errors(a, b))


@kernel
def _join(a: Any, a_counts: Any, b: Any, b_counts: Any, offset: float, out: Any) -> None:
    for j in range(len(out)):
        count = a_counts[j] + b_counts[j]
        a_size, b_size = min(a_counts[j], a.shape[1]), min(b_counts[j], b.shape[1])
        a_weight, b_weight = a_counts[j] / max(a_size, 1), b_counts[j] / max(b_size, 1)
        size, p, q, last = min(count, out.shape[1]), 0, 0, out[j, 0]
        step = count / max(size, 1)
        for i in range(size):
            while p * a_weight + q * b_weight <= (i + offset) * step:
                if q == b_size or (p < a_size and a[j, p] <= b[j, q]):
                    last, p = a[j, p], p + 1
                else:
                    last, q = b[j, q], q + 1
            out[j, i] = last


@inline
def _line_up(row: Any, edges: Any, counts: Any, heads: Any, line: Any, ranks: Any) -> int:
    """All of a point's values in order, and the weight up to each. Returns their number."""
    heads[:] = 0
    size, total = 0, 0.0
    while True:
        best, weight = -1, 0.0
        for s in range(len(heads)):
            kept = min(counts[s], edges[s + 1] - edges[s])
            if heads[s] < kept and (best < 0 or row[edges[s] + heads[s]] < line[size]):
                best, weight, line[size] = s, counts[s] / kept, row[edges[s] + heads[s]]
        if best < 0:
            return size
        heads[best] += 1
        total += weight
        ranks[size] = total
        size += 1


@kernel
def _ranked(line: Any, ranks: Any, count: int, low: float, high: float, rank: float) -> Any:
    """The value of this rank, counted from 0. The least and the greatest are known exactly."""
    if rank <= 0 or rank >= count - 1:
        return low if rank <= 0 else high
    first, last = 0, len(line) - 1
    while first < last:
        middle = (first + last) // 2
        first, last = (first, middle) if ranks[middle] > rank + 0.5 else (middle + 1, last)
    return line[first]


@kernel
def _quantiles(
    values: Any, edges: Any, counts: Any, errors: Any, ends: Any, levels: Any, out: Any
) -> None:
    line, ranks = np.empty(values.shape[1]), np.empty(values.shape[1])
    heads, found = np.empty(len(counts), np.int64), np.empty(3)
    for j in range(len(values)):
        size, count = _line_up(values[j], edges, counts[:, j], heads, line, ranks), 0
        for each in counts[:, j]:
            count += each
        known = line[:size], ranks[:size], count, ends[0, j], ends[1, j]
        for index in range(len(levels) if count else 0):
            place = levels[index] * (count - 1)
            rank = math.floor(place)
            for side in range(3):  # The least that it can be, the estimate, and the most.
                moved = rank + (side - 1) * errors[j] * (1 + 4 * _NUDGE)
                below, above = _ranked(*known, moved), _ranked(*known, moved + 1)
                if rank == 0 or rank == count - 1:
                    below = ends[0 if rank == 0 else 1, j]
                found[side] = below + (place - rank) * (above - below)
            out[0, index, j] = found[1]
            out[1, index, j] = max(found[1] - found[0], found[2] - found[1])
