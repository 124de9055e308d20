"""Fitting a model to a variogram.

The loss is the gamma deviance, so each lag counts by its relative error, as in Cressie's weighted
least squares, but without that method's bias toward a high variogram. Every unknown is free of
units, so a change of units changes nothing else.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy import optimize

from fieldmill_engine.covariance.models import MODELS
from fieldmill_engine.covariance.models.anisotropic import Anisotropic
from fieldmill_engine.estimators.differences import Cloud
from fieldmill_engine.estimators.structure import Structure, correlation
from fieldmill_engine.numerics.arrays import Array

MOST_STRUCTURES = 3

_FLOOR = 1e-5  # Of the variance. Semivariances below it count by their absolute error.
_STARTS = 4
_LEAST_SHARE = 1e-4  # Of the sill. A nested structure with less is left out.


def fittable() -> list[str]:
    """The models that are a sill, lengths and shape parameters with defaults."""
    return [
        name
        for name, model in MODELS.items()
        if issubclass(model, Anisotropic)
        and all(
            each.kind == "number" and isinstance(each.default, float)
            for key, each in model.parameters().items()
            if key not in Anisotropic.parameters()
        )
    ]


@dataclass(frozen=True)
class Estimate:
    variance: float
    nugget: float
    components: list[dict[str, Any]]
    """Each structure as a config has it: its `model`, its part of the `variance`, and the rest."""
    misfit: float
    """The root mean square of the variogram's relative error, over ten classes of lags."""
    correlated: bool
    """Whether any lag of the data has a correlation to speak of."""
    limited: list[str]
    """The parameters that ended at a limit of the search, so that the data does not fix them."""

    def covariance(self, axes: tuple[str, ...], lags: Array) -> Array:
        """Without the nugget."""
        parts = (c["variance"] * correlation(c["model"], axes, c, lags) for c in self.components)
        return np.asarray(sum(parts))


