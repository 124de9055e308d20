"""Azure Blob Storage, through the client that adlfs sets up. An object's version is its ETag."""

import asyncio
from typing import Any

from fieldmill.storage import retrying
from fieldmill.storage.remote import ABSENT, ANY, Page, RemotePath

_ONCE = {"retry_total": 0}  # The library would pause for a minute. `_ask` makes the attempts.
_CONFLICTS = ("BlobAlreadyExists", "ConditionNotMet", "BlobNotFound")


class AzurePath(RemotePath):
    async def _get(
        self, fs: Any, start: int | None = None, stop: int | None = None
    ) -> tuple[bytes, str]:
        blob = self._container(fs).get_blob_client(self._key)
        if start is not None and start < 0:  # The service has no range from the end.
            start = max((await blob.get_blob_properties(**_ONCE)).size + start, 0)
        part = {"offset": start or 0, "length": stop - (start or 0)} if stop else {"offset": start}
        stream = await blob.download_blob(**part, **_ONCE)
        return await stream.readall(), stream.properties.etag

    async def _version(self, fs: Any) -> str:
        blob = self._container(fs).get_blob_client(self._key)
        found = await blob.get_blob_properties(**_ONCE)
        return ABSENT if _is_folder(found) else str(found.etag)

    async def _put(self, fs: Any, data: bytes, version: str) -> bool:
        from azure.core import MatchConditions

        condition: dict[str, Any] = {"overwrite": version != ABSENT}
        if version not in (ABSENT, ANY):
            condition |= {"etag": version, "match_condition": MatchConditions.IfNotModified}
        try:
            await self._container(fs).upload_blob(self._key, data, **condition, **_ONCE)
        except Exception as error:
            if getattr(error, "error_code", None) not in _CONFLICTS:
                raise
            return False
        return True

    async def _page(self, fs: Any, prefix: str, delimiter: str | None, token: str | None) -> Page:
        container, options = self._container(fs), {"include": ["metadata"], **_ONCE}
        listing = container.walk_blobs if delimiter else container.list_blobs
        pages = listing(prefix or None, **options).by_page(token)
        entries = [
            (f"{each.name}/", 0) if _is_folder(each) else (each.name, each.get("size") or 0)
            async for each in await anext(pages)
        ]
        return entries, pages.continuation_token

    async def _remove(self, fs: Any, keys: list[str]) -> None:
        deletions = (self._container(fs).delete_blob(key, **_ONCE) for key in keys)
        for outcome in await asyncio.gather(*deletions, return_exceptions=True):
            if isinstance(outcome, BaseException) and retrying.status(outcome) != 404:
                raise outcome

    def _container(self, fs: Any) -> Any:
        return fs.service_client.get_container_client(self._bucket.partition("@")[0])


def _is_folder(blob: Any) -> bool:
    """An account with a hierarchical namespace lists its folders as blobs."""
    marks = {key.lower(): value for key, value in (blob.get("metadata") or {}).items()}
    return "true" in (marks.get("hdi_isfolder"), marks.get("is_directory"))
