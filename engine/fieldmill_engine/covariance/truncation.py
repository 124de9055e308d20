"""A rule that cuts the plane of two normal scores into rectangles, each with a class's share.

Armstrong et al., Plurigaussian Simulations in Geosciences (2011), call it the rock type rule.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from fieldmill_engine.numerics.arrays import Array

Rule = str | Sequence["Rule"]
"""A class, or parts from low to high. Those are cut along the other score, and theirs in turn."""
Rectangle = tuple[tuple[Any, Any], tuple[Any, Any]]
"""The lower and the upper limit of each score: numbers, or arrays over places."""

_PLANE: Rectangle = ((-math.inf, math.inf), (-math.inf, math.inf))
_FAR = 8.5  # Beyond it a normal distribution function is 0 or 1, to rounding.
_CLOSE, _MOST_STEPS = 1e-10, 60


def classes(rule: Rule) -> list[str]:
    return [rule] if isinstance(rule, str) else [name for part in rule for name in classes(part)]


@dataclass(frozen=True)
class Partition:
    """A rule with its thresholds. A class is one without parts."""

    first: int
    """The number of its first class."""
    along: int = 0
    parts: Sequence["Partition"] = ()
    thresholds: Sequence[Array] = ()
    """Between the parts."""

    def rectangles(self, within: Rectangle = _PLANE) -> Iterator[Rectangle]:
        """Of each class, in order."""
        if not self.parts:
            yield within
        strips = _strips(within, self.along, self.thresholds)
        for part, strip in zip(self.parts, strips, strict=False):
            yield from part.rectangles(strip)

    def scaled(self, means: Sequence[float], sizes: Sequence[float], dtype: Any) -> "Partition":
        """For values with these means and standard deviations, in place of scores."""
        parts = [part.scaled(means, sizes, dtype) for part in self.parts]
        moved = (means[self.along] + sizes[self.along] * each for each in self.thresholds)
        return Partition(self.first, self.along, parts, [np.asarray(t, dtype) for t in moved])

    def numbers(self, values: Sequence[Array]) -> Any:
        """The class of each pair of values."""
        found = self.parts[0].numbers(values) if self.parts else np.uint8(self.first)
        for part, threshold in zip(self.parts[1:], self.thresholds, strict=True):
            # Later parts have higher numbers, and this has none of the branches of `np.where`.
            found = np.maximum(found, (values[self.along] > threshold) * part.numbers(values))
        return found


def partition(rule: Rule, shares: Sequence[Any], correlation: float = 0.0) -> Partition:
    """`shares` are in the order of the classes, and add up to 1 at each place."""

    def cut(rule: Rule, within: Rectangle, first: int, along: int) -> Partition:
        if isinstance(rule, str):
            return Partition(first)
        starts = np.cumsum([first, *(len(classes(part)) for part in rule)]).tolist()
        *below, total = (sum(shares[first:stop]) for stop in starts[1:])
        fractions = (each / np.maximum(total, 1e-300) for each in below)
        limits = [_threshold(within[along], within[1 - along], f, correlation) for f in fractions]
        rows = zip(rule, _strips(within, along, limits), starts, strict=False)
        return Partition(first, along, [cut(*row, 1 - along) for row in rows], limits)

    return cut(rule, _PLANE, 0, 0)


def _strips(within: Rectangle, along: int, thresholds: Sequence[Array]) -> Iterator[Rectangle]:
    for own in itertools.pairwise([within[along][0], *thresholds, within[along][1]]):
        yield (within[0], own) if along else (own, within[1])


def _threshold(own: tuple[Any, Any], other: tuple[Any, Any], share: Any, rho: float) -> Array:
    """The score below which lies this share of a rectangle's probability."""
    low, high = special.ndtr(own[0]), special.ndtr(own[1])
    level = low * (1 - share) + high * share
    if rho and any(np.isfinite(limit).any() for limit in other):
        level = _correlated(level, low, high, other, share, rho)
    # A class with no share must have no width at all.
    inside = np.clip(special.ndtri(level), *own)
    return np.where(share <= 0, own[0], np.where(share >= 1, own[1], inside))


def _correlated(
    level: Array, low: Array, high: Array, other: tuple[Any, Any], share: Any, rho: float
) -> Array:
    """Newton's method on Φ(threshold), with a bisection wherever that leaves its bracket."""

    def below(level: Array) -> Array:
        score = special.ndtri(level)
        return _bivariate(score, other[1], rho) - _bivariate(score, other[0], rho)

    wanted, rest = below(low) * (1 - share) + below(high) * share, math.sqrt(1 - rho * rho)
    for _ in range(_MOST_STEPS):
        excess = below(level) - wanted
        if not (unsettled := np.abs(excess) > _CLOSE).any():
            break
        low, high = np.where(excess < 0, level, low), np.where(excess > 0, level, high)
        centre = rho * np.clip(special.ndtri(level), -_FAR, _FAR)
        slope = special.ndtr((other[1] - centre) / rest) - special.ndtr((other[0] - centre) / rest)
        step = level - excess / np.maximum(slope, 1e-300)
        step = np.where((low < step) & (step < high), step, (low + high) / 2)
        level = np.where(unsettled, step, level)
    return level


def _bivariate(first: Any, second: Any, rho: float) -> Array:
    """The probability that two scores are both below these, by Owen's T function."""
    h, k = (np.where(each == 0, 1e-20, np.clip(each, -_FAR, _FAR)) for each in (first, second))
    rest = math.sqrt(1 - rho * rho)
    wedges = special.owens_t(h, (k / h - rho) / rest) + special.owens_t(k, (h / k - rho) / rest)
    return np.asarray((special.ndtr(h) + special.ndtr(k) - (h * k < 0)) / 2 - wedges)
