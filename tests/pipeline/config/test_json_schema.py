"""The JSON Schema takes what `load` takes, and marks the slips that an editor should."""

import re
import tomllib

import jsonschema
import pytest

import fieldmill
from fieldmill.config import key_tables
from fieldmill_engine.domains.sphere import AXIS_OF
from support import ROOT, config

SCHEMA = key_tables.json_schema()
EDITOR = jsonschema.Draft7Validator(SCHEMA)
FIELD = {"model": "matern", "length": 3}


def test_it_is_a_schema_and_explains_every_key():
    jsonschema.Draft7Validator.check_schema(SCHEMA)
    tables = [each for each in key_tables.tables() if each.__name__ != "TransformSpec"]
    bare = [
        f"{t.__name__}.{k.name}" for t in tables for k in key_tables.keys_of(t) if not k.meaning
    ]
    assert not bare, "give each a line in config/keys.toml"


def test_it_has_every_model():
    with pytest.raises(fieldmill.ConfigError) as caught:
        fieldmill.load(config({"model": "unheard_of"}))
    known = re.search(r"The models are: (.*)\.", str(caught.value))[1].split(", ")
    assert set(known) == key_tables.models().keys()


@pytest.mark.parametrize("path", sorted(ROOT.glob("configs/*.toml")), ids=lambda path: path.stem)
def test_every_example_is_valid(path):
    EDITOR.validate(tomllib.loads(path.read_text("utf-8")))


@pytest.mark.parametrize(
    "wrong",
    [
        config(FIELD | {"lenght": 2}),
        config(FIELD | {"hurst": 0.5}),
        config(FIELD | {"nu": -1}),
        config(FIELD | {"length": {"q": 1}}),
        config(FIELD | {"model": "mattern"}),
        config({"model": "ring"}),
        config(FIELD | {"transform": ["exp", "log"]}),
        config(FIELD | {"transform": {"name": "exp", "connect": "low"}}),
        config({"model": "sum", "components": [FIELD | {"mean": 1}]}),
        config(size=0),
        config(size="ten"),
        config(dtype="float16"),
        config(grid={"periodic": "yes"}),
        config(method={"weights": "fft"}),
        config() | {"statistics": {"compute": ["moment"]}},
        config() | {"ensemble": {}},
    ],
)
def test_a_slip_is_refused_by_both(wrong):
    assert not EDITOR.is_valid(wrong)
    with pytest.raises(fieldmill.ConfigError):
        fieldmill.load(wrong)


@pytest.mark.parametrize(
    ("key", "table", "given"),
    [
        ("observations", "ObservationSpec", {"file": "wells.csv"}),
        ("trend", "TrendSpec", {"file": "mean.nc"}),
        ("marginal", "MarginalSpec", {"name": "empirical"}),
    ],
)
def test_keys_that_no_class_declares_are_those_that_load_knows(key, table, given):
    grid = {"shape": dict.fromkeys(("x", "y", "z", "time"), 2)}
    with pytest.raises(fieldmill.ConfigError) as caught:
        fieldmill.load(config(FIELD | {key: given | {"unheard_of": 1}}, grid=grid))
    known = re.search(r"The keys here are: (.*)\.", str(caught.value))[1].split(", ")
    assert set(known) == SCHEMA["definitions"][table]["properties"].keys() - AXIS_OF.keys()
