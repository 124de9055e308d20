"""A mean that is linear in the coordinates, by least squares over all the values."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from fieldmill.analysis.geometry import Geometry
from fieldmill.analysis.samples import Samples
from fieldmill.errors import ConfigError
from fieldmill_engine.estimators.base import INFINITE

if TYPE_CHECKING:
    from distributed import Client


def least_squares(
    found: Samples, space: Geometry, client: "Client | None"
) -> tuple[float, dict[str, float]]:
    """The mean where every coordinate is 0, and its slope along each of the data's axes."""
    array, rows = _lazy(found), {name: _coordinate(found, name) for name in space.sloping}
    centres = {name: float(row.mean()) for name, row in rows.items()}
    spans = {name: float(row.max() - row.min()) for name, row in rows.items()}
    basis = [xr.Variable((), 1.0), *((rows[n] - centres[n]) / spans[n] for n in rows)]
    counted = array.notnull()
    terms = [(array * a).sum() for a in basis] + [
        (counted * a * b).sum() for a in basis for b in basis
    ]
    sums = xr.Variable.concat(terms, "term").compute(scheduler=client or "threads").values
    right, normal = sums[: len(basis)], sums[len(basis) :].reshape(len(basis), -1)
    if not np.isfinite(right).all():
        raise ConfigError(f"{found.first.name!r} {INFINITE}.")
    if np.linalg.matrix_rank(normal, rtol=1e-10) < len(basis):
        along = " and ".join(map(space.name_of, rows))
        raise ConfigError(
            f"trend: the values lie on a line or a plane, so they cannot tell the slopes along "
            f"{along} apart. Leave out `trend`, or give the distance along the line as one axis."
        )
    level, *steps = np.linalg.solve(normal, right)
    slopes = {name: float(step / spans[name]) for name, step in zip(rows, steps, strict=True)}
    return float(level - sum(slopes[name] * centres[name] for name in rows)), slopes


def removed(found: Samples, level: float, slopes: Mapping[str, float]) -> Samples:
    rest = _lazy(found) - level
    for name, slope in slopes.items():
        rest = rest - slope * _coordinate(found, name)
    array = found.first.copy(data=rest.transpose(*found.first.dims).data)
    return replace(found, data=array.to_dataset())


def _lazy(found: Samples) -> xr.Variable:
    array = found.first
    array = array if array.chunks else array.chunk({found.dim: "auto"} if found.dim else "auto")
    return array.variable.astype(float)


def _coordinate(found: Samples, name: str) -> xr.Variable:
    """In the data's own order, and in the numbers that the config's grid has."""
    positions = found.domain.positions[name]
    return xr.Variable(found.first[name].dims, positions[:: -1 if name in found.descending else 1])
