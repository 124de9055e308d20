"""GSTools models, and each row of the manual's table of conversions against its package."""

import math
import pickle
import re
import runpy
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr

import fieldmill
from fieldmill import ConfigError
from fieldmill.building.covariances import system_of
from support import ROOT, config, miss, sample

ROWS = re.findall(
    r"^\| (\w+) \| `(.*)` \| `(.*)` \|$", (ROOT / "docs/other-tools.md").read_text("utf-8"), re.M
)
SYMBOLS = {"L": 3.0, "M": 1.7, "N": 0.9, "a": 0.6, "b": 25, "nu": 1.2, "alpha": 1.3, "v": 2.0}
SYMBOLS |= {"n": 0.3, "d": 2, "sqrt": math.sqrt, "pi": math.pi, "degrees": math.degrees}
STEP = 0.4
CUBE = {"shape": {"x": 4, "y": 4, "z": 4}}


def rows_of(tool):
    return pytest.mark.parametrize(("there", "here"), [row[1:] for row in ROWS if row[0] == tool])


def keywords(text, **more):
    return eval(f"dict({text})", SYMBOLS | more)


def covariances(field, axes="xyz", periodic=False, size=5):
    """The covariance at every lag of a small grid, and those lags in the order of `axes`."""
    shape = dict.fromkeys(axes, size)
    spec = config(field, grid={"shape": shape, "spacing": STEP, "periodic": periodic})
    found = fieldmill.describe(spec).Q
    lags = [found["tau" if axis == "time" else f"lag_{axis}"] for axis in axes]
    lags = [lag.transpose(*found.dims).values.ravel() for lag in xr.broadcast(*lags)]
    return found.values.ravel(), np.array(lags)


def of_gstools(model, lags):
    return model.cov_spatial(lags) + model.nugget * ~lags.any(axis=0)


@pytest.fixture
def gstools():
    return pytest.importorskip("gstools")


def test_every_row_is_of_a_tool_that_is_checked():
    assert {row[0] for row in ROWS} == {"GSTools", "gaussianfft", "parafields", "powerbox"}
    _, table = (ROOT / "docs/other-tools.md").read_text("utf-8").split("## Conversions")
    assert len(ROWS) == table.count("\n| ") - 1


@rows_of("GSTools")
def test_gstools_rows(gstools, there, here):
    field, tolerance = keywords(here), 1e-12
    if "convention" in field:
        model, k = gstools.Gaussian(dim=3, len_scale=1.5), np.linspace(0, 7, 2000)
        field |= {"model": "table", "file": np.c_[k, eval(f"model.{there}")]}
        tolerance = 1e-4
    elif "model" in field:
        model = eval(f"gstools.{there}", SYMBOLS | {"gstools": gstools})
    else:
        model = gstools.Exponential(
            **{"dim": 3, "len_scale": 3, "anis": [0.5, 0.2]} | keywords(there)
        )
        field = {"model": "exponential", "length": {"x": 3, "y": 1.5, "z": 0.6}} | field
    found, lags = covariances(field)
    np.testing.assert_allclose(found, of_gstools(model, lags), rtol=0, atol=tolerance)


@rows_of("gaussianfft")
def test_gaussianfft_rows(there, here):
    variogram = eval(there, SYMBOLS | {"variogram": pytest.importorskip("gaussianfft").variogram})
    found, lags = covariances(keywords(here))
    np.testing.assert_allclose(found, [variogram.corr(*lag) for lag in lags.T], atol=1e-9)


@rows_of("parafields")
def test_parafields_rows(there, here):
    """With one seed, its own model and fieldmill's covariance must give it the same field."""
    parafields = pytest.importorskip("parafields")
    ndim = 2 if "cubic" in there else 3  # It has no cubic model on three axes.
    grid = {"shape": dict.fromkeys("xyz"[:ndim], 4)}
    spec = fieldmill.load(config({"model": "exponential"} | keywords(here), grid=grid))
    target = system_of(spec, ("f",)).targets[0]
    box = {"cells": (6, 5, 4)[:ndim], "extensions": (12.0, 10.0, 8.0)[:ndim]}
    box |= {"seed": 1, "approximate": True}

    def covariance(variance, lag):
        return float(target.covariance_at([np.array([each]) for each in lag[::-1]])[0])

    theirs = parafields.generate_field(**box, **keywords(there)).evaluate()
    ours = parafields.generate_field(**box, covariance=covariance, corrLength=1.0).evaluate()
    assert theirs.std() > 0.5
    np.testing.assert_allclose(ours, theirs, atol=1e-6)


