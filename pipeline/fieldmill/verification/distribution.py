"""A test of the distribution of delivered values, which needs no way back to a Gaussian field."""

import math

import numpy as np
from scipy import special

from fieldmill.verification.checks import Skipped
from fieldmill.verification.significance import Finding
from fieldmill_engine.numerics.arrays import Array

_FEWEST = 16
_ALLOWANCE = 2e-3  # For the model's shares, which are counted from a finite number of values.


class Distribution:
    """The share of values at or below each of 19 quantiles of the `model`'s values.

    `correlation` is the mean of the Gaussian field's |ρ| over all pairs of points, or else 1. By
    Gebelein's inequality, no function of the values is more correlated than that. An `error` in
    the Gaussian field's variance moves no share by more than half as much.
    """

    def __init__(self, model: Array, correlation: float, error: float) -> None:
        self._levels = np.unique(np.quantile(model, np.arange(1, 20) / 20, method="lower"))
        # Rounding must not decide on which side of a level its own repeats fall.
        self._limits = self._levels + 1e-6 * np.abs(self._levels) + 1e-5 * model.std(dtype=float)
        self._expected, self._correlation = self._shares(model.reshape(1, -1)), correlation
        step = np.finfo(model.dtype).eps * 4 * np.abs(self._limits)
        near = [self._shares(model.reshape(1, -1), sign * step) for sign in (-1, 1)]
        self._allowance = _ALLOWANCE + error / 2 + near[1] - near[0]
        self._count, self._sum = 0, np.zeros(len(self._levels))

    def update(self, batch: Array) -> None:
        self._count += len(batch)
        self._sum += len(batch) * self._shares(batch)

    def findings(self) -> list[Finding]:
        """By Bennett's inequality, for the mean of shares that lie between 0 and 1."""
        if self._count < _FEWEST:
            raise Skipped(f"needs {_FEWEST} independent realizations")
        findings = []
        rows = zip(
            self._levels, self._sum / self._count, self._expected, self._allowance, strict=True
        )
        for level, observed, expected, allowance in rows:
            variance = (expected * (1 - expected) + allowance) * self._correlation
            reach = (1 - expected if observed > expected else expected) + allowance
            u = max(abs(observed - expected) - allowance, 0) * reach / variance
            exponent = self._count * variance / reach**2 * (special.xlog1py(1 + u, u) - u)
            text = f"{observed:.1%} of the values are at most {level:.4g}, for {expected:.1%}"
            findings.append(Finding(text, min(2 * math.exp(-exponent), 1)))
        return findings

    def _shares(self, values: Array, shift: Array | float = 0.0) -> Array:
        return np.array([np.count_nonzero(values <= x) for x in self._limits + shift]) / values.size
