"""Requests to an object store: which failures may pass, and how the others are worded."""

import errno
import os
import re
import time
from collections.abc import Callable
from typing import Any, TypeVar

from fieldmill.storage.base import StoragePath

T = TypeVar("T")

_LONGEST_PAUSE = 5
_FIRST_CONTACT_SECONDS = 2
_SECRET_NAME = re.compile(r"(AWS|AZURE|FSSPEC|GOOGLE)_.*(KEY|SECRET|TOKEN|STRING).*")
_PASSING = re.compile(
    "Connect|Timeout|Payload|Incomplete|HTTPClient|Stream|Retriable|ServiceRe|Proxy|Disconnect"
)
_EXPIRED = re.compile("expired|TokenRefreshRequired", re.IGNORECASE)

_answered: set[type] = set()
"""The kinds of place whose server has answered this process."""


def ask(place: StoragePath, connect: Callable[[], Any], request: Callable[[Any], T]) -> T:
    """Make a request, again and again while the store is away and patience lasts."""
    started, pause, renewed = time.monotonic(), 0.25, False
    while True:
        filesystem = None
        try:
            filesystem = _quietened(connect())
            answer = request(filesystem)
        except Exception as error:
            if status(error) or isinstance(error, FileNotFoundError):
                _answered.add(type(place))
            # A server that has never answered is more likely a wrong endpoint than an outage.
            known = type(place) in _answered
            patience = place.patience if known else min(place.patience, _FIRST_CONTACT_SECONDS)
            if filesystem is not None and not renewed and _may_be_stale(error):
                filesystem.clear_instance_cache()  # The next one looks for credentials afresh.
                renewed = True
                continue
            if not _may_pass(error) or time.monotonic() - started > patience:
                raise explained(error, place) from None
        else:
            _answered.add(type(place))
            return answer
        time.sleep(pause)
        pause = min(2 * pause, _LONGEST_PAUSE)


def status(error: BaseException) -> int | None:
    """The HTTP status behind an error of s3fs, gcsfs or adlfs."""
    reply = getattr(error.__cause__ or error, "response", None)
    if isinstance(reply, dict):
        return reply.get("ResponseMetadata", {}).get("HTTPStatusCode")
    code = getattr(error, "status_code", getattr(error, "code", None))
    return code if isinstance(code, int) else None


def explained(error: Exception, place: StoragePath) -> OSError:
    text = getattr(error, "strerror", None) or str(error) or type(error).__name__
    text = re.sub(r"://[^/\s]*@", "://", text.partition("\nRequestId")[0]).rstrip(".")
    for name, value in os.environ.items():
        if len(value) > 7 and _SECRET_NAME.fullmatch(name):
            text = text.replace(value, f"${name}")
    absent = isinstance(error, FileNotFoundError) or status(error) == 404
    kind = FileNotFoundError if absent else OSError
    return kind(errno.ERANGE if status(error) == 416 else None, text, str(place))


def _may_be_stale(error: BaseException) -> bool:
    """Whether the credentials may have expired. The answer to a HEAD has no text to say so."""
    code = status(error)
    said = f"{error} {error.__cause__}"
    return code in (401, 403) or (code == 400 and bool(_EXPIRED.search(said) or "Head" in said))


def _may_pass(error: BaseException) -> bool:
    if code := status(error):
        return code in (408, 409, 429) or (code >= 500 and code != 501)
    # Each client library has its own classes, and none of them need be installed.
    return any(_PASSING.search(kind.__name__) for kind in type(error.__cause__ or error).__mro__)


def _quietened(fs: Any) -> Any:
    """If a connection drops as an upload begins, aiohttp leaves the error in a task of its own too.

    asyncio would print its traceback, though the request is made again or its failure is raised.
    """
    loop = getattr(fs, "loop", None)
    if loop and not loop.get_exception_handler():
        loop.set_exception_handler(_report_unless_dropped)
    return fs


def _report_unless_dropped(loop: Any, context: dict[str, Any]) -> None:
    coroutine = getattr(context.get("future"), "get_coro", lambda: None)()
    uploading = getattr(coroutine, "__qualname__", "") == "ClientRequest.write_bytes"
    if not (uploading and isinstance(context.get("exception"), ConnectionError)):
        loop.default_exception_handler(context)
