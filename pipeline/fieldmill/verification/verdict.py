"""`verify`: every check of a store, in order, and the repair of what they find damaged."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from fieldmill import storage
from fieldmill.config import loading
from fieldmill.config.spec import Spec
from fieldmill.errors import ConfigError, StoreError
from fieldmill.progress import reporting
from fieldmill.store import state, writing
from fieldmill.store.state import State
from fieldmill.verification import integrity, reproduction, statistical, subject
from fieldmill.verification import repair as repairs
from fieldmill.verification.checks import Check, Skipped, Verdict
from fieldmill.verification.hypothesis_tests import judge
from fieldmill.verification.integrity import Survey
from fieldmill.verification.subject import Subject
from fieldmill.wording import counted, listed


def verify(
    store: storage.Location,
    *,
    spec: loading.Source | None = None,
    repair: bool = False,
    progress: bool = False,
) -> Verdict:
    """Check that a store is whole, and that it holds what its plan certified.

    A failed check raises nothing: look at the verdict. Raises `StoreError` if there is no store.

    Args:
        store: The store's path or URL.
        spec: The config that built it. Only a model in a user's own code needs this, because
            nothing that a store names is ever imported.
        repair: First make missing and damaged chunks again.
        progress: Show progress on stderr.
    """
    found = subject.opened(store)
    return examine(found, None if spec is None else subject.matching(found, spec), repair, progress)


def examine(found: State, given: Spec | None, repair: bool, progress: bool) -> Verdict:
    if not found.complete:
        done = f"{found.realizations_done():,} of {counted(found.layout.size, 'realization')}"
        fault = f"incomplete, with {done}, so nothing else was checked. Finish it with `run`"
        return Verdict(str(found.place), (Check("status", "store", "failed", fault),))
    try:
        claimed, lacking = subject.of(found, given), ""
    except Skipped as reason:
        claimed, lacking = None, str(reason)
    survey, checks, repaired = _survey(found, claimed, progress), [], list[str]()
    if repair and survey.damaged:
        checks.append(_repair(found, claimed, lacking, survey, repaired))
        survey = _survey(found, claimed, progress) if repaired else survey
    checks += survey.checks
    names = list(found.attrs["certificates"])
    if claimed:
        checks += _repeated(found, claimed, survey) + _statistical(found, claimed, survey)
    else:
        checks += [
            Check(k, n, "skipped", lacking)
            for k in ("certificate", reproduction.NAME)
            for n in names
        ]
        checks += judge(statistical.skipped(names, dict.fromkeys(names, lacking)))
    _require_unchanged(found)
    return Verdict(str(found.place), tuple(checks), survey.damaged, tuple(repaired))


def _survey(found: State, claimed: Subject | None, progress: bool) -> Survey:
    size, share, shown = found.layout.size, 0.0, 0
    with reporting(f"Reading {found.place}", size, progress) as show:

        def advance(more: float) -> None:
            nonlocal share, shown
            share += more
            if (done := min(int(share * size + 1e-6), size)) > shown:
                show(done - shown)
                shown = done

        return integrity.survey(found, claimed, advance)


def _repair(
    found: State, claimed: Subject | None, reason: str, survey: Survey, repaired: list[str]
) -> Check:
    """Adds to `repaired` the key of each object that is made again."""
    if claimed:
        with found.place.lock(writing.is_stray) as place:
            _require_unchanged(found)
            try:
                for key in repairs.mend(replace(found, place=place), claimed, survey):
                    repaired.append(key)
                reason = "they are not fieldmill's to make"
            except Skipped as error:
                reason = str(error)
    if left := len(survey.damaged) - len(repaired):
        return Check("repair", "store", "failed", f"{counted(left, 'object')} left: {reason}")
    return Check("repair", "store", "passed", f"made again: {listed(repaired)}")


def _repeated(found: State, claimed: Subject, survey: Survey) -> list[Check]:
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
        compare = reproduction.of_sample if stored else reproduction.of_moments
        makers.append((reproduction.NAME, name, partial(compare, *given)))
        if stored and name in claimed.conditioned:
            makers.append(("observations", name, partial(reproduction.of_observations, *given)))
    checks = []
    for kind, name, make in makers:
        try:
            checks.append(make())
        except Skipped as reason:
            checks.append(Check(kind, name, "skipped", str(reason)))
    return checks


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
