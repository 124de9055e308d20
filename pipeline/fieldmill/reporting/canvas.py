"""What the report's figures share: their size, colours and axis labels."""

import io
import re
import warnings
from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

from fieldmill.config.spec import GridSpec
from fieldmill_engine.numerics.arrays import Array

ESTIMATE, TARGET, SECOND = "#0072b2", "#1a1a1a", "#d55e00"

_WIDTH = 11.0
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
    columns = 2 if count == 4 else min(count, columns)
    rows = -(-count // columns)
    # The margin is for the label of a colour bar beside axes that are drawn to scale.
    layout = ConstrainedLayoutEngine(rect=(0, 0, 0.985, 1))
    figure = Plot(figsize=(_WIDTH, height * rows), layout=layout)
    return figure, [figure.add_subplot(rows, columns, n + 1) for n in range(count)]


def label(text: str, units: str | None = None) -> str:
    """Matplotlib would read dollar signs in a user's names as mathematics."""
    raised = re.sub(r"\^(-?\d+)(?![.\d])", lambda m: m[1].translate(_RAISED), units or "")
    return (f"{text} ({raised})" if units else text).replace("$", r"\$")


def edges(centres: Array) -> tuple[float, float]:
    """Of an image whose cells have these evenly spaced centres."""
    half = (centres[1] - centres[0]) / 2
    return centres[0] - half, centres[-1] + half


def proportion(grid: GridSpec, positions: Mapping[str, Array]) -> float | None:
    """Height over width of a plane with these positions on its axes, if it can be to scale."""
    if len(positions) < 2 or "time" in positions or len({*map(grid.units.get, positions)}) > 1:
        return None
    height, width = map(np.ptp, positions.values())
    return float(height / width) if width / 3 < height < 3 * width else None
