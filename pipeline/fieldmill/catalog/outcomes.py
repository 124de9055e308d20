"""What a rebuild did, for a person, a program and Prometheus."""

from collections import Counter
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, Literal

from fieldmill.store.history import History

Status = Literal["current", "published", "stale", "held", "busy", "failed"]


@dataclass
class Outcome:
    """What became of one dataset."""

    name: str
    store: str
    """The path or URL that readers open."""
    status: Status = "current"
    reason: str = ""
    pruned: list[str] = field(default_factory=list)
    seconds: float = 0.0
    history: History = field(default_factory=History, repr=False)

    @property
    def version(self) -> str | None:
        """The version that readers get now."""
        return self.history.current

    @property
    def passed(self) -> bool:
        return self.status not in ("busy", "failed")

    def to_dict(self) -> dict[str, Any]:
        served = self.history.served
        return {
            "name": self.name,
            "store": self.store,
            "status": self.status,
            "reason": self.reason,
            "version": self.version,
            "seed": served.seed if served else None,
            "period": served.period if served else None,
            "versions": [each.name for each in self.history.versions],
            "pruned": self.pruned,
            "seconds": round(self.seconds, 3),
        }


@dataclass(frozen=True)
class Rebuild:
    """What `fieldmill.rebuild` did, or in a dry run would do."""

    datasets: dict[str, Outcome]
    started: datetime
    seconds: float
    dry_run: bool

    @property
    def passed(self) -> bool:
        """Whether no dataset failed or was left to another rebuild."""
        return all(each.passed for each in self.datasets.values())

    def __bool__(self) -> bool:
        return self.passed

    def to_dict(self) -> dict[str, Any]:
        """What `fieldmill rebuild --json` prints."""
        return {
            "passed": self.passed,
            "dry_run": self.dry_run,
            "started": self.started.isoformat(timespec="seconds"),
            "seconds": round(self.seconds, 3),
            "datasets": [each.to_dict() for each in self.datasets.values()],
        }

    def __repr__(self) -> str:
        width, lines = max(map(len, self.datasets)), []
        for each in self.datasets.values():
            lines.append(f"{each.name:{width}}  {each.status:9}  {each.version or '-'}")
            pruned = "would prune" if self.dry_run else "pruned"
            notes = [*each.reason.splitlines(), *(f"{pruned} {name}" for name in each.pruned)]
            lines += [f"    {note}" for note in notes]
        counts = Counter(each.status for each in self.datasets.values())
        total = ", ".join(f"{count:,} {status}" for status, count in counts.items())
        return "\n".join([*lines, f"{total}.{' Nothing was written.' * self.dry_run}"])


def prometheus(rebuild: Rebuild) -> str:
    """The text that node_exporter's textfile collector reads."""
    lines: list[str] = []

    def gauge(name: str, meaning: str, samples: dict[str, float]) -> None:
        lines.extend([f"# HELP fieldmill_{name} {meaning}", f"# TYPE fieldmill_{name} gauge"])
        lines.extend(f"fieldmill_{name}{key} {float(value)!r}" for key, value in samples.items())

    ended = rebuild.started.timestamp() + rebuild.seconds
    gauge("rebuild_success", "1 if no dataset failed or was busy.", {"": rebuild.passed})
    gauge("rebuild_timestamp_seconds", "When the last rebuild ended.", {"": ended})
    gauge("rebuild_duration_seconds", "How long the last rebuild took.", {"": rebuild.seconds})

    # A dataset's name has no character that a label would have to escape.
    datasets = {f'{{dataset="{name}"}}': each for name, each in rebuild.datasets.items()}
    gauge(
        "dataset_success",
        "1 unless the dataset failed or was busy.",
        {key: each.passed for key, each in datasets.items()},
    )
    gauge(
        "dataset_held",
        "1 if a rollback keeps the dataset at an older version.",
        {key: each.status == "held" for key, each in datasets.items()},
    )
    gauge(
        "dataset_duration_seconds",
        "How long the last rebuild spent on the dataset.",
        {key: each.seconds for key, each in datasets.items()},
    )
    gauge(
        "dataset_versions",
        "The number of versions kept.",
        {key: len(each.history.versions) for key, each in datasets.items()},
    )
    served = {key: each.history.served for key, each in datasets.items()}
    gauge(
        "dataset_published_timestamp_seconds",
        "When the current version was published.",
        {
            key: each.published.timestamp()
            for key, each in served.items()
            if each and each.published
        },
    )
    return "\n".join(lines) + "\n"
