import json
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
import xarray

import fieldmill
from fieldmill import progress
from fieldmill.config.loading import read
from fieldmill_engine.covariance.models import MODELS
from support import ROOT, command, config


@pytest.fixture
def source(tmp_path):
    (tmp_path / "job.json").write_text(json.dumps(config()))
    return tmp_path / "job.json"


def test_help_imports_nothing_heavy():
    arguments = [sys.executable, "-X", "importtime", "-m", "fieldmill", "--help"]
    result = subprocess.run(arguments, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip() for line in result.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & {"numba", "dask", "xarray", "numpy"}


def test_plan_prints_the_certificate_and_writes_nothing(source):
    found = json.loads(command("plan", source, "--json", "--set", "ensemble.size=7").stdout)
    assert found == fieldmill.plan(config(size=7)).to_dict()
    assert f"{found['covariance_error']:.2e}" in command("plan", source).stdout
    assert list(source.parent.iterdir()) == [source]


def test_run_logs_progress_then_prints_the_line_that_opens_the_store(source):
    result = command("run", source.name, "--store", "it's here.zarr", cwd=source.parent)
    assert result.returncode == 0, result.stderr
    assert "10/10 realizations" in result.stderr
    assert "\x1b" not in result.stderr
    assert "covariance_error" in result.stdout
    opening = result.stdout[result.stdout.index("xarray.open_zarr") :]
    assert eval(opening, {"xarray": xarray}).f.shape == (10, 9, 12)

    again = command("run", source.name, "--store", "it's here.zarr", cwd=source.parent)
    assert (again.returncode, again.stderr) == (0, "")
    assert again.stdout.startswith("Nothing to do")
    assert "complete: 10 of 10" in command("status", source.parent / "it's here.zarr").stdout


def test_a_notebook_without_widgets_gets_plain_lines(monkeypatch, capsys):
    monkeypatch.setattr("rich.console._is_jupyter", lambda: True)
    monkeypatch.setattr(progress, "find_spec", lambda _: None)
    with progress.reporting("Building", 8, enabled=True) as advance:
        advance(4)
    assert "4/8 realizations" in capsys.readouterr().err


def test_a_terminal_gets_a_bar_with_rate_and_time_left(monkeypatch, capsys):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=iter([0, 10, 20]).__next__))
    with progress.reporting("Building", 8, enabled=True) as advance:
        advance(2)
        advance(2)
    shown = capsys.readouterr().err
    assert all(part in shown for part in ("━", "4/8 realizations", "0.20/s", "0:00:20 left"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--set", "fields.f.model=matren"], "job.json: fields.f.model = 'matren': unknown model"),
        (["--set", "grid.shape.x=1e13"], "job.json: grid.shape"),
        (["--scheduler", "tls://127.0.0.1:1"], "no certificates"),
        (["--workers", "0"], "workers = 0"),
        (["--store", "job.json/inside"], "cannot create"),
        (["--scheduler", "nonsense://127.0.0.1:1"], "--scheduler nonsense"),
    ],
)
def test_bad_input_exits_2_without_a_traceback_or_a_file(source, arguments, message):
    result = command("run", source, *arguments, cwd=source.parent)
    assert (result.returncode, result.stdout) == (2, "")
    assert message in result.stderr
    assert "Traceback" not in result.stderr
    assert list(source.parent.iterdir()) == [source]


def test_status_of_nothing_exits_2(tmp_path):
    result = command("status", tmp_path / "none")
    assert result.returncode == 2
    assert "no store" in result.stderr


def test_models_lists_every_formula_and_parameter():
    listing = command("models").stdout
    for name, model in MODELS.items():
        section = listing.split(f"\n{name}: {model.formula}\n")[1].split("\n\n")[0]
        assert all(key in section for key in model.parameters())


# test_docs.py runs the others whole.
WITHOUT_A_PAGE = [
    path
    for path in sorted(ROOT.glob("configs/*.toml"))
    if not (ROOT / f"docs/gallery/{path.stem}.md").exists()
]


@pytest.mark.parametrize("path", WITHOUT_A_PAGE, ids=lambda path: path.stem)
def test_each_example_runs_at_reduced_size(run, tmp_path, path):
    if any(f.observations or f.trend or f.transform for f in fieldmill.load(path).fields.values()):
        pytest.skip("test_values.py runs and verifies this one whole")
    grid = fieldmill.load(path).grid
    smaller = [f"grid.shape.{axis}={max(n // 4, 1)}" for axis, n in grid.shape.items()]
    spec = read(path, [*([] if grid.points else smaller), "ensemble.size=24"])
    ds, plan = run(spec, tmp_path), fieldmill.plan(spec)
    for name, field in spec.fields.items():
        far = (
            dict.fromkeys(spec.grid.shape, slice(-1, None))
            if field.model == "fractional_brownian"
            else {}
        )
        squares = (abs(ds[name][far] - field.mean) ** 2).mean(list(spec.grid.shape)).values
        error = (
            4 * squares.std(ddof=1) / np.sqrt(24)
            + (plan.covariance_error + 1e-5) * plan.fields[name].variance
        )
        assert squares.mean() == pytest.approx(plan.fields[name].variance, abs=error)
