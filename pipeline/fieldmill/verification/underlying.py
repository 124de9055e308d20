"""From a field's delivered values back to a stationary Gaussian field of variance 1."""

import math
from collections.abc import Mapping
from functools import cached_property

import numpy as np
from scipy import special

from fieldmill.building import covariances, simulations
from fieldmill.verification.conditioned import Conditioned
from fieldmill.verification.geometry import Geometry
from fieldmill.verification.scaled import Scaled
from fieldmill.verification.subject import Subject
from fieldmill.verification.varying import VARIES
from fieldmill_engine.numerics.arrays import Array
from fieldmill_engine.steps.amplitude import Amplitude
from fieldmill_engine.steps.conditioning.data import MOST_DIRECT

# Of σ. They cover the transforms, FINUFFT's included, and the first also the tables of a law.
_SINGLE_ROUNDING, _DOUBLE_ROUNDING = 1e-5, 1e-7
_MODEL_VALUES = 2**21


class Underlying:
    """Of one field, on the window of a geometry."""

    def __init__(self, subject: Subject, name: str, geometry: Geometry) -> None:
        self._subject, self.chain, self._geometry = subject, subject.job.chain(name), geometry
        self.deviation = 1.0 if self.chain.law else math.sqrt(self.chain.field.variance)
        self.blind = _blindness(subject, name) if name in subject.conditioned else ""
        self.blind = VARIES if subject.varies(name) else self.blind
        """If set, why nothing is known of the values' distribution."""
        self.obstacle = self.blind or self.chain.obstacle
        """If set, why the Gaussian field cannot be had."""
        step = self.chain.scaling
        self._scaled = Scaled(subject, name, step, geometry) if step else None
        self._trend = np.abs(self.chain.trend(geometry.window))
        self._squared_rounding, self._count = 0.0, 0

    @property
    def rounding(self) -> float:
        """The root mean square by which what `restore` has returned may be off."""
        synthesis = (
            _SINGLE_ROUNDING if self.chain.field.single or self.chain.law else _DOUBLE_ROUNDING
        )
        return synthesis + math.sqrt(self._squared_rounding / max(self._count, 1))

    def restore(self, block: Array) -> Array:
        """Any conditioning is still in it: see `stationary`."""
        gaussian, rounding = self._scores(block) if self.chain.law else self._shifted(block)
        self._squared_rounding += (rounding / self.deviation) ** 2 * len(block)
        self._count += len(block)
        return gaussian / self.deviation

    def unscaled(self, restored: Array, numbers: range) -> Array:
        return restored / self._scaled.factors(numbers) if self._scaled else restored

    def model_values(self) -> Array:
        """Values as the model delivers them, from evenly spaced quantiles of the Gaussian field."""
        shape, is_complex = self._geometry.shape, self.chain.field.domain.complex
        shape = (max(_MODEL_VALUES // math.prod(shape), 1), *shape)
        scores = special.ndtri((np.arange(math.prod(shape)) + 0.5) / math.prod(shape))
        scores = np.random.default_rng(0).permutation(scores).reshape(shape)
        mean, variance = np.zeros(()), np.array(self.deviation**2 / (2 if is_complex else 1))
        if self.conditioned:
            mean, share = self.conditioned.moments(self.chain.field.name, len(scores))
            mean, variance = self.deviation * mean, variance * share
        gaussian = mean + np.sqrt(np.maximum(variance, 0)) * scores
        return self.chain.from_gaussian(gaussian, self._geometry.window)

    @cached_property
    def conditioned(self) -> Conditioned | None:
        if self.blind or self.chain.field.name not in self._subject.conditioned:
            return None
        return Conditioned(self._subject, self.chain.field.name, self._geometry)

    def _shifted(self, block: Array) -> tuple[Array, float]:
        gaussian = self.chain.to_gaussian(block, self._geometry.window)
        mean, steps = self.chain.field.mean, len(self.chain.transforms)
        offset = abs(mean) + self._trend.max() + steps
        for step in (step for step in self.chain.steps if isinstance(step, Amplitude)):
            offset *= math.sqrt(np.mean(step.factors(self._geometry.window) ** -2.0))
        largest = np.abs(gaussian).max() + offset
        return gaussian, float(np.finfo(block.dtype).eps * largest)

    def _scores(self, block: Array) -> tuple[Array, float]:
        """Near a law's bound, one stored number stands for a range of scores: take its median."""
        step = 2 * np.finfo(block.dtype).eps * (np.abs(block.astype(float)) + self._trend)
        low, high = (
            self.chain.to_gaussian(block + s, self._geometry.window) for s in (-step, step)
        )
        scores = (low + high) / 2
        wide = high - low > 0.01
        sign = np.where(scores[wide] > 0, -1, 1)  # Only the lower tail keeps its digits.
        share = (special.ndtr(sign * low[wide]) + special.ndtr(sign * high[wide])) / 2
        scores[wide] = sign * special.ndtri(share)
        return scores, float(np.sqrt((np.minimum(high - scores, scores - low) ** 2).mean()))


def stationary(
    under: Mapping[str, Underlying], blocks: Mapping[str, Array], numbers: range
) -> dict[str, Array]:
    """Of the fields that have no obstacle. Those that were conditioned together are freed so."""
    found = {name: each.restore(blocks[name]) for name, each in under.items() if not each.obstacle}
    found = {name: under[name].unscaled(values, numbers) for name, values in found.items()}
    left = dict(found)
    while left:
        if conditioned := under[name := next(iter(left))].conditioned:
            found |= conditioned.restore(left, numbers)
        left = {n: left[n] for n in left if n not in (conditioned.names if conditioned else [name])}
    return found


def _blindness(subject: Subject, name: str) -> str:
    if subject.unknown:
        return subject.unknown
    spec = subject.job.spec
    count = simulations.count_observations(spec, covariances.group_of(spec, name))
    return f"dense kriging is not done on over {MOST_DIRECT:,} observations" * (count > MOST_DIRECT)
