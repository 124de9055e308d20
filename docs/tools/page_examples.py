"""Runs the code of the manual's pages. As a script, it redraws the gallery's figures:

    python docs/tools/page_examples.py [NAME ...]

The tutorial and each page of the gallery start in a folder that holds only the example of the
page's name. Their `fieldmill` commands run too, in order with their Python. A line such as
`<!-- needs: flopy mf6 walker.dat -->` names the modules, programs and public data files without
which a page is skipped.
"""

import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from importlib.util import find_spec
from pathlib import Path

from PIL import Image

from fieldmill.cli import examples

DOCS = Path(__file__).resolve().parent.parent
ROOT = DOCS.parent
PUBLIC_DATA = ROOT.parent / "shared/data"
GALLERY = sorted(page for page in DOCS.glob("gallery/*.md") if page.stem != "index")
WHOLE_JOBS = [*DOCS.glob("tutorial.md"), *GALLERY]
MOST_FIGURE_BYTES = 150_000

_PREAMBLE = """\
import subprocess, sys
import fieldmill
def _command(words): subprocess.run([sys.executable, "-m", *words], check=True)
"""


def blocks(page: Path, languages: str) -> list[tuple[str, str]]:
    """The language and the text of each fenced block that is in one of these, as in "python|sh"."""
    return re.findall(rf"^```({languages})\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)


def commands(block: str) -> list[list[str]]:
    lines = (shlex.split(line, comments=True) for line in block.replace("\\\n", "").split("\n"))
    return [words for words in lines if words[:1] == ["fieldmill"]]


def needs(page: Path) -> list[str]:
    return " ".join(re.findall(r"<!-- needs: (.*?) -->", page.read_text("utf-8"))).split()


def missing(page: Path) -> list[str]:
    def is_here(name: str) -> bool:
        module = name.isidentifier() and find_spec(name)
        return bool(module or shutil.which(name) or (PUBLIC_DATA / name).is_file())

    return [name for name in needs(page) if not is_here(name)]


def run(page: Path, folder: Path) -> str:
    """Returns what the page printed. Raises `RuntimeError` with its traceback."""
    whole, script = page in WHOLE_JOBS, [_PREAMBLE]
    if whole and page.stem in examples.available():
        examples.named(page.stem).write(folder)
    for name in needs(page):
        if (PUBLIC_DATA / name).is_file():
            shutil.copy(PUBLIC_DATA / name, folder)
    for language, text in blocks(page, "python|sh" if whole else "python"):
        script += [text] if language == "python" else [f"_command({w})" for w in commands(text)]
    (folder / "page.py").write_text("\n".join(script), "utf-8")
    result = subprocess.run(
        [sys.executable, "-u", "page.py"],
        cwd=folder,
        env=os.environ | {"MPLBACKEND": "agg", "MATPLOTLIBRC": str(DOCS / "tools")},
        capture_output=True,
        encoding="utf-8",
    )
    if result.returncode:
        raise RuntimeError(f"{page.name} failed:\n{result.stdout}\n{result.stderr}")
    return result.stdout


def redraw(page: Path) -> None:
    if absent := missing(page):
        print(f"{page.stem}: skipped, for want of {', '.join(absent)}")
        return
    with tempfile.TemporaryDirectory() as folder:
        print(f"{page.stem}:\n{run(page, Path(folder))}")
        save_small(Path(folder, f"{page.stem}.png"), page.with_suffix(".png"))


def save_small(drawn: Path, kept: Path) -> None:
    with Image.open(drawn) as opened:
        image = opened.convert("RGB")
    image.save(kept, optimize=True)
    if kept.stat().st_size >= MOST_FIGURE_BYTES:
        image.quantize(256, Image.Quantize.MAXCOVERAGE).save(kept, optimize=True)


if __name__ == "__main__":
    by_name = {page.stem: page for page in WHOLE_JOBS}
    for name in sys.argv[1:] or by_name:
        redraw(by_name[name])
