"""The certificate of a lattice: in memory where it fits, and else through temporary files."""

import math
from pathlib import Path

from fieldmill import machine
from fieldmill.config.spec import Spec
from fieldmill.errors import ConfigError
from fieldmill.planning import layout, memory
from fieldmill.slabs import limits
from fieldmill.slabs.executors import LocalExecutor
from fieldmill.wording import format_bytes, times
from fieldmill_engine.covariance import folding
from fieldmill_engine.covariance.target import Multivariate
from fieldmill_engine.methods.lattice import padding, slabs
from fieldmill_engine.methods.lattice.padding import Certified
from fieldmill_engine.methods.lattice.weights import Recipe
from fieldmill_engine.numerics.arrays import Shape

Lattices = list[tuple[int, Shape]]
"""For each group of fields, their number and their lattice."""

_GROWTH = 4  # How far the search for a lattice may go in slabs, where every trial takes long.


def certify(spec: Spec, system: Multivariate, recipe: Recipe) -> Certified:
    lattices = [(len(system.targets), recipe.lattice)]
    need = memory.process_bytes(spec, memory.certificate_bytes(lattices, spec.output.dtype))
    if need <= _limit(spec) or _obstacle(spec, lattices):
        return padding.certify(system, recipe)
    room = limits.room(spec, [recipe.lattice], layout.of(spec), _limit(spec))
    threads = min(machine.available_cores(), room // slabs.least_room(recipe.lattice))
    executor = LocalExecutor(room // threads, threads)
    return Certified(recipe, slabs.covariance_error(system.targets[0], recipe, executor))


def most_points(spec: Spec, count: int, start: Shape) -> int:
    """The largest lattice that a search from `start` can afford."""
    per_point = memory.certificate_bytes([(count, start)], spec.output.dtype) / math.prod(start)
    points, grown = int(machine.available_memory() / per_point), _GROWTH * math.prod(start)
    if points < grown and not _obstacle(spec, [(count, tuple(2 * m for m in start))]):
        return grown
    return points


def require_memory(
    spec: Spec, lattices: Lattices, need: int | None = None, or_slabs: bool = True
) -> None:
    """Refuse, by arithmetic alone, lattices on which this machine cannot work at all.

    The `need` is by default that of their certificate.
    """
    need = need or memory.certificate_bytes(lattices, spec.output.dtype)
    if need <= (have := machine.available_memory()):
        return
    obstacle = _obstacle(spec, lattices) if or_slabs else None
    if or_slabs and not obstacle:
        _require_disk(spec)
        return
    largest = max((lattice for _, lattice in lattices), key=math.prod)
    padded = largest != tuple(spec.grid.shape.values())
    other = "method.lattice" if spec.method.lattice else "raise method.tolerance"
    raise ConfigError(
        f"grid.shape = {spec.grid.shape}: one realization on a lattice of "
        f"{times(largest)} needs {format_bytes(need)} of memory, and "
        f"{format_bytes(have)} is available. "
        + (f"Slabs would need {obstacle}. " if obstacle else "")
        + f"Reduce grid.shape{f', or {other}' if padded else ''}."
    )


def _require_disk(spec: Spec) -> None:
    """A certificate in slabs takes minutes, so first refuse what this machine could not store."""
    store = spec.output.store or "."
    if (spec.cluster and not spec.cluster.is_local) or "://" in store:
        return
    # Not the free space, which the store itself takes up when it is resumed.
    if (need := layout.of(spec).store_bytes(spec)) > machine.disk_size(Path(store).absolute()):
        raise ConfigError(
            f"grid.shape = {spec.grid.shape}: one realization does not fit in memory, and a store "
            f"of {format_bytes(need)} is larger than the disk. Reduce grid.shape or ensemble.size, "
            "ask for fewer [statistics], or set output.store to a larger disk."
        )


def _limit(spec: Spec) -> int:
    return min(limits.budget(spec), machine.available_memory())


def _obstacle(spec: Spec, lattices: Lattices) -> str | None:
    sizes, free = [lattice for _, lattice in lattices], machine.free_temporary()
    if (need := 8 * max(math.prod(folding.corner(each)) for each in sizes)) > free:
        return f"{format_bytes(need)} of temporary files, where TMPDIR has {format_bytes(free)}"
    return limits.obstacle(spec, sizes, layout.of(spec), _limit(spec))
