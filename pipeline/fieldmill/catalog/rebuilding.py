"""`rebuild`: every dataset of a catalog in turn, none of which can stop the others."""

import time
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from typing import TYPE_CHECKING

from fieldmill import storage
from fieldmill.catalog import entries, publishing
from fieldmill.catalog.entries import Entry
from fieldmill.catalog.outcomes import Outcome, Rebuild
from fieldmill.catalog.publishing import Publisher, Terms
from fieldmill.catalog.workers import Builder
from fieldmill.errors import Busy, ConfigError, cause
from fieldmill.progress import log

if TYPE_CHECKING:
    from distributed import Client


def rebuild(
    catalog: entries.Source,
    store: storage.Location | None = None,
    *,
    only: str | Sequence[str] | None = None,
    dry_run: bool = False,
    client: "Client | None" = None,
    workers: int | None = None,
    progress: bool = True,
) -> Rebuild:
    """Bring a catalog's published datasets up to date, and say what became of each.

    A dataset that fails keeps its old version and raises nothing, so that the others go on: look
    at the result's `passed`. Raises `ConfigError` if the catalog itself is wrong.

    Args:
        catalog: The path of a TOML, YAML or JSON file, or a dict.
        store: Where to publish, in place of the catalog's `store`.
        only: The name of a dataset or sweep, or several. By default, all.
        dry_run: Say what would be built and pruned, and write nothing.
        client: A Dask client. Without one, a cluster is started if anything has to be built.
        workers: The size of a local cluster. By default, as many as cores and memory allow.
        progress: Show progress on stderr.
    """
    chosen = entries.read(catalog, store)
    if only is not None:
        chosen = entries.select(chosen, [only] if isinstance(only, str) else only)
    return update(chosen, Builder(client, None, workers, progress), dry_run)


def update(chosen: list[Entry], builder: Builder, dry_run: bool) -> Rebuild:
    terms = Terms(publishing.now(), dry_run, builder)
    began = time.monotonic()
    with closing(builder):
        outcomes = {entry.name: _attempt(entry, terms) for entry in chosen}
        for entry in chosen:  # Another rebuild may have finished these meanwhile.
            if outcomes[entry.name].status == "busy":
                outcomes[entry.name] = _attempt(entry, terms)
    return Rebuild(outcomes, terms.started, time.monotonic() - began, dry_run)


def roll_back(chosen: list[Entry], version: str | None, dry_run: bool) -> Rebuild:
    """Serve each dataset's previous version, or the one named. All are checked before any moves."""
    if version is not None and len(chosen) > 1:
        raise ConfigError(
            f"--to {version}: a version belongs to one dataset. Name one member of the sweep, "
            f"such as {chosen[0].name}."
        )
    terms = Terms(publishing.now(), dry_run, Builder(None, None, None, True))
    began = time.monotonic()
    publishers = [Publisher(entry, terms) for entry in chosen]
    targets = [each.rollback_target(version) for each in publishers]
    for each, target in zip(publishers, targets, strict=True):
        with _contained(each.outcome):
            each.roll_back(target)
    outcomes = {each.outcome.name: each.outcome for each in publishers}
    return Rebuild(outcomes, terms.started, time.monotonic() - began, dry_run)


def _attempt(entry: Entry, terms: Terms) -> Outcome:
    publisher = Publisher(entry, terms)
    with _contained(publisher.outcome):
        publisher.update()
    if publisher.outcome.status == "failed":
        log(f"{entry.name} failed: {publisher.outcome.reason}", terms.progress)
    return publisher.outcome


@contextmanager
def _contained(outcome: Outcome) -> Iterator[None]:
    """Make whatever goes wrong with a dataset its outcome."""
    began = time.monotonic()
    try:
        yield
    except Busy:
        outcome.status = "busy"
        outcome.reason = "another rebuild is working on it. Run the command again when that ends."
    except Exception as error:
        stage = "published, but pruning failed: " if outcome.status == "published" else ""
        outcome.status, outcome.reason = "failed", f"{stage}{cause(error)}."
    outcome.seconds = time.monotonic() - began
