"""The result of `verify`: a list of checks, each passed, failed or skipped."""

from dataclasses import asdict, dataclass
from typing import Any, Literal

Status = Literal["passed", "failed", "skipped"]


class Skipped(Exception):
    """A check cannot be made. The message is the reason."""


@dataclass(frozen=True)
class Check:
    name: str
    subject: str
    """A field, a pair of fields, or "store"."""
    status: Status
    detail: str

    def __str__(self) -> str:
        return f"{self.name} of {self.subject} {self.status}: {self.detail}"


@dataclass(frozen=True)
class Verdict:
    """What `fieldmill.verify` found. It is true if no check failed."""

    store: str
    """Its path or URL."""
    checks: tuple[Check, ...]
    """Each has a `name`, a `subject`, a `status` (passed, failed or skipped) and a `detail`."""
    damaged: tuple[str, ...] = ()
    """The keys of the objects that are missing or damaged."""
    repaired: tuple[str, ...] = ()
    """The keys of the objects that were made again."""

    @property
    def failures(self) -> tuple[Check, ...]:
        """The checks that failed."""
        return tuple(check for check in self.checks if check.status == "failed")

    @property
    def passed(self) -> bool:
        """Whether no check failed."""
        return not self.failures

    @property
    def summary(self) -> str:
        """One line that counts the checks, and names those that failed."""
        statuses = [check.status for check in self.checks]
        counts = ", ".join(
            f"{statuses.count(status)} {status}"
            for status in ("failed", "passed", "skipped")
            if status in statuses
        )
        failed = ", ".join(dict.fromkeys(check.name for check in self.failures))
        return f"FAILED: {failed} ({counts})" if failed else f"No check failed ({counts})"

    def to_dict(self) -> dict[str, Any]:
        """What `fieldmill verify --json` prints."""
        return {
            "store": self.store,
            "passed": self.passed,
            "checks": [asdict(check) for check in self.checks],
            "damaged": list(self.damaged),
            "repaired": list(self.repaired),
        }

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        names = max(len(check.name) for check in self.checks)
        subjects = max(len(check.subject) for check in self.checks)
        rows = [
            f"{'FAILED' if each.status == 'failed' else each.status:7}  {each.name:{names}}  "
            f"{each.subject:{subjects}}  {each.detail}"
            for each in self.checks
        ]
        return "\n".join([self.store, *rows, self.summary])


def judged(name: str, subject: str, fault: str | None, otherwise: str) -> Check:
    return Check(name, subject, "failed" if fault else "passed", fault or otherwise)
