"""Users' data, from files or from memory. Every refusal is a `ConfigError` that names its place."""

from fieldmill.files.gridded import is_gridded, read_grid, spacing_of
from fieldmill.files.table import Columns, DataTable, read_table

__all__ = ["Columns", "DataTable", "is_gridded", "read_grid", "read_table", "spacing_of"]
