"""The power that a grid folds back from beyond its Nyquist wavenumber.

A rough spectrum has too many aliases to add up. So, as in Ewald's summation, its high wavenumbers
are taken in real space, where their covariance R is a few cells wide. The DFT of R, less the
spectrum of R at the modes themselves, is the sum of all the aliases.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache

import numpy as np
from scipy import special

from fieldmill_engine.covariance.profiles import Profile
from fieldmill_engine.covariance.two_scale import window
from fieldmill_engine.numerics import bessel, threads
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
    whole,
)

_CUT, _FADE = 7.5, 0.7  # Where R is tapered off and how fast, in widths of its window.
_END = _CUT + 4 * _FADE
_RESOLVED = 1e-8  # The share of the variance at the Nyquist wavenumber that R can be had from.
_NEGLIGIBLE = 1e-20
_PIECE_POINTS = 2**18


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
    @lru_cache(16)  # For the blocks of one lattice.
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

    def wrap(self, lattice: Shape, box: Box, shift: Sequence[float] = ()) -> Array:
        """R at the lags that fall in a box of a periodic lattice. A size of 0 has no period.

        A turned ellipsoid fills little of its bounds, so each row is cut to where it meets it.
        """
        out, shift, images = np.zeros(shape_of(box)), shift or [0.0] * len(box), []
        for m, part, reach, by in zip(lattice[:-1], box, self.reach, shift, strict=False):
            lags = np.arange(math.ceil(-reach - by), math.floor(reach - by) + 1)
            places = (lags % m if m else lags) - part.start
            inside = (places >= 0) & (places < part.stop - part.start)
            images.append((lags[inside] + by, places[inside]))
        # With this, the last axis enters the last component of the scaled lag alone.
        metric = np.linalg.cholesky(self.profile.gram[::-1, ::-1])[::-1, ::-1].T / self.width
        counts = [len(lags) for lags, _ in images]
        if not all(counts):
            return out
        for piece in boxes(
            whole(counts), block_shape(counts, max(int(_PIECE_POINTS / (1 + self.reach[-1])), 1))
        ):
            rays, spots = (
                [each[n][part] for each, part in zip(images, piece, strict=True)] for n in (0, 1)
            )
            *others, along = np.broadcast_arrays(*combine(metric[:, :-1], outer(rays)))
            across = np.ravel(sum(each * each for each in others) + 0 * along)
            centres = along.ravel() / metric[-1, -1] + shift[-1]
            rows = np.ravel(np.ravel_multi_index(np.ix_(*spots), out.shape[:-1]) if spots else 0)
            half = np.sqrt(np.maximum(_END**2 - across, 0)) / metric[-1, -1]
            firsts = np.ceil(-centres - half).astype(int)
            lengths = np.floor(-centres + half).astype(int) + 1 - firsts
            row = np.repeat(np.arange(len(rows)), lengths)
            steps = np.arange(len(row)) + (firsts + lengths - lengths.cumsum())[row]
            columns = (steps % lattice[-1] if lattice[-1] else steps) - box[-1].start
            kept = (columns >= 0) & (columns < out.shape[-1])
            row, steps, columns = row[kept], steps[kept], columns[kept]
            h = np.sqrt(across[row] + ((steps + centres[row]) * metric[-1, -1]) ** 2)
            np.add.at(
                out.reshape(-1), rows[row] * out.shape[-1] + columns, self._radial(h) * (h < _END)
            )
        return out

    def spectrum(self, wavenumbers: Sequence[Array]) -> Array:
        k = norm(combine(np.linalg.inv(self.profile.metric).T, wavenumbers))
        volume = abs(np.linalg.det(self.profile.metric)) * self.shrink ** len(wavenumbers)
        values = self.profile.density([np.maximum(k, 1e-30) / self.shrink])
        return values * window.outside(k * self.width) * (self.factor / volume)

    @cached_property
    @threads.one_blas_thread()
    def _radial(self) -> bessel.Radial:
        """R at distances in widths."""
        from scipy.interpolate import (  # Slow to import, and seldom needed.
            PPoly,
            make_interp_spline,
        )

        ndim, width = len(self.profile.metric), self.width * self.shrink
        k, dk, h, kernel = _hankel(ndim)
        masses = self.profile.density([k / width]) * window.inside(k) * (k / width) ** ndim * dk / k
        low = kernel @ masses * bessel.sphere_area(ndim)
        values = self.profile.correlation([h * width]) - low
        # The lowest wavenumbers add a constant and a parabola, and R has died out where they show.
        far = h > _CUT
        values -= (
            np.polyval(np.polyfit(h[far] ** 2, values[far] - values[-1], 1), h**2) + values[-1]
        )
        values *= self.factor * special.erfc((h - _CUT) / _FADE) / 2
        spline = make_interp_spline(np.log(h[1:]), values[1:], 5)
        pieces = PPoly.from_spline(spline)  # Several times as fast.
        return lambda at: np.where(at > 0, pieces(np.log(np.clip(at, h[1], _END))), values[0])


@cache
def _hankel(ndim: int) -> tuple[Array, Array, Array, Array]:
    """Nodes and weights inside the window, distances, and the kernel between them less one."""
    k, dk = bessel.panels(np.r_[np.geomspace(1e-12, 0.5, 81), np.arange(0.75, 11, 0.25)])
    h = np.r_[0, np.geomspace(1e-7, _END, 1024)]  # The cusp at zero is smooth in the logarithm.
    return k, dk, h, bessel.spherical_mean(h[:, None] * k, ndim) - 1
