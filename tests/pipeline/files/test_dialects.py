"""A table that is written in a random dialect reads back to the digit."""

import gzip
import random
from itertools import chain

import pytest

from fieldmill import ConfigError, files

HEADERS = [("x", "y"), ("Easting", "Northing"), ("X_UTM", "Y_UTM"), ("Xlocation", "Ylocation")]
TITLES = ["Survey of the north field", "Wells, March 2024", "# exported 2024-03-01", "% run 7"]


def written(draw):
    """The bytes of a table, its numbers, its decimal mark, and whether that must be stated."""
    pick, maybe = draw.choice, lambda share=0.25: draw.random() < share
    gap = pick([",", ";", "\t", "|", " ", "   ", ", "])
    decimal = pick(".,") if gap in ";\t" or maybe(0.1) else "."
    group = pick([",."[decimal == ","], "'", "\u202f"]) if maybe() else ""
    quote_all, labelled, indexed = maybe(0.15), maybe(0.4), maybe(0.15) and gap.strip(" ")
    count, columns = draw.randint(2, 30), {}
    for key in ("x", "y", "value"):
        digits, size = pick([0, 1, 2, 3, 3, 6]), 10 ** draw.randint(1, 7)
        low = pick([0, 0, -size])
        columns[key] = [f"{draw.uniform(low, size):_.{digits}f}" for _ in range(count)]
    numbers = {key: [*map(float, cells)] for key, cells in columns.items()}
    spelling = str.maketrans({".": decimal, "_": group})

    def line(*cells):
        needs = [gap.strip(" ") or " "]
        quoted = (f'"{c}"' if quote_all or any(n in c for n in needs) else c for c in cells)
        return gap.join(quoted)

    order = draw.sample(range(3), 3)
    names = [*pick(HEADERS), pick(["value", "Value", "VALUE"])]
    lead = [""] * bool(indexed) + ["well"] * labelled
    lines = [pick(TITLES) for _ in range(pick([0, 0, 1, 2]))]
    lines.append(line(*lead, *(names[j] for j in order)))
    if maybe(0.15):
        lines.append(line(*"-" * len(lead), *(("m", "m", "mg/l")[j] for j in order)))
    for row in range(count):
        label = [str(row)] * bool(indexed) + [pick(["W", "BH-", "No "]) + str(row)] * labelled
        cells = [columns[key][row].translate(spelling) for key in columns]
        lines.append(line(*label, *(cells[j] for j in order)))
        if maybe(0.05):
            lines.append(pick(["", "# checked"]))
        if maybe(0.05):
            lines.append(line(*label, *([*cells[:2], "NA"][j] for j in order)))
    text = pick(["\n", "\r\n"]).join(lines) + pick(["", "\n", "\n\n"])
    data = text.encode(pick(["utf-8", "utf-8-sig", "utf-16"]))
    # Where 1.234 is the only form with a mark, nothing speaks against a decimal point.
    plain = group == "." and all(
        c.count("_") < 2 and "." not in c for c in chain(*columns.values())
    )
    return gzip.compress(data) if maybe(0.1) else data, numbers, decimal, plain


def read(path, **hints):
    table = files.read_table(path, hints=files.Hints(missing=(), **hints))
    found = table.numbers(table.locate("xy") | {"value": "value"}, ["value"], "drop")
    return {key: values.tolist() for key, values in found.items()}


def check(path, seed):
    """Whether the table settled its own decimal mark."""
    data, numbers, decimal, stated = written(random.Random(seed))
    path.write_bytes(data)
    try:
        found, message = read(path, decimal=decimal if stated else None), ""
    except ConfigError as error:
        found, message = read(path, decimal=decimal), str(error)
    assert found == numbers, seed
    assert not message or "`decimal = " in message, seed
    return not message


@pytest.mark.parametrize("batch", range(4))
def test_a_random_dialect_reads_back(tmp_path, batch):
    settled = [check(tmp_path / "table", seed) for seed in range(60 * batch, 60 * (batch + 1))]
    assert sum(settled) > 0.8 * len(settled)
