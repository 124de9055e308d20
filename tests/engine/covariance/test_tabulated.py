"""Spectra and covariances from tables, grids and sample fields."""

import math

import numpy as np
import pytest
import xarray as xr
from scipy import integrate, special

import fieldmill
from fieldmill import ConfigError, StoreError
from fieldmill.building import covariances
from support import ROOT, config, miss, sample, worst_lag

SHARED = ROOT.parent / "shared/data"
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="../shared/data is absent")
TAU = 2 * math.pi


def table(file, convention="two-sided-angular", **keys):
    return {"model": "table", "file": file, "convention": convention, **keys}


def on(field, shape, spacing=1.0, periodic=False, **options):
    shape = dict(zip(["x", "y", "z", "time"], shape, strict=False))
    grid = {"shape": shape, "spacing": spacing, "periodic": periodic}
    return config(field, grid=grid, **{"dtype": "float64"} | options)


def target(*arguments, **options):
    return covariances.system_of(fieldmill.load(on(*arguments, **options)), ("f",)).targets[0]


@pytest.mark.parametrize(
    ("convention", "ndim", "unit", "value"),
    [
        ("one-sided-hertz", 1, TAU, lambda k: 2 * TAU),
        ("one-sided-angular", 1, 1, lambda k: 2),
        ("two-sided-hertz", 2, TAU, lambda k: TAU**2),
        ("two-sided-angular", 1, 1, lambda k: 1),
        ("two-sided-angular", 2, 1, lambda k: 1),
        ("cosmology", 3, 1, lambda k: TAU**3),
        ("shell-angular", 2, 1, lambda k: TAU * k),
        ("shell-angular", 3, 1, lambda k: 2 * TAU * k * k),
    ],
)
def test_each_convention_gives_the_same_gaussian(convention, ndim, unit, value):
    k = np.geomspace(1e-6, 5, 4000)
    density = 2 * (9 / (2 * TAU)) ** (ndim / 2) * np.exp(-9 * k * k / 4)
    found = target(table(np.c_[k / unit, density * value(k)], convention), (8,) * ndim)
    lags = [np.arange(-7, 8)] * ndim
    expected = 2 * np.exp(-sum(j * j for j in np.ix_(*lags)) / 9)
    np.testing.assert_allclose(found.covariance(lags), expected, atol=1e-4)
    assert found.facts()["table_variance"] == pytest.approx(2, rel=1e-4)


def test_a_stretched_and_turned_table_is_the_model_that_it_lists():
    k, h = np.linspace(0, 12, 3000), np.geomspace(0.01, 5, 60)
    shape, lags = {"length": {"x": 6, "y": 2.5}, "angle": 25}, [np.arange(-11, 12)] * 2
    expected = target({"model": "gaussian", **shape}, (12, 12)).covariance(lags)
    for field in (
        table(np.c_[k, np.exp(-k * k / 4) / (2 * TAU)], **shape),
        table(np.c_[h, np.exp(-h * h)][::-1], "covariance", **shape),
    ):
        np.testing.assert_allclose(target(field, (12, 12)).covariance(lags), expected, atol=1e-4)


@pytest.mark.parametrize("ndim", [1, 2, 3, 4])
@pytest.mark.parametrize(("low", "high"), [(0, 0.05), (0.4, 2.9), (1, 1.00001)])
def test_a_band_of_any_width_against_its_closed_form(ndim, low, high):
    def ball(k, r):
        return (TAU * k / r) ** (ndim / 2) * special.jv(ndim / 2, k * r)

    found, r = target(table([[low, 1], [high, 1]]), (16,) * ndim), np.arange(1, 9000)
    values = found.covariance([np.zeros(1, int)] * (ndim - 1) + [r]).ravel()
    assert 0 < found.uncertainty < 2e-5 * found.variance
    np.testing.assert_allclose(values, ball(high, r) - ball(low, r), atol=found.uncertainty)


def test_what_lies_beyond_nyquist_is_left_out_and_reported():
    """A flat disc that covers the Nyquist box is white noise on the grid."""
    spec = on(table([[0, 1], [10, 1]]), (12, 9), {"x": 1, "y": 2})
    found = fieldmill.plan(spec).fields["f"]
    assert found.variance == pytest.approx(TAU**2 / 2, rel=1e-4)
    assert found.variance_beyond_nyquist == pytest.approx(100 * math.pi - TAU**2 / 2, rel=1e-4)
    assert np.sort(np.abs(fieldmill.describe(spec).Q.values.ravel()))[-2] < 1e-4 * found.variance


