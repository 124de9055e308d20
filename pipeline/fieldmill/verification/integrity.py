"""One pass over everything that a store holds: is each object there, and intact?"""

import itertools
import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from fieldmill.execution.tasks import Fold, Tasks
from fieldmill.store import writing
from fieldmill.store.state import ROOT, State
from fieldmill.verification import duplicates, reading, recount
from fieldmill.verification.checks import Check, judged
from fieldmill.verification.reading import Block, Piece
from fieldmill.verification.statistical import NO_FIELDS
from fieldmill.verification.subject import Subject, config_is_intact
from fieldmill.wording import counted, listed
from fieldmill_engine.features import Feature
from fieldmill_engine.numerics.arrays import Array

_PIECES_A_THREAD, _FEWEST_PIECES = 8, 32
_USERS_OWN = {"attributes", "consolidated_metadata"}


@dataclass
class Survey:
    checks: list[Check] = field(default_factory=list)
    objects: dict[str, Block] = field(default_factory=dict)
    """Those that are missing or damaged, by key."""
    documents: list[str] = field(default_factory=list)
    """The arrays and groups whose zarr.json is missing or damaged."""

    @property
    def damaged(self) -> tuple[str, ...]:
        return (*(f"{name}/{ROOT}" for name in self.documents), *self.objects)

    def is_intact(self, *arrays: str) -> bool:
        return not any(block.array in arrays for block in self.objects.values())

    def has_failed(self, subject: str, *kinds: str) -> bool:
        return any(
            (each.subject, each.status) == (subject, "failed") and each.name in kinds
            for each in self.checks
        )

    def condemn(self, state: State, subject: str, blocks: list[Block]) -> None:
        """Add objects of a field, or of the "store", that reading alone did not find damaged."""
        self.objects |= {block.key: block for block in blocks}
        again = _chunks(
            state, self, subject, [subject] if subject in state.stored_fields else _others(state)
        )
        self.checks = [
            again if (c.name, c.subject) == ("chunks", subject) else c for c in self.checks
        ]


@dataclass(frozen=True)
class _Read:
    """What some pieces of one tile hold."""

    damaged: list[Block]
    marks: list[Array]
    sums: recount.Recount | None
    miscounted: str | None = None

    def merge(self, later: "_Read") -> "_Read":
        sums = self.sums and later.sums and self.sums.merge(later.sums)
        return _Read(self.damaged + later.damaged, self.marks + later.marks, sums)

    def judged(self) -> "_Read":
        """Without the sums, which are as large as the tile."""
        fault = self.sums.fault() if self.sums and not self.damaged else None
        return _Read(self.damaged, self.marks and [np.concatenate(self.marks)], None, fault)


def moment_paths(state: State, name: str) -> list[str]:
    """Of a field's stored mean and variance, if the store has them."""
    paths = [f"stats/{name}_mean", f"stats/{name}_variance"]
    return paths if set(paths) <= set(state.arrays) else []


def moment_maps(state: State, survey: Survey, name: str) -> tuple[Any, Any] | None:
    if (paths := moment_paths(state, name)) and survey.is_intact(*paths):
        return state.array(paths[0]), state.array(paths[1])
    return None


def survey(
    state: State, subject: Subject | None, tasks: Tasks, advance: Callable[[float], None]
) -> Survey:
    """`advance` is called with each share of the fields' values that has been read."""
    found, faults = Survey(), []
    for name, node in state.nodes.items():
        own = own_document(state, name)
        if own is None or not agree(own, node):
            found.documents.append(name)
            fault = "is missing or unreadable" if own is None else "differs from the root's copy"
            faults.append(f"{name}/{ROOT} {fault}")
    faults += [f"{ROOT} does not list {n}" for n in state.stored_fields if n not in state.arrays]
    faults += ["the config does not match its fingerprint"] * (not config_is_intact(state))
    whole = f"{counted(len(state.nodes), 'document')}, and the config's fingerprint"
    found.checks.append(judged("metadata", "store", listed(faults), whole))

    others, fixed = _others(state), writing.fixed_arrays(subject.job.spec) if subject else {}
    tiles = (tile for name in others for tile in reading.pieces(name, state.array(name), 1))
    for damaged in tasks.map(partial(_read_other, state, fixed), itertools.chain(*tiles)):
        found.objects |= {block.key: block for block in damaged}
    found.checks.append(_chunks(state, found, "store", others))

    for name in state.attrs["certificates"]:
        if name not in state.stored_fields:
            found.checks += [
                Check(n, name, "skipped", NO_FIELDS) for n in ("chunks", duplicates.NAME)
            ]
        elif name in state.arrays:
            found.checks += _field(state, name, found, tasks, advance, _may_recur(subject, name))
    return found


