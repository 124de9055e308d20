"""What was taken from an input, for the plan to show. It is no part of the definition."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from fieldmill.files.units import unit_along
from fieldmill.wording import counted
from fieldmill_engine.domains.base import AXES
from fieldmill_engine.numerics.arrays import Array

if TYPE_CHECKING:
    import xarray as xr

_LINES_SHOWN = 5


@dataclass(frozen=True)
class Column:
    """A column, a variable or a coordinate, with the range of what was used. Dates are text."""

    name: str
    low: float | str
    high: float | str
    units: str | None = None
    """Only of a coordinate whose units are stated or implied."""

    @classmethod
    def of(cls, name: str, values: Array, units: str | None = None) -> Self:
        ends = [each.reduce(values, axis=None) for each in (np.fmin, np.fmax)]
        if values.dtype.kind == "M":
            low, high = (str(np.datetime_as_string(end, "auto")) for end in ends)
            return cls(name, low, high)
        if values.dtype.kind == "m":
            low, high = (str(end.astype("m8[us]").item()) for end in ends)
            return cls(name, low, high)
        return cls(name, float(ends[0]), float(ends[1]), units)

    def describe(self) -> str:
        low, high = (end if isinstance(end, str) else f"{end:.8g}" for end in (self.low, self.high))
        return f"{self.name}: {low} to {high}{f' {self.units}' if self.units else ''}"


@dataclass(frozen=True)
class LeftOut:
    count: int
    lines: list[int]
    """The first few."""

    @classmethod
    def of(cls, lines: Sequence[int] | Array) -> Self:
        return cls(len(lines), [int(line) for line in lines[:_LINES_SHOWN]])


@dataclass(frozen=True)
class Reading:
    file: str
    columns: Mapping[str, Column]
    """By what each was used for."""
    used: int
    left_out: Mapping[str, LeftOut]
    """By the reason."""
    counts: str = "row"
    line: str = "line"

    @classmethod
    def of_grid(cls, file: str, array: "xr.DataArray") -> Self:
        columns = {}
        for dim in map(str, array.dims):
            if dim in array.coords and array[dim].dtype.kind in "iufmM":
                unit = unit_along(dim, array[dim].attrs.get("units")) if dim in AXES else None
                columns[dim] = Column.of(dim, array[dim].values, unit)
        columns["value"] = Column.of(str(array.name or "value"), array.values)
        return cls(file, columns, array.size, {}, "cell")

    def rows(self, key: str) -> list[tuple[str, str]]:
        """For a printed plan."""
        total = sum(each.count for each in self.left_out.values())
        rest = f", {total:,} left out" if total else ""
        rows = [("read", f"{key} from {self.file}: {counted(self.used, self.counts)} used{rest}")]
        rows += [(f"  {use}", column.describe()) for use, column in self.columns.items()]
        return rows + [("  left out", text) for text in self.omissions()]

    def omissions(self, but: str = "") -> list[str]:
        noun, found = "cell" if self.line == "cell" else "row", []
        for reason, each in self.left_out.items():
            lines = ", ".join([*map(str, each.lines), *"…" * (each.count > len(each.lines))])
            where = f"{self.line}{'s' * (each.count > 1)} {lines}"
            found += [f"{counted(each.count, noun)} {reason} ({where})"] * (reason != but)
        return found

    def to_dict(self) -> dict[str, Any]:
        return {key: asdict(self)[key] for key in ("file", "columns", "used", "left_out")}
