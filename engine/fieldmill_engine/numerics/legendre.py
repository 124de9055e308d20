"""Series of Legendre polynomials, as functions of the chord on a sphere of radius 1."""

import math

import numpy as np
from scipy import fft

from fieldmill_engine.numerics.arrays import Array

_KNOTS_PER_DEGREE, _FEWEST_KNOTS, _MOST_KNOTS = 128, 2**14, 2**20


class Series:
    """Σ a_ℓ·P_ℓ(cos θ) is a cosine series in θ, which gives the knots of a Hermite spline."""

    def __init__(self, coefficients: Array) -> None:
        count = len(coefficients)
        cosines = np.cos((np.arange(count) + 0.5) * math.pi / count)
        harmonics = fft.dct(np.polynomial.legendre.legval(cosines, coefficients)) / count
        harmonics[0] /= 2
        knots = (
            2 ** int(np.clip(_KNOTS_PER_DEGREE * count, _FEWEST_KNOTS, _MOST_KNOTS)).bit_length()
        )
        values = fft.rfft(harmonics, 2 * knots).real
        slopes = fft.rfft(harmonics * np.arange(count), 2 * knots).imag * (math.pi / knots)
        rise, first, last = np.diff(values), slopes[:-1], slopes[1:]
        self._pieces = first + last - 2 * rise, 3 * rise - 2 * first - last, first, values[:-1]

    def __call__(self, chords: Array) -> Array:
        count = len(self._pieces[0])
        at = np.arcsin(np.minimum(chords / 2, 1)) * (2 * count / math.pi)
        piece = np.minimum(at.astype(np.intp), count - 1)
        at -= piece
        total = self._pieces[0].take(piece)
        for row in self._pieces[1:]:
            total *= at
            total += row.take(piece)
        return np.asarray(total)
