"""The kriging weights of a sequential simulation, and the covariance that they lead to."""

import itertools
import math
from collections.abc import Iterator
from functools import cache, cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.spatial import KDTree

from fieldmill_engine.methods.base import Covariances, Neighbourhood
from fieldmill_engine.methods.irregular import sites
from fieldmill_engine.methods.irregular.backbone import Space
from fieldmill_engine.methods.irregular.pairs import Pairs
from fieldmill_engine.numerics import threads
from fieldmill_engine.numerics.arrays import Array, Shape
from fieldmill_engine.numerics.jit import kernel

_PIECE = 2**15  # Covariances that are evaluated at a time.
_SEARCHED = 2**14  # Sites whose neighbours are sought at a time.
_RIDGE = 1e-12
_REDUNDANT = 1e-5  # A neighbour is dropped if nearer ones leave only this share of it unknown.
_NEGLIGIBLE = 1e-8
_RANKS = (1, 2, 3, 5, 8, 14, 25, 60, 200, 1000)


class Sequence:
    """Each site is kriged from a box of nodes and from the nearest sites that come before it.

    A variable is one field at one site, and is numbered site × fields + field. Weights are computed
    when they are first asked for, since a certificate needs few of them.
    """

    def __init__(self, space: Space, rule: Neighbourhood, dtype: np.dtype[Any]) -> None:
        self.space, self.rule, self.fields = space, rule, len(space.system.targets)
        count, fields = len(space.sites), self.fields
        self._steps, self.order = space.on_lattice(rule), sites.shuffled(count)
        corners = np.floor(self._steps - rule.width / 2 + 1).astype(np.int64)
        box = rule.box
        self.corners, self.box = _flat(corners, rule.nodes), _flat(box, rule.nodes)
        self._to_offsets = np.linalg.inv(rule.frame)
        self._box, self._places = self._to_offsets @ box, space.places
        self._within = self._to_offsets @ (self._steps - corners)

        self.neighbours = np.empty((count, rule.neighbours), np.int32)
        self.of_nodes = np.empty((count, fields, fields * len(self.box)), dtype)
        self.of_neighbours = np.empty((count, fields, rule.neighbours * fields), dtype)
        self.of_noise = np.empty((count, fields, fields), dtype)
        self._known = np.zeros(count, bool)
        self._tree = cache(
            lambda size: KDTree(self._sought[self.order[:size]], balanced_tree=False)
        )

    def complete(self) -> None:
        self._compute(np.arange(len(self.order)))
        self._tree.cache_clear()
        del self._steps, self._places, self._within, self._sought, self._ranks

    @cached_property
    def nugget(self) -> Array:
        """The symmetric root of its matrix."""
        values, vectors = np.linalg.eigh(self.space.nugget)
        return np.asarray(vectors * np.sqrt(values.clip(0)) @ vectors.T)

    def pairs(self, probes: int, backbone: Covariances) -> Iterator[Pairs]:
        """Of some sites, each with ever more distant neighbours and with the next of them."""
        count, fields = len(self.order), self.fields
        chosen = sites.telling(self._steps, probes)
        ranks = [1 + rank for rank in _RANKS if rank < count]
        near = self.order[self._tree(count).query(self._sought[chosen], [1, *ranks])[1]]
        near = np.c_[near, np.roll(chosen, 1)]
        members, place = np.unique(near, return_inverse=True)
        of_nodes, of_noise = self._expanded((members[:, None] * fields + np.arange(fields)).ravel())

        place, everyone = place.reshape(near.shape), np.arange(len(members))
        first = np.r_[np.repeat(place[:, 0], near.shape[1]), everyone]
        second = np.r_[place.ravel(), everyone]
        pairs = list(np.ndindex(fields, fields))
        rows = np.array([(first * fields + j, second * fields + k) for j, k in pairs])
        made = np.array([(of_noise[a] * of_noise[b]).sum(axis=1) for a, b in rows])
        made += self.space.nugget.reshape(-1, 1) * (first == second)
        for (a, b), covariance in backbone:
            table = np.ravel(covariance([np.arange(1 - n, n) for n in self.rule.nodes]).real)
            ahead, behind = self._of_field(of_nodes, a), self._of_field(of_nodes, b)
            for total, (own, other) in zip(made, rows, strict=True):
                _add_products(total, table, ahead, own, behind, other)
                if a != b:
                    _add_products(total, table, ahead, other, behind, own)
        lags = self.space.sites.lags(members[first], members[second], [])
        variances = made[:: fields + 1, -len(members) :]
        for (j, k), covariance in zip(pairs, made, strict=True):
            yield Pairs((j, k), lags, covariance, (variances[j, first], variances[k, second]))

    def _of_field(self, of_nodes: Any, field: int) -> tuple[Array, Array, Array]:
        """As a sparse matrix, whose columns differ as places in a table of all lags do."""
        shape, size = self.rule.nodes, math.prod(self.rule.nodes)
        own = of_nodes[:, field * size : (field + 1) * size]
        places = _flat(np.unravel_index(own.indices, shape), tuple(2 * n - 1 for n in shape))
        return own.indptr.astype(np.int64), places, own.data

    def _expanded(self, variables: Array) -> tuple[Any, Any]:
        """Some variables as sums over the nodes, and over the sites' own noise."""
        fields, size, own = self.fields, math.prod(self.rule.nodes), np.arange(self.fields)
        total = len(self.order) * fields
        left = _rows(np.ones((len(variables), 1)), variables[:, None], total)
        of_nodes = sparse.csr_array((len(variables), fields * size))
        of_noise = sparse.csr_array((len(variables), total))
        while left.nnz:
            used, columns = np.unique(left.indices, return_inverse=True)
            site, field = np.divmod(used, fields)
            self._compute(np.unique(site))
            left = sparse.csr_array((left.data, columns, left.indptr), (len(variables), len(used)))
            nodes = self.corners[site, None] + (own[:, None] * size + self.box).ravel()
            before = self.neighbours[site, :, None].astype(np.int64) * fields + own
            of_nodes += left @ _rows(self.of_nodes[site, field], nodes, fields * size)
            of_noise += left @ _rows(
                self.of_noise[site, field], site[:, None] * fields + own, total
            )
            left = left @ _rows(self.of_neighbours[site, field], before, total)
            left.data[np.abs(left.data) < _NEGLIGIBLE] = 0
            left.eliminate_zeros()
        return of_nodes, of_noise

    def _compute(self, wanted: Array) -> None:
        wanted, count = wanted[~self._known[wanted]], self.rule.neighbours + 1
        step = max(_PIECE // (count * len(self.box)), 1)
        for start in range(0, len(wanted), _SEARCHED):
            part = wanted[start : start + _SEARCHED]
            self.neighbours[part] = self._earlier(part)
            for first in range(0, len(part), step):
                self._krige(part[first : first + step])
        self._known[wanted] = True

    @cached_property
    def _sought(self) -> Array:
        """Moved a little, so that every machine finds the same of two equally near neighbours."""
        moves = np.random.RandomState(1).uniform(size=self._steps.shape)
        return np.ascontiguousarray((self._steps + 1e-10 * max(self.rule.nodes) * moves).T)

    @cached_property
    def _ranks(self) -> Array:
        return np.argsort(self.order)

    def _earlier(self, part: Array) -> Array:
        """The nearest come first. A site stands in itself for those that it lacks."""
        ranks, wanted = self._ranks[part], self.rule.neighbours
        found = np.repeat(part[:, None], wanted, axis=1)
        # Those that come before a site are most of the first `size`.
        sizes = np.ceil(1.5 ** np.arange(8, 64)).astype(np.int64).clip(max=len(self.order))
        levels = np.searchsorted(sizes, ranks, "right")
        for level in np.unique(levels):
            (rows,) = np.nonzero(levels == level)
            near = self._tree(int(sizes[level])).query(
                self._sought[part[rows]],
                range(1, wanted * 3 // 2 + 3),
                distance_upper_bound=self.rule.reach,  # Beyond that, the nodes screen.
            )[1]
            first = np.argsort(near >= ranks[rows, None], axis=1, kind="stable")[:, :wanted]
            near = np.minimum(np.take_along_axis(near, first, 1), ranks[rows, None])
            found[rows] = self.order[near]
        return found

    @cached_property
    def _whitening(self) -> Array:
        """W, with which WᵀW is the inverse of the box's covariance matrix."""
        offsets, fields = [row[:, None] - row for row in self._box], range(self.fields)
        matrix = np.block([[self.space.covariance(j, k, offsets) for k in fields] for j in fields])
        sizes = np.sqrt(matrix.diagonal())
        with threads.one_blas_thread():
            matrix = matrix / sizes / sizes[:, None]
            ridge = _RIDGE + max(-4 * np.linalg.eigvalsh(matrix)[0], 0)
            lower = np.linalg.cholesky(matrix + ridge * np.eye(len(matrix)))
            whitening = linalg.solve_triangular(lower, np.diag(1 / sizes), lower=True)
        return np.ascontiguousarray(whitening)

    def _krige(self, part: Array) -> None:
        fields, members = self.fields, np.c_[self.neighbours[part], part]
        count, width = members.shape[1], len(self.box)
        apart = self._places[:, members] - self._places[:, part, None]
        to_box = [
            (a + w[part, None])[..., None] - b
            for a, w, b in zip(apart, self._within, self._box, strict=True)
        ]
        rows, columns = np.tril_indices(count)
        between = list(apart[..., rows] - apart[..., columns])
        with_nodes = np.empty((len(part), count, fields, fields, width))
        among = np.empty((len(part), count, fields, count, fields))
        for j, k in itertools.product(range(fields), repeat=2):
            with_nodes[:, :, j, k] = self.space.covariance(j, k, to_box)
            among[:, :, j, :, k][:, rows, columns] = self.space.covariance(j, k, between)
        _solve(
            with_nodes.reshape(len(part), count * fields, -1),
            among.reshape(len(part), count * fields, -1),
            self._whitening,
            members,
            (self.of_nodes, self.of_neighbours, self.of_noise),
        )


def _flat(indices: Any, shape: Shape) -> Array:
    return np.asarray(np.ravel_multi_index(tuple(indices), shape))


def _rows(values: Array, columns: Array, width: int) -> Any:
    starts = np.arange(0, values.size + 1, values.shape[1])
    return sparse.csr_array((values.ravel(), columns.ravel(), starts), (len(values), width))


@kernel
def _solve(with_nodes: Any, among: Any, whitening: Any, members: Any, out: Any) -> None:
    """The members' covariance given the nodes is factored, with the site's own variables last."""
    (of_nodes, of_neighbours, of_noise), columns = out, np.ascontiguousarray(whitening.T)
    count, width, fields = among.shape[1], len(whitening), of_noise.shape[1]
    before, white = count - fields, np.empty((count, width))
    across, weights, left = np.empty((width, count)), np.empty(before), np.empty(count)
    total, sums = np.empty(width), np.empty(count)
    for index in range(len(among)):
        lower, site = among[index], members[index, -1]
        white[:] = 0
        for i in range(count):
            for m in range(width):
                value = with_nodes[index, i, m]
                for n in range(width):
                    white[i, n] += columns[m, n] * value
            across[:, i] = white[i]
        for i in range(count):
            floor = _RIDGE * lower[i, i]
            sums[:] = 0
            for m in range(width):
                for k in range(count):
                    sums[k] += white[i, m] * across[m, k]
            left[i] = lower[i, i] - sums[i]
            for k in range(i + 1):
                value = lower[i, k] - sums[k]
                for m in range(k):
                    value -= lower[i, m] * lower[k, m]
                if k < i:
                    lower[i, k] = value / lower[k, k] if lower[k, k] else 0.0
                elif i >= before:
                    lower[i, i] = math.sqrt(value) if value > 1e-3 * floor else 0.0
                else:
                    real = members[index, i // fields] != site
                    useful = real and value > _REDUNDANT * left[i] + 10 * floor
                    lower[i, i] = math.sqrt(value) if useful else 0.0
        for j in range(fields):
            weights[:] = lower[before + j, :before]
            for i in range(before - 1, -1, -1):
                weights[i] = weights[i] / lower[i, i] if lower[i, i] else 0.0
                for m in range(i):
                    weights[m] -= weights[i] * lower[i, m]
                for m in range(width):
                    white[before + j, m] -= weights[i] * white[i, m]
            total[:] = 0
            for m in range(width):
                for n in range(width):
                    total[n] += whitening[m, n] * white[before + j, m]
            of_nodes[site, j], of_neighbours[site, j] = total, weights
            for k in range(fields):
                of_noise[site, j, k] = lower[before + j, before + k] if k <= j else 0.0


@kernel
def _add_products(out: Any, table: Any, first: Any, rows: Any, second: Any, others: Any) -> None:
    """The covariance of rows of two sparse sums, from a table that has lag 0 in its middle."""
    (starts, places, values), (their_starts, their_places, their_values) = first, second
    for pair in range(len(out)):
        theirs = slice(their_starts[others[pair]], their_starts[others[pair] + 1])
        columns, weights = their_places[theirs], their_values[theirs]
        for p in range(starts[rows[pair]], starts[rows[pair] + 1]):
            at, total = len(table) // 2 + places[p], 0.0
            for q in range(len(columns)):
                total += weights[q] * table[np.uint64(at - columns[q])]
            out[pair] += values[p] * total
