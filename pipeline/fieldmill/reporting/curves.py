"""What the report plots: estimates with confidence bands, and their targets. Arrays only.

Each realization gives one whole curve. Realizations are independent, so the scatter of those curves
gives a band that allows for any correlation within the field.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy import fft, sparse, special

from fieldmill.verification import bands
from fieldmill.verification.geometry import Patch, Scattered
from fieldmill_engine.numerics.arrays import Array

CONFIDENCE = 0.95

_CLASSES = 100
_DISTANCES = 24
_BINS = 60


@dataclass(frozen=True)
class Curve:
    x: Array
    estimate: Array
    margin: Array | None
    """Half the band's width, for each part if complex. One realization gives none."""
    target: Array | None = None
    certified: Array | None = None
    """What the synthesis delivers, where that is known exactly."""
    logarithmic: bool = field(default=False, kw_only=True)
    """Of a histogram: its bins are even in log x, and its density is per decade."""


class Average:
    """Of rows, one for each realization."""

    def __init__(self) -> None:
        self._count = 0
        self._sum = self._squares = np.zeros(())

    def update(self, rows: Array) -> None:
        self._count += len(rows)
        self._sum = self._sum + rows.sum(axis=0)
        self._squares = self._squares + _by_part(np.square, rows).sum(axis=0)

    def result(self) -> tuple[Array, Array | None]:
        count, mean = self._count, self._sum / self._count
        if count < 2:
            return mean, None
        spread = self._squares / count - _by_part(np.square, mean)
        errors = _by_part(lambda part: np.sqrt(np.maximum(part, 0) / (count - 1)), spread)
        return mean, errors * special.stdtrit(count - 1, (1 + CONFIDENCE) / 2)


def _by_part(function: Callable[[Array], Array], values: Array) -> Array:
    if values.dtype.kind == "c":
        return np.asarray(function(values.real) + 1j * function(values.imag))
    return np.asarray(function(values))


