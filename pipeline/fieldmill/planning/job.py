"""A job: the certified recipes of an ensemble and its chunks, however its work is scheduled."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from fieldmill.building import covariances, simulations
from fieldmill.building.covariances import Group
from fieldmill.config.spec import Spec
from fieldmill.planning import certificate, memory, workspace
from fieldmill.planning.certificate import Certificate
from fieldmill.planning.layout import Layout
from fieldmill.planning.slab_limits import Lattices
from fieldmill_engine.methods.base import Recipe
from fieldmill_engine.numerics.memory_budget import Footprint
from fieldmill_engine.steps.chain import Chain
from fieldmill_engine.steps.plurigaussian import Realizes


@dataclass(frozen=True)
class Job:
    spec: Spec
    fields: dict[str, Certificate]
    layout: Layout
    footprint: Footprint

    @property
    def chunks(self) -> dict[str, int]:
        return dict(zip(("realization", *self.spec.grid.shape), self.layout.chunks, strict=True))

    @property
    def records(self) -> dict[str, dict[str, Any]]:
        """The certificates as a store holds them."""
        return {name: certificate.to_json(found) for name, found in self.fields.items()}

    @property
    def recipes(self) -> dict[Group, Recipe]:
        return recipes_of(self.spec, self.records)

    @property
    def lattices(self) -> Lattices:
        return [(len(names), recipe.lattice) for names, recipe in self.recipes.items()]

    @cached_property
    def realizers(self) -> dict[Group, Realizes]:
        self.require_memory(or_slabs=False)
        return simulations.realizers(self.spec, self.recipes)

    def chain(self, name: str) -> Chain:
        return simulations.chain(self.spec, name, self.fields[name].variance)

    def require_memory(self, or_slabs: bool) -> None:
        """Refuse a job of which this machine cannot make one realization."""
        need = memory.realization_bytes(self.spec, self.footprint)
        workspace.require_memory(self.spec, self.lattices, need, or_slabs)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle without the weights, which are large and can be computed again."""
        return Job, (self.spec, self.fields, self.layout, self.footprint)


def recipes_of(spec: Spec, records: Mapping[str, Any]) -> dict[Group, Recipe]:
    groups = covariances.groups(spec)
    return {names: certificate.recipe_of(records[names[0]], spec.grid.shape) for names in groups}
