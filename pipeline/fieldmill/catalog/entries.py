"""Reading a catalog: its tables, and the datasets that they and their sweeps stand for."""

import math
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator, Field, ValidationError, field_validator

from fieldmill import storage
from fieldmill.catalog import seeds, sweeps
from fieldmill.config import loading
from fieldmill.config.schema import Count, Number, Problem, Table, explain
from fieldmill.config.spec import Spec
from fieldmill.errors import ConfigError
from fieldmill.storage import StoragePath
from fieldmill.text import expand, folded
from fieldmill.wording import nearest

Source = Mapping[str, Any] | str | os.PathLike[str]

_MOST_MEMBERS = 10_000
_LONGEST_NAME = 200


def _settings(table: dict[str, Any]) -> sweeps.Settings:
    flat = sweeps.flatten(table)
    if "output.store" in flat:
        raise ValueError("output.store has no effect here. Use the catalog's `store`")
    return flat


Text = Annotated[str, Field(min_length=1)]
Settings = Annotated[dict[str, Any], AfterValidator(_settings)]


class _Defaults(Table):
    """The keys that a dataset takes from the top of the catalog, unless it has its own."""

    seed: seeds.Policy = "fixed"
    keep: Count = 3
    grace_hours: Annotated[Number, Field(ge=0, le=1e6)] = 24
    set: Settings = {}  # noqa: RUF012

    @field_validator("seed", mode="before")
    @classmethod
    def _no_number(cls, seed: object) -> object:
        if isinstance(seed, int | float):
            raise ValueError(f"this is the policy. For a number, write set.ensemble.seed = {seed}")
        return seed


class _Dataset(_Defaults):
    config: Text
    sweep: Settings = {}  # noqa: RUF012

    @field_validator("sweep")
    @classmethod
    def _lists(cls, sweep: sweeps.Settings) -> sweeps.Settings:
        for key, values in sweep.items():
            if not isinstance(values, list) or not values:
                raise ValueError(f"{key} = {values!r} must be a list of values, as in [10, 20]")
        if (count := math.prod(map(len, sweep.values()))) > _MOST_MEMBERS:
            raise ValueError(f"has {count:,} combinations. Give at most {_MOST_MEMBERS:,}")
        return sweep


class _Catalog(_Defaults):
    store: Text | None = None
    datasets: Annotated[dict[str, _Dataset], Field(min_length=1)]

    @field_validator("datasets")
    @classmethod
    def _usable_names(cls, datasets: dict[str, _Dataset]) -> dict[str, _Dataset]:
        seen = set()
        for key, dataset in datasets.items():
            if not re.fullmatch(r"\w[\w.-]*", key):
                fix = "a name becomes a folder. Use letters and digits, and then also . _ -"
                raise Problem(key, fix)
            for name, _ in _members(key, dataset):
                place = (key, "sweep") if dataset.sweep else key
                if max(len(part.encode()) for part in name.split("/")) > _LONGEST_NAME:
                    raise Problem(place, f"the name {name[:60]}… is too long for a folder")
                if folded(name) in seen:
                    raise Problem(place, f"two datasets would be named {name}. Change one")
                seen.add(folded(name))
        return datasets


@dataclass(frozen=True)
class Entry:
    """One dataset to publish."""

    name: str
    place: StoragePath
    config: Path
    settings: sweeps.Settings
    policy: seeds.Policy
    keep: int
    grace: timedelta

    def spec(self, period: str | None) -> Spec:
        """Read the config and its input files now. A fault in them fails this dataset alone."""
        try:
            spec = loading.read(self.config, sweeps.overrides(self.settings))
        except ConfigError as error:
            message = str(error).replace(": --set ", ": the catalog's ")
            whole = 'Set it whole, by quoting its key: set."grid.spacing" = { x = 1, y = 2 }.'
            raise ConfigError(message.replace("Set it whole.", whole)) from None
        ensemble = spec.ensemble.model_copy(update={"seed": seeds.seed(spec.ensemble.seed, period)})
        return spec.model_copy(update={"ensemble": ensemble})


def read(source: Source, store: storage.Location | None = None) -> list[Entry]:
    """The datasets of a catalog, in its order. `store` replaces the catalog's own."""
    with loading.naming(source):
        file = loading.file_of(source)
        if file is None and not isinstance(source, Mapping):
            raise ConfigError(f"a catalog is a path or a dict, not {type(source).__name__}.")
        tables = loading.read_tables(source)
        if "datasets" not in tables and "grid" in tables:
            raise ConfigError(
                "this is a config, not a catalog. Build it with `fieldmill run`, or name it as "
                "`config` in a catalog's [datasets.NAME] table."
            )
        if "cluster" in tables:
            raise ConfigError("cluster: belongs to the configs. For them all, write [set.cluster].")
        try:
            catalog = _Catalog.model_validate(tables)
        except ValidationError as error:
            raise ConfigError(explain(error, tables)) from None
        folder = file.absolute().parent if file else Path.cwd()
        if store is None:
            if catalog.store is None:
                raise ConfigError('store: missing. Say where to publish: store = "published".')
            store = catalog.store if "://" in catalog.store else folder / expand(catalog.store)
        root = storage.resolve(store)
        if root.local and root.local.is_file():
            raise ConfigError(f"store = {str(root)!r}: is a file. Give a folder or a URL.")
        return list(_entries(catalog, root, folder))


def select(entries: list[Entry], names: Sequence[str]) -> list[Entry]:
    """The entries with these names. A sweep's own name stands for all its members."""
    if not names:
        raise ConfigError("only = []: names no dataset. Give a name, or leave it out for all.")
    known = dict.fromkeys(name for each in entries for name in (_family(each), each.name))
    for name in names:
        if name not in known:
            raise ConfigError(f"there is no dataset {name!r}. {nearest(name, known, 'datasets')}.")
    return [each for each in entries if {_family(each), each.name} & set(names)]


def _family(entry: Entry) -> str:
    return entry.name.partition("/")[0]


def _members(key: str, dataset: _Dataset) -> list[tuple[str, sweeps.Settings]]:
    found = sweeps.members(dataset.sweep)
    return [(f"{key}/{suffix}" if suffix else key, swept) for suffix, swept in found]


def _entries(catalog: _Catalog, root: StoragePath, folder: Path) -> Iterator[Entry]:
    for key, dataset in catalog.datasets.items():
        own = catalog.model_copy(update=dataset.model_dump(exclude_unset=True))
        for name, swept in _members(key, dataset):
            yield Entry(
                name,
                root / name,
                folder / expand(dataset.config),
                sweeps.layered(catalog.set, dataset.set, swept),
                own.seed,
                own.keep,
                timedelta(hours=own.grace_hours),
            )
