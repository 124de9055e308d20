"""A Gaussian amplitude for each node of a quadrature that is graded toward zero on every axis.

It needs nothing of a model but its covariance, so it reaches the long scales of those that two
scales cannot split, such as Gneiting's. Without an FFT, it costs some tens of periodic fields.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np

from fieldmill_engine.covariance.graded import Graded, Grading
from fieldmill_engine.covariance.tabulation import LatticeCovariance
from fieldmill_engine.covariance.target import Multivariate
from fieldmill_engine.covariance.two_scale import choice
from fieldmill_engine.domains.grid import as_grid
from fieldmill_engine.errors import ModelError
from fieldmill_engine.features import Feature
from fieldmill_engine.methods import long_waves, maps, two_scale
from fieldmill_engine.methods.base import (
    Certified,
    Covariances,
    Linear,
    LinearMap,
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

    def recipe(self, system: Multivariate, detail: float) -> tuple[Recipe, float]:
        """With its cost."""
        grid, rule = system.grid, Graded(system.grid, Grading.of(system, detail))
        recipe = Recipe("waves", grid.shape, form=self.name, grading=rule.rule)
        samples, nodes = math.prod(rule.samples(system.mirrored)), rule.waves.shape
        fits = samples <= _MOST_SAMPLES and math.prod(nodes) <= _MOST_WAVES
        return recipe, choice.cost_of_waves(nodes, grid.shape) if fits else math.inf

    def waves(self, problem: Problem, recipe: Recipe) -> Sequence[LongWaves]:
        """Independent sets, whose sum is the field."""
        assert recipe.grading
        rule = Graded(problem.system.grid, recipe.grading)
        with threads.one_blas_thread():
            factor = weights.factorize(
                problem.system, rule.waves.shape, lambda e, _: rule.weights(e)
            )
        for j in problem.standardized:
            size = math.sqrt(weights.product(factor, j, j, j + 1).real.sum())
            for k in range(j + 1):
                factor[j, k] /= size
        return [LongWaves(rule.waves, factor)]

    def search(self, problem: Problem, tolerance: float, insist: bool) -> Certified:
        recipe, cost = self.recipe(problem.system, two_scale.first_detail(tolerance))
        if cost > two_scale.dearest(problem.system.grid):
            return Certified(recipe, math.inf, math.inf, "size")
        return two_scale.refined(self, problem, tolerance, partial(self.recipe, problem.system))

    def sharpened(self, problem: Problem, found: Certified, aim: float) -> Certified:
        return found

    def covariances(self, problem: Problem, recipe: Recipe) -> Covariances:
        """Tabulated at once, since a sum over these waves costs as much for a few lags."""
        system, sets = problem.system, self.waves(problem, recipe)
        lags = [np.arange(0 if system.mirrored else 1 - n, n) for n in system.grid.shape]
        for pair in sets[0].factor:
            values = np.asarray(sum(each.covariance(pair)(lags) for each in sets))
            values = values if system.mirrored else np.fft.ifftshift(values)
            lattice = tuple(2 * n - 1 for n in system.grid.shape)
            yield pair, LatticeCovariance(lattice, values, system.mirrored)

    def linear_map(self, problem: Problem, recipe: Recipe) -> LinearMap:
        shape = problem.system.grid.shape
        return maps.Independent(
            [maps.WavesMap(each, shape) for each in self.waves(problem, recipe)]
        )

    def footprint(self, outline: Outline, recipe: Recipe) -> Footprint:
        assert recipe.grading
        rule = Graded(as_grid(outline.domain), recipe.grading)
        samples = Footprint(preparing=24 * math.prod(rule.samples(outline.mirrored)))
        return samples + long_waves.footprint(rule.waves.shape, rule.grid.shape, outline.fields)

    def sampler(self, problem: Problem, recipe: Recipe, streams: Sequence[Array]) -> Sampler:
        shape, options = problem.system.grid.shape, problem.options
        made: Sampler = _Zeros(shape, options.dtype, len(streams))
        for number, each in enumerate(self.waves(problem, recipe)):
            made = WithWaves(made, each.on(whole(shape), streams, options, number))
        return made

    def describe(self, recipe: Recipe, lattice: str) -> str:
        return "fixed waves, graded toward the long scales"

    def advice(self, problem: Problem) -> str:
        return two_scale.TwoScale().advice(problem)


@dataclass(frozen=True)
class _Zeros:
    shape: Shape
    dtype: "np.dtype[np.generic]"
    fields: int

    def realize(self, start: int, stop: int) -> list[Array]:
        return [np.zeros((stop - start, *self.shape), self.dtype) for _ in range(self.fields)]
