"""Functions of the Gaussian field that a config names as its `transform`."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import special

from fieldmill_engine.covariance import laws
from fieldmill_engine.covariance.models.base import parameter
from fieldmill_engine.domains.base import Window
from fieldmill_engine.errors import Refusal
from fieldmill_engine.features import Feature
from fieldmill_engine.numerics.arrays import Array, map_in_place
from fieldmill_engine.steps.base import Batch, Refuse, Step

TRANSFORMS: dict[str, type["Transform"]] = {}

_SIGMAS = 7  # One value in 4e11 lies further out.
_LARGEST_LOG = 75  # Of an observation. It leaves the values around it room in float32.


class Transform(Step):
    """A subclass with a `name` is all it takes to add one. It lists what it `keeps`."""

    key = "transform"
    needs: ClassVar = {Feature.REAL: "", Feature.SCALE: ""}
    keeps = frozenset({Feature.SLABS})
    losses: ClassVar = {Feature.SCALE: 'give one, or "zinn_harvey" and then "exp" or "facies"'}
    centred: ClassVar[bool] = False
    """Whether it acts before the mean is added."""

    def __init_subclass__(cls) -> None:
        TRANSFORMS[cls.name] = cls

    def moments(self, mean: float, variance: float) -> tuple[float, float] | None:
        """The mean and variance that it gives a Gaussian field with these, if they are known."""
        return None


class Exp(Transform):
    """The values are e to the power of the Gaussian field, which is their logarithm."""

    name = "exp"
    keeps = Transform.keeps | {Feature.CONTINUOUS, Feature.ONE_TO_ONE, Feature.PAIRS}
    relative = True
    log_base: ClassVar[float] = 1.0
    """The natural logarithm of the base."""

    def apply(self, block: Array, batch: Batch) -> None:
        np.exp(block, out=block)

    def invert(self, values: Array, window: Window) -> Array:
        return np.log(np.maximum(values, np.finfo(float).tiny)) / self.log_base

    def invert_data(
        self, values: Array, errors: Array, where: Mapping[str, Array], refuse: Refuse
    ) -> tuple[Array, Array]:
        for row in np.flatnonzero(values <= 0):
            fix = "Give values as they are delivered, not their logarithms"
            raise refuse(row, f"is {values[row]:.10g}, and {self.name} is above 0. {fix}")
        for row in np.flatnonzero(np.abs(np.log(values)) > _LARGEST_LOG):
            raise refuse(row, f"is too large or small for {self.name} to deliver. Check its units")
        return np.log(values) / self.log_base, errors

    def moments(self, mean: float, variance: float) -> tuple[float, float]:
        mean, variance = mean * self.log_base, variance * self.log_base**2
        with np.errstate(over="ignore"):
            centre = np.exp(mean + variance / 2)
            return float(centre), float(centre * centre * np.expm1(variance))

    def check(self) -> None:
        field = self.field
        # In float64 it is the statistics' fourth powers that must stay finite.
        reach = max(abs(field.means)) + _SIGMAS * field.variance**0.5
        if reach * self.log_base > (87 if field.single else 170):
            raise Refusal(
                f"{field.stated_mean}: with a variance of {field.variance:g}, {self.name} leaves "
                f"the range of {field.dtype}. Give the mean and variance of the logarithm, or "
                'those of the values with marginal = "lognormal".'
            )


class Exp10(Exp):
    """The values are 10 to the power of the Gaussian field, which is their log10."""

    name = "exp10"
    log_base = math.log(10)

    def apply(self, block: Array, batch: Batch) -> None:
        map_in_place(lambda piece: np.exp(self.log_base * piece), block)


@dataclass(kw_only=True, eq=False)
class Facies(Transform):
    """The truncated Gaussian method: classes that ascend, each with its share of the values."""

    name = "facies"
    needs: ClassVar = {**Transform.needs, Feature.GAUSSIAN: "", Feature.STATIONARY: ""}
    keeps = Transform.keeps | {Feature.PAIRS}
    losses: ClassVar = {
        **Transform.losses,
        Feature.CONTINUOUS: "would move the facies off their proportions. Remove it",
    }
    centred = True

    proportions: Sequence[float] = parameter("from the lowest class up", kind="numbers", above=0)
    values: Sequence[float] = parameter("of each", kind="numbers", at_least=-1e30, at_most=1e30)

    def apply(self, block: Array, batch: Batch) -> None:
        size, shares = math.sqrt(self.field.variance), np.array(self.proportions)
        codes, limits = np.array(self.values), special.ndtri(shares[:-1].cumsum() / shares.sum())
        map_in_place(lambda piece: codes[np.searchsorted(limits, piece / size)], block)

    def moments(self, mean: float, variance: float) -> tuple[float, float]:
        centre = float(np.average(codes := np.array(self.values), weights=self.proportions))
        return centre, float(np.average((codes - centre) ** 2, weights=self.proportions))

    def check(self) -> None:
        field = self.field
        if len(set(np.array(self.values, field.dtype))) < len(set(self.values)):
            cause = f"{field.dtype} cannot tell its values apart"
            raise Refusal(f"fields.{field.name}.transform: {cause}. {field.more_digits}.")


@dataclass(kw_only=True, eq=False)
class ZinnHarvey(Transform):
    """Normal again, and extreme on the connected contours where the field was at its mean.

    Zinn and Harvey, Water Resour. Res. 39 (2003).
    """

    name = "zinn_harvey"
    needs: ClassVar = Facies.needs
    keeps = Transform.keeps | {Feature.GAUSSIAN, Feature.SCALE, Feature.CONTINUOUS}
    centred = True

    connect: str = parameter("the values that form channels", "high", kind=("high", "low"))

    def apply(self, block: Array, batch: Batch) -> None:
        size = math.sqrt(self.field.variance)
        signed = size if self.connect == "high" else -size

        def channelled(piece: Array) -> Array:
            shares = special.erfc(np.abs(piece / size) / math.sqrt(2))
            return signed * np.clip(special.ndtri(shares), -laws.REACH, laws.REACH)

        map_in_place(channelled, block)

    def moments(self, mean: float, variance: float) -> tuple[float, float]:
        return mean, variance
