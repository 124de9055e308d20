"""The reference of the Python names, the commands and the config keys, read from the source."""

import ast
import dataclasses
import inspect
import itertools
import re
import textwrap
from collections.abc import Iterable, Iterator
from typing import Any

import typer

import fieldmill
from fieldmill.cli import app
from fieldmill.config import key_tables
from fieldmill.config.key_tables import Key
from fieldmill.config.value_spec import TransformSpec
from fieldmill.planning.certificate import Certificate
from fieldmill_engine.steps.transforms import TRANSFORMS

_GUIDES = {
    "grid": "domains",
    "fields.NAME": "models",
    "fields.NAME.trend": "values",
    "fields.NAME.marginal": "values",
    "fields.NAME.observations": "conditioning",
    "coherence": "coupled",
    "coregionalization": "coupled",
    "cross_spectrum": "coupled",
    "cross_spectrum.mann": "turbulence",
    "cross_spectrum.iec": "wind",
    "method": "method",
    "output": "store",
    "statistics": "analysis",
    "cluster": "operations",
}


def table(head: Iterable[str], rows: Iterable[Iterable[str]]) -> str:
    def line(cells: Iterable[str]) -> str:
        return "| " + " | ".join(" ".join(c.replace("|", r"\|").split()) for c in cells) + " |"

    head = list(head)
    return "\n".join([line(head), "|---" * len(head) + "|", *map(line, rows)])


def python() -> Iterator[str]:
    yield "# Python reference"
    yield (
        "Every public name of `fieldmill`. A `spec` is a config's path, a dict or a `Spec`, and a "
        "`store` is a path or a URL. [Running](../interface.md) says which function does which job."
    )
    named = {name: getattr(fieldmill, name) for name in fieldmill.__all__}
    yield "## Functions"
    for name, each in named.items():
        if not inspect.isclass(each):
            yield from (f"### `{name}`", f"```text\n{_signature(name, each)}\n```", _doc(each))
    yield "## Classes"
    for name, each in named.items():
        if inspect.isclass(each):
            yield from (f"### `{name}`", _doc(each), *_members(each))
            if each is fieldmill.Plan:
                yield from ("### `Plan.fields[name]`", _doc(Certificate), *_members(Certificate))


def _doc(thing: Any) -> str:
    text = inspect.getdoc(thing)
    assert text, f"{thing} has no docstring"
    prose, _, arguments = text.partition("\n\nArgs:\n")
    rows = re.findall(r"^    (\S+): (.*(?:\n {8}.*)*)", arguments, re.M)
    listed = table(("Argument", "Meaning"), ((f"`{name}`", each) for name, each in rows))
    return f"{prose}\n\n{listed}" if rows else prose


def _signature(name: str, function: Any) -> str:
    found = inspect.signature(function)
    bare = [p.replace(annotation=p.empty) for p in found.parameters.values() if p.name != "self"]
    text = f"{name}{found.replace(parameters=bare, return_annotation=found.empty)}"
    if found.return_annotation is not found.empty:
        text += " -> " + re.sub(
            r"(\w+\.)+|'|\b_", "", inspect.formatannotation(found.return_annotation)
        )
    text = re.sub(r"ndarray\[.*dtype\[Any\]\]", "ndarray", text)
    return textwrap.fill(text, 88, subsequent_indent="    ")


def _members(kind: type) -> Iterator[str]:
    rows = {}
    if dataclasses.is_dataclass(kind):
        body = ast.parse(inspect.getsource(kind)).body[0].body
        for node, after in itertools.pairwise([*body, None]):
            if isinstance(node, ast.AnnAssign):
                rows[node.target.id] = after.value.value if isinstance(after, ast.Expr) else ""
    for name, member in vars(kind).items():
        if isinstance(member, property):
            rows[name] = inspect.getdoc(member) or ""
        elif inspect.isfunction(member) and member.__doc__ and name != "ties":
            rows[_signature(name, member).partition(" ->")[0]] = _doc(member)
    # Attributes in a row may share the docstring after the last of them.
    shown, names = [], []
    for name, text in rows.items():
        if not name.startswith("_"):
            names.append(f"`{name}`")
            if text or kind is not Certificate:
                shown, names = [*shown, (", ".join(names), text)], []
    if shown:
        yield table(("Member", "Meaning"), shown)


