"""Stores in S3."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr

import fieldmill
from fieldmill import StoreError, storage
from fieldmill.store import state, writing
from servers import hanging_up
from support import command, config, contents, job_of

SHARDED = {"chunks": {"realization": 4, "x": 4}, "shards": {"realization": 8}}


def test_a_store_in_a_bucket_is_the_same_as_one_in_a_folder(run, s3, seaweed, tmp_path):
    run(config(seed=1, size=30), s3)
    run(config(size=5, **SHARDED), s3, overwrite=True)
    opened = run(config(size=19, **SHARDED), s3)
    expected = run(config(size=19, **SHARDED), tmp_path)
    assert contents(s3) == contents(tmp_path)
    xr.testing.assert_identical(opened, expected)
    np.testing.assert_array_equal(xr.open_zarr(s3).f[:, 3, 5], expected.f[:, 3, 5])

    report = command("status", s3, "--json").stdout
    assert json.loads(report)["done"] == 19
    written = report + str((storage.resolve(s3) / "zarr.json").read())
    assert seaweed.KEY not in written
    assert seaweed.SECRET not in written


@pytest.mark.parametrize("service", ["azure", "gcs"])
def test_a_store_in_azure_or_google_is_built_extended_and_mended(run, request, service, tmp_path):
    url = request.getfixturevalue(service)
    run(config(seed=1, size=30), url)
    run(config(size=5, **SHARDED), url, overwrite=True)
    expected = run(config(size=19, **SHARDED), tmp_path)
    xr.testing.assert_identical(run(config(size=19, **SHARDED), url), expected)
    (storage.resolve(url) / "f/c/1/0/0").write(b"damaged")
    assert command("verify", url, "--repair").returncode == 0
    assert contents(url) == contents(tmp_path)


def test_a_late_chunk_of_a_replaced_run_is_not_taken_up_by_a_resumed_one(run, s3, tmp_path):
    old, new = (config(seed=seed, chunks={"realization": 4}) for seed in (0, 1))
    place = storage.resolve(s3)
    writing.prepare(place, job_of(old), None)
    writing.prepare(place, job_of(new), state.inspect(place), overwrite=True)  # And then killed.
    run(old, tmp_path / "old")
    (place / "f/c/1/0/0").write((tmp_path / "old/f/c/1/0/0").read_bytes())
    run(new, s3)
    run(new, tmp_path / "new")
    assert contents(s3) == contents(tmp_path / "new")


@pytest.mark.parametrize("key", ["out", "out/thesis.tex"])
def test_other_objects_are_never_touched(run, s3, key):
    (storage.resolve(s3) / key).write(b"years of work")
    before = contents(s3)
    with pytest.raises(StoreError, match="not a fieldmill store"):
        run(config(), f"{s3}/out", overwrite=True)
    assert contents(s3) == before


def test_a_missing_bucket_or_store_is_named(run, s3):
    with pytest.raises(StoreError, match=r"s3://absent/out.*bucket"):
        run(config(), "s3://absent/out")
    with pytest.raises(StoreError, match="no store at s3://"):
        fieldmill.open(s3)


def test_wrong_credentials_are_reported_and_not_repeated(s3):
    result = command("status", s3, env=os.environ | {"AWS_SECRET_ACCESS_KEY": "wrong-secret"})
    assert result.returncode == 2
    assert "credentials" in result.stderr
    assert "wrong-secret" not in result.stderr


WRITES = """
import asyncio, gc, sys
from concurrent.futures import ThreadPoolExecutor, wait
import fsspec.asyn
from fieldmill import storage

place, pool = storage.resolve(sys.argv[1]), ThreadPoolExecutor(30)
writes = [pool.submit((place / str(i)).write, b"values") for i in range(30)]
assert all(isinstance(each.exception(), OSError) for each in wait(writes).done)

async def fail():
    raise ConnectionError("of the user's own")

async def forget():
    await asyncio.wait([asyncio.create_task(fail())])

fsspec.asyn.sync(fsspec.asyn.get_loop(), forget)
gc.collect()
"""


def test_dropped_connections_print_no_traceback_and_other_errors_still_do(s3):
    with hanging_up() as url:
        arguments, env = [sys.executable, "-c", WRITES, s3], os.environ | {"AWS_ENDPOINT_URL": url}
        done = subprocess.run(arguments, env=env, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr
    assert "of the user's own" in done.stderr
    assert done.stderr.count("Traceback") == 1, done.stderr
