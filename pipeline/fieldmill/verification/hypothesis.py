"""What the statistical tests hold a sample to: stationary Gaussian fields of known covariance."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from fieldmill.verification.geometry import Geometry
from fieldmill.verification.significance import Null, variance_from_waves
from fieldmill_engine.numerics.arrays import Array


@dataclass(frozen=True)
class Law:
    """Of one field, which has a mean of zero and has been divided by its certified deviation."""

    covariance: Array | None
    """As the geometry holds one. If it is None, only the variance is known: it is 1."""
    error: float = 0.0
    """How far the covariance may be off, at any lag."""
    cross_error: float = 0.0
    """The same, for its covariance with the fields that it is correlated with."""
    waves: int | None = None
    """If the field is a sum of so many drawn waves, it is Gaussian only given their vectors."""
    bias: float = 0.0
    """How far the mean may be from zero."""
    unknown: str = ""
    """Why there is no covariance."""
    model: Array | None = None
    """The model's own covariance, if the increments can be held to it."""
    increment_error: float = 0.0
    """The share by which their mean squares may then be off."""
    gaussian_error: float = 0.0
    anchored: bool = False
    """If so, only its increments are stationary."""


@dataclass(frozen=True)
class Hypothesis:
    geometry: Geometry
    laws: Mapping[str, Law]
    crosses: Mapping[tuple[str, str], Array] = field(default_factory=dict)
    """E[a(x + ξ) conj b(x)] for the pairs (a, b) that are not independent."""
    complex: bool = False

    @property
    def parts(self) -> int:
        """The real numbers in one value."""
        return 2 if self.complex else 1

    def covariance(self, first: str, second: str) -> Array | None:
        """None for fields that are independent, and where it is not known."""
        if first == second:
            return self.laws[first].covariance
        if (second, first) in self.crosses:
            return self.geometry.transposed(self.crosses[second, first])
        return self.crosses.get((first, second))

    def mean_square(self, covariance: Array, gain: float, error: float, waves: int | None) -> Null:
        """The null of the mean of |y|², where y has `covariance` and is a filter of the fields.

        The filter multiplies no wave's power, and no error of the covariance, by more than `gain`.
        """
        geometry, error = self.geometry, gain * error
        mean = max(geometry.diagonal(covariance).real, 0)  # A frozen pattern repeats exactly.
        root = math.sqrt(geometry.average(np.abs(covariance) ** 2)) + error
        largest = geometry.largest(covariance) + error
        rank = (root / largest) ** 2 if 0 < largest < root and not waves else 1.0
        variance = 2 * root**2 / self.parts + variance_from_waves(mean, gain, waves)
        return Null(mean, np.sqrt(variance), rank, error)
