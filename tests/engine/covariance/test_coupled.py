"""Many variables, and complex ones."""

import numpy as np
import pytest
import xarray as xr
from scipy import integrate, stats

import fieldmill
import reference
from fieldmill import ConfigError
from fieldmill.building import covariances
from fieldmill_engine.methods.circulant_embedding import CirculantEmbedding
from support import config, contents, job_of, make_problem, miss, products, sample, worst_lag

EXPONENTIAL = {"model": "exponential", "length": 3}
LINE = {"shape": {"x": 40}}
LAGS = [(j,) for j in (-39, -7, -3, -1, 0, 1, 3, 7, 39)]


def tied(fields, size=6000, grid=LINE, dtype="float64", method=None, **ties):
    return config(size=size, grid=grid, dtype=dtype, method=method) | {"fields": fields, **ties}


def pair(value, between="fg", **more):
    return {"between": list(between), "value": value, **more}


def coupled(names):
    return {name: {"model": "coupled"} for name in names}


def gaussian_density(k, length=2.0):
    return length / (2 * np.sqrt(np.pi)) * np.exp(-((k * length) ** 2) / 4)


@pytest.mark.parametrize("shift", [0, 3, -2.5, 30, 100])
@pytest.mark.parametrize("between", ["fg", "gf"])
def test_alike_fields_have_the_model_moved_by_the_shift(shift, between):
    spec = tied(
        {"f": EXPONENTIAL, "g": EXPONENTIAL | {"variance": 4}},
        coherence=[pair(-0.7, between, shift={"x": shift})],
    )
    assert fieldmill.plan(spec).covariance_error <= 1e-3
    first, second = (sample(spec)[name] for name in between)
    lags = [*LAGS, (-30,), (30,), (10,)]
    assert worst_lag(first, second, lambda j: -1.4 * np.exp(-abs(j + shift) / 3), lags, 2e-3) < 4
    assert (
        worst_lag(
            first,
            first,
            lambda j: (between == "gf") * 3 * np.exp(-abs(j) / 3) + np.exp(-abs(j) / 3),
            lags,
            4e-3,
        )
        < 4
    )


@pytest.mark.parametrize("method", ["auto", "sampled", "integrated"])
def test_unlike_fields_with_a_decaying_coherence_match_a_quadrature(method):
    models = {"f": {"model": "gaussian", "length": 2}, "g": {"model": "gaussian", "length": 4}}
    spec = tied(models, method={"weights": method}, coherence=[pair(0.9, shift=1.5, decay=2)])

    def expected(lag):
        def integrand(k):
            root = np.sqrt(gaussian_density(k, 2) * gaussian_density(k, 4))
            return 2 * 0.9 * np.exp(-2 * k) * root * np.cos(k * (lag + 1.5))

        return integrate.quad(integrand, 0, np.pi, limit=200)[0]

    assert fieldmill.plan(spec).covariance_error <= 1e-3
    found = fieldmill.describe(spec, "f", "g").Q
    np.testing.assert_allclose(found, [expected(lag) for lag in found.lag_x.values], atol=1e-4)
    assert worst_lag(*sample(spec).values(), expected, LAGS) < 4


@pytest.mark.parametrize("dtype", ["float64", "complex128"])
@pytest.mark.parametrize("lattice", [7, 10])
def test_certificate_covers_the_exact_cross_covariance_matrix(dtype, lattice):
    rough = {"model": "exponential", "length": {"x": 3, "y": 1}, "angle": 30}
    ties = [pair(0.8, shift={"x": 1.5}), pair(0.3, "fh", shift={"y": -1})]
    method = {"weights": "embedding", "lattice": lattice}
    grid = {"shape": {"x": 5, "y": 4}}
    plan = fieldmill.plan(tied(dict.fromkeys("fgh", rough), 1, grid, dtype, method, coherence=ties))
    factor = CirculantEmbedding().factor(
        make_problem(covariances.system_of(plan.spec, tuple("fgh"))),
        job_of(plan.spec).recipes[tuple("fgh")],
    )

    def whole(half):
        if dtype == "complex128":
            return half
        return reference.full_weights(half.real, (lattice,) * 2) + 1j * np.where(
            np.arange(lattice) < half.shape[-1], 1, -1
        ) * reference.full_weights(half.imag, (lattice,) * 2)

    waves = np.exp(1j * reference.phases((4, 5), (lattice,) * 2))
    blocks = [
        [waves * whole(factor[j, k]).ravel() if k <= j else 0 * waves for k in range(3)]
        for j in range(3)
    ]
    delivered = np.block(blocks) @ np.block(blocks).conj().T

    points = np.array(list(np.ndindex(4, 5)))
    y, x = np.moveaxis(points[:, None] - points, -1, 0)

    def model(value, dx=0, dy=0):
        return value * np.exp(-reference.scaled_distance(x + dx, y + dy, 3, 1, 30))

    fg, fh = model(0.8, dx=1.5), model(0.3, dy=-1)
    target = np.block([[model(1), fg, fh], [fg.T, model(1), model(0)], [fh.T, model(0), model(1)]])
    assert plan.covariance_error == pytest.approx(np.abs(delivered - target).max(), abs=1e-12)


