"""Writing a file under another name, and giving it its own only when it is whole and on disk."""

import os
import uuid
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

from fieldmill.errors import RunError

_MOST_WAITING = 8


def write_all(files: Iterable[tuple[Path, Callable[[Path], None]]]) -> None:
    """Each with the function that writes it. One goes to the disk while the next is written."""
    waiting: deque[Future[None]] = deque()
    with ThreadPoolExecutor(_MOST_WAITING, thread_name_prefix="fieldmill-sync") as disk:
        for path, write in files:
            draft = path.with_name(f"{path.name[:50]}.{uuid.uuid4().hex}.partial")
            with _discarding(draft, path):
                path.parent.mkdir(parents=True, exist_ok=True)
                draft.touch()  # A library's own words for a folder that is closed are obscure.
                write(draft)
            waiting.append(disk.submit(_publish, draft, path))
            if len(waiting) > _MOST_WAITING:
                waiting.popleft().result()
        for each in waiting:
            each.result()


def _publish(draft: Path, path: Path) -> None:
    with _discarding(draft, path):
        with draft.open("r+b") as file:
            os.fsync(file.fileno())
        draft.replace(path)


@contextmanager
def _discarding(draft: Path, path: Path) -> Iterator[None]:
    """If anything fails, the draft goes, and a file that was at `path` stays."""
    try:
        yield
    except BaseException as error:
        if os.path.lexists(draft):
            draft.unlink()
        if not isinstance(error, OSError):
            raise
        cause = os.strerror(error.errno) if error.errno else str(error).rstrip(".")
        raise RunError(f"cannot write {path}: {cause}. Check the folder and its room.") from None
