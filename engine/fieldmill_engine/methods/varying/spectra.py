"""The amplitudes of the modes, at any values of the numbers that vary."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from fieldmill_engine.covariance import folding
from fieldmill_engine.covariance.increments import Differences, near_lags
from fieldmill_engine.covariance.models.records import Record
from fieldmill_engine.covariance.target import Multivariate, Pair, Target
from fieldmill_engine.domains.base import Domain
from fieldmill_engine.domains.grid import Grid
from fieldmill_engine.methods.base import Problem, Recipe
from fieldmill_engine.methods.certificate import INCREMENT_ALLOWANCE
from fieldmill_engine.methods.lattice.method import LatticeMethod
from fieldmill_engine.methods.varying.numbers import Box
from fieldmill_engine.numerics.arrays import Array, half_shape, outer, real_planes, signed_modes


def record_of(system: Multivariate) -> Record | None:
    """If it is ground motion or wind at several places. Only its spectrum in time can vary."""
    (model, *others), stated = system.models, system.domain.ndim > 1
    return model if isinstance(model, Record) and stated and not others else None


def grid_of(system: Multivariate) -> Grid:
    """The axes that are transformed."""
    if not record_of(system):
        return system.grid
    domain = system.domain
    return Grid(("time",), domain.shape[:1], domain.spacing[:1], domain.periodic[:1])


def on_its_grid(system: Multivariate) -> Multivariate:
    if not (record := record_of(system)):
        return system
    grid, ((_, factor),) = grid_of(system), system.targets[0].terms
    alone = replace(record, domain=grid, velocity=None, coherency=None)
    return Multivariate((Target(grid, ((alone, factor),)),))


@dataclass(frozen=True, eq=False)
class Spectra:
    """Amplitudes are the Cholesky factor's entries, on (pair of fields, *half lattice)."""

    problem: Problem
    box: Box
    method: LatticeMethod
    recipe: Recipe

    @property
    def fields(self) -> int:
        return len(self.problem.system.targets)

    @property
    def pairs(self) -> list[Pair]:
        return [(j, k) for j in range(self.fields) for k in range(j + 1)]

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.pairs), *half_shape(self.recipe.lattice)

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(np.float32 if self.fields == 1 else np.complex64)

    def system_at(self, place: Sequence[float] | Array) -> Multivariate:
        return on_its_grid(self.box.variation.at(self.box.numbers(place)))

    def of(self, system: Multivariate) -> Array:
        """Over each field's usual standard deviation."""
        factor = self.method.factor(
            replace(self.problem, system=system, standardized=()), self.recipe
        )
        sizes = np.sqrt(self.problem.system.variances)
        rows = [folding.unfold(factor[j, k], self.shape[1:]) / sizes[j] for j, k in self.pairs]
        return np.array(rows)

    @cached_property
    def counts(self) -> Array:
        """How many modes of the whole lattice each column stands for."""
        counts = np.full(self.shape[-1], 2.0)
        counts[list(real_planes(self.recipe.lattice[-1]))] = 1
        return counts

    @cached_property
    def stress(self) -> Array:
        """What an error in each amplitude weighs, in the covariance and the increments together."""
        systems = [self.system_at(corner) for corner in self.box.corners()]
        grid, total = systems[0].grid, np.ones(self.shape[1:])
        found = [Differences.of(t.covariance(near_lags(grid))) for s in systems for t in s.targets]
        gains = outer(
            [
                4 * np.sin(math.pi * signed_modes(m)[:n] / m) ** 2
                for m, n in zip(self.recipe.lattice, self.shape[1:], strict=True)
            ]
        )
        firsts, seconds = zip(
            *((d.first / d.variance, d.second / d.variance) for d in found), strict=True
        )
        for power, squares in enumerate((firsts, seconds), start=1):
            axes = (gain for gain, n in zip(gains, grid.shape, strict=True) if n > power)
            for gain, least in zip(axes, np.min(squares, axis=0), strict=True):
                total += gain**power / max(least, 1e-8) / INCREMENT_ALLOWANCE**2
        return np.asarray(np.sqrt(total * self.counts))


def with_period(domain: Domain, size: int) -> Domain:
    """With a time axis of this size, which wraps around."""
    changed: dict[str, Any] = {
        "shape": (size, *domain.shape[1:]),
        "periodic": (True, *domain.periodic[1:]),
    }
    if rows := getattr(domain, "rows", None):
        changed["rows"] = (np.arange(size) * domain.spacing[0], *rows[1:])
    return replace(domain, **changed)
