"""What is to be estimated, and on what points: the same for a config and for any xarray data."""

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from fieldmill.config.statistics_spec import LAGGED, OF_RECORDS, SPECTRA, StatisticsSpec
from fieldmill.errors import ConfigError
from fieldmill_engine.domains import sphere
from fieldmill_engine.domains.grid import Grid
from fieldmill_engine.estimators import angular
from fieldmill_engine.estimators.classes import LagClasses
from fieldmill_engine.estimators.ranks import summary_width
from fieldmill_engine.numerics.arrays import Array, Shape

STATIONS = ("station_covariance", "coherency")
LONE_POINT = "lone_point"
"""The dimension that makes one number for each realization a field of one point."""

ON_A_SPHERE = "the points lie on a sphere"

_ORDERED = ("extremes", "exceedance", "histogram", "quantiles")
_MOST_PAIRED_POINTS = 50_000
_LAG_CLASSES = 15


@dataclass(frozen=True)
class Sampling:
    """The points of one realization. Time, if there is any, is the first dimension."""

    sizes: Mapping[str, int]
    positions: Mapping[str, Array]
    """By axis: ascending along the dimension of that name, or else along the last dimension."""
    units: Mapping[str, str | None]
    """Of a difference along each axis."""
    steps: Mapping[str, float]
    """Of the dimensions that are evenly spaced."""
    time: str | None = None
    irregular: str | None = None
    """Why the points are not a regular grid, if they are not."""
    globe: tuple[str, str] | None = None
    """The names of the latitude and the longitude, if it has both."""
    radius: float | None = None
    """If distances are chords on a sphere."""
    rotation: float = 0.0
    """Of the grid, against which directions are counted in the world's frame."""

    @property
    def is_map(self) -> bool:
        """Whether the last two dimensions are latitude and longitude."""
        return self.globe == tuple(self.sizes)[-2:]

    def areas(self) -> Array | None:
        """On a map, the weight of each cell in a mean."""
        if not (self.globe and self.is_map):
            return None
        return sphere.areas(*(self.positions[name] for name in self.globe))

    def distances_from(self) -> Array:
        """As `places`, in coordinates whose differences are distances."""
        places = self.places()
        if not self.radius:
            return places
        return np.r_[places[:-2], self.radius * sphere.cartesian(*places[-2:])]

    @property
    def shape(self) -> Shape:
        return tuple(self.sizes.values())

    @property
    def space(self) -> list[str]:
        """The axes other than time, or time if it is the only one."""
        return [axis for axis in self.positions if axis != self.time] or [*self.positions]

    @property
    def flat(self) -> list[str]:
        """The axes of `space` along which a difference is a distance."""
        return self.space[:-2] if self.radius else self.space

    @property
    def instants(self) -> int:
        """How often each place is recorded in one realization."""
        return self.sizes.get(self.time or "", 1) if len(self.sizes) > 1 else 1

    @property
    def place_count(self) -> int:
        return math.prod(self.shape) // self.instants

    def places(self) -> Array:
        """A row for each axis of `space`, and a column for each place, in array order."""
        rows = [self.positions[axis] for axis in self.space]
        if self.space[0] in self.sizes:
            rows = [row.ravel() for row in np.meshgrid(*rows, indexing="ij")]
        return np.array(rows, float)


@dataclass(frozen=True)
class Variable:
    units: str | None = None
    mean: float | None = None
    """What products are taken about. None stands for the mean of all the values."""
    classes: Mapping[str, float] = field(default_factory=dict)
    """If its values are classes, each one's value by its name."""


