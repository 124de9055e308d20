"""From conditioned Gaussian fields back to stationary ones, by dense kriging on the model."""

from collections.abc import Mapping

import numpy as np
from scipy import linalg

from fieldmill.building import covariances, simulations
from fieldmill.verification.geometry import Geometry
from fieldmill.verification.subject import Subject
from fieldmill_engine.domains.base import indices
from fieldmill_engine.numerics.arrays import Array
from fieldmill_engine.steps.conditioning.data import Data
from fieldmill_engine.steps.conditioning.dense_kriging import DenseKriging
from fieldmill_engine.steps.conditioning.drift import basis
from fieldmill_engine.steps.conditioning.model import ModelCovariance

_RIDGE = 1e-6
_MOST_DRAWS = 256


class Conditioned:
    """Of a field and those that are tied to it, on the window of a geometry and in units of σ."""

    def __init__(self, subject: Subject, name: str, geometry: Geometry) -> None:
        spec, self._shape = subject.job.spec, geometry.shape
        self.names = covariances.group_of(spec, name)
        self._recipe = subject.job.recipes[self.names]
        self._simulation = simulations.simulation(spec, self.names).under(self._recipe)
        assert self._simulation.cokriging
        self._joint = self._simulation.cokriging
        self._model = ModelCovariance(self._simulation.problem.system)
        domain, count = self._model.domain, len(self.names)
        index = np.ix_(*indices(domain.shape, geometry.window))
        nodes = np.ravel(np.ravel_multi_index(index, domain.shape))
        fields = np.repeat(np.arange(count), len(nodes))
        self._nodes = Data.at_nodes(domain, np.tile(nodes, count), fields)
        self._sizes = np.sqrt(self._model.variances[fields])

        dense, data = DenseKriging(self._model, self._joint.data), self._joint.data
        found = dense.at(self._nodes, basis([s.drift for s in self._joint.steps], self._nodes))
        self._mean, self._lost = found.mean / self._sizes, found.lost / self._sizes
        self._gained, self._bounded = found.gained / self._sizes[:, None], data.bounded
        self._gains = dense.gains(found, np.flatnonzero(self._bounded)) / self._sizes
        self._posteriors: dict[bytes, tuple[Array, Array]] = {}
        self._random = np.random.default_rng([0, *self.names[0].encode()])

    def restore(self, gaussians: Mapping[str, Array], numbers: range) -> dict[str, Array]:
        """Of those of the fields that are given."""
        names = [name for name in self.names if name in gaussians]
        kept = np.isin(self._nodes.fields, [*map(self.names.index, names)])
        values = np.hstack([gaussians[name].reshape(len(numbers), -1) for name in names])
        # Observations took BᵀB from the covariance. Fresh noise puts it back.
        noise = self._random.standard_normal((len(numbers), len(self._lost)))
        values += (noise @ self._lost - self._means(numbers))[:, kept]
        if self._gained.size:
            values -= self._errors_of_means(values, kept) @ self._gained[kept].T
        parts = zip(names, np.split(values, len(names), axis=1), strict=True)
        return {name: each.reshape(-1, *self._shape) for name, each in parts}

    def moments(self, name: str, count: int) -> tuple[Array, Array]:
        """The means of so many realizations, and the variance about each."""
        own = self._nodes.fields == self.names.index(name)
        means = self._means(range(2**62, 2**62 + min(count, _MOST_DRAWS)))[:, own]
        variance = 1 - (self._lost**2).sum(axis=0) + (self._gained**2).sum(axis=1)
        if len(means) > 1:
            means = means[np.arange(count) % len(means)]
        return means.reshape(-1, *self._shape), variance[own].reshape(self._shape)

    def _means(self, numbers: range) -> Array:
        """With bounds, each realization has its own: the values that it drew are drawn again."""
        if not self._bounded.any():
            return self._mean[None]
        solved = self._joint.solved(self._simulation.problem, self._recipe)
        stream, renumber = self._joint.steps[0].stream, self._simulation.chains[0].renumber
        batches = (renumber(range(number, number + 1)) for number in numbers)
        drawn = np.array([solved.values(stream, b.draws[0], b.signs[0]) for b in batches])
        return np.asarray(self._mean + drawn[:, self._bounded] @ self._gains)

    def _errors_of_means(self, values: Array, kept: Array) -> Array:
        """The values are a stationary field plus Uδ. Less a δ that is drawn given them, they are
        stationary again.
        """
        if (key := kept.tobytes()) not in self._posteriors:
            nodes, sizes, gained = self._nodes[kept], self._sizes[kept], self._gained[kept]
            prior = self._model.between(nodes, nodes) / sizes / sizes[:, None]
            weighted = np.linalg.solve(prior + _RIDGE * np.eye(len(prior)), gained)
            covariance = np.linalg.inv(np.eye(gained.shape[1]) + gained.T @ weighted)
            self._posteriors[key] = weighted @ covariance, linalg.cholesky(covariance)
        weights, root = self._posteriors[key]
        blurred = values + _RIDGE**0.5 * self._random.standard_normal(values.shape)
        spread = self._random.standard_normal((len(values), len(root))) @ root
        return np.asarray(blurred @ weights + spread)
