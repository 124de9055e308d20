"""The base of methods that differ only in the weights that they give the modes of a lattice."""

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from functools import partial
from typing import ClassVar

import numpy as np

from fieldmill_engine.covariance import folding
from fieldmill_engine.covariance.tabulation import LatticeCovariance
from fieldmill_engine.covariance.target import Entry, Multivariate
from fieldmill_engine.covariance.translation import Translation
from fieldmill_engine.methods import certificate
from fieldmill_engine.methods.base import (
    Certified,
    Covariances,
    Linear,
    LinearMap,
    Outline,
    Problem,
    Recipe,
    Sampler,
    Slabs,
)
from fieldmill_engine.methods.lattice import memory, padding, weights
from fieldmill_engine.methods.lattice.linear import LatticeMap
from fieldmill_engine.methods.lattice.slabs import certificate as in_slabs
from fieldmill_engine.methods.lattice.slabs import synthesis as slab_synthesis
from fieldmill_engine.methods.lattice.slabs.weights import Passes, Weights
from fieldmill_engine.methods.lattice.weights import Factor
from fieldmill_engine.numerics.arrays import Array, Box, Shape, block_shape, boxes, whole
from fieldmill_engine.numerics.memory_budget import Footprint
from fieldmill_engine.numerics.out_of_core import Executor

_EXACT = 1e-9  # A bound below this stands for the error itself.
_BLOCK_MODES = 2**14