def line(covariance: Array | None, *axes: int) -> Array | None:
    """Of a covariance over all lags, those that are zero on every other axis."""
    if covariance is None:
        return None
    index = (slice(None) if a in axes else m // 2 for a, m in enumerate(covariance.shape))
    return covariance[*index]


class LagProducts:
    """The mean of a(x + ξ) conj b(x) at every lag along some axes, without wrap-around."""

    def __init__(self, patch: Patch, *axes: int) -> None:
        self.axes, self._patch, self._average = axes, patch, Average()

    def update(self, first: Array, second: Array) -> None:
        axes, lags = [a + 1 for a in self.axes], [self._patch.lags[a] for a in self.axes]
        sizes = [fft.next_fast_len(len(each), real=True) for each in lags]
        real = first.dtype.kind == "f"
        forward, inverse = (fft.rfftn, fft.irfftn) if real else (fft.fftn, fft.ifftn)
        modes = forward(first, sizes, axes)
        modes *= (modes if second is first else forward(second, sizes, axes)).conj()
        others = tuple(a for a in range(1, first.ndim) if a not in axes)
        sums = inverse(modes.mean(axis=others), sizes, range(1, len(axes) + 1))
        pairs = math.prod(np.ix_(*(each[-1] + 1 - np.abs(each) for each in lags)))
        self._average.update(sums[:, *np.ix_(*lags)] / pairs)

    def curve(self, target: Array | None, certified: Array | None = None) -> Curve:
        """Its `x` counts steps along the last of the axes."""
        known = (line(each, *self.axes) for each in (target, certified))
        return Curve(self._patch.lags[self.axes[-1]], *self._average.result(), *known)


class DistanceProducts:
    """The mean of a(x) conj b(y) over the pairs in each class of distance, or of time lag.

    The one is taken within each instant, and the other at each place.
    """

    def __init__(self, points: Scattered, in_time: bool) -> None:
        places, timed = points.domain.embedded(points.places), "time" in points.domain.axes
        apart = (
            np.sqrt(((rows[:, :, None] - rows[:, None]) ** 2).sum(axis=0)).ravel()
            for rows in np.split(places, [timed])
        )
        distances, other = [*apart][:: 1 if in_time else -1]
        self._pairs = np.unravel_index(np.flatnonzero(other == 0), (places.shape[1],) * 2)
        distances = distances[other == 0]
        # Narrow classes at short distances, where the covariance changes.
        classes = np.ceil(_DISTANCES * np.sqrt(distances / (distances.max() or 1)))
        self._means = _averaging(classes)
        self._x, self._average = self._means @ distances, Average()

    def update(self, first: Array, second: Array) -> None:
        a, b = self._pairs
        pairs = zip(first, second, strict=True)
        self._average.update(
            np.array([self._means @ (f.take(a) * g.take(b).conj()) for f, g in pairs])
        )

    def curve(self, target: Array | None, certified: Array | None = None) -> Curve:
        expected = None if target is None else self._means @ target[self._pairs]
        return Curve(self._x, *self._average.result(), expected)


class AxisSpectrum:
    """The two-sided spectral density along one axis, integrated over the others."""

    def __init__(self, patch: Patch, axis: int, spacing: float, wraps: bool, signed: bool) -> None:
        size = patch.shape[axis]
        self.axis, self._average = axis, Average()
        self._taper = np.full(size, 1 / size) if wraps else bands.taper(size)
        step, modes = 2 * math.pi / (size * spacing), np.rint(fft.fftfreq(size) * size)
        classes = np.rint(_CLASSES * np.log(np.maximum(np.abs(modes), 1)) / math.log(size))
        if signed:
            classes = np.rint(modes / max(size / (2 * _CLASSES), 1))
        means = _averaging(np.where(signed | (modes != 0), classes, -1))[int(not signed) :]
        self._x, self._density = means @ (modes if signed else np.abs(modes)) * step, means / step

    def update(self, batch: Array) -> None:
        modes = fft.fft(np.moveaxis(batch, self.axis + 1, -1) * self._taper)
        power = (np.abs(modes) ** 2).reshape(len(batch), -1, len(self._taper)).mean(axis=1)
        self._average.update((self._density @ power.T).T)

    def curve(self, target: Array | None, certified: Array | None = None) -> Curve:
        """The targets are seen through the same taper, so that they leak as the estimate does."""
        known = (
            None if each is None else self._density @ bands.expected_power(each, [self._taper])
            for each in (line(target, self.axis), line(certified, self.axis))
        )
        return Curve(self._x, *self._average.result(), *known)


def needs_log_scale(values: Array) -> bool:
    """Whether they are positive, with a tail so long that a linear scale shows little else."""
    low, median, high = np.quantile(values, [0.002, 0.5, 0.998]).astype(float)
    positive = values.min() >= 0 and (values == 0).mean() < 0.1
    return bool(positive and low < median and high - median > 5 * (median - low))


def histogram(rows: Array, expected: Array | None) -> tuple[Curve, bool]:
    """Of a row of values for each realization, beside that of values as they should be.

    Also whether there are so few different values that it gives the share of each, not a density.
    """
    pooled = (rows if expected is None else expected).ravel()
    x = np.unique(np.r_[rows.ravel(), pooled].astype(rows.dtype)).astype(float)
    logarithmic = False
    if discrete := len(x) <= _BINS and len(pooled) > 64 * len(x):
        edges, widths = np.r_[-np.inf, (x[1:] + x[:-1]) / 2, np.inf], np.ones(len(x))
    else:
        both = [np.quantile(each, [1e-3, 1 - 1e-3]).astype(float) for each in (rows, pooled)]
        bins = min(max(round(2 * rows.size ** (1 / 3)), 5), _BINS)
        logarithmic = needs_log_scale(pooled) and bool(np.min(both) > 0)
        edges = np.histogram_bin_edges(np.ravel(np.log10(both) if logarithmic else both), bins)
        x, widths = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
        x, edges = (10**x, 10**edges) if logarithmic else (x, edges)

    def shares(values: Array) -> Array:
        return np.asarray(np.histogram(values, edges)[0] / (values.size * widths))

    average = Average()
    average.update(np.array([shares(row) for row in rows]))
    target = None if expected is None else shares(expected)
    return Curve(x, *average.result(), target, logarithmic=logarithmic), discrete


def _averaging(classes: Array) -> sparse.csr_array:
    """The matrix that takes the mean over each class, in ascending order."""
    _, member, counts = np.unique(classes, return_inverse=True, return_counts=True)
    return sparse.csr_array((1 / counts[member], (member, np.arange(len(member)))))
