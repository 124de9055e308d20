"""The commands that help to write a config."""

import json
from typing import Annotated

import typer

from fieldmill.cli.options import app
from fieldmill.text import expand


@app.command()
def init(
    name: Annotated[
        str | None, typer.Argument(metavar="NAME", help="Without it, the examples are listed.")
    ] = None,
    out: Annotated[str, typer.Option(metavar="FOLDER", help="Where to write it.")] = ".",
) -> None:
    """Write a commented example config, with its data. No file of yours is replaced."""
    from fieldmill.cli import examples

    if name is None:
        known = examples.available()
        for each, example in known.items():
            print(f"{each:{max(map(len, known))}}  {example.summary}")
        print("\nWrite one with `fieldmill init NAME`.")
        return
    example = examples.named(name)
    written = example.write(expand(out))
    print(f"Wrote {', '.join(map(str, written))}")
    print(f"Next: {example.command} {written[0]}")


@app.command()
def schema() -> None:
    """Print the JSON Schema of a config, with which an editor completes and checks its keys."""
    from fieldmill.config import key_tables

    print(json.dumps(key_tables.json_schema(), indent=1))
