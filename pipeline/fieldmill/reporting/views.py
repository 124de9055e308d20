"""Lines and planes through a domain, and how values are drawn on them."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import LogNorm

from fieldmill.building import covariances
from fieldmill.config.grid_spec import WORLD, GridSpec
from fieldmill.config.points import PointList
from fieldmill.config.spec import Spec
from fieldmill.files.meshes import Mesh
from fieldmill.reporting.canvas import (
    ESTIMATE,
    SECOND,
    edges,
    label,
    log_ticks,
    plain_ticks,
    proportion,
)
from fieldmill_engine.domains import sphere
from fieldmill_engine.domains.base import Turn
from fieldmill_engine.domains.irregular import even_step
from fieldmill_engine.domains.points import POINT
from fieldmill_engine.numerics.arrays import Array, cell_edges

MOST_ON_LINE = 4096
_MOST_ON_PLANE = 512
_MOST_SCATTERED = 2**15
_MOST_TRACES = 7
_MOST_MARKS = 1000
_MOST_PROJECTED = 200


@dataclass(frozen=True)
class View:
    """A line or plane through the middle of the grid, or some of the scattered points."""

    grid: GridSpec
    index: tuple[slice | int | Array, ...]
    positions: Mapping[str, Array]
    """Along each axis that is drawn, the last of which is the arrays' last."""
    place: str = ""
    regular: bool = True
    cut: Mapping[str, float] = field(default_factory=dict)
    """Where it lies on the other axes."""
    turn: Turn | None = None
    cells: Sequence[Array] = ()
    """The outline of each value's cell, on a flat mesh."""

    @property
    def is_line(self) -> bool:
        return len(self.positions) == 1

    @property
    def is_records(self) -> bool:
        """Whether it is a few long records in time, which read better as traces."""
        sizes = [len(each) for each in self.positions.values()]
        return len(sizes) == 2 and "time" in self.positions and 16 * sizes[1] <= min(sizes[0], 512)

    @property
    def is_strip(self) -> bool:
        """Whether it needs the whole width of a figure."""
        if self.is_line or "time" in self.positions:
            return self.is_line or self.is_records
        height, width = map(np.ptp, self.positions.values())
        return bool(self.regular and width >= 5 * height)

    def height(self, width: float) -> float:
        """Of a panel, in inches, whose image is so wide."""
        return 1.0 + width * min(proportion(self.grid, self.positions) or 0.7, 1.1)

    def draw(self, axes: Axes, values: Array, title: str, scale: str, **colours: Any) -> Any:
        """Returns what a colour bar is to describe. A line has none, and `scale` on its y axis."""
        names = list(self.positions)
        self._title(axes, title)
        if self.is_line:
            x = self.positions[names[0]]
            style = "-" if self.regular and len(x) > 1 else "."
            axes.plot(x, values, style, color=ESTIMATE, linewidth=0.9)
            axes.set(xlabel=self._label(names[0]), ylabel=scale)
            axes.margins(x=0.01)
            if isinstance(colours.get("norm"), LogNorm):
                axes.set_yscale("log")
                log_ticks(axes.yaxis)
            plain_ticks(axes, "x", 9)
            return None
        if names[0] == "time":
            names, values = names[::-1], values.T
        y, x = (self.positions[name] for name in names)
        drawn: Any
        if self.cells:
            drawn = PolyCollection(self.cells, array=values, ec="face", lw=0.2, rasterized=True)
            axes.add_collection(drawn).set(**colours)
            axes.margins(0)
        elif not self.regular:
            size, rim = np.clip(4e4 / len(x), 2, 70), 0.4 * (len(x) < 500)
            drawn = axes.scatter(
                x, y, size, values, edgecolors="0.2", linewidths=rim, rasterized=True, **colours
            )
        elif self._in_world or not (even_step(x) and even_step(y)):
            corners = {"x": cell_edges(x), "y": cell_edges(y)[:, None]}
            corners = self._in_world.to_world(corners) if self._in_world else corners
            mesh = np.broadcast_arrays(corners["x"], corners["y"])
            drawn = axes.pcolormesh(*mesh, values, rasterized=True, **colours)
        else:
            extent = (*edges(x), *edges(y))
            drawn = axes.imshow(values, origin="lower", extent=extent, aspect="auto", **colours)
        if proportion(self.grid, self.positions):
            axes.set_aspect("equal")
        axes.set(xlabel=self._label(names[1]), ylabel=self._label(names[0]))
        plain_ticks(axes)
        return drawn

    def draw_traces(self, axes: Axes, values: Array, title: str, scale: str) -> None:
        (_, times), (across, places) = self.positions.items()
        shown = range(0, len(places), -(-len(places) // _MOST_TRACES))
        gap = float(f"{1.5 * np.abs(values - values.mean()).max():.1g}") or 1.0
        for row, station in enumerate(shown):
            trace = (values[:, station] - values.mean()) / gap
            axes.plot(times, row + trace, color=ESTIMATE, linewidth=0.6)
        axes.set_yticks(range(len(shown)), [f"{places[each]:.9g}" for each in shown])
        axes.set(xlabel=self._label("time"), ylabel=self._label(across))
        axes.margins(x=0.01)
        self._title(axes, f"{title}: {scale}, with {gap:g} between traces")

    def mark(self, axes: Axes, data: Mapping[str, Array], values: bool) -> None:
        """Observations. On a line they are drawn at their `values`, or else along its foot."""
        if self.grid.radius:
            data = {sphere.NAMES.get(key, key): each for key, each in data.items()}
            west = min(self.positions.get("lon", [self.cut.get("lon", 0) - 180])) - 1
            data = data | {"lon": west + (data["lon"] - west) % 360}
        elif self.turn and not self._in_world:
            data = self.turn.to_grid(data)
        if not self.positions.keys() <= data.keys():
            return
        near = np.ones(len(data["value"]), bool)
        for axis, at in self.cut.items():
            row = self.grid.row(axis)
            sides, index = cell_edges(row), np.searchsorted(row, at)
            near &= (sides[index] <= data[axis]) & (data[axis] <= sides[index + 1])
        near[np.flatnonzero(near)[_MOST_MARKS:]] = False
        names = list(self.positions)[:: 1 if "time" in self.positions else -1]  # Time runs across.
        x, limits = data[names[0]], {"xlim": axes.get_xlim()}
        style: dict[str, Any] = {"ls": "", "marker": "o", "ms": 4.5 if near.sum() < 100 else 2}
        if self.is_line:
            # A row with bounds has no value.
            known = near & values & (data["lower"] == data["upper"] if "lower" in data else True)
            axes.plot(x[known], data["value"][known], color=SECOND, label="observations", **style)
            rest, foot = x[near & ~known], axes.get_xaxis_transform()
            axes.plot(rest, 0 * rest, color=SECOND, transform=foot, **style)
        else:
            y, limits["ylim"] = data[names[1]], axes.get_ylim()
            axes.plot(x[near], y[near], mfc="w", mec="k", mew=0.6, label="observations", **style)
            if 0 < (~near).sum() <= _MOST_PROJECTED:
                axes.plot(x[~near], y[~near], mfc="none", mec="w", mew=0.6, **style)
        axes.set(**limits)

    def _title(self, axes: Axes, title: str) -> None:
        axes.set_title(", ".join(filter(None, (title, self.place))), fontsize="medium")

    def _label(self, axis: str) -> str:
        name = WORLD[axis] if self._in_world else axis
        return label(name, "°" if axis in sphere.AXIS_OF else self.grid.units.get(axis))

    @property
    def _in_world(self) -> Turn | None:
        """The plane of a turned grid is drawn as on a map."""
        return self.turn if [*self.positions] == ["y", "x"] else None


def views(spec: Spec) -> list[View]:
    grid, domain = spec.grid, covariances.domain_of(spec)
    if grid.points:
        return [_of_points(grid, grid.points)]
    long = [axis for axis, n in grid.shape.items() if n > 1] or [*grid.shape][-1:]
    planes = [*itertools.combinations(long, min(len(long), 2))][::-1]
    return [
        replace(_view(grid, shown), turn=domain.turn)
        for shown in sorted(planes, key=lambda each: "time" in each)[:4]
    ]


def _of_points(grid: GridSpec, points: PointList) -> View:
    """A few stations are shown as their records, and a solid by the points nearest a plane."""
    count, instants = grid.shape[POINT], grid.shape.get("time", 1)
    if 16 * count <= min(instants, 512):
        view = _view(grid, ("time",))
        return replace(
            view,
            index=(view.index[0], slice(None)),
            positions={**view.positions, POINT: np.arange(count)},
        )
    index: Any = slice(None, None, -(-count // _MOST_SCATTERED))
    place = "from above" * (len(points.names) > 2)
    if place and count > MOST_ON_LINE:
        middle, kept = np.median(points.values[0]), min(int(count ** (2 / 3)), _MOST_SCATTERED)
        index = np.sort(np.argsort(np.abs(points.values[0] - middle), kind="stable")[:kept])
        place = f"near z = {middle:.6g}"
    rows = dict(zip(points.names[-2:], points.values[-2:, index], strict=True))
    if "time" not in grid.shape:
        return View(grid, (index,), rows, place, False, cells=_outlines(points))
    instant = _view(grid, ())
    place = ", ".join(filter(None, (instant.place, place)))
    return View(
        grid, (*instant.index, index), rows, place, False, instant.cut, cells=_outlines(points)
    )


def _outlines(points: PointList) -> list[Array]:
    """Of a flat mesh's triangles and quadrilaterals, if every value is shown and has one."""
    flat = points.names == ("y", "x") and points.values.shape[1] <= _MOST_SCATTERED
    if not (flat and points.mesh and points.at == "cells"):
        return []
    mesh, found = Mesh.unpacked(points.mesh.arrays), list[Array]()
    for block in mesh.blocks:
        if not (corners := {"triangle": 3, "quad": 4}.get(block.kind.rstrip("0123456789"))):
            return []
        found.extend(mesh.points[block.nodes[:, :corners], :2])
    return found


def _view(grid: GridSpec, shown: tuple[str, ...]) -> View:
    index: list[slice | int] = []
    positions, cut = {}, {}
    # A long, thin plane has room for more along it.
    least = min(grid.shape[axis] for axis in shown) if len(shown) > 1 else 1
    most = min(max(_MOST_ON_PLANE**2 // least, _MOST_ON_PLANE), MOST_ON_LINE)
    for axis in grid.origin:
        n = grid.shape[axis]
        if axis in shown:
            step = -(-n // most)
            index.append(slice(None, None, step))
            positions[axis] = grid.row(axis)[::step]
        else:
            index.append(n // 2)
            if n > 1:
                cut[axis] = grid.row(axis)[n // 2]
    places = (f"{axis} = {at:.8g} {grid.units.get(axis, '')}".strip() for axis, at in cut.items())
    return View(grid, tuple(index), positions, label(", ".join(places)), cut=cut)
