"""The pointwise stages between a Gaussian field of zero mean and the values delivered."""

import math
import warnings
from collections.abc import Callable
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from fieldmill.config.spec import Spec
from fieldmill.config.value_spec import LOGNORMAL, MarginalSpec
from fieldmill.errors import ConfigError
from fieldmill.realizing import fields, trends
from fieldmill.realizing.fields import Group
from fieldmill.realizing.trends import Window
from fieldmill_engine.covariance import laws
from fieldmill_engine.covariance.laws import Law
from fieldmill_engine.covariance.target import Multivariate
from fieldmill_engine.covariance.translation import Translation
from fieldmill_engine.errors import ModelError
from fieldmill_engine.numerics.arrays import Array

_PIECE = 2**14  # Values that pass through a function at a time, in float64.


class Values:
    """Of one field. Arrays end in the dimensions of a window of the grid. Threads may share it."""

    def __init__(self, spec: Spec, name: str, variance: float | None) -> None:
        self._spec, self._name, self._field, self._given = spec, name, spec.fields[name], variance
        self._steps = self._field.steps
        self._last: tuple[Window, Array] | None = None

    @property
    def mean(self) -> float | None:
        """The mean of the values delivered, if it is the same everywhere."""
        field = self._field
        if field.trend or field.observations:
            return None
        return self.moments(field.mean)[0] if self._steps else field.mean

    def moments(self, mean: float) -> tuple[float, float]:
        """The mean and variance delivered where `mean` and the trend add up to this."""
        if step := self._steps.get("facies"):
            codes, shares = np.array(step.values), step.proportions
            centre = float(np.average(codes, weights=shares))
            return centre, float(np.average((codes - centre) ** 2, weights=shares))
        if "exp" in self._steps:
            with np.errstate(over="ignore"):
                centre = np.exp(mean + self.variance / 2)
                return float(centre), float(centre * centre * np.expm1(self.variance))
        return mean, self.variance

    @property
    def obstacle(self) -> str | None:
        """Why the values do not tell the Gaussian field, if they do not."""
        for name in self._steps.keys() - {"exp"}:
            return f"the {name} transform gives one value for several Gaussian ones"
        if self.law and self.law.tied:
            return "an empirical law gives its least, greatest and repeated values more than once"
        return None

    @cached_property
    def law(self) -> Law | None:
        marginal = self._field.marginal
        if marginal is None:
            return None
        try:
            return _law(marginal, self._field.mean, self.variance)
        except ModelError as error:
            shapes = "".join(f", {key} = {value:g}" for key, value in marginal.shapes.items())
            key = f"fields.{self._name}.marginal"
            raise ConfigError(f"{key} = {marginal.name}{shapes}: {error}.") from None

    def deliver(self, block: Array, window: Window = ()) -> Array:
        """Turn Gaussian values into those delivered, in place."""
        if self.law:
            _apply(self.law.values, block)
        if step := self._steps.get("zinn_harvey"):
            size = math.sqrt(self.variance)
            signed = size if step.connect == "high" else -size
            _apply(lambda piece: signed * laws.zinn_harvey(piece / size), block)
        if step := self._steps.get("facies"):
            size = math.sqrt(self.variance)
            shares, codes = np.array(step.proportions), np.array(step.values)
            _apply(lambda piece: laws.facies(piece / size, shares, codes), block)
            return block
        if self._field.trend:
            block += self._offset(window)
        elif self._field.mean and not self.law:
            block += self._field.mean
        return np.exp(block, out=block) if "exp" in self._steps else block

    def from_gaussian(self, gaussian: Array, window: Window = ()) -> Array:
        return self.deliver(np.array(gaussian, np.result_type(gaussian, float)), window)

    def to_gaussian(self, delivered: Array, window: Window = ()) -> Array:
        """The inverse of `from_gaussian`, where there is no `obstacle`. It is always finite."""
        values = np.array(delivered, np.result_type(delivered, float))
        if "exp" in self._steps:
            values = np.log(np.maximum(values, np.finfo(float).tiny))
        values = values - self._offset(window)
        return self.law.scores(values) if self.law else values

    def _offset(self, window: Window) -> Array:
        """The trend, and the mean unless the law holds it."""
        last = self._last
        if last is None or last[0] != window:
            mean = 0.0 if self.law else self._field.mean
            last = self._last = window, trends.on_window(self._spec, self._name, window) + mean
        return last[1]

    @cached_property
    def variance(self) -> float:
        """That of the field's model."""
        if self._given is not None:
            return self._given
        names = next(group for group in fields.groups(self._spec) if self._name in group)
        return fields.system_of(self._spec, names).variances[names.index(self._name)]


def of(spec: Spec, name: str, variance: float | None = None) -> Values:
    """`variance` is that of the field's model. It saves building the model again."""
    return Values(spec, name, variance)


def translation(spec: Spec, names: Group, system: Multivariate) -> Translation | None:
    """For a group in which a field has a marginal. `system` is `fields.system_of` it."""
    found = [of(spec, *each).law for each in zip(names, system.variances, strict=True)]
    return Translation(system, tuple(found)) if any(found) else None


def gaussian_system(spec: Spec, names: Group) -> Multivariate:
    """What the weights are made from. Under a marginal, the Gaussian field has variance 1."""
    system = fields.system_of(spec, names)
    translated = translation(spec, names, system)
    return translated.gaussian if translated else system


@lru_cache(32)
def _law(marginal: MarginalSpec, mean: float, variance: float) -> Law:
    if marginal.name == LOGNORMAL:
        if math.sqrt(variance) > 1e6 * mean:
            raise ModelError(
                "its standard deviation is over a million times the mean. Set `variance`"
            )
        return laws.Lognormal(mean, variance)
    return _unmoved(marginal).moved(mean, variance)


@lru_cache(32)
def _unmoved(marginal: MarginalSpec) -> laws.Tabulated:
    if marginal.file:
        return laws.Tabulated.of_sample(marginal.file.arrays["values"])
    from scipy import stats  # Slow to import.

    # SciPy warns of inexact tails. What they cost is measured, and is in the certificate.
    with warnings.catch_warnings(action="ignore"):
        return laws.Tabulated.of_distribution(getattr(stats, marginal.name)(**marginal.shapes))


def _apply(function: Callable[[Array], Array], block: Array) -> None:
    flags: Any = ("external_loop", "buffered", "zerosize_ok")
    pieces: Any
    with np.nditer(
        [block], flags, [["readwrite"]], [float], casting="same_kind", buffersize=_PIECE
    ) as pieces:
        for piece in pieces:
            piece[...] = function(piece)
