"""Features that do not go together are named with the right cause, and the advice works."""

import warnings

import pytest

import fieldmill
from fieldmill import ConfigError
from support import ROOT, command, config

COUPLED = {"model": "coupled"}
EDDIES = {"model": "gaussian", "length": 2}
SUM = {"model": "sum", "components": [EDDIES, EDDIES | {"length": 1}]}
FACIES = {"name": "facies", "proportions": [0.5, 0.5]}


def flow(scalar=EDDIES, time=None, **keys):
    shape = {"x": 12, "y": 10} | ({"time": time} if time else {})
    return config(grid={"shape": shape, "periodic": True}) | {
        "fields": {"u": COUPLED | keys, "v": COUPLED},
        "cross_spectrum": {"between": ["u", "v"], "divergence_free": scalar},
    }


def coregionalized(*models):
    tables = [each | {"between": ["f", "g"], "matrix": [[1, 0.5], [0.5, 1]]} for each in models]
    return config() | {"fields": dict.fromkeys("fg", COUPLED), "coregionalization": tables}


@pytest.mark.parametrize("transform", ["exp", "zinn_harvey", FACIES])
def test_a_transform_that_adds_divergence_is_warned_of(transform):
    with pytest.warns(UserWarning, match=r"fields\.u\.transform: .* free of divergence"):
        fieldmill.plan(flow(transform=transform))
    with warnings.catch_warnings(action="error"):
        fieldmill.plan(flow(mean=3))


def test_the_command_prints_a_warning_on_one_line():
    result = command("plan", ROOT / "configs/eddies.toml", "--set", "fields.u.transform=exp")
    assert result.returncode == 0
    (line,) = (each for each in result.stderr.splitlines() if not each.startswith("planning"))
    assert line.startswith("warning: fields.u.transform: exp does not keep")


@pytest.mark.parametrize(
    ("wrong", "message", "mended"),
    [
        (
            flow(EDDIES | {"velocity": {"x": 1}}, time=6),
            "a frozen drift has none. Give it a `decay`",
            flow(EDDIES | {"velocity": {"x": 1}, "decay": 2}, time=6),
        ),
        (flow({"model": "ring", "wavenumber": 1}), "ring has none. Change `model`", flow()),
        (flow(nugget=0.1), "nugget = 0.1: white noise has divergence", flow()),
        (flow(SUM), "a flow is projected from one model", flow()),
        (
            coregionalized(SUM),
            r"one \[\[coregionalization\]\] for each model",
            coregionalized(*SUM["components"]),
        ),
        (config(SUM | {"components": [SUM]}), "sums do not nest", config(SUM)),
        (flow(marginal="uniform"), "would give a divergence-free field divergence", flow()),
    ],
)
def test_a_refusal_names_the_cause_and_its_advice_works(wrong, message, mended):
    with pytest.raises(ConfigError, match=message):
        fieldmill.plan(wrong)
    assert fieldmill.plan(mended).covariance_error <= 1e-3
