"""From a field's observations to data on its Gaussian field."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from fieldmill_engine.errors import Refusal
from fieldmill_engine.numerics.arrays import Array, cell_edges
from fieldmill_engine.steps.base import Field, Refuse, Step
from fieldmill_engine.steps.conditioning import places
from fieldmill_engine.steps.conditioning.data import Data
from fieldmill_engine.steps.conditioning.drift import Drift
from fieldmill_engine.steps.mean import Mean
from fieldmill_engine.steps.trend import Trend

_FURTHEST = 1000  # Standard deviations.
_FURTHEST_DRIFT = 5e4  # The same from an unknown mean, which float32 has to carry.
_MOST_POINTS = 2**24  # In all boxes together.

Columns = Mapping[str, Array]


@dataclass(frozen=True)
class Intervals:
    """What is known of a Gaussian field from elsewhere, such as the facies that are cut from it."""

    key: str
    columns: Columns
    """A coordinate for each axis, and `lower` and `upper` as normal scores. Infinity is open."""


@dataclass(frozen=True)
class Observations:
    """Those on nodes come first. The order of the file's rows plays no part."""

    data: Data
    delivered: Array
    """The bounds of each as they were given, in two rows. Both are the value, if it has one."""
    repeated: int
    """How many rows only repeated the place of an exact observation."""

    @property
    def exact(self) -> tuple[Array, Array, Array]:
        """The flat index of each node that is observed without error, and its bounds as given."""
        kept = self.data.pinned & np.isfinite(self.delivered).any(axis=0)
        return self.data[kept].nodes, self.delivered[0, kept], self.delivered[1, kept]


def placed(
    field: Field,
    columns: Columns,
    later: Sequence[Step],
    intervals: Sequence[Intervals],
    drift: Drift,
) -> Observations:
    """`later` are the steps between the Gaussian field and the values that were observed."""
    domain, has_law = field.domain, any(step.law for step in later)
    parts = [_of_scores(field, each, 1 if has_law else field.variance**0.5) for each in intervals]
    if columns:
        parts.insert(0, _of_values(field, columns, later, drift))
    if not parts:
        none = np.zeros(0, int)
        return Observations(Data.at_nodes(domain, none, none), np.zeros((2, 0)), 0)
    table = {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}
    table = {key: each[np.isfinite(table["bounds"]).any(axis=1)] for key, each in table.items()}
    table["at"], table["node"] = places.snapped(
        domain, places.of_coordinates(domain, table["coordinates"])
    )
    count = len(table["at"])
    table = _merged(field, table)

    where, nodes, counts = table["at"], table["node"], np.ones(len(table["at"]), int)
    shares, (lower, upper) = np.ones(len(counts)), table["bounds"].T
    if table["support"].any():
        where, shares, counts = _boxes(field, table)
        where, nodes = places.snapped(domain, where)
    data = Data(
        *(where, nodes, shares, counts, np.zeros(len(counts), int)),
        *(np.where(lower < upper, 0, lower), table["error"], lower, upper),
        *(np.zeros((len(counts), 0)), table["key"], table["row"]),
    )
    at = places.coordinates(domain, where)
    for each in filter(None, (field.trend, *drift.maps)):
        _require_cover(each, data, at)
    if field.trend and not data.are_points:  # It was taken off as it is at the box's centre.
        centres = dict(zip(domain.axes, table["coordinates"].T, strict=True))
        within = np.broadcast_to(field.trend.at_points(at), len(shares))
        more = np.where(counts > 1, data.means @ within - field.trend.at_points(centres), 0)
        data = replace(data, values=data.values - more, lower=lower - more, upper=upper - more)
    data = replace(data, drift=data.means @ drift.at_points(at))
    drift.require_determined(data.drift[~data.bounded])
    return Observations(data, table["given"].T, count - len(data))


def _refusal(field: Field, key: str, row: int, place: Any, cause: str) -> Refusal:
    parts = [
        f"{axis} = {x:.10g}" for axis, x in zip(field.domain.names.values(), place, strict=True)
    ]
    return Refusal(f"{key}: row {row + 1} of the data, at {', '.join(parts[::-1])}, {cause}.")


