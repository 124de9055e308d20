"""The Plan: everything that is known about an ensemble before any of it is made."""

import html
import math
import operator
from collections.abc import Iterable, Iterator, Sized
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from fieldmill import machine
from fieldmill.building import simulations
from fieldmill.config import crs, loading, readings
from fieldmill.config.grid_spec import GridSpec
from fieldmill.config.spec import Spec
from fieldmill.errors import ConfigError
from fieldmill.planning import certificate, planner
from fieldmill.planning.certificate import Certificate
from fieldmill.planning.schedules.base import Schedule
from fieldmill.wording import by_axis, format_bytes
from fieldmill_engine.numerics.arrays import Array
from fieldmill_engine.numerics.threads import using

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator

_SMALL_BYTES = 2**26  # Below this, asking the machine would cost more than it is worth.


@dataclass(frozen=True)
class Plan:
    """The certified recipe for an ensemble, and its costs. Made by `fieldmill.plan`."""

    spec: Spec
    """The checked config."""
    fields: dict[str, Certificate]
    """The certificate of each field."""
    _schedule: Schedule = field(repr=False)

    @property
    def covariance_error(self) -> float:
        """The largest gap between delivered and model covariance, as a share of the variance."""
        return max(found.covariance_error for found in self.fields.values())

    @property
    def increment_error(self) -> float:
        """The largest relative error in the variance of a difference between two values, or of a
        second difference along an axis.
        """
        return max(found.increment_error or 0.0 for found in self.fields.values())

    @property
    def lattice(self) -> dict[str, int]:
        """The FFT size on each axis; with several fields, the largest."""
        lattices = [found.lattice for found in self.fields.values()]
        return {axis: max(sizes[axis] for sizes in lattices) for axis in self.spec.grid.shape}

    @property
    def chunks(self) -> dict[str, int]:
        """The chunk lengths by dimension."""
        return self._schedule.job.chunks

    @property
    def tasks(self) -> int:
        """The number of tasks that make the store."""
        return self._schedule.tasks

    @property
    def store_bytes(self) -> int:
        """The size on disk, before any compression."""
        return self._schedule.job.layout.store_bytes(self.spec)

    @property
    def memory_bytes(self) -> int:
        """The projected peak of one single-threaded worker of `run`."""
        return self._schedule.memory_bytes

    @property
    def scratch_bytes(self) -> int:
        """The space that slabs take beside the store during a run. It is 0 without slabs."""
        return self._schedule.scratch_bytes

    def realize(self, i: int | Iterable[int], *, threads: int = 1) -> dict[str, Array]:
        """Make realization `i` in this process, as an array for each field.

        `i` need not be below `ensemble.size`. For a range or a list of numbers, each array has a
        first axis along them. Consecutive numbers are made together, which is fastest for small
        fields. `threads` share the transforms of a large field. The values depend on neither.
        """
        single = not isinstance(i, Iterable) or getattr(i, "ndim", 1) == 0
        if isinstance(i, Sized) and not single:
            self._require_room(len(i))
        numbers = _numbers([i] if single else i)
        if operator.index(threads) < 1:
            raise ValueError(f"threads must be at least 1, not {threads}")
        with using(threads):
            if single:
                return {name: each[0] for name, each in self._batch(numbers[0], 1).items()}
            shape = (len(numbers), *self.spec.grid.shape.values())
            made = {name: np.empty(shape, self.spec.output.dtype) for name in self.fields}
            for start, stop in _runs(numbers, self.chunks["realization"]):
                for name, each in self._batch(numbers[start], stop - start).items():
                    made[name][start:stop] = each
        return made

    def _require_room(self, count: int) -> None:
        values = count * len(self.fields) * math.prod(self.spec.grid.shape.values())
        need = values * np.dtype(self.spec.output.dtype).itemsize
        if need > _SMALL_BYTES and need > (room := machine.available_memory()):
            raise ConfigError(
                f"{count:,} realizations take {format_bytes(need)}, and {format_bytes(room)} of "
                "memory is available. Ask for fewer at a time, or use `generate` or `run`."
            )

    def _batch(self, first: int, count: int) -> dict[str, Array]:
        made: dict[str, Array] = {}
        for realizer in self._schedule.job.realizers.values():
            made |= realizer.realize(range(first, first + count))
        return {name: made[name] for name in self.fields}

    def operator(self, name: str) -> "LinearOperator":
        """A, from standard normal numbers to this field's Gaussian values less their mean, flat.

        AAᵀ is the certified covariance, given any observations. Tied fields take the same numbers.
        """
        return simulations.operator(self.spec, self._schedule.job.recipes, name)

    def to_dict(self) -> dict[str, Any]:
        """What `fieldmill plan --json` prints."""
        read = {key: reading.to_dict() for key, reading in readings.of(self.spec)}
        return {
            "shape": dict(self.spec.grid.shape),
            "size": self.spec.ensemble.size,
            "dtype": self.spec.output.dtype,
            "lattice": self.lattice,
            "covariance_error": self.covariance_error,
            "increment_error": self.increment_error,
            "fields": self._schedule.job.records,
            "chunks": self.chunks,
            "tasks": self.tasks,
            "store_bytes": self.store_bytes,
            "memory_bytes": self.memory_bytes,
            "scratch_bytes": self.scratch_bytes,
        } | ({"read": read} if read else {})

    def __repr__(self) -> str:
        rows = self._rows()
        width = max(len(label) for label, _ in rows)
        return "\n".join(f"{label:{width}}  {text}" for label, text in rows)

    def _repr_html_(self) -> str:
        cell = 'style="text-align: left; white-space: pre-wrap"'
        rows = (
            f"<tr><th {cell}>{html.escape(label)}</th><td {cell}>{html.escape(text)}</td></tr>"
            for label, text in self._rows()
        )
        return f"<table><caption>fieldmill plan</caption>{''.join(rows)}</table>"

    def _rows(self) -> list[tuple[str, str]]:
        spec, cut = self.spec, self._schedule.job.layout
        rows = [
            ("grid", f"{by_axis(spec.grid.shape)} ({', '.join(_geometry(spec.grid))})"),
            ("ensemble", f"{spec.ensemble.size:,} realizations, seed {spec.ensemble.seed}"),
        ]
        rows += [row for key, reading in readings.of(spec) for row in reading.rows(key)]
        for name, found in self.fields.items():
            rows += certificate.rows(spec, name, found)
        packed = "" if cut.compression == "none" else f", before {cut.compression} compression"
        rows.append(("store", f"{format_bytes(self.store_bytes)} of {spec.output.dtype}{packed}"))
        rows.append(("chunks", by_axis(self.chunks)))
        if cut.shards:
            rows.append(("shards", by_axis(dict(zip(self.chunks, cut.shards, strict=True)))))
        if self.scratch_bytes:
            rows.append(("slabs", f"through {format_bytes(self.scratch_bytes)} of scratch files"))
        rows.append(("tasks", f"{self.tasks:,}"))
        return [*rows, ("memory", f"{format_bytes(self.memory_bytes)} per worker")]


