"""The map from normal scores to the law of a translation field."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, ClassVar

import numpy as np

from fieldmill_engine.covariance import laws
from fieldmill_engine.covariance.laws import Law
from fieldmill_engine.domains.base import Window
from fieldmill_engine.errors import ModelError, Refusal
from fieldmill_engine.features import Feature
from fieldmill_engine.numerics.arrays import Array, map_in_place
from fieldmill_engine.numerics.memory_budget import MIB, Footprint
from fieldmill_engine.steps.base import Batch, Refuse, Step

LOGNORMAL, EMPIRICAL = "lognormal", "empirical"

_OR_TRANSFORM = ", or state the Gaussian field with `transform`"


@dataclass(kw_only=True, eq=False)
class Marginal(Step):
    key = name = "marginal"
    needs: ClassVar = {
        **dict.fromkeys(
            (Feature.REAL, Feature.GAUSSIAN, Feature.UNCONSTRAINED, Feature.STATIONARY), ""
        ),
        **dict.fromkeys((Feature.LATTICE, Feature.BY_COVARIANCE), _OR_TRANSFORM),
    }
    keeps = frozenset({Feature.COVARIANCE, Feature.CONTINUOUS, Feature.ONE_TO_ONE, Feature.PAIRS})
    losses: ClassVar = {
        Feature.SCALE: "does not go with `marginal`. State either the statistics of the values "
        "with `marginal`, or of the Gaussian field with this"
    }

    family: str
    shapes: tuple[tuple[str, float], ...] = ()
    sample: Any = None
    """The `Data` of an empirical law."""

    @cached_property
    def law(self) -> Law:
        field = self.field
        try:
            return _law(self.family, self.shapes, self.sample, field.mean, field.variance)
        except ModelError as error:
            shapes = "".join(f", {key} = {value:g}" for key, value in self.shapes)
            given = f"fields.{field.name}.marginal = {self.family}{shapes}"
            raise Refusal(f"{given}: {error}.") from None

    def apply(self, block: Array, batch: Batch) -> None:
        map_in_place(self.law.values, block)

    def invert(self, values: Array, window: Window) -> Array:
        return self.law.scores(values)

    @property
    def obstacle(self) -> str | None:
        cause = "an empirical law gives its least, greatest and repeated values more than once"
        return cause if self.law.has_atoms else None

    def invert_data(
        self, values: Array, errors: Array, where: Mapping[str, Array], refuse: Refuse
    ) -> tuple[Array, Array]:
        law, (low, high) = self.law, self.law.bounds
        slack = 6 * np.sqrt(errors) + 1e-12 * np.abs(values) + 1e-12 * law.variance**0.5
        for row in np.flatnonzero((values < low - slack) | (values > high + slack)):
            trend = (given := where["value"][row]) - values[row]
            raise refuse(
                row,
                f"is {given:.10g}, and the marginal's values there run from {low + trend:.6g} to "
                f"{high + trend:.6g}. Change the marginal, its mean or its variance, or give an "
                "`error_variance` that explains the gap",
            )
        scores, noise = law.scores(values), np.zeros(len(values))
        for row in np.flatnonzero(errors):
            scores[row], noise[row] = laws.noisy_score(law, values[row], errors[row])
        return scores, noise

    def footprint(self, made: Footprint) -> Footprint:
        return made + Footprint(preparing=40 * MIB)  # The quadrature of a correlation map.

    @property
    def libraries(self) -> Mapping[str, int]:
        return {} if self.family in (LOGNORMAL, EMPIRICAL) else {"scipy.stats": 40 * MIB}

    def describe(self) -> list[tuple[str, str]]:
        law, shapes = self.law, "".join(f", {key} {value:g}" for key, value in self.shapes)
        if isinstance(law, laws.Lognormal):
            shapes = f", log-mean {law.log_mean:.7g}, log-variance {law.log_variance:.6g}"
        span = "values from {:.6g} to {:.6g}".format(*law.bounds)
        return [("marginal", f"{self.family}{shapes}; mean {law.mean:.6g}, {span}")]


@lru_cache(32)
def _law(family: str, shapes: Any, sample: Any, mean: float, variance: float) -> Law:
    if family != LOGNORMAL:
        return _unmoved(family, shapes, sample).moved(mean, variance)
    if math.sqrt(variance) > 1e6 * mean:
        raise ModelError("its standard deviation is over a million times the mean. Set `variance`")
    return laws.Lognormal(mean, variance)


@lru_cache(32)
def _unmoved(family: str, shapes: Any, sample: Any) -> laws.Tabulated:
    if sample:
        return laws.Tabulated.of_sample(sample.arrays["values"])
    from scipy import stats  # Slow to import.

    # SciPy warns of inexact tails. What they cost is measured, and is in the certificate.
    with warnings.catch_warnings(action="ignore"):
        return laws.Tabulated.of_distribution(getattr(stats, family)(**dict(shapes)))
