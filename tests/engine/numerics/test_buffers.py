import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from fieldmill_engine.numerics.buffers import Buffers


def test_each_thread_has_its_own_buffers_and_they_go_with_their_owner():
    buffers, given = Buffers(), ("a", (5, 3), np.dtype("f4"))
    with ThreadPoolExecutor(1) as pool:
        here, there = buffers.get(*given), pool.submit(buffers.get, *given).result()
        assert buffers.get(*given) is here
        assert not np.shares_memory(here, there)
        kept = [weakref.ref(each) for each in (here, there)]
        pool.submit(int).result()  # Its thread has now let go of the last call.
        del buffers, here, there
        assert [each() for each in kept] == [None, None]
