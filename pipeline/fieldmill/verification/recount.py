"""Comparing a store's maps of mean and variance with those of the values that it holds."""

import copy
import math
from typing import Any, Self

import numpy as np
import zarr

from fieldmill.verification.checks import Check, judged
from fieldmill_engine.numerics.arrays import Array, Box

NAME = "stored statistics"

_ROUNDING = 1e-5  # Of σ: a chunk made again on another machine is equal only to rounding.


class Recount:
    """Of one tile of the grid. Its realizations may be counted in parts, and those merged."""

    def __init__(
        self, size: int, deviation: float, maps: tuple[zarr.Array[Any], zarr.Array[Any]], tile: Box
    ) -> None:
        self._size, self._deviation, self._variance, self._tile = size, deviation, maps[1], tile
        self._mean = np.asarray(maps[0][tile])
        self.sum, self.squares = np.zeros_like(self._mean), np.zeros(self._mean.shape)
        self._step = 0.0

    def update(self, first: int, values: Array) -> None:
        anomalies = values - self._mean
        self.sum += anomalies.sum(axis=0)
        self.squares += np.einsum("i...,i...->...", anomalies, anomalies.conj()).real
        if first + len(values) == self._size:
            self._step = float(np.spacing(np.abs(values).max()))

    def merge(self, later: Self) -> Self:
        both = copy.copy(later)
        both.sum, both.squares = self.sum + later.sum, self.squares + later.squares
        return both

    def fault(self) -> str | None:
        """Once every realization has been counted."""
        tile, step = self._tile, self._step
        size = self._size
        deviation = np.maximum(np.sqrt(self.squares / size), self._deviation)
        allowed = (_ROUNDING * deviation + step) * 2 / math.sqrt(size)
        gaps = {"mean": (np.abs(self.sum / size), allowed + 1e-12 * np.abs(self._mean))}
        if size > 1:
            gap = np.abs(self.squares / (size - 1) - np.asarray(self._variance[tile]))
            gaps["variance"] = (gap, 4 * deviation * gaps["mean"][1])
        for statistic, (gap, limit) in gaps.items():
            if not (gap <= limit).all():
                first = np.argwhere(~(gap <= limit))[0]
                index = [int(i) + part.start for i, part in zip(first, tile, strict=True)]
                return (
                    f"the stored {statistic} at index {index} is {gap[*first]:.3g} from that of "
                    "the stored values"
                )
        return None


def check(name: str, fault: str | None) -> Check:
    agree = "the mean and variance at every point are those of the stored values"
    return judged(NAME, name, fault, agree)
