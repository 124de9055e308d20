"""Tests of a field's increments against its model, whatever its weights are.

Each mean square is allowed a share of itself, and not of the variance. So they show slopes that
are wrong, and edges that wrap round, however long the correlation.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fieldmill.verification.checks import Skipped
from fieldmill.verification.geometry import Difference
from fieldmill.verification.hypothesis import Hypothesis
from fieldmill.verification.significance import Finding, Null
from fieldmill_engine.covariance.increments import FLOOR, ROUNDING
from fieldmill_engine.numerics.arrays import Array


class Increments:
    def __init__(self, hypothesis: Hypothesis, name: str) -> None:
        self._hypothesis, law = hypothesis, hypothesis.laws[name]
        if law.covariance is None or law.model is None:
            raise Skipped(
                law.unknown
                or "the store records no increment_error, and is too large to compute it"
            )
        self._law, self._made, self._model = law, law.covariance, law.model
        self._differences = list(hypothesis.geometry.differences())
        if not self._differences:
            raise Skipped("a single point has no lags")
        self._count, self._sums = 0, np.zeros(len(self._differences))

    def update(self, values: Array) -> None:
        self._count += len(values)
        for index, difference in enumerate(self._differences):
            y = np.asarray(sum(c * values[:, *part] for part, c in difference.terms))
            parts = y.ravel().view(float)
            self._sums[index] += np.einsum("i,i", parts, parts) / y[0].size

    def findings(self, rounding: float) -> Iterator[Finding]:
        geometry = self._hypothesis.geometry
        wanted = [geometry.diagonal(self._of(self._model, d)).real for d in self._differences]
        floor = FLOOR * min((each for each in wanted if each > ROUNDING), default=0)
        for difference, mean, total in zip(self._differences, wanted, self._sums, strict=True):
            gain, observed = sum(abs(c) for _, c in difference.terms), total / self._count
            null = self._null(difference, gain, max(mean, 0), floor)
            text = f"the mean square {difference.label} is {observed:.4g} σ², for {mean:.4g}"
            yield Finding(text, float(null.p_value(observed, self._count, gain * rounding)))

    def _null(self, difference: Difference, gain: float, mean: float, floor: float) -> Null:
        law = self._law
        null = self._hypothesis.mean_square(
            self._of(self._made, difference), gain**2, law.bias, law.waves
        )
        error = null.error + law.increment_error * max(mean, floor) + ROUNDING
        # Under a marginal, that figure is of the values delivered, which differs at far lags.
        error += law.gaussian_error * min(20 * mean, 4)
        deviation = null.deviation * (1 + law.increment_error * (law.error > 0))
        return replace(null, mean=mean, deviation=deviation, error=error)

    def _of(self, covariance: Array, difference: Difference) -> Array:
        between, terms = self._hypothesis.geometry.between, difference.terms
        return np.asarray(
            sum(c * d * between(covariance, a, b) for a, c in terms for b, d in terms)
        )
