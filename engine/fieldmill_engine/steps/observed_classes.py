"""Observations of classes, as intervals of the Gaussian fields that the classes are cut from."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fieldmill_engine.covariance.truncation import Partition
from fieldmill_engine.errors import Refusal
from fieldmill_engine.numerics.arrays import Array
from fieldmill_engine.steps.base import Batch, Step
from fieldmill_engine.steps.conditioning import places
from fieldmill_engine.steps.conditioning.observations import Intervals

Places = Mapping[str, Array]


@dataclass(kw_only=True, eq=False)
class ObservedClasses(Step):
    """Last of all, puts back an observed class whose Gaussian value rounding took over its edge."""

    key = "observations"
    pointwise = False

    columns: Mapping[str, Array]
    """A coordinate for each axis, and `value`."""
    values: Sequence[float]
    names: Sequence[str]
    """Of each rectangle of the rule."""
    partition_at: Callable[[Places], Partition]

    def apply(self, block: Array, batch: Batch) -> None:
        index, values = self.exact
        for realization in block:
            realization[index] = values

    @cached_property
    def exact(self) -> tuple[tuple[Array, ...], Array]:
        """The indices and the values of those that lie on nodes."""
        nodes = self._placed[1]
        index = np.unravel_index(nodes[nodes >= 0], self.field.domain.shape)
        return index, self.columns["value"][nodes >= 0]

    def intervals(self, along: int) -> list[Intervals]:
        """Of the first or the second Gaussian field. None, if the classes say nothing of it."""
        lower, upper = self._rectangles[along]
        if not (np.isfinite(lower) | np.isfinite(upper)).any():
            return []
        where = {axis: self.columns[axis] for axis in self.field.domain.axes}
        return [Intervals(self._key, where | {"lower": lower, "upper": upper})]

    def describe(self) -> list[tuple[str, str]]:
        counts = np.bincount(self._numbers, minlength=len(self.names))
        each = ", ".join(f"{n:,} {name}" for name, n in zip(self.names, counts, strict=True) if n)
        return [("classes observed", each)]

    @property
    def _key(self) -> str:
        return f"fields.{self.field.name}.observations"

    @cached_property
    def _placed(self) -> tuple[Places, Array]:
        """In the domain's frame, moved onto any node that they touch; and that node, or −1."""
        domain = self.field.domain
        own = domain.turn.to_grid(self.columns) if domain.turn else self.columns
        given = np.stack([own[axis] for axis in domain.axes], axis=1)
        where, nodes = places.snapped(domain, places.of_coordinates(domain, given))
        return places.coordinates(domain, where), nodes

    @cached_property
    def _numbers(self) -> Array:
        """The rectangle of each."""
        given = self.columns["value"]
        matches = given[:, None] == np.array(self.values)
        for row in np.flatnonzero(~matches.any(axis=1)):
            known = ", ".join(f"{value:.10g}" for value in dict.fromkeys(self.values))
            raise self._refusal(row, f"is {given[row]:.10g}, and the classes are {known}. Mend it")
        for row in np.flatnonzero(matches.sum(axis=1) > 1):
            cause = f"is {given[row]:.10g}, which `values` lists twice, so it is no one interval"
            raise self._refusal(row, f"{cause}. Give each class its own value")
        return np.asarray(matches.argmax(axis=1))

    @cached_property
    def _rectangles(self) -> Array:
        """By Gaussian field, lower or upper, and observation."""
        numbers = self._numbers
        found = np.empty((2, 2, len(numbers)))
        for number, sides in enumerate(self.partition_at(self._placed[0]).rectangles()):
            limits = np.array([[np.broadcast_to(end, len(numbers)) for end in s] for s in sides])
            found[..., numbers == number] = limits[..., numbers == number]
        for row in np.flatnonzero(~(found[:, 0] < found[:, 1]).all(axis=0)):
            cause = f"is {self.names[numbers[row]]}, whose proportion is 0 there"
            raise self._refusal(row, f"{cause}. Give it a share, or remove that row")
        return found

    def _refusal(self, row: Any, cause: str) -> Refusal:
        axes = reversed(self.field.domain.names.items())
        where = ", ".join(f"{name} = {self.columns[axis][row]:.10g}" for axis, name in axes)
        return Refusal(f"{self._key}: row {row + 1} of the data, at {where}, {cause}.")
