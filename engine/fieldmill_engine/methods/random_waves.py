"""The randomization method: each realization is a sum of plane waves drawn from the spectrum.

Kraichnan, Phys. Fluids 13 (1970). Over the ensemble the covariance is that of the distribution of
the waves itself, with no lattice in between.
"""

import math
from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from fieldmill_engine.covariance.target import Multivariate
from fieldmill_engine.domains.points import Points
from fieldmill_engine.errors import ModelError
from fieldmill_engine.features import Feature
from fieldmill_engine.methods.base import Certified, Method, Outline, Problem, Recipe, Sampler
from fieldmill_engine.numerics import nufft
from fieldmill_engine.numerics.arrays import Array
from fieldmill_engine.numerics.memory_budget import MIB, Footprint

COUNT = 4096

_TABLE_BYTES = 48 * MIB  # The tables that waves are drawn from, as they are made.


class RandomWaves(Method):
    name = "waves"
    special = on_points = True
    lacks: ClassVar = {
        **Method.lacks,
        Feature.LINEAR: 'cannot be met by randomly drawn waves. Set method.weights = "auto"',
    }

    def applies(self, problem: Problem) -> bool:
        options, system = problem.options, problem.system
        if options.weights != "auto" or options.lattice or _obstacle(system):
            return options.weights == self.name
        domain = system.domain
        if domain.regular:
            return system.singular
        if not (system.singular or options.waves or (isinstance(domain, Points) and domain.plain)):
            return False
        try:
            self.search(problem, options.aim, False)
        except ModelError:
            return False
        return True

    def search(self, problem: Problem, tolerance: float, insist: bool) -> Certified:
        if obstacle := _obstacle(problem.system):
            raise ModelError(obstacle)
        count = problem.options.waves or COUNT
        return self.certify(problem, Recipe(self.name, problem.system.domain.shape, waves=count))

    def certify(self, problem: Problem, recipe: Recipe) -> Certified:
        target, extent = problem.target, np.ptp(problem.system.domain.bounds, axis=1)
        gap = sum(factor * model.waves_error(extent) for model, factor in target.terms)
        increments = max(model.waves_increment_error(extent) for model, _ in target.terms)
        return Certified(recipe, gap / target.variance, increments)

    def sharpened(self, problem: Problem, found: Certified, aim: float) -> Certified:
        return found

    def footprint(self, outline: Outline, recipe: Recipe) -> Footprint:
        domain, count = outline.domain, recipe.waves or COUNT
        each, fine = 40 + 24 * domain.ndim, 0  # Coordinates and complex sums; FINUFFT's grid.
        if not domain.regular:  # If a transform is cheaper.
            fine = min(count * domain.size // 36, 2**22) * (24 if domain.ndim == 1 else 8)
        elif nufft.available():
            finer = nufft.upsampling(nufft.accuracy_for(outline.dtype)) ** min(domain.ndim, 3)
            each, fine = 32, int(16 * math.prod(domain.shape[-3:]) * finer)
        return Footprint(0, _TABLE_BYTES, each * domain.size + fine + 320 * count)

    def sampler(self, problem: Problem, recipe: Recipe, streams: Sequence[Array]) -> Sampler:
        from fieldmill_engine.methods.wave_sampler import WaveSampler  # It needs Numba.

        return WaveSampler(problem.target, recipe.waves or COUNT, streams[0], problem.options)

    def describe(self, recipe: Recipe, lattice: str) -> str:
        slow = "" if nufft.available() else f", summed directly. {nufft.INSTALL} for speed"
        return f"{recipe.waves:,} waves{slow}"

    def advice(self, problem: Problem) -> str:
        return "That is how well the waves follow the spectrum, if the model is valid. Check it, or"


def _obstacle(system: Multivariate) -> str | None:
    if len(system.targets) > 1:
        return "waves make one field at a time. Remove the tables that join fields"
    if system.domain.radius:
        return 'plane waves do not suit a sphere. Set method.weights = "auto"'
    return "waves do not wrap around. Set grid.periodic = false" * any(system.domain.periodic)
