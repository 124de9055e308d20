"""The report's figures show the right numbers, and `report` refuses what it should."""

import meshio
import numpy as np
import pytest
from matplotlib.colors import LogNorm
from scipy import signal, stats
from typer.testing import CliRunner

import fieldmill
from fieldmill import ConfigError, StoreError
from fieldmill.cli import app
from support import config, products

FIELD = {"model": "exponential", "length": 6, "mean": 5, "variance": 4, "units": "K"}
GRID = {"shape": {"x": 40, "y": 24}, "spacing": 2, "origin": {"x": 100}, "units": "m"}
TIE = {"between": ["f", "g"], "value": 0.8, "shift": {"x": 4}}


@pytest.fixture(scope="module")
def store(tmp_path_factory, client):
    path = tmp_path_factory.mktemp("figures") / "pair.zarr"
    spec = config(size=50, grid=GRID) | {"fields": {"f": FIELD, "g": FIELD}, "coherence": [TIE]}
    fieldmill.run(spec, path, client=client, progress=False)
    return path


@pytest.fixture(scope="module")
def figures(store):
    return fieldmill.figures(store)


@pytest.fixture(scope="module")
def data(store):
    return {
        name: values.values - 5.0 for name, values in fieldmill.open(store).astype(float).items()
    }


def lines(axes):
    return {line.get_label(): line.get_data() for line in axes.lines}


def test_the_maps_hold_the_stored_values_at_their_coordinates(figures, data):
    axes = figures["f/realizations"].axes[1]
    np.testing.assert_allclose(axes.images[0].get_array(), data["f"][1] + 5)
    assert (axes.images[0].get_extent(), axes.images[0].origin) == ([99, 179, -1, 47], "lower")
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("x (m)", "y (m)")
    variance = figures["g/moments"].axes[1].images[0].get_array()
    np.testing.assert_allclose(variance, data["g"].var(axis=0, ddof=1))


def test_the_covariance_and_its_band_are_those_of_direct_sums(figures, data):
    axes = figures["f/covariance"].axes[0]
    lags, estimate = lines(axes)["ensemble"]
    each = np.array([products(data["f"], data["f"], (0, round(h / 2))) for h in lags])
    np.testing.assert_allclose(estimate, each.mean(axis=1))
    np.testing.assert_allclose(lines(axes)["model"][1], 4 * np.exp(-lags / 6))
    band = axes.collections[0].get_paths()[0].vertices
    at_zero = band[band[:, 0] == 0, 1]
    interval = stats.t.interval(0.95, 49, each[0].mean(), stats.sem(each[0]))
    assert (at_zero.min(), at_zero.max()) == pytest.approx(interval)
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("lag in x (m)", "covariance (K²)")


def test_the_cross_covariance_peaks_at_the_shift(figures, data):
    shown = lines(figures["f/g/covariance"].axes[0])
    lags, estimate = shown["ensemble"]
    direct = [products(data["f"], data["g"], (0, round(h / 2))).mean() for h in lags]
    np.testing.assert_allclose(estimate, direct)
    np.testing.assert_allclose(shown["model"][1], 3.2 * np.exp(-abs(lags + 4) / 6))


def test_the_spectrum_is_scipys_periodogram(figures, data):
    axes = figures["f/spectrum"].axes[0]
    window = np.sin(np.pi * (np.arange(40) + 0.5) / 40) ** 2
    cycles, power = signal.periodogram(data["f"], 0.5, window, detrend=False, return_onesided=False)
    k, estimate = lines(axes)["ensemble"]
    np.testing.assert_allclose(k[:19], 2 * np.pi * cycles[1:20])
    np.testing.assert_allclose(estimate[:19], power.mean(axis=(0, 1))[1:20] / (2 * np.pi))
    # The sampled exponential is an autoregression, whose spectrum the taper hardly changes here.
    r = np.exp(-2 / 6)
    closed = 4 * 2 / (2 * np.pi) * (1 - r**2) / (1 - 2 * r * np.cos(2 * k) + r**2)
    np.testing.assert_allclose(lines(axes)["model"][1][8:], closed[8:], rtol=0.02)
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("kx (rad m⁻¹)", "spectral density (K² m)")


