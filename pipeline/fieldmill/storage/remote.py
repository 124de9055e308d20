"""A place in an object store, reached through fsspec with the environment's credentials."""

import errno
import itertools
import os
import re
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from operator import methodcaller
from typing import Any, TypeVar

from fieldmill.storage import lease
from fieldmill.storage.base import Bytes, StoragePath

T = TypeVar("T")

_LONGEST_PAUSE = 5
_SECRET_NAME = re.compile(r"(AWS|AZURE|FSSPEC|GOOGLE)_.*(KEY|SECRET|TOKEN|STRING).*")
_PASSING = re.compile("Connect|Timeout|Payload|Incomplete|HTTPClient|Stream|Retriable")


class RemotePath(StoragePath):
    """Any object store. fsspec has no conditional write for them all, so `swap` is not atomic."""

    def read(self, start: int | None = None, stop: int | None = None) -> bytes | None:
        try:
            return bytes(self._ask(lambda fs: fs.cat_file(self._path, start=start, end=stop)))
        except FileNotFoundError:
            return None
        except OSError as error:
            if error.errno != errno.ERANGE:
                raise
            return b""

    def write(self, *parts: Bytes) -> None:
        data = b"".join(parts)
        self._ask(lambda fs: fs.pipe_file(self._path, data))

    def swap(self, expected: bytes | None, data: bytes) -> bool:
        if self.read() != expected:
            return False
        self.write(data)
        return self.read() == data

    def children(self) -> list[str]:
        return sorted({key.partition("/")[0] for key, _ in self.files()})

    def files(self) -> Iterator[tuple[str, int]]:
        found = self._ask(lambda fs: fs.find(self._path, detail=True))
        for path, entry in found.items():
            if key := path.partition(f"{self._path}/")[2]:
                yield key, entry["size"]

    def exists(self) -> bool:
        return any(self.files()) or self._is_file()

    def delete(self) -> None:
        below = (f"{self._path}/{key}" for key, _ in self.files())
        paths = itertools.chain(below, [self._path] if self._is_file() else [])
        while batch := list(itertools.islice(paths, 1000)):
            self._remove(batch)

    def lock(self) -> AbstractContextManager[None]:
        return lease.held(self)

    @property
    def _path(self) -> str:
        return self.address.partition("://")[2]

    def _is_file(self) -> bool:
        return bool(self._ask(lambda fs: fs.isfile(self._path)))

    def _remove(self, paths: list[str]) -> None:
        for path in paths:  # `rm` would read some names as patterns.
            self._ask(methodcaller("rm_file", path))

    def _filesystem(self) -> Any:
        import fsspec

        return fsspec.filesystem(self.address.partition("://")[0], use_listings_cache=False)

    def _ask(self, request: Callable[[Any], T]) -> T:
        """Make a request, again and again while the store is away and patience lasts."""
        deadline, pause = time.monotonic() + self.patience, 0.25
        while True:
            try:
                return request(_quietened(self._filesystem()))
            except Exception as error:
                if not _may_pass(error) or time.monotonic() > deadline:
                    raise _explained(error, self) from None
            time.sleep(pause)
            pause = min(2 * pause, _LONGEST_PAUSE)


