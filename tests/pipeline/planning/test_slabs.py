import os

import numpy as np
import pytest
import xarray as xr

import fieldmill
from fieldmill import ConfigError, machine, storage
from fieldmill.planning import memory, planner, slab_limits
from fieldmill.planning.scratch import InStore
from fieldmill_engine.numerics.out_of_core import Cuts
from support import job_of

SHAPE = {"z": 8, "y": 12, "x": 30}
TABLE = {"k": [0.1, 0.5, 1, 3], "P": [9, 4, 1, 0.1]}
TURNED = {"model": "exponential", "length": {"x": 2, "y": 1, "z": 1.5}, "angle": 30, "mean": 5}
ROUND = {"model": "exponential", "length": 1.5, "mean": 2}
LOGNORMAL = {"marginal": "lognormal", "mean": 1, "variance": 0.3}
COSMOLOGY = {"model": "table", "file": TABLE, "convention": "cosmology"}
OBSERVED = {"x": [1], "y": [2], "z": [3], "value": [4]}
TIE, COUPLED = {"between": ["f", "g"], "value": 0.6}, {"model": "coupled"}


def config(field=TURNED, periodic=False, **tables):
    return {
        "grid": {"shape": SHAPE, "periodic": periodic},
        "fields": {"f": field},
        "ensemble": {"size": 3},
        "output": {"chunks": {"realization": 1, "z": 3, "x": 16}},
    } | tables


def flow(tie, periodic=True):
    fields = dict.fromkeys("fgh", COUPLED)
    return config(periodic=periodic, fields=fields, cross_spectrum={"between": [*"gfh"], **tie})


@pytest.fixture
def tiny(monkeypatch):
    """Turns a config into one whose workers have 90 kB for the arrays of each field."""
    monkeypatch.setattr(slab_limits, "_BEFORE_PAUSING", 1)

    def shrunk(given):
        idle = memory.process_bytes(fieldmill.load(given), 0)
        return given | {"cluster": {"memory": idle + 135_000 * len(given["fields"])}}

    return shrunk


@pytest.mark.parametrize(
    "given",
    [
        config(),
        config({"model": "table", "file": TABLE, "convention": "cosmology"}, periodic=True),
        config(
            {"model": "spherical", "length": 5, "nugget": 0.2, "transform": "exp"},
            periodic={"z": True},
            ensemble={"size": 3, "antithetic": True},
            method={"fft": "fftw"},
        ),
        config(
            {"model": "matern", "length": 200},
            method={"weights": "two-scale"},
            output={"chunks": {"realization": 1, "z": 3, "x": 16}, "dtype": "float64"},
        ),
        config(TURNED | {"trend": {"z": 0.5, "x": 1}}, statistics={"compute": ["moments"]}),
        config(statistics={"store_fields": False}),
        config(TURNED | LOGNORMAL),
        config(COSMOLOGY | LOGNORMAL, periodic=True, method={"tolerance": 0.03}),
        config(
            ROUND | {"marginal": {"name": "gamma", "a": 2}, "nugget": 0.1}, periodic={"x": True}
        ),
        config({"model": "matern", "length": 200} | LOGNORMAL, method={"weights": "two-scale"}),
        config(
            fields={"f": COUPLED, "g": COUPLED | {"nugget": 0.1}},
            coregionalization=[
                {"between": [*"fg"], "model": "gaussian", "length": 4, "matrix": [[1, 1], [1, 2]]}
            ],
            method={"weights": "embedding", "lattice": {"z": 16, "y": 24, "x": 48}},
        ),
        flow({"mann": {"length": 4, "variance": 1}}),
        flow({"divergence_free": {"model": "gaussian", "length": 2}}),
        config(fields={"f": ROUND | LOGNORMAL, "g": ROUND}, coherence=[TIE | {"shift": {"x": 2}}]),
        config(
            periodic=True,
            fields={"f": COSMOLOGY, "g": {"model": "power_law", "exponent": -1}},
            coherence=[TIE | {"decay": {"x": 1}, "value": 0.3}],
            statistics={"store_fields": False},
        ),
        config(
            fields={"f": COUPLED, "g": COUPLED | {"nugget": 0.1}},
            coregionalization=[
                {"between": [*"fg"], "model": "matern", "length": 200, "matrix": [[1, 1], [1, 2]]}
            ],
            method={"weights": "two-scale"},
        ),
    ],
)
def test_slabs_store_what_memory_does(run, tiny, tmp_path, given):
    whole, cut = fieldmill.plan(given), fieldmill.plan(tiny(given))
    assert whole.scratch_bytes == 0 < cut.scratch_bytes
    assert cut.lattice == whole.lattice
    # In memory, a coherence is tabulated from the roots of weights that are zero to rounding.
    rounding = 1e-8 if "decay" in given.get("coherence", [{}])[0] else 1e-12
    assert cut.covariance_error == pytest.approx(whole.covariance_error, abs=rounding)
    assert cut.increment_error == pytest.approx(whole.increment_error, rel=1e-4, abs=1e-9)

    run(given, tmp_path / "whole.zarr")
    run(tiny(given), tmp_path / "cut.zarr")
    for group in None, "stats":
        expected, found = (
            fieldmill.open(tmp_path / f"{n}.zarr", group=group) for n in ("whole", "cut")
        )
        # The skewness of three values that nearly agree magnifies their rounding.
        loose = {f"{name}_skewness": 1e-2 for name in given["fields"]}
        for name in expected:
            size = float(abs(expected[name]).max())
            xr.testing.assert_allclose(
                found[name], expected[name], atol=loose.get(name, 3e-6) * size, rtol=0
            )
    assert not (tmp_path / "cut.zarr/.scratch").exists()


