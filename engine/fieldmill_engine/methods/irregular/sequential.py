"""Sequential Gaussian simulation of any number of points, on top of a field made by FFT.

Each point is drawn given its nearest neighbours (Vecchia, J. R. Stat. Soc. B 50, 1988). That alone
distorts the covariance at long lags, so a lattice comes first, and each point is also given the
nodes around it. The result is linear in the noise, and its covariance is computed from the weights.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from fieldmill_engine.covariance.coherence_in_space import Shifted
from fieldmill_engine.domains.base import AXES
from fieldmill_engine.domains.grid import Grid
from fieldmill_engine.methods.base import (
    Budget,
    Certified,
    Linear,
    LinearMap,
    Method,
    Neighbourhood,
    Outline,
    Problem,
    Recipe,
    Sampler,
)
from fieldmill_engine.methods.irregular import pairs
from fieldmill_engine.methods.irregular.backbone import Space
from fieldmill_engine.methods.irregular.sites import Sites
from fieldmill_engine.numerics import streams as keys
from fieldmill_engine.numerics.arrays import Array
from fieldmill_engine.numerics.memory_budget import MIB, Footprint

FEW_VARIABLES = 4096

_PROBES = 48
_MARGIN = 0.6  # Of the tolerance, since the worst of all pairs is worse than that of some.
_OWN_STREAM = 100
_MOST_NODES = 2**22
_LADDERS: dict[int, list[tuple[float, float, int]]] = {
    1: [(1, 2, 4), (4, 4, 12), (16, 8, 32)],
    2: [(0.5, 2.2, 6), (1, 2.6, 8), (4, 3.6, 12), (16, 5, 32)],
    3: [(1, 2.2, 6), (1.5, 2.6, 8), (6, 3, 10), (16, 3.6, 20)],
    4: [(1, 1.8, 8), (4, 2.3, 10), (16, 2.7, 16)],
}
"""By dimension, ever dearer: the nodes for each point, their reach, and the neighbours."""


class Sequential(pairs.Paired):
    name = "sequential"

    def __init__(self, method_of: Callable[[Recipe], Method]) -> None:
        self._method_of = method_of

    def applies(self, problem: Problem) -> bool:
        """Unasked, it leaves to a Cholesky factor what that can take."""
        few = problem.system.domain.size * len(problem.system.targets) <= FEW_VARIABLES
        return super().applies(problem) and not (few and problem.options.weights == "auto")

    def obstacle(self, problem: Problem) -> str | None:
        return obstacle_to(problem)

    def cheapest(self, problem: Problem, tolerance: float) -> Certified:
        assert problem.solve
        space, tried = _space(problem), list[Certified]()
        fewest = 2**15 if len(space.spanned) < 3 else 2**18
        for share, reach, neighbours in _LADDERS[len(space.spanned)]:
            nodes = min(share * max(len(space.sites), fewest), _MOST_NODES)
            rule = space.neighbourhood(nodes, reach, neighbours)
            inner = problem.solve(_backbone(problem, rule, tolerance / 6))
            shape = problem.system.domain.shape
            recipe = Recipe(self.name, shape, neighbourhood=rule, inner=(inner.recipe,))
            tried.append(found := self.certify(problem, recipe))
            if found.excess(tolerance) <= _MARGIN:
                return found
            if inner.error > 10 * tolerance:
                break
        best = min(tried, key=lambda each: (max(each.error, tolerance), each.excess(tolerance)))
        return replace(best, obstacle="model")

    def pairs(self, problem: Problem, recipe: Recipe) -> list[pairs.Pairs]:
        from fieldmill_engine.methods.irregular.sequence import Sequence  # It needs Numba.

        def compute() -> list[pairs.Pairs]:
            made = method.covariances(_backbone(problem, rule), inner)
            return list(Sequence(_space(problem), rule, np.dtype(float)).pairs(_PROBES, made))

        rule, method, inner = self._parts(recipe)
        return pairs.remembered(problem, (rule, inner), compute)

    def footprint(self, outline: Outline, recipe: Recipe) -> Footprint:
        rule, method, inner = self._parts(recipe)
        ndim, fields, size = len(rule.nodes), outline.fields, outline.dtype.itemsize
        grid = Grid(AXES[-ndim:], rule.nodes, (1.0,) * ndim, (False,) * ndim)
        made = method.footprint(Outline(grid, outline.dtype, fields), inner)
        points, nodes = outline.domain.size, math.prod(rule.nodes)
        ordered = rule.neighbours * (fields**2 * size + 4)
        kept = points * ((rule.box.shape[1] + 1) * fields**2 * size + ordered + 24 + 8 * ndim)
        preparing = points * (ordered + 90 * ndim + 60) + 48 * MIB
        working = fields * size * (2 * nodes + 5 * points)
        return Footprint(made.kept + kept, max(made.preparing, preparing), made.working + working)

    def sampler(self, problem: Problem, recipe: Recipe, streams: Sequence[Array]) -> Sampler:
        from fieldmill_engine.methods.irregular import sequence, sequential_map

        rule, method, inner = self._parts(recipe)
        backbone = method.sampler(_backbone(problem, rule), inner, streams)
        weights = sequence.Sequence(_space(problem), rule, problem.options.dtype)
        own = keys.further(streams[0], _OWN_STREAM)
        return sequential_map.SequentialSampler(weights, backbone, own)

    def linear_map(self, problem: Problem, recipe: Recipe) -> LinearMap:
        from fieldmill_engine.methods.irregular import sequence, sequential_map

        rule, method, inner = self._parts(recipe)
        backbone = method.linear_map(_backbone(problem, rule), inner)
        weights = sequence.Sequence(_space(problem), rule, np.dtype(float))
        return sequential_map.SequentialMap(weights, backbone)

    def describe(self, recipe: Recipe, lattice: str) -> str:
        rule = self._parts(recipe)[0]
        return (
            f"sequential, from {rule.neighbours} neighbours and {rule.box.shape[1]} of "
            f"{' × '.join(map(str, rule.nodes))} nodes; certified on {_PROBES} points, each paired "
            "with near and far ones"
        )

    def advice(self, problem: Problem) -> str:
        return (
            "That is how well neighbours and a lattice stand for all these points, if the model is "
            'valid here. Set method.weights = "factored" for up to 8,192 of them, or'
        )

    def _parts(self, recipe: Recipe) -> tuple[Neighbourhood, Linear, Recipe]:
        assert recipe.neighbourhood
        assert recipe.inner
        method = self._method_of(recipe.inner[0])
        assert isinstance(method, Linear)
        return recipe.neighbourhood, method, recipe.inner[0]


def obstacle_to(problem: Problem) -> str | None:
    system, domain = problem.system, problem.system.domain
    stated = [each for model, _ in system.terms for each in model.stated]
    causes = {
        "a periodic axis": any(domain.periodic),
        "a spectrum in time": any(model.spectral for model in stated),
        "an angular power table": any(model.surface for model in stated),
        "a frozen drift": any(model.motion for model in stated),
        "a coherence's `shift`": any(isinstance(model, Shifted) for model in stated),
        "a sphere with both levels and time": domain.ndim + bool(domain.radius) > len(AXES),
        "a single place": not np.ptp(domain.bounds, axis=1).any(),
    }
    found = next((cause for cause, holds in causes.items() if holds), None)
    return found and f"a sequential simulation, which takes any number, does not go with {found}"


def _space(problem: Problem) -> Space:
    system = problem.system
    return pairs.remembered(problem, "space", lambda: Space(system, Sites.of(system.domain)))


def _backbone(problem: Problem, rule: Neighbourhood, tolerance: float | None = None) -> Problem:
    options = replace(problem.options, weights="auto", tolerance=tolerance)
    system = pairs.remembered(problem, rule, lambda: _space(problem).backbone(rule))
    return replace(problem, system=system, options=options, standardized=(), budget=Budget())
