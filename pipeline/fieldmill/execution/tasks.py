"""What workers run. Each task may run twice, even at once, and gives the same bytes."""

import contextlib
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache

import numpy as np

from fieldmill.estimation import ensemble
from fieldmill.estimation.ensemble import Partial
from fieldmill.planning import layout
from fieldmill.planning.layout import split
from fieldmill.planning.plans import Plan
from fieldmill.realizing import fields, realization
from fieldmill.storage import StoragePath
from fieldmill.storage.arrays import StoredArray
from fieldmill.store import writing
from fieldmill_engine.numerics.arrays import Array
from fieldmill_engine.numerics.threads import using


def fill(plan: Plan, place: StoragePath, reuse: bool, span: range, threads: int = 1) -> Partial:
    """Write the chunks of some realizations, and return their statistics.

    With `reuse`, chunks that are already whole are read instead of being made.
    """
    arrays = writing.open_arrays(place, plan, layout.stored_fields(plan.spec))
    partial, groups = ensemble.empty(plan.spec), fields.groups(plan.spec)
    # Looked up once, and only if something is missing: it takes a digest of the config's inputs.
    makers = cache(lambda: realization.cached_makers(plan.spec, plan._recipes))
    writes: list[Future[None]] = []
    # Chunks go to the store while the next are made.
    with ThreadPoolExecutor(1, thread_name_prefix="fieldmill-write") as writer, using(threads):
        for rows in split(span, plan._layout.step):
            where = slice(rows.start, rows.stop)
            values = _read_whole(arrays, where) if reuse else {}
            missing = [name for name in arrays if name not in values]
            for names in groups:
                if not values.keys() >= set(names):
                    values = makers()[names].realize(rows) | values
            for write in writes:
                write.result()
            writes = [writer.submit(arrays[n].__setitem__, where, values[n]) for n in missing]
            for part in split(range(len(rows)), plan._layout.batch):
                partial.update({name: values[name][part.start : part.stop] for name in plan.fields})
        partial.flush()
        for write in writes:
            write.result()
    return partial


def write_statistics(plan: Plan, place: StoragePath, total: Partial) -> None:
    names = [f"stats/{name}" for name in ensemble.arrays(plan.spec)]
    arrays = writing.open_arrays(place, plan, names)
    for name, values in total.results():
        arrays[f"stats/{name}"][...] = values


def _read_whole(arrays: dict[str, StoredArray], where: slice) -> dict[str, Array]:
    """The stored realizations of each field with no chunk missing, part-filled or damaged."""
    found = {}
    for name, array in arrays.items():
        with contextlib.suppress(ValueError):
            values = array[where]
            if not np.isnan(values.real.min()):
                found[name] = values
    return found