def test_a_law_that_is_out_of_reach_is_refused_in_slabs_too(tiny):
    given = config(COSMOLOGY | LOGNORMAL, periodic=True)
    for each in given, tiny(given):
        with pytest.raises(ConfigError, match=r"error is 0\.0214.*marginal cannot reach"):
            fieldmill.plan(each)


def test_tiles_that_are_read_past_the_page_cache_are_whole_or_refused(tmp_path):
    cuts = Cuts((1500, 201), (701, 102))
    array, values = (
        InStore(cuts, np.dtype("f4"), storage.resolve(tmp_path), "columns"),
        np.arange(1500.0 * 201).reshape(cuts.shape),
    )
    for columns in cuts.columns:
        array[..., columns] = values[:, columns]
    np.testing.assert_array_equal(array[slice(0, 1500),], values)
    os.truncate(tmp_path / "0", 500_000)
    with pytest.raises(fieldmill.RunError, match="changed or deleted"):
        array[slice(701, 1402),]


def test_resuming_writes_only_the_objects_that_are_missing_or_damaged(run, tiny, tmp_path):
    path = tmp_path / "f.zarr"
    expected = run(tiny(config()), path).load()
    (path / "f/c/1/2/0/1").unlink()
    (path / "f/c/2/0/0/0").write_bytes(b"damaged")
    kept = [*(path / "f/c/0").rglob("*"), path / "f/c/1/2/0/0", path / "f/c/2/2/0/0"]
    before = [file.stat().st_ino for file in kept]
    longer = run(tiny(config(ensemble={"size": 4})), path)
    xr.testing.assert_equal(longer.isel(realization=slice(3)), expected)
    assert [file.stat().st_ino for file in kept] == before
    mean = fieldmill.open(path, group="stats")["f_mean"]
    np.testing.assert_allclose(mean, longer["f"].astype(float).mean("realization"))


def test_some_objects_can_be_made_in_this_process(tiny):
    plan, y = fieldmill.plan(tiny(config())), slice(0, 12)
    schedule = planner.schedule_of(plan.spec)
    wanted = [
        (slice(3, 6), y, slice(0, 16)),
        *((slice(z, z + 3), y, slice(16, 30)) for z in (3, 0)),
    ]
    for box, found in zip(wanted, schedule.remake("f", range(2, 3), wanted), strict=True):
        np.testing.assert_allclose(found[0], plan.realize(2)["f"][box], rtol=0, atol=1e-5)


