"""Tests of one field's mean and variance: pooled, as a map, and at each point."""

import math

import numpy as np
from scipy import special

from fieldmill.verification.hypothesis import Hypothesis
from fieldmill.verification.significance import FEWEST_FOR_SCATTER, Finding, Null, Scatter
from fieldmill_engine.numerics.arrays import Array

_FEWEST_WAVES = 256  # Where some of a few waves are lost, single values are far from normal.


class MeanAndVariance:
    def __init__(self, hypothesis: Hypothesis, name: str) -> None:
        self._hypothesis, self._law = hypothesis, hypothesis.laws[name]
        shape = hypothesis.geometry.shape
        self._count = 0
        self._sum = np.zeros(shape, complex if hypothesis.complex else float)
        self._squares = np.zeros(shape)
        self._pooled = Scatter(2)  # Of each realization: its mean square, and its mean squared.

    def update(self, batch: Array) -> None:
        squares = np.abs(batch) ** 2
        self.add_sums(len(batch), batch.sum(axis=0), squares.sum(axis=0))
        means = batch.reshape(len(batch), -1).mean(axis=1)
        self._pooled.update(np.c_[squares.reshape(len(batch), -1).mean(axis=1), abs(means) ** 2])

    def add_sums(self, count: int, total: Array, squares: Array) -> None:
        """Take in realizations of which only the sums at each point are known."""
        self._count += count
        self._sum += total
        self._squares += squares

    def mean(self, rounding: float) -> list[Finding]:
        law, count = self._law, self._count
        means = self._sum / count
        pooled, rounding = means.mean(), (rounding + law.bias) * math.sqrt(count)
        # Times √count, the mean of the realizations is distributed as one of them is.
        squares = count * np.abs(means) ** 2
        if law.covariance is not None:
            variance = self._hypothesis.geometry.average(law.covariance)
        elif self._pooled.count >= FEWEST_FOR_SCATTER:
            spread = count * (self._pooled.mean[1] - abs(pooled) ** 2)
            variance = min(spread / special.chdtri(count - 1, 1 - 1e-3), 1)
        else:
            variance = 1.0
        variance = max(variance, 0) + law.error
        p = Null(variance, math.sqrt(2) * variance).p_value(count * abs(pooled) ** 2, 1, rounding)
        text = f"off by {pooled:.2g} σ (standard error {math.sqrt(variance / count):.2g} σ)"
        findings = [Finding(text, float(p))]
        if law.covariance is not None:
            null = self._hypothesis.mean_square(law.covariance, 1, law.error, law.waves)
            text = f"the map of means has {squares.mean():.3g} times the mean square expected"
            findings.append(Finding(text, float(null.p_value(squares.mean(), 1, rounding))))
        worst, least = self._worst_point(squares, 1, rounding)
        text = f"off by {means.flat[worst]:.2g} σ at {self._hypothesis.geometry.point(worst)}"
        return [*findings, Finding(text, least)]

    def variance(self, rounding: float) -> list[Finding]:
        law, count = self._law, self._count
        squares = self._squares / count
        if law.covariance is not None:
            null = self._hypothesis.mean_square(law.covariance, 1, law.error, law.waves)
        else:
            deviation = self._pooled.relative_deviation()[0] * (1 + law.error)
            null = Null(1.0, deviation, error=law.error)
        expected = float(null.mean)
        error = float(null.deviation) / math.sqrt(count)
        text = (
            f"{squares.mean() / expected:.4f} of that certified "
            f"(standard error {error / expected:.2g})"
        )
        pooled = Finding(text, float(null.p_value(squares.mean(), count, rounding)))
        worst, p = self._worst_point(squares, count, rounding)
        where = self._hypothesis.geometry.point(worst)
        text = f"{squares.flat[worst] / expected:.3g} of that certified at {where}"
        return [pooled, Finding(text, p)]

    def _worst_point(self, squares: Array, count: int, rounding: float) -> tuple[int, float]:
        """The least probable of the points, and a p-value that allows for their number."""
        law, geometry = self._law, self._hypothesis.geometry
        if law.waves and law.waves < _FEWEST_WAVES:
            return 0, 1.0
        variance = 1.0 if law.covariance is None else geometry.diagonal(law.covariance).real
        null = Null(variance, math.sqrt(2) * (variance + law.error), error=law.error)
        extremes = [int(squares.argmax()), int(squares.argmin())]
        # `rounding` is a root mean square over the points, and any one may have several times it.
        p = null.p_value(squares.flat[extremes], count, 4 * rounding)
        return extremes[p.argmin()], min(float(p.min()) * squares.size, 1)
