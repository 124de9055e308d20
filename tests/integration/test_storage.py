"""One contract for every kind of place."""

import pickle
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from fieldmill import storage
from fieldmill.errors import Busy, LeaseLost
from fieldmill.storage import lease, local
from fieldmill.storage.base import LEASE


@pytest.fixture(params=["folder", "s3", "azure", "gcs"])
def place(request, tmp_path, monkeypatch):
    monkeypatch.setattr(lease, "RENEW_SECONDS", 0.1)
    if request.param == "folder":
        return storage.resolve(tmp_path / "p")
    return storage.resolve(request.getfixturevalue(request.param))


@pytest.fixture
def sleepy(monkeypatch):
    """Owners never renew, and no lock of the kernel's reaches a rival, as on another machine."""
    monkeypatch.setattr(lease, "_renew", lambda *_: None)
    monkeypatch.setattr(lease, "EXPIRY_SECONDS", 0.05)
    monkeypatch.setattr(local, "_flock", lambda *_, **__: True)


def test_files_are_written_read_listed_and_deleted(place):
    assert (place.exists(), place.children(), place.size()) == (False, [], 0)
    assert (place / "a").read() is None
    odd = "é [x]*,a=1+%20"
    for key in ("a/b/c", "a/d", "ab", f"{odd}/e"):
        (place / key).write(b"012", memoryview(b"345"))
    assert (place / "a/d").read() == b"012345"
    assert [(place / "ab").read(*ends) for ends in [(1, 3), (4,), (-1,)]] == [b"12", b"45", b"5"]
    (place / "a/empty").write(b"")
    assert (place / "a/empty").read(-8) == (place / "a/empty").read(0, 8) == b""
    (place / "a/empty").delete()
    assert place.children() == ["a", "ab", odd]
    assert sorted((place / "a").files()) == [("b/c", 6), ("d", 6)]
    assert place.size() == 24
    assert pickle.loads(pickle.dumps(place / "ab")).parent == place
    for key in ("a", odd, "absent"):
        (place / key).delete()
    assert list(place.files()) == [("ab", 6)]
    assert (place / "ab").exists()
    (place / "ab").delete()
    assert not (place / "ab").exists()


@pytest.mark.parametrize("size", [2**20 - 4, 2**23 - 4, 2**23, 2**24 + 5])
def test_a_large_file_is_written_exactly(tmp_path, size):
    data = np.random.default_rng(0).bytes(size)
    storage.resolve(tmp_path / "file").write(data, b"tail")
    assert (tmp_path / "file").read_bytes() == data + b"tail"


def test_an_object_in_several_parts_is_put_on_the_same_conditions(s3, monkeypatch):
    monkeypatch.setattr("fieldmill.storage.s3._PART_BYTES", 5 * 2**20)
    file, random = storage.resolve(s3) / "file", np.random.default_rng(0)
    first, second = (random.bytes(6 * 2**20) for _ in range(2))
    assert file.swap(None, first)
    assert not file.swap(None, second)
    assert file.swap(first, second)
    assert file.read() == second


def test_a_folder_of_a_store_may_be_a_link_to_another_file_system(tmp_path):
    if not Path("/dev/shm").is_dir():
        pytest.skip("needs a second file system")
    with tempfile.TemporaryDirectory(dir="/dev/shm") as other:
        (tmp_path / "far").symlink_to(other)
        with storage.resolve(tmp_path).lock() as place:
            for name in "ab":
                (place / "far" / name).write(b"data")
            (place / "far/a").delete()
        assert list(storage.resolve(other).files()) == [("b", 4)]


def test_a_swap_needs_the_expected_content(place):
    file = place / "pointer"
    assert not file.swap(b"0", b"1")
    assert file.swap(None, b"1")
    assert not file.swap(None, b"2")
    assert not file.swap(b"0", b"2")
    assert file.swap(b"1", b"2")
    assert (file.read(), place.children()) == (b"2", ["pointer"])


def test_racing_swaps_lose_no_update(place):
    def append(letter):
        while not (place / "log").swap(seen := (place / "log").read(), (seen or b"") + letter):
            pass

    letters = [bytes([65 + n]) for n in range(24)]
    with ThreadPoolExecutor(6) as pool:
        list(pool.map(append, letters))
    assert bytes(sorted((place / "log").read())) == b"".join(letters)


def test_a_lock_has_one_owner_and_leaves_nothing(place):
    with place.lock(), pytest.raises(Busy), place.lock():
        pass
    with place.lock():
        pass
    assert place.children() == []


