"""Turbulence for turbine codes: TurbSim's full-field .bts, and HAWC2's boxes."""

import json
import struct
from pathlib import Path
from typing import Any

import numpy as np

from fieldmill.errors import ConfigError
from fieldmill.exporting.ensemble import Ensemble
from fieldmill.exporting.formats.base import Format
from fieldmill_engine.numerics.arrays import Array

_OPEN, _PERIODIC = 7, 8
_LEVELS = 32_000  # On each side of zero, which leaves int16 room for the header's rounding.
_BLOCK_POINTS = 2**18


def _tie(ensemble: Ensemble) -> dict[str, Any]:
    return dict(json.loads(ensemble.attrs["config"]).get("cross_spectrum", {}))


def _components(ensemble: Ensemble) -> list[str]:
    tie = _tie(ensemble)
    return list(tie["between"] if "iec" in tie else "uvw")


def _require_axes(ensemble: Ensemble, axes: tuple[str, ...], otherwise: str) -> None:
    if tuple(ensemble.sizes) != axes:
        given = ", ".join(ensemble.sizes)
        raise ConfigError(f"needs the axes {', '.join(axes)}, and these are {given}. {otherwise}")
    ensemble.require_even(*axes, upright=True)


def _check_bts(ensemble: Ensemble) -> None:
    _require_axes(ensemble, ("time", "z", "y"), "For a box in x, y and z, use .bin")
    if missing := [name for name in _components(ensemble) if name not in ensemble.fields]:
        raise ConfigError(f"needs the fields u, v and w, and there is no {missing[0]}. Add it")
    if others := [name for name in ensemble.fields if name not in _components(ensemble)]:
        raise ConfigError(f"holds the wind alone, and has no place for {others[0]}. Remove it")
    if ensemble.row("z")[0] <= 0:
        raise ConfigError("takes z as the height above the ground. Set grid.origin.z above 0")


def _write_bts(ensemble: Ensemble, path: Path) -> None:
    """Its 16-bit integers are on (time, z, y, component). Readers centre y on the hub."""
    if len(ensemble.fields) < 3 or ensemble.selected - {"realization"}:
        raise ConfigError(
            "a .bts holds a whole record of u, v and w. Remove {field}, {time} and {layer} from "
            "its name."
        )
    ((number, fields),) = ensemble.realizations()
    wind = [fields[name] for name in _components(ensemble)]
    (nt, _, dt), (nz, bottom, dz), (ny, _, dy) = map(ensemble.axis, ensemble.sizes)
    hub = _tie(ensemble).get("iec") or {
        "speed": wind[0][:, (nz - 1) // 2 : nz // 2 + 1].mean(dtype=float),
        "hub_height": bottom + dz * (nz - 1) / 2,
    }
    scales = np.array([_scale(each) for each in wind], "<f4")
    text = f"Realization {number} of fieldmill's ensemble {ensemble.attrs['fingerprint']}.".encode()
    kind = _PERIODIC if ensemble.grid["periodic"]["time"] else _OPEN
    with path.open("wb") as file:
        file.write(struct.pack("<h4i", kind, nz, ny, 0, nt))
        file.write(struct.pack("<6f", dz, dy, dt, hub["speed"], hub["hub_height"], bottom))
        file.write(scales.tobytes() + struct.pack("<i", len(text)) + text)
        for start in range(0, nt, step := max(_BLOCK_POINTS // (nz * ny), 1)):
            levels = np.empty((min(step, nt - start), nz, ny, 3), "<i2")
            for j, (slope, offset) in enumerate(scales.astype(float)):
                levels[..., j] = np.rint(wind[j][start : start + step] * slope + offset)
            file.write(levels.data)


def _scale(values: Array) -> tuple[float, float]:
    """The slope and offset that turn a speed into its integer."""
    low, high = float(values.min()), float(values.max())
    slope = 2 * _LEVELS / (max(high - low, 1e-3 * abs(high)) or 1)
    return slope, -slope * (low + high) / 2


def _check_box(ensemble: Ensemble) -> None:
    _require_axes(ensemble, ("z", "y", "x"), "For wind in time, z and y, use .bts")


def _write_box(ensemble: Ensemble, path: Path) -> None:
    """z is fastest. y descends, and so does x, since the first plane reaches the rotor first."""
    ((_, fields),) = ensemble.realizations()
    (values,) = fields.values()
    planes, step = values.T[::-1, ::-1], max(_BLOCK_POINTS // values[..., 0].size, 1)
    with path.open("wb") as file:
        for start in range(0, len(planes), step):
            file.write(np.ascontiguousarray(planes[start : start + step], "<f4").data)


TURBSIM = Format(
    "TurbSim full field", (".bts",), _write_bts, {"field", "time", "layer"}, _check_bts
)
HAWC2 = Format("HAWC2 box", (".bin",), _write_box, {"layer"}, _check_box)
