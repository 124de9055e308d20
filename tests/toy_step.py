"""A whole step: heavy tails, by sinh(value / scale)."""

from dataclasses import dataclass

import numpy as np

from fieldmill_engine.covariance.models.base import parameter
from fieldmill_engine.features import Feature
from fieldmill_engine.numerics.memory_budget import Footprint
from fieldmill_engine.steps.transforms import Transform


@dataclass(kw_only=True, eq=False)
class Sinh(Transform):
    name = "sinh"
    keeps = Transform.keeps | {Feature.CONTINUOUS, Feature.ONE_TO_ONE, Feature.PAIRS}

    scale: float = parameter("beyond which values are stretched", 1.0, above=0)

    def apply(self, block, batch):
        np.sinh(block / self.scale, out=block)

    def invert(self, values, window):
        return np.arcsinh(values) * self.scale

    def footprint(self, made):
        return made + Footprint(kept=2**25)  # As if it held a table.
