"""The keys of the `table` and `sample` models that say what to read, and the checks on the data.

Only the numbers stay in the Spec, so a file may be renamed or saved another way.
"""

import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from pydantic import ValidationInfo

from fieldmill import files
from fieldmill.config import content, curves, reading_keys
from fieldmill.config.content import Content
from fieldmill.config.frame import Frame
from fieldmill.config.reading_keys import hints_of
from fieldmill.config.schema import Problem, config_folder, grid_axes
from fieldmill.errors import ConfigError
from fieldmill.files.reading import Column
from fieldmill.files.source import label_of
from fieldmill_engine.covariance.models.conventions import ANGULAR, CONVENTIONS, COVARIANCE
from fieldmill_engine.domains.base import WAVENUMBER_NAMES
from fieldmill_engine.numerics.arrays import Array

if TYPE_CHECKING:
    import xarray as xr

_READING = ("columns", "row", "variable", "log10", *reading_keys.OF_GRIDS)
_OF_CURVES = ("interpolation", "below", "above", "angle", "dip", "roll", "velocity", "decay")
_LARGEST = 1e100


def resolve(model: str, given: Mapping[str, Any], info: ValidationInfo) -> dict[str, Any]:
    """The model's keys, with the data in place of `file` and of the keys that select from it."""
    keys = {key: value for key, value in given.items() if value is not None}
    if "file" not in keys:
        raise Problem("file", "missing. Give the path of the data")
    known = [*CONVENTIONS, *ANGULAR, COVARIANCE]
    if model == "table" and keys.get("convention") not in known:
        meanings = "; ".join(f'"{name}": {each.meaning}' for name, each in CONVENTIONS.items())
        meanings += "".join(f'; "{name}": {meaning}' for name, meaning in ANGULAR.items())
        raise Problem(
            "convention",
            f"{'unknown' if 'convention' in keys else 'missing'}. State how the table is "
            f'normalized, which is never guessed. {meanings}; "{COVARIANCE}": R by lag',
        )
    try:
        found = content.recorded(keys["file"], info.context) or _read(model, keys, info)
    except ConfigError as error:
        raise Problem("file", str(error)) from None
    if model == "table":
        _fit_keys(keys, found.arrays)
    if keys.get("convention") in ANGULAR:
        _fit_angular(keys, found.arrays)
    if "sigma_8" in keys:
        _fit_sigma_8(keys, found.arrays, info)
    return {key: keys[key] for key in keys if key not in _READING} | {"file": found}


def _read(model: str, keys: dict[str, Any], info: ValidationInfo) -> Content:
    source, label = keys["file"], label_of(keys["file"])
    folder, axes, hints = config_folder(info), grid_axes(info), hints_of(keys)
    if not isinstance(keys.get("variable", ""), str):
        raise Problem("variable", "must be a name, in quotes")
    if model == "sample":
        frame = Frame.of(info)
        array = files.read_grid(source, folder, keys.get("variable"), hints, frame.axes)
        return _sample(_squeezed(array), label, axes, frame)
    if "columns" not in keys and files.is_gridded(source, folder):
        _refuse(keys, ["row"], "belongs to a table of records")
        array = _squeezed(files.read_grid(source, folder, keys.get("variable"), hints))
        if array.dims == ("time",) and keys["convention"] != COVARIANCE and _is_record(array):
            raise Problem("model", f'{label} is a record in time. For its spectrum, use "sample"')
        at = _coordinate(array, str(array.dims[0]), label) if array.ndim == 1 else np.empty(0)
        logged = keys.get("log10") in ("both", "wavenumbers")
        if array.ndim != 1 or (at[0] < 0 and len(axes) == 1 and not logged):
            reading = files.Reading.of_grid(label, array)
            undone = curves.logarithms_undone({"value": array.values}, reading, keys.get("log10"))
            array = array.copy(data=undone.get("value", array.values))
            arrays = _gridded(array, label, keys["convention"], axes)
            return Content.of(arrays, files.Reading.of_grid(label, array))
        columns = {
            "at": Column.of(str(array.dims[0]), at),
            "value": Column.of(str(array.name or "value"), array.values),
        }
        reading = files.Reading(label, columns, len(at), {}, "value", "value")
        rows = files.Columns({"at": at, "value": array.values}, np.arange(len(at)) + 1, reading)
    else:
        _refuse(keys, ["variable"], "belongs to NetCDF and Zarr files")
        if "row" in keys:
            _refuse(keys, ["columns"], "does not go with `row`")
            keys.setdefault("interpolation", "bands")
        table = files.read_table(source, folder, hints)
        rows = curves.of_table(table, keys, keys["convention"] == COVARIANCE)
    curves.doubt_convention(rows.reading, keys["convention"])
    rows = curves.scaled(rows, keys.get("log10"))
    return Content.of(_curve(rows, label, keys["convention"], len(axes)), rows.reading)


