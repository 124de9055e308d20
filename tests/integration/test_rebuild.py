"""The `rebuild` command as real processes, on a file system and on S3."""

import json
import signal
import subprocess
import sys
import time

import fsspec
import numpy as np
import psutil
import pytest
import xarray as xr
from prometheus_client.parser import text_string_to_metric_families

import fieldmill
from fieldmill import storage
from fieldmill.storage import lease
from servers import kill_family
from support import FIELDMILL, command, config, sample, wait_for

# The command, with the named function made to kill the process before or after its nth call.
DOOMED = """
import itertools, os, pkgutil, signal, sys
from fieldmill.cli import main

owner, name, when, nth = (sys.argv.pop(1) for _ in range(4))
owner, calls = pkgutil.resolve_name(owner), itertools.count(1)
original = getattr(owner, name)

def fatal(*arguments, **options):
    if next(calls) != int(nth):
        return original(*arguments, **options)
    if when == "after":
        original(*arguments, **options)
    os.kill(os.getpid(), signal.SIGKILL)

setattr(owner, name, fatal)
main()
"""


class Site:
    def __init__(self, folder, root, client):
        self.folder, self.root, self.client = folder, str(root), client
        self.catalog = folder / "catalog.json"
        self.flags = ["--scheduler", client.scheduler.address]

    def define(self, names="a", keep=1, **options):
        (self.folder / "config.json").write_text(json.dumps(config(**options)))
        datasets = {name: {"config": "config.json"} for name in names}
        tables = {"store": self.root, "keep": keep, "grace_hours": 0, "datasets": datasets}
        self.catalog.write_text(json.dumps(tables))

    def rebuild(self):
        done = fieldmill.rebuild(self.catalog, client=self.client, progress=False)
        assert done.passed, done
        return done.datasets["a"]

    def start(self, *flags):
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        return psutil.Popen([*FIELDMILL, "rebuild", self.catalog, *flags], **pipes)

    def values(self, name="a"):
        return fieldmill.open(f"{self.root}/{name}").f.compute(scheduler="synchronous").values

    def stores(self, name="a"):
        return storage.resolve(f"{self.root}/{name}/versions").children()


@pytest.fixture(params=["folder", "s3"])
def site(request, tmp_path, client):
    root = request.getfixturevalue("s3") if request.param == "s3" else tmp_path / "published"
    return Site(tmp_path, root, client)


def only(kind):
    return pytest.mark.parametrize("site", [kind], indirect=True)


def expected(**options):
    return sample(config(**options))["f"]


@only("s3")
def test_a_night_with_work_a_night_without_and_a_rollback(site, seaweed):
    site.define(keep=2)
    first = site.rebuild()
    site.define(keep=2, seed=1)
    tables = json.loads(site.catalog.read_text())
    tables["datasets"]["lost"] = {"config": "lost.toml"}
    site.catalog.write_text(json.dumps(tables))
    metrics, began = site.folder / "fieldmill.prom", time.time()
    night = command("rebuild", site.catalog, "--json", "--metrics", metrics, "--workers", 1)
    assert night.returncode == 1, night.stderr
    assert seaweed.SECRET not in night.stdout + night.stderr
    a, lost = json.loads(night.stdout)["datasets"]
    assert (a["status"], a["seed"], lost["status"]) == ("published", 1, "failed")
    assert "lost.toml: cannot be read" in lost["reason"]

    gauges = {
        (each.name.removeprefix("fieldmill_"), *each.labels.values()): each.value
        for family in text_string_to_metric_families(metrics.read_text())
        for each in family.samples
    }
    published = gauges["dataset_published_timestamp_seconds", "a"]
    assert began < published < gauges["rebuild_timestamp_seconds",] < time.time()
    assert (gauges["dataset_success", "a"], gauges["dataset_success", "lost"]) == (1, 0)
    assert (gauges["rebuild_success",], gauges["dataset_versions", "a"]) == (0, 2)

    with fsspec.open(f"{a['store']}/current.json") as file:  # As the manual has it.
        plain = xr.open_zarr(f"{a['store']}/{json.load(file)['store']}")
    assert np.array_equal(plain.f, expected(seed=1))

    timed = [sys.executable, "-X", "importtime", "-m", "fieldmill", "rebuild", site.catalog]
    idle = subprocess.run([*timed, "--only", "a"], capture_output=True, text=True, timeout=120)
    assert idle.stdout.split() == ["a", "current", a["version"], "1", "current."]
    assert "fieldmill.store.state" in idle.stderr
    assert "fieldmill.execution.runner" not in idle.stderr

    assert command("rebuild", site.catalog, "--rollback", "a").returncode == 0
    assert first.version in command("status", a["store"]).stdout
    assert np.array_equal(site.values(), expected())


