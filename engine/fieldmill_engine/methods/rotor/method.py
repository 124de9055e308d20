"""IEC turbulence by Veers' method, with a circulant embedding in place of each Cholesky factor."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from fieldmill_engine.covariance.iec import Component
from fieldmill_engine.covariance.target import Multivariate
from fieldmill_engine.methods import certificate
from fieldmill_engine.methods.base import (
    Certified,
    Covariances,
    Factoring,
    Linear,
    LinearMap,
    Outline,
    Problem,
    Recipe,
    Sampler,
)
from fieldmill_engine.methods.rotor.embedding import BAND_POINTS, Embedding
from fieldmill_engine.methods.rotor.synthesis import RotorMap, RotorSampler
from fieldmill_engine.numerics import memory_budget
from fieldmill_engine.numerics.arrays import Array
from fieldmill_engine.numerics.memory_budget import Footprint

_MOST_DIGITS = 15
_COHERENCE = ("the coherence across the rotor", "make grid.spacing coarser in y and z")


class Rotor(Linear):
    """Its recipe counts the modes of the component that has most, as `entries`."""

    name = "rotor"
    is_form = special = True

    def applies(self, problem: Problem) -> bool:
        return all(isinstance(model, Component) for model in problem.system.models)

    def search(self, problem: Problem, tolerance: float, insist: bool) -> Certified:
        digits = min(max(math.ceil(-math.log10(tolerance) - 1e-9), 1), _MOST_DIGITS)
        each = (Embedding(model, digits).bands for model in _models(problem))
        modes = max(sum(math.prod(band.shape) for band in bands) for bands in each)
        rule = Factoring(("time",), digits, entries=modes)
        shape = problem.system.grid.shape
        return self.certify(problem, Recipe("embedding", shape, form=self.name, factoring=rule))

    def covariances(self, problem: Problem, recipe: Recipe) -> Covariances:
        for j, embedding in enumerate(_embeddings(problem, recipe)):
            yield (j, j), partial(_covariance, embedding.model, embedding.coherence())

    def certify(self, problem: Problem, recipe: Recipe) -> Certified:
        """Both covariances are even along each axis, and have the record's period.

        On a square grid, y and z may also change places.
        """
        size, nz, ny = problem.system.grid.shape
        with memory_budget.opened():
            bands = [band for each in _embeddings(problem, recipe) for band in each.bands]
            largest = max(math.prod(band.shape) for band in bands)
            held = sum(band.shape[0] for band in bands if not band.white) * nz * ny
            memory_budget.reserve(_COHERENCE, 64 * (largest + size * ny) + 16 * held)
        found, times = [], np.arange(size // 2 + 1)
        square = nz == ny and len(set(problem.system.grid.spacing[1:])) == 1
        for (j, _), made in self.covariances(problem, recipe):
            # Between independent points, every lag is like the first.
            independent = math.isinf(_models(problem)[j].decrement)
            rows, columns = (min(n, 2) if independent else n for n in (nz, ny))
            pieces = [[times, np.array([z]), np.arange(z * square, columns)] for z in range(rows)]
            alone = Multivariate((problem.system.targets[j],))
            found.append(certificate.errors(alone, [((0, 0), made)], None, pieces))
        return Certified(recipe, *certificate.Errors.worst(found))

    def linear_map(self, problem: Problem, recipe: Recipe) -> LinearMap:
        return RotorMap(_embeddings(problem, recipe))

    def footprint(self, outline: Outline, recipe: Recipe) -> Footprint:
        assert recipe.factoring
        size, modes = outline.dtype.itemsize, recipe.factoring.entries
        band, level = min(BAND_POINTS, modes), outline.domain.size // outline.domain.shape[1]
        working = size * (outline.domain.size + 2 * level + 8 * band)
        return Footprint(
            (size * modes + 32 * outline.domain.shape[0]) * outline.fields, 64 * band, working
        )

    def sampler(self, problem: Problem, recipe: Recipe, streams: Sequence[Array]) -> Sampler:
        return RotorSampler(_embeddings(problem, recipe), streams, problem.options)

    def advice(self, problem: Problem) -> str:
        return "That is the rounding of float64, so"

    def describe(self, recipe: Recipe, lattice: str) -> str:
        assert recipe.factoring
        size, nz, ny = recipe.lattice
        mean = recipe.factoring.entries / (size // 2 * nz * ny)
        return f"embedding at each frequency, on at most {mean:.3g} times the grid's modes (rotor)"


def _models(problem: Problem) -> list[Component]:
    return [model for model in problem.system.models if isinstance(model, Component)]


def _embeddings(problem: Problem, recipe: Recipe) -> list[Embedding]:
    assert recipe.factoring
    return [Embedding(model, recipe.factoring.digits) for model in _models(problem)]


def _covariance(model: Component, coherence: Array, lags: Sequence[Array]) -> Array:
    times, z, y = lags
    values = np.empty((len(times), len(z), len(y)))
    for row, lag in enumerate(np.abs(z)):
        each = np.zeros((len(y), len(model.power)))
        each[(y == 0) & (lag == 0)] = 1
        each[:, : coherence.shape[-1]] = coherence[lag, np.abs(y)]
        values[:, row] = model.in_time(each, times).T
    return values
