"""Variograms in the form that a model is fitted to: a few thousand lags, each with a weight.

Lags are kept densely near zero and ever more sparsely further out, and every doubling of the
distance gets about the same weight. Otherwise the many long lags, which say little and say it
together, would outvote the short ones.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from fieldmill_engine.estimators.base import Additive, Centre, filled, refuse_infinite, widened
from fieldmill_engine.numerics.arrays import Array

MANY_SAMPLES = 10
"""From so many samples on, the spread at a point says what the variance is."""

_ALL_PAIRS = 400
_NEIGHBOURS = 12
_MOST_CENTRES = 20_000
_CELLS = {1: 32, 2: 8, 3: 4, 4: 2}  # Along one axis, for each doubling of the distance.
_BLOCK = 2**21


@dataclass(frozen=True)
class Cloud:
    """`lags` has a row for each axis, and a column for each of the `semivariances`."""

    lags: Array
    semivariances: Array
    weights: Array
    mean: float
    variance: float
    independent: bool
    """Whether `variance` comes from many samples, so that it is also the variogram's sill."""


def thin(variogram: Array, pairs: Array) -> tuple[Array, Array, Array]:
    """The lags in steps, values and weights to keep of a variogram with lag 0 in its middle."""
    reach, cells = np.array(variogram.shape) // 2, _CELLS[variogram.ndim]
    rings = []
    for stride in 2 ** np.arange(max(math.ceil(math.log2(reach.max() / cells)), 1)):
        sides = [np.arange(-n, n + 1) * stride for n in np.minimum(reach // stride, 2 * cells)]
        lags = np.reshape(np.meshgrid(*sides, indexing="ij"), (len(sides), -1))
        lags = lags[:, lags.shape[1] // 2 + 1 :]  # One of ξ and −ξ.
        lags = lags[:, np.abs(lags).max(0) > (stride * cells if stride > 1 else 0)]
        rings.append(lags)
    lags = np.concatenate(rings, axis=1)
    counts = pairs[*(lags + reach[:, None])]
    lags, counts = lags[:, counts > 0], counts[counts > 0]
    doublings = np.floor(np.log2(np.abs(lags).max(0))).astype(int)
    weights = counts / np.bincount(doublings)[doublings] / 2.0 ** (doublings / 2)
    return lags, variogram[*(lags + reach[:, None])], weights


def choose_pairs(points: Array, longest: float) -> tuple[Array, Array, Array]:
    """The two ends and the weight of pairs no further apart than `longest` of the diagonal.

    Few points give all their pairs. Many give their nearest neighbours, and then those within a
    quarter of them, and so on, which costs N log N.
    """
    unit = _normalized(points)
    kept = np.lexsort(np.round(unit, 9))  # So that the order of the rows plays no part.
    kept = kept[np.argsort(np.arange(len(kept)) * (math.sqrt(5) - 1) / 2 % 1)]
    found = []
    while True:
        if last := len(kept) <= _ALL_PAIRS:
            centres, (a, b) = len(kept) / 2, np.triu_indices(len(kept), 1)
        else:
            centres = min(len(kept), _MOST_CENTRES)
            near = KDTree(unit.T[kept]).query(unit.T[kept[:centres]], _NEIGHBOURS + 1)[1]
            a, b = np.repeat(np.arange(centres), _NEIGHBOURS + 1), near.ravel()
            a, b = a[a != b], b[a != b]
        a, b = kept[a], kept[b]
        distances = np.linalg.norm(unit[:, a] - unit[:, b], axis=0)
        nearer = np.searchsorted(np.sort(distances), distances * (1 + 1e-6)) / centres
        weights = len(kept) ** 0.25 / centres / (1 + nearer) ** 1.25
        inside = distances <= longest * math.sqrt(len(points))
        found.append((a[inside], b[inside], weights[inside]))
        if last:
            first, second, weights = map(np.concatenate, zip(*found, strict=True))
            return first, second, weights
        kept = kept[: len(kept) // 4]


@dataclass
class PairDifferences(Additive):
    """Over the instants and realizations that both points of each pair have."""

    points: Array
    first: Array
    second: Array
    centre: Centre

    def update(self, batch: Array) -> None:
        refuse_infinite(batch)
        rows = widened(batch).reshape(-1, self.points.shape[1]) - self.centre.value
        self.add("own", _power_sums(rows))
        step = max(_BLOCK // len(self.first), 1)
        for start in range(0, len(rows), step):
            block = rows[start : start + step]
            self.add("paired", _power_sums(block[:, self.first] - block[:, self.second]))

    def result(self) -> dict[str, Array]:
        """With many samples each point is taken about its own mean, as in Eq. 5.13a."""
        (count, total, squares), (n, gaps, gap_squares) = self.sums["own"], self.sums["paired"]
        everything = max(count.sum(), 1)
        independent = bool(count.any() and np.median(count[count > 0]) >= MANY_SAMPLES)
        if independent:
            squares, count = squares - total**2 / count.clip(1), (count - 1).clip(0)
            gap_squares, n = gap_squares - gaps**2 / n.clip(1), (n - 1).clip(0)
            variance = squares.sum() / count.sum()
        else:
            variance = (squares.sum() - total.sum() ** 2 / everything) / max(everything - 1, 1)
        return {
            "semivariances": gap_squares.clip(0) / n.clip(1) / 2,
            "counts": n,
            "mean": self.centre.value + total.sum() / everything,
            "variance": variance,
            "independent": np.array(independent),
        }


def gather(points: Array, lags: Array, values: Array, weights: Array) -> tuple[Array, Array, Array]:
    """Average lags of nearly the same direction and length."""
    lags, values, weights = lags[:, weights > 0], values[weights > 0], weights[weights > 0]
    unit = lags / _extents(points)
    # Irrational factors keep the lags of points on a lattice off the borders between cells.
    signs = np.where(np.sqrt([2, 3, 5, 7])[: len(lags)] @ unit < 0, -1, 1)
    unit = unit * signs * (math.pi / 3)
    doublings = np.frexp(np.abs(unit).max(0, initial=0))[1]
    cells = np.rint(np.ldexp(unit, -doublings) * 2 * _CELLS[len(lags)])
    index = np.unique(np.vstack([doublings, cells]), axis=1, return_inverse=True)[1].ravel()
    totals = np.bincount(index, weights)
    means = [np.bincount(index, weights * row) / totals for row in (*(lags * signs), values)]
    return np.array(means[:-1]), means[-1], totals


def _extents(points: Array) -> Array:
    return np.asarray(np.ptp(points, axis=1, keepdims=True))


def _normalized(points: Array) -> Array:
    """Nearly in the unit cube. A slight warp parts distances that would tie on a lattice."""
    unit = (points - points.min(1, keepdims=True)) / _extents(points)
    return np.asarray(
        unit * (1 + 1e-3 * np.sqrt([[2], [3], [5], [7]])[: len(points)]) + 1e-3 * unit**2
    )


def _power_sums(rows: Array) -> Array:
    values, known = filled(rows)
    return np.array([known.sum(0), values.sum(0), np.square(values).sum(0)])
