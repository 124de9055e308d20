"""The unknown part of a field's mean: a constant, slopes and maps, each with a coefficient."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from fieldmill_engine.domains import sphere
from fieldmill_engine.domains.base import Domain
from fieldmill_engine.errors import Refusal
from fieldmill_engine.numerics.arrays import Array
from fieldmill_engine.steps.conditioning.data import Data
from fieldmill_engine.steps.trend import Trend

_DEPENDENT = 1e-6  # Of a term's range over the domain.


@dataclass(frozen=True, eq=False)
class Drift:
    """Its terms are scaled to run from −1 to 1 over the domain."""

    key: str
    domain: Domain
    kriging: str = "simple"
    maps: Sequence[Trend] = ()

    def __len__(self) -> int:
        return len(self._terms)

    @property
    def names(self) -> list[str]:
        return list(self._terms)

    def at_points(self, where: Mapping[str, Array]) -> Array:
        """A column for each term."""
        count = len(where[self.domain.axes[0]])
        if not self._terms:
            return np.zeros((count, 0))
        found = dict(self._unscaled(where, [each.at_points(where) for each in self.maps]))
        terms = ((found[name] - mid) / half for name, (_, mid, half) in self._terms.items())
        return np.stack([np.broadcast_to(each, count) for each in terms], axis=1)

    def at_nodes(self, nodes: Array) -> Array:
        index, shape = np.unravel_index(nodes, self.domain.shape), self.domain.shape
        columns = [np.broadcast_to(values, shape)[index] for values, *_ in self._terms.values()]
        return np.reshape(columns, (len(self), len(nodes))).T

    def add(self, coefficients: Array, field: Array) -> None:
        for size, (values, *_) in zip(coefficients, self._terms.values(), strict=True):
            field += (size * values).astype(field.dtype)

    def transposed(self, field: Array) -> Array:
        """The transpose of `add`."""
        return np.array([(field * values).sum() for values, *_ in self._terms.values()])

    @property
    def nbytes(self) -> int:
        return sum(values.nbytes for values, *_ in self._terms.values())

    def require_determined(self, columns: Array) -> None:
        """`columns` holds the terms at the observations that have a value."""
        for number, name in enumerate(self._terms):
            earlier, own = columns[:, :number], columns[:, number]
            rest = own - earlier @ np.linalg.lstsq(earlier, own)[0] if len(own) else own
            if not np.abs(rest).max(initial=0) > _DEPENDENT:
                others = ", ".join(list(self._terms)[:number])
                cause = f"it cannot be told from {others} where" if len(own) else "none"
                cause += " they lie" if len(own) else " of them has a value"
                raise Refusal(
                    f"{self.key}: the data cannot determine {name}, since {cause}. Add data "
                    "elsewhere, or estimate less: see `kriging` and `drift`."
                )

    @cached_property
    def _terms(self) -> dict[str, tuple[Array, float, float]]:
        """By name: its values, shaped to broadcast, and the middle and half range taken off."""
        if self.kriging == "simple":
            return {}
        for each in self.maps:
            each.extremes()  # Refuses a map that does not cover the domain.
        found, where = {}, self.domain.coordinates()
        for name, values in self._unscaled(where, [each.on_window() for each in self.maps]):
            middle, half = (values.max() + values.min()) / 2, np.ptp(values) / 2
            if half > 1e-12 * abs(middle):
                found[name] = (values - middle) / half, middle, half
            elif not name.startswith("the slope"):  # A flat domain has no slope across it.
                found[name] = np.ones(()), 0.0, middle or 1.0
        return found

    def _unscaled(
        self, where: Mapping[str, Array], maps: Sequence[Array]
    ) -> Iterator[tuple[str, Array]]:
        yield "the mean", np.ones(())
        if self.kriging == "universal":
            domain, rows = self.domain, [where[axis] for axis in self.domain.axes]
            axes = list(zip(domain.axes, rows, domain.periodic, strict=True))
            if domain.radius:  # Longitude has a seam, and the Cartesian coordinates have none.
                ways = ("the polar axis", "90° E", "the prime meridian")
                cartesian = sphere.cartesian(*np.broadcast_arrays(*rows[-2:]))
                axes[-2:] = zip(ways, cartesian, [False] * 3, strict=True)
            yield from ((f"the slope along {a}", row) for a, row, wraps in axes if not wraps)
        yield from ((f"drift[{number}]", values) for number, values in enumerate(maps))


def basis(drifts: Sequence[Drift], nodes: Data) -> Array:
    """The terms of several fields' means at some nodes, which are sorted by their field."""
    parts = (each.at_nodes(nodes.nodes[nodes.fields == j]) for j, each in enumerate(drifts))
    return np.asarray(linalg.block_diag(*parts))
