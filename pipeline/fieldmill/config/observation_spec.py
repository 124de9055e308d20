"""The config's table for the data that a field is conditioned on."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from pydantic import InstanceOf, ValidationInfo, model_validator

from fieldmill import files
from fieldmill.config import content
from fieldmill.config.content import Content
from fieldmill.config.schema import Problem, Table, config_folder, grid_axes, refuse_unknown

MOST_OBSERVATIONS = 10_000


class ObservationSpec(Table):
    file: InstanceOf[Content]
    """A coordinate for each axis, `value` and `error_variance`, in the order of the file's rows."""

    @model_validator(mode="before")
    @classmethod
    def _read(cls, data: Any, info: ValidationInfo) -> Any:
        if not isinstance(data, Mapping):
            raise ValueError('must be a table, as in { file = "wells.csv", value = "head" }')
        axes = grid_axes(info)
        refuse_unknown(data, ["file", "value", "error_variance", "log", *reversed(axes)])
        if "file" not in data:
            fix = "Give a table's path, or its columns, as in file = { x = [0, 5], value = [1, 2] }"
            raise Problem("file", f"missing. {fix}")
        if found := content.recorded(data["file"], info.context):
            for key in data.keys() - {"file"}:
                raise Problem(key, "cannot change data that is already read. Give `file` anew")
            if set(found.arrays) != {*axes, "value", "error_variance"}:
                raise Problem("file", "was read for a grid with other axes. Give it anew")
            return {"file": found}
        table = files.read_table(data["file"], config_folder(info))
        return {"file": Content.of(_columns(data, table, axes))}


def column_of(data: Mapping[str, Any], key: str, default: str | int) -> str | int:
    column = data.get(key, default)
    if isinstance(column, str) or (type(column) is int and column >= 1):
        return column
    raise Problem(key, "must be a column's name, or its position counted from 1")


def _columns(
    data: Mapping[str, Any], table: files.DataTable, axes: tuple[str, ...]
) -> dict[str, Any]:
    wanted = {key: column_of(data, key, key) for key in (*axes, "value")}
    if "value" not in data and not table.has("value"):
        known = ", ".join(table.names) or f"1 to {table.width}"
        raise Problem("value", f"missing. Name the column of the values, one of {known}")
    error, log = data.get("error_variance", 0.0), data.get("log", False)
    if isinstance(error, str):
        wanted["error_variance"] = error
    elif type(error) not in (int, float) or not 0 <= error <= 1e120:
        raise Problem("error_variance", "must be a number from 0 up, or the name of a column")
    if not isinstance(log, bool):
        raise Problem("log", "must be true or false")

    found = table.numbers(wanted)
    count = len(found["value"])
    if count > MOST_OBSERVATIONS:
        fix = "Thin them, or average those in one cell"
        raise Problem("file", f"has {count:,} rows, and the most is {MOST_OBSERVATIONS:,}. {fix}")
    columns = {"error_variance": np.full(count, 0.0 if isinstance(error, str) else error), **found}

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
    return columns
