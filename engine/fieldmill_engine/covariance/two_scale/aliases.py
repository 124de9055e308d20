"""The power that a grid folds back from beyond its Nyquist wavenumber.

A rough spectrum has too many aliases to add up. So, as in Ewald's summation, its high wavenumbers
are taken in real space, where their covariance R is a few cells wide. The DFT of R, less the
spectrum of R at the modes themselves, is the sum of all the aliases.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from fieldmill_engine.covariance.profiles import Profile
from fieldmill_engine.covariance.two_scale import window
from fieldmill_engine.numerics import bessel
from fieldmill_engine.numerics.arrays import (
    Array,
    Box,
    Shape,
    block_shape,
    boxes,
    combine,
    norm,
    outer,
    shape_of,
)

_CUT, _FADE = 7.5, 0.7  # Where R is tapered off and how fast, in widths of its window.
_END = _CUT + 4 * _FADE
_RESOLVED = 1e-8  # The share of the variance at the Nyquist wavenumber that R can be had from.
_NEGLIGIBLE = 1e-20
_PIECE_POINTS = 2**16


@dataclass(frozen=True, eq=False)
class Aliases:
    """R holds the spectrum outside the window of this scaled `width`.

    R is the small difference of two covariances. Where rounding would swamp it, the spectrum is a
    power law, and R is that of a model `shrink` times as short, times `factor`.
    """

    profile: Profile
    width: float
    shrink: float
    factor: float

    @classmethod
    def of(cls, profile: Profile, width: float = math.inf) -> "Aliases | None":
        """With a window no wider than `width`. None if there are none to speak of."""
        nyquist = math.pi / math.sqrt(profile.gram.diagonal().max())
        return cls.outside(profile, min(width, window.END / nyquist), nyquist)

    @classmethod
    def outside(cls, profile: Profile, width: float, wavenumber: float) -> "Aliases | None":
        """With a window of this `width`, judged by the spectrum at a `wavenumber`."""
        if not profile.radial:
            return None
        shrinks = 2.0 ** np.arange(64)
        wavenumbers = wavenumber / shrinks
        masses = profile.density([wavenumbers]) * wavenumbers ** len(profile.metric)
        variance = abs(profile.correlation([np.zeros(1)]).item())
        chosen = np.argmax((np.abs(masses) >= _RESOLVED * variance) | (wavenumbers < 1))
        if not abs(masses[0]) > _NEGLIGIBLE * abs(masses[chosen]) and chosen:
            return None
        factor = masses[0] / masses[chosen] if chosen else 1.0
        return cls(profile, width, shrinks[chosen], factor)

    @property
    def reach(self) -> Array:
        """The steps along each axis beyond which R is zero."""
        return _END * self.width * np.sqrt(np.linalg.inv(self.profile.gram).diagonal())

    def covariance(self, lags: Sequence[Array]) -> Array:
        h = norm(combine(self.profile.metric / self.width, lags))
        values, near = np.zeros(h.shape), h < _END
        values[near] = self._radial(h[near])
        return values

    def wrap(self, lattice: Shape, box: Box, shift: Sequence[float] = ()) -> Array:
        """R at the lags that fall in a box of a periodic lattice. A size of 0 has no period."""
        out, images = np.zeros(shape_of(box)), []
        for m, part, reach, by in zip(
            lattice, box, self.reach, shift or [0.0] * len(box), strict=True
        ):
            low, high = math.ceil(-reach - by), math.floor(reach - by) + 1
            spans = (
                (slice(max(low - at, part.start), min(high - at, part.stop)), at + by)
                for at in (range(low // m * m, high, m) if m else [0])
            )
            images.append([(span, at) for span, at in spans if span.start < span.stop])
        for image in itertools.product(*images):
            within, moves = zip(*image, strict=True)
            for piece in boxes(within, block_shape(shape_of(within), _PIECE_POINTS)):
                lags = [np.arange(s.start, s.stop) + at for s, at in zip(piece, moves, strict=True)]
                pairs = zip(piece, box, strict=True)
                place = tuple(slice(s.start - p.start, s.stop - p.start) for s, p in pairs)
                out[place] += self.covariance(outer(lags))
        return out

    def spectrum(self, wavenumbers: Sequence[Array]) -> Array:
        k = norm(combine(np.linalg.inv(self.profile.metric).T, wavenumbers))
        volume = abs(np.linalg.det(self.profile.metric)) * self.shrink ** len(wavenumbers)
        values = self.profile.density([np.maximum(k, 1e-30) / self.shrink])
        return values * window.outside(k * self.width) * (self.factor / volume)

    @cached_property
    def _radial(self) -> bessel.Radial:
        """R at distances in widths."""
        from scipy.interpolate import make_interp_spline  # Slow to import, and seldom needed.

        ndim, width = len(self.profile.metric), self.width * self.shrink
        k, dk = bessel.panels(np.r_[np.geomspace(1e-12, 0.5, 81), np.arange(0.75, 11, 0.25)])
        masses = self.profile.density([k / width]) * window.inside(k) * (k / width) ** ndim * dk / k
        # The cusp at zero is smooth in the logarithm.
        logs = np.linspace(math.log(1e-7), math.log(_END), 1024)
        h = np.r_[0, np.exp(logs)]
        low = (bessel.spherical_mean(h[:, None] * k, ndim) - 1) @ masses * bessel.sphere_area(ndim)
        values = self.profile.correlation([h * width]) - low
        # The lowest wavenumbers add a constant and a parabola, and R has died out where they show.
        far = h > _CUT
        values -= (
            np.polyval(np.polyfit(h[far] ** 2, values[far] - values[-1], 1), h**2) + values[-1]
        )
        values *= self.factor * special.erfc((h - _CUT) / _FADE) / 2
        spline = make_interp_spline(logs, values[1:], 5)
        return lambda at: np.where(at > 0, spline(np.log(np.maximum(at, h[1]))), values[0])
