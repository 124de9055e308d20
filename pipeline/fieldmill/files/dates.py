"""Dates and times of day in a column, and their place on a grid's time axis."""

import contextlib
import re
from collections.abc import Sequence
from datetime import date, datetime

import numpy as np

from fieldmill.files import cells
from fieldmill.files.cells import BadCell
from fieldmill_engine.numerics.arrays import Array

_CLOCK = re.compile(
    r"(?:^|[T_ ,] *)(?P<h>\d{1,2}):(?P<m>[0-5]\d)(?::(?P<s>[0-5]\d(?:[.,]\d+)?))? *"
    r"(?:(?P<half>[AP])\.?M\.?)? *(?P<zone>Z|UTC|GMT)?(?P<offset>[-+]\d\d(?::?[0-5]\d)?)?$",
    re.IGNORECASE | re.ASCII,
)
_COMPACT = re.compile(r"((?:19|20)\d{6})(?:T?([01]\d|2[0-3])([0-5]\d)([0-5]\d)?(Z)?)?")
_CERTAIN = ("%Y %m %d", "%Y%m%d", "%Y %m", "%Y %b %d", "%b %Y", "%B %Y")
_NAMED = tuple(f"{form} %{y}" for y in "Yy" for form in ("%d %b", "%d %B", "%b %d", "%B %d"))
_SECONDS = {"s": 1, "min": 60, "h": 3600, "days": 86400}
UNITS = {unit: np.timedelta64(1000 * seconds, "ms") for unit, seconds in _SECONDS.items()}
UNITS["ms"] = np.timedelta64(1, "ms")
_MICROSECONDS = 10**6
_NO_TIME = np.iinfo(np.int64).min
_EXAMPLE = "Write dates as 2024-03-31 or 2024-03-31 14:30"


def are_dates(column: Sequence[str], compact: bool) -> bool:
    """Whether a column of times is not plain numbers. With `compact`, 20240331 is a date."""
    given = (cell.strip() for cell in column if not cells.is_missing(cell))
    if not cells.is_number(first := next(given, "0")):
        return not cells.is_number(next(given, ""))  # Or else the first is a mistyped number.
    forms = map(_COMPACT.fullmatch, (first, *given) if compact else [""])
    return all(form and _day(form[1], True) for form in forms)


def to_dates(column: Sequence[str], dayfirst: bool | None) -> Array:
    """As datetime64 in UTC, or as timedelta64 if there are only times of day. Raises `BadCell`."""
    rows: dict[str, int] = {}
    for row, cell in enumerate(column):
        rows.setdefault(cell, row)
    parts = {cell: _split(cell, row) for cell, row in rows.items() if not cells.is_missing(cell)}
    kinds = {(bool(day), zoned): rows[cell] for cell, (day, _, zoned) in reversed(parts.items())}
    if len(kinds) > 1:
        row = sorted(kinds.values())[1]
        lacks = "date" if len({dated for dated, _ in kinds}) > 1 else "time zone"
        raise BadCell(row, f"some times have a {lacks} and some have none. Write them all alike")
    written = {day: rows[cell] for cell, (day, _, _) in reversed(parts.items()) if day}
    days = _days(written, dayfirst)
    counts = {
        cell: days.get(day, 0) * 86400 * _MICROSECONDS + clock
        for cell, (day, clock, _) in parts.items()
    }
    elapsed = np.array([counts.get(cell, _NO_TIME) for cell in column], np.int64)
    return elapsed.view("M8[us]" if days else "m8[us]")


