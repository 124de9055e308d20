"""What S3 servers do that SeaweedFS does not, from a small server that can be told to misbehave."""

import hashlib
import os
import re
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from fieldmill import StoreError, storage
from servers import LOOPBACK

s3fs = pytest.importorskip("s3fs")


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def answer(self):
        server, key = self.server, self.path.partition("?")[0]
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        server.requests.append(self.command)
        held = server.objects.get(key)
        tag = None if held is None else hashlib.md5(held).hexdigest()
        if "expired-key" in self.headers["Authorization"]:
            return self.fail(400, "ExpiredToken")
        if server.outages:
            return self.fail(server.outages.pop(), "Unavailable")
        if self.command == "POST":
            for name in re.findall("<Key>(.*?)</Key>", body.decode()):
                server.objects.pop(f"{key}/{name}", None)
            return self.reply(200, b"<DeleteResult/>")
        if self.command != "PUT":
            return self.fail(404, "NoSuchKey") if held is None else self.reply(200, held, tag)
        given = {name: self.headers[name] for name in server.conditions if name in self.headers}
        wanted = server.spelling.format(tag)
        if (tag and "If-None-Match" in given) or given.get("If-Match", wanted) != wanted:
            return self.fail(412, "PreconditionFailed")
        server.objects[key] = body
        return self.reply(200, b"")

    do_GET = do_HEAD = do_PUT = do_POST = answer

    def fail(self, status, code):
        self.reply(status, f"<Error><Code>{code}</Code><Message>{code}</Message></Error>".encode())

    def reply(self, status, body, tag=None):
        self.send_response(status)
        self.send_header("Content-Length", str(len(body)))
        self.send_header("ETag", f'"{tag}"')
        self.end_headers()
        self.wfile.write(b"" if self.command == "HEAD" else body)

    def log_message(self, *_):
        pass


@pytest.fixture
def server(monkeypatch):
    with ThreadingHTTPServer((LOOPBACK, 0), Handler) as made:
        made.objects, made.requests, made.outages = {}, [], []
        made.conditions, made.spelling = ("If-Match", "If-None-Match"), '"{}"'
        settings = {
            "AWS_ENDPOINT_URL": f"http://{LOOPBACK}:{made.server_address[1]}",
            "AWS_ACCESS_KEY_ID": "dummy-key",
            "AWS_SECRET_ACCESS_KEY": "dummy-secret",
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_EC2_METADATA_DISABLED": "true",
            "AWS_CONFIG_FILE": os.devnull,
            "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        }
        for name, value in settings.items():
            monkeypatch.setenv(name, value)
        threading.Thread(target=made.serve_forever, args=(0.01,)).start()
        s3fs.S3FileSystem.clear_instance_cache()
        try:
            yield made
        finally:
            s3fs.S3FileSystem.clear_instance_cache()
            made.shutdown()


PLACE = storage.resolve("s3://bucket/store")


def test_a_server_may_compare_etags_without_their_quotes(server):
    server.spelling = "{}"
    with PLACE.lock() as place:
        for data in (b"1", b"2"):
            (place / "file").write(data)
        assert (place / "file").swap(b"2", b"3")
    assert server.objects == {"/bucket/store/file": b"3"}


@pytest.mark.parametrize("honoured", [(), ("If-Match",), ("If-None-Match",)])
def test_conditions_that_are_dropped_are_found_out_before_anything_is_written(server, honoured):
    server.conditions = honoured
    with pytest.raises(StoreError, match="does not honour conditional writes"), PLACE.lock():
        pass
    assert not server.objects


def test_a_read_is_one_request(server):
    server.objects["/bucket/store/file"] = b"data"
    assert (PLACE / "file").read() == b"data"
    assert server.requests == ["GET"]


def test_a_passing_failure_is_outlasted_outside_a_run(server):
    server.objects["/bucket/store/file"], server.outages = b"data", [503, 500, 503]
    assert (PLACE / "file").read() == b"data"


def test_credentials_that_have_expired_are_looked_up_again(server, monkeypatch):
    server.objects["/bucket/store/file"] = b"data"
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", "expired-key")
    with pytest.raises(OSError, match="ExpiredToken"):
        (PLACE / "file").read()
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", "renewed-key")
    assert (PLACE / "file").read() == b"data"