@rows_of("powerbox")
def test_powerbox_rows(there, here):
    powerbox = pytest.importorskip("powerbox")

    def power(k):
        return np.exp(-k)

    k, size = np.geomspace(1e-3, 30, 500), 15
    field = {"model": "table", "file": np.c_[k, power(k)]} if "convention" in here else {}
    found, lags = covariances(field | keywords(here), "xy", periodic=True, size=size)
    options = {"shape": (size, size), "size": (size * STEP,) * 2, "seed": 1, "nthreads": 1}
    box = powerbox.PowerBox(**options, **keywords(there, P=power))
    boxes = np.array([box.delta_x() for _ in range(300)])
    for shift in 0, 1, 3:
        expected = found[np.isclose(lags[0], shift * STEP) & (lags[1] == 0)].item()
        products = (boxes * np.roll(boxes, shift, 1)).mean((1, 2))
        assert miss(products, expected, 0) < 4
        assert shift or miss(products, 1.1 * expected, 0) > 4


MODELS = ["Exponential", "Gaussian", "Matern", "Stable", "Spherical", "Cubic", "Rational"]
OTHERS = ["Integral", "HyperSpherical", "SuperSpherical", "JBessel", "TPLGaussian", "TPLSimple"]


@pytest.mark.parametrize("name", MODELS + OTHERS)
def test_a_covmodel_keeps_its_own_conventions(gstools, name):
    shape = {"len_scale": [3, 1.5, 0.8], "angles": [0.4, -0.7, 2.1], "rescale": 1.3}
    model = getattr(gstools, name)(dim=3, var=2, nugget=0.5, **shape)
    found, lags = covariances({"model": model})
    np.testing.assert_allclose(found, of_gstools(model, lags), atol=1e-9)
    assert (fieldmill.load(config({"model": model}, grid=CUBE)).fields["f"].model == "custom") == (
        name in OTHERS
    )


@pytest.mark.parametrize(
    ("axes", "options"),
    [
        (["time"], {"dim": 1}),
        (["x", "y"], {"dim": 2, "angles": 2.5}),
        (["x", "z"], {"dim": 2, "angles": 2.5}),
        (["y", "z"], {"dim": 2, "angles": -1}),
        (["x", "y", "z"], {"dim": 3, "angles": [0.3, math.pi / 2, 0.2]}),
        (["x", "time"], {"spatial_dim": 1, "temporal": True}),
        (["x", "y", "time"], {"spatial_dim": 2, "temporal": True, "angles": 1}),
    ],
)
def test_a_covmodel_on_any_axes(gstools, axes, options):
    model = gstools.Matern(nu=25, len_scale=[3, 1.5, 0.8][: len(axes)], **options)
    found, lags = covariances({"model": model}, axes)
    np.testing.assert_allclose(found, of_gstools(model, lags), atol=1e-9)


def test_a_spec_does_not_follow_later_changes_to_its_covmodel(gstools):
    model = gstools.TPLSimple(dim=2, len_scale=4)
    spec = fieldmill.load(config({"model": model}))
    before = sample(spec)["f"]
    model.nu = 5
    np.testing.assert_array_equal(sample(pickle.loads(pickle.dumps(spec)))["f"], before)
    assert fieldmill.load(spec.to_dict()) == spec != fieldmill.load(config({"model": model}))


@pytest.mark.parametrize(
    ("options", "beside", "message"),
    [
        ({"dim": 3}, {}, "axes x, y. Make it with dim=2"),
        ({"latlon": True}, {}, "sphere"),
        ({"dim": 2}, {"length": 3}, "length = 3: is set by the GSTools model"),
    ],
)
def test_a_covmodel_that_does_not_fit_is_refused(gstools, options, beside, message):
    with pytest.raises(ConfigError, match=message):
        fieldmill.load(config({"model": gstools.Gaussian(**options)} | beside))


def test_the_example(gstools):
    example = runpy.run_path(str(ROOT / "configs/from_gstools.py"))
    assert fieldmill.plan(example["config"]).fields["conductivity"].variance == pytest.approx(2.1)


def test_gstools_stays_optional():
    script = (
        f"import sys, fieldmill; fieldmill.load({config()}); assert 'gstools' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
