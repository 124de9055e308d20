"""The stores behind a pointer: what identifies one, whether it is there, and deleting it."""

import hashlib
import json
import reprlib
import secrets
from collections.abc import Mapping
from datetime import datetime
from typing import Any

from fieldmill.catalog import sweeps
from fieldmill.config.record import fingerprint, recorded
from fieldmill.config.spec import Spec
from fieldmill.errors import StoreError
from fieldmill.storage import StoragePath
from fieldmill.store import state
from fieldmill.store.history import Version, version_name
from fieldmill.wording import listed


def wanted(spec: Spec, period: str | None, now: datetime) -> Version:
    """A new version of the spec. Its name is never used twice, so no cache can go stale."""
    # The fingerprint leaves out the size, layout and statistics, which readers do notice.
    text = json.dumps(_identity(recorded(spec), state.NOISE_VERSION), sort_keys=True)
    return Version(
        name=version_name(now, secrets.token_hex(4)),
        digest=hashlib.sha256(text.encode()).hexdigest(),
        fingerprint=fingerprint(spec),
        seed=spec.ensemble.seed,
        period=period,
    )


def is_whole(dataset: StoragePath, version: Version) -> bool:
    found = _inspect(dataset, version)
    return found is not None and found.is_whole()


def is_own(dataset: StoragePath, version: Version) -> bool:
    """Whether the version's place holds the store that was made there, or nothing."""
    place = dataset / version.store
    if place.local and place.local.is_symlink():
        return False
    root = (place / state.ROOT).read()
    try:
        if root is None:
            return state.inspect(place) is None
        return bool(json.loads(root)["attributes"]["fingerprint"] == version.fingerprint)
    except (ValueError, KeyError, TypeError):
        return False


def delete(dataset: StoragePath, version: Version) -> None:
    """The root document goes last, so that what a killed deletion leaves is still known as ours."""
    place = dataset / version.store
    for name in place.children():
        if name != state.ROOT:
            (place / name).delete()
    place.delete()


def changes(dataset: StoragePath, served: Version | None, spec: Spec, period: str | None) -> str:
    """Why the version being served will not do."""
    if served is None:
        return "the first version"
    found = _inspect(dataset, served)
    before = _identity(found.attrs["config"], found.attrs["noise_version"]) if found else {}
    after = _identity(recorded(spec), state.NOISE_VERSION)
    if found is None or before == after:
        return f"{served.name} has lost files"
    told = []
    for key in before | after:
        if before.get(key) == after.get(key):
            continue
        if key == "ensemble.seed" and period and period != served.period:
            told.append(f"a fresh seed for {period}")
        elif key.endswith(".digest"):
            told.append(f"{key.removesuffix('.digest')} has new content")
        else:
            old, new = (reprlib.repr(c[key]) if key in c else "not set" for c in (before, after))
            told.append(f"{key} was {old} and is {new}")
    return listed(told, 3)


def _identity(config: Mapping[str, Any], noise_version: int) -> dict[str, Any]:
    return sweeps.flatten(json.loads(json.dumps(config))) | {"noise_version": noise_version}


def _inspect(dataset: StoragePath, version: Version) -> state.State | None:
    try:
        return state.inspect(dataset / version.store) if is_own(dataset, version) else None
    except StoreError:
        return None
