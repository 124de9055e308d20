"""The commands that plan, build and look at one store."""

import json
import time
from contextlib import nullcontext
from typing import Annotated, Any

import typer

from fieldmill.cli.options import (
    Config,
    Json,
    Scheduler,
    Settings,
    Store,
    Workers,
    app,
    interruptible,
)
from fieldmill.errors import RESUME


@app.command()
def plan(source: Config, settings: Settings = None, as_json: Json = False) -> None:
    """Show the lattice, covariance error, memory, bytes and tasks. Writes nothing."""
    from fieldmill.config import loading
    from fieldmill.planning import plans

    spec = loading.read(source, settings or ())
    with loading.naming(source):
        made = plans.plan(spec)
    print(json.dumps(made.to_dict(), indent=2) if as_json else made)


@app.command()
def run(
    source: Config,
    store: Annotated[
        str | None, typer.Option(metavar="URL", help="Where to write, in place of output.store.")
    ] = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    settings: Settings = None,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace a fieldmill store that is there.")
    ] = False,
) -> None:
    """Build a store, resume a stopped run, or extend a store to a larger ensemble.size."""
    from fieldmill.execution import launch

    started = time.monotonic()
    with interruptible(RESUME), launch.head_start() if scheduler is None else nullcontext():
        with launch.importing():
            from fieldmill.config import loading

        spec = loading.read(source, settings or ())
        with launch.importing():
            from fieldmill.execution import runner
            from fieldmill.store import state

        place = runner.destination(source, spec, store)
        with loading.naming(source):
            worked = runner.build(
                spec, place, scheduler=scheduler, workers=workers, overwrite=overwrite
            )
    print(f"Done in {time.monotonic() - started:.1f} s." if worked else "Nothing to do.")
    _summarize(state.existing(place).report())


@app.command()
def status(store: Store, as_json: Json = False) -> None:
    """Show whether a store is complete, how much of it is written, and whether a run is at it."""
    from fieldmill.storage import lease
    from fieldmill.store import state

    running = lease.is_renewed(state.existing(store).place)
    report = state.existing(store).report() | {"running": running}  # As it is after that wait.
    if as_json:
        print(json.dumps(report, indent=2))
    else:
        _summarize(report)


@app.command()
def models() -> None:
    """List each model's formula and parameters."""
    from fieldmill_engine.covariance.models import MODELS

    print("ρ is the correlation, h the lag in units of `length`, and S the two-sided spectrum.")
    for name, model in MODELS.items():
        print(f"\n{name}: {model.formula}")
        for key, parameter in model.parameters().items():
            note = "required" if parameter.required else "optional"
            if isinstance(parameter.default, float):
                note = f"default {parameter.default:g}"
            print(f"  {key:12} {parameter.meaning} ({note})")
    print("\nsum: the covariances of several models, added")
    print("  components   a list of tables, each with `model`, `variance` and its parameters")
    print("\ncoupled: as a [[coregionalization]] or the [cross_spectrum] says")
    print("\nA field also takes variance, mean, nugget and units.")


def _summarize(report: dict[str, Any]) -> None:
    from fieldmill.wording import format_bytes

    written = f"{report['done']:,} of {report['size']:,}"
    print(f"store             {report['store']} ({format_bytes(report['store_bytes'])})")
    print(f"status            {report['status']}: {written} realizations")
    print(f"fields            {', '.join(report['fields'])}")
    print(f"covariance_error  {report['covariance_error']:.2e}")
    if report["increment_error"] is not None:
        print(f"increment_error   {report['increment_error']:.2e}")
    if report.get("running"):
        print("being written     by a run that is alive: wait for it to end")
    elif report["status"] == "complete":
        print(f"open it with      xarray.open_zarr({report['store']!r})")
    else:
        print("finish it with    the `fieldmill run` command that began it")
