"""From a field's observations to data on its Gaussian field, placed in grid steps."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fieldmill_engine.domains.grid import Grid, as_grid
from fieldmill_engine.errors import Refusal
from fieldmill_engine.numerics.arrays import Array
from fieldmill_engine.steps.base import Field, Refuse, Step
from fieldmill_engine.steps.conditioning.dense_kriging import Data

_ON_NODE = 1e-6  # Of a grid step.
_FURTHEST = 1000  # Standard deviations.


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


def placed(field: Field, columns: Mapping[str, Array], later: Sequence[Step]) -> Observations:
    """`later` are the steps between the Gaussian field and the values that were observed."""

    def refuse(row: Any, cause: str) -> Refusal:
        at = ", ".join(f"{axis} = {columns[axis][row]:.10g}" for axis in field.domain.axes[::-1])
        key = f"fields.{field.name}.observations"
        return Refusal(f"{key}: row {row + 1} of the data, at {at}, {cause}.")

    places = _places(as_grid(field.domain), columns, refuse)
    given, errors = columns["value"], columns["error_variance"]
    between = (places != np.rint(places)).any(axis=1)
    order = np.lexsort((given, errors, *places.T[::-1], between))

    earlier, after = order[:-1], order[1:]
    again = (places[earlier] == places[after]).all(axis=1) & (errors[after] == 0)
    for a, b in zip(earlier[again], after[again], strict=True):
        if given[a] != given[b]:
            cause = f"is {given[b]:.10g}, and row {a + 1} has {given[a]:.10g} at the same place"
            raise refuse(b, f"{cause}. Remove one, or give them an `error_variance`")
    kept, gaussian = order[np.r_[True, ~again]], given
    for step in reversed(later):
        gaussian, errors = step.invert_data(gaussian, errors, columns, refuse)
    far = np.abs(gaussian) / np.sqrt(field.variance + errors)
    for row in np.flatnonzero(far > _FURTHEST) if not any(step.law for step in later) else ():
        fix = "Check its units, and the field's `mean` and `variance`"
        raise refuse(row, f"is {far[row]:.3g} standard deviations off the mean. {fix}")
    return Observations(Data(places[kept], gaussian[kept], errors[kept]), given[kept], again.sum())


def _places(grid: Grid, columns: Mapping[str, Array], refuse: Refuse) -> Array:
    found, axes = [], (grid.axes, grid.shape, grid.bounds[:, 0], grid.spacing, grid.periodic)
    for axis, n, origin, step, wraps in zip(*axes, strict=True):
        place = (columns[axis] - origin) / step
        place = np.where(np.abs(place - np.rint(place)) <= _ON_NODE, np.rint(place), place)
        last = n if wraps else n - 0.5
        outside = (place < -0.5 - _ON_NODE) | (place > last + _ON_NODE)
        if outside.any():
            raise refuse(
                outside.argmax(),
                f"is outside the grid, whose cells cover {axis} from {origin - step / 2:.10g} "
                f"to {origin + last * step:.10g} ({outside.sum():,} of {len(place):,} rows "
                "are). Change grid.origin, grid.spacing or grid.shape, or remove such rows",
            )
        found.append(place % n if wraps else place + 0.0)
    return np.stack(found, axis=1)
