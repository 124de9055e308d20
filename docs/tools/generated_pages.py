"""Writes the pages that are made from the source. They are committed, so that they can be read and
linked to in the repository, and a test fails if they are out of date: run `make pages`.
"""

import json
from collections.abc import Callable, Iterator

import feature_table
import reference_pages
from fieldmill.cli import examples
from fieldmill.config import key_tables
from page_examples import DOCS, GALLERY


def gallery() -> Iterator[str]:
    yield "# Gallery"
    yield (
        "Whole jobs, each with its config and the code that draws its figure. "
        "`fieldmill init NAME` writes an example with its data into the current folder."
    )
    for page in GALLERY:
        title, purpose = page.read_text("utf-8").split("\n\n")[:2]
        yield f"## [{title.removeprefix('# ')}]({page.name})"
        yield from (purpose, f"[![{title.removeprefix('# ')}]({page.stem}.png)]({page.name})")
    yield "## More examples"
    shown = {page.stem for page in GALLERY}
    rows = ((f"`{n}`", e.summary) for n, e in examples.available().items() if n not in shown)
    yield reference_pages.table(("`fieldmill init`", "Makes"), rows)


def _markdown(parts: Callable[[], Iterator[str]]) -> Callable[[], str]:
    return lambda: "\n\n".join([*parts(), "<!-- Written by `make pages`. Do not edit. -->"])


WRITERS = {
    "gallery/index.md": _markdown(gallery),
    "reference/python.md": _markdown(reference_pages.python),
    "reference/commands.md": _markdown(reference_pages.commands),
    "reference/keys.md": _markdown(reference_pages.keys),
    "reference/features.md": _markdown(feature_table.page),
    "reference/config.schema.json": lambda: json.dumps(key_tables.json_schema(), indent=1),
}

if __name__ == "__main__":
    for name, write in WRITERS.items():
        (DOCS / name).write_text(write() + "\n", "utf-8")
