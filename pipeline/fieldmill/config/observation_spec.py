"""The config's table for the data that a field is conditioned on."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from pydantic import InstanceOf, ValidationInfo, model_validator

from fieldmill import files
from fieldmill.config import content, reading_keys
from fieldmill.config.content import Content
from fieldmill.config.frame import Frame
from fieldmill.config.maps import MapSpec
from fieldmill.config.reading_keys import column_of, hints_of
from fieldmill.config.schema import Problem, Table, config_folder, grid_axes, refuse_unknown
from fieldmill_engine.numerics.arrays import Array

MOST_OBSERVATIONS = 500_000
_MOST_ROWS = 1_000_000  # With those that have no value.
_BOUNDS = {"lower": -math.inf, "upper": math.inf}
_OF_THE_MEAN = ("kriging", "drift")


class ObservationSpec(Table):
    file: InstanceOf[Content]
    """A coordinate for each axis, `value` and `error_variance`, in the order of the file's rows.

    With bounds, also `lower` and `upper`, which are equal where a row has a value. With a support,
    `support_x` and so on.
    """
    kriging: Literal["ordinary", "universal"] | None = None
    """None for simple kriging."""
    drift: list[MapSpec] | None = None

    @model_validator(mode="before")
    @classmethod
    def _read(cls, data: Any, info: ValidationInfo) -> Any:
        if not isinstance(data, Mapping):
            raise ValueError('must be a table, as in { file = "wells.csv", value = "head" }')
        axes = grid_axes(info)
        own = ["file", "value", "error_variance", "log", *reversed(axes), *_OF_THE_MEAN]
        refuse_unknown(data, [*own, *_BOUNDS, "support", "at", *reading_keys.OF_TABLES])
        if "file" not in data:
            fix = "Give a table's path, or its columns, as in file = { x = [0, 5], value = [1, 2] }"
            raise Problem("file", f"missing. {fix}")
        if found := content.recorded(data["file"], info.context):
            for key in data.keys() - {"file", *_OF_THE_MEAN}:
                raise Problem(key, "cannot change data that is already read. Give `file` anew")
            held = {key for key in found.arrays if not key.startswith(("support_", *_BOUNDS))}
            if held != {*axes, "value", "error_variance"}:
                raise Problem("file", "was read for a grid with other axes. Give it anew")
            return {"file": found, **_of_the_mean(data)}
        hints = replace(hints_of(data), classes=(info.context or {}).get("classes", ()))
        table = files.read_table(data["file"], config_folder(info), hints, _MOST_ROWS)
        return {"file": _content(data, table, axes, Frame.of(info)), **_of_the_mean(data)}


def _of_the_mean(data: Mapping[str, Any]) -> dict[str, Any]:
    drift = [given] if isinstance(given := data.get("drift"), Mapping) else given or None
    kriging = data.get("kriging", "ordinary" if drift else "simple")
    if kriging not in ("simple", "ordinary", "universal"):
        raise Problem("kriging", 'must be "simple", "ordinary" or "universal"')
    if drift and kriging == "simple":
        raise Problem("kriging", "knows the mean, and a `drift` is estimated. Use a `trend`")
    return {"kriging": None if kriging == "simple" else kriging, "drift": drift}


def _by_axis(data: Mapping[str, Any], key: str, axes: tuple[str, ...], what: str) -> dict[str, Any]:
    if not isinstance(given := data.get(key, {}), Mapping):
        raise Problem(key, f"must give {what} by axis, as in {{ {axes[-1]} = 50.0 }}")
    for axis in (axis for axis in given if axis not in axes):
        raise Problem((key, str(axis)), f"unknown axis. The axes here are {', '.join(axes)}")
    return dict(given)


def _is_number(given: object) -> bool:
    return isinstance(given, int | float) and not isinstance(given, bool) and abs(given) <= 1e120


def _stated(data: Mapping[str, Any], axes: tuple[str, ...]) -> dict[str, str | float]:
    """What may be one number for all rows: that number, or else the name of its column."""
    found = _by_axis(data, "at", axes, "the coordinates that all rows share")
    for axis, given in found.items():
        if not _is_number(given) or axis in data:
            raise Problem(("at", axis), f"must be a number, in the place of a column `{axis}`")
    sizes: dict[tuple[str, ...], Any] = {("error_variance",): data.get("error_variance", 0.0)}
    sizes |= {("support", a): s for a, s in _by_axis(data, "support", axes, "a box's size").items()}
    for key, given in sizes.items():
        if not isinstance(given, str) and not (_is_number(given) and given >= 0):
            raise Problem(key, "must be a number from 0 up, or the name of a column")
        found["_".join(key)] = given
    return found


def _content(
    data: Mapping[str, Any], table: files.DataTable, axes: tuple[str, ...], frame: Frame
) -> Content:
    stated, log = _stated(data, axes), data.get("log", False)
    if not isinstance(log, bool):
        raise Problem("log", "must be true or false")
    if log and "support" in data:
        raise Problem("log", "that of a mean is not the mean of logarithms. Remove `support`")
    bounds, placed = [key for key in _BOUNDS if key in data], [a for a in axes if a not in stated]
    wanted = {key: column_of(data, key, key) for key in (*placed, "value", *bounds)}
    table = table.having(wanted.values())
    if "value" not in data and not table.has("value"):
        if not bounds:
            known = ", ".join(table.names[:50]) or f"1 to {table.width}"
            raise Problem("value", f"missing. Name the column of the values, one of {known}")
        del wanted["value"]
    named = {key: given for key, given in stated.items() if isinstance(given, str)}
    taken = [*(data.get(key) for key in wanted), *named.values()]
    unnamed = [axis for axis in placed if axis not in data]
    wanted |= table.locate(unnamed, taken, frame.geographic, needed=True) | named

    measured = [key for key in ("value", *bounds) if key in wanted]
    found = table.numbers(wanted, measured, gaps="keep" if bounds else "drop")
    frame.require_units(found.reading)
    (rows,) = np.nonzero(~np.isnan([found[key] for key in measured]).all(axis=0))
    if len(rows) > MOST_OBSERVATIONS:
        most = f"the most is {MOST_OBSERVATIONS:,}. Thin them, or average those in one cell"
        raise Problem("file", f"has {len(rows):,} values, and {most}")
    columns = {key: np.full(len(rows), float(n)) for key, n in stated.items() if key not in named}
    columns |= {key: each[rows] for key, each in found.items()}
    if "time" in found:
        frame.refuse_serial_dates(columns["time"], table.label)
        columns["time"] = frame.times(columns["time"], table.label)

    def require(key: str, good: Any, fix: str) -> None:
        if not good.all():
            row = int(good.argmin())
            raise Problem("file", f"{found.where(rows[row])}: {key} = {columns[key][row]:g} {fix}")

    for key in columns:
        require(key, ~(np.abs(columns[key]) > 1e120), "is too large. Mend that row")
    for key in stated.keys() - set(axes):
        require(key, columns[key] >= 0, "is negative. Mend that row")
    if bounds:
        columns |= _intervals(columns, len(rows))
        fix = "is above its upper bound, which leaves an empty interval. Mend that row"
        require("lower", columns["lower"] <= columns["upper"], fix)
    if log:
        top = "upper" if bounds else "value"
        require(top, columns[top] > 0, "has no logarithm. Mend that row, or remove `log`")
        # NumPy's own logarithm rounds differently by processor, and would change the fingerprint.
        for key in _BOUNDS if bounds else ["value"]:
            columns[key] = np.array([math.log(x) if x > 0 else -math.inf for x in columns[key]])
    if bounds:
        columns["value"] = np.where(columns["lower"] < columns["upper"], 0, columns["lower"])
    return Content.of(columns, found.reading)


def _intervals(columns: Mapping[str, Array], count: int) -> dict[str, Array]:
    """A value is its own bounds, whatever else its row holds."""
    empty, found = np.full(count, np.nan), {}
    for key, unbounded in _BOUNDS.items():
        value, bound = columns.get("value", empty), columns.get(key, empty)
        found[key] = np.where(np.isnan(value), np.where(np.isnan(bound), unbounded, bound), value)
    return found
