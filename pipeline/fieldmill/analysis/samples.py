"""Any xarray data as realizations of some variables on a domain. No values are read here."""

import contextlib
import json
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import xarray as xr

from fieldmill.analysis import axes
from fieldmill.errors import ConfigError, StoreError
from fieldmill.estimation.request import LONE_POINT, Sampling, Variable
from fieldmill.wording import nearest
from fieldmill_engine.numerics.arrays import Array

Dim = str | Literal[False] | None

_SAMPLE_NAMES = {
    *("realization", "realisation", "member", "ensemble", "ensemble_member", "ens", "number"),
    *("sample", "draw", "run", "trial", "replicate", "simulation"),
}


@dataclass(frozen=True)
class Samples:
    data: xr.Dataset
    """Its variables all have the same dimensions."""
    dim: str | None
    """Along which the realizations lie, unless there is only one."""
    domain: Sampling
    descending: list[str]
    config: Mapping[str, Any]
    """Of the fieldmill ensemble that the data came from, if it says so."""

    @property
    def count(self) -> int:
        return self.data.sizes[self.dim] if self.dim else 1

    @property
    def first(self) -> xr.DataArray:
        return next(iter(self.data.values()))

    @property
    def complex(self) -> bool:
        return self.first.dtype.kind == "c"

    def variables(self) -> dict[str, Variable]:
        found = {}
        for name, array in self.data.items():
            # Older stores state the mean only in their config.
            stated = self.config.get("fields", {}).get(name, {}).get("mean")
            mean = array.attrs.get("model_mean", stated)
            known = isinstance(mean, int | float | np.number)
            units = str(array.attrs.get("units", "")) or None
            found[str(name)] = Variable(units, float(mean) if known else None, _classes(array))
        return found

    def paired(self) -> bool:
        """Whether realizations 2j and 2j + 1, by position, mirror each other."""
        if not (self.first.attrs.get("antithetic") and self.dim == "realization"):
            return False
        pairs = self.data[self.dim].values // 2
        if len(np.unique(pairs)) == len(pairs):
            return False
        firsts, seconds = pairs[::2], pairs[1::2]
        if len(np.unique(firsts)) < len(firsts) or (firsts[: len(seconds)] != seconds).any():
            raise ConfigError(
                "the selection breaks some antithetic pairs, so standard errors would be wrong. "
                "Select whole pairs in order, or one of each."
            )
        return True


def as_dataset(data: xr.Dataset | xr.DataArray) -> xr.Dataset:
    if isinstance(data, xr.Dataset):
        return data
    unusable = data.name is None or data.name in (*data.coords, *data.dims)
    return data.to_dataset(name="field" if unusable else str(data.name))


def of(data: xr.Dataset, dim: Dim = None) -> Samples:
    config = _config(data)
    data = _fields(data)
    first = next(iter(data.values()))
    along = _sample_dim(first, dim)
    if first.dims == (along,):  # One number for each realization is a field of one point.
        return of(data.expand_dims(LONE_POINT, axis=1), along)
    dims = [str(each) for each in first.dims if each != along]
    if not 1 <= len(dims) <= 4:
        raise ConfigError(
            f"a realization has {len(dims)} dimensions ({', '.join(dims) or 'none'}), and must "
            "have 1 to 4. Name the one that counts realizations as `dim`, or select a part."
        )
    domain, descending = axes.domain_of(first, dims, config.get("grid", {}))
    return Samples(data, along, domain, descending, config)


def select(data: xr.Dataset, names: list[str]) -> xr.Dataset:
    """These variables, with any others that give their positions."""
    for name in names:
        if name not in data.data_vars:
            known = nearest(name, map(str, data.data_vars), "variables")
            raise ConfigError(f"there is no variable {name!r}. {known}.")
    return data.set_coords([name for name in _positions(data) if name not in names])[names]


def _classes(array: xr.DataArray) -> dict[str, float]:
    """From CF's flags. Masks of bits are no classes."""
    names = str(array.attrs.get("flag_meanings", "")).replace("/", "_").split()
    values = np.atleast_1d(array.attrs.get("flag_values", []))
    if "flag_masks" in array.attrs or values.dtype.kind not in "iuf" or len(names) != len(values):
        return {}
    return dict(zip(names, map(float, values), strict=True))