@dataclass(frozen=True)
class Problem:
    """The unknowns are the sill's, then each structure's, then their shares of the sill."""

    names: tuple[str, ...]
    """The model of each nested structure."""
    extents: Mapping[str, float]
    cloud: Cloud
    fixed: Mapping[str, Any]
    """The whole's `variance` and `nugget`, where they are held."""
    held: Sequence[Mapping[str, Any]]
    """For each structure, its parameters that are held."""
    isotropic: bool = False

    def solve(self) -> Estimate:
        best = self.optimum
        (variance, nugget), own, shares = self._split(best)
        if "nugget" in self._sill_ranges and nugget < 1e-7 * variance:
            nugget = 0.0
        components, limited = list[dict[str, Any]](), list[str]()
        useful = shares * (variance - nugget) >= _LEAST_SHARE * variance
        useful[shares.argmax()] = True
        for structure, unknowns, share, kept in zip(
            self._structures, own, shares, useful, strict=True
        ):
            if kept:
                keys = structure.tidied(structure.parameters(unknowns))
                components.append({"model": structure.name, "variance": float(share)} | keys)
                limited += structure.limited(unknowns)
        total = sum(each["variance"] for each in components)
        for each in components:
            each["variance"] *= (variance - nugget) / total
        found = Estimate(variance, nugget, components, 0, False, list(dict.fromkeys(limited)))
        modelled = np.maximum(variance - found.covariance(self.axes, self.cloud.lags), 0)
        correlated = bool(np.abs(modelled / variance - 1).max() > 0.05)
        return replace(found, misfit=self._misfit(modelled), correlated=correlated)

    @property
    def axes(self) -> tuple[str, ...]:
        return tuple(self.extents)

    @property
    def unknowns(self) -> int:
        return len(self._ranges)

    @cached_property
    def _structures(self) -> list[Structure]:
        return [
            Structure(name, self.extents, self.cloud.lags, held, self.isotropic)
            for name, held in zip(self.names, self.held, strict=True)
        ]

    @cached_property
    def _sill_ranges(self) -> dict[str, tuple[float, float]]:
        """The variance is a logarithm, and the nugget is a share."""
        ranges = {} if self.cloud.independent else {"variance": (-12.0, 12.0)}
        ranges["nugget"] = (0.0, 1.0)
        return {key: limits for key, limits in ranges.items() if key not in self.fixed}

    @cached_property
    def _ranges(self) -> list[tuple[float, float]]:
        own = [limits for each in self._structures for limits in each.ranges.values()]
        return [*self._sill_ranges.values(), *own, *[(0.0, 1.0)] * (len(self.names) - 1)]

    @cached_property
    def optimum(self) -> Array:
        """The unknowns at the least cost."""
        best, bounds = np.empty(0), np.array(self._ranges).T
        options = {"bounds": bounds, "xtol": 1e-10, "ftol": 1e-10, "gtol": 1e-12}
        for start in self._ranked_starts() if self._ranges else ():
            end = optimize.least_squares(self._residuals, start, max_nfev=150, **options).x
            # Equivalent optima are many, and rounding must not choose among them.
            if not best.size or self._cost(end) < self._cost(best) * (1 - 1e-4):
                best = end
        return best

    def _ranked_starts(self) -> Iterator[Sequence[float]]:
        if len(self.names) > 1:
            yield from self._nested_starts()
            return
        sill = [{"variance": 0.0, "nugget": 0.01}[key] for key in self._sill_ranges]
        starts = {(*sill, *own): None for own in self._structures[0].starts()}
        yield from sorted(starts, key=self._cost)[:_STARTS]

    def _nested_starts(self) -> Iterator[Sequence[float]]:
        """Each structure's fit alone, stretched: the best start for each order of their lengths."""
        alone = [
            replace(self, names=(name,), held=[held]).optimum
            for name, held in zip(self.names, self.held, strict=True)
        ]
        count, sill = len(self.names), len(self._sill_ranges)
        shares = [1 / (count - k) for k in range(count - 1)]
        orders: dict[Any, list[Array]] = {}
        for factors in itertools.permutations(np.log([1 / 16, 1 / 4, 1, 3]), count):
            own = [
                value + factor * key.startswith("length")
                for each, found, factor in zip(self._structures, alone, factors, strict=True)
                for key, value in zip(each.ranges, found[sill:], strict=True)
            ]
            order = tuple((self.names[k], str(self.held[k])) for k in np.argsort(factors))
            start = np.clip([*alone[0][:sill], *own, *shares], *np.array(self._ranges).T)
            orders.setdefault(order, []).append(start)
        for starts in orders.values():
            yield from map(list, sorted(starts, key=self._cost)[: max(_STARTS // len(orders), 1)])

    def _split(self, unknowns: Any) -> tuple[tuple[float, float], list[tuple[float, ...]], Array]:
        """The variance and the nugget, each structure's unknowns, and its share."""
        rest = map(float, unknowns)
        free = {key: next(rest) for key in self._sill_ranges}
        own = [tuple(itertools.islice(rest, len(each.ranges))) for each in self._structures]
        nugget, variance = self.fixed.get("nugget", 0.0), self.cloud.variance
        if "variance" in free:
            variance = nugget + variance * math.exp(free["variance"])
        variance = self.fixed.get("variance", max(nugget, variance))
        taken = np.array([*rest, 1.0])  # Each takes a part of what those before it have left.
        shares = taken * np.cumprod([1, *(1 - taken[:-1])])
        return (variance, free["nugget"] * variance if "nugget" in free else nugget), own, shares

    @cached_property
    def _correlation(self) -> Callable[[int, tuple[float, ...]], Array]:
        """Of one structure. Most steps of a Jacobian leave it as it was."""

        @lru_cache(4 * len(self.names))
        def of(index: int, unknowns: tuple[float, ...]) -> Array:
            each = self._structures[index]
            return correlation(each.name, self.axes, each.parameters(unknowns), self.cloud.lags)

        return of

    def _variogram(self, unknowns: Any) -> Array:
        (sill, nugget), own, shares = self._split(unknowns)
        mixed = sum(share * self._correlation(k, own[k]) for k, share in enumerate(shares))
        return np.asarray(np.maximum(sill - (sill - nugget) * mixed, 0))

    def _residuals(self, unknowns: Any) -> Array:
        cloud, modelled = self.cloud, self._variogram(unknowns)
        excess = (cloud.semivariances - modelled) / (modelled + _FLOOR * cloud.variance)
        deviance = np.maximum(2 * (excess - np.log1p(excess)), 0)
        return np.asarray(np.sign(excess) * np.sqrt(deviance * cloud.weights / cloud.weights.sum()))

    def _misfit(self, modelled: Array) -> float:
        """The classes have equal weight, and average out the noise of single pairs."""
        cloud, order = self.cloud, np.argsort(modelled, kind="stable")
        weights = cloud.weights[order] / cloud.weights.sum()
        excess = ((cloud.semivariances - modelled) / (modelled + _FLOOR * cloud.variance))[order]
        classes = (10 * (np.cumsum(weights) - weights / 2)).astype(int)
        totals, sums = np.bincount(classes, weights), np.bincount(classes, weights * excess)
        return math.sqrt((sums[totals > 0] ** 2 / totals[totals > 0]).sum())

    def _cost(self, unknowns: Any) -> float:
        return float(np.square(self._residuals(unknowns)).sum())
