"""Where stores live: folders on a file system, and prefixes in an object store."""

import os
import re
from collections.abc import Callable
from urllib.parse import urlsplit
from urllib.request import url2pathname

from fieldmill.errors import StoreError
from fieldmill.storage.azure import AzurePath
from fieldmill.storage.base import StoragePath
from fieldmill.storage.gcs import GcsPath
from fieldmill.storage.local import LocalPath
from fieldmill.storage.s3 import S3Path
from fieldmill.text import expand

__all__ = ["Location", "StoragePath", "resolve"]

Location = str | os.PathLike[str] | StoragePath

_PACKAGES = {"s3": "s3fs", "gs": "gcsfs", "gcs": "gcsfs", "az": "adlfs", "abfs": "adlfs"}
_KINDS: dict[str, Callable[[str], StoragePath]] = {
    "s3fs": S3Path,
    "gcsfs": GcsPath,
    "adlfs": AzurePath,
}
_CREDENTIALS = re.compile(r"://[^/]*:.*@|\?")


def resolve(location: Location) -> StoragePath:
    """The place of a path or a URL. It is absolute, since workers have other working folders."""
    if isinstance(location, StoragePath):
        return location
    text = os.fspath(location) if isinstance(location, str | os.PathLike) else ""
    if not text or "\0" in text:
        raise StoreError(f"{location!r} is not the path of a store. Give one, such as out.zarr.")
    scheme, is_url, rest = text.partition("://")
    if is_url and scheme.lower() != "file":
        return _remote(scheme.lower(), rest)
    try:
        if is_url:
            url = urlsplit(text)
            if url.netloc not in ("", "localhost"):
                raise ValueError("a file:// URL cannot name another host")
            text = url2pathname(url.path)
        return LocalPath(str(expand(text).resolve()))
    except (ValueError, RuntimeError, OSError) as error:
        raise StoreError(
            f"cannot use {text} as a store: {error}. "
            "Give a path on a file system that the workers share."
        ) from None


def _remote(scheme: str, rest: str) -> StoragePath:
    import fsspec

    if _CREDENTIALS.search(f"://{rest}"):  # So the URL is not repeated.
        raise StoreError(
            f"the store's {scheme}:// URL holds a password or a query. Remove it, and give "
            "credentials in the environment, such as AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY."
        )
    url = f"{scheme}://{rest.rstrip('/')}"
    if scheme not in _PACKAGES:
        known = ", ".join(f"{each}://" for each in _PACKAGES)
        raise StoreError(f"cannot use {url}: {scheme}:// is not supported. Use a path, or {known}.")
    if {"", ".", ".."} & {*rest.rstrip("/").split("/")}:
        raise StoreError(f"cannot use {url} as a store. Write {scheme}://BUCKET/NAME.zarr.")
    try:
        fsspec.get_filesystem_class(scheme)
    except ImportError:
        package = "'fieldmill[s3]'" if scheme == "s3" else _PACKAGES[scheme]
        raise StoreError(f"{url} needs {_PACKAGES[scheme]}: pip install {package}.") from None
    return _KINDS[_PACKAGES[scheme]](url)
