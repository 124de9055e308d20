"""Numbers such as -999 and 1e31, which stand for no data."""

import re
from collections.abc import Iterable

import numpy as np

from fieldmill.files.hints import Hints
from fieldmill_engine.numerics.arrays import Array

_HUGE = 1e20
_USUAL = re.compile(
    r"-?9{3,}(\.9+|\.25)?|-99(\.9+)?|-?99\.99+|-(8{4,}|7{4,})|-3276[78]|-214748364[78]|32767|65535"
    r"|-9\.99+|-1e\+(09|1\d)"
)
_USUAL_HUGE = re.compile(
    r"-?((1|9\.9+)e\+(2\d|3[0-8]|99|100|30\d)|1\.701e\+38|3\.40?3?e\+38|9\.969e\+36|1\.798e\+308)"
)


def equal_to(values: Array, marks: Iterable[float]) -> Array:
    """Where a value is one of these marks, which may have passed through float32."""
    found = np.zeros(values.shape, bool)
    for mark in marks:
        if abs(mark) >= _HUGE:  # Such as -3.40282e38, which is written with any number of digits.
            with np.errstate(invalid="ignore"):
                found |= np.abs(values / np.float64(mark) - 1) < 1e-5
        else:
            found |= (values == np.float64(mark)) | (values == np.float64(np.float32(mark)))
    return found


def is_usual(value: float) -> bool:
    if abs(value) >= _HUGE:
        return bool(_USUAL_HUGE.fullmatch(f"{value:.4g}"))
    return any(_USUAL.fullmatch(f"{value:.{digits}g}") for digits in (7, 12))


def suspect(values: Array, positive: bool = True) -> float | None:
    """A usual mark that stands apart: at least twice as far from zero as the data on its side.

    Marks such as 999 are the likeliest to be data, and count only if `positive`.
    """
    marks: list[float] = []
    low = high = np.nan
    while values.size:
        low, high = (float(each.reduce(values, axis=None)) for each in (np.fmin, np.fmax))
        if not (ends := [end for end in (low, high) if is_usual(end)]):
            break
        marks += ends
        values = values[~np.isin(values, ends)]
        low = high = np.nan
    for mark in marks:
        if abs(mark) >= _HUGE:
            apart = not abs(mark) < 1e6 * max(-low, high)
        elif mark < 0:
            apart = not low < mark / 2
        else:
            apart = positive and low < high < mark / 2
        if apart:
            return mark
    return None


def unexplained(values: Array, hints: Hints, positive: bool = True) -> tuple[int, str] | None:
    """The flat index of a mark that the user has not explained, and what to say of it."""
    if hints.missing == ():
        return None
    mark = suspect(values, positive and hints.missing is None)
    if mark is None:
        return None
    shown = f"{mark:.12g}" if mark.is_integer() and abs(mark) < _HUGE else f"{mark:.7g}"
    others = "".join(f"{each!r}, " for each in hints.missing or ())
    return int(np.argmax(values == mark)), (
        f"{shown} looks like a mark of no data. If it is, set "
        f"`missing = {f'[{others}{shown}]' if others else shown}` (--missing {shown}). If it is a "
        "value, set `missing = []` (--missing none)"
    )