def test_a_long_thin_grid_is_within_tolerance():
    k = np.geomspace(0.01, 20, 80)
    spec = on(table(np.c_[k, (1 + 25 * k * k) ** -1.5]), (8000, 4))
    assert fieldmill.plan(spec).covariance_error <= 1e-3


def test_the_plan_says_what_the_table_holds_and_the_grid_resolves():
    plan = fieldmill.plan(on(table([[0.25, 2], [1.25, 2]], "one-sided-hertz"), (64,)))
    assert "holds variance 2, of which the grid resolves 0.5 (25.0%)" in repr(plan)
    assert plan.to_dict()["fields"]["f"]["table_variance"] == pytest.approx(2)
    scaled = on(table([[0.25, 2], [1.25, 2]], "one-sided-hertz", variance=3, nugget=1), (64,))
    assert fieldmill.plan(scaled).fields["f"].variance == pytest.approx(3)


@pytest.mark.parametrize(
    ("keys", "variance"),
    [
        ({}, 0.625),
        ({"interpolation": "log"}, 0.5),
        ({"interpolation": "bands"}, 1.25),
        ({"below": "constant"}, 1.625),
        ({"interpolation": "log", "above": "power-law"}, 1),
        ({"above": "constant"}, math.inf),
    ],
)
def test_between_and_outside_the_rows(keys, variance):
    found = target(table([[1, 1], [2, 0.25]], "one-sided-angular", **keys), (16,), 0.1)
    assert found.facts()["table_variance"] == pytest.approx(variance)
    assert found.variance + found.facts()["variance_beyond_nyquist"] == pytest.approx(variance)


def test_series_from_an_uneven_table_have_its_covariance():
    f, power = [0.02, 0.05, 0.06, 0.2], [1, 8, 3, 0.5]

    def covariance(lag, unit=TAU):
        return integrate.quad(
            lambda x: np.interp(x, f, power) * np.cos(unit * x * lag), 0.02, 0.2, points=f
        )[0]

    made = sample(on(table({"f": f, "G": power}, "one-sided-hertz"), (100,), size=400))["f"]
    lags = [(0,), (3,), (9,), (90,)]
    assert worst_lag(made, made, covariance, lags) < 4
    assert worst_lag(made, made, lambda lag: covariance(lag, 1), lags) > 4


@pytest.mark.parametrize("convention", ["shell-angular", "covariance"])
def test_a_table_at_scattered_points(convention):
    x = np.linspace(0, 8, 100)
    values = np.exp(-x * x) if convention == "covariance" else x / 2 * np.exp(-x * x / 4)
    spec = config(table(np.c_[x, values], convention), size=1500, method={"waves": 16})
    made = sample(spec | {"grid": {"points": {"x": [0, 0.6], "y": [0, 0.8]}}})["f"]
    assert miss(made[:, 0] * made[:, 1], math.exp(-1)) < 4
    assert miss(made[:, 0] * made[:, 1], math.exp(-2)) > 4


def test_a_table_that_drifts():
    field = table([[0, 1], [1, 1], [2, 0]], velocity={"x": 1})
    made = fieldmill.plan(config(field, grid={"shape": {"x": 20, "time": 3}})).realize(0)["f"]
    np.testing.assert_allclose(made[2, 2:], made[0, :-2], atol=1e-4)


def test_a_table_that_drifts_and_decays():
    field = table([[0, 1], [1, 1]], velocity={"x": 2}, decay=3)
    found = fieldmill.describe(config(field, grid={"shape": {"x": 9, "time": 3}})).Q
    tau, x = np.ix_(found.tau.values, found.lag_x.values)
    expected = 2 * np.sinc((x - 2 * tau) / math.pi) * np.exp(-abs(tau) / 3)
    np.testing.assert_allclose(found, expected, atol=2e-5)


def tilted(kx, ky):
    """The spectrum of exp(−(x² + xy + y²)/12)."""
    values = np.exp(-4 * (kx**2 - kx * ky[:, None] + ky[:, None] ** 2)) * 6 / math.pi / math.sqrt(3)
    return xr.DataArray(values, {"ky": ky, "kx": kx}, name="S")


