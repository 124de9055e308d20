"""One structure of a variogram that is being fitted: its unknowns, and its correlation."""

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from fieldmill_engine.covariance.models import MODELS
from fieldmill_engine.covariance.models.anisotropic import Anisotropic
from fieldmill_engine.domains.grid import Grid
from fieldmill_engine.numerics.arrays import Array

TURNS = ("angle", "dip", "roll")
_LONGEST = 3.0  # Of the data's extent. Beyond it, a length trades freely against the variance.
_SHAPE_RANGE = (0.05, 20.0)


def correlation(name: str, axes: tuple[str, ...], keys: Mapping[str, Any], lags: Array) -> Array:
    """`keys` are as a config's field has them, and `lags` have a row for each axis."""
    grid = Grid(axes, (1,) * len(axes), (1.0,) * len(axes), (False,) * len(axes))
    own = {key: value for key, value in keys.items() if key in MODELS[name].parameters()}
    model = MODELS[name](domain=grid, **own)
    assert isinstance(model, Anisotropic)
    return model.covariance_at(list(lags))


@dataclass(frozen=True)
class Structure:
    name: str
    extents: Mapping[str, float]
    """Of the data, by axis."""
    lags: Array
    fixed: Mapping[str, Any]
    isotropic: bool

    @property
    def axes(self) -> tuple[str, ...]:
        return tuple(self.extents)

    @cached_property
    def ranges(self) -> dict[str, tuple[float, float]]:
        """The unknowns. Lengths are logarithms, and turns are in radians."""
        ranges = {}
        for axis, lags in zip(self.axes, np.abs(self.lags), strict=True):
            if axis not in self.fixed.get("length", {}):
                shortest = np.quantile(lags[lags > 0], 0.01) if lags.any() else self.extents[axis]
                low = math.log(shortest / 20 / self._scale(axis))
                ranges[self._length_key(axis)] = (low, math.log(_LONGEST))
        for key, each in MODELS[self.name].parameters().items():
            if key in TURNS and set(each.needs_axes) <= set(self.axes):
                # A model that is the same all round has no direction to find.
                if not self.isotropic or (key != "roll" and not self._is_round):
                    ranges[key] = (-2 * math.pi, 2 * math.pi)
            elif key not in Anisotropic.parameters():
                low = _SHAPE_RANGE[0] if each.at_least is None else each.at_least
                ranges[key] = (low, min(each.at_most or math.inf, _SHAPE_RANGE[1]))
        return {key: limits for key, limits in ranges.items() if key not in self.fixed}

    def starts(self) -> Iterator[list[float]]:
        declared = MODELS[self.name].parameters()
        base = {key: declared[key].default for key in self.ranges if key in declared}
        angles = (0, 45, -45, 90) if "angle" in self.ranges else (0,)
        shares = np.geomspace(1e-3, 1, 10)
        times = shares[::2] if "time" in self.axes and self._space else [None]
        for share, ratio, angle, time in itertools.product(shares, (1, 3, 1 / 3), angles, times):
            start = base | {"angle": math.radians(angle)}
            for axis in self.axes:
                length = time if axis == "time" and time else share
                length *= self.extents[axis] / self._scale(axis) * (ratio if axis == "x" else 1)
                start[self._length_key(axis)] = math.log(length)
            yield [min(max(start[key], low), high) for key, (low, high) in self.ranges.items()]

    def parameters(self, unknowns: Any) -> dict[str, Any]:
        free = dict(zip(self.ranges, map(float, unknowns), strict=True))
        found = {key: value for key, value in free.items() if not key.startswith("length")}
        found |= {key: math.degrees(free[key]) for key in TURNS if key in free}
        lengths = dict(self.fixed.get("length", {}))
        for axis in self.axes:
            if axis not in lengths:
                lengths[axis] = self._scale(axis) * math.exp(free[self._length_key(axis)])
        return found | dict(self.fixed) | {"length": lengths}

    def limited(self, unknowns: Any) -> list[str]:
        """The lengths that ended at a limit of the search."""
        return [
            key
            for (key, (low, high)), value in zip(self.ranges.items(), unknowns, strict=True)
            if key.startswith("length") and min(value - low, high - value) < 1e-2
        ]

    def tidied(self, found: dict[str, Any]) -> dict[str, Any]:
        """One of the several ways to write the same model."""
        turns = [key for key in TURNS if key in found]
        lengths = {f"length.{axis}" for axis in self._space}
        if "angle" in turns and self._is_round and {*turns, *lengths} <= self.ranges.keys():
            return found | _upright(found)
        for key in self.ranges.keys() & turns:
            period = 180 if len(turns) == 1 else 360
            found[key] = (found[key] + period / 2) % period - period / 2
        return found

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
    def _is_round(self) -> bool:
        """Whether the model treats its x and y axes alike."""
        if not {"x", "y"} <= set(self.axes):
            return True
        probes = np.eye(len(self.axes))[:, [self.axes.index("x"), self.axes.index("y")]] / 2
        along = correlation(self.name, self.axes, {"length": dict.fromkeys(self.axes, 1.0)}, probes)
        return bool(np.isclose(*along))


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