def _may_recur(subject: Subject | None, name: str) -> bool:
    """Whether a field is so constrained that two realizations could rightly be the same."""
    if subject is None:
        return False
    chain = subject.job.chain(name)
    observed = len(chain.conditioning.columns.get("value", ())) if chain.conditioning else 0
    return not chain.keeps(Feature.CONTINUOUS) or 2 * observed >= subject.job.layout.points


def _others(state: State) -> list[str]:
    return [name for name in state.arrays if name not in state.stored_fields]


def _field(
    state: State,
    name: str,
    found: Survey,
    tasks: Tasks,
    advance: Callable[[float], None],
    may_recur: bool,
) -> list[Check]:
    size, has_maps = state.layout.size, bool(moment_maps(state, found, name))
    copies, miscounted = duplicates.Duplicates(size), None
    how = Fold(partial(_read_field, state, has_maps), _Read.merge, _Read.judged)
    wanted = max(_PIECES_A_THREAD * tasks.threads(), _FEWEST_PIECES)
    total = size * state.layout.points * len(state.stored_fields)
    tiles = reading.pieces(name, state.array(name), wanted)
    for tile in tasks.fold(how, tiles, lambda piece: advance(piece.values / total)):
        found.objects |= {block.key: block for block in tile.damaged}
        if not tile.damaged:
            copies.update(*tile.marks)
            miscounted = miscounted or tile.miscounted
    checks = [_chunks(state, found, name, [name])]
    if not found.is_intact(name):
        reason = "chunks are missing or damaged"
        return checks + [Check(n, name, "skipped", reason) for n in (recount.NAME, duplicates.NAME)]
    lacking = Check(recount.NAME, name, "skipped", "the store has no intact mean and variance")
    counted_again = recount.check(name, miscounted) if has_maps else lacking
    return [*checks, counted_again, copies.check(name, may_recur)]


def _read_field(state: State, has_maps: bool, piece: Piece) -> _Read:
    name, sums = piece.array, None
    if has_maps:
        mean, variance = map(state.array, moment_paths(state, name))
        deviation = state.attrs["certificates"][name]["variance"] ** 0.5
        sums = recount.Recount(state.layout.size, deviation, (mean, variance), piece.tile)
    read = _Read([], [], sums)
    for block in reading.blocks(state.place, piece, state.array(name), finite=True):
        if block.values is None:
            read.damaged.append(block)
        elif not read.damaged:
            read.marks.append(duplicates.marks(block.values))
            if sums:
                sums.update(block.region[0].start, block.values)
    return read


def _read_other(state: State, fixed: Mapping[str, Array], piece: Piece) -> list[Block]:
    """The damaged objects of coordinates, inputs or statistics."""
    damaged = []
    for block in reading.blocks(state.place, piece, state.array(piece.array), finite=False):
        if block.values is None:
            damaged.append(block)
        elif not _as_planned(block, block.values, fixed.get(piece.array)):
            damaged.append(block.damaged("holds other values than the config gives"))
    return damaged


def _as_planned(block: Block, values: Array, fixed: Array | None) -> bool:
    if block.array == "realization":
        return np.array_equal(values, np.r_[block.region[0]])
    if fixed is None or fixed.dtype.kind not in "ifc":
        return True
    wanted = fixed[block.region]
    return wanted.shape == values.shape and np.allclose(values, wanted, 1e-12, 0, equal_nan=True)


def _chunks(state: State, found: Survey, subject: str, arrays: list[str]) -> Check:
    faults = [f"{key} {each.fault}" for key, each in found.objects.items() if each.array in arrays]
    count = counted(sum(state.stored(name).count for name in arrays), "object")
    what = "of coordinates, inputs and statistics " if subject == "store" else ""
    return judged("chunks", subject, listed(faults), f"{count} {what}there, with right checksums")


def own_document(state: State, name: str) -> dict[str, Any] | None:
    """The zarr.json of an array or a group, if it can be read."""
    try:
        return dict(json.loads((state.place / name / ROOT).read() or ""))
    except (ValueError, TypeError):
        return None


def agree(first: Mapping[str, Any], second: Mapping[str, Any]) -> bool:
    """Whether two copies of a zarr.json do. Users may add attributes of their own to either."""
    return all(first.get(k) == second.get(k) for k in {*first, *second} - _USERS_OWN)
