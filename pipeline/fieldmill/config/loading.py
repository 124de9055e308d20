"""Reading a config: TOML, YAML or JSON files, dicts, and KEY=VALUE overrides."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from fieldmill.config import languages
from fieldmill.config.spec import Spec, parse
from fieldmill.errors import ConfigError
from fieldmill.text import expand, read_text

Source = Spec | Mapping[str, Any] | str | os.PathLike[str]

_MOST_MIB = 1
_MAX_VALUES = 100_000


def load(source: Source) -> Spec:
    """Read and check a config: the path of a TOML, YAML or JSON file, a dict, or a Spec.

    Raises `ConfigError`, naming the key and the fix, if anything in it is wrong.
    """
    return source if isinstance(source, Spec) else read(source)


def read(source: Source, overrides: Sequence[str] = ()) -> Spec:
    """Like `load`, with KEY=VALUE settings put over the source's own."""
    with naming(source):
        path = file_of(source)
        config = read_tables(source)
        output: Any = config.get("output")
        store = output.get("store") if isinstance(output, dict) else None
        if path and isinstance(store, str) and store and "://" not in store:
            output["store"] = str(path.absolute().parent / expand(store))
        for override in overrides:
            apply_setting(config, override)
        return parse(config, path.absolute().parent if path else Path.cwd())


def read_tables(source: Source) -> dict[str, Any]:
    """The tables of a file or a dict as plain data, with none of their keys checked."""
    path = file_of(source)
    if path is None and not isinstance(source, Mapping):
        raise ConfigError(f"a config is a path, a dict or a Spec, not {type(source).__name__}.")
    return dict(_plain(_read_file(path) if path else source))


def file_of(source: Source) -> Path | None:
    return expand(os.fspath(source)) if isinstance(source, str | os.PathLike) else None


@contextmanager
def naming(source: Source) -> Iterator[None]:
    """Put the config's file name before each line of a `ConfigError`."""
    try:
        yield
    except ConfigError as error:
        path = file_of(source)
        if path is None:
            raise
        raise ConfigError("\n".join(f"{path}: {line}" for line in str(error).split("\n"))) from None


def _read_file(path: Path) -> Mapping[str, Any]:
    suffix = path.suffix.lower() if path.suffix.lower() in languages.BY_SUFFIX else ".toml"
    try:
        text = read_text(path, _MOST_MIB)
    except ValueError as error:
        raise ConfigError(f"{error}.") from None
    try:
        config = languages.BY_SUFFIX[suffix](text)
    except languages.TooLarge as error:
        raise ConfigError(f"{error}.") from None
    except (ValueError, RecursionError) as error:
        raise ConfigError(f"not valid {suffix[1:].upper()}: {error}.{_syntax_hint(text)}") from None
    if not isinstance(config, Mapping):
        raise ConfigError("holds no tables of keys and values. Check the path and the content.")
    return config


def _syntax_hint(text: str) -> str:
    for number, line in enumerate(text.split("\n"), start=1):
        if set(line.partition("#")[0]) & set("“”‘’\u00a0−"):
            return f" Line {number} has a typographic quote, space or minus: retype it plainly."
    return ""


def _plain(config: Any) -> Any:
    """A copy in built-in types, but for long arrays and functions."""
    budget = iter(range(_MAX_VALUES))

    def copy(value: Any, depth: int) -> Any:
        if next(budget, None) is None or depth > 20:
            raise ConfigError("is far too large or deep to be a config. Does it contain itself?")
        if isinstance(value, Mapping):
            return {str(key): copy(item, depth + 1) for key, item in value.items()}
        if isinstance(value, np.ndarray) and value.size <= 1000:
            value = value.tolist()
        if isinstance(value, list | tuple):
            if all(type(item) in (int, float) for item in value):  # Coordinates may be many.
                return list(value)
            return [copy(item, depth + 1) for item in value]
        if isinstance(value, np.generic):
            return value.item()
        return os.fspath(value) if isinstance(value, os.PathLike) else value

    return copy(config, 0)


def apply_setting(config: dict[str, Any], setting: str) -> None:
    """Put one KEY=VALUE into plain tables."""
    key, equals, text = setting.partition("=")
    *tables, last = (part.strip() for part in key.split("."))
    if not equals or not all([*tables, last]):
        raise ConfigError(f"--set {setting}: write KEY=VALUE, as in --set ensemble.size=100.")
    try:
        value = languages.parse_toml(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        value = text.strip()  # The shell has taken the quotes off a word.
    table: Any = config
    for name in tables:
        if isinstance(table, list) and name.isdecimal() and int(name) < len(table):
            table = table[int(name)]
        elif isinstance(table, dict):
            table = table.setdefault(name, {})
        else:
            table = None
    if not isinstance(table, dict):
        parent = ".".join(tables)
        raise ConfigError(f"--set {setting}: {parent} is not a table in the config. Set it whole.")
    table[last] = value
