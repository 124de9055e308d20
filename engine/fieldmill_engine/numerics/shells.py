"""Distributions of the radial wavenumber, atoms included, and the correlations that they give."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import special

from fieldmill_engine.numerics import bessel
from fieldmill_engine.numerics.arrays import Array

_DEVIATION = 1e-7


@dataclass(frozen=True)
class Shells:
    """Φ(k), linear between `radii`, from 0 to 1. A repeated radius is an atom."""

    radii: Array
    shares: Array

    @classmethod
    def of_density(cls, density: bessel.Radial, ndim: int, total: float) -> Self:
        """What a rough model has beyond k = 1e9 is put there, where it acts as the same nugget."""
        radii, masses = bessel.cumulative(lambda k: np.maximum(density(k), 0), ndim)
        shares = np.minimum(masses / total, 1)
        first = max(int(np.searchsorted(shares, 1e-9)) - 1, 0)
        last = min(int(np.searchsorted(shares, 1 - 1e-9)), int(np.searchsorted(radii, 1e9)))
        return cls(radii[first : last + 1], np.r_[0, shares[first + 1 : last], 1])

    @classmethod
    def of_distribution(cls, distribution: bessel.Radial) -> Self:
        """Intervals are halved until Φ is straight on each, which also pins down its jumps."""
        radii = np.r_[0, np.geomspace(1e-15, 1e15, 301)]
        values = distribution(radii)
        for _ in range(45):
            # Two probes, since a jump or an inflection can hide from the midpoint alone.
            bent = np.zeros(len(radii) - 1, bool)
            for t in (0.5, 0.21):
                probed = distribution(radii[:-1] + t * np.diff(radii))
                bent |= np.abs(probed - values[:-1] - t * np.diff(values)) > _DEVIATION * values[-1]
            if not bent.any() or len(radii) > 10**5:
                break
            radii = np.sort(np.r_[radii, (radii[:-1] + radii[1:])[bent] / 2])
            values = distribution(radii)
        return cls(np.r_[0, radii], np.r_[0, values] / values[-1])

    def draw(self, uniform: Array) -> Array:
        return np.interp(uniform, self.shares, self.radii)

    def correlation(self, h: Array, ndim: int) -> Array:
        """∫Λ(kh) dΦ(k), in closed form on each interval."""
        masses = np.diff(self.shares)
        low, high, masses = (each[masses > 0] for each in (self.radii[:-1], self.radii[1:], masses))
        distinct, places = np.unique(h, return_inverse=True)
        values = np.empty(len(distinct))
        step = max(2**18 // len(masses), 1)
        for start in range(0, len(distinct), step):
            a, b = (distinct[start : start + step, None] * ends for ends in (low, high))
            # On a narrow interval the closed form cancels, and two Gauss points are as good.
            middle, offset = (a + b) / 2, (b - a) / np.sqrt(12)
            means = sum(bessel.spherical_mean(middle + s * offset, ndim) for s in (-1, 1)) / 2
            means, wide = np.asarray(means), b - a > 0.1
            a, b = a[wide], b[wide]
            means[wide] = (_integral(b, ndim) - _integral(a, ndim)) / (b - a)
            values[start : start + step] = means @ masses
        return values[places].reshape(h.shape)


def directions(ndim: int, count: int = 2**15) -> Array:
    """Rows of unit vectors, spread evenly by a Kronecker sequence."""
    uniform = (0.5 + np.arange(1, count + 1)[:, None] * np.sqrt([2, 3, 5, 7])[:ndim]) % 1
    normal = special.ndtri(uniform)
    return normal / np.linalg.norm(normal, axis=1, keepdims=True)


def _integral(u: Array, ndim: int) -> Array:
    """∫Λ from 0 to u."""
    if ndim % 2:
        return np.sin(u) if ndim == 1 else special.sici(u)[0]
    return special.itj0y0(u)[0] if ndim == 2 else 2 * (special.itj0y0(u)[0] - special.j1(u))
