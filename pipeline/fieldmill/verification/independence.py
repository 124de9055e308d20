"""Tests that realizations are independent of each other, from their values at a few points."""

import math

import numpy as np
from scipy import special

from fieldmill.verification.checks import Skipped
from fieldmill.verification.hypothesis import Hypothesis
from fieldmill.verification.significance import Finding
from fieldmill_engine.numerics.arrays import Array

_MOST_REALIZATIONS = 1024
_FEWEST_TERMS = 48  # A sum of fewer is not improbable even if all its terms agree.


class Independence:
    def __init__(self, hypothesis: Hypothesis, name: str) -> None:
        self._geometry, self._law = hypothesis.geometry, hypothesis.laws[name]
        self._probes = self._geometry.probes()
        self._numbers: list[int] = []
        self._values: list[Array] = []

    def update(self, numbers: range, batch: Array) -> None:
        if room := _MOST_REALIZATIONS - len(self._numbers):
            self._numbers += numbers[:room]
            self._values.append(batch.reshape(len(batch), -1)[:room, self._probes])

    def findings(self, rounding: float) -> list[Finding]:
        if len(self._numbers) < 2:
            raise Skipped("needs two independent realizations")
        values, findings = np.concatenate(self._values), []
        white = self._whitened(values, rounding)
        if white is not None and white.shape[1] >= _FEWEST_TERMS:
            findings.append(self._closest_pair(white))
        if len(values) > _FEWEST_TERMS:
            findings.append(self._serial(_real(values) if white is None else white))
        if not findings:
            raise Skipped(
                self._law.unknown or "too few realizations, with too few independent values in each"
            )
        return findings

    def _whitened(self, values: Array, rounding: float) -> Array | None:
        """Independent normal values of variance at most 1, as many as are known to be so."""
        law, size = self._law, len(self._probes)
        if law.covariance is None:
            return None
        variances, vectors = np.linalg.eigh(self._geometry.matrix(law.covariance, self._probes))
        doubt = size * (law.error + 4 * rounding**2)
        kept = variances > max(doubt, 8 * size / (law.waves or math.inf))
        if not kept.any():
            return None
        return _real(values @ vectors[:, kept].conj() / np.sqrt(variances[kept] + doubt))

    def _closest_pair(self, white: Array) -> Finding:
        """Given one realization, another's projection on it is a standard normal value."""
        products = white @ white.T
        sizes = np.sqrt(np.maximum(products.diagonal(), 1e-300))
        scores = np.triu(np.abs(products) / np.maximum(sizes, sizes[:, None]), 1)
        i, j = np.unravel_index(scores.argmax(), scores.shape)
        pairs = len(white) * (len(white) - 1) // 2
        text = (
            f"realizations {self._numbers[i]} and {self._numbers[j]}, the most alike of "
            f"{pairs:,} pairs, have a correlation of {products[i, j] / sizes[i] / sizes[j]:.2f}"
        )
        return Finding(text, min(2 * pairs * special.ndtr(-scores[i, j]), 1))

    def _serial(self, values: Array) -> Finding:
        """The products of realizations a fixed step apart have independent, even signs.

        So Hoeffding's bound holds for their sum, whatever the covariance.
        """
        products = values @ values.T
        terms = [products.diagonal(step) for step in range(1, len(values) - _FEWEST_TERMS + 1)]
        scores = [abs(each.sum()) / max(np.linalg.norm(each), 1e-300) for each in terms]
        best = int(np.argmax(scores))
        correlation = terms[best].mean() / max(products.diagonal().mean(), 1e-300)
        step = self._numbers[best + 1] - self._numbers[0]
        text = f"realizations {step} apart have a correlation of {correlation:.2g}"
        return Finding(text, min(2 * len(scores) * math.exp(-(scores[best] ** 2) / 2), 1))


def _real(values: Array) -> Array:
    return math.sqrt(2) * np.c_[values.real, values.imag] if values.dtype.kind == "c" else values
