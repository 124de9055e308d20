"""Telling the formats of tables apart, by their content."""

from pathlib import Path
from typing import Any

from fieldmill.files import delimited, gridded, gslib, in_memory, ndbc, workbook
from fieldmill.files.hints import NO_HINTS, Hints
from fieldmill.files.source import InputFile, label_of, named, path_of
from fieldmill.files.table import DataTable

_FORMATS = (
    (workbook.is_workbook, workbook.read),
    (gridded.is_grid_file, gridded.as_table),
    (gslib.is_gslib, gslib.read_table),
    (ndbc.is_real_time, ndbc.read),
)


def read_table(
    source: Any, folder: Path | None = None, hints: Hints = NO_HINTS, most_rows: int | None = None
) -> DataTable:
    """From a path, which is relative to `folder`, or from columns, a DataFrame or an array."""
    label, path = label_of(source), path_of(source, folder)
    with named(label):
        if path is None:
            return in_memory.table_of(source, label, hints)
        path, sheet = workbook.part_sheet(path)
        file = InputFile(path, label, sheet, most_rows)
        read = next((read for fits, read in _FORMATS if fits(file)), delimited.read)
        return read(file, hints)
