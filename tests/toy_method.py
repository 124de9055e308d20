"""A whole method: the Cholesky factor of the covariance matrix of all the points."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from fieldmill_engine.methods.base import Certified, Method, Recipe
from fieldmill_engine.numerics import noise
from fieldmill_engine.numerics.memory_budget import Footprint


class DenseCholesky(Method):
    name = "cholesky"

    def search(self, problem, tolerance, insist):
        return self.certify(problem, Recipe(self.name, problem.system.domain.shape))

    def certify(self, problem, recipe):
        matrix = covariance_matrix(problem.target)
        factor = np.linalg.cholesky(matrix)
        gaps, variance = np.abs(factor @ factor.T - matrix), problem.target.variance
        increments = 2 * gaps.max() / (variance - np.triu(matrix, 1).max())
        return Certified(recipe, gaps.max() / variance, increments)

    def footprint(self, outline, recipe):
        return Footprint(kept=8 * outline.domain.size**2, preparing=40 * outline.domain.size**2)

    def sampler(self, problem, recipe, streams):
        factor = np.linalg.cholesky(covariance_matrix(problem.target))
        return Sampler(factor, recipe.lattice, streams[0], problem.options.dtype)


@dataclass
class Sampler:
    factor: np.ndarray
    shape: tuple
    stream: np.ndarray
    dtype: np.dtype

    def realize(self, start, stop):
        uniform = (noise.uniform(self.stream, i, len(self.factor), 1) for i in range(start, stop))
        made = [self.factor @ special.ndtri(each[:, 0]) for each in uniform]
        return [np.array(made, self.dtype).reshape(-1, *self.shape)]


def covariance_matrix(target):
    places = np.indices(target.grid.shape).reshape(target.grid.ndim, -1)
    return target.covariance_at([row[:, None] - row for row in places])
