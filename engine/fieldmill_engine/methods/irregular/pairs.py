"""The certificate where the covariance is no function of the lag: pair by pair."""

from abc import abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import ClassVar, TypeVar

import numpy as np

from fieldmill_engine.covariance.increments import FLOOR
from fieldmill_engine.covariance.target import Multivariate, Pair
from fieldmill_engine.covariance.translation import Translation
from fieldmill_engine.errors import ModelError
from fieldmill_engine.features import Feature
from fieldmill_engine.methods.base import Certified, Linear, Problem, Recipe
from fieldmill_engine.methods.certificate import Errors
from fieldmill_engine.numerics.arrays import Array

T = TypeVar("T")

ROUNDING = 2e-11
"""The share of the variance below which a factored matrix cannot hold a mean square."""


@dataclass(frozen=True)
class Pairs:
    """What a method gives some pairs of values. All arrays broadcast together."""

    fields: Pair
    lags: Sequence[Array]
    covariance: Array
    variances: tuple[Array, Array]
    bends: bool = False
    """If so, the last axis holds the lags of 1 and 2 steps of a second difference."""


def errors(system: Multivariate, made: Iterable[Pairs], laws: Translation | None = None) -> Errors:
    return Errors.worst(_errors(system, each, laws) for each in made)


def _errors(system: Multivariate, pairs: Pairs, laws: Translation | None) -> Errors:
    j, k = pairs.fields
    scale, entry = system.scale(j, k), system.entries.get((j, k))
    covariance, (first, second) = (
        _delivered(pairs, laws) if laws else (pairs.covariance, pairs.variances)
    )
    wanted = system.covariance_at(j, k, pairs.lags)
    gap = float(np.abs(covariance - wanted).max()) / scale
    gap += entry.uncertainty / scale if entry else 0
    gap += mapping.uncertainty if laws and (mapping := laws.mapping(j, k)) else 0
    if j != k:
        return Errors(gap, 0.0)
    gap = max(gap, *(float(np.abs(each / scale - 1).max()) for each in (first, second)))
    ours, theirs = ((first + second) / 2 - covariance) / scale, 1 - wanted / scale
    if pairs.bends:
        ours, theirs = ours @ [4, -1], theirs @ [4, -1]
    floor = max(FLOOR * theirs.min(where=theirs > ROUNDING, initial=1), ROUNDING)
    return Errors(
        gap,
        float(np.max((np.abs(ours - theirs) - ROUNDING) / np.maximum(theirs, floor), initial=0)),
    )


def _delivered(pairs: Pairs, laws: Translation) -> tuple[Array, tuple[Array, ...]]:
    """To first order in the errors of the Gaussian fields' variances."""
    own = zip(pairs.fields, pairs.variances, strict=True)
    shares = [variance / laws.gaussian.variances[j] for j, variance in own]
    grown = [share ** laws.gain(j) for j, share in zip(pairs.fields, shares, strict=True)]
    covariance = laws.forward(*pairs.fields, pairs.covariance / np.sqrt(shares[0] * shares[1]))
    variances = (g * laws.delivered.variances[j] for j, g in zip(pairs.fields, grown, strict=True))
    return covariance * np.sqrt(grown[0] * grown[1]), tuple(variances)


class AnyDomain(Linear):
    """What the methods for any domain share. They are tried where waves do not apply."""

    on_grids, on_points = False, True
    lacks: ClassVar = {Feature.SLABS: "a regular grid"}

    def applies(self, problem: Problem) -> bool:
        auto = problem.options.weights == "auto"
        return super().applies(problem) or (auto and not self.obstacle(problem))

    def is_fallback(self, problem: Problem) -> bool:
        return True

    def obstacle(self, problem: Problem) -> str | None:
        """Why it cannot make these fields at all."""
        return None

    def search(self, problem: Problem, tolerance: float, insist: bool) -> Certified:
        if problem.system.domain.complex:
            raise ModelError('on this domain the values are real. Set output.dtype = "float32"')
        if problem.options.fixed:
            raise ModelError('on this domain the amplitudes are "gaussian". Set method.amplitudes')
        if obstacle := self.obstacle(problem):
            raise ModelError(obstacle)
        return self.cheapest(problem, tolerance)

    @abstractmethod
    def cheapest(self, problem: Problem, tolerance: float) -> Certified:
        """Its cheapest recipe that meets both certificates, or its best."""

    def sharpened(self, problem: Problem, found: Certified, aim: float) -> Certified:
        return found if found.obstacle else super().sharpened(problem, found, aim)


class Paired(AnyDomain):
    """Certified on chosen pairs of values."""

    @abstractmethod
    def pairs(self, problem: Problem, recipe: Recipe) -> Iterable[Pairs]: ...

    def certify(self, problem: Problem, recipe: Recipe) -> Certified:
        return Certified(recipe, *errors(problem.system, self.pairs(problem, recipe)))

    def delivered(self, problem: Problem, recipe: Recipe, laws: Translation) -> Errors:
        return errors(laws.delivered, self.pairs(problem, recipe), laws)


def remembered(problem: Problem, key: object, compute: Callable[[], T]) -> T:
    """A search comes back to a recipe for its laws and its steps."""
    key = id(problem.system), key
    if key not in problem.memo:
        problem.memo[key] = problem.system, compute()
    found: T = problem.memo[key][1]
    return found
