"""Figures of a field whose values are classes: realizations, and the probability of each."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.patches import Patch

from fieldmill.config import facies_spec
from fieldmill.config.spec import Spec
from fieldmill.reporting import maps
from fieldmill.reporting.canvas import Plot, label, panels
from fieldmill.reporting.views import views
from fieldmill_engine.numerics.arrays import Array

MOST_MAPS = 12

# Okabe and Ito's, which readers with any colour vision can tell apart.
_COLOURS = ("#f0e442", "#009e73", "#0072b2", "#d55e00", "#56b4e9", "#cc79a7", "#e69f00", "#555555")


def realizations(spec: Spec, name: str, array: Any) -> Plot:
    """The first three, or with three or more axes, slices of the first."""
    classes, found = facies_spec.classes(spec.fields[name]), views(spec)
    shown = [(0, view) for view in found]
    if len(found) == 1:
        shown = [(number, found[0]) for number in range(min(spec.ensemble.size, 3))]
    count, first = len(classes), found[0]
    colours = (
        _COLOURS[:count] if count <= len(_COLOURS) else colormaps["turbo"](np.linspace(0, 1, count))
    )
    style = {"cmap": ListedColormap(list(colours)), "norm": Normalize(-0.5, count - 0.5)}
    height = (
        1.9 if first.is_strip else max(v.height(2.8 if len(shown) == 3 else 4.3) for v in found)
    )
    figure, axes = panels(len(shown), 1 if first.is_strip else 3, height)
    for panel, (number, view) in zip(axes, shown, strict=True):
        ranks = _ranks(array[number, *view.index], classes)
        drawn = view.draw(panel, ranks, f"realization {number}", label(name), **style)
        if view.is_line:
            panel.set_yticks(range(count), list(classes))
            panel.lines[0].set_drawstyle("steps-mid")
        elif hasattr(drawn, "set_interpolation"):  # A blend of two classes is no class.
            drawn.set_interpolation("nearest")
        if data := spec.fields[name].observations:
            columns = data.file.arrays
            view.mark(panel, {**columns, "value": _ranks(columns["value"], classes)}, True)
    if not first.is_line:
        keys = [
            Patch(color=colour, label=each) for colour, each in zip(colours, classes, strict=True)
        ]
        figure.legend(handles=keys, title=label(name), loc="outside right center", frameon=False)
    return figure


def probabilities(spec: Spec, name: str, stored: Mapping[str, Any]) -> Plot:
    """`stored` are the maps by class."""
    view = views(spec)[0]
    shown = [(view, each[view.index], title) for title, each in [*stored.items()][:MOST_MAPS]]
    return maps.side_by_side(spec, name, shown, "probability", cmap="cividis", norm=Normalize(0, 1))


def _ranks(values: Array, classes: Mapping[str, float]) -> Array:
    """The place of each value's class among them."""
    return np.asarray(np.abs(np.subtract.outer(values, [*classes.values()])).argmin(axis=-1))
