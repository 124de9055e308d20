"""A simulation of fields that are made together: their covariance, their method and their steps."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from fieldmill_engine.covariance.increments import ROUNDING
from fieldmill_engine.covariance.target import Multivariate
from fieldmill_engine.covariance.translation import Translation
from fieldmill_engine.errors import ModelError, Refusal
from fieldmill_engine.features import Feature
from fieldmill_engine.methods import certificate, registry, search
from fieldmill_engine.methods.base import (
    DEFAULT_TOLERANCE,
    Certified,
    Options,
    Outline,
    Problem,
    Recipe,
    Sampler,
    Workspace,
)
from fieldmill_engine.methods.search import Search
from fieldmill_engine.numerics import memory_budget, streams
from fieldmill_engine.numerics.arrays import Array, Box, Shape, block_shape, boxes, whole
from fieldmill_engine.numerics.memory_budget import Footprint
from fieldmill_engine.numerics.out_of_core import Executor
from fieldmill_engine.steps import compatibility, rounding
from fieldmill_engine.steps.base import Batch
from fieldmill_engine.steps.chain import Chain, apply_together
from fieldmill_engine.steps.conditioning.cokriging import Cokriging
from fieldmill_engine.steps.marginal import VaryingMarginal

_PIECE_POINTS = 2**20  # Of a slab, for its steps: a trend takes several times its values' memory.

Needs = frozenset[Feature]


class Outcome(NamedTuple):
    found: Certified
    facts: list[dict[str, float]]
    """For each field, the further members of its certificate."""
    footprint: Footprint
    cautions: list[str]


@dataclass(frozen=True)
class Simulation:
    system: Multivariate
    """What the config states: under a marginal, the covariance of the values delivered."""
    chains: Sequence[Chain]
    options: Options
    seed: int
    images: bool = False
    """Whether `system` has been summed over the images of the periodic axes."""

    @property
    def names(self) -> list[str]:
        return [chain.field.name for chain in self.chains]

    @cached_property
    def translation(self) -> Translation | None:
        laws = tuple(chain.law for chain in self.chains)
        shares = tuple(
            (j, f"fields.{step.field.name}.variance under a {step.family} law", own)
            for j, chain in enumerate(self.chains)
            for step in chain.steps
            if isinstance(step, VaryingMarginal) and (own := step.reshaping) is not None
        )
        return Translation(self.system, laws, shares) if any(laws) else None

    @cached_property
    def problem(self) -> Problem:
        """The Gaussian fields under the values."""
        system = self.translation.gaussian if self.translation else self.system
        scores = tuple(j for j, chain in enumerate(self.chains) if chain.law)
        return Problem(system, self.options, standardized=scores)

    @cached_property
    def cokriging(self) -> Cokriging | None:
        steps = [chain.conditioning for chain in self.chains if chain.conditioning]
        found = Cokriging(steps)
        return found if steps and len(found.data) else None

    @cached_property
    def periodized(self) -> "Simulation":
        return replace(self, system=self.system.periodized(), images=True)

    def under(self, recipe: Recipe) -> "Simulation":
        """With the covariance that a recipe is held to."""
        if recipe.images and not self.images:
            return self.periodized.under(recipe)
        if not self.system.tabulated or self.translation:
            return self
        return replace(self, system=registry.method_of(recipe).restated(self.problem, recipe))

    def certify(self, workspace: Workspace, recipe: Recipe | None = None) -> Outcome:
        """Certify a store's own `recipe`, or else the cheapest that meets the options."""
        tables, cautions = memory_budget.so_far(), self._check()
        found = self._stored(workspace, recipe) if recipe else self._cheapest(workspace)
        chosen = self.periodized if found.recipe.images else self
        method, shared = registry.method_of(found.recipe), {}
        if observed := chosen.cokriging:
            solved = observed.solved(chosen.problem, found.recipe)
            shared, cautions = observed.facts(solved), cautions + observed.cautions(solved)
        if self.translation:
            shared["gaussian_error"] = method.certify(
                replace(chosen.problem, workspace=workspace), found.recipe
            ).error
        if chosen.images:
            shared["distance_from_model"] = self._distance(chosen.system)
        facts = [
            target.facts()
            | method.facts(target, found.recipe)
            | shared
            | rounding.facts(target, chain, method)
            for target, chain in zip(chosen.system.targets, self.chains, strict=True)
        ]
        cautions += rounding.cautions(self.chains, facts, self.options)
        if self.options.tolerance:
            cautions += increments_cautions(
                self.names, found.increment_error, self.options.tolerance, bool(recipe)
            )
        tables = memory_budget.so_far() if method.tabulates else tables
        made = footprint(chosen.prepared(found.recipe), found.recipe, self.system, tables)
        return Outcome(found, facts, made, cautions)

    def search(self, workspace: Workspace, more: Needs = frozenset()) -> Search:
        needs = more.union(*(step.needs for each in self.chains for step in each.steps))
        settle = self.settled if self.cokriging else None
        problem = replace(self.problem, workspace=workspace)
        return Search(problem, needs, self.translation, self.images or None, settle)

    def _stored(self, workspace: Workspace, recipe: Recipe) -> Certified:
        chosen = self.periodized if recipe.images else self
        found, observed = chosen.search(workspace).certify(recipe), chosen.cokriging
        return observed.certify(chosen.problem, found, None) if observed else found

    def _cheapest(self, workspace: Workspace) -> Certified:
        def by_methods_with(more: Needs) -> Certified:
            found = search.cheapest(self._readings(workspace, more), label(self.names))
            chosen = self.periodized if found.recipe.images else self
            # A solution keeps its certificate, so what the search has settled costs nothing here.
            return chosen.settled(chosen.search(workspace, more), found)

        if self.cokriging and self.cokriging.keeps_to_lattices(self.problem.system):
            lattices = registry.candidates(self.problem, [Feature.LATTICE])
            if lattices != registry.candidates(self.problem, ()):
                with suppress(Refusal):
                    return by_methods_with(frozenset({Feature.LATTICE}))
        return by_methods_with(frozenset())

    def settled(self, own: Search, found: Certified) -> Certified:
        """On a tighter recipe, if kriging needs one."""
        observed = self.cokriging
        return observed.certify(own.problem, found, own.tightened) if observed else found

    def _readings(self, workspace: Workspace, more: Needs) -> Iterator[Search]:
        """The covariance across a periodic axis: the shorter way round, or else every way."""
        plain = self.search(workspace, more)
        if self.translation:
            plain.require_room(self.system.domain.shape)
            self._require_reachable(self.translation, plain.in_slabs(self.system.domain.shape))
        yield plain
        if not any(self.system.domain.periodic) or all(m.boxed for m in self.system.models):
            return
        with suppress(ModelError):
            summed, observed = self.periodized.system, self.cokriging
            placed = not observed or observed.can_place(summed)
            if placed and self._distance(summed) > ROUNDING:
                yield self.periodized.search(workspace, more)

    def _distance(self, other: Multivariate) -> float:
        """The largest gap between each field's own covariance and that in another system."""
        own = (((j, j), target.covariance) for j, target in enumerate(other.targets))
        return certificate.errors(self.system, own).covariance

    def realizer(self, recipe: Recipe) -> "Realizer":
        if recipe.images and not self.images:
            return self.periodized.realizer(recipe)
        chains, keys = self.prepared(recipe), [streams.stream(self.seed, n) for n in self.names]
        return Realizer(registry.method_of(recipe).sampler(self.problem, recipe, keys), chains)

    @contextmanager
    def in_slabs(self, recipe: Recipe, executor: Executor) -> Iterator[Callable[..., Any]]:
        """As `Method.in_slabs`, with the steps. It takes a realization's number, not its draw."""
        problem = self.under(recipe).problem
        chains, keys = self.prepared(recipe), [streams.stream(self.seed, n) for n in self.names]

        @contextmanager
        def delivered(number: int, unit: Shape) -> Iterator[Any]:
            batch = chains[0].renumber(range(number, number + 1))
            with slabs(batch.draws[0], unit) as (blocks, make):
                yield blocks, partial(_deliver, make, chains, batch)

        with registry.method_of(recipe).in_slabs(problem, recipe, keys, executor) as slabs:
            yield delivered

    def prepared(self, recipe: Recipe) -> list[Chain]:
        if not self.cokriging:
            return list(self.chains)
        (first, *others), own = self.chains, self.cokriging.steps[0]
        solved = replace(own, solved=self.cokriging.solved(self.problem, recipe))
        return [replace(first, steps=[solved if s is own else s for s in first.steps]), *others]

    def _check(self) -> list[str]:
        lacks, cautions = compatibility.lacking(self.system, self.options), []
        for chain in self.chains:
            if found := compatibility.conflict(chain.steps, lacks):
                key, reason = found
                raise Refusal(f"fields.{chain.field.name}.{key}: {reason}, or remove `{key}`.")
            chain.check()
            cautions += compatibility.cautions(chain.steps, self.system)
        return cautions

    def _require_reachable(self, translated: Translation, in_slabs: bool) -> None:
        """Refuse laws whose variance cannot be delivered, and correlations that they rule out.

        In slabs, the second is left to the certificate.
        """
        names, tolerance = self.names, self.options.aim
        for j, name in enumerate(names):
            mapping = translated.mapping(j, j)
            if mapping and not mapping.uncertainty <= tolerance:
                raise Refusal(
                    f"fields.{name}.marginal: a share of {mapping.uncertainty:.2g} of its "
                    "variance lies in values too rare to deliver, and method.tolerance is "
                    f"{tolerance:g}. Give it lighter tails, or raise the tolerance."
                )
        if found := not in_slabs and translated.out_of_reach(tolerance):
            (j, k), wanted, limit = found
            key = f"fields.{names[j if translated.laws[j] else k]}.marginal"
            which = f"the laws of {names[k]} and {names[j]}" if j > k else "two values of this law"
            raise Refusal(
                f"{key}: the model has a correlation of {wanted:.4g}, and {which} cannot have one "
                f"{'below' if wanted < limit else 'above'} {limit:.4g}. Weaken the correlation, "
                "or choose a less skewed law: for a lognormal, a lower variance."
            )


