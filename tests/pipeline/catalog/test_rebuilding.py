"""Rebuilds on a file system, with the clock in the test's hands."""

import json
import shutil
import signal
from contextlib import nullcontext
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
import xarray as xr

import fieldmill
from fieldmill import ConfigError, StoreError, storage
from fieldmill.catalog import entries, publishing, rebuilding
from fieldmill.cli import app
from fieldmill.execution import cluster, runner
from fieldmill.storage.base import Lease
from fieldmill.store import state, writing
from fieldmill.store.pointer import Pointer
from fieldmill_engine.assembly.simulation import Realizer
from support import config, contents, sample, stamps


class Site:
    """A catalog with the dataset `a`, its config and a clock."""

    def __init__(self, folder, client):
        self.folder, self.client, self.a = folder, client, folder / "out/a"
        self.time = datetime(2026, 12, 21, 1, tzinfo=UTC)
        self.catalog = {"store": str(folder / "out"), "datasets": {}}
        self.define()

    def define(self, name="a", spec=None, **options):
        path = self.folder / f"{name}.json"
        path.write_text(json.dumps(spec or config(**options)))
        self.catalog["datasets"].setdefault(name, {"config": str(path)})

    def rebuild(self, **options):
        self.time += timedelta(seconds=1)
        return fieldmill.rebuild(self.catalog, client=self.client, progress=False, **options)

    def update(self, **options):
        """Rebuild `a`, with another config if any of it is given."""
        if options:
            self.define(**options)
        return self.rebuild().datasets["a"]

    def roll_back(self, version=None, dry_run=False):
        return rebuilding.roll_back(entries.read(self.catalog), version, dry_run).datasets["a"]

    def serves(self, **options):
        return np.array_equal(fieldmill.open(self.a).f, sample(config(**options))["f"])

    def stores(self):
        return sorted(path.stem for path in self.a.glob("versions/*"))

    def store(self, outcome):
        return self.a / f"versions/{outcome.version}.zarr"


@pytest.fixture
def site(tmp_path, client, monkeypatch):
    site = Site(tmp_path, client)
    monkeypatch.setattr(publishing, "now", lambda: site.time)
    return site


def fail(*_, **__):
    raise OSError("No space left on device")


def test_a_dataset_is_built_once_and_read_through_its_pointer(site, monkeypatch):
    first = site.update()
    assert (first.status, first.reason) == ("published", "the first version")
    assert site.serves()
    pointer = json.loads((site.a / "current.json").read_text())
    assert xr.open_zarr(site.a / pointer["store"]).identical(fieldmill.open(site.a))
    assert fieldmill.verify(site.a).passed
    mean = fieldmill.statistics(site.a, compute="moments").f_mean
    assert np.allclose(mean, fieldmill.open(site.a, group="stats").f_mean)

    before = stamps(site.folder / "out")
    monkeypatch.setattr(runner, "build", fail)
    again = site.update(field={"length": 3.0, "variance": 1, "model": "exponential"}, store="x")
    assert (again.status, again.version) == ("current", first.version)
    assert stamps(site.folder / "out") == before


def test_a_change_makes_a_new_version_and_leaves_the_old_to_its_readers(site):
    first = site.update()
    reader, before = fieldmill.open(site.a), stamps(site.store(first))
    assert site.update(seed=1).reason == "ensemble.seed was 0 and is 1"
    assert site.update(seed=1, size=12).reason == "ensemble.size was 10 and is 12"
    assert site.serves(seed=1, size=12)
    assert np.array_equal(reader.f, sample(config())["f"])

    back = site.update(seed=0)
    assert (back.status, back.version) == ("published", first.version)
    assert stamps(site.store(first)) == before


def test_an_input_file_counts_by_its_numbers(site):
    spec = config({"model": "gaussian", "length": 3}) | {"grid": {"points": "points.csv"}}
    statuses = []
    for text in ("x,y\n0,0\n1,2\n", "x,y\r\n0.0,0.0\r\n1.0,2.0\r\n", "x,y\n0,0\n1,3\n"):
        (site.folder / "points.csv").write_text(text)
        outcome = site.update(spec=spec)
        statuses.append(outcome.status)
    assert statuses == ["published", "current", "published"], outcome.reason
    assert outcome.reason == "grid.points has new content"


def test_a_sweep_shares_one_cluster_and_a_new_value_builds_one_member(site, monkeypatch):
    started = []
    monkeypatch.setattr(cluster, "started", lambda t: started.append(t) or nullcontext(site.client))
    for lengths, statuses in ([2, 4], "published published"), ([4, 5], "current published"):
        site.catalog["datasets"]["a"]["sweep"] = {"fields.f.length": lengths}
        done = fieldmill.rebuild(site.catalog, workers=1, progress=False)
        assert [each.status for each in done.datasets.values()] == statuses.split()
    assert fieldmill.rebuild(site.catalog, workers=1, progress=False)
    assert len(started) == 2
    expected = sample(config({"model": "exponential", "length": 2}))["f"]
    assert np.array_equal(fieldmill.open(site.a / "length=2").f, expected)
    with pytest.raises(StoreError, match=r"Name one, as in .*a/length=2"):
        fieldmill.open(site.a)


