"""A sheet of an xlsx workbook as tab-separated text, so that it is read like any other table."""

import io
import re
import warnings
import zipfile
from pathlib import Path
from typing import Any

from fieldmill.files.cells import is_number
from fieldmill.files.delimited import TextTable
from fieldmill.files.hints import Hints
from fieldmill.files.source import MOST_MIB, InputFile
from fieldmill.files.table import DataTable
from fieldmill.wording import nearest

MOST_CELLS = 20_000_000
"""Of the rectangle from A1 to the last row and column that hold something."""

_MOST_ROWS = 2**20  # Excel's own limit.
_MOST_EMPTY_ROWS = 10_000
_CELL_CHARACTERS = 200

_Rows = dict[int, list[str]]


class _TooLarge(ValueError):
    pass


class _Sheet(TextTable):
    line = "row"


def part_sheet(path: Path) -> tuple[Path, str | None]:
    """The file and the sheet in "book.xlsx#Sheet"."""
    match = re.fullmatch(r"(?i)(.*\.xls[xm])#(.+)", path.name)
    return (path.with_name(match[1]), match[2]) if match else (path, None)


def is_workbook(file: InputFile) -> bool:
    if file.head.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("is an old or password-protected Excel file. Save it as xlsx or CSV")
    return file.head.startswith(b"PK\x03\x04")


def read(file: InputFile, hints: Hints) -> DataTable:
    """The sheet that is named, or else the only visible one that has numbers."""
    sheets, sheet = _sheets(file.data(), file.sheet), file.sheet
    if sheet is None:
        names = [n for n, rows in sheets.items() if any(map(_has_numbers, rows.values()))]
        if len(names) > 1:
            raise ValueError(
                f"has numbers on the sheets {', '.join(names)}. Name one after the path, as in "
                f'"book.xlsx#{names[0]}"'
            )
        rows = sheets[names[0]] if names else {}
    elif sheet in sheets:
        rows = sheets[sheet]
    else:
        raise ValueError(f"has no sheet {sheet!r}. {nearest(sheet, sheets, 'sheets')}")
    width, lines = max(map(len, rows.values()), default=0), [""] * max(rows, default=0)
    for number, row in rows.items():
        lines[number - 1] = "\t".join(row) + "\t" * (width - len(row))
    return _Sheet(file.label, "\n".join(lines), hints, ["\t"])


def _has_numbers(row: list[str]) -> bool:
    return any(map(is_number, filter(None, row)))


def _sheets(data: bytes, wanted: str | None) -> dict[str, _Rows]:
    import openpyxl  # type: ignore[import-untyped, unused-ignore]

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            size = sum(member.file_size for member in archive.infolist())
        if size <= MOST_MIB * 2**20:
            with warnings.catch_warnings(action="ignore"):  # About styles and extensions.
                book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
                return {each.title: _rows(each, wanted) for each in book.worksheets}
    except _TooLarge:
        raise
    except Exception as error:  # Whatever the zip and XML libraries raise on a damaged file.
        raise ValueError(f"is not a sound xlsx workbook ({error}). Save it again") from None
    raise ValueError(f"unpacks to more than the {MOST_MIB} MiB that it may be. Save it as CSV")


def _rows(sheet: Any, wanted: str | None) -> _Rows:
    """By number, those that hold something."""
    from openpyxl.utils import get_column_letter  # type: ignore[import-untyped, unused-ignore]

    if sheet.title != wanted if wanted else sheet.sheet_state != "visible":
        return {}
    sheet.reset_dimensions()  # Some programs state too few rows, and the rest would be lost.
    rows, width, passed, last = {}, 0, 0, 0
    for number, values in enumerate(sheet.iter_rows(values_only=True), start=1):
        passed += len(values)  # A cell that has only a format takes time too.
        if held := len(values) - values.count(None):
            row: list[str] = []
            for value in values:
                row.append("" if value is None else _text(value))
                if not (held := held - (value is not None)):
                    break
            if number - last > _MOST_EMPTY_ROWS + 1:
                raise _TooLarge(
                    f"the sheet {sheet.title} has a far-away cell, {get_column_letter(len(row))}"
                    f"{number}, after more than {_MOST_EMPTY_ROWS:,} empty rows. Delete it"
                )
            rows[number], width, last = row, max(width, len(row)), number
        reach = number * width if number in rows else 0
        if reach > MOST_CELLS or passed > 5 * MOST_CELLS or number > _MOST_ROWS:
            raise _TooLarge(
                f"the sheet {sheet.title} reaches to column "
                f"{get_column_letter(max(width, len(values), 1))} and row {number}, and may span "
                f"{MOST_CELLS:,} cells. Delete the far-away cells, or save the table as CSV"
            )
    return rows


def _text(value: object) -> str:
    text = re.sub(r'[\s"]+', " ", str(value)[:_CELL_CHARACTERS])
    # The point of a cell that is a number never groups thousands.
    return f"{text}e0" if isinstance(value, float) and re.search(r"\.\d{3}$", text) else text
