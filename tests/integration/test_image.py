"""The image that the Dockerfile builds, unchanged, on a stand-in for its base."""

import json
import subprocess

import xarray as xr

import fieldmill
from servers import prepared
from support import config


def test_the_image_builds_and_verifies_a_store_as_a_plain_user(tmp_path):
    buildah, spec = prepared("image") / "buildah", config(size=30)
    (tmp_path / "job.json").write_text(json.dumps(spec))
    tmp_path.chmod(0o777)

    def inside(*command):
        options = ("--volume", f"{tmp_path}:/work", "fieldmill", "--")
        done = subprocess.run(
            [buildah, "run", *options, *command], capture_output=True, text=True, timeout=300
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    inside("fieldmill", "run", "job.json", "--workers", "1")
    assert "No check failed" in inside("fieldmill", "verify", "job.zarr")
    assert (tmp_path / "job.zarr/zarr.json").stat().st_uid == 10001
    xr.testing.assert_allclose(fieldmill.open(tmp_path / "job.zarr"), fieldmill.generate(spec))
