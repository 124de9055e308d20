"""A spectrum or a covariance in a table: which columns or rows hold it, and on what scale."""

import re
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from fieldmill import files
from fieldmill.config import reading_keys
from fieldmill.config.schema import Problem
from fieldmill.errors import Caution, ConfigError
from fieldmill.files import cells, names
from fieldmill.files.reading import Column
from fieldmill_engine.numerics.arrays import Array

_LOG10 = {"none": (), "values": ("value",), "wavenumbers": ("at",), "both": ("at", "value")}
_LOGARITHM = re.compile(r"(?i)\s*(log|lg|ln)(?![a-z]{3})")
_DECIBELS = re.compile(r"(?<![A-Za-z])dB(?![a-z]{3})")
_RECIPROCAL = re.compile(r"(?i)\s*(period|wave ?length)")
_ROWS_SEEN = 1000


def of_table(table: files.DataTable, keys: Mapping[str, Any], covariance: bool) -> files.Columns:
    """The columns `at` and `value`."""
    columns = keys.get("columns")
    if "row" in keys:
        return _record(table, keys["row"])
    if columns is not None:
        valid = isinstance(columns, list) and all(type(each) in (str, int) for each in columns)
        if not valid or len(columns) != 2 or columns[0] == columns[1]:
            raise Problem("columns", 'must be two names or positions from 1, as in ["k", "P"]')
        table = table.having(columns)
    table = table.undoubted(lambda rows: _is_header(rows, covariance))
    if columns is None:
        if len(table.bins()) > 2:
            raise Problem("row", "missing. The header lists frequencies: choose a record, from 1")
        table = _upright(table)
        columns = _default_columns(table)
    return table.numbers(dict(zip(("at", "value"), columns, strict=True)))


def scaled(rows: files.Columns, given: object) -> files.Columns:
    """With the columns that `log10` names turned back into plain numbers."""
    for key, array in (undone := logarithms_undone(rows, rows.reading, given)).items():
        if not np.isfinite(array).all():
            row = int(np.isfinite(array).argmin())
            fix = "is missing, or too large for a log10. Mend it, or change `log10`"
            raise ConfigError(f"{rows.where(row)}: {rows[key][row]:g} {fix}.")
    shown = {key: Column.of(f"10^{rows.reading.columns[key].name}", undone[key]) for key in undone}
    reading = replace(rows.reading, columns={**rows.reading.columns, **shown})
    return files.Columns({**rows, **undone}, rows.lines, reading)


def logarithms_undone(
    arrays: Mapping[str, Array], reading: files.Reading, given: object
) -> dict[str, Array]:
    """Those arrays that `log10` names. Without that key, a logarithm's name is refused."""
    if given is None:
        _refuse_logarithms({key: reading.columns[key].name for key in arrays}, reading.file)
    given = "values" if given is True else "none" if given is None or given is False else given
    if not isinstance(given, str) or given not in _LOG10 or {*_LOG10[given]} - arrays.keys():
        known = [f'"{name}"' for name, keys in _LOG10.items() if {*keys} <= arrays.keys()]
        raise Problem("log10", f"must be one of {', '.join(known)}")
    # NumPy's own power rounds differently by processor, and would change the fingerprint.
    power = np.vectorize(lambda x: 10.0 ** float(x) if x == x and x < 300 else np.nan, [float])
    with np.errstate(all="ignore"):
        return {key: power(arrays[key]) for key in _LOG10[given]}


def _refuse_logarithms(headings: Mapping[str, str], label: str) -> None:
    if _DECIBELS.search(headings["value"]):
        fix = 'Give power, which is 10^(dB/10). If it is that, set log10 = "none"'
        raise Problem("log10", f"{label}: {headings['value']} is in decibels. {fix}")
    if logged := tuple(key for key, name in headings.items() if _LOGARITHM.match(name)):
        which = next(name for name, keys in _LOG10.items() if {*keys} == {*logged})
        raise Problem(
            "log10",
            f"missing. {label} seems to hold logarithms, as {headings[logged[0]]!r} says. If they "
            f'are to base 10, set log10 = "{which}". Convert any others. For plain numbers, set '
            'log10 = "none"',
        )