def _split(cell: str, row: int) -> tuple[str, int, bool]:
    """The date as it is written, the microseconds after its midnight, and if it has a zone."""
    text = cell.strip().strip("'")[:80]
    if (compact := _COMPACT.fullmatch(text)) and compact[2]:
        day, hours, minutes, seconds, zone = compact.groups("")
        text = f"{day} {hours}:{minutes}:{seconds or '00'}{zone}"
    if not (clock := _CLOCK.search(text)):
        return text, 0, False
    day, hour = text[: clock.start()].strip(" ,"), int(clock["h"])
    if hour > (12 if clock["half"] else 24 if day else 99):
        raise BadCell(row, f"{text!r} has no such hour. Mend it")
    if clock["half"]:
        hour = hour % 12 + 12 * (clock["half"].upper() == "P")
    minute = 60 * hour + int(clock["m"])
    if offset := (clock["offset"] or "").replace(":", ""):
        minute -= int(f"{offset[0]}1") * (60 * int(offset[1:3]) + int(offset[3:] or 0))
    second = round(float((clock["s"] or "0").replace(",", ".")) * _MICROSECONDS)
    return day, 60 * minute * _MICROSECONDS + second, bool(offset or clock["zone"])


def _days(written: dict[str, int], dayfirst: bool | None) -> dict[str, int]:
    """Each date in days since 1970. One order of day and month must hold for them all."""
    orders = [True, False] if dayfirst is None else [dayfirst]
    if dayfirst is None and all(re.fullmatch(r"[\d. ]+", day) for day in written):
        orders = [True]  # Nobody writes the month first with points.
    tried = [{day: _day(day, order) for day in written} for order in orders]
    sound = [days for days in tried if all(days.values())]
    if not sound:
        best = max(tried, key=lambda days: sum(map(bool, days.values())))
        day = min((day for day in best if not best[day]), key=written.__getitem__)
        raise BadCell(written[day], f"{day!r} is no date, or is not like the others. {_EXAMPLE}")
    if sound[0] != sound[-1]:
        day = min(
            (day for day in written if sound[0][day] != sound[1][day]), key=written.__getitem__
        )
        raise BadCell(
            written[day],
            f"{day!r} could be {sound[0][day]} or {sound[1][day]}. Set `dayfirst = true` "
            "(--dayfirst) for the first, or `dayfirst = false` (--monthfirst) for the second",
        )
    return {day: (found - date(1970, 1, 1)).days for day, found in sound[0].items() if found}


def _day(written: str, dayfirst: bool) -> date | None:
    text = re.sub(r"(?<=\d)(st|nd|rd|th)\b|^(mon|tue|wed|thu|fri|sat|sun)\w*", "", written.lower())
    text = " ".join(re.split(r"[-/.,\s年月日]+", text.replace("sept ", "sep "))).strip()
    order = "%d %m" if dayfirst else "%m %d"
    certain = _CERTAIN if not re.fullmatch(r"\d{1,7}|\d{4}\.\d+", written) else ()
    for form in (*certain, f"{order} %Y", f"{order} %y", *_NAMED):
        with contextlib.suppress(ValueError):
            return datetime.strptime(text, form).date()
    return None


def joined(column: Array, other: Array) -> Array:
    """Dates with their times of day, or `column` if these two are not that."""

    def is_clock(given: Array) -> bool:
        first = next((cell for cell in map(str, given) if not cells.is_missing(cell)), "")
        return bool(re.match(r"\s*\d\d?:\d\d", first))

    if is_clock(column) == is_clock(other):
        return column
    pairs = zip(*((other, column) if is_clock(column) else (column, other)), strict=True)
    midnight = re.compile(r"[ T]00:00:00(\.0+)?$")  # As spreadsheets and data frames hold dates.
    return np.array([f"{midnight.sub('', str(day))} {clock}" for day, clock in pairs], object)


def time_axis(units: str) -> tuple[np.datetime64, np.timedelta64] | None:
    """The start and the unit of an axis in "days since 2024-03-01" or the like."""
    if "since" not in units:
        return None
    import xarray as xr  # Slow to import.

    with contextlib.suppress(ValueError, OverflowError, ImportError):
        ends = xr.decode_cf(xr.Dataset({"t": ("t", [0, 1], {"units": units})}))["t"].values
        if ends.dtype.kind == "M":
            return ends[0].astype("M8[us]"), (ends[1] - ends[0]).astype("m8[us]")
    return None
