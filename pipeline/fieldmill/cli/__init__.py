"""The `fieldmill` command. Each subcommand imports what it needs, so that `--help` is instant."""

import os
import sys
import warnings
from importlib import import_module

from fieldmill.cli.options import app
from fieldmill.errors import FieldmillError, RunError, reason

# In the order of `--help`.
for _commands in ("start", "build", "check", "analyse", "apply", "export", "catalog"):
    import_module(f"fieldmill.cli.{_commands}")


def main() -> None:
    for stream in (sys.stdout, sys.stderr):  # A log in a legacy code page must not end the run.
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
            # Windows gives a pipe its legacy code page, which has no Greek letters.
            if sys.platform == "win32" and "PYTHONIOENCODING" not in os.environ:
                stream.reconfigure(encoding="utf-8", errors="backslashreplace")
    warnings.formatwarning = lambda message, *_, **__: f"warning: {message}\n"
    try:
        app()
    except FieldmillError as error:
        for line in str(error).split("\n"):
            print(f"error: {line}", file=sys.stderr)
        sys.exit(1 if isinstance(error, RunError) else 2)
    except OSError as error:
        print(f"error: {reason(error)}.", file=sys.stderr)
        sys.exit(1)
