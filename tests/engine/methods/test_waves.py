"""Fields made of drawn waves, on grids and at scattered points."""

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import fieldmill
import reference
from fieldmill import ConfigError, StoreError
from fieldmill_engine.numerics import nufft
from support import config, contents, job_of, miss, sample

ROUGH = {"model": "exponential", "length": 5}


def scattered(points, field=ROUGH, **options):
    return config(field, **options) | {"grid": {"points": points}}


@pytest.fixture(params=["with FINUFFT", "without"])
def _either_way(request, monkeypatch):
    if request.param == "without":
        monkeypatch.setattr(nufft, "available", lambda: False)


@pytest.mark.usefixtures("_either_way")
@pytest.mark.parametrize(("dtype", "rounding"), [("float32", 5e-5), ("float64", 2e-7)])
@pytest.mark.parametrize("shape", [(9000,), (95, 90), (21, 20, 22), (3, 1, 4, 5)])
def test_grid_and_points_both_equal_the_literal_sum_of_the_waves(shape, dtype, rounding):
    axes = ("time", "z", "y", "x")[-len(shape) :]
    grid = {"shape": dict(zip(axes, shape, strict=True)), "spacing": 0.1, "origin": 3}
    options = {"dtype": dtype, "method": {"weights": "waves", "waves": 1500}}
    plan = fieldmill.plan(config(ROUGH, grid=grid, **options))
    where = 3 + 0.1 * np.indices(shape).reshape(len(shape), -1)
    waves, amplitudes = job_of(plan.spec).realizers["f",].sampler.draw(2)
    expected = np.cos(where.T @ waves.T + np.angle(amplitudes)) @ np.abs(amplitudes) * np.sqrt(2)
    np.testing.assert_allclose(plan.realize(2)["f"].ravel(), expected, rtol=0, atol=rounding)
    if "time" not in axes:
        at_points = fieldmill.plan(scattered(dict(zip(axes, where, strict=True)), **options))
        np.testing.assert_allclose(at_points.realize(2)["f"], expected, rtol=0, atol=rounding)
        assert job_of(at_points.spec).realizers["f",].sampler._limits.any() == nufft.available()


@pytest.mark.parametrize("name", reference.CORRELATIONS)
def test_covariance_between_scattered_points(name):
    x, y = 1e6 + np.array([0, 1, 2.5, 0.7, 40, 0]), np.array([0, 0.5, -1, 2, 3, 0])
    parameters, correlation = reference.CORRELATIONS[name]
    field = {"model": name, "length": {"x": 6, "y": 3}, "angle": 35, "variance": 3, "nugget": 1}
    spec = scattered({"x": x, "y": y}, field | parameters, size=2500, method={"waves": 32})
    assert fieldmill.plan(spec).covariance_error <= 1e-3
    f = sample(spec)["f"]
    np.testing.assert_array_equal(f[:, 0], f[:, 5])
    for j in range(5):
        h = reference.scaled_distance(x[j] - x[0], y[j] - y[0], 6, 3, 35)
        assert miss(f[:, 0] * f[:, j], 2 * correlation(h) + (j == 0), 3e-3) < 4


@pytest.mark.parametrize("count", [2, 8])
def test_how_near_to_gaussian_the_waves_are(count):
    """The formulas of docs/method.md, at counts small enough for them to show."""
    field, points = {"model": "gaussian"}, {"x": [0, 1]}
    f = sample(scattered(points, field, size=8000, method={"waves": count}))["f"]
    assert stats.kstest(f[:, 0], "norm").pvalue > 1e-3
    rho = np.exp(-1)
    spread = ((1 + np.exp(-4)) / 2 - rho**2) / count
    fourth = (f[:, 0] - f[:, 1]) ** 4
    assert miss(fourth, 12 * ((1 - rho) ** 2 + spread), 0) < 4
    fixed = sample(
        scattered(points, field, size=8000, method={"waves": count, "amplitudes": "fixed"})
    )
    assert miss(fixed["f"][:, 0] ** 4, 3 - 1.5 / count, 0) < 4
    if count == 2:
        assert miss(fixed["f"][:, 0] ** 4, 3, 0) > 4