def test_coherence_1_gives_shifted_copies():
    ties = [pair(1, shift=2), pair(1, "gh", shift=3), pair(1, "fh", shift=5), pair(0, "fi")]
    grid = LINE | {"periodic": True}
    smooth = {"model": "gaussian", "length": 3}
    made = sample(tied(dict.fromkeys("fghi", smooth), 3000, grid, coherence=ties))
    np.testing.assert_allclose(made["g"], np.roll(made["f"], 2, axis=1), atol=1e-6)
    np.testing.assert_allclose(made["h"], np.roll(made["f"], 5, axis=1), atol=1e-6)
    assert miss(products(made["i"], made["f"], (0,)), 0) < 4


@pytest.mark.parametrize(
    ("ties", "where"),
    [
        ([pair(0.9), pair(0.9, "gh"), pair(-0.9, "fh")], "kx = 0,"),
        ([pair(0.9, shift=4), pair(0.9, "gh"), pair(0.9, "fh")], "kx = 0.1571,"),
    ],
)
def test_an_indefinite_matrix_is_refused_by_variables_and_wavenumber(ties, where):
    spec = tied(dict.fromkeys("fghi", EXPONENTIAL), coherence=[*ties, pair(0, "fi")])
    with pytest.raises(ConfigError, match=f"at {where} .* of f, g, h is not non-negative definite"):
        fieldmill.plan(spec)


def test_coregionalization():
    structures = [
        EXPONENTIAL | {"between": ["g", "f"], "matrix": [[2, -1], [-1, 0.5]]},
        {"model": "gaussian", "length": 8, "between": ["f", "h"], "matrix": [[1, 0.6], [0.6, 1]]},
    ]
    spec = tied(
        coupled("fgh") | {"h": {"model": "coupled", "nugget": 0.5}}, coregionalization=structures
    )
    made = sample(spec)
    for names, a, b, nugget in [
        ("ff", 0.5, 1, 0),
        ("fg", -1, 0, 0),
        ("gh", 0, 0, 0),
        ("hf", 0, 0.6, 0),
        ("hh", 0, 1, 0.5),
    ]:

        def expected(j, a=a, b=b, nugget=nugget):
            return a * np.exp(-abs(j) / 3) + b * np.exp(-((j / 8) ** 2)) + nugget * (j == 0)

        assert worst_lag(*(made[name] for name in names), expected, LAGS, 2e-3) < 4


def skewed_matrix(kx, ky):
    """No quadrant symmetry, and g = ∂f/∂x + an independent part."""
    s = gaussian_density(kx + ky, 3) * gaussian_density(kx - ky, 5) * 2
    return [[s * kx**2 + 0.1 * s, 1j * kx * s], [-1j * kx * s, s]]


def test_a_matrix_given_in_python():
    grid = {"shape": {"x": 24, "y": 20}}
    spec = tied(
        coupled("fg"), 3000, grid, cross_spectrum={"between": ["g", "f"], "function": skewed_matrix}
    )
    f, g = sample(spec).values()

    def own(y, x):
        return np.exp(-(((x + y) / 6) ** 2) - ((x - y) / 10) ** 2)

    def derivative(y, x):
        return -own(y, x) * ((x + y) / 18 + (x - y) / 50)

    lags = [(0, 0), (2, 2), (2, -2), (0, 3), (0, -3), (19, 23)]
    assert fieldmill.plan(spec).covariance_error <= 1e-3
    assert worst_lag(f, f, own, lags) < 4
    assert worst_lag(g, f, derivative, lags) < 4
    assert worst_lag(f, g, derivative, lags) > 4


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (
            lambda kx: [[1, 2 * (abs(kx) > 1)], [2 * (abs(kx) > 1), 1]],
            "kx = 1.1, .* of f, g is not non-neg",
        ),
        (lambda kx: [[1, 0.5], [0.2, 1]], "not Hermitian for f and g"),
        (lambda kx: [[1, 0.5j], [-0.5j, 1]], "as real fields need.*complex64"),
        (lambda kx: [[1 / kx**2, 0], [0, 1]], "kx = 0, .*not finite"),
        (lambda kx: [[1, 0], [0, 0]], "gives g no power"),
        (lambda kx: kx, "must return 2 lists of 2 arrays"),
        (lambda k: k, "raised TypeError"),
    ],
)
def test_a_bad_matrix_is_refused(function, message):
    with pytest.raises(ConfigError, match=message):
        fieldmill.plan(
            tied(coupled("fg"), cross_spectrum={"between": ["f", "g"], "function": function})
        )


