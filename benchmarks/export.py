"""`export` from a store, beside each format's own library writing the same values from memory.

Usage: export.py [--realizations N] [--as-text N] [--side N] [--rounds N] [SUFFIX ...]

`export` syncs each file to the disk and the libraries do not, so each library is timed twice: until
it returns, and until its files are synced too. Text takes far longer, at a steady rate, so by
default it gets fewer realizations. Files go to the system's temporary folder (TMPDIR moves it).
"""

import argparse
import os
import shutil
import statistics
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import flopy
import numpy as np
import pyvista
import rasterio
import xarray as xr
import xtgeo

import fieldmill


def with_xarray(field: xr.DataArray, folder: Path) -> None:
    field.to_netcdf(folder / "f.nc", engine="h5netcdf")


def with_numpy(field: xr.DataArray, folder: Path) -> None:
    np.save(folder / "f.npy", field.values)


def raster(path: Path, driver: str, bands: np.ndarray, **options) -> None:
    count, height, width = bands.shape
    options |= {"count": count, "height": height, "width": width, "dtype": bands.dtype}
    transform = rasterio.Affine(1, 0, -0.5, 0, -1, height - 0.5)
    with rasterio.open(path, "w", driver, transform=transform, **options) as file:
        file.write(bands[:, ::-1])


def with_rasterio(field: xr.DataArray, folder: Path) -> None:
    raster(folder / "f.tif", "GTiff", field.values, interleave="band")


def with_rasterio_as_text(field: xr.DataArray, folder: Path) -> None:
    for number, values in enumerate(field.values):
        raster(folder / f"f{number}.asc", "AAIGrid", values[None], significant_digits=9)


def with_pyvista(field: xr.DataArray, folder: Path, suffix: str = "vti") -> None:
    mesh = pyvista.ImageData(dimensions=(field.sizes["x"], field.sizes["y"], 1))
    if suffix == "vtu":
        mesh = mesh.cast_to_unstructured_grid()
    for number, values in enumerate(field.values):
        mesh.point_data[f"f_{number}"] = values.ravel()
    mesh.save(folder / f"f.{suffix}", compression=None)


def with_savetxt(field: xr.DataArray, folder: Path) -> None:
    np.savetxt(folder / "f.gslib", field.values.ravel(), "%.9g", header="f\n1\nf", comments="")


def with_xtgeo(field: xr.DataArray, folder: Path) -> None:
    """The property alone, without the grid that `export` adds to each file."""
    for number, values in enumerate(field.values):
        shape = {"ncol": field.sizes["x"], "nrow": field.sizes["y"], "nlay": 1}
        cells = xtgeo.GridProperty(**shape, name="F", values=values.T[..., None])
        cells.to_file(folder / f"f{number}.grdecl", fformat="grdecl")


def with_flopy(field: xr.DataArray, folder: Path) -> None:
    simulation = flopy.mf6.MFSimulation(sim_ws=folder, verbosity_level=0)
    model = flopy.mf6.ModflowGwf(simulation)
    flopy.mf6.ModflowGwfdis(model, nrow=field.sizes["y"], ncol=field.sizes["x"])
    flow = flopy.mf6.ModflowGwfnpf(model)
    for number, values in enumerate(field.values):
        flow.k.set_data({"filename": f"f{number}.mf6", "data": values[::-1], "factor": 1.0})


def with_pandas(field: xr.DataArray, folder: Path) -> None:
    field.to_dataframe().to_csv(folder / "f.csv")


BINARY = {
    "f.nc": ("xarray", with_xarray),
    "f.npy": ("NumPy", with_numpy),
    "f.tif": ("rasterio", with_rasterio),
    "f.vti": ("pyvista", with_pyvista),
    "f.vtu": ("pyvista", lambda *given: with_pyvista(*given, "vtu")),
}
TEXT = {
    "f{realization}.asc": ("rasterio", with_rasterio_as_text),
    "f.gslib": ("NumPy", with_savetxt),
    "f{realization}.grdecl": ("xtgeo", with_xtgeo),
    "f{realization}.mf6": ("flopy", with_flopy),
    "f.csv": ("pandas", with_pandas),
}


def timed(write: Callable[[Path], object], folder: Path) -> tuple[float, float]:
    """Seconds until it returns, and until its files are on the disk."""
    folder.mkdir()
    started = time.perf_counter()
    write(folder)
    returned = time.perf_counter()
    files = list(folder.iterdir())
    assert files
    for path in files:
        with path.open("r+b") as file:
            os.fsync(file.fileno())
    synced = time.perf_counter()
    shutil.rmtree(folder)
    return returned - started, synced - started


def compare(store: Path, field: xr.DataArray, name: str, rounds: int) -> str:
    library, write = (BINARY | TEXT)[name]

    def both(part: xr.DataArray) -> tuple[float, ...]:
        folder, numbers = store.with_name("out"), range(len(part))
        own, _ = timed(lambda to: fieldmill.export(store, to / name, realizations=numbers), folder)
        return own, *timed(lambda to: write(part, to), folder)

    both(field[:1])  # For the imports.
    own, returned, synced = map(
        statistics.median, zip(*(both(field) for _ in range(rounds)), strict=True)
    )
    return (
        f"| `{Path(name).suffix}` | {len(field):,} | {own:.2f} | {library} | {returned:.2f} "
        f"| {synced:.2f} | {returned / own:.2f} | {synced / own:.2f} |"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suffixes", nargs="*", help="such as .nc; by default all")
    parser.add_argument("--realizations", type=int, default=1000)
    parser.add_argument("--as-text", type=int, default=50, help="of them, for the text formats")
    parser.add_argument("--side", type=int, default=256)
    parser.add_argument("--rounds", type=int, default=3)
    given = parser.parse_args()
    spec = {
        "grid": {"shape": {"x": given.side, "y": given.side}, "periodic": True},
        "fields": {"f": {"model": "exponential", "length": given.side / 25}},
        "ensemble": {"size": given.realizations},
        "statistics": {"compute": []},
    }
    print("| Format | Fields | `export`, s | Library | s | Synced, s | Speed ratio | Synced |")
    print("|---" * 8 + "|")
    with tempfile.TemporaryDirectory() as folder:
        store = Path(folder, "f.zarr")
        field = fieldmill.run(spec, store, progress=False).f.load().drop_attrs().drop_encoding()
        for name in BINARY | TEXT:
            if not given.suffixes or name.endswith(tuple(given.suffixes)):
                part = field[: given.as_text] if name in TEXT else field
                print(compare(store, part, name, given.rounds), flush=True)


if __name__ == "__main__":
    main()
