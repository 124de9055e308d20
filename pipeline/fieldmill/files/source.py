"""Where data comes from, how much of it there may be, and how messages name it."""

import contextlib
import gzip
import os
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from fieldmill.errors import ConfigError
from fieldmill.text import decode, expand, read_bytes

MOST_MIB = 256
"""The size limit of a file, after unpacking, and of a gridded variable in float64."""
MOST_LINES = 5_000_000
MOST_LINE_MIB = 2
"""The limits of a text table. Grids in text are held to the number of their values instead."""

_BLOCK_BYTES = 2**16
_GZIP = b"\x1f\x8b"


@dataclass(frozen=True)
class InputFile:
    """Its methods raise `ValueError` with the cause and the fix."""

    path: Path
    label: str
    sheet: str | None = None
    most_rows: int | None = None
    """Of a text table, where its reader has use for fewer than any table may have."""

    @cached_property
    def head(self) -> bytes:
        """The first bytes, unpacked, which tell the format. Empty if they cannot be read."""
        return next(self._blocks(), b"")

    @cached_property
    def head_text(self) -> str:
        with contextlib.suppress(ValueError):
            return decode(self.head, legacy=True)
        return ""

    def data(self) -> bytes:
        return read_bytes(self.path, MOST_MIB) if self._piped is None else self._piped

    @cached_property
    def _piped(self) -> bytes | None:
        """A pipe can be read only once."""
        is_pipe = False
        with contextlib.suppress(OSError):
            is_pipe = self.path.is_fifo()
        return read_bytes(self.path, MOST_MIB) if is_pipe else None

    def text(self) -> str:
        return decode(self.data(), legacy=True).rstrip("\0\x1a")

    @property
    def is_packed(self) -> bool:
        with self.path.open("rb") as file:
            return file.read(2) == _GZIP

    def table_text(self) -> str:
        """The lines are counted first, so that a small gzip file cannot fill the memory."""
        feeds = returns = unbroken = rows = 0
        for block in self._blocks():
            feeds, returns = feeds + block.count(b"\n"), returns + block.count(b"\r")
            if max(feeds, returns) > MOST_LINES:
                raise ValueError(
                    f"has more than the {MOST_LINES:,} lines that a table may have. Thin it, or "
                    "give its columns from Python"
                )
            is_whole = b"\n" in block or b"\r" in block or not block.strip(b"\0")
            unbroken = 0 if is_whole else unbroken + len(block)
            if unbroken > MOST_LINE_MIB * 2**20:
                raise ValueError(
                    f"line {max(feeds, returns) + 1} is longer than the {MOST_LINE_MIB} MiB that "
                    "it may be. Save the table with one row to a line"
                )
            if self.most_rows:
                # The row that a block ends in is counted with the next.
                rows += len(block.translate(None, b' \t,;|"\0').split()[:-1])
                if rows > self.most_rows:
                    raise ValueError(
                        f"has more than the {self.most_rows:,} rows that it may have. Thin it"
                    )
        if "\0" in (text := self.text()):
            raise ValueError("is not a text table or an xlsx workbook. Save it as CSV")
        return text

    def grid_text(self, promised: int | None) -> str:
        """The text of a grid, unless it is far longer than the values in its header need."""
        require_room(promised or 0)
        most, words, size = promised or MOST_MIB * 2**20 // 8, 0, 0
        for block in self._blocks():
            blank = np.frombuffer(block.replace(b"\0", b""), np.uint8) <= ord(" ")
            words, size = words + int(np.count_nonzero(blank[:-1] > blank[1:])), size + len(block)
            if words > most + 10_000 or size > 200 * most + 2**20:
                whose = "its header promises" if promised else "a grid may have"
                raise ValueError(
                    f"has far more than the {most:,} values that {whose}. Export it again"
                )
        return self.text()

    def _blocks(self) -> Iterator[bytes]:
        """As far as the file is sound and within the size limit. `data` says what is wrong."""
        failures = (OSError, EOFError, ValueError, zlib.error)
        if (piped := self._piped) is not None:
            yield from (piped[n : n + _BLOCK_BYTES] for n in range(0, len(piped), _BLOCK_BYTES))
            return
        with contextlib.suppress(*failures), self.path.open("rb") as file:
            stream = gzip.GzipFile(fileobj=file) if file.peek(2).startswith(_GZIP) else file
            for _ in range(MOST_MIB * 2**20 // _BLOCK_BYTES):
                if not (block := stream.read(_BLOCK_BYTES)):
                    return
                yield block


def require_room(count: int) -> None:
    """Refuse a grid of this many values, before they are read, if it is too large."""
    if 8 * count > MOST_MIB * 2**20:
        raise ValueError(
            f"has {count:,} values, more than the {MOST_MIB} MiB that they may fill as float64. "
            "Cut out or coarsen a part"
        )


def path_of(source: object, folder: Path | None) -> Path | None:
    """None for data in memory."""
    if not isinstance(source, str | os.PathLike):
        return None
    return (folder or Path()) / expand(os.fspath(source))


def label_of(source: object) -> str:
    return str(os.fspath(source)) if isinstance(source, str | os.PathLike) else "the data"


@contextlib.contextmanager
def named(label: str) -> Iterator[None]:
    """Turn a `ValueError` into a `ConfigError` that begins with the source's name."""
    try:
        yield
    except ConfigError:
        raise
    except ValueError as error:
        joint = "," if str(error).startswith(("line ", "row ", "cell ")) else ":"
        raise ConfigError(f"{label}{joint} {error}.") from None
