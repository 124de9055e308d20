"""Undoing the scaling of records to an exact standard deviation, which leaves them Gaussian."""

from dataclasses import replace

import numpy as np

from fieldmill.building import covariances, simulations
from fieldmill.verification.geometry import Geometry
from fieldmill.verification.subject import Subject
from fieldmill_engine.covariance.target import Multivariate
from fieldmill_engine.methods import registry
from fieldmill_engine.numerics import streams
from fieldmill_engine.numerics.arrays import Array
from fieldmill_engine.steps.exact_deviation import ExactDeviation


class Scaled:
    """The values do not tell their factors, so each record is made again to learn them."""

    def __init__(
        self, subject: Subject, name: str, step: ExactDeviation, geometry: Geometry
    ) -> None:
        spec, self._step, self._window = subject.job.spec, step, geometry.window
        names = covariances.group_of(spec, name)
        recipe, simulation = subject.job.recipes[names], simulations.simulation(spec, names)
        own = Multivariate((simulation.system.targets[names.index(name)],))
        problem, stream = (
            replace(simulation.problem, system=own),
            streams.stream(simulation.seed, name),
        )
        self._sampler = registry.method_of(recipe).sampler(problem, recipe, [stream])
        self._chain = subject.job.chain(name)

    def factors(self, numbers: range) -> Array:
        """Of these realizations, on the window."""
        found = []
        for draw in self._chain.renumber(numbers).draws:
            ((record,),) = self._sampler.realize(draw, draw + 1)
            found.append(np.broadcast_to(self._step.factors(record), record.shape)[self._window])
        return np.array(found)
