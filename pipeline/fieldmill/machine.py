"""What this machine really offers, after container and process limits."""

import contextlib
import shutil
import tempfile
from pathlib import Path

import psutil


def available_memory() -> int:
    limits = [psutil.virtual_memory().available, *_cgroup_limits()]
    with contextlib.suppress(AttributeError):  # Not every system has resource limits.
        process = psutil.Process()
        address_space = process.rlimit(psutil.RLIMIT_AS)[0]
        if address_space != psutil.RLIM_INFINITY:
            limits.append(max(address_space - process.memory_info().vms, 0))
    return int(min(limits))


def available_cores() -> int:
    from dask.system import cpu_count  # Honours CPU affinity and cgroup quotas.

    return int(cpu_count())


def free_disk(path: Path) -> int:
    """On the file system that holds `path`, or would hold it."""
    return shutil.disk_usage(_nearest(path)).free


def disk_size(path: Path) -> int:
    return shutil.disk_usage(_nearest(path)).total


def free_temporary() -> int:
    return free_disk(Path(tempfile.gettempdir()))


def _nearest(path: Path) -> Path:
    return next(each for each in (path, *path.parents) if each.exists())


def _cgroup_limits(
    membership: Path = Path("/proc/self/cgroup"), root: Path = Path("/sys/fs/cgroup")
) -> list[int]:
    """The memory limits of this process's control group and all above it, as Slurm nests them."""
    limits = []
    for line in membership.read_text().splitlines() if membership.exists() else ():
        _, controllers, group = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        base, name = (root / "memory", "limit_in_bytes") if controllers else (root, "max")
        inner = Path(group.lstrip("/"))
        for folder in (inner, *inner.parents):
            with contextlib.suppress(OSError, ValueError):  # Absent, or "max" for no limit.
                limits.append(int((base / folder / f"memory.{name}").read_text()))
    return limits
