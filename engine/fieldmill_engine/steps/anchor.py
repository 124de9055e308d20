"""Anchoring a field of which only the increments are defined."""

import numpy as np

from fieldmill_engine.features import EVERYTHING, Feature
from fieldmill_engine.numerics.arrays import Array
from fieldmill_engine.steps.base import Batch, Step


class Anchor(Step):
    """Takes the first value off all."""

    key = "model"
    pointwise = False
    keeps = EVERYTHING - {Feature.COVARIANCE, Feature.SLABS}

    def apply(self, block: Array, batch: Batch) -> None:
        block -= np.array(block[(slice(None), *[slice(1)] * (block.ndim - 1))])

    def describe(self) -> list[tuple[str, str]]:
        return [("anchor", "`mean` at the first point; the variance above is the far corner's")]