@dataclass(frozen=True)
class Realizer:
    """Makes the fields of a simulation, and holds no more than that needs. Threads may share it."""

    sampler: Sampler
    chains: Sequence[Chain]

    def realize(self, numbers: range) -> dict[str, Array]:
        batch = self.chains[0].renumber(numbers)
        made = self.sampler.realize(batch.draws[0], batch.draws[-1] + 1)
        if len(made[0]) < len(numbers):
            made = [each[np.subtract(batch.draws, batch.draws[0])] for each in made]
        apply_together(self.chains, made, batch)
        return {chain.field.name: block for chain, block in zip(self.chains, made, strict=True)}


def footprint(
    chains: Sequence[Chain],
    recipe: Recipe,
    system: Multivariate | None = None,
    tables: memory_budget.MemoryBudget | None = None,
) -> Footprint:
    """`tables` is what the models reserved. Nothing here builds a model."""
    field, tables = chains[0].field, tables or memory_budget.MemoryBudget()
    scores = any(chain.law for chain in chains)
    known = (system.mirrored, bool(system.on_modes)) if system else (False, False)
    outline = Outline(field.domain, field.dtype, len(chains), scores, *known)
    made = gaussian = registry.method_of(recipe).footprint(outline, recipe)
    for step in (step for chain in chains for step in chain.steps):
        made = step.footprint(made)
    return replace(made, preparing=max(tables.peak - gaussian.kept, tables.kept + made.preparing))


