"""The gaps between the statistics that a method produces and those of the model.

The covariance is judged against the variance. Increments are judged against their own mean square,
which at short lags may be a tiny share of it.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from fieldmill_engine.covariance.folding import Function
from fieldmill_engine.covariance.increments import ROUNDING, Differences, near_lags
from fieldmill_engine.covariance.target import Multivariate, Pair, Target
from fieldmill_engine.covariance.translation import Translation
from fieldmill_engine.numerics.arrays import Array

INCREMENT_ALLOWANCE = 10
"""How many times the tolerance `increment_error` may be."""
_FLAT, _LAST_DIGIT = 1e-9, 1e-17


class Errors(NamedTuple):
    covariance: float
    increments: float

    @classmethod
    def worst(cls, found: Iterable["Errors"]) -> Self:
        return cls(*np.max([(0.0, 0.0), *found], axis=0).tolist())


@dataclass(frozen=True)
class Comparison:
    """Of a covariance with its model. It starts from both at the `near_lags`."""

    model: Differences
    gap: Differences
    scale: float
    anchored: bool = False
    """If so, the first value is taken off all, and each covariance is half a sum of three
    increments' mean squares."""

    @classmethod
    def of(cls, wanted: Array, made: Array, scale: float, anchored: bool = False) -> Self:
        return cls(Differences.of(wanted), Differences.of(made - wanted), scale, anchored)

    def at(self, wanted: Array, made: Array) -> Errors:
        """Over some lags."""
        gaps, (low, high) = made - wanted, (wanted.real.min(), wanted.real.max())
        if high - low <= _FLAT * (self.model.variance - high) and not np.iscomplexobj(gaps):
            # Far lags are most of a large grid. The model is flat there, so only these count.
            wanted, gaps = np.array([high, high]), np.array([gaps.min(), gaps.max()])
        largest = 3 * np.abs(gaps - self.gap.variance) if self.anchored else np.abs(gaps)
        return Errors(float(largest.max()) / self.scale, self.model.error(self.gap, wanted, gaps))

    def where_flat(self, wanted: Function, made: Function, lags: Sequence[Array]) -> Errors | None:
        """For a model that `falls`: if two corners of these lags show it to be one number there."""
        ends = wanted([np.array([np.abs(each).min(), np.abs(each).max()]) for each in lags])
        if ends.flat[0] - ends.flat[-1] > _LAST_DIGIT * self.scale:
            return None
        values = made(lags)
        return self.at(np.full(2, ends.flat[0]), np.array([values.min(), values.max()]))


def errors(
    system: Multivariate,
    made: Iterable[tuple[Pair, Function]],
    laws: Translation | None = None,
    pieces: Sequence[Sequence[Array]] = (),
) -> Errors:
    """Over all pairs and lags, which come in these `pieces` if any are given.

    With `laws`, they are the errors of the values delivered.
    """
    found = []
    for (j, k), covariance in made:
        entry, scale, near = system.entries.get((j, k)), system.scale(j, k), near_lags(system.grid)
        delivered = partial(_delivered, laws, (j, k), covariance)
        wanted = entry.covariance if entry else _zero
        compare = Comparison.of(wanted(near), delivered(near), scale, system.intrinsic).at
        each = pieces or system.pieces(j, k)
        at_lags = Errors.worst(compare(wanted(lags), delivered(lags)) for lags in each)
        found.append(of_pair(system, (j, k), at_lags, laws))
    return Errors.worst(found)


def of_pair(system: Multivariate, pair: Pair, at_lags: Errors, laws: Translation | None) -> Errors:
    """With how far its model and its laws may be off."""
    entry, gap = system.entries.get(pair), at_lags.covariance
    gap += entry.uncertainty / system.scale(*pair) if entry else 0
    gap += mapping.uncertainty if laws and (mapping := laws.mapping(*pair)) else 0
    return Errors(gap, at_lags.increments if pair[0] == pair[1] else 0)


def among_modes(system: Multivariate, gaps: Sequence[float]) -> Errors:
    """Bounds from Σ|Δw| over the modes, for each of the `pairs`. No lag has a larger gap."""
    found = []
    for (j, k), gap in zip(system.pairs, gaps, strict=True):
        increments = system.targets[j].differences.bound(gap) if j == k else 0
        found.append(Errors(gap / system.scale(j, k), increments))
    return Errors.worst(found)


def rounding_error(target: Target, variance: float) -> float:
    """The share that independent errors of this variance add to the increments' mean squares."""
    model, least = target.differences, 1e-16 * target.variance
    # A frozen pattern may stand still, and equal values are rounded alike.
    lowest = ROUNDING * target.variance if any(m.singular for m, _ in target.terms) else -math.inf
    squares = np.r_[model.first / 2, model.second / 6]
    return variance / max(min(squares[squares > lowest], default=math.inf), least)


def _delivered(
    laws: Translation | None, pair: Pair, made: Function, lags: Sequence[Array]
) -> Array:
    return laws.forward(*pair, made(lags)) if laws else made(lags)


def _zero(lags: Sequence[Array]) -> Array:
    return np.zeros([len(lag) for lag in lags])