def test_the_histogram_stands_beside_the_normal_density(figures):
    x, density = lines(figures["f/histogram"].axes[0])["model"]
    np.testing.assert_allclose(density, stats.norm(5, 2).pdf(x), rtol=5e-3)
    assert figures["f/histogram"]._repr_png_().startswith(b"\x89PNG")


def test_other_values_have_their_own_targets(run, tmp_path):
    field = {"model": "exponential", "length": 3}
    fields = {
        "k": field | {"marginal": "lognormal", "mean": 2},
        "rock": field | {"transform": {"name": "facies", "proportions": [0.25, 0.75]}},
    }
    run(config(size=20) | {"fields": fields, "statistics": {"compute": []}}, tmp_path / "f.zarr")
    figures = fieldmill.figures(tmp_path / "f.zarr")
    x, density = lines(figures["k/histogram"].axes[0])["model"]
    law = stats.lognorm(np.log(1.25) ** 0.5, scale=2 / 1.25**0.5)
    half = (x[1] - x[0]) / 2
    np.testing.assert_allclose(density, (law.cdf(x + half) - law.cdf(x - half)) / (2 * half), 5e-3)
    lags, covariance = lines(figures["k/covariance"].axes[0])["model"]
    np.testing.assert_allclose(covariance, np.exp(-lags / 3))
    (shares,) = (
        c for c in figures["rock/histogram"].axes[0].collections if c.get_label() == "model"
    )
    assert [each[0, 1] for each in shares.get_segments()] == pytest.approx([0.25, 0.75], abs=1e-5)
    assert "model" not in lines(figures["rock/covariance"].axes[0])


@pytest.fixture(scope="module")
def aquifer(tmp_path_factory, client):
    wells = {"x": [500_040, 500_300], "y": [4_181_520, 4_181_600], "value": [3.0, 0.2]}
    field = {"model": "exponential", "length": 60, "variance": 3, "transform": "exp"}
    grid = {"shape": {"x": 20, "y": 10}, "spacing": 20, "origin": {"x": 5e5, "y": 4_181_500}}
    spec = config(field | {"observations": {"file": wells}, "units": "m d-1"}, size=30, grid=grid)
    spec["statistics"] = {"quantiles": [0.1, 0.9], "thresholds": [2.0]}
    path = tmp_path_factory.mktemp("aquifer")
    values = fieldmill.run(spec, path, client=client, progress=False)["f"].values
    return fieldmill.figures(path), values, wells


def test_lognormal_values_use_the_whole_colour_scale_and_gaussian_ones_stay_linear(
    aquifer, figures
):
    drawn, values, _ = aquifer
    image = drawn["f/realizations"].axes[0].images[0]
    assert 0.3 < np.median(np.asarray(image.norm(values[:3].ravel()))) < 0.7
    assert not isinstance(figures["f/realizations"].axes[0].images[0].norm, LogNorm)
    x, density = lines(drawn["f/histogram"].axes[0])["ensemble"]
    assert np.trapezoid(density, np.log10(x)) == pytest.approx(1, abs=0.01)
    assert drawn["f/histogram"].axes[0].get_xlabel() == "f (m d⁻¹)"


def test_the_quantiles_and_exceedance_that_were_asked_for_are_drawn(aquifer):
    drawn, values, _ = aquifer
    for axes, level in zip(drawn["f/quantiles"].axes, (0.1, 0.9), strict=True):
        assert axes.get_title() == f"{level:.0%} quantile"
        np.testing.assert_allclose(axes.images[0].get_array(), np.quantile(values, level, 0), 1e-5)
    shares = drawn["f/exceedance"].axes[0].images[0].get_array()
    np.testing.assert_allclose(shares, (values > 2).mean(axis=0))


