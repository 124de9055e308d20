"""The statistical tests of `verify`, on ensembles in memory: right ones pass, wrong ones fail."""

import numpy as np
import pytest
from scipy import fft, stats

import fieldmill
from fieldmill.building import covariances
from fieldmill.planning.planner import schedule_of
from fieldmill.verification import bands, certified, statistical
from fieldmill.verification.geometry import Patch
from fieldmill.verification.hypothesis import Hypothesis
from fieldmill.verification.significance import Null
from fieldmill.verification.subject import Subject
from support import config, sample

SIDE, TORUS = 128, 200


def examine(spec, arrays, **claims):
    plan = (schedule := schedule_of(fieldmill.load(spec))).job
    conditioned = tuple(name for name, field in plan.spec.fields.items() if field.observations)
    arrays = {name: values.astype(plan.spec.output.dtype) for name, values in arrays.items()}
    return statistical.of_realizations(Subject(schedule, conditioned=conditioned, **claims), arrays)


def named(checks, status="failed"):
    return {check.name for check in checks if check.status == status}


def gaussian_model(length, size=200):
    field = {"model": "gaussian", "length": length}
    # So fine a tolerance makes the certified covariance that of the closed form.
    return config(
        field, size=size, grid={"shape": {"x": SIDE, "y": SIDE}}, method={"tolerance": 1e-9}
    )


@pytest.fixture(scope="module")
def by_hand():
    """200 fields with correlation exp(−h²), made without fieldmill."""
    noise = fft.rfft2(np.random.default_rng(1).standard_normal((200, TORUS, TORUS)))
    ky, kx = np.meshgrid(fft.fftfreq(TORUS), fft.rfftfreq(TORUS), indexing="ij")

    def make(x=8.0, y=8.0, one_quadrant=False):
        power = np.pi * x * y * np.exp(-((np.pi * kx * x) ** 2) - (np.pi * ky * y) ** 2)
        power *= 1 + one_quadrant * np.sign(kx * ky)
        return fft.irfft2(noise * np.sqrt(power))[:, :SIDE, :SIDE]

    return make


def test_a_right_ensemble_passes_every_check(by_hand):
    checks = examine(gaussian_model(8), {"f": by_hand()})
    assert named(checks, "passed") == {
        "mean",
        "variance",
        "covariance",
        "increments",
        "spectrum",
        "independence",
    }


FAULTS = {
    "variance 5% high": (lambda make: make() * 1.05**0.5, {"variance", "covariance"}),
    "length 10% long": (lambda make: make(8.8, 8.8), {"covariance", "spectrum"}),
    "one quadrant": (lambda make: make(one_quadrant=True), {"covariance", "spectrum"}),
    "one duplicate": (lambda make: make()[np.arange(200) % 199], {"independence"}),
    "mean 0.06 high": (lambda make: make() + 0.06, {"mean"}),
}


@pytest.mark.parametrize(("make", "expected"), FAULTS.values(), ids=FAULTS)
def test_a_fault_is_caught_and_named(by_hand, make, expected):
    assert named(examine(gaussian_model(8), {"f": make(by_hand)})) >= expected


def test_swapped_axes_are_caught_and_the_variance_is_not_blamed(by_hand):
    checks = examine(gaussian_model({"x": 8, "y": 6}), {"f": by_hand(6, 8)})
    assert named(checks) == {"covariance", "increments", "spectrum"}


def test_one_large_realization_is_enough_for_the_covariance():
    spec = config(
        {"model": "exponential", "length": 4}, size=1, grid={"shape": {"x": 300, "y": 300}}
    )
    values = sample(spec)["f"]
    checks = examine(spec, {"f": values})
    assert (named(checks), named(checks, "skipped")) == (set(), {"spectrum", "independence"})
    assert "covariance" in named(examine(spec, {"f": values * 1.1**0.5}))


FIELD = {"model": "exponential", "length": 3}
GRID = {"shape": {"x": 24, "y": 20}}
POINTS = dict(zip("xy", np.random.default_rng(0).uniform(0, 20, (2, 60)), strict=True))
WELLS = {"x": [3, 11, 20], "y": [4, 9, 15], "value": [2.0, 0.3, 1.4]}


def variant(size=150, grid=GRID, method=None, dtype="float32", **keys):
    made = config(FIELD | keys, size=size, method=method, dtype=dtype)
    return made | {"grid": grid}


def tied(**keys):
    tie = {"between": ["g", "f"], "value": 0.8, "shift": {"x": 2}} | keys
    return variant() | {"fields": {"f": FIELD, "g": FIELD}, "coherence": [tie]}


def paired(**keys):
    return variant(**keys) | {"ensemble": {"size": 151, "antithetic": True}}


MOVING = {"shape": {"x": 16, "time": 12}}
POSITIVE = {"mean": 2.0, "variance": 1.5}
FACIES = {"name": "facies", "proportions": [0.3, 0.7]}

