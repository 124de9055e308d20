import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from fieldmill_engine.numerics import threads


def test_every_item_is_taken_once_by_as_many_threads_as_asked():
    meeting, taken = threading.Barrier(3, timeout=60), []

    def step(item):
        if item < 3:  # No thread gets past its first item until all three have one.
            meeting.wait()
        taken.append((item, threading.get_ident()))

    with threads.using(3):
        threads.each(step, range(100))
    assert sorted(item for item, _ in taken) == list(range(100))
    assert len({thread for _, thread in taken}) == 3


def test_an_error_in_another_thread_reaches_the_caller():
    meeting, caller = threading.Barrier(2, timeout=60), threading.get_ident()

    def step(item):
        if item < 2:
            meeting.wait()
        if threading.get_ident() != caller:
            raise MemoryError

    with threads.using(2), pytest.raises(MemoryError):
        threads.each(step, range(100))


@pytest.mark.parametrize("fails", [False, True])
def test_a_pass_waits_for_all_of_the_last_and_never_follows_a_failure(fails):
    meeting, others_done, log = threading.Barrier(2, timeout=60), threading.Event(), []

    def slow():
        meeting.wait()
        others_done.wait(60)
        time.sleep(0.05)
        if fails:
            raise MemoryError
        log.append("slow")

    first = [slow, meeting.wait, *[lambda: None] * 5, others_done.set]
    with threads.using(2), pytest.raises(MemoryError) if fails else nullcontext():
        threads.in_passes(first, [lambda: log.append("next")] * 4)
    assert log == ([] if fails else ["slow", *["next"] * 4])


def test_blas_has_one_thread_in_any_thread_and_gets_its_setting_back():
    def counts():
        return [each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"]

    def inside():
        with threads.one_blas_thread():
            return set(counts())

    inside()  # It loads SciPy's library.
    with threadpool_limits(2, "blas"), ThreadPoolExecutor(1) as pool:
        before = counts()
        assert pool.submit(inside).result() == inside() == {1}
        assert counts() == before
