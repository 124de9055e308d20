"""`Plan.operator` of every linear method: its transpose, and the covariance that it has."""

import numpy as np
import pytest

import fieldmill
from engine.methods.test_contract import CASES, only
from fieldmill.building import simulations
from fieldmill_engine.methods.base import Linear
from kriged import FIELD, observed
from support import config


def assert_adjoint(operator):
    random = np.random.default_rng(0)
    z, v = (random.standard_normal((size, 2)) @ [1, 1j] for size in operator.shape[::-1])
    for noise, values in ((z.real, v.real), (z, v)):
        there, back = np.vdot(values, operator @ noise), np.vdot(operator.H @ values, noise)
        assert there == pytest.approx(back, 1e-9)


@pytest.mark.parametrize(("method", "given"), [c for c in CASES if isinstance(c.values[0], Linear)])
def test_every_linear_method_passes_the_dot_test_and_has_its_covariance(method, given):
    with only(method):
        plan = fieldmill.plan(given)
    simulation = simulations.simulation(plan.spec, names := tuple(sorted(plan.fields)))
    operators, domain = [plan.operator(name) for name in names], simulation.system.domain
    for operator in operators:
        assert_adjoint(operator)
    if method.varying:  # It has no covariance by lag. test_varying.py has its closed forms.
        return
    nodes = np.arange(domain.size)
    for (j, k), entry in simulation.system.entries.items():
        made = operators[j] @ (operators[k].H @ (nodes == 1))
        if domain.regular:
            steps = zip(
                np.unravel_index(1, domain.shape), domain.shape, domain.periodic, strict=True
            )
            lags = [(np.arange(n) - at, n, wraps) for at, n, wraps in steps]
            wanted = entry.covariance([(h + n // 2) % n - n // 2 if w else h for h, n, w in lags])
        else:
            wanted = entry.covariance_at(
                domain.lags(domain.places(nodes), domain.places(nodes[1:2]))
            )
        allowed = (plan.covariance_error + 1e-7) * simulation.system.scale(j, k)
        np.testing.assert_allclose(made, wanted.ravel(), 0, allowed)


def test_a_brownian_field_is_zero_at_its_first_point():
    field = {"model": "fractional_brownian", "hurst": 0.7}
    operator = fieldmill.plan(config(field, grid={"shape": {"x": 20}})).operator("f")
    assert_adjoint(operator)
    variances = ((operator.T @ np.eye(20)) ** 2).sum(axis=0)
    np.testing.assert_allclose(variances, np.arange(20) ** 1.4, 0.01, 1e-12)


def test_a_conditioned_field_passes_the_dot_test():
    spec = observed(kriging="universal", error_variance=0.1)
    spec["fields"]["g"], spec["coherence"] = FIELD, [{"between": ["f", "g"], "value": 0.5}]
    for name in "fg":
        assert_adjoint(fieldmill.plan(spec).operator(name))


@pytest.mark.parametrize(
    ("spec", "name", "message"),
    [
        (config(), "g", "no Gaussian field is named 'g'"),
        (config(method={"weights": "waves", "waves": 32}), "f", "is made of random waves"),
        (config(method={"amplitudes": "fixed"}), "f", "has fixed amplitudes"),
        (observed([[1, 1]], None, columns={"a": [0]}, lower="a"), "f", "is not Gaussian"),
    ],
)
def test_what_is_not_linear_has_no_operator(spec, name, message):
    with pytest.raises(fieldmill.ConfigError, match=message):
        fieldmill.plan(spec).operator(name)
