"""Making missing and damaged objects again, and no others."""

import json
from collections import defaultdict
from collections.abc import Iterator
from functools import partial

import numpy as np

from fieldmill import machine
from fieldmill.errors import RunError
from fieldmill.estimation import ensemble
from fieldmill.estimation.ensemble import Partial
from fieldmill.planning.layout import split
from fieldmill.planning.schedules import whole
from fieldmill.store import hierarchy, writing
from fieldmill.store.state import ROOT, State
from fieldmill.verification import reproduction
from fieldmill.verification.checks import Skipped
from fieldmill.verification.integrity import Survey, agree, own_document
from fieldmill.verification.reading import Block
from fieldmill.verification.subject import Subject
from fieldmill.wording import listed

_BATCH_VALUES = 2**22


def mend(state: State, subject: Subject, survey: Survey) -> Iterator[str]:
    """Yields the key of each object once it is written. Hold the store's lock.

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
        _require_same_values(state, subject, name, survey)
    yield from _fields(state, subject, chunks)
    yield from _statistics(state, subject, [b for b in left if b.array not in state.stored_fields])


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


def _fields(state: State, subject: Subject, blocks: list[Block]) -> Iterator[str]:
    """Objects that hold the same realizations are filled together."""
    together = defaultdict(list)
    for block in blocks:
        together[block.array, block.whole[0].start, block.whole[0].stop].append(block)
    for (name, start, stop), members in together.items():
        pieces: list[list[np.ndarray]] = [[] for _ in members]
        tiles = [block.whole[1:] for block in members]
        for rows in split(range(start, stop), max(_BATCH_VALUES // state.layout.points, 1)):
            made = subject.schedule.remake(name, rows, tiles)
            for block, held, values in zip(members, pieces, made, strict=True):
                held.append(np.ascontiguousarray(values))
                if rows.stop == stop:
                    state.stored(name)[block.whole] = np.concatenate(held)
                    held.clear()
                    yield block.key


def _require_same_values(state: State, subject: Subject, name: str, survey: Survey) -> None:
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


def _statistics(state: State, subject: Subject, blocks: list[Block]) -> Iterator[str]:
    if not blocks:
        return
    reproduction.require_maker(state, subject)
    advice = f"delete {listed([block.key for block in blocks])}, and `run` the config again"
    if subject.schedule.scratch_bytes or subject.schedule.memory_bytes > machine.available_memory():
        raise Skipped(f"the statistics are too large to compute in this process: {advice}")
    try:
        total = _total(state, subject)
    except RunError:  # Tasks insist on the config that the store records, to the letter.
        raise Skipped(f"the statistics cannot be computed here: {advice}") from None
    for name, values in total.results():
        for block in blocks:
            if block.array == f"stats/{name}":
                state.stored(block.array)[block.whole] = np.asarray(values)[block.whole]
                yield block.key


def _total(state: State, subject: Subject) -> Partial:
    """The run's own tasks, merged in the order of its tree, so that the rounding is the same."""
    subtrees, arrays = list[Partial](), partial(writing.open_arrays, state.place, subject.job)
    for count, span in enumerate(state.layout.spans(), start=1):
        subtrees.append(whole.fill_span(subject.job, arrays, state.layout.size, span))
        for _ in range((count & -count).bit_length() - 1):
            subtrees[-2:] = [ensemble.merge(*subtrees[-2:])]
    while len(subtrees) > 1:
        subtrees[-2:] = [ensemble.merge(*subtrees[-2:])]
    return subtrees[0]