@pytest.mark.parametrize(
    ("models", "ties", "message"),
    [
        ({}, {"coherence": [pair(0.5, "fq")]}, r"coherence\[0\].between.*no field 'q'"),
        ({}, {"coherence": [pair(1.5)]}, r"coherence\[0\].value = 1.5: must be at most 1"),
        ({}, {"coherence": [pair(0.5), pair(0.2, "gf")]}, "twice"),
        ({}, {"coherence": [pair(0.5, shift={"y": 1})]}, "shift.y = 1: unknown axis"),
        (coupled("g"), {}, "fields.g.model.*name this field"),
        (coupled("g"), {"coherence": [pair(0.5)]}, "a model of its own"),
        (
            coupled("fg"),
            {
                "coregionalization": [
                    EXPONENTIAL | {"between": ["f", "g"], "matrix": [[1, 2], [2, 1]]}
                ]
            },
            "of f, g is not non-negative",
        ),
        (
            coupled("fg"),
            {"coregionalization": [EXPONENTIAL | {"between": ["f", "g"], "matrix": [[1]]}]},
            "2 lists of 2",
        ),
        ({}, {"coherence": [pair(0.5)], "method": {"weights": "waves"}}, "one field at a time"),
    ],
)
def test_bad_ties_are_refused(models, ties, message):
    with pytest.raises(ConfigError, match=message):
        fieldmill.plan(tied(dict.fromkeys("fg", EXPONENTIAL) | models, **ties))


def one_sided(kx):
    """All power lies near κ = +1, which no real field allows."""
    s = gaussian_density(kx - 1, 4)
    return [[s, 0.6j * s], [-0.6j * s, s]]


def test_complex_fields_have_a_complex_covariance_and_are_circular():
    matrix = {"between": ["f", "g"], "function": one_sided}
    f, g = sample(tied(coupled("fg"), dtype="complex64", cross_spectrum=matrix)).values()
    assert worst_lag(f, f, lambda j: np.exp(1j * j - (j / 4) ** 2), LAGS) < 4
    assert worst_lag(f, g, lambda j: 0.6j * np.exp(1j * j - (j / 4) ** 2), LAGS) < 4
    assert worst_lag(f, f.conj(), lambda j: 0, LAGS) < 4


@pytest.mark.parametrize("method", ["embedding", "waves"])
def test_any_model_can_be_complex(method):
    method = {"weights": method} | ({"waves": 64} if method == "waves" else {})
    f = sample(tied({"f": EXPONENTIAL}, 2000, dtype="complex128", method=method))["f"]
    assert worst_lag(f, f, lambda j: np.exp(-abs(j) / 3), LAGS) < 4
    assert worst_lag(f, f.conj(), lambda j: 0, LAGS) < 4


def test_a_complex_pair_is_stored_extended_and_summarized(run, tmp_path):
    def spec(size):
        matrix = {"between": ["f", "g"], "function": one_sided}
        models = coupled("g") | {"f": {"model": "coupled", "mean": 2}}
        made = tied(models, size, dtype="complex64", cross_spectrum=matrix)
        return made | {"output": {"dtype": "complex64", "chunks": {"realization": 4}}}

    run(spec(6), tmp_path / "grown")
    (tmp_path / "grown/g/c/0/0").unlink()
    assert np.isnan(xr.open_zarr(tmp_path / "grown").g[0]).all()
    ds = run(spec(21), tmp_path / "grown")
    run(spec(21), tmp_path / "at once")
    assert contents(tmp_path / "grown") == contents(tmp_path / "at once")
    assert ds.f.dtype == np.complex64
    xr.testing.assert_equal(ds, fieldmill.generate(spec(21)))
    np.testing.assert_array_equal(ds.g[20], fieldmill.plan(spec(21)).realize(20)["g"])

    f, found = ds.f.values.astype(complex), fieldmill.open(tmp_path / "grown", group="stats")
    np.testing.assert_allclose(found.f_mean, f.mean(axis=0))
    np.testing.assert_allclose(found.f_variance, f.var(axis=0, ddof=1))
    np.testing.assert_allclose(found.f_skewness, stats.skew(f.real) + 1j * stats.skew(f.imag))
    power = np.fft.fftshift((abs(np.fft.fft(f - 2, norm="forward")) ** 2).mean(axis=0))
    np.testing.assert_allclose(found.f_spectrum * 2 * np.pi / 40, power, rtol=1e-4)
