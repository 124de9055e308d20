"""Fields whose numbers are drawn for each realization. One recipe serves every draw."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from fieldmill_engine.assembly.simulation import Outcome, Simulation, label
from fieldmill_engine.errors import ModelError, Refusal
from fieldmill_engine.methods import common
from fieldmill_engine.methods.base import Recipe, Workspace
from fieldmill_engine.methods.search import round_up
from fieldmill_engine.numerics import memory_budget
from fieldmill_engine.numerics.arrays import Array
from fieldmill_engine.numerics.memory_budget import Footprint

Numbers = Sequence[float]


@dataclass(frozen=True)
class Drawn:
    at: Callable[[Numbers], Simulation]
    numbers_of: Callable[[range], Iterable[Numbers]]
    """Those of each realization."""
    ends: Sequence[Numbers]
    """For each number, the values at which a recipe is sought."""
    across: Sequence[Numbers]
    """And those at which it is certified."""

    def certify(self, workspace: Workspace, recipe: Recipe | None = None) -> Outcome:
        """The errors are the largest over every combination of the values `across`."""
        if recipe:
            return self._worst(workspace, recipe, itertools.product(*self.across))
        corners, tried = [*itertools.product(*self.ends)], list[Outcome]()
        options = self.at(corners[0]).options
        for each in self._recipes(workspace, corners):
            with suppress(ModelError):
                found = self._worst(workspace, each, corners)
                if found.found.excess(options.aim) <= 1 or not options.tolerance:
                    found = self.certify(workspace, each)
                if found.found.excess(options.aim) <= 1 or not options.tolerance:
                    return found
                tried.append(found)
        best = min((each.found.excess(options.aim) for each in tried), default=None)
        fix = f", or raise method.tolerance to {round_up(best * options.aim)}" if best else ""
        raise Refusal(
            f"{label(self.at(corners[0]).names)}: no one recipe is within method.tolerance = "
            f"{options.aim:g} for all the draws. Narrow their range{fix}."
        )

    def realizer(self, recipe: Recipe) -> "Realizer":
        return Realizer(self, recipe)

    def _recipes(self, workspace: Workspace, corners: Sequence[Numbers]) -> Iterator[Recipe]:
        """Recipes for long scales suit one length each, so a plain lattice is tried before them."""
        simulations = [self.at(each) for each in corners]
        domain, options = simulations[0].system.domain, simulations[0].options
        own = [_apart(each, workspace).found.recipe for each in simulations]
        if domain.regular and options.weights == "auto" and not common.are_alike(own):
            plain = replace(options, weights="embedding")
            with suppress(Refusal, ModelError):
                found = (_apart(replace(each, options=plain), workspace) for each in simulations)
                yield from common.shared([each.found.recipe for each in found], domain)
        yield from common.shared(own, domain, not options.lattice)

    def _worst(self, workspace: Workspace, recipe: Recipe, points: Iterable[Numbers]) -> Outcome:
        each = [_apart(self.at(numbers), workspace, recipe) for numbers in points]
        found = replace(
            each[0].found,
            error=max(one.found.error for one in each),
            increment_error=max(one.found.increment_error for one in each),
        )
        facts = [
            {key: max(own.get(key, 0) for own in rows) for row in rows for key in row}
            for rows in zip(*(one.facts for one in each), strict=True)
        ]
        # Every realization prepares its own weights.
        kept, preparing, working = np.max(
            [[*vars(one.footprint).values()] for one in each], axis=0
        ).tolist()
        made = Footprint(0, 0, kept + max(preparing, working))
        return Outcome(found, facts, made, next((one.cautions for one in each if one.cautions), []))


def _apart(simulation: Simulation, workspace: Workspace, recipe: Recipe | None = None) -> Outcome:
    with memory_budget.opened():  # The tables of one draw are gone before the next.
        return simulation.certify(workspace, recipe)


@dataclass(frozen=True)
class Realizer:
    drawn: Drawn
    recipe: Recipe

    def realize(self, numbers: range) -> dict[str, Array]:
        parts, first = [], numbers.start
        for values, run in itertools.groupby(self.drawn.numbers_of(numbers)):
            own, made = range(first, first + len([*run])), self.drawn.at(values)
            parts.append(made.realizer(self.recipe).realize(own))
            first = own.stop
        return {name: np.concatenate([each[name] for each in parts]) for name in parts[0]}
