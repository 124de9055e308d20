"""The power-law spectrum, and the covariance that it has up to the Nyquist wavenumber."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft, special

from fieldmill_engine.covariance.models.base import Model, parameter
from fieldmill_engine.covariance.models.spectral import Spectral
from fieldmill_engine.errors import ModelError
from fieldmill_engine.numerics.arrays import Array, outer

_STEP = 0.5  # Of the trapezoid rule in ln t, whose relative error is about exp(−π²/step).


@dataclass(frozen=True, kw_only=True)
class PowerLaw(Spectral):
    """S summed over the modes of each periodic axis, and integrated along the open ones.

    With an open axis, |κ|^exponent is written as a sum of Gaussians exp(−t·κ²). Each is a product
    over the axes, and each factor has a transform in closed form, singularity at κ = 0 included.
    """

    name = "power_law"
    formula = "S = scale·|κ|^exponent, and 0 at κ = 0"
    uncertainty = 0.0

    exponent: float = parameter("slope of the spectrum", above=-20, at_most=8)
    scale: float | None = parameter(
        "S at |κ| = 1; give it or `variance`", None, above=0, sets_variance=True
    )

    def spectrum(self, wavenumbers: Sequence[Array]) -> Array:
        squares = np.asarray(sum(k * k for k in outer(wavenumbers)))
        values = np.power(squares, self.exponent / 2, out=np.zeros_like(squares), where=squares > 0)
        return values * self._scale

    def turned(self, degrees: float) -> Model:
        return self

    @property
    def tabulated(self) -> bool:
        return all(self.domain.periodic)

    def covariance(self, lags: Sequence[Array]) -> Array:
        if all(self.domain.periodic):
            return super().covariance(lags)
        rates, weights = self._gaussians
        *leading, last = (self._factor(axis, rates, lag) for axis, lag in enumerate(lags))
        for factor in leading:
            weights = weights[..., None, :] * factor
        return weights @ last.T

    def variance_beyond_nyquist(self) -> float:
        d, s = self.domain.ndim, -self.exponent / 2
        if 2 * s <= d:
            return math.inf
        # The share of each Gaussian that lies outside the box; below the first rate it is all.
        limits = math.pi / np.array(self.domain.spacing)
        first = 1e-30 / limits.max() ** 2
        rates = np.exp(np.arange(math.log(first), math.log(200 / limits.min() ** 2), _STEP / 2))
        with np.errstate(divide="ignore"):
            inside = np.log1p(-special.erfc(np.sqrt(rates)[:, None] * limits)).sum(axis=1)
        total = rates ** (s - d / 2) @ -np.expm1(inside)
        total += first ** (s - d / 2) / math.expm1((s - d / 2) * _STEP / 2)
        return float(self._scale * math.pi ** (d / 2) / math.gamma(s) * total * _STEP / 2)

    @property
    def _scale(self) -> float:
        return self.scale or 1.0

    @property
    def _fractional(self) -> str:
        hurst = -(self.exponent + self.domain.ndim) / 2
        if not 0 < hurst < 1 or any(self.domain.periodic):
            return ". Without one, it is the fractional_brownian model"
        return f". Without one, it is the fractional_brownian model with hurst = {hurst:.4g}"

    @cached_property
    def _gaussians(self) -> tuple[Array, Array]:
        """Rates t and weights w with Σ w·exp(−t·κ²) = S(κ) up to the Nyquist wavenumber."""
        grid, p = self.grid, self.exponent / 2
        open_axes = grid.periodic.count(False)
        if self.exponent <= -open_axes:
            raise ModelError(
                f"a power law with exponent {self.exponent:g} has infinite variance on a grid with "
                f"{open_axes} non-periodic ax{'i' if open_axes == 1 else 'e'}s. Set grid.periodic "
                f"= true, raise the exponent above {-open_axes}, or use the matern model, which is "
                f"a power law with an outer scale{self._fractional}"
            )
        # In x = κ²/top, x^p = ∫ t^−p e^(−tx) d(ln t) / Γ(−p).
        top = sum((math.pi / dx) ** 2 for dx in grid.spacing)
        extent = max(n * dx for n, dx in zip(grid.shape, grid.spacing, strict=True))
        rates = np.exp(np.arange(0, math.log(1e9 * top * extent**2), _STEP))
        weights = _STEP * special.rgamma(-p) * rates**-p
        # The rates below the first add a smooth function of x: interpolate it as a polynomial
        # in e^−x. For p ≥ 0, where the integral diverges at small t, this continues it.
        powers = np.arange(15)
        y = (1 + 1 / math.e + (1 - 1 / math.e) * np.cos((powers + 0.5) * math.pi / 15)) / 2
        x = -np.log(y)
        rest = x**p - np.exp(-x[:, None] * rates) @ weights
        smooth = np.linalg.solve(np.vander(y, increasing=True), rest)
        # The rates beyond the last are flat in the lag, and their sum is a geometric series.
        weights[-1] /= -math.expm1(-(p + open_axes / 2) * _STEP)
        return np.r_[powers, rates] / top, np.r_[smooth, weights] * top**p * self._scale

    def _factor(self, axis: int, rates: Array, lags: Array) -> Array:
        """The transform of exp(−t·κ²) along one axis, by lag and rate."""
        n, dx = self.grid.shape[axis], self.domain.spacing[axis]
        if self.domain.periodic[axis]:
            step = 2 * math.pi / (n * dx)
            squares = (np.arange(n // 2 + 1)[:, None] * step) ** 2
            return step * fft.irfft(np.exp(-squares * rates), n, axis=0, norm="forward")[lags % n]

        steps = np.abs(lags)[:, None]
        values = np.empty((len(lags), len(rates)))
        values[:, :1] = (steps == 0) * 2 * math.pi / dx  # The first rate is zero.
        roots = np.sqrt(rates[1:])
        a, b = roots * math.pi / dx, steps * dx / (2 * roots)
        inside = np.exp(-b * b)
        cut = a < 6  # The Gaussians that still have weight at the Nyquist wavenumber.
        tail = special.wofz(b[:, cut] + 1j * a[cut]).real * np.exp(-(a[cut] ** 2))
        inside[:, cut] -= (1 - 2 * (steps % 2)) * tail
        values[:, 1:] = inside * math.sqrt(math.pi) / roots
        return values
