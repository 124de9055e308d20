"""Figures of values over the domain: realizations, and maps of their statistics."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize

from fieldmill.config.spec import Spec
from fieldmill.estimation import labels
from fieldmill.reporting import curves
from fieldmill.reporting.canvas import Plot, colour_bar, label, panels
from fieldmill.reporting.views import View, views
from fieldmill_engine.numerics.arrays import Array

MOST_LEVELS = 9
_MOST_VALUES = 2**23
_MOST_REALIZATIONS = 256

Panel = tuple[View, Array, str]
"""Where, what, and its title."""


def realizations(spec: Spec, name: str, array: Any) -> Plot:
    """The first three, or with three or more axes, slices of the first."""
    found = views(spec)
    shown = [(0, view) for view in found]
    if len(found) == 1:
        shown = [(number, found[0]) for number in range(min(spec.ensemble.size, 3))]
    values = [np.asarray(array[number, *view.index]) for number, view in shown]
    scale = label(f"{_part(values[0])}{name}", spec.fields[name].units)
    if len(found) == 1 and found[0].is_records and not spec.fields[name].steps:
        figure, (axes,) = panels(1, height=4.2)
        found[0].draw_traces(axes, values[0].real, "realization 0", scale)
        return figure
    each = [(view, v.real, f"realization {n}") for (n, view), v in zip(shown, values, strict=True)]
    return side_by_side(spec, name, each, scale)


def moments(spec: Spec, name: str, stored: list[Any], array: Any) -> tuple[Plot, int]:
    """From the stored maps, or else from the first realizations. Also how many those are."""
    view, units, count = views(spec)[0], spec.fields[name].units, spec.ensemble.size
    if stored:
        mean, variance = (each[view.index] for each in stored)
    else:
        points = (math.prod if view.regular else max)(map(len, view.positions.values()))
        count = min(count, _MOST_VALUES // points, _MOST_REALIZATIONS)
        values = np.asarray(array[:count, *view.index])
        values = values.astype(np.result_type(values, float))
        mean, variance = values.mean(axis=0), values.var(axis=0, ddof=1)
    figure, axes = panels(2, 1, 1.9) if view.is_strip else panels(2, height=view.height(3.6))
    squared = labels.product_units(units, units)
    is_skewed = bool(spec.fields[name].marginal or spec.fields[name].steps)
    for panel, values, title, scale, cmap in (
        (axes[0], mean.real, "mean", label(f"{_part(mean)}{name}", units), "viridis"),
        (axes[1], variance, "variance", label("variance", squared), "magma"),
    ):
        low, high = np.quantile(values, [0.02, 0.98])
        colours = {"cmap": cmap, "norm": _norm(values, is_skewed and high > 10 * low > 0)}
        _draw(spec, name, [panel], [(view, values, title)], scale, title == "mean", colours)
    return figure, count


def quantiles(spec: Spec, name: str, stored: Any, levels: Array) -> Plot:
    shown = _at_levels(spec, stored, [f"{100 * level:.6g}% quantile" for level in levels])
    return side_by_side(spec, name, shown, label(name, spec.fields[name].units))


def exceedance(spec: Spec, name: str, stored: Any, thresholds: Array) -> Plot:
    units = spec.fields[name].units
    shown = _at_levels(spec, stored, [label(f"above {each:.7g}", units) for each in thresholds])
    return side_by_side(spec, name, shown, "probability", cmap="cividis", norm=Normalize(0, 1))


def side_by_side(spec: Spec, name: str, shown: Sequence[Panel], scale: str, **colours: Any) -> Plot:
    """Panels on one scale, with the field's observations.

    Without `colours` the values are the field's own, and their range sets the scale.
    """
    view, own = shown[0][0], not colours
    width = {1: 5.0, 2: 4.3, 4: 4.3}.get(len(shown), 2.8)
    height = 1.9 if view.is_strip else max(each.height(width) for each, _, _ in shown)
    figure, axes = panels(len(shown), 1 if view.is_strip else 3, height)
    values = np.concatenate([each.ravel() for _, each, _ in shown])
    norm = _norm(values, curves.needs_log_scale(values))
    _draw(spec, name, axes, shown, scale, own, colours or {"norm": norm})
    return figure


def _draw(
    spec: Spec,
    name: str,
    axes: Sequence[Axes],
    shown: Sequence[Panel],
    scale: str,
    own_values: bool,
    colours: dict[str, Any],
) -> None:
    for panel, (view, values, title) in zip(axes, shown, strict=True):
        drawn = view.draw(panel, values, title, scale, **colours)
        if data := spec.fields[name].observations:
            view.mark(panel, data.file.arrays, own_values)
    first = shown[0][0]
    if drawn is not None:
        beside, width = (axes[0], 0.015) if first.is_strip else (axes[-1], 0.04)
        colour_bar(beside, drawn, scale, width)
    if len(axes) < 4 and not first.is_strip and all(view is first for view, _, _ in shown):
        for panel in axes[1:]:  # One row, whose panels share their y axis.
            panel.yaxis.label.set_visible(False)
            panel.tick_params(labelleft=False)


def _at_levels(spec: Spec, stored: Any, titles: Sequence[str]) -> list[Panel]:
    view, count = views(spec)[0], len(titles)
    rows = np.linspace(0, count - 1, min(count, MOST_LEVELS)).round().astype(int).tolist()
    return [(view, stored[row, *view.index], titles[row]) for row in rows]


def _part(values: Array) -> str:
    return "Re " if values.dtype.kind == "c" else ""


def _norm(values: Array, logarithmic: bool) -> Normalize:
    """Without the rare extremes, which would leave all else one colour."""
    if logarithmic:
        low, high = np.quantile(values[values > 0], [0.002, 0.998])
        return LogNorm(low, high, clip=True)
    low, high = np.quantile(values, [0.002, 0.998])
    return Normalize(low, high) if low < high else Normalize()
