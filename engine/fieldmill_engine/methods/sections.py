"""Graded frequencies in time, and two scales in space at each of them.

Graded waves follow the grid's axes, and so not a model that is turned or drifts. If it is radial
in space at every time lag, its transform in time is a radial covariance at every frequency.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache, partial

import numpy as np

from fieldmill_engine.covariance import drift
from fieldmill_engine.covariance.graded import Graded, Grading
from fieldmill_engine.covariance.profiles import Parts, Profile, Sections
from fieldmill_engine.covariance.target import Multivariate
from fieldmill_engine.covariance.two_scale import choice
from fieldmill_engine.covariance.two_scale.weights import Scales
from fieldmill_engine.domains.grid import Grid, as_grid
from fieldmill_engine.methods import long_waves
from fieldmill_engine.methods.base import Outline, Problem, Recipe
from fieldmill_engine.methods.graded_waves import GradedWaves
from fieldmill_engine.methods.long_waves import LongWaves
from fieldmill_engine.numerics import threads
from fieldmill_engine.numerics.arrays import Array, Shape, half_shape, real_planes, signed_modes
from fieldmill_engine.numerics.memory_budget import Footprint
from fieldmill_engine.numerics.wave_sums import Waves

_NEGLIGIBLE = 1e-15  # Of the variance, at one frequency.


class GradedInTime(GradedWaves):
    name = "sections"

    def applies(self, problem: Problem) -> bool:
        system = problem.system
        if system.mirrored or system.domain.complex or not super().applies(problem):
            return False
        model, *others = system.models
        alone = len(system.targets) == 1 and all(each.parts == Parts(nugget=1) for each in others)
        return alone and bool(model.sections) and not any(system.domain.periodic[1:])

    def recipe(self, system: Multivariate, detail: float) -> tuple[Recipe, float]:
        grid, sections = system.grid, _sections(system)
        instant = Profile.isotropic(sections.metric, partial(sections.covariance, np.zeros(1)))
        # Drift widens the lags in the moving frame, as a shift does.
        reach = np.ceil(np.abs(drift.cells_per_step(system)) * grid.shape[0]).astype(int).tolist()
        split, lattice, _ = choice.cheapest(
            _space(grid), [Parts(((instant, 1.0),))], tuple(reach), detail + 0.3
        )
        grading = Grading.of(
            system, detail, lambda lags: sections.covariance(lags, np.zeros(1))[None]
        )
        recipe = Recipe(
            "waves", (grid.shape[0], *lattice), form=self.name, split=split, grading=grading
        )
        return recipe, sum(choice.cost_of_waves(each, grid.shape) for each in _counts(grid, recipe))

    def waves(self, problem: Problem, recipe: Recipe) -> Sequence[LongWaves]:
        assert recipe.split
        system, space, lattice = problem.system, _space(problem.system.grid), recipe.lattice[1:]
        rule = _in_time(system.grid, recipe)
        scales = [
            Scales(space, parts, recipe.split, mirrored=False)
            for parts in _at_frequencies(system, rule)
        ]
        modes = [2 * math.pi * signed_modes(m) / m for m in lattice]
        modes[-1] = modes[-1][: half_shape(lattice)[-1]]
        partners = 2 - np.isin(np.arange(len(modes[-1])), real_planes(lattice[-1]))
        both = (
            (
                Waves(tuple(modes), np.eye(space.ndim), True),
                [each.short(lattice).real * partners for each in scales],
            ),
            (recipe.split.quadrature(space)[0], [each.long() for each in scales]),
        )
        (omega,), found = rule.waves.nodes, []
        for still, weights in both:
            waves = drift.set_moving(still, system, None, np.r_[omega, -omega].tolist())
            amplitudes = [np.sqrt(np.maximum(each, 0) / 2) for each in weights]
            found.append(LongWaves(waves, {(0, 0): np.stack(amplitudes * 2)}))
        return found

    def footprint(self, outline: Outline, recipe: Recipe) -> Footprint:
        grid = as_grid(outline.domain)
        each = (long_waves.footprint(nodes, grid.shape, 1) for nodes in _counts(grid, recipe))
        return sum(each, Footprint())

    def describe(self, recipe: Recipe, lattice: str) -> str:
        return "fixed waves, graded in time and of two scales in space"


def _sections(system: Multivariate) -> Sections:
    sections = system.models[0].sections
    assert sections
    return sections


def _space(grid: Grid) -> Grid:
    return Grid(grid.axes[1:], grid.shape[1:], grid.spacing[1:], grid.periodic[1:])


def _in_time(grid: Grid, recipe: Recipe) -> Graded:
    assert recipe.grading
    return Graded(
        Grid(grid.axes[:1], grid.shape[:1], grid.spacing[:1], grid.periodic[:1]), recipe.grading
    )


def _counts(grid: Grid, recipe: Recipe) -> list[Shape]:
    """Of the short waves, and of the long."""
    assert recipe.split
    count = 2 * _in_time(grid, recipe).waves.shape[0]
    return [(count, *half_shape(recipe.lattice[1:])), (count, *recipe.split.counts(_space(grid)))]


def _at_frequencies(system: Multivariate, rule: Graded) -> list[Parts]:
    """The covariance in space that each frequency from zero up carries."""
    (_, factor), *nuggets = system.targets[0].terms
    sections, (lags, matrix) = _sections(system), rule.matrix(0, mirrored=True)

    @lru_cache(16)  # All frequencies are asked for the same distances.
    @threads.one_blas_thread()
    def table(h: bytes) -> Array:
        return np.asarray(matrix @ sections.covariance(lags[:, None], np.frombuffer(h)))

    def correlation(row: int, h: Array) -> Array:
        return np.asarray(table(np.asarray(h, float).tobytes())[row].reshape(h.shape))

    found = []
    for row, share in enumerate(rule.shares(0)):
        parts = Parts(nugget=share * sum(size for _, size in nuggets))
        if correlation(row, np.zeros(1)) > _NEGLIGIBLE:
            profile = Profile.isotropic(sections.metric, partial(correlation, row))
            parts = replace(parts, terms=((profile, factor),))
        found.append(parts)
    return found
