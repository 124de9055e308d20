"""Antithetic variates (Hammersley and Morton, 1956): pair j is draw j and its negative."""

from typing import ClassVar

from fieldmill_engine.features import Feature
from fieldmill_engine.numerics.arrays import Array
from fieldmill_engine.steps.base import Batch, Step


class Antithetic(Step):
    key = "antithetic"
    pointwise = False
    promises: ClassVar = {
        Feature.PAIRS: "{name} does not tell a field from its mirror image. Remove "
        "ensemble.antithetic"
    }

    def renumber(self, batch: Batch) -> Batch:
        return Batch([n // 2 for n in batch.draws], [1 - 2 * (n % 2) for n in batch.draws])

    def apply(self, block: Array, batch: Batch) -> None:
        block[int(batch.signs[0] > 0) :: 2] *= -1
