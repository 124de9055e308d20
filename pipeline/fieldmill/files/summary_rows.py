"""Rows such as Total, Mean and Stdev, which sum up a table and are no part of it."""

import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from fieldmill.files import cells
from fieldmill_engine.numerics.arrays import Array

MOST_ROWS = 30
"""How many rows at the end of a table may sum it up."""

_STATISTICS: dict[str, Callable[[Array], Any]] = {
    "totals?|sum|summe|gesamt|somme|suma|totale|totaal": np.sum,
    "mean|average|avg|mittelwert|moyenne|promedio|media|gemiddelde": np.mean,
    "median": np.median,
    r"(st|std|stand|standard)\W*dev(iation)?(\.[sp])?|std|sd|s\.d|stabw": (
        lambda v: [v.std(), v.std(ddof=1)]
    ),
    "var|variance": lambda v: [v.var(), v.var(ddof=1)],
    "min|minimum": np.min,
    "max|maximum": np.max,
    "range": np.ptp,
    "n|count": len,
    r"mode|se|sem|cv|skew\w*|kurt\w*|[pq]\d\d?|\d\d?%|(std|standard)\W*error": lambda v: [],
}
_LABEL = re.compile(
    rf"(?i)((grand|sub|overall|arithmetic|column)\W?)?(?P<name>{'|'.join(_STATISTICS)})"
    r"\.?( values?| of .*| ?\(.*\))? ?[:=]?"
)
_ALSO_NAMES = re.compile(r"(?i)media|sd|var|min|max|range|n|count|mode|sem?|cv|[pq]?\d+%?")


def is_label(cell: str) -> bool:
    return len(cell) < 60 and bool(_LABEL.fullmatch(cell.strip()))


def _name(label: str) -> str:
    found = _LABEL.fullmatch(label)
    return found["name"].lower() if found else ""


def _is_certain(label: str) -> bool:
    """Max and SD may as well be a well and a state."""
    return bool(label) and not _ALSO_NAMES.fullmatch(_name(label))


def labels_at_end(rows: Sequence[Sequence[str]], count: int) -> dict[int, str]:
    """By row, the labels in any column of the last `rows` of a table of `count`.

    A label that recurs is a category. A last row that alone begins with an empty cell has "".
    """
    found = [[cell.strip() for cell in row if is_label(cell)] for row in rows]
    times = Counter(label for labels in found for label in labels)
    single = {
        count - len(rows) + index: labels[0]
        for index, labels in enumerate(found)
        if labels and times[labels[0]] == 1
    }
    named = [bool(row[0].strip()) for row in rows]
    footer = {count - 1: ""} if count > 3 and all(named[:-1]) and not named[-1] else {}
    row = count - 1
    while row in single:
        footer[row], row = single[row], row - 1
    return footer


def footer_start(labels: Mapping[int, str], count: int) -> int:
    """The first of the labelled rows at the end, or `count`."""
    start = count
    while start - 1 in labels and count - start < MOST_ROWS:
        start -= 1
    return start


def data_rows(
    labels: Mapping[int, str], above: Sequence[Array], footer: Sequence[Sequence[str]], count: int
) -> int:
    """How many rows are data. Those after them hold what their labels say of the data.

    `above` has the numbers of each column up to `footer_start`, and `footer` the cells from there.
    Raises `BadCell` for rows that are labelled as a summary, where the numbers do not bear it out.
    """
    first = footer_start(labels, count)
    end = count
    for start in range(max(first, 2), count):
        columns = [
            np.r_[numbers, [cells.value_of(c) for c in rest[: start - first] if cells.is_number(c)]]
            for numbers, rest in zip(above, footer, strict=True)
        ]
        agree = [
            _agrees(labels[row], columns, [rest[row - first] for rest in footer])
            for row in range(start, count)
        ]
        if agree[0] or (any(agree) and _is_certain(labels[start])):
            end = start
            break
    if end < count and not labels[end]:
        raise cells.BadCell(
            end,
            "has no name, and holds the sum or the mean of the rest. Remove it, or name it if it "
            "is data",
        )
    times = Counter(labels.values())
    doubtful = [
        row
        for row, label in sorted(labels.items())
        if row < end
        and _is_certain(label)
        and (times[label] == 1 or first <= row or label.lower().startswith("sub"))
        and (times[label] < count or count == 1)
    ]
    if doubtful:
        later = ", ".join(repr(labels[row]) for row in doubtful[1:5])
        raise cells.BadCell(
            doubtful[0],
            f"begins with {labels[doubtful[0]]!r}{later and f' (and later rows with {later})'}, so "
            "it seems to sum up the rest. Remove it, start it with # and a space, or rename it if "
            "it is data",
        )
    return end


def ends_with_means(columns: Sequence[Array]) -> bool:
    """Whatever its label. In fewer than three columns, that could be chance."""
    if len(columns) < 3 or len(columns[0]) < 5 or any(each.dtype.kind != "f" for each in columns):
        return False
    with np.errstate(all="ignore"):
        return all(abs(c[-1] - c[:-1].mean()) < 1e-3 * np.ptp(c[:-1]) for c in columns)


def _agrees(label: str, columns: Sequence[Array], row: Sequence[str]) -> bool:
    """Whether each number in the row is the statistic of its column, to its last digit."""
    names = [_name(label)] if label else ["sum", "mean"]
    rules = [f for key, f in _STATISTICS.items() if any(re.fullmatch(key, n) for n in names)]
    checked = False
    for column, cell in zip(columns, row, strict=True):
        values = column[~np.isnan(column)]
        if not cells.is_number(cell):
            continue
        if len(values) < 2:
            return False
        with np.errstate(all="ignore"):
            expected = np.hstack([[], *(rule(values) for rule in rules)])
            if not any((np.abs(expected - v) <= slack).any() for v, slack in _meanings(cell)):
                return False
        checked = True
    return checked or _is_certain(label)


def _meanings(cell: str) -> list[tuple[float, float]]:
    """Each number that a cell may be, with its rounding."""
    value = cells.value_of(cell)
    digits = re.search(r"(?i)(?:[.,](\d*))?(?:[ed]([-+]?\d{1,2}))?$", cell.strip()[-40:])
    decimals, power = (len(digits[1] or ""), int(digits[2] or 0)) if digits else (0, 0)
    found = [(value, 0.501 * 10.0 ** (power - decimals) + 1e-9 * abs(value))]
    return found + [(1000 * value, 0.501)] * (decimals == 3)
