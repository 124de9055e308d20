"""The meshes of finite-element codes, written by meshio with one realization in each file."""

import contextlib
import io
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from fieldmill.errors import ConfigError
from fieldmill.exporting import meshes
from fieldmill.exporting.ensemble import Ensemble
from fieldmill.exporting.formats.base import Format


def write(ensemble: Ensemble, path: Path, kind: str, **options: Any) -> None:
    import meshio

    mesh, ((_, fields),) = meshes.of(ensemble), ensemble.realizations()
    cells, values = (
        [tuple(block) for block in mesh.blocks],
        {n: v.ravel() for n, v in fields.items()},
    )
    if meshes.is_at_cells(ensemble):
        ends = np.cumsum([len(block.nodes) for block in mesh.blocks])[:-1]
        parts = {name: np.split(each, ends) for name, each in values.items()}
        whole = meshio.Mesh(mesh.points, cells, cell_data=parts)
    else:
        whole = meshio.Mesh(mesh.points, cells, point_data=values)
    if kind == "gmsh22":  # meshio reads it back only if each type of cell is in one run.
        kinds, data = whole.cells_dict, whole.cell_data_dict
        parts = {name: [each[k] for k in kinds] for name, each in data.items()}
        whole = meshio.Mesh(mesh.points, kinds, whole.point_data, parts)
    try:
        with contextlib.redirect_stderr(io.StringIO()):  # It warns of tags that Gmsh may want.
            meshio.write(path, whole, kind, **options)
    except (KeyError, meshio.WriteError) as error:
        raise ConfigError(f"this mesh cannot be written as {kind} ({error}). Use .vtu.") from None


def check(ensemble: Ensemble) -> None:
    meshes.check(ensemble)
    if ensemble.mesh and any(block.is_polyhedral for block in ensemble.mesh.blocks):
        raise ConfigError("is not written with polyhedra. Use .vtu")


_HOLDS = {"field", "layer"}
LEGACY_VTK = Format("legacy VTK", (".vtk",), partial(write, kind="vtk"), _HOLDS, check)
GMSH = Format("Gmsh", (".msh",), partial(write, kind="gmsh22"), _HOLDS, check)
XDMF = Format(
    "XDMF",
    (".xdmf",),
    partial(write, kind="xdmf", data_format="XML"),
    _HOLDS,
    check,
    libraries=("h5py",),
    extra="netcdf",
)
