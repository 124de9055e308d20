"""From data of any layout to the variogram that a model is fitted to, in one pass."""

import functools
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from fieldmill.analysis import axes, streaming, summary
from fieldmill.analysis.geometry import Geometry
from fieldmill.analysis.samples import Samples
from fieldmill.analysis.streaming import Execution
from fieldmill.errors import ConfigError
from fieldmill.estimation.partial import Partial
from fieldmill.estimation.request import Request
from fieldmill_engine.domains.base import AXES
from fieldmill_engine.estimators import differences
from fieldmill_engine.estimators.base import Centre
from fieldmill_engine.estimators.differences import MANY_SAMPLES, Cloud
from fieldmill_engine.numerics.arrays import Array

_LONGEST_PAIR = 0.4  # Of the diagonal. In one sample, pairs further apart mostly show its trend.


def config_axes(found: Samples) -> dict[str, str]:
    """The config's name for each of the data's axes that the variogram spans, in array order."""
    domain = found.domain
    names = list(domain.positions)
    if domain.irregular and domain.instants > 1:  # Time only counts the samples of each place.
        names = domain.space
    names = [name for name in names if np.ptp(domain.positions[name]) > 0]
    told = {name: axes.axis_of(found.first, name) for name in names}
    spare = [axis for axis in AXES[1:] if axis not in told.values()]
    for name in reversed(names):
        if told[name] is None and spare:
            told[name] = spare.pop()
    if not names or None in told.values() or len(set(told.values())) < len(told):
        shown = ", ".join(names) or "no axis"
        raise ConfigError(
            f"the data varies along {shown}, and a model needs some of x, y, z and time. "
            "Rename the dimensions, or select a part."
        )
    return {name: str(axis) for axis in AXES for name in names if told[name] == axis}


def cloud_of(found: Samples, geometry: Geometry, execution: Execution) -> Cloud:
    """Its lags have a row for each of the geometry's `extents`."""
    if found.domain.irregular or geometry.curved:
        return _of_points(found, geometry, execution)
    return _of_grid(found, list(geometry.axes), execution)


def _of_grid(found: Samples, names: list[str], execution: Execution) -> Cloud:
    domain, name = replace(found.domain, globe=None), str(found.first.name)  # No weights by area.
    request = Request(domain, found.variables(), frozenset({"variogram", "pooled"}), gaps=True)
    request = replace(request, variables={name: replace(request.variables[name], mean=None)})
    results = summary.estimate(found, request, execution)
    lags, values, weights = differences.thin(results[f"{name}_variogram"], results[f"{name}_pairs"])
    rows = [lags[list(domain.sizes).index(dim)] * domain.steps[dim] for dim in names]
    mean, variance = (float(results[f"{name}_pooled_{key}"]) for key in ("mean", "variance"))
    return Cloud(np.array(rows), values, weights, mean, variance, found.count >= MANY_SAMPLES)


def _of_points(found: Samples, geometry: Geometry, execution: Execution) -> Cloud:
    domain, name = found.domain, str(found.first.name)
    for dim in domain.sizes.keys() & geometry.axes.keys():
        if not axes.has_positions(found.first, dim):
            raise ConfigError(f"{dim} has no positions. Give it the coordinates x, y or z.")
    points, many = geometry.points, found.count * domain.instants >= MANY_SAMPLES
    longest = np.inf if many else _LONGEST_PAIR
    first, second, weights = differences.choose_pairs(geometry.chart, longest)
    if not len(first):
        raise ConfigError(f"{points.shape[1]} points are too few for a fit. Give more.")
    request = Request(domain, {name: replace(found.variables()[name], mean=None)}, frozenset())
    start = functools.partial(_start, request, points, first, second)
    results = streaming.reduce(found, request, start, _result, execution)
    lags, weights = geometry.lags(first, second), weights * results["counts"]
    if geometry.curved and domain.space[-1] in domain.sizes:
        # A grid's row at a pole is one point, not repeated measurements.
        weights = weights * lags.any(axis=0)
    corners = np.array([[0, extent] for extent in geometry.extents.values()])
    return Cloud(
        *differences.gather(corners, lags, results["semivariances"], weights),
        float(results["mean"]),
        float(results["variance"]),
        bool(results["independent"]),
    )


def _start(
    request: Request, points: Array, first: Array, second: Array, guesses: Mapping[str, complex]
) -> Partial:
    ((name, guess),) = guesses.items()
    estimator = differences.PairDifferences(points, first, second, Centre(guess))
    return Partial(request, [((name,), estimator)])


def _result(total: Partial) -> Mapping[str, Array]:
    return total.estimators[0][1].result()