@pytest.mark.parametrize("kind", ["realizations", "moments", "quantiles", "exceedance"])
def test_maps_mark_the_wells_and_print_northings_in_full(aquifer, kind):
    drawn, _, wells = aquifer
    axes = drawn[f"f/{kind}"].axes[0]
    np.testing.assert_array_equal(lines(axes)["observations"], [wells["x"], wells["y"]])
    axes.figure.draw_without_rendering()
    assert "4181600" in [text.get_text() for text in axes.get_yticklabels()]
    assert axes.yaxis.get_offset_text().get_text() == ""


def test_a_line_shows_exact_data_at_their_values_and_gives_a_bound_none(run, tmp_path):
    data = {"file": {"x": [5, 20], "value": [3.0, np.nan], "low": [np.nan, 2.0]}, "lower": "low"}
    field = {"model": "exponential", "length": 4, "transform": "exp", "observations": data}
    run(config(field, size=3, grid={"shape": {"x": 30}}), tmp_path)
    axes = fieldmill.figures(tmp_path)["f/realizations"].axes[0]
    np.testing.assert_array_equal(lines(axes)["observations"], [[5], [3]])


def test_each_cell_of_a_flat_mesh_is_filled_with_its_value(run, tmp_path):
    nodes = np.array([[0, 0], [2, 0], [2, 2], [0, 2], [3, 1]], float)
    mesh = meshio.Mesh(nodes, [("quad", [[0, 1, 2, 3]]), ("triangle", [[1, 4, 2]])])
    values = run(config() | {"grid": {"points": {"file": mesh, "at": "cells"}}}, tmp_path)["f"]
    (drawn,) = fieldmill.figures(tmp_path)["f/realizations"].axes[0].collections
    np.testing.assert_array_equal(drawn.get_array(), values[0])
    np.testing.assert_array_equal(drawn.get_paths()[1].vertices[:3], nodes[[1, 4, 2]])


ODD = {
    "one value": (config(size=1, grid={"shape": {"x": 1}}), {"realizations", "histogram"}),
    "points": (
        config() | {"grid": {"points": {"x": [0, 1, 4], "y": [0, 0, 0], "z": [1, 2, 2]}}},
        {"realizations", "moments", "histogram", "covariance"},
    ),
    "four complex axes": (
        config(
            size=2,
            grid={"shape": {"x": 3, "y": 2, "z": 2, "time": 2}},
            method={"weights": "embedding"},
            dtype="complex64",
        ),
        {"realizations", "moments", "histogram", "spectrum", "covariance"},
    ),
    "no fields": (config() | {"statistics": {"store_fields": False}}, {"moments"}),
}


@pytest.mark.parametrize(("spec", "kinds"), ODD.values(), ids=ODD)
def test_odd_stores_have_the_figures_that_they_can(spec, kinds, run, tmp_path):
    run(spec, tmp_path / "f.zarr")
    assert fieldmill.figures(tmp_path / "f.zarr").keys() == {f"f/{kind}" for kind in kinds}


def test_a_damaged_store_gets_a_page_without_figures(run, tmp_path):
    store, page = tmp_path / "f.zarr", tmp_path / "new/page.html"
    run(config(), store)
    (store / "f/c/0/0/0").write_bytes(b"spoilt")
    with pytest.raises(StoreError, match=r"is damaged\. Mend it"):
        fieldmill.figures(store)
    assert CliRunner().invoke(app, ["report", str(store), "--out", str(page)]).exit_code == 1
    text = page.read_text("utf-8")
    assert "f/c/0/0/0 fails its checksum" in text
    assert "<img" not in text


@pytest.mark.parametrize("out", ["config.toml", "pair.zarr/page.html", ""])
def test_a_page_goes_only_to_an_html_file_outside_the_store(store, out):
    with pytest.raises(ConfigError, match="out = "):
        fieldmill.report(store, store.parent / out)
    assert not list(store.parent.rglob("*.html"))
