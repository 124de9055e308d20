"""The config's table for where an ensemble is made. No part of the definition, and not recorded."""

import re
from collections.abc import Mapping
from typing import Annotated, Any, Self

from pydantic import AfterValidator, BeforeValidator, Field, ValidationInfo, model_validator

from fieldmill.config.schema import Count, Integer, Number, Problem, Table, config_folder
from fieldmill.text import expand

_PATIENCE = 300.0
_PATIENCE_IN_A_QUEUE = 3600.0
_LEAST_MEMORY = 2**20
_WALLTIME = re.compile(r"(?:(\d+)-)?(\d+):([0-5]\d):([0-5]\d)")


def _bytes(given: object) -> object:
    from dask.utils import parse_bytes

    try:
        count = parse_bytes(given) if isinstance(given, str) else given
    except (ValueError, OverflowError):
        count = 0
    if isinstance(count, int | float) and count < _LEAST_MEMORY:
        raise ValueError('must be a size with its unit, such as "4GiB"')
    return count


def _seconds(given: object) -> object:
    from dask.utils import parse_timedelta

    try:
        return parse_timedelta(re.sub("min$", "m", given)) if isinstance(given, str) else given
    except (ValueError, KeyError, IndexError):
        raise ValueError('must be seconds, or a time such as "90s", "55min" or "2h"') from None


def _path(given: str, info: ValidationInfo) -> str:
    return str(config_folder(info) / expand(given))


def _one_line(given: str) -> str:
    if not given or not given.isprintable():
        raise ValueError("must be one line of text")
    return given


Line = Annotated[str, AfterValidator(_one_line)]
File = Annotated[Line, AfterValidator(_path)]
Seconds = Annotated[Number, Field(gt=0), BeforeValidator(_seconds)]


class TlsSpec(Table):
    ca: File
    cert: File
    key: File | None = None


class WorkerRange(Table):
    min: Annotated[Integer, Field(ge=0)] = 0
    max: Count

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.min > self.max:
            raise Problem("min", f"must be at most max = {self.max}")
        return self


class SlurmSpec(Table):
    queue: Line | None = None
    account: Line | None = None
    cores: Count = 1
    walltime: str = "01:00:00"
    lifetime: Seconds | None = None
    interface: Line | None = None
    prologue: list[str] = []
    directives: list[Line] = []
    logs: File = "slurm-logs"

    @property
    def walltime_seconds(self) -> int:
        found = _WALLTIME.fullmatch(self.walltime)
        parts = zip(found.groups("0"), (86400, 3600, 60, 1), strict=True) if found else ()
        return sum(int(part) * seconds for part, seconds in parts)

    @model_validator(mode="after")
    def _times_fit(self) -> Self:
        if not self.walltime_seconds:
            raise Problem("walltime", 'write "HH:MM:SS" or "DAYS-HH:MM:SS", as in "01:00:00"')
        if self.lifetime and self.lifetime >= self.walltime_seconds:
            raise Problem("lifetime", f"must be less than walltime = {self.walltime!r}")
        return self


def _as_range(given: Any) -> Any:
    return given if isinstance(given, Mapping | None) else {"min": given, "max": given}


class ClusterSpec(Table):
    workers: Annotated[WorkerRange | None, BeforeValidator(_as_range)] = None
    memory: Annotated[Count, BeforeValidator(_bytes)] | None = None
    """Bytes for each worker."""
    timeout: Seconds | None = None
    scheduler: Line | None = None
    tls: TlsSpec | None = None
    slurm: SlurmSpec | None = None

    @property
    def is_local(self) -> bool:
        return not (self.scheduler or self.slurm)

    @property
    def patience(self) -> float:
        """Seconds to wait for a worker, or for an object store that has gone away."""
        return self.timeout or (_PATIENCE_IN_A_QUEUE if self.slurm else _PATIENCE)

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        for key in ("slurm", "workers"):
            if self.scheduler and getattr(self, key):
                raise Problem(key, "starts a cluster, and cluster.scheduler names one. Remove one")
        if self.slurm and not self.workers:
            raise Problem("workers", "missing. Slurm needs a number, or { min = 0, max = 100 }")
        if self.slurm and not self.memory:
            raise Problem("memory", 'missing. Slurm needs it for each worker, as in "4GiB"')
        if self.workers and self.workers.min < self.workers.max and not self.slurm:
            raise Problem("workers", "only [cluster.slurm] scales within a range. Give a number")
        return self
