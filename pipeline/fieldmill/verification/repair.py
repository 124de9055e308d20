"""Making missing and damaged objects again, and no others."""

import json
from collections import defaultdict
from collections.abc import Iterator
from functools import partial

import numpy as np

from fieldmill.estimation.ensemble import Partial
from fieldmill.execution.tasks import Tasks
from fieldmill.planning.layout import split
from fieldmill.store import hierarchy, writing
from fieldmill.store.state import ROOT, State
from fieldmill.verification import reproduction, summing
from fieldmill.verification.checks import Skipped
from fieldmill.verification.integrity import Survey, agree, own_document
from fieldmill.verification.reading import Block
from fieldmill.verification.subject import Subject
from fieldmill.wording import listed

_BATCH_VALUES = 2**22


def mend(state: State, subject: Subject, survey: Survey, tasks: Tasks) -> Iterator[str]:
    """Yields the key of each object once it is written. The state's place must hold the lease.

    Raises `Skipped` on reaching what cannot be made here.
    """
    for name in survey.documents:
        _require_right_copy(state, subject, name)
    for name in survey.documents:
        (state.place / name / ROOT).write(json.dumps(_document(state, name), indent=2).encode())
        yield f"{name}/{ROOT}"
    fixed, left = writing.fixed_arrays(subject.job.spec), list[Block]()
    for block in survey.objects.values():
        if block.array == "realization":
            state.stored(block.array)[block.whole] = np.r_[block.whole[0]]
        elif block.array in fixed:
            state.stored(block.array)[block.whole] = fixed[block.array][block.whole]
        else:
            left.append(block)
            continue
        yield block.key
    chunks = [block for block in left if block.array in state.stored_fields]
    for name in dict.fromkeys(block.array for block in chunks):
        next(tasks.map(partial(_require_same_values, state, subject, survey), [name]))
    together = defaultdict(list)  # Objects that hold the same realizations are filled together.
    for block in chunks:
        together[block.array, block.whole[0].start].append(block)
    for keys in tasks.map(partial(_fill, state, subject), together.values()):
        yield from keys
    if others := [block for block in left if block.array not in state.stored_fields]:
        yield from _statistics(state, subject, others, tasks)


def _require_right_copy(state: State, subject: Subject, name: str) -> None:
    """Where two readable copies differ, the root's may be the damaged one."""
    if own_document(state, name) is not None:
        planned = hierarchy.documents(subject.job).get(name, {})
        if not agree(planned, state.nodes[name]):
            raise Skipped(f"the root's copy of {name}/{ROOT} may be the wrong one. Restore {ROOT}")


def _document(state: State, name: str) -> dict[str, object]:
    """From the root's copy, in which a group's own list of its members is left empty."""
    node = dict(state.nodes[name])
    if name == "stats":
        members = {k.partition("/")[2]: v for k, v in state.nodes.items() if k.startswith("stats/")}
        node["consolidated_metadata"] = node["consolidated_metadata"] | {"metadata": members}
    elif node["node_type"] == "group":
        node.pop("consolidated_metadata", None)
    return node


def _fill(state: State, subject: Subject, blocks: list[Block]) -> list[str]:
    name, numbers = blocks[0].array, range(state.layout.size)[blocks[0].whole[0]]
    pieces: list[list[np.ndarray]] = [[] for _ in blocks]
    tiles = [block.whole[1:] for block in blocks]
    for rows in split(numbers, max(_BATCH_VALUES // state.layout.points, 1)):
        made = subject.schedule.remake(name, rows, tiles)
        for block, held, values in zip(blocks, pieces, made, strict=True):
            held.append(np.ascontiguousarray(values))
            if rows.stop == numbers.stop:
                state.stored(name)[block.whole] = np.concatenate(held)
                held.clear()
    return [block.key for block in blocks]


def _require_same_values(state: State, subject: Subject, survey: Survey, name: str) -> None:
    """A chunk must not be filled from a field other than that of its neighbours."""
    reproduction.require_maker(state, subject)
    try:
        check = reproduction.of_sample(state, subject, name, survey)
    except Skipped:  # Nothing intact is left to compare with.
        return
    if check.status == "failed":
        raise Skipped(
            f"{name} is not reproduced here, so new chunks would not belong with the rest"
        )


def _statistics(state: State, subject: Subject, blocks: list[Block], tasks: Tasks) -> list[str]:
    reproduction.require_maker(state, subject)
    try:
        return summing.with_total(state, subject, tasks, partial(_write_statistics, state, blocks))
    except Skipped as reason:
        keys = listed([block.key for block in blocks])
        raise Skipped(f"{reason}: delete {keys}, and `run` the config again") from None


def _write_statistics(state: State, blocks: list[Block], total: Partial) -> list[str]:
    written = []
    for name, values in total.results():
        for block in blocks:
            if block.array == f"stats/{name}":
                state.stored(block.array)[block.whole] = np.asarray(values)[block.whole]
                written.append(block.key)
    return written
