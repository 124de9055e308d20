"""Progress on stderr: a bar on a terminal or in a notebook, and plain lines in a log."""

import datetime
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from importlib.util import find_spec

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn

_LOG_SECONDS = 10


def log(text: str, enabled: bool) -> None:
    if enabled:
        print(text, file=sys.stderr, flush=True)


@contextmanager
def reporting(
    title: str, total: int, enabled: bool, unit: str = "realizations"
) -> Iterator[Callable[[int], None]]:
    """Yields a function to call with each number of units done."""
    console = Console(stderr=True)
    # In a notebook, a bar needs ipywidgets.
    live = enabled and (
        bool(find_spec("ipywidgets")) if console.is_jupyter else sys.stderr.isatty()
    )

    log(title, enabled)
    started = logged = time.monotonic()
    done = 0
    bar = Progress(
        BarColumn(),
        TextColumn("{task.description}"),
        console=console,
        redirect_stdout=False,
    )
    task = bar.add_task(f"0/{total:,} {unit}", total=total)

    def advance(count: int) -> None:
        nonlocal done, logged
        done += count
        now = time.monotonic()
        rate = done / max(now - started, 1e-9)
        left = datetime.timedelta(seconds=round((total - done) / rate))
        text = f"{done:,}/{total:,} {unit}, {rate:,.{2 if rate < 10 else 0}f}/s, {left} left"
        bar.update(task, completed=done, description=text)
        if not live and (done in (count, total) or now - logged >= _LOG_SECONDS):
            log(text, enabled)
            logged = now

    with bar if live else nullcontext():
        yield advance
