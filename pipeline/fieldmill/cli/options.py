"""The application, and the arguments that its commands share."""

import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated

import typer

import fieldmill

app = typer.Typer(
    help="Certified, reproducible ensembles of random fields.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
)

Config = Annotated[str, typer.Argument(metavar="CONFIG", help="A TOML, YAML or JSON file.")]
Store = Annotated[str, typer.Argument(metavar="STORE", help="The store's path or URL.")]
Json = Annotated[bool, typer.Option("--json", help="Print JSON.")]
Settings = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Override a config key. May be repeated."),
]
Workers = Annotated[
    int | None,
    typer.Option(metavar="N", help="Local workers. Default: what cores and memory allow."),
]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Use an existing Dask scheduler.")
]


@contextmanager
def interruptible(advice: str) -> Iterator[None]:
    """Take SIGTERM as Ctrl-C, and end with a line on how to resume."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    except KeyboardInterrupt:
        print(f"Interrupted. {advice}", file=sys.stderr)
        raise typer.Exit(130) from None


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"fieldmill {fieldmill.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Print the version.")
    ] = False,
) -> None:
    pass
