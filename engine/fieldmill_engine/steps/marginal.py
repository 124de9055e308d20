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
from fieldmill_engine.features import EVERYTHING, Feature
from fieldmill_engine.numerics.arrays import Array
from fieldmill_engine.numerics.memory_budget import MIB, Footprint
from fieldmill_engine.steps.amplitude import Amplitude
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
    keeps = EVERYTHING - {Feature.GAUSSIAN, Feature.SCALE, Feature.NO_DIVERGENCE}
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
        self.law.deliver(block)

    def invert(self, values: Array, window: Window) -> Array:
        return self.law.scores(values)

    @property
    def obstacle(self) -> str | None:
        cause = "an empirical law gives its least, greatest and repeated values more than once"
        return cause if self.law.has_atoms else None

    def invert_data(
        self, values: Array, errors: Array, where: Mapping[str, Array], refuse: Refuse
    ) -> tuple[Array, Array]:
        return _scores_of_data(self.law, values, errors, where["value"], refuse)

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


@dataclass(kw_only=True, eq=False)
class VaryingMarginal(Marginal):
    """Each place has the family's law with its own variance. `law` is that of the greatest."""

    keeps = Marginal.keeps - {Feature.COVARIANCE, Feature.SLABS}

    amplitude: Amplitude

    @property
    def reshaping(self) -> Array | None:
        """The shares of the variance, if they change the law's shape and so its correlations."""
        if self.law.keeps_shape or not np.ptp(shares := self.amplitude.factors(()) ** 2) > 1e-12:
            return None
        return shares

    def apply(self, block: Array, batch: Batch) -> None:
        shares = self.amplitude.factors(batch.window) ** 2
        for scores in block:
            scores[...] = self.law.scaled_values(scores.astype(float), shares)

    def invert(self, values: Array, window: Window) -> Array:
        return self.law.scaled_scores(values, self.amplitude.factors(window) ** 2)

    def invert_data(
        self, values: Array, errors: Array, where: Mapping[str, Array], refuse: Refuse
    ) -> tuple[Array, Array]:
        shares, found = np.broadcast_to(self.amplitude.shares_at(where), values.shape), []
        for row, share in enumerate(shares.tolist()):
            one = slice(row, row + 1)
            own = values[one], errors[one], where["value"][one]
            found.append(_scores_of_data(self.law.scaled(share), *own, refuse, first=row))
        pairs: Array = np.array(found).reshape(-1, 2)
        return pairs[:, 0], pairs[:, 1]

    def check(self) -> None:
        super().check()
        self.amplitude.check()

    def footprint(self, made: Footprint) -> Footprint:
        working = Footprint(working=56 * self.field.domain.size)
        return self.amplitude.footprint(super().footprint(made)) + working

    def describe(self) -> list[tuple[str, str]]:
        return [(key, f"{text}, at the greatest variance") for key, text in super().describe()]


def _scores_of_data(
    law: Law, values: Array, errors: Array, given: Array, refuse: Refuse, first: int = 0
) -> tuple[Array, Array]:
    """`given` are the values with any trend, and `first` is the row of the first."""
    low, high = law.bounds
    slack = 6 * np.sqrt(errors) + 1e-12 * np.abs(values) + 1e-12 * law.variance**0.5
    for row in np.flatnonzero((values < low - slack) | (values > high + slack)):
        trend = given[row] - values[row]
        raise refuse(
            first + row,
            f"is {given[row]:.10g}, and the marginal's values there run from {low + trend:.6g} to "
            f"{high + trend:.6g}. Change the marginal, its mean or its variance, or give an "
            "`error_variance` that explains the gap",
        )
    scores, noise = law.scores(values), np.zeros(len(values))
    for row in np.flatnonzero(errors):
        scores[row], noise[row] = laws.noisy_score(law, values[row], errors[row])
    return scores, noise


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
