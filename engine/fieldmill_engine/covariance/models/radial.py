"""Models whose correlation is a function of one scaled distance h."""

import math
from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy import special

from fieldmill_engine.covariance.increments import Differences
from fieldmill_engine.covariance.models.anisotropic import Anisotropic
from fieldmill_engine.covariance.models.base import parameter
from fieldmill_engine.covariance.profiles import Profile
from fieldmill_engine.errors import ModelError
from fieldmill_engine.numerics import bessel
from fieldmill_engine.numerics.arrays import Array, norm
from fieldmill_engine.numerics.shells import Shells


@dataclass(frozen=True, kw_only=True)
class Radial(Anisotropic):
    """A correlation ρ(h), where h is the length of the scaled lag.

    A subclass overrides `correlation`, and `density` too if its spectrum has a closed form.
    """

    support: ClassVar[float | None] = None
    """The h from which ρ is zero, if there is one."""
    closed_form: ClassVar[bool] = False
    """Whether `density` is good to its last digits at any wavenumber."""

    @abstractmethod
    def correlation(self, h: Array) -> Array:
        """ρ at scaled distances h ≥ 0."""

    def density(self, k: Array) -> Array:
        """The spectrum of ρ at scaled wavenumbers k ≥ 0."""
        return self._transform(k)

    def scaled_covariance(self, lag: list[Array]) -> Array:
        return self.correlation(norm(lag))

    def scaled_spectrum(self, wavenumber: list[Array]) -> Array:
        return self.density(norm(wavenumber))

    def draw_waves(self, uniform: Array) -> tuple[Array, Array]:
        directions = special.ndtri(uniform[:, 1 : 1 + self._ndim])
        radii = self._shells.draw(uniform[:, 0]) / np.linalg.norm(directions, axis=1)
        waves = self._unscaled_waves(directions * radii[:, None], uniform[:, 5])
        return waves, np.full(len(waves), self.variance)

    def waves_error(self, extent: Array) -> float:
        """Directions are exactly uniform, so the gap is a function of h alone."""
        if self.spectral:
            raise ModelError(
                'on a grid, a spectrum is made on a lattice. Set method.weights = "auto"'
            )
        h = self._longest_lag(extent) * np.r_[np.geomspace(1e-6, 1, 300), np.linspace(0, 1, 300)]
        drawn = self.variance * self._shells.correlation(h, self._ndim)
        return float(np.abs(drawn - self.correlation(h)).max())

    def waves_increment_error(self, extent: Array) -> float:
        steps = np.divide(self.domain.shortest_lags, self.domain.spacing)
        units = norm(self._scaled_lag(list(np.diag(steps))))[extent > 0]
        if not (units := units[units > 0]).size:
            return 0.0
        near = units[:, None] * np.arange(3 if self.domain.regular else 2)
        far = np.geomspace(units.min() / 10, max(self._longest_lag(extent), units.max()), 100)

        def gap(h: Array) -> Array:
            return self.variance * self._shells.correlation(h, self._ndim) - self.correlation(h)

        model = Differences.along(self.correlation(near))
        return model.error(Differences.along(gap(near)), self.correlation(far), gap(far))

    def _profile(self) -> Profile:
        density = self.density if self.closed_form else None
        return Profile.isotropic(self._metric, self.correlation, density, self.support is not None)

    @property
    def _ndim(self) -> int:
        """A sphere lies in one more dimension than it has axes."""
        return len(self.length) + bool(self.domain.radius)

    @cached_property
    def _transform(self) -> bessel.Radial:
        return bessel.transform(self.correlation, self._ndim, self.support)

    @cached_property
    def _shells(self) -> Shells:
        return Shells.of_density(self.density, self._ndim, self.variance)


def _matern_density(k: Array, nu: float, ndim: int) -> Array:
    peak = special.poch(nu, ndim / 2) / (2 * math.pi * nu) ** (ndim / 2)
    return peak * (1 + k * k / (2 * nu)) ** (-nu - ndim / 2)


def _bessel_k_decay(x: Array, order: float) -> Array:
    """2^(1−ν)/Γ(ν) · x^ν K_ν(x) for ν > 0, which falls from 1 at x = 0."""
    x = np.minimum(x, 5000)  # The value is already zero, and K_ν fails on huge arguments.
    if (order - 0.5) % 1 == 0 and order < 10:  # A polynomial times e^−x, many times faster.
        p = int(order)
        terms = [2**j * math.comb(p, j) / math.perm(2 * p, j) for j in range(p, -1, -1)]
        return np.polyval(terms, x) * np.exp(-x)
    with np.errstate(divide="ignore", invalid="ignore"):
        scaled = special.k1e(x) if order == 1 else special.kve(order, x)  # Whittle's is faster.
        logs = order * np.log(x / 2) + np.log(scaled) - x - special.gammaln(order)
    near_zero = 1 - x * x / (4 * (order - 1)) if order > 1 else 1.0  # Where K_ν overflows.
    return np.where(np.isfinite(logs), 2 * np.exp(logs), near_zero)