def _refuse(field: Field, key: str, columns: Columns, row: Any, cause: str) -> Refusal:
    return _refusal(field, key, row, [columns[axis][row] for axis in field.domain.axes], cause)


def _in_frame(field: Field, columns: Columns) -> Columns:
    """Observations are given in the world's coordinates, even if the grid is turned."""
    return field.domain.turn.to_grid(columns) if field.domain.turn else columns


def _table(field: Field, key: str, columns: Columns, **more: Array) -> dict[str, Array]:
    """With a row for each observation."""
    axes, count = field.domain.axes, len(more["error"])
    own = _in_frame(field, columns)
    for row in np.flatnonzero(np.abs(own["y"]) > 90) if field.domain.radius else ():
        raise _refuse(
            field, key, columns, row, "is beyond the pole. Check that lat and lon are not swapped"
        )
    sizes = [columns.get(f"support_{axis}", np.zeros(count)) for axis in axes]
    return more | {
        "world": np.stack([columns[axis] for axis in axes], axis=1),
        "coordinates": np.stack([own[axis] for axis in axes], axis=1).astype(float),
        "support": np.stack(sizes, axis=1),
        "key": np.full(count, key, object),
        "row": np.arange(count),
    }


def _of_scores(field: Field, given: Intervals, deviation: float) -> dict[str, Array]:
    bounds = np.c_[given.columns["lower"], given.columns["upper"]]
    for row in np.flatnonzero(~(bounds[:, 0] < bounds[:, 1])):
        cause = f"leaves fields.{field.name} no value. Check what is given for that place"
        raise _refuse(field, given.key, given.columns, row, cause)
    bounds = bounds * deviation
    zeros, unknown = np.zeros(len(bounds)), np.full(bounds.shape, [-np.inf, np.inf])
    more = {"bounds": bounds, "given": unknown, "error": zeros, "given_error": zeros}
    return _table(field, given.key, given.columns, **more)


def _of_values(
    field: Field, columns: Columns, later: Sequence[Step], drift: Drift
) -> dict[str, Array]:
    key, values = f"fields.{field.name}.observations", columns["value"]
    refuse = partial(_refuse, field, key, columns)
    given = np.c_[columns.get("lower", values), columns.get("upper", values)]
    bounded, errors = given[:, 0] < given[:, 1], columns["error_variance"]
    has_law, bounds = any(step.law for step in later), given
    if any(name.startswith("support_") for name in columns):
        for step in (step for step in later if not isinstance(step, Mean)):
            raise Refusal(
                f"{key}.support: the mean of {step.name} values over a box is not linear in the "
                f"Gaussian field. Remove `{step.key}`, or `support`."
            )
    own = _in_frame(field, columns)
    stated = errors = np.where(bounded & has_law, 0, errors)
    for step in reversed(later):
        bounds, errors = _inverted(step, bounds, bounded, errors, own, refuse)
    far = np.abs(np.clip(0, *bounds.T)) / np.sqrt(field.variance + errors)
    furthest = _FURTHEST if not len(drift) else _FURTHEST_DRIFT * (1 if field.single else 1e6)
    for row in np.flatnonzero(far > furthest) if not has_law else ():
        fix = "Check its units, and the field's `mean` and `variance`"
        raise refuse(row, f"is {far[row]:.3g} standard deviations off the mean. {fix}")
    return _table(field, key, columns, bounds=bounds, given=given, error=errors, given_error=stated)


def _inverted(
    step: Step, bounds: Array, bounded: Array, errors: Array, columns: Columns, refuse: Refuse
) -> tuple[Array, Array]:
    """As they are before a step. A bound beyond all that the step gives is an open one."""
    (low, high), usual = step.span, step.law.mean if step.law else 1.0
    for row in np.flatnonzero(bounded & ((bounds[:, 1] <= low) | (bounds[:, 0] >= high))):
        cause = f"has bounds that leave out every value, from {low:.6g} to {high:.6g}"
        raise refuse(row, f"{cause}, that {step.name} gives. Mend them")
    is_open = bounded[:, None] & np.c_[bounds[:, 0] <= low, bounds[:, 1] >= high]
    closed = np.where(is_open, usual, bounds)
    lower, after = step.invert_data(closed[:, 0], errors, columns, refuse)
    upper = lower
    if bounded.any():
        others = step.invert_data(
            np.where(bounded, closed[:, 1], usual), 0 * errors, columns, refuse
        )
        upper = np.where(bounded, others[0], lower)
    return np.where(is_open, [-np.inf, np.inf], np.c_[lower, upper]), after


