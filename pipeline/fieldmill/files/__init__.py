"""Users' data, from files or from memory. Every refusal is a `ConfigError` that names its place."""

from fieldmill.files.gridded import is_gridded, read_grid, spacing_of
from fieldmill.files.hints import Hints
from fieldmill.files.reading import Reading
from fieldmill.files.table import Columns, DataTable
from fieldmill.files.table_formats import read_table

__all__ = [
    "Columns",
    "DataTable",
    "Hints",
    "Reading",
    "is_gridded",
    "read_grid",
    "read_table",
    "spacing_of",
]
