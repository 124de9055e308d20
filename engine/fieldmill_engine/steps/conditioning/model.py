"""The model's own covariance between any observations, which no method has touched."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from fieldmill_engine.covariance.target import Multivariate
from fieldmill_engine.numerics.arrays import Array
from fieldmill_engine.steps.conditioning import anywhere, places
from fieldmill_engine.steps.conditioning.data import Data
from fieldmill_engine.steps.conditioning.priors import ByLags

PIECE = 2**16
_MOST_PAIRS = 2**25  # From here on, the means over boxes of nodes are convolved.


class ModelCovariance:
    def __init__(self, system: Multivariate) -> None:
        self.system, self.domain, self.count = system, system.domain, len(system.targets)
        self.variances = np.array(system.variances)
        ndim = self.domain.ndim
        self._functions = {p: anywhere.function_of(e, ndim) for p, e in system.entries.items()}
        self.has_formula = all(anywhere.has_formula(e, ndim) for e in system.entries.values())

    def at(self, j: int, first: Sequence[Array], k: int, second: Sequence[Array]) -> Array:
        """Of field j at some places with field k at others: an array for each axis of both."""
        if j < k:
            return self.at(k, second, j, first)
        lags = places.lags(self.domain, first, second)
        if function := self._functions.get((j, k)):
            return function(lags).real
        return np.zeros(np.broadcast_shapes(*map(np.shape, lags)))

    def points(self, fields: Array, first: Array, others: Array, second: Array) -> Array:
        """The matrix between two lists of points, each with the field that it is of."""
        if self.count == 1:
            return self.at(0, [*first.T[..., None]], 0, [*second.T])
        out = np.empty((len(first), len(second)))
        for j in np.unique(fields):
            for k in np.unique(others):
                rows, columns = fields == j, others == k
                part = self.at(j, [*first[rows].T[..., None]], k, [*second[columns].T])
                out[np.ix_(rows, columns)] = part
        return out

    def between(self, first: Data, second: Data) -> Array:
        are_boxes = self.domain.regular and not (first.are_points and second.are_points)
        a, b = first.on_nodes, second.on_nodes
        if not (are_boxes and first.counts[a].sum() * second.counts[b].sum() > _MOST_PAIRS):
            return self._summed(first, second)
        out, size = np.empty((len(first), len(second))), self.domain.size
        sums = (each.of_nodes(size, self.count) for each in (first[a], second[b]))
        out[np.ix_(a, b)] = self.by_lags().between(*sums)
        out[np.ix_(a, ~b)] = self._summed(first[a], second[~b])
        out[~a] = self._summed(first[~a], second)
        return out

    def by_lags(self) -> ByLags:
        """On a grid, as a convolution."""
        entries = self.system.entries.items()
        return ByLags.of_covariances(self.system, ((p, each.covariance) for p, each in entries))

    def scaled(self, where: Array) -> Array:
        """Cartesian coordinates in which the first field's correlation falls alike on each axis."""
        return np.asarray(self.domain.embedded(where.T).T / self._ranges)

    def _summed(self, first: Data, second: Data) -> Array:
        out, step = np.zeros((len(first), len(second))), max(PIECE // max(len(second.shares), 1), 1)
        owners = np.repeat(np.arange(len(first)), first.counts)
        for start in range(0, len(owners) if len(second) else 0, step):
            rows = slice(start, start + step)
            part = self.points(
                first.point_fields[rows], first.places[rows], second.point_fields, second.places
            )
            if not second.are_points:
                part = np.add.reduceat(part * second.shares, second.means.indptr[:-1], axis=1)
            if first.are_points:
                out[rows] = part
            else:
                np.add.at(out, owners[rows], first.shares[rows, None] * part)
        return out

    @cached_property
    def _ranges(self) -> Array:
        domain = self.domain
        start = places.of_nodes(domain, np.array([domain.size // 3]))[0].astype(float)
        spans = np.subtract(domain.shape, 1) if domain.regular else np.ptp(domain.bounds, axis=1)
        moves = []
        for way, span in zip(np.eye(domain.ndim), spans, strict=True):
            steps = span * np.geomspace(1e-6, 0.5, 100)
            steps = np.ceil(steps) if domain.regular and not self.has_formula else steps
            found = self.at(0, [*(start + steps[:, None] * way).T], 0, [*start[:, None]])
            top = found[0] if self.has_formula else self.variances[0]  # Less any nugget.
            far = int(np.argmax(np.r_[found[:-1] < 0.7 * top, True]))
            ends = domain.embedded(np.c_[start, start + steps[far] * way])
            lost = max(1 - found[far] / top, 1e-3) if top > 0 else 1
            moves.append(np.linalg.norm(move := ends[:, 1] - ends[:, 0]) / lost * (move != 0))
        ranges = np.max(moves, axis=0)
        # Rounded, so that every machine finds the same neighbours.
        return np.array([float(f"{each or ranges.max() or 1:.3g}") for each in ranges])
