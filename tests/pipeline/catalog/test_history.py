"""The decisions about versions and seeds, which need no store."""

from datetime import UTC, datetime, timedelta

import pytest
from hypothesis import given
from hypothesis import strategies as st

from fieldmill.catalog import seeds
from fieldmill.store.history import History, Version, version_name

START, HOUR = datetime(2026, 1, 1, tzinfo=UTC), timedelta(hours=1)


def version(digest, hour):
    name = version_name(START + hour * HOUR, "0" * 8)
    return Version(name=name, digest=digest, fingerprint=digest, seed=0)


def published(digests):
    """One version an hour."""
    history = History()
    for hour, digest in enumerate(digests):
        history = history.publish(version(digest, hour), START, START + hour * HOUR)
    return history


def digests(versions):
    return "".join(each.digest for each in versions)


@pytest.mark.parametrize(
    ("policy", "time", "expected"),
    [
        ("daily", "2026-12-31T23:59:59Z", "2026-12-31"),
        ("daily", "2026-12-31T19:00:00-05:00", "2027-01-01"),
        ("weekly", "2027-01-03T23:59:59Z", "2026-W53"),
        ("weekly", "2027-01-04T00:00:00Z", "2027-W01"),
        ("weekly", "2024-12-30T00:00:00Z", "2025-W01"),
        ("monthly", "2027-03-01T00:30:00+01:00", "2027-02"),
        ("fixed", "2027-03-01T00:00:00Z", None),
    ],
)
def test_periods_are_those_of_the_utc_calendar(policy, time, expected):
    assert seeds.period(policy, datetime.fromisoformat(time)) == expected


def test_the_seed_of_a_period_is_pinned_and_shared_with_no_other():
    assert seeds.seed(42, "2026-12-21") == 0xFD8AFD03230A  # printf '42 2026-12-21' | sha256sum
    assert seeds.seed(42, None) == 42
    days = [seeds.period("daily", START + 24 * HOUR * n) for n in range(1000)]
    assert len({seeds.seed(base, day) for base in range(3) for day in days}) == 3000


@pytest.mark.parametrize(
    ("keep", "grace", "kept"), [(1, 0, "e"), (3, 0, "cde"), (9, 0, "abcde"), (1, 2, "cde")]
)
def test_a_version_stays_while_among_the_last_or_within_its_grace(keep, grace, kept):
    after = published("abcde").expire(keep, grace * HOUR, START + 4 * HOUR)
    assert (digests(after.versions), digests(after.deleting) + kept) == (kept, "abcde")


def test_a_rollback_holds_until_something_else_is_wanted_and_is_then_pruned_first():
    history, later = published("abc"), START + 9 * HOUR
    history = history.switch(history.earlier[-1].name, later, later)
    steps = {digest: history.next_step(version(digest, 9), set())[0] for digest in "abcd"}
    assert steps == {"a": "restore", "b": "keep", "c": "hold", "d": "build"}
    assert digests(history.expire(1, 0 * HOUR, later).versions) == "bc"
    assert digests(history.publish(version("d", 9), later, later).versions) == "cabd"


def test_a_name_that_leaves_the_versions_folder_is_refused():
    with pytest.raises(ValueError, match="pattern"):
        Version(name="../../data", digest="", fingerprint="", seed=0)


EVENTS = st.tuples(st.sampled_from(["rebuild", "fail", "rollback"]), st.sampled_from("abcd"))


@given(st.lists(EVENTS, max_size=20), st.integers(1, 3), st.integers(0, 4))
def test_no_store_is_ever_lost_track_of_or_deleted_under_a_recent_reader(events, keep, grace):
    history, made, last_served = History(), set(), {}
    for hour, (event, digest) in enumerate(events):
        now = last_served[history.current] = START + hour * HOUR
        step, chosen = history.next_step(version(digest, hour), set())
        if event == "rollback" and history.earlier:
            history = history.switch(history.earlier[-1].name, now, now)
        elif event != "rollback" and step not in ("keep", "hold"):
            made.add(chosen.name)
            history = history.begin(None if step == "restore" else chosen)
            if event == "rebuild":
                history = history.publish(chosen, now, now)
                assert history.served.digest == digest
        history = history.expire(keep, grace * HOUR, now)
        for doomed in history.deleting:
            assert doomed.name not in last_served or now - last_served[doomed.name] >= grace * HOUR
            made.remove(doomed.name)
            history = history.forget(doomed)
        assert made == {each.name for each in (*history.versions, history.building) if each}
        assert History.model_validate_json(history.model_dump_json()) == history
