"""This machine as the place where lattices are certified: in memory, or through temporary files."""

import math
from dataclasses import dataclass
from pathlib import Path

from fieldmill import machine
from fieldmill.config.spec import Spec
from fieldmill.errors import ConfigError
from fieldmill.planning import layout, memory, slab_limits
from fieldmill.planning.executors import LocalExecutor
from fieldmill.planning.slab_limits import Lattices
from fieldmill.planning.ticker import Ticker
from fieldmill.wording import format_bytes, times
from fieldmill_engine.covariance import folding
from fieldmill_engine.methods.base import Workspace
from fieldmill_engine.methods.lattice.memory import certificate_bytes
from fieldmill_engine.methods.lattice.slabs import limits
from fieldmill_engine.numerics.arrays import Shape

_GROWTH = 4  # How far the search for a lattice may go in slabs, where every trial takes long.


@dataclass(frozen=True)
class Machine(Workspace):
    spec: Spec
    ticker: Ticker

    @property
    def cores(self) -> int:
        return machine.available_cores()

    def trying(self, lattice: Shape) -> None:
        self.ticker.doing = f"trying a lattice of {times(lattice)}"

    def require(self, count: int, lattice: Shape) -> None:
        require_memory(self.spec, [(count, lattice)])

    def most_points(self, count: int, start: Shape) -> float:
        per_point = _bytes(self.spec, [(count, start)]) / math.prod(start)
        points, grown = int(machine.available_memory() / per_point), _GROWTH * math.prod(start)
        if points < grown and not _obstacle(self.spec, [(count, tuple(2 * m for m in start))]):
            return grown
        return points

    def executor(self, count: int, lattice: Shape) -> LocalExecutor | None:
        spec, lattices = self.spec, [(count, lattice)]
        fits = memory.process_bytes(spec, _bytes(spec, lattices)) <= _limit(spec)
        if fits or _obstacle(spec, lattices):
            return None
        room = slab_limits.room(spec, lattices, layout.of(spec), _limit(spec))
        threads = min(machine.available_cores(), room // limits.least_room(count, lattice))
        return LocalExecutor(room // threads, threads)


def _bytes(spec: Spec, lattices: Lattices) -> int:
    laws = any(field.marginal for field in spec.fields.values())
    return max(certificate_bytes(*each, "complex" in spec.output.dtype, laws) for each in lattices)


def require_memory(
    spec: Spec, lattices: Lattices, need: int | None = None, or_slabs: bool = True
) -> None:
    """Refuse, by arithmetic alone, lattices on which this machine cannot work at all.

    The `need` is by default that of their certificate.
    """
    need = need or _bytes(spec, lattices)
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
    return min(slab_limits.budget(spec), machine.available_memory())


def _obstacle(spec: Spec, lattices: Lattices) -> str | None:
    held = (4 * n * (n + 1) * math.prod(folding.corner(lattice)) for n, lattice in lattices)
    if (need := max(held)) > (free := machine.free_temporary()):
        return f"{format_bytes(need)} of temporary files, where TMPDIR has {format_bytes(free)}"
    return slab_limits.obstacle(spec, lattices, layout.of(spec), _limit(spec))