@pytest.mark.parametrize("periodic", [False, True, {"x": True}])
@pytest.mark.parametrize("form", ["whole", "half", "one-sided", "hertz"])
def test_a_gridded_spectrum(form, periodic):
    k = np.linspace(-2.4, 2.4, 241)
    field = {
        "whole": table(tilted(k, k[::-1]).T),
        "half": table(tilted(k[120:].round(9), k)),
        "one-sided": table(2 * tilted(k, k[120:].round(9)), "one-sided-angular"),
        "hertz": table(
            xr.DataArray(tilted(k, k).values * TAU**2, {"freq_y": k / TAU, "freq_x": k / TAU}),
            "two-sided-hertz",
        ),
    }[form]
    found, j = target(field, (32, 30), periodic=periodic), np.arange(-9, 10)
    expected = np.exp(-(j**2 + j * j[:, None] + j[:, None] ** 2) / 12)
    np.testing.assert_allclose(found.covariance([j, j]), expected, atol=1e-3)
    assert found.facts()["table_variance"] == pytest.approx(1, rel=1e-3)


def test_a_line_with_both_signs():
    lopsided, j = table([[-1, 0], [0, 0], [1e-9, 1], [1, 1]]), np.arange(1, 9)
    found = target(lopsided, (16,), dtype="complex128").covariance([j])
    np.testing.assert_allclose(found, (np.exp(1j * j) - 1) / (1j * j), atol=1e-8)
    found = target(table([[-1, 1], [1, 1]]), (16,)).covariance([j])
    np.testing.assert_allclose(found, 2 * np.sin(j) / j, atol=2e-5)
    with pytest.raises(ConfigError, match="differs between κ and −κ"):
        fieldmill.plan(on(lopsided, (16,)))


def test_a_stores_own_spectrum_can_be_made_again(run, tmp_path):
    run(on({"model": "exponential", "length": 0.2}, (8, 7), 0.3, True), tmp_path / "first")
    measured = fieldmill.open(tmp_path / "first", group="stats").f_spectrum
    field = table(str(tmp_path / "first/stats"), variable="f_spectrum")
    made = sample(on(field, (8, 7), 0.3, True, size=1, method={"amplitudes": "fixed"}))["f"][0]
    power = np.abs(np.fft.fftshift(np.fft.fftn(made, norm="forward"))) ** 2
    np.testing.assert_allclose(power / (TAU**2 / (56 * 0.09)), measured, rtol=1e-6)


def noise(*shape):
    values = np.random.default_rng(0).normal(size=shape).cumsum(axis=-1)
    return xr.DataArray(values, {"y": 2.0 * np.arange(shape[0]), "x": np.arange(shape[1]) / 2})


def test_a_sample_gives_its_own_periodogram():
    given, fixed = noise(9, 12), {"amplitudes": "fixed"}
    spec = on({"model": "sample", "file": given}, (12, 9), {"x": 0.5, "y": 2}, True, method=fixed)
    made, rest = sample(spec)["f"][0], given.values - given.values.mean()
    np.testing.assert_allclose(np.abs(np.fft.fftn(made)), np.abs(np.fft.fftn(rest)), atol=1e-5)
    assert np.abs(made - rest).max() > 1


@pytest.mark.parametrize("window", ["none", "hann"])
def test_a_sample_keeps_its_variance_about_its_trend_on_a_larger_finer_grid(window):
    given = noise(9, 12) + 5 * noise(9, 12).y
    columns = np.c_[np.ones(108), np.indices((9, 12)).reshape(2, -1).T]
    squares = np.linalg.lstsq(columns, given.values.ravel())[1].item()
    field = {"model": "sample", "file": given, "detrend": "linear", "window": window}
    found = fieldmill.plan(on(field, (30, 20), {"x": 0.25, "y": 2})).fields["f"]
    assert found.variance == pytest.approx(squares / 108)


def test_the_numbers_are_the_definition_and_workers_need_no_file(run, tmp_path):
    path, store = tmp_path / "a.csv", tmp_path / "store"
    path.write_text("k,S\n0,1\n1,1\n2,0\n")
    spec = fieldmill.load(on(table(str(path)), (16,)))
    path.unlink()
    run(spec, store)
    assert fieldmill.load(spec.to_dict()) == spec
    path.write_text("S;K\n0;2\n1;1\n1,0;0\n")
    assert len(run(on(table(str(path), columns=["k", "s"]), (16,), size=12), store).f) == 12
    path.write_text("k,S\n0,1\n1,1.001\n2,0\n")
    with pytest.raises(StoreError, match=r"fields\.f\.file\.digest"):
        run(on(table(str(path)), (16,), size=14), store)


