"""`fieldmill stats` as a process, from an object store to an object store."""

import xarray as xr

import fieldmill
from fieldmill import storage
from support import command, config


def test_stats_reads_and_writes_an_object_store(s3, s3_client):
    fieldmill.run(config(), f"{s3}/a.zarr", client=s3_client, progress=False)
    expected = fieldmill.open(f"{s3}/a.zarr", group="stats").load()
    result = command("stats", f"{s3}/a.zarr", "--out", f"{s3}/out.zarr")
    assert result.returncode == 0, result.stderr
    xr.testing.assert_allclose(xr.open_zarr(storage.resolve(f"{s3}/out.zarr").zarr()), expected)

    again = command("stats", f"{s3}/a.zarr", "--out", f"{s3}/out.zarr")
    assert (again.returncode, "Traceback" in again.stderr) == (2, False)

    opened = fieldmill.open(f"{s3}/a.zarr")
    storage.resolve(f"{s3}/a.nc").write(bytes(opened.to_netcdf(engine="h5netcdf")))
    xr.testing.assert_allclose(fieldmill.statistics(f"{s3}/a.nc"), expected)
