"""`report`: one HTML page that needs no other file, no network and no script."""

import base64
import itertools
import json
from collections.abc import Iterable, Iterator, Sequence
from html import escape
from importlib.resources import files
from typing import Any

import matplotlib

import fieldmill
from fieldmill import storage
from fieldmill.config import loading
from fieldmill.errors import ConfigError, StoreError
from fieldmill.reporting import plots
from fieldmill.reporting.plots import Exhibit
from fieldmill.storage import StoragePath
from fieldmill.store.state import AS_JSON, State
from fieldmill.verification import subject, verdict
from fieldmill.verification.checks import Verdict
from fieldmill.wording import by_axis, counted

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def report(
    store: storage.Location,
    out: storage.Location,
    *,
    spec: loading.Source | None = None,
    progress: bool = False,
) -> Verdict:
    """Verify a store, write a page about it to `out`, and return the verdict.

    A store that fails gets its page too. `spec` and `progress` are as for `verify`.
    """
    found = subject.opened(store)
    destination = _destination(out, found.place)
    given = None if spec is None else subject.matching(found, spec)
    judged = verdict.examine(found, given, False, progress)
    try:
        exhibits, absence = plots.exhibits(found, given), ""
    except StoreError as error:
        exhibits, absence = [], f"There are no figures: {error}"
    if not (absence or found.stored_fields):
        absence = "The store holds no realizations, so only its maps of statistics can be shown."
    page = "\n".join(_page(found, judged, exhibits, absence))
    try:
        destination.write(page.encode(errors="backslashreplace"))
    except OSError as error:
        raise ConfigError(
            f"cannot write {destination}: {error.strerror}. Choose another."
        ) from None
    return judged


def _destination(out: storage.Location, store: StoragePath) -> StoragePath:
    try:
        place = storage.resolve(out)
    except StoreError as error:
        raise ConfigError(f"out: {error}") from None
    if not place.name.lower().endswith((".html", ".htm")) or (place.local and place.local.is_dir()):
        raise ConfigError(f"out = {place}: must be a file whose name ends in .html.")
    if str(place).startswith(str(store / "")):
        raise ConfigError(f"out = {place}: lies inside the store. Put the page beside it.")
    return place


def _page(found: State, judged: Verdict, exhibits: list[Exhibit], absence: str) -> Iterator[str]:
    title = escape(found.place.name)
    style = files("fieldmill.reporting").joinpath("page.css").read_text("utf-8")
    groups = [(names, list(each)) for names, each in itertools.groupby(exhibits, lambda e: e.names)]
    sections = [
        *((" and ".join(names), "\n".join(map(_figure, each))) for names, each in groups),
        ("Checks", _checks(judged)),
        ("Certificate", _certificate(found.attrs["certificates"])),
        ("Config", f"<pre>{escape(_config(found.attrs['config']))}</pre>"),
        ("Attributes", _table(("Attribute", "Value"), _attributes(found))),
    ]
    yield '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">'
    yield f"<title>{title}</title>"
    yield '<meta name="viewport" content="width=device-width, initial-scale=1">'
    yield f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
    yield f'<link rel="icon" href="data:,">\n<style>\n{style}</style>\n</head>\n<body>'
    yield f"<h1>{title}</h1>\n<p>{escape(_outline(found))}</p>"
    yield f'<div id="verdict" class="{"passed" if judged else "failed"}">'
    yield f"<strong>{escape(judged.summary)}</strong>"
    yield from (f"<p>{escape(str(check))}</p>" for check in judged.failures)
    yield "</div>\n<nav>"
    yield from (f'<a href="#part-{n}">{escape(name)}</a>' for n, (name, _) in enumerate(sections))
    yield f"</nav>\n<p>{escape(absence)}</p>" if absence else "</nav>"
    for n, (name, body) in enumerate(sections):
        yield f'<section id="part-{n}">\n<h2>{escape(name)}</h2>\n{body}\n</section>'
    yield f"<footer>Written by fieldmill {fieldmill.__version__}.</footer>\n</body>\n</html>\n"


def _outline(found: State) -> str:
    recorded = found.attrs["config"]
    axes, sizes = zip(*reversed(recorded["grid"]["shape"].items()), strict=True)
    where = f"{' × '.join(f'{n:,}' for n in sizes)} points along {', '.join(axes)}"
    if "points" in recorded["grid"]:
        noun = recorded["grid"]["points"].get("at", "scattered points").removesuffix("s")
        where = " at ".join(
            counted(n, each) for n, each in zip(sizes, (noun, "instant"), strict=False)
        )
    return (
        f"{counted(found.layout.size, 'realization')} of {', '.join(recorded['fields'])}; {where}; "
        f"{recorded['output']['dtype']}; seed {recorded['ensemble']['seed']}."
    )


def _figure(exhibit: Exhibit) -> str:
    """As an image, so that nothing in the SVG can act on the page."""
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "fieldmill"}):
        data = base64.b64encode(exhibit.figure.encoded("svg")).decode()
    name = escape(f"{exhibit.kind} of {' and '.join(exhibit.names)}")
    return (
        f'<figure>\n<img alt="{name}" src="data:image/svg+xml;base64,{data}">\n'
        f"<figcaption>{escape(exhibit.caption)}</figcaption>\n</figure>"
    )


def _checks(judged: Verdict) -> str:
    rows = [(check.status, check.name, check.subject, check.detail) for check in judged.checks]
    return _table(("Result", "Check", "Of", "Found"), rows, [row[0] for row in rows])


def _certificate(records: dict[str, dict[str, Any]]) -> str:
    def shown(value: Any) -> str:
        if isinstance(value, dict) and all(isinstance(each, int) for each in value.values()):
            return by_axis(value)
        return f"{value:.4g}" if isinstance(value, float) else str(value)

    keys = dict.fromkeys(key for record in records.values() for key in record)
    rows = ([key, *(shown(record.get(key, "")) for record in records.values())] for key in keys)
    return _table(("", *records), rows)


def _config(recorded: dict[str, Any]) -> str:
    """As JSON, with one line for each key of a table."""

    def lines(value: Any, depth: int, indent: str) -> str:
        if not (depth and isinstance(value, dict) and value):
            return json.dumps(value, ensure_ascii=False)
        inner = indent + "  "
        members = (
            f"{inner}{lines(key, 0, '')}: {lines(each, depth - (key != 'fields'), inner)}"
            for key, each in value.items()
        )
        return "{\n" + ",\n".join(members) + f"\n{indent}}}"

    return lines(recorded, 2, "")


def _attributes(found: State) -> Iterator[tuple[str, str]]:
    yield "store", str(found.place)
    for key, value in found.attrs.items():
        if key not in ("config", "certificates"):
            yield key, json.dumps(value) if key in AS_JSON else str(value)


def _table(head: Sequence[str], rows: Iterable[Sequence[str]], classes: Sequence[str] = ()) -> str:
    def cells(tag: str, texts: Sequence[str]) -> str:
        return "".join(f"<{tag}>{escape(text)}</{tag}>" for text in texts)

    marks = itertools.chain((f' class="{each}"' for each in classes), itertools.repeat(""))
    body = (f"<tr{mark}>{cells('td', row)}</tr>" for row, mark in zip(rows, marks, strict=False))
    return "\n".join([f"<table>\n<tr>{cells('th', head)}</tr>", *body, "</table>"])
