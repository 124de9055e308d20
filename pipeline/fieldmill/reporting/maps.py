"""Figures of values over the grid: realizations, and maps of the mean and variance."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from fieldmill.building import covariances
from fieldmill.config.spec import GridSpec, Spec
from fieldmill.estimation import labels
from fieldmill.reporting.canvas import ESTIMATE, Plot, edges, label, panels, proportion
from fieldmill_engine.numerics.arrays import Array

_MOST_ON_PLANE = 512
_MOST_ON_LINE = 4096
_MOST_VALUES = 2**23
_MOST_REALIZATIONS = 256


@dataclass(frozen=True)
class View:
    """A line or plane through the middle of the grid, or some of the scattered points."""

    grid: GridSpec
    index: tuple[slice | int, ...]
    positions: Mapping[str, Array]
    """Along each axis that is drawn, the last of which is the arrays' last."""
    place: str = ""
    regular: bool = True

    def height(self, width: float) -> float:
        """Of a panel, in inches, whose image is so wide."""
        return 1.0 + width * min(proportion(self.grid, self.positions) or 0.75, 1.1)

    def draw(self, axes: Axes, values: Array, title: str, scale: str, **colours: Any) -> None:
        names, units = list(self.positions), self.grid.units
        axes.set_title(", ".join(filter(None, (title, self.place))), fontsize="medium")
        if len(names) == 1:
            x = self.positions[names[0]]
            style = "-" if self.regular and len(x) > 1 else "."
            axes.plot(x, values, style, color=ESTIMATE, linewidth=0.9)
            axes.set(xlabel=label(names[0], units.get(names[0])), ylabel=scale)
            return
        if names[0] == "time":
            names, values = names[::-1], values.T
        y, x = (self.positions[name] for name in names)
        drawn: Any
        if not self.regular:
            size = np.clip(2e4 / len(x), 5, 70)
            drawn = axes.scatter(x, y, size, values, linewidths=0, rasterized=True, **colours)
        else:
            extent = (*edges(x), *edges(y))
            drawn = axes.imshow(values, origin="lower", extent=extent, aspect="auto", **colours)
        if proportion(self.grid, self.positions):
            axes.set_aspect("equal")
        axes.set(xlabel=label(names[1], units.get(names[1])))
        axes.set(ylabel=label(names[0], units.get(names[0])))
        axes.figure.colorbar(drawn, axes.inset_axes((1.03, 0, 0.04, 1)), label=scale)


def views(spec: Spec) -> list[View]:
    grid, domain = spec.grid, covariances.domain_of(spec)
    if not domain.regular:
        index = (slice(None, None, -(-domain.size // _MOST_ON_LINE)),)
        rows = [*domain.coordinates(index).items()]
        return [View(grid, index, dict(rows[-2:]), "from above" * (len(rows) > 2), False)]
    long = [axis for axis, n in grid.shape.items() if n > 1] or [*grid.shape][-1:]
    planes = [*itertools.combinations(long, min(len(long), 2))][::-1]
    return [_view(grid, shown) for shown in sorted(planes, key=lambda each: "time" in each)[:4]]


def _view(grid: GridSpec, shown: tuple[str, ...]) -> View:
    most = _MOST_ON_PLANE if len(shown) > 1 else _MOST_ON_LINE
    index: list[slice | int] = []
    positions, places = {}, []
    for axis, n in grid.shape.items():
        if axis in shown:
            step = -(-n // most)
            index.append(slice(None, None, step))
            positions[axis] = grid.origin[axis] + grid.spacing[axis] * np.arange(0, n, step)
        else:
            index.append(n // 2)
            at = grid.origin[axis] + grid.spacing[axis] * (n // 2)
            places += [f"{axis} = {at:.8g} {grid.units.get(axis, '')}".strip()] * (n > 1)
    return View(grid, tuple(index), positions, label(", ".join(places)))


def realizations(spec: Spec, name: str, array: Any) -> Plot:
    """The first three, or with three or more axes, slices of the first."""
    found = views(spec)
    shown = [(0, view) for view in found]
    if len(found) == 1:
        shown = [(number, found[0]) for number in range(min(spec.ensemble.size, 3))]
    values = [np.asarray(array[number, *view.index]) for number, view in shown]
    scale = label(f"{_part(values[0])}{name}", spec.fields[name].units)
    colours = _range(np.concatenate([each.real.ravel() for each in values]))
    flat = len(found[0].positions) == 1
    height = 1.9 if flat else max(v.height(2.3 if len(shown) == 3 else 3.6) for v in found)
    figure, axes = panels(len(shown), 1 if flat else 3, height)
    for panel, (number, view), each in zip(axes, shown, values, strict=True):
        view.draw(panel, each.real, f"realization {number}", scale, **colours)
    return figure


def moments(spec: Spec, name: str, stored: list[Any], array: Any) -> tuple[Plot, int]:
    """From the stored maps, or else from the first realizations. Also how many those are."""
    view, units, count = views(spec)[0], spec.fields[name].units, spec.ensemble.size
    if stored:
        mean, variance = (each[view.index] for each in stored)
    else:
        points = math.prod(map(len, view.positions.values())) if view.regular else _MOST_ON_LINE
        count = min(count, _MOST_VALUES // points, _MOST_REALIZATIONS)
        values = np.asarray(array[:count, *view.index])
        values = values.astype(np.result_type(values, float))
        mean, variance = values.mean(axis=0), values.var(axis=0, ddof=1)
    figure, axes = panels(2, height=view.height(3.6))
    scale = label(f"mean of {_part(mean)}{name}", units)
    view.draw(axes[0], mean.real, "mean", scale, **_range(mean.real))
    scale = label(f"variance of {name}", labels.product_units(units, units))
    view.draw(axes[1], variance, "variance", scale, cmap="magma", **_range(variance))
    return figure, count


def _part(values: Array) -> str:
    return "Re " if values.dtype.kind == "c" else ""


def _range(values: Array) -> dict[str, float]:
    """Without the rare extremes, which would leave all else one colour."""
    low, high = np.quantile(values, [0.002, 0.998])
    return {"vmin": float(low), "vmax": float(high)} if low < high else {}
