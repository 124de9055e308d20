"""Moments at each point or pooled, with gaps, and with their standard errors."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from fieldmill_engine.estimators.base import INFINITE, DataError, samples
from fieldmill_engine.estimators.moments import QueuedMoments
from fieldmill_engine.numerics.arrays import Array, Shape
from fieldmill_engine.numerics.jit import inline, kernel

# A point's row: the origin c, the number of samples, Σu, and for errors Σuuᵀ. Here u holds one
# sample's sums of (x − c)^k for k = 0 to 4.
_SUMS, _PRODUCTS, _END = 2, 7, 32


@dataclass
class PowerSums:
    """With the shape (), all points are pooled.

    Errors come from the spread between samples, by the delta method. So they hold for any
    distribution, and for any correlation within a sample of `group` realizations.
    """

    shape: Shape
    errors: bool = False
    complex: bool = False
    group: int = 1
    areas: Array | None = None
    """If the points are pooled, the weights of the last dimensions. Their mean is 1."""
    rows: Array = field(default_factory=lambda: np.empty(0))
    values: int = 0
    """How many there were, if they have weights."""

    def __post_init__(self) -> None:
        if not self.rows.size:
            points = math.prod(self.shape) * (2 if self.complex else 1)
            self.rows = np.zeros((points, _END if self.errors else _PRODUCTS))

    def update(self, batch: Array) -> None:
        weights = np.ones(1) if self.areas is None else self.areas.ravel()
        self.values += 0 if self.areas is None else int((batch == batch).sum())
        for part in samples(np.ascontiguousarray(batch).view(batch.real.dtype), self.group):
            if _update(self.rows, part.reshape(len(part), -1, len(self.rows)), weights):
                raise DataError(INFINITE)

    def merge(self, other: Self) -> Self:
        rows = self.rows.copy()
        _merge(rows, other.rows)
        return replace(self, rows=rows, values=self.values + other.values)

    def result(self) -> dict[str, Array]:
        """As `Moments.result`, with the `count` of values and each moment's `_error`."""
        rows = self.rows.copy()
        _centre(rows)
        n, k = rows[:, _SUMS], rows[:, 1]
        with np.errstate(all="ignore"):
            m2, m3, m4 = rows[:, _SUMS + 2 : _PRODUCTS].T / n
            found = {
                "mean": np.where(n > 0, rows[:, 0], np.nan),
                "variance": m2 * n / (n - 1),
                "skewness": m3 / m2**1.5,
                "kurtosis": m4 / m2**2 - 3,
            }
            if self.errors:
                products = rows[:, _PRODUCTS:].reshape(-1, 5, 5)
                for name, a in _influences(n, m2, m3, m4).items():
                    spread = np.maximum(np.einsum("ip,pij,jp->p", a, products, a), 0)
                    spread *= np.where(k > 1, k / (k - 1), np.nan)
                    found[f"{name}_error"] = np.sqrt(spread) / n
        if self.complex:
            found, n = {name: values.view(np.complex128) for name, values in found.items()}, n[::2]
            found["variance"] = found["variance"].real + found["variance"].imag
            if self.errors:
                found["variance_error"] = np.abs(found["variance_error"])
        found["count"] = n.astype(np.int64) if self.areas is None else np.array(self.values)
        scope = "" if self.shape else "pooled_"
        return {scope + name: values.reshape(self.shape) for name, values in found.items()}