def label(names: Sequence[str]) -> str:
    return ", ".join(f"fields.{name}" for name in names)


def increments_cautions(
    names: Sequence[str], error: float, tolerance: float | None, stored: bool
) -> list[str]:
    """What to say of increments that miss the tolerance, in a recipe that is used all the same."""
    if error <= (allowed := certificate.INCREMENT_ALLOWANCE * (tolerance or DEFAULT_TOLERANCE)):
        return []
    cause = "No recipe comes nearer for this model on this grid."
    if not tolerance:
        cause = 'Set method.weights = "auto", or a method.tolerance, to have it enforced.'
    elif stored:
        cause = (
            "The store keeps the recipe that it was begun with. To build it with the best one, run "
            "its config with --overwrite (overwrite=True), or into a new store. In a catalog, "
            "change its seed or delete its version."
        )
    return [
        f"{label(names)}: increment_error is {error:.3g}, above {allowed:g}, so the variance of "
        f"some differences between values is off by that share. {cause}"
    ]


def _deliver(
    make: Callable[[Box], list[Array]], chains: Sequence[Chain], batch: Batch, rows: Box
) -> dict[str, Array]:
    blocks, starts = make(rows), [*(part.start for part in rows), 0]
    for piece in boxes(whole(shape := blocks[0].shape), block_shape(shape, _PIECE_POINTS)):
        window = (slice(p.start + at, p.stop + at) for p, at in zip(piece, starts, strict=True))
        pieces = [block[None, *piece] for block in blocks]
        apply_together(chains, pieces, batch._replace(window=tuple(window)))
    return {chain.field.name: block for chain, block in zip(chains, blocks, strict=True)}