def test_the_disk_that_counts_is_that_of_the_store_given_to_run(run, tmp_path, monkeypatch):
    monkeypatch.setattr(machine, "available_memory", lambda: 2**30)
    monkeypatch.setattr(machine, "disk_size", lambda path: 0 if tmp_path in path.parents else 2**50)
    monkeypatch.setattr("fieldmill.planning.certificate.certify", None)  # It must not come to that.
    huge = config(grid={"shape": dict.fromkeys("xyz", 600)}, output={})
    with pytest.raises(ConfigError, match="larger than the disk"):
        run(huge, tmp_path / "f.zarr")


@pytest.mark.parametrize("harm", [lambda data: b"", lambda data: data[:-1] + bytes([data[-1] ^ 1])])
def test_damaged_scratch_is_never_read_as_numbers(tmp_path, harm):
    array = InStore(Cuts((5, 7), (2, 4)), np.dtype("f4"), storage.resolve(tmp_path), "columns")
    values = np.arange(35.0).reshape(5, 7)
    array[..., 0:4], array[..., 4:7] = values[:, :4], values[:, 4:]
    np.testing.assert_array_equal(array[slice(1, 5),], values[1:])
    (tmp_path / "1").write_bytes(harm((tmp_path / "1").read_bytes()))
    with pytest.raises(fieldmill.RunError, match="changed or deleted"):
        array[slice(4, 5),]


def test_layers_are_not_made_in_slabs(tiny):
    grid = {"shape": {"x": 30, "y": 24, "z": 4}, "spacing": {"x": 1, "y": 1, "z": 0.02}}
    given = config({"model": "exponential", "length": 60}, grid=grid)
    job = job_of(given)
    assert job.fields["f"].form == "layers"
    limit = fieldmill.load(tiny(given)).cluster.memory
    assert not planner.fitted(job, limit).scratch_bytes
    assert "two-scale" in planner.smaller(job, limit)


def test_larger_workers_do_without_slabs(tiny):
    plan = fieldmill.plan(tiny(config()))
    assert "slabs" in repr(plan)
    assert not planner.fitted(job_of(plan.spec), 2**34).scratch_bytes


@pytest.mark.parametrize(
    ("given", "need"),
    [
        (config(output={"dtype": "complex64"}), "real values"),
        (config(TURNED | {"observations": {"file": OBSERVED}}), "no `observations`"),
        (config({"model": "table", "file": TABLE, "convention": "cosmology"}), "a periodic grid"),
        (
            config(
                periodic=True,
                fields={"f": COSMOLOGY, "g": ROUND | {"length": 0.5}},
                coherence=[TIE],
            ),
            "sampled weights for this tie",
        ),
        (config(output={}), "output.chunks.realization = 1"),
        (config(output={"chunks": {"realization": 1}}), "smaller output.chunks"),
        (config(statistics={"compute": ["extremes"]}), "no statistics but moments"),
        (config(TURNED | {"trend": {"x": 1}}), "where the mean varies"),
        (
            config(grid={"shape": {"x": 10**5}}, fields={"f": {"model": "white"}}, output={}),
            "two or more axes",
        ),
        (
            config(fields={"f": TURNED, "g": ROUND}, coherence=[{**TIE, "decay": {"x": 1}}]),
            "a periodic grid, or a coherence without `decay`",
        ),
        (
            flow({"divergence_free": {"model": "gaussian", "length": 0.3}}, periodic={"x": True}),
            "a periodic grid for a `cross_spectrum`",
        ),
    ],
)
def test_what_slabs_cannot_do_is_refused_at_planning(tiny, given, need):
    with pytest.raises(ConfigError, match=f"cluster.memory.*Slabs would need .*{need}"):
        fieldmill.plan(tiny(given))
