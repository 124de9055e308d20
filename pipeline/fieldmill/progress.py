"""Progress on stderr: a bar on a terminal or in a notebook, and plain lines in a log."""

import datetime
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from importlib.util import find_spec

_LOG_SECONDS = 10


def log(text: str, enabled: bool) -> None:
    if enabled:
        print(text, file=sys.stderr, flush=True)


class Pace:
    """The rate of work, without the start-up: it is measured from the first result on."""

    def __init__(self, total: int, started: float) -> None:
        self.done, self._total, self._started = 0, total, started
        self._first: tuple[int, float] | None = None

    def advance(self, count: int, now: float) -> float | None:
        """Units a second, once that can be told. At the end it is that of the whole work."""
        self.done += count
        if self.done >= self._total:
            return self.done / max(now - self._started, 1e-9)
        if not self.done:
            return None
        done, then = self._first = self._first or (self.done, now)
        # Workers that began together end their first tasks together, which is no rate yet.
        settling = min(max((then - self._started) / 2, 1), 30)
        return (self.done - done) / (now - then) if now - then >= settling else None


@contextmanager
def reporting(
    title: str, total: int, enabled: bool, unit: str = "realizations"
) -> Iterator[Callable[[int], None]]:
    """Yields a function to call with each number of units done."""
    from rich.console import Console  # Slow to import, and neither plans nor workers need it.
    from rich.progress import BarColumn, Progress, TextColumn

    console = Console(stderr=True)
    # In a notebook, a bar needs ipywidgets.
    live = enabled and (
        bool(find_spec("ipywidgets")) if console.is_jupyter else sys.stderr.isatty()
    )

    log(title, enabled)
    pace = Pace(total, logged := time.monotonic())
    bar = Progress(
        BarColumn(),
        TextColumn("{task.description}"),
        console=console,
        redirect_stdout=False,
    )
    task = bar.add_task(f"0/{total:,} {unit}", total=total)

    def advance(count: int) -> None:
        nonlocal logged
        rate = pace.advance(count, now := time.monotonic())
        text = f"{(done := pace.done):,}/{total:,} {unit}"
        if rate:
            left = datetime.timedelta(seconds=round((total - done) / rate))
            text += f", {rate:,.{2 if rate < 10 else 0}f}/s, {left} left"
        bar.update(task, completed=done, description=text)
        if not live and (done in (count, total) or now - logged >= _LOG_SECONDS):
            log(text, enabled)
            logged = now

    with bar if live else nullcontext():
        yield advance