# A config, one that differs from it, and a check that must tell the two apart.
CASES = {
    "shift": (tied(), tied(shift={"x": -2}), "cross terms"),
    "coherence": (tied(), tied(value=0.75), "cross terms"),
    "untied": (tied() | {"coherence": []}, tied(value=0.2, shift={"x": 0}), "cross terms"),
    "complex": (
        variant(grid=MOVING, velocity={"x": 1}, dtype="complex64"),
        variant(grid=MOVING, velocity={"x": -1}, dtype="complex64"),
        "spectrum",
    ),
    "wrapped": (
        variant(length=2),
        variant(length=2, grid=GRID | {"periodic": True}, method={"weights": "embedding"}),
        "covariance",
    ),
    "fixed": (variant(method={"amplitudes": "fixed"}), variant(variance=1.2), "variance"),
    "points": (
        variant(50, {"points": POINTS}, {"waves": 1024}),
        variant(50, {"points": POINTS}, {"waves": 1024}, length=1.5),
        "covariance",
    ),
    "few waves": (
        variant(method={"weights": "waves", "waves": 8}),
        variant(method={"weights": "waves", "waves": 8}, variance=2),
        "variance",
    ),
    "antithetic": (paired(), paired(length=3.5), "covariance"),
    "trend": (variant(trend={"x": 0.1}), variant(trend={"x": 0.06}, mean=0.46), "mean"),
    "lognormal": (variant(marginal="lognormal", **POSITIVE), variant(**POSITIVE), "distribution"),
    "gamma near its bound": (
        variant(marginal={"name": "gamma", "a": 0.4}, mean=5),
        variant(marginal={"name": "gamma", "a": 0.5}, mean=5),
        "variance",
    ),
    "exp": (variant(transform="exp"), variant(transform="exp", variance=1.2), "variance"),
    "facies": (
        variant(transform=FACIES),
        variant(transform=FACIES | {"proportions": [0.42, 0.58]}),
        "distribution",
    ),
    "observations": (variant(observations={"file": WELLS, "value": "value"}), variant(), "mean"),
}


@pytest.mark.parametrize(("right", "wrong", "check"), CASES.values(), ids=CASES)
def test_each_kind_of_ensemble_is_told_from_a_near_one(right, wrong, check):
    checks = examine(right, sample(right))
    assert not named(checks)
    assert check in named(checks, "passed")
    assert check in named(examine(right, sample(wrong)))


def test_a_memory_from_one_realization_to_the_next_is_caught():
    values = sample(variant())["f"]
    values[1:] = (values[1:] + 0.1 * values[:-1]) / 1.01**0.5
    (check,) = (each for each in examine(variant(), {"f": values}) if each.status == "failed")
    assert "realizations 1 apart" in check.detail


def test_one_wrong_point_is_found():
    values = sample(variant())["f"]
    values[:, 7, 11] *= 1.7
    details = {each.name: each.detail for each in examine(variant(), {"f": values})}
    assert "at index y 7, x 11" in details["variance"]


def test_without_the_model_the_levels_are_still_tested():
    values = sample(variant())["f"]
    checks = examine(variant(), {"f": values}, unknown="it is code")
    assert named(checks, "passed") == {"mean", "variance", "independence"}
    assert named(checks, "skipped") == {"covariance", "increments", "spectrum"}
    assert named(examine(variant(), {"f": 1.15 * values}, unknown="it is code")) == {"variance"}
    assert "mean" in named(examine(variant(), {"f": values + 0.2}, unknown="it is code"))


def dense(covariance, shape):
    points = np.array([*np.ndindex(*shape)])
    return covariance(*np.moveaxis(points[:, None] - points, -1, 0))


def skewed(y, x):
    return np.exp(-np.hypot(x + 0.7 * y, y) / 3)


def test_the_null_of_a_mean_square_is_that_of_the_dense_matrix():
    patch = Patch(("y", "x"), (5, 8), (0, 0))
    null = Hypothesis(patch, {}).mean_square(skewed(*np.ix_(*patch.lags)), 1, 0, None)
    terms = np.linalg.eigvalsh(dense(skewed, patch.shape)) / 40
    assert null.mean == pytest.approx(terms.sum())
    assert null.deviation == pytest.approx(np.sqrt(2 * (terms**2).sum()))
    assert null.rank <= (terms**2).sum() / terms.max() ** 2


def test_the_expected_periodogram_is_that_of_the_dense_matrix():
    patch = Patch(("y", "x"), (5, 8), (0, 0))
    tapers = [bands.taper(n) for n in patch.shape]
    transform = np.kron(*(fft.fft(np.diag(each), axis=0) for each in tapers))
    wanted = (transform @ dense(skewed, patch.shape) @ transform.conj().T).diagonal().real
    found = bands.expected_power(skewed(*np.ix_(*patch.lags)), tapers)
    np.testing.assert_allclose(found.ravel(), wanted)


def test_a_large_box_has_its_covariance_summed_without_a_table(monkeypatch):
    grid = {
        "shape": {"x": 15, "y": 12, "z": 9},
        "spacing": {"x": 1, "y": 2, "z": 3},
        "periodic": True,
    }
    spec = fieldmill.load(config({"model": "power_law", "exponent": -2, "nugget": 0.1}, grid=grid))
    target, patch = (
        covariances.system_of(spec, ("f",)).targets[0],
        Patch(("z", "y", "x"), (4, 9, 5), (0, 0, 0)),
    )
    tabulated = certified.from_model(target, patch)
    monkeypatch.setattr(certified, "_LARGEST_LATTICE", 100)
    monkeypatch.setattr(certified, "_MODES_AT_ONCE", 400)
    monkeypatch.setattr("fieldmill_engine.covariance.tabulation.Tabulation.__call__", None)
    np.testing.assert_allclose(certified.from_model(target, patch), tabulated, atol=1e-12)


@pytest.mark.parametrize("terms", [[1], [1, 0.3, 0.1], [1] + [0.02] * 40, [1] * 6])
@pytest.mark.parametrize("count", [1, 4])
def test_p_values_are_no_smaller_than_they_should_be(terms, count):
    terms, draws, level = np.array(terms), 100_000, 2e-3
    observed = np.random.default_rng(0).chisquare(count, (draws, len(terms))) @ terms / count
    squares = (terms**2).sum()
    p = Null(terms.sum(), np.sqrt(2 * squares), squares).p_value(observed, count)
    assert 0 < (p < level).sum() <= stats.binom.isf(1e-4, draws, level)
