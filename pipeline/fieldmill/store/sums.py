"""The estimators of subtrees of an ensemble, kept in its store so that no run sums them twice.

A file is a NumPy archive of an estimator's attributes. It is read into estimators that the config
has made, so it names no code. Any file may be lost or deleted, at the cost of summing again.
"""

import contextlib
import copy
import dataclasses
import hashlib
import io
import json
import re
from collections.abc import Collection
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, Self

import numpy as np

from fieldmill import estimation
from fieldmill.config.record import fingerprint, recorded
from fieldmill.config.spec import Spec
from fieldmill.errors import RunError
from fieldmill.estimation import ensemble
from fieldmill.estimation.partial import Partial
from fieldmill.planning.job import Job
from fieldmill.planning.schedules.tree import Tree
from fieldmill.storage import StoragePath
from fieldmill_engine import estimators
from fieldmill_engine.numerics.arrays import Array

FOLDER = "realization/sums"
"""Inside an array, where no Zarr reader looks for members of the hierarchy."""


@dataclass(frozen=True)
class Sums:
    folder: StoragePath
    spec: Spec
    prefix: str
    """Of the files' names: the definition, and a digest of all else that decides their content."""

    @classmethod
    def of(cls, place: StoragePath, job: Job) -> Self:
        cut, options = job.layout, recorded(job.spec).get("statistics") or {}
        terms = [options, job.records, Tree.of(cut).leaf, cut.step, cut.batch, _estimators_digest()]
        digest = hashlib.sha256(json.dumps(terms, sort_keys=True).encode()).hexdigest()
        return cls(place / FOLDER, job.spec, f"{fingerprint(job.spec)[:16]}-{digest[:16]}")

    def spans(self) -> list[range]:
        found = (re.fullmatch(rf"{self.prefix}-(\d+)-(\d+)", n) for n, _ in self.folder.files())
        return [range(int(each[1]), int(each[2])) for each in found if each]

    def save(self, span: range, sums: Partial) -> None:
        arrays, data = list[Array](), io.BytesIO()
        outline = json.dumps([self._name(span), _outline(sums.estimators, arrays)])
        np.savez(data, *arrays, outline=np.frombuffer(outline.encode(), np.uint8))
        (self.folder / self._name(span)).write(data.getbuffer())

    def load(self, span: range) -> Partial:
        file, empty = self.folder / self._name(span), ensemble.empty(self.spec)
        data = io.BytesIO(file.read() or b"")
        try:
            with np.load(data, allow_pickle=False) as arrays:
                name, outline = json.loads(arrays["outline"].tobytes())
                if name == file.name:
                    filled = _filled(outline, arrays, empty.estimators)
                    return dataclasses.replace(empty, estimators=filled)
        except MemoryError:
            raise
        except Exception:  # zipfile and NumPy have many errors for what they cannot decode.
            pass
        raise RunError(f"{file} was changed or deleted during the run")

    def is_sound(self, span: range) -> bool:
        with contextlib.suppress(RunError):
            return bool(self.load(span))
        return False

    def discard(self, span: range) -> None:
        (self.folder / self._name(span)).delete()

    def keep_only(self, spans: Collection[range]) -> None:
        kept = set(map(self._name, spans))
        for name in self.folder.children() if kept else ():
            if name not in kept:
                (self.folder / name).delete()
        if not kept:
            self.folder.delete()

    def _name(self, span: range) -> str:
        return f"{self.prefix}-{span.start}-{span.stop}"


@cache
def _estimators_digest() -> str:
    """Another release may mean something else by the same attributes."""
    files = (
        file for each in (estimators, estimation) for file in Path(each.__path__[0]).glob("*.py")
    )
    texts = sorted(file.read_bytes().replace(b"\r\n", b"\n") for file in files)
    return hashlib.sha256(b"".join(texts)).hexdigest()


def _outline(value: Any, arrays: list[Array]) -> Any:
    """JSON for the value, whose arrays are added to `arrays`."""
    if isinstance(value, np.ndarray | np.generic | complex):
        arrays.append(np.asarray(value))
        kind = "array" if isinstance(value, np.ndarray) else "scalar"
        return ["complex" if type(value) is complex else kind, len(arrays) - 1]
    if value is None or isinstance(value, int | float | str):
        return ["plain", value]
    if type(value) in (list, tuple):
        return [type(value).__name__, [_outline(each, arrays) for each in value]]
    if isinstance(value, dict):
        return ["dict", [_outline(item, arrays) for item in value.items()]]
    return ["object", {name: _outline(getattr(value, name), arrays) for name in _names(value)}]


def _filled(outline: Any, arrays: Any, like: Any) -> Any:
    """The inverse of `_outline`. `like` is what an empty estimator has in the same place."""
    kind, content = outline
    if kind == "plain":
        return content
    if kind in ("array", "scalar", "complex"):
        values = arrays[f"arr_{content}"]
        if isinstance(like, np.ndarray) and like.size and like.shape != values.shape:
            raise ValueError("an array has another shape")
        return {"array": values, "scalar": values[()]}[kind] if kind != "complex" else values.item()
    if kind == "dict":
        return dict(_filled(item, arrays, None) for item in content)
    if kind == "object":
        made = copy.copy(like)
        vars(made).update({n: _filled(content[n], arrays, getattr(like, n)) for n in _names(like)})
        return made
    likes = like if isinstance(like, list | tuple) and len(like) == len(content) else None
    items = (_filled(each, arrays, likes and likes[i]) for i, each in enumerate(content))
    return tuple(items) if kind == "tuple" else list(items)


def _names(value: Any) -> list[str]:
    is_record = dataclasses.is_dataclass(value)
    return [each.name for each in dataclasses.fields(value)] if is_record else list(vars(value))
