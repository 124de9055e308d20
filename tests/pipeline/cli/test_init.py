"""`fieldmill init` writes an example with all that it reads, and harms no file of the user's."""

import runpy

import pytest
from typer.testing import CliRunner

import fieldmill
from fieldmill import ConfigError
from fieldmill.catalog import entries
from fieldmill.cli import app, examples
from support import ROOT


def init(*arguments):
    return CliRunner().invoke(app, ["init", *map(str, arguments)], catch_exceptions=False).stdout


def test_every_example_is_listed_with_a_sentence():
    listed = dict(line.split(maxsplit=1) for line in init().partition("\n\n")[0].split("\n"))
    assert listed.keys() >= {path.stem for path in ROOT.glob("configs/*.toml")} | {"nightly"}
    assert all(sentence.endswith(".") and " " in sentence for sentence in listed.values())


@pytest.mark.parametrize("name", examples.available())
def test_an_example_loads_where_it_is_written(name, tmp_path):
    program, _, path = init(name, "--out", tmp_path).partition("Next: ")[2].strip().rpartition(" ")
    assert path.startswith(str(tmp_path))
    if program == "python":
        pytest.importorskip("gstools")
        runpy.run_path(path)
    else:
        {"fieldmill run": fieldmill.load, "fieldmill rebuild": entries.read}[program](path)


def test_only_its_own_data_is_written_and_writing_again_is_harmless(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert init("wells") == init("wells.toml")
    files = {path.relative_to(tmp_path).as_posix() for path in tmp_path.rglob("*.*")}
    assert files == {"wells.toml", "data/wells.csv"}


def test_a_file_of_the_users_is_never_replaced(tmp_path):
    (tmp_path / "data").mkdir()
    (tmp_path / "data/wells.csv").write_text("mine")
    with pytest.raises(ConfigError, match=r"wells\.csv is there already.* --out"):
        init("wells", "--out", tmp_path)
    assert [path.read_text() for path in tmp_path.rglob("*.*")] == ["mine"]


def test_a_misspelt_name_gets_a_guess():
    with pytest.raises(ConfigError, match="Did you mean 'wells'"):
        init("well")
