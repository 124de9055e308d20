"""Observations as linear functionals: each is a weighted mean of one Gaussian field at points."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import linalg, sparse

from fieldmill_engine.domains.base import Domain
from fieldmill_engine.numerics.arrays import Array
from fieldmill_engine.steps.conditioning import places

SYSTEM = ("the kriging system", "thin the observations")
MOST_DIRECT = 10_000
"""Up to so many observations, their covariance matrix is factored."""

_OF_POINTS = ("places", "nodes", "shares")


@dataclass(frozen=True)
class Data:
    """Of Gaussian fields of zero mean. The points of one observation follow each other."""

    places: Array
    """A row for each point: in steps on a grid, and otherwise in coordinates."""
    nodes: Array
    """The flat index of the node that each point lies on, or −1."""
    shares: Array
    """The weight of each point in its observation."""
    counts: Array
    """From here on, for each observation. This is its number of points."""
    fields: Array
    values: Array
    error_variances: Array
    lower: Array
    upper: Array
    """Both are the value, unless only they are known."""
    drift: Array
    """A column for each term of the unknown means."""
    keys: Array
    rows: Array
    """The config's key and the row that it came from."""

    @classmethod
    def at_nodes(cls, domain: Domain, nodes: Array, of: Array) -> Self:
        """The values `of` these fields at these nodes, as functionals alone."""
        ones, zeros = np.ones(len(nodes), int), np.zeros(len(nodes))
        where, drift = places.of_nodes(domain, nodes), np.zeros((len(nodes), 0))
        return cls(where, nodes, 1.0 * ones, ones, of, zeros, zeros, zeros, zeros, drift, of, of)

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        """Those of several fields, each of which has its own unknown mean."""
        names = [each.name for each in fields(cls) if each.name != "drift"]
        found = {name: np.concatenate([getattr(each, name) for each in parts]) for name in names}
        return cls(**found, drift=linalg.block_diag(*(each.drift for each in parts)))

    def __len__(self) -> int:
        return len(self.counts)

    def __getitem__(self, rows: Any) -> Self:
        points = self.means[rows].indices
        picks = ((f.name, points if f.name in _OF_POINTS else rows) for f in fields(self))
        return type(self)(**{name: getattr(self, name)[pick] for name, pick in picks})

    @cached_property
    def means(self) -> Any:
        """The sparse matrix from values at the points to the observations."""
        count, starts = len(self.shares), np.r_[0, self.counts.cumsum()]
        return sparse.csr_array((self.shares, np.arange(count), starts), (len(self), count))

    @property
    def are_points(self) -> bool:
        return len(self.shares) == len(self)

    @cached_property
    def point_fields(self) -> Array:
        return np.repeat(self.fields, self.counts)

    @cached_property
    def on_nodes(self) -> Array:
        """Whether all the points of each are."""
        return np.asarray(self.means @ (self.nodes < 0) == 0)

    @property
    def bounded(self) -> Array:
        return np.asarray(self.lower < self.upper)

    @property
    def pinned(self) -> Array:
        """Which are of one node, and without error."""
        return np.asarray(self.on_nodes & (self.counts == 1) & (self.error_variances == 0))

    def of_nodes(self, size: int, count: int) -> Any:
        """The sparse matrix from `count` fields of this `size` to what lies on their nodes."""
        kept, rows = self.nodes >= 0, np.repeat(np.arange(len(self)), self.counts)
        index = np.int32 if count * size < 2**31 else np.int64
        where = np.array([rows, self.point_fields * size + self.nodes], index)[:, kept]
        return sparse.csr_array((self.shares[kept], (*where,)), (len(self), count * size))

    def label(self, index: Any) -> str:
        return f"{self.keys[index]}: row {self.rows[index] + 1} of the data"


def too_far(label: str, how_many: str) -> str:
    return (
        f"{label} is outside the grid, and so far off that it is correlated with no value "
        f"({how_many}). Check the columns and units of the coordinates against the grid."
    )
