"""One contract for every kind of place."""

import pickle
import uuid
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import xarray as xr

from fieldmill import storage
from fieldmill.errors import Busy
from fieldmill.storage import lease
from fieldmill.storage.remote import RemotePath


@pytest.fixture(params=["folder", "s3", "other"])
def place(request, tmp_path, monkeypatch):
    monkeypatch.setattr(lease, "RENEW_SECONDS", 0.1)
    if request.param == "other":
        return RemotePath(f"memory:///{uuid.uuid4().hex}")
    return storage.resolve(
        request.getfixturevalue("s3") if request.param == "s3" else tmp_path / "p"
    )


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


def test_a_swap_needs_the_expected_content(place):
    file = place / "pointer"
    assert not file.swap(b"0", b"1")
    assert file.swap(None, b"1")
    assert not file.swap(None, b"2")
    assert not file.swap(b"0", b"2")
    assert file.swap(b"1", b"2")
    assert (file.read(), place.children()) == (b"2", ["pointer"])


@pytest.mark.parametrize("place", ["folder", "s3"], indirect=True)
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


def test_the_lease_of_a_dead_owner_expires(s3, monkeypatch):
    monkeypatch.setattr(lease, "EXPIRY_SECONDS", 1)
    place = storage.resolve(s3)
    (place / lease.NAME).write(b"dead")
    with place.lock():
        assert (place / lease.NAME).read() != b"dead"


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
