"""Finding workers that have frozen, and taking their work from them.

A suspended process or a cut link closes no connection, so Dask waits minutes before it acts.
"""

import contextlib
import time
import warnings
from dataclasses import dataclass
from typing import Any

import psutil
from distributed import Client

from fieldmill.errors import Caution

_SHARE = 0.6  # Of the timeout. The rest is for noticing, and for handing the work over.
_LEAST_SECONDS, _LEAST_FOR_THE_LAST = 3.0, 30.0
_HEARTBEATS_A_SECOND = 200  # That Dask allows in all, so each of many workers beats less often.


@dataclass
class _Silence:
    sign: object
    """Changes whenever the worker shows life."""
    seconds: float = 0.0


class Watchdog:
    def __init__(self, client: Client, patience: float) -> None:
        self._client, self._patience = client, patience
        self._pause = min(max(patience / 16, 0.5), 10)
        self._looked = time.monotonic()
        self._silences: dict[str, _Silence] = {}
        self.idled: set[str] = set()
        """The workers that Dask has paused or is retiring, and that run nothing."""

    def look(self) -> None:
        """Call it often. A long time between calls, as if this process slept, is not counted."""

        # Nested, so that they are sent whole, and run where fieldmill is missing.
        def heartbeats(dask_scheduler: Any) -> tuple[dict[str, float], set[str], float | None]:
            workers = dask_scheduler.workers.items()
            idled = {
                a for a, each in workers if each.status.name != "running" and not each.executing
            }
            return (
                {address: each.last_seen for address, each in workers},
                idled,
                dask_scheduler.worker_ttl,
            )

        async def remove(address: str, dask_scheduler: Any) -> None:
            await dask_scheduler.remove_worker(address, stimulus_id=f"fieldmill-silent-{address}")

        if (passed := time.monotonic() - self._looked) < self._pause:
            return
        seen, self.idled, dasks_own = self._client.run_on_scheduler(heartbeats)
        self._looked, near = time.monotonic(), self._processes()
        limit = _SHARE * min(self._patience, dasks_own or self._patience)
        limit = max(limit, _LEAST_SECONDS + 3 * len(seen) / _HEARTBEATS_A_SECOND)
        before, self._silences = self._silences, {}
        for address, beat in seen.items():
            # A call that holds the GIL stops the heartbeats, and not the processor time.
            silence = self._silences[address] = _Silence((beat, _processor_time(near.get(address))))
            if address in before and before[address].sign == silence.sign:
                silence.seconds = before[address].seconds + min(passed, self._pause + 1.5)
        others = any(not each.seconds for each in self._silences.values())
        for address, silence in self._silences.items():
            # With nobody to take its work, there is nothing to gain by haste.
            replaceable = others or address in near
            if silence.seconds >= (limit if replaceable else max(limit, _LEAST_FOR_THE_LAST)):
                self._client.run_on_scheduler(remove, address)
                with contextlib.suppress(KeyError, psutil.Error):  # Its nanny starts another.
                    psutil.Process(near[address]).kill()
                warnings.warn(
                    f"the worker {address} has been silent for {silence.seconds:.0f} s, so it is "
                    "dropped and its work goes to others. If it was only busy, raise "
                    "cluster.timeout.",
                    Caution,
                    stacklevel=2,
                )

    def _processes(self) -> dict[str, int]:
        """The ids of the workers that this process has started on this machine."""
        nannies = list(getattr(self._client.cluster, "workers", {}).values())
        return {each.worker_address: each.pid for each in nannies if getattr(each, "pid", None)}


def _processor_time(pid: int | None) -> float | None:
    with contextlib.suppress(psutil.Error):
        return sum(psutil.Process(pid).cpu_times()[:2]) if pid else None
    return None
