"""Bringing one dataset up to date: decide, build, verify, switch the pointer, prune.

The pointer names a store before it is begun and until it is gone, so a rebuild that is killed
anywhere leaves nothing that the next one cannot finish.
"""

from dataclasses import dataclass
from datetime import UTC, datetime

from fieldmill.catalog import seeds, versions
from fieldmill.catalog.entries import Entry
from fieldmill.catalog.outcomes import Outcome
from fieldmill.catalog.workers import Builder
from fieldmill.config import loading
from fieldmill.config.cluster_spec import ClusterSpec
from fieldmill.config.record import fingerprint
from fieldmill.config.spec import Spec
from fieldmill.errors import Busy, ConfigError, RunError, StoreError
from fieldmill.planning import stored_recipes
from fieldmill.planning.plans import plan
from fieldmill.progress import log
from fieldmill.store import state
from fieldmill.store.history import History, Step, Version
from fieldmill.store.pointer import Pointer
from fieldmill.wording import nearest


def now() -> datetime:
    return datetime.now(UTC)


@dataclass(frozen=True)
class Terms:
    """What every dataset of one rebuild shares."""

    started: datetime
    dry_run: bool
    builder: Builder

    @property
    def progress(self) -> bool:
        return self.builder.progress


class Publisher:
    """Works on one dataset, and keeps `outcome` true of it whatever is raised."""

    def __init__(self, entry: Entry, terms: Terms) -> None:
        self.entry, self.terms, self.place = entry, terms, entry.place
        self.outcome = Outcome(entry.name, str(entry.place))
        # From the start of the rebuild, so that a sweep that runs past midnight keeps one seed.
        self.period = seeds.period(entry.policy, terms.started)

    def update(self) -> None:
        self._read()
        if (self.place / state.ROOT).exists():
            raise StoreError(f"{self.place} is a store. Rename the dataset, or move that store.")
        spec = self.entry.spec(self.period)
        step, version = self._decide(spec)
        idle = step in ("keep", "hold")
        tidied = self._tidied(None if idle or step == "restore" else version)
        kept = state.inspect(self.place / version.store) if step == "keep" else None
        if kept and kept.attrs["fingerprint"] == fingerprint(spec):
            stored_recipes.remind(spec, kept.attrs["certificates"])
        if self.terms.dry_run:
            self._predict(spec, tidied if idle else tidied.publish(version, now(), now()), idle)
        elif not idle or tidied.deleting:
            self.place = self.place.patient((spec.cluster or ClusterSpec()).patience)
            try:
                with self.place.lock() as self.place:
                    self._update_locked(spec)
            except Busy:
                if not idle:  # Otherwise whoever holds the lock will prune.
                    raise

    def rollback_target(self, name: str | None) -> Version:
        """The version of that name, or the one before the current."""
        self._read()
        history, dataset = self.history, self.entry.name
        kept = {each.name: each for each in history.versions}
        if not kept:
            raise StoreError(f"{dataset} has no published version, so nothing to go back to.")
        if name is None and not history.earlier:
            raise StoreError(
                f"{dataset} has no version before {history.current}. "
                f"The versions kept are: {', '.join(kept)}."
            )
        name = history.earlier[-1].name if name is None else name.removesuffix(".zarr")
        if name not in kept:
            raise ConfigError(
                f"{dataset} has no version {name!r}. {nearest(name, kept, 'versions kept')}."
            )
        return kept[name]

    def roll_back(self, version: Version) -> None:
        """The pointer's swap fails if the history has moved since `rollback_target` read it."""
        move = f"from {self.history.current} to {version.name}"
        if self.terms.dry_run:
            self.outcome.status, self.outcome.reason = "stale", f"would go {move}"
        elif version != self.history.served:
            with self.place.lock() as self.pointer.dataset:
                self._verify(version, None)
                self._write(self.history.switch(version.name, now(), now()))
            self.outcome.status, self.outcome.reason = "published", f"went {move}"

    @property
    def history(self) -> History:
        return self.pointer.history

    def _update_locked(self, spec: Spec) -> None:
        self._read()
        step, version = self._decide(spec)
        builds = step in ("build", "resume")
        self._write(self._tidied(version if builds else None))
        self._prune()  # Before the build, which may need the room.
        if step in ("keep", "hold"):
            return
        log(f"{self.entry.name}: {self.outcome.reason}", self.terms.progress)
        if builds:
            with loading.naming(self.entry.config):
                self.terms.builder.build(spec, self.place / version.store)
        self._verify(version, spec)
        self._write(self._expired(self.history.publish(version, self.terms.started, now())))
        self.outcome.status = "published"
        self._prune()

    def _decide(self, spec: Spec) -> tuple[Step, Version]:
        history, outcome = self.history, self.outcome
        wanted = versions.wanted(spec, self.period, now())
        matching = history.matching(wanted.digest)
        broken = {each.name for each in matching if not versions.is_whole(self.place, each)}
        if history.building and not versions.is_own(self.place, history.building):
            broken.add(history.building.name)
        step, version = history.next_step(wanted, broken)

        outcome.status, outcome.reason = "current", ""
        if step == "hold":
            outcome.status = "held"
            outcome.reason = f"rolled back from {version.name}, which is still what is asked for"
        elif step != "keep" and history.served and self._overtaken():
            outcome.reason = "a command that began after this one has chosen this version"
            return "keep", history.served
        elif step != "keep":
            outcome.status = "stale"
            outcome.reason = versions.changes(self.place, history.served, spec, self.period)
            notes = {"resume": " (resumed)", "restore": " (kept from before)"}
            outcome.reason += notes.get(step, "")
        return step, version

    def _overtaken(self) -> bool:
        """A later rebuild has read a later catalog and a later date, so it must not be undone."""
        decided = self.history.decided
        return decided is not None and self.terms.started < decided <= now()

    def _predict(self, spec: Spec, after: History, idle: bool) -> None:
        if not idle:
            with loading.naming(self.entry.config):
                plan(spec)
        doomed = self._expired(after).deleting
        self.outcome.pruned = [each.name for each in doomed if versions.is_own(self.place, each)]

    def _verify(self, version: Version, spec: Spec | None) -> None:
        """With the `spec`, chunks that were damaged before publication are made again."""
        store = self.place / version.store
        verdict = self.terms.builder.verify(spec, store)
        if not verdict.passed:
            failures = "\n".join(map(str, verdict.failures))
            raise RunError(f"{store} failed verification, so it is not published:\n{failures}")

    def _prune(self) -> None:
        for version in self.history.deleting:
            if versions.is_own(self.place, version):
                versions.delete(self.place, version)
                self.outcome.pruned.append(version.name)
            else:
                log(
                    f"{self.place / version.store} is no longer the store that fieldmill made "
                    "there, so it is left alone.",
                    self.terms.progress,
                )
            self._write(self.history.forget(version))

    def _tidied(self, building: Version | None) -> History:
        return self._expired(self.history.begin(building))

    def _expired(self, history: History) -> History:
        return history.expire(self.entry.keep, self.entry.grace, now())

    def _read(self) -> None:
        self.pointer = Pointer.read(self.place)
        self.outcome.history = self.history

    def _write(self, history: History) -> None:
        self.pointer.write(history)
        self.outcome.history = history
