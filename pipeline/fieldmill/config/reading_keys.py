"""What all tables of the config that name a file share: the keys that say how to read it."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any

from fieldmill import files
from fieldmill.config.schema import Problem
from fieldmill.files.hints import BadHint

OF_GRIDS = ("missing", "decimal")
OF_TABLES = (*OF_GRIDS, "dayfirst")


@contextlib.contextmanager
def by_key() -> Iterator[None]:
    """Report a key that a reader refuses as that key of the config."""
    try:
        yield
    except BadHint as error:
        raise Problem(error.key, error.fix) from None


def hints_of(data: Mapping[str, Any]) -> files.Hints:
    with by_key():
        return files.Hints.of(data)


def column_of(data: Mapping[str, Any], key: str, default: str | int) -> str | int:
    column = data.get(key, default)
    if isinstance(column, str) or (type(column) is int and column >= 1):
        return column
    raise Problem(key, "must be a column's name, or its position counted from 1")
