"""Mean, variance, skewness and kurtosis at each point, over realizations."""

import math
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from fieldmill_engine.numerics.arrays import Array, Shape
from fieldmill_engine.numerics.jit import inline, kernel

_TILE = 1024  # Points whose sums stay in the first-level cache while a batch passes over them.
_SMALL = 8 * _TILE  # So few points never leave the second-level cache.
_QUEUE = 4


@dataclass
class Moments:
    """The mean, and the sums of the 2nd to 4th powers of the deviations from it, in float64.

    Only deviations are ever raised to a power, so a large mean costs no digits.
    """

    count: int
    sums: Array
    complex: bool = False
    """If so, the last axis holds the sums of the real and the imaginary parts in turn."""

    @classmethod
    def empty(cls, shape: Shape, complex: bool = False) -> Self:
        return cls(0, np.zeros((4, *shape[:-1], shape[-1] * (2 if complex else 1))), complex)

    def update(self, batch: Array) -> None:
        """Take in realizations stacked along the first axis."""
        self._take([batch])

    def _take(self, batches: list[Array]) -> None:
        sums = self.sums.reshape(4, -1)
        points = sums.shape[1]
        rows = [np.ascontiguousarray(b).view(b.real.dtype).reshape(len(b), points) for b in batches]
        if points > _SMALL:
            rows = [each for batch in rows for each in batch]
            while len(rows) >= _QUEUE:
                _update_four(sums, self.count, *rows[:_QUEUE])
                rows, self.count = rows[_QUEUE:], self.count + _QUEUE
        for values in map(np.atleast_2d, rows):
            _update(sums, self.count, values)
            self.count += len(values)

    def merge(self, other: Self) -> Self:
        """The moments of both samples together. Neither is changed."""
        merged = type(self)(self.count + other.count, np.empty_like(self.sums), self.complex)
        out, a, b = (moments.sums.reshape(4, -1) for moments in (merged, self, other))
        _merge(out, a, b, self.count / max(merged.count, 1), merged.count)
        return merged

    def result(self) -> dict[str, Array]:
        """Variance has divisor n − 1. Skewness and excess kurtosis are the plain sample ratios."""
        n, (mean, m2, m3, m4) = self.count, self.sums
        with np.errstate(divide="ignore", invalid="ignore"):
            results = {
                "mean": mean,
                "variance": m2 / (n - 1),
                "skewness": math.sqrt(n) * m3 / m2**1.5,
                "kurtosis": n * m4 / m2**2 - 3,
            }
        if self.complex:
            results = {name: values.view(np.complex128) for name, values in results.items()}
            results["variance"] = results["variance"].real + results["variance"].imag
        return results


@dataclass
class QueuedMoments(Moments):
    """The same sums to the last bit, but faster where large fields come one at a time.

    An update is then limited by moving the sums through memory, so a few realizations wait and
    share one pass. They are not copied, and must not change before `flush`.
    """

    waiting: list[Array] = field(default_factory=list)

    def update(self, batch: Array) -> None:
        self.waiting.append(batch)
        if sum(map(len, self.waiting)) >= _QUEUE or self.sums[0].size <= _SMALL:
            self.flush()

    def flush(self) -> None:
        batches, self.waiting = self.waiting, []
        if batches:
            self._take(batches)

    def merge(self, other: Self) -> Self:
        self.flush()
        other.flush()
        return super().merge(other)

    def result(self) -> dict[str, Array]:
        self.flush()
        return super().result()


@inline
def _moved(n: Any, m2: Any, m3: Any, m4: Any, d: Any) -> tuple[Any, Any, Any]:
    """Central sums of n values, taken about a point that lies d below their mean."""
    return (
        m2 + n * d * d,
        m3 + d * (3 * m2 + n * d * d),
        m4 + d * (4 * m3 + d * (6 * m2 + n * d * d)),
    )


@inline
def _added(sums: Any, n: float, value: Any) -> tuple[Any, Any, Any, Any]:
    mean, m2, m3, m4 = sums
    step = (value - mean) * (1 / (n + 1))
    s2, s3, s4 = _moved(n, m2, m3, m4, -step)
    d = n * step
    return mean + step, s2 + d * d, s3 + d * d * d, s4 + d * d * d * d


@kernel
def _update(sums: Any, count: int, values: Any) -> None:
    for start in range(0, sums.shape[1], _TILE):
        stop = min(start + _TILE, sums.shape[1])
        mean, m2 = sums[0, start:stop], sums[1, start:stop]
        m3, m4 = sums[2, start:stop], sums[3, start:stop]
        for index in range(len(values)):
            row, n = values[index, start:stop], float(count + index)
            for j in range(stop - start):
                mean[j], m2[j], m3[j], m4[j] = _added((mean[j], m2[j], m3[j], m4[j]), n, row[j])


@kernel
def _update_four(sums: Any, count: int, a: Any, b: Any, c: Any, d: Any) -> None:
    mean, m2, m3, m4, n = sums[0], sums[1], sums[2], sums[3], float(count)
    for j in range(len(mean)):
        held = _added(_added((mean[j], m2[j], m3[j], m4[j]), n, a[j]), n + 1, b[j])
        mean[j], m2[j], m3[j], m4[j] = _added(_added(held, n + 2, c[j]), n + 3, d[j])


@kernel
def _merge(out: Any, a: Any, b: Any, share: float, count: int) -> None:
    for j in range(a.shape[1]):
        gap = a[0, j] - b[0, j]
        a2, a3, a4 = _moved(share * count, a[1, j], a[2, j], a[3, j], (1 - share) * gap)
        b2, b3, b4 = _moved((1 - share) * count, b[1, j], b[2, j], b[3, j], -share * gap)
        out[0, j] = b[0, j] + share * gap
        out[1, j], out[2, j], out[3, j] = a2 + b2, a3 + b3, a4 + b4
