"""The Kaimal turbulence model of IEC 61400-1, on a rotor's grid of time, z and y. Units are SI."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft

from fieldmill_engine.covariance.models.base import Model
from fieldmill_engine.numerics.arrays import Array

REFERENCE_INTENSITY = {"A+": 0.18, "A": 0.16, "B": 0.14, "C": 0.12}
REFERENCE_SPEED = {"I": 50.0, "II": 42.5, "III": 37.5}
SIGMAS = (1.0, 0.8, 0.5)
"""Of u, v and w, over that of u."""
LENGTHS = (8.1, 2.7, 0.66)
"""Their integral lengths, over the scale parameter."""


def scale_parameter(hub_height: float) -> float:
    return 0.7 * min(hub_height, 60)


def normal_sigma(speed: float, turbulence_class: str) -> float:
    return REFERENCE_INTENSITY[turbulence_class] * (0.75 * speed + 5.6)


def extreme_sigma(speed: float, turbulence_class: str, turbine_class: str) -> float:
    c, annual = 2.0, 0.2 * REFERENCE_SPEED[turbine_class]
    shape = 0.072 * (annual / c + 3) * (speed / c - 4) + 10
    return c * REFERENCE_INTENSITY[turbulence_class] * shape


@dataclass(frozen=True, kw_only=True)
class Component(Model, listed=False):
    """One component of the velocity: a sum over the record's own frequencies, but for zero.

    So the record loops, and its mean is zero at every point. With U the `speed` and L the
    `integral_length`, the one-sided spectrum is 4σ²(L/U) / (1 + 6fL/U)^(5/3). Points r apart have
    the coherence exp(−decrement · r · √((f/U)² + (0.12/coherence_length)²)).
    """

    name = "iec"

    speed: float
    sigma: float
    integral_length: float
    decrement: float = math.inf
    """If it is infinite, the points are independent."""
    coherence_length: float = 1.0

    @property
    def spectral(self) -> bool:
        return True

    @property
    def boxed(self) -> bool:
        return False

    @cached_property
    def frequencies(self) -> Array:
        return fft.rfftfreq(self.grid.shape[0], self.grid.spacing[0])

    @cached_property
    def power(self) -> Array:
        """The variance at each of the `frequencies`, and as much at its negative."""
        seconds, f = self.integral_length / self.speed, self.frequencies
        density = 2 * self.sigma**2 * seconds * (1 + 6 * f * seconds) ** (-5 / 3)
        return np.where(f > 0, density * f[1], 0)

    @cached_property
    def rates(self) -> Array:
        """At each frequency the coherence is exp(−rate · r)."""
        return self.decrement * np.hypot(
            self.frequencies / self.speed, 0.12 / self.coherence_length
        )

    def covariance(self, lags: Sequence[Array]) -> Array:
        (_, dz, dy), (times, z, y) = self.grid.spacing, lags
        apart = np.hypot(dz * z[:, None], dy * y)
        if math.isinf(self.decrement):
            return self.in_time(np.ones(1), times)[:, None, None] * (apart == 0)
        distances, which = np.unique(apart, return_inverse=True)
        series = self.in_time(np.exp(-distances[:, None] * self.rates), times)
        return series.T[:, which.reshape(apart.shape)]

    def in_time(self, coherence: Array, lags: Array) -> Array:
        """From coherences by frequency to covariances by lag, both on the last axis."""
        size = self.grid.shape[0]
        return np.asarray(fft.irfft(self.power * coherence, size, norm="forward")[..., lags % size])

    def variance_beyond_nyquist(self) -> float:
        reduced = self.integral_length / self.speed / (2 * self.grid.spacing[0])
        return float(self.sigma**2 * (1 + 6 * reduced) ** (-2 / 3))