class _Falling(Radial):
    @property
    def falls(self) -> bool:
        return self.mirrored and not self.summed


@dataclass(frozen=True, kw_only=True)
class Exponential(_Falling):
    name = "exponential"
    formula = "ρ = exp(−h)"
    closed_form = True

    def correlation(self, h: Array) -> Array:
        return np.exp(-h)

    def density(self, k: Array) -> Array:
        return _matern_density(k, 0.5, self._ndim)


@dataclass(frozen=True, kw_only=True)
class Gaussian(_Falling):
    name = "gaussian"
    formula = "ρ = exp(−h²)"
    closed_form = True

    def correlation(self, h: Array) -> Array:
        return np.exp(-h * h)

    def density(self, k: Array) -> Array:
        return np.exp(-k * k / 4) / (4 * math.pi) ** (self._ndim / 2)


@dataclass(frozen=True, kw_only=True)
class Matern(_Falling):
    name = "matern"
    formula = "ρ = 2^(1−nu)/Γ(nu) · s^nu · K_nu(s), with s = √(2·nu)·h"
    closed_form = True

    nu: float = parameter("smoothness; 0.5 is the exponential", 1.5, above=0, at_most=100)

    def correlation(self, h: Array) -> Array:
        return _bessel_k_decay(math.sqrt(2 * self.nu) * h, self.nu)

    def density(self, k: Array) -> Array:
        return _matern_density(k, self.nu, self._ndim)


@dataclass(frozen=True, kw_only=True)
class Stable(_Falling):
    name = "stable"
    formula = "ρ = exp(−h^alpha)"

    alpha: float = parameter("1 is the exponential, 2 the gaussian", 1.5, above=0, at_most=2)

    def correlation(self, h: Array) -> Array:
        return np.exp(-(h**self.alpha))

    def density(self, k: Array) -> Array:
        d = self._ndim
        peak = bessel.shell_factor(d) * special.gamma(d / self.alpha) / self.alpha
        return np.where(k > 0, self._transform(k), peak)


@dataclass(frozen=True, kw_only=True)
class Spherical(_Falling):
    name = "spherical"
    formula = "ρ = 1 − 3h/2 + h³/2, and 0 from h = 1"
    support = 1.0

    def correlation(self, h: Array) -> Array:
        h = np.minimum(h, 1)
        return (1 - h) ** 2 * (1 + h / 2)


@dataclass(frozen=True, kw_only=True)
class Cubic(_Falling):
    name = "cubic"
    formula = "ρ = 1 − 7h² + 35h³/4 − 7h⁵/2 + 3h⁷/4, and 0 from h = 1"
    support = 1.0

    def correlation(self, h: Array) -> Array:
        h = np.minimum(h, 1)
        return np.square(np.square(1 - h)) * (1 + h * (4 + h * (3 + 0.75 * h)))


@dataclass(frozen=True, kw_only=True)
class RationalQuadratic(_Falling):
    name = "rational_quadratic"
    formula = "ρ = (1 + h²/alpha)^(−alpha)"

    alpha: float = parameter("tail; large values approach the gaussian", 1.0, above=0, at_most=100)

    def correlation(self, h: Array) -> Array:
        return (1 + h * h / self.alpha) ** -self.alpha

    def density(self, k: Array) -> Array:
        half = self._ndim / 2
        order = self.alpha - half
        if order <= 0:  # ρ is not integrable, so the spectrum is infinite at k = 0.
            return np.where(k > 0, self._transform(k), np.inf)
        peak = (self.alpha / (4 * math.pi)) ** half / special.poch(order, half)
        return peak * _bessel_k_decay(math.sqrt(self.alpha) * k, order)

    def _profile(self) -> Profile:
        half = self._ndim / 2
        order, peak = self.alpha - half, 2 * (self.alpha / (4 * math.pi)) ** half

        def density(k: Array) -> Array:
            x, values = math.sqrt(self.alpha) * k, np.zeros(k.shape)
            x, near = x[x < 700], x < 700
            if order > 0:
                values[near] = self.density(k[near])
            else:  # What `density` gives here is numerical, and stores have values made from it.
                with np.errstate(divide="ignore"):
                    values[near] = (
                        peak / math.gamma(self.alpha) * (x / 2) ** order * special.kv(order, x)
                    )
            return values

        return Profile.isotropic(self._metric, self.correlation, density)
