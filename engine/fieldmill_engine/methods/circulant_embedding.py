"""Circulant embedding: the weights are the DFT of the covariance on a padded lattice.

Wood and Chan, J. Comput. Graph. Stat. 3 (1994); Dietrich and Newsam, SIAM J. Sci. Comput. 18
(1997). Negative eigenvalues are set to zero, and the certificate shows what that costs.
"""

import math
from typing import ClassVar

import numpy as np

from fieldmill_engine.covariance import circulant
from fieldmill_engine.covariance.models import Model
from fieldmill_engine.covariance.models.anisotropic import Anisotropic
from fieldmill_engine.covariance.models.white import White
from fieldmill_engine.covariance.target import Entry, Multivariate
from fieldmill_engine.covariance.translation import Underlying
from fieldmill_engine.methods.base import Certified, Problem, Recipe
from fieldmill_engine.methods.lattice import padding
from fieldmill_engine.methods.lattice.method import LatticeMethod
from fieldmill_engine.methods.lattice.slabs.weights import EMBEDDING
from fieldmill_engine.numerics.arrays import Array, Shape
from fieldmill_engine.numerics.out_of_core import Executor, InMemory

_LARGE_POINTS = 2**24
_MOST_THREADS = 4  # Each holds a block, and they share the interpreter.


def _is_formula(model: Model) -> bool:
    if not isinstance(model, Anisotropic):
        return isinstance(model, White)
    return not (model.tabulated or model.summed or model.singular or model.intrinsic)


class CirculantEmbedding(LatticeMethod):
    name = "embedding"
    tabulates = True
    lacks: ClassVar = {}
    passes = EMBEDDING

    def applies(self, problem: Problem) -> bool:
        auto, system = problem.options.weights == "auto", problem.system
        return super().applies(problem) or (auto and not (system.constrained or system.intrinsic))

    def weights(self, recipe: Recipe, entry: Entry, own: bool) -> Array:
        return circulant.eigenvalues(entry, recipe.lattice, recipe.seam, own)

    def is_exact(self, system: Multivariate) -> bool:
        """Half way round a periodic axis two lags are one, which only a mirrored model allows."""
        solved = any(isinstance(model, Underlying) for model in system.models)
        known = not (solved or any(entry.uncertainty for entry in system.entries.values()))
        return super().is_exact(system) or (
            all(system.domain.periodic) and system.mirrored and known
        )

    def in_blocks(self, problem: Problem, recipe: Recipe) -> Executor | None:
        """For one large field whose covariance is a formula, so that no table is counted."""
        system, grid, points = problem.system, problem.system.grid, math.prod(recipe.lattice)
        alone = len(system.targets) == 1 and grid.ndim > 1 and not grid.complex
        if alone and points >= _LARGE_POINTS and all(map(_is_formula, system.models)):
            return InMemory(
                min(problem.workspace.cores, points // _LARGE_POINTS + 1, _MOST_THREADS)
            )
        return None

    def trial(self, problem: Problem, tolerance: float, lattice: Shape) -> Certified:
        blended = self.certify(problem, Recipe(self.name, lattice, "blend"))
        if blended.error <= tolerance:
            return blended
        # A sum is off by the correlation across the padding, which is cheaper to look at first.
        system, grid = problem.system, problem.system.grid
        across = [
            np.abs(padding.correlations_at(system, axis, [m - n + 1], grid.shape)).max()
            for axis, (m, n) in enumerate(zip(lattice, grid.shape, strict=True))
            if not grid.periodic[axis]
        ]
        if not across or max(across) > tolerance:
            return blended
        summed = self.certify(problem, Recipe(self.name, lattice, "sum"))
        return min(blended, summed, key=lambda result: result.error)
