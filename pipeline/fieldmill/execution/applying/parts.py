"""What the function returns, as arrays: of one realization, or of a run of them."""

import hashlib
import io
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr

from fieldmill.storage.local import is_legal_name
from fieldmill_engine.numerics.arrays import Array

ERROR = "call_error"
"""The coordinate that says why a realization has no result. It is empty where there is one."""


class Variable(NamedTuple):
    dims: tuple[str, ...]
    values: Array
    attrs: Mapping[str, Any]


@dataclass(frozen=True)
class Result:
    data: dict[str, Variable]
    coords: dict[str, Variable]

    @classmethod
    def of(cls, returned: object) -> Self:
        """Raises `TypeError` or `ValueError` if it cannot be laid along `realization`."""
        if isinstance(returned, xr.Dataset):
            returned = returned.data_vars
        elif not isinstance(returned, Mapping):
            returned = {"result": returned}
        assert isinstance(returned, Mapping)
        made = cls({}, {})
        for name, value in returned.items():
            made._add(name, value)
        if not made.data:
            raise ValueError("the function returned nothing to keep")
        return made

    def form(self) -> str:
        """A digest of all but the values and attributes. Results of one form can be stacked."""
        shapes = [(name, *_shape(each)) for name, each in sorted((self.data | self.coords).items())]
        digest = hashlib.sha256(repr(shapes).encode())
        for name in sorted(self.coords):
            digest.update(self.coords[name].values.tobytes())
        return digest.hexdigest()[:16]

    def require_consistent(self) -> None:
        """Once for each form, since it is slow."""
        names = {*self.data, *self.coords}
        dims = {dim for each in self.data.values() for dim in each.dims}
        for name in names | dims:
            plain = isinstance(name, str) and name.isprintable() and not set(name) & set("/\\")
            if not (plain and is_legal_name(name)) or name[:1] in "." or name.startswith("__"):
                raise ValueError(f"{name!r} cannot name an array. Return another name")
        if taken := (names | dims) & {"realization", ERROR, "zarr.json"} or dims & self.data.keys():
            raise ValueError(f"the name {min(taken)!r} is taken. Return another")
        xr.Dataset(*({n: tuple(v) for n, v in each.items()} for each in (self.data, self.coords)))

    def _add(self, name: str, value: Any) -> None:
        labelled = isinstance(value, xr.DataArray | xr.Variable)
        values = np.asanyarray(value.values if labelled else value)
        if values.dtype.kind not in "biufc":
            what = type(value).__name__ if not labelled else f"values of type {values.dtype}"
            raise TypeError(f"{name} is {what}. Return a number, xarray data, or a dict of them")
        # Always a copy, and of one type, whether a call returns 0 or 0.5.
        values = values.astype(complex if values.dtype.kind == "c" else float)
        values = np.asarray(np.ma.filled(values, np.nan))
        dims = value.dims if labelled else tuple(f"{name}_{axis}" for axis in range(values.ndim))
        self.data[name] = Variable(dims, values, value.attrs if labelled else {})
        for key, each in value.coords.variables.items() if hasattr(value, "coords") else ():
            if each.ndim:  # A scalar one, such as the place of a maximum, is no label of the rest.
                coordinate = Variable(each.dims, _plain(key, each.values), each.attrs)
                kept = self.coords.setdefault(key, coordinate).values
                if kept.tobytes() != coordinate.values.tobytes():
                    raise ValueError(f"two results have different coordinates {key!r}. Rename one")


@dataclass(frozen=True)
class Part:
    """Where the results of neighbouring realizations with one form are."""

    span: range
    form: str
    stacked: Result | None = None
    """None if they are in the store."""


def stack(results: Sequence[Result]) -> Result:
    first = results[0]
    data = {
        name: Variable(
            ("realization", *each.dims),
            np.stack([result.data[name].values for result in results]),
            _for_json(each.attrs),
        )
        for name, each in first.data.items()
    }
    return Result(data, {n: v._replace(attrs=_for_json(v.attrs)) for n, v in first.coords.items()})


def pack(result: Result) -> bytes:
    groups, packed = (result.data, result.coords), io.BytesIO()
    labels = json.dumps([[(n, v.dims, v.attrs) for n, v in each.items()] for each in groups])
    arrays = (variable.values for each in groups for variable in each.values())
    np.savez(packed, *arrays, labels=np.frombuffer(labels.encode(), np.uint8))
    return packed.getvalue()


def unpack(packed: bytes) -> Result:
    with np.load(io.BytesIO(packed), allow_pickle=False) as archive:
        arrays = (archive[f"arr_{index}"] for index in range(len(archive)))
        data, coords = (
            {name: Variable(tuple(dims), next(arrays), attrs) for name, dims, attrs in group}
            for group in json.loads(archive["labels"].tobytes())
        )
    return Result(data, coords)


def _shape(variable: Variable) -> tuple[Any, ...]:
    return variable.dims, variable.values.shape, variable.values.dtype.str


def _plain(name: str, values: Array) -> Array:
    if values.dtype.kind in "OT":
        if not all(isinstance(each, str) for each in values.flat):
            raise TypeError(f"the coordinate {name} holds Python objects. Drop or convert it")
        return np.array(values.tolist(), str)
    return values


def _for_json(attrs: Mapping[str, Any]) -> dict[str, Any]:
    def plain(value: Any) -> Any:
        return value.tolist() if hasattr(value, "tolist") else str(value)

    kept = {str(key): value for key, value in attrs.items() if key != "coordinates"}
    return dict(json.loads(json.dumps(kept, default=plain, skipkeys=True)))
