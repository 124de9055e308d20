"""The projections against the arrays that are really held. A benchmark checks the process."""

import warnings

import numpy as np
import pytest

import fieldmill
from fieldmill import ConfigError, machine
from fieldmill.building.simulations import simulation
from fieldmill.estimation import ensemble
from fieldmill.planning import memory
from support import config, job_of

K = np.geomspace(1e-3, 3, 200)
TABLE = {"model": "table", "file": {"k": K, "P": (0.01 + K**2) ** -1.5}, "convention": "cosmology"}
PLANE = {"shape": {"x": 700, "y": 600}}
PLAIN = {"model": "exponential", "length": 5}
TIED = {
    "fields": dict.fromkeys("fgh", PLAIN),
    "coherence": [{"between": ["f", name], "value": 0.5, "shift": {"x": 1}} for name in "gh"],
}
SEA = {"model": "jonswap", "hs": 3, "peak_period": 9}
SEA_GRID = {"shape": {"x": 48, "y": 48, "time": 32}, "spacing": {"x": 8, "y": 8, "time": 0.5}}


@pytest.mark.parametrize(
    "spec",
    [
        config(grid=PLANE),
        config(PLAIN | {"length": {"x": 6, "y": 3}, "angle": 30}, grid=PLANE, dtype="float64"),
        config(grid=PLANE, dtype="complex64"),
        config(grid={"shape": {"x": 400, "y": 400, "z": 3}}),
        config(grid={"shape": {"x": 400_009}, "periodic": True}),
        config(TABLE, grid={"shape": dict.fromkeys("xyz", 48)}),
        config(SEA, grid=SEA_GRID),
        config(grid=PLANE) | TIED,
    ],
    ids=["plain", "turned", "complex", "thin", "prime", "table", "sea", "tied"],
)
def test_a_realization_stays_within_its_footprint(spec, peak):
    job = job_of(spec)
    ((names, recipe),) = job.recipes.items()
    held = peak(lambda: simulation(job.spec, names).realizer(recipe).realize(range(1)))
    assert held < memory.realization_bytes(job.spec, job.footprint)


@pytest.mark.parametrize(
    "statistics",
    [
        {},
        {"compute": ["moments", "errors"]},
        {"compute": ["quantiles"], "quantile_bins": 8},
        {"compute": ["histogram"], "thresholds": [0, 1]},
        {"compute": ["covariance", "variogram"]},
        {"compute": ["radial_spectrum"], "window": "hann", "detrend": "linear"},
    ],
    ids=str,
)
def test_estimators_stay_within_their_sizes(statistics, peak):
    spec = fieldmill.load(config(grid={"shape": {"x": 320, "y": 256}}) | {"statistics": statistics})
    values = np.random.default_rng(0).standard_normal((6, 1, 256, 320), np.float32)

    def estimate():
        partial = ensemble.empty(spec)
        for each in values:
            partial.update({"f": each})
        partial.flush()
        for _ in partial.results():
            pass

    assert peak(estimate) < ensemble.partial_bytes(spec) + max(ensemble.scratch_bytes(spec, 1))


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_quantiles_of_a_long_task_stay_within_their_sizes(dtype, peak):
    given = config(grid={"shape": {"x": 64, "y": 48}}, size=20_000, dtype=dtype)
    spec = fieldmill.load(given | {"statistics": {"compute": ["quantiles"], "quantile_bins": 8}})
    values = np.random.default_rng(0).standard_normal((10, 48, 64)).astype(dtype)

    def estimate():
        partial = ensemble.empty(spec)
        for _ in range(70):
            partial.update({"f": values})
        partial.flush()
        return dict(ensemble.merge(partial, partial).results())

    scratch = ensemble.scratch_bytes(spec, 10, 700)
    assert peak(estimate) < ensemble.partial_bytes(spec) + max(scratch)


def test_a_table_too_large_for_the_machine_is_refused(monkeypatch):
    monkeypatch.setattr(machine, "available_memory", lambda: 2**22)
    with pytest.raises(ConfigError, match=r"table of the covariance needs .* grid\.periodic"):
        fieldmill.plan(config(TABLE, grid={"shape": {"x": 20_000}}))


def test_a_complex_field_is_tabulated_without_a_warning():
    with warnings.catch_warnings(action="error"):
        plan = fieldmill.plan(config(TABLE, dtype="complex64"))
    assert plan.covariance_error <= 1e-3
