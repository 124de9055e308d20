"""From a field's observations to data on its Gaussian field, placed in grid steps."""

from dataclasses import dataclass

import numpy as np

from fieldmill.config.spec import Spec
from fieldmill.errors import ConfigError
from fieldmill.realizing import trends, values
from fieldmill_engine.covariance import laws
from fieldmill_engine.numerics.arrays import Array
from fieldmill_engine.steps.conditioning.dense_kriging import Data

_ON_NODE = 1e-6  # Of a grid step.
_FURTHEST = 1000  # Standard deviations.
_LARGEST_LOG = 75  # Leaves the values around it room in float32.


@dataclass(frozen=True)
class Observations:
    """Those on nodes come first. The order of the file's rows plays no part."""

    data: Data
    delivered: Array
    repeated: int
    """How many rows only repeated an exact observation."""

    @property
    def exact(self) -> tuple[tuple[Array, ...], Array]:
        """The index of each node that is observed without error, and its value as delivered."""
        kept = self.data.on_nodes & (self.data.error_variances == 0)
        return tuple(self.data.places[kept].astype(np.intp).T), self.delivered[kept]


def of(spec: Spec, name: str, variance: float | None = None) -> Observations:
    """`variance` is that of the field's model. Data that cannot be used is refused."""
    rows = _Rows(spec, name)
    places = rows.places()
    given, errors = rows.columns["value"], rows.columns["error_variance"]
    between = (places != np.rint(places)).any(axis=1)
    order = np.lexsort((given, errors, *places.T[::-1], between))

    earlier, later = order[:-1], order[1:]
    again = (places[earlier] == places[later]).all(axis=1) & (errors[later] == 0)
    for a, b in zip(earlier[again], later[again], strict=True):
        if given[a] != given[b]:
            raise rows.refusal(
                b,
                f"is {given[b]:.10g}, and row {a + 1} has {given[a]:.10g} at the same place. "
                "Remove one, or give them an `error_variance`",
            )
    kept = order[np.r_[True, ~again]]
    gaussian, noise = rows.gaussian(values.of(spec, name, variance))
    return Observations(Data(places[kept], gaussian[kept], noise[kept]), given[kept], again.sum())


class _Rows:
    def __init__(self, spec: Spec, name: str) -> None:
        observations = spec.fields[name].observations
        assert observations
        self._spec, self._name, self.columns = spec, name, observations.file.arrays

    def refusal(self, row: int | np.intp, cause: str) -> ConfigError:
        axes = reversed(self._spec.grid.shape)
        at = ", ".join(f"{axis} = {self.columns[axis][row]:.10g}" for axis in axes)
        key = f"fields.{self._name}.observations"
        return ConfigError(f"{key}: row {row + 1} of the data, at {at}, {cause}.")

    def places(self) -> Array:
        grid, found = self._spec.grid, []
        for axis, n in grid.shape.items():
            origin, step, wraps = grid.origin[axis], grid.spacing[axis], grid.periodic[axis]
            place = (self.columns[axis] - origin) / step
            place = np.where(np.abs(place - np.rint(place)) <= _ON_NODE, np.rint(place), place)
            last = n if wraps else n - 0.5
            outside = (place < -0.5 - _ON_NODE) | (place > last + _ON_NODE)
            if outside.any():
                raise self.refusal(
                    outside.argmax(),
                    f"is outside the grid, whose cells cover {axis} from {origin - step / 2:.10g} "
                    f"to {origin + last * step:.10g} ({outside.sum():,} of {len(place):,} rows "
                    "are). Change grid.origin, grid.spacing or grid.shape, or remove such rows",
                )
            found.append(place % n if wraps else place + 0.0)
        return np.stack(found, axis=1)

    def gaussian(self, stages: values.Values) -> tuple[Array, Array]:
        """The values and error variances of the Gaussian field."""
        field, law = self._spec.fields[self._name], stages.law
        given, errors = self.columns["value"], self.columns["error_variance"]
        if "exp" in field.steps:
            for row in np.flatnonzero(given <= 0):
                fix = "Give values as they are delivered, not their logarithms"
                raise self.refusal(row, f"is {given[row]:.10g}, and exp is above 0. {fix}")
            given = np.log(given)
            for row in np.flatnonzero(np.abs(given) > _LARGEST_LOG):
                raise self.refusal(row, "is too large or small for exp to deliver. Check its units")
        where = {axis: self.columns[axis] for axis in self._spec.grid.shape}
        trend = trends.at_points(self._spec, self._name, where)
        if law is None:
            gaussian = given - trend - field.mean
            far = np.abs(gaussian) / np.sqrt(stages.variance + errors)
            for row in np.flatnonzero(far > _FURTHEST):
                fix = "Check its units, and the field's `mean` and `variance`"
                raise self.refusal(
                    row, f"is {far[row]:.3g} standard deviations off the mean. {fix}"
                )
            return gaussian, errors

        given, (low, high) = given - trend, law.bounds
        slack = 6 * np.sqrt(errors) + 1e-12 * np.abs(given) + 1e-12 * law.variance**0.5
        for row in np.flatnonzero((given < low - slack) | (given > high + slack)):
            raise self.refusal(
                row,
                f"is {self.columns['value'][row]:.10g}, and the marginal's values there run from "
                f"{low + trend[row]:.6g} to {high + trend[row]:.6g}. Change the marginal, its "
                "mean or its variance, or give an `error_variance` that explains the gap",
            )
        scores, noise = law.scores(given), np.zeros(len(given))
        for row in np.flatnonzero(errors):
            scores[row], noise[row] = laws.noisy_score(law, given[row], errors[row])
        return scores, noise
