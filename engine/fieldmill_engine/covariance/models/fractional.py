"""Fractional Brownian motion and its noise (Mandelbrot and Van Ness, SIAM Review 10, 1968)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from fieldmill_engine.covariance.increments import far_corner
from fieldmill_engine.covariance.models.anisotropic import Anisotropic
from fieldmill_engine.covariance.models.base import Model, parameter, positive
from fieldmill_engine.covariance.profiles import Profile
from fieldmill_engine.errors import ModelError
from fieldmill_engine.numerics.arrays import Array, norm, outer

_OUTER_SCALE = 4  # In diameters of the grid.


@dataclass(frozen=True, kw_only=True)
class FractionalBrownian(Anisotropic):
    """Made as a stationary field that has the same increments on the grid, less its first value.

    h^(2H) is a mixture of the variograms 1 − exp(−t·h²) over all rates t. Those below a first rate
    hardly bend within the grid, and one Gaussian matches the sum of them up to h⁴.
    """

    name = "fractional_brownian"
    formula = "E[(f(x + h) − f(x))²] = scale·h^(2·hurst), and f is `mean` at the first point"
    intrinsic = True

    hurst: float = parameter(
        "0.5 is Brownian motion, and 5/6 a Kolmogorov phase screen", above=0, at_most=0.999
    )
    scale: float = positive("the mean square difference at h = 1", 1.0, sets_variance=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.domain.regular:
            raise ModelError("the fractional_brownian model needs a regular grid. Give grid.shape")
        if any(self.domain.periodic):
            raise ModelError(
                "fractional Brownian motion never returns to where it began. Set grid.periodic = "
                "false, or use the power_law model"
            )
        if len(self.length) < self.domain.ndim:
            raise ModelError(
                "the fractional_brownian model needs a `length` on every axis, time included"
            )

    @cached_property
    def variance(self) -> float:
        return far_corner(self.covariance, self.grid)

    def scaled_covariance(self, lag: list[Array]) -> Array:
        rate, weight, _ = self._mixture
        constant = self._factor * (rate**-self.hurst / self.hurst + weight)
        return constant - self.scale / 2 * norm(lag) ** (2 * self.hurst)

    def _profile(self) -> Profile:
        (rate, weight, slow), hurst, half = self._mixture, self.hurst, self.domain.ndim / 2

        def correlation(h: Array) -> Array:
            x = rate * h * h
            upper = math.gamma(1 - hurst) * special.gammaincc(1 - hurst, x)
            rest = (np.exp(-x) - x**hurst * upper) * rate**-hurst / hurst
            return self._factor * (rest + weight * np.exp(-slow * h * h))

        def density(k: Array) -> Array:
            order, x = hurst + half, np.maximum(k * k / (4 * rate), 1e-30)
            rest = math.gamma(order) * special.gammainc(order, x) * (x * rate) ** -order
            lumped = weight * slow**-half * np.exp(-k * k / (4 * slow))
            return self._factor * (rest + lumped) / (4 * math.pi) ** half

        return Profile.isotropic(self._metric, correlation, density)

    @property
    def _factor(self) -> float:
        return self.scale / 2 * self.hurst / math.gamma(1 - self.hurst)

    @cached_property
    def _mixture(self) -> tuple[float, float, float]:
        """The first rate, and the weight and the rate of the one Gaussian."""
        diameter = self._longest_lag(np.multiply(self.grid.shape, self.grid.spacing))
        rate, hurst = (_OUTER_SCALE * diameter) ** -2, self.hurst
        slow = rate * (1 - hurst) / (2 - hurst)
        return rate, rate ** (1 - hurst) / (1 - hurst) / slow, slow


@dataclass(frozen=True, kw_only=True)
class FractionalNoise(Model):
    """Its embedding is exact (Davies and Harte, Biometrika 74, 1987)."""

    name = "fractional_noise"
    formula = "ρ = (|j + 1|^(2·hurst) − 2·|j|^(2·hurst) + |j − 1|^(2·hurst))/2, at a lag of j steps"
    long_memory = True

    hurst: float = parameter("0.5 is white noise, and more is persistent", above=0, at_most=0.999)

    def __post_init__(self) -> None:
        if self.domain.ndim > 1 or not self.domain.regular:
            raise ModelError(
                "fractional noise is the steps of a motion along one regular axis. Give grid.shape "
                "one axis, or use the fractional_brownian model"
            )

    def covariance(self, lags: Sequence[Array]) -> Array:
        return self.covariance_at(outer(lags))

    def covariance_at(self, lags: Sequence[Array]) -> Array:
        j, power, size = np.abs(lags[0]).astype(float), 2 * self.hurst, self.grid.shape[0]
        j = np.abs(j - size * np.rint(j / size)) if self.domain.periodic[0] else j
        near, far = np.minimum(j, 2), np.maximum(j, 2)
        close = (near + 1) ** power - 2 * near**power + np.abs(near - 1) ** power
        # Further out, those three terms would cancel to rounding.
        sides = np.expm1(power * np.log1p(1 / far)) + np.expm1(power * np.log1p(-1 / far))
        return np.where(j < 2, close, far**power * sides) / 2
