"""Ground motion and wind whose spectrum in time varies (Deodatis, Probab. Eng. Mech. 11, 1996).

The noise that is filtered is white in time, and already has the coherency and the wave passage.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fieldmill_engine.covariance.models.records import Record
from fieldmill_engine.covariance.target import Multivariate, Target
from fieldmill_engine.errors import ModelError
from fieldmill_engine.methods.base import Problem, Recipe
from fieldmill_engine.methods.varying import spectra
from fieldmill_engine.methods.varying.numbers import Box
from fieldmill_engine.numerics.arrays import Array, lattice_size

_LONGEST = 64  # Times the record.


@dataclass(frozen=True, kw_only=True)
class _White(Record, listed=False):
    name = "coherent noise"

    def point_spectrum(self, omega: Array) -> Array:
        return np.full(omega.shape, self.domain.spacing[0] / (2 * math.pi))


def recipe(problem: Problem, box: Box, at_one_place: Recipe, tolerance: float) -> Recipe:
    assert problem.solve
    records, domain = _records(box), problem.system.domain
    if any(_coherency(each) != _coherency(records[0]) for each in records):
        raise ModelError(
            "the coherency and the wave passage are the same everywhere. Make their keys numbers"
        )
    (size,) = at_one_place.lattice
    while (
        not domain.periodic[0]
        and size < _LONGEST * domain.shape[0]
        and wrapping(box, size) > tolerance
    ):
        size = lattice_size(math.ceil(1.2 * size))
    found = replace(at_one_place, lattice=(size, *domain.shape[1:]))
    return replace(found, inner=(problem.solve(noise(problem, found)).recipe,))


def noise(problem: Problem, found: Recipe) -> Problem:
    domain, record = (
        spectra.with_period(problem.system.domain, found.lattice[0]),
        spectra.record_of(problem.system),
    )
    assert record
    system = Multivariate((Target(domain, ((_White(domain=domain, **_coherency(record)), 1.0),)),))
    return replace(
        problem, system=system, options=replace(problem.options, weights="auto", lattice=None)
    )


def wrapping(box: Box, size: int) -> float:
    """The error of a lattice of this size between the places that are furthest apart."""
    errors = []
    for record in _records(box):
        lags = record.telling_lags
        errors.append(
            np.abs(record.transform(lags, size) - record.covariance(lags)).max() / record.variance
        )
    return float(max(errors))


def _records(box: Box) -> list[Record]:
    found = (spectra.record_of(box.variation.at(box.numbers(at))) for at in box.corners())
    return [each for each in found if each]


def _coherency(record: Record) -> dict[str, Any]:
    keys = (
        "coherency",
        "coherency_decay",
        "velocity",
        *["speed"] * (record.coherency == "davenport"),
    )
    return {key: getattr(record, key) for key in keys}
