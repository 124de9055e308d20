"""One pass over everything that a store holds: is each object there, and intact?"""

import json
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fieldmill.store import writing
from fieldmill.store.state import ROOT, State
from fieldmill.verification import duplicates, reading, recount
from fieldmill.verification.checks import Check, judged
from fieldmill.verification.reading import Block
from fieldmill.verification.statistical import NO_FIELDS
from fieldmill.verification.subject import Subject, config_is_intact
from fieldmill.wording import counted, listed
from fieldmill_engine.features import Feature
from fieldmill_engine.numerics.arrays import Array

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


def moment_paths(state: State, name: str) -> list[str]:
    """Of a field's stored mean and variance, if the store has them."""
    paths = [f"stats/{name}_mean", f"stats/{name}_variance"]
    return paths if set(paths) <= set(state.arrays) else []


def moment_maps(state: State, survey: Survey, name: str) -> tuple[Any, Any] | None:
    if (paths := moment_paths(state, name)) and survey.is_intact(*paths):
        return state.array(paths[0]), state.array(paths[1])
    return None


def survey(state: State, subject: Subject | None, advance: Callable[[float], None]) -> Survey:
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

    others = [name for name in state.arrays if name not in state.stored_fields]
    fixed = writing.fixed_arrays(subject.job.spec) if subject else {}
    for name in others:
        for block, values in _intact_blocks(state, name, found):
            if not _as_planned(block, values, fixed.get(name)):
                found.objects[block.key] = block.damaged("holds other values than the config gives")
    found.checks.append(_chunks(state, found, "store", others))

    for name in state.attrs["certificates"]:
        if name not in state.stored_fields:
            found.checks += [
                Check(n, name, "skipped", NO_FIELDS) for n in ("chunks", duplicates.NAME)
            ]
        elif name in state.arrays:
            found.checks += _field(state, name, found, advance, _may_recur(subject, name))
    return found


def _may_recur(subject: Subject | None, name: str) -> bool:
    """Whether a field is so constrained that two realizations could rightly be the same."""
    if subject is None:
        return False
    chain = subject.job.chain(name)
    observed = len(chain.conditioning.columns["value"]) if chain.conditioning else 0
    return not chain.keeps(Feature.CONTINUOUS) or 2 * observed >= subject.job.layout.points


def _field(
    state: State, name: str, found: Survey, advance: Callable[[float], None], may_recur: bool
) -> list[Check]:
    size, maps = state.layout.size, moment_maps(state, found, name)
    deviation = state.attrs["certificates"][name]["variance"] ** 0.5
    again, copies = maps and recount.Recount(size, deviation, *maps), duplicates.Duplicates(size)
    damaged = len(found.objects)
    for block, values in _intact_blocks(state, name, found):
        if len(found.objects) == damaged:
            copies.update(block.region[0].start, values)
            if again:
                again.update(block.region, values)
        advance(values.size / (size * state.layout.points * len(state.stored_fields)))
    checks = [_chunks(state, found, name, [name])]
    if not found.is_intact(name):
        reason = "chunks are missing or damaged"
        return checks + [Check(n, name, "skipped", reason) for n in (recount.NAME, duplicates.NAME)]
    lacking = Check(recount.NAME, name, "skipped", "the store has no intact mean and variance")
    return [*checks, again.check(name) if again else lacking, copies.check(name, may_recur)]


def _intact_blocks(state: State, name: str, found: Survey) -> Iterator[tuple[Block, Array]]:
    """The others are noted in the survey."""
    for block in reading.blocks(state.place, name, state.array(name), name in state.stored_fields):
        if block.values is None:
            found.objects[block.key] = block
        else:
            yield block, block.values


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
