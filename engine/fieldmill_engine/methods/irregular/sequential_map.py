"""Fields from the weights of a sequential simulation, and the transpose of that."""

import math
from typing import Any

import numpy as np

from fieldmill_engine.methods.base import LinearMap, Sampler
from fieldmill_engine.methods.irregular.sequence import Sequence
from fieldmill_engine.numerics.arrays import Array
from fieldmill_engine.numerics.jit import kernel
from fieldmill_engine.numerics.noise import Normals


class _Weights:
    def __init__(self, sequence: Sequence) -> None:
        sequence.complete()
        self._sites, self._nugget, order = sequence.space.sites, sequence.nugget, sequence.order
        self._dtype, self._fields = sequence.of_nodes.dtype, sequence.fields
        self._nodes = sequence.rule.nodes
        self._from_nodes = sequence.corners, sequence.box, sequence.of_nodes, sequence.of_noise
        self._from_neighbours = order, sequence.neighbours[order], sequence.of_neighbours[order]
        self._draws = (1 + bool(self._nugget.any()), len(order), sequence.fields)

    def _make(self, nodes: Array, noise: Array, out: Array) -> None:
        values, noise = np.empty(self._draws[1:], self._dtype), noise.reshape(self._draws)
        _from_nodes(values, nodes.reshape(self._fields, -1), noise[0], *self._from_nodes)
        _from_neighbours(values, *self._from_neighbours)
        for j, field in enumerate(out):
            for k, weight in enumerate(self._nugget[j].tolist()):
                if weight:
                    values[:, j] += weight * noise[1, :, k]
            field[...] = self._sites.spread(values[:, j])


class SequentialSampler(_Weights):
    """Threads may share it."""

    def __init__(self, sequence: Sequence, backbone: Sampler, stream: Array) -> None:
        super().__init__(sequence)
        self._backbone, self._stream = backbone, stream
        self._normals = Normals(math.prod(self._draws), self._dtype)

    def realize(self, start: int, stop: int) -> list[Array]:
        out = np.empty((self._fields, stop - start, *self._sites.domain.shape), self._dtype)
        for row, number in enumerate(range(start, stop)):
            nodes = np.concatenate(self._backbone.realize(number, number + 1))
            noise = self._normals.halves(self._stream, number) * math.sqrt(2)
            self._make(nodes, noise, out[:, row])
        return list(out)


class SequentialMap(_Weights):
    def __init__(self, sequence: Sequence, backbone: LinearMap) -> None:
        super().__init__(sequence)
        self._backbone, self.inputs = backbone, backbone.inputs + math.prod(self._draws)

    def forward(self, noise: Array) -> Array:
        out, count = np.empty((self._fields, *self._sites.domain.shape)), self._backbone.inputs
        nodes = np.ascontiguousarray(self._backbone.forward(noise[:count]))
        self._make(nodes, np.ascontiguousarray(noise[count:], float), out)
        return out

    def transpose(self, values: Array) -> Array:
        values = np.stack([self._sites.gathered(each) for each in values], 1, dtype=float)
        nodes, noise = np.zeros((self._fields, *self._nodes)), np.zeros(self._draws)
        noise[1:] = values @ self._nugget
        _to_neighbours(values, *self._from_neighbours)
        _to_nodes(values, nodes.reshape(self._fields, -1), noise[0], *self._from_nodes)
        return np.r_[self._backbone.transpose(nodes), noise.ravel()]


@kernel
def _from_nodes(
    out: Any, nodes: Any, noise: Any, corners: Any, box: Any, weights: Any, of_noise: Any
) -> None:
    fields, width = out.shape[1], len(box)
    for site in range(len(out)):
        for j in range(fields):
            total = 0.0
            for k in range(fields):
                total += of_noise[site, j, k] * noise[site, k]
                own, around = weights[site, j, k * width :], nodes[k, corners[site] :]
                for m in range(width):
                    total += own[m] * around[np.uint64(box[m])]
            out[site, j] = total


@kernel
def _from_neighbours(values: Any, order: Any, neighbours: Any, weights: Any) -> None:
    fields = values.shape[1]
    for rank in range(len(order)):
        for j in range(fields):
            total = 0.0
            for k in range(fields):
                for n in range(neighbours.shape[1]):
                    total += (
                        weights[rank, j, n * fields + k] * values[np.uint32(neighbours[rank, n]), k]
                    )
            values[order[rank], j] += total


@kernel
def _to_neighbours(values: Any, order: Any, neighbours: Any, weights: Any) -> None:
    fields = values.shape[1]
    for rank in range(len(order) - 1, -1, -1):
        for j in range(fields):
            for m in range(weights.shape[2]):
                share = weights[rank, j, m] * values[order[rank], j]
                values[neighbours[rank, m // fields], m % fields] += share


@kernel
def _to_nodes(
    values: Any, nodes: Any, noise: Any, corners: Any, box: Any, weights: Any, of_noise: Any
) -> None:
    fields, width = values.shape[1], len(box)
    for site in range(len(values)):
        for j in range(fields):
            for k in range(fields):
                noise[site, k] += of_noise[site, j, k] * values[site, j]
                for m in range(width):
                    nodes[k, corners[site] + box[m]] += (
                        weights[site, j, k * width + m] * values[site, j]
                    )
