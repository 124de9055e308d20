"""A line on stderr now and then, while the search for a recipe takes long."""

import threading
import time
from typing import Self

from fieldmill.progress import log

_FIRST_SECONDS, _LATER_SECONDS = 2.0, 5.0


class Ticker:
    def __init__(self, label: str, enabled: bool) -> None:
        self.doing = "computing the covariance"
        self._label, self._enabled, self._done = label, enabled, threading.Event()

    def __enter__(self) -> Self:
        if self._enabled:
            threading.Thread(target=self._tick, daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self._done.set()

    def _tick(self) -> None:
        started, wait = time.monotonic(), _FIRST_SECONDS
        while not self._done.wait(wait):
            log(f"planning {self._label}, {time.monotonic() - started:.0f} s: {self.doing}", True)
            wait = _LATER_SECONDS
