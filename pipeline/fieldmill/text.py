"""Text in files: any Unicode encoding and line ending, names in paths, and values in TOML."""

import codecs
import gzip
import json
import re
import unicodedata
import zlib
from collections.abc import Mapping
from pathlib import Path

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path, most_mib: int) -> str:
    """Raises `ValueError` with the cause and the fix."""
    return decode(read_bytes(path, most_mib))


def read_bytes(path: Path, most_mib: int) -> bytes:
    """A file's content, unpacked if it is gzip. Raises `ValueError` with the cause and the fix."""
    most, data = most_mib * 2**20, b""
    try:
        with path.open("rb") as file:
            size = path.stat().st_size
            if size <= most:
                packed = file.peek(2).startswith(b"\x1f\x8b")
                limit = most + 1 if packed or not size else -1  # A limit is allocated at once.
                data = (gzip.GzipFile(fileobj=file) if packed else file).read(limit)
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise ValueError(f"is a damaged gzip file ({error}). Copy or pack it again") from None
    except OSError as error:
        raise ValueError(f"cannot be read: {error.strerror}. Check the path") from None
    if max(size, len(data)) > most:
        raise ValueError(
            f"larger than the {most_mib} MiB that it may be. Check the path, or shorten the file"
        )
    return data


def decode(data: bytes, legacy: bool = False) -> str:
    """With `legacy`, what is not Unicode is Windows-1252: digits are alike in every code page."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in data[:2]:  # UTF-16 without a mark.
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if not legacy or encoding != "utf-8-sig":
            # A legacy code page does not say which it is, and a wrong guess would rename a field.
            line = data.count(b"\n", 0, error.start) + 1
            raise ValueError(
                f"line {line} is not UTF-8 or UTF-16 text (byte {error.object[error.start]:#x}). "
                "Save the file as UTF-8"
            ) from None
        text = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    return re.sub("\r\r?\n|\r", "\n", text)


def expand(path: object) -> Path:
    """With a leading `~` expanded where it names a home folder, and left alone otherwise."""
    try:
        return Path(str(path)).expanduser()
    except RuntimeError:
        return Path(str(path))


def toml_key(key: str) -> str:
    return key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else toml_value(key)


def toml_value(value: object) -> str:
    """On one line. The standard library only reads TOML."""
    if isinstance(value, Mapping):
        items = (f"{toml_key(key)} = {toml_value(item)}" for key, item in value.items())
        return f"{{ {', '.join(items)} }}"
    if isinstance(value, list):
        return f"[{', '.join(map(toml_value, value))}]"
    return json.dumps(value, ensure_ascii=False) if isinstance(value, str) else str(value).lower()


def folded(name: str) -> str:
    """As it is to a file system that ignores case and Unicode composition."""
    return unicodedata.normalize("NFC", name).casefold()
