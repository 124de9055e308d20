"""A sheet of an xlsx workbook as tab-separated text, so that it is read like any other table."""

import io
import re
import warnings
import zipfile
from pathlib import Path
from typing import Any

from fieldmill.files.cells import is_number
from fieldmill.files.source import MOST_MIB
from fieldmill.wording import nearest


def part_sheet(path: Path) -> tuple[Path, str | None]:
    """The file and the sheet in "book.xlsx#Sheet"."""
    match = re.fullmatch(r"(?i)(.*\.xls[xm])#(.+)", path.name)
    return (path.with_name(match[1]), match[2]) if match else (path, None)


def is_workbook(data: bytes) -> bool:
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("is an old or password-protected Excel file. Save it as xlsx or CSV")
    return data.startswith(b"PK\x03\x04")


def as_text(data: bytes, sheet: str | None) -> str:
    """The sheet that is named, or else the only visible one that has numbers."""
    sheets = _sheets(data, sheet)
    if sheet is None:
        names = [name for name, rows in sheets.items() if any(any(map(is_number, r)) for r in rows)]
        if len(names) > 1:
            raise ValueError(
                f"has numbers on the sheets {', '.join(names)}. Name one after the path, as in "
                f'"book.xlsx#{names[0]}"'
            )
        rows = sheets[names[0]] if names else []
    elif sheet in sheets:
        rows = sheets[sheet]
    else:
        raise ValueError(f"has no sheet {sheet!r}. {nearest(sheet, sheets, 'sheets')}")
    width = max(map(len, rows), default=0)
    return "\n".join("\t".join(row) + "\t" * (width - len(row)) for row in rows)


def _sheets(data: bytes, wanted: str | None) -> dict[str, list[list[str]]]:
    import openpyxl  # type: ignore[import-untyped, unused-ignore]

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            size = sum(member.file_size for member in archive.infolist())
        if size <= MOST_MIB * 2**20:
            with warnings.catch_warnings(action="ignore"):  # About styles and extensions.
                book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
                return {each.title: _rows(each, wanted) for each in book.worksheets}
    except Exception as error:  # Whatever the zip and XML libraries raise on a damaged file.
        raise ValueError(f"is not a sound xlsx workbook ({error}). Save it again") from None
    raise ValueError(f"unpacks to more than the {MOST_MIB} MiB that it may be. Save it as CSV")


def _rows(sheet: Any, wanted: str | None) -> list[list[str]]:
    if sheet.title != wanted if wanted else sheet.sheet_state != "visible":
        return []
    sheet.reset_dimensions()  # Some programs state too few rows, and the rest would be lost.
    rows = []
    for values in sheet.iter_rows(values_only=True):
        row = [re.sub(r'[\s"]+', " ", "" if value is None else str(value)) for value in values]
        while row and not row[-1]:
            row.pop()
        rows.append(row)
    return rows