def test_configs_in_two_folders_each_get_the_module_beside_them(site):
    powers = {"rough": 1, "smooth": 2}
    for name, power in powers.items():
        folder = site.folder / name
        folder.mkdir()
        (folder / "own.py").write_text(f"import numpy\ndef r(h): return numpy.exp(-h**{power})")
        (folder / "c.json").write_text(json.dumps(config({"model": "own:r", "length": 2})))
    site.catalog["datasets"] = {n: {"config": site.folder / n / "c.json"} for n in powers}
    assert site.rebuild()
    for name, power in powers.items():
        expected = sample(config({"model": lambda h, p=power: np.exp(-(h**p)), "length": 2}))
        assert np.allclose(fieldmill.open(site.folder / "out" / name).f, expected["f"], atol=1e-5)


def test_a_new_noise_version_is_a_change(site, monkeypatch):
    site.update()
    monkeypatch.setattr(state, "NOISE_VERSION", 2)
    outcome = site.rebuild(dry_run=True).datasets["a"]
    assert (outcome.status, outcome.reason) == ("stale", "noise_version was 1 and is 2")


def test_a_seed_policy_gives_one_recorded_seed_to_each_period(site):
    site.catalog["seed"] = "weekly"
    monday = site.update().to_dict()
    site.time += timedelta(days=6)
    assert site.update().status == "current"
    site.time += timedelta(days=1)
    next_monday = site.update().to_dict()
    assert (next_monday["reason"], monday["period"]) == ("a fresh seed for 2026-W53", "2026-W52")
    assert next_monday["seed"] != monday["seed"]
    assert site.serves(seed=next_monday["seed"])


def test_a_failure_keeps_the_old_version_lets_others_go_on_and_resumes(site, monkeypatch):
    first = site.update()
    site.define(seed=1)
    site.define("broken", field={"model": "gausian"})
    site.define("b")
    original = writing.finish
    with monkeypatch.context() as patch:
        patch.setattr(
            writing, "finish", lambda p, *a: (fail if "/a/" in str(p) else original)(p, *a)
        )
        done = site.rebuild()
    assert [each.status for each in done.datasets.values()] == ["failed", "failed", "published"]
    assert not done
    assert "No space left" in done.datasets["a"].reason
    assert "broken.json: fields.f.model" in done.datasets["broken"].reason
    assert done.datasets["a"].version == first.version
    assert site.serves()

    [chunks] = [path for path in site.a.glob("versions/*/f/c") if first.version not in str(path)]
    before = stamps(chunks)
    assert site.rebuild(only="a").datasets["a"].reason.endswith("(resumed)")
    assert site.serves(seed=1)
    assert stamps(chunks) == before != {}


def test_a_wrong_field_is_not_published(site, monkeypatch):
    site.update()
    original = Realizer.realize
    with monkeypatch.context() as patch:
        patch.setattr(Realizer, "realize", lambda *a: {n: 2 * v for n, v in original(*a).items()})
        outcome = site.update(seed=1, size=100)
    assert outcome.status == "failed"
    assert "failed verification" in outcome.reason
    assert site.serves()
    wrong = set(site.stores()) - {outcome.version}
    assert set(site.update(seed=0).pruned) == wrong != set()


def test_an_unpublished_dataset_cannot_be_opened(site, monkeypatch):
    monkeypatch.setattr(writing, "finish", fail)
    site.update()
    with pytest.raises(StoreError, match="no published version yet"):
        fieldmill.open(site.a)


def test_a_version_that_has_lost_files_is_replaced(site):
    first = site.update()
    shutil.rmtree(site.store(first) / "f/c")
    assert site.update().reason == f"{first.version} has lost files"
    assert site.serves()


def test_old_versions_go_after_their_grace_and_a_dry_run_foretells_it(site):
    site.catalog |= {"keep": 2, "grace_hours": 1}
    assert site.rebuild(dry_run=True).datasets["a"].status == "stale"
    assert not (site.folder / "out").exists()
    names = [site.update(seed=seed).version for seed in range(3)]
    assert site.stores() == names

    site.time += timedelta(hours=1)
    site.catalog["keep"] = 1
    site.define(seed=3)
    before = stamps(site.folder)
    assert site.rebuild(dry_run=True).datasets["a"].pruned == names[:2]
    assert stamps(site.folder) == before
    last = site.update()
    assert (last.pruned, site.stores()) == (names[:2], [names[2], last.version])
    site.time += timedelta(hours=1)
    assert (site.update().status, site.stores()) == ("current", [last.version])


def test_pruning_deletes_only_what_fieldmill_made(site, run):
    replaced, linked, _ = (site.store(site.update(seed=seed)) for seed in range(3))
    shutil.copytree(replaced, site.a / "versions/20200101T000000Z-00000000.zarr")
    shutil.rmtree(replaced)
    run(config(seed=9), site.folder / "other")
    (site.folder / "other").rename(replaced)
    linked.symlink_to(linked.rename(site.folder / "archive"))
    (site.a / "versions/notes.txt").write_text("mine")
    before = contents(site.folder)

    site.catalog |= {"keep": 1, "grace_hours": 0}
    assert site.update().pruned == []
    after = contents(site.folder)
    assert after.pop("out/a/current.json") != before.pop("out/a/current.json")
    assert after == before


