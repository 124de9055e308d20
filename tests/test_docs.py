"""The examples in the README and the manual work as they are written."""

import re
import shutil
import tomllib

import jsonschema
import pytest
import typer

import fieldmill
import generated_pages
import page_examples
from fieldmill.cli import app, examples
from fieldmill.config import key_tables
from page_examples import GALLERY, MOST_FIGURE_BYTES, WHOLE_JOBS, blocks
from support import ROOT, config

PAGES = [ROOT / "README.md", *(p for p in sorted(ROOT.glob("docs/*.md")) if p not in WHOLE_JOBS)]


def each(pages):
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.stem)


def run(page, folder):
    if absent := page_examples.missing(page):
        pytest.skip(f"{page.name} needs {', '.join(absent)}")
    return page_examples.run(page, folder)


@pytest.fixture(scope="module")
def clone(tmp_path_factory, client):
    """The folder of a user who has followed the README."""
    folder = tmp_path_factory.mktemp("clone")
    shutil.copytree(ROOT / "configs", folder / "configs", ignore=shutil.ignore_patterns("*.zarr"))
    fieldmill.run(folder / "configs/demo.toml", folder / "head.zarr", client=client, progress=False)
    return folder


@each([page for page in PAGES if blocks(page, "python")])
def test_the_python_examples_run(page, clone, tmp_path):
    shutil.copytree(clone, tmp_path, dirs_exist_ok=True)
    if page.stem == "README":
        shutil.rmtree(tmp_path / "head.zarr")
    run(page, tmp_path)


@each(WHOLE_JOBS)
def test_a_whole_job_runs_from_its_example_to_its_figure(page, tmp_path):
    run(page, tmp_path)
    assert (tmp_path / f"{page.stem}.png").is_file()


@pytest.mark.parametrize("name", generated_pages.WRITERS)
def test_a_generated_page_is_current(name):
    committed = (ROOT / "docs" / name).read_text("utf-8")
    assert committed == generated_pages.WRITERS[name]() + "\n", "run `make pages`"


def test_the_links_of_the_readme_lead_somewhere():
    """Those of the other pages are checked as the site is built."""
    links = re.findall(r"\]\((?!http)([^)#]+)#?([^)]*)\)", PAGES[0].read_text("utf-8"))
    assert len(links) > 20
    for path, anchor in links:
        assert (ROOT / path).is_file()
        if anchor:
            headings = re.findall(r"^#+ (.*)", (ROOT / path).read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


@each([*PAGES, *WHOLE_JOBS])
def test_the_files_commands_and_examples_that_a_page_names_exist(page):
    text, known = page.read_text("utf-8"), typer.main.get_command(app).commands
    for path in re.findall(r"`((?:configs|tests|benchmarks|deploy|docs)/[\w./-]*)`", text):
        assert "NAME" in path or (ROOT / path).exists()
    assert set(re.findall(r"fieldmill init ([a-z][\w-]*)", text)) <= examples.available().keys()
    for _, block in blocks(page, "sh"):
        for _, name, *words in page_examples.commands(block):
            flags = {
                flag for each in known[name].params for flag in each.opts + each.secondary_opts
            }
            assert {word.partition("=")[0] for word in words if word.startswith("--")} <= flags


def test_the_tutorial_shows_the_config_that_it_runs():
    ((_, shown),) = blocks(ROOT / "docs/tutorial.md", "toml")
    assert tomllib.loads(shown) == tomllib.loads((ROOT / "configs/demo.toml").read_text("utf-8"))


@each(GALLERY)
def test_a_gallery_page_shows_its_figure_and_quotes_its_config(page):
    assert f"]({page.stem}.png)" in page.read_text("utf-8")
    assert page.with_suffix(".png").stat().st_size < MOST_FIGURE_BYTES
    if example := examples.available().get(page.stem):
        for _, block in blocks(page, "toml")[:1]:
            assert set(block.split("\n")) <= set(example.path.read_text("utf-8").split("\n"))


CONFIGS = [
    block
    for page in PAGES
    for _, block in blocks(page, "toml")
    if not block.startswith("# catalog.toml")
]


@pytest.mark.parametrize("block", CONFIGS, ids=lambda block: block.split("\n")[0])
def test_the_config_examples_are_planned_within_their_tolerance(block, monkeypatch):
    monkeypatch.chdir(ROOT / "configs")
    given = config() | tomllib.loads(block)
    jsonschema.Draft7Validator(key_tables.json_schema()).validate(given)
    if block.startswith("# box.toml"):  # At full size, its certificate takes a while.
        given["grid"]["shape"] = dict.fromkeys("xyz", 64)
    plan = fieldmill.plan(given)
    assert plan.covariance_error <= (plan.spec.method.tolerance or 1)