def test_overlapping_rebuilds_publish_once_while_a_reader_sees_whole_versions(site):
    site.define("abc", keep=2)
    site.rebuild()
    site.define("abc", keep=2, seed=1)
    versions, seen = [expected(), expected(seed=1)], []
    rivals = [site.start("--json", *site.flags) for _ in range(2)]
    try:
        while not seen or any(each.poll() is None for each in rivals):
            values = site.values()
            seen.append([np.array_equal(values, each) for each in versions].index(True))
            time.sleep(0.05)
        reports = [json.loads(each.communicate()[0])["datasets"] for each in rivals]
    finally:
        for each in rivals:
            kill_family(each)
    assert seen == sorted(seen)
    assert {*seen} == {0, 1}
    for name, *outcomes in zip("abc", *reports, strict=True):
        loser, winner = sorted(each["status"] for each in outcomes)
        assert (loser in ("busy", "current"), winner) == (True, "published"), outcomes
        assert len(site.stores(name)) == 2
        assert np.array_equal(site.values(name), versions[1])


POINTER = "fieldmill.store.pointer:Pointer"
MOMENTS = {
    "with the version only noted": ("fieldmill.store.writing", "prepare", "before", 1),
    "with its chunks written": ("fieldmill.store.writing", "finish", "before", 1),
    "with it verified": (POINTER, "write", "before", 2),
    "with the pointer switched": (POINTER, "write", "after", 2),
    "with the old version deleted": ("fieldmill.catalog.versions", "delete", "after", 1),
}


@pytest.mark.parametrize(
    ("site", "moment"),
    [*(("folder", moment) for moment in MOMENTS), ("s3", "with its chunks written")],
    indirect=["site"],
)
def test_a_killed_rebuild_leaves_a_whole_version_and_the_next_finishes(site, moment, monkeypatch):
    monkeypatch.setattr(lease, "EXPIRY_SECONDS", 1)
    site.define()
    site.rebuild()
    site.define(seed=1)
    doomed = [sys.executable, "-c", DOOMED, *map(str, MOMENTS[moment])]
    killed = subprocess.run([*doomed, "rebuild", site.catalog, *site.flags], timeout=120)
    assert killed.returncode == -signal.SIGKILL
    switched = [*MOMENTS].index(moment) >= 3
    assert np.array_equal(site.values(), expected(seed=int(switched)))

    outcome = site.rebuild()
    assert outcome.status == "current" if switched else outcome.reason.endswith("(resumed)")
    assert np.array_equal(site.values(), expected(seed=1))
    assert site.stores() == [f"{outcome.version}.zarr"]


@only("folder")
def test_sigterm_stops_a_rebuild_and_its_workers(site):
    site.define()
    site.rebuild()
    site.define(size=10**7)
    process = site.start("--workers", "1")
    try:
        chunks = site.folder / "published/a/versions"
        wait_for(lambda: len([*chunks.glob("*/f/c/0")]) == 2, "the first chunk")
        family = process.children(recursive=True)
        process.terminate()
        said = process.communicate(timeout=60)[1]
    finally:
        kill_family(process)
    assert (process.returncode, "to resume" in said, "Traceback" in said) == (130, True, False)
    wait_for(lambda: not any(map(_runs, family)), "the workers to end")
    assert np.array_equal(site.values(), expected())


def _runs(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
