"""A field as a linear operator on standard normal numbers, for inversion in the space of noise."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from fieldmill_engine.assembly.simulation import Simulation
from fieldmill_engine.errors import Refusal
from fieldmill_engine.methods import registry
from fieldmill_engine.methods.base import Linear, LinearMap, Recipe
from fieldmill_engine.numerics.arrays import Array
from fieldmill_engine.steps.amplitude import Amplitude
from fieldmill_engine.steps.conditioning.priors import Prior
from fieldmill_engine.steps.conditioning.solution import Solution


def operator_of(simulation: Simulation, recipe: Recipe, name: str) -> Any:
    """Tied fields take the same numbers."""
    method, domain = registry.method_of(recipe), simulation.system.domain
    if not isinstance(method, Linear) or simulation.options.fixed:
        cause = "has fixed amplitudes" if simulation.options.fixed else "is made of random waves"
        raise Refusal(
            f"fields.{name} {cause}, so it is no linear map of normal numbers. Change [method]."
        )
    double = np.result_type(simulation.options.dtype, float)
    simulation = replace(simulation, options=replace(simulation.options, dtype=double))
    simulation, j = simulation.under(recipe), simulation.names.index(name)
    linear = method.linear_map(simulation.problem, recipe)
    if observed := simulation.cokriging:
        if observed.data.bounded.any():
            raise Refusal(
                f"{observed.data.keys[0]}: a field that is held within bounds is not Gaussian, so "
                "it is no linear map of normal numbers. Remove the bounds."
            )
        solved = observed.solved(simulation.problem, recipe)
        linear = _Conditioned(linear, solved, solved.prior())
    anchored, steps = simulation.chains[j].anchored, simulation.chains[j].steps
    gains = math.prod(step.factors(()) for step in steps if isinstance(step, Amplitude))
    gains = np.broadcast_to(gains, domain.shape).ravel()

    def forward(noise: Array) -> Array:
        if np.iscomplexobj(noise):
            return forward(noise.real) + 1j * forward(noise.imag)
        values = linear.forward(np.asarray(noise, float).ravel())[j].ravel()
        return np.asarray(values - values[0] if anchored else values) * gains

    def transpose(given: Array) -> Array:
        values = np.zeros((len(simulation.names), domain.size), double)
        values[j] = given.ravel() if domain.complex else given.ravel().real
        values[j] *= gains
        values[j, 0] -= anchored * values[j].sum()
        return linear.transpose(values.reshape(-1, *domain.shape))

    def adjoint(given: Array) -> Array:
        is_real = not (domain.complex or np.iscomplexobj(given))
        return transpose(given) if is_real else transpose(given) + 1j * transpose(-1j * given)

    return LinearOperator((domain.size, linear.inputs), forward, adjoint, dtype=double)


@dataclass(frozen=True)
class _Conditioned:
    """Matheron's rule for data that are all zero. Their errors take the last of the numbers."""

    free: LinearMap
    solved: Solution
    prior: Prior

    @property
    def inputs(self) -> int:
        return self.free.inputs + self.solved.kriging.draws

    def forward(self, noise: Array) -> Array:
        own, errors = np.split(noise, [self.free.inputs])
        fields = np.ascontiguousarray(self.free.forward(own))
        self.solved.kriging.condition([*fields], np.zeros(len(self.solved.data)), errors)
        return fields

    def transpose(self, values: Array) -> Array:
        kriging = self.solved.kriging
        weights = kriging.transposed(values, self.prior.times(values))
        own = self.free.transpose(values - (weights @ kriging.sums.matrix).reshape(values.shape))
        root = kriging.solver.root
        return own if root is None else np.r_[own, -(root.T @ weights)]
