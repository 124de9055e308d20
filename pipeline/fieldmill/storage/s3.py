"""S3 and its like, through s3fs. An object's version is its ETag."""

import contextlib
from functools import partial
from typing import Any

from fieldmill.storage import retrying
from fieldmill.storage.remote import ABSENT, ANY, Page, RemotePath, byte_range

_PART_BYTES = 2**28  # One put takes 5 GiB at most.


class S3Path(RemotePath):
    async def _get(
        self, fs: Any, start: int | None = None, stop: int | None = None
    ) -> tuple[bytes, str]:
        # s3fs's own `cat_file` asks for the size first.
        part = {"Range": wanted} if (wanted := byte_range(start, stop)) else {}
        reply = await self._call(fs, "get_object", Key=self._key, **part)
        try:
            return await reply["Body"].read(), reply["ETag"]
        finally:
            reply["Body"].close()

    async def _version(self, fs: Any) -> str:
        return str((await self._call(fs, "head_object", Key=self._key))["ETag"])

    async def _put(self, fs: Any, data: bytes, version: str) -> bool:
        conditions: list[dict[str, str]] = [{}] if version == ANY else [{"IfNoneMatch": "*"}]
        if version not in (ABSENT, ANY):  # Ceph and DigitalOcean Spaces compare without quotes.
            conditions = [{"IfMatch": tag} for tag in dict.fromkeys([version, version.strip('"')])]
        for condition in conditions:
            try:
                await self._upload(fs, data, condition)
            except OSError as error:
                gone = "IfMatch" in condition and isinstance(error, FileNotFoundError)
                if retrying.status(error) != 412 and not gone:
                    raise
            else:
                return True
        return False

    async def _upload(self, fs: Any, data: bytes, condition: dict[str, str]) -> None:
        if len(data) <= _PART_BYTES:
            await self._call(fs, "put_object", Key=self._key, Body=data, **condition)
            return
        begun = await self._call(fs, "create_multipart_upload", Key=self._key)
        call = partial(self._call, fs, Key=self._key, UploadId=begun["UploadId"])
        try:
            parts = []
            for number, start in enumerate(range(0, len(data), _PART_BYTES), start=1):
                body = data[start : start + _PART_BYTES]
                sent = await call("upload_part", PartNumber=number, Body=body)
                parts.append({"PartNumber": number, "ETag": sent["ETag"]})
            await call("complete_multipart_upload", MultipartUpload={"Parts": parts}, **condition)
        except Exception:
            with contextlib.suppress(Exception):
                await call("abort_multipart_upload")
            raise

    async def _page(self, fs: Any, prefix: str, delimiter: str | None, token: str | None) -> Page:
        options = {"Delimiter": delimiter, "ContinuationToken": token}
        given = {name: value for name, value in options.items() if value}
        page = await self._call(fs, "list_objects_v2", Prefix=prefix, **given)
        entries = [(each["Key"], each["Size"]) for each in page.get("Contents", ())]
        entries += [(each["Prefix"], 0) for each in page.get("CommonPrefixes", ())]
        return entries, page["NextContinuationToken"] if page.get("IsTruncated") else None

    async def _remove(self, fs: Any, keys: list[str]) -> None:
        objects = {"Objects": [{"Key": key} for key in keys], "Quiet": True}
        for failed in (await self._call(fs, "delete_objects", Delete=objects)).get("Errors", ()):
            raise OSError(f"cannot delete {failed['Key']}: {failed['Code']}")

    async def _call(self, fs: Any, method: str, **arguments: Any) -> Any:
        return await fs._call_s3(method, Bucket=self._bucket, **arguments)

    def _filesystem(self) -> Any:
        import fsspec

        # Few quick attempts, so that a wrong endpoint is soon reported. `_ask` makes the rest.
        options = fsspec.config.conf.get("s3", {}).get("config_kwargs", {})
        options = {"retries": {"mode": "standard", "total_max_attempts": 2}} | options
        return fsspec.filesystem("s3", use_listings_cache=False, config_kwargs=options)
