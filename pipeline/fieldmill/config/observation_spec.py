"""The config's table for the data that a field is conditioned on."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from pydantic import InstanceOf, ValidationInfo, model_validator

from fieldmill import files
from fieldmill.config import content, reading_keys
from fieldmill.config.content import Content
from fieldmill.config.frame import Frame
from fieldmill.config.reading_keys import column_of, hints_of
from fieldmill.config.schema import Problem, Table, config_folder, grid_axes, refuse_unknown

MOST_OBSERVATIONS = 10_000
_MOST_ROWS = 200_000  # With those that have no value.


class ObservationSpec(Table):
    file: InstanceOf[Content]
    """A coordinate for each axis, `value` and `error_variance`, in the order of the file's rows."""

    @model_validator(mode="before")
    @classmethod
    def _read(cls, data: Any, info: ValidationInfo) -> Any:
        if not isinstance(data, Mapping):
            raise ValueError('must be a table, as in { file = "wells.csv", value = "head" }')
        axes = grid_axes(info)
        own = ["file", "value", "error_variance", "log", *reversed(axes)]
        refuse_unknown(data, [*own, *reading_keys.OF_TABLES])
        if "file" not in data:
            fix = "Give a table's path, or its columns, as in file = { x = [0, 5], value = [1, 2] }"
            raise Problem("file", f"missing. {fix}")
        if found := content.recorded(data["file"], info.context):
            for key in data.keys() - {"file"}:
                raise Problem(key, "cannot change data that is already read. Give `file` anew")
            if set(found.arrays) != {*axes, "value", "error_variance"}:
                raise Problem("file", "was read for a grid with other axes. Give it anew")
            return {"file": found}
        table = files.read_table(data["file"], config_folder(info), hints_of(data), _MOST_ROWS)
        return {"file": _content(data, table, axes, Frame.of(info))}


def _content(
    data: Mapping[str, Any], table: files.DataTable, axes: tuple[str, ...], frame: Frame
) -> Content:
    wanted = {key: column_of(data, key, key) for key in (*axes, "value")}
    table = table.having(wanted.values())
    if "value" not in data and not table.has("value"):
        known = ", ".join(table.names[:50]) or f"1 to {table.width}"
        raise Problem("value", f"missing. Name the column of the values, one of {known}")
    taken = [data.get(key) for key in (*wanted, "error_variance")]
    unnamed = [axis for axis in axes if axis not in data]
    wanted |= table.locate(unnamed, taken, frame.geographic, needed=True)
    error, log = data.get("error_variance", 0.0), data.get("log", False)
    if isinstance(error, str):
        wanted["error_variance"] = error
    elif type(error) not in (int, float) or not 0 <= error <= 1e120:
        raise Problem("error_variance", "must be a number from 0 up, or the name of a column")
    if not isinstance(log, bool):
        raise Problem("log", "must be true or false")

    found = table.numbers(wanted, ["value"], gaps="drop")
    frame.require_units(found.reading)
    count = len(found["value"])
    if count > MOST_OBSERVATIONS:
        fix = "Thin them, or average those in one cell"
        raise Problem("file", f"has {count:,} values, and the most is {MOST_OBSERVATIONS:,}. {fix}")
    columns = {"error_variance": np.full(count, 0.0 if isinstance(error, str) else error), **found}
    if "time" in axes:
        frame.refuse_serial_dates(found["time"], table.label)
        columns["time"] = frame.times(found["time"], table.label)

    def require(key: str, good: Any, fix: str) -> None:
        if not good.all():
            row = int(good.argmin())
            raise Problem("file", f"{found.where(row)}: {key} = {columns[key][row]:g} {fix}")

    for key in columns:
        require(key, np.abs(columns[key]) <= 1e120, "is too large. Mend that row")
    require("error_variance", columns["error_variance"] >= 0, "is negative. Mend that row")
    if log:
        require("value", columns["value"] > 0, "has no logarithm. Mend that row, or remove `log`")
        # NumPy's own logarithm rounds differently by processor, and would change the fingerprint.
        columns["value"] = np.array([*map(math.log, columns["value"])])
    return Content.of(columns, found.reading)
