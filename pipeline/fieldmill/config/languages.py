"""TOML, YAML and JSON text as plain data, within limits that keep the parsers fast."""

import json
import re
import tomllib
from collections.abc import Callable
from typing import Any

MOST_KEY_PARTS = 16
MOST_YAML_VALUES = 1_000_000

_KEY_PART = r"""(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')"""
_LONG_KEY = re.compile(rf"(?<![\w\\-])(?:{_KEY_PART}[ \t]*+\.[ \t]*+){{{MOST_KEY_PARTS}}}")


class TooLarge(ValueError):
    """Valid text that would take too long, or too much memory, to read."""


def parse_toml(text: str) -> dict[str, Any]:
    if found := _LONG_KEY.search(text):  # tomllib's memory grows with the square of the parts.
        line = text.count("\n", 0, found.start()) + 1
        raise TooLarge(
            f"line {line} has a dotted key of more than {MOST_KEY_PARTS} parts. Shorten it"
        )
    return tomllib.loads(text)


def parse_yaml(text: str) -> Any:
    from ruamel.yaml import YAML, YAMLError  # YAML 1.2, in which 1e-3 is a number and `y` is text.

    yaml = YAML(typ="safe", pure=True)
    try:
        root = yaml.compose(text)
        if root is None:
            return None
        _count_values(root, {})
        return yaml.constructor.construct_document(root)
    except YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        where = f" (at line {mark.line + 1})" if mark else ""
        raise ValueError(" ".join(f"{getattr(error, 'problem', error)}{where}".split())) from None
    except (TypeError, KeyError, IndexError, AssertionError) as error:  # On odd keys and tags.
        raise ValueError(f"a key, tag or version cannot be used ({error})") from None


def _count_values(node: Any, counts: dict[int, int | None]) -> int:
    """How many values a YAML node holds once its aliases and merges are written out."""
    if isinstance(node.value, str):
        return 1
    if id(node) not in counts:
        counts[id(node)] = None
        parts = (each for item in node.value for each in (item if type(item) is tuple else [item]))
        counts[id(node)] = 1 + sum(_count_values(part, counts) for part in parts)
    count, line = counts[id(node)], node.start_mark.line + 1
    if count is None:
        raise TooLarge(f"an alias makes the value on line {line} contain itself. Remove that alias")
    if count > MOST_YAML_VALUES:
        raise TooLarge(
            f"aliases or merges make the value on line {line} too large: it holds more than "
            f"{MOST_YAML_VALUES:,} values. Nest fewer of them"
        )
    return count


def parse_json(text: str) -> Any:
    def table(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        result: dict[str, Any] = {}
        for key, value in pairs:
            if key in result:
                raise ValueError(f"the key {key!r} is given twice")
            result[key] = value
        return result

    return json.loads(text, object_pairs_hook=table)


BY_SUFFIX: dict[str, Callable[[str], Any]] = {
    ".toml": parse_toml,
    ".yaml": parse_yaml,
    ".yml": parse_yaml,
    ".json": parse_json,
}