def doubt_convention(reading: files.Reading, convention: str) -> None:
    """Warn if the header's units and the convention differ by 2π."""
    name = reading.columns["at"].name
    hertz, angular = (re.search(rf"(?i)(?<![a-z]){unit}", name) for unit in ("hz", r"rad ?[/_s]"))
    if (hertz and convention.endswith("angular")) or (angular and convention.endswith("hertz")):
        cause = f"{reading.file}: {name} is not in the units of convention = {convention!r}"
        warnings.warn(f"{cause}. One of the two is off by 2π.", Caution, stacklevel=2)


def _record(table: files.DataTable, row: object) -> files.Columns:
    """One row of a table whose header lists the frequencies, as buoys' files do."""
    number = row if type(row) is int else 0
    if len(table.bins()) >= 2:
        with reading_keys.by_key():
            return table.record(number)
    turned = _turned(table)
    if turned is None:
        raise Problem("row", f"the header of {table.label} lists no frequencies. Remove this key")
    if not 1 <= number < turned.width:
        raise Problem("row", f"must be from 1 to {turned.width - 1}, the number of records")
    return turned.numbers({"at": 1, "value": number + 1})


def _is_header(rows: list[list[str]], covariance: bool) -> bool | None:
    """Whether a first row of 0, 1 above these is a header. A correlation starts like that too."""
    at, values = _column(rows, 0), _column(rows, 1)
    if (at == 0).any():
        return True
    return False if covariance and (np.abs(values) <= 1).all() else None


def _turned(table: files.DataTable) -> files.DataTable | None:
    """The transpose of a table that lies in rows: they have names, or the first is in order."""
    turned = None if table.names else table.transposed()
    if turned is None or turned.width < 2:
        return None
    rows = turned.first_rows(_ROWS_SEEN)
    if turned.names:  # Or the rows of an upright table have names, and it has more of them.
        is_turned = names.is_wavenumber(turned.names[0]) or len(rows) > turned.width
        return turned if is_turned else None
    return turned if len(rows) > max(turned.width, 2) and _is_ordered(_column(rows, 0)) else None


def _upright(table: files.DataTable) -> files.DataTable:
    turned = _turned(table)
    if turned is None:
        return table
    if turned.names or (turned.width == 2 and table.width > 3):
        return turned
    raise Problem(
        "columns",
        f"missing. {table.label} has {turned.width} rows of {table.width} numbers, so it may lie "
        "in rows. If the first has the frequencies, choose one of the others with `row`, from 1. "
        "If it lies in columns, set columns = [1, 2]",
    )


def _default_columns(table: files.DataTable) -> list[int]:
    """The first two, after any that only number the rows."""
    rows, header, first = table.first_rows(_ROWS_SEEN), table.names, 0
    while table.width - first > 2 and header[first:] and names.is_index(header[first]):
        first += 1
    name, own = "".join(header[first : first + 1]), _column(rows, first)
    if names.is_wavenumber(name) or table.width < 2:
        return [first + 1, first + 2]
    if _RECIPROCAL.match(name):
        fix = "Give frequencies or wavenumbers, with the density per unit of those"
        raise Problem("file", f"{table.label}: its first column is {name!r}. {fix}")

    counts = len(own) > 1 and own[0] in (0, 1) and bool((np.diff(own) == 1).all())
    others = [j for j in range(first + 1, len(header)) if names.is_wavenumber(header[j])]
    likely = next((j for j in others if _is_ordered(_column(rows, j))), None)
    if likely is not None and table.width - first == 2:
        if not _is_ordered(own):
            return [first + 2, first + 1]
        likely = None if re.fullmatch("[a-z]", name) or names.axis_named(name) else likely
    elif counts and likely == first + 1:
        return [first + 2, first + 3]
    elif counts and table.width - first > 2 and (np.diff(_column(rows, first + 1)) > 0).all():
        likely = first + 1
    if likely is None:
        return [first + 1, first + 2]
    beside = likely + 2 if likely + 1 < table.width else likely
    raise Problem(
        "columns",
        f"missing. In {table.label}, column {likely + 1} is as likely as column {first + 1} to "
        f"hold the frequencies or lags. Set columns = [{likely + 1}, {beside}], or "
        f"[{first + 1}, {first + 2}]",
    )


def _column(rows: list[list[str]], place: int) -> Array:
    given = (row[place] for row in rows if place < len(row))
    return np.array([cells.value_of(cell) for cell in given if cells.is_number(cell)])


def _is_ordered(values: Array) -> bool:
    rises, falls = values[1:] > values[:-1], values[1:] < values[:-1]
    return len(values) > 1 and bool(rises.all() or falls.all())