def test_a_folder_has_one_owner_where_the_system_has_no_locks(tmp_path, monkeypatch):
    monkeypatch.setattr(lease, "RENEW_SECONDS", 0.1)
    monkeypatch.setattr(local, "_flock", lambda *_, **__: True)
    place = storage.resolve(tmp_path)
    with place.lock(), pytest.raises(Busy), place.lock():
        pass


def test_the_lease_of_a_dead_owner_expires(place, monkeypatch):
    monkeypatch.setattr(lease, "EXPIRY_SECONDS", 0.3)
    (place / LEASE).write(b"dead")
    with place.lock():
        assert (place / LEASE).read() != b"dead"


def test_an_owner_that_died_on_this_machine_is_not_waited_for(tmp_path, monkeypatch):
    script = (
        "import os, sys, fieldmill.storage as s\nwith s.resolve(sys.argv[1]).lock(): os._exit(0)"
    )
    subprocess.run([sys.executable, "-c", script, tmp_path], check=True)
    place = storage.resolve(tmp_path)
    assert LEASE in place.children()
    monkeypatch.setattr(lease.time, "sleep", None)
    with place.lock():
        pass
    assert place.children() == []


ACTS = {
    "create": lambda place: (place / "new/file").write(b"stale"),
    "replace": lambda place: (place / "old").write(b"stale"),
    "swap": lambda place: (place / "old").swap(b"theirs", b"stale"),
    "delete": lambda place: (place / "old").delete(),
}


@pytest.mark.parametrize("act", ACTS.values(), ids=ACTS)
def test_nothing_is_done_with_a_lease_that_was_taken_over(place, sleepy, act):
    with place.lock() as stale:
        with place.lock() as successor:
            (successor / "old").write(b"theirs")
        with pytest.raises(LeaseLost):
            act(stale)
    assert (place.children(), (place / "old").read()) == (["old"], b"theirs")


@pytest.mark.parametrize("before", [None, b"earlier"])
@pytest.mark.parametrize("used", [True, False], ids=["same key", "another key"])
def test_a_write_that_sleeps_at_the_last_moment_changes_nothing(
    place, sleepy, monkeypatch, before, used
):
    """The takeover comes after every check, just before the rename or the put."""
    key, pending = "chunk" if used else "other", [True]

    def take_over():
        if pending and pending.pop():
            with place.lock() as successor:
                (successor / "chunk").delete()
                (successor / key).write(b"theirs")

    if before:
        (place / "chunk").write(before)
    with place.lock(stray=lambda root, name: name != key) as stale:
        if place.local:
            monkeypatch.setattr(local, "_sync", lambda _: take_over())
        else:
            ask = type(place)._ask

            def late(self, request, *arguments):
                if arguments[:1] == (b"stale",) and bool(arguments[1]) == bool(before):
                    take_over()
                return ask(self, request, *arguments)

            monkeypatch.setattr(type(place), "_ask", late)
        with pytest.raises(LeaseLost):
            (stale / "chunk").write(b"stale")
    assert (place.children(), (place / key).read()) == ([key], b"theirs")


def test_any_failure_after_a_takeover_is_put_down_to_that(place, sleepy):
    def work():
        with place.lock():
            with place.lock():
                pass
            raise ValueError("a consequence")

    with pytest.raises(LeaseLost, match="another run has taken over"):
        work()


def test_macos_is_asked_to_flush_the_drive(tmp_path, monkeypatch):
    fcntl, asked = pytest.importorskip("fcntl"), []
    monkeypatch.setattr(local.sys, "platform", "darwin")
    monkeypatch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
    monkeypatch.setattr(fcntl, "fcntl", lambda _, command: asked.append(command))
    storage.resolve(tmp_path / "file").write(b"data")
    assert asked == [51, 51]  # The file, and its folder.


def test_xarray_reads_through_a_place_and_cannot_write(place, tmp_path_factory):
    ds, draft = xr.Dataset({"v": ("n", np.arange(5.0))}), tmp_path_factory.mktemp("draft")
    ds.to_zarr(draft, consolidated=False)
    for key, _ in storage.resolve(draft).files():
        (place / key).write((draft / key).read_bytes())
    with pytest.raises(ValueError, match=r"read.only"):
        ds.to_zarr(place.zarr(), mode="w", consolidated=False)
    xr.testing.assert_identical(xr.open_zarr(place.zarr(), consolidated=False).load(), ds)


def test_deleting_follows_no_link(tmp_path):
    (tmp_path / "kept").mkdir()
    (tmp_path / "kept/file").touch()
    (tmp_path / "tree").mkdir()
    for link in ("link", "tree/link"):
        (tmp_path / link).symlink_to(tmp_path / "kept")
    for name in ("link", "tree"):
        (storage.resolve(tmp_path) / name).delete()
    assert list(storage.resolve(tmp_path).files()) == [("kept/file", 0)]
