"""Scaling each record to an exact standard deviation in time, as TurbSim's ScaleIEC does."""

from dataclasses import dataclass

import numpy as np

from fieldmill_engine.features import EVERYTHING, Feature
from fieldmill_engine.numerics.arrays import Array, Shape
from fieldmill_engine.steps.base import Batch, Step


@dataclass(kw_only=True, eq=False)
class ExactDeviation(Step):
    """Of records whose mean is zero. The factor is random, so they are no longer Gaussian."""

    key = name = "scale"
    pointwise = False
    keeps = EVERYTHING - {Feature.GAUSSIAN, Feature.COVARIANCE, Feature.SLABS}

    sigma: float
    hub: Shape | None
    """The indices of the point whose factor all take. Without it, each has its own."""

    def factors(self, record: Array) -> Array:
        """They broadcast to one realization."""
        series = record[:, *(slice(i, i + 1) for i in self.hub or ())]
        squares = np.einsum("t...,t...->...", series, series, dtype=float) / len(series)
        return np.asarray(self.sigma / np.sqrt(squares))

    def apply(self, block: Array, batch: Batch) -> None:
        for record in block:
            record *= self.factors(record).astype(block.dtype)

    def describe(self) -> list[tuple[str, str]]:
        where = "the hub" if self.hub else "every point"
        text = f"each record to a standard deviation of {self.sigma:.6g} at {where}"
        return [("scaled", f"{text}; variance and errors above are of the field before that")]
