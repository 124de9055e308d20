"""A variance that varies, by a map or an envelope: each value is scaled by its own deviation."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from fieldmill_engine.covariance.arrival import SinceArrival
from fieldmill_engine.domains.base import Window
from fieldmill_engine.features import EVERYTHING, Feature
from fieldmill_engine.numerics.arrays import Array
from fieldmill_engine.numerics.memory_budget import Footprint
from fieldmill_engine.steps.base import Batch, Refuse, Step
from fieldmill_engine.steps.trend import Trend


@dataclass(kw_only=True, eq=False)
class Amplitude(Step):
    """The covariance becomes σ(x)·σ(y)·ρ(x − y): Priestley's uniformly modulated process."""

    key = name = "variance"
    needs: ClassVar = {Feature.CONTINUOUS: "", Feature.SCALE: ""}
    keeps = EVERYTHING - {Feature.COVARIANCE, Feature.NO_DIVERGENCE}

    variances: Trend | SinceArrival
    greatest: float = 1.0
    """The variance of the field that it is given."""

    def apply(self, block: Array, batch: Batch) -> None:
        block *= self.factors(batch.window)

    def invert(self, values: Array, window: Window) -> Array:
        return values / self.factors(window)

    def invert_data(
        self, values: Array, errors: Array, where: Mapping[str, Array], refuse: Refuse
    ) -> tuple[Array, Array]:
        shares = self.shares_at(where)
        return values / np.sqrt(shares), errors / shares

    def shares_at(self, where: Mapping[str, Array]) -> Array:
        return self.variances.at_points(where) / self.greatest

    def factors(self, window: Window) -> Array:
        return np.sqrt(self.variances.on_window(window) / self.greatest) if window else self._whole

    @cached_property
    def _whole(self) -> Array:
        return np.sqrt(self.variances.on_window() / self.greatest)

    def check(self) -> None:
        if isinstance(self.variances, Trend):
            self.variances.extremes()

    def footprint(self, made: Footprint) -> Footprint:
        return made + Footprint(8 * self.variances.size, 0, 24 * self.variances.size)


@dataclass(kw_only=True, eq=False)
class Enveloped(Amplitude):
    key = name = "envelope"

    shape: str

    def describe(self) -> list[tuple[str, str]]:
        return [("envelope", f"{self.shape}; the variance above is that at its peak")]
