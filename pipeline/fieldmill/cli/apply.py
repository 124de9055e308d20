"""The command that puts an ensemble through a user's function."""

import sys
from contextlib import nullcontext
from pathlib import Path
from typing import Annotated

import typer

from fieldmill.cli.options import Scheduler, Settings, Workers, app, interruptible
from fieldmill.errors import ConfigError


@app.command()
def apply(
    source: Annotated[
        str, typer.Argument(metavar="SOURCE", help="A store, or a config: no field is then stored.")
    ],
    function: Annotated[
        str, typer.Option(metavar="MODULE:NAME", help="Installed, or in the working folder.")
    ],
    out: Annotated[str, typer.Option(metavar="URL", help="The store of the results.")],
    workers: Workers = None,
    scheduler: Scheduler = None,
    settings: Settings = None,
) -> None:
    """Call a function on each realization that has no result yet. Exits 1 if any call fails."""
    from fieldmill.execution import launch

    advice = "Run the same command again to resume."
    with interruptible(advice), launch.head_start() if scheduler is None else nullcontext():
        from fieldmill.config import functions
        from fieldmill.execution.applying import ensembles, runner

        beside = Path(source).absolute().parent
        module = function.partition(":")[0].partition(".")[0]
        here = any(Path(name).exists() for name in (module, f"{module}.py")) or "://" in source
        try:
            call = functions.find(function, Path.cwd() if here else beside).call
        except ValueError as error:
            raise ConfigError(f"--function {function}: {error}.") from None
        ensemble = ensembles.of(source, settings or ())
        found, called = runner.run(ensemble, call, out, scheduler=scheduler, workers=workers)
    print(f"Called it for {called:,} of {found.sizes['realization']:,} realizations.")
    print(f"results       {', '.join(map(str, found.data_vars)) or 'none'}")
    print(f"open it with  xarray.open_zarr({out!r})")
    if failed := runner.failures(found):
        print(f"error: {failed}\nThe same command calls it again for those alone.", file=sys.stderr)
        raise typer.Exit(1)
