"""Where data comes from, and how messages name it."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from fieldmill.errors import ConfigError
from fieldmill.text import expand

MOST_MIB = 256
"""The size limit of a file, after unpacking, and of a gridded variable in float64."""


def path_of(source: object, folder: Path | None) -> Path | None:
    """None for data in memory."""
    if not isinstance(source, str | os.PathLike):
        return None
    return (folder or Path()) / expand(os.fspath(source))


def label_of(source: object) -> str:
    return str(os.fspath(source)) if isinstance(source, str | os.PathLike) else "the data"


@contextmanager
def named(label: str) -> Iterator[None]:
    """Turn a `ValueError` into a `ConfigError` that begins with the source's name."""
    try:
        yield
    except ConfigError:
        raise
    except ValueError as error:
        joint = "," if str(error).startswith(("line ", "row ")) else ":"
        raise ConfigError(f"{label}{joint} {error}.") from None