def _config(data: xr.Dataset) -> Mapping[str, Any]:
    if "fingerprint" not in data.attrs:
        return {}
    if data.attrs.get("status") == "incomplete":
        raise StoreError("the data is from an incomplete store. Finish it with `run`.")
    with contextlib.suppress(KeyError, TypeError, ValueError):
        return dict(json.loads(data.attrs["config"]))
    return {}


def _positions(data: xr.Dataset) -> list[str]:
    """Files often hold the stations' x and y as variables, not as coordinates."""
    names = [str(name) for name, each in data.items() if each.ndim == 1 and axes.axis_named(name)]
    names = [name for name in names if data[name].dims != ("realization",)]
    if len(names) == len(data):  # Then x, y and z are a height at scattered points.
        names = [name for name in names if axes.axis_named(name) in ("x", "y")]
    return names if len(names) < len(data) else []


def _fields(data: xr.Dataset) -> xr.Dataset:
    """The numeric variables on the most dimensions."""
    if not all(isinstance(name, str) for name in (*data.variables, *data.dims)):
        raise ConfigError("the names of variables and dimensions must be text. Rename them.")
    data = data.set_coords(_positions(data))
    bounds = {each.attrs.get("bounds") for each in data.coords.values()}
    numeric = {
        str(name): each
        for name, each in data.items()
        if each.dtype.kind in "biufc" and each.ndim and name not in bounds
    }
    if not numeric:
        raise ConfigError("there is no numeric variable with a dimension. Check the source.")
    most = max(each.ndim for each in numeric.values())
    kept = {name: each for name, each in numeric.items() if each.ndim == most}
    if len({(frozenset(each.dims), each.dtype.kind == "c") for each in kept.values()}) > 1:
        shown = "; ".join(f"{name} {each.dims} {each.dtype}" for name, each in kept.items())
        raise ConfigError(
            f"the variables differ in their dimensions, or in being complex: {shown}. "
            "Select those that belong together."
        )
    if left_out := [name for name in numeric if name not in kept]:
        warnings.warn(f"left out, for their fewer dimensions: {', '.join(left_out)}", stacklevel=4)
    data = data[list(kept)]
    for dim, size in data.sizes.items():
        if not size:
            raise ConfigError(f"the dimension {dim} is empty. Check the selection.")
    return data


def _only_counts(labels: Array) -> bool:
    return labels.dtype.kind not in "iu" or bool((np.diff(labels) == 1).all())


def _sample_dim(array: xr.DataArray, given: Dim) -> str | None:
    dims = [str(dim) for dim in array.dims]
    if given is False:
        return None
    if given is not None:
        if given not in dims:
            raise ConfigError(f"dim = {given!r}: not there. {nearest(given, dims, 'dimensions')}.")
        return given
    free = [dim for dim in dims if not (axes.axis_of(array, dim) or axes.holds_places(array, dim))]
    named = [
        dim
        for dim in free
        if dim.lower().removesuffix("s") in _SAMPLE_NAMES
        or dim.lower() == "ens"
        or array[dim].attrs.get("standard_name") == "realization"
    ]
    doubtful = [d for d in free if "units" not in array[d].attrs and array[d].dtype.kind != "f"]
    if len(named) == 1 or len(dims) == 1:
        lone_record = len(dims) == 1 and dims[0].lower().startswith("sample")
        return named[0] if named and not lone_record else None
    # After a lone axis, as in (time, channel), it is as likely to be a second one.
    likely = len(doubtful) == 1 and (len(dims) > 2 or doubtful[0] == dims[0])
    if likely and _only_counts(array[doubtful[0]].values):
        return doubtful[0]
    if named or (doubtful and len(free) < len(dims)):
        raise ConfigError(
            f"cannot tell whether {' or '.join(named or doubtful)} counts realizations. If so, "
            "name it as `dim` (--dim). If the data is one field, pass dim=False (--dim none)."
        )
    return None
