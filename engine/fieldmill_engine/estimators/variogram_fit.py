"""Fitting a model to a variogram.

The loss is the gamma deviance, so each lag counts by its relative error, as in Cressie's weighted
least squares, but without that method's bias toward a high variogram. Every unknown is free of
units, so a change of units changes nothing else.
"""

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import optimize
from scipy.spatial.transform import Rotation

from fieldmill_engine.covariance.models import MODELS
from fieldmill_engine.covariance.models.anisotropic import Anisotropic
from fieldmill_engine.domains.grid import Grid
from fieldmill_engine.estimators.differences import Cloud
from fieldmill_engine.numerics.arrays import Array

TURNS = ("angle", "dip", "roll")
_FLOOR = 1e-5  # Of the variance. Semivariances below it count by their absolute error.
_LONGEST = 3.0  # Of the data's extent. Beyond it, a length trades freely against the variance.
_SHAPE_RANGE = (0.05, 20.0)
_STARTS = 4


def fittable() -> list[str]:
    """The models that are a sill, lengths and shape parameters with defaults."""
    return [
        name
        for name, model in MODELS.items()
        if issubclass(model, Anisotropic)
        and all(
            each.kind == "number" and isinstance(each.default, float)
            for key, each in model.parameters().items()
            if key not in Anisotropic.parameters()
        )
    ]


@dataclass(frozen=True)
class Estimate:
    parameters: dict[str, Any]
    """As a config's field has them."""
    misfit: float
    """The root mean square of the variogram's relative error, over ten classes of lags."""
    correlated: bool
    """Whether any lag of the data has a correlation to speak of."""
    limited: list[str]
    """The parameters that ended at a limit of the search, so that the data does not fix them."""


