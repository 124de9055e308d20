"""The spectrum of an isotropic correlation over many decades, with its far ripple averaged out.

At each k the correlation is tapered off near the distance 40/k. That leaves the spectrum of a
function which is smooth for r > 0 as it is. A kink at r is rounded off over about r/20, and its
ripple ends at k·r = `RIPPLE`. On even steps of ln k and ln r the transform is one correlation.
"""

import math

import numpy as np
from scipy import special

from fieldmill_engine.numerics import bessel, threads
from fieldmill_engine.numerics.arrays import Array

RIPPLE = 60

_PER_E_FOLD = 128
_FINER = 8  # Points of the table for each that is computed.
_WAVENUMBERS, _PHASES = (-12, 24), (-26, 5)  # The ranges of ln k and of ln(k·r).
_TAPER, _TAPER_WIDTH = 40, 12
_TRUSTED = 1e-9  # Of the variance, in one e-fold. Rounding shows a few digits below that.


@threads.one_blas_thread()
def spectrum(correlation: bessel.Radial, ndim: int) -> bessel.Radial:
    """Beyond the wavenumbers at which rounding lets it be computed, it goes on as a power law."""
    from scipy.interpolate import CubicSpline  # Slow to import, and seldom needed.

    logs, u = _steps(*_WAVENUMBERS), np.exp(_steps(*_PHASES))
    taper = special.erf((_TAPER - u) / _TAPER_WIDTH) + special.erf((_TAPER + u) / _TAPER_WIDTH)
    taper = np.where(u > 2 * _TAPER, special.erfc((u - _TAPER) / _TAPER_WIDTH), taper)
    kernel = bessel.shell_factor(ndim) * bessel.spherical_mean(u, ndim) * u**ndim * taper
    values = correlation(np.exp(_steps(_PHASES[0] - _WAVENUMBERS[1], _PHASES[1] - _WAVENUMBERS[0])))
    sums = np.correlate(values, kernel)[::-1]
    # A constant has no spectrum at k > 0, so this takes off nothing but the kernel's own error.
    at_taper = values[np.searchsorted(u, _TAPER) :][: len(logs)][::-1]
    masses = (sums - at_taper * kernel.sum()) / (2 * _PER_E_FOLD)

    last = np.flatnonzero(np.abs(masses) >= _TRUSTED * np.abs(values).max())[-1]
    fine = np.linspace(logs[0], logs[last], _FINER * last + 1)
    table = CubicSpline(logs[: last + 1], masses[: last + 1])(fine) * np.exp(-ndim * fine)
    span = _FINER * _PER_E_FOLD // 4
    low, high = _slope(table[0], table[span]), _slope(table[-1 - span], table[-1])
    low = low if low < -1e-2 else 0.0
    high = high if high < -ndim else -1e3

    def density(k: Array) -> Array:
        with np.errstate(divide="ignore", over="ignore"):
            at = np.log(k)
            found = np.interp(at, fine, table)
            for slope, end, outside in (low, 0, at < fine[0]), (high, -1, at > fine[-1]):
                found[outside] *= np.exp(slope * (at[outside] - fine[end])) if slope else 1
        return found

    return density


def _steps(start: int, stop: int) -> Array:
    return np.arange(start * _PER_E_FOLD, stop * _PER_E_FOLD + 1) / _PER_E_FOLD


def _slope(first: float, second: float) -> float:
    """In logarithms, over a quarter of an e-fold."""
    return 4 * math.log(second / first) if first * second > 0 else 0.0
