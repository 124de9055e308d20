"""Two scales: the longest wavelengths as a few plane waves, and the rest on a small lattice.

A length far beyond the grid needs wavenumbers far closer together than any lattice's modes. Here
they are the nodes of a quadrature that is graded toward zero, each with a Gaussian amplitude. The
idea is that of the subharmonics of Lane, Glindemann and Dainty, Waves Random Media 2 (1992), with a
smooth window between the two parts, so that their covariances add up to the model's.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial
from typing import ClassVar

from fieldmill_engine.covariance import cross_spectra, folding
from fieldmill_engine.covariance.cross_spectra import Coherent
from fieldmill_engine.covariance.tabulation import LatticeCovariance
from fieldmill_engine.covariance.target import Entry, Multivariate
from fieldmill_engine.covariance.two_scale import choice
from fieldmill_engine.covariance.two_scale.weights import Scales
from fieldmill_engine.domains.grid import Grid, as_grid
from fieldmill_engine.errors import ModelError
from fieldmill_engine.methods import long_waves, maps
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
    Slabs,
)
from fieldmill_engine.methods.lattice import memory, weights
from fieldmill_engine.methods.lattice.linear import LatticeMap
from fieldmill_engine.methods.lattice.method import LatticeMethod
from fieldmill_engine.methods.lattice.slabs import synthesis as slab_synthesis
from fieldmill_engine.methods.lattice.slabs.weights import Passes, Weights
from fieldmill_engine.methods.lattice.weights import Factor
from fieldmill_engine.methods.long_waves import Adder, LongWaves, WithWaves
from fieldmill_engine.numerics.arrays import Array, Box, whole
from fieldmill_engine.numerics.memory_budget import Footprint
from fieldmill_engine.numerics.out_of_core import Executor, Scratch

_MOST_TRIALS = 8


def _scales(entry: Entry, recipe: Recipe) -> Scales:
    assert entry.parts
    return Scales(entry.grid, entry.parts, recipe.split, _mirrored(entry, recipe))


def _mirrored(entry: Entry, recipe: Recipe) -> bool:
    return bool(entry.mirrored and recipe.split and recipe.split.mirrored)


def long_weights(recipe: Recipe, entry: Entry) -> Array:
    return _scales(entry, recipe).long()


def first_detail(tolerance: float) -> float:
    return min(max(math.floor(math.log10(1e-3 / tolerance)), 0), 6)


def dearest(grid: Grid) -> float:
    """The cost, in points of a lattice, at which no more detail is tried."""
    return max(100 * grid.size, 2**24)


def refined(
    method: Method, problem: Problem, tolerance: float, at: Callable[[float], tuple[Recipe, float]]
) -> Certified:
    """With ever more detail, for as long as that helps. `at` gives a recipe and its cost."""
    system, tried, detail = problem.system, list[Certified](), first_detail(tolerance)
    while detail and at(detail)[1] > dearest(system.grid):
        detail -= 1
    for _ in range(_MOST_TRIALS):
        recipe, cost = at(detail)
        if tried and cost > dearest(system.grid):
            break
        problem.workspace.require(len(system.targets), recipe.lattice)
        tried.append(method.certify(problem, recipe))
        *earlier, excess = (each.excess(tolerance) for each in tried)
        # The errors do not fall evenly, so it takes two trials in vain to give up.
        if not excess > 1 or (earlier[1:] and min(excess, earlier[-1]) > 0.9 * min(earlier[:-1])):
            break
        detail += round(min(math.log10(excess) + 0.4, 2), 1)
    return min(tried, key=lambda each: each.excess(tolerance))


def _rows(entry: Entry, own: bool, recipe: Recipe, rows: Box) -> Array:
    return _scales(entry, recipe).along_rows(recipe.lattice, rows)


def _columns(entry: Entry, own: bool, recipe: Recipe, held: Scratch, columns: slice) -> Array:
    return _scales(entry, recipe).along_columns(recipe.lattice, held[..., columns], columns)


class TwoScale(LatticeMethod):
    name = "two-scale"
    rounding = 0.1  # The waves are summed in double precision.
    lacks: ClassVar = {}
    passes = Passes(_rows, _columns)

    def applies(self, problem: Problem) -> bool:
        return super().applies(problem) or (self.is_fallback(problem) and not obstacle_to(problem))

    def is_fallback(self, problem: Problem) -> bool:
        return problem.options.weights == "auto"

    def recipe(
        self, system: Multivariate, detail: float, thin: int | None = None
    ) -> tuple[Recipe, float]:
        """With its cost."""
        parts = [entry.parts for entry in system.entries.values() if entry.parts]
        split, lattice, cost = choice.cheapest(system.grid, parts, system.reach, detail, thin)
        return Recipe(TwoScale.name, lattice, split=split), cost

    def weights(self, recipe: Recipe, entry: Entry, own: bool) -> Array:
        if isinstance(entry, Coherent) and entry.tabulated:
            cross = entry.joined(recipe.lattice, lambda each: self.weights(recipe, each, True))
            shape = folding.held_shape(entry.grid, recipe.lattice, _mirrored(entry, recipe))
            return cross[whole(shape)]
        return _scales(entry, recipe).short(recipe.lattice)

    def restated(self, problem: Problem, recipe: Recipe) -> Multivariate:
        def finer() -> Covariances:
            detail = first_detail(problem.options.aim) + 1.5
            return self.covariances(problem, self.recipe(problem.system, detail)[0])

        return cross_spectra.with_tables(problem.system, finer)

    def sharpened(self, problem: Problem, found: Certified, aim: float) -> Certified:
        return found  # Its search has looked at the increments already.

    def search(self, problem: Problem, tolerance: float, insist: bool) -> Certified:
        if obstacle := obstacle_to(problem):
            raise ModelError(obstacle)
        return refined(self, problem, tolerance, partial(self.recipe, problem.system))

    def covariances(self, problem: Problem, recipe: Recipe) -> Covariances:
        system, (short, long) = problem.system, self._factors(problem, recipe)
        for j, k in short:
            power = weights.product(short, j, k, k + 1)
            lattice = LatticeCovariance.of(system.grid, recipe.lattice, power, system.mirrored)
            yield (j, k), long.covariance((j, k), lattice)

    convolution = Linear.convolution

    def linear_map(self, problem: Problem, recipe: Recipe) -> LinearMap:
        (short, long), grid = self._factors(problem, recipe), problem.system.grid
        lattice = LatticeMap(grid.shape, recipe.lattice, short, grid.complex)
        return maps.with_waves(lattice, long, grid.shape)

    def footprint(self, outline: Outline, recipe: Recipe) -> Footprint:
        assert recipe.split
        grid = as_grid(outline.domain)
        waves = long_waves.footprint(recipe.split.counts(grid), grid.shape, outline.fields)
        held = math.prod(folding.held_shape(grid, recipe.lattice, outline.mirrored))
        return memory.footprint(outline, recipe, 16 * held) + waves

    def sampler(self, problem: Problem, recipe: Recipe, streams: Sequence[Array]) -> Sampler:
        from fieldmill_engine.methods.lattice.synthesis import LatticeSampler  # It needs Numba.

        (short, long), shape = self._factors(problem, recipe), problem.system.grid.shape
        lattice = LatticeSampler(shape, recipe.lattice, short, streams, problem.options)
        return WithWaves(lattice, long.on(whole(shape), streams, problem.options))

    def in_slabs(
        self, problem: Problem, recipe: Recipe, streams: Sequence[Array], executor: Executor
    ) -> AbstractContextManager[Slabs]:
        long = partial(self._long(problem.system, recipe).on, keys=streams, options=problem.options)
        source, beside = self.source(problem, recipe), partial(_add_waves, long)
        return slab_synthesis.sampler(source, streams, problem.options, executor, beside)

    def source(self, problem: Problem, recipe: Recipe) -> Weights:
        long = self._long(problem.system, recipe)
        beside = {pair: long.covariance(pair) for pair in problem.system.pairs}
        return replace(super().source(problem, recipe), beside=beside)

    def describe(self, recipe: Recipe, lattice: str) -> str:
        return f"two-scale: long waves, and the rest on a lattice of {lattice}"

    def advice(self, problem: Problem) -> str:
        return (
            f"Either the model is no valid covariance on {problem.system.domain.ndim} axes, or no "
            "waves follow its long scales so closely. Change `model`, shorten `length`, or"
        )

    def _long(self, system: Multivariate, recipe: Recipe) -> LongWaves:
        assert recipe.split
        waves = recipe.split.quadrature(system.grid)[0]
        return LongWaves.of(system, waves, partial(long_weights, recipe))

    def _factors(self, problem: Problem, recipe: Recipe) -> tuple[Factor, LongWaves]:
        """Both together give a standardized field variance 1."""
        short = self.factor(replace(problem, standardized=()), recipe)
        long = self._long(problem.system, recipe)
        for j in problem.standardized:
            variance = weights.total(weights.product(short, j, j, j + 1).real, recipe.lattice)
            variance += long.power(j, j).real.sum()
            for each in (factor[j, k] for factor in (short, long.factor) for k in range(j + 1)):
                each /= math.sqrt(variance)
        return short, long


def obstacle_to(problem: Problem) -> str | None:
    system = problem.system
    if problem.options.lattice:
        return "two scales choose their own lattice. Remove method.lattice"
    if all(system.domain.periodic) or not system.domain.regular:
        return 'two scales need a grid with an open axis. Set method.weights = "auto"'
    parts = [entry.parts for entry in system.entries.values() if not isinstance(entry, Coherent)]
    if system.constrained or not all(parts) or not any(each and each.terms for each in parts):
        return 'this model cannot be split into two scales. Set method.weights = "auto"'
    return None


def _add_waves(long: Callable[[Box], Adder], number: int, rows: Box, fields: list[Array]) -> None:
    long((*rows, slice(0, fields[0].shape[-1]))).add(number, fields)
