"""Ground motion and wind at a modest number of places, as one multivariate process in time.

Deodatis, J. Eng. Mech. 122 (1996); Veers, SAND88-0152 (1988). Toward ω = 0 such a field is coherent
over any distance, so a spatial lattice would have to be many times the grid. Here each place is a
variable, their matrix is factored at each frequency, and only time is padded.
"""

import math
from collections.abc import Sequence

import numpy as np

from fieldmill_engine.covariance.models.records import Record
from fieldmill_engine.methods import certificate, maps
from fieldmill_engine.methods.base import (
    Certified,
    Covariances,
    Linear,
    LinearMap,
    Outline,
    Problem,
    Recipe,
    Sampler,
)
from fieldmill_engine.numerics.arrays import Array, fast_size
from fieldmill_engine.numerics.memory_budget import Footprint

_MOST_PLACES = 1024
_MOST_ENTRIES = 2**28


class Stations(Linear):
    name = "stations"
    is_form = special = True

    def applies(self, problem: Problem) -> bool:
        domain, (model, *others) = problem.system.domain, problem.system.models
        places = math.prod(domain.shape[1:])
        return (
            problem.options.weights == "auto"
            and isinstance(model, Record)
            and domain.ndim > 1
            and not (
                others or problem.options.lattice or domain.complex or any(domain.periodic[1:])
            )
            and places <= _MOST_PLACES
            and places**2 * domain.shape[0] <= _MOST_ENTRIES
        )

    def search(self, problem: Problem, tolerance: float, insist: bool) -> Certified:
        record, (size, *places) = _record(problem)[0], problem.system.grid.shape
        if not record.grid.periodic[0]:
            size = fast_size(size)
            while size < record.frequencies and _wrapping_error(record, size) > tolerance:
                size = fast_size(math.ceil(1.2 * size))
        return self.certify(problem, Recipe("sampled", (size, *places), form=self.name))

    def covariances(self, problem: Problem, recipe: Recipe) -> Covariances:
        record, scale = _record(problem)
        yield (0, 0), lambda lags: scale * record.transform(lags, recipe.lattice[0])

    def certify(self, problem: Problem, recipe: Recipe) -> Certified:
        """The error from wrapping in time, plus the most that the factors' residuals can add."""
        from fieldmill_engine.methods.station_sampler import factors  # It needs Numba.

        (record, scale), size = _record(problem), recipe.lattice[0]
        gaps = (
            2 * p * np.abs(u.T @ u - gamma).max() for p, gamma, u in factors(record, scale, size)
        )
        residual, lags = float(sum(gaps)) / problem.target.variance, [_lags(record)]
        wrapping = certificate.errors(problem.system, self.covariances(problem, recipe), None, lags)
        added = certificate.rounding_error(problem.target, residual * problem.target.variance)
        return Certified(recipe, wrapping.covariance + residual, wrapping.increments + added)

    def linear_map(self, problem: Problem, recipe: Recipe) -> LinearMap:
        return maps.StationsMap(*_record(problem), recipe.lattice[0])

    def footprint(self, outline: Outline, recipe: Recipe) -> Footprint:
        size, places = recipe.lattice[0], math.prod(recipe.lattice[1:])
        series = size * places * outline.dtype.itemsize  # There is a real matrix at each frequency.
        return Footprint(series * (places // 2 + 2), 48 * (places + size) * places, 8 * series)

    def sampler(self, problem: Problem, recipe: Recipe, streams: Sequence[Array]) -> Sampler:
        from fieldmill_engine.methods.station_sampler import StationSampler

        return StationSampler(*_record(problem), recipe.lattice[0], streams[0], problem.options)


def _lags(record: Record) -> list[Array]:
    lags = [np.arange(1 - count, count) for count in record.grid.lags_spanned]
    lags[-1] = lags[-1][lags[-1] >= 0]  # Q is even.
    return lags


def _wrapping_error(record: Record, size: int) -> float:
    lags = _lags(record)
    gap = np.abs(record.transform(lags, size) - record.covariance(lags)).max()
    return float(gap + record.uncertainty) / record.variance


def _record(problem: Problem) -> tuple[Record, float]:
    ((record, scale),) = problem.target.terms
    assert isinstance(record, Record)
    return record, scale
