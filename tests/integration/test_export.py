"""Exported files in the libraries and the simulator that they are for, and on a full disk."""

import json
import shutil
import subprocess

import flopy
import netCDF4
import numpy as np
import pytest
import pyvista
import xtgeo
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import cumulative_trapezoid

import fieldmill
import support
from landmarks import SIZES, SPACING, assert_in_place, config, generated, scattered
from support import FIELDMILL, command, wait_for

DTYPES = pytest.mark.parametrize("dtype", ["float32", "float64"])
LARGE = """
grid = { shape = { x = 256, y = 256 }, periodic = true }
fields.f = { model = "exponential", length = 10 }
ensemble.size = 500
"""


def places_of(mesh, axes):
    return {axis: mesh.points[:, "xyz".index(axis)] for axis in axes.split()}


@pytest.mark.parametrize("suffix", [".vti", ".vtu"])
@pytest.mark.parametrize(
    ("axes", "dtype"),
    [("x y z", "float32"), ("x y", "float64"), ("x z", "float32"), ("y", "float32")],
)
def test_pyvista_finds_each_value_at_its_point(suffix, axes, dtype, tmp_path):
    spec = config(axes, "k poro", dtype=dtype)
    mesh = pyvista.read(*fieldmill.export(spec, tmp_path / f"f{suffix}", realizations=[2, 1]))
    assert mesh.point_data.keys() == ["k_2", "poro_2", "k_1", "poro_1"]
    for key, values in mesh.point_data.items():
        name, number = key.split("_")
        assert_in_place(values, spec, name, int(number), **places_of(mesh, axes))
    # A cell whose corners are out of order has another size, or a negative one.
    sizes = mesh.compute_cell_sizes()[["Length", "Area", "Volume"][len(axes.split()) - 1]]
    assert_allclose(sizes, np.prod([SPACING[axis] for axis in axes.split()]))
    assert len(sizes) == np.prod([SIZES[axis] - 1 for axis in axes.split()])


def test_pyvista_reads_scattered_points_and_a_file_for_each_instant(tmp_path):
    mesh = pyvista.read(fieldmill.export(scattered(), tmp_path / "{realization}.vtu")[1])
    assert_in_place(mesh["k"], scattered(), "k", 1, **places_of(mesh, "x y z"))
    assert mesh.n_cells == 4
    spec = config("x y time", size=1)
    mesh = pyvista.read(fieldmill.export(spec, tmp_path / "{time}.vti")[1])
    assert_in_place(mesh["k"], spec, "k", 0, time=7.0, **places_of(mesh, "x y"))


def test_pyvista_reads_a_name_that_xml_must_escape(tmp_path):
    name = 'φ <"a" & b>'
    spec = support.config(size=1) | {"fields": {name: {"model": "exponential", "length": 3}}}
    mesh = pyvista.read(*fieldmill.export(spec, tmp_path / "f.vti"))
    assert_array_equal(mesh[name], generated(spec)[name].values.ravel())


@DTYPES
@pytest.mark.parametrize("axes", ["x y z", "x y"])
def test_xtgeo_finds_each_value_in_the_cell_around_its_point(axes, dtype, tmp_path):
    spec = config(axes, "k poro", dtype=dtype)
    (path,) = fieldmill.export(spec, tmp_path / "f.grdecl", realizations=[1])
    (include,) = fieldmill.export(spec, tmp_path / "f.inc", realizations=[1])
    grid = xtgeo.grid_from_file(path, fformat="grdecl")
    east, north, depth = (np.round(each.values.data, 6) for each in grid.get_xyz())
    assert (np.diff(depth, axis=2) > 0).all()
    assert_allclose(grid.get_bulk_volume().values, np.prod([SPACING[a] for a in axes.split()]))
    places = {"x": east, "y": north} | ({"z": -depth} if "z" in axes else {})
    for file, name in [(path, "k"), (path, "poro"), (include, "poro")]:
        found = xtgeo.gridproperty_from_file(file, fformat="grdecl", name=name.upper(), grid=grid)
        assert_in_place(found.values.data, spec, name, 1, **places)


def test_the_netcdf_library_reads_it_and_masks_nothing(tmp_path):
    spec = config("x y z")
    with netCDF4.Dataset(*fieldmill.export(spec, tmp_path / "f.nc")) as file:
        x, y, z = (file[axis][:].data for axis in "xyz")
        assert not np.ma.is_masked(file["k"][:])
        assert_in_place(file["k"][1].data, spec, "k", 1, x=x, y=y[:, None], z=z[:, None, None])


def aquifer(folder, k, columns=5, **options):
    """A confined model on the grid of the landmarks, whose cells are centred on its points."""
    simulation = flopy.mf6.MFSimulation(sim_ws=folder, verbosity_level=0)
    flopy.mf6.ModflowTdis(simulation)
    flopy.mf6.ModflowIms(simulation, inner_dvclose=1e-11, outer_dvclose=1e-10, inner_maximum=2000)
    model = flopy.mf6.ModflowGwf(simulation, modelname="m", save_flows=True)
    sizes = {"nlay": 3, "nrow": 4, "ncol": columns, "delr": 2.0, "delc": 3.0}
    corner = {"xorigin": 9.0, "yorigin": -5.5, "top": -5.75, "botm": [-6.25, -6.75, -7.25]}
    flopy.mf6.ModflowGwfdis(model, **sizes, **corner)
    flopy.mf6.ModflowGwfnpf(model, k=k, **options)
    flopy.mf6.ModflowGwfic(model)
    files = {"budget_filerecord": "m.cbc", "head_filerecord": "m.hds"}
    flopy.mf6.ModflowGwfoc(model, **files, saverecord=[("BUDGET", "ALL"), ("HEAD", "ALL")])
    return simulation, model


