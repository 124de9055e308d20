"""Summing a store's statistics again, by the run's own tasks and in the order of its tree."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

from fieldmill.errors import RunError
from fieldmill.estimation import ensemble
from fieldmill.estimation.partial import Partial
from fieldmill.execution.tasks import Fold, Tasks
from fieldmill.planning.job import Job
from fieldmill.planning.schedules import whole
from fieldmill.planning.schedules.base import OpenArrays
from fieldmill.planning.schedules.tree import Tree
from fieldmill.store import opening
from fieldmill.store.state import State
from fieldmill.verification.checks import Skipped
from fieldmill.verification.subject import Subject

T = TypeVar("T")
Subtrees = list[tuple[range, Partial]]


def with_total(state: State, subject: Subject, tasks: Tasks, use: Callable[[Partial], T]) -> T:
    """What `use` returns, in the last task. The fields must be intact. May raise `Skipped`."""
    if subject.schedule.scratch_bytes or subject.schedule.memory_bytes > tasks.memory():
        raise Skipped("the statistics are too large to compute here")
    job, tree = subject.job, Tree.of(subject.job.layout)
    arrays = partial(opening.open_arrays, state.place, job)
    try:
        arrays([])
    except RunError:  # Tasks insist on the config that the store records, to the letter.
        raise Skipped("the statistics cannot be computed here") from None
    how = Fold(partial(_sum, job, arrays), partial(_join, tree), partial(_close, tree, use))
    result: T = next(tasks.fold(how, [list(tree.cover())]))
    return result


def _sum(job: Job, arrays: OpenArrays, span: range) -> Subtrees:
    return [(span, whole.fill_span(job, arrays, job.layout.size, span))]


def _join(tree: Tree, first: Subtrees, second: Subtrees) -> Subtrees:
    return tree.roots([*first, *second], ensemble.merge)


def _close(tree: Tree, use: Callable[[Partial], T], roots: Subtrees) -> T:
    return use(tree.total(roots, ensemble.merge))
