"""Comparing a store's maps of mean and variance with those of the values that it holds."""

import math
from typing import Any

import numpy as np
import zarr

from fieldmill.verification.checks import Check, judged
from fieldmill_engine.numerics.arrays import Array, Box

NAME = "stored statistics"

_ROUNDING = 1e-5  # Of σ: a chunk made again on another machine is equal only to rounding.


class Recount:
    """Takes all realizations of one tile of the grid, then those of the next."""

    def __init__(
        self, size: int, deviation: float, mean: zarr.Array[Any], variance: zarr.Array[Any]
    ) -> None:
        self._size, self._deviation = size, deviation
        self._maps = {"mean": mean, "variance": variance}
        self.fault: str | None = None

    def update(self, region: Box, values: Array) -> None:
        rows, tile = region[0], region[1:]
        if rows.start == 0:
            self._mean = np.asarray(self._maps["mean"][tile])
            self._sum, self._squares = np.zeros_like(self._mean), np.zeros(self._mean.shape)
        anomalies = values - self._mean
        self._sum += anomalies.sum(axis=0)
        self._squares += np.einsum("i...,i...->...", anomalies, anomalies.conj()).real
        if rows.stop == self._size and not self.fault:
            self._compare(tile, float(np.spacing(np.abs(values).max())))

    def check(self, name: str) -> Check:
        agree = "the mean and variance at every point are those of the stored values"
        return judged(NAME, name, self.fault, agree)

    def _compare(self, tile: Box, step: float) -> None:
        size = self._size
        deviation = np.maximum(np.sqrt(self._squares / size), self._deviation)
        allowed = (_ROUNDING * deviation + step) * 2 / math.sqrt(size)
        gaps = {"mean": (np.abs(self._sum / size), allowed + 1e-12 * np.abs(self._mean))}
        if size > 1:
            gap = np.abs(self._squares / (size - 1) - np.asarray(self._maps["variance"][tile]))
            gaps["variance"] = (gap, 4 * deviation * gaps["mean"][1])
        for statistic, (gap, limit) in gaps.items():
            if not (gap <= limit).all():
                first = np.argwhere(~(gap <= limit))[0]
                index = [int(i) + part.start for i, part in zip(first, tile, strict=True)]
                self.fault = (
                    f"the stored {statistic} at index {index} is {gap[*first]:.3g} from that of "
                    "the stored values"
                )
                return
