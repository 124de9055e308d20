"""The estimators of subtrees of an ensemble, kept in its store so that no run sums them twice.

A file is a NumPy archive of an estimator's attributes. It is read into estimators that the config
has made, so it names no code. Sums that are too large for one process, as in slabs, are a folder of
such files. Any file may be lost or deleted, at the cost of summing again.
"""

import contextlib
import copy
import dataclasses
import hashlib
import io
import json
import re
from collections.abc import Callable, Collection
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
        _save(self.folder, self._name(span), sums.estimators)

    def load(self, span: range) -> Partial:
        empty = ensemble.empty(self.spec)
        filled = _load(self.folder, self._name(span), empty.estimators)
        return dataclasses.replace(empty, estimators=filled)

    def is_sound(self, span: range) -> bool:
        return _succeeds(self.load, span)

    def discard(self, span: range) -> None:
        (self.folder / self._name(span)).delete()

    def keep_only(self, spans: Collection[range]) -> None:
        self._keep(set(map(self._name, spans)))

    def counts(self, name: str) -> list[int]:
        """Those for which a field has `running` sums, whole or not."""
        found = (re.fullmatch(rf"{self._stem(name)}(\d+)", n) for n in self.folder.children())
        return [int(each[1]) for each in found if each]

    def running(self, name: str, count: int) -> "Pieces":
        return Pieces(self.folder, f"{self._stem(name)}{count}")

    def keep_running(self, count: int | None) -> None:
        self._keep({self.running(name, count).name for name in self.spec.fields if count})

    def _keep(self, kept: Collection[str]) -> None:
        for name in self.folder.children() if kept else ():
            if name not in kept:
                (self.folder / name).delete()
        if not kept:
            self.folder.delete()

    def _name(self, span: range) -> str:
        return f"{self.prefix}-{span.start}-{span.stop}"

    def _stem(self, name: str) -> str:
        return f"{self.prefix}-field{sorted(self.spec.fields).index(name)}-0-"


@dataclass(frozen=True)
class Pieces:
    """The sums of one field's first realizations, with a file for each array."""

    within: StoragePath
    name: str

    def save(self, name: str, values: Array) -> None:
        _save(self.within, f"{self.name}/{name}", values)

    def load(self, name: str) -> Array:
        return np.asarray(_load(self.within, f"{self.name}/{name}", None))

    def is_sound(self, name: str) -> bool:
        return _succeeds(self.load, name)

    def discard(self) -> None:
        (self.within / self.name).delete()


def _save(folder: StoragePath, name: str, value: Any) -> None:
    """A file holds its own name, so that it cannot pass for another."""
    arrays, data = list[Array](), io.BytesIO()
    outline = json.dumps([name, _outline(value, arrays)])
    np.savez(data, *arrays, outline=np.frombuffer(outline.encode(), np.uint8))
    (folder / name).write(data.getbuffer())


def _load(folder: StoragePath, name: str, like: Any) -> Any:
    data = io.BytesIO((folder / name).read() or b"")
    try:
        with np.load(data, allow_pickle=False) as arrays:
            found, outline = json.loads(arrays["outline"].tobytes())
            if found == name:
                return _filled(outline, arrays, like)
    except MemoryError:
        raise
    except Exception:  # zipfile and NumPy have many errors for what they cannot decode.
        pass
    raise RunError(f"{folder / name} was changed or deleted during the run")


def _succeeds(load: Callable[[Any], Any], key: Any) -> bool:
    with contextlib.suppress(RunError):
        load(key)
        return True
    return False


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
