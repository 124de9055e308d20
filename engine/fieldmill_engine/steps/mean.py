"""Adding the mean and its trend."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

from fieldmill_engine.domains.base import Window
from fieldmill_engine.features import Feature
from fieldmill_engine.numerics.arrays import Array
from fieldmill_engine.numerics.memory_budget import Footprint
from fieldmill_engine.steps.base import Batch, Refuse, Step


@dataclass(kw_only=True, eq=False)
class Mean(Step):
    key = "trend"
    needs: ClassVar = {Feature.CONTINUOUS: ""}

    constant: float
    """The field's mean, or zero where a marginal holds it."""
    _last: tuple[Window, Array] | None = None

    def apply(self, block: Array, batch: Batch) -> None:
        if self.field.trend or self.constant:
            block += self.offset(batch.window)

    def invert(self, values: Array, window: Window) -> Array:
        return values - self.offset(window)

    def invert_data(
        self, values: Array, errors: Array, where: Mapping[str, Array], refuse: Refuse
    ) -> tuple[Array, Array]:
        trend = self.field.trend.at_points(where) if self.field.trend else 0
        return values - trend - self.constant, errors

    def offset(self, window: Window) -> Any:
        if not (trend := self.field.trend):
            return self.constant
        if not all(isinstance(part, slice) for part in window):
            return trend.on_window(window) + self.constant
        if (last := self._last) is None or last[0] != window:
            last = self._last = window, trend.on_window(window) + self.constant
        return last[1]

    def footprint(self, made: Footprint) -> Footprint:
        size = 8 * trend.size if (trend := self.field.trend) else 0
        return made + Footprint(size, 0, size * (3 if trend and trend.gridded else 1))

    def describe(self) -> list[tuple[str, str]]:
        span = "from {:.6g} to {:.6g}".format(*self.field.means)
        return [("mean with trend", span)] if self.field.trend else []
