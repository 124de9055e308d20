"""A published dataset's pointer: the one small file whose replacement publishes a version."""

import json
from contextlib import suppress
from dataclasses import dataclass
from typing import Self

from fieldmill.errors import RunError, StoreError
from fieldmill.storage import StoragePath
from fieldmill.store.history import VERSIONS, History

NAME = "current.json"
_MOST_LOOKED_AT = 5
_MARK = b'"fieldmill_pointer"'


@dataclass
class Pointer:
    dataset: StoragePath
    history: History
    seen: bytes | None
    """The file as it was last read or written here."""

    @classmethod
    def read(cls, dataset: StoragePath) -> Self:
        return cls.parse(dataset, (dataset / NAME).read())

    @classmethod
    def parse(cls, dataset: StoragePath, seen: bytes | None) -> Self:
        if seen is None:
            return cls(dataset, History(), None)
        try:
            document = json.loads(seen)
            if (version := document["fieldmill_pointer"]) == 1:
                return cls(dataset, History.model_validate(document), seen)
            problem = f"has format {version!r}, and this fieldmill reads 1. Upgrade fieldmill"
        except (ValueError, KeyError, TypeError):
            problem = (
                "is damaged or is not fieldmill's, so the dataset is left untouched. "
                "Restore the file, or move it away to start a new history"
            )
        raise StoreError(f"{dataset / NAME} {problem}.")

    def write(self, history: History) -> None:
        """Compare and swap, so that a writer who has lost its lock cannot undo another's work."""
        if history == self.history:
            return
        data = f"{history.model_dump_json(indent=2)}\n".encode()
        if not (self.dataset / NAME).swap(self.seen, data):
            raise RunError(f"another rebuild changed {self.dataset / NAME}. Run the command again.")
        self.history, self.seen = history, data


def follow(place: StoragePath) -> StoragePath:
    """The current version of the dataset published at `place`, or else `place` itself."""
    seen = _document(place)
    if seen is None:
        _require_no_datasets(place)
        return place
    store = Pointer.parse(place, seen).history.store
    if store is None:
        raise StoreError(f"{place} has no published version yet. Run `fieldmill rebuild`.")
    return place / store


def require_unmanaged(place: StoragePath) -> None:
    """Refuse to let `run` write to a published dataset or one of its versions."""
    if _document(place) or (place.parent.name == VERSIONS and _document(place.parent.parent)):
        raise StoreError(
            f"{place} belongs to a catalog, and its versions never change. "
            "Edit the catalog and run `fieldmill rebuild`, or choose another store."
        )


def _require_no_datasets(place: StoragePath) -> None:
    """A catalog's or a sweep's folder is easily taken for a dataset."""
    with suppress(OSError):
        if (place / "zarr.json").exists():
            return
        for name in place.children()[:_MOST_LOOKED_AT]:
            if _document(place / name):
                raise StoreError(
                    f"{place} holds published datasets. Name one, as in {place / name}."
                )


def _document(place: StoragePath) -> bytes | None:
    """The pointer, if the place is a dataset's. A damaged one is known by the folder beside it."""
    try:
        found = (place / NAME).read()
    except OSError:  # Whoever reads the place as a store explains that better.
        return None
    ours = found is not None and (_MARK in found or (place / VERSIONS).exists())
    return found if ours else None
