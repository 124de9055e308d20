"""Conditioning by Matheron's rule: add the kriging of what a realization misses of the data.

The covariance is the lattice's own, so the result is the exact conditional law of the field that
was certified, and the kriging of a whole grid is one convolution.
"""

import math
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csgraph

from fieldmill_engine.covariance.target import Target
from fieldmill_engine.numerics import memory_budget
from fieldmill_engine.numerics.arrays import Array, Shape
from fieldmill_engine.numerics.convolution import Convolution
from fieldmill_engine.steps.conditioning import stencils
from fieldmill_engine.steps.conditioning.dense_kriging import JITTER, SYSTEM, Data, cholesky
from fieldmill_engine.steps.conditioning.sums import LagTable, Stencils

_SINGLE_WEIGHTS = 1e3  # The norm of standardized weights up to which float32 can convolve them.
_LINKED = 1e-2  # The correlation from which the own parts of two points are drawn together.


class Kriging:
    """The solved system of one field. Threads may share it.

    `power` holds the weights of the half lattice. Observations on nodes come first in `data`, and
    `aim` is the covariance error to aim for between nodes.
    """

    def __init__(
        self,
        target: Target,
        lattice: Shape,
        power: Array,
        data: Data,
        aim: float,
        dtype: np.dtype[Any],
    ) -> None:
        self._lattice, self._data = lattice, data
        count, size = int(data.on_nodes.sum()), math.sqrt(target.variance)
        self._groups = [Stencils.on_nodes(data.places[:count])] if count else []
        noise = sparse.diags_array(data.error_variances, format="csr")
        if count < len(data.places):
            self._groups.append(stencils.around(target, data.places[count:], aim))
            rows, columns, own = stencils.own_parts(target, data.places[count:], self._groups[-1])
            noise = noise + sparse.csr_array((own, (rows + count, columns + count)), noise.shape)

        memory_budget.reserve(SYSTEM, *self._bytes())
        nodes = np.concatenate([each.nodes(target.grid).ravel() for each in self._groups])
        self._nodes, columns = np.unique(nodes, return_inverse=True)
        widths = np.concatenate(
            [[0], *([each.weights.shape[1]] * len(each) for each in self._groups)]
        )
        weights = np.concatenate([each.weights.ravel() for each in self._groups])
        self._sums = sparse.csr_array((weights, columns, widths.cumsum()))
        self._spread = self._sums.T

        matrix = self._matrix(self._table(power))
        self._noise = _add_noise(matrix, noise)
        lower = cholesky(matrix, JITTER * target.variance)
        self._packed = linalg.lapack.dtrttp(lower.T, "U")[0]
        del matrix, lower

        fixed = self._solve(data.values)
        # Signs with no pattern stand in for the whitened misfit of a realization.
        random = self._half_solve(np.sign(np.cos(np.arange(len(fixed)) ** 2)), transposed=False)
        rough = size * math.hypot(np.linalg.norm(fixed), np.linalg.norm(random)) > _SINGLE_WEIGHTS
        rough |= power.min() < 0  # Then large weights cancel.
        # Standardized, so that no product leaves the range of float32.
        self._size, scaled = size, (power / size).astype(float if rough else dtype)
        scaled[np.abs(scaled) < 1e-20 * size] = 0  # Subnormal numbers are slow.
        # The weights are held twice, beside the modes of one convolution.
        held = (1 + target.grid.shape[0] / lattice[0]) * 2 * scaled.nbytes
        memory_budget.reserve(SYSTEM, power.nbytes + 3 * scaled.nbytes, int(held))
        self._convolution = Convolution(target.grid.shape, lattice, scaled, self._nodes)

    @property
    def draws(self) -> int:
        """How many standard normal numbers `condition` needs."""
        return len(self._data.values) if self._noise.nnz else 0

    def condition(self, field: Array, normals: Array) -> None:
        """Turn an unconditional realization into a conditional one, in place."""
        misfit = self._data.values - self._sums @ field.reshape(-1)[self._nodes].astype(float)
        if self.draws:
            misfit -= self._noise @ normals
        self._convolution.add(self._spread @ (self._solve(misfit) * self._size), field)

    def moments(self, power: Array, nodes: Array) -> tuple[Array, Array]:
        """The mean and covariance matrix that conditioned realizations have at these nodes."""
        table, probes = self._table(power), Stencils.on_nodes(nodes)
        factor = np.empty((len(nodes), len(self._data.values)))
        for rows, group in self._spans():
            table.fill(factor[:, rows], probes, group)
        mean = factor @ self._solve(self._data.values)
        for row in factor:
            row[:] = self._half_solve(row, transposed=True)
        prior = table.fill(np.empty((len(nodes), len(nodes))), probes, probes)
        return mean, prior - factor @ factor.T

    def _bytes(self) -> tuple[int, int]:
        """The peak while the system is solved, and what stays of it."""
        pairs, sums = len(self._data.values) ** 2, sum(each.weights.size for each in self._groups)
        sizes = zip(self._lattice, self._groups[-1].shape, strict=True)
        table = 8 * math.prod(m + 2 * width for m, width in sizes)
        return max(2 * table, table + 13 * pairs) + 80 * sums, 4 * pairs + 40 * sums

    def _table(self, power: Array) -> LagTable:
        return LagTable.of_weights(power, self._lattice, self._groups[-1].shape)

    def _spans(self) -> list[tuple[slice, Stencils]]:
        ends = np.cumsum([len(group) for group in self._groups])
        return [(slice(end - len(g), end), g) for end, g in zip(ends, self._groups, strict=True)]

    def _matrix(self, table: LagTable) -> Array:
        matrix, spans = np.zeros((len(self._data.values),) * 2), self._spans()
        for j, (rows, first) in enumerate(spans):
            for columns, second in spans[: j + 1]:
                table.fill(matrix[rows, columns], first, second, lower=first is second)
        return matrix

    def _solve(self, right: Array) -> Array:
        return self._half_solve(self._half_solve(right, transposed=True), transposed=False)

    def _half_solve(self, right: Array, transposed: bool) -> Array:
        return np.asarray(linalg.blas.dtpsv(len(right), self._packed, right, trans=transposed))


def _add_noise(matrix: Array, lower: Any) -> Any:
    """Add the covariance of what the data hold beyond their sums, and return its square root.

    Points fall into clusters that are nearly uncorrelated. A symmetric root is the same on every
    machine, and can leave out the slightly negative eigenvalues that the screening leaves.
    """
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
        if len(members) == 1:
            root = sizes[members, None]
        else:
            values, vectors = linalg.eigh(lower[members][:, members].toarray(), overwrite_a=True)
            vectors *= np.maximum(values, 0) ** 0.25
            root = vectors @ vectors.T
        matrix[np.ix_(members, members)] += root @ root
        roots.append(sparse.coo_array(root))
    back = np.argsort(order)
    return sparse.block_diag(roots, "csr")[back][:, back]
