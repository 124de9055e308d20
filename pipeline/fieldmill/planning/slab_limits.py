"""When an ensemble goes in slabs, how large they are, and what they cannot do."""

import math
from collections.abc import Mapping

from fieldmill import machine
from fieldmill.building import covariances, facies, simulations, variations
from fieldmill.building.covariances import Group
from fieldmill.config import facies_spec
from fieldmill.config.spec import Spec
from fieldmill.estimation import ensemble, labels
from fieldmill.planning import memory
from fieldmill.planning.layout import Layout
from fieldmill.wording import format_bytes
from fieldmill_engine.features import Feature
from fieldmill_engine.methods import registry
from fieldmill_engine.methods.base import Recipe
from fieldmill_engine.methods.lattice.slabs import limits
from fieldmill_engine.methods.spectral_representation import SampledSpectrum
from fieldmill_engine.numerics.arrays import Shape
from fieldmill_engine.steps.marginal import VaryingMarginal

Lattices = list[tuple[int, Shape]]
"""For each group of fields, their number and their lattice."""

MOMENTS = ("mean", "variance", "skewness", "kurtosis")

_PLAIN_TIE = "a coherence without `decay` between fields of one covariance model"

_USUAL_ROOM = 512 * 2**20  # Larger slabs are no faster, and leave fewer tasks to share out.
_BEFORE_PAUSING = 0.8  # Dask pauses a worker beyond this share of its limit.
_MOMENT_BYTES = 56  # For each point of an object: four sums, and the copies of a read and a write.


def budget(spec: Spec) -> int:
    """The memory of one process: the config's for a worker, or else what this machine has."""
    return (spec.cluster and spec.cluster.memory) or machine.available_memory()


def _field_obstacle(spec: Spec) -> str | None:
    """What keeps these fields from being made in slabs, found without computing anything."""
    domain, named = covariances.domain_of(spec), registry.by_weights().get(spec.method.weights)
    if not domain.regular or domain.ndim < 2:
        return "a regular grid of two or more axes"
    if domain.complex:
        return "real values"
    if not variations.are_stationary(spec, [*spec.fields]):
        return "models without maps or draws"
    if named and Feature.SLABS in named.lacks:
        return named.lacks[Feature.SLABS]
    if facies.cut_fields(spec):
        return "fields that are not plurigaussian"
    if spec.cross_spectrum and spec.cross_spectrum.iec:
        return "a `cross_spectrum` other than `iec`"
    if spec.cross_spectrum and not all(domain.periodic):
        return "a periodic grid for a `cross_spectrum`"
    for name in spec.fields:
        if covariances.is_intrinsic(spec, name):
            return f"another model than fractional_brownian for fields.{name}"
        for step in simulations.chain(spec, name).steps:
            if Feature.SLABS not in step.keeps:
                beside = " beside a map of its variance" * isinstance(step, VaryingMarginal)
                return f"fields.{name} to have no `{step.key}`{beside}"
        for model in (*covariances.models_of(spec, name), *covariances.shared_models(spec, name)):
            if not limits.supports(model):
                other = (
                    "" if model.singular or "time" in model.grid.axes else ", or a periodic grid"
                )
                return f"another model than this {model.name} for fields.{name}{other}"
    for names in covariances.groups(spec) if spec.coherence and not all(domain.periodic) else ():
        with simulations.refusals(names):
            if covariances.system_of(spec, names).tabulated:
                return f"a periodic grid, or {_PLAIN_TIE}"
    return None


def tie_obstacle(spec: Spec, recipes: Mapping[Group, Recipe]) -> str | None:
    """Slabs round otherwise than whole fields, and the values must not depend on that."""
    for names, recipe in recipes.items():
        if len(names) > 1 and recipe.weights != SampledSpectrum.name:
            with simulations.refusals(names):
                if covariances.system_of(spec, names).hangs_on_rounding:
                    return f"sampled weights for this tie, or {_PLAIN_TIE}"
    return None


def _job_obstacle(spec: Spec, layout: Layout) -> str | None:
    """The same, for the ensemble's store and statistics."""
    if layout.object_shape[0] > 1:
        return f"output.{'shards' if layout.shards else 'chunks'}.realization = 1"
    wanted, options = set(ensemble.arrays(spec)), spec.statistics
    plain = {f"{name}_{each}" for name in spec.fields for each in (*MOMENTS, "spectrum")}
    for name, field in spec.fields.items():
        plain |= {f"{name}_probability_{each}" for each in facies_spec.classes(field)}
    if wanted - plain or (options and (options.window or options.detrend)):
        return "no statistics but moments and the spectrum, with no window or detrending"
    for name in spec.fields:
        if f"{name}_spectrum" in wanted and labels.known_mean(spec, name) is None:
            return 'statistics.compute = ["moments"] where the mean varies in space'
    return None


def object_bytes(spec: Spec, layout: Layout) -> int:
    """Of the steps that take one stored object: to check it, or for its statistics."""
    each = _MOMENT_BYTES if ensemble.arrays(spec) else 4 * layout.itemsize
    return each * math.prod(layout.object_shape[1:])


def _least_room(spec: Spec, lattices: Lattices, layout: Layout) -> int:
    least = (
        limits.least_room(*each, layout.object_shape[1:-1], layout.itemsize) for each in lattices
    )
    return max(object_bytes(spec, layout), *least)


def _most_room(spec: Spec, limit: int) -> int:
    return memory.room_within(spec, int(_BEFORE_PAUSING * limit))


def obstacle(spec: Spec, lattices: Lattices, layout: Layout, limit: int) -> str | None:
    """What slabs would need, if they cannot make this ensemble in processes of `limit` bytes."""
    if found := _field_obstacle(spec) or _job_obstacle(spec, layout):
        return found
    least, most = _least_room(spec, lattices, layout), _most_room(spec, limit)
    if least <= most:
        return None
    wanted = format_bytes(memory.process_bytes(spec, least) / _BEFORE_PAUSING)
    pieces = "shards" if layout.shards else "chunks"
    thin = all(limits.least_room(*each) <= most for each in lattices)
    return f"{wanted} of memory{f', or smaller output.{pieces}' if thin else ''}"


def room(spec: Spec, lattices: Lattices, layout: Layout, limit: int) -> int:
    """The bytes of one step, where there is no `obstacle`."""
    return min(_most_room(spec, limit), max(_least_room(spec, lattices, layout), _USUAL_ROOM))
