"""Small files that would fill the memory are refused before they can."""

import gzip
import io
import tracemalloc

import openpyxl
import pytest

import fieldmill
from fieldmill import ConfigError
from saving import WELL_GRID, law, observed, trend


def refuses_cheaply(message, read, *arguments):
    tracemalloc.start()
    try:
        with pytest.raises(ConfigError, match=message):
            read(*arguments)
        assert tracemalloc.get_traced_memory()[1] < 2**25
    finally:
        tracemalloc.stop()


def workbook(far, value):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for row in ["k"], [1], [2]:
        book.active.append(row)
    book.active[far] = value
    book.active[far].number_format = "0.0"
    book.save(file)
    return file.getvalue()


@pytest.mark.parametrize(
    ("far", "message"),
    [("XFD20000", "far-away cell, XFD20000"), ("XFD2000", "column XFD and row 2000")],
)
def test_a_far_away_cell(saved, far, message):
    refuses_cheaply(message, law, saved(workbook(far, 1)))
    assert law(saved(workbook(far, None))) == [1, 2]


ESRI = "ncols 3\nnrows 2\nxllcorner 0\nyllcorner 0\ncellsize 1\n"


@pytest.mark.parametrize(
    ("header", "row", "read", "message"),
    [
        ("k\n", "1\n", law, "5,000,000 lines"),
        ("k\n", "1,", law, "line 2 is longer than the 2 MiB"),
        (
            "x,y,value\n",
            "1000.12345678,2000.12345678,3.1234567890123\n",
            observed,
            "1,000,000 rows",
        ),
        (ESRI, "1 2 3\n", lambda path: trend(path, WELL_GRID), "far more than the 6 values"),
        ("T\n1 3 2 1\nv\n", "1\n", lambda path: trend(path, WELL_GRID), "that a grid may have"),
    ],
    ids=["short rows", "one row", "observations", "ESRI", "GSLIB"],
)
def test_a_gzip_of_200_mib(saved, header, row, read, message):
    member = gzip.compress(row.encode() * (2**20 // len(row)), 1)
    refuses_cheaply(message, read, saved(gzip.compress(header.encode()) + 200 * member))


def nested(form):
    lines = (f"a{n}: &a{n} {form.format(', '.join([f'*a{n - 1}'] * 9))}" for n in range(1, 30))
    return "\n".join(["a0: &a0 {x: 1}", *lines])


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.toml", "a." * 40_000 + "a = 1", "line 1 has a dotted key of more than 16 parts"),
        ("a.toml", "\n[" + '"a" . ' * 9000 + "a]", "line 2 has a dotted key"),
        ("a.yaml", nested("[{}]"), "aliases or merges make the value on line 7 too large"),
        ("a.yaml", nested("{{<<: [{}]}}"), "aliases or merges"),
        ("a.yaml", "a: &a [*a]", "contain itself"),
    ],
    ids=["key", "table", "aliases", "merges", "cycle"],
)
def test_a_config_that_unfolds(saved, name, text, message):
    refuses_cheaply(message, fieldmill.load, saved(text, name))


def test_ordinary_aliases_and_merges_are_read(saved):
    text = "grid: {shape: {x: 8}}\nensemble: {size: 1}\nfields:\n"
    text += "  a: &base {model: exponential, length: 2}\n  b: {<<: *base, length: 3}\n  c: *base\n"
    fields = fieldmill.load(saved(text, "a.yaml")).fields
    assert [each.length["x"] for each in fields.values()] == [2, 3, 2]
