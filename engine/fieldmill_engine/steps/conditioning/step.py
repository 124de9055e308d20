"""Conditional simulation: the steps that make a field honour its observations."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from fieldmill_engine.covariance.target import Target
from fieldmill_engine.errors import Refusal
from fieldmill_engine.features import EVERYTHING, Feature
from fieldmill_engine.methods.base import Certified, Problem, Recipe
from fieldmill_engine.methods.search import round_up
from fieldmill_engine.numerics import streams
from fieldmill_engine.numerics.arrays import Array
from fieldmill_engine.numerics.memory_budget import MIB, Footprint
from fieldmill_engine.steps.base import Batch, Step, Tighten
from fieldmill_engine.steps.conditioning import observations, solution
from fieldmill_engine.steps.conditioning.dense_kriging import Unresolved, has_fractional_lags

KRIGING_ALLOWANCE = 10
"""How many times the tolerance `kriging_error` may be. Many observations add up their errors."""


@dataclass(kw_only=True, eq=False)
class Conditioning(Step):
    key = "observations"
    pointwise = False
    needs: ClassVar = dict.fromkeys(
        (Feature.REAL, Feature.GAUSSIAN, Feature.LATTICE, Feature.ALONE, Feature.STATIONARY), ""
    )
    keeps = EVERYTHING - {Feature.COVARIANCE, Feature.SLABS, Feature.NO_DIVERGENCE}
    promises: ClassVar = {
        Feature.ONE_TO_ONE: "{name} gives one value for several Gaussian ones, so data do not fix "
        "the field. Remove `observations`"
    }

    columns: Mapping[str, Array]
    later: Sequence[Step]
    seed: int
    identity: str
    """The same for the same field of the same definition."""
    solved: solution.Solution | None = None

    @cached_property
    def observations(self) -> observations.Observations:
        return observations.placed(self.field, self.columns, self.later)

    def can_place(self, target: Target) -> bool:
        """Whether the target has a covariance where the observations lie."""
        return bool(self.observations.data.on_nodes.all()) or has_fractional_lags(target)

    def prepared(self, problem: Problem, recipe: Recipe) -> Self:
        data = self.observations.data
        if not self.can_place(problem.target):
            raise Refusal(
                f"fields.{self.field.name}.observations: {np.count_nonzero(~data.on_nodes):,} lie "
                "between grid points, where a model that is given by its spectrum has no "
                "covariance. Move them onto grid points, or choose a model with a covariance."
            )
        return replace(self, solved=solution.solved(self.identity, problem, recipe, data))

    def apply(self, block: Array, batch: Batch) -> None:
        assert self.solved
        # No field's name has a slash, so this stream is no field's.
        stream = streams.stream(self.seed, f"{self.field.name}/observations")
        for field, draw, sign in zip(block, batch.draws, batch.signs, strict=True):
            self.solved.condition(field, stream, draw, sign)

    def certify(
        self, problem: Problem, found: Certified, tighten: Tighten | None
    ) -> tuple[Certified, dict[str, float]]:
        """Kriging can magnify a lattice's error, so pad further until its own is small."""
        key, tolerance = f"fields.{self.field.name}.observations", problem.options.aim
        best, error, cause = found, math.inf, ""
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
                solved = self.prepared(problem, found.recipe).solved
                gap = solved.error() if solved else math.inf
            except Unresolved as unresolved:
                cause = str(unresolved)
                continue
            if gap > error / 2:  # What is left is not the lattice's doing.
                break
            best, error = found, gap
            if error <= KRIGING_ALLOWANCE * tolerance:
                break
        if math.isinf(error):
            raise Refusal(
                f"{key}: too close together for so smooth a model: {cause}. "
                "Give the observations an `error_variance`, or the field a `nugget`."
            )
        if error > KRIGING_ALLOWANCE * tolerance and problem.options.tolerance and tighten:
            enough = round_up(error / KRIGING_ALLOWANCE)
            raise Refusal(
                f"{key}: the best kriging_error is {error:.3g}, and may be {KRIGING_ALLOWANCE} "
                f"times method.tolerance = {tolerance:g}. Move them onto grid points, give them "
                f"an `error_variance`, or raise method.tolerance to {enough}."
            )
        return best, {"kriging_error": error}

    def footprint(self, made: Footprint) -> Footprint:
        if not self.solved:
            return made
        kept, peak = self.solved.reserved.kept, self.solved.reserved.peak
        preparing = max(made.preparing, peak + made.preparing // 3) - kept
        return Footprint(made.kept + kept, preparing, made.working)

    @property
    def libraries(self) -> Mapping[str, int]:
        return {"kriging": 30 * MIB}

    def describe(self) -> list[tuple[str, str]]:
        given = self.observations
        count, on_nodes = len(given.delivered), given.data.on_nodes.sum()
        text = f"{count:,}: {on_nodes:,} on grid points, {count - on_nodes:,} between"
        return [
            ("observations", text + f"; {given.repeated:,} more repeat them" * bool(given.repeated))
        ]


@dataclass(kw_only=True, eq=False)
class ExactValues(Step):
    """Last of all, takes the rounding off exact observations on nodes."""

    key = "observations"
    pointwise = False

    conditioning: Conditioning

    def apply(self, block: Array, batch: Batch) -> None:
        index, given = self.conditioning.observations.exact
        np.moveaxis(block, 0, -1)[index] = given[:, None]
