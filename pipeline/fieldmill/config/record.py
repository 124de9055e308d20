"""A Spec as a store records it, and the part of that which defines its realizations."""

import hashlib
import json
from collections.abc import Mapping
from typing import Any

from fieldmill.config.content import Content, Stored
from fieldmill.config.points import PointList
from fieldmill.config.schema import Table, Unavailable
from fieldmill.config.spec import Spec, dump, parse
from fieldmill_engine.domains.points import POINT
from fieldmill_engine.numerics.arrays import Array

_NOT_DEFINING = (
    "ensemble.size",
    "statistics.",
    "output.chunks",
    "output.shards",
    "output.compression",
)


def recorded(spec: Spec) -> dict[str, Any]:
    """The config as a store holds it: JSON, with digests for functions and points, and no path."""
    config = dict(dump(spec, brief=True))
    config["output"].pop("store", None)
    config.pop("cluster", None)
    return config


def contents(value: object) -> dict[str, Mapping[str, Array]]:
    """The arrays of every input in a Spec, by the digest that `recorded` gives in their place."""
    if isinstance(value, Content):
        return {value.digest: value.arrays}
    if isinstance(value, PointList):
        return contents(value.mesh)
    if isinstance(value, Table | dict):
        value = [*dict(value).values()]
    parts = map(contents, value) if isinstance(value, list) else ()
    return {digest: arrays for part in parts for digest, arrays in part.items()}


def from_recorded(config: Mapping[str, Any], stored: Stored) -> Spec | None:
    """The Spec of a store, or None if it needs code or files, which a store may not ask for."""
    grid = config.get("grid", {})
    if "points" in grid:
        shape = {dim: n for dim, n in grid["shape"].items() if dim != POINT}
        config = {**config, "grid": {**grid, "shape": shape or None}}
    try:
        return parse(config, None, stored)
    except Unavailable:
        return None


def definition(config: Mapping[str, Any]) -> dict[str, Any]:
    """What makes a resolved config's realizations what they are, by dotted key.

    Stores are matched by this, so a key that is added later must be absent unless it is set.
    """
    flat: dict[str, Any] = {}

    def add(key: str, value: Any) -> None:
        if isinstance(value, Mapping):
            for name, item in value.items():
                add(f"{key}.{name}" if key else name, item)
        elif isinstance(value, list):
            for index, item in enumerate(value):
                add(f"{key}[{index}]", item)
        elif not key.startswith(_NOT_DEFINING):
            flat[key] = value

    add("", config)
    return flat


def fingerprint(spec: Spec) -> str:
    return fingerprint_of_recorded(recorded(spec))


def fingerprint_of_recorded(config: Mapping[str, Any]) -> str:
    return hashlib.sha256(json.dumps(definition(config), sort_keys=True).encode()).hexdigest()