@needs_shared
def test_camb_boxes():
    path = SHARED / "planck_camb_56106182_matterpower_z0.dat"
    spec = on(table(str(path), "cosmology"), (32,) * 3, 10, True, size=40)
    assert round(fieldmill.plan(spec).fields["f"].sigma_8, 3) == 0.816
    power = np.abs(np.fft.fftn(sample(spec)["f"], axes=(1, 2, 3), norm="forward")) ** 2 * 320**3
    k = np.sqrt(sum(each**2 for each in np.ix_(*[TAU * np.fft.fftfreq(32, 10)] * 3)))
    for low, high in (0.01, 0.05), (0.05, 0.1), (0.1, 0.3), (0.3, 0.6):
        shell = (k > low) & (k <= high)
        ratios = (power[:, shell] / np.interp(k[shell], *np.loadtxt(path).T)).mean(axis=1)
        assert miss(ratios, 1, 0) < 4 < miss(ratios, 1.25, 0)


@needs_shared
def test_the_buoys_first_record():
    field = table(str(SHARED / "44004w2000.txt"), "one-sided-hertz", row=1)
    spec = config(field, grid={"shape": {"time": 2048}, "spacing": 0.5}, size=200)
    assert round(4 * math.sqrt(fieldmill.plan(spec).fields["f"].variance), 3) == 1.289
    squares = (sample(spec)["f"] ** 2).mean(axis=1)
    assert miss(squares, (1.289 / 4) ** 2, 0) < 4 < miss(squares, (1.32 / 4) ** 2, 0)
    with pytest.raises(ConfigError, match=r"row.*: missing\. The header lists frequencies"):
        fieldmill.load(spec | {"fields": {"f": field | {"row": None}}})


@needs_shared
def test_a_river_bed():
    path = SHARED / "DEM-kootenai_37x50_1x1.asc"
    found = fieldmill.plan(on({"model": "sample", "file": str(path)}, (60, 40))).fields["f"]
    assert found.variance == pytest.approx(np.loadtxt(path, skiprows=6).var())


BAND, K = [[0.1, 1], [1, 1]], np.linspace(-1, 1, 5)


@pytest.mark.parametrize(
    ("field", "message"),
    [
        ({"model": "table", "file": BAND}, "convention: missing.*never guessed.*one-sided-hertz"),
        ({"model": "table", "convention": "cosmology"}, "file: missing"),
        (table("absent.csv"), "fields.f.file: absent.csv: cannot be read"),
        (table(BAND, "one-sided-hertz"), "describes one axis"),
        (table([[0, 1], [1, -2]]), "row 2: -2 is negative"),
        (table([[-1, 1], [1, 1]]), "row 1: -1 is a negative wavenumber"),
        (table([[1, 1], [2, 1], [1, 3]]), "row 3: 1 repeats"),
        (table([[1, 1]]), "has one row"),
        (table([[1, 0], [2, 0]]), "every value is zero"),
        (table([[50, 1], [60, 1]]), "none of the table's power"),
        (table(BAND, columns="k"), "two names or positions"),
        (table(BAND, row=1), "lists no frequencies"),
        (table(BAND, interpolation="cubic"), "could make a spectrum negative"),
        (table([[1, 1], [2, 0]], above="power-law"), "needs positive numbers"),
        (table([[1, 8], [2, 1]], below="power-law"), "exponent -3"),
        (table([[0, 0], [1, 1]], "covariance"), "not a variogram"),
        (table([[5, 1], [10, 0.2], [15, 0]], "covariance"), "Add a row for lag 0"),
        (table([[0, 1], [3, 0.5]], "covariance"), "ends at a correlation of 0.5"),
        (table(tilted(K, K), angle=10), "belongs to radial tables"),
        (table(tilted(K, K), "covariance"), "holds a grid"),
        (table(tilted(K, K).rename(kx="a")), "has the dimensions .* needs ky, kx"),
        (table(tilted(K, K).drop_vars("kx")), "kx has no coordinate"),
        (table(tilted(K, K).where(lambda s: s.kx < 1)), "at ky = -1, kx = 1 is nan"),
        (table(tilted(K[2:], K[2:])), "other quadrants"),
        ({"model": "sample", "file": noise(4, 4).where(lambda s: s.x > 0)}, "4 of its 16 cells"),
        ({"model": "sample", "file": noise(4, 4) * 0 + 3}, "does not vary"),
        ({"model": "sample", "file": noise(4, 4)[0]}, "the grid has y, x"),
    ],
)
def test_what_is_wrong_with_a_table_is_named(field, message):
    with pytest.raises(ConfigError, match=message):
        fieldmill.plan(config(field))