def _numbers(given: Any) -> list[int]:
    try:
        numbers = [operator.index(each) for each in given]
    except TypeError as error:
        fix = "Give a realization's number, or a range or list of numbers"
        raise TypeError(f"{error}. {fix}") from None
    for number in numbers:
        if not 0 <= number < 2**63:
            raise IndexError(f"realizations are numbered from 0 to 2**63 - 1, not {number}")
    return numbers


def _runs(numbers: list[int], longest: int) -> Iterator[tuple[int, int]]:
    """Where each run of consecutive numbers starts and stops."""
    start = 0
    for stop in range(1, len(numbers) + 1):
        if numbers[stop : stop + 1] != [numbers[stop - 1] + 1] or stop - start == longest:
            yield start, stop
            start = stop


def _geometry(grid: GridSpec) -> list[str]:
    periodic = [axis for axis, wraps in grid.periodic.items() if wraps]
    found = [f"periodic in {', '.join(periodic)}"] * bool(periodic)
    found += [f"on a sphere of radius {grid.radius:g}"] if grid.radius else []
    found = found or ["not periodic"]
    found += [f"uneven in {' and '.join(grid.coordinates)}"] if grid.coordinates else []
    found += [f"turned by {grid.rotation:g}°"] if grid.rotation else []
    return found + ([crs.parsed(grid.crs).name] if grid.crs else [])


def plan(spec: loading.Source) -> Plan:
    """Choose the lattice, compute the covariance error and work out the costs. Writes nothing.

    Raises `ConfigError` if the tolerance is out of reach or a realization does not fit in memory.
    """
    loaded = loading.load(spec)
    with loading.naming(spec):
        schedule = planner.schedule_of(loaded)
    return Plan(loaded, schedule.job.fields, schedule)
