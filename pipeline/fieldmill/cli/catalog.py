"""The command that brings a catalog of datasets up to date."""

import json
from typing import TYPE_CHECKING, Annotated

import typer

from fieldmill.cli.options import Json, Scheduler, Workers, app, interruptible
from fieldmill.errors import ConfigError

if TYPE_CHECKING:
    from fieldmill.storage import StoragePath


@app.command()
def rebuild(
    catalog: Annotated[str, typer.Argument(metavar="CATALOG", help="A TOML, YAML or JSON file.")],
    store: Annotated[
        str | None, typer.Option(metavar="URL", help="Where to publish, in place of `store`.")
    ] = None,
    only: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Just this dataset or sweep. May be repeated."),
    ] = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Say what would happen. Writes nothing.")
    ] = False,
    as_json: Json = False,
    metrics: Annotated[
        str | None, typer.Option(metavar="FILE", help="Write a Prometheus text file.")
    ] = None,
    rollback: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="Build nothing: serve this dataset's previous version."),
    ] = None,
    to: Annotated[
        str | None, typer.Option(metavar="VERSION", help="With --rollback: any version kept.")
    ] = None,
) -> None:
    """Bring a catalog's published datasets up to date."""
    if to is not None and rollback is None:
        raise ConfigError(f"--to {to}: belongs to a rollback. Add --rollback NAME.")
    if rollback is not None and (only or metrics is not None):
        raise ConfigError("--rollback takes neither --only nor --metrics. Leave them out.")
    from fieldmill.catalog import entries, outcomes, rebuilding
    from fieldmill.catalog.workers import Builder

    chosen = entries.read(catalog, store)
    if names := only if rollback is None else [rollback]:
        chosen = entries.select(chosen, names)
    gauges = None if metrics is None else _metrics_file(metrics)
    with interruptible("Run the same command again to resume."):
        if rollback is None:
            done = rebuilding.update(chosen, Builder(None, scheduler, workers, True), dry_run)
        else:
            done = rebuilding.roll_back(chosen, to, dry_run)
    print(json.dumps(done.to_dict(), indent=2) if as_json else done)
    if gauges and not dry_run:
        gauges.write(outcomes.prometheus(done).encode())
    raise typer.Exit(0 if done.passed else 1)


def _metrics_file(path: str) -> "StoragePath":
    """Refused now rather than after a night's work."""
    from fieldmill import storage

    place = storage.resolve(path)
    if not place.name.endswith(".prom") or (place.local and place.local.is_dir()):
        raise ConfigError(f"--metrics {path}: the collector reads only files named *.prom.")
    if place.local and not place.local.parent.is_dir():
        raise ConfigError(f"--metrics {path}: there is no folder {place.parent}. Create it.")
    return place