@dataclass(frozen=True)
class Problem:
    name: str
    axes: tuple[str, ...]
    extents: Mapping[str, float]
    cloud: Cloud
    fixed: Mapping[str, Any]
    isotropic: bool = False

    def solve(self) -> Estimate:
        ranges = self._ranges
        best = np.empty(0)
        if ranges:
            bounds = np.array(list(ranges.values())).T
            starts = (np.clip([start[key] for key in ranges], *bounds) for start in self._starts())
            ranked = sorted({tuple(start): None for start in starts}, key=self._cost)
            options = {"bounds": bounds, "xtol": 1e-10, "ftol": 1e-10, "gtol": 1e-12}
            for start in ranked[:_STARTS]:
                end = optimize.least_squares(self._residuals, start, max_nfev=150, **options).x
                # Equivalent optima are many, and rounding must not choose among them.
                if not best.size or self._cost(end) < self._cost(best) * (1 - 1e-4):
                    best = end
        limited = [
            key
            for (key, (low, high)), value in zip(ranges.items(), best, strict=True)
            if key.startswith("length") and min(value - low, high - value) < 1e-2
        ]
        found = self._tidied(self._parameters(best))
        modelled = self._variogram(found)
        correlated = bool(np.abs(modelled / found["variance"] - 1).max() > 0.05)
        return Estimate(found, self._misfit(modelled), correlated, limited)

    @property
    def unknowns(self) -> int:
        return len(self._ranges)

    @cached_property
    def _space(self) -> list[str]:
        return [axis for axis in self.axes if axis != "time"]

    @cached_property
    def _diagonal(self) -> float:
        return math.hypot(*(self.extents[axis] for axis in self._space))

    def _length_key(self, axis: str) -> str:
        return "length" if self.isotropic and axis != "time" else f"length.{axis}"

    def _scale(self, axis: str) -> float:
        return self.extents[axis] if axis == "time" else self._diagonal

    @cached_property
    def _ranges(self) -> dict[str, tuple[float, float]]:
        """The unknowns. Lengths and the variance are logarithms, the nugget is a share."""
        ranges = {} if self.cloud.independent else {"variance": (-12.0, 12.0)}
        ranges["nugget"] = (0.0, 1.0)
        for axis, lags in zip(self.axes, np.abs(self.cloud.lags), strict=True):
            if axis not in self.fixed.get("length", {}):
                shortest = np.quantile(lags[lags > 0], 0.01) if lags.any() else self.extents[axis]
                low = math.log(shortest / 20 / self._scale(axis))
                ranges[self._length_key(axis)] = (low, math.log(_LONGEST))
        model = MODELS[self.name]
        for key, each in model.parameters().items():
            if key in TURNS and set(each.needs_axes) <= set(self.axes):
                # A model that is the same all round has no direction to find.
                if not self.isotropic or (key != "roll" and not self._is_round):
                    ranges[key] = (-2 * math.pi, 2 * math.pi)
            elif key not in Anisotropic.parameters():
                low = _SHAPE_RANGE[0] if each.at_least is None else each.at_least
                ranges[key] = (low, min(each.at_most or math.inf, _SHAPE_RANGE[1]))
        return {key: limits for key, limits in ranges.items() if key not in self.fixed}

    @cached_property
    def _is_round(self) -> bool:
        """Whether the model treats its x and y axes alike."""
        if not {"x", "y"} <= set(self.axes):
            return True
        probes = np.eye(len(self.axes))[:, [self.axes.index("x"), self.axes.index("y")]] / 2
        along = self._correlation({"length": dict.fromkeys(self.axes, 1.0)}, probes)
        return bool(np.isclose(*along))

    def _starts(self) -> Iterator[dict[str, float]]:
        declared = MODELS[self.name].parameters()
        base = {key: declared[key].default for key in self._ranges if key in declared}
        base |= {"variance": 0.0, "nugget": 0.01}
        angles = (0, 45, -45, 90) if "angle" in self._ranges else (0,)
        shares = np.geomspace(1e-3, 1, 10)
        times = shares[::2] if "time" in self.axes and self._space else [None]
        for share, ratio, angle, time in itertools.product(shares, (1, 3, 1 / 3), angles, times):
            start = base | {"angle": math.radians(angle)}
            for axis in self.axes:
                length = time if axis == "time" and time else share
                length *= self.extents[axis] / self._scale(axis) * (ratio if axis == "x" else 1)
                start[self._length_key(axis)] = math.log(length)
            yield start

    def _parameters(self, unknowns: Any) -> dict[str, Any]:
        free = dict(zip(self._ranges, map(float, unknowns), strict=True))
        found = {key: value for key, value in free.items() if not key.startswith("length")}
        found |= {key: math.degrees(free[key]) for key in TURNS if key in free}
        nugget, variance = self.fixed.get("nugget", 0.0), self.cloud.variance
        if "variance" in free:
            found["variance"] = nugget + variance * math.exp(free["variance"])
        else:
            found["variance"] = max(nugget, variance)
        found |= self.fixed
        if "nugget" in free:
            found["nugget"] *= found["variance"]
        lengths = dict(self.fixed.get("length", {}))
        for axis in self.axes:
            if axis not in lengths:
                lengths[axis] = self._scale(axis) * math.exp(free[self._length_key(axis)])
        return found | {"length": lengths}

    def _correlation(self, parameters: Mapping[str, Any], lags: Array) -> Array:
        ndim = len(self.axes)
        grid = Grid(self.axes, (1,) * ndim, (1.0,) * ndim, (False,) * ndim)
        own = {key: v for key, v in parameters.items() if key in MODELS[self.name].parameters()}
        model = MODELS[self.name](domain=grid, **own)
        assert isinstance(model, Anisotropic)
        return model.covariance_at(list(lags))

    def _variogram(self, parameters: Mapping[str, Any]) -> Array:
        sill, nugget = parameters["variance"], parameters["nugget"]
        correlation = self._correlation(parameters, self.cloud.lags)
        return np.asarray(np.maximum(sill - (sill - nugget) * correlation, 0))

    def _residuals(self, unknowns: Any) -> Array:
        cloud, modelled = self.cloud, self._variogram(self._parameters(unknowns))
        excess = (cloud.semivariances - modelled) / (modelled + _FLOOR * cloud.variance)
        deviance = np.maximum(2 * (excess - np.log1p(excess)), 0)
        return np.asarray(np.sign(excess) * np.sqrt(deviance * cloud.weights / cloud.weights.sum()))

    def _misfit(self, modelled: Array) -> float:
        """The classes have equal weight, and average out the noise of single pairs."""
        cloud, order = self.cloud, np.argsort(modelled, kind="stable")
        weights = cloud.weights[order] / cloud.weights.sum()
        excess = ((cloud.semivariances - modelled) / (modelled + _FLOOR * cloud.variance))[order]
        classes = (10 * (np.cumsum(weights) - weights / 2)).astype(int)
        totals, sums = np.bincount(classes, weights), np.bincount(classes, weights * excess)
        return math.sqrt((sums[totals > 0] ** 2 / totals[totals > 0]).sum())

    def _cost(self, unknowns: Any) -> float:
        return float(np.square(self._residuals(unknowns)).sum())

    def _tidied(self, found: dict[str, Any]) -> dict[str, Any]:
        """One of the several ways to write the same model."""
        if "nugget" in self._ranges and found["nugget"] < 1e-7 * found["variance"]:
            found["nugget"] = 0.0
        turns = [key for key in TURNS if key in found]
        lengths = {f"length.{axis}" for axis in self._space}
        if "angle" in turns and self._is_round and {*turns, *lengths} <= self._ranges.keys():
            return found | _upright(found)
        for key in self._ranges.keys() & turns:
            period = 180 if len(turns) == 1 else 360
            found[key] = (found[key] + period / 2) % period - period / 2
        return found


def _upright(found: Mapping[str, Any]) -> dict[str, Any]:
    """The same ellipsoid, with z its steepest axis and x the longer of the other two.

    If that one lies within 10° of the grid's y, it is y instead, which needs almost no turn.
    """
    angle, dip, roll = (found.get(key, 0.0) for key in TURNS)
    axes = Rotation.from_euler("ZYX", [angle, -dip, roll], degrees=True).as_matrix().T
    lengths = [found["length"].get(axis, 0.0) for axis in "xyz"]
    z = int(np.abs(axes[:, 2]).argmax())
    y, x = sorted({0, 1, 2} - {z}, key=lengths.__getitem__)
    if abs(axes[x, 1]) > math.cos(math.radians(10)):
        x, y = y, x
    along, up = axes[x] * math.copysign(1, axes[x, 0]), axes[z] * math.copysign(1, axes[z, 2])
    frame = Rotation.from_matrix(np.column_stack([along, np.cross(up, along), up]))
    turns = zip(TURNS, frame.as_euler("ZYX", degrees=True) * [1, -1, 1], strict=True)
    renamed = {"x": lengths[x], "y": lengths[y], "z": lengths[z]}
    length = {axis: renamed.get(axis, value) for axis, value in found["length"].items()}
    return {key: float(value) for key, value in turns if key in found} | {"length": length}
