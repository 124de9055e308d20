"""The cells of a grid that hold no data, beyond those that xarray itself decodes as NaN."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from fieldmill.errors import ConfigError
from fieldmill.files import marks
from fieldmill.files.hints import Hints
from fieldmill_engine.numerics.arrays import Array

# What the netCDF library leaves where nothing was written. Bytes have no such value.
_FLOAT_FILL = 9.969209968386869e36
_INTEGER_FILLS = {"i2": 1 - 2**15, "u2": 2**16 - 1, "i4": 1 - 2**31, "u4": 2**32 - 1}
_INTEGER_FILLS |= {"i8": 2 - 2**63, "u8": 2**64 - 2}


def screened(array: xr.DataArray, hints: Hints, label: str = "") -> xr.DataArray:
    """With NaN for each mark, and as lazy as it was. An unexplained mark is refused when read."""
    if array.dtype.kind not in "iuf" or not array.size:
        return array
    screen, variable = _Screen.of(array, hints, label), array.variable
    if array.chunks:
        data = array.data.map_blocks(screen, meta=np.empty((0,) * array.ndim, screen.dtype))
    elif variable._in_memory:  # noqa: SLF001  (xarray has no public way to ask.)
        data = screen(variable.values, convert=False)
    else:
        data = indexing.LazilyIndexedArray(_Screened(variable, screen))
    return array.copy(deep=False, data=data)


@dataclass(frozen=True)
class _Screen:
    place: str
    hints: Hints
    dtype: np.dtype
    valid: tuple[float, float]
    fill: tuple[float, float]
    """The default fill value, and how far a value may be from it."""

    @classmethod
    def of(cls, array: xr.DataArray, hints: Hints, label: str) -> Self:
        # Arithmetic keeps attributes and drops the encoding, so with that they are still true.
        encoding, attrs = array.encoding, array.attrs if "dtype" in array.encoding else {}
        stored = np.dtype(encoding.get("dtype", array.dtype))
        scale = float(np.ravel(encoding.get("scale_factor", 1))[0])
        offset = float(np.ravel(encoding.get("add_offset", 0))[0])
        half = abs(scale) / 2 * (stored.kind in "iu")

        given = attrs.get("valid_range", [attrs.get("valid_min"), attrs.get("valid_max")])
        ends = [-np.inf, np.inf]
        for side, end in enumerate(np.ravel(given) if np.size(given) == 2 else ()):
            if (kind := np.asarray(end).dtype.kind) not in "iuf":
                continue
            if kind == "f" and stored.kind in "iu":  # Then it is one of the unpacked values.
                ends[side] = end + (half if side else -half) * (scale != 1)
            else:
                end = float(end) % 256**stored.itemsize if encoding.get("_Unsigned") else end
                upper = side if scale > 0 else 1 - side
                value = float(end) * scale + offset
                slack = half or 1e-7 * abs(value)
                ends[upper] = value + (slack if upper else -slack)

        fill = _FLOAT_FILL, 1e-6 * _FLOAT_FILL
        is_netcdf = "dtype" in encoding and "compressors" not in encoding
        if is_netcdf and "_FillValue" not in encoding and stored.str[1:] in _INTEGER_FILLS:
            fill = _INTEGER_FILLS[stored.str[1:]] * scale + offset, half
        place = ": ".join(filter(None, [label, f"variable {array.name!r}" if array.name else ""]))
        dtype = array.dtype if array.dtype.kind == "f" else np.dtype(float)
        return cls(place or "the data", hints, dtype, (float(ends[0]), float(ends[1])), fill)

    def __call__(self, values: Array, convert: bool = True) -> Array:
        if not values.size:
            return values.astype(self.dtype)
        low, high = (float(each.reduce(values, axis=None)) for each in (np.fmin, np.fmax))
        (fill, slack), (least, most) = self.fill, self.valid
        if low < least or high > most or low - slack <= fill <= high + slack or self.hints.numbers:
            gone = marks.equal_to(values, self.hints.numbers)
            gone |= (values < np.float64(least)) | (values > np.float64(most))
            gone |= (values >= np.float64(fill - slack)) & (values <= np.float64(fill + slack))
            values = np.where(gone, np.nan, values.astype(self.dtype, copy=False))
        elif not (marks.is_usual(low) or marks.is_usual(high)):
            return values.astype(self.dtype, copy=False) if convert else values
        if found := marks.unexplained(values, self.hints):
            raise ConfigError(f"{self.place}: {found[1]}.")
        return values.astype(self.dtype, copy=False)


class _Screened(BackendArray):
    """A variable in a file, screened piece by piece as it is read."""

    def __init__(self, variable: xr.Variable, screen: _Screen) -> None:
        self.shape, self.dtype = variable.shape, screen.dtype
        self._variable, self._screen = variable, screen

    def __getitem__(self, key: Any) -> Any:
        basic = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, basic, self._read)

    def _read(self, key: tuple[Any, ...]) -> Array:
        return self._screen(np.asarray(self._variable[key].values))
