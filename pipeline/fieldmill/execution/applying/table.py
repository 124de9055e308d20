"""Laying parts and errors along `realization`, in memory or in a chunk of a store."""

from collections import Counter
from collections.abc import Iterable, Mapping

import numpy as np
import xarray as xr

from fieldmill.estimation.labels import REALIZATION
from fieldmill.execution.applying.parts import ERROR, Part, Result
from fieldmill_engine.numerics.arrays import Array

NOT_CALLED = "not called"
_OTHER_FORM = "its result has other names, shapes or coordinates than those of the rest"


def sort_out(
    parts: list[Part], errors: Mapping[int, str], form: str | None
) -> tuple[list[Part], dict[int, str]]:
    """The parts of one form, by default the commonest, and the errors with those of the others."""
    parts, counts = sorted(parts, key=lambda part: part.span.start), Counter[str]()
    for part in parts:
        counts[part.form] += len(part.span)
    form = form or max(counts, key=counts.__getitem__, default=None)
    odd = {number: _OTHER_FORM for part in parts if part.form != form for number in part.span}
    return [part for part in parts if part.form == form], odd | dict(errors)


def overlay(
    columns: Mapping[str, Array],
    rows: range,
    results: Iterable[tuple[range, Result]],
    errors: Mapping[int, str],
) -> None:
    """Put results and errors into the arrays of some rows."""
    for number, text in errors.items():
        for name, column in columns.items():
            column[number - rows.start] = text if name == ERROR else np.nan
    for span, result in results:
        start, stop = max(span.start, rows.start), min(span.stop, rows.stop)
        target = slice(start - rows.start, stop - rows.start)
        columns[ERROR][target] = ""
        for name, variable in result.data.items():
            columns[name][target] = variable.values[start - span.start : stop - span.start]


def coordinates(example: Result, size: int) -> xr.Dataset:
    numbers = (REALIZATION.dims, np.arange(size), REALIZATION.attrs)
    return xr.Dataset(
        coords={n: tuple(v) for n, v in example.coords.items()} | {"realization": numbers}
    )


def in_memory(size: int, parts: list[Part], errors: Mapping[int, str]) -> xr.Dataset:
    parts, errors = sort_out(parts, errors, None)
    results = [(part.span, part.stacked) for part in parts if part.stacked]
    example = results[0][1] if results else Result({}, {})
    columns = {
        name: np.full((size, *each.values.shape[1:]), np.nan, each.values.dtype)
        for name, each in example.data.items()
    }
    said = np.full(size, NOT_CALLED, object)
    overlay(columns | {ERROR: said}, range(size), results, errors)
    data = {name: (each.dims, columns[name], each.attrs) for name, each in example.data.items()}
    return coordinates(example, size).assign(data).assign_coords({ERROR: ("realization", said)})
