"""Windows' own Python and wheels, under Wine."""

import contextlib
import json
import os
import subprocess

import psutil
import pytest
import xarray as xr

import fieldmill
from servers import kill_family, prepared
from support import ROOT, config, wait_for

SPEC = config(size=30, chunks={"realization": 4})
HOLD = """
import pathlib, time
from fieldmill import storage
with storage.resolve("held.zarr").lock():
    pathlib.Path("holding").touch()
    time.sleep(300)
"""


@pytest.fixture(scope="module")
def wine():
    """How to begin a command of Windows' Python, and its environment."""
    testbed = prepared("windows")
    environment = os.environ | {
        "WINEPREFIX": str(testbed / "prefix"),
        "WINEDLLOVERRIDES": "ucrtbase=n,b;mscoree=;mshtml=",
        "WINEDEBUG": "-all",
        "PYTHONPATH": ";".join(f"Z:{ROOT / each}" for each in ("engine", "pipeline")),
        "NUMBA_CACHE_DIR": f"Z:{testbed / 'numba'}",
    }
    yield ["wine", testbed / "python/python.exe"], environment
    with contextlib.suppress(FileNotFoundError):  # It ends the processes of this prefix alone.
        subprocess.run(["wineserver", "--kill"], env=environment)


@pytest.fixture
def windows(wine, tmp_path):
    (tmp_path / "job.json").write_text(json.dumps(SPEC))

    def windows(*arguments, code=0):
        done = subprocess.run(
            [*wine[0], "-m", "fieldmill", *arguments],
            env=wine[1],
            cwd=tmp_path,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            timeout=400,
        )
        assert done.returncode == code, done.stdout.decode(errors="replace")
        return done.stdout.decode()

    return windows


def test_a_store_is_built_and_mended(windows, tmp_path):
    windows("run", "job.json", "--workers", "1")
    (tmp_path / "job.zarr/f/c/2/0/0").write_bytes(b"damaged")
    said = windows("verify", "job.zarr", "--repair")
    assert "made again: f/c/2/0/0" in said
    assert "σ" in said
    assert not list((tmp_path / "job.zarr").glob(".*"))
    xr.testing.assert_allclose(fieldmill.open(tmp_path / "job.zarr"), fieldmill.generate(SPEC))


def test_a_second_writer_is_refused(wine, windows, tmp_path):
    options = {"env": wine[1], "cwd": tmp_path, "stdin": subprocess.DEVNULL}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}  # Wine takes no files.
    holder = psutil.Popen([*map(str, wine[0]), "-c", HOLD], **options, **pipes)
    try:
        wait_for((tmp_path / "holding").exists, "the first writer")
        said = windows("run", "job.json", "--store", "held.zarr", code=2)
    finally:
        kill_family(holder)
    assert "being written by another run" in said


def test_a_name_that_no_folder_can_have_is_refused(windows, tmp_path):
    (tmp_path / "job.json").write_text(json.dumps(SPEC | {"fields": {"aux": SPEC["fields"]["f"]}}))
    assert "fields.aux: Windows cannot" in windows("run", "job.json", code=2)
    assert not (tmp_path / "job.zarr").exists()