class LatticeMethod(Linear):
    """f(x) = Σ √w(κ)·z(κ)·e^(iκ·x), by one inverse FFT of a periodic lattice and a crop."""

    passes: ClassVar[Passes]
    """How the weights are computed out of core, unless the method lacks `SLABS`."""

    @abstractmethod
    def weights(self, recipe: Recipe, entry: Entry, own: bool) -> Array:
        """On `folding.held_shape`. A field's `own` are their real part, and may be negative."""

    def trial(self, problem: Problem, tolerance: float, lattice: Shape) -> Certified:
        """Its best recipe on a lattice."""
        return self.certify(problem, Recipe(self.name, lattice))

    def grown(self, system: Multivariate, tried: Sequence[Certified]) -> Shape:
        return padding.grown(system, tried[-1].recipe.lattice, tried[-1].error)

    def search(self, problem: Problem, tolerance: float, insist: bool) -> Certified:
        system, trial = problem.system, partial(self.trial, problem, tolerance)
        if given := problem.options.lattice:
            start = tuple(given[axis] for axis in system.grid.axes)
        else:
            start = padding.least_lattice(system, tolerance)
            if math.prod(start) > problem.budget.largest:
                return Certified(Recipe(self.name, start), math.inf, math.inf, "size")
        problem.workspace.require(len(system.targets), start)
        if given:
            return trial(start)
        room = problem.workspace.most_points(len(system.targets), start)
        certify = partial(self.certify, problem)
        return padding.search(
            problem, tolerance, start, insist, room, trial=trial, certify=certify, grow=self.grown
        )

    def certify(self, problem: Problem, recipe: Recipe) -> Certified:
        problem.workspace.trying(recipe.lattice)
        executor = problem.workspace.executor(len(problem.system.targets), recipe.lattice)
        if (bound := self._among_modes(problem, recipe, executor)) and max(bound) <= _EXACT:
            return Certified(recipe, *bound)
        if executor := executor or self.in_blocks(problem, recipe):
            return Certified(recipe, *in_slabs.errors(self.source(problem, recipe), executor))
        return super().certify(problem, recipe)

    def in_blocks(self, problem: Problem, recipe: Recipe) -> Executor | None:
        """If a certificate that fits in memory is still faster by the passes of slabs."""
        return None

    def delivered(self, problem: Problem, recipe: Recipe, laws: Translation) -> certificate.Errors:
        if executor := problem.workspace.executor(len(problem.system.targets), recipe.lattice):
            return in_slabs.errors(self.source(problem, recipe), executor, laws)
        return super().delivered(problem, recipe, laws)

    def is_exact(self, system: Multivariate) -> bool:
        """Whether the weights, before they are clipped and factored, are the model's own."""
        return all(model.boxed for model in system.models)

    def _among_modes(
        self, problem: Problem, recipe: Recipe, executor: Executor | None
    ) -> certificate.Errors | None:
        """What the factor of exact weights loses, bounded with no transform back to the lags."""
        system, grid = problem.system, problem.system.grid
        if problem.standardized or not self.is_exact(system):
            return None
        if system.on_modes:
            halved = {*system.reversible, *([] if grid.complex else [grid.ndim - 1])}
            sizes = enumerate(grid.shape)
            counts = [
                folding.multiplicity(n) if axis in halved else np.ones(n) for axis, n in sizes
            ]
            modes = tuple(map(len, counts))
            blocks = boxes(whole(modes), block_shape(modes, _BLOCK_MODES))
            totals = ((box, partial(_total, counts, box)) for box in blocks)
            gaps = np.sum([weights.losses(system.on_modes(box), each) for box, each in totals], 0)
        elif executor:
            gaps = in_slabs.losses(self.source(problem, recipe), executor)
        else:
            return None
        return certificate.among_modes(system, gaps.tolist())

    def factor(self, problem: Problem, recipe: Recipe) -> Factor:
        system = problem.system
        shape = folding.held_shape(system.grid, recipe.lattice, system.mirrored)
        factor = weights.factorize(system, shape, partial(self.weights, recipe))
        for j in problem.standardized:  # So that clipped weights do not distort a law.
            row = [factor[j, k] for k in range(j + 1)]
            size = math.sqrt(sum(weights.total(np.abs(each) ** 2, recipe.lattice) for each in row))
            for each in row:
                each /= size
        return factor

    def mode_variances(self, problem: Problem, recipe: Recipe) -> Array:
        """The weights of a field that is alone: on the half lattice if it is real."""
        power = np.maximum(self.weights(recipe, problem.target, True).real, 0)
        power = folding.unfold(power, problem.system.grid.mode_shape(recipe.lattice))
        return power / weights.total(power, recipe.lattice) if problem.standardized else power

    def convolution(self, problem: Problem, recipe: Recipe) -> tuple[Shape, Array]:
        return recipe.lattice, self.mode_variances(problem, recipe)

    def covariances(self, problem: Problem, recipe: Recipe) -> Covariances:
        system, factor = problem.system, self.factor(problem, recipe)
        for j, k in factor:
            power = weights.product(factor, j, k, k + 1)
            yield (j, k), LatticeCovariance.of(system.grid, recipe.lattice, power, system.mirrored)

    def linear_map(self, problem: Problem, recipe: Recipe) -> LinearMap:
        grid, factor = problem.system.grid, self.factor(problem, recipe)
        return LatticeMap(grid.shape, recipe.lattice, factor, grid.complex)

    def footprint(self, outline: Outline, recipe: Recipe) -> Footprint:
        return memory.footprint(outline, recipe)

    def sampler(self, problem: Problem, recipe: Recipe, streams: Sequence[Array]) -> Sampler:
        from fieldmill_engine.methods.lattice.synthesis import LatticeSampler  # It needs Numba.

        shape, on_modes = problem.system.grid.shape, problem.system.on_modes
        factor = partial(_factor_on, on_modes) if on_modes else self.factor(problem, recipe)
        return LatticeSampler(shape, recipe.lattice, factor, streams, problem.options)

    def in_slabs(
        self, problem: Problem, recipe: Recipe, streams: Sequence[Array], executor: Executor
    ) -> AbstractContextManager[Slabs]:
        source = self.source(problem, recipe)
        return slab_synthesis.sampler(source, streams, problem.options, executor)

    def source(self, problem: Problem, recipe: Recipe) -> Weights:
        return Weights(problem.system, recipe, self.passes, problem.standardized)


def _total(counts: Sequence[Array], box: Box, values: Array) -> float:
    """With each mode as often as the lattice has it."""
    for own, part in zip(counts[::-1], box[::-1], strict=True):
        values = np.einsum("...m,m->...", values, own[part])
    return float(values)


def _factor_on(on_modes: Callable[[Box], Array], box: Box) -> Factor:
    return weights.factored(on_modes(box))
