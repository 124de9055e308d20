"""The commands that estimate statistics and fit models."""

import sys
from contextlib import ExitStack
from typing import Annotated, Any, Literal

import typer

from fieldmill.cli.options import Scheduler, app
from fieldmill.errors import ConfigError

Source = Annotated[
    str,
    typer.Argument(metavar="SOURCE", help="A Zarr store, or a file with a grid or a table."),
]
Dimension = Annotated[
    str | None,
    typer.Option(metavar="NAME", help="The dimension that counts realizations, or none."),
]
Columns = Annotated[
    list[str] | None,
    typer.Option("--column", metavar="AXIS=COLUMN", help="A table's column for x, y, z or time."),
]
Missing = Annotated[
    list[str] | None,
    typer.Option(metavar="MARK", help="A mark of no data, such as -999, or none. May be repeated."),
]
Decimal = Annotated[
    str | None, typer.Option(metavar="MARK", help="A table's decimal mark: a point or a comma.")
]
DayFirst = Annotated[
    bool | None, typer.Option("--dayfirst/--monthfirst", help="The order in a table's dates.")
]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace an earlier result.")]


@app.command()
def stats(
    source: Source,
    out: Annotated[
        str, typer.Option(metavar="URL", help="Where to write: NetCDF if it ends in .nc, or Zarr.")
    ],
    variables: Annotated[
        list[str] | None,
        typer.Option("--variable", metavar="NAME", help="Use only this one. May be repeated."),
    ] = None,
    compute: Annotated[
        str | None,
        typer.Option(
            metavar="NAMES", help="Estimators, between commas. Default: moments,spectrum."
        ),
    ] = None,
    settings: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="A key of the statistics table, or mean."),
    ] = None,
    dim: Dimension = None,
    columns: Columns = None,
    missing: Missing = None,
    decimal: Decimal = None,
    dayfirst: DayFirst = None,
    workers: Annotated[
        int | None,
        typer.Option(metavar="N", min=1, help="Threads. Default: what cores and memory allow."),
    ] = None,
    scheduler: Scheduler = None,
    overwrite: Overwrite = False,
) -> None:
    """Estimate moments, spectra, covariances and more, in one pass over the data."""
    from fieldmill import files, progress, storage
    from fieldmill.analysis import destination, samples, sources, streaming, summary

    if workers and scheduler:
        raise ConfigError("--workers counts local threads. Leave it out with --scheduler.")
    options = _table("--set", [each.removeprefix("statistics.") for each in settings or ()])
    if compute is not None:
        options["compute"] = compute.replace(",", " ").split()
    mean, place = options.pop("mean", None), storage.resolve(out)
    destination.require_vacant(place, storage.resolve(source), overwrite)
    with ExitStack() as stack:
        hints = files.Hints.of(_hints(missing, decimal, dayfirst))
        opening = sources.opened(source, variables, _table("--column", columns), hints)
        data = stack.enter_context(opening)
        _print_notes(sources.notes_on(data))
        found = samples.of(data, _dimension(dim))
        request = summary.request_for(found, options, mean)
        client = None
        if scheduler:
            from fieldmill.execution import cluster

            client = stack.enter_context(cluster.connect(scheduler))
        along = f"{found.count:,} along {found.dim}" if found.dim else "one field"
        title = f"Reading {', '.join(request.variables)}: {along}"
        advance = stack.enter_context(progress.reporting(title, found.count, enabled=True))
        execution = streaming.Execution(client, workers, advance)
        result = summary.summarize(found, request, mean is None, execution)
    destination.write(result, place)
    print(f"Wrote {place}")
    for name, array in result.items():
        shape = ", ".join(f"{dim}: {size}" for dim, size in array.sizes.items())
        shown = f"({shape})" if shape else f"{array.item():.6g}"
        print(f"  {name!s:32} {shown} {array.attrs.get('units', '1')}".removesuffix(" 1"))


@app.command()
def fit(
    source: Source,
    model: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="The model, by default matern. Repeat it to nest them."),
    ] = None,
    variable: Annotated[
        str | None, typer.Option(metavar="NAME", help="The variable or column to fit.")
    ] = None,
    columns: Columns = None,
    missing: Missing = None,
    decimal: Decimal = None,
    dayfirst: DayFirst = None,
    dim: Dimension = None,
    log: Annotated[bool, typer.Option("--log", help="Fit the values' natural logarithm.")] = False,
    isotropic: Annotated[bool, typer.Option("--isotropic", help="Fit one length only.")] = False,
    fixed: Annotated[
        list[str] | None,
        typer.Option("--fix", metavar="KEY=VALUE", help="Hold a parameter. May be repeated."),
    ] = None,
    trend: Annotated[bool, typer.Option("--trend", help="Fit a linear trend too.")] = False,
    condition: Annotated[
        bool, typer.Option("--condition", help="Condition the config on the same data.")
    ] = False,
    sphere: Annotated[
        bool | None,
        typer.Option("--sphere/--plane", help="Whether x and y are longitude and latitude."),
    ] = None,
    radius: Annotated[
        float | None, typer.Option(metavar="R", help="The sphere's radius. Default: 6371.")
    ] = None,
    out: Annotated[
        str | None, typer.Option(metavar="FILE", help="Write the config here, not to stdout.")
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Fit a model to gridded fields, scattered samples or station records, and write a config."""
    from fieldmill import storage
    from fieldmill.analysis import destination, fitted_config, fitting

    place = None if out is None else storage.resolve(out)
    if place:
        destination.require_no_config(place, storage.resolve(source), overwrite)
    result = fitting.fit(
        source,
        model or "matern",
        variable=variable,
        columns=_table("--column", columns),
        dim=_dimension(dim),
        log=log,
        isotropic=isotropic,
        fixed=_table("--fix", fixed),
        trend=trend,
        condition=condition,
        sphere=sphere,
        radius=radius,
        **_hints(missing, decimal, dayfirst),
    )
    _print_notes(result.notes)
    if place:
        fitted_config.rebase(result, place.local and place.local.parent)
        destination.write_config(result, place)
        print(f"Wrote {place}")
        if result.leave_one_out:
            print(result.leave_one_out)
    else:
        print(result.to_toml(), end="")


def _print_notes(notes: list[str]) -> None:
    for note in notes:
        print(f"note: {note}", file=sys.stderr)


def _hints(missing: list[str] | None, decimal: str | None, dayfirst: bool | None) -> dict[str, Any]:
    marks = [] if missing == ["none"] else missing or None
    return {"missing": marks, "decimal": decimal, "dayfirst": dayfirst}


def _dimension(given: str | None) -> str | Literal[False] | None:
    return False if given == "none" else given


def _table(flag: str, settings: list[str] | None) -> dict[str, Any]:
    from fieldmill.config import loading

    table: dict[str, Any] = {}
    for setting in settings or ():
        if "=" not in setting.strip("="):
            raise ConfigError(f"{flag} {setting}: write a name, = and a value, with no spaces.")
        loading.apply_setting(table, setting)
    return table
