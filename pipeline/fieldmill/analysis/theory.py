"""Isotropic theory and Zondek's series length, for a user's own functions."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fieldmill.config import functions
from fieldmill.errors import ConfigError
from fieldmill_engine.methods import zondek
from fieldmill_engine.numerics import bessel
from fieldmill_engine.numerics.arrays import Array

Radial = Callable[[Array], ArrayLike]


def spectrum_from_covariance(covariance: Radial, k: ArrayLike, ndim: int) -> Array:
    """The two-sided density S at wavenumbers `k`, of an isotropic R(r) in `ndim` dimensions."""
    radii = np.abs(np.asarray(k, float))
    spectrum = bessel.transform_any(_checked("covariance", covariance, ndim), ndim)
    return spectrum(radii.ravel()).reshape(radii.shape)


def covariance_from_spectrum(spectrum: Radial, r: ArrayLike, ndim: int) -> Array:
    """R at distances `r`, of an isotropic two-sided density S(k) in `ndim` dimensions."""
    radii = np.abs(np.asarray(r, float))
    covariance = bessel.transform_any(_checked("spectrum", spectrum, ndim), ndim)
    return np.asarray(covariance(radii.ravel()).reshape(radii.shape) * (2 * np.pi) ** ndim)


@dataclass(frozen=True)
class _Validity:
    valid: bool
    negative: list[tuple[float, float]]
    """The ranges of wavenumber in which the spectrum is negative."""

    def __bool__(self) -> bool:
        return self.valid


def check_covariance(covariance: Radial, ndim: int) -> _Validity:
    """Whether R(r) is a covariance in `ndim` dimensions, and where its spectrum is `negative`."""
    negative = bessel.negative_ranges(_checked("covariance", covariance, ndim), ndim)
    return _Validity(not negative, negative)


class _Series(NamedTuple):
    step: float
    terms: int


def series_terms(spectrum: Radial, precision: float, max_lag: float) -> _Series:
    """Zondek's frequency `step`, and the least number of `terms` N, for a 1D spectrum S(ω).

    With integrated weights on the modes |n| < N, the covariance is then within `precision` times
    the variance at every lag up to `max_lag`.
    """
    if not 1e-6 <= precision < 1:
        raise ConfigError(f"precision = {precision!r}: must be at least 1e-6 and below 1.")
    if not 0 < max_lag < np.inf:
        raise ConfigError(f"max_lag = {max_lag!r}: must be a finite number above 0.")
    try:
        return _Series(*zondek.series_terms(_checked("spectrum", spectrum, 1), precision, max_lag))
    except zondek.InfinitePower:
        raise ConfigError(
            "spectrum: its integral, the variance, must be finite and above 0."
        ) from None


def _checked(what: str, given: Radial, ndim: int) -> bessel.Radial:
    if not isinstance(ndim, int) or ndim not in (1, 2, 3, 4):
        raise ConfigError(f"ndim = {ndim!r}: must be 1, 2, 3 or 4.")
    try:
        return functions.as_radial(functions.find_radial(given, Path.cwd(), f"{what}_function"))
    except ValueError as error:
        raise ConfigError(f"{what}: {error}.") from None