def commands() -> Iterator[str]:
    yield "# Command reference"
    yield (
        "Each command's `--help`. Progress goes to stderr, and results to stdout. "
        "[Running](../interface.md) has the exit codes."
    )
    for name, command in typer.main.get_command(app).commands.items():
        rows, usage = [], []
        for each in command.params:
            if each.param_type_name == "argument":
                shown = each.metavar or each.name.upper()
                usage.append(shown if each.required else f"[{shown}]")
            else:
                value = "" if each.is_flag else f" {each.metavar or each.type.name.upper()}"
                shown = ", ".join(each.opts + each.secondary_opts) + value
                usage += [shown] * each.required
            default = f" Default: `{each.default}`." if each.default and not each.required else ""
            rows.append((f"`{shown}`", (each.help or "") + default))
        yield from (f"## `fieldmill {name}`", inspect.cleandoc(command.help))
        yield f"```text\n{' '.join(['fieldmill', name, *usage])}\n```"
        yield from [table(("Argument", "Meaning"), rows)] * bool(rows)


def keys() -> Iterator[str]:
    yield "# Config reference"
    yield (
        "Every key of a config. [Configs](../config.md) explains the syntax, and how to give your "
        "editor these keys as a [JSON Schema](config.schema.json). A key *by axis* takes one value "
        "for all axes, or a table such as `{ x = 2, y = 5 }`."
    )
    yield from _section("", key_tables.keys_of(fieldmill.Spec))
    yield "## Models"
    yield "ρ is the correlation, h the lag in units of `length`, and S the two-sided spectrum."
    # What most models have is said once.
    models = key_tables.models()
    listed = [key for _, own in models.values() for key in own]
    shared = [*{key.name: key for key in listed if listed.count(key) > len(models) / 3}.values()]
    yield from ("Many of them take these keys:", _rows(shared))
    for name, (formula, own) in models.items():
        yield from (f"### `{name}`", formula.replace("*", r"\*"))
        if rare := [key for key in own if key not in shared]:
            yield _rows(rare)
        if also := [f"`{key.name}`" for key in own if key in shared]:
            yield f"It takes {', '.join(also)}."
    yield "## Transforms"
    yield 'A table such as `{ name = "facies", proportions = [0.3, 0.7] }` gives one its keys.'
    for name, transform in TRANSFORMS.items():
        yield from (f"### `{name}`", _doc(transform))
        yield from [_rows(own)] if (own := key_tables.parameters_of(transform)) else ()


def _section(path: str, found: list[Key]) -> Iterator[str]:
    if path in _GUIDES:
        yield f"[The guide](../{_GUIDES[path]}.md) has examples."
    yield _rows(found)
    for key in found:
        if key.table and key.table is not TransformSpec:
            inner = f"{path}.{key.name}".strip(".") + ".NAME" * (
                "additionalProperties" in key.schema
            )
            depth = 2 if key.schema.get("type") == "array" else 1
            yield f"##{'#' * bool(path)} `{'[' * depth}{inner}{']' * depth}`"
            yield from _section(inner, key_tables.keys_of(key.table))


def _rows(found: list[Key]) -> str:
    rows = (
        (
            f"`{key.name}`",
            _type(key.schema),
            "required" if key.required else key.default,
            key.meaning,
        )
        for key in found
    )
    return table(("Key", "Takes", "Default", "Meaning"), rows)


def _type(schema: dict[str, Any]) -> str:
    if choices := schema.get("anyOf"):
        if choices[-1].get("additionalProperties") == choices[0]:
            return f"{_type(choices[0])}, by axis"
        return " or ".join(dict.fromkeys(map(_type, choices)))
    if names := schema.get("enum", [schema["const"]] if "const" in schema else None):
        return ", ".join(f"`{name}`" for name in names) if len(names) < 12 else "a name"
    match schema.get("type"):
        case "number" | "integer" as kind:
            signs = {"exclusiveMinimum": ">", "minimum": "≥", "maximum": "≤"}
            # Limits that only keep arithmetic finite are left out.
            limits = (
                f" {sign} {0 if abs(schema[key]) < 1e-20 else schema[key]:,.10g}"
                for key, sign in signs.items()
                if abs(schema.get(key, 1e99)) < 1e15
            )
            return kind + " and".join(limits)
        case "array":
            return "list"
        case "string":
            return "text"
        case "boolean":
            return "true or false"
    return "table"
