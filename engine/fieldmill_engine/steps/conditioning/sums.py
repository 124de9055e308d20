"""Weighted sums of a field over boxes of nodes, and their covariances."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import fft

from fieldmill_engine.domains.grid import Grid
from fieldmill_engine.numerics.arrays import Array, Shape, negated
from fieldmill_engine.numerics.jit import kernel

_BLOCK = 32


@dataclass(frozen=True)
class Stencils:
    """For each point, a box of nodes from its first corner on, and their weights."""

    corners: Array
    shape: Shape
    weights: Array

    @classmethod
    def on_nodes(cls, nodes: Array) -> Self:
        return cls(nodes.astype(np.int64), (1,) * nodes.shape[1], np.ones((len(nodes), 1)))

    def __len__(self) -> int:
        return len(self.corners)

    def __getitem__(self, rows: Array | slice) -> Self:
        return type(self)(self.corners[rows], self.shape, self.weights[rows])

    def nodes(self, grid: Grid) -> Array:
        """The flat index into the grid of each weight."""
        flat = np.zeros((len(self), 1), np.int32 if grid.size < 2**31 else np.int64)
        for corner, width, n in zip(self.corners.T, self.shape, grid.shape, strict=True):
            along = ((corner[:, None] + np.arange(width)) % n).astype(flat.dtype)
            flat = (flat[:, :, None] * n + along[:, None]).reshape(len(self), -1)
        return flat


class LagTable:
    """A periodic covariance at whole lags, from which that of weighted sums follows."""

    def __init__(self, values: Array, period: Shape) -> None:
        """`values` runs on beyond its period by as much as two of the widest boxes span."""
        self._values, self._period = values, np.array(period)
        self._strides = np.array(values.strides) // values.itemsize

    @classmethod
    def of_values(cls, values: Array, widest: Shape) -> Self:
        return cls(_run_on(values, widest), values.shape)

    @classmethod
    def of_weights(cls, power: Array, lattice: Shape, widest: Shape) -> Self:
        """From the weights of a half lattice, a plane at a time to save memory."""
        if len(lattice) == 1:
            return cls.of_values(fft.irfft(power, lattice[0], norm="forward"), widest)
        values = np.empty([m + 2 * width - 2 for m, width in zip(lattice, widest, strict=True)])
        for lag, modes in enumerate(fft.ihfft(power, axis=0, norm="forward")):
            plane = fft.irfftn(modes, lattice[1:], norm="forward")
            values[-lag % lattice[0] :: lattice[0]] = _run_on(negated(plane), widest[1:])
            values[lag :: lattice[0]] = _run_on(plane, widest[1:])
        return cls(values, lattice)

    def fill(self, out: Array, rows: Stencils, columns: Stencils, lower: bool = False) -> Array:
        """The covariance of each pair of sums; if `lower`, on and below the diagonal alone."""
        reach = np.array(columns.shape) - 1
        lags = tuple(rows.shape + reach)
        pairs = nodes_of(rows.shape)[:, None] - nodes_of(columns.shape) + reach
        _pair_sums(
            out,
            self._values.reshape(-1),
            self._period,
            self._strides,
            (nodes_of(lags) * self._strides).sum(axis=1),
            np.ravel_multi_index(tuple(np.moveaxis(pairs, -1, 0)), lags),
            rows.corners - reach,
            np.ascontiguousarray(rows.weights),
            np.ascontiguousarray(columns.corners),
            np.ascontiguousarray(columns.weights),
            lower,
        )
        return out


def listed_pairs(table: Array, at: Array, boxes: Stencils, first: Array, second: Array) -> Array:
    """The covariance of some pairs of sums. `at` is where the lag of their corners is tabulated."""
    flat, offsets = (
        np.ravel_multi_index(tuple(x.T), table.shape) for x in (at, nodes_of(boxes.shape))
    )
    order, out = np.argsort(flat, kind="stable"), np.empty(len(flat))
    apart = offsets[:, None] - offsets
    for alike in np.split(order, np.flatnonzero(np.diff(flat[order])) + 1):
        matrix = table.reshape(-1)[flat[alike[0]] + apart]
        for pairs in np.array_split(alike, -(-len(alike) // 256)):
            left, right = boxes.weights[first[pairs]], boxes.weights[second[pairs]]
            out[pairs] = np.einsum("ij,ij->i", left @ matrix, right)
    return out


def _run_on(values: Array, widest: Sequence[int]) -> Array:
    return np.pad(values, [(0, 2 * width - 2) for width in widest], "wrap")


def nodes_of(shape: Shape) -> Array:
    return np.indices(shape).reshape(len(shape), -1).T


@kernel
def _pair_sums(
    out: Any,
    table: Any,
    period: Any,
    strides: Any,
    offsets: Any,
    pairs: Any,
    row_corners: Any,
    row_weights: Any,
    corners: Any,
    weights: Any,
    lower: bool,
) -> None:
    """Columns go a block at a time, so that the innermost loop runs across them in vectors."""
    local, across = np.zeros((len(offsets), _BLOCK)), np.zeros((weights.shape[1], _BLOCK))
    total = np.empty(_BLOCK)
    for start in range(0, len(corners), _BLOCK):
        count = min(_BLOCK, len(corners) - start)
        across[:, :count] = weights[start : start + count].T
        for row in range(start if lower else 0, len(row_corners)):
            for j in range(count):
                base = 0
                for axis in range(len(period)):
                    lag = row_corners[row, axis] - corners[start + j, axis]
                    base += lag % period[axis] * strides[axis]
                for m in range(len(offsets)):
                    local[m, j] = table[np.uint64(base + offsets[m])]
            total[:] = 0
            for a in range(len(pairs)):
                weight = row_weights[row, a]
                for b in range(len(across)):
                    at = np.uint64(pairs[a, b])
                    for j in range(count):
                        total[j] += weight * local[at, j] * across[b, j]
            for j in range(count):
                out[row, start + j] = total[j]
