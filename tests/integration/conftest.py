"""Real servers on loopback, started and stopped by the tests."""

import json
import os
import shutil
import tempfile
import uuid
from pathlib import Path

import pytest

import fieldmill
from jobs import SPEC
from servers import Azurite, Dask, FakeGcs, Network, Seaweed, Slurm, certificates, small_disk
from support import contents


@pytest.fixture(scope="session")
def undisturbed(client, tmp_path_factory):
    """The files that the job makes when nothing goes wrong."""
    path = tmp_path_factory.mktemp("undisturbed")
    fieldmill.run(SPEC, path, client=client, progress=False)
    return contents(path)


@pytest.fixture
def job(tmp_path):
    (tmp_path / "job.json").write_text(json.dumps(SPEC))
    return tmp_path / "job.json"


@pytest.fixture
def job_store(tmp_path):
    return tmp_path / "job.zarr"


@pytest.fixture
def private_disk(tmp_path):
    with small_disk(tmp_path / "disk") as disk:
        yield disk


@pytest.fixture(scope="session")
def seaweed(tmp_path_factory):
    """An S3 server. The environment names it, with dummy keys, and nothing else of AWS."""
    server = Seaweed(tmp_path_factory.mktemp("seaweed"))
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith(("AWS_", "FSSPEC_"))]:
            patch.delenv(name)
        for name, value in server.environment.items():
            patch.setenv(name, value)
        try:
            server.start()
            yield server
        finally:
            server.stop()


@pytest.fixture
def s3(seaweed):
    """The URL of a prefix that holds nothing yet."""
    return f"s3://{seaweed.BUCKET}/{uuid.uuid4().hex}"


def emulated(kind, prefix, folder):
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith(prefix)]:
            patch.delenv(name)
        with kind(folder).running(patch) as bucket:
            yield bucket


@pytest.fixture(scope="session")
def azurite(tmp_path_factory):
    yield from emulated(Azurite, "AZURE_", tmp_path_factory.mktemp("azurite"))


@pytest.fixture(scope="session")
def fake_gcs(tmp_path_factory):
    yield from emulated(FakeGcs, "GOOGLE_", tmp_path_factory.mktemp("gcs"))


@pytest.fixture
def azure(azurite):
    return f"{azurite}/{uuid.uuid4().hex}"


@pytest.fixture
def gcs(fake_gcs):
    return f"{fake_gcs}/{uuid.uuid4().hex}"


@pytest.fixture(scope="session")
def s3_client(seaweed, client):
    """The workers of `client` live in this process, so they share its environment."""
    return client


@pytest.fixture
def dask(tmp_path_factory):
    """Starts a scheduler and workers on request."""
    processes = Dask(tmp_path_factory.mktemp("dask"))
    yield processes
    processes.stop()


@pytest.fixture
def network():
    made = Network()
    yield made
    made.close()


@pytest.fixture
def tls(tmp_path):
    return certificates(tmp_path / "tls")


@pytest.fixture
def dask_with_tls(tmp_path_factory, tls):
    processes = Dask(tmp_path_factory.mktemp("dask"), tls)
    yield processes
    processes.stop()


@pytest.fixture(scope="module")
def slurm():
    # The path of a socket must be shorter than pytest's folders may be.
    with tempfile.TemporaryDirectory() as folder, pytest.MonkeyPatch.context() as patch:
        node = Slurm(Path(folder))
        patch.setenv("SLURM_CONF", node.environment["SLURM_CONF"])
        try:
            node.start()
            yield node
        finally:
            node.stop()


@pytest.fixture(scope="module")
def browser():
    playwright = pytest.importorskip("playwright.sync_api")
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if not program:
        pytest.skip("Chromium is not installed")
    with playwright.sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=program)
        yield browser
        browser.close()
