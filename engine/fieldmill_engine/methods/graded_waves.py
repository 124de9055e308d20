"""A Gaussian amplitude for each node of a quadrature that is graded toward zero on every axis.

It needs nothing of a model but its covariance, so it reaches the long scales of those that two
scales cannot split, such as Gneiting's. Without an FFT, it costs some tens of periodic fields.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from fieldmill_engine.covariance.graded import Graded, Grading
from fieldmill_engine.covariance.tabulation import LatticeCovariance
from fieldmill_engine.covariance.two_scale import choice
from fieldmill_engine.domains.grid import as_grid
from fieldmill_engine.errors import ModelError
from fieldmill_engine.features import Feature
from fieldmill_engine.methods import long_waves, two_scale
from fieldmill_engine.methods.base import (
    Certified,
    Covariances,
    Linear,
    Method,
    Outline,
    Problem,
    Recipe,
    Sampler,
)
from fieldmill_engine.methods.lattice import weights
from fieldmill_engine.methods.long_waves import LongWaves, WithWaves
from fieldmill_engine.numerics import threads
from fieldmill_engine.numerics.arrays import Array, Shape, whole
from fieldmill_engine.numerics.memory_budget import Footprint

_MOST_SAMPLES = 2**26
_MOST_WAVES = 2**24


class GradedWaves(Linear):
    name = "graded"
    is_form = True
    rounding = 0.1
    lacks: ClassVar = {Feature.SLABS: Method.lacks[Feature.SLABS]}

    def applies(self, problem: Problem) -> bool:
        options, system = problem.options, problem.system
        if options.weights != "auto" or options.lattice or all(system.domain.periodic):
            return False
        if system.singular or system.constrained or system.tabulated or system.intrinsic:
            return False
        try:
            for target in system.targets:
                target.covariance_at([np.zeros(1)] * system.domain.ndim)
        except ModelError:
            return False
        return system.domain.regular

    def is_fallback(self, problem: Problem) -> bool:
        return True

    def search(self, problem: Problem, tolerance: float, insist: bool) -> Certified:
        system, grid = problem.system, problem.system.grid

        def at(detail: float) -> tuple[Recipe, float]:
            recipe = Recipe("waves", grid.shape, form=self.name, grading=Grading.of(system, detail))
            rule = _rule(problem, recipe)
            large = (
                math.prod(rule.samples(system.mirrored)) > _MOST_SAMPLES
                or math.prod(rule.waves.shape) > _MOST_WAVES
            )
            return recipe, math.inf if large else choice.cost_of_waves(rule.waves.shape, grid.shape)

        recipe, cost = at(two_scale.first_detail(tolerance))
        if cost > two_scale.dearest(grid):
            return Certified(recipe, math.inf, math.inf, "size")
        return two_scale.refined(self, problem, tolerance, at)

    def sharpened(self, problem: Problem, found: Certified, aim: float) -> Certified:
        return found

    def covariances(self, problem: Problem, recipe: Recipe) -> Covariances:
        """Tabulated at once, since a sum over these waves costs as much for a few lags."""
        system, long = problem.system, _waves(problem, recipe)
        lags = [np.arange(0 if system.mirrored else 1 - n, n) for n in system.grid.shape]
        for pair in long.factor:
            values = long.covariance(pair)(lags)
            values = values if system.mirrored else np.fft.ifftshift(values)
            lattice = tuple(2 * n - 1 for n in system.grid.shape)
            yield pair, LatticeCovariance(lattice, values, system.mirrored)

    def footprint(self, outline: Outline, recipe: Recipe) -> Footprint:
        assert recipe.grading
        rule = Graded(as_grid(outline.domain), recipe.grading)
        samples = Footprint(preparing=24 * math.prod(rule.samples(outline.mirrored)))
        return samples + long_waves.footprint(rule.waves.shape, rule.grid.shape, outline.fields)

    def sampler(self, problem: Problem, recipe: Recipe, streams: Sequence[Array]) -> Sampler:
        shape, options = problem.system.grid.shape, problem.options
        waves = _waves(problem, recipe).on(whole(shape), streams, options)
        return WithWaves(_Zeros(shape, options.dtype, len(streams)), waves)

    def describe(self, recipe: Recipe, lattice: str) -> str:
        return "fixed waves, graded toward the long scales"

    def advice(self, problem: Problem) -> str:
        return "That is as near as graded waves come to this model. Shorten `length`, or"


def _rule(problem: Problem, recipe: Recipe) -> Graded:
    assert recipe.grading
    return Graded(problem.system.grid, recipe.grading)


def _waves(problem: Problem, recipe: Recipe) -> LongWaves:
    rule = _rule(problem, recipe)
    with threads.one_blas_thread():
        factor = weights.factorize(problem.system, rule.waves.shape, lambda e, _: rule.weights(e))
    for j in problem.standardized:
        size = math.sqrt(weights.product(factor, j, j, j + 1).real.sum())
        for k in range(j + 1):
            factor[j, k] /= size
    return LongWaves(rule.waves, factor)


@dataclass(frozen=True)
class _Zeros:
    shape: Shape
    dtype: "np.dtype[np.generic]"
    fields: int

    def realize(self, start: int, stop: int) -> list[Array]:
        return [np.zeros((stop - start, *self.shape), self.dtype) for _ in range(self.fields)]
