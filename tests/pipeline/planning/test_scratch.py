"""Temporary files of tiles, through the page cache and past it."""

import numpy as np
import pytest

from fieldmill.errors import RunError
from fieldmill.planning import scratch
from fieldmill.planning.executors import LocalExecutor
from fieldmill_engine.numerics.out_of_core import Cuts

CUTS = Cuts((9, 31, 23), (2, 31, 6))


@pytest.fixture(params=[0, 2**30], ids=["direct where allowed", "cached"])
def least_direct(request, monkeypatch):
    monkeypatch.setattr(scratch, "_DIRECT_BYTES", request.param)


@pytest.mark.parametrize("dtype", [np.float32, complex])
def test_what_is_written_by_rows_is_read_by_columns(dtype, least_direct):
    values = np.random.default_rng(0).normal(size=CUTS.shape)
    with LocalExecutor(0).scratch(CUTS, dtype, "rows") as held:
        for rows in CUTS.rows:
            held[rows] = values[rows]
        found = np.concatenate([held[..., columns] for columns in CUTS.columns], -1)
    assert np.array_equal(found, values.astype(dtype))


def test_a_tile_that_is_not_there_is_an_error(least_direct):
    with LocalExecutor(0).scratch(CUTS, float, "rows") as held, pytest.raises(RunError):
        held[CUTS.rows[-1]]
