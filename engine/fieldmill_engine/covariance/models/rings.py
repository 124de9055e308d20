"""Models given by the distribution of the radial wavenumber, and a user's own radial models."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fieldmill_engine.covariance.models.anisotropic import Anisotropic
from fieldmill_engine.covariance.models.base import Model, parameter, positive
from fieldmill_engine.covariance.models.radial import Radial
from fieldmill_engine.covariance.models.spectral import tabulate
from fieldmill_engine.covariance.profiles import Profile
from fieldmill_engine.covariance.tabulation import Tabulation
from fieldmill_engine.domains.grid import Grid
from fieldmill_engine.errors import ModelError
from fieldmill_engine.numerics import bessel
from fieldmill_engine.numerics.arrays import Array
from fieldmill_engine.numerics.shells import Shells


@dataclass(frozen=True, kw_only=True)
class _Distributed(Radial):
    """A subclass overrides `_shells`."""

    @property
    def singular(self) -> bool:
        return True

    def correlation(self, h: Array) -> Array:
        return self._shells.correlation(h, self._ndim)

    def density(self, k: Array) -> Array:
        return Anisotropic.scaled_spectrum(self, [k])


@dataclass(frozen=True, kw_only=True)
class Ring(_Distributed):
    name = "ring"
    formula = "ρ = cos(a·h), J₀(a·h) or sin(a·h)/(a·h) on 1, 2 or 3 axes, with a = wavenumber"

    wavenumber: float = positive("the one radial wavenumber")

    def correlation(self, h: Array) -> Array:
        return bessel.spherical_mean(self.wavenumber * h, self._ndim)

    @cached_property
    def _shells(self) -> Shells:
        return Shells(np.full(2, self.wavenumber), np.array([0.0, 1.0]))


@dataclass(frozen=True, kw_only=True)
class ShellTable(_Distributed):
    name = "shells"
    formula = "ρ = ∫ Λ(k·h) dΦ(k), with Λ the ring's correlation and Φ linear between given points"

    wavenumbers: Sequence[float] = parameter(
        "ascending; a repeated one is an atom", kind="numbers", at_least=0, at_most=1e50
    )
    cumulative: Sequence[float] = parameter(
        "Φ at each of them, rising to 1", kind="numbers", at_least=0, at_most=1
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        k, shares = self.wavenumbers, self.cumulative
        if (
            len(k) != len(shares)
            or any(list(v) != sorted(v) for v in (k, shares))
            or shares[-1] != 1
        ):
            raise ModelError(
                "`wavenumbers` and `cumulative` must be equally long and never fall, and "
                "`cumulative` must end at 1"
            )

    @cached_property
    def _shells(self) -> Shells:
        return Shells(np.r_[self.wavenumbers[0], self.wavenumbers], np.r_[0, self.cumulative])


@dataclass(frozen=True, kw_only=True)
class Custom(Radial):
    """Whichever of the three functions are missing follow from the others."""

    name = "custom"
    formula = "a Python function of yours, or `module:name`; `model` may also name it directly"

    covariance_function: bessel.Radial | None = parameter(
        "R(h)", None, kind="function", sets_variance=True
    )
    spectrum_function: bessel.Radial | None = parameter(
        "the two-sided density S(k) on the grid's axes", None, kind="function", sets_variance=True
    )
    distribution_function: bessel.Radial | None = parameter(
        "Φ(k), the variance at radial wavenumbers up to k",
        None,
        kind="function",
        sets_variance=True,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if bool(self.covariance_function or self.spectrum_function) == bool(
            self.distribution_function
        ):
            raise ModelError(
                "a custom model needs covariance_function, spectrum_function or both, "
                "or else distribution_function"
            )

    @property
    def spectral(self) -> bool:
        on_grid = self.domain.regular and not self.motion
        return on_grid and not (self.covariance_function or self.distribution_function)

    @property
    def singular(self) -> bool:
        return super().singular or self.distribution_function is not None

    @property
    def uncertainty(self) -> float:
        return self._table.uncertainty if self.spectral else 0.0

    def covariance(self, lags: Sequence[Array]) -> Array:
        return self._table(lags) if self.spectral else super().covariance(lags)

    def correlation(self, h: Array) -> Array:
        if self.covariance_function:
            return self.covariance_function(h)
        if self.distribution_function:
            total = self.distribution_function(np.array([1e15]))[0]
            return total * self._shells.correlation(h, self._ndim)
        return self._transform(h) * (2 * math.pi) ** self._ndim

    def density(self, k: Array) -> Array:
        if self.distribution_function:
            return Anisotropic.scaled_spectrum(self, [k])
        if not self.spectrum_function:
            return self._transform(k)
        values = self.spectrum_function(k)
        if (values < 0).any():
            raise ModelError(
                f"spectrum_function is negative at k = {k[values < 0][0]:.4g}. Mend it"
            )
        return values

    def variance_beyond_nyquist(self) -> float:
        return max(self.correlation(np.zeros(1))[0] - self.variance, 0) if self.spectral else 0.0

    def _profile(self) -> Profile:
        density = self.density if self.spectrum_function else None
        return Profile.isotropic(self._metric, self.correlation, density, kinked=True)

    def at_rest(self, space: Grid) -> Model:
        """Kept whole rather than cut at the Nyquist wavenumber, as the moving model is."""
        return replace(
            self,
            domain=space,
            velocity=None,
            covariance_function=self.correlation,
            distribution_function=None,
        )

    @cached_property
    def _transform(self) -> bessel.Radial:
        given = self.covariance_function or self.spectrum_function
        assert given
        return bessel.transform_any(given, self._ndim)

    @cached_property
    def _table(self) -> Tabulation:
        return tabulate(self)

    @cached_property
    def _shells(self) -> Shells:
        if not self.distribution_function:
            return Shells.of_density(self.density, self._ndim, self.variance)
        shells = Shells.of_distribution(self.distribution_function)
        if not (np.diff(shells.shares) > -1e-12).all():
            raise ModelError("distribution_function must never fall, and must level off above 0")
        return shells
