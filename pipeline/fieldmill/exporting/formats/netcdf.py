"""NetCDF-4 that follows the CF conventions."""

import io
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import fieldmill
from fieldmill.estimation import labels
from fieldmill.exporting.ensemble import Ensemble
from fieldmill.exporting.formats.base import Format
from fieldmill.exporting.names import PARTS

_AXES = {
    "realization": {"units": "1"},
    "x": {"axis": "X", "standard_name": "projection_x_coordinate"},
    "y": {"axis": "Y", "standard_name": "projection_y_coordinate"},
    "lon": {"axis": "X"},
    "lat": {"axis": "Y"},
    "z": {"axis": "Z", "positive": "up"},
    "time": {"axis": "T", "standard_name": "time", "calendar": "standard"},
}
_LENGTHS = ("m", "km", "cm", "mm", "ft", "meter", "metre", "kilometer", "kilometre", "foot", "feet")


class _Deferring(io.FileIO):
    """Keeps a failure to write from HDF5, which cannot close the file then and crashes at exit."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        rest = whole = memoryview(data).cast("B")
        while rest and not self.failure:
            rest = rest[self._attempt(super().write, rest) :]
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        return self._attempt(super().truncate, size)

    def raise_failure(self) -> None:
        if self.failure:
            raise self.failure

    def _attempt(self, call: Callable[[Any], int], argument: Any) -> int:
        try:
            return call(argument)
        except OSError as error:
            self.failure = self.failure or error.with_traceback(None)
            return 0


def write(ensemble: Ensemble, path: Path) -> None:
    with _Deferring(path, "w+") as target:
        try:
            _fill(target, ensemble)
        finally:
            target.raise_failure()


def _fill(target: _Deferring, ensemble: Ensemble) -> None:
    import h5netcdf

    made_by = f"fieldmill {fieldmill.__version__}"
    numbers = {"realization": (labels.REALIZATION, np.array(ensemble.numbers))}
    with h5netcdf.File(target, "w") as file:
        _describe(
            file,
            Conventions="CF-1.11",
            title="Realizations of random fields",
            source=made_by,
            history=f"Exported by {made_by}",
            **ensemble.attrs,
        )
        file.dimensions = {"realization": len(ensemble.numbers), **ensemble.sizes}
        for name, (label, values) in (numbers | ensemble.coordinates).items():
            if name != "realization" and label.dims == ("realization",):
                values = values[list(ensemble.numbers)]
            variable = file.create_variable(name, label.dims, data=values)
            is_local = ensemble.turn.degrees and name in ("x", "y")
            role = {} if is_local else _role(name, label.attrs.get("units", ""))
            _describe(variable, **{"long_name": name} | role | label.attrs)
        arrays = {}
        for name, label in ensemble.fields.items():
            arrays[name] = file.create_variable(name, label.dims, label.dtype)
            _describe(arrays[name], long_name=name, **label.attrs)
            if "flag_values" in label.attrs:  # CF wants them in the variable's own type.
                arrays[name].attrs["flag_values"] = np.array(
                    label.attrs["flag_values"], label.dtype
                )
        start = 0
        for block, fields in ensemble.blocks():
            for name, values in fields.items():
                arrays[name][start : start + len(block)] = values
            target.raise_failure()
            start += len(block)


def _role(name: str, units: str) -> dict[str, str]:
    """In CF a standard name promises units: of length for x and y, and with a date for time."""
    role = _AXES.get(name, {})
    if name == "time":
        return role if "since" in units else {}
    is_length = units in _LENGTHS or units.removesuffix("s") in _LENGTHS[5:]
    return {key: each for key, each in role.items() if key != "standard_name" or is_length}


def _describe(node: Any, **attrs: Any) -> None:
    """Plain text is stored as characters, which unlike strings every NetCDF tool reads."""
    for key, value in attrs.items():
        is_plain = isinstance(value, str) and value.isascii() and value
        node.attrs[key] = np.bytes_(value) if is_plain else value


NETCDF = Format(
    "NetCDF", (".nc", ".nc4"), write, {*PARTS}, libraries=("h5netcdf", "h5py"), extra="netcdf"
)
