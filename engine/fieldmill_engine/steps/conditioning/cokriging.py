"""The conditioning of all the fields of a simulation at once, and its certificate."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fieldmill_engine.covariance.target import Multivariate
from fieldmill_engine.errors import Refusal
from fieldmill_engine.methods.base import Certified, Problem, Recipe
from fieldmill_engine.methods.search import round_up
from fieldmill_engine.steps.conditioning import anywhere, places, solution
from fieldmill_engine.steps.conditioning.data import MOST_DIRECT, Data, too_far
from fieldmill_engine.steps.conditioning.dense_kriging import Unresolved
from fieldmill_engine.steps.conditioning.solution import Solution
from fieldmill_engine.steps.conditioning.step import Conditioning

KRIGING_ALLOWANCE = 10
"""How many times the tolerance `kriging_error` may be. Many observations add up their errors."""

Tighten = Callable[[Certified, float], Certified]


@dataclass(frozen=True)
class Cokriging:
    """One field alone is the common case of it."""

    steps: Sequence[Conditioning]

    @cached_property
    def data(self) -> Data:
        parts = [step.observations.data for step in self.steps]
        return Data.joined([replace(each, fields=each.fields + j) for j, each in enumerate(parts)])

    def can_place(self, system: Multivariate) -> bool:
        """Whether the system has a formula for its covariance wherever the observations need it."""
        formulas = (anywhere.has_formula(each, system.domain.ndim) for each in system.targets)
        return bool(self.data.on_nodes.all()) or all(formulas)

    def keeps_to_lattices(self, system: Multivariate) -> bool:
        """Whether the first release took these data. It made them on a lattice, so that stays."""
        data, domain = self.data, system.domain
        if len(self.steps) > 1 or not domain.regular or system.singular or len(data) > MOST_DIRECT:
            return False
        plain = data.are_points and not (data.bounded.any() or data.drift.shape[1])
        return plain and self.can_place(system) and not places.outside(domain, data.places).any()

    def solved(self, problem: Problem, recipe: Recipe) -> Solution:
        drifts = [step.drift for step in self.steps]
        identity = f"{self.steps[0].identity} {problem.options.dtype}"
        return solution.solved(identity, problem, recipe, self.data, drifts)

    def certify(self, problem: Problem, found: Certified, tighten: Tighten | None) -> Certified:
        """Kriging can magnify a method's error, so tighten the recipe until its own is small."""
        key, tolerance = self.data.keys[0], problem.options.aim
        best, error, cause = found, math.inf, ("", "")
        for share in (1, 1e-2, 1e-5, 1e-9) if tighten else (1,):
            if tighten and share < 1:
                closer = tighten(found, share * tolerance)
                if closer.obstacle == "memory":
                    break
                if closer.recipe == found.recipe or closer.excess(tolerance) > max(
                    found.excess(tolerance), 1
                ):
                    continue
                found = closer
            try:
                gap = self.solved(problem, found.recipe).error
            except Unresolved as unresolved:
                cause = unresolved.args
                continue
            if not gap <= error / 2:  # What is left is not the recipe's doing.
                break
            best, error = found, gap
            if error <= KRIGING_ALLOWANCE * tolerance:
                break
        if math.isinf(error):
            raise Refusal(
                f"{cause[1]} and others contradict each other, or are too close together for so "
                f"smooth a model: {cause[0]}. Give the observations an `error_variance`, or the "
                "field a `nugget`."
            )
        if error > KRIGING_ALLOWANCE * tolerance and problem.options.tolerance and tighten:
            enough = round_up(error / KRIGING_ALLOWANCE)
            raise Refusal(
                f"{key}: the best kriging_error is {error:.3g}, and may be {KRIGING_ALLOWANCE} "
                f"times method.tolerance = {tolerance:g}. Move them onto grid points, give them "
                f"an `error_variance`, or raise method.tolerance to {enough}."
            )
        return best

    def facts(self, solved: Solution) -> dict[str, float]:
        found = {"kriging_error": solved.error}
        if solved.truncated and solved.truncated.sweeps:
            found["gibbs_sweeps"] = solved.truncated.sweeps
        if solved.iterative:
            found["kriging_passes"] = len(solved.schedule.passes)
        return found

    def cautions(self, solved: Solution) -> list[str]:
        if not (far := solved.unrelated).size:
            return []
        first, count = (
            far[np.argmin(self.data.rows[far])],
            f"{len(far):,} of {len(self.data):,} rows",
        )
        return [too_far(self.data.label(first), f"{count} are")]
