"""Data with one value at each of some places: its leave-one-out errors, and it as observations."""

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fieldmill.analysis.geometry import Geometry
from fieldmill.analysis.samples import Samples
from fieldmill.errors import ConfigError
from fieldmill_engine.estimators import cross_validation
from fieldmill_engine.estimators.variogram_fit import Estimate
from fieldmill_engine.numerics.arrays import Array

_MOST_INLINE = 100_000


@dataclass(frozen=True, eq=False)
class LeaveOneOut:
    """Each sample less its kriging from the others, under the fitted model."""

    places: Mapping[str, Array] = field(repr=False)
    errors: Array = field(repr=False)
    deviations: Array = field(repr=False)
    """The standard deviation that the model expects of each error."""

    @property
    def mean_error(self) -> float:
        return float(self.errors.mean())

    @property
    def rmse(self) -> float:
        return math.sqrt(np.square(self.errors).mean())

    @property
    def standardized_rmse(self) -> float:
        """Near 1 if the model knows how wrong it is. Above 1, it is too sure."""
        return math.sqrt(np.square(self.errors / self.deviations).mean())

    def __repr__(self) -> str:
        return (
            f"Leave-one-out errors of {len(self.errors):,} samples: mean {self.mean_error:.3g}, "
            f"RMSE {self.rmse:.4g}, standardized RMSE {self.standardized_rmse:.3f} (1 is best)."
        )


@dataclass(frozen=True)
class Measurements:
    space: Geometry
    known: Array
    """The indices of the geometry's places that have a value."""
    values: Array

    @property
    def repeated(self) -> bool:
        """Whether a place has two values that differ."""
        places = self.space.points[:, self.known]
        with_values = np.unique(np.vstack([places, self.values]), axis=1)
        return with_values.shape[1] > np.unique(places, axis=1).shape[1]

    def leave_one_out(
        self, estimate: Estimate, mean: float, slopes: Mapping[str, float], kriging: str
    ) -> LeaveOneOut | None:
        """None where some sample is needed to determine the mean."""
        space, known, axes = self.space, self.known, tuple(self.space.extents)
        rows = dict(zip(space.axes, space.points[:, known], strict=True))
        rest = self.values - mean - sum(slope * rows[name] for name, slope in slopes.items())
        drift = [
            np.ones(len(known)),
            *((r - r.mean()) / np.ptp(r) for r in map(rows.__getitem__, slopes)),
        ]
        terms = {"simple": 0, "ordinary": 1, "universal": len(drift)}[kriging]

        def between(first: Array, second: Array) -> Array:
            lags = space.lags(known[first.ravel()], known[second.ravel()])
            return estimate.covariance(axes, lags).reshape(first.shape)

        lengths = max(estimate.components, key=lambda each: each["variance"])["length"]
        metric = space.in_lengths(lengths)[:, known].T
        try:
            chosen, errors, variances = cross_validation.leave_one_out(
                between, estimate.nugget, rest, np.array(drift).T[:, :terms], metric
            )
        except np.linalg.LinAlgError:
            return None
        if not (np.isfinite(errors) & (variances > 0)).all():
            return None
        places = {space.name_of(name): row[chosen] for name, row in rows.items()}
        return LeaveOneOut(places, errors, np.sqrt(variances))

    def as_observations(
        self, source: Any, columns: Mapping[str, Any] | None, reading: Mapping[str, Any], log: bool
    ) -> dict[str, Any]:
        """A table's file by its name, with the `columns` that were read. Other data in full."""
        space, names = self.space, list(self.space.axes)[::-1]
        # A fitted grid counts time from the first value, and a file's dates do not.
        if columns and isinstance(source, str | os.PathLike) and "time" not in space.extents:
            table = {"file": os.fspath(source), "value": columns["value"]}
            table |= {space.name_of(name): columns[name] for name in names}
            return table | ({"log": True} if log else {}) | dict(reading)
        if len(self.known) > _MOST_INLINE:
            raise ConfigError(
                f"condition: {len(self.known):,} values are too many to write into a config. "
                "Give them as a table's file."
            )
        rows = zip(names, space.points[::-1, self.known], strict=True)
        places = {space.name_of(name): row.tolist() for name, row in rows}
        return {"file": places | {"value": self.values.tolist()}}


def of(found: Samples, space: Geometry, needed: bool) -> Measurements | None:
    """None for data of another kind, and for a grid unless it is `needed` for conditioning."""
    domain = found.domain
    if found.count > 1 or (domain.instants > 1 and "time" not in space.extents):
        if needed:
            raise ConfigError(
                "condition: the data has several values for each place. Select one realization "
                "or one time."
            )
        return None
    if not (needed or domain.irregular):
        return None
    array = found.first.isel({dim: slice(None, None, -1) for dim in found.descending})
    values = array.transpose(..., *domain.sizes).compute(scheduler="threads").values.ravel()
    known = np.flatnonzero(~np.isnan(values))
    return Measurements(space, known, values[known].astype(float))
