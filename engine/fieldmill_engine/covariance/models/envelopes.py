"""The envelopes of earthquake records: factors on the amplitude, whose greatest value is 1."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from fieldmill_engine.covariance.models.base import Parametrized, parameter, positive
from fieldmill_engine.errors import ModelError
from fieldmill_engine.numerics.arrays import Array

ENVELOPES: dict[str, type["Envelope"]] = {}

_QUIET = 1e-9  # In place of zero, so that the values still tell the Gaussian field.


@dataclass(frozen=True, kw_only=True)
class Envelope(Parametrized, ABC):
    name: ClassVar[str]

    start: float = parameter("time of quiet before it", 0.0, at_least=0, at_most=1e50)

    def __init_subclass__(cls) -> None:
        ENVELOPES[cls.name] = cls

    def __call__(self, elapsed: Array) -> Array:
        return np.maximum(self._shape(np.maximum(elapsed - self.start, 0)), _QUIET)

    @abstractmethod
    def _shape(self, t: Array) -> Array: ...


@dataclass(frozen=True, kw_only=True)
class Jennings(Envelope):
    """Jennings, Housner and Tsai (1968), as Amin and Ang also have it."""

    name = "jennings"

    rise: float = positive("time to full strength")
    strong: float = parameter("time at full strength", at_least=0, at_most=1e50)
    decay: float = positive("time in which it then falls by 1/e")

    def _shape(self, t: Array) -> Array:
        after = np.maximum(t - self.rise - self.strong, 0)
        return np.minimum(t / self.rise, 1) ** 2 * np.exp(-after / self.decay)


@dataclass(frozen=True, kw_only=True)
class Trapezoid(Envelope):
    """A straight rise, then 1 for the time `strong`, then a straight fall."""

    name = "trapezoid"

    rise: float = positive("time to full strength")
    strong: float = parameter("time at full strength", at_least=0, at_most=1e50)
    fall: float = positive("time back to zero")

    def _shape(self, t: Array) -> Array:
        return np.asarray(
            np.interp(t, np.cumsum([0, self.rise, self.strong, self.fall]), [0, 1, 1, 0])
        )


@dataclass(frozen=True, kw_only=True)
class ShinozukaSato(Envelope):
    """exp(−alpha·t) − exp(−beta·t), over its greatest value."""

    name = "shinozuka_sato"

    alpha: float = positive("rate of the fall")
    beta: float = positive("rate of the rise, above `alpha`")

    def __post_init__(self) -> None:
        if self.beta <= self.alpha:
            raise ModelError("the envelope's `beta` must be above its `alpha`. Swap them")

    def _shape(self, t: Array) -> Array:
        rate = self.beta - self.alpha
        peak = math.log(self.beta / self.alpha) / rate
        return np.asarray(
            np.exp(self.alpha * (peak - t)) * np.expm1(-rate * t) / math.expm1(-rate * peak)
        )


@dataclass(frozen=True, kw_only=True)
class SaragoniHart(Envelope):
    """((t/peak)·exp(1 − t/peak))^exponent, the gamma envelope."""

    name = "saragoni_hart"

    peak: float = positive("time of full strength")
    exponent: float = parameter("larger is briefer", 1.25, above=0, at_most=100)

    def _shape(self, t: Array) -> Array:
        return np.asarray((t / self.peak * np.exp(1 - t / self.peak)) ** self.exponent)
