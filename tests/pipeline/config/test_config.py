import json
import pickle

import numpy as np
import pytest

import fieldmill
from fieldmill import ConfigError
from fieldmill.config.loading import read
from fieldmill.config.record import fingerprint
from support import config

PLAIN = {
    "grid": {"shape": {"x": 8, "y": 6}, "spacing": 0.001, "units": "µm"},
    "fields": {"débit": {"model": "matern", "length": {"x": 0.002, "y": 0.004}, "units": "m³/s"}},
    "ensemble": {"size": 1000},
}
TEXTS = {
    "toml": """
[grid]
shape = { y = 6, x = 8 }
spacing = 1e-3
units = "µm"
[fields."débit"]
model = "matern"
length = { x = 2e-3, y = 4e-3 }
units = "m³/s"
[ensemble]
size = 1e3
""",
    "yaml": """
grid:
  shape: {x: 8, y: 6}
  spacing: 1e-3
  units: µm
fields:
  débit:
    model: matern
    length: {x: 2e-3, y: 4.0E-3}
    units: m³/s
ensemble: {size: 1000}
""",
    "json": json.dumps(PLAIN, ensure_ascii=False, indent=1),
}


@pytest.mark.parametrize("suffix", TEXTS)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-16-le"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_every_format_and_encoding_gives_the_same_spec(tmp_path, suffix, encoding, newline):
    path = tmp_path / f"config.{suffix}"
    path.write_text(TEXTS[suffix], encoding, newline=newline)
    assert fieldmill.load(path) == fieldmill.load(PLAIN)
    assert fingerprint(fieldmill.load(path)) == fingerprint(fieldmill.load(PLAIN))


def test_defaults_are_filled_in_and_axes_are_in_array_order():
    spec = fieldmill.load(
        config(grid={"shape": {"x": 4, "time": 3}, "units": "m", "origin": {"x": 2}})
    )
    assert list(spec.grid.shape) == ["time", "x"]
    assert spec.grid.origin == {"time": 0, "x": 2}
    assert spec.grid.units == {"x": "m"}
    assert spec.fields["f"].length == {"time": 3, "x": 3}
    assert (spec.fields["f"].variance, spec.method.tolerance, spec.output.dtype) == (
        1,
        1e-3,
        "float32",
    )


@pytest.mark.parametrize(
    "field",
    [
        {"model": "white", "nugget": 0.5},
        {"model": "power_law", "exponent": -1, "scale": 2},
        {"model": "sum", "components": [{"model": "cubic", "angle": 3}, {"model": "white"}]},
    ],
)
def test_a_spec_survives_its_own_dict_and_pickle(field):
    spec = fieldmill.load(config(field))
    assert fieldmill.load(json.loads(json.dumps(spec.to_dict()))) == spec
    assert pickle.loads(pickle.dumps(spec)) == spec


def test_one_unit_of_dates_belongs_to_time():
    grid = {"shape": {"x": 4, "time": 3}, "units": "days since 2000-01-01"}
    assert list(fieldmill.load(config(grid=grid)).grid.units) == ["time"]


def test_numpy_numbers_are_numbers():
    field = {"model": "exponential", "length": np.float32(3)}
    assert fieldmill.load(config(field, size=np.int64(10))) == fieldmill.load(config())


def test_the_store_is_relative_to_the_config(tmp_path):
    (tmp_path / "c.json").write_text(json.dumps(config(store="out.zarr")))
    assert fieldmill.load(tmp_path / "c.json").output.store == str(tmp_path / "out.zarr")