def test_a_store_of_points(run, tmp_path):
    points = {"x": np.linspace(0, 9, 5000), "y": np.sin(np.arange(5000))}

    def spec(size, points=points):
        made = scattered(points, size=size, method={"waves": 16}, chunks={"realization": 2})
        return made | {"grid": {"points": points, "units": "m"}}

    run(spec(3), tmp_path / "grown")
    run(spec(7), tmp_path / "grown")
    run(spec(7), tmp_path / "at once")
    assert contents(tmp_path / "grown") == contents(tmp_path / "at once")
    ds = xr.open_zarr(tmp_path / "grown")
    assert (ds.f.dims, ds.f.x.dims, ds.f.x.units) == (("realization", "point"), ("point",), "m")
    np.testing.assert_array_equal(ds.f.y, points["y"])
    xr.testing.assert_identical(ds.f, fieldmill.generate(spec(7)).f)
    assert len(ds.attrs["config"]) < 1000
    found = fieldmill.open(tmp_path / "grown", group="stats")
    np.testing.assert_allclose(found.f_variance, ds.f.astype(float).var("realization", ddof=1))
    with pytest.raises(StoreError, match=r"grid\.points\.digest"):
        run(spec(7, points | {"x": points["x"] + 1e-9}), tmp_path / "grown")


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("x,y\n1.5,2\n-3e2,.25\n", "utf-8"),
        ('Mesh of the bay\r\n\r\n"ID";"Y";"X"\r\n1;2;1,5\r\n;;\r\n2;0,25;-300\r\n', "utf-16"),
        ("# where x is east\n# x  y\n 1.5   2\n-3.0D2 0.25", "utf-8-sig"),
        ("name\tx\ty\t\nà b\t1.5\t2\t\n\t-300\t0.25\t\n", "utf-8"),
    ],
)
def test_a_table_of_points_as_people_save_it(tmp_path, text, encoding):
    (tmp_path / "nodes.csv").write_bytes(text.encode(encoding))
    spec = fieldmill.load(scattered(str(tmp_path / "nodes.csv")))
    assert spec == fieldmill.load(scattered({"x": [1.5, -300], "y": [2, 0.25]}))
    assert fieldmill.load(spec.to_dict()) == spec


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,2\n3,4\n", "no header"),
        ("x,y\n1,2\n3,NA\n", "line 3, column y: 'NA'"),
        ("x,y\n1,5,2\n", "line 2 has 3 cells"),
        ("x,y\n1\n", "line 2 has 1 cells"),
        ('x,y\n"1,234",2\n', "not a plain number"),
        ("x,X\n1,2\n", "column x twice"),
    ],
)
def test_a_bad_table_names_the_line(tmp_path, text, message):
    (tmp_path / "nodes.csv").write_text(text)
    with pytest.raises(ConfigError, match=f"nodes.csv.*{message}"):
        fieldmill.load(scattered(str(tmp_path / "nodes.csv")))


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        (scattered({"x": [0, 1], "y": [0]}), "grid.points.x: has 2 values and y has 1"),
        (scattered({"x": [0, np.nan]}), "grid.points.x: point 1 is not finite"),
        (scattered({"x": ["a"]}), "must be a list of numbers"),
        (scattered({"time": [0]}), "grid.points.time: unknown axis"),
        (scattered({"x": [0, 1]}, method={"weights": "sampled"}), "off a regular grid there are"),
        (scattered({"x": [0, 1]}, {"model": "power_law", "exponent": 0}), "needs a regular"),
        (config(grid={"points": {"x": [0]}}), "grid.shape: scattered points have none"),
        (config(grid={"periodic": True}, method={"weights": "waves"}), "do not wrap"),
        (config(method={"lattice": 10}), "method.lattice = 10: must be at least the grid's 12"),
    ],
)
def test_what_waves_cannot_do_is_refused(spec, message):
    with pytest.raises(ConfigError, match=message):
        fieldmill.plan(spec)