@dataclass
class GappedMoments:
    """`Moments`, which is the faster, for whole realizations, and `PowerSums` for the rest."""

    shape: Shape
    whole: QueuedMoments
    gapped: PowerSums | None = None

    def update(self, batch: Array) -> None:
        parts = np.ascontiguousarray(batch).view(batch.real.dtype).reshape(-1)
        with np.errstate(all="ignore"):
            if np.isfinite(np.einsum("i->", parts)):  # Faster than `sum` or `isfinite`.
                return self.whole.update(batch)
        self.gapped = self.gapped or PowerSums(self.shape, complex=self.whole.complex)
        self.gapped.update(batch)

    def flush(self) -> None:
        self.whole.flush()

    def merge(self, other: Self) -> Self:
        a, b = self.gapped, other.gapped
        gapped = a.merge(b) if a and b else a or b
        return replace(self, whole=self.whole.merge(other.whole), gapped=gapped)

    def result(self) -> dict[str, Array]:
        """With a `count` only if there were gaps."""
        self.flush()
        if self.gapped is None:
            return self.whole.result()
        rows, sums = np.zeros_like(self.gapped.rows), self.whole.sums.reshape(4, -1)
        rows[:, 0], rows[:, _SUMS + 2 :] = sums[0], sums[1:].T
        rows[:, 1] = rows[:, _SUMS] = self.whole.count
        return replace(self.gapped, rows=rows).merge(self.gapped).result()


def _influences(n: Array, m2: Array, m3: Array, m4: Array) -> dict[str, Array]:
    """How one value moves each moment: the coefficients of a polynomial in its deviation."""
    zero, one = np.zeros_like(m2), np.ones_like(m2)
    second = np.array([-m2, zero, one, zero, zero])
    third = np.array([-m3, -3 * m2, zero, one, zero])
    fourth = np.array([-m4, -4 * m3, zero, zero, one])
    return {
        "mean": np.array([zero, one, zero, zero, zero]),
        "variance": second * n / (n - 1),
        "skewness": (third - 1.5 * m3 / m2 * second) / m2**1.5,
        "kurtosis": (fourth - 2 * m4 / m2 * second) / m2**2,
    }


@inline
def _shift(row: Any, start: int, stride: int, d: float) -> None:
    """Turn sums of the powers of y into those of y + d."""
    for low in range(4):
        for k in range(4, low, -1):
            row[start + k * stride] += d * row[start + (k - 1) * stride]


@kernel
def _move(row: Any, origin: float) -> None:
    d, row[0] = row[0] - origin, origin
    _shift(row, _SUMS, 1, d)
    if len(row) > _PRODUCTS:
        for k in range(5):
            _shift(row, _PRODUCTS + 5 * k, 1, d)
        for k in range(5):
            _shift(row, _PRODUCTS + k, 5, d)


@kernel
def _update(rows: Any, values: Any, weights: Any) -> bool:
    """Returns whether a value was infinite."""
    for j in range(len(rows)):
        row = rows[j]
        for sample in range(len(values)):
            origin, u0, u1, u2, u3, u4 = row[0], 0.0, 0.0, 0.0, 0.0, 0.0
            for member in range(values.shape[1]):
                x = np.float64(values[sample, member, j])
                if not math.isfinite(x):
                    if x == x:
                        return True
                    continue
                if u0 + row[1] == 0:  # An origin among the values keeps a large mean out.
                    origin = x
                d = x - origin
                s = d * d
                if len(weights) > 1:
                    w = weights[member % len(weights)]
                    u0, u1, u2, u3, u4 = (
                        u0 + w,
                        u1 + w * d,
                        u2 + w * s,
                        u3 + w * s * d,
                        u4 + w * s * s,
                    )
                else:
                    u0, u1, u2, u3, u4 = u0 + 1, u1 + d, u2 + s, u3 + s * d, u4 + s * s
            u = (u0, u1, u2, u3, u4)
            row[0] = origin
            row[1] += u0 > 0
            for a in range(5):
                row[_SUMS + a] += u[a]
                if len(row) > _PRODUCTS:
                    for b in range(5):
                        row[_PRODUCTS + 5 * a + b] += u[a] * u[b]
    return False


@kernel
def _merge(rows: Any, others: Any) -> None:
    for j in range(len(rows)):
        if others[j, 1] > 0:
            _move(rows[j], others[j, 0])
            for k in range(1, rows.shape[1]):
                rows[j, k] += others[j, k]


@kernel
def _centre(rows: Any) -> None:
    for row in rows:
        if row[1] > 0:
            _move(row, row[0] + row[_SUMS + 1] / row[_SUMS])