def test_overrides():
    parts = {"model": "sum", "components": [{"model": "cubic"}]}
    settings = ["ensemble.size=1e2", "output.dtype=float64", "grid.spacing={x=2}"]
    spec = read(config(parts), [*settings, "fields.f.components.0.length=4"])
    assert (spec.ensemble.size, spec.output.dtype) == (100, "float64")
    assert spec.grid.spacing == {"y": 1, "x": 2}
    assert spec.fields["f"].components[0].length == {"y": 4, "x": 4}


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("ensembel.size=3", "ensembel: unknown key. Did you mean 'ensemble'"),
        ("grid.spaceing=3", "grid.spaceing = 3: unknown key. Did you mean 'spacing'"),
        ("fields.f.lenght=3", "fields.f.lenght = 3: unknown key. Did you mean 'length'"),
        ("fields.f.nu=3", "fields.f.nu = 3: unknown key"),
        ("fields.f.model=gausian", "model = 'gausian': unknown model. Did you mean 'gaussian'"),
        ("fields.f.model=[1]", "model = [1]: unknown model"),
        ("fields.f.model=white", "fields.f.length = 3: unknown key"),
        ("fields.f={length=1}", "fields.f.model: missing"),
        ("fields.f=3", "fields.f = 3: must be a table"),
        ("fields={}", "fields: is empty"),
        ("fields.f.length=nan", "fields.f.length = nan: must be a finite number"),
        ("fields.f.length=-1", "fields.f.length = -1: must be greater than"),
        ("fields.f.length=[1,2]", "fields.f.length = [1, 2]: give the values by name"),
        ("fields.f.length={x=1,y=1,z=2}", "fields.f.length.z = 2: unknown axis"),
        ("fields.f.length={x=1}", "fields.f.length.y: missing"),
        ("fields.f.angle=1e20", "fields.f.angle = 1e+20: must be at most 720"),
        ("fields.f.dip=10", "fields.f.dip = 10: needs a grid with axes x and z"),
        ("fields.f.variance=0", "fields.f.variance = 0: must be greater than"),
        ("fields.f.variance=true", "fields.f.variance = True: must be a number"),
        ("fields.f.mean=inf", "fields.f.mean = inf: must be a finite number"),
        ("fields.f.nugget=2", "fields.f.nugget = 2: is a part of `variance`"),
        ("fields.f.components=[]", 'Set model = "sum"'),
        ("fields.f={model='stable',alpha=2.5}", "fields.f.alpha = 2.5: must be at most 2"),
        ("fields.f={model='power_law'}", "fields.f.exponent: missing"),
        ("fields.f={model='power_law',exponent=0,scale=1,variance=2}", "scale = 1: fixes the"),
        ("fields.f={model='sum'}", "fields.f.components: missing"),
        ("fields.f={model='sum',components=[{model='whit'}]}", "components[0].model = 'whit'"),
        ("fields.f={model='sum',variance=2,components=[{model='white'}]}", "is not the total"),
        ("fields.x={model='white'}", "fields.x: the store uses this name"),
        ("fields.F={model='white'}", "fields.F: too like the name 'f'"),
        ("fields.a/b={model='white'}", "fields.a/b: a name has"),
        ("grid.shape=[4,4]", "grid.shape = [4, 4]: Give each axis its size by name"),
        ("grid.shape.t=4", "grid.shape.t: unknown axis"),
        ("grid.shape.x=-4", "grid.shape.x = -4: must be at least 1"),
        ("grid.shape.x=4.5", "grid.shape.x = 4.5: must be a whole number"),
        ("grid.spacing=0", "grid.spacing = 0: must be greater than"),
        ("grid.periodic=yes", "grid.periodic = 'yes': must be true or false"),
        ("grid.units={x='days since lunch'}", "grid.units.x = 'days since lunch': xarray cannot"),
        ('ensemble.size="5"', "ensemble.size = '5': must be a whole number"),
        ("ensemble={}", "ensemble.size: missing"),
        ("ensemble.seed=-1", "ensemble.seed = -1: must be at least 0"),
        ("method.weights=best", "method.weights = 'best': must be 'auto', 'autoregressive',"),
        ("method.tolerance=0", "method.tolerance = 0: must be greater than 0"),
        ("output.dtype=int8", "output.dtype = 'int8': must be 'float32', 'float64',"),
        ("output.chunks.z=2", "output.chunks.z = 2: unknown axis"),
        ("size", "write KEY=VALUE"),
        ("fields.f.length.x=2", "fields.f.length is not a table"),
    ],
)
def test_bad_input_names_the_key_and_the_fix(setting, message):
    with pytest.raises(ConfigError) as caught:
        read(config(), [setting])
    assert message in str(caught.value)


@pytest.mark.parametrize(
    ("name", "data", "message"),
    [
        ("c.toml", b"[grid]\nshape = {x = 4\n", "not valid TOML.*line 2"),
        ("c.toml", "a = 1\nb = “m”\n".encode(), "Line 2 has a typographic quote"),
        (
            "c.toml",
            "\nunits = 'µm'".encode("cp1252"),
            "line 2 is not UTF-8.*Save the file as UTF-8",
        ),
        ("c.toml", b"", "grid.shape: missing"),
        ("c.yaml", b"a: 1\na: 2\n", "duplicate key.*line 2"),
        ("c.yaml", b"a: !!python/object/apply:os.getcwd []\n", "not valid YAML"),
        ("c.yaml", b"a: &a [*a]\n", "contain itself"),
        ("c.yaml", b"", "holds no tables"),
        ("c.json", b'{"a": 1, "a": 2}', "'a' is given twice"),
        ("c.json", b"[" * 100_000, "not valid JSON"),
        ("c.toml", b" " * 2**21, "larger than"),
        ("c.toml", None, "No such file"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_file_is_named_with_the_cause(tmp_path, name, data, message):
    if data is not None:
        (tmp_path / name).write_bytes(data)
    with pytest.raises(ConfigError, match=f"{name}: .*{message}"):
        fieldmill.load(tmp_path / name)
