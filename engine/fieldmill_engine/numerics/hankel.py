"""The covariance of a radial spectrum with kinks, jumps and narrow peaks, as tables have.

R(r) = ∫ m(k) Λ(kr) dk, where m is the variance per unit of radial wavenumber. Sampling m on a
lattice would miss a narrow peak. Here Λ, which is smooth, is interpolated from even steps of k
instead, and m is integrated against the interpolating polynomials knot by knot.
"""

import math
from functools import cache

import numpy as np
from scipy import fft

from fieldmill_engine.numerics import bessel, memory_budget
from fieldmill_engine.numerics.arrays import Array
from fieldmill_engine.numerics.memory_budget import TABLE

ACCURACY = 1e-5
"""Of both transforms, as a share of the variance. Each interpolation is good to 3e-6."""

_STENCIL = np.arange(-5, 7)
_TURN = math.pi / 4  # The most that kr changes in one step of k.
_BLOCK = 256
_NEAR = 128  # Beyond this many steps of k, kr exceeds 45 throughout an octave.


@cache
def _polynomials() -> list[Array]:
    """Lagrange's for each node of the stencil, with the lowest power first."""
    others = [np.delete(_STENCIL, place) for place in range(len(_STENCIL))]
    return [np.poly(o)[::-1] / np.prod(node - o) for node, o in zip(_STENCIL, others, strict=True)]


def _even_weights(mass: bessel.Radial, knots: Array, step: float) -> Array:
    """w such that Σ w_n·f(n·step) = ∫ m·f dk, for any even f that is smooth on that step."""
    even = np.arange(math.ceil(knots[0] / step), knots[-1] / step) * step
    edges = np.union1d(knots, even)
    size = int(knots[-1] / step) + 1
    weights = np.zeros(size + len(_STENCIL))
    for start in range(0, len(edges) - 1, 2**14):
        k, dk = bessel.panels(edges[start : start + 2**14 + 1], 4)
        cells = np.minimum((k / step).astype(int), size - 1)
        offsets, term = k / step - cells, mass(k) * dk
        firsts = np.flatnonzero(np.diff(cells, prepend=-1))
        moments = np.empty((len(_STENCIL), len(firsts)))
        for row in moments:
            row[:] = np.add.reduceat(term, firsts)
            term *= offsets
        for place, polynomial in enumerate(_polynomials()):
            weights[place + cells[firsts]] += polynomial @ moments
    zero = -_STENCIL[0]
    weights[zero + 1 : 2 * zero + 1] += weights[:zero][::-1]
    return weights[zero:]


def on_line(mass: bessel.Radial, knots: Array, spacing: float, least: int) -> bessel.Radial:
    """R in one dimension at whole steps of `spacing`, from wavenumbers up to π/spacing."""
    knots = cut(knots, math.pi / spacing)

    @cache
    def table(reach: int) -> Array:
        size = fft.next_fast_len(math.ceil(2 * math.pi * reach / _TURN), real=True)
        memory_budget.reserve(TABLE, 40 * size, 8 * reach)
        weights = _even_weights(mass, knots, 2 * math.pi / (size * spacing))
        return fft.rfft(weights, size)[: reach + 1].real.copy()

    def covariance(lags: Array) -> Array:
        # Fixed ranges of lags, so that no value depends on what else was asked for.
        lags, values = np.abs(lags), np.zeros(len(lags))
        low, reach = 0, max(least, _BLOCK)
        while len(knots) > 1 and low <= lags.max():
            inside = (lags >= low) & (lags <= reach)
            if inside.any():
                values[inside] = table(reach)[lags[inside]]
            low, reach = reach + 1, 2 * reach
        return values

    return covariance


def radial(mass: bessel.Radial, knots: Array, ndim: int) -> bessel.Radial:
    """R at any distance, from a spline for each octave of it."""
    from scipy.interpolate import make_interp_spline  # Slow to import, and seldom needed.

    if len(knots) < 2:
        return np.zeros_like
    top = knots[-1]

    @cache
    def octave(number: int) -> bessel.Radial:
        reach = _BLOCK << number  # In radians at the highest wavenumber, as the places are.
        places = np.arange(reach // 2 * bool(number) - 12, reach + 13)
        weights = _even_weights(mass, knots, _TURN * top / reach)
        near = _NEAR if number else len(weights)
        values = _far_sum(weights, places, reach, ndim) if number else 0
        for n in np.flatnonzero(weights[:near]):
            phases = np.abs(places) * (n * _TURN / reach)
            values = values + weights[n] * bessel.spherical_mean(phases, ndim)
        spline = make_interp_spline(places, np.broadcast_to(values, places.shape), 7)
        return lambda level: spline(_BLOCK / 2 * (np.exp2(level) if number else 2 * level))

    def covariance(r: Array) -> Array:
        blocks = r * top / _BLOCK
        levels = np.where(blocks < 1, blocks, 1 + np.log2(np.maximum(blocks, 1)))
        return bessel.piecewise(octave, levels)

    return covariance


def _far_sum(weights: Array, places: Array, reach: int, ndim: int) -> Array:
    """Σ w_n·Λ(u) from n = `_NEAR` on, where Hankel's expansion in 1/u makes each term an FFT."""
    order, size = ndim / 2 - 1, round(2 * math.pi / _TURN * reach)
    n, per_step = np.arange(_NEAR, len(weights)), places * (_TURN / reach)
    factor = math.gamma(ndim / 2) * 2**order * math.sqrt(2 / math.pi)
    term, total = factor * np.exp(1j * math.pi * (order / 2 + 0.25)), np.zeros(len(places))
    for m in range(4):
        power = -(order + 0.5 + m)
        sums = fft.rfft(np.r_[np.zeros(_NEAR), weights[_NEAR:] * n**power], size)[places]
        total += (term * sums).real * per_step**power
        term *= -1j * (4 * order**2 - (2 * m + 1) ** 2) / (8 * (m + 1))
    return total


def cut(knots: Array, top: float) -> Array:
    return np.unique(np.minimum(knots, top))