@dataclass(frozen=True)
class Request:
    domain: Sampling
    variables: Mapping[str, Variable]
    estimators: frozenset[str]
    options: StatisticsSpec = field(default_factory=StatisticsSpec)
    complex: bool = False
    paired: bool = False
    """Whether realizations 2j and 2j + 1 are one sample."""
    gaps: bool = False
    """Whether values may be missing."""
    count: int = 1
    """The realizations in all, for which the quantiles must keep their error in rank."""
    itemsize: int = 8

    def wants(self, *names: str) -> bool:
        return not self.estimators.isdisjoint(names)

    def pairs(self) -> list[tuple[str, str]]:
        return list(itertools.combinations(sorted(self.variables), 2))

    def check(self) -> None:
        """Refuse what these points or values do not allow."""
        for names, cause in self._obstacles():
            if refused := [name for name in names if name in self.estimators]:
                raise ConfigError(f"cannot compute {', '.join(refused)}: {cause}.")

    def _obstacles(self) -> Iterator[tuple[tuple[str, ...], str]]:
        domain, fix = self.domain, "Leave it out of `compute`"
        if domain.irregular:
            needs_grid = (*SPECTRA, "covariance", "cross_covariance")
            others = "moments, variogram and station_covariance need no grid"
            yield needs_grid, f"{domain.irregular}. {fix}: {others}"
            if self.options.detrend:
                yield LAGGED, f"`detrend` needs a regular grid, and {domain.irregular}"
            if domain.place_count > _MOST_PAIRED_POINTS:
                many = f"{domain.place_count:,} irregular points have too many pairs"
                yield ("variogram",), f"{many}. Select {_MOST_PAIRED_POINTS:,} or fewer"
        if domain.time not in domain.sizes or domain.time not in domain.steps or self.complex:
            yield OF_RECORDS, f"it needs real values at even steps in time. {fix}"
        elif self.wants("evolutionary_spectrum") and self.segment > domain.shape[0]:
            yield OF_RECORDS[1:], f"the records have {domain.shape[0]} instants. Lower `segment`"
        if self.wants("angular_spectrum") and (cause := self._not_global()):
            yield ("angular_spectrum",), f"{cause}. {fix}"
        if domain.radius and self.options.directions:
            yield ("variogram",), "a chord has no direction. Remove `directions`"
        if not any(variable.classes for variable in self.variables.values()):
            yield ("probability",), f"no variable has classes, as CF's flag_values give. {fix}"
        if self.complex:
            yield _ORDERED, f"complex values have no order. {fix}"
        if len(self.variables) < 2:
            yield ("cross_spectrum", "cross_covariance"), f"it needs two variables or more. {fix}"
        if len({domain.units[axis] for axis in domain.flat} - {None}) > 1:
            mixed = ", ".join(f"{axis} in {domain.units[axis]}" for axis in domain.space)
            cause = f"a distance needs one unit, not {mixed}. Convert the coordinates"
            yield ("radial_spectrum", "variogram", *STATIONS), cause
        if domain.time and domain.time not in domain.sizes and domain.space != [domain.time]:
            yield ("variogram", *STATIONS), f"each point has its own time. {fix}"
        if domain.place_count < 2:
            yield ("variogram", *STATIONS), f"it needs two places or more. {fix}"
        if domain.instants < 2:
            yield ("coherency",), f"it needs records in time at several places. {fix}"
        elif domain.time not in domain.steps:
            yield (
                ("coherency",),
                f"{domain.time} is uneven. Reindex it, with NaN in the gaps",
            )
        elif self.segment > domain.instants:
            yield ("coherency",), f"the records have {domain.instants} instants. Lower `segment`"
        if self.options.directions and len(domain.space) < 2:
            yield ("variogram",), "`directions` needs two spatial axes. Remove it"

    def _not_global(self) -> str | None:
        domain = self.domain
        if not (domain.globe and domain.is_map) or self.complex:
            return "it needs real values on a grid of lat and lon"
        if not angular.is_global(*(domain.positions[name] for name in domain.globe)):
            return "it needs the whole sphere, with evenly spaced longitudes"
        return None

    @property
    def degrees(self) -> Array:
        """The ℓ of an angular spectrum."""
        return np.arange(
            angular.highest_degree(*(self.domain.positions[n] for n in self.domain.globe or ())) + 1
        )

    @cached_property
    def grid(self) -> Grid:
        domain = self.domain
        axes = tuple("time" if dim == domain.time else f"along {dim}" for dim in domain.sizes)
        steps = tuple(domain.steps[dim] for dim in domain.sizes)
        return Grid(axes, domain.shape, steps, (False,) * len(axes), self.complex)

    @property
    def bins(self) -> int:
        return self.options.bins or 64

    @property
    def quantile_bins(self) -> int:
        return self.options.quantile_bins or 64

    @property
    def quantile_width(self) -> int:
        """The values that are kept at each point."""
        return summary_width(self.count, math.prod(self.domain.shape), self.quantile_bins)

    @property
    def levels(self) -> tuple[float, ...]:
        return tuple(self.options.quantiles or (0.05, 0.5, 0.95))

    @property
    def segment(self) -> int:
        return self.options.segment or min(256, max(self.domain.shape[0] // 4, 2))

    @property
    def periods(self) -> tuple[float, ...]:
        return tuple(self.options.periods or np.geomspace(0.05, 4, 40).tolist())

    @cached_property
    def reach(self) -> Shape:
        """The longest lag on each axis of a grid, in steps."""
        limits, steps = self.options.max_lag or {}, self.domain.steps
        return tuple(
            n // 2 if (lag := limits.get(dim)) is None else int(min(lag / steps[dim] + 1e-6, n - 1))
            for dim, n in self.domain.sizes.items()
        )

    @cached_property
    def lag_classes(self) -> LagClasses:
        domain = self.domain
        default = (0.0, 45.0, 90.0, 135.0) if len(domain.flat) > 1 else (0.0,)
        directions = tuple(self.options.directions or default)
        if domain.irregular:
            limits = [
                lag
                for axis, lag in (self.options.max_lag or {}).items()
                if axis != domain.time or domain.space == [axis]
            ]
            half = float(np.linalg.norm(np.ptp(domain.distances_from(), axis=1))) / 2
            longest = max(filter(None, limits), default=half) or 1.0
            return LagClasses(
                directions, 0.0, longest / _LAG_CLASSES, _LAG_CLASSES, domain.rotation
            )
        reach = dict(zip(domain.sizes, self.reach, strict=True))
        axes = [axis for axis in domain.space if reach[axis]] or domain.space
        width = max(domain.steps[axis] for axis in axes[-2:])
        longest = max(reach[axis] * domain.steps[axis] for axis in axes)
        count = max(int(longest / width + 1e-6), 1)
        return LagClasses(directions, width / 2, width, count, domain.rotation)