def _squeezed(array: "xr.DataArray") -> "xr.DataArray":
    return array.squeeze([dim for dim, n in array.sizes.items() if n == 1], drop=True)


def _is_record(array: "xr.DataArray") -> bool:
    """A spectrum along time may have that dimension's name, but not its units."""
    return array["time"].attrs.get("units") == "s" and bool((array < 0).any())


def _curve(rows: files.Columns, label: str, convention: str, ndim: int) -> dict[str, Array]:
    at, values = rows["at"], rows["value"]
    noun = "lag" if convention == COVARIANCE else "wavenumber or frequency"

    def refuse(wrong: Array, shown: Array, problem: str) -> None:
        if wrong.any():
            row = int(wrong.argmax())
            raise ConfigError(f"{rows.where(row)}: {shown[row]:g} {problem}.")

    if len(at) < 2:
        raise ConfigError(f"{label}: has one row, and a table needs two or more. Add rows.")
    refuse(~(np.abs(values) < _LARGEST), values, "is missing or too large. Mend it")
    refuse((np.abs(at) > 1e30) | ((at != 0) & (np.abs(at) < 1e-30)), at, "needs other units")
    order = np.argsort(at, kind="stable")
    repeated = np.zeros(len(at), bool)
    repeated[order[1:]] = np.diff(at[order]) == 0
    refuse(repeated, at, f"repeats an earlier {noun}. Keep one row for each")
    rule = CONVENTIONS.get(convention)
    if not rule or rule.one_sided or rule.by_shell or ndim > 1:
        which = "both" if rule and (values < 0).any() else "wavenumbers"
        fix = f'If the table holds logarithms to base 10, set log10 = "{which}"'
        fix += ', or "both"' * (which != "both") + ". If not, keep the rows from zero up"
        refuse(at < 0, at, f"is a negative {noun}. {fix}")
    if rule or convention in ANGULAR:
        fix = 'Give power. For its logarithm to base 10, set log10 = "values", or "both"'
        refuse(values < 0, values, f"is negative, as no spectrum is. {fix}")
    elif at.min() == 0:
        fix = "is larger than the value at lag 0. Give covariances, not a variogram"
        refuse(np.abs(values) > values[order[0]], values, fix)
    if not values.any():
        raise ConfigError(f"{label}: every value is zero. Check which columns or row are read.")
    return {"signed" if at.min() < 0 else "at": at[order], "value": values[order]}


def _gridded(
    array: "xr.DataArray", label: str, convention: str, axes: tuple[str, ...]
) -> dict[str, Array]:
    if convention not in CONVENTIONS or CONVENTIONS[convention].by_shell:
        raise Problem("convention", "describes a radial table, and this file holds a grid")
    dims = [str(dim) for dim in array.dims]
    if len(dims) != 1 or len(axes) != 1:
        dims = [next((d for d in dims if d.lower() in _spellings(a)), "") for a in axes]
        if not all(dims) or len(dims) != array.ndim:
            raise ConfigError(
                f"{label}: has the dimensions {', '.join(map(str, array.dims)) or 'of one value'}, "
                f"and this grid needs {', '.join(WAVENUMBER_NAMES[axis] for axis in axes)}. "
                "Rename them, and select from any others."
            )
    values = array.transpose(*dims).values
    centres = {axis: _coordinate(array, dim, label) for axis, dim in zip(axes, dims, strict=True)}
    wrong = ~((values >= 0) & (values < _LARGEST))
    if wrong.any():
        index = tuple(np.argwhere(wrong)[0])
        parts = zip(dims, centres.values(), index, strict=True)
        where = ", ".join(f"{dim} = {k[i]:g}" for dim, k, i in parts)
        raise ConfigError(
            f"{label}: the value at {where} is {values[index]:g}, and a spectrum is a number from "
            'zero up everywhere. Mend it, or set log10 = "values" if these are logarithms.'
        )
    return centres | {"value": values}


def _spellings(axis: str) -> set[str]:
    """Of the wavenumber along an axis. xrft writes freq_x."""
    names = {WAVENUMBER_NAMES[axis], f"k_{axis}", f"f{axis}", f"freq_{axis}", axis}
    return names | {"f", "freq", "frequency"} if axis == "time" else names


def _coordinate(array: "xr.DataArray", dim: str, label: str) -> Array:
    values = array[dim].values
    if dim not in array.coords or values.dtype.kind not in "iuf":
        raise ConfigError(f"{label}: {dim} has no coordinate of numbers. Add one.")
    if not (np.isfinite(values).all() and (np.diff(values.astype(float)) > 0).all()):
        raise ConfigError(f"{label}: the coordinate {dim} has repeated or missing values. Mend it.")
    return values.astype(float)


