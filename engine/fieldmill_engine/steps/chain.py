"""A field's steps in their order, and what they say together."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from fieldmill_engine.covariance.laws import Law
from fieldmill_engine.domains.base import Window
from fieldmill_engine.errors import Refusal
from fieldmill_engine.features import Feature
from fieldmill_engine.methods.base import DEFAULT_TOLERANCE
from fieldmill_engine.numerics.arrays import Array
from fieldmill_engine.steps.anchor import Anchor
from fieldmill_engine.steps.antithetic import Antithetic
from fieldmill_engine.steps.base import Batch, Field, Step
from fieldmill_engine.steps.conditioning.step import Conditioning, ExactValues
from fieldmill_engine.steps.exact_deviation import ExactDeviation
from fieldmill_engine.steps.marginal import Marginal
from fieldmill_engine.steps.mean import Mean
from fieldmill_engine.steps.transforms import Transform

_FLOAT32_RANGE = (1e-25, 1e25)  # Leaves room for the sums and small modes of a transform.


@dataclass(frozen=True)
class Chain:
    """From a Gaussian field of zero mean to the values delivered."""

    field: Field
    steps: Sequence[Step]

    @classmethod
    def of(
        cls,
        field: Field,
        marginal: Marginal | None,
        transforms: Sequence[Transform],
        conditioning: Callable[..., Conditioning] | None,
        antithetic: bool,
        anchored: bool = False,
        amplitudes: Sequence[Step] = (),
    ) -> Self:
        """`conditioning` is called with the `later` steps."""
        centred = next(
            (n for n, each in enumerate(transforms) if not each.centred), len(transforms)
        )
        steps: list[Step] = [*filter(None, [marginal]), *transforms[:centred]]
        steps += amplitudes
        if field.trend or all(Feature.CONTINUOUS in step.keeps for step in steps):
            steps.append(Mean(field=field, constant=0.0 if marginal else field.mean))
        steps += transforms[centred:]
        if conditioning:
            first = conditioning(later=steps)
            steps = [first, *steps, ExactValues(field=field, conditioning=first)]
        steps = [Anchor(field=field), *steps] if anchored else steps
        return cls(field, [Antithetic(field=field), *steps] if antithetic else steps)

    def keeps(self, feature: Feature) -> bool:
        return all(feature in step.keeps for step in self.steps)

    @property
    def law(self) -> Law | None:
        return next((step.law for step in self.steps if step.law), None)

    @property
    def transforms(self) -> list[Transform]:
        return [step for step in self.steps if isinstance(step, Transform)]

    @property
    def conditioning(self) -> Conditioning | None:
        return next((step for step in self.steps if isinstance(step, Conditioning)), None)

    @property
    def scaling(self) -> ExactDeviation | None:
        return next((step for step in self.steps if isinstance(step, ExactDeviation)), None)

    @property
    def anchored(self) -> bool:
        return any(isinstance(step, Anchor) for step in self.steps)

    @property
    def obstacle(self) -> str | None:
        """Why the values do not tell the Gaussian field, if they do not."""
        return next((step.obstacle for step in self.steps if step.obstacle), None)

    @property
    def mean(self) -> float | None:
        """Of the values delivered, if it is the same everywhere and known."""
        if self.field.trend:
            return None
        if self.keeps(Feature.COVARIANCE):  # Then no model need be built.
            return self.field.mean
        return None if self.conditioning or not (found := self._moments()) else found[0]

    def trend(self, window: Window) -> Array:
        return self.field.trend.on_window(window) if self.field.trend else np.zeros(())

    def renumber(self, numbers: range) -> Batch:
        batch = Batch(numbers, [1] * len(numbers))
        for step in self.steps:
            batch = step.renumber(batch)
        return batch

    def apply(self, block: Array, batch: Batch) -> None:
        for step in self.steps:
            step.apply(block, batch)

    def from_gaussian(self, gaussian: Array, window: Window = ()) -> Array:
        """The pointwise steps alone, in double precision."""
        values = np.array(gaussian, np.result_type(gaussian, float))
        for step in (step for step in self.steps if step.pointwise):
            step.apply(values, Batch(window=window))
        return values

    def to_gaussian(self, delivered: Array, window: Window = ()) -> Array:
        """The inverse of `from_gaussian`, where there is no `obstacle`."""
        values = np.array(delivered, np.result_type(delivered, float))
        for step in (step for step in reversed(self.steps) if step.pointwise):
            values = step.invert(values, window)
        return values

    def check(self) -> None:
        """The certificate is for exact arithmetic: refuse values that their dtype would spoil."""
        field, variance, fix = self.field, self.field.variance, self.field.more_digits
        # Rounding to multiples of `ulp` adds a variance of ulp²/12.
        size = max(*np.abs(field.means), any(step.relative for step in self.steps))
        if math.ulp(size) * 2 ** (29 * field.single) > math.sqrt(12 * DEFAULT_TOLERANCE * variance):
            cause = f"{field.dtype} has too few digits for a variance of {variance:g}"
            raise Refusal(f"{field.stated_mean}: {cause} beside this mean. {fix}.")
        if field.single and not _FLOAT32_RANGE[0] < math.sqrt(variance) < _FLOAT32_RANGE[1]:
            given = f"fields.{field.name}.variance = {variance:g}"
            raise Refusal(f"{given}: beyond {field.dtype}'s range. {fix}.")
        for step in self.steps:
            step.check()

    def describe(self) -> list[tuple[str, str]]:
        rows = [row for step in self.steps if step.pointwise for row in step.describe()]
        if text := " then ".join(step.name for step in self.transforms):
            if not self.field.trend and (moments := self._moments()):
                text += ", giving mean {:.6g} and variance {:.6g}".format(*moments)
            rows.append(
                ("transform", f"{text}; variance and error above are of the Gaussian field")
            )
        return rows + [row for step in self.steps if not step.pointwise for row in step.describe()]

    def _moments(self) -> tuple[float, float] | None:
        if self.field.variance_varies and self.transforms:
            return None
        found: tuple[float, float] | None = self.field.mean, self.field.variance
        for step in self.transforms:
            found = None if self.anchored else found and step.moments(*found)
        return found


def apply_together(chains: Sequence[Chain], blocks: Sequence[Array], batch: Batch) -> None:
    """A step at a time for all. Chains begin alike, so conditioning finds every field ready."""
    batch = batch._replace(blocks=blocks)
    for steps in itertools.zip_longest(*(chain.steps for chain in chains)):
        for step, block in zip(steps, blocks, strict=True):
            if step:
                step.apply(block, batch)
