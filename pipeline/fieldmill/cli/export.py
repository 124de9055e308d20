"""The command that writes realizations in the formats of other tools."""

import itertools
import re
from collections.abc import Iterator
from typing import Annotated

import typer

from fieldmill.cli.options import Settings, app, interruptible
from fieldmill.errors import ConfigError


@app.command()
def export(
    source: Annotated[
        str, typer.Argument(metavar="SOURCE", help="A store's path or URL, or a config.")
    ],
    out: Annotated[
        str,
        typer.Option(
            metavar="FILE",
            help="Ends in .nc, .tif, .asc, .vti, .vtu, .vtk, .msh, .xdmf, .gslib, .grdecl, .inc, "
            ".mf6, .bts, .bin, .npy or .csv. With {realization}, {field}, {time} or {layer} in it, "
            "each has a file.",
        ),
    ],
    realizations: Annotated[
        str | None,
        typer.Option(metavar="NUMBERS", help="Which to write, as in 0-9,15. Default: all."),
    ] = None,
    settings: Settings = None,
) -> None:
    """Write realizations for a simulator, a GIS or a viewer."""
    with interruptible("The files that were finished are whole."):
        from fieldmill.exporting import writing

        numbers = None if realizations is None else _numbers(realizations)
        paths = writing.write(source, out, numbers, settings or (), show_progress=True)
    more = f" to {paths[-1]}: {len(paths):,} files" if len(paths) > 1 else ""
    print(f"Wrote {paths[0]}{more}")


def _numbers(text: str) -> Iterator[int]:
    spans = []
    for part in text.split(","):
        found = re.fullmatch(r"\s*(\d{1,18})(?:\s*-\s*(\d{1,18}))?\s*", part)
        span = range(int(found[1]), int(found[2] or found[1]) + 1) if found else None
        if not span:
            raise ConfigError(f"--realizations {text}: write numbers and ranges, as in 0-9,15.")
        spans.append(span)
    return itertools.chain(*spans)
