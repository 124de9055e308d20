"""Functions of the time since waves arrived, which pass over the domain at one velocity."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fieldmill_engine.domains.base import Domain, Window
from fieldmill_engine.numerics.arrays import Array


@dataclass(frozen=True, eq=False)
class SinceArrival:
    """They reach the first place at the domain's first instant."""

    domain: Domain
    velocity: Mapping[str, float]
    function: Callable[[Array], Array]

    def on_window(self, window: Window = ()) -> Array:
        return self.at_points(self.domain.coordinates(window))

    def at_points(self, where: Mapping[str, Array]) -> Array:
        return self.function(where["time"] - self._delay(where) - self._first)

    @property
    def size(self) -> int:
        return self.domain.size if any(self.velocity.values()) else self.domain.shape[0]

    def _delay(self, where: Mapping[str, Array]) -> Array:
        world, squared = self.domain.in_world(where), sum(v * v for v in self.velocity.values())
        return np.asarray(sum(world[axis] * v / squared for axis, v in self.velocity.items() if v))

    @cached_property
    def _first(self) -> float:
        return float(self.domain.bounds[0, 0] - self._delay(self.domain.coordinates()).min())
