"""Finding chunks that pass their checksum and are not this store's, by making them again.

A copy into the wrong place leaves such a chunk, and so could a stale writer of an earlier release.
"""

import math
from collections import Counter
from contextlib import suppress
from functools import partial

import numpy as np

from fieldmill.estimation.partial import Partial
from fieldmill.execution.tasks import Tasks
from fieldmill.planning.layout import split
from fieldmill.store import writing
from fieldmill.store.state import State
from fieldmill.verification import duplicates, recount, reproduction, summing
from fieldmill.verification.checks import Skipped
from fieldmill.verification.integrity import Survey, moment_paths
from fieldmill.verification.reading import Block
from fieldmill.verification.subject import Subject

_FOREIGN = "is not this store's: its config gives other values"
_MISCOUNTED = "may not be of this store's fields"
FAULTS = (_FOREIGN, _MISCOUNTED)

_CHEAP_POINTS, _CHEAP_ROWS = 2**24, 64
_CHEAP_VALUES = 2**20
_NOT_RECOUNTED = ("skewness", "kurtosis", "spectrum")
_CLOSE = 1e-3
_BATCH_VALUES = 2**22
_TASK_ROWS = 16
_JUMPS = 2  # Values of one object that rounding may carry across a jump of their transform.


def condemn_foreign(
    state: State, subject: Subject, survey: Survey, tasks: Tasks, thorough: bool
) -> None:
    """Add them to the survey's damage.

    Where the survey gives cause, every value is compared. Otherwise the first realization of each
    object is, if that is cheap, or asked for, or nothing else would notice.
    """
    try:
        reproduction.require_maker(state, subject)
    except Skipped:
        return
    rows = list(split(range(state.layout.size), state.layout.object_shape[0]))
    lattice = sum(len(n) * math.prod(each.lattice) for n, each in subject.job.recipes.items())
    cheap = len(rows) <= _CHEAP_ROWS and len(rows) * lattice <= _CHEAP_POINTS
    for name in (name for name in state.stored_fields if name in state.arrays):
        suspect = survey.has_failed(name, recount.NAME, duplicates.NAME)
        unchecked = not moment_paths(state, name)
        if suspect or thorough or ((cheap or unchecked) and not subject.schedule.scratch_bytes):
            compare = partial(_compare, state, subject, name, set(survey.objects), suspect)
            size = 1 if subject.schedule.scratch_bytes else _TASK_ROWS
            found = list(
                tasks.map(compare, (rows[i : i + size] for i in range(0, len(rows), size)))
            )
            foreign = [block for _, blocks in found for block in blocks]
            # If nothing agrees, it may be this machine or this config that differs.
            if any(agree for agree, _ in found) or (
                suspect and _moments_agree(state, subject, name, survey)
            ):
                survey.condemn(state, name, foreign)
                if not foreign and survey.has_failed(name, recount.NAME):
                    survey.condemn(state, "store", _statistics(state, subject))
    small = state.layout.size * state.layout.points <= _CHEAP_VALUES
    names = [f"{name}_{each}" for name in state.stored_fields for each in _NOT_RECOUNTED]
    wanted = {name for name in names if f"stats/{name}" in state.arrays}
    if wanted and (small or thorough) and all(each.status != "failed" for each in survey.checks):
        with suppress(Skipped):
            differing = partial(_differing_statistics, state, wanted)
            survey.condemn(state, "store", summing.with_total(state, subject, tasks, differing))


def _differing_statistics(state: State, wanted: set[str], total: Partial) -> list[Block]:
    """Most of an object must differ, and by far more than rounding, which these ratios magnify."""
    found = []
    for name, values in total.results():
        if name not in wanted:
            continue
        array = state.stored(f"stats/{name}")
        least = _CLOSE**3 * np.abs(values).max() if name.endswith("spectrum") else _CLOSE
        for key, box in array.objects():
            close = np.isclose(array[box], values[box], _CLOSE, least, equal_nan=True)
            if close.mean() < 0.5:
                found.append(Block(f"stats/{name}", key, box, box, None, _MISCOUNTED))
    return found


def _compare(
    state: State, subject: Subject, name: str, damaged: set[str], wholly: bool, rows: list[range]
) -> tuple[int, list[Block]]:
    """How many objects agree, and the others."""
    array, agree, foreign = state.stored(name), 0, []
    allowed = _JUMPS * bool(subject.job.chain(name).obstacle)
    batch = 1 if subject.schedule.scratch_bytes else max(_BATCH_VALUES // state.layout.points, 1)
    for row in rows:
        objects = array.objects(slice(row.start, row.stop))
        boxes, differing = (
            {key: box for key, box in objects if key not in damaged},
            Counter[str](),
        )
        tiles = [box[1:] for box in boxes.values()]
        for numbers in split(row if wholly else row[:1], batch) if boxes else ():
            again = subject.schedule.remake(name, numbers, tiles)
            for key, tile, made in zip(boxes, tiles, again, strict=True):
                stored = array[slice(numbers.start, numbers.stop), *tile]
                same = np.array_equal(made, stored)
                differing[key] += 0 if same else reproduction.differing(subject, name, made, stored)
        for key, count in differing.items():
            agree += count <= allowed
            if count > allowed:
                foreign.append(Block(name, key, boxes[key], boxes[key], None, _FOREIGN))
    return agree, foreign


def _moments_agree(state: State, subject: Subject, name: str, survey: Survey) -> bool:
    try:
        return reproduction.of_moments(state, subject, name, survey).status == "passed"
    except Skipped:
        return False


def _statistics(state: State, subject: Subject) -> list[Block]:
    """Every object of them: they were summed together."""
    fixed = writing.fixed_arrays(subject.job.spec)
    names = [name for name in state.arrays if name.startswith("stats/") and name not in fixed]
    return [
        Block(name, key, box, box, None, _MISCOUNTED)
        for name in names
        for key, box in state.objects(name)
    ]
