"""Isotropic covariances and spectra, each the Bessel transform of the other.

In d dimensions, S(k) = A·∫ ρ(r) Λ(kr) r^(d−1) dr, where A is `shell_factor` and Λ(kr) is the mean
of a plane wave over the sphere of radius r. The inverse is (2π)^d times the same transform.
"""

import math
from collections.abc import Callable
from functools import cache

import numpy as np
from scipy import special

from fieldmill_engine.numerics.arrays import Array

Radial = Callable[[Array], Array]

_BLOCK, _BLOCKS = 256, 8
_STEPS_PER_E_FOLD = 48
_SCALES = np.geomspace(1e-15, 1e15, 6001)


def shell_factor(ndim: int) -> float:
    """The area of the unit sphere, over (2π)^d."""
    return 2 / math.gamma(ndim / 2) / (4 * math.pi) ** (ndim / 2)


def sphere_area(ndim: int) -> float:
    return shell_factor(ndim) * (2 * math.pi) ** ndim


def spherical_mean(u: Array, ndim: int) -> Array:
    """Λ(u): cos u, J₀(u), sin(u)/u or 2J₁(u)/u."""
    if ndim <= 2:
        return np.cos(u) if ndim == 1 else special.j0(u)
    u = np.maximum(u, 1e-30)
    return (np.sin(u) if ndim == 3 else 2 * special.j1(u)) / u


def transform(function: Radial, ndim: int, support: float | None) -> Radial:
    """S(k) for a ρ that ends at r = `support`, or that has no end and is smooth for r > 0.

    The end and any kinks put a ripple on S. It is kept up to k·support = 2048 and averaged out
    beyond, which rounds them off by that share of the support. S(0) needs a support.
    """
    from scipy.interpolate import make_interp_spline  # Slow to import, and seldom needed.

    def kernel(u: Array) -> Array:
        return shell_factor(ndim) * spherical_mean(u, ndim)

    # ∫ over u = kr. A smooth taper stands in for the endless oscillating tail, which sums to zero.
    u, du = panels(np.r_[0, np.geomspace(1e-14, 4, 50), np.arange(8, 161, 4)])
    tapered = du * kernel(u) * u ** (ndim - 1) * special.erfc((u - 80) / 13) / 2

    # Splines are built for fixed ranges of k, so no value depends on what else was asked for.
    @cache
    def e_fold(start: int) -> Radial:
        logs = start + np.arange(-6, _STEPS_PER_E_FOLD + 7) / _STEPS_PER_E_FOLD
        k = np.exp(logs)
        return make_interp_spline(logs, function(u / k[:, None]) @ tapered / k**ndim, 5)

    def smooth(k: Array) -> Array:
        return piecewise(e_fold, np.log(k, out=np.zeros_like(k), where=k > 0))

    if support is None:
        return smooth

    @cache
    def block(start: int) -> Radial:
        even = np.linspace(0, 1, 32 * (start + 4) + 1)
        r, dr = panels(np.r_[0, np.geomspace(1e-12, even[1], 30), even[2:]] * support)
        table = start + np.arange(-6, 4 * _BLOCK + 7) / (4 * _BLOCK)
        waves = kernel(np.abs(table)[:, None] * _BLOCK / support * r)
        return make_interp_spline(table, waves @ (dr * function(r) * r ** (ndim - 1)), 5)

    def spectrum(k: Array) -> Array:
        blocks, values = k * support / _BLOCK, np.empty_like(k)
        near = blocks < _BLOCKS
        values[near], values[~near] = piecewise(block, blocks[near]), smooth(k[~near])
        return values

    return spectrum


def piecewise(piece: Callable[[int], Radial], x: Array) -> Array:
    starts, values = np.floor(x), np.empty_like(x)
    for start in np.unique(starts):
        inside = starts == start
        values[inside] = piece(int(start))(x[inside])
    return values


def find_support(function: Radial, ndim: int) -> float | None:
    """Where a function ends, or becomes negligible. None if it has a long tail."""
    with np.errstate(all="ignore"):
        mass = np.nan_to_num(np.abs(function(_SCALES)) * _SCALES**ndim)
    last = np.flatnonzero(mass >= 1e-12 * mass.max())[-1]
    if last + 1 == len(_SCALES) or _SCALES[last] > 200 * _SCALES[mass.argmax()]:
        return None
    low, high = _SCALES[last : last + 2]
    for _ in range(50):  # An abrupt end must fall on the edge of a quadrature panel.
        middle = (low + high) / 2
        ended = abs(function(np.array([middle]))[0]) * middle**ndim < 1e-12 * mass.max()
        low, high = (low, middle) if ended else (middle, high)
    return float(high)


def transform_any(function: Radial, ndim: int) -> Radial:
    """`transform` for a function of unknown extent, with its value at k = 0, which may be ∞."""
    support = find_support(function, ndim)
    spectrum = transform(function, ndim, support)
    if support is not None:
        return spectrum
    _, masses = cumulative(function, ndim)
    converges = abs(masses[-1] - masses[-200]) <= 1e-3 * abs(masses[-1])
    at_zero = masses[-1] / (2 * math.pi) ** ndim if converges else math.inf
    return lambda k: np.where(k > 0, spectrum(k), at_zero)


def cumulative(density: Radial, ndim: int, per_e_fold: int = 64) -> tuple[Array, Array]:
    """Radii from 0 to 1e15, and the integral of a density over the ball of each."""
    edges = np.r_[0, np.exp(np.arange(-35 * per_e_fold, 35 * per_e_fold + 1) / per_e_fold)]
    k, dk = panels(edges, 4)
    with np.errstate(all="ignore"):
        masses = np.nan_to_num(density(k) * k ** (ndim - 1) * dk).reshape(-1, 4).sum(axis=1)
    return edges, np.r_[0, masses.cumsum()] * shell_factor(ndim) * (2 * math.pi) ** ndim


def negative_ranges(covariance: Radial, ndim: int) -> list[tuple[float, float]]:
    """The ranges of wavenumber in which a function's spectrum is negative beyond rounding.

    A function with a long tail is first multiplied by a wide Gaussian, which keeps a valid
    covariance valid, and turns atoms in its spectrum into peaks.
    """
    function, support = covariance, find_support(covariance, ndim)
    if support is None:
        with np.errstate(all="ignore"):
            values = covariance(_SCALES)
        width = 40 * _SCALES[np.argmax(np.abs(values - values[0]) > 0.3 * abs(values[0]))]
        support = 5.5 * width

        def function(r: Array) -> Array:
            return covariance(r) * np.exp(-((r / width) ** 2))

    k = np.arange(0, _BLOCK * _BLOCKS / 2, 1 / 32) / support
    spectrum = transform(function, ndim, support)(k)
    negative = np.r_[False, spectrum < -1e-6 * np.abs(spectrum).max(), False]
    changes = np.flatnonzero(np.diff(negative)).reshape(-1, 2)
    return [(float(k[start]), float(k[stop - 1])) for start, stop in changes]


def panels(edges: Array, order: int = 12) -> tuple[Array, Array]:
    """Gauss–Legendre nodes and weights on each interval between `edges`."""
    nodes, weights = np.polynomial.legendre.leggauss(order)
    halves = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + halves * (1 + nodes)).ravel(), (halves * weights).ravel()
