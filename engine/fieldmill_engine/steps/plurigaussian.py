"""Plurigaussian simulation: classes that are cut by a rule from one or two Gaussian fields."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from fieldmill_engine.covariance import truncation
from fieldmill_engine.covariance.truncation import Partition, Rule
from fieldmill_engine.errors import Refusal
from fieldmill_engine.features import Feature
from fieldmill_engine.numerics.arrays import Array
from fieldmill_engine.numerics.memory_budget import Footprint
from fieldmill_engine.steps.base import Batch, Step
from fieldmill_engine.steps.chain import Chain
from fieldmill_engine.steps.trend import Trend

_SUM_TOLERANCE = 0.02  # Maps are often rounded to a percent.
_MOST_CORRELATION = 0.999


@dataclass(kw_only=True, eq=False)
class Plurigaussian(Step):
    """It makes the values, with `classify`, that any further steps are applied to."""

    key = "rule"
    name = "plurigaussian"
    keeps = frozenset({Feature.PAIRS})

    of: Sequence[str]
    rule: Rule
    proportions: Mapping[str, float | Trend]
    """In the rule's order."""
    find_correlation: Callable[[], float]
    """Of the two Gaussian fields at one place. Their models may be slow to build."""
    find_scales: Callable[[], tuple[Sequence[float], Sequence[float]]]
    """Their means and their standard deviations."""

    def classify(self, fields: Mapping[str, Array]) -> Array:
        return np.asarray(self._cuts.numbers([fields[name] for name in self.of]), self.field.dtype)

    def apply(self, block: Array, batch: Batch) -> None:
        """The classes are final."""

    def shares(self, evaluate: Callable[[Trend], Array] = Trend.on_window) -> list[Array]:
        """Of each class, adding up to exactly 1: on the domain, or where maps are evaluated."""
        given = self._given(evaluate)
        total = sum(given)
        return [each / np.maximum(total, 1e-300) for each in given]

    def partition_at(self, where: Mapping[str, Array]) -> Partition:
        shares = self.shares(lambda each: each.at_points(where))
        return truncation.partition(self.rule, shares, self._correlation)

    @property
    def maps(self) -> list[Trend]:
        return [each for each in self.proportions.values() if isinstance(each, Trend)]

    @property
    def moments(self) -> tuple[float, float]:
        """Of the classes' numbers, over the whole domain."""
        shares = np.array([np.mean(each) for each in self.shares()])
        mean = float(shares @ np.arange(len(shares)))
        return mean, float(shares @ (np.arange(len(shares)) - mean) ** 2)

    def check(self) -> None:
        key, domain = f"fields.{self.field.name}", self.field.domain
        for each in self.maps:
            if (low := each.extremes()[0]) < 0:
                raise Refusal(f"{each.key}.file: goes down to {low:g}. A share is from 0 to 1.")
        total = np.broadcast_to(sum(self._given(Trend.on_window)), domain.shape)
        if abs(total.flat[worst := np.abs(total - 1).argmax()] - 1) > _SUM_TOLERANCE:
            place = zip(domain.names.values(), domain.places(worst), strict=True)
            where = ", ".join(f"{axis} = {value:.10g}" for axis, value in reversed([*place]))
            raise Refusal(
                f"{key}.proportions: add up to {total.flat[worst]:.4g} at {where}. Make them add "
                "up to 1 everywhere."
            )
        if not self.moments[1] > 0:
            raise Refusal(f"{key}.proportions: give one class everything. Give two a share.")
        _ = self.find_scales(), self._correlation  # Each may refuse.

    def footprint(self, made: Footprint) -> Footprint:
        domain, count = self.field.domain, len(self.proportions)
        cells = min(math.prod(each.size for each in self.maps), domain.size) if self.maps else 0
        kept = (count - 1) * cells * self.field.dtype.itemsize
        return made + Footprint(kept, 8 * (3 * count + 16) * cells, (count + 3) * domain.size)

    def describe(self) -> list[tuple[str, str]]:
        rows = [("cut from", f"{' and '.join(self.of)}, whose larger errors are above")]
        for number, (name, share) in enumerate(zip(self.proportions, self.shares(), strict=True)):
            low, high = f"{np.min(share):.1%}", f"{np.max(share):.1%}"
            span = f", from {low} to {high}" * (low != high)
            rows.append((f"class {number}", f"{name}, {np.mean(share):.1%}{span}"))
        return rows

    def _given(self, evaluate: Callable[[Trend], Array]) -> list[Array]:
        return [
            evaluate(each) if isinstance(each, Trend) else np.array(each)
            for each in self.proportions.values()
        ]

    @cached_property
    def _correlation(self) -> float:
        if abs(found := self.find_correlation()) > _MOST_CORRELATION:
            raise Refusal(
                f"fields.{self.field.name}.of: {' and '.join(self.of)} have a correlation of "
                f"{found:.4g}, so they are one field. Weaken it, or use one."
            )
        return found

    @cached_property
    def _cuts(self) -> Partition:
        made = truncation.partition(self.rule, self.shares(), self._correlation)
        return made.scaled(*self.find_scales(), self.field.dtype)


@dataclass(frozen=True)
class ClassChain(Chain):
    """The steps of a field whose first step cuts it from others."""

    moved: bool = False
    """Whether any observations bear on those, so that the classes are off their proportions."""

    @property
    def cutting(self) -> Plurigaussian:
        assert isinstance(self.steps[0], Plurigaussian)
        return self.steps[0]

    @property
    def mean(self) -> float | None:
        return None if self.cutting.maps or self.moved else self.cutting.moments[0]

    def check(self) -> None:
        for step in self.steps:
            step.check()


class Realizes(Protocol):
    def realize(self, numbers: range) -> dict[str, Array]: ...


@dataclass(frozen=True)
class ClassRealizer:
    """Makes some groups of Gaussian fields, and the classes that are cut from them."""

    parts: Sequence[Realizes]
    chains: Sequence[ClassChain]

    def realize(self, numbers: range) -> dict[str, Array]:
        made = {name: each for part in self.parts for name, each in part.realize(numbers).items()}
        for chain in self.chains:
            made[chain.field.name] = chain.cutting.classify(made)
            chain.apply(made[chain.field.name], chain.renumber(numbers))
        return dict(sorted(made.items()))
