"""What the report's figures share: their size, colours and axis labels."""

import io
import math
import re
import warnings
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from fieldmill.config.grid_spec import GridSpec
from fieldmill_engine.numerics.arrays import Array

ESTIMATE, TARGET, SECOND = "#0072b2", "#1a1a1a", "#d55e00"

_WIDTH = 11.0
_POWER = re.compile(r"\^(-?\d+)(?![.\d])|(?<=[a-z])(-?\d)(?![.\w])")  # m^2, and CF's m s-1
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


class Plot(Figure):
    """Made without pyplot, so it needs no display and stays in no global list."""

    def encoded(self, kind: str) -> bytes:
        out = io.BytesIO()
        with warnings.catch_warnings():  # In SVG, the browser finds a font for any script.
            warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not")
            self.savefig(out, format=kind, metadata={"Date": None}, dpi=110)
        return out.getvalue()

    def _repr_png_(self) -> bytes:
        return self.encoded("png")


def panels(count: int, columns: int = 3, height: float = 3.3) -> tuple[Plot, list[Axes]]:
    columns = 2 if count == 4 and columns > 1 else min(count, columns)
    rows = -(-count // columns)
    # The margin is for the label of a colour bar beside axes that are drawn to scale.
    layout = ConstrainedLayoutEngine(rect=(0, 0, 0.985, 1))
    figure = Plot(figsize=(_WIDTH, height * rows), layout=layout)
    return figure, [figure.add_subplot(rows, columns, n + 1) for n in range(count)]


def label(text: str, units: str | None = None) -> str:
    """Matplotlib would read dollar signs in a user's names as mathematics."""
    raised = _POWER.sub(lambda m: (m[1] or m[2]).translate(_RAISED), units or "")
    return (f"{text} ({raised})" if units else text).replace("$", r"\$")


def plain_ticks(axes: Axes, which: Literal["x", "both"] = "both", most: int = 5) -> None:
    """Coordinates in full, as on a map, and no more of them than fit side by side."""
    axes.ticklabel_format(axis=which, useOffset=False, scilimits=(-4, 9))
    low, high = axes.get_xlim()
    is_long = max(abs(low), abs(high)) >= 1e4 or high - low < 0.01
    prune: Any = "upper" if is_long else None  # It would run into the next panel's first.
    axes.xaxis.set_major_locator(MaxNLocator(most - is_long, steps=[1, 2, 5, 10], prune=prune))


def log_ticks(axis: Any) -> None:
    """Within two decades, the powers of ten are too few to read a scale by."""
    low, high = axis.get_view_interval()
    if (decades := math.log10(high / low)) < 2:
        subs = [1, 3] if decades > 1.4 else [1, 2, 5] if decades > 0.8 else [*range(1, 10)]
        axis.set_major_locator(LogLocator(subs=subs))
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:.6g}"))
        axis.set_minor_formatter(NullFormatter())


def colour_bar(axes: Axes, drawn: Any, scale: str, width: float = 0.04) -> None:
    text = scale if len(scale) < 22 else scale.replace(" (", "\n(", 1)
    bar = axes.figure.colorbar(drawn, axes.inset_axes((1 + 0.75 * width, 0, width, 1)), label=text)
    if bar.ax.get_yscale() == "log":
        log_ticks(bar.ax.yaxis)
    else:
        bar.ax.ticklabel_format(axis="y", useOffset=False, useMathText=True, scilimits=(-3, 6))


def edges(centres: Array) -> tuple[float, float]:
    """Of an image whose cells have these evenly spaced centres."""
    half = (centres[1] - centres[0]) / 2
    return centres[0] - half, centres[-1] + half


def proportion(grid: GridSpec, positions: Mapping[str, Array]) -> float | None:
    """Height over width of a plane with these positions on its axes, if it can be to scale."""
    if len(positions) < 2 or "time" in positions or len({*map(grid.units.get, positions)}) > 1:
        return None
    height, width = map(np.ptp, positions.values())
    return float(height / width) if width / 5 < height < 4 * width else None
