"""`verify`: every check of a store, in order, and the repair of what they find damaged."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

from fieldmill import storage
from fieldmill.config import loading
from fieldmill.config.cluster_spec import ClusterSpec
from fieldmill.config.spec import Spec
from fieldmill.errors import ConfigError, StoreError
from fieldmill.execution.tasks import InProcess, Tasks
from fieldmill.progress import reporting
from fieldmill.storage import StoragePath
from fieldmill.store import opening, state, sums
from fieldmill.store.state import State
from fieldmill.verification import (
    integrity,
    provenance,
    records,
    reproduction,
    statistical,
    subject,
)
from fieldmill.verification import repair as repairs
from fieldmill.verification.checks import Check, Skipped, Verdict
from fieldmill.verification.hypothesis_tests import judge
from fieldmill.verification.integrity import Survey
from fieldmill.verification.subject import Subject
from fieldmill.wording import counted, listed
from fieldmill_engine.covariance.models.matched import Matched

if TYPE_CHECKING:
    from distributed import Client

    from fieldmill.execution.session import Start

_ROUNDS = 3  # Of repair: damage may hide a foreign chunk, and that the statistics made of it.


def verify(
    store: storage.Location,
    *,
    spec: loading.Source | None = None,
    repair: bool = False,
    progress: bool = False,
    client: "Client | None" = None,
) -> Verdict:
    """Check that a store is whole, and that it holds what its plan certified.

    A failed check raises nothing: look at the verdict. Raises `StoreError` if there is no store.

    Args:
        store: The store's path or URL.
        spec: The config that built it. Only a model in a user's own code needs this, because
            nothing that a store names is ever imported.
        repair: First make missing and damaged chunks again.
        progress: Show progress on stderr.
        client: A Dask client, whose workers then do the reading, checking and repairing.
    """
    return run(store, spec, repair, progress, client)


def run(
    store: storage.Location,
    spec: loading.Source | None,
    repair: bool,
    progress: bool,
    client: "Client | None" = None,
    scheduler: str | None = None,
) -> Verdict:
    found = subject.opened(store)
    given, table = None if spec is None else subject.matching(found, spec), None
    if client is not None or scheduler is not None:
        from fieldmill.execution import cluster

        cluster.require_client(client)
        table = cluster.choose(given.cluster if given else None, scheduler, None)
    with tasks_on(found.place, table, client, progress) as tasks:
        return examine(found, given, repair, progress, tasks, thorough=repair)


def tasks_on(
    place: StoragePath,
    table: ClusterSpec | None,
    client: "Client | None",
    progress: bool,
    start: "Start | None" = None,
) -> AbstractContextManager[Tasks]:
    """Without a table, this process does the work."""
    if table is None:
        return nullcontext(InProcess())
    from fieldmill.verification import cluster  # Dask is slow to import.

    return cluster.workers(place, table, client, progress, start)


def examine(
    found: State,
    given: Spec | None,
    repair: bool,
    progress: bool,
    tasks: Tasks | None = None,
    thorough: bool = False,
) -> Verdict:
    """If `thorough`, a realization of every chunk is made again, whatever that costs."""
    tasks = tasks or InProcess()
    if not found.complete:
        done = f"{found.realizations_done():,} of {counted(found.layout.size, 'realization')}"
        fault = f"incomplete, with {done}, so nothing else was checked. Finish it with `run`"
        return Verdict(str(found.place), (Check("status", "store", "failed", fault),))
    try:
        claimed, lacking = subject.of(found, given, tasks.memory()), ""
    except Skipped as reason:
        claimed, lacking = None, str(reason)
    look = partial(_survey, found, claimed, tasks, progress)
    survey, checks, repaired = look(thorough), list[Check](), list[str]()
    for _ in range(_ROUNDS if repair else 0):
        if survey.damaged and not any(check.status == "failed" for check in checks):
            before = len(repaired)
            checks = [_repair(found, claimed, lacking, survey, tasks, repaired)]
            survey = look(False) if len(repaired) > before else survey
    checks += survey.checks
    names = list(found.attrs["certificates"])
    if claimed:
        further: list[Callable[[], list[Check]]] = [
            *_repeated(found, claimed, survey),
            partial(_statistical, found, claimed, survey),
        ]
        for made in tasks.map(partial(_make, further), range(len(further))):
            checks += made
    else:
        checks += [
            Check(k, n, "skipped", lacking)
            for k in ("certificate", reproduction.NAME)
            for n in names
        ]
        checks += judge(statistical.skipped(names, dict.fromkeys(names, lacking)))
    _require_unchanged(found)
    return Verdict(str(found.place), tuple(checks), survey.damaged, tuple(repaired))


def _survey(
    found: State, claimed: Subject | None, tasks: Tasks, progress: bool, thorough: bool
) -> Survey:
    size, share, shown = found.layout.size, 0.0, 0
    with reporting(f"Reading {found.place}", size, progress) as show:

        def advance(more: float) -> None:
            nonlocal share, shown
            share += more
            if (done := min(int(share * size + 1e-6), size)) > shown:
                show(done - shown)
                shown = done

        survey = integrity.survey(found, claimed, tasks, advance)
    if claimed:
        provenance.condemn_foreign(found, claimed, survey, tasks, thorough)
    return survey


def _repair(
    found: State,
    claimed: Subject | None,
    reason: str,
    survey: Survey,
    tasks: Tasks,
    repaired: list[str],
) -> Check:
    """Adds to `repaired` the key of each object that is made again."""
    before = len(repaired)
    if claimed:
        with found.place.lock(opening.is_stray) as place:
            _require_unchanged(found)
            if any(block.fault in provenance.FAULTS for block in survey.objects.values()):
                (place / sums.FOLDER).delete()  # They may have been made of it.
            try:
                for key in repairs.mend(replace(found, place=place), claimed, survey, tasks):
                    repaired.append(key)
                reason = "they are not fieldmill's to make"
            except Skipped as error:
                reason = str(error)
    if left := len(survey.damaged) - (len(repaired) - before):
        return Check("repair", "store", "failed", f"{counted(left, 'object')} left: {reason}")
    return Check("repair", "store", "passed", f"made again: {listed(repaired)}")


def _repeated(found: State, claimed: Subject, survey: Survey) -> list[Callable[[], list[Check]]]:
    makers: list[tuple[str, str, Callable[[], Check]]] = [
        (
            "certificate",
            " and ".join(names),
            partial(reproduction.of_certificate, claimed, names, recipe),
        )
        for names, recipe in claimed.job.recipes.items()
    ]
    for name in claimed.job.fields:
        stored = name in found.stored_fields and name in found.arrays
        given = found, claimed, name, survey
        if stored and claimed.job.spec.fields[name].model == Matched.name:
            response = partial(records.of_response, claimed, name, found.array(name))
            makers.append((records.RESPONSE, name, response))
        compare = reproduction.of_sample if stored else reproduction.of_moments
        makers.append((reproduction.NAME, name, partial(compare, *given)))
        if stored and name in claimed.conditioned:
            makers.append(("observations", name, partial(reproduction.of_observations, *given)))
    return [partial(_unless_skipped, *maker) for maker in makers]


def _unless_skipped(kind: str, name: str, make: Callable[[], Check]) -> list[Check]:
    try:
        return [make()]
    except Skipped as reason:
        return [Check(kind, name, "skipped", str(reason))]


def _make(makers: list[Callable[[], list[Check]]], index: int) -> list[Check]:
    """By its index, so that what the makers share is sent to a worker only once."""
    return makers[index]()


def _statistical(found: State, claimed: Subject, survey: Survey) -> list[Check]:
    names = list(claimed.job.fields)
    try:
        if not found.stored_fields:
            maps = {name: integrity.moment_maps(found, survey, name) for name in names}
            return statistical.of_moments(claimed, {n: each for n, each in maps.items() if each})
        if not (set(names) <= set(found.arrays) and survey.is_intact(*names)):
            raise Skipped("chunks are missing or damaged")
        return statistical.of_realizations(claimed, {name: found.array(name) for name in names})
    except (Skipped, ConfigError) as reason:  # The second, where this machine is too small.
        return judge(statistical.skipped(names, dict.fromkeys(names, str(reason))))


def _require_unchanged(found: State) -> None:
    if state.inspect(found.place) != found:
        raise StoreError(f"a run changed {found.place} while it was checked. Check it again.")
