"""The Plan: everything that is known about an ensemble before any of it is made."""

import html
import operator
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from fieldmill.config import loading
from fieldmill.config.spec import Spec
from fieldmill.errors import ConfigError
from fieldmill.estimation import ensemble
from fieldmill.planning import certificate, layout, memory
from fieldmill.planning.certificate import Certificate
from fieldmill.realizing import fields, realization
from fieldmill.realizing.fields import Group
from fieldmill.slabs import certifying, job, limits
from fieldmill.wording import by_axis, format_bytes
from fieldmill_engine.covariance.target import Target
from fieldmill_engine.methods.lattice.weights import Recipe
from fieldmill_engine.numerics.arrays import Array, Shape
from fieldmill_engine.numerics.threads import using


@dataclass(frozen=True)
class Plan:
    """The certified recipe for an ensemble, and its costs. Made by `fieldmill.plan`."""

    spec: Spec
    fields: dict[str, Certificate]
    """For each field: `weights`, `lattice`, `covariance_error` and `variance`."""
    _layout: layout.Layout = field(repr=False)
    _footprint: memory.Footprint = field(repr=False)
    _room: int | None = field(default=None, repr=False)
    """The bytes of a step, if the fields are made in slabs."""

    @property
    def covariance_error(self) -> float:
        """The largest gap between delivered and model covariance, as a share of the variance."""
        return max(found.covariance_error for found in self.fields.values())

    @property
    def lattice(self) -> dict[str, int]:
        """The FFT size on each axis; with several fields, the largest."""
        lattices = [found.lattice for found in self.fields.values()]
        return {axis: max(sizes[axis] for sizes in lattices) for axis in self.spec.grid.shape}

    @property
    def chunks(self) -> dict[str, int]:
        return dict(zip(("realization", *self.spec.grid.shape), self._layout.chunks, strict=True))

    @property
    def tasks(self) -> int:
        return self._slab_costs.tasks if self._room else self._layout.tasks

    @property
    def store_bytes(self) -> int:
        return self._layout.store_bytes(self.spec)

    @property
    def memory_bytes(self) -> int:
        """The projected peak of one single-threaded worker of `run`."""
        if self._room:
            return memory.process_bytes(self.spec, self._slab_costs.step_bytes)
        return memory.worker_bytes(self.spec, self._footprint, self._layout)

    @property
    def scratch_bytes(self) -> int:
        """The space that slabs take beside the store during a run. It is 0 without slabs."""
        return self._slab_costs.scratch_bytes if self._room else 0

    def realize(self, i: int, *, threads: int = 1) -> dict[str, Array]:
        """Make realization `i` in this process. It need not be below `ensemble.size`.

        `threads` share the transforms of a large field. The values do not depend on them.
        """
        i = operator.index(i)
        if not 0 <= i < 2**63:
            raise IndexError(f"realizations are numbered from 0 to 2**63 - 1, not {i}")
        if operator.index(threads) < 1:
            raise ValueError(f"threads must be at least 1, not {threads}")
        made: dict[str, Array] = {}
        with using(threads):
            for maker in self._makers.values():
                made |= maker.realize(range(i, i + 1))
        return {name: made[name][0] for name in self.fields}

    def to_dict(self) -> dict[str, Any]:
        """What `fieldmill plan --json` prints."""
        return {
            "shape": dict(self.spec.grid.shape),
            "size": self.spec.ensemble.size,
            "dtype": self.spec.output.dtype,
            "lattice": self.lattice,
            "covariance_error": self.covariance_error,
            "fields": self._records,
            "chunks": self.chunks,
            "tasks": self.tasks,
            "store_bytes": self.store_bytes,
            "memory_bytes": self.memory_bytes,
            "scratch_bytes": self.scratch_bytes,
        }

    def __repr__(self) -> str:
        rows = self._rows()
        width = max(len(label) for label, _ in rows)
        return "\n".join(f"{label:{width}}  {text}" for label, text in rows)

    def _repr_html_(self) -> str:
        cell = 'style="text-align: left; white-space: pre-wrap"'
        rows = (
            f"<tr><th {cell}>{html.escape(label)}</th><td {cell}>{html.escape(text)}</td></tr>"
            for label, text in self._rows()
        )
        return f"<table><caption>fieldmill plan</caption>{''.join(rows)}</table>"

    def _rows(self) -> list[tuple[str, str]]:
        spec, cut = self.spec, self._layout
        periodic = [axis for axis, wraps in spec.grid.periodic.items() if wraps]
        wrapping = f"periodic in {', '.join(periodic)}" if periodic else "not periodic"
        rows = [
            ("grid", f"{by_axis(spec.grid.shape)} ({wrapping})"),
            ("ensemble", f"{spec.ensemble.size:,} realizations, seed {spec.ensemble.seed}"),
        ]
        for name, found in self.fields.items():
            rows += certificate.rows(spec, name, found)
        packed = "" if cut.compression == "none" else f", before {cut.compression} compression"
        rows.append(("store", f"{format_bytes(self.store_bytes)} of {spec.output.dtype}{packed}"))
        rows.append(("chunks", by_axis(self.chunks)))
        if cut.shards:
            rows.append(("shards", by_axis(dict(zip(self.chunks, cut.shards, strict=True)))))
        if self._room:
            rows.append(("slabs", f"through {format_bytes(self.scratch_bytes)} of scratch files"))
        rows.append(("tasks", f"{self.tasks:,}"))
        return [*rows, ("memory", f"{format_bytes(self.memory_bytes)} per worker")]

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle without the weights, which are large and can be computed again."""
        return Plan, (self.spec, self.fields, self._layout, self._footprint, self._room)

    @property
    def _records(self) -> dict[str, dict[str, Any]]:
        """The certificates as a store holds them."""
        return {name: certificate.to_json(found) for name, found in self.fields.items()}

    @property
    def _recipes(self) -> dict[Group, Recipe]:
        return recipes_of(self.spec, self._records)

    @cached_property
    def _makers(self) -> dict[Group, realization.Maker]:
        require_memory(self, or_slabs=False)
        return realization.makers(self.spec, self._recipes)

    @cached_property
    def _targets(self) -> dict[str, Target]:
        """For slabs, whose fields are never tied."""
        return {name: fields.system_of(self.spec, (name,)).targets[0] for name in self.fields}

    @cached_property
    def _slab_costs(self) -> job.Costs:
        return job.costs(self, self._room or 0)


def plan(spec: loading.Source) -> Plan:
    """Choose the lattice, compute the covariance error and work out the costs. Writes nothing.

    Raises `ConfigError` if the tolerance is out of reach or a realization does not fit in memory.
    """
    loaded = loading.load(spec)
    with loading.naming(spec):
        return make_plan(loaded)


def make_plan(
    spec: Spec, records: Mapping[str, Any] | None = None, stored: layout.Layout | None = None
) -> Plan:
    """Plan afresh, or with the certificates and layout that a store has recorded."""
    shape = tuple(spec.grid.shape.values())
    certifying.require_memory(spec, [(len(names), shape) for names in fields.groups(spec)])
    ensemble.check(spec)
    if not records:  # A store can be checked without the library that made it.
        realization.library(spec)
    recipes = recipes_of(spec, records) if records else {}
    groups = [certificate.certify(spec, names, recipes.get(names)) for names in fields.groups(spec)]
    found = {name: each for certificates, _ in groups for name, each in certificates.items()}
    footprint = memory.together(each for _, each in groups)
    made = Plan(
        spec, {name: found[name] for name in spec.fields}, layout.of(spec, stored), footprint
    )
    require_memory(made, or_slabs=True)
    made = fitted(made, limits.budget(spec))
    if spec.cluster and spec.cluster.memory and made.memory_bytes > spec.cluster.memory:
        raise ConfigError(
            f"cluster.memory = {format_bytes(spec.cluster.memory)}: a worker needs "
            f"{format_bytes(made.memory_bytes)}. Raise it. {smaller(made, spec.cluster.memory)}"
        )
    return made


def require_memory(plan: Plan, or_slabs: bool) -> None:
    """Refuse a plan of which this machine cannot make one realization."""
    lattices = [(len(names), recipe.lattice) for names, recipe in plan._recipes.items()]
    need = memory.realization_bytes(plan.spec, plan._footprint)
    certifying.require_memory(plan.spec, lattices, need, or_slabs)


def fitted(plan: Plan, limit: int) -> Plan:
    """For workers of `limit` bytes: in slabs if it is too large for them and slabs can help."""
    whole, question = replace(plan, _room=None), (plan.spec, _lattices(plan), plan._layout, limit)
    if whole.memory_bytes <= limit or limits.obstacle(*question):
        return whole
    return replace(plan, _room=limits.room(*question))


def smaller(plan: Plan, limit: int) -> str:
    """How to mend a plan that is too large for workers of `limit` bytes."""
    chunked = plan._layout.object_shape[0] > 1 and "realization" in plan.spec.output.chunks
    obstacle = limits.obstacle(plan.spec, _lattices(plan), plan._layout, limit)
    slabs = f" Slabs would need {obstacle}." if obstacle else ""
    return f"Or reduce grid.shape{' or output.chunks.realization' if chunked else ''}.{slabs}"


def _lattices(plan: Plan) -> list[Shape]:
    return [recipe.lattice for recipe in plan._recipes.values()]


def recipes_of(spec: Spec, records: Mapping[str, Any]) -> dict[Group, Recipe]:
    groups = fields.groups(spec)
    return {names: certificate.recipe_of(records[names[0]], spec.grid.shape) for names in groups}
