"""Latitudes and longitudes in degrees, on a sphere of radius 1."""

import math

import numpy as np
from scipy import special

from fieldmill_engine.numerics.arrays import Array, cell_edges

NAMES = {"y": "lat", "x": "lon"}
"""What users call the two axes."""
AXIS_OF = {name: axis for axis, name in NAMES.items()}
EARTH = 6371.0


def chord(lat: Array, lon: Array, other_lat: Array, other_lon: Array) -> Array:
    """By the haversine formula, which keeps its digits at short distances."""
    turn = lon - other_lon
    along = np.sin((turn - 360 * np.rint(turn / 360)) * (math.pi / 360)) ** 2
    across = np.sin((lat - other_lat) * (math.pi / 360)) ** 2
    return np.asarray(
        np.sqrt(4 * across + 4 * special.cosdg(lat) * special.cosdg(other_lat) * along)
    )


def cartesian(lat: Array, lon: Array) -> Array:
    """Rows of z, y and x."""
    ring = special.cosdg(lat)
    return np.array([special.sindg(lat), ring * special.sindg(lon), ring * special.cosdg(lon)])


def circle(step: float) -> int | None:
    """The steps of longitude that go once round, if that is a whole number."""
    count = round(360 / step)
    return count if abs(count * step - 360) < 1e-9 else None


def areas(lat: Array, lon: Array) -> Array:
    """Of a grid's cells, relative to their mean. Each reaches half way to its neighbours."""
    bands = np.abs(np.diff(special.sindg(np.clip(cell_edges(lat), -90, 90))))
    sides = cell_edges(lon)
    if (excess := abs(sides[-1] - sides[0]) - 360) > 0:  # The first meridian is there twice.
        sides[[0, -1]] += np.sign(sides[-1] - sides[0]) * excess * np.array([0.5, -0.5])
    found = bands[:, None] * np.abs(np.diff(sides))
    return np.asarray(found / found.mean())
