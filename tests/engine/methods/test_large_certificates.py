"""The shortcuts of a large certificate, against the one that looks at every lag at once."""

import pytest

import fieldmill
from fieldmill_engine.methods import circulant_embedding
from fieldmill_engine.methods.certificate import Comparison

SHORT = {"model": "gaussian", "length": 2}
FIELDS = {
    "short": SHORT,
    "long": {"model": "exponential", "length": 9},
    "turned": {"model": "matern", "length": {"x": 9, "y": 4, "z": 2}, "angle": 30},
    "compact": {"model": "spherical", "length": 5, "nugget": 0.1},
    "oscillating": {"model": "ricker", "length": 2},
}


def errors(field, periodic):
    grid = {"shape": {"x": 41, "y": 36, "z": 30}, "periodic": periodic}
    # So little padding that the largest error lies at the far lags.
    method = {"weights": "embedding", "lattice": {"x": 42, "y": 36, "z": 33}, "tolerance": 1}
    config = {"grid": grid, "fields": {"f": field}, "method": method, "ensemble": {"size": 1}}
    plan = fieldmill.plan(config)
    return plan.covariance_error, plan.increment_error


@pytest.mark.filterwarnings("ignore::fieldmill.errors.Caution")
@pytest.mark.parametrize("periodic", [False, {"y": True}], ids=["open", "periodic in y"])
@pytest.mark.parametrize("name", FIELDS)
def test_blocks_and_flat_lags_leave_the_errors_as_they_are(name, periodic, monkeypatch):
    wanted, flat, where_flat = errors(FIELDS[name], periodic), [], Comparison.where_flat

    def counted(*arguments):
        flat.append(where_flat(*arguments))
        return flat[-1]

    monkeypatch.setattr(circulant_embedding, "_LARGE_POINTS", 1)
    monkeypatch.setattr(Comparison, "where_flat", counted)
    assert errors(FIELDS[name], periodic) == pytest.approx(wanted, rel=1e-9)
    assert any(flat) == (name in ("short", "compact"))
