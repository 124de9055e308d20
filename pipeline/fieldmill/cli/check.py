"""The commands that check a store and report on it."""

import json
from typing import Annotated

import typer

from fieldmill.cli.options import Json, Scheduler, Store, app

OwnConfig = Annotated[
    str | None,
    typer.Option(
        "--config",
        metavar="CONFIG",
        help="The config that built the store. Needed only if its model is your own code.",
    ),
]


@app.command()
def verify(
    store: Store,
    repair: Annotated[
        bool, typer.Option("--repair", help="First make missing and damaged chunks again.")
    ] = False,
    source: OwnConfig = None,
    scheduler: Scheduler = None,
    as_json: Json = False,
) -> None:
    """Check a store's chunks, and test its statistics against its plan. Exits 1 on a failure."""
    from fieldmill.verification import verdict

    found = verdict.run(store, source, repair, progress=True, scheduler=scheduler)
    print(json.dumps(found.to_dict(), indent=2) if as_json else found)
    if found.damaged and not (repair or as_json):
        print("Make the missing and damaged objects again with --repair.")
    raise typer.Exit(0 if found else 1)


@app.command()
def report(
    store: Store,
    out: Annotated[str, typer.Option(metavar="FILE", help="The .html file to write.")],
    source: OwnConfig = None,
) -> None:
    """Verify a store, and write one HTML page of its figures, verdict, certificate and config."""
    from fieldmill.reporting import page

    found = page.report(store, out, spec=source, progress=True)
    print(f"Wrote {out}. {found.summary}")
    raise typer.Exit(0 if found else 1)
