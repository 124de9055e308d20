"""Tests of the covariance of a field with itself, or with another, at a ladder of lags.

The statistic is the mean of |a(x + ξ) + c·b(x)|², which is a variogram when b is a. With c chosen
to cancel most of a, it scatters far less than the mean product does.
"""

from collections.abc import Iterator

import numpy as np

from fieldmill.verification.checks import Skipped
from fieldmill.verification.geometry import Pairing
from fieldmill.verification.hypothesis import Hypothesis
from fieldmill.verification.significance import Finding, Null
from fieldmill_engine.numerics.arrays import Array


class Contrasts:
    def __init__(self, hypothesis: Hypothesis, first: str, second: str) -> None:
        a, b = hypothesis.laws[first], hypothesis.laws[second]
        if a.covariance is None or b.covariance is None:
            raise Skipped(a.unknown or b.unknown)
        self._hypothesis, self._own = hypothesis, (a.covariance, b.covariance)
        self._error = max(a.error, b.error)
        self._waves = min(filter(None, (a.waves, b.waves)), default=None)
        self._cross = hypothesis.covariance(first, second)
        if first != second and self._cross is not None:
            self._error = max(self._error, a.cross_error, b.cross_error)
        geometry = hypothesis.geometry
        if self._cross is None:
            pairings = [Pairing("at lag 0", geometry.whole, geometry.whole)]
        else:
            pairings = list(geometry.pairings(None if first == second else self._cross))
        if not pairings:
            raise Skipped("a single point has no lags")
        self._terms = [(each, c) for each in pairings for c in self._coefficients(each)]
        self._count, self._sums = 0, np.zeros(len(self._terms))

    def update(self, first: Array, second: Array) -> None:
        self._count += len(first)
        for index, (pairing, c) in enumerate(self._terms):
            ahead, behind = first[:, *pairing.ahead], second[:, *pairing.behind]
            y = ahead - behind if c == -1 else ahead + c * behind
            parts = y.ravel().view(float)
            self._sums[index] += np.einsum("i,i", parts, parts) / y[0].size

    def findings(self, rounding: float) -> Iterator[Finding]:
        for (pairing, c), observed in zip(self._terms, self._sums / self._count, strict=True):
            null = self._null(pairing, c)
            kind = "difference in quadrature" if c.imag else "sum" if c == 1 else "difference"
            values = f"{observed:.4g} σ², for {null.mean:.4g}"
            text = f"the mean square {kind} {pairing.label} is {values}"
            yield Finding(text, float(null.p_value(observed, self._count, 2 * rounding)))

    def _coefficients(self, pairing: Pairing) -> list[complex]:
        geometry, expected = self._hypothesis.geometry, 0j
        if self._cross is not None:
            expected = geometry.diagonal(
                geometry.between(self._cross, pairing.ahead, pairing.behind)
            )
        real: list[complex] = [1 if expected.real < -0.01 else -1]
        return [*real, 1j if expected.imag < 0 else -1j] if self._hypothesis.complex else real

    def _null(self, pairing: Pairing, c: complex) -> Null:
        geometry, ahead, behind = self._hypothesis.geometry, pairing.ahead, pairing.behind
        a, b = self._own
        covariance = geometry.between(a, ahead, ahead) + geometry.between(b, behind, behind)
        if self._cross is not None:
            cross = np.conj(c) * geometry.between(self._cross, ahead, behind)
            covariance = covariance + cross + geometry.transposed(cross)
        return self._hypothesis.mean_square(covariance, 4, self._error, self._waves)
