"""From a plan to the hypothesis that its realizations are tested against."""

import math
from dataclasses import replace

import numpy as np
from scipy import fft

from fieldmill.building import covariances, simulations
from fieldmill.config.spec import Spec
from fieldmill.planning import stored_recipes
from fieldmill.planning.certificate import Certificate
from fieldmill.verification.geometry import Geometry, Patch, Scattered
from fieldmill.verification.hypothesis import Hypothesis, Law
from fieldmill.verification.subject import Subject
from fieldmill.verification.varying import VARIES
from fieldmill_engine.covariance.models import Model
from fieldmill_engine.covariance.target import Entry, Multivariate, Target
from fieldmill_engine.methods import registry
from fieldmill_engine.methods.base import Linear, Problem, Recipe
from fieldmill_engine.numerics.arrays import Array, signed_modes
from fieldmill_engine.steps.conditioning.data import MOST_DIRECT

_MOST_LAGS = 2**21
_MOST_KRIGING_WEIGHTS = 2**23
_MOST_SOLVED = 2**11  # Values whose whole covariance matrix is factored.
_LARGEST_LATTICE = 2**24
_MODES_AT_ONCE = 2**20


def geometry_of(spec: Spec) -> Geometry:
    """The whole grid, or as large a block from its middle as keeps the tests' memory bounded."""
    domain = covariances.domain_of(spec)
    if not domain.regular:
        return Scattered.of(domain)
    given = [field.observations for field in spec.fields.values() if field.observations]
    counts = (simulations.count_observations(spec, names) for names in covariances.groups(spec))
    observations = sum(count for count in counts if count <= MOST_DIRECT)
    unknown_means = len(spec.fields) * any(getattr(each, "kriging", None) for each in given)
    shape, most = list(domain.shape), max(_MOST_LAGS // len(spec.fields) ** 2, 2**10)
    while (
        math.prod(2 * n - 1 for n in shape) > most
        or math.prod(shape) * observations > _MOST_KRIGING_WEIGHTS
        or math.prod(shape) * unknown_means > _MOST_SOLVED
    ):
        shape[shape.index(max(shape))] = max(shape) * 15 // 16
    start = tuple((n - kept) // 2 for n, kept in zip(domain.shape, shape, strict=True))
    return Patch(domain.axes, tuple(shape), start)


def hypothesis_of(subject: Subject, geometry: Geometry) -> Hypothesis:
    """Of the Gaussian fields that lie under the delivered ones, each scaled to variance 1."""
    job, laws, crosses = subject.job, {}, {}
    if subject.unknown:
        for name, found in job.fields.items():
            laws[name] = Law(None, _error(found), waves=found.waves, unknown=subject.unknown)
    errors = {} if subject.unknown else stored_recipes.increment_errors(job.spec, job.records)
    for names, recipe in {} if subject.unknown else job.recipes.items():
        if subject.varies(names[0]):
            laws |= {name: Law(None, unknown=VARIES) for name in names}
            continue
        with simulations.refusals(names):
            simulation = simulations.simulation(job.spec, names).under(recipe)
            system, increments = simulation.problem.system, errors[names]
            for chain, target in zip(simulation.chains, system.targets, strict=True):
                name, alone = (
                    chain.field.name,
                    Problem(Multivariate((target,), reach=system.reach), simulation.options),
                )
                found = job.fields[name]
                exact = None if chain.conditioning else _as_made(alone, recipe, geometry)
                model = from_model(target, geometry) / target.variance
                if exact is None:
                    covariance, error = model, _error(found)
                else:  # Under a marginal, synthesis scales the weights to a variance of exactly 1.
                    total = geometry.diagonal(exact).real if chain.law else target.variance
                    covariance, error = exact / total, 0.0
                bias = 2 * (found.kriging_error or 0)
                laws[name] = Law(
                    covariance, error, _error(found), recipe.waves, bias, anchored=chain.anchored
                )
                if increments is not None:  # With a margin, as waves are certified at some lags.
                    laws[name] = replace(
                        laws[name],
                        model=model,
                        increment_error=2 * increments,
                        gaussian_error=found.gaussian_error or 0,
                    )
            for (j, k), entry in system.crosses:
                crosses[names[j], names[k]] = from_model(entry, geometry) / system.scale(j, k)
    ordered = {name: laws[name] for name in job.fields if name in laws}
    return Hypothesis(geometry, ordered, crosses, covariances.domain_of(job.spec).complex)


def _error(found: Certificate) -> float:
    """That of kriging is taken at some of the points only, so it is given a margin."""
    gaussian = found.covariance_error if found.gaussian_error is None else found.gaussian_error
    return gaussian + 2 * (found.kriging_error or 0)


def _as_made(problem: Problem, recipe: Recipe, geometry: Geometry) -> Array | None:
    """The covariance that a linear method delivers, which needs no allowance for its error."""
    method, affordable = registry.method_of(recipe), math.prod(recipe.lattice) <= _LARGEST_LATTICE
    if not (isinstance(method, Linear) and isinstance(geometry, Patch) and affordable):
        return None
    ((_, covariance),) = method.covariances(problem, recipe)
    return covariance(geometry.lags)


def from_model(entry: Entry, geometry: Geometry) -> Array:
    if isinstance(geometry, Patch):
        grid = entry.grid
        if (
            isinstance(entry, Target)
            and entry.spectral
            and grid.ndim > 1
            and grid.size > _LARGEST_LATTICE
        ):
            parts = (
                factor * (_summed if model.boxed else from_model)(model, geometry)
                for model, factor in entry.terms
            )
            return np.asarray(sum(parts))
        axes = zip(geometry.lags, grid.shape, grid.periodic, strict=True)
        found = entry.covariance([(h + n // 2) % n - n // 2 if w else h for h, n, w in axes])
        return np.asarray(found if grid.complex else found.real)
    assert isinstance(entry, Target | Model)
    places = geometry.places
    return entry.covariance_at(entry.domain.lags(places[:, :, None], places[:, None]))


def _summed(entry: Entry, patch: Patch) -> Array:
    """A periodic spectrum's covariance at the patch's lags alone, a few rows of modes at a time."""
    grid, (first, *others) = entry.grid, patch.lags
    steps, size = grid.wavenumber_steps(grid.shape), grid.shape[0]
    wavenumbers = [signed_modes(n) * step for n, step in zip(grid.shape, steps, strict=True)]
    total = np.zeros([len(lag) for lag in patch.lags], complex)
    count = max(_MODES_AT_ONCE // max(grid.size // size, len(first)), 1)
    for rows in np.array_split(wavenumbers[0], -(-size // count)):
        part = entry.spectrum([rows, *wavenumbers[1:]])
        for axis, lag in reversed([*enumerate(others, start=1)]):
            part = fft.ifft(part, axis=axis, norm="forward").take(lag, axis, mode="wrap")
        total += np.tensordot(np.exp(1j * grid.spacing[0] * np.outer(first, rows)), part, 1)
    return (total if grid.complex else total.real) * math.prod(steps)
