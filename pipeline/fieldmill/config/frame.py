"""The grid's units and coordinates, which those of an input must agree with."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from pydantic import ValidationInfo

from fieldmill.config.schema import Problem
from fieldmill.errors import Caution
from fieldmill.files import Reading, dates
from fieldmill.files.units import DEGREES, unit_along
from fieldmill_engine.domains import sphere
from fieldmill_engine.numerics.arrays import Array

_FEW_STEPS = 4


@dataclass(frozen=True)
class Frame:
    units: Mapping[str, str] = field(default_factory=dict)
    axes: Mapping[str, tuple[int, float, float]] = field(default_factory=dict)
    """The size, origin and spacing of each dimension. An uneven one has its mean spacing."""
    spans: Mapping[str, float] = field(default_factory=dict)
    is_known: bool = False
    """Not while the grid itself is wrong."""

    @classmethod
    def of(cls, info: ValidationInfo) -> Self:
        grid: Any = (info.context or {}).get("grid")
        if grid is None:
            return cls()
        axes, units = {}, grid.units | dict.fromkeys("xy" * bool(grid.radius), DEGREES)
        for name, origin in grid.origin.items():
            n, row = grid.shape[name], (grid.coordinates or {}).get(name)
            ruled = (
                (row[0], (row[-1] - row[0]) / max(n - 1, 1))
                if row
                else (origin, grid.spacing[name])
            )
            axes[sphere.AXIS_OF.get(name, name)] = (n, *ruled)
        spans = {axis: (n - 1) * step for axis, (n, _, step) in axes.items()}
        if points := grid.points:
            spans |= zip(points.axes, np.ptp(points.values, axis=1).tolist(), strict=True)
        return cls(units, axes, spans, True)

    @property
    def geographic(self) -> bool | None:
        """Whether x and y are in degrees, or None if that cannot be told."""
        if stated := {unit_along(axis, self.units.get(axis)) for axis in "xy"} - {None}:
            return DEGREES in stated
        return False if self.spans.get("x", 0) > 360 or self.spans.get("y", 0) > 180 else None

    def require_units(self, reading: Reading) -> None:
        """Refuse coordinates in other units than the grid's."""
        for axis, column in reading.columns.items():
            own = unit_along(axis, self.units.get(axis)) if column.units else None
            if own and own != column.units:
                grid = f"grid.units is {self.units[axis]!r}"
            elif column.units == DEGREES and not own and self.geographic is False:
                grid = "the grid is too large to be in degrees"
            else:
                continue
            fix = "Project the data" if DEGREES in (own, column.units) else "Convert the data"
            raise Problem(
                "file",
                f"{reading.file}: {column.name} is in {column.units}, and {grid}. {fix}, or give "
                f'the grid in the same units, with units = "{column.units}"',
            )

    def require_scale(self, label: str, cells: Mapping[str, tuple[int, float]]) -> None:
        """Refuse a sample of these sizes and spacings if the grid resolves next to none of it."""
        fix = "Is one in degrees and the other in metres? Change grid.spacing, or the file"
        for axis, (size, _, step) in self.axes.items():
            count, spacing = cells[axis]
            spans = f"{label}: spans {count * spacing:.4g} along {axis}"
            message = f"{spans}, and one step of the grid is {step:g}"
            if size > 1 and count * spacing < step:
                raise Problem(
                    "file", f"{message}, so the field would have next to no variance. {fix}"
                )
            if size > 1 and step > 2 * spacing and count * spacing < _FEW_STEPS * step:
                warnings.warn(f"{message}, so most variance is lost. {fix}.", Caution, stacklevel=2)
                return
        wide = [axis for axis, (size, _, _) in self.axes.items() if size > 1]
        if wide and all(self.spans[axis] < cells[axis][1] for axis in wide):
            message = (
                f"{label}: one cell is larger than the whole grid, so each field is nearly flat"
            )
            warnings.warn(f"{message}. {fix}.", Caution, stacklevel=2)

    def times(self, given: Array, label: str) -> Array:
        """Dates or times of day, as numbers on the grid's time axis. Numbers stay as they are."""
        if given.dtype.kind not in "mM":
            return given
        if not self.is_known:
            return np.arange(len(given), dtype=float)
        units = self.units.get("time", "")
        if given.dtype.kind == "M":
            if axis := dates.time_axis(units):
                return np.asarray((given - axis[0]) / axis[1])
            example = f"days since {np.datetime_as_string(given.min(), 'D')}"
            fix = f'has dates, and the grid has none. Set grid.units = {{ time = "{example}" }}'
        elif "since" in units:
            fix = "has times without a date, and the grid has dates. Add the dates"
        elif step := self.time_step():
            return np.asarray(given / step)
        else:
            fix = 'has times of day, and the grid has no unit. Set grid.units = { time = "hours" }'
        raise Problem("file", f"{label}: {fix}")

    def refuse_serial_dates(self, given: Array, label: str) -> None:
        """A spreadsheet's dates without their format are days since 1899, far beyond the grid."""
        if given.dtype.kind != "f" or "since" not in self.units.get("time", ""):
            return
        end = self.axes["time"][1] + self.axes["time"][0] * self.axes["time"][2]
        if max(end, 20_000) < given.min() and given.max() < 80_000:
            fix = "Format the column as dates, and save the table again"
            raise Problem(
                "file", f"{label}: {given[0]:g} looks like a spreadsheet's day number. {fix}"
            )

    def time_step(self) -> np.timedelta64 | None:
        """The length of the time axis's unit."""
        return dates.UNITS.get(unit_along("time", self.units.get("time")) or "")
