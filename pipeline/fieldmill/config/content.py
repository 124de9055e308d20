"""The numbers of an input file. They travel inside the Spec, and a store keeps them."""

import hashlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol, Self, runtime_checkable

import numpy as np

from fieldmill.config.schema import Unavailable
from fieldmill.files import Reading
from fieldmill_engine.numerics.arrays import Array

Stored = Callable[[str], Mapping[str, Array] | None]
"""From a digest to the arrays that a store holds for it."""


@runtime_checkable
class Dumped(Protocol):
    """A value in a Spec that is no plain data."""

    def dump(self, brief: bool) -> Any:
        """If `brief`, JSON for a store's config. Otherwise, what `load` turns back into this."""


@dataclass(frozen=True)
class Content:
    """Named arrays of numbers, known by their digest."""

    digest: str
    arrays: Mapping[str, Array] = field(compare=False, repr=False)
    reading: Reading | None = field(default=None, compare=False, repr=False)

    @classmethod
    def of(cls, arrays: Mapping[str, Any], reading: Reading | None = None) -> Self:
        digest, kept = hashlib.sha256(), {}
        for name in sorted(arrays):
            values = (
                np.asarray(arrays[name], "<c16" if np.iscomplexobj(arrays[name]) else "<f8") + 0
            )
            values.flags.writeable = False
            digest.update(f"{name} {values.dtype.kind} {values.shape}".encode() + values.tobytes())
            kept[name] = values
        return cls(digest.hexdigest(), kept, reading)

    def dump(self, brief: bool) -> Any:
        return {"digest": self.digest} if brief else self


def recorded(given: object, context: Mapping[str, Any] | None) -> Content | None:
    """The Content that `given` stands for, if it came from `dump`."""
    if isinstance(given, Content):
        return given
    stored = (context or {}).get("stored")
    if not stored or not isinstance(given, Mapping) or "digest" not in given:
        return None
    arrays = stored(given["digest"])
    if arrays is None:
        raise Unavailable
    return Content.of(arrays)
