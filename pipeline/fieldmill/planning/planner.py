"""From a Spec to a scheduled job."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

from fieldmill.building import covariances, facies, simulations
from fieldmill.config.spec import Spec
from fieldmill.errors import Caution, ConfigError
from fieldmill.estimation import ensemble
from fieldmill.planning import certificate, layout, slab_limits, workspace
from fieldmill.planning.job import Job, recipes_of
from fieldmill.planning.schedules.base import Schedule
from fieldmill.planning.schedules.slabs import Slabs
from fieldmill.planning.schedules.whole import WholeRealizations
from fieldmill.wording import format_bytes
from fieldmill_engine.features import Feature
from fieldmill_engine.methods import registry
from fieldmill_engine.methods.base import Recipe
from fieldmill_engine.numerics.memory_budget import Footprint


def schedule_of(
    spec: Spec,
    records: Mapping[str, Any] | None = None,
    stored: layout.Layout | None = None,
    progress: bool = True,
) -> Schedule:
    """Plan afresh, or with the certificates and layout that a store has recorded."""
    shape, groups = tuple(spec.grid.shape.values()), covariances.groups(spec)
    workspace.require_memory(spec, [(len(names), shape) for names in groups])
    ensemble.check(spec)
    if not records:  # A store can be checked without the library that made it.
        simulations.require_library(spec)
    recipes = recipes_of(spec, records) if records else {}
    found, footprint = dict[str, certificate.Certificate](), Footprint()
    for names in groups:
        certificates, own, cautions = certificate.certify(spec, names, recipes.get(names), progress)
        found, footprint = found | certificates, footprint + own
        for caution in cautions:
            warnings.warn(caution, Caution, stacklevel=3)
    for name, of in facies.cut_fields(spec).items():
        found[name], footprint = _of_classes(spec, name, [found[n] for n in of], footprint)
    job = Job(spec, {name: found[name] for name in spec.fields}, layout.of(spec, stored), footprint)
    job.require_memory(or_slabs=True)
    made = fitted(job, slab_limits.budget(spec))
    if spec.cluster and spec.cluster.memory and made.memory_bytes > spec.cluster.memory:
        raise ConfigError(
            f"cluster.memory = {format_bytes(spec.cluster.memory)}: a worker needs "
            f"{format_bytes(made.memory_bytes)}. Raise it. {smaller(job, spec.cluster.memory)}"
        )
    return made


def _of_classes(
    spec: Spec, name: str, under: Sequence[certificate.Certificate], made: Footprint
) -> tuple[certificate.Certificate, Footprint]:
    """The first Gaussian field's recipe and the larger errors, with the classes' own variance."""
    chain = facies.chain(spec, name)
    with simulations.refusals((name,)):
        chain.check()
    keys = {key: getattr(under[0], key) for key in ("lattice", *Recipe.__annotations__)}
    for key in ("covariance_error", "increment_error", "kriging_error"):
        errors = (getattr(each, key) for each in under)
        keys[key] = max((error for error in errors if error is not None), default=None)
    found = certificate.Certificate(**keys, variance=chain.field.variance)
    return found, chain.cutting.footprint(made)


def fitted(job: Job, limit: int) -> Schedule:
    """For workers of `limit` bytes: in slabs if it is too large for them and slabs can help."""
    whole = WholeRealizations(job)
    if whole.memory_bytes <= limit or _obstacle(job, limit):
        return whole
    return Slabs(job, slab_limits.room(job.spec, job.lattices, job.layout, limit))


def _obstacle(job: Job, limit: int) -> str | None:
    recipes = job.recipes.values()
    found = slab_limits.obstacle(job.spec, job.lattices, job.layout, limit)
    lacking = (registry.method_of(recipe).lacks.get(Feature.SLABS) for recipe in recipes)
    return (
        found
        or next(filter(None, lacking), None)
        or slab_limits.tie_obstacle(job.spec, job.recipes)
    )


def smaller(job: Job, limit: int) -> str:
    """How to mend a job that is too large for workers of `limit` bytes."""
    chunked = job.layout.object_shape[0] > 1 and "realization" in job.spec.output.chunks
    obstacle = _obstacle(job, limit)
    slabs = f" Slabs would need {obstacle}." if obstacle else ""
    return f"Or reduce grid.shape{' or output.chunks.realization' if chunked else ''}.{slabs}"
