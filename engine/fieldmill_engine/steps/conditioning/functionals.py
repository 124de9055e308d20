"""What a realization would have given for the data: Hf + Rz, with z standard normal numbers.

H sums nodes. Rz is the rest: errors, and what the nodes leave open of the places between them.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csgraph

from fieldmill_engine.numerics import memory_budget
from fieldmill_engine.numerics.arrays import Array
from fieldmill_engine.steps.conditioning import places, regression, stencils
from fieldmill_engine.steps.conditioning.data import SYSTEM, Data
from fieldmill_engine.steps.conditioning.model import ModelCovariance
from fieldmill_engine.steps.conditioning.priors import ByLags, Prior
from fieldmill_engine.steps.conditioning.sums import LagTable, Stencils

_LINKED = 1e-2  # The correlation from which the own parts of two points are drawn together.


@dataclass(frozen=True)
class Sums:
    """H, with a column for each node of each field."""

    matrix: Any
    boxed: Array
    """Which rows are weighted sums over a box of a grid's nodes, rather than regressed."""
    boxes: Stencils | None
    groups: tuple[Stencils, ...] = ()
    """All the rows in turn, if all are single nodes or boxes. Their covariance is then cheaper."""

    @classmethod
    def of(cls, model: ModelCovariance, data: Data, aim: float, most: int | None) -> Self:
        """`most` is of the nodes in a box: by default, what a matrix of all the sums allows."""
        domain, on_nodes = model.domain, data.on_nodes
        plain = domain.regular and model.count == 1
        boxed = in_boxes(model, data)
        rest, boxes = ~on_nodes & ~boxed, None
        parts = [data[on_nodes].of_nodes(domain.size, model.count)] * bool(on_nodes.any())
        if boxed.any():
            most = most or stencils.most_nodes(int(boxed.sum()))
            memory_budget.reserve(SYSTEM, 40 * most * int(boxed.sum()))
            where = data[boxed].places
            boxes = stencils.around(model.system.targets[0], where, aim, most)
            nodes = boxes.nodes(model.system.grid)
            starts = np.arange(0, nodes.size + 1, nodes.shape[1], dtype=nodes.dtype)
            entries = boxes.weights.ravel(), nodes.ravel(), starts
            parts.append(sparse.csr_array(entries, (len(boxes), domain.size)))
        if rest.any():
            parts.append(regression.weights(model, data[rest], aim))
        order = np.concatenate([np.flatnonzero(each) for each in (on_nodes, boxed, rest)])
        matrix, groups = sparse.vstack(parts, "csr")[np.argsort(order)], tuple[Stencils, ...]()
        if plain and data.are_points and not rest.any() and (np.diff(order) == 1).all():
            groups = tuple(filter(None, (Stencils.on_nodes(data.places[on_nodes]), boxes)))
        return cls(matrix, boxed, boxes, groups)

    def with_nodes(self, prior: Prior, nodes: Data) -> tuple[Array, Array]:
        """The covariance of some nodes with the sums, and with each other."""
        if not self.groups:
            own = nodes.of_nodes(self.matrix.shape[1] // prior.shape[0], prior.shape[0])
            both = prior.between(own, sparse.vstack([self.matrix, own], "csr"))
            return both[:, : -len(nodes)], both[:, -len(nodes) :]
        table, probes = self._table(prior), Stencils.on_nodes(nodes.places)
        cross = np.empty((len(nodes), self.matrix.shape[0]))
        for rows, group in self._spans():
            table.fill(cross[:, rows], probes, group)
        return cross, table.fill(np.empty((len(nodes),) * 2), probes, probes)

    def covariance(self, prior: Prior) -> Array:
        """HCHᵀ, on and below its diagonal at least."""
        pairs = self.matrix.shape[0] ** 2
        if not self.groups:
            memory_budget.reserve(SYSTEM, 24 * pairs)
            return np.ascontiguousarray(prior.between(self.matrix, self.matrix))
        table, spans = self._table(prior, 13 * pairs), self._spans()
        matrix = np.zeros((self.matrix.shape[0],) * 2)
        for j, (rows, first) in enumerate(spans):
            for columns, second in spans[: j + 1]:
                table.fill(matrix[rows, columns], first, second, lower=first is second)
        return matrix

    def __getitem__(self, rows: Array) -> "Sums":
        """`rows` ascend."""
        boxed, spans = self.boxed[rows], self._spans()
        boxes = self.boxes and self.boxes[self.boxed.cumsum()[rows[boxed]] - 1]
        groups = (g[rows[(rows >= s.start) & (rows < s.stop)] - s.start] for s, g in spans)
        return Sums(self.matrix[rows], boxed, boxes, tuple(filter(None, groups)))

    def _table(self, prior: Prior, beside: int = 0) -> LagTable:
        assert isinstance(prior, ByLags)
        widest = self.groups[-1].shape
        size = 8 * int(np.prod(np.add(prior.lattice, 2 * np.array(widest))))
        memory_budget.reserve(SYSTEM, max(2 * size, size + beside) + 40 * self.matrix.nnz)
        return LagTable.of_weights(prior.spectra[0, 0], prior.lattice, widest)

    def _spans(self) -> list[tuple[slice, Stencils]]:
        ends = np.cumsum([len(group) for group in self.groups])
        return [(slice(end - len(g), end), g) for end, g in zip(ends, self.groups, strict=True)]


def in_boxes(model: ModelCovariance, data: Data) -> Array:
    """Which observations are taken as sums over boxes of nodes, which is the cheap way."""
    plain = model.domain.regular and model.count == 1 and model.has_formula
    within = data.means @ places.outside(model.domain, data.places).any(axis=1) == 0
    return np.asarray(~data.on_nodes & within & (data.counts == 1) & plain)


def add_rest(matrix: Array, model: ModelCovariance, data: Data, sums: Sums) -> Any:
    """Turn HCHᵀ into the covariance of the data, and return R."""
    errors = sparse.diags_array(data.error_variances, format="csr")
    if sums.groups and sums.boxes:
        first = len(data) - len(sums.boxes)
        target = model.system.targets[0]
        rows, columns, own = stencils.own_parts(target, data.places[first:], sums.boxes)
        errors = errors + sparse.csr_array((own, (rows + first, columns + first)), errors.shape)
    if sums.groups or data.on_nodes.all():
        return _add_clusters(matrix, errors)
    (between,) = np.nonzero(~data.on_nodes)
    root = left_open(model, data[between], matrix[np.ix_(between, between)])
    matrix[np.ix_(between, between)] += root @ root.T
    exact = np.where(data.on_nodes, data.error_variances, 0)
    matrix[np.diag_indices(len(data))] += exact
    return placed(root, between, len(data)) + sparse.diags_array(np.sqrt(exact))


def left_open(model: ModelCovariance, data: Data, explained: Array) -> Array:
    """A root of the data's covariance with their errors, less what their sums have."""
    memory_budget.reserve(SYSTEM, 56 * len(data) ** 2, 12 * len(data) ** 2)
    sizes = np.sqrt(model.variances[data.fields])
    rest = model.between(data, data) - explained + np.diag(data.error_variances)
    return np.asarray(sizes[:, None] * _root(rest / sizes / sizes[:, None]))


def placed(block: Array, rows: Array, size: int) -> Any:
    """A sparse square matrix that is `block` on these rows and columns."""
    counts = np.zeros(size, int)
    counts[rows] = len(rows)
    entries = block.ravel(), np.tile(rows.astype(np.int32), len(rows)), np.r_[0, counts.cumsum()]
    return sparse.csr_array(entries, (size, size))


def _root(lower: Array) -> Array:
    """A symmetric root is the same on every machine, and leaves out negative eigenvalues."""
    values, vectors = linalg.eigh(lower, overwrite_a=True)
    vectors *= np.maximum(values, 0) ** 0.25
    return np.asarray(vectors @ vectors.T)


def _add_clusters(matrix: Array, lower: Any) -> Any:
    """Add a covariance whose points fall into nearly uncorrelated clusters, and return its root."""
    sizes, entries = np.sqrt(np.maximum(lower.diagonal(), 0)), lower.tocoo()
    linked = np.abs(entries.data) > _LINKED * sizes[entries.row] * sizes[entries.col]
    links = sparse.coo_array(
        (linked[linked], (entries.row[linked], entries.col[linked])), lower.shape
    )
    labels = csgraph.connected_components(links, directed=False)[1]
    order, counts = np.argsort(labels, kind="stable"), np.bincount(labels)
    memory_budget.reserve(SYSTEM, matrix.nbytes + 100 * int(counts.max()) ** 2)
    roots = []
    for members in np.split(order, counts.cumsum()[:-1]):
        alone = len(members) == 1
        root = sizes[members, None] if alone else _root(lower[members][:, members].toarray())
        matrix[np.ix_(members, members)] += root @ root
        roots.append(sparse.coo_array(root))
    back = np.argsort(order)
    return sparse.block_diag(roots, "csr")[back][:, back]