def _sample(array: "xr.DataArray", label: str, axes: tuple[str, ...], frame: Frame) -> Content:
    if set(array.dims) - {"realization"} != set(axes):
        raise ConfigError(
            f"{label}: has the dimensions {', '.join(map(str, array.dims))}, and the grid has "
            f"{', '.join(axes)}. Rename them, and select from any others but `realization`."
        )
    values = array.transpose(..., *axes).values
    if missing := int((~(np.abs(values) < _LARGEST**0.5)).sum()):
        raise ConfigError(
            f"{label}: {missing:,} of its {values.size:,} cells have no data, and a spectrum needs "
            "them all. Cut out a complete part, or fill them."
        )
    if "time" in axes and array["time"].dtype.kind in "mM" and (step := frame.time_step()):
        array = array.assign_coords(time=(array["time"].values - array["time"].values[0]) / step)
    reading = files.Reading.of_grid(label, array)
    frame.require_units(reading)
    spacing = [float(f"{files.spacing_of(array, axis, label):.12g}") for axis in axes]
    cells = {axis: (array.sizes[axis], each) for axis, each in zip(axes, spacing, strict=True)}
    frame.require_scale(label, cells)
    fields = values.reshape(-1, *values.shape[-len(axes) :])
    return Content.of({"value": fields, "spacing": spacing}, reading)


def _fit_keys(keys: dict[str, Any], arrays: Mapping[str, Array]) -> None:
    """Refuse keys that this kind of table has no use for, and spell out its interpolation."""
    if "at" not in arrays:
        why = "belongs to radial tables, and this one has wavenumbers of both signs or several axes"
        _refuse(keys, [key for key in _OF_CURVES if keys.get(key)], why)
        length = keys.get("length", 1)
        if any(each != 1 for each in (length.values() if isinstance(length, dict) else [length])):
            _refuse(keys, ["length"], why)
        return
    convention = keys["convention"]
    usual = {COVARIANCE: "cubic", "cosmology": "log"}.get(convention, "linear")
    chosen = keys.setdefault("interpolation", usual)
    if convention == COVARIANCE:
        _refuse(keys, ["below"], "belongs to spectra: a covariance is continued to lag 0")
        if chosen in ("log", "bands"):
            raise Problem("interpolation", 'must be "cubic" or "linear" for a covariance')
    elif chosen == "cubic":
        raise Problem("interpolation", 'could make a spectrum negative. Use "linear" or "log"')
    for key, rows in ("below", slice(2)), ("above", slice(-2, None)):
        if keys.get(key) == "zero":
            del keys[key]
        positive = (arrays["at"][rows] > 0).all() and (arrays["value"][rows] > 0).all()
        if keys.get(key) == "power-law" and not positive:
            raise Problem(key, "needs positive numbers in the two rows at that end. Remove it")


def _fit_sigma_8(keys: dict[str, Any], arrays: Mapping[str, Array], info: ValidationInfo) -> None:
    if keys["convention"] != "cosmology" or "at" not in arrays or grid_axes(info) != tuple("zyx"):
        fix = 'Give a table of k and P, convention = "cosmology" and the axes x, y and z'
        raise Problem("sigma_8", f"scales a matter power spectrum. {fix}, or remove this key")
    length = keys.get("length", 1)
    if any(each != 1 for each in (length.values() if isinstance(length, dict) else [length])):
        raise Problem("length", "would stretch the spheres of `sigma_8`. Remove this key")
    for unit in Frame.of(info).units.values():
        if sorted(re.findall("[a-z]+", unit.lower())) not in (["h", "mpc"], ["cmpc", "h"]):
            fix = 'Give the grid and the table in those units, with grid.units = "Mpc/h"'
            raise Problem("sigma_8", f"is for spheres of 8 Mpc/h, and the grid is in {unit}. {fix}")


def _fit_angular(keys: dict[str, Any], arrays: Mapping[str, Array]) -> None:
    """Its `length` is for levels and time alone."""
    if "at" not in arrays:
        raise Problem("file", "must have two columns: ℓ from zero up, and the power")
    if isinstance(length := keys.get("length"), Mapping):
        if any(length.get(axis, 1) != 1 for axis in "xy"):
            raise Problem("length", "the table sets the scales in lat and lon. Remove those two")
        keys["length"] = {**length, "y": 1, "x": 1}
    elif length is not None and length != 1:
        raise Problem("length", "is for levels or time here. Name them, as in { z = 2.0 }")


def _refuse(keys: Mapping[str, Any], unwanted: Any, why: str) -> None:
    for key in unwanted:
        if key in keys:
            raise Problem(key, f"{why}. Remove this key")
