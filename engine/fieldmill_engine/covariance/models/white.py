"""White noise, which is also what a nugget adds."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fieldmill_engine.covariance.models.base import Model
from fieldmill_engine.covariance.profiles import Parts
from fieldmill_engine.numerics.arrays import Array, outer


@dataclass(frozen=True, kw_only=True)
class White(Model):
    """Independent values: a flat spectrum up to the Nyquist wavenumber."""

    name = "white"
    formula = "ρ = 1 at lag 0, and 0 at every other lag"

    @property
    def falls(self) -> bool:
        return True

    def covariance(self, lags: Sequence[Array]) -> Array:
        return self.covariance_at(outer(lags))

    def covariance_at(self, lags: Sequence[Array]) -> Array:
        return np.asarray(math.prod(lag == 0 for lag in lags), float)

    def spectrum(self, wavenumbers: Sequence[Array]) -> Array:
        density = math.prod(dx / (2 * math.pi) for dx in self.domain.spacing)
        return np.full([len(k) for k in wavenumbers], density)

    def turned(self, degrees: float) -> Model:
        return self

    @property
    def lifetime(self) -> float:
        return 0.0

    @property
    def parts(self) -> Parts:
        return Parts(nugget=1.0)

    def draw_waves(self, uniform: Array) -> tuple[Array, Array]:
        turns = 2 * math.pi * (uniform[:, : self.domain.ndim] - 0.5)
        return turns / self.domain.spacing, np.ones(len(uniform))

    def waves_error(self, extent: Array) -> float:
        return 0.0