class S3Path(RemotePath):
    """S3 and its like, with conditional writes, and listings that come a page at a time."""

    def swap(self, expected: bytes | None, data: bytes) -> bool:
        from fsspec.asyn import sync

        async def current(fs: Any) -> tuple[bytes, str]:
            reply = await fs._call_s3("get_object", **self._object)
            return await reply["Body"].read(), reply["ETag"]

        def put(fs: Any, **condition: str) -> bool:
            try:
                fs.call_s3("put_object", Body=data, **self._object, **condition)
            except OSError as error:
                if _status(error) != 412:
                    raise
                # A request whose reply was lost is sent again, and then finds its own data.
                return self.read() == data
            return True

        if expected is None:
            return self._ask(lambda fs: put(fs, IfNoneMatch="*"))
        try:
            found, tag = self._ask(lambda fs: sync(fs.loop, current, fs))
            return found == expected and self._ask(lambda fs: put(fs, IfMatch=tag))
        except FileNotFoundError:
            return False

    def children(self) -> list[str]:
        # Some servers go on listing a folder whose objects have all been deleted.
        names = (key.partition("/") for key, _ in self._list(Delimiter="/"))
        return sorted({name for name, folder, _ in names if not folder or (self / name).exists()})

    def files(self) -> Iterator[tuple[str, int]]:
        # Some tools mark a folder with an empty object.
        return (entry for entry in self._list() if not entry[0].endswith("/"))

    @property
    def _object(self) -> dict[str, str]:
        bucket, _, key = self._path.partition("/")
        return {"Bucket": bucket, "Key": key}

    def _list(self, **options: str) -> Iterator[tuple[str, int]]:
        bucket, _, prefix = f"{self._path}/".partition("/")
        options |= {"Bucket": bucket, "Prefix": prefix}
        while True:
            page = self._ask(lambda fs: fs.call_s3("list_objects_v2", **options))
            for entry in (*page.get("Contents", ()), *page.get("CommonPrefixes", ())):
                if key := entry.get("Key", entry.get("Prefix")).removeprefix(prefix):
                    yield key, entry.get("Size", 0)
            if not page.get("IsTruncated"):
                return
            options["ContinuationToken"] = page["NextContinuationToken"]

    def _is_file(self) -> bool:
        try:
            key = self._object["Key"]
            return bool(key and self._ask(lambda fs: fs.call_s3("head_object", **self._object)))
        except FileNotFoundError:
            return False

    def _remove(self, paths: list[str]) -> None:
        keys = {"Objects": [{"Key": path.partition("/")[2]} for path in paths], "Quiet": True}
        bucket = self._object["Bucket"]
        reply = self._ask(lambda fs: fs.call_s3("delete_objects", Bucket=bucket, Delete=keys))
        for failed in reply.get("Errors", ()):
            raise _explained(OSError(f"cannot delete {failed['Key']}: {failed['Code']}"), self)

    def _filesystem(self) -> Any:
        import fsspec

        # Few quick attempts, so that a wrong endpoint is soon reported. `_ask` makes the rest.
        options = fsspec.config.conf.get("s3", {}).get("config_kwargs", {})
        options = {"retries": {"mode": "standard", "total_max_attempts": 2}} | options
        return fsspec.filesystem("s3", use_listings_cache=False, config_kwargs=options)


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


def _status(error: BaseException) -> int | None:
    """The HTTP status behind an error of s3fs, gcsfs or adlfs."""
    reply = getattr(error.__cause__ or error, "response", None)
    if isinstance(reply, dict):
        return reply.get("ResponseMetadata", {}).get("HTTPStatusCode")
    status = getattr(error, "status_code", getattr(error, "code", None))
    return status if isinstance(status, int) else None


def _may_pass(error: BaseException) -> bool:
    if status := _status(error):
        return status in (408, 409, 429) or (status >= 500 and status != 501)
    # Each client library has its own classes, and none of them need be installed.
    return any(_PASSING.search(kind.__name__) for kind in type(error.__cause__ or error).__mro__)


def _explained(error: Exception, place: StoragePath) -> OSError:
    text = getattr(error, "strerror", None) or str(error) or type(error).__name__
    text = re.sub(r"://[^/\s]*@", "://", text).rstrip(".")
    for name, value in os.environ.items():
        if len(value) > 7 and _SECRET_NAME.fullmatch(name):
            text = text.replace(value, f"${name}")
    kind = FileNotFoundError if isinstance(error, FileNotFoundError) else OSError
    return kind(errno.ERANGE if _status(error) == 416 else None, text, str(place))
