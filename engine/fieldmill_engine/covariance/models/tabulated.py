"""Spectra and covariances that are given by a table of numbers, in a stated convention."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from fieldmill_engine.covariance.models import gridded
from fieldmill_engine.covariance.models.anisotropic import Anisotropic
from fieldmill_engine.covariance.models.base import Data, Model, parameter, positive
from fieldmill_engine.covariance.models.conventions import ANGULAR, CONVENTIONS, COVARIANCE
from fieldmill_engine.covariance.models.radial import Radial
from fieldmill_engine.covariance.models.spectral import tabulate
from fieldmill_engine.covariance.profiles import Profile
from fieldmill_engine.covariance.tabulation import Tabulation
from fieldmill_engine.domains.base import Domain
from fieldmill_engine.domains.grid import Grid, as_grid
from fieldmill_engine.errors import ModelError
from fieldmill_engine.numerics import bessel, hankel, legendre
from fieldmill_engine.numerics.arrays import Array, norm, outer
from fieldmill_engine.numerics.interpolation import Curve
from fieldmill_engine.numerics.shells import Shells, directions

_BEYOND = ("zero", "constant", "power-law")
_HIGHEST_DEGREE = 20_000
_MOST_RADIANS = 5e5  # The largest k·r that the radial transform is asked to follow on a grid.


@dataclass(frozen=True, kw_only=True)
class Table(Radial):
    """`file` holds the arrays `at` and `value`, or those that `gridded.of_table` takes."""

    name = "table"
    formula = "S(|κ|) or R(h) from the rows of a table, or S(κ) from a NetCDF or Zarr grid"

    file: Data = parameter("its path, or the data itself", kind="data", sets_variance=True)
    convention: str = parameter(
        ", ".join([*CONVENTIONS, *ANGULAR, COVARIANCE]), kind=(*CONVENTIONS, *ANGULAR, COVARIANCE)
    )
    columns: None = parameter("two names or positions; default [1, 2]", None, kind="reading")
    row: None = parameter("the record, where the header lists frequencies", None, kind="reading")
    variable: None = parameter("of a NetCDF or Zarr file", None, kind="reading")
    missing: None = parameter("marks of no data, such as -999", None, kind="reading")
    decimal: None = parameter("the decimal mark, where it is in doubt", None, kind="reading")
    log10: None = parameter("logarithms: values, wavenumbers or both", None, kind="reading")
    interpolation: str | None = parameter(
        "linear, log, bands or cubic", None, kind=("linear", "log", "bands", "cubic")
    )
    below: str | None = parameter("the first row: zero, constant or power-law", None, kind=_BEYOND)
    above: str | None = parameter("the last row, likewise", None, kind=_BEYOND)
    sigma_8: float | None = positive("scales a cosmology table to this", None, sets_variance=True)

    @classmethod
    def of(cls, domain: Domain, **parameters: Any) -> Model:
        if parameters["convention"] in ANGULAR:
            return AngularTable(domain=domain, **parameters)
        if "at" not in parameters["file"].arrays:
            return gridded.of_table(
                as_grid(domain), parameters["file"].arrays, parameters["convention"]
            )
        kind = CovarianceTable if parameters["convention"] == COVARIANCE else SpectrumTable
        return kind(domain=domain, **parameters)

    def _curve_through(self, at: Array, values: Array) -> Curve:
        rules = self.interpolation or "linear", self.below or "zero", self.above or "zero"
        return Curve(at, values, *rules)


@dataclass(frozen=True, kw_only=True)
class CovarianceTable(Table):
    def correlation(self, h: Array) -> Array:
        return self._curve(h)

    def _profile(self) -> Profile:
        return Profile.isotropic(self._metric, self.correlation, kinked=True)

    def table_facts(self) -> dict[str, float]:
        return {"table_variance": self.variance, "resolved_variance": self.variance}

    @property
    def advice(self) -> str:
        last = self._curve.y[-1] / self.variance
        if abs(last) > 1e-4 and self._curve.slope(-1) is None:
            return (
                f"The table ends at a correlation of {last:.2g}, and no covariance jumps from "
                'there to zero. Add rows until it has died out, set above = "power-law", or'
            )
        return (
            "The table may be noisy, too coarse, too long for a periodic axis, or no covariance "
            f"on {self._ndim} axes. Smooth it, fit a model to it, or"
        )

    @cached_property
    def _curve(self) -> Curve:
        at, values = self.file.arrays["at"], self.file.arrays["value"]
        if at[0] > 0:
            at, values = np.r_[0, at], np.r_[_at_lag_zero(at, values), values]
        return self._curve_through(at, values)

    @cached_property
    def _transform(self) -> bessel.Radial:
        if self._curve.slope(-1) is None:
            return bessel.transform(self.correlation, self._ndim, self._curve.x[-1])
        return bessel.transform_any(self.correlation, self._ndim)


def _at_lag_zero(at: Array, values: Array) -> float:
    """By a parabola through rows about as far from each other as the first is from zero."""
    rows = np.unique(np.minimum(np.searchsorted(at, at[0] * np.r_[1, 1.9, 2.9]), len(at) - 1))
    rows = rows if len(rows) == 3 else np.arange(min(3, len(at)))
    found = np.polynomial.polynomial.polyfit(at[rows] / at[0], values[rows], len(rows) - 1)[0]
    if not found <= 1.5 * values[0] or np.abs(values).max() > max(found, values[0]):
        raise ModelError(
            f"the table starts at lag {at[0]:g}, and its rows do not show what the variance is. "
            "Add a row for lag 0"
        )
    return float(max(found, values[0]))


@dataclass(frozen=True, kw_only=True)
class AngularTable(Table):
    """R = Σ (2ℓ + 1)/4π · C_ℓ · P_ℓ(cos θ) (Schoenberg, Duke Math. J. 9, 1942).

    Across levels and instants it falls as exp(−h), with h their scaled lag.
    """

    def __post_init__(self) -> None:
        if not self.domain.radius:
            raise ModelError(f'"{self.convention}" needs a sphere. Give the grid lat and lon')
        if self.above:
            raise ModelError("an angular power table ends with its last row. Remove `above`")
        if (last := self.file.arrays["at"][-1]) > _HIGHEST_DEGREE:
            raise ModelError(f"the table goes on to ℓ = {last:g}. End it by {_HIGHEST_DEGREE:,}")
        super().__post_init__()

    def correlation(self, h: Array) -> Array:
        assert self.domain.radius
        return self._series(h * (self.length["x"] / self.domain.radius))

    def scaled_covariance(self, lag: list[Array]) -> Array:
        values = self.correlation(np.abs(lag[-1]))
        return values * np.exp(-norm(lag[:-2])) if lag[:-2] else values

    @property
    def parts(self) -> None:
        return None

    @property
    def surface(self) -> bool:
        return True

    @cached_property
    def _series(self) -> legendre.Series:
        at, values = self.file.arrays["at"], self.file.arrays["value"]
        degrees = np.arange(int(at[-1]) + 1.0)
        power = self._curve_through(at, values)(degrees)
        if self.convention.endswith("-d"):
            power = np.r_[0, 2 * math.pi * power[1:] / (degrees * (degrees + 1))[1:]]
        return legendre.Series((2 * degrees + 1) / (4 * math.pi) * power)


@dataclass(frozen=True, kw_only=True)
class SpectrumTable(Table):
    """Summed over the modes of a periodic grid, and integrated on an open one.

    The integral over the Nyquist box has two parts. What lies well inside is isotropic, and is
    transformed exactly. What is left for the box's faces and corners is tabulated on lattices.
    """

    whole: bool = False
    """Whether to keep what lies beyond the Nyquist wavenumber, as a moving pattern does."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if CONVENTIONS[self.convention].one_sided and self._ndim > 1:
            raise ModelError(
                f'"{self.convention}" describes one axis, and this model has {self._ndim}. For a '
                'radial table state "two-sided-angular", "two-sided-hertz" or "cosmology" if it '
                'is a density, and "shell-angular" if it is summed over directions'
            )
        slope = self._curve.slope(0)
        if slope is not None and slope + self._power < -0.9:
            raise ModelError(
                f"below its first row the table would go on with exponent {slope:.3g}, whose "
                'variance is infinite or nearly so. Set below = "constant" or "zero"'
            )

    @property
    def spectral(self) -> bool:
        return self.domain.regular and not (self.velocity or self.decay or self.whole)

    @property
    def uncertainty(self) -> float:
        if self.boxed:
            return 0.0
        if not self.spectral:
            return hankel.ACCURACY * self.variance
        inner, rest = self._parts
        exact = hankel.ACCURACY * self.variance if inner else 0.0
        return exact + (rest.uncertainty if rest else 0.0)

    def density(self, k: Array) -> Array:
        values = self._curve(k / self._unit) * self._factor
        if self._power == self._ndim - 1:
            return values
        return np.divide(values, k ** (self._ndim - 1), out=np.zeros_like(values), where=k > 0)

    def correlation(self, h: Array) -> Array:
        if not self.domain.regular:
            return self._total * self._shells_of(16).correlation(h, self._ndim)
        return self._whole(h)

    def scaled_covariance(self, lag: list[Array]) -> Array:
        """Off a grid, `correlation` sums over every shell, which is too slow for many lags."""
        h = norm(lag)
        quick = h.any() and self._knots[-1] * self._diagonal <= 2 * _MOST_RADIANS
        return self._whole(h) if quick else self.correlation(h)

    def covariance(self, lags: Sequence[Array]) -> Array:
        if not self.spectral:
            return super().covariance(lags)
        inner, rest = self._parts
        if not inner:
            assert rest
            return rest(lags)
        if self.domain.ndim == 1:
            return inner(lags[0])
        values = inner(norm(self._scaled_lag(outer(lags))))
        return values + rest.unwrapped(lags) if rest else values

    def variance_beyond_nyquist(self) -> float:
        if not self.spectral:
            return 0.0
        along = directions(self._ndim) @ (self._axes / self._lengths[:, None])
        reach = math.pi / np.abs(along * self.domain.spacing).max(axis=1)
        radii, masses = self._cumulative(16)
        return float(np.mean(self._total - np.interp(reach, radii, masses)))

    def table_facts(self) -> dict[str, float]:
        facts = {"table_variance": self._total, "resolved_variance": self.variance}
        if self.convention == "cosmology" and self._ndim == 3 and (self._lengths == 1).all():
            facts["sigma_8"] = self._sigma_8
        return facts

    @property
    def sharp(self) -> bool:
        """On three axes, an edge's ripple in R fades faster than an embedding's clipped weights."""
        is_open = self.spectral and not any(self.domain.periodic)
        return is_open and self.domain.ndim > 2 and self._parts[1] is None

    @property
    def advice(self) -> str:
        if not self.spectral or all(self.domain.periodic):
            return ""
        return (
            "The table has edges or peaks that are sharp for a grid of this extent. Smooth them, "
            "set grid.periodic = true, or"
        )

    def at_rest(self, space: Grid) -> Model:
        return replace(self, domain=space, velocity=None, whole=True)

    @cached_property
    def _curve(self) -> Curve:
        return self._curve_through(self.file.arrays["at"], self.file.arrays["value"])

    @property
    def _unit(self) -> float:
        return CONVENTIONS[self.convention].unit

    @property
    def _factor(self) -> float:
        return CONVENTIONS[self.convention].factor(self._ndim) * self._rescaling

    @cached_property
    def _rescaling(self) -> float:
        if self.sigma_8 is None:
            return 1.0
        return (self.sigma_8 / replace(self, sigma_8=None)._sigma_8) ** 2  # noqa: SLF001

    @property
    def _sigma_8(self) -> float:
        k, dk = bessel.panels(np.union1d(self._knots, np.arange(0, 50, 0.1)), 4)
        top_hat = 3 * special.spherical_jn(1, 8 * k) / (8 * k)
        return math.sqrt(self._mass(k) * top_hat**2 @ dk)

    @property
    def _power(self) -> int:
        """The variance per unit of |κ| is the table's value times |κ| to this power."""
        return 0 if CONVENTIONS[self.convention].by_shell else self._ndim - 1

    @cached_property
    def _knots(self) -> Array:
        return self._curve.knots * self._unit

    def _mass(self, k: Array) -> Array:
        sphere = bessel.sphere_area(self._ndim)
        return self._curve(k / self._unit) * (self._factor * sphere) * k**self._power

    def _cumulative(self, parts: int) -> tuple[Array, Array]:
        """The variance up to each radius, with at least 512·`parts` intervals."""
        last = len(self._knots) - 1
        places = np.linspace(0, last, last * math.ceil(512 * parts / last) + 1)
        radii = np.interp(places, np.arange(last + 1), self._knots)
        k, dk = bessel.panels(radii, 4)
        return radii, np.r_[0, (self._mass(k) * dk).reshape(-1, 4).sum(axis=1).cumsum()]

    @cached_property
    def _total(self) -> float:
        radii, masses = self._cumulative(16)
        slope = self._curve.slope(-1)
        if slope is None:
            return float(masses[-1])
        rate = -(slope + self._power + 1)
        tail = self._mass(radii[-1:])[0] * radii[-1] / rate if rate > 1e-9 else math.inf
        return float(masses[-1] + tail)

    def _shells_of(self, parts: int) -> Shells:
        if math.isinf(self._total):
            raise ModelError('the table\'s variance is infinite as it goes on. Set above = "zero"')
        radii, masses = self._cumulative(parts)
        return Shells(radii, masses / masses[-1])

    @cached_property
    def _shells(self) -> Shells:
        return self._shells_of(8)

    @cached_property
    def _diagonal(self) -> float:
        if self.domain.regular:
            return self._longest_lag(np.multiply(self.domain.shape, self.domain.spacing))
        extents = np.ptp(self.domain.bounds, axis=1)
        if self.domain.radius:
            extents[-2:] = 0, 2 * self.domain.radius
        return self._longest_lag(extents)

    @cached_property
    def _whole(self) -> bessel.Radial:
        if self._knots[-1] * self._diagonal > 2 * _MOST_RADIANS:
            raise ModelError(
                "a moving pattern keeps all of its table, and this one goes far beyond what the "
                f"grid resolves. End it below {_MOST_RADIANS / self._diagonal / self._unit:.3g}, "
                'with above = "zero"'
            )
        return hankel.radial(self._mass, self._knots, self._ndim)

    @cached_property
    def _parts(self) -> tuple[bessel.Radial | None, Tabulation | None]:
        grid = self.grid
        if any(grid.periodic):
            return None, tabulate(self)
        if grid.ndim == 1:
            step = grid.spacing[0] / self._lengths[0]
            return hankel.on_line(self._mass, self._knots, step, grid.shape[0]), None

        reaches = np.linalg.norm(self._axes / self._lengths[:, None], axis=0) * grid.spacing
        top = min(math.pi / reaches.max(), _MOST_RADIANS / self._diagonal)
        if self._knots[-1] <= top:
            return hankel.radial(self._mass, self._knots, self._ndim), None

        def share(k: Array) -> Array:
            return special.erfc((k / top - 0.55) * 8) / 2

        knots = hankel.cut(np.union1d(self._knots, np.linspace(0, top, 64)), top)
        inner = hankel.radial(lambda k: self._mass(k) * share(k), knots, self._ndim)

        def left(wavenumbers: Sequence[Array]) -> Array:
            k = norm(self._scaled_wavenumber(wavenumbers))
            return Anisotropic.spectrum(self, wavenumbers) * (1 - share(k))

        within = float(inner(np.zeros(1))[0])
        scale = max(within, self._total - self.variance_beyond_nyquist())
        return inner, tabulate(self, scale if math.isfinite(scale) else within, left)
