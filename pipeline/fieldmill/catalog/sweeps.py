"""Settings and parameter sweeps: from a dataset's tables to named lists of config overrides."""

import itertools
import re
from collections import Counter
from collections.abc import Mapping
from typing import Any

from fieldmill.text import toml_value
from fieldmill_engine.domains.base import AXES

Settings = dict[str, Any]
"""Values by dotted config key."""


def flatten(table: Mapping[str, Any], prefix: str = "") -> Settings:
    """Nested tables become dotted keys. A key quoted with its dots keeps its value whole."""
    flat: Settings = {}
    for key, value in table.items():
        if isinstance(value, Mapping) and value and "." not in key:
            found = flatten(value, f"{prefix}{key}.")
        else:
            found = {prefix + key: value}
        for twice in flat.keys() & found.keys():
            raise ValueError(f"{twice} is given twice. Remove one")
        flat |= found
    return flat


def layered(*layers: Settings) -> Settings:
    """One set of settings, in the order in which to apply them so that later layers win."""
    merged: Settings = {}
    for layer in layers:
        merged = {key: value for key, value in merged.items() if key not in layer} | layer
    return merged


def members(sweep: Mapping[str, list[Any]]) -> list[tuple[str, Settings]]:
    """Every combination, named like `length=20,nu=1.5` whatever the order of the keys."""
    keys = sorted(sweep)
    short = _short_keys(keys)
    return [
        (
            ",".join(f"{key}={label(value)}" for key, value in zip(short, values, strict=True)),
            dict(zip(keys, values, strict=True)),
        )
        for values in itertools.product(*(sweep[key] for key in keys))
    ]


def label(value: object) -> str:
    """A value as part of a name that is safe in a path and in a URL."""
    if isinstance(value, Mapping):
        return "_".join(label(key) + label(value[key]) for key in sorted(value))
    if isinstance(value, list):
        return "_".join(map(label, value))
    if isinstance(value, str):
        return re.sub(r"[^\w.-]+", "_", value).strip("._")
    # Without the rounding error of a computed list, as in 0.30000000000000004.
    text = f"{value:.15g}" if isinstance(value, float) else str(value)
    return re.sub(r"[^\w.-]+", "", text.lower())


def overrides(settings: Settings) -> list[str]:
    """The settings as `--set` takes them."""
    return [f"{key}={toml_value(value)}" for key, value in settings.items()]


def _short_keys(keys: list[str]) -> list[str]:
    """The last word of each key, or two for an axis, or all of it where that is ambiguous."""
    words = [key.split(".") for key in keys]
    short = [".".join(each[-2 if each[-1] in AXES else -1 :]) for each in words]
    count = Counter(short)
    return [label(end if count[end] == 1 else key) for key, end in zip(keys, short, strict=True)]