def _merged(field: Field, table: dict[str, Array]) -> dict[str, Array]:
    """Sorted, and with one row for all the exact observations of the same thing."""
    what = np.c_[table["at"], table["support"]]
    bounded = table["bounds"][:, 0] < table["bounds"][:, 1]
    keys = (*table["bounds"].T, table["given"][:, 0], bounded, table["given_error"])
    order = np.lexsort((*keys, *what.T[::-1], table["node"] < 0))
    table, what, bounded = (
        {k: each[order] for k, each in table.items()},
        what[order],
        bounded[order],
    )
    again = np.r_[False, (what[1:] == what[:-1]).all(axis=1) & (table["given_error"][1:] == 0)]
    starts, given, bounds = np.flatnonzero(~again[: len(what)]), table["given"], table["bounds"]

    for row in np.flatnonzero(again):
        first = starts[np.searchsorted(starts, row) - 1]
        low, high = max(bounds[[first, row], 0]), min(bounds[[first, row], 1])
        if not bounded[row]:
            agree = given[first, 0] == given[row, 0]
            cause = f"is {given[row, 0]:.10g}, and row {table['row'][first] + 1} has "
            cause += f"{given[first, 0]:.10g} at the same place. Remove one, or give them an "
            cause += "`error_variance`"
        else:
            agree = low < high if bounded[first] else low == high
            other = f" of {table['key'][first]}" * (table["key"][first] != table["key"][row])
            cause = (
                f"contradicts row {table['row'][first] + 1}{other} at the same place. Remove one"
            )
        if not agree:
            raise _refusal(field, table["key"][row], table["row"][row], table["world"][row], cause)
        if bounded[first]:
            bounds[first] = low, high
            given[first] = max(given[[first, row], 0]), min(given[[first, row], 1])
    return {key: each[starts] for key, each in table.items()}


def _boxes(field: Field, table: Mapping[str, Array]) -> tuple[Array, Array, Array]:
    """The points of all the observations, their shares, and how many each has."""
    domain = field.domain
    cells = (table["support"] / domain.spacing + 1).prod(axis=1) if domain.regular else np.ones(1)
    if cells.sum() > _MOST_POINTS:
        raise Refusal(
            f"{table['key'][0]}.support: the boxes cover {cells.sum():.3g} cells together, and the "
            f"most is {_MOST_POINTS:,}. Check its units, which are those of the grid."
        )
    rules = [places.box(domain, *each) for each in zip(table["at"], table["support"], strict=True)]
    points, shares = (np.concatenate(each) for each in zip(*rules, strict=True))
    return points, shares, np.array([len(each) for _, each in rules])


def _require_cover(trend: Trend, data: Data, at: Columns) -> None:
    """A map would be continued flat beyond its edge. It is known to cover the domain."""
    domain, gridded = trend.domain, trend.gridded or {}
    off_domain = places.outside(domain, data.places)
    if not domain.regular:
        off_domain = (data.places < domain.bounds[:, 0]) | (data.places > domain.bounds[:, 1])
    for number, axis in enumerate(domain.axes):
        beyond, knots = off_domain[:, number] & (axis in gridded), gridded.get(axis, ())
        if len(knots) > 1:
            first, last = cell_edges(np.asarray(knots))[[0, -1]]
            offsets = domain.in_world(at)[axis] - first
            offsets = offsets % 360 if domain.radius and axis == "x" else offsets
            beyond = off_domain.any(axis=1) & ((offsets < 0) | (offsets > last - first))
        for row in np.flatnonzero(data.means @ beyond):
            raise Refusal(
                f"{data.label(row)} lies beyond {trend.key}.file along {domain.names[axis]}. Give "
                "a map that covers it, or remove that row."
            )
