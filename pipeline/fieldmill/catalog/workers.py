"""The workers of a rebuild: started for the first build, and kept while the next ask the same."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING

from fieldmill.config.cluster_spec import ClusterSpec
from fieldmill.config.spec import Spec
from fieldmill.storage import StoragePath

if TYPE_CHECKING:
    from distributed import Client

    from fieldmill.verification.checks import Verdict


class Builder:
    """Nothing of Dask's is imported until it is needed, since most rebuilds build nothing."""

    def __init__(
        self, client: "Client | None", scheduler: str | None, workers: int | None, progress: bool
    ) -> None:
        self.client, self.scheduler, self.workers = client, scheduler, workers
        self.progress = progress
        self._stack = ExitStack()
        self._running: tuple[ClusterSpec, Client] | None = None
        if (client, scheduler, workers) != (None, None, None):  # Refuse now, not for each dataset.
            from fieldmill.execution import cluster

            cluster.require_client(client)
            cluster.choose(None, scheduler, workers, given_client=client is not None)

    def build(self, spec: Spec, place: StoragePath) -> None:
        from fieldmill.execution import runner

        runner.build(
            spec,
            place,
            client=self.client,
            scheduler=self.scheduler,
            workers=self.workers,
            progress=self.progress,
            start=self._started,
            resume="The next rebuild resumes.",
        )

    def verify(self, spec: Spec | None, place: StoragePath) -> "Verdict":
        """On the workers that built it. With the `spec`, what is damaged is made again."""
        from fieldmill.verification import subject, verdict

        found, table = subject.opened(place), None
        if spec is not None:
            from fieldmill.execution import cluster

            table = cluster.choose(spec.cluster, self.scheduler, self.workers)
            if table.is_local and not self.client:  # It is not worth starting any for this.
                table = self._running[0] if self._running and self._running[0].is_local else None
        try:
            with verdict.tasks_on(place, table, self.client, self.progress, self._started) as tasks:
                given = spec and subject.matching(found, spec)
                return verdict.examine(found, given, spec is not None, self.progress, tasks)
        finally:
            if (
                table and table.workers and not table.workers.min
            ):  # Idle, it would shrink to nothing.
                self.close()

    def close(self) -> None:
        self._running = None
        self._stack.close()

    @contextmanager
    def _started(self, table: ClusterSpec) -> Iterator["Client"]:
        from fieldmill.execution import cluster

        running = self._running
        if running is None or running[0] != table or running[1].status != "running":
            self.close()
            running = self._running = table, self._stack.enter_context(cluster.started(table))
        try:
            yield running[1]
        except BaseException:  # The cluster may be the cause, so the next dataset gets another.
            self.close()
            raise
