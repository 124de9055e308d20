"""Conditional simulation: the steps that make a field honour observations."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from fieldmill_engine.features import EVERYTHING, Feature
from fieldmill_engine.numerics import streams
from fieldmill_engine.numerics.arrays import Array
from fieldmill_engine.numerics.memory_budget import MIB, Footprint
from fieldmill_engine.steps.base import Batch, Step
from fieldmill_engine.steps.conditioning import observations, places, solution
from fieldmill_engine.steps.conditioning.drift import Drift


@dataclass(kw_only=True, eq=False)
class Conditioning(Step):
    """Each of the fields that are made together has one, even if only the others have data."""

    key = "observations"
    name = "conditioning"
    pointwise = False
    needs: ClassVar = dict.fromkeys(
        (Feature.REAL, Feature.GAUSSIAN, Feature.LINEAR, Feature.STATIONARY), ""
    )

    columns: Mapping[str, Array]
    """A coordinate for each axis, `value` and `error_variance`; and perhaps `lower` and `upper`,
    which are equal where there is a value, and `support_x` and so on. Empty if there are none.
    """
    drift: Drift
    later: Sequence[Step]
    seed: int
    identity: str
    """The same for the same field of the same definition."""
    intervals: Sequence[observations.Intervals] = ()
    solved: solution.Solution | None = None
    """That of all the fields. The first field's step holds it, and conditions them all."""

    @property
    def keeps(self) -> frozenset[Feature]:  # type: ignore[override]
        lost = {Feature.COVARIANCE, Feature.SLABS}
        varies = self.drift.maps or self.drift.kriging == "universal"
        return EVERYTHING - lost - ({Feature.NO_DIVERGENCE} if varies else set())

    @property
    def promises(self) -> Mapping[Feature, str]:  # type: ignore[override]
        cause = "{name} gives one value for several Gaussian ones, so data do not fix the field"
        return {Feature.ONE_TO_ONE: f"{cause}. Remove `observations`"} if self.columns else {}

    @cached_property
    def observations(self) -> observations.Observations:
        return observations.placed(self.field, self.columns, self.later, self.intervals, self.drift)

    @property
    def stream(self) -> Array:
        """No field's name has a slash, so this stream is no field's."""
        return streams.stream(self.seed, f"{self.field.name}/observations")

    def apply(self, block: Array, batch: Batch) -> None:
        stream = self.stream
        for row, (draw, sign) in enumerate(zip(batch.draws, batch.signs, strict=True)):
            if self.solved:
                self.solved.condition([each[row] for each in batch.blocks], stream, draw, sign)

    def footprint(self, made: Footprint) -> Footprint:
        if not self.solved:
            return made
        kept, peak = self.solved.reserved.kept, self.solved.reserved.peak
        if not self.field.domain.regular:  # The method's map, in double precision.
            kept, peak = kept + 2 * made.kept, peak + 2 * made.kept + made.preparing
        preparing = max(made.preparing, peak + made.preparing // 3) - kept
        return Footprint(made.kept + kept, preparing, made.working)

    @property
    def libraries(self) -> Mapping[str, int]:
        return {"kriging": 30 * MIB}

    def describe(self) -> list[tuple[str, str]]:
        given, domain = self.observations, self.field.domain
        if not (count := len(data := given.data)):
            return [("observations", "those of the fields that it is tied to")]
        boxes, beyond = data.counts > 1, data.means @ places.outside(domain, data.places).any(1) > 0
        on_nodes, outside = (data.on_nodes & ~boxes).sum(), (beyond & ~boxes).sum()
        between = count - on_nodes - outside - boxes.sum()
        text = f"{count:,}: {on_nodes:,} on grid points, {between:,} between"
        for number, what in (
            (outside, ", {:,} outside the grid"),
            (boxes.sum(), ", {:,} over boxes"),
            (data.bounded.sum(), "; {:,} of them only bounded"),
            (given.repeated, "; {:,} more repeat them"),
        ):
            text += what.format(number) * bool(number)
        rows = [("observations", text)]
        if terms := self.drift.names:
            rows.append(("kriging", f"{self.drift.kriging}, with unknown: {', '.join(terms)}"))
        return rows


@dataclass(kw_only=True, eq=False)
class ExactValues(Step):
    """Last of all, takes the rounding off exact observations and bounds on nodes."""

    key = "observations"
    pointwise = False

    conditioning: Conditioning

    def apply(self, block: Array, batch: Batch) -> None:
        nodes, lower, upper = self._exact
        index, values = np.unravel_index(nodes, block.shape[1:]), np.moveaxis(block, 0, -1)
        values[index] = np.clip(values[index], lower[:, None], upper[:, None])

    @cached_property
    def _exact(self) -> tuple[Array, Array, Array]:
        return self.conditioning.observations.exact