def external(spec, folder, name):
    """What flopy takes for an array, or for each of its layers, that is already in a file."""
    paths = fieldmill.export(spec, folder / name, realizations=[1])
    records = [{"filename": path.name, "factor": 1.0} for path in paths]
    return records if len(records) > 1 else records[0]


NAMES = pytest.mark.parametrize("name", ["k.mf6", "k_layer{layer}.txt"])


@NAMES
def test_flopy_finds_each_value_in_its_cell(name, tmp_path):
    spec = config("x y z")
    aquifer(tmp_path, external(spec, tmp_path, name))[0].write_simulation()
    model = flopy.mf6.MFSimulation.load(sim_ws=tmp_path, verbosity_level=0).get_model()
    x, y, z = model.modelgrid.xyzcellcenters
    assert_in_place(model.npf.k.array, spec, "k", 1, x=x, y=y, z=z)


@NAMES
@pytest.mark.skipif(not shutil.which("mf6"), reason="needs mf6, the program of MODFLOW 6")
def test_modflow_has_the_flows_and_heads_of_resistances_in_series(name, tmp_path):
    """With no flow across rows and layers, each row carries Δh·A over its sum of Δx/k."""
    columns = 300  # Lines of several thousand characters.
    spec = config("x y z", shape={"x": columns, "y": 4, "z": 3})
    tight = {"k22": 1e-12, "k33": 1e-12}
    simulation, model = aquifer(tmp_path, external(spec, tmp_path, name), columns, **tight)
    heads = {0: 1.0, columns - 1: 0.0}
    ends = [((*row, j), head) for row in np.ndindex(3, 4) for j, head in heads.items()]
    flopy.mf6.ModflowGwfchd(model, stress_period_data=ends)
    simulation.write_simulation()
    assert simulation.run_simulation(silent=True)[0]

    (flows,) = model.output.budget().get_data(text="CHD", full3D=True)
    solved = model.output.head().get_data()
    _, north, up = model.modelgrid.xyzcellcenters
    for layer, row in np.ndindex(3, 4):
        k = generated(spec).k[1].sel(y=north[row, 0], z=up[layer, row, 0]).values.astype(float)
        resistance = cumulative_trapezoid(1 / k, dx=2.0, initial=0) / (3.0 * 0.5)
        assert flows[layer, row, 0] == pytest.approx(1 / resistance[-1], rel=1e-6)
        assert_allclose(solved[layer, row], 1 - resistance / resistance[-1], rtol=0, atol=1e-6)


def test_a_store_in_a_bucket_is_exported(run, s3, tmp_path):
    run(config(), s3)
    assert_array_equal(np.load(*fieldmill.export(s3, tmp_path / "f.npy")), generated(config()).k)


def test_the_command_writes_the_realizations_that_it_is_given(tmp_path):
    (tmp_path / "job.json").write_text(json.dumps(config()))
    options = ["--realizations", "0-1,7", "--set", "ensemble.size=8"]
    result = command("export", "job.json", "--out", "f{realization}.npy", *options, cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    assert "3/3 realizations" in result.stderr
    assert result.stdout == f"Wrote {tmp_path / 'f0.npy'} to {tmp_path / 'f7.npy'}: 3 files\n"
    assert_array_equal(np.load(tmp_path / "f7.npy"), fieldmill.plan(config()).realize(7)["k"])


@pytest.mark.parametrize("suffix", [".nc", ".tif", ".npy"])
def test_a_full_disk_is_named_and_nothing_is_left(suffix, private_disk, tmp_path):
    (tmp_path / "job.toml").write_text(LARGE)
    out = private_disk.path / f"f{suffix}"
    arguments = [*private_disk.within, *FIELDMILL, "export", tmp_path / "job.toml", "--out", out]
    result = subprocess.run(arguments, capture_output=True, text=True, timeout=120)
    assert result.returncode == 1, result.stderr
    assert f"error: cannot write {out}" in result.stderr
    assert "Traceback" not in result.stderr
    assert not list(private_disk.view.iterdir())


@pytest.mark.parametrize(("stop", "left"), [("terminate", []), ("kill", [".partial"])])
def test_a_stopped_export_leaves_nothing_under_the_final_name(stop, left, tmp_path):
    (tmp_path / "job.toml").write_text(LARGE)
    folder = tmp_path / "out"
    arguments = [*FIELDMILL, "export", tmp_path / "job.toml", "--out", folder / "f.csv"]
    with subprocess.Popen(arguments, stderr=subprocess.DEVNULL) as process:
        try:
            wait_for(lambda: any(p.stat().st_size for p in folder.glob("*")), "the first bytes")
        finally:
            getattr(process, stop)()
    assert [path.suffix for path in folder.iterdir()] == left
