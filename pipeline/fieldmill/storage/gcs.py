"""Google Cloud Storage's JSON API, through gcsfs. An object's version is its generation."""

import asyncio
import json
import uuid
from typing import Any
from urllib.parse import quote

from fieldmill.storage.remote import ABSENT, ANY, Page, RemotePath, byte_range


class GcsPath(RemotePath):
    async def _get(
        self, fs: Any, start: int | None = None, stop: int | None = None
    ) -> tuple[bytes, str]:
        part = {"Range": wanted} if (wanted := byte_range(start, stop)) else {}
        url = self._url(fs, "download/", self._key)
        headers, data = await fs._call("GET", url, alt="media", headers=part)
        return data, headers["X-Goog-Generation"]

    async def _version(self, fs: Any) -> str:
        _, text = await fs._call("GET", self._url(fs, "", self._key))
        return str(json.loads(text)["generation"])

    async def _put(self, fs: Any, data: bytes, version: str) -> bool:
        generation = "0" if version == ABSENT else version
        options = {} if version == ANY else {"ifGenerationMatch": generation}
        boundary = uuid.uuid4().hex
        begin = f"--{boundary}\r\nContent-Type: application/"
        head = (
            f"{begin}json\r\n\r\n{json.dumps({'name': self._key})}\r\n{begin}octet-stream\r\n\r\n"
        )
        body = b"".join([head.encode(), data, f"\r\n--{boundary}--".encode()])
        headers = {"Content-Type": f"multipart/related; boundary={boundary}"}
        options |= {"uploadType": "multipart"}
        try:
            await fs._call("POST", self._url(fs, "upload/"), data=body, headers=headers, **options)
        except FileExistsError:  # As gcsfs words a failed condition.
            return False
        return True

    async def _page(self, fs: Any, prefix: str, delimiter: str | None, token: str | None) -> Page:
        options = {"prefix": prefix, "delimiter": delimiter, "pageToken": token}
        page = await fs._call("GET", self._url(fs, ""), json_out=True, **options)
        entries = [(each["name"], int(each.get("size", 0))) for each in page.get("items", ())]
        return entries + [(each, 0) for each in page.get("prefixes", ())], page.get("nextPageToken")

    async def _remove(self, fs: Any, keys: list[str]) -> None:
        deletions = (fs._call("DELETE", self._url(fs, "", key)) for key in keys)
        for outcome in await asyncio.gather(*deletions, return_exceptions=True):
            if isinstance(outcome, BaseException) and not isinstance(outcome, FileNotFoundError):
                raise outcome

    def _url(self, fs: Any, service: str, key: str | None = None) -> str:
        host = fs.base.removesuffix("/storage/v1/")
        objects = f"{host}/{service}storage/v1/b/{quote(self._bucket, safe='')}/o"
        return objects if key is None else f"{objects}/{quote(key, safe='')}"
