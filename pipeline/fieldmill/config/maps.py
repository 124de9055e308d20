"""Values on a grid of their own, such as a trend or a drift, which are interpolated onto ours."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from pydantic import InstanceOf, ValidationInfo, model_validator

from fieldmill import files
from fieldmill.config import content, reading_keys
from fieldmill.config.content import Content
from fieldmill.config.frame import Frame
from fieldmill.config.reading_keys import hints_of
from fieldmill.config.schema import Problem, Table, config_folder, grid_axes, refuse_unknown
from fieldmill.files import dates
from fieldmill.files.source import label_of
from fieldmill_engine.domains.base import AXES


class MapSpec(Table):
    file: InstanceOf[Content]
    """`values`, and each of their axes' coordinates, which are empty if the data has none."""

    @model_validator(mode="before")
    @classmethod
    def _resolve(cls, data: Any, info: ValidationInfo) -> Any:
        if not isinstance(data, Mapping) or "file" not in data:
            raise ValueError('must be a map, as in { file = "dem.nc", variable = "height" }')
        refuse_unknown(data, ["file", "variable", *reading_keys.OF_GRIDS])
        return {"file": read(data, info)}


def read(data: Mapping[str, Any], info: ValidationInfo) -> Content:
    if recorded := content.recorded(data["file"], info.context):
        return recorded
    if not isinstance(data.get("variable", ""), str):
        raise Problem("variable", "must be text, in quotes")
    source, axes, frame = data["file"], grid_axes(info), Frame.of(info)
    array = files.read_grid(
        source, config_folder(info), data.get("variable"), hints_of(data), frame.axes
    )
    array = array.squeeze([dim for dim, n in array.sizes.items() if n == 1 and dim not in axes])
    if "time" in axes and "time" in array.dims and "time" in array.coords:
        # A file's times count from its own start, and in its own unit.
        times, own = array["time"].values, dates.time_axis(str(array["time"].attrs.get("units")))
        grid = dates.time_axis(frame.units.get("time", ""))
        if own and grid and own != grid and times.dtype.kind in "iuf":
            times = (own[0] - grid[0]) / grid[1] + times * (own[1] / grid[1])
            array = array.assign_coords(time=times)
        elif times.dtype.kind in "mM":
            array = array.assign_coords(time=frame.times(times, label_of(source)))
    reading = files.Reading.of_grid(label_of(source), array)
    frame.require_units(reading)
    arrays = {"values": array.values}
    for dim in map(str, array.dims):
        if dim not in axes:
            fix = f"Rename it to one of {', '.join(axes)}"
            raise Problem("file", f"has a dimension {dim!r} that the grid lacks. {fix}")
        arrays[dim] = array[dim].values if dim in array.coords else np.empty(0)
        if arrays[dim].dtype.kind not in "iuf" or not (np.diff(arrays[dim]) > 0).all():
            raise Problem("file", f"the coordinate {dim} must be numbers that differ. Replace it")
    if (bad := np.flatnonzero(~(np.abs(array.values) < 1e50))).size:
        cause = f"{len(bad):,} of {array.size:,} cells have no usable value"
        raise Problem("file", f"{cause}, the first at {place(arrays, bad[0])}. Fill them")
    return Content.of(arrays, reading)


def place(arrays: Mapping[str, Any], flat: Any) -> str:
    """Of one of a map's values: by its coordinates, or else by its indices."""
    axes = [axis for axis in AXES if axis in arrays]
    found = zip(axes, np.unravel_index(flat, arrays["values"].shape), strict=True)
    parts = [f"{a} = {arrays[a][i]:.10g}" if len(arrays[a]) else f"{a} index {i}" for a, i in found]
    return ", ".join(reversed(parts))
