"""Tests of the power in bands of wavenumbers: octaves, cut into sectors of direction.

A sample of an open axis leaks power between wavenumbers. The expected periodogram is therefore
computed from the covariance and the taper, leakage and aliasing included, and not read from S.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from scipy import fft, signal, sparse

from fieldmill.verification.checks import Skipped
from fieldmill.verification.geometry import Patch
from fieldmill.verification.hypothesis import Hypothesis
from fieldmill.verification.significance import (
    FEWEST_FOR_SCATTER,
    Finding,
    Null,
    Scatter,
    variance_from_waves,
)
from fieldmill_engine.numerics.arrays import Array, outer


def taper(size: int) -> Array:
    """Hann's, scaled so that the periodogram's sum is a mean square."""
    values = np.sin(math.pi * (np.arange(size) + 0.5) / size) ** 2
    return np.asarray(values / math.sqrt(size * (values**2).sum()))


def expected_power(covariance: Array, tapers: Sequence[Array]) -> Array:
    """The mean of |DFT|² of tapered values that have this covariance, at lags 1 − n to n − 1."""
    for axis, values in enumerate(tapers):
        weighted = np.moveaxis(covariance, axis, -1) * signal.correlate(values, values)
        folded = weighted[..., len(values) - 1 :]
        folded[..., 1:] += weighted[..., : len(values) - 1]
        covariance = np.moveaxis(folded, -1, axis)
    return np.maximum(fft.fftn(covariance).real, 0)


class Bands:
    def __init__(self, hypothesis: Hypothesis, name: str) -> None:
        patch, law = hypothesis.geometry, hypothesis.laws[name]
        if not isinstance(patch, Patch):
            raise Skipped("only a regular grid has bands of wavenumbers")
        if law.covariance is None:
            raise Skipped(law.unknown)
        self._hypothesis, self._patch, self._law = hypothesis, patch, law
        self._tapers = [taper(n) for n in patch.shape]
        self._taper = np.asarray(math.prod(outer(self._tapers)))
        self._expected = expected_power(law.covariance, self._tapers).ravel()
        self._frequencies = np.array(np.meshgrid(*map(fft.fftfreq, patch.shape), indexing="ij"))
        codes = _codes(self._frequencies.reshape(len(patch.shape), -1), hypothesis.complex)
        _, band = np.unique(codes, return_inverse=True)
        self._members = sparse.csr_array((np.ones(band.size), (band, np.arange(band.size))))
        self._power = Scatter(band.max() + 1)

    def update(self, batch: Array) -> None:
        modes = fft.fftn(batch * self._taper, axes=range(1, batch.ndim)).reshape(len(batch), -1)
        self._power.update((self._members @ (modes.real**2 + modes.imag**2).T).T)

    def findings(self, rounding: float) -> Iterator[Finding]:
        """Standard errors come from the scatter between realizations, and from theory at least."""
        if self._power.count < FEWEST_FOR_SCATTER:
            raise Skipped(f"needs {FEWEST_FOR_SCATTER} independent realizations")
        expected, error = self._members @ self._expected, self._errors()
        uncorrelated = 2 / self._hypothesis.parts * (self._members @ self._expected**2)
        scatter = (self._power.relative_deviation() * (expected + error)) ** 2
        waves = variance_from_waves(expected + error, 1, self._law.waves)
        null = Null(expected, np.sqrt(np.maximum(scatter, uncorrelated) + waves), error=error)
        observed, gain = self._power.mean, self._taper.max() * math.sqrt(self._taper.size)
        for band, p in enumerate(null.p_value(observed, self._power.count, gain * rounding)):
            power = f"{observed[band]:.4g} σ², for {expected[band]:.4g}"
            yield Finding(f"the power near {self._label(band)} is {power}", float(p))

    def _modes(self, band: int) -> Array:
        start, stop = self._members.indptr[band : band + 2]
        return np.asarray(self._members.indices[start:stop])

    def _errors(self) -> Array:
        """The most that the covariance's own error, if it has one, can add to each band."""
        errors = np.zeros(self._members.shape[0])
        if self._law.error:
            overlap = fft.ifftn(np.abs(fft.fftn(self._taper)) ** 2).real
            for band in range(len(errors)):
                mask = np.zeros(self._patch.shape)
                mask.flat[self._modes(band)] = 1
                errors[band] = self._law.error * (np.abs(fft.fftn(mask)) * overlap).sum()
        return errors

    def _label(self, band: int) -> str:
        modes = self._modes(band)
        peak = self._frequencies.reshape(len(self._patch.shape), -1)[
            :, modes[self._expected[modes].argmax()]
        ]
        parts = (f"{axis} {f:.2g}" for axis, f in zip(self._patch.axes, peak, strict=True))
        return f"({', '.join(parts)}) cycles per step"


def _codes(frequencies: Array, is_complex: bool) -> Array:
    """A number for each mode's band: its octave, its two largest components, and their signs."""
    ndim, every = len(frequencies), np.arange(frequencies.shape[1])
    order = np.argsort(-np.abs(frequencies), axis=0, kind="stable")
    first, second = order[0], order[min(1, ndim - 1)]
    a, b = frequencies[first, every], frequencies[second, every]
    octave = np.frexp(np.maximum(np.abs(a), 1e-9))[1]
    signs = 2 * (a * b < 0) + (is_complex & (a < 0))
    return np.asarray(((octave * ndim + first) * ndim + second) * 4 + signs)