def test_a_deletion_that_was_cut_short_is_finished(site, monkeypatch):
    site.catalog |= {"keep": 1, "grace_hours": 0}
    first = site.update()
    kind = type(storage.resolve(site.a))
    original, doomed = kind.delete, str(site.store(first) / "stats")
    with monkeypatch.context() as patch:
        patch.setattr(kind, "delete", lambda p: (fail if str(p) == doomed else original)(p))
        assert site.update(seed=1).reason.startswith("published, but pruning failed")
    assert site.serves(seed=1)
    assert site.update().pruned == [first.version]
    assert len(site.stores()) == 1


def test_a_rollback_outlasts_the_next_rebuild_and_can_be_undone(site):
    first, second = site.update(), site.update(seed=1)
    assert site.roll_back(dry_run=True).version == second.version
    assert site.roll_back().version == first.version
    assert site.update().status == "held"
    assert site.serves(seed=0)
    with pytest.raises(StoreError, match="no version before"):
        site.roll_back()
    with pytest.raises(ConfigError, match=f"versions kept are: {first.version}"):
        site.roll_back("yesterday")

    site.roll_back(second.version)
    assert site.update().status == "current"
    chunk = site.store(first) / "f/c/0/0/0"
    chunk.write_bytes(chunk.read_bytes()[::-1])
    assert "failed verification" in site.roll_back().reason
    assert site.serves(seed=1)


def test_a_dataset_that_another_rebuild_holds_is_left_to_it(site):
    site.update()
    with storage.resolve(site.a).lock():
        assert site.update().status == "current"
        site.define(seed=1)
        site.define("b")
        done = site.rebuild()
    assert [each.status for each in done.datasets.values()] == ["busy", "published"]
    assert not done.passed


def test_a_rebuild_that_has_lost_its_lease_publishes_nothing(site, monkeypatch):
    site.update()
    original = runner.build

    def overtaken(*arguments, **options):
        original(*arguments, **options)
        place = storage.resolve(site.a)
        place.fence(rival := Lease(place, "rival"))
        place.release(rival)

    monkeypatch.setattr(runner, "build", overtaken)
    assert "lost its lease" in site.update(seed=1).reason
    assert site.serves(seed=0)


def test_a_slow_rebuild_does_not_bring_back_yesterday(site, monkeypatch):
    site.define("b")
    site.catalog["seed"], original, today = "daily", runner.build, []

    def overtaken(*arguments, **options):
        monkeypatch.setattr(runner, "build", original)
        site.time += timedelta(days=1)
        today.append(site.rebuild(only="b").datasets["b"].version)
        original(*arguments, **options)

    monkeypatch.setattr(runner, "build", overtaken)
    slow = site.rebuild().datasets["b"]
    assert (slow.status, [slow.version]) == ("current", today)


def test_a_writer_with_an_old_view_cannot_move_the_pointer(site):
    site.update()
    old = Pointer.read(storage.resolve(site.a))
    site.update(seed=1)
    with pytest.raises(fieldmill.RunError, match="another rebuild changed"):
        old.write(old.history.switch(old.history.current, site.time, site.time))
    assert site.serves(seed=1)


def test_run_leaves_a_published_version_alone(site, run):
    for place in (site.store(site.update()), site.a):
        with pytest.raises(StoreError, match="belongs to a catalog"):
            run(config(size=20), place, overwrite=True)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("current.json", '{"mine": 1}', "not fieldmill's"),
        ("current.json", '{"fieldmill_pointer": 1, "curr', "is damaged"),
        ("current.json", '{"fieldmill_pointer": 1, "current": "../.."}', "is damaged"),
        ("current.json", '{"fieldmill_pointer": 2}', "Upgrade fieldmill"),
        ("zarr.json", "{}", "is a store"),
    ],
)
def test_something_else_in_a_datasets_place_is_left_untouched(site, name, text, message):
    site.a.mkdir(parents=True)
    (site.a / name).write_text(text)
    before = stamps(site.folder)
    assert message in site.update().reason
    assert stamps(site.folder) == before


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--only b", "no dataset 'b'"),
        ("--to 1", "Add --rollback"),
        ("--rollback a", "no published version"),
        ("--rollback a --only a", "neither --only"),
        ("--metrics out.txt", r"named \*.prom"),
        ("--metrics nowhere/out.prom", "no folder"),
        ("--workers 0", "at least 1"),
        ("--scheduler somewhere", "not an address"),
    ],
)
def test_a_wrong_flag_is_refused_before_anything_is_written(site, monkeypatch, flags, message):
    monkeypatch.chdir(site.folder)
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    (site.folder / "catalog.json").write_text(json.dumps(site.catalog))
    with pytest.raises((ConfigError, StoreError), match=message):
        app(["rebuild", "catalog.json", *flags.split()], standalone_mode=False)
    assert not (site.folder / "out").exists()
